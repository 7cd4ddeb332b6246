"""What the regressions that cover h rows share: the scale, and the reweighting step."""

from collections.abc import Callable

from ...._backend import Array, namespace
from ...._calibration import variance_factor
from ...._calibration.crowding import Numbers
from ...._core.descent import Optimum
from ...._core.models import RegressionModel
from ...._core.options import trimming
from ...._core.standardize import Standardized
from ...._data import Data
from ...._record.estimator import Estimator
from ...._record.record import Details
from ...problem import Problem, Search, Setting
from .reweighted import rejection_constants, reweighted_solution
from .solution import Solution, regression_solution, response_unit

# For each member: the variance over the objective, and what reweighting needs, if it is asked for.
Constants = tuple[Array, tuple[Array, Array] | None]


def trimmed_problem(
    raw: Estimator,
    search: Search,
    consistency: Callable[[Numbers, Numbers], Numbers],
    data: Data,
    breakdown: Setting,
    reweight: bool,
) -> Problem:
    max_rejected, covered = trimming(data, breakdown)
    variance_per_objective = data.by_count(
        lambda n: (
            consistency(covered(n), n)
            * variance_factor(raw.calibration, n, data.n_params - 1, breakdown)
        )
    )
    details, rejection = Details(breakdown=data.each(breakdown)), None
    phases = [(raw.method(), details)]
    if reweight:
        assert raw.reweighted is not None
        rejection = rejection_constants(data, raw.reweighted, breakdown)
        phases.append((raw.reweighted.method(), details._replace(c=rejection[0])))
    constants = variance_per_objective, rejection
    return Problem(search, max_rejected, constants, tuple(phases), breakdown)


def trimmed_solutions(
    standardized: Standardized,
    model: RegressionModel,
    end: Optimum,
    weights: Array,
    objective: Array,
    constants: Constants,
) -> tuple[Solution, ...]:
    """The raw solution, and the reweighted one if it is asked for."""
    variance_per_objective, rejection = constants
    xp = namespace(objective)
    exact = end.threshold <= model.floor(end.params)
    scale = xp.sqrt(objective * variance_per_objective[:, None])
    raw = regression_solution(
        standardized,
        model,
        end.params,
        scale=scale,
        weights=weights,
        objective=xp.where(exact, 0.0, objective * response_unit(standardized, model) ** 2),
        exact=exact,
        n_iter=end.n_iter,
        converged=end.converged,
    )
    if rejection is None:
        return (raw,)
    scale = xp.where(exact, 0.0, scale)
    return raw, reweighted_solution(
        standardized, model, end.params, scale, rejection, end.converged
    )
