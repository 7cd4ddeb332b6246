"""S and MM regression along a grid."""

from typing import Any

from .._backend import Array
from .._core.criteria import MScale
from .._core.descent import Optimum
from .._core.models import RegressionModel
from .._core.standardize import Standardized
from .._data import Data, check_breakdown, check_share, regression_data
from .._estimators.regression.mm import _m_step, mm_constant, mm_method
from .._estimators.regression.s import s_max_rejected, s_method, s_solution
from .._estimators.regression.solution import Solution, regression_fit
from .._losses import Loss, resolve_loss
from .._results.regression import RegressionFit
from ..tuning import loss_properties, tuning_constant
from .anchors import s_along_grid
from .grid import Grid, grid_first, per_point, report_grid, side_by_side


def s_regressions(
    grid: Grid,
    X: Any,
    y: Any,
    fit_intercept: bool,
    nan_policy: str | None,
    loss: str | Loss,
    breakdown: float,
    dof_correction: bool,
    **search: Any,
) -> RegressionFit:
    loss = resolve_loss(loss, bounded=True)
    breakdowns = [check_breakdown(b) for b in grid.of("breakdown", breakdown)]
    data = regression_data(X, y, fit_intercept, nan_policy)
    max_rejected, details = _s_constants(data, loss, breakdowns, dof_correction)
    constants = max_rejected, details["c"]
    solution = s_along_grid(_finish_s, data, breakdowns, constants, loss, **search)
    report_grid(grid, data, solution, max(breakdowns))
    method = s_method(loss, dof_correction)
    return regression_fit(grid.spread(data), solution, method, **grid_first(details))


def mm_regressions(
    grid: Grid,
    X: Any,
    y: Any,
    fit_intercept: bool,
    nan_policy: str | None,
    loss: str | Loss,
    breakdown: float,
    efficiency: float,
    initial: str,
    dof_correction: bool,
    **search: Any,
) -> RegressionFit:
    loss = resolve_loss(loss, bounded=True)
    breakdowns = [check_breakdown(b) for b in grid.of("breakdown", breakdown)]
    efficiencies = [check_share("efficiency", e) for e in grid.of("efficiency", efficiency)]
    mm_constant(loss, min(breakdowns), min(efficiencies))  # refuses a pair that is out of reach
    data = regression_data(X, y, fit_intercept, nan_policy)
    max_rejected, first = _s_constants(data, loss, breakdowns, dof_correction)
    c = per_point(data, tuning_constant(loss, efficiency=efficiencies))
    constants = max_rejected, first["c"], c
    start, solution = s_along_grid(_finish_mm, data, breakdowns, constants, loss, **search)
    report_grid(grid, data, solution, max(breakdowns))

    spread = grid.spread(data)
    s_fits = regression_fit(spread, start, s_method(loss, dof_correction), **grid_first(first))
    details = {
        "breakdown": first["breakdown"],
        "c": c,
        "efficiency": per_point(data, efficiencies),
        "scale_c": first["c"],
        "allowance": max_rejected,
    }
    return regression_fit(spread, solution, mm_method(loss), initial=s_fits, **grid_first(details))


def _s_constants(
    data: Data, loss: Loss, breakdowns: list[float], dof_correction: bool
) -> tuple[Array, dict[str, Array]]:
    """The allowance and the details of the S fits, as ``(members, points)``."""
    c = tuning_constant(loss, breakdown=breakdowns)
    details = {"breakdown": breakdowns, "c": c, "efficiency": loss_properties(loss, c).efficiency}
    max_rejected = side_by_side([s_max_rejected(data, b, dof_correction) for b in breakdowns])
    return max_rejected, {name: per_point(data, values) for name, values in details.items()}


def _finish_s(
    standardized: Standardized,
    model: RegressionModel,
    optimum: Optimum,
    constants: tuple[Array, ...],
    loss: Loss,
    max_iter: int,
) -> Solution:
    max_rejected, c = constants[:2]
    return s_solution(standardized, model, MScale(max_rejected, loss), optimum, c)


def _finish_mm(
    standardized: Standardized,
    model: RegressionModel,
    optimum: Optimum,
    constants: tuple[Array, ...],
    loss: Loss,
    max_iter: int,
) -> tuple[Solution, Solution]:
    _, scale_c, c = constants
    first = _finish_s(standardized, model, optimum, constants, loss, max_iter)
    return first, _m_step(standardized, model, optimum, scale_c, c, loss, max_iter)
