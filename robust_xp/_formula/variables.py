"""The values of a formula's variables: columns of numbers, or factors."""

import ast
import importlib
from collections.abc import Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

from .._backend import Array
from .._data.text import doubt_about
from . import arithmetic
from .columns import SeriesAt, as_series, read_column
from .factors import Factor, declare_factor
from .stored import Stored
from .syntax import Variable, quoted


class Numbers(NamedTuple):
    """Columns ``(n, m)``. If they sum to a constant, `redundant` is the one to leave out."""

    values: np.ndarray
    names: list[str]
    redundant: int | None = None


class UnusableTerm(TypeError, ValueError):
    """A term's value has the wrong type or length, which is also a fault of the formula's text."""


class Context(NamedTuple):
    """What the code of a design's variables runs in."""

    scope: dict[str, object]  # functions and constants
    as_in_r: bool
    integers: set[str | None]  # columns that stay integers in every term


def context_of(design: Stored, variables: Sequence[Variable]) -> Context:
    modules = {alias: importlib.import_module(name) for alias, name in design.modules.items()}
    corrected = arithmetic.CORRECTED if design.as_in_r else {}
    known = arithmetic.FROM_R | TRANSFORMS | corrected | {"C": declare_factor}
    integers = set() if design.as_in_r else set(map(declared_column, variables))
    return Context(known | design.objects | modules, design.as_in_r, integers)


def evaluate(
    variable: Variable,
    series: SeriesAt,
    context: Context,
    state: dict[int, object],
) -> Numbers | Factor:
    """`variable` on complete rows. Transforms use the `state` they find, and otherwise fill it."""
    if variable.is_column:
        name = variable.columns[0][1]
        if (numbers := series.numbers(name)) is not None:
            return Numbers(numbers[:, None], [variable.label])
        return _classified(series[name], variable.label, series.n_rows, False)
    scope, as_in_r, integers = context
    scope = scope | {
        identifier: _for_code(series[name], identifier in (declared_column(variable), *integers))
        for identifier, name in variable.columns
    }
    scope |= arithmetic.helpers(state, scope, as_in_r)
    try:
        with np.errstate(all="ignore"):
            value = eval(arithmetic.compiled(variable.code, as_in_r), scope)
    except Exception as error:
        doubts = [
            doubt_about(f"Column {name!r}", series[name].value_counts().to_dict())
            for _, name in variable.columns
            if series[name].dtype == object
        ]
        raise ValueError(
            f"The term {variable.label} cannot be evaluated. {type(error).__name__}: "
            f"{variable.spelled(str(error))}" + "".join(f". {x}" for x in doubts if x)
        ) from error
    try:
        return _classified(value, variable.label, series.n_rows, as_in_r)
    except UnusableTerm:
        raise
    except Exception as error:  # the code may return any object
        raise UnusableTerm(
            f"The term {variable.label} gives neither numbers nor levels for the rows: {error}"
        ) from error


def declared_column(variable: Variable) -> str | None:
    """The identifier of g, if the variable is C(g, ...)."""
    for identifier, _ in variable.columns:
        if variable.code.startswith((f"C({identifier})", f"C({identifier},")):
            return identifier
    return None


def describe(variable: Variable) -> str:
    if variable.is_column or declared_column(variable):
        return f"Column {variable.columns[0][1]!r}"
    return f"The term {variable.label}"


def as_declared(variable: Variable) -> str:
    """How to write that a variable is meant as a factor."""
    return f"C({quoted(variable.columns[0][1]) if variable.is_column else variable.label})"


def is_surely_rowwise(variable: Variable, scope: dict[str, object]) -> bool:
    """Whether the code shows that a row's value depends on no other row."""
    harmless = [declare_factor, TRANSFORMS["I"], abs, *arithmetic.CORRECTED.values()]
    for node in [] if variable.is_column else variable.nodes:
        if isinstance(node, ast.Call):
            root, *path = ast.unparse(node.func).split(".")
            function = scope.get(root, abs if root == "abs" else None)
            for part in path:
                function = getattr(function, part, None)
            known = root == "contr" or any(function is other for other in harmless)
            if not (known or isinstance(function, np.ufunc)):
                return False
        reads_layout = getattr(node, "attr", None) in ("size", "codes", "index")
        if reads_layout or isinstance(node, ast.Subscript | ast.comprehension):
            return False
    return True


def _for_code(series: pd.Series, keeps_integers: bool) -> pd.Series:
    if series.dtype.kind in "iu" and not keeps_integers:
        return series.astype(float)  # so that the caller's functions do not wrap around either
    return series.copy()  # which the code cannot change for other terms


def _classified(value: Array, label: str, n_rows: int, reads_objects: bool) -> Numbers | Factor:
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata is not None and metadata.encoder is not None:  # such as hashed()
        spec = ModelSpec(formula=[], output="pandas")
        value = metadata.encoder(value, False, [], {}, spec)
    if isinstance(value, Factor):
        _check_length(len(value.values), n_rows, label)
        return value
    if isinstance(value, dict) or np.ndim(value) == 2:
        return _several_columns(value, label, n_rows)
    value = getattr(value, "__wrapped__", value)
    series = pd.Series([value] * n_rows if np.ndim(value) == 0 else value)
    _check_length(len(series), n_rows, label)
    if not series.index.is_monotonic_increasing:
        series = series.sort_index()
    if reads_objects and (series.dtype == object or isinstance(series.dtype, pd.PeriodDtype)):
        column = read_column(nw.from_native(series, series_only=True))
        if column.values.dtype != object:
            series = pd.Series(np.nan, range(n_rows))
            series[column.present] = _as_floats(as_series(column), label)
    if series.dtype.kind in "OUS":
        return Factor(pd.Categorical(series))
    return Numbers(_as_floats(series, label)[:, None], [label])


def _several_columns(value: object, label: str, n_rows: int) -> Numbers:
    columns = as_columns(value)
    metadata = getattr(columns, "__formulaic_metadata__", None)
    template = "{name}[{field}]" if metadata is None else metadata.get_format()
    fields = [field for field in columns if not str(field).startswith("__")]
    values = np.column_stack([_as_floats(pd.Series(columns[field]), label) for field in fields])
    _check_length(len(values), n_rows, label)
    spans = metadata is not None and metadata.spans_intercept and metadata.drop_field in fields
    names = [template.format(name=label, field=field) for field in fields]
    return Numbers(values, names, fields.index(metadata.drop_field) if metadata and spans else None)


def _as_floats(series: pd.Series, label: str) -> np.ndarray:
    series = arithmetic.in_days(series)
    if series.dtype.kind not in "biuf":
        raise UnusableTerm(
            f"The term {label} holds {series.dtype} values, not real numbers. Convert it."
        )
    return series.to_numpy(float, na_value=np.nan)


def _check_length(length: int, n_rows: int, label: str) -> None:
    if length != n_rows:
        raise UnusableTerm(
            f"The term {label} has {length:,} values, but there are {n_rows:,} rows."
        )
