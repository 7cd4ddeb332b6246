"""From a label for each row to the rows of each group."""

import sys
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backend import arrays_in, is_array, to_host
from .._util.spelling import listed
from .frames import as_table, is_frame
from .labels import Labels
from .report import warn
from .text import twin_levels

if TYPE_CHECKING:
    import narwhals


@arrays_in()
@dataclass(frozen=True, eq=False)
class Partition:
    """The groups' `keys`, and the `names` of their parts. Group i has `sizes[i]` rows.

    `order` lists the rows group by group, each in its order in the table.
    """

    keys: list[Any]
    names: tuple[Hashable, ...]
    order: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray

    def rows(self, group: int) -> np.ndarray:
        return self.order[self.starts[group] : self.starts[group] + self.sizes[group]]

    def rows_of(self, groups: np.ndarray) -> np.ndarray:
        """The rows of several groups, one group after another."""
        sizes = self.sizes[groups]
        shifts = self.starts[groups] - (sizes.cumsum() - sizes)
        return self.order[np.arange(sizes.sum()) + shifts.repeat(sizes)]

    def crossed(self, name: str, labels: tuple[Hashable, ...]) -> "Partition":
        """Each group once for each of the `labels`, which becomes the last part of its key."""
        keys = [(key,) for key in self.keys] if len(self.names) == 1 else self.keys
        groups = np.arange(len(keys)).repeat(len(labels))
        sizes = self.sizes[groups]
        return Partition(
            [(*key, label) for key in keys for label in labels],
            (*self.names, f"{name}_" if name in self.names else name),
            self.rows_of(groups),
            sizes,
            sizes.cumsum() - sizes,
        )

    def describe(self, group: int) -> str:
        return listed([self.keys[group]])


def partition(groups: object, n_rows: int, labels: Labels, omit: bool) -> Partition:
    """`groups` is a column of labels, or several in a frame or list. `labels` are the data's."""
    columns, names = label_columns(groups, labels)
    codes, keys = _factorized(columns[0], names[0], n_rows)
    if len(columns) > 1:
        keys = [(key,) for key in keys]
    for column, name in zip(columns[1:], names[1:], strict=True):
        inner, levels = _factorized(column, name, n_rows)
        pairs = np.where((codes < 0) | (inner < 0), np.nan, codes * len(levels) + inner)
        codes, seen = _from_array(pairs)
        keys = [(*keys[int(x) // len(levels)], levels[int(x) % len(levels)]) for x in seen]
    n_missing = np.count_nonzero(codes < 0)
    if not keys:
        raise ValueError("There are no groups: no row has a label.")
    if n_missing and not omit:
        raise ValueError(
            f"The group of {labels.describe_row(int(codes.argmin()))} is missing. Rows without "
            f"one: {n_missing:,}. Pass nan_policy='omit' to leave them out."
        )
    # NumPy sorts 16-bit integers by radix, in linear time.
    short = codes.astype(np.int16) if len(keys) < 2**15 else codes
    order = np.argsort(short, kind="stable")[n_missing:]
    sizes = np.bincount(codes + 1)[1:]
    return Partition(keys, names, order, sizes, sizes.cumsum() - sizes)


def label_columns(groups: object, labels: Labels) -> tuple[list[Any], tuple[Any, ...]]:
    if isinstance(groups, list) and groups and is_frame(groups[0]):
        pairs = [label_columns(column, labels) for column in groups]
        return [x for pair in pairs for x in pair[0]], tuple(x for pair in pairs for x in pair[1])
    if not is_frame(groups):
        return [groups], ("group",)
    import narwhals.stable.v2 as nw

    table = as_table(groups, "groups")
    if not isinstance(table, nw.DataFrame | nw.Series):  # a pandas index or array
        pandas = sys.modules["pandas"]
        if isinstance(groups, pandas.MultiIndex):
            return label_columns(groups.to_frame(index=False), Labels())
        return label_columns(pandas.Series(groups), Labels())
    index = nw.maybe_get_index(table)
    if index is not None and labels.rows is not None and not index.equals(labels.rows):
        raise ValueError(
            "The data and groups have different indexes, so their rows may not match. Align them, "
            "or pass groups.to_numpy() to match rows by position."
        )
    columns = [table] if isinstance(table, nw.Series) else list(table.iter_columns())
    return columns, tuple("group" if x.name in (None, "") else x.name for x in columns)


def _factorized(column: Any, name: object, n_rows: int) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the sorted labels, or -1 if it has none; and those labels."""
    if is_frame(column):
        codes, keys = _from_series(column)
    elif isinstance(column, list | tuple | range):
        codes, keys = _from_objects(column)
    elif np.ma.isMaskedArray(column) and column.ndim == 1:
        codes, keys = _from_objects(column.tolist())
    elif is_array(column) and column.ndim == 1:
        codes, keys = _from_array(to_host(column))
    else:
        raise TypeError(
            "groups must have one label for each row, as a list, a 1-D array, a series or a frame, "
            f"but is {type(column).__name__} of shape {np.shape(column)}."
        )
    if len(codes) != n_rows:
        raise ValueError(f"The data has {n_rows:,} rows, but groups has {len(codes):,} labels.")
    if twins := twin_levels([key for key in keys if isinstance(key, str)]):
        warn(
            f"The labels {listed(twins, 8)} of {name!r} differ only by spaces, case or stray "
            "marks, and each is fitted as a group of its own. If that is not meant, merge them, as "
            "with .str.strip() and .str.lower()."
        )
    return codes, keys


def _from_series(series: "narwhals.Series") -> tuple[np.ndarray, list[object]]:
    import narwhals.stable.v2 as nw

    if series.implementation.is_pandas():
        codes, keys = series.to_native().factorize(sort=True)
        return codes, keys.to_list()
    if series.dtype == nw.String or series.dtype == nw.Enum:
        keys = series.drop_nulls().unique().sort().to_list()
        places = series.replace_strict(keys, list(range(len(keys))), return_dtype=nw.Int64)
        return places.fill_null(-1).to_numpy(), keys
    if series.dtype.is_numeric() and not series.null_count():
        return _from_array(series.to_numpy())
    return _from_objects(series.to_list())


def _from_array(values: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    if values.dtype.kind in "OUST":
        return _from_objects(values.tolist())
    present = values == values  # neither NaN nor NaT
    codes = np.full(len(values), -1)
    keys, codes[present] = np.unique(values[present], return_inverse=True)
    return codes, list(keys) if values.dtype.kind in "Mm" else keys.tolist()


def _from_objects(values: Any) -> tuple[np.ndarray, list[object]]:
    places = dict.fromkeys(values, -1)
    keys = [key for key in places if not _is_null(key)]
    try:
        keys.sort()
    except TypeError:  # such as numbers beside text
        keys.sort(key=lambda key: (type(key).__name__, str(key)))
    places.update(zip(keys, range(len(keys)), strict=True))
    return np.fromiter(map(places.__getitem__, values), int, len(values)), keys


def _is_null(key: object) -> bool:
    try:
        return key is None or bool(key != key)
    except TypeError:  # pandas' NA
        return True
