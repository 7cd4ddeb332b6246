"""What a formula fit keeps of its formula and its table."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data import Labels
from .._data.frames import Labelled
from .._util.extras import require

if TYPE_CHECKING:
    from .encoding import Encoding


class Column(NamedTuple):
    """Where a column is not missing, and its values there. Times with a `zone` are in UTC."""

    present: np.ndarray
    values: np.ndarray
    levels: list[Any] | None = None
    ordered: bool = False
    zone: Any = None

    def take(self, rows: np.ndarray) -> "Column":
        """The column at these positions."""
        present = self.present[rows]
        if len(self.values) < len(self.present):
            rows = np.searchsorted(np.flatnonzero(self.present), rows[present])
        return self._replace(present=present, values=self.values[rows])


class Term(NamedTuple):
    """A term of a formula, the labels of its variables, and its places among the columns of X.

    A term is marginal to those whose `variables` include its own. One that is wholly aliased has
    no `columns`.
    """

    label: str
    variables: frozenset[str]
    columns: tuple[int, ...]


@dataclass(eq=False)
class Design:
    """Turns a frame into the predictors of a formula, with the levels and knots of its first data.

    It is stored as text and plain arrays, from which the `encoding` is learnt again, so that a
    pickle does not depend on formulaic's release.
    """

    text: str
    available: list[Hashable]  # what "." stands for
    columns: dict[Hashable, Column]
    n_rows: int
    objects: dict[str, Any]  # from the caller's scope
    modules: dict[str, str]
    removed: tuple[str, ...] = ()  # terms of the text that `without` took out
    aliased: tuple[int, ...] = ()  # columns of the encoding that X lacks
    as_in_r: bool = True  # False for coefficients that were fitted with NumPy's arithmetic

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "as_in_r" not in state:  # version 1, whose "." skipped these two names
            self.as_in_r = False
            self.available = [name for name in self.available if name not in ("1", "Intercept")]

    def __call__(self, data: Any) -> np.ndarray:
        """The predictors at new rows; NaN for a row with a missing value."""
        require("formulaic", "formula")
        from .new_rows import predictors_at

        return predictors_at(self, data)

    @functools.cached_property
    def encoding(self) -> "Encoding":
        require("formulaic", "formula")
        from .encoding import Encoding

        return Encoding(self)

    @property
    def has_intercept(self) -> bool:
        return self.encoding.parsed.has_intercept

    @property
    def kept(self) -> list[int]:
        """The columns of the encoding that X has."""
        return [j for j in range(len(self.encoding.names)) if j not in self.aliased]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.encoding.names[j] for j in self.kept)

    @property
    def terms(self) -> list[Term]:
        """The terms in the order of their columns, without the intercept."""
        owners = [self.encoding.owners[j] for j in self.kept]
        return [
            Term(
                term.label,
                frozenset(variable.label for variable in term.variables),
                tuple(j for j, owner in enumerate(owners) if owner == place),
            )
            for place, term in enumerate(self.encoding.terms)
        ]

    def without(self, label: str) -> "Design":
        """The design of the formula less one term, on the same rows."""
        if label not in (labels := [term.label for term in self.terms]):
            raise ValueError(f"{label!r} is none of the terms {labels}.")
        return replace(self, removed=(*self.removed, label)).dealiased()

    def dealiased(self) -> "Design":
        """The design without the columns that earlier ones determine, as in R."""
        from .aliases import aliased_columns

        encoding = self.encoding
        design = replace(self, aliased=aliased_columns(encoding.X, self.has_intercept))
        design.encoding = encoding
        return design

    def take(self, rows: np.ndarray) -> "Design":
        """The design that these rows alone would give, less the same aliased columns."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return replace(self, columns=columns, n_rows=len(rows))

    def training_data(self, rows: Any) -> tuple[Labelled, Labelled]:
        """X and y for an estimator, with NaN in the rows that are missing. `rows` label them."""
        encoding = self.encoding
        X = encoding.X[:, self.kept] if self.aliased else encoding.X
        X, y = spread(X, encoding.used), spread(encoding.y, encoding.used)
        return (
            Labelled(X, Labels(columns=self.names, rows=rows, design=self)),
            Labelled(y, Labels(columns=(encoding.parsed.response.label,), rows=rows)),
        )


def complete_rows(columns: Mapping[Hashable, Column], n_rows: int) -> np.ndarray:
    return np.all([np.ones(n_rows, bool), *(column.present for column in columns.values())], axis=0)


def spread(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values` at the rows of a mask, with NaN between them."""
    if len(values) == len(rows):
        return values
    full = np.full((len(rows), *values.shape[1:]), np.nan)
    full[rows] = values
    return full
