"""What `calibrate.py` simulates, and what it keeps of each fit."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import robust_xp as rx
from robust_xp._calibration import variance_factor
from robust_xp._estimators.fitting import REJECTION_LEVEL
from robust_xp._losses.chi import chi2_quantile
from robust_xp._record.estimator import estimators
from robust_xp.tuning import trimming_consistency_factor

N_DIRECTIONS = 32
# By the name of a table: its calibration, and the estimator that declares it.
CALIBRATIONS = {
    calibration.table: (calibration, estimator)
    for estimator in estimators()
    if estimator.calibration
    for calibration in (estimator.calibration, *estimator.calibration.after.values())
    if calibration.law is None
}


class Cell(NamedTuple):
    n: int
    p: int
    breakdown: float


class Sample(NamedTuple):
    """A stack of fits to standard normal data."""

    squares: np.ndarray  # (fits, n): what `outliers` holds against the squared cut-off
    variance: np.ndarray  # (fits,): the squared scale, or the p-th root of the determinant
    stretch: np.ndarray  # (fits, directions): a new far row's square, over its true one

    def times(self, factor):
        """The same fits with their variances multiplied by `factor`."""
        return Sample(self.squares / factor, self.variance * factor, self.stretch / factor)

    def usable(self):
        """Without exact and failed fits, or None if they are the rule."""
        good = np.isfinite(self.squares.sum(1) + self.stretch.sum(1)) & (self.variance > 1e-12)
        return Sample(*(x[good] for x in self)) if good.sum() > max(1, good.size / 2) else None


def _search_cost(n, p, growth=1.2):
    """Roughly in proportion to the time of one fit. It is not measured, so that runs repeat."""
    return 0.3 + 0.004 * (min(n, 300) + n / 20) * max(p, 1) ** growth


class Family(NamedTuple):
    """Estimators that one search serves."""

    fits: Callable  # of the data, a breakdown point and a generator: a list of fits
    work: float  # for each cell, in the units of `cost`
    is_regression: bool
    has_breakdown: bool = True
    is_trimmed: bool = False
    cost: Callable = _search_cost
    least_columns: int = 1
    least_spare_rows: int = 1

    def samples(self, data, cell, rng):
        """By name, and without the factors that the library applies at present."""
        arrays = (data[..., 1:], data[..., 0]) if self.is_regression else (data,)
        describe = _of_regression if self.is_regression else _of_scatter
        found = {}
        for fit in self.fits(*arrays, breakdown=cell.breakdown, rng=rng):
            factor = variance_factor(fit._record.calibration, *cell)
            with np.errstate(divide="ignore", invalid="ignore"):
                found[name_of(fit)] = describe(fit).times(1 / factor)
        return found


def name_of(fit):
    return fit._record.calibration.table


def _of_regression(fit):
    return _regression_sample(fit.residuals, fit.params, fit.scale**2)


def _regression_sample(residuals, params, variance):
    stretch = (1 + np.sum(params**2, axis=-1)) / variance
    return Sample(residuals**2 / variance[:, None], variance, stretch[:, None])


def _of_scatter(fit):
    return _scatter_sample(fit._remoteness() ** 2, fit.location, fit.covariance)


def _scatter_sample(squares, location, covariance):
    n_fits, dim = location.shape
    values = np.linalg.eigvalsh(np.nan_to_num(covariance))
    # New rows are spherical, so they may be drawn along the covariance's own axes.
    shares = np.random.default_rng(0).dirichlet(np.full(dim, 0.5), (n_fits, N_DIRECTIONS))
    stretch = np.sum(shares / values[:, None, :], axis=-1)
    stretch *= 1 + np.mean(location**2, axis=-1, keepdims=True)
    return Sample(squares, np.exp(np.log(values).mean(axis=-1)), stretch)


def reweighted(data, raw, is_regression):
    """The library's reweighting step, redone here so that the raw fits' search runs only once."""
    dim = 1 if is_regression else data.shape[-1]
    kept = (raw.squares <= chi2_quantile(REJECTION_LEVEL, dim))[..., None]
    consistency, n_kept = trimming_consistency_factor(REJECTION_LEVEL, dim=dim), kept.sum(axis=1)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if is_regression:
            design = np.concatenate([np.ones_like(data[..., :1]), data[..., 1:]], axis=-1)
            params = np.linalg.pinv(kept * design) @ data[..., :1]
            residuals = data[..., :1] - design @ params
            variance = consistency * np.sum(kept * residuals**2, 1) / (n_kept - design.shape[-1])
            return _regression_sample(residuals[..., 0], params[..., 0], variance[:, 0])
        location = np.sum(kept * data, axis=1) / n_kept
        centred = np.nan_to_num(data - location[:, None, :])
        covariance = consistency * (kept * centred).mT @ centred / (n_kept[..., None] - 1)
        squares = np.sum(centred @ np.linalg.pinv(np.nan_to_num(covariance)) * centred, axis=-1)
        return _scatter_sample(squares, location, covariance)


def _calling(function, **fixed):
    return lambda *data, **options: [getattr(rx, function)(*data, **fixed, **options)]


def _without_search(function, **fixed):
    return lambda *data, **_: [getattr(rx, function)(*data, **fixed)]


def _reweighting(function):
    return lambda *data, **options: [rx.reweight(getattr(rx, function)(*data, **options))]


def _bisquare(function, **fixed):
    first = getattr(rx, function)
    return lambda *data, **options: [
        rx.reweight(first(*data, **fixed, **options), weight="bisquare")
    ]


def _projection(X, breakdown, rng):
    return [rx.projection_covariance(X, rng=rng)]


def _projection_cost(n, p):
    return math.inf if p > 25 else _search_cost(n, p, 1.4) + 1 + p**4 / 1e4


def _m_regression(X, y, breakdown, rng):
    """An M fit has its start's breakdown point if its loss is bounded, and otherwise none."""
    options = {"loss": "biweight", "initial": "lts"} if breakdown == 0.5 else {}
    return [rx.m_regression(X, y, rng=rng, **options)]


def _stahel_donoho(X, breakdown, rng):
    return [rx.stahel_donoho(X, rng=rng)]


def _finite_sample(estimator):
    return lambda X, **options: [
        rx.reweight(estimator(X, reweight=False, **options), finite_sample=True)
    ]


def _mm(function):
    def fits(*data, **options):
        fit = getattr(rx, function)(*data, **options)
        return [fit.initial, fit]

    return fits


def _regression(fits, work, **traits):
    return Family(fits, work, True, **{"least_columns": 0, **traits})


def _scatter(fits, work, **traits):
    return Family(fits, work, False, **{"cost": partial(_search_cost, growth=1.4), **traits})


def _repeated_median_cost(n, p):
    return 0.1 + 3e-5 * n * math.comb(n, min(p, n // 2))


def _one_column_cost(n, p):
    return _repeated_median_cost(n, p) if p == 1 else math.inf


def _hbr_cost(n, p):
    return _search_cost(n, p) + 1e-4 * n * n * (1 + p / 10)


_JOINT = {"least_columns": 1, "least_spare_rows": 2}

# In order: some start from the fits, and so depend on the factors, of earlier ones.
FAMILIES = {
    "mm_regression": _regression(_mm("mm_regression"), 90),
    "s_regression_n": _regression(_calling("s_regression", dof_correction=False), 40),
    "smdm_regression": _regression(_calling("smdm_regression"), 40),
    "tau_regression": _regression(_calling("tau_regression"), 40),
    "lts": _regression(_calling("lts_regression", reweight=False), 80, is_trimmed=True),
    "lms": _regression(_calling("lms_regression", reweight=False), 35, is_trimmed=True),
    "mm_covariance": _scatter(_mm("mm_covariance"), 130),
    "s_covariance_rocke": _scatter(_calling("s_covariance", loss="rocke"), 60),
    "s_covariance_optimal": _scatter(_calling("s_covariance", loss="optimal"), 60),
    "mcd": _scatter(_calling("mcd", reweight=False), 100, is_trimmed=True),
    "mve": _scatter(_calling("mve", reweight=False), 45, is_trimmed=True),
    "stahel_donoho": _scatter(_stahel_donoho, 80, has_breakdown=False),
    "cov_regression": _regression(_calling("cov_regression"), 80, **_JOINT),
    "reweighted_regression": _regression(_reweighting("mm_regression"), 45),
    "reweighted_covariance": _scatter(_reweighting("s_covariance"), 55),
    "projection": _scatter(_projection, 150, has_breakdown=False, cost=_projection_cost),
    "bisquare_regression": _regression(_bisquare("mm_regression"), 300),
    "bisquare_after_s": _regression(_bisquare("s_regression"), 300),
    "bisquare_after_lts": _regression(_bisquare("lts_regression", reweight=False), 300),
    "bisquare_after_reweighted_lts": _regression(_bisquare("lts_regression"), 200),
    "bisquare_after_reweighted_mcd": _scatter(_bisquare("mcd"), 200),
    "bisquare_covariance": _scatter(_bisquare("s_covariance"), 300),
    "bisquare_after_mcd": _scatter(_bisquare("mcd", reweight=False), 300),
    "lad": _regression(_without_search("lad_regression"), 100, has_breakdown=False),
    "m_regression": _regression(_m_regression, 45),
    "gm_mallows": _regression(_calling("gm_regression", kind="mallows"), 30),
    "gm_schweppe": _regression(_calling("gm_regression", kind="schweppe"), 30),
    "gm_krasker_welsch": _regression(
        _calling("gm_regression", kind="krasker_welsch"), 30, has_breakdown=False
    ),
    "hbr": _regression(_calling("hbr_regression"), 30, cost=_hbr_cost),
    "gs_regression": _regression(_calling("gs_regression"), 40, cost=_hbr_cost),
    "wilcoxon_regression": _regression(
        _without_search("wilcoxon_regression"), 40, has_breakdown=False, cost=_hbr_cost
    ),
    "theil_sen_regression": _regression(
        _without_search("theil_sen_regression"), 2000, has_breakdown=False, cost=_one_column_cost
    ),
    "repeated_median": _regression(
        _without_search("repeated_median_regression"),
        60,
        has_breakdown=False,
        cost=_repeated_median_cost,
    ),
    "cauchy": _scatter(_without_search("m_covariance"), 80, has_breakdown=False),
    "student": _scatter(
        _without_search("m_covariance", kind="student", df=4), 80, has_breakdown=False
    ),
    "tyler": _scatter(_without_search("m_covariance", kind="tyler"), 60, has_breakdown=False),
    "mm_after_n": _regression(_calling("mm_regression", dof_correction=False), 30),
    "reweighted_after_s": _regression(_reweighting("s_regression"), 30),
    "reweighted_after_mcd": _scatter(_finite_sample(rx.mcd), 30),
    "reweighted_after_mve": _scatter(_finite_sample(rx.mve), 18),
    "cov_after_mcd": _regression(_calling("cov_regression", scatter=rx.mcd), 25, **_JOINT),
    "cov_after_mve": _regression(_calling("cov_regression", scatter=rx.mve), 12, **_JOINT),
    "cov_after_rocke": _regression(_calling("cov_regression", loss="rocke"), 20, **_JOINT),
}
# Their cut-offs need no table, so they are only checked.
WITH_A_LAW = {
    "covariance": _scatter(_without_search("covariance"), 0, has_breakdown=False),
    "cov_after_covariance": _regression(
        _without_search("cov_regression", scatter=rx.covariance), 0, has_breakdown=False
    ),
}
