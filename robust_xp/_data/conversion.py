"""Lists, frames and arrays of any library, as arrays of real numbers."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import Array, as_float, is_array, is_dask_array, namespace, to_library
from .._backend.gradients import detached
from .dimensions import Dimensions, matched_dimensions
from .frames import is_frame, is_real, read_frame
from .labels import Labels

_MATRICES, _VECTORS = ("X", "Y"), ("x", "y", "series")  # the arguments that share their rows
_FLOAT64, _NO_LABELS = np.dtype(np.float64), Labels()


def to_arrays(**values: object) -> tuple[list[Array], list[Labels]]:
    """The named inputs in one library and one float dtype, and their labels."""
    if all(type(x) is np.ndarray and x.dtype is _FLOAT64 for x in values.values()):
        return list(values.values()), [_NO_LABELS] * len(values)  # the usual case, at once
    dimensions: Dimensions = ()
    for name, value in values.items():
        if type(value) is not np.ndarray and name in _MATRICES + _VECTORS:
            has_columns = name in _MATRICES and getattr(value, "ndim", 0) > 1
            dimensions = matched_dimensions(dimensions, value, name, has_columns)
    arrays, labels = zip(*(to_array(value, name) for name, value in values.items()), strict=True)
    if dimensions:
        labels = tuple(replace(each, dimensions=dimensions) for each in labels)
    joined = to_library([detached(x) for x in arrays])
    xp = namespace(joined[0])
    # Integers follow the floats beside them, rather than widen them.
    floats = [as_float(x) for x in joined if xp.isdtype(x.dtype, "real floating")]
    dtype = xp.result_type(*floats) if floats else as_float(joined[0]).dtype
    return [xp.astype(as_float(x), dtype, copy=False) for x in joined], list(labels)


def to_array(value: Any, name: str) -> tuple[Array, Labels]:
    labels = Labels()
    if type(value) is not np.ndarray:
        if is_frame(value):
            value, labels = read_frame(value, name)
        elif isinstance(value, dict):
            raise TypeError(f"{name} is a dict. Pass an array, or make a data frame of it.")
        elif hasattr(value, "toarray"):
            raise TypeError(f"{name} is sparse. Pass {name}.toarray().")
        elif isinstance(value, np.ndarray) or not is_array(value) or is_dask_array(value):
            value = _from_host_object(value, name)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = _from_objects(value, name)
    kinds = ("bool", "integral", "real floating")
    if isinstance(value, np.ndarray):
        real = value.dtype.kind in "biuf"
    else:
        real = namespace(value).isdtype(value.dtype, kinds)
    if not real:
        raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}.")
    if isinstance(value, np.ndarray) and value.dtype.byteorder in "<>":
        # The compiled stages read only buffers that name no order, even the machine's own.
        native = np.dtype(value.dtype.type)
        value = value.view(native) if value.dtype.isnative else value.astype(native)
    return value, labels


def _from_host_object(value: object, name: str) -> np.ndarray:
    """A plain array from a list, an array subclass or a lazy array. Masked entries are NaN."""
    if is_dask_array(value):
        value = value.compute()
    nested_masks = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
    try:
        array = np.ma.asarray(value) if nested_masks else np.asanyarray(value)
    except ValueError:
        raise ValueError(
            f"{name} is not rectangular. For groups of different sizes, use rx.by_group."
        ) from None
    if np.ma.is_masked(array) and array.dtype.kind in "biufO":
        return np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    return np.asarray(array)


def _from_objects(value: np.ndarray, name: str) -> np.ndarray:
    if pandas := sys.modules.get("pandas"):
        is_null = np.fromiter((item is pandas.NA for item in value.flat), bool, value.size)
        value = np.where(is_null.reshape(value.shape), np.array(None), value)
    for item in value.flat:
        if not (is_real(item) or (item is None and value.ndim)):
            raise TypeError(f"{name} must hold real numbers, but has {item!r}.")
    return value.astype(float)
