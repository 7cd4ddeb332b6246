"""New rows, encoded as the fit's rows were, whatever dtypes they arrive in."""

from collections.abc import Hashable, Sequence

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import linalg

from .._data import warn
from .._data.frames import is_frame
from .._util.spelling import listed
from .aliases import breaks_relation
from .columns import SEVERAL_ZONES, SeriesAt, as_series, read_column
from .encoding import Encoding, finite_rows
from .factors import Factor, match_levels
from .stored import Column, Stored, complete_rows, spread
from .syntax import Variable
from .table import read_table
from .variables import Numbers, declared_column, is_surely_rowwise


def predictors_at(design: Stored, encoding: Encoding, data: object) -> np.ndarray:
    kept = encoding.columns_without(design.aliased)
    needed = {name for variable in encoding.predictors for _, name in variable.columns}
    is_one_row = isinstance(data, pd.Series) and data.name in data.index
    if is_frame(data) and not is_one_row and isinstance(name := getattr(data, "name", 0), str):
        data = {name: data} if needed == {name} else data
    table = read_table(data)
    columns = table.read([name for name in design.columns if name in needed])
    columns = {name: _conformed(design, encoding, name, column) for name, column in columns.items()}
    rows = complete_rows(columns, table.n_rows)
    if _is_the_fitted_table(columns, design):
        # Rows that only lack a response must not move a mean that a term takes.
        rows = encoding.complete.copy() if _across_rows(encoding, encoding.predictors) else rows
    else:
        _refuse_across_rows(encoding, encoding.predictors)
    if not rows.any():
        return np.full((table.n_rows, len(kept)), np.nan)
    if not rows.all() and any("lag" in x.other_names for x in encoding.predictors):
        raise ValueError("lag() would skip the rows with missing values. Add it as a column.")
    n_complete = int(rows.sum())
    values = encoding.evaluate(encoding.predictors, SeriesAt(columns, rows))
    rows[rows] = finite = finite_rows(values, n_complete)
    X = encoding.multiply_out(values, finite)[0]
    if design.aliased:
        _warn_if_undetermined(design, encoding, X, np.flatnonzero(rows))
    return spread(X[:, kept], rows)


def response_at(design: Stored, encoding: Encoding, data: object) -> np.ndarray:
    variable, table = encoding.parsed.response, read_table(data)
    names = list(dict.fromkeys(name for _, name in variable.columns))
    if not names or any(name not in table.names for name in names):
        raise ValueError(f"X does not have the response {variable.label}. Add it, or pass y.")
    _refuse_across_rows(encoding, [variable])
    columns = {name: _conformed(design, encoding, name, x) for name, x in table.read(names).items()}
    rows = complete_rows(columns, table.n_rows)
    if not rows.any():
        return np.full(table.n_rows, np.nan)
    values = encoding.evaluate([variable], SeriesAt(columns, rows))[variable].values
    return spread(np.asarray(values)[:, 0], rows)


def telling_rows(design: Stored, encoding: Encoding) -> np.ndarray:
    """The places of a few rows that have every level, and the same relations among the columns."""
    _refuse_across_rows(encoding, encoding.predictors)
    complete, used = np.flatnonzero(encoding.complete), np.flatnonzero(encoding.used)
    # lag() leaves its first rows missing, and the two ends show a term that reads other rows.
    chosen = [complete[complete <= used[0]], used[-1:]]
    for value in encoding.values.values():
        if isinstance(value, Factor):
            chosen.append(
                used[np.unique(value.values.codes[encoding.finite], return_index=True)[1]]
            )
    for name, column in design.columns.items():
        if column.values.dtype == object:
            chosen.append(complete[~encoding.series[name].duplicated().to_numpy()])
    if design.aliased:  # pivoted QR puts rows that span the others first
        X = np.insert(encoding.X, 0, 1.0, axis=1)
        X = X / np.maximum(np.abs(X).max(axis=0), np.finfo(float).tiny)
        chosen.append(used[linalg.qr(X.T, mode="r", pivoting=True)[1][: X.shape[1]]])
    return np.unique(np.concatenate(chosen))


def _refuse_across_rows(encoding: Encoding, variables: Sequence[Variable]) -> None:
    if variable := _across_rows(encoding, variables):
        raise ValueError(
            f"The term {variable.label} depends on the other rows, so at new rows it would not "
            "mean what it did in the fit. Use center(x) or scale(x), a fixed number, or a column "
            "of the frame."
        )


def _conformed(design: Stored, encoding: Encoding, name: Hashable, new: Column) -> Column:
    """`new` in the dtype, levels, unit and zone of the fit's column."""
    old = design.columns[name]
    if not new.values.size:
        return old._replace(present=new.present, values=old.values[:0])
    if old.values.dtype == object:
        return _as_levels(old, new, encoding.series[name])
    if new.levels is not None:
        plain = read_column(nw.from_native(pd.Series(new.values), series_only=True))
        new = _within(new, plain)
    if old.values.dtype.kind in "Mm":
        return _as_times(design, name, new)
    if new.values.dtype.kind not in "biuf":
        readers = [x for x in encoding.predictors if name in dict(x.columns).values()]
        if all(map(declared_column, readers)):
            return _as_levels(old, new, encoding.series[name])
        raise TypeError(f"Column {name!r} must hold numbers, as it did in the fit.")
    if old.values.dtype == bool and np.isin(new.values, (0, 1)).all():
        return new._replace(values=new.values.astype(bool))
    return new._replace(values=new.values.astype(int)) if new.values.dtype == bool else new


def _within(outer: Column, inner: Column) -> Column:
    """`inner`, which was read from the values of `outer`, at the rows of `outer`."""
    present = outer.present.copy()
    present[present] = inner.present
    return inner._replace(present=present)


def _as_levels(old: Column, new: Column, fitted: pd.Series) -> Column:
    """Each value as the fit's value that it stands for. Others stay, for a term to judge."""
    known = pd.Categorical(fitted).categories.to_list()
    codes, distinct = pd.factorize(as_series(new))
    places = match_levels(distinct.to_list(), known)
    values = np.empty(len(places), object)
    values[:] = [x if j < 0 else known[j] for x, j in zip(distinct, places, strict=True)]
    levels = None if old.levels is None else [*known, *values[np.array(places) < 0]]
    return Column(new.present, values[codes], levels, old.ordered)


def _as_times(design: Stored, name: Hashable, new: Column) -> Column:
    old = design.columns[name]
    are_dates = old.values.dtype.kind == "M"
    what = (
        f"Column {name!r} must hold {'dates' if are_dates else 'durations'}, as it did in the fit"
    )
    if new.values.dtype == object and are_dates:
        try:
            parsed = pd.Series(pd.to_datetime(new.values, format="ISO8601"))
        except (TypeError, ValueError):
            raise TypeError(f"{what}. Text must be written as 2024-12-31.") from None
        new = _within(new, read_column(nw.from_native(parsed, series_only=True)))
    if new.values.dtype.kind != old.values.dtype.kind:
        raise TypeError(f"{what}.")
    values = new.values
    if design.as_in_r and (old.zone is None) != (new.zone is None):
        if SEVERAL_ZONES in (old.zone, new.zone):
            raise TypeError(f"{what}, with a time zone only if they had one.")
        clock = as_series(new).dt.tz_localize(None)
        if old.zone is None:
            warn(f"Column {name!r} had no time zone in the fit, so its local times are used.")
        else:
            warn(f"Column {name!r} has no time zone, so it is read in the fit's, {old.zone}.")
            clock = clock.dt.tz_localize(old.zone).dt.tz_convert(None)
        values = clock.to_numpy()
    in_unit = values.astype(old.values.dtype)
    counts_units = "astype" in design.text or not design.as_in_r
    if counts_units or (in_unit.astype(values.dtype) == values).all():
        values = in_unit
    return Column(new.present, values, zone=old.zone)


def _is_the_fitted_table(columns: dict[Hashable, Column], design: Stored) -> bool:
    return bool(columns) and all(
        np.array_equal(column.present, design.columns[name].present)
        and np.array_equal(column.values, design.columns[name].values)
        for name, column in columns.items()
    )


def _across_rows(encoding: Encoding, variables: Sequence[Variable]) -> Variable | None:
    """A variable such as I(x - x.mean()), which changes when it is given only some of the rows."""
    every = np.arange(len(encoding.finite))
    for variable in variables:
        # lag reads other rows on purpose.
        if is_surely_rowwise(variable, encoding.context.scope) or "lag" in variable.other_names:
            continue
        whole = _comparable(encoding.values[variable])
        singles = np.unique(np.linspace(0, every[-1], 5).astype(int))[:, None]
        for rows in *singles, every[:2], every[-3:], every[: len(every) // 2 + 1]:
            series = encoding.series.take((name for _, name in variable.columns), rows)
            try:
                part = _comparable(encoding.evaluate([variable], series)[variable])
            except ValueError:  # such as bins whose edges have moved
                return variable
            if not _agree(part, whole[rows]):
                return variable
    return None


def _comparable(value: Numbers | Factor) -> np.ndarray:
    return np.asarray(value.values, object if isinstance(value, Factor) else float)


def _agree(part: np.ndarray, expected: np.ndarray) -> bool:
    if part.shape != expected.shape or part.dtype == object:
        return pd.Series(part.ravel()).equals(pd.Series(expected.ravel()))
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return np.allclose(part, expected, rtol=1e-9, atol=1e-9 * size, equal_nan=True)


def _warn_if_undetermined(
    design: Stored, encoding: Encoding, X: np.ndarray, rows: np.ndarray
) -> None:
    broken = breaks_relation(encoding.X, X, design.aliased, encoding.parsed.has_intercept)
    if broken.any():
        warn(
            f"The data do not determine the prediction at the new rows {listed(rows[broken])}, "
            "such as those of an empty cell. It takes the coefficients of "
            f"{listed([encoding.names[j] for j in design.aliased])} as 0."
        )
