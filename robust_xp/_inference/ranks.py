"""Intervals and tests for a line that come from ranks, and need no covariance.

Kendall's S between x and ``y - b x`` is the number of slopes above b less the number below. So the
slopes b that its test accepts lie between two order statistics of the N slopes: those at ranks
``M = round((N - z sd(S)) / 2)`` and ``N - M + 1`` (Sen 1968).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy import special

from .._backend import (
    RANK_SLACK,
    Array,
    clamp,
    copy,
    full,
    map_members,
    median,
    namespace,
    numerics,
    tree_map,
    value_at_weight,
)
from .._backend.special import f_tail
from .._data import check_share
from .._record.record import RegressionRecord
from .._slopes import Points, bytes_for_slopes, points_of, slopes_at, weight_below

_USUAL_LEVEL = 0.95  # of the interval from which a standard error is read
_NORMAL_DF = 1e12  # at which Student's t is normal to all digits that matter


class Line(NamedTuple):
    """A stack of fitted lines on one axis. Omitted rows have 0 copies."""

    x: Array
    y: Array
    copies: Array
    freq_weights: Array | None
    params: Array

    @property
    def points(self) -> Points:
        return points_of(self.x, self.y, self.copies > 0, self.freq_weights)

    def intercept_at(self, slope: Array) -> Array:
        """``median(y - slope x)``."""
        return median(self.y - slope[:, None] * self.x, self.copies > 0, self.freq_weights)


class RankKind(NamedTuple):
    """One way to get intervals from ranks."""

    description: str  # for summaries
    intervals: Callable[[Line, Array], Array]  # ``(members, k, 2)``, at a normal quantile z


class RankErrors(NamedTuple):
    """What `Errors` offers, from ranks. The slope's test is Mann and Kendall's."""

    fit: RegressionRecord
    kind: RankKind

    @property
    def estimates(self) -> Array:
        return self.fit.params

    @property
    def stderr(self) -> Array:
        """The width of the 95% interval, over that of a standard normal."""
        ends = self.interval(_USUAL_LEVEL)
        with numerics(ends):
            return (ends[..., 1] - ends[..., 0]) / (2 * _normal_quantile(_USUAL_LEVEL))

    def tvalues(self) -> Array:
        xp, of_slope = namespace(self.estimates), trend_statistic(self.fit)[..., None]
        if not self.fit.data.fit_intercept:
            return copy(of_slope)
        intercept = self.estimates[..., :1]
        with numerics(intercept):
            ratio = xp.where(intercept == 0, 0.0, intercept / self.stderr[..., :1])
        return xp.concat([ratio, of_slope], axis=-1)

    def pvalues(self) -> Array:
        z = self.tvalues()
        with numerics(z):
            return f_tail(z**2, 1, full(z.shape, _NORMAL_DF, z))

    def interval(self, level: float) -> Array:
        z = _normal_quantile(check_share("level", level))
        return copy(on_lines(self.kind.intervals, self.fit, z))


def trend_statistic(fit: RegressionRecord) -> Array:
    """``S / sd(S)`` for a slope of 0, with ties. Without an intercept, the sign test of y / x."""
    return on_lines(_trend_statistic, fit, 0.0)


def on_lines(function: Callable[[Line, Array], Array], fit: RegressionRecord, z: float) -> Array:
    """``function(line, z)`` in tiles, in the stack's shape. A member with no fit gets NaN."""
    data = fit.data

    def compute() -> Array:
        rows = data.X[..., 0], data.y, fit.copies, data.freq_weights, fit.params
        found = map_members(
            _on_tile,
            Line(*tree_map(lambda x: data.flat(x, 1), rows)),
            full((1,), z, fit.params),
            bytes_each=bytes_for_slopes(data.n_rows),
            of_line=function,
        )
        return data.stacked(found)

    return fit._once((function, z), compute)


def _on_tile(line: Line, z: Array, *, of_line: Callable[[Line, Array], Array]) -> Array:
    xp = namespace(z)
    found = xp.astype(of_line(line, z), z.dtype)
    no_fit = xp.reshape(xp.isnan(line.params[:, 0]), (-1, *(1,) * (found.ndim - 1)))
    return xp.where(no_fit, xp.nan, found)


def kendall_variance(points: Points) -> Array:
    """The variance of S under independence, with ties.

    It is ``A_x A_y / (9 n (n-1) (n-2)) + B_x B_y / (2 n (n-1))``. Over the groups of t ties in a
    variable, ``A = n (n-1) (n-2) - sum(t (t-1) (t-2))`` and ``B = n (n-1) - sum(t (t-1))``.
    """
    xp, copies = namespace(points.x), points.copies
    n = xp.sum(copies, axis=-1)
    triples, pairs = n * (n - 1) * (n - 2) / 9, n * (n - 1) / 2
    for in_x in (True, False):
        t, total = points.tie_sizes(in_x=in_x, in_y=not in_x), n[:, None]
        of_pairs = copies / total * (total - t) / (total - 1)
        pairs = pairs * xp.sum(of_pairs, axis=-1)
        triples = triples * xp.sum(of_pairs * (total + t - 3) / (total - 2), axis=-1)
    return triples + pairs


def _trend_statistic(line: Line, _: Array) -> Array:
    xp = namespace(line.x)
    if line.params.shape[-1] == 1:
        signs = xp.where(line.copies > 0, xp.sign(line.x) * xp.sign(line.y), 0.0)
        score, variance = (xp.sum(line.copies * x, axis=-1) for x in (signs, signs**2))
    else:
        points = line.points
        copies, variance = points.copies, kendall_variance(points)
        only_y = points.tie_sizes(in_x=False, in_y=True) - points.tie_sizes(in_x=True, in_y=True)
        n_flat = xp.sum(copies * only_y, axis=-1) / 2
        score = points.n_pairs() - n_flat - 2 * weight_below(points, xp.zeros_like(variance))
    return xp.where(variance > 0, score / xp.sqrt(variance), 0.0)


def end_ranks(count: Array, margin: Array) -> tuple[Array, Array]:
    """``M = round((count - margin) / 2)`` and ``count - M + 1``, as amounts of weight."""
    rank = namespace(count).round((count - margin) / 2)
    return rank - RANK_SLACK, count - rank + 1 - RANK_SLACK


def slope_interval(points: Points, count: Array, margin: Array, shift: Array = 0.0) -> Array:
    """The slopes at `end_ranks` plus `shift`, ``(members, 2)``; infinite past the last slope."""
    xp = namespace(count)
    first, last = end_ranks(count, margin)
    low, high = slopes_at(points, first + shift, last + shift)
    low = xp.where(first > 0, low, -math.inf)
    high = xp.where(last + shift <= points.n_pairs(), high, math.inf)
    return xp.stack([low, high], axis=-1) * points.unit[:, None]


def _median_interval(values: Array, copies: Array, z: Array) -> tuple[Array, Array]:
    """The sign test's interval for a median."""
    xp = namespace(values)
    count, values = xp.sum(copies, axis=-1), xp.where(copies > 0, values, xp.inf)
    first, last = end_ranks(count, z * xp.sqrt(count))
    low, high = (value_at_weight(values, copies, amount) for amount in (first, last))
    return xp.where(first > 0, low, -math.inf), xp.where(first > 0, high, math.inf)


def intercepts_at(line: Line, slopes: Array) -> Array:
    """The median intercepts at the two ends of the slope's interval, in ascending order."""
    xp = namespace(slopes)
    first, second = (line.intercept_at(slopes[:, j]) for j in range(2))
    is_bounded = xp.all(xp.isfinite(slopes), axis=-1)
    low = xp.where(is_bounded, xp.minimum(first, second), -math.inf)
    return xp.stack([low, xp.where(is_bounded, xp.maximum(first, second), math.inf)], axis=-1)


def intercept_interval(line: Line, slopes: Array, z: Array) -> Array:
    """An interval that allows for the errors of the slope and of the median residual."""
    return _band(line, slopes, z, full((1,), 0.0, z))[:, 0, :]


def band_at(line: Line, slopes: Array, level: float, x: Array) -> Array:
    """Pointwise intervals ``(members, m, 2)`` for the line at `x`, given those of its `slopes`."""
    return _band(line, slopes, full((1,), _normal_quantile(level), x), x)


def _band(line: Line, slopes: Array, z: Array, x: Array) -> Array:
    """The errors of the slope and of the median residual are uncorrelated, and so add in squares.

    On each side the margin is ``sqrt(a^2 + b^2)``: a is how far the line moves when it takes an end
    of the slope's interval, and b is the margin of the sign test on the residuals.
    """
    xp, intercept, slope = namespace(slopes), line.params[:, :1], line.params[:, 1:]
    first, second = (
        line.intercept_at(end[:, 0])[:, None] - intercept + (end - slope) * x
        for end in (slopes[:, :1], slopes[:, 1:])
    )
    low, high = _median_interval(line.y - slope * line.x - intercept, line.copies, z)
    down = xp.hypot(clamp(xp.minimum(first, second), high=0.0), low[:, None])
    up = xp.hypot(clamp(xp.maximum(first, second), 0.0), high[:, None])
    is_bounded = xp.all(xp.isfinite(slopes), axis=-1, keepdims=True)
    down, up = (xp.where(is_bounded, margin, math.inf) for margin in (down, up))
    return xp.stack([intercept + slope * x - down, intercept + slope * x + up], axis=-1)


def sen_intervals(line: Line, z: Array) -> Array:
    xp = namespace(z)
    if line.params.shape[-1] == 1:
        copies = xp.where(line.x != 0, line.copies, 0.0)
        return xp.stack(_median_interval(line.y / line.x, copies, z), axis=-1)[:, None, :]
    points = line.points
    deviation = xp.sqrt(kendall_variance(points))
    margin = xp.astype(z, deviation.dtype) * deviation
    slopes = xp.astype(slope_interval(points, points.n_pairs(), margin), z.dtype)
    return xp.stack([intercept_interval(line, slopes, z), slopes], axis=1)


def _normal_quantile(level: float) -> float:
    return float(special.ndtri(0.5 + level / 2))
