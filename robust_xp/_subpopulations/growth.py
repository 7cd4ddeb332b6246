"""Grow a clean half of the rows into all the rows that agree with it."""

import functools

import numpy as np
from scipy import special

from .._backend import (
    RANK_SLACK,
    Array,
    add_to_diagonal,
    clamp,
    constant,
    inverse_cholesky,
    iterate,
    namespace,
    repeat,
    row_sum,
    select,
    squared_norms,
)
from .._calibration.crowding import Numbers
from .._core.models import ScatterModel
from .._losses.chi import chi2_quantile
from .._native import Stage
from ..tuning import trimming_consistency_factor

KEEP_LEVEL = 0.999  # the share of normal rows that are kept, which costs about 2% of efficiency
MOST_REFITS = 50  # a few are usual; rows on the border can take turns for ever, which is harmless
KNEE = 0.5  # of the squared cut-off: nearer rows have full weight in the smooth steps
SMOOTH_STEPS = 5  # with 4, small lognormal samples depend on the start about twice as often
NO_WEIGHT = 1e8  # a row with a larger u adds under 1 / u to a variance, and may be infinite
LEAST_REST = 1e-15  # of 1 less a Beta quantile, or less a leverage
LARGEST_LOG = 69.0  # so that a cut-off is finite in float32
LEAST_DF = 0.5  # with fewer, every row is kept


@functools.cache
def consistency(dim: int, level: float = KEEP_LEVEL) -> float:
    """The covariance of normal rows, over that of the share `level` nearest their centre."""
    return float(trimming_consistency_factor(level, dim=dim))


@functools.cache
def squared_limit(dim: int) -> float:
    return float(chi2_quantile(KEEP_LEVEL, dim))


def whitening(model: ScatterModel, weights: Array) -> tuple[Array, Array]:
    """The whitener of `model.shape` for one candidate's `weights`, and their total."""
    moments = model.moments(weights)
    params = model.from_moments(moments, None)
    whitener = inverse_cholesky(add_to_diagonal(params, model.ridge(params)))
    return whitener[..., 1:, :], moments[:, :, 0, 0]


@Stage
def grown(model: ScatterModel, start: Array, allowed: Array, least: Array) -> Array:
    """The `allowed` rows that are within the cut-off of their own mean and covariance.

    Let u be a row's squared distance from the other rows, over the cut-off for a new row. From the
    rows of `start`, the fit is reweighted with ``min(1, (KNEE / u)^2)``. Then it is refitted to the
    rows with ``u <= 1`` until they stay the same, or would weigh less than `least`.

    Hard rejection alone has many fixed points in skewed data, because rows in the tail keep one
    another in or out. The smooth steps lead different starts to the same one.
    """
    xp = namespace(least)

    def reweight(u: Array) -> Array:
        weights = xp.where(allowed & (u < NO_WEIGHT), (KNEE / clamp(u, KNEE)) ** 2, 0.0)
        return _ratios(model, weights)

    def with_enough(new: Array, old: Array, model: ScatterModel, least: Array) -> Array:
        weight = row_sum(model.counted(xp.astype(new, least.dtype)))
        return select(weight >= least - RANK_SLACK, new, old)

    def refit(
        kept: Array, model: ScatterModel, allowed: Array, least: Array
    ) -> tuple[Array, Array]:
        within = _ratios(model, xp.astype(kept, least.dtype)) <= 1
        new = with_enough(allowed & within, kept, model, least)
        return new, xp.all(new == kept, axis=-1)

    # The central half of normal rows has too small a covariance, by this factor.
    u = _ratios(model, xp.astype(start, least.dtype)) / consistency(model.residual_dim, 0.5)
    kept = with_enough(allowed & (repeat(reweight, u, SMOOTH_STEPS) <= 1), start, model, least)
    return iterate(refit, kept, model, allowed, least, max_iter=MOST_REFITS)[0]


def _ratios(model: ScatterModel, weights: Array) -> Array:
    """u of each row. Sherman and Morrison's formula takes the row, with its weight, out."""
    whitener, count = whitening(model, weights[:, None, :])
    squares = squared_norms(whitener, model.columns)[:, 0, :]
    rest = clamp(count - weights * (1 + clamp(squares, high=NO_WEIGHT)), LEAST_REST)
    cutoffs = _cutoff(count - constant([0.0, 1.0], count), model.residual_dim) / count
    return squares / (rest * ((1 - weights) * cutoffs[:, :1] + weights * cutoffs[:, 1:]))


def box_series(dim: int) -> tuple[float, float]:
    """a and b in ``log(1 + cutoff / (m + 1)) = a / df + b / df^3``, for m rows."""
    limit = squared_limit(dim)
    first_order = limit * consistency(dim)
    return first_order, max(first_order * (dim - 2) * (dim + 2 + limit) / 24, 0.0)


def _cutoff(count: Array, dim: int) -> Array:
    """The squared cut-off for a new row, from a covariance of `count` rows with that divisor.

    It is an F quantile, which Box's (1949) series for Wilks's ratio gives on any backend.
    """
    xp, (first_order, second_order) = namespace(count), box_series(dim)
    df = clamp(count - (dim / 2 + 1), LEAST_DF)
    logs = (first_order + second_order / (df * df)) / df
    return (count + 1) * xp.expm1(clamp(logs, high=LARGEST_LOG))


def squared_distance_cutoff(level: Numbers, n_rows: Numbers, n_columns: int) -> Numbers:
    """What a share `level` of normal rows stay below, with a sample covariance of those kept."""
    cutoff = _studentized(level, n_rows, n_columns, n_rows - n_columns - 1, 1 - 1 / n_rows)
    # Few rows are mostly all kept, and the consistency factor then only shortens their distances.
    return cutoff / consistency(n_columns) ** (KEEP_LEVEL**n_rows)


def squared_residual_cutoff(level: Numbers, n_rows: Numbers, n_columns: int) -> Numbers:
    """The same for the residual of one more column, over its scale, at the mean leverage."""
    spare = np.maximum(n_rows - n_columns - 1, 1.5)
    return _studentized(level, n_rows, 1, spare - 1, spare / n_rows)


def _studentized(level: Numbers, n_rows: Numbers, dim: int, df: Numbers, free: Numbers) -> Numbers:
    """A row that is kept has a Beta law. One that is not has no pull on the fit, and an F law.

    `free` is 1 less the row's leverage.
    """
    share = special.betaincinv(dim / 2, df / 2, level)
    outside = (n_rows - 2) / free * share / np.maximum(1 - share, LEAST_REST)
    return np.where(level <= KEEP_LEVEL, (n_rows - 1) * free * share, outside)
