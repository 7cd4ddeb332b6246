"""The repeated median of one predictor, without most rows' own medians.

Each row keeps bounds on its median slope. One count of inversions tells every row how many of its
slopes are below a threshold, and so on which side its median is. The thresholds come from the exact
medians of a few rows whose bounds still matter, as the pivots of quickselect do.

A count cannot place a row whose two middle slopes enclose the threshold, so it is computed exactly.
There are few such rows, unless a gap in the data splits most rows' slopes exactly in half.
"""

from typing import NamedTuple

import numpy as np

from .._backend import (
    Array,
    arange,
    clamp,
    constant,
    full,
    gather,
    iterate,
    kth_smallest,
    map_candidates,
    median,
    namespace,
    sort,
)
from .._backend.permutations import count_below
from .inversions import earlier_larger
from .points import Points, just_outside, narrowed, ranks_in

_SAMPLED_ROWS = 32  # their exact medians cost about as much as the counts of a round
_WINDOW = 1.0  # standard errors of a sample quantile, on each side of it
_BYTES_PER_SLOPE = 40


class _Bounds(NamedTuple):
    """``low <= median <= high`` for each row. Both are infinite for an omitted row."""

    low: Array
    high: Array

    def of_result(self, n_used: Array) -> tuple[Array, Array]:
        """Bounds on the two middle rows' medians: the lower of the first, the upper of the next."""
        return kth_smallest(self.low, (n_used - 1) // 2), kth_smallest(self.high, n_used // 2)

    def open_rows(self, n_used: Array) -> tuple[Array, Array]:
        """The rows whose unknown medians still matter, and the share of them below the result."""
        xp = namespace(n_used)
        low, high = (x[:, None] for x in self.of_result(n_used))
        is_open = (self.low < self.high) & (self.high > low) & (self.low < high)
        n_before = xp.count_nonzero(self.high <= low, axis=-1)
        wanted, n_open = (
            xp.astype(x, low.dtype)
            for x in (n_used // 2 - n_before, xp.count_nonzero(is_open, axis=-1))
        )
        return is_open, clamp(wanted / clamp(n_open, 1.0), 0.0, 1.0)


def repeated_median_slope(points: Points) -> Array:
    """``median_i(median_j(slope_ij))``, over the pairs that differ in x."""
    xp, n_rows = namespace(points.x), points.x.shape[-1]
    n_used = xp.count_nonzero(points.used, axis=-1)
    n_slopes = xp.sum(points.copies, axis=-1, keepdims=True) - points.tie_sizes(
        in_x=True, in_y=False
    )
    n_slopes = xp.astype(n_slopes, n_used.dtype)
    infinite = full(points.x.shape, np.inf, points.x)
    bounds = _Bounds(xp.where(points.used & (n_slopes > 0), -infinite, infinite), infinite)
    data = points, points.run_numbers(in_y=True), n_slopes, clamp(n_used, 1)
    has_no_slope = xp.all(bounds.low == xp.inf, axis=-1)
    # Each round settles at least one row.
    bounds = iterate(_round, bounds, *data, max_iter=n_rows, done=has_no_slope)[0]
    low, high = bounds.of_result(clamp(n_used, 1))
    return low / 2 + high / 2


def _round(
    bounds: _Bounds, points: Points, runs: Array, n_slopes: Array, n_used: Array
) -> tuple[_Bounds, Array]:
    xp = namespace(runs)
    is_open, share = bounds.open_rows(n_used)
    rows = _spread_over(is_open, share)
    medians = map_candidates(
        _row_medians, points, rows, bytes_each=_BYTES_PER_SLOPE * runs.shape[-1]
    )
    pivot_low, pivot_high = _pivots(sort(medians), share)

    low, high = bounds
    for threshold in just_outside(pivot_low, pivot_high):
        twice_below, threshold = 2 * _slopes_below(points, threshold), threshold[:, None]
        low = xp.where(is_open & (twice_below < n_slopes), xp.maximum(low, threshold), low)
        high = xp.where(is_open & (twice_below > n_slopes), xp.minimum(high, threshold), high)
    under, over = (x[:, None] for x in just_outside(pivot_low, pivot_low))
    is_tied = is_open & xp.isfinite(over - under) & (low >= under) & (high <= over)
    low, high = (xp.where(is_tied, pivot_low[:, None], x) for x in (low, high))

    # A sampled row settles its duplicates too.
    sampled_runs = gather(runs, rows)
    nearest = count_below(sampled_runs[:, :-1], runs)
    is_sampled = is_open & (gather(sampled_runs, nearest) == runs)
    bounds = _Bounds(*(xp.where(is_sampled, gather(medians, nearest), x) for x in (low, high)))
    return bounds, ~xp.any(bounds.open_rows(n_used)[0], axis=-1)


def _spread_over(is_open: Array, like: Array) -> Array:
    """An ascending stratified sample of the open rows, which has them all if they are few."""
    xp = namespace(like)
    running = xp.cumulative_sum(xp.astype(is_open, like.dtype), axis=-1)
    offsets = np.random.default_rng(0).random(_SAMPLED_ROWS)
    shares = constant((np.arange(_SAMPLED_ROWS) + offsets) / _SAMPLED_ROWS, like)
    return count_below(running[:, :-1], shares * running[:, -1:])


def _pivots(ascending: Array, share: Array) -> tuple[Array, Array]:
    """Two of the sampled medians around the quantile at `share`, or one if they tie with others."""
    xp, size = namespace(share), ascending.shape[-1]
    margin = _WINDOW * xp.sqrt(size * share * (1 - share)) + 0.5
    places = xp.stack([size * share + x for x in (-margin, 0.0, margin)], axis=-1)
    found = gather(ascending, xp.astype(clamp(places, 0, size - 1), arange(1, share).dtype))
    return narrowed(ascending, found[:, 0], found[:, 1], found[:, 2])


def _row_medians(points: Points, rows: Array) -> Array:
    xp, n_rows = namespace(rows), points.x.shape[-1]
    run = points.x[:, None, :] - gather(points.x, rows)[..., None]
    slopes = (points.y[:, None, :] - gather(points.y, rows)[..., None]) / run
    defined = (run != 0) & points.used[:, None, :]
    medians = median(xp.reshape(slopes, (-1, n_rows)), xp.reshape(defined, (-1, n_rows)))
    return xp.reshape(medians, run.shape[:2])


def _slopes_below(points: Points, threshold: Array) -> Array:
    """How many of each row's slopes are below the `threshold`."""
    order = points.order_at(threshold)
    # A row that passes p later rows and is passed by q earlier ones moves p - q places.
    return 2 * earlier_larger(order) + arange(order.shape[-1], order) - ranks_in(order)
