"""Where a call runs: through NumPy if its arrays share NumPy's memory, and else on their device.

Operators take no device, and CuPy launches them on the current one, so the device, the precision
and the memory are arranged once for the whole call. A call on NumPy arrays passes straight through.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .arrays import Array, is_array, is_jax, is_numpy, is_torch, on_device
from .memory import device_budget
from .settings import Block, settings
from .through_numpy import HostCall, NotShared

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def routed(
    function: Callable[Arguments, Result], gives_text: bool = False
) -> Callable[Arguments, Result]:
    """A user's call, by the fastest route that gives results in the library of its input."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        modules = sys.modules
        if "torch._dynamo" in modules:
            return _untraced_route()(function, arguments, options, gives_text)
        if "jax" in modules or "torch" in modules or "cupy" in modules:
            return _route(function, arguments, options, gives_text)
        return function(*arguments, **options)

    return call


def _route(
    function: Callable[..., Result],
    arguments: tuple[object, ...],
    options: dict[str, object],
    gives_text: bool,
) -> Result:
    if "rng" in options:
        options["rng"] = host_seed(options["rng"])
    like = _device_array((*arguments, *options.values()))
    if like is None:
        return function(*arguments, **options)
    if settings.compiled and (is_jax(like) or is_torch(like)):
        try:
            through_numpy = HostCall(arguments, options, gives_text)
        except NotShared:
            pass
        else:
            return through_numpy(function)
    try:
        return _call_beside(like, function, arguments, options)
    except RuntimeError as error:
        if is_torch(like):
            from .shared_torch import explain_vmap

            explain_vmap(error)
        raise


_untraced: list[Callable[..., object]] = []


def _untraced_route() -> Callable[..., Any]:
    """`_route`, which `torch.compile` runs as it is: a search cannot be one graph."""
    if not _untraced:
        _untraced.append(sys.modules["torch"].compiler.disable(_route))
    return _untraced[0]


def host_seed(rng: object) -> Any:
    """`rng` as `numpy.random.default_rng` takes it, if it is a JAX key or a `torch.Generator`."""
    if is_jax(rng):
        from . import shared_jax

        return shared_jax.seed_of(rng)
    if "torch" in sys.modules and isinstance(rng, sys.modules["torch"].Generator):
        from . import shared_torch

        return shared_torch.seed_of(rng)
    return rng


def on_input_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A call in the library of its input, on that input's device."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        modules = sys.modules
        if "jax" in modules or "torch" in modules or "cupy" in modules:
            like = _device_array((*arguments, *options.values()))
            if like is not None:
                return _call_beside(like, function, arguments, options)
        return function(*arguments, **options)

    return call


def _device_array(values: Iterable[object]) -> Array | None:
    """The first array that is not NumPy's, among arrays and results."""
    for value in values:
        if type(value) is np.ndarray:
            continue
        if hasattr(type(value), "__dataclass_fields__"):
            fields = vars(value).values() if hasattr(value, "__dict__") else ()
            if is_array(first := next(iter(fields), None)):  # then all are in its library
                value = first
            else:  # it may start with labels, which stay on the host
                value = _device_array(fields)
        elif isinstance(value, tuple | list):  # a record, or else items of one kind
            value = _device_array(value if hasattr(value, "_fields") else value[:1])
        if is_array(value) and not is_numpy(value):
            return value
    return None


def _call_beside(
    like: Array,
    function: Callable[..., Result],
    arguments: tuple[object, ...],
    options: dict[str, object],
) -> Result:
    with on_device(like):
        budget = device_budget(like)
        with Block({"memory_budget": budget}) if budget else contextlib.nullcontext():
            if is_jax(like):
                from .sharding import call_on_mesh

                return call_on_mesh(function, arguments, options)
            return function(*arguments, **options)
