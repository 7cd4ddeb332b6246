"""An estimator that searches, stated once for a single fit, a start and a grid of settings.

Such an estimator has a function ``(data, **options) -> Problem``. Along a grid, one option is an
array over the points, so it makes its arrays only through ``data.each`` and ``data.by_count``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._backend import Array
from .._core.criteria import Criterion
from .._core.driver import solve_stack
from .._core.options import search_options
from .._core.plans import Plan
from .._core.search import search
from .._core.standardize import Standardized
from .._core.subsets import Draws
from .._data import Data
from .._losses import Loss
from .._record.estimator import Method
from .._record.record import Details
from .._results.fit import Fit
from .._util.types import Seed
from .fitting import Solved, report_fit

Value = TypeVar("Value")
Setting = Any  # a float, or along a grid a NumPy array with a float for each point


@dataclass(frozen=True)
class Search:
    """What to minimise, how hard, and what to do then. It keys compiled code."""

    criterion: type[Criterion]
    plan: Plan
    # (standardized, model, criterion, optimum, constants, max_iter) to a solution for each stage.
    finish: Callable[..., tuple[Any, ...]]
    loss: Loss | None = None
    options: tuple[float, ...] = ()  # the criterion's further arguments

    def criterion_for(self, max_rejected: Array) -> Criterion:
        arguments = (max_rejected,) if self.loss is None else (max_rejected, self.loss)
        return self.criterion(*arguments, *self.options)


class Problem(NamedTuple):
    """An estimator at its options. The arrays have one entry for each member."""

    search: Search
    max_rejected: Array
    constants: Any  # a tree of arrays, for `Search.finish`
    phases: tuple[tuple[Method, Details], ...]  # each is the `initial` of the next
    breakdown: Setting


def solve_problem(
    data: Data, problem: Problem, n_subsamples: int | None, max_iter: int, rng: Seed
) -> Any:
    """The last stage's fit, after the call's error or warning."""
    options = search_options(data, problem.search.plan, n_subsamples, max_iter, rng)
    inputs = problem.max_rejected, problem.constants
    solutions = solve_stack(solve_tile, data, inputs, may_pad=True, task=problem.search, **options)
    fit = phased_fit(data, problem.phases, solutions)
    report_fit(data, solutions[-1], fit, problem.breakdown)
    return fit


def solve_tile(
    standardized: Standardized,
    inputs: tuple[Array, object],
    draws: Draws,
    *,
    task: Search,
    max_iter: int,
) -> tuple[Any, ...]:
    max_rejected, constants = inputs
    criterion = task.criterion_for(max_rejected)
    model, optimum = search(standardized, criterion, draws, task.plan, max_iter)
    return task.finish(standardized, model, criterion.on(model), optimum, constants, max_iter)


def phased_fit(
    data: Data, phases: Sequence[tuple[Method, Details]], solutions: Sequence[Solved[Fit]]
) -> Fit:
    fit = None
    for (method, details), solution in zip(phases, solutions, strict=True):
        fit = solution.as_fit(data, method, details, fit)
    assert fit is not None
    return fit


def tuned(cached: Callable[..., Value], *settings: Setting) -> Value:
    """Call a function under `functools.lru_cache`, past its cache for the arrays of a grid."""
    if np.ndarray in map(type, settings):
        return cached.__wrapped__(*settings)  # type: ignore[attr-defined]
    return cached(*settings)


class Path(Protocol):
    """What `monitor` offers to an estimator's `monitoring`. Fits have the grid's axis first."""

    @property
    def option(self) -> str: ...
    @property
    def values(self) -> tuple[float, ...]: ...

    def solve(self, problem: Callable[..., Problem], arguments: dict[str, object]) -> Fit:
        """The fits from searches that share their work."""

    def one_by_one(self, same_start: bool = False) -> Fit:
        """The fits from a call at each point, with the first one's `initial` if `same_start`."""

    def monitor(self, estimator: Callable[..., Fit], *data: object, **options: object) -> Fit:
        """The fits of another estimator."""

    def spread(self, data: Data) -> Data:
        """`data` once for each point."""


def shared_search(problem: Callable[..., Problem]) -> Callable[[Path, dict[str, Any]], Fit]:
    """The `monitoring` of an estimator that is all stated by its `problem`."""
    return lambda path, arguments: path.solve(problem, arguments)
