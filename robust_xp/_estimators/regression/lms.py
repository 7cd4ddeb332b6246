"""Least median of squares."""

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import Array
from ..._calibration import Calibration, crowding
from ..._calibration.crowding import Numbers
from ..._core.criteria import Criterion
from ..._core.descent import Optimum
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER
from ..._core.plans import QUANTILE
from ..._core.standardize import Standardized
from ..._data import Data, check_breakdown, regression_data
from ..._inference.rejection import AFTER_REJECTION, trimmed_efficiency
from ..._losses.chi import chi2_quantile
from ..._record.estimator import AsStart, Estimator
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, NanPolicy, Seed, T
from ..problem import Problem, Search, Setting, shared_search, solve_problem
from ._shared.cluster_check import LEVERAGE_CLUSTER
from ._shared.solution import Solution
from ._shared.trimmed import Constants, trimmed_problem, trimmed_solutions


@public_estimator
def lms_regression(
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
    rng: Seed = 0,
) -> RegressionFit[T]:
    """Least median of squares: minimise the h-th smallest squared residual.

    The objective is ``sort(r^2)[h - 1]``.

    The best of the subsets' exact fits are refined towards the narrowest band around h rows. The
    raw estimator converges only as ``n^(-1/3)``, so prefer `lts_regression` or `mm_regression`.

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
        The share of bad rows that the fit withstands, up to 0.5. With ``m = (n + k + 1) // 2``, it
        sets ``h = floor(2m - n + 2 (n - m) (1 - breakdown))``.
    reweight : bool
        Finish with least squares on the rows within 2.24 scales of the raw fit.
    n_subsamples : int, optional
        Random subsets to try; 3,000 by default. Every subset is tried if there are no more than
        that.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    RegressionFit
        The raw fit's `objective` is the h-th smallest squared residual.

    See Also
    --------
    lts_regression : The same breakdown point, and faster convergence.
    mve : Its counterpart for scatter.

    References
    ----------
    Rousseeuw, P. J. (1984). Least median of squares regression. *Journal of the American
    Statistical Association* 79, 871-880.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.lms_regression(calls.X, calls.y, reweight=False).coef.round(2)
    array([0.12])
    """
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights)
    return lms_fit(data, check_breakdown(breakdown), n_subsamples, MAX_ITER, rng, reweight)


def lms_fit(
    data: Data,
    breakdown: float,
    n_subsamples: int | None,
    max_iter: int,
    rng: Seed,
    reweight: bool = False,
) -> RegressionFit[Array]:
    return solve_problem(data, _problem(data, breakdown, reweight), n_subsamples, max_iter, rng)


def _problem(data: Data, breakdown: Setting, reweight: bool) -> Problem:
    search = Search(Criterion, QUANTILE, _finish)
    return trimmed_problem(RAW_LMS, search, _consistency, data, breakdown, reweight)


def _consistency(covered: Numbers, n_rows: Numbers) -> Numbers:
    """The variance of normal errors, over the objective that they give."""
    return 1 / chi2_quantile(np.minimum(covered, n_rows - 0.5) / n_rows, 1)


def _finish(
    standardized: Standardized,
    model: RegressionModel,
    criterion: Criterion,
    end: Optimum,
    constants: Constants,
    max_iter: int,
) -> tuple[Solution, ...]:
    weights = criterion.weights(end.squares, end.threshold)
    objective = end.threshold
    return trimmed_solutions(standardized, model, end, weights, objective, constants)


LMS = Estimator(
    "lms",
    "reweighted LMS",
    lms_regression,
    calibration=Calibration("lms", crowding.trimmed_regression, corrects_scale=True),
    covariances=AFTER_REJECTION,
    monitoring=shared_search(_problem),
    checks=(LEVERAGE_CLUSTER,),
)
RAW_LMS = Estimator(
    "lms_raw",
    "raw LMS",
    short_title="LMS",
    calibration=Calibration("lms_raw", crowding.trimmed_regression, corrects_scale=True),
    covariances="It converges at the rate n^(-1/3), to a limit that is not normal.",
    start=AsStart("lms", lms_fit),
    reweighted=LMS,
    efficiency=trimmed_efficiency,
    checks=(LEVERAGE_CLUSTER,),
)
