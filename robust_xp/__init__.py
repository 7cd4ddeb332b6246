"""High-breakdown robust regression and covariance, batched, on NumPy, JAX, CuPy and PyTorch."""

import importlib
from typing import Any

from . import datasets, losses, tuning
from ._backend import configure
from ._regression.mm import mm_regression
from ._regression.result import RegressionFit
from ._regression.s import s_regression
from ._regression.trimmed import lms_regression, lts_regression
from ._scale import m_scale
from ._scatter.result import ScatterFit
from ._scatter.s import mm_covariance, s_covariance
from ._scatter.trimmed import mcd, mve
from ._status import FitWarning, Status
from .tuning import loss_properties, tuning_constant

__version__ = "0.1.0"

_LAZY_MODULES = ("bias", "plot", "simulate", "sklearn")
_LAZY = {
    "autoregression": "_regression.autoregression",
    "bootstrap": "_inference.bootstrap",
    "compare": "_inference.compare",
    "cov_regression": "_regression.from_scatter",
    "formula": "_formula",
    "gm_regression": "_regression.gm",
    "hbr_regression": "_regression.hbr",
    "lad_regression": "_regression.lad",
    "m_covariance": "_scatter.m",
    "m_regression": "_regression.m",
    "monitor": "_monitor",
    "n_subsamples_needed": "_projection.directions",
    "outlyingness": "_projection.outlyingness",
    "repeated_median_regression": "_regression.repeated_median",
    "reweight": "_reweight",
    "stahel_donoho": "_scatter.stahel_donoho",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in _LAZY:
        return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
