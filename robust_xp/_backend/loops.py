"""Loops over the members of a stack, each of which stops in its own time.

The state and the data are trees whose arrays all have the members on their first axis.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .arrays import Array, full, is_jax, is_numpy, namespace
from .trees import first_leaf, leaves, tree_map, with_leaves

Record = TypeVar("Record")
State = TypeVar("State")
Step = Callable[..., tuple[State, Array]]

# Dropping finished members costs a few launches, which pays once all but one in so many are done
# and the arrays take longer than their launches.
_FEW_LEFT, _MANY_ENTRIES = 16, 2**19


def iterate(
    step: Step[State], state: State, *data: object, max_iter: int, done: Array | None = None
) -> tuple[State, Array, Array]:
    """Repeat ``state, done = step(state, *data)`` until every member is done.

    A member's state freezes once it is done, so its result does not depend on the others.
    Returns the state, each member's number of steps, and whether it finished in `max_iter` steps.
    """
    like = first_leaf(state) if done is None else done
    if is_numpy(like):
        # Hand the first state over, so that its memory is free once it is outdated.
        first = [state]
        del state
        return _iterate_dropping(step, first.pop(), data, max_iter, done, like.shape[0])
    if is_jax(like):
        from .on_jax import iterate_compiled

        return iterate_compiled(step, state, data, max_iter, done)
    return _iterate_launching(step, state, data, max_iter, done)


def _iterate_launching(
    step: Step[State], state: State, data: tuple[object, ...], max_iter: int, done: Array | None
) -> tuple[State, Array, Array]:
    """The one wait of each step is for the count of members that are done."""
    like = first_leaf(state)
    xp, size = namespace(like), like.shape[0]
    n_iter, n_done = full((size,), 0, like, xp.int32), 0
    for count in range(max_iter):
        n_done = 0 if done is None else int(xp.count_nonzero(done))
        if n_done == size:
            break
        if _FEW_LEFT * (size - n_done) <= size and _n_entries((state, data)) > _MANY_ENTRIES:
            state, n_more, done = _iterate_the_rest(
                step, state, data, max_iter - count, done, n_done
            )
            return state, n_iter + n_more, done
        moved, finished = step(state, *data)
        if done is None or not n_done:
            state, n_iter, done = moved, n_iter + 1, finished
        else:
            state, n_iter = _choose(done, (state, n_iter), (moved, n_iter + 1))
            done = done | finished
    return state, n_iter, full((size,), False, like) if done is None else done


def _n_entries(tree: object) -> int:
    return sum(math.prod(x.shape) for x in leaves(tree))


def _iterate_the_rest(
    step: Step[State],
    state: State,
    data: tuple[object, ...],
    max_iter: int,
    done: Array,
    n_done: int,
) -> tuple[State, Array, Array]:
    """Carry on with the unfinished members alone, and put them back."""
    xp, n_left = namespace(done), done.shape[0] - n_done
    order = xp.argsort(xp.astype(done, xp.int8), stable=True)
    left, places = order[:n_left], xp.argsort(order) % n_left
    part = tree_map(lambda x: xp.take(x, left, axis=0), (state, data))
    ends = _iterate_launching(step, part[0], part[1], max_iter, None)
    moved, n_iter, finished = tree_map(lambda x: xp.take(x, places, axis=0), ends)
    return _choose(done, state, moved), xp.where(done, 0, n_iter), done | finished


def _choose(chosen: Array, first: State, second: State) -> State:
    """`select` for each array of two trees."""
    xp = namespace(chosen)
    shaped = functools.cache(
        lambda ndim: chosen[(..., *(None,) * (ndim - 1))] if ndim > 1 else chosen
    )
    return tree_map(lambda a, b: xp.where(shaped(a.ndim), a, b), first, second)


def _iterate_dropping(
    step: Step[State],
    state: State,
    data: tuple[object, ...],
    max_iter: int,
    done: Array | None,
    size: int,
) -> tuple[State, Array, Array]:
    """Finished members leave the arrays, so that the slowest one does not cost a whole stack."""
    n_iter = np.zeros(size, np.int32)
    finished = np.zeros(size, bool)
    active = np.arange(size)
    result = None
    done = finished if done is None else done
    for count in range(max_iter + 1):
        n_done = np.count_nonzero(done)
        if n_done == active.size or count == max_iter:
            break
        if n_done:
            result = _stored(result, state, active)
            n_iter[active], staying = count, np.flatnonzero(~done)
            finished[active] = done
            state, data, active = tree_map(lambda x, at=staying: x[at], (state, data, active))
        state, done = step(state, *data)
    n_iter[active], finished[active] = count, done
    return (state if result is None else _stored(result, state, active)), n_iter, finished


def _stored(result: State | None, state: State, members: np.ndarray) -> State:
    if result is None:
        return tree_map(np.array, state)
    tree_map(lambda whole, part: whole.__setitem__(members, part), result, state)
    return result


def when(needed: Array, function: Callable[..., State], state: State, *data: object) -> State:
    """``function(state, *data)`` for the members that need it, and at no cost if none does.

    The members may share `state`, on a first axis of one.
    """
    if is_numpy(needed) and not np.count_nonzero(needed):
        return state
    xp, size = namespace(needed), needed.shape[0]
    state = tree_map(
        lambda x: x if x.shape[0] == size else xp.broadcast_to(x, (size, *x.shape[1:])), state
    )

    def step(state: State, *data: object) -> tuple[State, Array]:
        return function(state, *data), full(first_leaf(state).shape[:1], True, needed)

    return iterate(step, state, *data, max_iter=1, done=~needed)[0]


def for_each_index(function: Callable[[Array, State], State], state: State, stop: int) -> State:
    """``state = function(i, state)`` for i up to `stop`. JAX compiles `function` once."""
    if stop > 1 and is_jax(first_leaf(state)):
        from jax import lax

        from .sharding import varying

        def body(i: Array, arrays: list[Array]) -> list[Array]:
            return varying(leaves(function(i, with_leaves(state, arrays))))

        bounds = np.uint32(0), np.uint32(stop)  # an unsigned index needs no code to wrap it
        return with_leaves(state, lax.fori_loop(*bounds, body, varying(leaves(state))))
    for i in range(stop):
        state = function(i, state)
    return state


def repeat(function: Callable[[State], State], state: State, times: int) -> State:
    return for_each_index(lambda _, state: function(state), state, times)


def scan(
    step: Callable[[State], tuple[State, Record]], state: State, times: int
) -> tuple[State, Record]:
    """Repeat ``state, record = step(state)``, and join the records along their second axis."""
    like = first_leaf(state)
    xp, records = namespace(like), []
    if not is_jax(like):
        for _ in range(times):
            state, record = step(state)
            records.append(record)
        return state, tree_map(lambda *parts: xp.stack(parts, axis=1), *records)
    from jax import lax

    from .sharding import varying

    def body(arrays: list[Array], _: None) -> tuple[list[Array], Record]:
        moved, record = step(with_leaves(state, arrays))
        return varying(leaves(moved)), record

    arrays, joined = lax.scan(body, varying(leaves(state)), length=times)
    return with_leaves(state, arrays), tree_map(lambda x: xp.moveaxis(x, 0, 1), joined)
