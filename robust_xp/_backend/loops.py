"""Loops over the members of a stack, each of which stops in its own time.

The state and the data are trees whose arrays all have the members on their first axis.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, full, is_jax, is_numpy, is_traced, namespace, select
from .threads import on_cpu
from .trees import first_leaf, leaves, tree_map, with_leaves

State = TypeVar("State")
Step = Callable[..., tuple[Any, Array]]

# Compiled members wait for the slowest of their group, so on the CPU long loops take few at a time.
_LONG_LOOP, _GROUP = 250, 24


def iterate(
    step: Step, state: State, *data: Any, max_iter: int, done: Array | None = None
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
    xp = namespace(like)
    n_iter = full(like.shape[:1], 0, like, xp.int32)

    def advance(carry: Any, data: Any) -> tuple[Any, Array, Array]:
        state, n_iter, done = carry
        moved, finished = step(state, *data)
        state = tree_map(lambda old, new: select(done, old, new), state, moved)
        return state, n_iter + xp.astype(~done, xp.int32), done | finished

    carry = (state, n_iter, full(like.shape[:1], False, like) if done is None else done)
    if is_jax(like):
        from .on_jax import map_slices

        def run(group: Any) -> Any:
            return _iterate_compiled(advance, group[0], group[1], max_iter)

        size = like.shape[0]
        if max_iter < _LONG_LOOP or size < 2 * _GROUP or not (is_traced(like) and on_cpu(like)):
            return run((carry, data))
        return map_slices(run, (carry, data), 0, -(-size // (size // _GROUP)))
    for count in range(max_iter):
        if (count or done is not None) and bool(xp.all(carry[2])):
            break
        carry = advance(carry, data)
    return carry


def _iterate_compiled(advance: Callable[..., Any], carry: Any, data: Any, max_iter: int) -> Any:
    from jax import lax

    def unfinished(loop: Any) -> Array:
        count, arrays = loop
        return (count < max_iter) & ~arrays[-1].all()

    def body(loop: Any) -> Any:
        count, arrays = loop
        given = leaves(data)
        if max_iter == 1:  # or XLA would hoist the work out of the loop, and always do it
            count, given = lax.optimization_barrier((count, given))
        return count + 1, leaves(advance(with_leaves(carry, arrays), with_leaves(data, given)))

    return with_leaves(carry, lax.while_loop(unfinished, body, (0, leaves(carry)))[1])


def _iterate_dropping(
    step: Step, state: Any, data: Any, max_iter: int, done: Array | None, size: int
) -> tuple[Any, Array, Array]:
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


def _stored(result: Any, state: Any, members: np.ndarray) -> Any:
    if result is None:
        return tree_map(np.array, state)
    tree_map(lambda whole, part: whole.__setitem__(members, part), result, state)
    return result


def when(needed: Array, function: Callable[..., Any], state: State, *data: Any) -> State:
    """``function(state, *data)`` for the members that need it, and at no cost if none does.

    The members may share `state`, on a first axis of one.
    """
    if is_numpy(needed) and not np.count_nonzero(needed):
        return state
    xp = namespace(needed)
    state = tree_map(lambda x: xp.broadcast_to(x, (needed.shape[0], *x.shape[1:])), state)

    def step(state: State, *data: Any) -> tuple[State, Array]:
        return function(state, *data), full(first_leaf(state).shape[:1], True, needed)

    return iterate(step, state, *data, max_iter=1, done=~needed)[0]


def for_each_index(function: Callable[[Any, State], State], state: State, stop: int) -> State:
    """``state = function(i, state)`` for i up to `stop`. JAX compiles `function` once."""
    if stop > 1 and is_jax(first_leaf(state)):
        from jax import lax

        def body(i: Array, arrays: list[Array]) -> list[Array]:
            return leaves(function(i, with_leaves(state, arrays)))

        return with_leaves(state, lax.fori_loop(0, stop, body, leaves(state)))
    for i in range(stop):
        state = function(i, state)
    return state


def repeat(function: Callable[[State], State], state: State, times: int) -> State:
    return for_each_index(lambda _, state: function(state), state, times)


def scan(step: Callable[[State], tuple[State, Any]], state: State, times: int) -> tuple[State, Any]:
    """Repeat ``state, record = step(state)``, and join the records along their second axis."""
    like = first_leaf(state)
    xp, records = namespace(like), []
    if not is_jax(like):
        for _ in range(times):
            state, record = step(state)
            records.append(record)
        return state, tree_map(lambda *parts: xp.stack(parts, axis=1), *records)
    from jax import lax

    def body(arrays: list[Array], _: None) -> tuple[list[Array], Any]:
        moved, record = step(with_leaves(state, arrays))
        return leaves(moved), record

    arrays, joined = lax.scan(body, leaves(state), length=times)
    return with_leaves(state, arrays), tree_map(lambda x: xp.moveaxis(x, 0, 1), joined)
