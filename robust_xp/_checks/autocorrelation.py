"""The check that the residuals of rows with a time index are serially correlated."""

import numpy as np

from .._backend import Array, clamp, indices, namespace, row_dot, to_host
from .._data.times import time_index
from .._inference.basis import per_size
from .._inference.members import members_of
from .._record.check import Check
from .._record.record import RegressionRecord

_CLIP = 2.0  # in scales, so that outliers neither make nor hide a correlation
_LEAST_Z = 3.3  # for a two-sided p-value of 0.001
_LEAST_CORRELATION = 0.2  # at which the standard error of a mean is 18% too small


def _applies(fit: RegressionRecord) -> bool:
    times = time_index(fit.data.labels)
    return times is not None and len(times) == fit.data.n_rows


def _autocorrelation(fit: RegressionRecord) -> tuple[Array, Array]:
    """The lag-one correlation of the clipped residuals, and the number of pairs behind it."""
    flat, xp, times = members_of(fit), namespace(fit.scale), time_index(fit.data.labels)
    assert times is not None
    used = xp.where(flat.scale[:, None] > 0, flat.kept, 0.0)
    u = xp.where(used > 0, clamp(flat.u, -_CLIP, _CLIP), 0.0)
    # A panel repeats its times, and keeps its order.
    if times.is_unique and not times.is_monotonic_increasing and not times.hasnans:
        order = indices(np.asarray(times.argsort()), u)
        u, used = xp.take(u, order, axis=-1), xp.take(used, order, axis=-1)
    count = xp.sum(used, axis=-1)
    u = (u - per_size(xp.sum(u, axis=-1), count)[:, None]) * used
    n_pairs = row_dot(used[:, 1:], used[:, :-1])
    covariance = per_size(row_dot(u[:, 1:], u[:, :-1]), n_pairs)
    correlation = clamp(per_size(covariance * count, row_dot(u, u)), -1.0, 1.0)
    return fit.data.stacked(correlation), fit.data.stacked(n_pairs)


def _is_autocorrelated(fit: RegressionRecord) -> Array:
    correlation, n_pairs = _autocorrelation(fit)
    squared = correlation**2
    return (squared > _LEAST_CORRELATION**2) & (squared * n_pairs > _LEAST_Z**2)


def _message(fit: RegressionRecord) -> str:
    correlation, times = float(to_host(_autocorrelation(fit)[0])), time_index(fit.data.labels)
    assert times is not None
    if not times.is_unique:
        cure = "Times repeat, so pass groups, with each row's unit and its time,"
    elif times.is_monotonic_increasing or times.is_monotonic_decreasing:
        cure = "Pass kind='hac'"
    else:
        cure = "Sort the rows by time, fit again, and pass kind='hac'"
    return (
        f"the residuals are autocorrelated, by {correlation:.2f} at lag 1, but the default "
        "standard errors take the rows as independent, and may be far too "
        f"{'small' if correlation > 0 else 'large'}. {cure} to summary, conf_int or test."
    )


AUTOCORRELATION = Check(
    "autocorrelation",
    _is_autocorrelated,
    _message,
    warns="single",
    false_alarms=0.001,
    applies=_applies,
)
