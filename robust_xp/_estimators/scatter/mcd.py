"""The minimum covariance determinant."""

from numbers import Integral
from typing import Any, cast

from numpy.typing import ArrayLike

from ..._backend import Array, namespace
from ..._calibration import Calibration, crowding, variance_factor
from ..._calibration.crowding import Numbers
from ..._checks.scatter import ABSORBED_CLUSTER
from ..._core.criteria import Criterion, TrimmedSum
from ..._core.descent import Optimum
from ..._core.driver import solve_stack
from ..._core.models import ScatterModel
from ..._core.options import MAX_ITER
from ..._core.plans import TRIMMED, search_bytes
from ..._core.standardize import Standardized
from ..._data import Data, check_breakdown, check_count, scatter_data
from ..._gradients import ScatterEstimate, ScatterSystem
from ..._inference.from_scatter import FROM_REWEIGHTED_SCATTER
from ..._inference.rejection import trimmed_efficiency
from ..._record.estimator import Estimator
from ..._results.calls import public_estimator
from ..._results.fit import Fit
from ..._results.scatter import ScatterFit
from ..._util.types import Input, NanPolicy, Seed, T
from ...tuning import trimming_consistency_factor
from ..fitting import report_fit
from ..problem import Path, Problem, Search, Setting, phased_fit, solve_problem
from ._shared.deterministic import deterministic_optimum
from ._shared.solution import Solution
from ._shared.trimmed import Constants, trimmed_problem, trimmed_solutions


@public_estimator
def mcd(
    X: Input[T],
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    breakdown: float = 0.5,
    reweight: bool = True,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> ScatterFit[T]:
    """The minimum covariance determinant: the h rows whose covariance has the least determinant.

    The objective is ``det(cov(X[H]))``, over the sets H of h rows.

    With ``m = (n + p + 1) // 2``, it covers ``h = floor(2m - n + 2 (n - m) (1 - breakdown))``,
    as in R's ``covMcd``. Covariances are consistent at the normal and corrected for small samples.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The data. Leading axes are a stack of data sets, and a 1-D array is one column.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    reweight : bool
        Finish with the mean and covariance of the rows within the raw fit's 97.5% ellipsoid.
    n_subsamples : int, optional
        Random subsets to try, beside deterministic starts; 500 by default. With 0 the fit does not
        depend on `rng` or the order of the rows, and DetMCD's six starts join the others. It is
        then not exactly affine equivariant.
    max_iter : int
        The most steps that an iteration may take.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    ScatterFit
        The raw fit's `objective` is the log-determinant of the h rows' covariance, with divisor
        h - 1 and no correction. A reweighted fit has the raw one as `initial`.

    See Also
    --------
    covariance : The recommended scatter, which also resists tight clusters.
    mve : The smallest ellipsoid around h rows.
    s_covariance : Smooth weights in place of trimming.
    lts_regression : Its counterpart for regression.

    References
    ----------
    Rousseeuw, P. J. (1985). Multivariate estimation with high breakdown point. In *Mathematical
    Statistics and Applications*, volume B, 283-297.

    Rousseeuw, P. J. and Van Driessen, K. (1999). A fast algorithm for the minimum covariance
    determinant estimator. *Technometrics* 41, 212-223.

    Hubert, M., Rousseeuw, P. J. and Verdonck, T. (2012). A deterministic algorithm for robust
    location and scatter. *Journal of Computational and Graphical Statistics* 21, 618-637.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(float(rx.mcd(rx.datasets.bushfire().X, reweight=False).objective), 5)
    18.13581
    """
    data = scatter_data(X, nan_policy, freq_weights=freq_weights, borrow=True)
    problem = mcd_problem(data, check_breakdown(breakdown), reweight)
    if not _is_zero(n_subsamples):
        return solve_problem(data, problem, n_subsamples, max_iter, rng)
    size = data.n_columns + 1
    solutions = solve_stack(
        _solve_deterministic,
        data,
        (problem.max_rejected, problem.constants),
        high_breakdown=True,
        bytes_each=3 * search_bytes(data.n_rows, size, TRIMMED),  # 13 finalists, in place of 5
        max_iter=check_count("max_iter", max_iter),
    )
    fit = phased_fit(data, problem.phases, solutions)
    report_fit(data, solutions[-1], fit, problem.breakdown)
    return cast(ScatterFit[Array], fit)


def _is_zero(n_subsamples: object) -> bool:
    return isinstance(n_subsamples, Integral) and n_subsamples is not False and n_subsamples == 0


def _solve_deterministic(
    standardized: Standardized, inputs: tuple[Array, Constants], _: None, *, max_iter: int
) -> tuple[Solution, ...]:
    max_rejected, constants = inputs
    criterion = TrimmedSum(max_rejected).on(standardized.model)
    model, optimum = deterministic_optimum(standardized, criterion, max_iter)
    return _finish(standardized, model, criterion, optimum, constants, max_iter)


def _along_grid(path: Path, arguments: dict[str, Any]) -> Fit:
    if _is_zero(arguments["n_subsamples"]):
        return path.one_by_one()
    return path.solve(mcd_problem, arguments)


def mcd_problem(data: Data, breakdown: Setting, reweight: bool) -> Problem:
    search = Search(TrimmedSum, TRIMMED, _finish)
    return trimmed_problem(RAW_MCD, search, _consistency, data, breakdown, reweight)


def _consistency(covered: Numbers, n_rows: Numbers, dim: int) -> Numbers:
    """The covariance of normal data, over the raw matrix that they give."""
    return trimming_consistency_factor(covered / n_rows, dim=dim)


def _finish(
    standardized: Standardized,
    model: ScatterModel,
    criterion: Criterion,
    end: Optimum,
    constants: Constants,
    max_iter: int,
) -> tuple[Solution, ...]:
    weights = standardized.kept(criterion.weights(end.squares, end.threshold))
    n_covered = namespace(weights).sum(model.counted(weights), axis=-1)
    params, factor = model.fit(weights), n_covered / (n_covered - 1)
    return trimmed_solutions(standardized, model, end, params, factor, weights, constants)


def _raw_root(system: ScatterSystem) -> ScatterEstimate:
    """The mean of the h rows covered, and their covariance times a factor."""
    p, breakdown = system.dim, system.options["breakdown"]

    def correction(n: Numbers) -> Numbers:
        consistency = _consistency(crowding.coverage(n, p, breakdown), n, p)
        return consistency * variance_factor(RAW_MCD_TABLES, n, p, breakdown)

    factor = system.by_count(correction)
    counts, weights = system.covered(system.squares())
    estimate = system.moments(counts, factor)
    objective = estimate.log_det - p * namespace(factor).log(factor)
    return estimate._replace(weights=weights, objective=objective)


def _root(system: ScatterSystem) -> ScatterEstimate:
    """The mean of the rows kept, and their covariance times a factor."""
    p, breakdown = system.dim, system.options["breakdown"]
    factor = system.by_count(lambda n: variance_factor(MCD_TABLES, n, p, breakdown))
    return system.moments(system.counts * system.weights, factor)


MCD_TABLES = Calibration("mcd", crowding.trimmed_scatter, corrects_scale=True)
RAW_MCD_TABLES = Calibration("mcd_raw", crowding.trimmed_scatter, corrects_scale=True)
MCD = Estimator(
    "mcd",
    "reweighted MCD",
    mcd,
    calibration=MCD_TABLES,
    covariances=FROM_REWEIGHTED_SCATTER,
    monitoring=_along_grid,
    checks=(ABSORBED_CLUSTER,),
    root=_root,
)
RAW_MCD = Estimator(
    "mcd_raw",
    "raw MCD",
    short_title="MCD",
    calibration=RAW_MCD_TABLES,
    reweighted=MCD,
    efficiency=trimmed_efficiency,
    checks=(ABSORBED_CLUSTER,),
    root=_raw_root,
)
