"""One step of reweighting after any fit."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, TypeVar

from scipy import special

from ..._backend import Array, is_traced, namespace, when
from ..._calibration import Calibration, crowding
from ..._calibration.crowding import Numbers
from ..._checks.scatter import ABSORBED_BY_START
from ..._core.driver import blanked, solve_stack
from ..._core.models import MomentModel
from ..._core.standardize import Standardized
from ..._data import Data, check_choice, check_share
from ..._inference.from_scatter import FROM_REWEIGHTED_SCATTER
from ..._inference.rejection import AFTER_REJECTION
from ..._losses.chi import chi2_quantile
from ..._record.estimator import Estimator, Method
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._results.scatter import ScatterFit
from ..._util.status import Status
from ...tuning import trimming_consistency_factor
from ..fitting import reported
from ..regression._shared import reweighted as regression
from ..regression._shared.cluster_check import CLUSTER_SINCE_START
from ..regression._shared.initial import Start, start_in_model, start_of
from ..regression._shared.solution import Solution as RegressionSolution
from ..regression.s import S_TABLES
from ..scatter._shared import reweighted as scatter
from ..scatter._shared.solution import Solution as ScatterSolution
from ..scatter.mcd import RAW_MCD_TABLES
from ..scatter.mve import RAW_MVE_TABLES
from . import smooth

AnyFit = TypeVar("AnyFit", bound=RegressionFit[Array] | ScatterFit[Array])
_ESTIMATES = ("params", "scale", "residuals", "fitted", "weights", "objective")


@public_estimator
def reweight(
    fit: AnyFit,
    *,
    level: float = 0.975,
    finite_sample: bool = False,
    weight: Literal["hard", "biweight", "bisquare"] = "hard",
) -> AnyFit:
    """The classical estimate from the rows that a robust fit does not reject.

    It is least squares for a regression, and the mean and covariance for a scatter fit, made
    consistent at the normal. A row is kept if its squared distance, or squared residual over scale,
    is within the `level` quantile of chi-square. That is, its weight is
    ``d^2 <= chi2(level)``. So a raw LTS or MCD gives the reweighted one.

    Parameters
    ----------
    fit : RegressionFit or ScatterFit
        The robust fit whose residuals or distances choose the rows.
    level : float
        The share of normal rows that are kept.
    finite_sample : bool
        For a scatter fit, use the threshold of Maronna and Yohai's (1995) reweighted S and MVE:
        ``(1 + 15 / (n - p))^2 median(d^2) chi2(level) / chi2(0.5)``. It is wider for small n.
    weight : {"hard", "biweight", "bisquare"}
        "hard" is 1 within the threshold. "biweight", or "bisquare", is ``(1 - d^2 / threshold)^2``
        there. It rejects the same rows, and no row's weight jumps. It is less efficient at the same
        `level`, and has no standard errors and no small-sample factor.

    Returns
    -------
    RegressionFit or ScatterFit
        Its `weights` are those of this step, and its `initial` is `fit`.

    See Also
    --------
    lts_regression, mcd : Estimators that end with this step by default.

    References
    ----------
    Rousseeuw, P. J. and Leroy, A. M. (1987). *Robust Regression and Outlier Detection*. Wiley.

    Maronna, R. A. and Yohai, V. J. (1995). The behavior of the Stahel-Donoho robust multivariate
    estimator. *Journal of the American Statistical Association* 90, 330-341.

    Examples
    --------
    >>> import robust_xp as rx
    >>> fit = rx.reweight(rx.s_covariance(rx.datasets.hbk().X), level=0.95, finite_sample=True)
    >>> (fit.weights == 0).nonzero()[0]
    array([ 0,  1,  2,  3,  4,  5,  6,  7,  8,  9, 10, 11, 12, 13])
    """
    if not isinstance(fit, RegressionFit | ScatterFit):
        raise TypeError(
            f"reweight takes a RegressionFit or a ScatterFit, not {type(fit).__name__}."
        )
    check_choice("weight", weight, ("hard", "biweight", "bisquare"))
    is_smooth = weight != "hard"
    level, data = check_share("level", level), _data_of(fit)
    breakdown = data.flat(fit._record.details.breakdown)
    method = _method(fit, finite_sample, is_smooth)
    if isinstance(fit, ScatterFit):
        solution, cutoff = _refit_scatter(
            fit, data, method.estimator, breakdown, level, finite_sample, is_smooth
        )
    elif finite_sample:
        raise ValueError("finite_sample=True is a threshold for scatter fits, not regressions.")
    elif is_smooth:
        threshold = float(chi2_quantile(level, 1))
        cutoff, factor = data.each(threshold**0.5), data.each(smooth.consistency(threshold, 1))
        inputs = start_of(data, fit), (cutoff, factor)
        solution = solve_stack(_solve_regression, data, inputs, is_smooth=True)
    else:
        solution, cutoff = _refit_regression(fit, data, method.estimator, breakdown, level)

    # A member that had no fit keeps the status that says why.
    xp = namespace(breakdown)
    had_fit = xp.any(data.flat(fit._record.used, 1), axis=-1)
    solution = solution._replace(status=xp.where(had_fit, solution.status, data.flat(fit.status)))
    return reported(data, solution, method, Details(breakdown=breakdown, c=cutoff), fit)


def _refit_regression(
    fit: RegressionFit, data: Data, estimator: Estimator, breakdown: Array, level: float
) -> tuple[Any, Array]:
    constants = functools.partial(regression.rejection_constants, data, estimator, level=level)
    cutoff, factor = constants(0.5)[0], _by_breakdown(lambda b: constants(b)[1], breakdown)
    return solve_stack(_solve_regression, data, (start_of(data, fit), (cutoff, factor))), cutoff


def _refit_scatter(
    fit: ScatterFit,
    data: Data,
    estimator: Estimator,
    breakdown: Array,
    level: float,
    finite_sample: bool,
    is_smooth: bool,
) -> tuple[Any, Array]:
    if finite_sample:
        threshold, factor = _finite_sample_constants(data, level, is_smooth)
    elif is_smooth:
        limit = float(chi2_quantile(level, data.n_columns))
        threshold, factor = data.each(limit), data.each(smooth.consistency(limit, data.n_columns))
    else:
        threshold = data.each(float(chi2_quantile(level, data.n_columns)))
        factor = _by_breakdown(
            lambda b: scatter.rejection_factor(data, estimator, b, level), breakdown
        )
    converged = data.flat(fit.status) != int(Status.MAX_ITER)
    inputs = data.flat(fit.distances, 1), threshold, factor, converged
    return solve_stack(
        _solve_scatter, data, inputs, by_median=bool(finite_sample), is_smooth=is_smooth
    )


def _data_of(fit: RegressionFit | ScatterFit) -> Data:
    """The fit's data, with no mask if it is known to have omitted nothing."""
    data = replace(fit._record.data, rank=None)  # the classical fit must span all columns
    xp = namespace(data.X)
    if is_traced(data.valid) or data.freq_weights is not None:
        return data
    complete = xp.all(data.valid, axis=-1) | ~xp.any(data.valid, axis=-1)
    return replace(data, valid=None) if bool(xp.all(complete)) else data


def _method(fit: RegressionFit | ScatterFit, finite_sample: bool, is_smooth: bool) -> Method:
    first = fit._method.estimator.short_title or fit._method.title
    if is_smooth:
        is_regression = isinstance(fit, RegressionFit)
        record = smooth.BISQUARE_REGRESSION if is_regression else smooth.BISQUARE_SCATTER
        return record.method(title=f"{record.title} {first}")
    own = None if finite_sample else fit._record.estimator.reweighted
    general = REWEIGHTED_REGRESSION if isinstance(fit, RegressionFit) else REWEIGHTED_SCATTER
    return (own or general).method(title=f"reweighted {first}")


def _by_breakdown(factor: Callable[[float], Array], breakdown: Array) -> Array:
    """`factor` at each member's breakdown point; interpolated if they differ or are traced."""
    xp = namespace(breakdown)
    if not is_traced(breakdown) and bool(xp.all(breakdown == breakdown[0])):
        return factor(round(float(breakdown[0]), 7))
    low, middle, high = (xp.log(factor(b)) for b in (0.0, 0.25, 0.5))
    position = 4 * breakdown - 1
    return xp.exp(middle + position * xp.where(position < 0, middle - low, high - middle))


def _finite_sample_constants(data: Data, level: float, is_smooth: bool) -> tuple[Array, Array]:
    """The threshold over the median squared distance, and the factor that makes up for the cut."""
    dim = data.n_columns

    def threshold(n: Numbers) -> Numbers:
        return (1 + 15 / (n - dim)) ** 2 * chi2_quantile(level, dim)

    def factor(n: Numbers) -> Numbers:
        if is_smooth:
            return smooth.consistency(threshold(n), dim)
        return trimming_consistency_factor(special.gammainc(dim / 2, threshold(n) / 2), dim=dim)

    return data.by_count(threshold) / float(chi2_quantile(0.5, dim)), data.by_count(factor)


def _solve_regression(
    standardized: Standardized,
    inputs: tuple[Start, tuple[Array, Array]],
    _: None,
    *,
    is_smooth: bool = False,
) -> RegressionSolution:
    start, constants = inputs
    params, scale, _ = start_in_model(standardized, start)
    step = smooth.regression_solution if is_smooth else regression.reweighted_solution
    solution = step(standardized, standardized.model, params, scale, constants, start.converged)
    # Any k rows lie on a hyperplane, so with no more than those there is no fit, exact or other.
    xp = namespace(params)
    n_kept = standardized.rows.weight_of(solution.weights > 0)
    too_few = solution.usable & (start.scale > 0) & (n_kept <= start.params.shape[-1])
    estimates = {name: getattr(solution, name) for name in _ESTIMATES}
    return solution._replace(
        **blanked(~too_few, estimates),
        status=xp.where(too_few, int(Status.SINGULAR), solution.status),
        usable=solution.usable & ~too_few,
        collinear_columns=solution.collinear_columns & ~too_few[:, None],
    )


def _solve_scatter(
    standardized: Standardized,
    inputs: tuple[Array, ...],
    _: None,
    *,
    by_median: bool,
    is_smooth: bool,
) -> tuple[ScatterSolution, Array]:
    distances, threshold, factor, converged = inputs
    xp, squares = namespace(distances), distances**2
    if by_median:
        threshold = threshold * standardized.rows.median(squares)
    kept = (squares <= threshold[:, None]) & (squares < xp.inf)
    # The rows kept may be far thinner than all rows, too thin for the standardised coordinates.
    weights = xp.astype(kept, factor.dtype)[:, None, :]
    ill_conditioned, change = standardized.model.reconditioning(
        standardized.model.fit(weights), weights, factor[:, None]
    )
    model = when(
        ill_conditioned & standardized.usable, MomentModel.transformed, standardized.model, change
    )
    if is_smooth:
        weights = xp.where(kept, smooth.bisquare(squares, threshold[:, None]), 0.0)
        solution = smooth.scatter_solution(standardized, model, weights, factor, converged)
    else:
        solution = scatter.reweighted_solution(standardized, model, kept, factor, converged)
    return solution, xp.sqrt(threshold)


REWEIGHTED_REGRESSION = Estimator(
    "reweighted_regression",
    "reweighted",
    calibration=Calibration(
        "reweighted_regression",
        corrects_scale=True,
        after={S_TABLES: Calibration("reweighted_regression_after_s_regression")},
    ),
    covariances=AFTER_REJECTION,
    checks=(CLUSTER_SINCE_START,),
)
REWEIGHTED_SCATTER = Estimator(
    "reweighted_covariance",
    "reweighted",
    calibration=Calibration(
        "reweighted_covariance",
        crowding.s_scatter,
        corrects_scale=True,
        after={
            RAW_MCD_TABLES: Calibration(
                "reweighted_covariance_after_mcd", crowding.trimmed_scatter
            ),
            RAW_MVE_TABLES: Calibration(
                "reweighted_covariance_after_mve", crowding.trimmed_scatter
            ),
        },
    ),
    covariances=FROM_REWEIGHTED_SCATTER,
    checks=(ABSORBED_BY_START,),
)
