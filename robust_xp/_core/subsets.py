"""Subsets of rows: drawn on the host, so that one seed means the same on every backend."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, arange, gather, indices, namespace, smallest
from .._data import Data, check_count
from .._data.options import MAX_SUBSAMPLE_ROWS, MAX_SUBSAMPLES
from .._util.types import Seed
from .standardize import Standardized

SPARE_NUMBERS = 2  # for each candidate, which seed its own order of the rows
_NUMBER_LIMIT = 2**31 - 1  # every backend has 32-bit integers
_MOST_CACHED = 2**16  # entries in a draw that is worth its memory in the cache


class Draws(NamedTuple):
    """The random part of a call, which all members share.

    With every row in use, `subsets` is the answer. Otherwise each member makes its own from the
    random `numbers`, or, if it has at most `n_listed` rows, takes the complete list in `subsets`.
    """

    subsets: Array
    numbers: Array
    n_listed: Array


def draw_subsets(
    data: Data, size: int, count: int, rng: Seed, option: str = "n_subsamples"
) -> Draws:
    """`count` random subsets of `size` rows, or every subset if there are no more than that."""
    count = check_count(option, count)
    most = min(MAX_SUBSAMPLES, MAX_SUBSAMPLE_ROWS // size)
    if count > most:
        raise ValueError(
            f"{option}={count:,} is past the limit of {most:,} for subsets of {size} rows. Use "
            "fewer, or the default, whose data-driven starts reach what random subsets miss."
        )
    draw = _draw_cached if type(rng) is int and count * size <= _MOST_CACHED else _draw
    draws = draw(data.n_rows, size, count, data.valid is not None, rng)
    return Draws(*(indices(x, data.X) for x in draws))


def _draw(n_rows: int, size: int, count: int, ragged: bool, rng: Seed) -> Draws:
    generator = np.random.default_rng(rng)
    count = min(count, math.comb(n_rows, size))
    numbers = generator.integers(_NUMBER_LIMIT, size=(count, size + SPARE_NUMBERS))
    n_listed = size
    while n_listed < n_rows and math.comb(n_listed + 1, size) <= count:
        n_listed += 1
    if ragged or n_listed == n_rows:
        listed = all_subsets(n_listed, size)
        subsets = np.concatenate([listed, np.full((count - len(listed), size), n_rows)])
    else:
        subsets = floyd(numbers[:, :size], np.array([n_rows]))[0]
    return Draws(subsets, numbers, np.array([n_listed]))


_draw_cached = functools.lru_cache(maxsize=64)(_draw)


def all_subsets(n_rows: int, size: int) -> np.ndarray:
    """Every subset, ordered so that those of the first m rows come first, whatever m is."""
    descending = itertools.combinations(range(n_rows - 1, -1, -1), size)
    flat = np.fromiter(itertools.chain.from_iterable(descending), np.intp)
    return np.ascontiguousarray(flat.reshape(-1, size)[::-1, ::-1])


def floyd(numbers: Array, counts: Array) -> Array:
    """Floyd's sampling without replacement, from the first `counts` rows of each member."""
    xp = namespace(numbers)
    size = numbers.shape[-1]
    counts = xp.where(counts < size, size, counts)[:, None, None]
    chosen = numbers[:, :1] % (counts - size + 1)
    for j in range(1, size):
        top = counts - size + j
        row = numbers[:, j : j + 1] % (top + 1)
        row = xp.where(xp.any(chosen == row, axis=-1, keepdims=True), top, row)
        chosen = xp.concat([chosen, row], axis=-1)
    return chosen


def member_subsets(standardized: Standardized, draws: Draws) -> tuple[Array, Array | None]:
    """Each member's subsets ``(members or 1, K, size)``, and which are only there as padding."""
    if standardized.sample.valid is None:
        return draws.subsets[None, ...], None
    xp = namespace(draws.subsets)
    is_listed = (standardized.count <= draws.n_listed)[:, None]
    padding = is_listed & (draws.subsets[:, -1] >= standardized.count[:, None])
    listed = xp.where(padding[..., None], draws.subsets[0, :], draws.subsets)
    rows = standardized.rows
    drawn = floyd(draws.numbers[:, :-SPARE_NUMBERS], rows.n_ranks)
    if rows.weights is None:
        return valid_rows(standardized, xp.where(is_listed[..., None], listed, drawn)), padding
    drawn = xp.reshape(rows.at_ranks(xp.reshape(drawn, (drawn.shape[0], -1))), drawn.shape)
    listed = valid_rows(standardized, xp.where(is_listed[..., None], listed, 0))
    return xp.where(is_listed[..., None], listed, drawn), padding


def valid_rows(standardized: Standardized, ranks: Array) -> Array:
    """The rows that are at `ranks` ``(members or 1, ...)`` once the omitted rows are left out."""
    if standardized.sample.valid is None:
        return ranks
    xp = namespace(ranks)
    order = xp.argsort(xp.astype(~standardized.sample.valid, xp.int8), axis=-1, stable=True)
    rows = gather(order, xp.reshape(ranks, (ranks.shape[0], -1)))
    return xp.reshape(rows, (order.shape[0], *ranks.shape[1:]))


def row_samples(standardized: Standardized, sizes: tuple[int, ...]) -> list[Array | None]:
    """For each size, rows that stand for the whole member; None if that is all of them.

    They are evenly spaced in the order of distance from the median. A sample so has the same share
    of far outliers as the data, where a random one could push 45% past one half. The spacing
    counts weight, so a heavy row may come several times, unless all rows in use fit the sample.
    """
    xp, rows = namespace(standardized.centre), standardized.rows
    n_rows = standardized.squared_radii.shape[-1]
    if n_rows <= min(sizes):
        return [None] * len(sizes)
    order = smallest(rows.kept(standardized.squared_radii, xp.inf), n_rows)

    def sample(size: int) -> Array:
        fits = (rows.n_used <= size)[:, None]
        count = xp.where(fits, size, rows.n_ranks[:, None])
        place, stride = arange(size, order), count // size
        ranks = place * stride + place * (count % size) // size + stride // 2
        if rows.weights is None:
            return gather(order, ranks)
        return xp.where(fits, order[:, :size], rows.at_ranks(ranks, order))

    return [sample(size) if size < n_rows else None for size in sizes]
