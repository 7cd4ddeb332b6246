"""Data frames and series of any library, through narwhals, which loads with the first of them."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from .._util.spelling import listed, missing_column, suggestion
from .labels import Labels
from .text import doubt_about

if TYPE_CHECKING:
    import narwhals
    import pandas

_FRAME_LIBRARIES = {"pandas", "polars", "pyarrow", "modin", "cudf", "narwhals"}
_CELLS_TO_EXAMINE = 100_000  # of a column of text, for a message


@dataclass(frozen=True, eq=False)
class Labelled:
    """Numbers that a layer over the estimators has already read, with their names."""

    values: np.ndarray
    labels: Labels

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)


def is_frame(value: object) -> bool:
    return isinstance(value, Labelled) or any(
        cls.__module__.partition(".")[0] in _FRAME_LIBRARIES for cls in type(value).__mro__
    )


def read_frame(
    value: object, name: str, columns: tuple[Hashable, ...] | None = None
) -> tuple[np.ndarray, Labels]:
    """A frame as a 2-D array, or a series as a 1-D one, with nulls as NaN.

    With `columns`, a frame gives those columns in that order, and so does one row of a frame.
    """
    if isinstance(value, Labelled):
        return value.values, value.labels
    import narwhals.stable.v2 as nw

    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(
        value, pandas.Index | pandas.api.extensions.ExtensionArray
    ):
        return read_frame(pandas.Series(value), name)[0], Labels()  # these have no row labels
    table = as_table(value, name)
    if not isinstance(table, nw.DataFrame | nw.Series):
        return np.asarray(value), Labels()
    rows = nw.maybe_get_index(table)
    if isinstance(table, nw.Series):
        if columns is not None and rows is not None and _is_one_row(rows, columns):
            return read_frame(table.to_native().to_frame().T, name, columns)
        own = None if table.name is None or table.name == "" else (table.name,)
        return _joined([table], name, len(table))[:, 0], Labels(columns=own, rows=rows)
    names = tuple(table.columns) if columns is None else columns
    values = _joined(select(table, names, name), name, len(table), are_new=columns is not None)
    return values, Labels(columns=names, rows=rows)


def other_column(value: Any, columns: tuple[Hashable, ...] | None) -> str | None:
    """The name of a series, if it is given as the new values of a column with another name."""
    name = getattr(value, "name", None) if is_frame(value) else None
    if columns is None or len(columns) != 1 or not isinstance(columns[0], str):
        return None
    is_one_row = hasattr(value, "iloc") and _is_one_row(value.index, columns)
    return name if isinstance(name, str) and name not in ("", *columns) and not is_one_row else None


def by_name(row: Any, columns: tuple[Hashable, ...] | None, name: str) -> object:
    """The `columns` of a dict or a named tuple as a matrix. Anything else stays as it is."""
    if hasattr(row, "_asdict") and columns is not None and set(columns) & set(row._fields):
        row = row._asdict()
    if not isinstance(row, Mapping) or columns is None:
        return row
    _check_present(row, columns, name)
    values = [read_frame(row[x], name)[0] if is_frame(row[x]) else row[x] for x in columns]
    indexes = [row[x].index for x in columns if hasattr(row[x], "iloc")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError(f"The columns of {name} have different indexes. Make a data frame of it.")
    values = [np.ma.atleast_1d(np.ma.asarray(x)) for x in values]
    for column, x in zip(columns, values, strict=True):
        if x.dtype.kind not in "biufO":
            raise TypeError(f"Column {column!r} of {name} must hold numbers, as it did in the fit.")
    filled = [np.where(np.ma.getmask(x), np.nan, np.ma.getdata(x)) for x in values]
    return np.stack(np.broadcast_arrays(*filled), axis=-1)


def as_table(value: object, name: str) -> Any:
    """`value` as a narwhals frame or series, or unchanged if it is neither."""
    import narwhals.stable.v2 as nw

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
    return table


def select(table: Any, columns: tuple[Hashable, ...], name: str) -> list[Any]:
    """The `columns` of a narwhals frame, as series."""
    _check_present(dict.fromkeys(table.columns), columns, name)
    return [table.get_column(column) for column in columns]


def _check_present(
    table: Mapping[object, object], columns: tuple[Hashable, ...], name: str
) -> None:
    if absent := [column for column in columns if column not in table]:
        hint = suggestion(absent[0], [column for column in table if column not in columns])
        others = [column for column in table if column not in columns]
        hint = hint or (missing_column(absent[0], others) if len(others) == len(table) else "")
        raise ValueError(f"{name} lacks {absent}.{hint or f' It has {listed(table, 20)}.'}")


def present_values(column: "narwhals.Series") -> tuple[np.ndarray, np.ndarray]:
    """Where a narwhals series is not null, and its values there."""
    import narwhals.stable.v2 as nw

    if column.dtype == nw.Int128 or column.dtype == nw.UInt128:  # which NumPy lacks
        column = column.cast(nw.Float64)
    present = ~column.is_null().to_numpy().astype(bool)
    return present, np.asarray((column if present.all() else column.drop_nulls()).to_numpy())


def holds_numbers(column: "narwhals.Series", values: np.ndarray) -> bool:
    """Whether a narwhals series, whose present values are `values`, is real or boolean."""
    import narwhals.stable.v2 as nw

    if column.dtype.is_numeric() or column.dtype == nw.Boolean or not values.size:
        return True
    if column.dtype not in (nw.Object, nw.Unknown):
        return False
    if values.dtype != object:  # such as sparse columns
        return values.dtype.kind in "biuf"
    return all(map(is_real, values))


def is_real(x: object) -> bool:
    # NumPy counts a duration among the integers, whatever its unit.
    is_other = isinstance(x, complex | np.complexfloating | np.timedelta64)
    return isinstance(x, Number | np.bool_) and not is_other


def _is_one_row(index: "pandas.Index", columns: tuple[Hashable, ...]) -> bool:
    """Whether a series with this index is one row of a frame, rather than one column's values."""
    if len(columns) == 1:
        return isinstance(columns[0], str) and columns[0] in index
    return any(column in index for column in columns)


def _joined(
    columns: list["narwhals.Series"], name: str, n_rows: int, are_new: bool = False
) -> np.ndarray:
    import narwhals.stable.v2 as nw

    # An integer column, such as a time stamp, may need more digits than float32 has.
    dtypes = [column.dtype for column in columns if column.dtype != nw.Boolean]
    single = bool(dtypes) and all(dtype == nw.Float32 for dtype in dtypes)
    table = np.full((n_rows, len(columns)), np.nan, np.float32 if single else np.float64)
    for j, column in enumerate(columns):
        present, values = present_values(column)
        # The fit has settled that these are numbers, so a category of 4 is the number 4.
        is_number = are_new and column.dtype in (nw.Categorical, nw.Enum)
        if not (holds_numbers(column, values) or (is_number and all(map(is_real, values)))):
            raise TypeError(_describe_other(column, values, name, are_new))
        table[slice(None) if len(values) == n_rows else present, j] = values
    return table


def _describe_other(column: "narwhals.Series", values: np.ndarray, name: str, are_new: bool) -> str:
    import narwhals.stable.v2 as nw

    which = name if column.name in (None, "") else f"Column {column.name!r} of {name}"
    kind = values.dtype if column.dtype == nw.Unknown else type(column.dtype).__name__
    cells = values[:_CELLS_TO_EXAMINE].tolist()
    advice = doubt_about("It", Counter(x for x in cells if isinstance(x, str) or is_real(x)))
    advice = advice or f"It starts with {listed(values[:3])}. Convert it."
    if name == "X" and not are_new:
        advice += " For a regression, rx.formula encodes text, dates and categories."
    return f"{which} holds {kind} values, not real numbers. {advice}"


def check_alignment(of_x: Labels, of_y: Labels, name: str = "y") -> None:
    if of_y.columns is not None and len(of_y.columns) > 1:
        raise ValueError(
            f"y is a frame of {len(of_y.columns)} columns. Select one, or pass y.to_numpy().T to "
            "fit each as a member of a stack."
        )
    if of_x.rows is not None and of_y.rows is not None and not of_x.rows.equals(of_y.rows):
        raise ValueError(
            f"X and {name} have different indexes, so their rows may not match. Align them, for "
            f"instance with {name}.loc[X.index], or pass {name}.to_numpy() to match rows by "
            "position."
        )


def with_row_labels(values: object, labels: Labels, name: str) -> object:
    """One value for each row, as a pandas Series if the data had a pandas index."""
    if labels.rows is None or not isinstance(values, np.ndarray) or values.ndim != 1:
        return values
    import pandas

    return pandas.Series(values, index=labels.rows, name=name)
