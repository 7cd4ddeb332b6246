"""A trend of the errors' spread in the predictors, where the data show one beyond doubt."""

from .._backend import Array, clamp, namespace, row_dot
from .basis import orthonormal, per_size, pseudo_inverse
from .corrected_residuals import StandIns
from .members import FlatFit

_DOUBT = 3.0  # standard deviations of chi-square, which 1 to 2% of samples of one spread pass


def relative_spreads(rows: FlatFit, errors: StandIns) -> Array:
    """Each row's spread over the mean one, and at least 1.

    It is Glejser's regression of the regular errors' sizes on the predictors, shrunk to nothing
    unless its statistic, n times R squared, is significant.
    """
    xp = namespace(rows.X)
    weights = rows.counted(xp.where(errors.weights > 0, errors.shares, 0.0))
    weights = per_size(weights, xp.sum(weights, axis=-1, keepdims=True))
    roots, sizes = xp.sqrt(weights), xp.where(weights > 0, xp.abs(errors.u), 0.0)
    mean = row_dot(weights, sizes)[:, None]
    centred = roots * (sizes - mean)

    columns = orthonormal(rows.X, True, roots)[1]
    moments = columns @ columns.mT
    inverse = pseudo_inverse(moments)[0]
    trend = (centred[:, None, :] @ columns.mT @ inverse @ columns)[:, 0, :]

    n_slopes = clamp(xp.sum(inverse * moments, axis=(1, 2)) - 1, 1.0)
    critical = n_slopes + _DOUBT * xp.sqrt(2 * n_slopes)
    count = rows.sum(xp.where(weights > 0, 1 - errors.leverage, 0.0))
    statistic = count * per_size(row_dot(trend, trend), row_dot(centred, centred))
    kept = 1 - (critical / xp.maximum(statistic, critical)) ** 2
    return 1 + clamp(kept[:, None] * per_size(trend, roots * mean), 0.0)
