"""Data frames and series of any library, through narwhals."""

import sys
from typing import Any

import numpy as np

from .._extras import require
from .labels import Labels

_FRAME_LIBRARIES = {"pandas", "polars", "pyarrow", "modin", "cudf", "narwhals"}


def is_frame(value: object) -> bool:
    return any(cls.__module__.partition(".")[0] in _FRAME_LIBRARIES for cls in type(value).__mro__)


def read_frame(
    value: Any, name: str, columns: tuple[Any, ...] | None = None
) -> tuple[np.ndarray, Labels]:
    """A frame as a 2-D array, or a series as a 1-D one, with nulls as NaN.

    With `columns`, a frame gives those columns in that order.
    """
    nw = require("narwhals", "frames")
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow is not None and isinstance(value, pyarrow.Array):
        value = pyarrow.chunked_array([value])
    elif pyarrow is not None and isinstance(value, pyarrow.RecordBatch):
        value = pyarrow.Table.from_batches([value])
    try:
        table = nw.from_native(value, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"{name} has columns with the same name. {error}") from None
    if isinstance(table, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect it first.")
    if not isinstance(table, nw.DataFrame | nw.Series):  # such as a pandas Index
        return np.asarray(value), Labels()
    rows = nw.maybe_get_index(table)
    if isinstance(table, nw.Series):
        names = None if table.name in (None, "") else (table.name,)
        return _joined([table], name, len(table))[:, 0], Labels(columns=names, rows=rows)
    names = tuple(table.columns) if columns is None else columns
    absent = [column for column in names if column not in table.columns]
    if absent:
        raise ValueError(f"{name} lacks {absent}. The fit has the columns {list(names)}.")
    series = [table.get_column(column) for column in names]
    return _joined(series, name, len(table)), Labels(columns=names, rows=rows)


def _joined(columns: list[Any], name: str, n_rows: int) -> np.ndarray:
    nw = sys.modules["narwhals"]
    for column in columns:
        if not (column.dtype.is_numeric() or column.dtype == nw.Boolean):
            raise TypeError(
                f"Column {column.name!r} of {name} holds {type(column.dtype).__name__} values, not "
                "numbers. Convert it, or let rx.formula encode text, dates and categories."
            )
    single = bool(columns) and all(column.dtype == nw.Float32 for column in columns)
    values = np.empty((n_rows, len(columns)), np.float32 if single else np.float64)
    for j, column in enumerate(columns):
        present = ~column.is_null().to_numpy().astype(bool)
        values[:, j] = np.nan
        values[present, j] = column.drop_nulls().to_numpy()
    return values


def check_alignment(of_x: Labels, of_y: Labels) -> None:
    if of_x.rows is not None and of_y.rows is not None and not of_x.rows.equals(of_y.rows):
        raise ValueError(
            "X and y have different indexes, so their rows may not match. Align them, for instance "
            "with y.loc[X.index], or pass y.to_numpy() to match rows by position."
        )


def with_row_labels(values: Any, labels: Labels, name: str) -> Any:
    """One value for each row, as a pandas Series if the data had a pandas index."""
    if labels.rows is None or not isinstance(values, np.ndarray) or values.ndim != 1:
        return values
    return require("pandas", "frames").Series(values, index=labels.rows, name=name)
