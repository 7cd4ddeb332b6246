"""Exact summaries, with Monte Carlo errors, of more values than are ever held in memory.

A column is read block by block, as often as need be. Its rows are replications, and a row with NaN
is left out.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Column = Callable[[], Iterator[np.ndarray]]

_DIGIT_BITS = 16
_SIGN_BIT = np.uint64(1 << 63)


class Summary(NamedTuple):
    value: float
    stderr: float
    n_used: int
    # Each row's share of the summary's error, whose squares add up to the variance.
    influence: Callable[[np.ndarray], np.ndarray] | None = None


def summarise(column: Column, kind: str) -> Summary:
    count = sum(len(rows) for rows in _used(column))
    if not count:
        return Summary(math.nan, math.nan, 0)
    with np.errstate(all="ignore"):
        summary = SUMMARIES[kind](column, count)
    if count == 1 or not math.isfinite(summary.value):
        return Summary(summary.value, math.nan, count)
    return summary


def ratio(top: Column, bottom: Column, kind: str) -> Summary:
    """One summary over another, with the delta method's error for paired replications."""
    over, under = summarise(top, kind), summarise(bottom, kind)
    with np.errstate(all="ignore"):
        value = np.float64(over.value) / under.value
        if over.influence is None or under.influence is None:
            return Summary(float(value), math.nan, under.n_used)
        variance = sum(
            np.sum((_shares(over.influence, a) - value * _shares(under.influence, b)) ** 2)
            for a, b in zip(top(), bottom(), strict=True)
        )
        return Summary(float(value), float(np.sqrt(variance) / abs(under.value)), under.n_used)


def _used(column: Column) -> Iterator[np.ndarray]:
    return (rows[~np.isnan(rows).any(axis=1)] for rows in column())


def _shares(influence: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(rows).any(axis=1), 0.0, influence(rows))


def _of_means(
    column: Column, count: int, function: Callable[[np.ndarray], tuple[float, np.ndarray]]
) -> Summary:
    """A smooth function of the components' means, which returns its value and its gradient."""
    means = np.sum([rows.sum(axis=0) for rows in _used(column)], axis=0) / count
    value, gradient = function(means)

    def influence(rows: np.ndarray) -> np.ndarray:
        return np.sum((rows - means) * gradient, axis=1) / math.sqrt(count * (count - 1))

    variance = sum(np.sum(influence(rows) ** 2) for rows in _used(column))
    return Summary(float(value), math.sqrt(variance), count, influence)


def _mean(column: Column, count: int) -> Summary:
    return _of_means(column, count, lambda means: (means[0], np.ones(1)))


def _rms_mean(column: Column, count: int) -> Summary:
    def root_mean_square(means: np.ndarray) -> tuple[float, np.ndarray]:
        value = np.sqrt(np.mean(means**2))
        direction = means / value if value else np.ones_like(means)
        return value, direction / means.size

    return _of_means(column, count, root_mean_square)


def _median(column: Column, count: int) -> Summary:
    """The error comes from the order statistics that bound a 95% interval for the median."""
    outer = max(round((count - 1) / 2 - 0.98 * math.sqrt(count)), 0)
    ranks = [outer, (count - 1) // 2, count // 2, count - 1 - outer]
    low, below, above, high = _order_statistics(column, count, ranks)
    value = below / 2 + above / 2
    # The median's rank has a standard deviation of half the root of the count.
    stderr = (high - low) / max(ranks[-1] - ranks[0], 1) * math.sqrt(count) / 2
    scale = stderr / math.sqrt(count)
    return Summary(value, stderr, count, lambda rows: np.sign(rows[:, 0] - value) * scale)


def _max(column: Column, count: int) -> Summary:
    """The error is the bootstrap's, in closed form: a rough guide, as for any extreme."""
    top = np.empty(0)
    for rows in _used(column):
        top = np.sort(np.concatenate([top, rows[:, 0]]))[-40:]
    chances = np.diff((np.arange(count - top.size, count + 1) / count) ** count)
    gaps = top[-1] - top
    return Summary(float(top[-1]), math.sqrt(chances @ (gaps - chances @ gaps) ** 2), count)


def _order_statistics(column: Column, count: int, ranks: list[int]) -> list[float]:
    """The values at `ranks`, found digit by digit of their bits, in one pass for each digit."""
    if count <= 2**_DIGIT_BITS:
        return np.sort(np.concatenate(list(_used(column)))[:, 0])[ranks].tolist()
    prefixes, ranks = [0] * len(ranks), list(ranks)
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        counts = {prefix: np.zeros(2**_DIGIT_BITS, np.int64) for prefix in prefixes}
        for rows in _used(column):
            bits = np.ascontiguousarray(rows[:, 0]).view(np.uint64)
            keys = np.where(bits & _SIGN_BIT, ~bits, bits | _SIGN_BIT) >> shift  # in value order
            for prefix, tally in counts.items():
                digits = keys[keys >> _DIGIT_BITS == prefix] % 2**_DIGIT_BITS
                tally += np.bincount(digits.astype(np.intp), minlength=tally.size)
        for i, prefix in enumerate(prefixes):
            digit = int(np.searchsorted(np.cumsum(counts[prefix]), ranks[i], side="right"))
            ranks[i] -= int(counts[prefix][:digit].sum())
            prefixes[i] = prefix << _DIGIT_BITS | digit
    keys = np.array(prefixes, np.uint64)
    return np.where(keys & _SIGN_BIT, keys ^ _SIGN_BIT, ~keys).view(np.float64).tolist()


SUMMARIES = {"mean": _mean, "median": _median, "max": _max, "rms_mean": _rms_mean}
