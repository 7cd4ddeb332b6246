"""Every estimator, behind one interface, for the tests that all of them must pass."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pytest

import robust_xp as rx
from tests.helpers.backends import host


class Estimator(NamedTuple):
    name: str
    function: str
    options: dict | None = None
    # "high" withstands a large share of bad leverage points, "vertical" only outliers in y, and
    # "low" only a small share of either.
    breakdown: str = "high"
    redescends: bool = True  # a far row has no influence at all
    affine: bool = True
    most_columns: int = 500
    most_rows: int = 10**8

    @property
    def is_regression(self):
        """Whether it takes X and one response."""
        return self.function.endswith("_regression")

    def __call__(self, *data, **options):
        return getattr(rx, self.function)(*data, **{**(self.options or {}), **options})

    def on(self, table, **options):
        """The fit to `table`, whose last column is the response of a regression."""
        data = (table[..., :-1], table[..., -1]) if self.is_regression else (table,)
        return self(*data, **options)


class OnFirstColumn(Estimator):
    """A regression with one predictor, which ignores the others."""

    def __call__(self, X, y, **options):
        return super().__call__(X[..., :1] if np.ndim(y) < len(np.shape(X)) else X, y, **options)


class OfTwoMethods(OnFirstColumn):
    """A line for closely related readings, which rightly warns of the shared tests' tables."""

    def __call__(self, X, y, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The (check no_positive|readings are not)")
            return super().__call__(X, y, **options)


class OfSeveralResponses(Estimator):
    """The regression of a table's other columns on its first."""

    is_regression = False

    def on(self, table, **options):
        return self(table[..., :1], table[..., 1:], **options)


class OfLastColumn(Estimator):
    """A model of the series in a table's last column."""

    def on(self, table, **options):
        return self(table[..., -1], **options)


_decaying = functools.partial(Estimator, redescends=False)

# The general estimators: regressions on any columns, and affine equivariant scatters.
ESTIMATORS = [
    Estimator("s", "s_regression"),
    Estimator("mm", "mm_regression"),
    Estimator("smdm", "smdm_regression"),
    Estimator("tau", "tau_regression"),
    Estimator("lts", "lts_regression"),
    Estimator("lts_raw", "lts_regression", {"reweight": False}),
    Estimator("lms", "lms_regression"),
    Estimator("cov", "cov_regression"),
    _decaying("m", "m_regression", breakdown="vertical"),
    _decaying("lad", "lad_regression", breakdown="vertical"),
    _decaying("mallows", "gm_regression", {"kind": "mallows"}),
    _decaying("schweppe", "gm_regression", {"kind": "schweppe"}),
    _decaying("krasker_welsch", "gm_regression", {"kind": "krasker_welsch"}, "low"),
    _decaying(
        "wilcoxon", "wilcoxon_regression", breakdown="vertical", most_columns=30, most_rows=200
    ),
    Estimator("gs", "gs_regression", most_columns=30, most_rows=400),
    _decaying("hbr", "hbr_regression", most_rows=400),
    _decaying(
        "repeated_median", "repeated_median_regression", affine=False, most_columns=2, most_rows=100
    ),
    Estimator("covariance", "covariance"),
    Estimator("s_scatter", "s_covariance"),
    Estimator("mm_scatter", "mm_covariance"),
    Estimator("mcd", "mcd"),
    Estimator("mcd_raw", "mcd", {"reweight": False}),
    Estimator("mcd_deterministic", "mcd", {"n_subsamples": 0}),
    Estimator("mve", "mve"),
    _decaying("stahel_donoho", "stahel_donoho"),
    _decaying("projection", "projection_covariance", most_columns=25),
    _decaying("cauchy", "m_covariance", {"kind": "cauchy"}, "low"),
    _decaying("student", "m_covariance", {"kind": "student", "df": 4}, "low"),
    _decaying("tyler", "m_covariance", {"kind": "tyler"}, "low"),
]
# These take other data or are less equivariant, so a shared test says which it applies to.
SPECIAL = [
    OnFirstColumn("theil_sen", "theil_sen_regression", redescends=False, most_columns=1),
    OfTwoMethods("passing_bablok", "passing_bablok_regression", redescends=False, most_columns=1),
    Estimator("orthogonal", "orthogonal_regression"),
    OfSeveralResponses("multivariate", "multivariate_regression"),
    _decaying("ogk", "ogk", affine=False),
    _decaying("mrcd", "mrcd", affine=False),
    _decaying("pca", "pca", {"n_components": 2}, affine=False),
    OfLastColumn("autoregression", "autoregression", {"order": 1}, redescends=False),
]
BY_NAME = {estimator.name: estimator for estimator in [*ESTIMATORS, *SPECIAL]}
# Sets of special estimators, for `every`.
ALL_SPECIAL = tuple(estimator.name for estimator in SPECIAL)
OF_TABLES = tuple(name for name in ALL_SPECIAL if name != "autoregression")
LINES = ("theil_sen", "orthogonal")
WIDE = ("ogk", "mrcd", "pca")


def every(condition=lambda estimator: True, quick=None, also=(), also_slow=()):
    """Run a test for each general estimator that meets `condition`, and for special ones by name.

    General estimators that are not in `quick` are slow. So are those in `also_slow` but not `also`.
    """
    general = [estimator.name for estimator in ESTIMATORS if condition(estimator)]
    quick = {*(general if quick is None else quick), *also}
    cases = [
        pytest.param(BY_NAME[name], id=name, marks=[] if name in quick else pytest.mark.slow)
        for name in dict.fromkeys([*general, *also, *also_slow])
    ]
    return pytest.mark.parametrize("estimator", cases)


def estimate(fit):
    """What a fit estimates, as one host vector for each member."""
    if isinstance(fit, rx.RegressionFit):
        parts = fit.params, fit.scale
    elif isinstance(fit, rx.MultivariateFit):
        parts = fit.params, fit.residual_covariance
    elif isinstance(fit, rx.PCAFit):
        parts = fit.center, fit.components, fit.explained_variance
    else:
        parts = fit.location, fit.covariance
    stack = host(fit.status).shape
    return np.concatenate([host(x).reshape(*stack, -1) for x in parts], axis=-1)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def contaminated(shape, seed=0, share=0.1):
    """Normal rows near a plane, the first `share` of them far from it and from the rest."""
    rng = np.random.default_rng(seed)
    table = rng.normal(size=shape)
    table[..., -1] += 1 + table[..., :-1].sum(axis=-1)
    n_bad = int(share * shape[-2])
    table[..., :n_bad, 0] += 10
    table[..., :n_bad, -1] -= 30
    return table


def quietly(function, *args, **options):
    """Call `function`, letting only the library's own warning pass unheard."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rx.FitWarning)
        return function(*args, **options)
