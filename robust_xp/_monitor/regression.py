"""S and MM regression along a grid."""

from typing import Any

from .._backend import Array
from .._data import Data, check_breakdown, check_share, regression_data
from .._losses import Loss, resolve_loss
from .._regression.mm import _m_step, mm_constant, mm_method
from .._regression.result import RegressionFit
from .._regression.s import s_allowance, s_method, s_solution
from .._regression.solution import Solution, regression_fit
from .._search.criteria import MScale
from .._search.descent import Optimum
from .._search.frame import Frame
from .._search.models import RegressionModel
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
    allowance, details = _s_constants(data, loss, breakdowns, dof_correction)
    constants = allowance, details["c"]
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
    allowance, first = _s_constants(data, loss, breakdowns, dof_correction)
    c = per_point(data, tuning_constant(loss, efficiency=efficiencies))
    constants = allowance, first["c"], c
    start, solution = s_along_grid(_finish_mm, data, breakdowns, constants, loss, **search)
    report_grid(grid, data, solution, max(breakdowns))

    spread = grid.spread(data)
    s_fits = regression_fit(spread, start, s_method(loss, dof_correction), **grid_first(first))
    details = {
        "breakdown": first["breakdown"],
        "c": c,
        "efficiency": per_point(data, efficiencies),
        "scale_c": first["c"],
        "allowance": allowance,
    }
    return regression_fit(spread, solution, mm_method(loss), initial=s_fits, **grid_first(details))


def _s_constants(
    data: Data, loss: Loss, breakdowns: list[float], dof_correction: bool
) -> tuple[Array, dict[str, Array]]:
    """The allowance and the details of the S fits, as ``(members, points)``."""
    c = tuning_constant(loss, breakdown=breakdowns)
    details = {"breakdown": breakdowns, "c": c, "efficiency": loss_properties(loss, c).efficiency}
    allowance = side_by_side([s_allowance(data, b, dof_correction) for b in breakdowns])
    return allowance, {name: per_point(data, values) for name, values in details.items()}


def _finish_s(
    frame: Frame,
    model: RegressionModel,
    optimum: Optimum,
    constants: tuple[Array, ...],
    loss: Loss,
    max_iter: int,
) -> Solution:
    allowance, c = constants[:2]
    return s_solution(frame, model, MScale(allowance, loss), optimum, c)


def _finish_mm(
    frame: Frame,
    model: RegressionModel,
    optimum: Optimum,
    constants: tuple[Array, ...],
    loss: Loss,
    max_iter: int,
) -> tuple[Solution, Solution]:
    _, scale_c, c = constants
    first = _finish_s(frame, model, optimum, constants, loss, max_iter)
    return first, _m_step(frame, model, optimum, scale_c, c, loss, max_iter)
