"""The names that came with the data."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .dimensions import Dimensions

_MOST_NAMED = 10  # columns in a message; of more, only the first few are named


@dataclass(frozen=True)
class Labels:
    """Column names, row labels and the response's name, each None where the data had none.

    `design` turns new data into rows of predictors, for a fit that came from a formula.
    `dimensions` are those of xarray's arrays, which later arguments are checked against.
    `members` label the last axis of a stack, as the columns of a frame of responses do.
    """

    columns: tuple[Any, ...] | None = None
    response: Any = None
    rows: Any = field(default=None, hash=False)
    design: Callable[[Any], Any] | None = field(default=None, hash=False)
    dimensions: Dimensions = field(default=(), hash=False)
    members: tuple[Hashable, ...] | None = field(default=None, hash=False)

    def __eq__(self, other: object) -> bool:
        # JAX compares these to reuse compiled code, and an index compares element by element.
        return (
            isinstance(other, Labels)
            and (self.columns, self.response) == (other.columns, other.response)
            and self.members == other.members
            and self.rows is other.rows
            and self.design is other.design
        )

    def column_names(self, n_columns: int) -> list[str]:
        """A name for each column, for tables and plots."""
        if self.columns is None:
            return [f"x{j}" for j in range(n_columns)]
        return [str(name) for name in self.columns]

    def members_of(self, stack: tuple[int, ...]) -> tuple[Hashable, ...] | None:
        """`members`, unless `jax.vmap` or the like has changed the axis that they label."""
        return self.members if self.members and stack[-1:] == (len(self.members),) else None

    def member_name(self, stack: tuple[int, ...], member: int) -> str:
        """The index that selects a member, given its place in the flattened stack."""
        parts = [str(place) for place in np.unravel_index(member, stack)]
        if members := self.members_of(stack):
            label = members[member % len(members)]
            if not isinstance(label, int | np.integer):
                parts[-1] = repr(label)
            elif str(label) != parts[-1]:  # an integer index is a position
                parts[-1] += f" (label {label})"
        return ", ".join(parts)

    def selected(self, places: np.ndarray | None) -> "Labels":
        """The labels of a selection, in which `places` gives each fit's place among `members`."""
        if self.members is None or places is None or not places.size:
            return replace(self, members=None)
        first = int(places.flat[0])
        if not places.ndim or (places.size > 1 and (places == first).all()):
            return replace(self, members=None, response=self.members[first])
        rows = places.reshape(-1, places.shape[-1])
        if (rows != rows[0]).any():
            return replace(self, members=None)
        return replace(self, members=tuple(self.members[j] for j in rows[0]))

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
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED // 2 :] = [f"{len(names) - _MOST_NAMED // 2:,} others"]
        return f"columns {', '.join(names[:-1])} and {names[-1]}"
