"""Compilation and tiles on JAX. The last tile overlaps the one before, so all have one shape."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from .arrays import Array, is_traced
from .settings import settings
from .threads import map_on_threads, on_cpu
from .trees import first_leaf, leaves, with_leaves


def run_compiled(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """``function(*arguments, **options)``, compiled once for each shape and set of `options`."""
    arrays = leaves(arguments)
    # Only the outermost compilation takes flags, and under `jax.jit` even new arrays are traced.
    is_outermost = not any(map(is_traced, arrays)) and not is_traced(jnp.zeros(()))
    flags = _cpu_flags() if is_outermost and on_cpu(arrays[0]) else ()
    return _compiled(function, settings.memory_budget, flags, **options)(*arguments)


@functools.lru_cache(maxsize=256)
def _compiled(function: Callable[..., Any], _budget: int, flags: Any, /, **options: Any) -> Any:
    return jax.jit(functools.partial(function, **options), compiler_options=dict(flags) or None)


@functools.cache
def _cpu_flags() -> tuple[tuple[str, Any], ...]:
    """XLA's plain code generator, if it has one: a fit runs as fast, and compiles much sooner."""
    flags = (("xla_cpu_use_fusion_emitters", False),)
    try:
        jax.jit(lambda x: x + 1, compiler_options=dict(flags))(1.0)
    except jax.errors.JaxRuntimeError:
        return ()
    return flags


def map_slices(function: Callable[[Any], Any], tree: Any, axis: int, size: int) -> Any:
    """`function` over slices of `tree`, with the results joined along `axis`."""
    arrays = leaves(tree)
    length = first_leaf(tree).shape[axis]
    starts = np.minimum(np.arange(0, length, size), length - size)

    def run(start: Any) -> Any:
        return function(with_leaves(tree, _sliced(arrays, start, size, axis)))

    if any(map(is_traced, arrays)) or is_traced(jnp.zeros(())):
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


def _map_traced(run: Callable[[Any], Any], starts: Any, axis: int, size: int, length: int) -> Any:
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


def _waited_for(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function` for a worker thread, with the caller's precision and no work left in flight."""
    x64 = jax.config.jax_enable_x64
    enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64

    def run(start: Any) -> Any:
        with enable_x64(x64), jax.default_matmul_precision("highest"):
            return jax.block_until_ready(function(start))

    return run
