"""S and MM estimates of location and scatter along a grid."""

from typing import Any

import numpy as np

from .._backend import Array, namespace
from .._core.criteria import MScale
from .._core.descent import Optimum
from .._core.models import ScatterModel
from .._core.standardize import Standardized
from .._data import Data, check_breakdown, check_share, scatter_data
from .._estimators.scatter.s import mm_method, mm_solution, s_constants, s_method, smooth_solution
from .._estimators.scatter.solution import Solution, scatter_fit
from .._losses import Loss, resolve_loss
from .._results.scatter import ScatterFit
from ..tuning import loss_properties, tuning_constant
from .anchors import s_along_grid
from .grid import Grid, grid_first, per_point, report_grid, side_by_side


def s_covariances(
    grid: Grid, X: Any, nan_policy: str | None, loss: str | Loss, breakdown: float, **search: Any
) -> ScatterFit:
    data = scatter_data(X, nan_policy)
    loss = resolve_loss(loss, dim=data.n_columns, bounded=True)
    breakdowns = [check_breakdown(b) for b in grid.of("breakdown", breakdown)]
    max_rejected, details = _s_constants(data, loss, breakdowns)
    constants = max_rejected, details["c"]
    solution = s_along_grid(_finish_s, data, breakdowns, constants, loss, **search)
    report_grid(grid, data, solution, max(breakdowns))
    return scatter_fit(grid.spread(data), solution, s_method(loss), **grid_first(details))


def mm_covariances(
    grid: Grid,
    X: Any,
    nan_policy: str | None,
    loss: str | Loss,
    breakdown: float,
    efficiency: float | None,
    shape_efficiency: float | None,
    **search: Any,
) -> ScatterFit:
    if efficiency is not None and shape_efficiency is not None:
        raise ValueError("Give efficiency or shape_efficiency, not both.")
    data = scatter_data(X, nan_policy)
    dim = data.n_columns
    loss = resolve_loss(loss, dim=dim, bounded=True)
    breakdowns = [check_breakdown(b) for b in grid.of("breakdown", breakdown)]
    measure, target = "efficiency", efficiency
    if efficiency is None:
        measure, target = "shape_efficiency", 0.95 if shape_efficiency is None else shape_efficiency
    targets = [check_share(measure, value) for value in grid.of(measure, target)]
    nominal = np.maximum(
        tuning_constant(loss, dim=dim, **{measure: targets}),
        tuning_constant(loss, dim=dim, breakdown=breakdowns),
    )
    max_rejected, first = _s_constants(data, loss, breakdowns)
    c = namespace(max_rejected).maximum(first["c"], per_point(data, nominal))
    constants = max_rejected, first["c"], c
    start, solution = s_along_grid(_finish_mm, data, breakdowns, constants, loss, **search)
    report_grid(grid, data, solution, max(breakdowns))

    spread = grid.spread(data)
    s_fits = scatter_fit(spread, start, s_method(loss), **grid_first(first))
    efficiencies = per_point(data, loss_properties(loss, nominal, dim=dim).efficiency)
    details = {**first, "c": c, "efficiency": efficiencies}
    return scatter_fit(spread, solution, mm_method(loss), initial=s_fits, **grid_first(details))


def _s_constants(data: Data, loss: Loss, breakdowns: list[float]) -> tuple[Array, dict[str, Array]]:
    """The allowance and the details of the S fits, as ``(members, points)``."""
    dim = data.n_columns
    nominal = tuning_constant(loss, dim=dim, breakdown=breakdowns)
    if data.valid is None and data.n_rows > 2 * data.n_params:
        max_rejected = per_point(data, np.multiply(breakdowns, data.n_rows))
        c = per_point(data, nominal)
    else:  # a member may have too few rows for the breakdown point asked
        max_rejected, c = side_by_side([s_constants(data, loss, b) for b in breakdowns])
    efficiency = per_point(data, loss_properties(loss, nominal, dim=dim).efficiency)
    return max_rejected, {
        "breakdown": per_point(data, breakdowns),
        "c": c,
        "efficiency": efficiency,
    }


def _finish_s(
    standardized: Standardized,
    model: ScatterModel,
    optimum: Optimum,
    constants: tuple[Array, ...],
    loss: Loss,
    max_iter: int,
) -> Solution:
    max_rejected, c = constants[:2]
    return smooth_solution(standardized, model, MScale(max_rejected, loss), optimum, c)


def _finish_mm(
    standardized: Standardized,
    model: ScatterModel,
    optimum: Optimum,
    constants: tuple[Array, ...],
    loss: Loss,
    max_iter: int,
) -> tuple[Solution, Solution]:
    _, scale_c, c = constants
    first = _finish_s(standardized, model, optimum, constants, loss, max_iter)
    return first, mm_solution(standardized, model, optimum, scale_c, c, loss, max_iter)
