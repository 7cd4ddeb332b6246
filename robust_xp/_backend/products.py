"""Moments and quadratic forms of many candidates at once, as matrix products.

`columns` is ``(members, q, n)`` throughout. With the rows' pairwise products laid out once, all
candidates of a member take one matrix product. Without them, each takes a small one of its own,
which is cheaper for few candidates and more exact.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Array, constant, indices, is_jax, is_numpy, namespace
from .fusion import Fusable
from .order import gather
from .tiles import map_candidates, map_tiles

_BLOCK_ROWS = 4096  # rows in one partial sum of a long data set


@functools.cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each packed entry, and the packed place of each full entry."""
    first, second = np.triu_indices(size)
    places = np.empty((size, size), np.intp)
    places[first, second] = places[second, first] = np.arange(first.size)
    return first, second, places.ravel()


def as_columns(tables: Sequence[Array]) -> Array:
    """The `tables` ``(members, n, ...)`` side by side and transposed, in new memory."""
    if not is_numpy(tables[0]):
        return namespace(tables[0]).concat([table.mT for table in tables], axis=1)
    members, n_rows, _ = tables[0].shape
    columns = np.empty((members, sum(table.shape[-1] for table in tables), n_rows), tables[0].dtype)
    for start in range(0, n_rows, _BLOCK_ROWS):  # blocks stay in the cache while they are turned
        rows = slice(start, start + _BLOCK_ROWS)
        np.concatenate([table[:, rows].mT for table in tables], axis=1, out=columns[..., rows])
    return columns


def overwrite_by_blocks(function: Callable[..., Array], columns: Array, *by_row: Array) -> Array:
    """``function(columns, *by_row)``, which treats each row by itself and keeps the shape.

    The caller gives `columns` up: a long NumPy array is overwritten, to spare a second copy.
    """
    if not is_numpy(columns) or columns.shape[-1] <= 2 * _BLOCK_ROWS or not columns.flags.writeable:
        return function(columns, *by_row)

    def overwrite(starts: np.ndarray) -> np.ndarray:
        for start in starts:
            block = ..., slice(start, start + _BLOCK_ROWS)
            columns[block] = function(columns[block], *(x[block] for x in by_row))
        return starts

    starts = np.arange(0, columns.shape[-1], _BLOCK_ROWS)
    map_tiles(overwrite, starts, axis=0, bytes_each=columns[..., :_BLOCK_ROWS].nbytes)
    return columns


def squared_lengths(columns: Array) -> Array:
    """The sum of squares over the last axis but one."""
    if is_numpy(columns):
        return np.einsum("...in,...in->...n", columns, columns)
    return namespace(columns).sum(columns * columns, axis=-2)


def pair_products(columns: Array) -> Array:
    """The products of all pairs of columns, ``(members, q (q + 1) / 2, n)``."""
    xp = namespace(columns)
    first, second, _ = _triangle(columns.shape[1])
    return xp.take(columns, indices(first, columns), axis=1) * xp.take(
        columns, indices(second, columns), axis=1
    )


@Fusable
def weighted_moments(columns: Array, weights: Array, products: Array | None = None) -> Array:
    """The sum of ``w z z'`` over rows, for each candidate's weights ``(members, K, n)``."""
    xp = namespace(columns)
    members, size, n_rows = columns.shape
    if products is not None:
        packed = products @ weights.mT
        entries = xp.take(packed, indices(_triangle(size)[2], columns), axis=1)
        return xp.permute_dims(xp.reshape(entries, (members, size, size, -1)), (0, 3, 1, 2))
    if n_rows > 2 * _BLOCK_ROWS and is_numpy(columns):
        return _moments_by_blocks(columns, weights)

    def direct(columns: Array, weights: Array) -> Array:
        scaled = columns[:, None, :, :] * weights[:, :, None, :]
        scaled = xp.reshape(scaled, (columns.shape[0], -1, n_rows))
        return xp.reshape(scaled @ columns.mT, (*weights.shape[:2], size, size))

    if members * weights.shape[1] * size * n_rows < 2**17 or weights.shape[1] == 1:
        return direct(columns, weights)
    return map_candidates(direct, columns, weights, bytes_each=8 * size * n_rows)


def _moments_by_blocks(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    def partial_sums(starts: np.ndarray) -> np.ndarray:
        blocks = [slice(start, start + _BLOCK_ROWS) for start in starts]
        return np.stack([weighted_moments(columns[..., b], weights[..., b]) for b in blocks])

    starts = np.arange(0, columns.shape[-1], _BLOCK_ROWS)
    block_bytes = weights[..., 0].size * columns.shape[1] * _BLOCK_ROWS * 8
    return map_tiles(partial_sums, starts, axis=0, bytes_each=block_bytes).sum(axis=0)


@Fusable
def squared_norms(matrices: Array, columns: Array) -> Array:
    """``|A z|^2`` for every row and each candidate's A ``(members, K, m, q)``."""
    xp = namespace(columns)
    members, n_candidates, height, size = matrices.shape
    stacked = xp.reshape(matrices, (members, -1, size))

    def norms(columns: Array) -> Array:
        return squared_lengths(xp.reshape(stacked @ columns, (members, n_candidates, height, -1)))

    if columns.shape[-1] <= _BLOCK_ROWS:
        return norms(columns)
    return map_tiles(norms, columns, axis=-1, bytes_each=24 * members * n_candidates * height)


def quadratic_forms(matrices: Array, products: Array) -> Array:
    """``z' A z`` for every row and each candidate's symmetric A ``(members, K, q, q)``."""
    xp = namespace(matrices)
    members, n_candidates, size, _ = matrices.shape
    first, second, _ = _triangle(size)
    entries = xp.reshape(xp.permute_dims(matrices, (2, 3, 0, 1)), (-1, members, n_candidates))
    packed = xp.take(entries, indices(first * size + second, matrices), axis=0)
    packed = packed * constant(2.0 - (first == second), matrices)[:, None, None]
    return xp.permute_dims(packed, (1, 2, 0)) @ products


@Fusable
def subset_moments(columns: Array, subsets: Array) -> Array:
    """The sum of ``z z'`` over each subset of rows; `subsets` is ``(members or 1, K, size)``."""
    xp = namespace(columns)
    members, size, _ = columns.shape
    n_sets, n_subsets, subset_size = subsets.shape
    if 0 < subset_size <= 12 and (is_numpy(columns) or is_jax(columns)):
        # Too small for a matrix product each: keep the subsets on the last, vectorised axis.
        rows = gather(columns, xp.reshape(subsets.mT, (n_sets, -1)), axis=-1)
        rows = xp.reshape(rows, (members, size, subset_size, n_subsets))
        if is_numpy(rows):
            return np.einsum("bisk,bjsk->bijk", rows, rows).transpose(0, 3, 1, 2)
        outer = sum(rows[:, :, None, s] * rows[:, None, :, s] for s in range(subset_size))
        return xp.permute_dims(outer, (0, 3, 1, 2))
    rows = gather(columns.mT, xp.reshape(subsets, (n_sets, -1)))
    rows = xp.reshape(rows, (members, n_subsets, subset_size, size))
    return rows.mT @ rows
