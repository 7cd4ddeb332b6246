"""The columns of a table from any library, as plain arrays."""

import datetime
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._data.frames import as_table, holds_numbers, is_frame, present_values, select
from .design import Column

SEVERAL_ZONES = "several"  # in place of the zone of a column whose times each have their own
_MEAN_MONTH = np.timedelta64(2_629_746, "s")


def read_table(data: Any) -> tuple[nw.DataFrame[Any], Any]:
    """A narwhals frame, and its row labels if it has any."""
    if isinstance(data, pd.Series) and not isinstance(data.index, pd.RangeIndex):
        data = data.to_dict()  # one row of a frame
    elif isinstance(data, pd.Series):
        data = dict(enumerate(data))
    elif hasattr(data, "_asdict"):
        data = data._asdict()
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    elif isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return as_table(pd.DataFrame(data), "The data"), None
    if isinstance(data, Mapping):
        labelled = any(isinstance(column, pd.Series) for column in data.values())
        columns = {name: _for_pandas(column) for name, column in data.items()}
        if not any(np.ndim(column) for column in columns.values()):
            columns = {name: [value] for name, value in columns.items()}
        frame = pd.DataFrame(columns)
        return as_table(frame, "The data"), frame.index if labelled else None
    table = as_table(data, "The data") if is_frame(data) else None
    if not isinstance(table, nw.DataFrame):
        raise TypeError(
            f"A formula needs a data frame or a dict of columns, not {type(data).__name__}."
        )
    return table, nw.maybe_get_index(table)


def read_columns(table: nw.DataFrame[Any], names: Iterable[Hashable]) -> dict[Hashable, Column]:
    names = tuple(names)
    return dict(zip(names, map(read_column, select(table, names, "The data")), strict=True))


def read_column(series: nw.Series[Any]) -> Column:
    """Numbers, truths, dates, durations or objects, whichever of its many dtypes holds them."""
    if series.dtype == nw.Enum or series.dtype == nw.Categorical:
        return _categories(series)
    present, values = present_values(series)
    if values.dtype.kind in "Mm":
        unit = np.datetime_data(values.dtype)[0]
        if unit not in ("s", "ms", "us", "ns"):  # those that pandas has
            values = values.astype(f"{values.dtype.kind}8[s]")
        native = getattr(series.to_native(), "dtype", None)
        zone = getattr(native, "tz", None) or getattr(series.dtype, "time_zone", None)
        return Column(present, values.copy(), zone=zone)
    if values.dtype.kind in "biu":
        return Column(present, values.copy())
    if holds_numbers(series, values):
        truths = values.dtype == object and all(isinstance(x, bool | np.bool_) for x in values)
        values = values.astype(bool if truths else np.float64)
        finite = np.isfinite(values)
        if not finite.all():
            present[present], values = finite, values[finite]
        return Column(present, values)
    if values.dtype.kind == "c" or series.dtype.is_nested():
        what = "complex numbers" if values.dtype.kind == "c" else "several values in a cell"
        raise TypeError(f"Column {series.name!r} holds {what}. Make real columns of it.")
    return from_objects(present, values.astype(object))


def from_objects(present: np.ndarray, values: np.ndarray) -> Column:
    """Dates and durations as NumPy's, and other objects as they are."""
    if not values.size or isinstance(values[0], str):
        return Column(present, values)
    kinds = set(map(type, values))

    def are(*classes: type) -> bool:
        return all(issubclass(kind, classes) for kind in kinds)

    if are(pd.Period):
        return Column(present, pd.to_datetime([x.start_time for x in values]).to_numpy())
    if are(datetime.date, np.datetime64):
        zones = {str(zone): zone for zone in {getattr(x, "tzinfo", None) for x in values}}
        if "None" not in zones or len(zones) == 1:
            zone = next(iter(zones.values())) if len(zones) == 1 else SEVERAL_ZONES
            times = pd.to_datetime(values, utc=True).tz_convert(None)
            return Column(present, times.to_numpy(), zone=zone)
    if are(datetime.timedelta, np.timedelta64):
        return Column(present, pd.to_timedelta(values).to_numpy())
    if are(datetime.time):
        since_midnight = [x.replace(tzinfo=None).isoformat() for x in values]
        return Column(present, pd.to_timedelta(since_midnight).to_numpy())
    if are(pd.DateOffset) and all({*x.kwds} == {"months", "days", "nanoseconds"} for x in values):
        return Column(present, np.array([_length_of_interval(x) for x in values]))
    return Column(present, values)


def as_series(column: Column, rows: np.ndarray | None = None) -> pd.Series:
    """The values at `rows`, a mask of rows where the column is present; by default all of those."""
    whole = rows is None or rows.all()
    values = column.values if whole or rows is None else column.values[rows[column.present]]
    if column.levels is not None:
        return pd.Series(pd.Categorical(values, column.levels, column.ordered))
    series = pd.Series(values, dtype=values.dtype)
    if column.zone is None:
        return series
    series = series.dt.tz_localize("UTC")
    return series if column.zone == SEVERAL_ZONES else series.dt.tz_convert(column.zone)


def _categories(series: nw.Series[Any]) -> Column:
    native = series.to_native()
    if isinstance(getattr(native, "dtype", None), pd.CategoricalDtype):
        codes, levels = native.cat.codes.to_numpy(), native.cat.categories
        values = levels.to_numpy(object)[codes[codes >= 0]]
        return Column(codes >= 0, values, levels.to_list(), native.cat.ordered)
    if isinstance(getattr(native, "dtype", None), pd.ArrowDtype):
        series = nw.from_native(native.array.__arrow_array__(), series_only=True)
    present = ~series.is_null().to_numpy().astype(bool)
    values = np.array(series.drop_nulls().to_list(), dtype=object)
    if series.dtype == nw.Enum:
        return Column(present, values, list(series.dtype.categories), True)  # type: ignore[attr-defined]
    if series.implementation.is_polars():  # whose levels have no fixed order
        return Column(present, values, sorted(set(values)))
    levels = [x for x in series.cat.get_categories().to_list() if x is not None]
    return Column(present, values, levels, nw.is_ordered_categorical(series))


def _length_of_interval(interval: Any) -> np.timedelta64:
    """Of PyArrow's months, days and nanoseconds."""
    rest = np.timedelta64(interval.days, "D") + np.timedelta64(interval.nanoseconds // 1000, "us")
    return interval.months * _MEAN_MONTH + rest


def _for_pandas(column: Any) -> Any:
    """An entry of a dict, in a form that pandas reads without losing its nulls, levels or zone."""
    if not is_frame(column) or type(column).__module__.startswith("pandas"):
        return column.item() if isinstance(column, np.ndarray) and not column.ndim else column
    series = as_table(column, "The data")
    if not isinstance(series, nw.Series):
        return column.as_py() if hasattr(column, "as_py") else column
    read = read_column(series)
    values = as_series(read).set_axis(np.flatnonzero(read.present))
    return values.reindex(range(len(series))).array
