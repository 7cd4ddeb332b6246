"""The kernels behind `_backend`: order statistics, small systems, moments and norms."""

import math

import numpy as np

from ..._backend import Array, linalg, namespace, order, products
from .checking import Cases, Normal, kernel_of
from .launching import MOST_COORDINATES, Launch, NotServed

_PLACE_BYTES = 4


def _rows_to_sort(normal: Normal) -> Cases:
    yield (normal(8, 100),)
    awkward = normal(2, 37).round()  # many ties
    awkward[:, 0, :3] = np.inf, np.nan, -np.inf
    yield (awkward,)
    yield (normal(600),)  # more pairs than a block has threads
    yield (normal(1),)


@kernel_of(order.sort, _rows_to_sort)
def _(x: Array) -> Array:
    launch, n = Launch("sort_rows", x), x.shape[-1]
    padded, ascending = launch.padded(n), launch.output(*x.shape)
    rows = launch.reals(x, *x.shape)
    launch.by_blocks(x.size // n, n, rows, n, padded, ascending, bytes_each=x.itemsize)
    return ascending


def _rows_and_counts(normal: Normal) -> Cases:
    return ((x, x.shape[-1] // 2 + 1, True) for (x,) in _rows_to_sort(normal))


@kernel_of(order.ascending_places, _rows_and_counts)
def _(x: Array, count: int, stable: bool) -> Array:
    launch, n = Launch("order_rows", x), x.shape[-1]
    count = min(count, n)
    padded, places = launch.padded(n), launch.output(*x.shape[:-1], count, dtype=np.int64)
    arguments = launch.reals(x, *x.shape), n, padded, count, places
    launch.by_blocks(x.size // n, n, *arguments, bytes_each=x.itemsize + _PLACE_BYTES)
    return places


def _rows_and_ranks(normal: Normal) -> Cases:
    for (x,) in _rows_to_sort(normal):
        yield x, (x.shape[-1] // 2, -(np.arange(len(x)) + 1) % x.shape[-1])


@kernel_of(order.at_ranks, _rows_and_ranks)
def _(x: Array, ranks: tuple[Array | int, ...]) -> tuple[Array, ...]:
    if x.ndim < 2:
        raise NotServed
    launch, members, n = Launch("select_rows", x), x.shape[0], x.shape[-1]
    padded, found = launch.padded(n), launch.output(len(ranks), *x.shape[:-1])
    by_member = [launch.integers(k if isinstance(k, int) else k.ravel(), members) for k in ranks]
    table = by_member[0] if len(ranks) == 1 else namespace(x).concat(by_member)
    arguments = launch.reals(x, *x.shape), n, padded, table, len(ranks), members, found
    launch.by_blocks(x.size // n, n, *arguments, bytes_each=x.itemsize)
    return tuple(found[i, ...] for i in range(len(ranks)))


def _coordinates(size: int) -> int:
    if not 0 < size <= MOST_COORDINATES:
        raise NotServed
    return size


def _matrices(normal: Normal) -> Cases:
    for size in (5, 1, MOST_COORDINATES):
        rows = normal(50, size, 4 * size + 4)
        matrices = rows @ rows.mT / rows.shape[-1]
        matrices[0, 0] = np.nan
        yield (matrices,)


def _systems(normal: Normal) -> Cases:
    return ((matrices, normal(*matrices.shape[1:-1])) for (matrices,) in _matrices(normal))


@kernel_of(linalg.solve, _systems)
def _(matrices: Array, vectors: Array) -> Array:
    launch, size = Launch("solve_systems", matrices), _coordinates(matrices.shape[-1])
    shape = matrices.shape[:-1]
    solutions, count = launch.output(*shape), math.prod(shape[:-1])
    inputs = launch.reals(matrices, *shape, size), launch.reals(vectors, *shape)
    launch.by_threads(
        count, *inputs, np.int64(count), size, solutions, own_entries=size * (size + 1)
    )
    return solutions


def whitened(matrices: Array, ridge: Array | None) -> tuple[Array, Array | None, Array | None]:
    """The inverse Cholesky factor of ``B = matrices + diag(ridge)``.

    With a `ridge`, also ``log det B`` and ``sum(ridge * diagonal(inverse of B))``.
    """
    launch, size = Launch("whiten", matrices), _coordinates(matrices.shape[-1])
    stack = matrices.shape[:-2]
    whiteners, count = launch.output(*stack, size, size), math.prod(stack)
    logdets = None if ridge is None else launch.output(*stack)
    traces = None if ridge is None else launch.output(*stack)
    inputs = launch.reals(matrices, *stack, size, size), launch.reals(ridge, *stack, size)
    launch.by_threads(
        count, *inputs, np.int64(count), size, whiteners, logdets, traces, own_entries=size * size
    )
    return whiteners, logdets, traces


def _positive_definite(normal: Normal) -> Cases:
    return ((matrices[:, 1:],) for (matrices,) in _matrices(normal))


@kernel_of(linalg.inverse_cholesky, _positive_definite)
def _(matrices: Array) -> Array:
    return whitened(matrices, None)[0]


def norms(
    matrices: Array,
    columns: Array,
    factors: Array | None = None,
    skipped: int = 0,
    caps: Array | None = None,
    frequency: Array | None = None,
) -> Array:
    """``factors * |A z|^2`` ``(members, K, n)``, without the first `skipped` rows of each A.

    With `caps` ``(members, 1)``, it is ``sum(frequency * min(those, caps))`` ``(members, K)``.
    """
    if matrices.ndim != 4 or columns.ndim != 3:
        raise NotServed
    launch, (members, count, height, size) = Launch("squared_norms", columns), matrices.shape
    n = columns.shape[-1]
    launch.padded(n)
    squares = launch.output(members, count, n) if caps is None else None
    scores = None if caps is None else launch.output(members, count)
    launch.by_blocks(
        members * count, n, launch.reals(matrices, *matrices.shape),
        launch.reals(factors, members, count), launch.reals(columns, members, size, n),
        launch.reals(frequency, members, n), launch.reals(caps, members, 1),
        count, height, skipped, _coordinates(size), n, squares, scores,
    )  # fmt: skip
    return squares if caps is None else scores


def _maps_and_rows(normal: Normal) -> Cases:
    yield normal(8, 4, 5), normal(5, 100)
    yield normal(2, 1, 2), normal(2, 7)


kernel_of(products.squared_norms, _maps_and_rows)(norms)


def _sum_moments(columns: Array, weights: Array | None, subsets: Array | None) -> Array:
    """Over all rows with `weights`, or else over `subsets`."""
    launch, (members, size, n) = Launch("sum_moments", columns), columns.shape
    chosen: Array = subsets if weights is None else weights
    n_sets, count, length = chosen.shape
    if n_sets not in (1, members):
        raise NotServed
    launch.padded(length)
    moments = launch.output(members, count, _coordinates(size), size)
    launch.by_blocks(
        members * count, size * size, launch.reals(columns, members, size, n),
        launch.reals(weights, members, count, n),
        None if subsets is None else launch.integers(subsets, n_sets, count, length),
        n_sets, count, length, size, n, moments,
    )  # fmt: skip
    return moments


def _rows_and_weights(normal: Normal) -> Cases:
    yield normal(5, 100), normal(8, 100) ** 2
    yield normal(MOST_COORDINATES, 7), normal(1, 7)


@kernel_of(products.weighted_moments, _rows_and_weights)
def _(columns: Array, weights: Array, products: Array | None = None) -> Array:
    return _sum_moments(columns, weights, None)


def rows_and_subsets(normal: Normal) -> Cases:
    """Columns, and subsets of one row fewer than they number: shared, and then each member's."""
    yield normal(5, 100), normal(50, 100)[:1].argsort()[..., :4]
    yield normal(3, 9), normal(4, 9).argsort()[..., :2]


@kernel_of(products.subset_moments, rows_and_subsets)
def _(columns: Array, subsets: Array) -> Array:
    return _sum_moments(columns, None, subsets)
