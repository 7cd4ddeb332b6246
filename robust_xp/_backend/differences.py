"""Order statistics of the differences between all pairs of values, without listing the pairs.

Rows are ``(rows, n)`` and ascending, with infinity in place of omitted values. A difference is
always the rounded ``x[j] - x[i]``, so results equal those of brute force to the last bit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array, arange, clamp, is_numpy, namespace
from .loops import iterate, repeat
from .order import kth_smallest
from .tiles import map_tiles

_FEW_VALUES = 160  # up to here NumPy lists the pairs sooner than it searches them
_SECANT_STEPS = 10  # smooth data needs no more; after them every other step is a bisection
_MOST_STEPS = 200  # 64 bisections leave one float64


def first_true(is_true: Callable[[Array], Array], last: Array, most: int) -> Array:
    """For each entry, the first place from 0 at which `is_true` holds, or else its `last`.

    Once true it must stay so. No entry of `last` is above `most`.
    """
    xp = namespace(last)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        holds = is_true(middle) | (middle == high)
        return xp.where(holds, low, middle + 1), xp.where(holds, middle, high)

    return repeat(halve, (xp.zeros_like(last), last), most.bit_length())[0]


def values_at(x: Array, places: Array) -> Array:
    """Each row's values at its own `places`."""
    if is_numpy(x):
        return x.take(places + x.shape[-1] * np.arange(len(x))[:, None])
    return namespace(x).take_along_axis(x, places, axis=-1)


class _Bracket(NamedTuple):
    """The answer is in ``[low, high]``. An excess is the count at a trial less the rank sought."""

    low: Array
    high: Array
    trial: Array
    previous: Array
    previous_excess: Array
    n_steps: Array


def ranked_difference(x: Array, h: Array) -> Array:
    """The ``h (h - 1) / 2``-th smallest difference of each row, for its own `h` of at least 2."""
    xp, n = namespace(x), x.shape[-1]
    if is_numpy(x) and n <= _FEW_VALUES:
        return map_tiles(_by_listing, (x, h), axis=0, bytes_each=32 * n * n)
    # Every run of h neighbours has that many differences, so its range is an upper bound.
    ends = arange(n, x) + h[:, None] - 1
    ranges = values_at(x, xp.where(ends < n, ends, n - 1)) - x
    high = xp.min(xp.where((ends < n) & xp.isfinite(ranges), ranges, xp.inf), axis=-1)
    zero, size = xp.zeros_like(high), xp.astype(h, x.dtype)
    # For normal data the answer is a third of the shortest range.
    trial = clamp(high, high=xp.finfo(x.dtype).max) / 3
    start = _Bracket(zero, high, trial, zero, -size * (size - 1) / 2, xp.zeros_like(h))
    return iterate(_narrow, start, x, h, max_iter=_MOST_STEPS, done=high == 0)[0].high


def _by_listing(rows: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    x, h = rows
    n = x.shape[-1]
    # A pair that spans more than h values has enough smaller differences inside it.
    lags = range(1, min(int(h.max()), n))
    differences = np.concatenate([x[:, lag:] - x[:, :-lag] for lag in lags], axis=-1)
    return kth_smallest(differences, h * (h - 1) // 2 - 1)


def _narrow(bracket: _Bracket, x: Array, h: Array) -> tuple[_Bracket, Array]:
    """Count the differences up to the trial, and move one bound to the nearest of them."""
    xp, limits = namespace(x), namespace(x).finfo(x.dtype)
    places, trial = arange(x.shape[-1], x), bracket.trial
    first, within, beyond = (_reach_by_merging if is_numpy(x) else _reach)(x, trial[:, None])
    excess = _total(places - first - xp.where(places < h[:, None], places, 0), x) + 0.5
    used = x < xp.inf
    below = xp.max(xp.where(used, within, 0.0), axis=-1)
    above = xp.min(xp.where(used & (first > 0), beyond, xp.inf), axis=-1)
    low, high = xp.where(excess > 0, bracket.low, above), xp.where(excess > 0, below, bracket.high)

    top = clamp(high, high=limits.max)
    secant = trial - (trial - bracket.previous) * (excess / (excess - bracket.previous_excess))
    trusted = (bracket.n_steps < _SECANT_STEPS) | (bracket.n_steps % 2 == 0)
    guess = xp.where(trusted & xp.isfinite(secant), secant, xp.sqrt(low) * xp.sqrt(top))
    guess = xp.maximum(xp.minimum(guess, top * (1 - limits.eps)), low)
    guess = xp.where(guess < high, guess, low)
    return _Bracket(low, high, guess, trial, excess, bracket.n_steps + 1), low >= high


def _total(counts: Array, like: Array) -> Array:
    """Row sums as floats, exact near zero even where 32-bit integers wrap on the way."""
    xp = namespace(counts)
    wrapped = xp.astype(xp.sum(counts, axis=-1), like.dtype)
    if xp.iinfo(counts.dtype).bits > 32:
        return wrapped
    rounded = xp.sum(xp.astype(counts, like.dtype), axis=-1)
    return xp.where(xp.abs(rounded) < 2.0**30, wrapped, rounded)


def _reach(x: Array, width: Array) -> tuple[Array, Array, Array]:
    """For each value: the first place within `width` below it, and `_gaps` there."""
    xp, n = namespace(x), x.shape[-1]
    own = xp.broadcast_to(arange(n, x), x.shape)
    first = first_true(lambda places: x - values_at(x, places) <= width, own, n)
    return first, *_gaps(x, first)


def _gaps(x: Array, first: Array) -> tuple[Array, Array]:
    """How far each value is above that at its place `first`, and above the one before."""
    before = namespace(x).where(first > 0, first - 1, 0)
    return x - values_at(x, first), x - values_at(x, before)


def _reach_by_merging(x: np.ndarray, width: np.ndarray) -> tuple[Array, Array, Array]:
    """`_reach` in linear time: a stable sort of two ascending runs merges them."""
    n_rows, n = x.shape
    order = np.argsort(np.concatenate([x - width, x], axis=-1), kind="stable")
    first = np.flatnonzero(order < n).reshape(x.shape) - np.arange(n)
    first -= 2 * n * np.arange(n_rows)[:, None]
    first = np.where(x < np.inf, first, np.arange(n))
    within, beyond = _gaps(x, first)
    # `x - width` is rounded, so a few places may be wrong.
    row, place = np.nonzero((within > width) | ((beyond <= width) & (first > 0)))
    if row.size:
        values, widths = x[row, place], width[row, 0]
        first[row, place] = first_true(lambda at: values - x[row, at] <= widths, place, n)
        within, beyond = _gaps(x, first)
    return first, within, beyond
