"""A formula with a bar: its factors, its options and its fit."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import fields, replace

import numpy as np

from .._data import Labels, check_choice, collected_warnings, warn
from .._data.partition import partition
from .._estimators.panel.fixed_effects import fixed_effects_regression
from .._results.fixed_effects import FixedEffectsFit
from .._util.keywords import keywords_of
from .._util.spelling import listed, missing_column
from .absorbing import Absorbed, AbsorbingDesign
from .columns import as_series
from .design import Design
from .learning import learn, notes_on, refuse_missing
from .syntax import Variable, parse, written_name
from .table import Table
from .weights import learnt_from, omit_missing_weights, weighed_rows

_DECLARED = re.compile(r"(?:C|factor)\(_column\d+_\)")
_POWER_OUTSIDE_QUOTES = re.compile(r"(`[^`]*`)|\^")
_INSTEAD = {
    "by": "Fit each group in a loop, or interact the terms with it.",
    "estimator": "The fit is MM, from an M-S start.",
    "freq_weights": "Repeat the rows, or pass var_weights if the weights are precisions.",
}


def check_options(estimator: object, by: object, options: dict[str, object]) -> None:
    """Refuse what does not apply, and take out such options if they are None.

    `estimator` is None for the default one.
    """
    known = keywords_of(fixed_effects_regression) or ()
    others = {name: options.pop(name) for name in list(options) if name not in known}
    others = {"estimator": estimator, "by": by} | others
    for name, value in others.items():
        if value is not None:
            raise ValueError(
                f"{name}= does not apply with absorbed fixed effects, after '|'. "
                f"{_INSTEAD.get(name, 'The fit has its own M-S start.')} For a factor of few "
                "levels, C(g) in place of the bar takes every option."
            )
    if (nan_policy := options.get("nan_policy")) is not None:
        check_choice("With absorbed fixed effects, nan_policy", nan_policy, ("raise", "omit"))


def fit_absorbing(
    sides: tuple[str, str],
    table: Table,
    scope: Mapping[str, object],
    reserved: Collection[Hashable],
    options: dict[str, object],
) -> FixedEffectsFit:
    """`sides` are the texts before and after the bar. The other arguments are as for `learn`."""
    terms, labels = _terms(sides[1], table.names), Labels(rows=table.rows)
    names = list(dict.fromkeys(name for columns in terms.values() for name in columns))
    # The effects span the intercept, so factors before the bar must be coded as if it were there.
    design = learn(f"{sides[0].rstrip()} + 1", table, scope, [*reserved, *names])
    more = table.read([name for name in names if name not in design.columns])
    design = replace(design, columns=design.columns | more, table=table.snapshot())
    if options.get("nan_policy") == "omit":
        design = omit_missing_weights(design, options)
    weighed = weighed_rows(options, table.n_rows, labels)
    if options.get("nan_policy") != "omit":
        refuse_missing(design, labels, weighed)
    design = learnt_from(design.dealiased(), weighed, keeps_residuals=False)
    notes, of_fit = notes_on(design), []
    try:
        if not design.names:
            raise ValueError("The formula needs a predictor before '|' that varies between rows.")
        with collected_warnings() as of_fit:
            design, codes = _with_factors(design, terms)
            fit = fixed_effects_regression(*design.training_data(table.rows), codes, **options)  # type: ignore[arg-type]
        if absorbed := [name for name in design.names if name not in fit.names]:
            notes.append(
                f"Left out as absorbed by the fixed effects: {listed(absorbed, 20)}. The effects "
                "and earlier terms determine them, as when a column is constant within each level."
            )
        return fit
    finally:  # the notes may also explain an error
        if notes or of_fit:
            warn(" ".join(notes + of_fit))


def _terms(text: str, names: Sequence[Hashable]) -> dict[str, tuple[Hashable, ...]]:
    """The label and the columns of each term after the bar. fixest's a^b is a:b."""
    text = _POWER_OUTSIDE_QUOTES.sub(lambda match: match[1] or ":", text)
    products = parse(f"0 ~ {text.strip()}", names, ()).terms if text.strip() else ()
    if not products:
        raise ValueError("After '|', name the factors whose fixed effects are absorbed.")
    terms = (tuple(_column_of(x, names) for x in product.variables) for product in products)
    return {":".join(map(str, columns)): columns for columns in terms}


def _column_of(variable: Variable, names: Sequence[Hashable]) -> Hashable:
    if variable.is_column or _DECLARED.fullmatch(variable.code):
        return variable.columns[0][1]
    if variable.code.isidentifier():
        name = written_name(variable.code)
        raise ValueError(
            f"`{name}` is not present in the data.{missing_column(name, names)} If it is the "
            "frame's index, use data.reset_index()."
        )
    raise ValueError(
        f"Fixed effects after '|' must be columns, or their interactions such as a:b, but "
        f"{variable.label} is not. Add it to the data as a column. Slopes are not absorbed."
    )


def _with_factors(
    design: Design, terms: Mapping[str, tuple[Hashable, ...]]
) -> tuple[AbsorbingDesign, np.ndarray]:
    """The design with the levels of its rows, and each row's place among them, or -1."""
    used, factors = design.encoding.used, []
    rows, codes = np.flatnonzero(used), np.full((len(terms), design.n_rows), -1)
    for of_all, (label, names) in zip(codes, terms.items(), strict=True):
        columns = [as_series(design.columns[name], used).rename(str(name)) for name in names]
        found = partition(columns, len(rows), Labels(), omit=False)
        of_all[rows[found.order]] = np.repeat(np.arange(len(found.keys)), found.sizes)
        factors.append(Absorbed(label, names, found.keys))
    stored = {field.name: getattr(design, field.name) for field in fields(design)}
    absorbing = AbsorbingDesign(**stored, factors=tuple(factors))
    absorbing.encoding = design.encoding
    return absorbing, codes
