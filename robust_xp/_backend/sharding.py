"""Stacks that JAX has spread over a mesh of devices.

A call runs with automatic axes, under which the array code needs no annotations, and each device
fits its own members. The results go back to the caller's mesh.
"""

import contextvars
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .arrays import Array, is_jax, is_traced, is_tracing

Result = TypeVar("Result")


class Spread(NamedTuple):
    """How a call's members are spread."""

    mesh: Any = None
    axes: tuple[str, ...] = ()  # of the mesh, along which the members are shared out
    varying: frozenset[str] = frozenset()  # the axes of a `shard_map` that the call is inside

    def divides(self, n_members: int) -> bool:
        return bool(self.axes) and not n_members % math.prod(self.mesh.shape[x] for x in self.axes)


spread = contextvars.ContextVar("spread", default=Spread())  # noqa: B039


def call_on_mesh(
    function: Callable[..., Result], arguments: tuple[object, ...], options: dict[str, object]
) -> Result:
    arrays = [x for x in jax.tree.leaves((arguments, options)) if is_jax(x)]
    inside = frozenset().union(*map(_varying_axes, arrays))
    sharded = [x for x in arrays if isinstance(_sharding(x), NamedSharding)]
    like = max(sharded, key=lambda x: len(_named_axes(x)), default=None)
    if like is None or not (
        _named_axes(like) or AxisType.Explicit in _sharding(like).mesh.axis_types
    ):
        return with_spread(spread.get()._replace(varying=inside), function, *arguments, **options)

    mesh, spec = _sharding(like).mesh, tuple(_sharding(like).spec)
    tracing = any(map(is_traced, arrays)) or is_tracing()
    types = tuple(AxisType.Auto if x == AxisType.Explicit else x for x in mesh.axis_types)
    if tracing:
        automatic = mesh.abstract_mesh.update_axis_types(
            dict(zip(mesh.axis_names, types, strict=True))
        )
    else:
        automatic = Mesh(mesh.devices, mesh.axis_names, axis_types=types)
    how = Spread(automatic, _named_axes(like), inside)
    if types == mesh.axis_types:
        return with_spread(how, function, *arguments, **options)

    def entering(x: Array) -> Array:
        if not (is_jax(x) and isinstance(_sharding(x), NamedSharding)):
            return x
        if tracing:  # the compiler carries the sharding on
            return jax.sharding.reshard(x, PartitionSpec())
        return jax.device_put(x, NamedSharding(automatic, x.sharding.spec))

    spec = spec[: max((i + 1 for i, axis in enumerate(spec) if axis), default=0)]

    def leaving(x: Array) -> Array:
        if not is_jax(x):
            return x
        is_stacked = x.shape[: len(spec)] == like.shape[: len(spec)]
        sharding = NamedSharding(mesh, PartitionSpec(*spec) if is_stacked else PartitionSpec())
        return (jax.sharding.reshard if tracing else jax.device_put)(x, sharding)

    with (jax.sharding.use_abstract_mesh if tracing else jax.set_mesh)(automatic):
        arguments, options = jax.tree.map(entering, (arguments, options))
        result = with_spread(how, function, *arguments, **options)
    return jax.tree.map(leaving, result)


def with_spread(
    how: Spread, function: Callable[..., Result], /, *args: object, **options: object
) -> Result:
    token = spread.set(how)
    try:
        return function(*args, **options)
    finally:
        spread.reset(token)


def _sharding(x: Array) -> Any:
    sharding = jax.typeof(x).sharding if is_traced(x) else x.sharding
    return None if isinstance(sharding, NamedSharding) and sharding.mesh.empty else sharding


def _named_axes(x: Array) -> tuple[str, ...]:
    parts = (part if isinstance(part, tuple) else (part,) for part in _sharding(x).spec)
    return tuple(axis for part in parts for axis in part if axis is not None)


def _varying_axes(x: Array) -> frozenset[str]:
    if not is_traced(x):
        return frozenset()
    kind = jax.typeof(x)
    return kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", frozenset())


def varying(arrays: list[Array]) -> list[Array]:
    """A loop's state, marked as differing between devices if the data does, as `shard_map` asks."""

    def marked(x: Array) -> Array:
        if not (axes := tuple(sorted(spread.get().varying - _varying_axes(x)))):
            return x
        return lax.pcast(x, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(x, axes)

    return [marked(x) for x in arrays]
