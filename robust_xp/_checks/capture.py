"""Whether bad leverage points have captured an efficient fit, as an S fit to the same rows shows.

Hausman's test misses this case, since it takes its variance from the captured fit.
"""

import numpy as np

from .._backend import namespace, numerics, to_host
from .._data.report import describe_member
from .._inference.hausman import has_s_start
from .._record.record import FitRecord, RegressionRecord

BY_CHANCE = 0.025  # the share of clean fits that may seem to disagree with their S fit
# A row is taken back if it is beyond the first, in scales, from the S fit, and within the second
# of the efficient one.
_REJECTED, _FITS_WELL = 5.0, 2.5
# An S fit to clean data often rejects a few rows of high leverage, so it takes this many to matter.
_LEAST_ROWS, _LEAST_FOR_EACH_COEFFICIENT, _LEAST_SHARE = 3, 0.5, 0.02
_SURE_EXCESS = 2.5  # times as many: no chance, even for one member of a large stack
_ROWS_PER_COEFFICIENT = 5  # with fewer, an S fit rejects many clean rows


def captured_since_start(fit: FitRecord) -> str | None:
    """A note if the fit is M steps from an S fit, and takes back rows that this rejects."""
    assert isinstance(fit, RegressionRecord)
    step = fit
    while not has_s_start(step):
        if step.estimator.objective != "loss_at_fixed_scale":
            return None
        if not isinstance(step.initial, RegressionRecord):
            return None
        step = step.initial
    assert isinstance(step.initial, RegressionRecord)
    return captured(fit, step.initial)


def captured(fit: RegressionRecord, s_fit: RegressionRecord, stride: int = 1) -> str | None:
    """A note if `fit` takes back rows that an S fit to every `stride`-th row rejects."""
    xp, copies = namespace(fit.scale), s_fit.copies
    with numerics(fit.scale):
        was_far = xp.abs(s_fit.residuals) > _REJECTED * s_fit.scale[..., None]
        is_near = xp.abs(fit.residuals[..., ::stride]) < _FITS_WELL * fit.scale[..., None]
        taken_back = to_host(xp.sum(xp.where(was_far & is_near, copies, 0.0), axis=-1))
    n_params = fit.params.shape[-1]
    least = max(_LEAST_ROWS, _LEAST_FOR_EACH_COEFFICIENT * n_params)
    if not np.any(taken_back >= least):
        return None
    n_rows = to_host(xp.sum(copies, axis=-1))
    excess = taken_back / np.maximum(least, _LEAST_SHARE * n_rows)
    excess = np.where(n_rows >= _ROWS_PER_COEFFICIENT * n_params, excess, 0.0)
    count = int(np.count_nonzero(excess >= 1))
    if not is_beyond_chance(count, excess.size) and excess.max() < _SURE_EXCESS:
        return None
    if fit.data.stack:
        worst = describe_member(fit.data.stack, int(np.argmax(excess)))
        which = f"In {worst}{f' and {count - 1:,} more' * (count > 1)}, the fit passes near several"
    else:
        which = f"The fit passes near {'about ' * (stride > 1)}{stride * float(taken_back):,.0f}"
    return (
        f"{which} rows that an S fit rejects. Bad leverage points may have captured it. "
        "Compare rx.s_regression."
    )


def is_beyond_chance(count: int, n_fits: int) -> bool:
    expected = BY_CHANCE * n_fits
    return bool(count > expected + 3 * expected**0.5)
