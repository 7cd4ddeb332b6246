"""From the values of a formula's variables to the columns of X."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence

import numpy as np

from .._data.options import MAX_COLUMNS
from .._data.text import doubt_about
from .._util.spelling import listed
from .blocks import Block, merged, new_parts
from .columns import SeriesAt
from .factors import Factor, codes_of, coding, levels_of
from .stored import Stored, complete_rows
from .syntax import Variable, parse, quoted
from .variables import Numbers, context_of, describe, evaluate

_LEVELS_EXAMINED = 2000  # at each end of a factor's order, where stray cells sort
# An interaction of k factors has 2^k parts. With two levels each, 9 pass the limit on columns.
_MOST_FACTORS_IN_A_TERM = 9
_MOST_PARTS = 2 * 3**_MOST_FACTORS_IN_A_TERM  # twice those of all the interactions of so many

Values = dict[Variable, Numbers | Factor]


class Encoding:
    """What a design's own rows decide: transforms' means and knots, levels, and the columns.

    Terms see only the `complete` rows. `X` and `y` have those that are `used`, where every variable
    is finite too.
    """

    def __init__(self, design: Stored) -> None:
        names = list(dict.fromkeys([*design.columns, *design.available]))
        self.parsed = parse(design.text, names, design.available, design.as_in_r)
        if not design.as_in_r and not all(
            name in design.columns for _, name in self.parsed.response.columns
        ):  # the x of "y - x" was not stored, and predictions need no response
            response = Variable("response", "0.0", ())
            others = dict.fromkeys(x for term in self.parsed.terms for x in term.variables)
            self.parsed = self.parsed._replace(response=response, variables=(response, *others))
        self.context = context_of(design, self.parsed.variables)
        self.terms = [term for term in self.parsed.terms if term.label not in design.removed]
        self.predictors = list(dict.fromkeys(x for term in self.terms for x in term.variables))
        self.complete = complete_rows(design.columns, design.n_rows)
        self.series = SeriesAt(design.columns, self.complete)
        if not self.series.n_rows:
            empty = [name for name, column in design.columns.items() if not column.values.size]
            cause = f" These are empty: {listed(empty)}." if empty else ""
            raise ValueError(
                f"No row has a value in all of the columns {list(design.columns)}."
                f"{cause if design.n_rows else ' The data has no rows.'}"
            )

        for name, column in design.columns.items():
            if column.levels is not None:
                self.series[name] = self.series[name].cat.remove_unused_categories()
        self.states = {
            x: dict((design.states or {}).get(x.label, {})) for x in self.parsed.variables
        }
        self.values = self.evaluate(self.parsed.variables, self.series)
        self.finite = finite_rows(self.values, self.series.n_rows)
        self.used = self.complete.copy()
        self.used[self.complete] = self.finite
        self.levels = {
            variable: levels_of(value, self.finite)
            for variable, value in self.values.items()
            if isinstance(value, Factor)
        }
        self.y = self._response(design)
        self.blocks = self._blocks()
        self.X, self.names, self.owners = self.multiply_out(self.values, self.finite)

    def evaluate(self, variables: Sequence[Variable], series: SeriesAt) -> Values:
        values: Values = {}
        n_columns = 0  # at least, from variables such as splines that have several
        for x in variables:
            values[x] = value = evaluate(x, series, self.context, self.states[x])
            if isinstance(value, Numbers) and (n_columns := n_columns + len(value.names) - 1):
                check_columns(n_columns, "at least ")
        return values

    def columns_without(self, aliased: Collection[int]) -> list[int]:
        return [j for j in range(len(self.names)) if j not in aliased]

    def multiply_out(
        self, values: Values, rows: np.ndarray
    ) -> tuple[np.ndarray, list[str], list[int]]:
        """The columns at a mask of `rows`, their names, and the place of each one's term."""
        n_rows = int(np.count_nonzero(rows))
        coded = {
            (j, reduced): self._coded(self.predictors[j], values, rows, n_rows, reduced)
            for j, reduced in dict.fromkeys(x for y in self.blocks for block in y for x in block)
        }
        parts, names, owners = [np.empty((0, n_rows))], [], []
        for place, (term, blocks) in enumerate(zip(self.terms, self.blocks, strict=True)):
            for first, *others in blocks:
                part, labels = coded[first]
                for other in others:  # the first variable varies fastest, as in R
                    columns, more = coded[other]
                    labels = [f"{left}:{right}" for right in more for left in labels]
                    with np.errstate(all="ignore"):
                        part = (columns[:, None, :] * part).reshape(len(labels), n_rows)
                parts.append(part if term.multiplier == 1 else term.multiplier * part)
                names += labels
                owners += [place] * len(labels)
        return np.concatenate(parts).T, names, owners

    def doubt(self, variable: Variable) -> str:
        """Why a factor may not be meant as one, or nothing."""
        value = self.values[variable]
        if not isinstance(value, Factor) or value.is_declared:
            return ""
        counts = np.bincount(value.values.codes[self.finite])
        seen = np.flatnonzero(counts)
        seen = np.union1d(seen[:_LEVELS_EXAMINED], seen[-_LEVELS_EXAMINED:])
        cells = dict(zip(value.values.categories[seen], counts[seen], strict=True))
        is_typed = variable.is_column and self.series[variable.columns[0][1]].dtype != object
        return doubt_about(describe(variable), cells, is_categorical=is_typed)

    def describe_widest_factor(self) -> str:
        factors = [x for x in self.predictors if x in self.levels]
        if not factors:
            return ""
        widest = max(factors, key=lambda x: len(self.levels[x]))
        advice = "If it identifies the rows, leave it out; otherwise merge levels."
        name = quoted(widest.columns[0][1]) if len(widest.columns) == 1 else "g"
        return (
            f" {describe(widest)} has {len(self.levels[widest]):,} levels in {len(self.y):,} rows. "
            f"{self.doubt(widest) or advice} To absorb its fixed effects, put it after a bar: "
            f"'y ~ x | {name}'."
        )

    def _response(self, design: Stored) -> np.ndarray:
        value = self.values[self.parsed.response]
        if isinstance(value, Factor) or len(value.names) != 1:
            doubts = [
                doubt_about(f"Column {name!r}", Counter(design.columns[name].values))
                for _, name in self.parsed.response.columns
            ]
            message = f"The left side of {design.text!r} must be one column of numbers."
            raise ValueError(" ".join([message, *doubts]).strip())
        return value.values[:, 0][self.finite]

    def _spans_intercept(self, variable: Variable) -> bool:
        value = self.values[variable]
        return value.spans_intercept if isinstance(value, Factor) else value.redundant is not None

    def _width(self, variable: Variable) -> int:
        value = self.values[variable]
        return len(self.levels[variable] if isinstance(value, Factor) else value.names)

    def _blocks(self) -> list[list[Block]]:
        """The blocks of each term, if their columns are within the limit."""
        places = {variable: j for j, variable in enumerate(self.predictors)}
        terms = [[places[x] for x in term.variables] for term in self.terms]
        widths = list(map(self._width, self.predictors))
        spanning = list(map(self._spans_intercept, self.predictors))
        if not any(spanning):
            total = sum(math.prod([widths[j] for j in term]) for term in terms)
            check_columns(total, advice=self.describe_widest_factor)
            return [[tuple([(j, False) for j in term])] for term in terms]
        orders = [sum(spanning[j] for j in term) for term in terms]
        if max(orders) > _MOST_FACTORS_IN_A_TERM or sum(2**k for k in orders) > _MOST_PARTS:
            raise ValueError(
                f"The formula has interactions of up to {max(orders)} factors, which are too many "
                f"for the limit of {MAX_COLUMNS} columns."
            )
        parts = new_parts(terms, spanning, self.parsed.has_intercept)
        sizes = (math.prod(widths[j] - reduced for j, reduced in x) for y in parts for x in y)
        check_columns(sum(sizes), advice=self.describe_widest_factor)
        return list(map(merged, parts))

    def _coded(
        self, variable: Variable, values: Values, rows: np.ndarray, n_rows: int, reduced: bool
    ) -> tuple[np.ndarray, list[str]]:
        """One variable's columns at the `n_rows` of a mask, as a matrix's rows, and their names."""
        value = values[variable]
        learnt = self.values[variable]
        if isinstance(value, Factor) and isinstance(learnt, Factor):
            levels = self.levels[variable]
            matrix, names = coding(learnt, levels, variable.label, reduced)
            return matrix.T[:, codes_of(value, levels, rows, describe(variable))], names
        if isinstance(value, Factor) or isinstance(learnt, Factor) or value.names != learnt.names:
            raise ValueError(f"The term {variable.label} gives other columns than in the fit.")
        columns = value.values.T if n_rows == len(rows) else value.values[rows].T
        if not reduced or value.redundant is None:
            return columns, value.names
        names = [name for j, name in enumerate(value.names) if j != value.redundant]
        return np.delete(columns, value.redundant, axis=0), names


def check_columns(count: int, bound: str = "", advice: Callable[[], str] = str) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"The formula gives {bound}{count:,} columns, but the limit is {MAX_COLUMNS}.{advice()}"
        )


def finite_rows(values: Values, n_rows: int) -> np.ndarray:
    finite = np.ones(n_rows, bool)
    for variable, value in values.items():
        if isinstance(value, Factor):
            finite &= value.values.codes >= 0
        elif not variable.is_column:  # a column is finite where it is present
            finite &= np.isfinite(value.values).all(axis=1)
    return finite
