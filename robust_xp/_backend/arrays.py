"""Which library an array belongs to, and arrays made to match one."""

import contextlib
import contextvars
import functools
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from . import lean_numpy

Array: TypeAlias = Any

_NUMPY_TYPES = (np.ndarray, np.generic)
_namespaces: dict[type, ModuleType] = {np.ndarray: lean_numpy}

# The small tables that the call under way has put on its device. Each costs a launch, and on
# PyTorch a copy from the host waits for the device, so a loop must not make them at every step.
_tables = contextvars.ContextVar[dict[object, Array] | None]("tables", default=None)
_LARGEST_TABLE = 2**16  # entries
# OpenBLAS gives a longer dot product to its threads, which then spin on the cores that a fit needs.
_LONGEST_BLAS_DOT = 10_000


def namespace(x: Array) -> ModuleType:
    """The array API namespace of `x`."""
    xp = _namespaces.get(type(x))
    if xp is None:
        if is_cupy(x) or is_torch(x):
            xp = importlib.import_module(".lean_cupy" if is_cupy(x) else ".lean_torch", __package__)
        else:
            xp = lean_numpy if is_numpy(x) else compat.array_namespace(x)
        _namespaces[type(x)] = xp
    return xp


def is_numpy(x: object) -> bool:
    return isinstance(x, _NUMPY_TYPES)


def is_jax(x: object) -> bool:
    return "jax" in sys.modules and isinstance(x, sys.modules["jax"].Array)


def is_cupy(x: object) -> bool:
    return compat.is_cupy_array(x)


def is_torch(x: object) -> bool:
    return compat.is_torch_array(x)


def is_traced(x: object) -> bool:
    """Whether `x` has no values yet, as under `jax.jit` or `jax.vmap`."""
    return "jax" in sys.modules and isinstance(x, sys.modules["jax"].core.Tracer)


def is_tracing() -> bool:
    """Whether this is inside `jax.jit` or the like, where even new arrays are traced."""
    return "jax" in sys.modules and is_traced(sys.modules["jax"].numpy.zeros((), bool))


def is_compiled_by_call(x: object) -> bool:
    """Whether a call on `x` compiles a program, and can look at the values before it does."""
    if type(x) is np.ndarray or not is_jax(x) or is_traced(x):
        return False
    return not is_tracing()


def is_array(x: object) -> bool:
    return type(x) in _namespaces or is_jax(x) or compat.is_array_api_obj(x)


def device(x: Array) -> Any:
    # JAX moves an array with no device of its own to wherever it is used.
    return None if is_numpy(x) or is_jax(x) else compat.device(x)


def _default_dtype(like: Array, kind: str) -> object:
    info = namespace(like).__array_namespace_info__()
    return info.default_dtypes(device=device(like))[kind]


def _table(key: object, size: int, like: Array, make: Callable[[], Array]) -> Array:
    """``make()``, once in a call if it is small. Nothing may write to it."""
    tables = _tables.get()
    if tables is None or size > _LARGEST_TABLE or is_jax(like):
        return make()
    key = key, type(like), str(device(like))
    if key not in tables:
        tables[key] = make()
    return tables[key]


def _from_host(values: Array, dtype: object, like: Array) -> Array:
    xp, values = namespace(like), np.array(values)
    if values.dtype == np.float64 and dtype == xp.float32:  # the device may have no float64
        with np.errstate(over="ignore"):
            values = values.astype(np.float32)
    content = values.size <= _LARGEST_TABLE and values.tobytes()
    key = content, values.shape, values.dtype, str(dtype)
    make = functools.partial(xp.asarray, values, dtype=dtype, device=device(like))
    return _table(key, values.size, like, make)


def constant(values: Array, like: Array) -> Array:
    """Host values as an array with the library, device and dtype of `like`."""
    if is_numpy(like):
        return np.asarray(values, dtype=like.dtype)
    return _from_host(values, like.dtype, like)


def indices(values: Array, like: Array) -> Array:
    """Host integers as an index array beside `like`."""
    if is_numpy(like):
        return np.asarray(values, dtype=np.intp)
    return _from_host(values, _default_dtype(like, "indexing"), like)


def arange(stop: int, like: Array) -> Array:
    if is_numpy(like):
        return np.arange(stop)
    make = functools.partial(namespace(like).arange, stop, device=device(like))
    return _table(("arange", stop), stop, like, make)


@functools.lru_cache(maxsize=16)
def _numpy_eye(size: int, dtype: np.dtype) -> np.ndarray:
    identity = np.eye(size, dtype=dtype)
    identity.flags.writeable = False
    return identity


def eye(size: int, like: Array) -> Array:
    if type(like) is np.ndarray:
        return _numpy_eye(size, like.dtype)
    make = functools.partial(namespace(like).eye, size, dtype=like.dtype, device=device(like))
    return _table(("eye", size, str(like.dtype)), size * size, like, make)


def full(shape: Sequence[int], value: Array, like: Array, dtype: Any = None) -> Array:
    """A filled array beside `like`: boolean for a bool, and otherwise in the dtype of `like`."""
    xp = namespace(like)
    if dtype is None:
        dtype = xp.bool if isinstance(value, bool) else like.dtype
    if type(like) is np.ndarray:
        filled = np.empty(shape, dtype)
        filled.fill(value)
        return filled
    return xp.full(tuple(shape), value, dtype=dtype, device=device(like))


def to_library(values: Sequence[Array]) -> list[Array]:
    """The arrays in one library: NumPy arrays join the other library, if there is one."""
    foreign = [x for x in values if not is_numpy(x)]
    if not foreign:
        return list(values)
    xp, place = namespace(foreign[0]), device(foreign[0])
    if any(namespace(x) is not xp or device(x) != place for x in foreign):
        found = " and ".join(f"{type(x).__module__.split('.')[0]} on {device(x)}" for x in foreign)
        raise TypeError(f"The arrays must share one library and device, but are {found}.")
    # The widest float in play is the library's own, which a device may cap at float32.
    return [constant(x, as_float(foreign[0])) if is_numpy(x) else x for x in values]


def as_float(x: Array) -> Array:
    """`x` in float32 or float64: half precision widens, and integers get the default float."""
    xp = namespace(x)
    if x.dtype in (xp.float32, xp.float64):
        return x
    if xp.isdtype(x.dtype, "real floating"):
        return xp.astype(x, xp.float32 if xp.finfo(x.dtype).bits <= 32 else xp.float64)
    return xp.astype(x, _default_dtype(x, "real floating"))


def copy(x: Array) -> Array:
    """A copy that later changes to `x` do not reach."""
    if is_numpy(x):
        return np.array(x, order="C")
    return x if is_jax(x) else namespace(x).asarray(x, copy=True, device=device(x))


def to_host(x: Array) -> np.ndarray:
    """An explicit copy to NumPy, for messages, tables and plots."""
    if is_numpy(x):
        return np.asarray(x)
    if is_cupy(x):
        return x.get()
    if is_torch(x):
        return x.detach().cpu().numpy()
    if is_jax(x) or not is_array(x):
        return np.asarray(x)
    host = namespace(x).__array_namespace_info__().default_device()
    return np.asarray(compat.to_device(x, host))


def on_host(function: Callable[[np.ndarray], np.ndarray], x: Array) -> Array:
    """An elementwise NumPy `function` of a few numbers, such as one for each member."""
    if not is_traced(x):
        return constant(function(to_host(x)), x)
    jax = sys.modules["jax"]
    return jax.pure_callback(
        lambda values: np.asarray(function(np.asarray(values)), x.dtype),
        jax.ShapeDtypeStruct(x.shape, x.dtype),
        jax.lax.stop_gradient(x),
        vmap_method="expand_dims",
    )


@contextlib.contextmanager
def on_device(like: Array) -> Iterator[None]:
    """Launch on the device of `like`, with products in full precision."""
    context: contextlib.AbstractContextManager[object] = contextlib.nullcontext()
    if is_jax(like):
        context = sys.modules["jax"].default_matmul_precision("highest")
    elif is_cupy(like):
        context = like.device
    elif is_torch(like):
        from .on_torch import full_precision

        context = full_precision(like)
    with context:
        yield


def numerics(like: Array) -> contextlib.AbstractContextManager[object]:
    """Let overflow and NaN travel silently, `on_device`, and keep the tables that are made."""
    return np.errstate(all="ignore") if is_numpy(like) else _numerics_on_device(like)


@contextlib.contextmanager
def _numerics_on_device(like: Array) -> Iterator[None]:
    with np.errstate(all="ignore"):
        token = _tables.set({} if _tables.get() is None else _tables.get())
        try:
            with on_device(like):
                yield
        finally:
            _tables.reset(token)


def clamp(x: Array, low: float = -np.inf, high: float = np.inf) -> Array:
    """`x` held between two numbers. NaN stays NaN."""
    if isinstance(x, _NUMPY_TYPES):
        if x.size > 4096:
            return x.clip(low, high)  # vectorised, unlike `maximum` against a scalar
        x = x if low == -np.inf else np.maximum(x, low)
        return x if high == np.inf else np.minimum(x, high)
    # NumPy's scalars would bring their dtype, and PyTorch's `maximum` takes no number.
    low, high = (bound.item() if isinstance(bound, np.generic) else bound for bound in (low, high))
    xp = namespace(x)
    above, below = (xp.clamp_min, xp.clamp_max) if is_torch(x) else (xp.maximum, xp.minimum)
    x = x if low == -np.inf else above(x, low)
    return x if high == np.inf else below(x, high)


@functools.lru_cache(maxsize=16)
def _ones(size: int, dtype: np.dtype) -> np.ndarray:
    return np.ones(size, dtype)


def row_sum(x: Array) -> Array:
    """The sum along the last axis."""
    if type(x) is np.ndarray and x.size > 4096 and x.shape[-1] <= 2048:
        # NumPy reduces short rows one by one; BLAS takes them all at once.
        size = x.shape[-1]
        return (x.reshape(-1, size) @ _ones(size, x.dtype)).reshape(x.shape[:-1])
    return namespace(x).sum(x, axis=-1)


def is_surely_none(flags: Array) -> bool:
    """Whether no flag is set, where that is free to know. It guards shortcuts."""
    return type(flags) is np.ndarray and not np.count_nonzero(flags)


def select(chosen: Array, first: Array, second: Array) -> Array:
    """`first` where `chosen` and `second` elsewhere; `chosen` spans their leading axes."""
    if type(chosen) is np.ndarray and np.count_nonzero(chosen) == chosen.size:
        return first
    xp = namespace(first)
    if first.ndim > chosen.ndim:
        chosen = xp.reshape(chosen, (*chosen.shape, *(1,) * (first.ndim - chosen.ndim)))
    return xp.where(chosen, first, second)


def row_dot(x: Array, y: Array) -> Array:
    """The sum of products along the last axis."""
    if type(x) is not np.ndarray:
        return namespace(x).sum(x * y, axis=-1)
    return np.vecdot(x, y) if x.shape[-1] <= _LONGEST_BLAS_DOT else np.einsum("...i,...i", x, y)
