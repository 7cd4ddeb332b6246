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
    full,
    inverse_cholesky,
    iterate,
    namespace,
    row_sum,
    select,
    squared_norms,
)
from .._calibration.crowding import Numbers
from .._core.models import ScatterModel
from .._losses.chi import chi2_quantile
from ..tuning import trimming_consistency_factor

KEEP_LEVEL = 0.999  # the share of normal rows that are kept, which costs about 2% of efficiency
MOST_REFITS = 50  # a few are usual; rows on the border can take turns for ever, which is harmless
_LEAST_REST = 1e-15  # of 1 less a Beta quantile
_LEAST_DF = 0.5  # with fewer, every row is kept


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


def grown(model: ScatterModel, start: Array, allowed: Array, least: Array) -> Array:
    """The `allowed` rows that are within the cut-off of their own mean and covariance.

    It refits from the rows of `start` until they stay the same, or would weigh less than `least`.
    """
    xp, dim = namespace(least), model.residual_dim

    def refit(
        state: tuple[Array, Array], model: ScatterModel, allowed: Array, least: Array
    ) -> tuple[tuple[Array, Array], Array]:
        kept, widening = state
        whitener, count = whitening(model, xp.astype(kept, least.dtype)[:, None, :])
        squares = squared_norms(whitener, model.columns)[:, 0, :]
        inside, outside = _cutoffs(count, dim)
        new = allowed & (squares <= widening * xp.where(kept, inside, outside))
        enough = row_sum(model.counted(xp.astype(new, least.dtype))) >= least - RANK_SLACK
        new = select(enough, new, kept)
        return (new, xp.ones_like(widening)), xp.all(new == kept, axis=-1)

    # Only the first set is too tight. Widening the later ones would let outliers in.
    first = start, full((least.shape[0], 1), consistency(dim, 0.5), least)
    return iterate(refit, first, model, allowed, least, max_iter=MOST_REFITS)[0][0]


def _cutoffs(count: Array, dim: int) -> tuple[Array, Array]:
    """The squared cut-offs for one of `count` normal rows, and for a new row.

    They are Beta and F quantiles, for a covariance with divisor `count`. Box's (1949) series for
    Wilks's ratio gives them on any backend.
    """
    xp, limit = namespace(count), squared_limit(dim)
    first_order = limit * consistency(dim)
    second_order = first_order * (dim - 2) * (dim + 2 + limit) / 24
    df = clamp(count - constant([dim / 2 + 2, dim / 2 + 1], count), _LEAST_DF)
    logs = (first_order + max(second_order, 0.0) / (df * df)) / df
    return (1 - count) * xp.expm1(-logs[:, :1]), (count + 1) * xp.expm1(logs[:, 1:])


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
    outside = (n_rows - 2) / free * share / np.maximum(1 - share, _LEAST_REST)
    return np.where(level <= KEEP_LEVEL, (n_rows - 1) * free * share, outside)
