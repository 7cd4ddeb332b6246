"""From ``groups=`` to an integer for each row's cluster, in each of one or two ways."""

from collections.abc import Hashable, Mapping, Sequence, Sized
from typing import NamedTuple

import numpy as np

from .._backend import is_array, to_host
from .._util.spelling import listed, suggestion
from .frames import as_table, is_frame, select
from .labels import Labels
from .partition import label_columns, partition

_MOST_WAYS = 2


class ClusterCodes(NamedTuple):
    """``(ways, members, n)`` integers, with -1 for no label. All members may share one set."""

    codes: np.ndarray


class NamedColumns(NamedTuple):
    """The table that a formula was fitted to, in which ``groups=`` looks up names."""

    frame: object
    names: list[Hashable]
    rows: np.ndarray | None = None  # the fit's, if they are not all

    def column(self, name: str) -> object:
        (series,) = select(as_table(self.frame, "The data"), (name,), "The data")
        return series if self.rows is None else series[self.rows]

    def take(self, rows: np.ndarray) -> "NamedColumns":
        return self._replace(rows=rows if self.rows is None else self.rows[rows])


def cluster_codes(groups: object, n_rows: int, labels: Labels) -> ClusterCodes:
    """`groups` is one or two columns of labels, or their names. `labels` are the data's."""
    if isinstance(groups, ClusterCodes):
        return groups
    columns = _columns(groups, n_rows, labels)
    codes = np.full((len(columns), 1, n_rows), -1)
    for way, column in enumerate(columns):
        has_length = isinstance(column, Sized) and getattr(column, "shape", None) != ()
        if has_length and len(column) > n_rows:
            raise ValueError(
                f"The data has {n_rows:,} rows, but groups has {len(column):,} labels. For fits by "
                "group or window, pass the whole table's labels to their result's to_frame."
            )
        found = partition(column, n_rows, Labels(), omit=True)
        codes[way, 0, found.order] = np.arange(found.sizes.size).repeat(found.sizes)
    return ClusterCodes(codes)


def _columns(groups: object, n_rows: int, labels: Labels) -> list[Sequence[object]]:
    """The columns of labels that `groups` holds or names."""
    parts = _parts(groups, n_rows)
    _refuse_many(len(parts))
    named = [_named(part, labels) if isinstance(part, str) else part for part in parts]
    columns = [x for part in named for x in label_columns(part, labels)[0]]
    _refuse_many(len(columns))
    return columns


def _refuse_many(n_columns: int) -> None:
    if not 1 <= n_columns <= _MOST_WAYS:
        raise ValueError(
            f"groups takes one or two columns of clusters, but has {n_columns:,}. Leave out a "
            "column that is nested in another, or combine columns into one label for each row."
        )


def _parts(groups: object, n_rows: int) -> list[object]:
    """Split arrays, mappings and sequences of columns or names. A frame stays whole."""
    if isinstance(groups, Mapping):
        return list(groups.values())
    if isinstance(groups, list | tuple):
        if len(groups) != n_rows and all(map(_is_column_or_name, groups)):
            is_text = all(isinstance(x, str) for x in groups)
            are_labels = is_text and len(set(groups)) < len(groups)  # but of the wrong length
            return [groups] if are_labels else list(groups)
        # Lists are the rows of a table, while a tuple is hashable and so is one label.
        if groups and all(isinstance(row, list) for row in groups):
            return list(zip(*groups, strict=True))
    elif not is_frame(groups) and is_array(groups) and getattr(groups, "ndim", 0) == 2:
        table = groups if np.ma.isMaskedArray(groups) else to_host(groups)
        if len(table) != n_rows:
            raise ValueError(
                f"groups has the shape {table.shape}, but needs a row for each of the data's "
                f"{n_rows:,} rows, and one or two columns."
            )
        return list(table.T)
    return [groups]


def _is_column_or_name(x: object) -> bool:
    if isinstance(x, str | list | tuple | range) or is_frame(x):
        return True
    return is_array(x) and getattr(x, "ndim", 0) == 1


def _named(name: str, labels: Labels) -> object:
    """A column of a formula's table, or else a level of the data's index."""
    table = getattr(labels.design, "table", None)
    names: list[Hashable] = [] if table is None else table.names
    if table is not None and name in names:
        return table.column(name)
    levels = [x for x in getattr(labels.rows, "names", ()) if x is not None]
    if name in levels:
        return labels.rows.get_level_values(name)
    if table is None:
        raise TypeError(
            f"groups must hold a label for each row, such as table[{name!r}]. A name needs a level "
            "of the index, or a formula's table, which a saved fit does not keep."
        )
    hint = suggestion(name, names + levels) or f" Its columns are {listed(names)}."
    raise ValueError(f"groups names {name!r}, which the table lacked when it was fitted.{hint}")
