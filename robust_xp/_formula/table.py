"""The data of a formula, in whichever form it comes, as a table with named columns."""

import functools
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._backend import Array
from .._data.cluster_labels import NamedColumns
from .._data.frames import as_table, is_frame, select
from .._data.options import check_size, shape_of
from .columns import Series, as_series, read_column
from .stored import Column

_PLAIN_IN_POLARS = {"Float64", "Float32", "Int64", "Int32", "Int16", "Int8", "Boolean"}
_FLOAT64 = np.dtype(np.float64)


class Table:
    """A frame of pandas, Polars or narwhals, and the labels of its `rows` if it has any.

    Plain numbers are read directly, because narwhals would take longer than a small fit does.
    """

    def __init__(self, native: pd.DataFrame, rows: pd.Index | None) -> None:
        self.native, self.rows, self.n_rows = native, rows, len(native)
        self.is_pandas = type(native) is pd.DataFrame
        self.names: list[Hashable] = native.columns.tolist() if self.is_pandas else native.columns
        self.places = {name: j for j, name in enumerate(self.names)}
        if len(self.places) < len(self.names):
            as_table(native, "The data")  # which names the repeated columns in its error

    @functools.cached_property
    def frame(self) -> nw.DataFrame[Any]:
        return as_table(self.native, "The data")

    def series(self, names: Sequence[Hashable]) -> list[Series]:
        return select(self.frame, tuple(names), "The data") if names else []

    def snapshot(self) -> NamedColumns:
        """The columns as they are now, even if their owner sorts them later. It copies no data."""
        frame = self.native
        if self.is_pandas:
            frame = frame.copy(deep=False)
        elif _is_polars_frame(frame):
            frame = frame.clone()
        elif self.frame.implementation.is_pandas():  # a subclass
            frame = self.frame.to_native().copy(deep=False)
        return NamedColumns(frame, self.names)

    def read(self, names: Sequence[Hashable]) -> dict[Hashable, Column]:
        plain = self._plain_numbers([name for name in names if name in self.places])
        others = [name for name in names if name not in plain]
        series = dict(zip(others, self.series(others), strict=True))
        return {x: _of_numbers(plain[x]) if x in plain else read_column(series[x]) for x in names}

    def _plain_numbers(self, names: list[Hashable]) -> dict[Hashable, np.ndarray]:
        """Those of the columns that their library keeps as NumPy would."""
        if self.is_pandas:
            is_mostly_read = 2 * len(names) > len(self.names)
            if is_mostly_read and set(self.native.dtypes.values) == {_FLOAT64}:
                matrix = self.native.to_numpy()  # quicker than a series for each column
                return {name: matrix[:, self.places[name]] for name in names}
            arrays: dict[Hashable, Array] = {x: self.native[x] for x in names if isinstance(x, str)}
            return {name: x.values for name, x in arrays.items() if _has_numpy_numbers(x)}
        if _is_polars_frame(self.native):
            arrays = {name: self.native.get_column(name) for name in names}
            return {
                name: x.to_numpy()
                for name, x in arrays.items()
                if type(x.dtype).__name__ in _PLAIN_IN_POLARS and not x.null_count()
            }
        return {}


def read_table(data: object) -> Table:
    """From a frame, a dict of columns, records, or one row."""
    if isinstance(data, pd.DataFrame) and type(data) is pd.DataFrame:  # and not a subclass
        return Table(data, data.index)
    if _is_polars_frame(data):
        return Table(data, None)
    if isinstance(data, pd.Series) and not isinstance(data.index, pd.RangeIndex):
        data = data.to_dict()  # one row of a frame
    elif isinstance(data, pd.Series):
        data = dict(enumerate(data))
    elif hasattr(data, "_asdict"):
        data = data._asdict()
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    elif isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return Table(pd.DataFrame(data), None)
    if isinstance(data, Mapping):
        for column in data.values():
            check_size(shape_of(column)[:1], "The data")
        labelled = any(isinstance(column, pd.Series) for column in data.values())
        columns = {name: _for_pandas(column) for name, column in data.items()}
        if not any(np.ndim(column) for column in columns.values()):
            columns = {name: [value] for name, value in columns.items()}
        frame = pd.DataFrame(columns)
        return Table(frame, frame.index if labelled else None)
    table = as_table(data, "The data") if is_frame(data) else None
    if not isinstance(table, nw.DataFrame):
        raise TypeError(
            f"A formula needs a data frame or a dict of columns, not {type(data).__name__}."
        )
    return Table(table, nw.maybe_get_index(table))


def _is_polars_frame(data: object) -> bool:
    return type(data) is getattr(sys.modules.get("polars"), "DataFrame", None)


def _has_numpy_numbers(series: pd.Series) -> bool:
    dtype = getattr(series, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _of_numbers(values: np.ndarray) -> Column:
    values = values.astype(np.float64 if values.dtype.kind == "f" else values.dtype)
    finite = np.isfinite(values)
    return Column(finite, values if np.count_nonzero(finite) == len(values) else values[finite])


def _for_pandas(column: Array) -> Array:
    """An entry of a dict, in a form that pandas reads without losing its nulls, levels or zone."""
    if not is_frame(column) or type(column).__module__.startswith("pandas"):
        return column.item() if isinstance(column, np.ndarray) and not column.ndim else column
    series = as_table(column, "The data")
    if not isinstance(series, nw.Series):
        return column.as_py() if hasattr(column, "as_py") else column
    read = read_column(series)
    values = as_series(read).set_axis(np.flatnonzero(read.present))
    return values.reindex(range(len(series))).array
