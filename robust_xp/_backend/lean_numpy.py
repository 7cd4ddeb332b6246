"""NumPy's array API namespace without the Python wrappers that dominate on small arrays."""

import functools
import math
from typing import Any

import numpy as np


def __getattr__(name: str) -> Any:
    globals()[name] = getattr(np, name)
    return globals()[name]


def _reduction(ufunc: Any) -> Any:
    def reduce(x: Any, *, axis: Any = None, keepdims: bool = False) -> Any:
        return ufunc.reduce(x, axis, None, None, keepdims)

    return reduce


sum = _reduction(np.add)
max = _reduction(np.maximum)
min = _reduction(np.minimum)
any = _reduction(np.logical_or)
all = _reduction(np.logical_and)


def astype(x: Any, dtype: Any, *, copy: bool = True) -> Any:
    return x.astype(dtype, copy=copy)


def reshape(x: Any, shape: tuple[int, ...]) -> Any:
    return x.reshape(shape)


def permute_dims(x: Any, axes: tuple[int, ...]) -> Any:
    return x.transpose(axes)


def take(x: Any, indices: Any, *, axis: int) -> Any:
    return x.take(indices, axis)


def broadcast_to(x: Any, shape: tuple[int, ...]) -> Any:
    if x.size != math.prod(shape) or x.shape != tuple(shape[len(shape) - x.ndim :]):
        return np.broadcast_to(x, shape)
    view = np.asarray(x).reshape(shape)  # only axes of length 1 are new
    view.flags.writeable = False
    return view


def count_nonzero(x: Any, *, axis: Any = None, keepdims: Any = False) -> Any:
    if axis is None:
        return np.count_nonzero(x, keepdims=keepdims)
    return np.add.reduce(x.astype(bool, copy=False), axis, np.intp, keepdims=keepdims)


isdtype = functools.cache(np.isdtype)
