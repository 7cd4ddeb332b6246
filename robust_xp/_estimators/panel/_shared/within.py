"""The predictors' variation within levels: which columns have any, and a basis for those."""

from typing import NamedTuple

import numpy as np

from ...._backend import Array, clamp, constant, indices, median, namespace, to_host
from .ms_solver import TIGHT, Panel, resistant_effects, typical_size
from .projection import Factors, at_rows, project

_ROUNDING_ERRORS = 256  # a deviation within so many of its terms' rounding errors is 0
_FAR = 1e100  # in typical deviations: beyond it, products could overflow
_LEAST_SHARE = 1e-9  # of a column's length: what a projection may leave of an absorbed one
_LEVERAGE = 4.0  # in typical deviations: farther rows are drawn in for the least-squares start


class Within(NamedTuple):
    """``X[kept] = Z x_effects + triangle' panel.X`` and ``y = Z y_effects + unit panel.y``."""

    panel: Panel
    kept: list[int]
    triangle: Array
    unit: float
    x_effects: Array
    y_effects: Array
    inlier_weights: Array  # below 1 for leverage points


def within_levels(factors: Factors, X: Array, y: Array, roots: Array, n_spare: int) -> Within:
    """X is ``(p, n)``. Columns that Z and earlier columns determine are left out."""
    xp, columns = namespace(y), namespace(y).concat([X, y[None, :]])
    effects, deviations = resistant_effects(factors, columns)
    terms = xp.abs(columns) + at_rows(factors, xp.abs(effects))
    noise = _ROUNDING_ERRORS * float(xp.finfo(y.dtype).eps) * terms
    errors = xp.minimum(noise, _ROUNDING_ERRORS * xp.abs(deviations))
    deviations = xp.where(xp.abs(deviations) > noise, deviations, 0.0)
    units = typical_size(deviations)
    deviations = clamp(deviations / units, -_FAR, _FAR)
    X, y, unit = deviations[:-1, :], deviations[-1, :], float(units[-1, 0])

    # Any positive weights keep the rank. With these, no single row can hide the others.
    shrinkage = 1 / clamp(xp.max(xp.abs(X), axis=0) / _LEVERAGE, 1.0)
    projected = project(factors, X, shrinkage**2, TIGHT).residuals * shrinkage
    errors = xp.minimum((errors / units)[:-1, :], xp.abs(X) + 1) + _LEAST_SHARE * xp.abs(X)
    lengths = xp.linalg.vector_norm(errors * shrinkage, axis=-1)
    kept, triangle = _independent(to_host(xp.linalg.qr(projected.mT)[1]), to_host(lengths))
    triangle, places = constant(triangle / y.shape[0] ** 0.5, y), indices(kept, y)
    X = xp.linalg.inv(triangle).mT @ xp.take(X, places, axis=0)
    least = _ROUNDING_ERRORS * float(xp.finfo(y.dtype).eps)
    floor = float(median(clamp(noise[-1:, :] / unit, least) * roots)[0])
    return Within(
        Panel(factors, X, y, roots, n_spare, floor),
        kept,
        triangle * xp.take(units[:, 0], places, axis=0),
        unit,
        xp.take(effects, places, axis=0),
        effects[-1, :],
        shrinkage**4,
    )


def _independent(triangle: np.ndarray, errors: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The columns of a QR's R that earlier ones do not determine, and the R of those alone.

    `errors` are the lengths of the columns' numerical errors.
    """
    kept: list[int] = []
    basis = triangle[:, :0]
    for j, column in enumerate(triangle.T):
        relation = np.linalg.solve(np.triu(basis.T @ triangle[:, kept]), column @ basis)
        for _ in range(2):  # the second pass removes the rounding errors of the first
            column = column - basis @ (column @ basis)
        if (left := np.linalg.norm(column)) > errors[j] + np.abs(relation) @ errors[kept]:
            kept.append(j)
            basis = np.column_stack([basis, column / left])
    return kept, np.triu(basis.T @ triangle[:, kept])
