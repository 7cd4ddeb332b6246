"""Deterministic starts: halves of the rows that are likely to be clean.

A random subset is clean with probability ``(1 - e)^(p + 1)``, which vanishes as p grows. These
halves need no luck: a cluster of outliers is far out along some coordinate or principal direction.
"""

from .._backend import Array, clamp, eigenvectors, namespace, weighted_moments
from .rows import counted
from .standardize import Standardized

LARGEST_IN_STARTS = 1e12  # a standardised value whose square, summed, stays finite in float32
LEAST_SQUARED_RADIUS = 1e-6  # guards the spatial sign x / ||x|| of a row at the median
LEAST_SPREAD = 1e-9  # replaces a MAD of 0


def central_halves(standardized: Standardized, rows: Array | None) -> Array:
    """Boolean weights ``(members, starts, n)`` on a sample of the `rows`; None stands for all.

    They are the halves with the smallest Euclidean distance from the median (first), the smallest
    distance in the principal axes of the spatial sign covariance ``sum(x x' / ||x||^2)``, and the
    smallest size along each column and each such axis; and the two sides of the leading axis.
    """
    xp = namespace(standardized.centre)
    sample = standardized.rows.sampled(rows)
    columns = standardized.standard_at(rows)[:, int(standardized.has_intercept) :, :]
    columns = xp.astype(clamp(columns, -LARGEST_IN_STARTS, LARGEST_IN_STARTS), xp.float32)

    def median(values: Array) -> Array:
        return sample.upper_median(values)[..., None]

    radius2 = xp.sum(columns * columns, axis=1, keepdims=True)
    weights = counted(1 / clamp(radius2, LEAST_SQUARED_RADIUS), sample.weights)
    sign_covariance = weighted_moments(columns, weights)[:, 0, ...]
    scores = eigenvectors(sign_covariance) @ columns
    scores = scores - median(scores)
    along_axes = xp.abs(xp.concat([columns, scores], axis=1))
    spreads = median(along_axes)

    dim = columns.shape[1]
    rescaled = along_axes[:, dim:, :] / clamp(spreads[:, dim:, :], LEAST_SPREAD)
    distances = xp.concat([radius2, xp.sum(rescaled * rescaled, axis=1, keepdims=True)], axis=1)
    leading = scores[:, -1:, :]
    halves = [distances <= median(distances), along_axes <= spreads, leading <= 0, leading >= 0]
    return xp.concat(halves, axis=1)
