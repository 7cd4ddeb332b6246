"""Work cut into tiles, to bound memory, stay in the cache and use every core."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, is_jax, is_numpy, is_surely_none, is_traced, namespace, numerics
from .loops import when
from .progress import Progress
from .settings import settings
from .threads import free_threads, keep_freed_memory, map_on_threads, on_cpu, workers
from .trees import first_leaf, tree_map

Tree = TypeVar("Tree")
Candidates = TypeVar("Candidates")
Result = TypeVar("Result")

# Working sets on the CPU. Both are large enough that threads seldom wait for the interpreter, and
# an inner tile is small enough to stay in the last-level cache.
_MEMBER_TILE_BYTES = 48 * 2**20
_INNER_TILE_BYTES = 10 * 2**20
_LEAST_BYTES_FOR_A_THREAD = 4 * 2**20
_SMALLEST_TILE_BYTES = 2**20
_LONG_ROWS = 2**16  # a few temporaries of this length stay in the cache


def map_members(
    function: Callable[..., Result],
    members: object,
    shared: object,
    *,
    bytes_each: int,
    **options: object,
) -> Result:
    """``function(members, shared, **options)`` over tiles of a stack: the entry to every fit.

    `members` has the stack on the first axis of its arrays, and so has the result. JAX compiles
    `function` once for each shape and each set of `options`, which must be hashable.
    """
    like = first_leaf(members)
    if is_numpy(like) and like.shape[0] * bytes_each <= _SMALLEST_TILE_BYTES // settings.n_threads:
        with numerics(like):  # it is one tile under any budget
            return function(members, shared, **options)
    size = _tile_size(like, like.shape[0], bytes_each, _MEMBER_TILE_BYTES)
    if is_jax(like):
        from .on_jax import map_devices, run_compiled, spread

        if spread.get().divides(like.shape[0]):
            return map_devices(map_members, function, members, shared, bytes_each, **options)
        run = functools.partial(run_compiled, function, **options)
    else:
        run = functools.partial(function, **options)
    keep_freed_memory()
    is_small = like.shape[0] * bytes_each <= _SMALLEST_TILE_BYTES
    if is_small or is_traced(like):
        with numerics(like):
            return _map(lambda tile: run(tile, shared), members, 0, size)

    def run_and_count(tile: object) -> Result:
        result = run(tile, shared)
        progress.advance(first_leaf(tile).shape[0])
        return result

    with Progress(like.shape[0]) as progress, numerics(like), workers(like):
        return _map(run_and_count, members, 0, size)


def map_tiles(
    function: Callable[[Tree], Result], tree: Tree, *, axis: int, bytes_each: int
) -> Result:
    """`function` over slices of `tree` along `axis`, with the results joined along that axis."""
    like = first_leaf(tree)
    size = _tile_size(like, like.shape[axis], bytes_each, _INNER_TILE_BYTES)
    return _map(function, tree, axis, size)


def map_candidates(
    function: Callable[[Tree, Candidates], Result],
    members: Tree,
    candidates: Candidates,
    *,
    bytes_each: int,
) -> Result:
    """``function(members, candidates)`` in tiles of members, and of candidates if need be.

    The arrays of `candidates` and of the result are ``(members, candidates, ...)``, where
    candidates that all members share have a first axis of one.
    """
    n_sets, n_candidates = first_leaf(candidates).shape[:2]
    n_members = first_leaf(members).shape[0]
    if n_members * n_candidates * bytes_each <= _SMALLEST_TILE_BYTES:
        return function(members, candidates)

    def over_candidates(members: Tree, candidates: object) -> Result:
        tile_bytes = bytes_each * first_leaf(members).shape[0]
        run = functools.partial(function, members)
        return map_tiles(run, candidates, axis=1, bytes_each=tile_bytes)

    own, shared = (None, candidates) if n_sets == 1 else (candidates, None)
    return map_tiles(
        lambda tile: over_candidates(tile[0], shared if own is None else tile[1]),
        (members, own),
        axis=0,
        bytes_each=bytes_each * n_candidates,
    )


def when_rare(
    needed: Array, function: Callable[..., Result], state: Result, *data: Tree, bytes_each: int
) -> Result:
    """`when`, for costly work that few members need.

    Those members are brought together and taken in tiles, so that the other tiles cost nothing,
    even on a library that cannot drop members from an array.
    """
    xp, size = namespace(needed), needed.shape[0]
    if size == 1 or is_surely_none(needed):
        return when(needed, function, state, *data)

    def in_tiles(state: Result, needed: Array, *data: Tree) -> Result:
        def run(tile: tuple[Array, ...]) -> Result:
            return when(tile[0], function, *tile[1:])

        return map_tiles(run, (needed, state, *data), axis=0, bytes_each=bytes_each)

    if is_numpy(needed):  # `when` drops the other members first
        return when(needed, in_tiles, state, needed, *data)
    if not is_jax(needed) and not bool(xp.any(needed)):
        return state
    order = xp.argsort(xp.astype(~needed, xp.int8), stable=True)
    moved = in_tiles(*tree_map(lambda x: xp.take(x, order, axis=0), (state, needed, *data)))
    back = xp.argsort(order)
    return tree_map(lambda x: xp.take(x, back, axis=0), moved)


def by_row_blocks(
    function: Callable[..., Result],
    *arrays: Array | None,
    combine: Callable[[Array, Array], Array] | None = None,
) -> Result:
    """``function(*arrays)``, in blocks of the last axis where that is long, for short temporaries.

    A reduction says how to `combine` two blocks' results. Another `function` keeps the first
    array's shape and dtype. The blocks are fixed, so no result depends on the number of threads.
    """
    like: Array = arrays[0]
    if like.shape[-1] <= _LONG_ROWS or not is_numpy(like):
        return function(*arrays)
    blocks = [(..., slice(i, i + _LONG_ROWS)) for i in range(0, like.shape[-1], _LONG_ROWS)]
    parts = (function(*(None if x is None else x[block] for x in arrays)) for block in blocks)
    if combine is not None:
        return functools.reduce(functools.partial(tree_map, combine), parts)
    whole: Array = np.empty(like.shape, like.dtype)
    for block, part in zip(blocks, parts, strict=True):
        whole[block] = part
    return whole


def _tile_size(like: Array, length: int, bytes_each: int, cpu_bytes: int) -> int:
    """The length of equal tiles that fit the budget and share out evenly among the threads."""
    budget = settings.memory_budget
    if on_cpu(like):
        budget = min(budget // settings.n_threads, cpu_bytes)
    bytes_each = max(bytes_each, 1)
    n_tiles = -(-length // max(budget // bytes_each, 1))
    threads = min(free_threads(like), max(length * bytes_each // _LEAST_BYTES_FOR_A_THREAD, 1))
    return -(-length // (-(-max(n_tiles, 1) // threads) * threads))


def _map(function: Callable[[Tree], Result], tree: Tree, axis: int, size: int) -> Result:
    like = first_leaf(tree)
    length = like.shape[axis]
    if size >= length:
        return function(tree)
    axis %= like.ndim
    if is_jax(like):
        from .on_jax import map_slices

        with workers(like):
            return map_slices(function, tree, axis, size)

    def window(start: int) -> tuple[Any, ...]:
        return (*(slice(None),) * axis, slice(start, min(start + size, length)), ...)

    def run(start: int) -> Result:
        with numerics(like):
            return function(tree_map(lambda x: x[window(start)], tree))

    starts = range(0, length, size)
    with workers(like):
        parts = map_on_threads(run, starts, like)
        if not is_numpy(like):
            return tree_map(lambda *xs: namespace(like).concat(xs, axis=axis), *parts)
        whole: Array = None
        for start, part in zip(starts, parts, strict=True):
            if whole is None:
                whole = tree_map(lambda x: _empty_along(x, axis, length), part)
            place = window(start)
            tree_map(lambda out, x, place=place: out.__setitem__(place, x), whole, part)
        return whole


def _empty_along(x: np.ndarray, axis: int, length: int) -> np.ndarray:
    return np.empty((*x.shape[:axis], length, *x.shape[axis + 1 :]), x.dtype)
