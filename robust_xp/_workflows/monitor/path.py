"""The ways to an estimator's fits along a grid, among which its record chooses."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.criteria import MScale
from ..._core.driver import solve_stack
from ..._core.options import MAX_ITER, search_options
from ..._core.standardize import Standardized
from ..._core.subsets import Draws
from ..._data import Data, check_breakdown, check_share, regression_data, scatter_data
from ..._data.options import WEIGHT_OPTIONS
from ..._estimators.problem import Problem, Search, phased_fit, solve_tile
from ..._results.fit import Fit
from .anchors import s_along_grid
from .grid import OPTIONS, Grid, grid_first, over_points, report_grid, searching_bytes
from .result import Monitoring
from .separate import one_by_one

_BYTES_PER_ROW = 48  # that one point's solutions hold


class GridPath(NamedTuple):
    """One call of `monitor`, as a `Path`."""

    grid: Grid
    estimator: Callable[..., Fit]
    data: tuple[Any, ...]
    options: dict[str, Any]
    run: Callable[..., Monitoring]

    @property
    def option(self) -> str:
        return self.grid.option

    @property
    def values(self) -> tuple[float, ...]:
        return self.grid.values

    def spread(self, data: Data) -> Data:
        return self.grid.spread(data)

    def monitor(self, estimator: Callable[..., Fit], *data: object, **options: object) -> Fit:
        return self.run(estimator, *data, **options).fits

    def one_by_one(self, same_start: bool = False) -> Fit:
        return one_by_one(self.estimator, self.data, self.options, self.grid, same_start)

    def solve(self, problem: Callable[..., Problem], arguments: dict[str, Any]) -> Fit:
        options = dict(arguments)
        for name in OPTIONS:
            if name == self.option:
                options[name] = np.array([_checked(name, value) for value in self.values])
            elif name in options:
                options[name] = _checked(name, options[name], self.estimator)
        X, nan_policy = options.pop("X"), options.pop("nan_policy")
        weights = {x: options.pop(x) for x in WEIGHT_OPTIONS if x in options}
        if "y" in options:
            y, fit_intercept = options.pop("y"), options.pop("fit_intercept")
            data = regression_data(X, y, fit_intercept, nan_policy, **weights)
        else:
            data = scatter_data(X, nan_policy, **weights)
        effort = options.pop("n_subsamples"), options.pop("max_iter", MAX_ITER), options.pop("rng")

        stated = problem(self.grid.beside(data), **options)
        breakdowns = np.broadcast_to(stated.breakdown, len(self.values))
        searching = search_options(data, stated.search.plan, *effort)
        searching["bytes_each"] += _BYTES_PER_ROW * data.n_rows * len(breakdowns)
        inputs = stated.max_rejected, stated.constants
        if stated.search.criterion is MScale:
            found = s_along_grid(stated.search, data, breakdowns, inputs, searching)
        else:
            found = solve_stack(_search_each, data, inputs, task=stated.search, **searching)
        solutions = grid_first(found)
        phases = [(method, grid_first(details)) for method, details in stated.phases]
        fits = phased_fit(self.spread(data), phases, solutions)
        report_grid(self.grid, data, solutions[-1], float(breakdowns.max()))
        return fits


def _checked(name: str, value: object, estimator: Callable[..., Fit] | None = None) -> float | None:
    defaults = getattr(estimator and inspect.unwrap(estimator), "__kwdefaults__", None) or {}
    if value is None and defaults.get(name, 0) is None:
        return None
    return check_breakdown(value) if name == "breakdown" else check_share(name, value)


def _search_each(
    standardized: Standardized, inputs: object, draws: Draws, *, task: Search, max_iter: int
) -> Any:
    """A full search at every point, as one stack, on the same standardised data and subsets.

    A trimmed criterion has too many local minima for one point's optimum to serve its neighbours.
    """
    return over_points(
        lambda standardized, own: solve_tile(
            standardized, own, draws, task=task, max_iter=max_iter
        ),
        standardized,
        inputs,
        searching_bytes(standardized, task.plan),
    )
