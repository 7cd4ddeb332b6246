"""LTS, LMS, MCD and MVE along a grid.

A trimmed criterion has too many local minima for one point's optimum to serve its neighbours. So
every point has a full search, and they run as one stack, on the same standardised data and subsets.
"""

from collections.abc import Callable
from typing import Any

from .._core.driver import solve_stack
from .._core.options import MAX_ITER, search_options
from .._core.standardize import Standardized
from .._core.subsets import Draws
from .._data import Data, check_breakdown, inner_fit, regression_data, scatter_data
from .._estimators.regression import trimmed as regression
from .._estimators.scatter import trimmed as scatter
from .grid import (
    Grid,
    grid_first,
    over_points,
    per_point,
    report_grid,
    searching_bytes,
    side_by_side,
)


def trimmed_regressions(
    kind: Any, grid: Grid, X: Any, y: Any, fit_intercept: bool, nan_policy: Any, **options: Any
) -> Any:
    data = regression_data(X, y, fit_intercept, nan_policy)
    return _trimmed_fits(regression, kind, grid, data, **options)


def trimmed_covariances(kind: Any, grid: Grid, X: Any, nan_policy: Any, **options: Any) -> Any:
    return _trimmed_fits(scatter, kind, grid, scatter_data(X, nan_policy), **options)


def _trimmed_fits(
    family: Any,
    kind: Any,
    grid: Grid,
    data: Data,
    breakdown: float,
    reweight: bool,
    n_subsamples: int | None,
    rng: Any,
    max_iter: int = MAX_ITER,
) -> Any:
    breakdowns = [check_breakdown(b) for b in grid.of("breakdown", breakdown)]
    inputs = side_by_side([family.trimmed_inputs(kind, data, b, reweight) for b in breakdowns])
    options = search_options(data, kind.plan, n_subsamples, max_iter, rng)
    options["bytes_each"] += 48 * data.n_rows * len(breakdowns)
    found = solve_stack(_solve, data, inputs, single=family.solve_trimmed, kind=kind, **options)
    inputs, (raw, solution), nominal = grid_first((inputs, found, per_point(data, breakdowns)))
    report_grid(grid, data, raw if solution is None else solution, max(breakdowns))
    with inner_fit():
        return family.trimmed_result(kind, grid.spread(data), inputs, raw, solution, nominal)


def _solve(
    standardized: Standardized,
    inputs: Any,
    draws: Draws,
    *,
    single: Callable[..., Any],
    **options: Any,
) -> Any:
    return over_points(
        lambda standardized, own: single(standardized, own, draws, **options),
        standardized,
        inputs,
        searching_bytes(standardized, options["kind"].plan),
    )
