"""What a formula fit keeps of its formula and its table."""

import functools
from dataclasses import fields, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._data import Labels
from .._data.frames import Labelled
from .._util.extras import require
from .aliases import aliased_columns
from .stored import Column, Stored, spread
from .syntax import respelled

if TYPE_CHECKING:
    from .encoding import Encoding


__all__ = ["Column", "Design", "Term"]  # older pickles look for Column here


class Term(NamedTuple):
    """A term of a formula, the labels of its variables, and its places among the columns of X.

    A term is marginal to those whose `variables` include its own. One that is wholly aliased has
    no `columns`.
    """

    label: str
    variables: frozenset[str]
    columns: tuple[int, ...]


class Design(Stored):
    """Turns a frame into the predictors of a formula, with the levels and knots of its first data.

    It is stored as text and plain arrays, from which the `encoding` is learnt again, so that a
    pickle does not depend on formulaic's release. The methods import what needs formulaic, so that
    a fit opens without it.
    """

    def __getstate__(self) -> dict[str, object]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: x for name, x in state.items() if x is not None and name != "table"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if "as_in_r" not in state:  # version 1, whose "." skipped these two names
            self.as_in_r = False
            self.available = [name for name in self.available if name not in ("1", "Intercept")]

    def __call__(self, data: object) -> np.ndarray:
        """The predictors at new rows; NaN for a row with a missing value."""
        encoding = self.encoding
        from .new_rows import predictors_at

        return predictors_at(self, encoding, data)

    def response_at(self, data: object) -> np.ndarray:
        """The left side of the formula at new rows; NaN for a row with a missing value."""
        encoding = self.encoding
        from .new_rows import response_at

        return response_at(self, encoding, data)

    def without_data(self) -> "Design":
        """The same design for new rows, from what its transforms learnt and a few of its rows."""
        encoding = self.encoding
        from .new_rows import telling_rows

        small = self.take(telling_rows(self, encoding))
        states = {x.label: state for x, state in encoding.states.items()}
        small = replace(small, states=states, table=None)
        if small.encoding.names != encoding.names:
            raise ValueError(
                f"The terms of {self.text!r} cannot be rebuilt without the data. Add them to the "
                "frame as columns."
            )
        return small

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
        return self.encoding.columns_without(self.aliased)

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

    def respelled(self, text: str) -> str:
        """`text`, such as a hypothesis, with the variables spelled as in `names`."""
        return respelled(text, self.encoding.parsed.variables, list(self.columns), self.as_in_r)

    def without(self, label: str) -> "Design":
        """The design of the formula less one term, on the same rows."""
        if label not in (labels := [term.label for term in self.terms]):
            raise ValueError(f"{label!r} is none of the terms {labels}.")
        return replace(self, removed=(*self.removed, label)).dealiased()

    def dealiased(self) -> "Design":
        """The design without the columns that earlier ones determine, as in R."""
        encoding = self.encoding
        design = replace(self, aliased=aliased_columns(encoding.X, self.has_intercept))
        design.encoding = encoding
        return design

    def take(self, rows: np.ndarray) -> "Design":
        """The design that these rows alone would give, less the same aliased columns."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        table = self.table and self.table.take(rows)
        return replace(self, columns=columns, n_rows=len(rows), table=table)

    def training_data(self, rows: object) -> tuple[Labelled, Labelled]:
        """X and y for an estimator, with NaN in the rows that are missing. `rows` label them."""
        encoding = self.encoding
        X = encoding.X[:, self.kept] if self.aliased else encoding.X
        X, y = spread(X, encoding.used), spread(encoding.y, encoding.used)
        return (
            Labelled(X, Labels(columns=self.names, rows=rows, design=self)),
            Labelled(y, Labels(columns=(encoding.parsed.response.label,), rows=rows)),
        )
