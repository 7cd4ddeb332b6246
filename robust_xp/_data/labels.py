"""The names that came with the data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from .dimensions import Dimensions


@dataclass(frozen=True)
class Labels:
    """Column names, row labels and the response's name, each None where the data had none.

    `design` turns new data into rows of predictors, for a fit that came from a formula.
    `dimensions` are those of xarray's arrays, which later arguments are checked against.
    """

    columns: tuple[Any, ...] | None = None
    response: Any = None
    rows: Any = field(default=None, hash=False)
    design: Callable[[Any], Any] | None = field(default=None, hash=False)
    dimensions: Dimensions = field(default=(), hash=False)

    def __eq__(self, other: object) -> bool:
        # JAX compares these to reuse compiled code, and an index compares element by element.
        return (
            isinstance(other, Labels)
            and (self.columns, self.response) == (other.columns, other.response)
            and self.rows is other.rows
            and self.design is other.design
        )

    def column_names(self, n_columns: int) -> list[str]:
        """A name for each column, for tables and plots."""
        if self.columns is None:
            return [f"x{j}" for j in range(n_columns)]
        return [str(name) for name in self.columns]

    def row_name(self, row: int) -> str:
        label = row if self.rows is None else self.rows[row]
        return f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)

    def describe_row(self, row: int) -> str:
        label = self.row_name(row)
        return f"row {row}" if label == str(row) else f"row {row} (label {label!r})"

    def describe_columns(self, positions: Iterable[int]) -> str:
        names = [str(j) if self.columns is None else repr(self.columns[j]) for j in positions]
        if len(names) == 1:
            return f"column {names[0]}"
        return f"columns {', '.join(names[:-1])} and {names[-1]}"
