"""NumPy's array API namespace without the Python wrappers that dominate on small arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike


def __getattr__(name: str) -> object:
    globals()[name] = getattr(np, name)
    return globals()[name]


def _reduction(ufunc: Any) -> Callable[..., np.ndarray]:
    def reduce(
        x: np.ndarray, *, axis: int | tuple[int, ...] | None = None, keepdims: bool = False
    ) -> np.ndarray:
        return ufunc.reduce(x, axis, None, None, keepdims)

    return reduce


sum = _reduction(np.add)
max = _reduction(np.maximum)
min = _reduction(np.minimum)
any = _reduction(np.logical_or)
all = _reduction(np.logical_and)


def astype(x: np.ndarray, dtype: DTypeLike, *, copy: bool = True) -> np.ndarray:
    return x.astype(dtype, copy=copy)


def reshape(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return x.reshape(shape)


def permute_dims(x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return x.transpose(axes)


def take(x: np.ndarray, indices: np.ndarray, *, axis: int) -> np.ndarray:
    # `take` first copies a strided array, which pays only if as many entries are wanted.
    if not x.flags.c_contiguous and indices.size < x.shape[axis]:
        return x[(slice(None),) * (axis % x.ndim) + (indices,)]
    return x.take(indices, axis)


def broadcast_to(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if x.size != math.prod(shape) or x.shape != tuple(shape[len(shape) - x.ndim :]):
        return np.broadcast_to(x, shape)
    view = np.asarray(x).reshape(shape)  # only axes of length 1 are new
    view.flags.writeable = False
    return view


def count_nonzero(x: Any, *, axis: int | None = None, keepdims: Any = False) -> Any:
    if axis is None:
        return np.count_nonzero(x, keepdims=keepdims)
    return np.add.reduce(x.astype(bool, copy=False), axis, np.intp, keepdims=keepdims)


isdtype = functools.cache(np.isdtype)
