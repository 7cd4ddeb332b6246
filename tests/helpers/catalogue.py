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
        return self.function.endswith("_regression")

    def __call__(self, *data, **options):
        return getattr(rx, self.function)(*data, **{**(self.options or {}), **options})

    def on(self, table, **options):
        """The fit to `table`, whose last column is the response of a regression."""
        data = (table[..., :-1], table[..., -1]) if self.is_regression else (table,)
        return self(*data, **options)


_decaying = functools.partial(Estimator, redescends=False)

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
BY_NAME = {estimator.name: estimator for estimator in ESTIMATORS}


def every(condition=lambda estimator: True, quick=None):
    """Run a test for each estimator that meets `condition`; those not in `quick` are slow."""
    cases = [
        pytest.param(
            e, id=e.name, marks=[] if quick is None or e.name in quick else pytest.mark.slow
        )
        for e in ESTIMATORS
        if condition(e)
    ]
    return pytest.mark.parametrize("estimator", cases)


def estimate(fit):
    """What a fit estimates, as one host vector for each member."""
    if isinstance(fit, rx.RegressionFit):
        return np.concatenate([host(fit.params), host(fit.scale)[..., None]], axis=-1)
    location = host(fit.location)
    return np.concatenate([location, host(fit.covariance).reshape(*location.shape[:-1], -1)], -1)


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
