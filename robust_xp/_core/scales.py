"""Scales that need no iteration, along the last axis of ``(members, ..., n)``.

`valid` ``(members, n)`` marks the values in use. Each scale estimates the standard deviation of
normal data, with the constants of R's robustbase.
"""

import functools
import math
from statistics import NormalDist

from .._backend import Array, arange, clamp, constant, full, kth_smallest, namespace, row_sum, sort
from .._backend.differences import first_true, ranked_difference, values_at
from .._native import Stage
from .rows import Rows

_QN_CONSISTENCY = 2.21914  # 1 / (sqrt(2) * the normal quantile at 5/8)
_SN_CONSISTENCY = 1.1926
# Simulated factors that remove the bias at n = 2, 3, ...; formulas in 1/n take over after them.
_QN_FACTORS = (
    *(0.399356, 0.99365, 0.51321, 0.84401, 0.6122, 0.85877),
    *(0.66993, 0.87344, 0.72014, 0.88906, 0.75743),
)
_SN_FACTORS = (0.743, 1.851, 0.954, 1.351, 0.993, 1.198, 1.005, 1.131)
# Maronna and Zamar's cut-offs, in raw MADs, which make both estimates about 80% efficient.
TAU_LOCATION_CUTOFF, TAU_SCALE_CUTOFF = 4.5, 3.0


def qn(x: Array, valid: Array | None = None) -> Array:
    """The first quartile of the distances between pairs of values, made consistent."""
    xp = namespace(x)
    if x.shape[-1] < 2:
        return xp.zeros_like(x[..., 0])
    ordered, count = _ascending(x, valid)
    raw = ranked_difference(ordered, xp.where(count > 1, count // 2 + 1, 2))
    n = xp.astype(count, x.dtype)
    odd = 1.60188 + (-2.1284 - 5.172 / n) / n
    even = 3.67561 + (1.9654 + (6.987 - 77 / n) / n) / n
    factor = _small_sample(_QN_FACTORS, count, 1 / (1 + xp.where(count % 2 == 1, odd, even) / n))
    return xp.reshape(xp.where(count > 1, raw * (_QN_CONSISTENCY * factor), 0.0), x.shape[:-1])


def sn(x: Array, valid: Array | None = None) -> Array:
    """The low median of each value's high median distance to all values, made consistent."""
    xp = namespace(x)
    ordered, count = _ascending(x, valid)
    # A value's nearest half is a window of neighbours: the first that leans right, or the one
    # before.
    span = (count // 2)[:, None]

    def arms(start: Array) -> tuple[Array, Array]:
        return ordered - values_at(ordered, start), values_at(ordered, start + span) - ordered

    last = xp.broadcast_to(xp.where(count > 0, count - 1, 0)[:, None] - span, ordered.shape)
    start = first_true(lambda start: xp.less_equal(*arms(start)), last, x.shape[-1] // 2)
    before = xp.where(start > 0, start - 1, 0)
    radii = xp.minimum(xp.maximum(*arms(start)), xp.maximum(*arms(before)))
    raw = kth_smallest(xp.where(ordered < xp.inf, radii, xp.inf), last[:, 0])
    n = xp.astype(count, x.dtype)
    factor = _small_sample(_SN_FACTORS, count, xp.where(count % 2 == 1, n / (n - 0.9), 1.0))
    return xp.reshape(raw * (_SN_CONSISTENCY * factor), x.shape[:-1])


@Stage
def tau_location_scale(x: Array, rows: Rows) -> tuple[Array, Array]:
    """A weighted mean, and the root of a truncated mean square about it. It honours weights."""
    xp = namespace(x)
    centre = rows.median(x)
    deviations = x - centre[..., None]
    mad = rows.median(xp.abs(deviations))
    # Values beyond both cut-offs count the same wherever they are.
    far = TAU_LOCATION_CUTOFF + TAU_SCALE_CUTOFF
    z = rows.kept(clamp(deviations / xp.where(mad > 0, mad, 1.0)[..., None], -far, far))
    weights = clamp(TAU_LOCATION_CUTOFF**2 - z * z, 0.0)
    weights = rows.counted(weights * weights)
    shift = xp.where(mad > 0, row_sum(weights * z) / row_sum(weights), 0.0)
    z = z - shift[..., None]
    total = xp.reshape(xp.astype(rows.total, x.dtype), (-1, *(1,) * (x.ndim - 2)))
    mean_square = row_sum(rows.counted(clamp(z * z, high=TAU_SCALE_CUTOFF**2))) / total
    return centre + mad * shift, mad * xp.sqrt(mean_square / normal_mean_square())


def rows_of(x: Array, valid: Array | None = None) -> Rows:
    """The unweighted `Rows` of `x`."""
    if valid is None:
        return Rows(None, None, full(x.shape[:1], x.shape[-1], x, arange(1, x).dtype))
    return Rows(valid, None, namespace(x).count_nonzero(valid, axis=-1))


@functools.cache
def normal_mean_square() -> float:
    """``E min(Z^2, b^2)``, where b is the scale's cut-off in standard deviations."""
    normal = NormalDist()
    b = TAU_SCALE_CUTOFF * normal.inv_cdf(0.75)
    return 1 - 2 * b * normal.pdf(b) + (b * b - 1) * math.erfc(b / math.sqrt(2))


def _ascending(x: Array, valid: Array | None) -> tuple[Array, Array]:
    """Every row sorted, as ``(rows, n)`` with the omitted values last, and how many each uses."""
    xp, rows = namespace(x), rows_of(x, valid)
    count = xp.broadcast_to(xp.reshape(rows.n_used, (-1, *(1,) * (x.ndim - 2))), x.shape[:-1])
    return sort(xp.reshape(rows.kept(x, xp.inf), (-1, x.shape[-1]))), xp.reshape(count, (-1,))


def _small_sample(factors: tuple[float, ...], count: Array, otherwise: Array) -> Array:
    xp = namespace(count)
    listed = (count >= 2) & (count < len(factors) + 2)
    table = xp.take(constant(factors, otherwise), xp.where(listed, count - 2, 0), axis=0)
    return xp.where(listed, table, otherwise)
