"""From the values of a formula's variables to the columns of X."""

import functools
import math
from collections import Counter
from collections.abc import Hashable, Mapping

import formulaic
import numpy as np
import pandas as pd

from .._data.options import MAX_COLUMNS
from .._data.text import doubt_about
from .._util.spelling import listed
from .design import Design, complete_rows
from .factors import Factor, codes_of, coding, levels_of
from .syntax import Variable, parse
from .variables import Numbers, context_of, describe, evaluate, series_at

_LEVELS_EXAMINED = 2000  # at each end of a factor's order, where stray cells sort

Values = dict[Variable, Numbers | Factor]
# Variables to multiply out, each with whether it lacks the column that lower terms supply.
Block = tuple[tuple[Variable, bool], ...]


class Encoding:
    """What a design's own rows decide: transforms' means and knots, levels, and the columns.

    Terms see only the `complete` rows. `X` and `y` have those that are `used`, where every variable
    is finite too.
    """

    def __init__(self, design: Design) -> None:
        names = list(dict.fromkeys([*design.columns, *design.available]))
        self.parsed = parse(design.text, names, design.available, design.as_in_r)
        if not design.as_in_r and not all(
            name in design.columns for _, name in self.parsed.response.columns
        ):  # the x of "y - x" was not stored, and predictions need no response
            self.parsed = self.parsed._replace(response=Variable("response", "0.0", ()))
        self.context = context_of(design, self.parsed.variables)
        self.terms = [term for term in self.parsed.terms if term.label not in design.removed]
        self.predictors = list(dict.fromkeys(x for term in self.terms for x in term.variables))
        self.complete = complete_rows(design.columns, design.n_rows)
        if not self.complete.any():
            empty = [name for name, column in design.columns.items() if not column.values.size]
            cause = f" These are empty: {listed(empty)}." if empty else ""
            raise ValueError(
                f"No row has a value in all of the columns {list(design.columns)}."
                f"{cause if design.n_rows else ' The data has no rows.'}"
            )

        self.series = series_at(design.columns, self.complete)
        for name, series in self.series.items():
            if isinstance(series.dtype, pd.CategoricalDtype):
                self.series[name] = series.cat.remove_unused_categories()
        self.states: dict[Variable, dict[int, object]] = {x: {} for x in self.parsed.variables}
        n_complete = int(self.complete.sum())
        self.values = self.evaluate(self.parsed.variables, self.series, n_complete)
        self.finite = finite_rows(self.values, n_complete)
        self.used = self.complete.copy()
        self.used[self.complete] = self.finite
        self.levels = {
            variable: levels_of(value, self.finite)
            for variable, value in self.values.items()
            if isinstance(value, Factor)
        }
        self.y = self._response(design)
        self.blocks = self._blocks()
        self._check_width()
        self.X, self.names, self.owners = self.multiply_out(self.values, self.finite)

    def evaluate(
        self, variables: list[Variable], series: Mapping[Hashable, pd.Series], n_rows: int
    ) -> Values:
        return {x: evaluate(x, series, n_rows, self.context, self.states[x]) for x in variables}

    def multiply_out(
        self, values: Values, rows: np.ndarray
    ) -> tuple[np.ndarray, list[str], list[int]]:
        """The columns at a mask of `rows`, their names, and the place of each one's term."""
        coded = functools.cache(lambda x, reduced: self._coded(x, values[x], rows, reduced))
        n_rows = np.count_nonzero(rows)
        parts, names, owners = [np.empty((0, n_rows))], [], []
        for place, (term, blocks) in enumerate(zip(self.terms, self.blocks, strict=True)):
            for first, *others in blocks:
                part, labels = coded(*first)
                for other in others:  # the first variable varies fastest, as in R
                    columns, more = coded(*other)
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
        return (
            f" {describe(widest)} has {len(self.levels[widest]):,} levels in {len(self.y):,} rows. "
            f"{self.doubt(widest) or advice}"
        )

    def _response(self, design: Design) -> np.ndarray:
        value = self.values[self.parsed.response]
        if isinstance(value, Factor) or len(value.names) != 1:
            doubts = [
                doubt_about(f"Column {name!r}", Counter(design.columns[name].values))
                for _, name in self.parsed.response.columns
            ]
            message = f"The left side of {design.text!r} must be one column of numbers."
            raise ValueError(" ".join([message, *doubts]).strip())
        return value.values[self.finite, 0]

    def _spans_intercept(self, variable: Variable) -> bool:
        value = self.values[variable]
        return value.spans_intercept if isinstance(value, Factor) else value.redundant is not None

    def _blocks(self) -> list[list[Block]]:
        spanning = tuple(map(self._spans_intercept, self.predictors))
        if not any(spanning):
            return [[tuple((x, False) for x in term.variables)] for term in self.terms]
        places = {variable: j for j, variable in enumerate(self.predictors)}
        terms = tuple(tuple(places[x] for x in term.variables) for term in self.terms)
        return [
            [tuple((self.predictors[j], reduced) for j, reduced in block) for block in blocks]
            for blocks in _full_rank_blocks(terms, spanning, self.parsed.has_intercept)
        ]

    def _check_width(self) -> None:
        def width(variable: Variable, reduced: bool) -> int:
            value = self.values[variable]
            return (
                len(self.levels[variable] if isinstance(value, Factor) else value.names) - reduced
            )

        blocks = [block for blocks in self.blocks for block in blocks]
        total = sum(math.prod(width(*part) for part in block) for block in blocks)
        if total > MAX_COLUMNS:
            raise ValueError(
                f"The formula gives {total:,} columns, but the limit is {MAX_COLUMNS}."
                f"{self.describe_widest_factor()}"
            )

    def _coded(
        self, variable: Variable, value: Numbers | Factor, rows: np.ndarray, reduced: bool
    ) -> tuple[np.ndarray, list[str]]:
        """One variable's columns, as the rows of a matrix, and their names."""
        learnt = self.values[variable]
        if isinstance(value, Factor) and isinstance(learnt, Factor):
            levels = self.levels[variable]
            matrix, names = coding(learnt, levels, variable.label, reduced)
            return matrix.T[:, codes_of(value, levels, rows, describe(variable))], names
        if isinstance(value, Factor) or isinstance(learnt, Factor) or value.names != learnt.names:
            raise ValueError(f"The term {variable.label} gives other columns than in the fit.")
        columns = value.values.T if rows.all() else value.values[rows].T
        if not reduced or value.redundant is None:
            return columns, value.names
        names = [name for j, name in enumerate(value.names) if j != value.redundant]
        return np.delete(columns, value.redundant, axis=0), names


def finite_rows(values: Values, n_rows: int) -> np.ndarray:
    finite = np.ones(n_rows, bool)
    for value in values.values():
        if isinstance(value, Factor):
            finite &= value.values.codes >= 0
        else:
            finite &= np.isfinite(value.values).all(axis=1)
    return finite


@functools.lru_cache(maxsize=64)
def _full_rank_blocks(
    terms: tuple[tuple[int, ...], ...], spanning: tuple[bool, ...], has_intercept: bool
) -> list[list[list[tuple[int, bool]]]]:
    """formulaic's choice of where a factor needs all its levels, found on a table of two rows."""
    two = pd.Series([0.0, 1.0])
    table = {f"v{j}": two.astype("category") if spans else two for j, spans in enumerate(spanning)}
    texts = ["1"] * has_intercept + [":".join(f"v{j}" for j in term) for term in terms]
    spec = formulaic.model_matrix(texts, pd.DataFrame(table), context={}).model_spec
    return [
        [[(int(x.factor.expr[1:]), x.reduced) for x in block.factors] for block in blocks]
        for _, blocks, _ in spec.structure[has_intercept:]
    ]
