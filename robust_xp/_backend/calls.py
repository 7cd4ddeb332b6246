"""Every public call runs on its input's device, in full precision, and within its memory.

Operators take no device, and CuPy launches them on the current one, so this is arranged once for
the whole call. A call on NumPy arrays passes straight through.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .arrays import Array, is_array, is_jax, is_numpy, on_device
from .memory import device_budget
from .settings import Block

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_input_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        modules = sys.modules
        if "jax" in modules or "torch" in modules or "cupy" in modules:
            like = _device_array((*arguments, *options.values()))
            if like is not None:
                return _call_beside(like, function, arguments, options)
        return function(*arguments, **options)

    return call


def _device_array(values: Iterable[Any]) -> Array | None:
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
    arguments: tuple[Any, ...],
    options: dict[str, Any],
) -> Result:
    with on_device(like):
        budget = device_budget(like)
        with Block({"memory_budget": budget}) if budget else contextlib.nullcontext():
            if is_jax(like):
                from .sharding import call_on_mesh

                return call_on_mesh(function, arguments, options)
            return function(*arguments, **options)
