"""Medians, scales and coordinates for the regressions that need no search."""

from ...._backend import (
    RANK_SLACK,
    Array,
    arange,
    eye,
    inverse_cholesky,
    kth_smallest,
    namespace,
    repeat,
    value_at_weight,
    weighted_moments,
)
from ...._calibration import variance_factor
from ...._core.models import RegressionModel, ridged
from ...._core.standardize import Standardized
from ...._data import Data
from ...._native import Stage
from ...._record.estimator import Estimator
from .solution import ON_PLANE

MEDIAN_TO_SCALE = 1.482602218505602  # 1 over the median size of a standard normal value


def scale_factor(data: Data, estimator: Estimator, breakdown: float) -> Array:
    """For each member, what turns `typical_residual` into an unbiased scale at the normal."""
    return data.by_count(
        lambda n: (
            MEDIAN_TO_SCALE
            * variance_factor(estimator.calibration, n, data.n_columns, breakdown) ** 0.5
        )
    )


@Stage
def typical_residual(standardized: Standardized, params: Array) -> tuple[Array, Array]:
    """The median size of the residuals but the k smallest, and whether it is rounding error.

    k rows can always be fitted exactly, so theirs say nothing of the scale.
    """
    xp = namespace(params)
    sizes = standardized.kept(xp.abs(standardized.model.residuals(params)), xp.inf)
    rows = standardized.rows
    span = rows.total + standardized.model.design.shape[1]
    if rows.weights is None:
        span = xp.where(span < 2 * sizes.shape[-1], span, 2 * sizes.shape[-1] - 1)
        low, high = kth_smallest(sizes, (span - 1) // 2), kth_smallest(sizes, span // 2)
    else:
        low, high = (
            value_at_weight(sizes, rows.weights, span / 2 + s) for s in (-RANK_SLACK, RANK_SLACK)
        )
    return low / 2 + high / 2, low**2 <= ON_PLANE * standardized.model.floor(params)


def with_median_intercept(standardized: Standardized, params: Array) -> Array:
    """`params` with the intercept at which the median residual is 0."""
    if not standardized.has_intercept:
        return params
    xp = namespace(params)
    residuals = standardized.model.residuals(params) / standardized.shrinkage[:, None, :]
    shift = standardized.rows.median(residuals) / standardized.model.transform[:, :1, 0]
    return xp.concat([params[..., :1] - shift[..., None], params[..., 1:]], axis=-1)


def huber_weights(residuals: Array, bound: Array) -> Array:
    """``min(1, bound / |r|)``."""
    xp = namespace(residuals)
    sizes = xp.abs(residuals)
    return xp.where(sizes > bound, bound / sizes, 1.0)


@Stage
def orthonormal_change(model: RegressionModel, weights: Array) -> Array:
    """The change of coordinates that makes the design orthonormal over the weighted rows.

    The standardised coordinates suit the bulk of the rows. A fit that follows a far row needs
    these.
    """
    xp = namespace(weights)
    size = model.columns.shape[1]
    identity = eye(size, weights)
    in_design = arange(size, weights) < size - 1
    weights = model.counted(weights)
    weights = weights / xp.sum(weights, axis=-1, keepdims=True)

    def whitener(columns: Array) -> Array:
        moments = ridged(weighted_moments(columns, weights)[:, 0, ...])
        return inverse_cholesky(xp.where(in_design[:, None] & in_design, moments, identity))

    # Each pass resolves what rounding hid from the one before.
    return repeat(
        lambda change: whitener(change @ model.columns) @ change, whitener(model.columns), 2
    )
