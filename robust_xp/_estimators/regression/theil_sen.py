"""The Theil-Sen line."""

import math

from numpy.typing import ArrayLike

from ..._backend import Array, clamp, gather, median, namespace
from ..._backend.permutations import count_below, placed, widest_float
from ..._calibration import Calibration
from ..._core.driver import solve_stack
from ..._core.standardize import Standardized
from ..._data import regression_data
from ..._inference.basis import null_space, orthonormal
from ..._inference.corrected_residuals import inlier_weight
from ..._inference.kinds import Covariances
from ..._inference.linearise import Linearisation
from ..._inference.members import FlatFit
from ..._inference.ranks import RankKind, sen_intervals
from ..._inference.smoothed import lad_equation
from ..._record.estimator import Estimator
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._slopes import BYTES_PER_ROW
from ..._util.types import Input, NanPolicy, T
from ..fitting import reported
from ._shared.lines import (
    PAIR_BREAKDOWN,
    check_line,
    check_line_shape,
    line_solution,
    middle_slope,
    points_in,
)
from ._shared.pairs import Pairs, all_pairs, both, pair_weights
from ._shared.residuals import scale_factor
from ._shared.solution import Solution
from .wilcoxon import unweighted_pairs

_REFUSAL = "The Theil-Sen line", "Use wilcoxon_regression or mm_regression."
_MOST_LISTED = 550  # rows: up to here one median of all pairs is faster than a search
_BYTES_PER_PAIR = 64
_PAIR_BANDWIDTH = 3.0  # in scales, times n^(-1/2), as in the equation of Wilcoxon regression
_REACH = 1.5  # in bandwidths: where the kernel ends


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

    It is exact, and takes O(n log n) time and O(n) memory, for up to 10 million rows.

    ``kind="sen"`` in `conf_int`, `to_frame` and `summary` gives Sen's interval for the slope and
    the Mann-Kendall test of no trend, with ties. They are the default where ties leave no standard
    errors, as after an exact fit. All kinds but "cluster" take the rows as independent.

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
    repeated_median_regression : A breakdown point of one half.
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
    check_line(X, *_REFUSAL)
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights)
    THEIL_SEN.check_weights(data)
    check_line_shape(data.n_rows, data.n_columns, *_REFUSAL)
    lists_pairs = data.fit_intercept and data.n_rows <= _MOST_LISTED
    pair_bytes = _BYTES_PER_PAIR * math.comb(data.n_rows, 2)
    solution = solve_stack(
        _solve,
        data,
        scale_factor(data, THEIL_SEN, PAIR_BREAKDOWN),
        all_pairs(data.n_rows, data.X) if lists_pairs else None,
        bytes_each=pair_bytes if lists_pairs else BYTES_PER_ROW * data.n_rows,
        high_breakdown=True,
    )
    return reported(data, solution, THEIL_SEN.method(), unweighted_pairs(solution, PAIR_BREAKDOWN))


def _solve(standardized: Standardized, factor: Array, pairs: Pairs | None) -> Solution:
    if standardized.has_intercept and pairs is None:
        points = points_in(standardized)
        return line_solution(standardized, middle_slope(points, points.n_pairs() / 2), factor)
    xp, rows, spread = namespace(factor), standardized.rows, standardized.spread
    steps, counts = standardized.standard[:, -2:, :], rows.weights
    if pairs is not None:
        steps, counts = xp.subtract(*both(steps, pairs)), pair_weights(rows, pairs, factor)
    run, rise = steps[:, 0, :], steps[:, 1, :]
    defined = run != 0 if counts is None else (run != 0) & (counts > 0)
    weights = None if rows.weights is None else xp.where(defined, counts, 0.0)
    slope = median(rise / run, defined, weights) * (spread[:, -1] / spread[:, -2])
    return line_solution(standardized, slope, factor)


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
        copies = flat.counted(flat.used)
        of_x, (score, density) = _centred_ranks(x, copies), _smoothed_ranks(flat.u, copies)
        density, column = density * row_sizes, columns[:, 1, :]
        centred = column - (flat.dot(density, column) / flat.sum(density))[:, None]
        of_slope = (of_x * score / flat.dot(density * of_x, centred)[:, None])[:, None, :]
        passed_on = (gains[:, 1:] / gains[:, :1])[..., None] * of_slope
        influence = xp.concat([influence - passed_on, of_slope], axis=1)
    null = null_space(flat.counted(columns) @ columns.mT)
    covariance = flat.counted(influence) @ influence.mT
    return Linearisation(basis, row_sizes, columns, columns, influence, covariance, null, null)


def _centred_ranks(x: Array, copies: Array) -> Array:
    """``sum_j sign(x_i - x_j)``."""
    xp = namespace(x)
    order = xp.argsort(x, axis=-1, stable=False)

    def weight_before(ascending: Array, copies: Array) -> Array:
        running = xp.cumulative_sum(copies, axis=-1, include_initial=True)
        return gather(running, count_below(ascending, ascending))

    x, copies = gather(x, order), gather(copies, order)
    after = xp.flip(weight_before(-xp.flip(x, axis=-1), xp.flip(copies, axis=-1)), axis=-1)
    return placed(xp.where(copies > 0, weight_before(x, copies) - after, 0.0), order)


def _smoothed_ranks(u: Array, copies: Array) -> tuple[Array, Array]:
    """``sum_j clip(g, -1, 1)`` and its smoothed derivative ``sum_j clip(1.5 - |g|, 0, 1) / h``.

    Here ``g = (u_i - u_j) / h``, for the bandwidth h. Both are over n, and are combinations of
    ``H(a) = sum_j max(g + a, 0)``, which running sums give without forming the pairs.
    """
    xp, order = namespace(u), namespace(u).argsort(u, axis=-1, stable=False)
    ordered, copies = (widest_float(gather(x, order)) for x in (u, copies))
    n = xp.sum(copies, axis=-1, keepdims=True)
    width = _PAIR_BANDWIDTH / xp.sqrt(n)
    # A gap beyond the kernel's reach is shortened, so that outliers cost the sums no precision.
    gaps = clamp((ordered[:, 1:] - ordered[:, :-1]) / width, high=2 * _REACH)
    z = xp.cumulative_sum(gaps, axis=-1, include_initial=True)
    counts, sums = (
        xp.cumulative_sum(x, axis=-1, include_initial=True) for x in (copies, copies * z)
    )

    def hinges(a: float) -> Array:
        ends = count_below(z, z + a)
        return (z + a) * gather(counts, ends) - gather(sums, ends)

    score = hinges(1.0) - hinges(-1.0) - n
    kernel = hinges(_REACH) - hinges(_REACH - 1) - hinges(1 - _REACH) + hinges(-_REACH)
    density = clamp(kernel - clamp(copies, high=1.0), 0.0) / width  # without the row itself
    found = (xp.astype(xp.where(copies > 0, x / n, 0.0), u.dtype) for x in (score, density))
    score, density = (placed(x, order) for x in found)
    return score, density


THEIL_SEN = Estimator(
    "theil_sen_regression",
    "Theil-Sen",
    theil_sen_regression,
    calibration=Calibration("theil_sen_regression", corrects_scale=True),
    covariances=Covariances(
        {}, equation=_linearisation, by_ranks={"sen": RankKind("Sen's", sen_intervals)}
    ),
    refuses={
        "var_weights": "a median of slopes has no residuals to scale. Use wilcoxon_regression."
    },
)
