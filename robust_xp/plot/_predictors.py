"""The variables behind a regression's columns, which its plots are drawn against."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import linalg

from .._backend import Array, to_host
from .._data import Labels, inner_fit
from .._estimators.regression.m import m_regression
from .._estimators.scatter.mcd import mcd
from .._results.regression import RegressionFit
from .._results.scatter import ScatterFit

_MOST_CODES = 3  # values in the column of a dummy, or of a sum contrast
_EXACT = 1e-6  # of a column's range: the misfit of a polynomial, which allows for float32
_MOST_DEGREE = 10


class NoDistancesError(ValueError):
    """The predictors are all discrete, or collinear."""


class Variable(NamedTuple):
    """The one variable that all columns are functions of."""

    name: str
    values: np.ndarray  # at every row
    new_rows: Callable[[np.ndarray], Any]  # what `predict` takes, at some values
    is_straight: bool


def single_variable(fit: RegressionFit[Array]) -> Variable | None:
    """That of a formula, or the first column if the others are polynomials in it."""
    X, used, labels = to_host(fit._X).astype(float), to_host(fit._record.used), fit._labels
    design: Any = labels.design
    if design is not None and len(names := _source_columns(design)) == 1:
        name, column = names[0], design.columns[names[0]]
        if column.values.dtype.kind in "iuf" and not design.encoding.levels:
            values = np.full(design.n_rows, np.nan)
            values[column.present if len(column.values) < design.n_rows else ...] = column.values
            is_straight = X.shape[1] == 1 and np.array_equal(values[used], X[used, 0])
            return Variable(str(name), values, lambda x: {name: x}, is_straight)
    if not X.shape[1]:
        return None
    name, x = "x" if labels.columns is None else labels.column_names(X.shape[1])[0], X[used, 0]
    if X.shape[1] == 1:
        return Variable(name, X[:, 0], lambda x: x[:, None], True)
    degree = min(X.shape[1] + 1, _MOST_DEGREE, np.unique(x).size - 2)
    if design is not None or degree < 2:
        return None
    curves = [Chebyshev.fit(x, column, degree, full=True)[0] for column in X[used].T]
    misfit = np.abs(np.stack([curve(x) for curve in curves], axis=-1) - X[used]).max(axis=0)
    if np.any(misfit > _EXACT * np.ptp(X[used], axis=0)):
        return None
    return Variable(name, X[:, 0], lambda x: np.stack([f(x) for f in curves], axis=-1), False)


def _source_columns(design: Any) -> list[Any]:
    return list(dict.fromkeys(name for x in design.encoding.predictors for _, name in x.columns))


def predictor_scatter(fit: RegressionFit[Array]) -> ScatterFit[Array]:
    """The MCD of the continuous predictors, less their robust regression on the dummies.

    Dummies, and their products with other columns, would make it an exact fit. Without the
    regression, every level whose predictors differ from the others' would count as leverage.
    """
    X, used, copies = map(to_host, (fit._X, fit._record.used, fit._record.copies))
    X, weights = X[used], None if fit._details.freq_weights is None else copies[used]
    dummies = X[:, [np.unique(column).size <= _MOST_CODES for column in X.T]]
    patterns = [column == value for column in dummies.T for value in np.unique(column)]

    def is_continuous(column: np.ndarray) -> bool:
        counts = np.bincount(np.unique(column, return_inverse=True)[1], copies[used])
        is_product = any(rows.sum() > 2 and not column[rows].any() for rows in patterns)
        return counts.size > _MOST_CODES and 2 * counts.max() < counts.sum() and not is_product

    candidates = X if fit._labels.design is None else _variables_of(fit._labels.design, used)
    continuous = candidates[:, [is_continuous(column) for column in candidates.T]]
    if continuous.size:
        within = np.full((used.size, continuous.shape[1]), np.nan, X.dtype)
        with inner_fit():
            within[used] = _within_levels(continuous, dummies, weights)
            scatter = mcd(
                within, nan_policy="omit", freq_weights=None if weights is None else copies
            )
        if scatter._record.used.any():
            return replace(scatter, _labels=Labels(rows=fit._record.data.labels.rows))
    raise NoDistancesError(
        "The predictors have no robust distances. That takes a column in which no value fills half "
        "the rows, and such columns must not be constant or collinear."
    )


def _variables_of(design: Any, used: np.ndarray) -> np.ndarray:
    """A formula's numeric variables. A column stands for its own powers or spline basis."""
    encoding = design.encoding
    columns: dict[tuple[object, ...], np.ndarray] = {}
    for variable in (x for x in encoding.predictors if x not in encoding.levels):
        sources = tuple(name for _, name in variable.columns)
        values = encoding.values[variable].values
        if values.shape[1] > 1 and len(sources) == 1:
            raw = encoding.series.numbers(sources[0])
            values = values if raw is None else raw[:, None]
        columns.setdefault(sources, values)
    stacked = np.hstack([np.empty((encoding.series.n_rows, 0)), *columns.values()])
    return stacked[used[encoding.complete]]


def _within_levels(X: np.ndarray, dummies: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The residuals of each column of `X` from Huber's regression on the `dummies`."""
    basis = linalg.orth(dummies - dummies.mean(axis=0)) if dummies.size else dummies
    if not 0 < basis.shape[1] < len(X) / 2:
        return X
    residuals = m_regression(basis, X.T, freq_weights=weights).residuals.T
    return np.where(np.isnan(residuals), X, residuals)
