"""Compilation and tiles on JAX. The last tile overlaps the one before, so all have one shape."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from .arrays import Array, full, is_traced, select
from .cores import available_cores
from .settings import settings
from .sharding import Spread, is_tracing, spread, varying, with_spread
from .threads import map_on_threads, on_cpu
from .trees import first_leaf, leaves, tree_map, with_leaves

Tree = TypeVar("Tree")
Result = TypeVar("Result")

# Compiled members wait for the slowest of their group, so on the CPU long loops take few at a time.
_LONG_LOOP, _GROUP = 250, 24
_NO_DERIVATIVE = (
    "A plain fit has no derivative: a search and its order statistics would give a wrong one. "
    "For a fit with gradients, see rx.differentiable. To hold a fit constant, pass its data "
    "through jax.lax.stop_gradient."
)


def run_compiled(function: Callable[..., Result], /, *arguments: Any, **options: object) -> Result:
    """``function(*arguments, **options)``, compiled once for each shape and set of `options`."""
    arrays = leaves(arguments)
    has_tracers = any(map(is_traced, arrays))
    # Only the outermost compilation takes flags.
    flags = _cpu_flags() if not has_tracers and not is_tracing() and on_cpu(arrays[0]) else ()
    context = settings.memory_budget, spread.get().varying, on_cpu(arrays[0])
    compiled = _compiled(function, context, flags, **options)
    return (_without_derivative(compiled) if has_tracers else compiled)(*arguments)


@functools.lru_cache(maxsize=256)
def _compiled(function: Callable[..., Any], _context: object, flags: Any, /, **options: Any) -> Any:
    return jax.jit(functools.partial(function, **options), compiler_options=dict(flags) or None)


def _without_derivative(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, which says so if a gradient has to pass through it."""

    def forward(*arguments: object) -> tuple[Result, None]:
        return function(*jax.tree.map(lambda x: x.value, arguments)), None

    def backward(_: None, cotangents: object) -> object:
        raise TypeError(_NO_DERIVATIVE)

    guarded = jax.custom_vjp(lambda *arguments: function(*arguments))
    guarded.defvjp(forward, backward, symbolic_zeros=True)
    return guarded


def map_devices(
    map_members: Callable[..., Result],
    function: Callable[..., Result],
    members: Any,
    shared: Any,
    bytes_each: int,
    /,
    **options: Any,
) -> Result:
    """`map_members`, with each device of the mesh tiling its own members and waiting for none."""
    task = map_members, function, spread.get()
    return run_compiled(
        _on_each_device, members, shared, _task=task, bytes_each=bytes_each, **options
    )


def _on_each_device(members: Any, shared: Any, *, _task: Any, **options: Any) -> Any:
    map_members, function, how = _task
    own, whole = jax.sharding.PartitionSpec(how.axes), jax.sharding.PartitionSpec()
    alone = Spread(varying=how.varying)
    return jax.shard_map(
        functools.partial(with_spread, alone, map_members, function, **options),
        mesh=how.mesh,
        in_specs=(own, whole),
        out_specs=own,
        axis_names=frozenset(how.axes),
        check_vma=False,
    )(members, shared)


def iterate_compiled(
    step: Callable[..., Any], state: Tree, data: Any, max_iter: int, done: Array | None
) -> tuple[Tree, Array, Array]:
    """`iterate`, as one loop of the program."""
    like = first_leaf(state) if done is None else done
    size = like.shape[0]

    def unfinished(loop: tuple[Array, ...]) -> Array:
        count, arrays = loop
        return (count < min(max_iter, 2**31 - 1)) & ~arrays[-1].all()

    def run(group: tuple[Array, ...]) -> tuple[Array, ...]:
        carry, data = group

        def body(loop: tuple[Array, ...]) -> tuple[Array, ...]:
            count, arrays = loop
            given = leaves(data)
            if max_iter == 1:  # or XLA would hoist the work out of the loop, and always do it
                count, given = lax.optimization_barrier((count, given))
            state, n_iter, done = with_leaves(carry, arrays)
            moved, finished = step(state, *with_leaves(data, given))
            state = tree_map(lambda old, new: select(done, old, new), state, moved)
            return count + 1, leaves((state, n_iter + (~done).astype(jnp.int32), done | finished))

        start = varying([jnp.zeros((), jnp.int32), *leaves(carry)])
        return with_leaves(carry, lax.while_loop(unfinished, body, (start[0], start[1:]))[1])

    done = full((size,), False, like) if done is None else done
    whole = (state, full((size,), 0, like, jnp.int32), done), data
    if max_iter < _LONG_LOOP or size < 2 * _GROUP or not (is_traced(like) and on_cpu(like)):
        return run(whole)
    return map_slices(run, whole, 0, -(-size // (size // _GROUP)))


@functools.cache
def _cpu_flags() -> tuple[tuple[str, Any], ...]:
    """What lets XLA compile a fit much sooner, and run it as fast, as far as it has the flags.

    These are its plain code generator, LLVM's first level, and few modules for each core.
    """
    flags: tuple[tuple[str, object], ...] = (
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_backend_optimization_level", 1),
        ("xla_cpu_parallel_codegen_split_count", min(4 * available_cores(), 32)),
    )
    flags = tuple(flag for flag in flags if flag[0] not in os.environ.get("XLA_FLAGS", ""))
    for n_flags in range(len(flags), 0, -1):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x + 1, compiler_options=dict(flags[:n_flags]))(1.0)
            return flags[:n_flags]
    return ()


def map_slices(function: Callable[[Tree], Result], tree: Tree, axis: int, size: int) -> Result:
    """`function` over slices of `tree`, with the results joined along `axis`."""
    arrays = leaves(tree)
    length = first_leaf(tree).shape[axis]
    starts = np.minimum(np.arange(0, length, size), length - size).astype(np.uint32)

    def run(start: Array) -> Result:
        return function(with_leaves(tree, _sliced(arrays, start, size, axis)))

    if any(map(is_traced, arrays)) or is_tracing():
        return _map_traced(run, starts, axis, size, length)
    whole = None
    for start, part in zip(
        starts, map_on_threads(_waited_for(run), starts, arrays[0]), strict=True
    ):
        whole = _blank(leaves(part), length, axis) if whole is None else whole
        whole = _placed(whole, leaves(part), start, axis)
    return with_leaves(part, whole or [])


# Each of these handles all arrays at once, since JAX would compile every shape by itself.


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sliced(arrays: list[Array], start: Array, size: int, axis: int) -> list[Array]:
    return [lax.dynamic_slice_in_dim(x, start, size, axis) for x in arrays]


@functools.partial(jax.jit, static_argnums=(1, 2), keep_unused=True)
def _blank(parts: list[Array], length: int, axis: int) -> list[Array]:
    return [jnp.zeros((*x.shape[:axis], length, *x.shape[axis + 1 :]), x.dtype) for x in parts]


@functools.partial(jax.jit, static_argnums=3, donate_argnums=0)
def _placed(wholes: list[Array], parts: list[Array], start: Array, axis: int) -> list[Array]:
    pairs = zip(wholes, parts, strict=True)
    return [lax.dynamic_update_slice_in_dim(whole, part, start, axis) for whole, part in pairs]


def _map_traced(
    run: Callable[[Array], Result], starts: Array, axis: int, size: int, length: int
) -> Result:
    shell = []

    def flat(start: Array) -> list[Array]:
        shell.append(run(start))
        return leaves(shell[-1])

    def joined(x: Array) -> Array:
        x = jnp.moveaxis(x, 0, axis)
        x = x.reshape(*x.shape[:axis], -1, *x.shape[axis + 2 :])
        overlap = len(starts) * size - length
        last = (len(starts) - 1) * size
        return jnp.delete(x, slice(last, last + overlap), axis) if overlap else x

    results = lax.map(flat, starts)
    return with_leaves(shell[-1], map(joined, results))


def _waited_for(function: Callable[[Array], Result]) -> Callable[[Array], Result]:
    """`function` for a worker thread, with the caller's precision and no work left in flight."""
    x64 = jax.config.jax_enable_x64
    enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64

    def run(start: Array) -> Result:
        with enable_x64(x64), jax.default_matmul_precision("highest"):
            return jax.block_until_ready(function(start))

    return run
