"""A screen for scatter fits that a cluster has captured, cheap enough to run on every fit."""

import functools
from typing import Any, NamedTuple

from .._backend import Array, clamp, diagonal, map_members, namespace, row_dot, row_sum
from .._native import Stage, blank, run
from .._subpopulations.clumps import (
    LEAST_COLUMNS,
    MORE_ROWS,
    ROWS_PER_SHELL_ROW,
    SQUARED_RADII,
    clump_excess,
)
from .._subpopulations.growth import squared_limit

# `_unimodality` is 0.5 for a normal law, 0.2 for a uniform one, and 0 for two points. Its limit
# falls by the last constant over the root of n, so that chance seldom reaches it.
TWO_GROUPS, TWO_GROUPS_IF_MANY, TWO_GROUPS_NOISE = 0.15, 0.21, 0.5
# Each column beyond the first few blurs the residuals of the others, and so raises the limit.
FEW_COLUMNS, BLUR_PER_COLUMN, MOST_BLUR = 4, 0.01, 0.07
FEW_KEPT = 0.5  # a fit with no more of the rows within its 99.9% ellipsoid may flag too many
LEAST_SQUARE = 1e-6  # keeps a row at the very centre from having all the weight


class Fitted(NamedTuple):
    """Some rows of each member, and its fit."""

    X: Array
    distances: Array
    location: Array
    covariance: Array
    whitener: Array


@Stage
def alarms(fitted: Fitted) -> Array:
    """Positive for a member that seems to keep two groups or a clump, or to reject most rows."""
    _, n_rows, dim = fitted.X.shape
    return map_members(_alarms, fitted, None, bytes_each=48 * (dim + 2) * n_rows)


def _alarms(fitted: Fitted, _: None) -> Array:
    X, distances, location, covariance, whitener = fitted
    xp, dim = namespace(X), X.shape[-1]
    squares = (distances * distances)[:, None, :]
    within = squares <= squared_limit(dim)
    kept = xp.astype(within, X.dtype)
    count = row_sum(kept)
    rows = xp.where(within, X.mT - location[..., None], 0.0)

    # A cluster that was absorbed shows along the first principal axis of the correlations, in one
    # column's residual, or, if it is tight, in the direction of the rows nearest the centre.
    power = covariance / diagonal(covariance)[..., None, :]
    power = power @ power
    leading = whitener[:, -1:, :] @ power @ power
    scores = whitener @ rows
    nearness = xp.where(within, 1 / (squares * squares + LEAST_SQUARE), 0.0)
    along = xp.concat([scores, leading @ rows, nearness @ scores.mT @ scores], axis=1)
    limit = clamp(TWO_GROUPS_IF_MANY - TWO_GROUPS_NOISE / xp.sqrt(count), high=TWO_GROUPS)

    signs = [
        limit + _blur(dim) - _unimodality(along, kept, count),
        FEW_KEPT - count / row_sum(xp.astype(squares >= 0, X.dtype)),
        *([clump_excess(squares, dim) / count] if dim >= LEAST_COLUMNS else []),
    ]
    return xp.max(xp.concat(signs, axis=-1), axis=-1)


def _blur(dim: int) -> float:
    return min(BLUR_PER_COLUMN * max(dim - FEW_COLUMNS, 0), MOST_BLUR)


def _unimodality(along: Array, kept: Array, count: Array) -> Array:
    """``(kurtosis - skewness^2 - 1) / (4 + skewness^2)``, for each row of `along`.

    For two groups that are well apart, it is about the share of the variance that is within them.
    """
    along = along - (row_sum(along) / count)[..., None] * kept
    second = along * along
    spread = row_sum(second)
    second = second / spread[..., None]
    squared_skewness = count * row_dot(second, along) ** 2 / spread
    return (count * row_dot(second, second) + 3) / (4 + squared_skewness) - 1


@alarms.compiled()
def _(fitted: Fitted) -> tuple[Array, Array]:
    values = blank(fitted.X)
    limits = _limits(fitted.X.shape[-1])
    return values, run("scatter_alarm", fitted.X, **fitted._asdict(), **limits, alarms=values)


@functools.cache
def _limits(dim: int) -> dict[str, Any]:
    return {
        "squared_limit": squared_limit(dim),
        "two_groups": TWO_GROUPS + _blur(dim),
        "two_groups_if_many": TWO_GROUPS_IF_MANY + _blur(dim),
        "two_groups_noise": TWO_GROUPS_NOISE,
        "few_kept": FEW_KEPT,
        "least_square": LEAST_SQUARE,
        "rows_per_shell_row": ROWS_PER_SHELL_ROW,
        "more_rows": MORE_ROWS,
        "squared_radii": dim * SQUARED_RADII if dim >= LEAST_COLUMNS else None,
    }
