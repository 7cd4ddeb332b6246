"""Rank regression with Wilcoxon scores."""

from dataclasses import replace
from functools import partial

from numpy.typing import ArrayLike

from ..._backend import Array, namespace
from ..._calibration import Calibration
from ..._core.driver import solve_stack
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import check_count, regression_data
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, NanPolicy, T
from ..fitting import reported
from ._shared.pairs import check_pairs
from ._shared.rank_solver import Ranked, least_pair_sum, pair_bytes
from ._shared.residuals import scale_factor, with_median_intercept
from ._shared.solution import Solution, response_unit
from .hbr import HBR
from .lad import median_solution


@public_estimator
def wilcoxon_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
) -> RegressionFit[T]:
    """Rank regression with Wilcoxon scores: minimise ``sum(|r_i - r_j|)`` over pairs of rows.

    The slopes are 95% efficient at normal errors, and need neither a scale nor symmetric errors.
    They resist outliers in y, but one far row of X can carry them away. The intercept is the median
    residual. Without one, the terms ``|r_i + r_j|`` for ``i <= j`` are added, which gives the
    signed-rank estimator.

    It takes up to 2,000 rows; fewer past 10 columns or with no intercept.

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
    max_iter : int
        The most steps that an iteration may take.

    Returns
    -------
    RegressionFit
        Its `objective` is the sum. Its `scale` and `weights` are as in `lad_regression`.

    See Also
    --------
    hbr_regression : The same sum, with weights that resist far rows of X.
    m_regression : As efficient and about as resistant, for any number of rows.

    References
    ----------
    Jaeckel, L. A. (1972). Estimating regression coefficients by minimizing the dispersion of the
    residuals. *The Annals of Mathematical Statistics* 43, 1449-1458.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.wilcoxon_regression(calls.X, calls.y).coef.round(2)
    array([0.15])
    """
    limit = partial(check_pairs, "Wilcoxon regression")
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights, limit=limit)
    solution = solve_stack(
        _solve,
        data,
        scale_factor(data, WILCOXON, 0.0),
        bytes_each=pair_bytes(data.n_rows, data.n_params, data.fit_intercept),
        max_iter=check_count("max_iter", max_iter),
    )
    return reported(data, solution, WILCOXON.method(), unweighted_pairs(solution))


def unweighted_pairs(solution: Solution, breakdown: float = 0.0) -> Details:
    """The details with which the estimating equation of HBR gives every pair full weight."""
    ones = 1 + 0 * solution.weights
    return Details(breakdown=breakdown, leverage_weights=ones, own={"pair_factors": ones})


def _solve(standardized: Standardized, factor: Array, _: None, *, max_iter: int) -> Solution:
    model, rows, xp = standardized.model, standardized.rows, namespace(factor)
    if standardized.has_intercept:  # it cancels only if rows that were drawn in have all of it
        lost = model.transform[..., :1] * (1 - standardized.shrinkage)[:, None, :]
        model = replace(model, columns=model.columns + lost)
        standardized = standardized._replace(model=model)
    counts = rows.counted(xp.ones_like(model.columns[:, 0, :]))
    # f copies of a row make f (f + 1) / 2 sums with each other, which are 2 r each.
    alone = None if standardized.has_intercept else counts * (counts + 1)
    slopes, total, n_iter, converged = least_pair_sum(
        Ranked(model, counts, None, alone), standardized.has_intercept, max_iter
    )
    intercept = xp.zeros_like(slopes[..., : int(standardized.has_intercept)])
    as_they_lie = standardized._replace(shrinkage=xp.ones_like(standardized.shrinkage))
    params = with_median_intercept(as_they_lie, xp.concat([intercept, slopes], axis=-1))
    solution = median_solution(standardized, params, factor, n_iter=n_iter, converged=converged)
    total = total * response_unit(standardized, model)
    return solution._replace(objective=xp.where(solution.usable, total[:, 0], xp.nan))


WILCOXON = Estimator(
    "wilcoxon_regression",
    "Wilcoxon",
    wilcoxon_regression,
    calibration=Calibration("wilcoxon_regression", corrects_scale=True),
    covariances=HBR.covariances,
)
