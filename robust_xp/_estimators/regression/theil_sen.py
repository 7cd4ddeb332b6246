"""The Theil-Sen line."""

import math

from numpy.typing import ArrayLike

from ..._backend import Array, median, namespace, solve
from ..._calibration import Calibration
from ..._core.driver import solve_stack
from ..._core.standardize import Standardized
from ..._data import regression_data
from ..._inference.basis import null_space, orthonormal
from ..._inference.corrected_residuals import inlier_weight
from ..._inference.kinds import Covariances
from ..._inference.linearise import Linearisation
from ..._inference.members import FlatFit
from ..._inference.smoothed import lad_equation, rank_equation
from ..._record.estimator import Estimator
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, NanPolicy, T
from ..fitting import reported
from ._shared.pairs import Pairs, all_pairs, both, pair_weights
from ._shared.residuals import scale_factor, with_median_intercept
from ._shared.solution import Solution
from .lad import median_solution
from .wilcoxon import unweighted_pairs

_MOST_ROWS = 5000  # their pairs take about 1 GB
_BYTES_PER_PAIR = 64
_BREAKDOWN = 1 - 0.5**0.5  # the share of bad rows that spoils half of the pairs


@public_estimator
def theil_sen_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
) -> RegressionFit[T]:
    """The Theil-Sen line, for one predictor. Its breakdown point is 29%.

    The slope is ``median((y_j - y_i) / (x_j - x_i))`` over the pairs of rows that differ in x, and
    the intercept is the median residual. This is `scipy.stats.theilslopes` with
    ``method="joint"``. Without an intercept, the slope is ``median(y / x)``.

    It works on all pairs, up to 5,000 rows.

    Parameters
    ----------
    X : (..., n, 1) or (n,) array, or data frame
        The one predictor. Leading axes are a stack of data sets.
    y : (..., n) array
        The response. Its leading axes broadcast against those of `X`.
    fit_intercept : bool
        Whether the model has an intercept.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    var_weights : None
        Not supported: passing any raises an error.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.

    Returns
    -------
    RegressionFit
        Its `scale` and `weights` are as in `lad_regression`. Nothing is minimised, and `objective`
        repeats the scale.

    See Also
    --------
    repeated_median_regression : A breakdown point of one half, for up to 31,622 rows.
    wilcoxon_regression : Rank regression on several predictors.

    References
    ----------
    Sen, P. K. (1968). Estimates of the regression coefficient based on Kendall's tau. *Journal of
    the American Statistical Association* 63, 1379-1389.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.theil_sen_regression(calls.X, calls.y).coef.round(3)
    array([0.139])
    """
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights)
    THEIL_SEN.check_weights(data)
    if data.n_columns != 1:
        raise ValueError(
            f"The Theil-Sen line takes one predictor, but X has {data.n_columns} columns. Use "
            "wilcoxon_regression or mm_regression."
        )
    if data.n_rows > _MOST_ROWS:
        raise ValueError(
            f"The Theil-Sen line works on all pairs of rows, and its limit is {_MOST_ROWS:,} rows, "
            f"but there are {data.n_rows:,}. Use repeated_median_regression or mm_regression."
        )
    solution = solve_stack(
        _solve,
        data,
        scale_factor(data, THEIL_SEN, _BREAKDOWN),
        all_pairs(data.n_rows, data.X) if data.fit_intercept else None,
        bytes_each=_BYTES_PER_PAIR * math.comb(data.n_rows, 1 + data.fit_intercept),
        high_breakdown=True,
    )
    return reported(data, solution, THEIL_SEN.method(), unweighted_pairs(solution, _BREAKDOWN))


def _solve(standardized: Standardized, factor: Array, pairs: Pairs | None) -> Solution:
    xp, rows = namespace(factor), standardized.rows
    steps, counts = standardized.standard[:, -2:, :], rows.weights
    if pairs is not None:
        steps, counts = xp.subtract(*both(steps, pairs)), pair_weights(rows, pairs, factor)
    run, rise = steps[:, 0, :], steps[:, 1, :]
    defined = run != 0 if counts is None else (run != 0) & (counts > 0)
    weights = None if rows.weights is None else xp.where(defined, counts, 0.0)
    slope = median(rise / run, defined, weights)[:, None]

    ones = xp.ones_like(slope)
    normal = xp.concat([0 * ones[:, : int(standardized.has_intercept)], -slope, ones], axis=-1)
    params = solve(standardized.model.transform.mT, normal)[:, None, :]
    return median_solution(standardized, with_median_intercept(standardized, params), factor)


def _linearisation(flat: FlatFit, _: None, n_params: int) -> Linearisation:
    """The slope makes the ranks of x and of the residuals uncorrelated, as in Kendall's tau."""
    xp, has_intercept = namespace(flat.X), n_params > 1
    x = xp.where(flat.used > 0, flat.X[..., 0], 0.0)
    row_sizes = xp.astype(inlier_weight(flat) > 0, x.dtype)
    basis, columns = orthonormal(flat.X, has_intercept, row_sizes, flat.freq_weights)
    signs = lad_equation(flat, None, 1)
    # With no intercept, the median of y / x balances the signs of x times the residual.
    side = flat.used if has_intercept else xp.sign(x) * flat.used
    gains = flat.dot((signs.slope * side)[:, None, :], columns) / signs.factor[:, None]
    influence = (signs.score * side / gains[:, :1])[:, None, :]
    if has_intercept:
        ranks = rank_equation(flat, None, n_params)
        of_x = flat.dot(xp.sign(x[:, :, None] - x[:, None, :]), flat.used[:, None, :]) * flat.used
        density, column = ranks.slope * row_sizes, columns[:, 1, :]
        centred = column - (flat.dot(density, column) / flat.sum(density))[:, None]
        of_slope = (of_x * ranks.score / flat.dot(density * of_x, centred)[:, None])[:, None, :]
        passed_on = (gains[:, 1:] / gains[:, :1])[..., None] * of_slope
        influence = xp.concat([influence - passed_on, of_slope], axis=1)
    null = null_space(flat.counted(columns) @ columns.mT)
    covariance = flat.counted(influence) @ influence.mT
    return Linearisation(basis, row_sizes, columns, columns, influence, covariance, null, null)


THEIL_SEN = Estimator(
    "theil_sen_regression",
    "Theil-Sen",
    theil_sen_regression,
    calibration=Calibration("theil_sen_regression", corrects_scale=True),
    covariances=Covariances({}, equation=_linearisation, bytes_per_pair=48),
    refuses={
        "var_weights": "a median of slopes has no residuals to scale. Use wilcoxon_regression."
    },
)
