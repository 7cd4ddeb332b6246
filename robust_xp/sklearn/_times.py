"""Columns of dates or durations, which scikit-learn reads as counts of whichever unit they have."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._data import warn
from .._data.frames import as_table, is_frame, present_values


def counted_in_units(
    estimator: BaseEstimator, values: np.ndarray, X: object, is_new: bool
) -> np.ndarray:
    """`values`, as validated from `X`, with its times in the units of the training data."""
    times = _time_columns(X)
    if not is_new:
        estimator._time_dtypes = {j: x.dtype.name for j, x in times.items()}
    if not times:
        return values
    zoned = _zoned_columns(X)
    if not is_new:
        estimator._zoned_columns = zoned
    elif zoned != getattr(estimator, "_zoned_columns", zoned):
        warn("Only the fit's times or the new ones have a time zone. The others are taken as UTC.")
    dtypes = getattr(estimator, "_time_dtypes", None)  # which a version 1 pickle lacks
    names = getattr(estimator, "feature_names_in_", range(values.shape[1]))
    if not is_new or dtypes is None:
        units = ", ".join(f"{names[j]!r} as {x.dtype}" for j, x in times.items())
        warn(
            f"Times are counted in the unit of their dtype: column {units}. To choose the unit, "
            "convert them to numbers."
        )
    values = values.astype(float)
    for j, column in times.items():
        dtype = column.dtype if dtypes is None else np.dtype(dtypes.get(j, float))
        if dtype.kind != column.dtype.kind:
            raise ValueError(
                f"Column {names[j]!r} holds {column.dtype} values, but held "
                f"{dtypes.get(j, 'numbers') if dtypes else 'numbers'} in the fit."
            )
        if np.isnat(column).any():
            raise ValueError(f"Column {names[j]!r} has missing values (NaT).")
        one = np.ones((), f"m8[{np.datetime_data(dtype)[0]}]")
        values[:, j] = (column - np.zeros((), column.dtype)) / one
    return values


def _zoned_columns(X: Any) -> list[int]:
    dtypes = as_table(X, "X").schema.dtypes() if is_frame(X) else []
    return [j for j, dtype in enumerate(dtypes) if getattr(dtype, "time_zone", None)]


def _time_columns(X: Any) -> dict[int, np.ndarray]:
    if isinstance(X, list | tuple):
        X = np.asarray(X)
    if isinstance(X, np.ndarray):
        return dict(enumerate(X.T)) if X.dtype.kind in "Mm" else {}
    dtypes = getattr(X, "dtypes", [None])
    if not is_frame(X) or all(getattr(dtype, "kind", "O") in "biuf" for dtype in dtypes):
        return {}
    columns = {}
    for j, series in enumerate(as_table(X, "X").iter_columns()):
        if series.dtype.is_temporal():
            present, values = present_values(series)
            if values.dtype.kind in "Mm":
                columns[j] = np.full(len(present), "NaT", values.dtype)
                columns[j][present] = values
    return columns
