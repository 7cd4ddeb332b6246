"""What a formula fit stores: text and plain arrays, which need neither formulaic nor pandas."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from .._data.cluster_labels import NamedColumns


class Column(NamedTuple):
    """Where a column is not missing, and its values there. Times with a `zone` are in UTC."""

    present: np.ndarray
    values: np.ndarray
    levels: list[Hashable] | None = None
    ordered: bool = False
    zone: tzinfo | str | None = None

    def take(self, rows: np.ndarray) -> "Column":
        """The column at these positions."""
        present = self.present[rows]
        if len(self.values) < len(self.present):
            rows = np.searchsorted(np.flatnonzero(self.present), rows[present])
        return self._replace(present=present, values=self.values[rows])


@dataclass(eq=False)
class Stored:
    """A formula, and all that it read from its table and from the caller's scope."""

    text: str
    available: list[Hashable]  # what "." stands for
    columns: dict[Hashable, Column]
    n_rows: int
    objects: dict[str, object]  # from the caller's scope
    modules: dict[str, str]
    removed: tuple[str, ...] = ()  # terms of the text that `without` took out
    aliased: tuple[int, ...] = ()  # columns of the encoding that X lacks
    as_in_r: bool = True  # False for coefficients that were fitted with NumPy's arithmetic
    # What each variable's transforms learnt, by its label, if `columns` has only a few of the rows.
    states: dict[str, dict[int, object]] | None = None
    table: NamedColumns | None = None  # never saved, since the formula may use little of it


def complete_rows(columns: Mapping[Hashable, Column], n_rows: int) -> np.ndarray:
    complete = np.ones(n_rows, bool)
    for column in columns.values():
        if len(column.values) < n_rows:
            complete &= column.present
    return complete


def spread(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values` at the rows of a mask, with NaN between them."""
    if len(values) == len(rows):
        return values
    full = np.full((len(rows), *values.shape[1:]), np.nan)
    full[rows] = values
    return full
