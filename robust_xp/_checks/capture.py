"""Whether an efficient fit was pulled away from the S fit to the same rows.

Hausman's test sees moderate outliers. It misses bad leverage points, since it takes its variance
from the captured fit, so a second check counts the rows that the efficient fit readmits.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from .._backend import Array, clamp, namespace, row_dot, to_host
from .._inference.hausman import against_start, has_s_start
from .._record.check import Check
from .._record.record import RegressionRecord
from .run import coefficient_name

# A row is readmitted if |r_S| > 5 s_S and |r| < 2.5 s.
_REJECTED, _FITS_WELL = 5.0, 2.5
# An S fit to clean data often rejects a few rows of high leverage, so it takes max(3, k/2, 0.02 n).
_LEAST_ROWS, _LEAST_FOR_EACH_COEFFICIENT, _LEAST_SHARE = 3, 0.5, 0.02
_ROWS_PER_COEFFICIENT = 5  # with fewer, an S fit rejects many clean rows
_FALSE_ALARMS = 0.025
_HAUSMAN_LEVEL = 0.005  # all checks together may mark 5% of clean fits
# The root mean square difference of the fitted values that matters, in scales. Skewed errors shift
# the intercept by up to 0.4 scales and leave the slopes alone, so the slopes have a lower limit.
_LEAST_SHIFT, _LEAST_TILT = 0.45, 0.25

# An S fit to every `stride`-th row, and that stride.
SFit = Callable[[RegressionRecord], tuple[RegressionRecord, int]]


def readmitted_rows(
    s_fit: SFit,
    warns: Literal["always", "never"],
    applies: Callable[[RegressionRecord], bool] | None = None,
) -> Check[RegressionRecord]:
    """The check that a fit passes near rows that `s_fit` rejects."""

    def count(fit: RegressionRecord) -> tuple[Array, RegressionRecord, int]:
        xp, (start, stride) = namespace(fit.scale), fit._once(s_fit, lambda: s_fit(fit))
        was_far = xp.abs(start.residuals) > _REJECTED * start.scale[..., None]
        is_near = xp.abs(fit.residuals[..., ::stride]) < _FITS_WELL * fit.scale[..., None]
        return xp.sum(xp.where(was_far & is_near, start.copies, 0.0), axis=-1), start, stride

    def find(fit: RegressionRecord) -> Array:
        n_readmitted, start, _ = count(fit)
        n_rows, n_params = namespace(fit.scale).sum(start.copies, axis=-1), fit.params.shape[-1]
        least = max(_LEAST_ROWS, _LEAST_FOR_EACH_COEFFICIENT * n_params)
        has_enough_rows = n_rows >= _ROWS_PER_COEFFICIENT * n_params
        return has_enough_rows & (n_readmitted >= clamp(_LEAST_SHARE * n_rows, least))

    def message(fit: RegressionRecord) -> str:
        n_readmitted, start, stride = count(fit)
        about = "about " if stride > 1 else ""
        return (
            f"the fit passes near {about}{stride * float(n_readmitted):,.0f} rows that an S fit "
            f"rejects: {largest_change(fit, start.params)} there. Bad leverage points may have "
            "captured it. Compare rx.s_regression."
        )

    return Check(
        "readmitted_rows", find, message, warns=warns, false_alarms=_FALSE_ALARMS, applies=applies
    )


def largest_change(fit: RegressionRecord, params: Array) -> str:
    """The coefficient that differs most from `params`, with both of its values."""
    data, own, other = fit.data.as_given, to_host(fit.params), to_host(params)
    spreads = to_host(data.X)[to_host(fit.weights) > 0].std(axis=0)
    moves = np.abs(own - other)[int(data.fit_intercept) :] * spreads / float(fit.scale)
    if data.fit_intercept:  # it is named only if no slope matters
        moves = np.r_[_LEAST_TILT, moves]
    place = int(np.argmax(moves))
    return f"{coefficient_name(fit, place)} is {own[place]:.4g} here and {other[place]:.4g}"


def _s_start(fit: RegressionRecord) -> RegressionRecord | None:
    """The S fit from which M steps led to `fit`, if there is one."""
    while isinstance(fit.initial, RegressionRecord):
        if has_s_start(fit):
            return fit.initial
        if fit.estimator.objective != "loss_at_fixed_scale":
            break
        fit = fit.initial
    return None


def _own_start(fit: RegressionRecord) -> tuple[RegressionRecord, int]:
    start = _s_start(fit)
    assert start is not None
    return start, 1


def readmitted_since_start(warns: Literal["always", "never"]) -> Check[RegressionRecord]:
    """`readmitted_rows`, for M steps from an S fit."""
    return readmitted_rows(_own_start, warns, lambda fit: _s_start(fit) is not None)


def _move_from_start(fit: RegressionRecord) -> Array:
    """Positive if the fitted values moved enough to matter, among the rows that the start kept."""
    xp, start = namespace(fit.scale), _own_start(fit)[0]
    kept = start.weights > 0
    weights = xp.where(kept, start.weights * fit.copies, 0.0)
    weights = weights / xp.sum(weights, axis=-1, keepdims=True)
    gaps = xp.where(kept, (fit.residuals - start.residuals) / fit.scale[..., None], 0.0)
    mean_square = row_dot(weights, gaps * gaps)
    variance = mean_square - row_dot(weights, gaps) ** 2
    size = xp.maximum(mean_square / _LEAST_SHIFT**2, variance / _LEAST_TILT**2)
    # At normal errors, n mean_square / (1 / e - 1) is about chi-square on k, for S's efficiency e.
    # Hausman's test is run only beyond that law's mean and one standard deviation.
    k, by_chance = fit.params.shape[-1], 1 / start.details.efficiency - 1
    statistic = xp.sum(fit.copies, axis=-1) * mean_square / by_chance
    return xp.minimum(size, statistic / (k + (2 * k) ** 0.5)) - 1


def _start_pvalue(fit: RegressionRecord) -> Array:
    return fit._once("start_pvalue", lambda: against_start(fit).pvalue)


def _describe_move(fit: RegressionRecord) -> str:
    change = largest_change(fit, _own_start(fit)[0].params)
    return (
        f"the fit and its S start disagree by more than chance "
        f"(p = {float(_start_pvalue(fit)):.2g}): {change} in the start. A group of moderate "
        "outliers, or skewed errors, may pull the efficient fit. Compare fit.initial, and follow "
        "the fit over efficiency with rx.monitor."
    )


FAR_FROM_START = Check(
    "far_from_start",
    lambda fit: _start_pvalue(fit) < _HAUSMAN_LEVEL,
    _describe_move,
    screen=_move_from_start,
    applies=has_s_start,
)
READMITTED_ROWS = readmitted_since_start("never")
