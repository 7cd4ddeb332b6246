"""High-breakdown robust regression and covariance, batched, on NumPy, JAX, CuPy and PyTorch."""

import importlib as _importlib
import typing as _typing

from . import datasets, losses, tuning
from ._backend import config_context, configure
from ._estimators.panel import fixed_effects as _fixed_effects  # noqa: F401 (pickles need its record)
from ._estimators.regression.autoregression import autoregression
from ._estimators.regression.cov import cov_regression
from ._estimators.regression.gm import gm_regression
from ._estimators.regression.gs import gs_regression
from ._estimators.regression.hbr import hbr_regression
from ._estimators.regression.lad import lad_regression
from ._estimators.regression.lms import lms_regression
from ._estimators.regression.lts import lts_regression
from ._estimators.regression.m import m_regression
from ._estimators.regression.mm import mm_regression
from ._estimators.regression.multivariate import multivariate_regression
from ._estimators.regression.orthogonal import orthogonal_regression
from ._estimators.regression.passing_bablok import passing_bablok_regression
from ._estimators.regression.repeated_median import repeated_median_regression
from ._estimators.regression.s import s_regression
from ._estimators.regression.smdm import smdm_regression
from ._estimators.regression.tau import tau_regression
from ._estimators.regression.theil_sen import theil_sen_regression
from ._estimators.regression.wilcoxon import wilcoxon_regression
from ._estimators.reweighting.reweight import reweight
from ._estimators.scale import m_scale, qn, sn, tau_scale
from ._estimators.scatter.covariance import covariance
from ._estimators.scatter.m import m_covariance
from ._estimators.scatter.mcd import mcd
from ._estimators.scatter.mm import mm_covariance
from ._estimators.scatter.mve import mve
from ._estimators.scatter.projection import projection_covariance
from ._estimators.scatter.s import s_covariance
from ._estimators.scatter.stahel_donoho import stahel_donoho
from ._estimators.wide.mrcd import mrcd
from ._estimators.wide.ogk import ogk
from ._estimators.wide.pca import pca
from ._formula import formula
from ._hypotheses.anova import Anova, anova
from ._hypotheses.bootstrap import Bootstrap, bootstrap
from ._hypotheses.compare import Comparison, compare
from ._hypotheses.correlation import correlation
from ._hypotheses.hausman import hausman
from ._hypotheses.select import select
from ._projection.directions import n_subsamples_needed
from ._projection.outlyingness import outlyingness
from ._results.correlation import Correlation
from ._results.fixed_effects import FixedEffectsFit
from ._results.hypothesis import Hypothesis
from ._results.multivariate import MultivariateFit
from ._results.pca import PCAFit
from ._results.regression import RegressionFit
from ._results.scatter import ScatterFit
from ._util.pickles import _restore as _restore
from ._util.pickles import publish as _publish
from ._util.status import FitWarning, Status
from ._workflows.cubes import along_dim
from ._workflows.differentiable import differentiable
from ._workflows.forward import ForwardSearch, forward_search
from ._workflows.groups import GroupFits, RollingFits, by_group, rolling
from ._workflows.monitor import Monitoring, monitor
from .tuning import loss_properties, tuning_constant

if _typing.TYPE_CHECKING:
    from . import bias as bias
    from . import extend as extend
    from . import plot as plot
    from . import simulate as simulate
    from . import sklearn as sklearn

__version__ = "0.2.0"
__all__ = [
    "Anova",
    "Bootstrap",
    "Comparison",
    "Correlation",
    "FitWarning",
    "FixedEffectsFit",
    "ForwardSearch",
    "GroupFits",
    "Hypothesis",
    "Monitoring",
    "MultivariateFit",
    "PCAFit",
    "RegressionFit",
    "RollingFits",
    "ScatterFit",
    "Status",
    "along_dim",
    "anova",
    "autoregression",
    "bootstrap",
    "by_group",
    "compare",
    "config_context",
    "configure",
    "correlation",
    "cov_regression",
    "covariance",
    "datasets",
    "differentiable",
    "formula",
    "forward_search",
    "gm_regression",
    "gs_regression",
    "hausman",
    "hbr_regression",
    "lad_regression",
    "lms_regression",
    "loss_properties",
    "losses",
    "lts_regression",
    "m_covariance",
    "m_regression",
    "m_scale",
    "mcd",
    "mm_covariance",
    "mm_regression",
    "monitor",
    "mrcd",
    "multivariate_regression",
    "mve",
    "n_subsamples_needed",
    "ogk",
    "orthogonal_regression",
    "outlyingness",
    "passing_bablok_regression",
    "pca",
    "projection_covariance",
    "qn",
    "repeated_median_regression",
    "reweight",
    "rolling",
    "s_covariance",
    "s_regression",
    "select",
    "smdm_regression",
    "sn",
    "stahel_donoho",
    "tau_regression",
    "tau_scale",
    "theil_sen_regression",
    "tuning",
    "tuning_constant",
    "wilcoxon_regression",
]
_publish(globals())

_LOADED_WHEN_USED = ("bias", "extend", "plot", "simulate", "sklearn")

if not _typing.TYPE_CHECKING:  # or a checker would take any name for a member

    def __getattr__(name: str) -> object:
        if name in _LOADED_WHEN_USED:
            return _importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
