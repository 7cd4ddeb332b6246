"""Least trimmed squares."""

from numpy.typing import ArrayLike

from ..._backend import Array, clamp, namespace, row_dot
from ..._calibration import Calibration, crowding, variance_factor
from ..._calibration.crowding import Numbers
from ..._core.criteria import Criterion, TrimmedSum
from ..._core.descent import Optimum
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER
from ..._core.plans import TRIMMED
from ..._core.standardize import Standardized
from ..._data import Data, check_breakdown, regression_data
from ..._gradients import RegressionEstimate, RegressionSystem, relative
from ..._inference.rejection import AFTER_REJECTION, trimmed_efficiency
from ..._record.estimator import AsStart, Estimator
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, NanPolicy, Seed, T
from ...tuning import trimming_consistency_factor
from ..problem import Problem, Search, Setting, shared_search, solve_problem
from ._shared.cluster_check import LEVERAGE_CLUSTER
from ._shared.solution import Solution
from ._shared.trimmed import Constants, trimmed_problem, trimmed_solutions


@public_estimator
def lts_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    breakdown: float = 0.5,
    reweight: bool = True,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """Least trimmed squares: minimise the sum of the h smallest squared residuals.

    The objective is ``sum(sort(r^2)[:h])``.

    With ``m = (n + k + 1) // 2``, it covers ``h = floor(2m - n + 2 (n - m) (1 - breakdown))``,
    as in R's ``ltsReg``. Scales are consistent at the normal and corrected for small samples.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The predictors. Leading axes are a stack of data sets, and a 1-D array is one column.
    y : (..., n) array
        The response. Its leading axes broadcast against those of `X`.
    fit_intercept : bool
        Whether the model has an intercept.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    var_weights : (..., n) array, optional
        A row's error variance is proportional to 1 over its weight, as with R's ``weights``.
        Residuals keep the units of y. A weight of 0 omits the row.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    reweight : bool
        Finish with least squares on the rows within 2.24 scales of the raw fit.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    RegressionFit
        The raw fit's `objective` is the trimmed sum. A reweighted fit has the raw one as `initial`.

    See Also
    --------
    mm_regression : High breakdown and high efficiency together.
    lms_regression : The h-th squared residual in place of the sum.
    mcd : Its counterpart for scatter.

    References
    ----------
    Rousseeuw, P. J. (1984). Least median of squares regression. *Journal of the American
    Statistical Association* 79, 871-880.

    Rousseeuw, P. J. and Van Driessen, K. (2006). Computing LTS regression for large data sets.
    *Data Mining and Knowledge Discovery* 12, 29-45.

    Examples
    --------
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> round(float(rx.lts_regression(stars.X, stars.y, reweight=False).objective), 6)
    0.836893
    """
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights, borrow=True)
    return lts_fit(data, check_breakdown(breakdown), n_subsamples, max_iter, rng, reweight)


def lts_fit(
    data: Data,
    breakdown: float,
    n_subsamples: int | None,
    max_iter: int,
    rng: Seed,
    reweight: bool = False,
) -> RegressionFit[Array]:
    return solve_problem(data, _problem(data, breakdown, reweight), n_subsamples, max_iter, rng)


def _problem(data: Data, breakdown: Setting, reweight: bool) -> Problem:
    search = Search(TrimmedSum, TRIMMED, _finish)
    return trimmed_problem(RAW_LTS, search, _consistency, data, breakdown, reweight)


def _consistency(covered: Numbers, n_rows: Numbers) -> Numbers:
    """The variance of normal errors, over the objective that they give."""
    return trimming_consistency_factor(covered / n_rows) / covered


def _finish(
    standardized: Standardized,
    model: RegressionModel,
    criterion: Criterion,
    end: Optimum,
    constants: Constants,
    max_iter: int,
) -> tuple[Solution, ...]:
    weights = criterion.weights(end.squares, end.threshold)
    squares = namespace(weights).minimum(end.squares, end.threshold[..., None])
    objective = row_dot(model.counted(weights), squares)
    return trimmed_solutions(standardized, model, end, weights, objective, constants)


def _raw_root(system: RegressionSystem) -> RegressionEstimate:
    """Least squares on the h rows covered. The variance is their sum of squares times a factor."""
    k, breakdown = system.n_params, system.options.get("breakdown", 0.5)

    def factor(n: Numbers) -> Numbers:
        correction = variance_factor(RAW_LTS.calibration, n, k - 1, breakdown)
        return _consistency(crowding.coverage(n, k, breakdown), n) * correction

    residuals = system.residuals()
    counts, weights = system.covered(namespace(residuals).abs(residuals))
    params, total = system.least_squares(counts)
    scale = system.scale * relative(total * system.by_count(factor)) ** 0.5
    return RegressionEstimate(params, scale, weights, total)


def _root(system: RegressionSystem) -> RegressionEstimate:
    """Least squares on the m rows kept, with the variance ``factor(n) sum(r^2) / (m - k)``."""
    p, breakdown = system.fit.data.n_columns, system.options["breakdown"]
    counts = system.counts * system.weights
    params, total = system.least_squares(counts)
    freedom = clamp(namespace(counts).sum(counts, axis=-1) - system.n_params, 1.0)
    factor = system.by_count(lambda n: variance_factor(LTS.calibration, n, p, breakdown))
    scale = system.scale * relative(factor * total / freedom) ** 0.5
    return RegressionEstimate(params, scale, system.weights, total)


LTS = Estimator(
    "lts",
    "reweighted LTS",
    lts_regression,
    calibration=Calibration("lts", crowding.trimmed_regression, corrects_scale=True),
    covariances=AFTER_REJECTION,
    monitoring=shared_search(_problem),
    checks=(LEVERAGE_CLUSTER,),
    root=_root,
)
RAW_LTS = Estimator(
    "lts_raw",
    "raw LTS",
    short_title="LTS",
    calibration=Calibration("lts_raw", crowding.trimmed_regression, corrects_scale=True),
    covariances="Its variance nears its limit too slowly for that to be of use.",
    start=AsStart("lts", lts_fit),
    reweighted=LTS,
    efficiency=trimmed_efficiency,
    checks=(LEVERAGE_CLUSTER,),
    root=_raw_root,
)
