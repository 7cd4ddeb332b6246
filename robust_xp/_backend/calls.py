"""Every public call runs on its input's device, in full precision, and within its memory.

Operators take no device, and CuPy launches them on the current one, so this is arranged once for
the whole call. A call on NumPy arrays passes straight through.
"""

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .._util.keywords import check_keywords
from .arrays import Array, is_array, is_jax, is_numpy, on_device
from .memory import device_budget
from .settings import Block, configure

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SPECIAL_METHODS = ("__getitem__", "__repr__", "__str__", "_repr_html_")


def on_input_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        modules = sys.modules
        try:
            if "jax" in modules or "torch" in modules or "cupy" in modules:
                like = _device_array((*arguments, *options.values()))
                if like is not None:
                    return _call_beside(like, function, arguments, options)
            return function(*arguments, **options)
        except TypeError:  # Python's own message for a mistyped option suggests nothing
            parameters = inspect.signature(function).parameters
            check_keywords(function, [name for name in options if name not in parameters])
            raise

    return call


def definition_of(function: Any) -> Any:
    """What `on_input_device` was applied to. A user's own wrapper stays as it is."""
    is_ours = isinstance(function, FunctionType) and function.__globals__ is globals()
    return getattr(function, "__wrapped__", function) if is_ours else function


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


def follow_devices(namespace: dict[str, Any]) -> None:
    """Apply `on_input_device` to the functions and results in a public module's ``__all__``."""
    for name in namespace["__all__"]:
        value = namespace[name]
        if value is configure:  # it takes no array, and looks at the statement that calls it
            continue
        if isinstance(value, FunctionType) and "._" in value.__module__:
            namespace[name] = on_input_device(value)
            namespace[name].__module__ = namespace["__name__"]  # where pickle finds it
        elif isinstance(value, type) and hasattr(value, "__dataclass_fields__"):
            for cls in value.__mro__[:-1]:
                _follow_in_methods(cls)


@functools.cache
def _follow_in_methods(cls: type) -> None:
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in _SPECIAL_METHODS:
            continue
        if isinstance(member, FunctionType):
            setattr(cls, name, on_input_device(member))
        elif isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(on_input_device(member.fget)))
        elif isinstance(member, functools.cached_property):
            member.func = on_input_device(member.func)
