"""Regressions from formulas, which formulaic parses and encodes."""

import ast
import functools
import importlib
import re
import sys
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ._data import Labels
from ._data.frames import Labelled, as_table, holds_numbers, is_frame, present_values, select
from ._estimators.regression.mm import mm_regression
from ._extras import require
from ._results.regression import RegressionFit

# What formulaic's error holds when a formula is written as in R, and the advice.
_FROM_R = {
    " ^ ": " Inside a call, a power is x**2.",
    "factor(": " A factor is C(g).",
    "offset(": " Subtract an offset from the response: I(y - o) ~ x.",
}


def formula(
    formula: str,
    data: Any,
    *,
    estimator: Callable[..., RegressionFit] = mm_regression,
    **options: Any,
) -> RegressionFit:
    """A regression from a formula and a data frame. It needs the ``formula`` extra.

    Text and categorical columns become treatment contrasts, and levels with no rows are dropped.
    The fit's `predict` takes a frame with the same columns, and encodes it in the same way.

    Parameters
    ----------
    formula : str
        Such as ``"log(y) ~ x + C(g) + x:g"``, in formulaic's grammar. ``- 1`` removes the
        intercept, and backticks quote a name. Terms are evaluated as Python code, which may use the
        caller's functions and constants, so never pass text that you do not trust.
    data : data frame or dict of columns
    estimator : callable
        Any regression function.
    **options
        For the estimator. With ``nan_policy="omit"``, a row is left out if it is missing in a
        column that the formula uses, or if a term is not finite there.

    Returns
    -------
    RegressionFit
        In float64, with one residual for each row of `data`.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> fit = rx.formula("calls ~ I(year - 50)", {"year": calls.X[:, 0], "calls": calls.y})
    >>> fit.predict({"year": [50, 75]}).round(2)
    array([0.26, 3.01])
    """
    require("formulaic", "formula")
    if not isinstance(formula, str):
        raise TypeError("The first argument must be text such as 'y ~ x', and the second the data.")
    if not callable(estimator):
        raise TypeError(f"estimator must be a function, such as rx.lts_regression: {estimator!r}.")
    if "fit_intercept" in options:
        raise TypeError("The formula decides on the intercept: end it with '- 1' to have none.")
    table, rows = _read(data)
    caller = sys._getframe(1)
    design = Design.learn(formula, table, ChainMap(caller.f_locals, caller.f_globals))
    if options.get("nan_policy") in (None, "raise"):
        design.refuse_missing(Labels(rows=rows))
    return estimator(*design.training_data(rows), fit_intercept=design.has_intercept, **options)


class Column(NamedTuple):
    """Where a column is not missing, its values there, and its levels if they have an order."""

    present: np.ndarray
    values: np.ndarray
    levels: list[Any] | None


@dataclass(eq=False)
class Design:
    """Turns a frame into the predictors of a formula, with the levels and knots of its first data.

    It is stored as text and plain arrays, from which formulaic's state is learnt again, so that a
    pickle does not depend on formulaic's release.
    """

    text: str
    available: list[str]  # what "." stands for
    columns: dict[str, Column]
    n_rows: int
    objects: dict[str, Any]  # from the caller's scope
    modules: dict[str, str]

    @classmethod
    def learn(cls, text: str, table: Any, scope: Mapping[str, Any]) -> "Design":
        from formulaic.transforms import TRANSFORMS

        names = [name for name in table.columns if isinstance(name, str)]
        in_response = _names(_factors_of(_parse(text, names).lhs))[0]
        available = [name for name in names if name not in in_response]
        parsed = _parse(text, available)
        values, functions = _names(_factors_of(parsed.lhs, parsed.rhs))
        used = [name for name in names if name in values]
        objects, modules = {}, {}
        for name in sorted((values | functions) - {*used, *TRANSFORMS}):
            if name not in scope:
                continue  # a built-in, or a mistake that the evaluation will name
            if isinstance(scope[name], ModuleType):
                modules[name] = scope[name].__name__
            elif _length(scope[name]) == len(table):
                raise ValueError(f"{name!r} is not a column of the data. Add it to the frame.")
            else:
                objects[name] = scope[name]
        design = cls(text, available, _columns(table, used), len(table), objects, modules)
        if "lag" in functions and not _complete(design.columns, len(table)).all():
            raise ValueError("lag() would skip the rows with missing values. Add it as a column.")
        for name in (factor.expr for factor in _factors_of(parsed.lhs, parsed.rhs)):
            if name in used and table.get_column(name).dtype.is_temporal():
                raise TypeError(
                    f"Column {name!r} holds dates or times. Write C({name}) for a factor, or a "
                    f"number such as I({name}.dt.day_of_year)."
                )
        return design

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __call__(self, data: Any) -> np.ndarray:
        """The predictors at new rows; NaN for a row with a missing value."""
        require("formulaic", "formula")
        table, spec = _read(data)[0], self._training.rhs.model_spec
        needed = _names(spec.factors)[0]
        columns = _columns(table, [name for name in self.columns if name in needed])
        self._check_new(columns, spec)
        if self._term_across_rows and not _same_rows(columns, self.columns):
            raise ValueError(
                f"The term {self._term_across_rows} depends on the other rows, so at new rows it "
                "would not mean what it did in the fit. Use center(x) or scale(x), a fixed number, "
                "or a column of the frame."
            )
        X = np.full((len(table), len(spec.column_names)), np.nan)
        if _complete(columns, len(table)).any():
            X = _spread(self._evaluate(spec, columns, len(table)), len(table))
        return X[:, self.has_intercept :]

    @property
    def has_intercept(self) -> bool:
        return any(term.degree == 0 for term in self._training.rhs.model_spec.terms)

    def training_data(self, rows: Any) -> tuple[Labelled, Labelled]:
        response, predictors = self._training.lhs, self._training.rhs
        if response.shape[1] != 1 or response.model_spec.factor_contrasts:
            raise ValueError(f"The left side of {self.text!r} must be one column of numbers.")
        X, y = (_spread(side, self.n_rows) for side in (predictors, response))
        names = tuple(predictors.columns[self.has_intercept :])
        return (
            Labelled(X[:, self.has_intercept :], Labels(columns=names, rows=rows, design=self)),
            Labelled(y[:, 0], Labels(columns=tuple(response.columns), rows=rows)),
        )

    def refuse_missing(self, labels: Labels) -> None:
        """Raise for the first row that is missing, naming the column or the term at fault."""
        missing = ~_complete(self.columns, self.n_rows)
        if missing.any():
            row = int(missing.argmax())
            name = next(name for name, column in self.columns.items() if not column.present[row])
            where = f"column {name!r}"
        else:
            missing = ~np.isin(np.arange(self.n_rows), self._training.lhs.index)
            if not missing.any():
                return
            row = int(missing.argmax())
            where = next(
                f"the term {term}"
                for side in (self._training.lhs, self._training.rhs)
                for term in side.model_spec.terms
                if row not in self._evaluate([term], self.columns, self.n_rows).index
            )
        raise ValueError(
            f"There is a missing value (NaN, inf or null) in {labels.describe_row(row)}, in "
            f"{where}. Rows with one: {np.count_nonzero(missing):,}. Pass nan_policy='omit' to "
            "leave them out."
        )

    @functools.cached_property
    def _declared_factors(self) -> set[str]:
        factors = _factors_of(_parse(self.text, self.available).rhs)
        return {_inside_c(factor.expr) for factor in factors if factor.expr.startswith("C(")}

    @functools.cached_property
    def _training(self) -> Any:
        if not _complete(self.columns, self.n_rows).any():
            raise ValueError(f"No row has a value in all of the columns {list(self.columns)}.")
        return self._evaluate(_parse(self.text, self.available), self.columns, self.n_rows)

    @functools.cached_property
    def _term_across_rows(self) -> str | None:
        """A term such as I(x - x.mean()), which changes when it is given only some of the rows."""
        whole = self._training.rhs
        index = whole.index.to_numpy()
        for term in whole.model_spec.terms:
            called = _names(term.factors)[1]
            is_code = any(factor.eval_method.value == "python" for factor in term.factors)
            if not is_code or "lag" in called:  # lag reads other rows on purpose
                continue
            spec = whole.model_spec.subset([term])
            for rows in index[:2], index[-3:], index[: len(index) // 2 + 1]:
                kept = np.isin(np.arange(self.n_rows), rows)
                columns = {
                    name: Column(x.present & kept, x.values[kept[x.present]], x.levels)
                    for name, x in self.columns.items()
                }
                try:
                    part = _spread(self._evaluate(spec, columns, self.n_rows), self.n_rows)[rows]
                except ValueError:  # such as bins whose edges have moved
                    return str(term)
                expected = whole.loc[rows, list(spec.column_names)].to_numpy(float)
                size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
                if not np.allclose(part, expected, rtol=1e-9, atol=1e-9 * size):
                    return str(term)
        return None

    def _evaluate(self, spec: Any, columns: dict[str, Column], n_rows: int) -> Any:
        """formulaic's matrices, indexed by the positions of the rows that have no NaN."""
        import formulaic
        from formulaic.errors import DataMismatchWarning, FormulaicError

        modules = {alias: importlib.import_module(name) for alias, name in self.modules.items()}
        frame = _complete_frame(columns, n_rows, self._declared_factors)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would code an unknown level as the reference level, and only warn.
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return formulaic.model_matrix(spec, frame, context=self.objects | modules)
            except DataMismatchWarning as warning:
                levels = "".join(re.findall(r" \{.*\}", str(warning)))
                raise ValueError(f"A factor of {self.text!r} has unknown levels{levels}.") from None
            except FormulaicError as error:
                hint = "".join(text for sign, text in _FROM_R.items() if sign in str(error))
                raise ValueError(f"{self.text!r} cannot be evaluated. {error}{hint}") from error

    def _check_new(self, columns: dict[str, Column], spec: Any) -> None:
        for name, column in columns.items():
            before, now = (x.values.dtype.kind in "biuf" for x in (self.columns[name], column))
            if before and not now:
                raise TypeError(f"Column {name!r} must hold numbers, as it did in the fit.")
        for factor, contrasts in spec.factor_contrasts.items():
            name = _inside_c(factor.expr)
            if name in columns and columns[name].values.dtype.kind not in "Mm":
                unknown = set(columns[name].values.tolist()) - set(contrasts.levels)
                if unknown:
                    shown = ", ".join(sorted(map(repr, unknown))[:10])
                    raise ValueError(f"Column {name!r} has levels that the fit lacks: {shown}.")


def _read(data: Any) -> tuple[Any, Any]:
    """A narwhals frame, and its row labels if it has any."""
    import narwhals.stable.v2 as nw
    import pandas as pd

    if isinstance(data, pd.Series) and all(isinstance(name, str) for name in data.index):
        data = data.to_dict()  # one row of a frame
    if isinstance(data, Mapping):
        if not any(np.ndim(column) for column in data.values()):
            data = {name: [value] for name, value in data.items()}
        labelled = any(isinstance(column, pd.Series) for column in data.values())
        frame = pd.DataFrame(dict(data))
        return as_table(frame, "The data"), frame.index if labelled else None
    table = as_table(data, "The data") if is_frame(data) else None
    if not isinstance(table, nw.DataFrame):
        raise TypeError(
            f"A formula needs a data frame or a dict of columns, not {type(data).__name__}."
        )
    return table, nw.maybe_get_index(table)


def _parse(text: str, available: list[str]) -> Any:
    import formulaic

    try:
        context = {"__formulaic_variables_available__": available}
        parsed = formulaic.Formula.from_spec(text, context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error))  # without the terminal's colours
        raise ValueError(f"{text!r} is not a valid formula. {cause}") from None
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, formulaic.formula.SimpleFormula) for side in sides):
        raise ValueError(f"A formula must have the form 'response ~ terms', not {text!r}.")
    return parsed


def _inside_c(expression: str) -> str:
    """The g of "C(g, ...)"; any other expression as it is."""
    match = re.fullmatch(r"C\(`?(.+?)`?(,.*)?\)", expression)
    return expression if match is None else match[1]


def _factors_of(*sides: Any) -> list[Any]:
    return [factor for side in sides for term in side for factor in term.factors]


def _names(factors: Any) -> tuple[set[str], set[str]]:
    """The names that `factors` read, and those that they call.

    formulaic's own list cuts "Air.Flow" at the dot, and leaves out a column called "scale".
    """
    values: set[str] = set()
    functions: set[str] = set()
    for factor in factors:
        if factor.eval_method.value == "lookup":
            values.add(factor.expr)
        elif factor.eval_method.value == "python":
            values.update(re.findall(r"`([^`]*)`", factor.expr))
            nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "None", factor.expr), mode="eval")))
            calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
            for node in nodes:
                if isinstance(node, ast.Name):
                    (functions if node in calls else values).add(node.id)
                    if node.id == "Q" and node in calls:
                        values.update(map(ast.literal_eval, calls[node].args))
    return values, functions


def _length(value: Any) -> int | None:
    try:
        return None if isinstance(value, str | Mapping) else len(value)
    except TypeError:
        return None


def _columns(table: Any, names: list[str]) -> dict[str, Column]:
    series = select(table, tuple(names), "The data")
    return dict(zip(names, map(_column, series), strict=True))


def _column(series: Any) -> Column:
    import narwhals.stable.v2 as nw

    present, values = present_values(series)
    levels = None
    if series.dtype == nw.Enum or series.dtype == nw.Categorical:
        if series.dtype == nw.Enum:
            levels = list(series.dtype.categories)
        elif not series.implementation.is_polars():  # whose levels have no fixed order
            levels = series.cat.get_categories().to_list()
        values = np.array(series.drop_nulls().to_list(), dtype=object)
    elif values.dtype.kind not in "biu" and holds_numbers(series, values):
        truths = values.dtype == object and all(isinstance(x, bool) for x in values)
        values = values.astype(bool if truths else np.float64)
        finite = np.isfinite(values)
        present[present] = finite
        values = values[finite]
    elif values.dtype == "datetime64[D]":
        values = values.astype("datetime64[s]")  # the coarsest unit that pandas has
    elif values.dtype.kind not in "biuMm":
        values = values.astype(object)
    return Column(present, values.copy(), levels)


def _complete(columns: dict[str, Column], n_rows: int) -> np.ndarray:
    return np.all([np.ones(n_rows, bool), *(column.present for column in columns.values())], axis=0)


def _same_rows(columns: dict[str, Column], others: dict[str, Column]) -> bool:
    return all(
        np.array_equal(x.present, others[name].present)
        and np.array_equal(x.values, others[name].values)
        for name, x in columns.items()
    )


def _complete_frame(columns: dict[str, Column], n_rows: int, factors: set[str]) -> Any:
    """The rows with no missing value, so that levels, means and knots come from them alone."""
    import pandas as pd

    complete = _complete(columns, n_rows)
    index = np.flatnonzero(complete)
    series = {}
    for name, column in columns.items():
        values = column.values[complete[column.present]]
        if column.levels is not None:
            values = pd.Categorical(values, column.levels).remove_unused_categories()
        elif values.dtype.kind in "Mm" and name in factors:
            values = pd.Categorical(values)  # before NumPy 2.2, equal dates may hash differently
        elif values.dtype.kind in "iu" and name not in factors:
            values = values.astype(float)  # so that powers and products do not wrap around
        series[name] = pd.Series(values, index, dtype=values.dtype)
    return pd.DataFrame(series, index)


def _spread(matrix: Any, n_rows: int) -> np.ndarray:
    """A model matrix at its rows' positions, with NaN between them."""
    for name, dtype in matrix.dtypes.items():
        if dtype.kind not in "biuf":
            raise TypeError(f"The term {name} holds {dtype} values, not real numbers. Convert it.")
    full = np.full((n_rows, matrix.shape[1]), np.nan)
    full[matrix.index] = matrix.to_numpy(float)
    return full
