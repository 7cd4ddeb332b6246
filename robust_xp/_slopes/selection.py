"""Selection among the slopes of all pairs, by Matousek's (1991) randomised contraction.

A sample of m = 2 n slopes from a bracket gives a new one, about ``1 / sqrt(m)`` as full, and a
count confirms that it holds the wanted rank. Two rounds usually leave at most m slopes, which are
then listed. The draws decide only how long that takes.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend import (
    RANK_SLACK,
    Array,
    arange,
    clamp,
    constant,
    full,
    gather,
    indices,
    iterate,
    namespace,
    sort,
    when,
)
from .._backend.permutations import count_below
from .inversions import earlier_larger, inverted_weight, largest_before
from .points import BYTES_PER_ROW, Points, just_outside, narrowed, ranks_in

_MOST_LISTED = 200  # rows: up to here it is faster to sort all pairs
_BYTES_PER_PAIR = 64
_DRAWS_PER_ROW = 2
_WINDOW = 2.5  # standard errors of a sample quantile on each side: 1 bracket in 80 misses
_MOST_ROUNDS = 100  # far more than are needed: a round or two at least halves the bracket


def bytes_for_slopes(n_rows: int) -> int:
    """The working memory of `slopes_at` for one member."""
    pairs = _BYTES_PER_PAIR * math.comb(n_rows, 2) if n_rows <= _MOST_LISTED else 0
    return pairs + BYTES_PER_ROW * n_rows


def weight_below(points: Points, slope: Array) -> Array:
    """The weight of the pairs whose slope is less than `slope` ``(members,)``."""
    return _inversions(points.order_at(slope), points.weights, points.x)


def slopes_at(points: Points, first: Array, second: Array) -> tuple[Array, Array]:
    """The least slopes at or below which lie two amounts ``(members,)`` of the pairs' weight.

    Pairs that tie in x have no slope. It is fastest if the amounts are neighbours, as for a median.
    An amount beyond the pairs' total gets the last slope.
    """
    xp, n_rows = namespace(first), points.x.shape[-1]
    if n_rows <= _MOST_LISTED:
        pairs = (indices(x, first)[None, :] for x in np.triu_indices(n_rows, 1))
        slopes, weights = _slopes_of(points, *pairs)
        ordered = _Sample.of(slopes, weights, points.weights is not None)
        return ordered.at(first), ordered.at(second)
    total = points.n_pairs()
    first, second = (xp.minimum(clamp(x, RANK_SLACK), total) for x in (first, second))
    low, high, has_both = _search(points, first, second, total)

    def search_again(_: Array, points: Points, amount: Array, total: Array) -> Array:
        return _search(points, amount, amount, total)[0]

    return low, when(~has_both, search_again, high, points, second, total)


class _Sample(NamedTuple):
    """Ascending slopes, with infinity for those that are not defined."""

    slopes: Array
    running: Array | None  # their cumulative weight, if they do not count once each
    total: Array

    @classmethod
    def of(cls, slopes: Array, weights: Array, is_weighted: bool) -> "_Sample":
        xp = namespace(slopes)
        slopes = xp.where(weights > 0, slopes, xp.inf)
        if not is_weighted:
            return cls(sort(slopes), None, xp.sum(weights, axis=-1))
        order = xp.argsort(slopes, axis=-1, stable=False)
        running = xp.cumulative_sum(gather(weights, order), axis=-1)
        return cls(gather(slopes, order), running, running[:, -1])

    def at(self, amount: Array) -> Array:
        xp = namespace(amount)
        amount = clamp(xp.minimum(amount, self.total), RANK_SLACK)[:, None]
        if self.running is None:
            places = xp.astype(xp.ceil(amount) - 1, arange(1, amount).dtype)
        else:
            places = xp.count_nonzero(self.running[:, :-1] < amount, axis=-1, keepdims=True)
        return gather(self.slopes, places)[:, 0]

    def window(self, share: Array) -> tuple[Array, Array]:
        """Two slopes that probably enclose the quantile at `share` of what was sampled."""
        xp, size = namespace(share), self.slopes.shape[-1]
        margin = _WINDOW * xp.sqrt(clamp(share * (1 - share), 0.0) / size) + 1 / size
        ends = (self.at((share + x) * self.total) for x in (-margin, 0.0, margin))
        return narrowed(self.slopes, *ends)


class _State(NamedTuple):
    low: Array  # thresholds that are known to enclose the first amount
    high: Array
    trial_low: Array  # slopes that probably do; a NaN here stands for `low` and `high`
    trial_high: Array
    first: Array  # the best values so far
    second: Array
    has_both: Array


def _search(points: Points, first: Array, second: Array, total: Array) -> tuple[Array, ...]:
    """The slope at the `first` amount, and that at the `second` if it came to light too."""
    xp, n_rows = namespace(first), points.x.shape[-1]
    draws = constant(np.random.default_rng(0).random((1, _DRAWS_PER_ROW * n_rows)), first)
    n_used = clamp(xp.count_nonzero(points.used, axis=-1, keepdims=True), 1)
    partners = xp.astype(draws * xp.astype(n_used, draws.dtype), n_used.dtype) % n_used
    sample = _Sample.of(
        *_slopes_of(points, arange(draws.shape[-1], first) % n_used, partners),
        points.weights is not None,
    )
    trial = sample.window(xp.where(total > 0, first / total, 0.0))
    del sample, partners
    infinite = full(first.shape, math.inf, first)
    state = _State(-infinite, infinite, *trial, infinite, infinite, total <= 0)

    def step(state: _State, *data: Array) -> tuple[_State, Array]:
        return _round(state, draws, *data)

    state, _, done = iterate(
        step, state, points, first, second, max_iter=_MOST_ROUNDS, done=total <= 0
    )
    return xp.where(done, state.first, xp.nan), state.second, state.has_both


def _round(
    state: _State, draws: Array, points: Points, first: Array, second: Array
) -> tuple[_State, Array]:
    xp, is_retry = namespace(first), namespace(first).isnan(state.trial_low)
    low, high = just_outside(state.trial_low, state.trial_high)
    low = xp.where(is_retry, state.low, xp.maximum(low, state.low))
    high = xp.where(is_retry, state.high, xp.minimum(high, state.high))

    at_low, at_high = points.order_at(low), points.order_at(high)
    below = _inversions(at_low, points.weights, first)
    values = gather(ranks_in(at_high), at_low)
    counts = xp.astype(earlier_larger(values), first.dtype)
    inside = n_inside = xp.sum(counts, axis=-1)
    if points.weights is not None:
        inside = inverted_weight(values, gather(points.weights, at_low))
    # A known threshold is not tested again: a rounded sum of weights might contradict itself.
    is_under = (first <= below) & (low > state.low)
    is_over = (first > below + inside) & (high < state.high)
    missed = is_under | is_over

    sample = _sample_between(points, at_high, values, counts, draws)
    is_listed = n_inside <= draws.shape[-1]
    # Slopes that only rounding tells apart count as one value.
    is_tied = xp.isfinite(low) & (high <= just_outside(*just_outside(*just_outside(low, low)))[1])
    tied = xp.where(is_retry, sample.at(sample.total / 2), state.trial_low)
    at_first, at_second = (xp.where(is_listed, sample.at(x - below), tied) for x in (first, second))
    trial_low, trial_high = sample.window(xp.where(inside > 0, (first - below) / inside, 0.0))
    moved = _State(
        xp.where(is_under, state.low, xp.where(is_over, high, low)),
        xp.where(is_over, state.high, xp.where(is_under, low, high)),
        xp.where(missed, xp.nan, trial_low),
        trial_high,
        at_first,
        at_second,
        second <= below + inside,
    )
    return moved, ~missed & (is_listed | is_tied)


def _sample_between(
    points: Points, at_high: Array, values: Array, counts: Array, draws: Array
) -> _Sample:
    """A stratified sample of the inversions of `values`, or all if there are no more than `draws`.

    The values are places in the order `at_high`, and each has `counts` larger ones before it.
    """
    xp, size = namespace(counts), draws.shape[-1]
    running = xp.cumulative_sum(counts, axis=-1, include_initial=True)
    total, strata = running[:, -1:], xp.astype(arange(size, draws), draws.dtype)
    numbers = xp.where(total > size, xp.floor((strata + draws) * (total / size)), strata)
    exists = numbers < total
    smaller = count_below(running[:, 1:-1], numbers + 0.5)
    ranks = xp.astype(clamp(numbers - gather(running, smaller), 0.0), smaller.dtype)
    del numbers, strata
    larger = largest_before(values, gather(ranks_in(values), smaller), ranks)
    slopes, weights = _slopes_of(points, gather(at_high, smaller), gather(at_high, larger))
    return _Sample.of(slopes, xp.where(exists, weights, 0.0), points.weights is not None)


def _slopes_of(points: Points, first: Array, second: Array) -> tuple[Array, Array]:
    """The slopes between two lists of rows, and their weights: 0 where there is no slope."""
    run = gather(points.x, second) - gather(points.x, first)
    slopes = (gather(points.y, second) - gather(points.y, first)) / run
    copies = points.copies
    return slopes, namespace(run).where(
        run != 0, gather(copies, first) * gather(copies, second), 0.0
    )


def _inversions(order: Array, weights: Array | None, like: Array) -> Array:
    """The weight of the pairs of rows that `order` reverses."""
    xp = namespace(order)
    if weights is not None:
        return inverted_weight(order, gather(weights, order))
    return xp.sum(xp.astype(earlier_larger(order), like.dtype), axis=-1)
