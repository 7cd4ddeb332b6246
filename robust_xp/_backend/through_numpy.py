"""Calls on JAX's and PyTorch's CPU arrays, computed by NumPy and the compiled stages.

Such an array shares its memory with NumPy. So the arguments become read-only views, the call runs
as on NumPy, and the arrays of its result go back to the caller's library. JAX compiles nothing.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from types import GeneratorType
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, is_array, is_jax, is_numpy, is_torch
from .memo import Memo

Class = TypeVar("Class", bound=type)

_PACKAGE = __name__.partition(".")[0]
_LABEL_OPTIONS = ("groups",)  # not data, so their library does not decide the result's
_PLAIN = frozenset({type(None), bool, int, float, str})

_declared: dict[type, tuple[str, ...]] = {}
# What a result's cached properties hold once it has been viewed as NumPy, for its next call.
_caches = weakref.WeakKeyDictionary[object, dict[str, object]]()


def arrays_in(*names: str) -> Callable[[Class], Class]:
    """Declare which attributes of a class follow the input's library. The others stay on the host.

    Without this, all fields of a named tuple do, and those of a dataclass that are not static.
    """

    def declare(cls: Class) -> Class:
        _declared[cls] = names
        return cls

    return declare


class NotShared(Exception):
    """The call must run in the library of its arguments."""


class HostCall:
    """A call with NumPy's views of its arguments. It raises `NotShared` if there can be none.

    A call that `gives_text` ends on the host anyway, so it may copy small arrays from a device.
    """

    def __init__(
        self, arguments: tuple[Any, ...], options: dict[str, Any], gives_text: bool
    ) -> None:
        self._may_copy = gives_text
        self._data: list[Array] = []  # the arrays that decide the result's library and dtype
        self._views: dict[int, object] = {}  # by the id of what they view
        self._originals: dict[int, Any] = {}  # by the id of the view
        self._given = arguments, options
        self._arguments = [self._argument(x, True) for x in arguments]
        self._options = {k: self._argument(x, k not in _LABEL_OPTIONS) for k, x in options.items()}
        if not self._data or len({(is_jax(x), x.device) for x in self._data}) > 1:
            raise NotShared
        self._library = _library(self._data[0])
        if self._library.is_transforming():
            raise NotShared
        for view in self._views.values():
            if isinstance(view, Memo):
                view._keep_in(self._originals[id(view)])
        floats = [x.dtype.itemsize for x in self._data if self._library.is_float(x)]
        self._is_single = max(floats, default=self._library.default_float_size()) <= 4

    def __call__(self, function: Callable[..., Any]) -> Any:
        result = function(*self._arguments, **self._options)
        if self._arguments and _has_caches(type(owner := self._given[0][0])):
            fields = owner.__dataclass_fields__
            _caches[owner] = {k: x for k, x in vars(self._arguments[0]).items() if k not in fields}
        if isinstance(result, GeneratorType):
            return (self._returned(item) for item in result)
        return self._returned(result)

    def _argument(self, value: object, is_data: bool) -> object:
        if type(value) in _PLAIN:
            return value
        if _has_users_code(value):  # which would expect the user's arrays
            raise NotShared
        # A sequence of arrays is read as a NumPy array or as an index, whatever their library.
        is_result = hasattr(value, "__dataclass_fields__")
        is_data = is_data and (is_result or is_array(value))
        n_found = len(self._data)
        view = _mapped(functools.partial(self._view, is_data), value, self._views, self._originals)
        if is_result and len(self._data) == n_found and _holds_arrays(value):
            raise NotShared  # a NumPy fit at rows of another library follows the rows' dtype
        if _has_caches(type(value)):
            vars(view).update(_caches.get(value, {}))
        return view

    def _view(self, is_data: bool, x: Array) -> np.ndarray:
        if is_numpy(x):
            return x
        view = _library(x).numpy_view(x, self._may_copy)
        if view is None:
            raise NotShared
        view.flags.writeable = False
        if is_data:
            self._data.append(x)
        return view

    def _returned(self, result: object) -> object:
        return _mapped(self._in_library, result, dict(self._originals), {})

    def _in_library(self, x: Array) -> Array:
        if not is_numpy(x) or x.dtype.kind not in "biuf":
            return x
        x = np.asarray(x)
        # A broadcast axis is stored once.
        compact = x[(*(slice(None if step else 1) for step in x.strides), ...)]
        # NumPy computes in float64 for integers and for float64 arrays from the host.
        if self._is_single and x.dtype == np.float64:
            with np.errstate(over="ignore"):
                compact = compact.astype(np.float32)
        # What is read-only belongs to an argument or to a cache.
        if not compact.flags.writeable or min(compact.strides, default=0) < 0:
            compact = np.array(compact, order="C")
        return self._library.from_numpy(compact, x.shape, self._data[0])


def _library(x: Array) -> Any:
    if is_jax(x):
        from . import shared_jax

        return shared_jax
    if is_torch(x):
        from . import shared_torch

        return shared_torch
    raise NotShared


def _mapped(
    function: Callable[[Array], Array], tree: Any, done: dict[int, Any], originals: dict[int, Any]
) -> Any:
    """`tree` with `function` applied to its arrays. What has none is kept, and not copied.

    `done` has the new objects by the old ones' ids, so that what was shared stays shared.
    `originals` has the reverse.
    """
    kind: Any = type(tree)
    if kind in _PLAIN:
        return tree
    if id(tree) in done:
        return done[id(tree)]

    def each(parts: dict[Any, Any]) -> dict[Any, Any]:
        """The parts that change."""
        new = {key: _mapped(function, x, done, originals) for key, x in parts.items()}
        return {key: x for key, x in new.items() if x is not parts[key]}

    mapped = tree
    if (names := _array_fields(kind)) is not None:
        changed = each({name: getattr(tree, name) for name in names})
        if changed and isinstance(tree, tuple):
            mapped = tree._replace(**changed)  # type: ignore[attr-defined]
        elif changed:
            mapped = object.__new__(kind)
            cached = _cached_names(kind)
            vars(mapped).update({k: x for k, x in vars(tree).items() if k not in cached} | changed)
    elif kind is dict:
        if changed := each(tree):
            mapped = tree | changed
    elif kind is tuple or (kind is list and _is_list_of_arrays(tree)):
        if changed := each(dict(enumerate(tree))):
            mapped = kind(changed.get(i, x) for i, x in enumerate(tree))
    elif isinstance(tree, np.ndarray | np.generic) or is_array(tree):
        mapped = function(tree)
    if mapped is not tree:
        done[id(tree)], originals[id(mapped)] = mapped, tree
    return mapped


def _is_list_of_arrays(items: list[object]) -> bool:
    """Whether to look inside. Lists of numbers, names or keys can be long, and hold no arrays."""
    if not items or isinstance(items[0], np.generic):
        return False
    kind: type = type(items[0])
    return is_array(items[0]) or _array_fields(kind) is not None


def _holds_arrays(tree: object) -> bool:
    return _mapped(lambda _: None, tree, {}, {}) is not tree


@functools.lru_cache(maxsize=256)
def _array_fields(cls: type) -> tuple[str, ...] | None:
    """The attributes that may hold arrays, or None if `cls` is not a record."""
    if cls in _declared:
        return _declared[cls]
    if dataclasses.is_dataclass(cls) and any(map(_is_ours, cls.__mro__)):
        return tuple(x.name for x in dataclasses.fields(cls) if not x.metadata.get("static"))
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None


@functools.lru_cache(maxsize=256)
def _cached_names(cls: type) -> frozenset[str]:
    members = (item for base in cls.__mro__ for item in vars(base).items())
    return frozenset(name for name, x in members if isinstance(x, functools.cached_property))


def _has_caches(cls: type) -> bool:
    is_result = hasattr(cls, "__dataclass_fields__") and cls.__hash__ is object.__hash__
    return is_result and bool(_cached_names(cls))


def _is_ours(definition: object) -> bool:
    return str(getattr(definition, "__module__", "")).partition(".")[0] == _PACKAGE


def _has_users_code(value: object) -> bool:
    """Whether `value` is a function from outside this package, or keeps one."""
    if type(value) in _PLAIN:
        return False
    if isinstance(value, functools.partial):
        # Its arrays would reach the call unconverted.
        bound = (*value.args, value.keywords)
        return _holds_arrays(bound) or _has_users_code((value.func, *bound))
    if callable(value):
        return not _is_ours(value)
    return any(map(_has_users_code, _parts(value)))


def _parts(value: object) -> Iterator[object]:
    if isinstance(value, tuple):
        yield from value
    elif isinstance(value, dict):
        yield from value.values()
    elif isinstance(value, list):
        yield from value[:1]
    elif hasattr(value, "__dataclass_fields__"):
        yield from (getattr(value, name, None) for name in value.__dataclass_fields__)
