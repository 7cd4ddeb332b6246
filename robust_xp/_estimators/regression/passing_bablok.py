"""Passing and Bablok's (1983) line, which compares two methods of measurement."""

from numpy.typing import ArrayLike

from ..._backend import RANK_SLACK, Array, is_traced, namespace, to_host
from ..._core.driver import solve_stack
from ..._core.standardize import Standardized
from ..._data import regression_data
from ..._inference.kinds import Covariances
from ..._inference.ranks import (
    Line,
    RankKind,
    intercept_interval,
    intercepts_at,
    on_lines,
    slope_interval,
    trend_statistic,
)
from ..._record.check import Check
from ..._record.estimator import Estimator
from ..._record.record import Details, RegressionRecord
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._slopes import Points, bytes_for_slopes, weight_below
from ..._util.status import Status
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
from ._shared.residuals import scale_factor
from ._shared.solution import Solution
from .theil_sen import THEIL_SEN

_REFUSAL = "Passing-Bablok regression", "Pass the readings of one method as x."
# A slope this near to -1 is -1, as between decimal readings, which floats hold only roughly.
_NEAR_64, _NEAR_32 = 1e-10, 1e-4
_Z_95 = 1.959963984540054
_LEAST_WIDTH = 0.75  # of the full interval: at equal spread a 95% interval then covers 86%


@public_estimator
def passing_bablok_regression(
    x: Input[T],
    y: Input[T],
    *,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
) -> RegressionFit[T]:
    """Passing and Bablok's line, for two methods that measure the same samples, both with error.

    The methods agree if the slope's interval holds 1 and the intercept's holds 0. They must be
    positively related and in the same units, and the slope is consistent if the ratio of their
    errors' sizes equals it, as when equally precise methods agree.

    Of the slopes between all pairs of distinct points, those of -1 are dropped. If K of the other
    N are below -1, the slope is the one at rank ``(N + 1) / 2 + K``, or the mean of two. Its
    interval runs from rank ``M + K`` to ``N - M + 1 + K``, with ``M = round((N - C) / 2)`` and
    ``C = z sqrt(n (n - 1) (2 n + 5) / 18)``. The intercept is ``median(y - slope x)``, and its
    interval is that median at the two ends of the slope's.

    That interval leaves out the median's own error, so it is too narrow if many x are near 0, and
    `summary` then says so. ``conf_int(kind="sen")`` adds that error, as does the default if any x
    is negative.

    Parameters
    ----------
    x : (..., n, 1) or (n,) array, or data frame
        The readings of the established method. Leading axes are a stack of data sets.
    y : (..., n) array
        Those of the new method. Its leading axes broadcast against those of `x`.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    var_weights : None
        Not supported: passing any raises an error.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.

    Returns
    -------
    RegressionFit
        `conf_int`, `summary` and `to_frame` have the intervals, and the slope's p-value is that of
        Kendall's test of no relation. There is no covariance. `scale` and `weights` are as in
        `lad_regression`, and `objective` repeats the scale.

    See Also
    --------
    plot.method_comparison : The line and its interval, beside the line of agreement.
    orthogonal_regression : Errors in several predictors, with a breakdown point of one half.

    References
    ----------
    Passing, H. and Bablok, W. (1983). A new biometrical procedure for testing the equality of
    measurements from two different analytical methods. *Journal of Clinical Chemistry and Clinical
    Biochemistry* 21, 709-720.

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> rng = np.random.default_rng(0)
    >>> old, new = rng.uniform(50, 150, 200) + rng.normal(0, 5, (2, 200))
    >>> low, high = rx.passing_bablok_regression(old, new).conf_int()[1]
    >>> bool(low < 1 < high)
    True
    """
    check_line(x, *_REFUSAL)
    data = regression_data(x, y, True, nan_policy, var_weights, freq_weights)
    PASSING_BABLOK.check_weights(data)
    check_line_shape(data.n_rows, data.n_columns, *_REFUSAL)
    solution, has_no_median = solve_stack(
        _solve,
        data,
        scale_factor(data, PASSING_BABLOK, PAIR_BREAKDOWN),
        bytes_each=bytes_for_slopes(data.n_rows),
        high_breakdown=True,
    )
    if not data.stack and not is_traced(has_no_median) and to_host(has_no_median)[0]:
        raise ValueError(
            "The Passing-Bablok slope is not defined: at least half of the pairs of rows tie in x "
            "or have a slope below -1. It needs positively related readings with few ties. For a "
            "falling line pass -y, or use theil_sen_regression."
        )
    return reported(data, solution, PASSING_BABLOK.method(), Details(breakdown=PAIR_BREAKDOWN))


def _solve(standardized: Standardized, factor: Array, _: None) -> tuple[Solution, Array]:
    xp, points = namespace(factor), points_in(standardized)
    count, shift = _count_and_shift(points, factor)
    middle = count / 2 + shift
    exists = middle + RANK_SLACK <= points.n_pairs()
    slope = xp.where(exists, middle_slope(points, middle), xp.nan)
    solution, has_no_median = (
        line_solution(standardized, slope, factor),
        standardized.usable & ~exists,
    )
    status = xp.where(has_no_median, int(Status.SINGULAR), solution.status)
    return solution._replace(status=status), has_no_median


def _count_and_shift(points: Points, given: Array) -> tuple[Array, Array]:
    """The paper's N, and the number of finite slopes of at most -1, which the ranks must pass.

    A pair that ties in x has a slope of -inf or inf. Either raises the median by half a rank.
    """
    near = _NEAR_64 if given.dtype == namespace(given).float64 else _NEAR_32
    below, at_most = (weight_below(points, (x - 1) / points.unit) for x in (-near, near))
    return points.n_pairs(in_y=True) - (at_most - below), at_most


def _slope_interval(line: Line, z: Array) -> Array:
    xp, points = namespace(z), line.points
    count, shift = _count_and_shift(points, z)
    n = xp.sum(points.copies, axis=-1)
    margin = xp.astype(z, n.dtype) * xp.sqrt(n * (n - 1) * (2 * n + 5) / 18)
    return xp.astype(slope_interval(points, count, margin, shift), z.dtype)


def _full_intervals(line: Line, z: Array) -> Array:
    slopes = _slope_interval(line, z)
    return namespace(z).stack([intercept_interval(line, slopes, z), slopes], axis=1)


def _papers_intervals(line: Line, z: Array) -> Array:
    return _as_in_paper(line, _full_intervals(line, z))


def _as_in_paper(line: Line, full: Array) -> Array:
    xp = namespace(full)
    has_negative = xp.any((line.x < 0) & (line.copies > 0), axis=-1, keepdims=True)
    intercepts = xp.where(has_negative, full[:, 0, :], intercepts_at(line, full[:, 1, :]))
    return xp.stack([intercepts, full[:, 1, :]], axis=1)


def _relative_width(line: Line, z: Array) -> Array:
    """The width of the intercept's default interval, over that of the full one."""
    full = _full_intervals(line, z)
    default = _as_in_paper(line, full)
    return (default[:, 0, 1] - default[:, 0, 0]) / (full[:, 0, 1] - full[:, 0, 0])


def _narrow_message(fit: RegressionRecord) -> str:
    return (
        "the intercept's interval may be too narrow. With many x near 0, the error of the median "
        "residual matters, which Passing and Bablok leave out: theirs is "
        f"{float(on_lines(_relative_width, fit, _Z_95)):.0%} as wide as conf_int(kind='sen'). Use "
        "that, unless the errors shrink towards 0 with the readings."
    )


def _unrelated_message(fit: RegressionRecord) -> str:
    return (
        f"the readings are not clearly positively related (Kendall's z is "
        f"{float(trend_statistic(fit)):.2f}), so the slope means nothing: unrelated readings of "
        "equal spread give 1. Compare the methods over a wider range, or use theil_sen_regression."
    )


NO_POSITIVE_RELATION = Check(
    "no_positive_relation",
    lambda fit: trend_statistic(fit) < _Z_95,
    _unrelated_message,
    warns="always",
)

NARROW_INTERCEPT = Check(
    "narrow_intercept_interval",
    lambda fit: on_lines(_relative_width, fit, _Z_95) < _LEAST_WIDTH,
    _narrow_message,
)

PASSING_BABLOK = Estimator(
    "passing_bablok_regression",
    "Passing-Bablok",
    passing_bablok_regression,
    calibration=THEIL_SEN.calibration,
    covariances=Covariances(
        {},
        by_ranks={
            "passing_bablok": RankKind("Passing and Bablok's", _papers_intervals),
            "sen": RankKind("Passing and Bablok's, with the intercept's widened", _full_intervals),
        },
    ),
    states_breakdown=False,
    refuses={"var_weights": "a median of slopes has no residuals to scale."},
    checks=(NO_POSITIVE_RELATION, NARROW_INTERCEPT),
)
