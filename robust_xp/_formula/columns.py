"""The columns of a table from any library, as plain arrays."""

import datetime
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._data.frames import holds_numbers, present_values
from .stored import Column

Series = nw.Series[Any]

SEVERAL_ZONES = "several"  # in place of the zone of a column whose times each have their own
_MEAN_MONTH = np.timedelta64(2_629_746, "s")


def read_column(series: Series) -> Column:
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


class SeriesAt(dict[Hashable, pd.Series]):
    """The columns at a mask of complete rows. Series are slow to make, so each waits for a use."""

    def __init__(self, columns: Mapping[Hashable, Column], rows: np.ndarray) -> None:
        self.columns, self.rows, self.n_rows = columns, rows, int(np.count_nonzero(rows))

    def __missing__(self, name: Hashable) -> pd.Series:
        return self.setdefault(name, as_series(self.columns[name], self.rows))

    def numbers(self, name: Hashable) -> np.ndarray | None:
        """A column as floats, if it holds numbers or truths."""
        column = self.columns[name]
        if column.levels is not None or column.values.dtype.kind not in "biuf":
            return None
        values = column.values.astype(float, copy=False)
        return values if len(values) == self.n_rows else values[self.rows[column.present]]

    def take(self, names: Iterable[Hashable], places: np.ndarray) -> "SeriesAt":
        """Some columns at these places among the rows, with the categories that they have here."""
        rows = np.flatnonzero(self.rows)[places]
        part = SeriesAt({x: self.columns[x].take(rows) for x in names}, np.ones(len(rows), bool))
        part.update({x: self[x].iloc[places].reset_index(drop=True) for x in part.columns})
        return part


def _categories(series: Series) -> Column:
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


def _length_of_interval(interval: pd.DateOffset) -> np.timedelta64:
    """Of PyArrow's months, days and nanoseconds."""
    rest = np.timedelta64(interval.days, "D") + np.timedelta64(interval.nanoseconds // 1000, "us")
    return interval.months * _MEAN_MONTH + rest
