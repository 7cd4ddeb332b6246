"""A design from a formula and a table, with the errors and warnings that reading them gives."""

import ast
import builtins
from collections.abc import Collection, Hashable, Mapping, Sized
from types import ModuleType

import narwhals.stable.v2 as nw
import numpy as np
from formulaic.transforms import TRANSFORMS

from .._data import Labels
from .._data.options import MAX_COLUMNS, check_size
from .._data.text import doubt_about
from .._data.totals import totals_note
from .._util.spelling import listed, missing_column, suggestion
from .arithmetic import FROM_R
from .columns import SEVERAL_ZONES
from .design import Design
from .encoding import check_columns, finite_rows
from .stored import complete_rows
from .syntax import Product, Variable, parse, response_of, written_name
from .table import Table
from .variables import as_declared

_HABITS_FROM_R = {
    "factor": " A factor is C(g).",
    "relevel": " Choose a reference with C(g, contr.treatment('b')).",
    "offset": " Subtract an offset from the response: y - o ~ x.",
    "ifelse": " Write np.where(test, yes, no).",
    "Error": " Random effects are not fitted. Absorb fixed ones, with 'y ~ x | g'.",
    "cbind": " Fit one response at a time.",
    "ns": " A natural spline is cr(x, df=4, constraints='center').",
}


def learn(
    text: str, table: Table, scope: Mapping[str, object], reserved: Collection[Hashable]
) -> Design:
    """`scope` has the caller's names, and "." skips the `reserved` columns."""
    check_size((table.n_rows, 1))
    names = table.names
    skipped = {*reserved, *(name for _, name in response_of(text, names).columns)}
    available = [name for name in names if name not in skipped]
    parsed = parse(text, names, available)
    variables = parsed.variables
    if len(parsed.terms) > MAX_COLUMNS:
        check_columns(_count_numeric(parsed.terms, table), "at least ")
    read = {name for variable in variables for _, name in variable.columns}
    columns = table.read([name for name in names if name in read])
    objects, modules = {}, {}
    for variable in (x for x in variables if not x.is_column):
        for name in sorted(variable.other_names - TRANSFORMS.keys()):
            if name not in scope or variable.code == name:
                if name in getattr(nw.maybe_get_index(table.frame), "names", ()):
                    raise ValueError(f"{name!r} is the frame's index. Use data.reset_index().")
                _check_known(name, variable, names, scope)
            elif isinstance(module := scope[name], ModuleType):
                modules[name] = module.__name__
            elif _length(scope[name]) == table.n_rows:
                raise ValueError(f"{name!r} is not a column of the data. Add it to the frame.")
            else:
                objects[name] = scope[name]
        if "lag" in variable.other_names and not complete_rows(columns, table.n_rows).all():
            raise ValueError("lag() would skip the rows with missing values. Add it as a column.")
        for identifier, column in variable.columns:
            if columns[column].zone == SEVERAL_ZONES and f"{identifier}." in variable.code:
                raise ValueError(
                    f"The times of column {column!r} are in several zones, so {variable.label} has "
                    "no one clock to read. Convert them to one zone."
                )
    return Design(text, available, columns, table.n_rows, objects, modules)


def _count_numeric(terms: Collection[Product], table: Table) -> int:
    """The terms that read only numbers. Each has a column, which a factor of one level lacks."""
    numeric = {name for name, dtype in table.frame.schema.items() if dtype.is_numeric()}

    def is_numeric(variable: Variable) -> bool:
        return "C" not in variable.other_names and all(x in numeric for _, x in variable.columns)

    return sum(all(map(is_numeric, term.variables)) for term in terms)


def refuse_missing(design: Design, labels: Labels, weighed: np.ndarray) -> None:
    """Raise for the first `weighed` row that is missing, naming the column or the term at fault."""
    if (
        all(len(x.values) == design.n_rows for x in design.columns.values())
        and len(design.encoding.y) == design.n_rows
    ):
        return
    missing = weighed & ~complete_rows(design.columns, design.n_rows)
    if missing.any():
        row = int(missing.argmax())
        name = next(name for name, column in design.columns.items() if not column.present[row])
        where = f"column {name!r}"
    else:
        missing = weighed & ~design.encoding.used
        if not missing.any():
            return
        row = int(missing.argmax())
        for variable, value in design.encoding.values.items():
            if not finite_rows({variable: value}, design.n_rows)[row]:
                where = f"the term {variable.label}"
                break
    raise ValueError(
        f"There is a missing value (NaN, inf or null) in {labels.describe_row(row)}, in "
        f"{where}. Rows with one: {np.count_nonzero(missing):,}. Pass nan_policy='omit' to "
        "leave them out."
    )


def check_enough_rows(design: Design) -> None:
    encoding = design.encoding
    if len(encoding.y) <= len(design.kept) + design.has_intercept:
        n_params = len(encoding.names) + design.has_intercept
        raise ValueError(
            f"Too few rows: a fit with {n_params} coefficients needs at least {n_params + 1} rows, "
            f"but there are {len(encoding.y)} without missing values."
            f"{encoding.describe_widest_factor()}"
        )


def notes_on(design: Design) -> list[str]:
    """Whatever was read in a way that the caller may not have meant."""
    encoding = design.encoding
    notes = list(encoding.parsed.notes)
    if encoding.used[-1]:
        notes += totals_note(
            [x.values for x in design.columns.values() if x.values.dtype.kind in "if"]
        )
    for variable in encoding.parsed.variables:
        if doubt := encoding.doubt(variable):
            notes.append(
                f"{doubt} It is fitted as a factor of {len(encoding.levels[variable]):,} levels; "
                f"if that is meant, write {as_declared(variable)}."
            )
        for name in _compared_columns(variable):
            if encoding.series[name].dtype == object:
                cells = encoding.series[name].value_counts().to_dict()
                if doubt := doubt_about(f"Column {name!r}", cells):
                    notes.append(f"{doubt} The term {variable.label} compares it as text.")
    dropped = [encoding.names[j] for j in design.aliased]
    dropped += [x.label for j, x in enumerate(encoding.terms) if j not in encoding.owners]
    if dropped:
        notes.append(
            f"Left out as aliased: {listed(dropped, 20)}. Earlier terms determine them, as happens "
            "with an empty cell, a constant or a repeated column."
        )
    return notes


def _compared_columns(variable: Variable) -> list[Hashable]:
    if variable.is_column:
        return []
    sides = {
        side.id
        for node in variable.nodes
        if isinstance(node, ast.Compare)
        for side in (node.left, *node.comparators)
        if isinstance(side, ast.Name)
    }
    return [name for identifier, name in variable.columns if identifier in sides]


def _check_known(
    name: str, variable: Variable, columns: list[Hashable], scope: Mapping[str, object]
) -> None:
    if variable.code != name and (name in FROM_R or hasattr(builtins, name)):
        return
    is_called = f"{name}(" in variable.code
    dotted = (ast.unparse(node) for node in variable.nodes if isinstance(node, ast.Attribute))
    name = next((text for text in dotted if text.startswith(f"{name}.")), written_name(name))
    if is_called:
        hint = _HABITS_FROM_R.get(name)
        hint = hint or suggestion(name, [*TRANSFORMS, *FROM_R])
        raise ValueError(f"`{name}` is not present among the functions in scope.{hint}")
    hint = missing_column(name, columns)
    if name in scope:
        raise ValueError(f"{name!r} is not a column of the data, only the caller's variable.{hint}")
    raise ValueError(f"`{name}` is not present in the data.{hint}")


def _length(value: object) -> int | None:
    try:
        return (
            len(value)
            if isinstance(value, Sized) and not isinstance(value, str | Mapping)
            else None
        )
    except TypeError:  # such as an array with no axis
        return None
