"""Deterministic starts: halves of the rows that are likely to be clean.

A random subset is clean with probability ``(1 - e)^(p + 1)``, which vanishes as p grows. These
halves need no luck: a cluster of outliers is far out along some coordinate or principal direction.
"""

from .._backend import Array, clamp, eigenvectors, gather, kth_smallest, namespace, weighted_moments
from .standardize import Standardized


def central_halves(standardized: Standardized, rows: Array | None) -> Array:
    """Boolean weights ``(members, starts, n)`` on a sample of the `rows`; None stands for all.

    The first start is the half nearest the median.
    """
    xp = namespace(standardized.standard)
    columns, valid = (
        standardized.standard[:, int(standardized.has_intercept) :, :],
        standardized.sample.valid,
    )
    if rows is not None:
        columns = gather(columns, rows, axis=-1)
        valid = None if valid is None else gather(valid, rows)
    count = xp.where(standardized.count > columns.shape[-1], columns.shape[-1], standardized.count)
    middle = count // 2
    columns = xp.astype(clamp(columns, -1e12, 1e12), xp.float32)

    def masked(values: Array) -> Array:
        return values if valid is None else xp.where(valid[:, None, :], values, xp.inf)

    def median(values: Array) -> Array:
        return kth_smallest(masked(values), middle)[..., None]

    radius2 = xp.sum(columns * columns, axis=1, keepdims=True)
    sign_covariance = weighted_moments(columns, 1 / clamp(radius2, 1e-6))[:, 0, ...]
    scores = eigenvectors(sign_covariance) @ columns
    scores = scores - median(scores)
    along_axes = xp.abs(xp.concat([columns, scores], axis=1))
    spreads = median(along_axes)

    dim = columns.shape[1]
    rescaled = along_axes[:, dim:, :] / clamp(spreads[:, dim:, :], 1e-9)
    distances = xp.concat([radius2, xp.sum(rescaled * rescaled, axis=1, keepdims=True)], axis=1)
    leading = scores[:, -1:, :]
    halves = [distances <= median(distances), along_axes <= spreads, leading <= 0, leading >= 0]
    return xp.concat(halves, axis=1)
