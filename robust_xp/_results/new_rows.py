"""What `predict_outliers` holds new rows against. None of it grows with the fit's rows."""

import functools
import sys
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._backend import Array, full, map_members, namespace, numerics
from .._backend.special import f_quantiles
from .._calibration import new_rows
from .._calibration.crowding import Numbers
from .._data import Data, Labels
from .._data.frames import with_row_labels
from .._inference.basis import Basis, orthonormal
from .._record.record import FitRecord

# Arrays by name, each with the stack's axes first. It is plain data, since pickles hold it.
Rule: TypeAlias = dict[str, Array]

CLEAN_LEVEL = 0.999  # rows that pass `outliers` at this level say where new rows are expected


def f_law(
    fit: FitRecord,
    n_params: int,
    dim: int,
    ratios: Callable[[Numbers, float], new_rows.Ratios] | None = None,
) -> Rule:
    """The law ``d^2 / (1 + inefficiency h) ~ factor F(dim, df)`` of a new row of leverage h.

    `ratios` are those to least squares at a count and a breakdown point; by default the fit's own.
    """
    data, xp = fit.data, namespace(fit.weights)

    def own_ratios(count: Numbers, breakdown: float) -> new_rows.Ratios:
        return new_rows.log_ratios(fit.calibration, count, data.n_params - 1, breakdown)

    def log_of(j: int, breakdown: float, count: Numbers) -> Numbers:
        return new_rows.log_law((ratios or own_ratios)(count, breakdown), count, n_params, dim)[j]

    position = 4 * fit.details.breakdown - 1
    position = xp.where(position < 0, 0.0, position)
    law = {}
    for j, name in enumerate(("factor", "df", "inefficiency")):
        at_quarter, at_half = (
            data.stacked(data.by_count(functools.partial(log_of, j, breakdown)))
            for breakdown in (0.25, 0.5)
        )
        law[name] = xp.exp(at_quarter + position * (at_half - at_quarter))
    return law


def scatter_law(fit: FitRecord, dim: int) -> Rule:
    """`f_law` for a distance from a location. The leverage is 1 / n, so `factor` includes it."""
    law = f_law(fit, 1, dim)
    widening = fit.data.stacked(fit.data.by_count(lambda count: 1 + 1 / count))
    return {"factor": widening * law["factor"], "df": law["df"]}


def cutoff_at(law: Rule, level: float, dim: int) -> Array:
    """The root of the `level` quantile of ``factor F(dim, df)``, with an axis for the new rows."""
    xp = namespace(law["df"])
    with numerics(law["df"]):
        df = xp.reshape(law["df"], (-1,))
        squares = f_quantiles(full((df.shape[0], 1), level, df), dim, df, (np.array([level]), 1))
        return xp.sqrt(law["factor"][..., None] * xp.reshape(squares, (*law["df"].shape, 1)))


def leverage_basis(data: Data, weights: Array) -> Rule:
    """The `Basis` in which ``x' (X' W X)^-1 x`` is a squared length, for W = diag(`weights`)."""
    rows = data.flat(data.X, 2), data.flat(weights, 1)
    bytes_each = 48 * data.n_rows * (data.n_columns + 1)
    basis = map_members(_basis, rows, None, bytes_each=bytes_each, fit_intercept=data.fit_intercept)
    return {name: data.stacked(x) for name, x in basis._asdict().items()}


def _basis(rows: tuple[Array, Array], _: None, *, fit_intercept: bool) -> Basis:
    X, weights = rows
    return orthonormal(X, fit_intercept, namespace(X).sqrt(weights))[0]


def row_labels(X: object) -> Labels:
    """The index of new rows that came in a pandas frame or series."""
    pandas = sys.modules.get("pandas")
    is_indexed = pandas is not None and isinstance(X, pandas.DataFrame | pandas.Series)
    return Labels(rows=X.index) if is_indexed else Labels()  # type: ignore[attr-defined]


def is_infinite(rows: Array) -> Array:
    """The rows with an infinite value and no NaN, whose computed distance can be inf - inf."""
    xp = namespace(rows)
    return xp.any(xp.isinf(rows), axis=-1) & ~xp.any(xp.isnan(rows), axis=-1)


def labelled_like(flags: Array, X: object) -> Array:
    labels = row_labels(X)
    if labels.rows is None or len(labels.rows) != flags.shape[-1]:  # a series may be one row
        return flags
    return with_row_labels(flags, labels, "outlier")


def refuse_response(y: object) -> None:
    if y is not None:
        raise TypeError(
            "This fit has no response, so predict_outliers takes X alone. Pass level by name."
        )
