"""What the scatters that cover h rows share: the corrections, and the reweighting step."""

from collections.abc import Callable

from ...._backend import Array, namespace
from ...._calibration import variance_factor
from ...._calibration.crowding import Numbers
from ...._core.descent import Optimum
from ...._core.models import ScatterModel
from ...._core.options import trimming
from ...._core.standardize import Standardized
from ...._data import Data
from ...._losses.chi import chi2_quantile
from ...._record.estimator import Estimator
from ...._record.record import Details
from ...fitting import REJECTION_LEVEL
from ...problem import Problem, Search, Setting
from .reweighted import rejection_factor, reweighted_solution
from .solution import Solution, scatter_solution

# For each member: the raw matrix's correction, and the reweighted one's, if that is asked for.
Constants = tuple[Array, Array | None]


def trimmed_problem(
    raw: Estimator,
    search: Search,
    consistency: Callable[[Numbers, Numbers, int], Numbers],
    data: Data,
    breakdown: Setting,
    reweight: bool,
) -> Problem:
    dim = data.n_columns
    max_rejected, covered = trimming(data, breakdown)
    correction = data.by_count(
        lambda n: (
            consistency(covered(n), n, dim) * variance_factor(raw.calibration, n, dim, breakdown)
        )
    )
    details, rejection = Details(breakdown=data.each(breakdown)), None
    phases = [(raw.method(), details)]
    if reweight:
        assert raw.reweighted is not None
        rejection = rejection_factor(data, raw.reweighted, breakdown)
        phases.append((raw.reweighted.method(), details))
    return Problem(search, max_rejected, (correction, rejection), tuple(phases), breakdown)


def trimmed_solutions(
    standardized: Standardized,
    model: ScatterModel,
    end: Optimum,
    params: Array,
    factor: Array,
    weights: Array,
    constants: Constants,
) -> tuple[Solution, ...]:
    """The raw solution, whose matrix is `factor` times that of `params`; and any reweighted one."""
    correction, rejection = constants
    xp, dim = namespace(correction), standardized.sample.X.shape[-1]
    raw = scatter_solution(
        standardized,
        model,
        params,
        factor=factor * correction[:, None],
        weights=weights,
        n_iter=end.n_iter,
        converged=end.converged,
    )
    raw = raw._replace(objective=raw.objective - dim * xp.log(correction))
    if rejection is None:
        return (raw,)
    kept = raw.distances**2 <= float(chi2_quantile(REJECTION_LEVEL, dim))
    final = reweighted_solution(standardized, model, kept, rejection, end.converged)
    return raw, final._replace(status=xp.where(raw.usable, final.status, raw.status))
