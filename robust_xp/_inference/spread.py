"""A linear trend of the errors' spread in the predictors: step 2 of docs/default-covariance.md."""

from .._backend import Array, clamp, namespace
from .basis import fitted_variances, moments_of, per_size, pseudo_inverse
from .corrected_residuals import Refit
from .members import FlatFit

TREND_THRESHOLD = 2.0  # in standard errors; chosen by tools/tune_covariance.py


def relative_spreads(flat: FlatFit, refit: Refit) -> Array:
    """Each row's spread over the mean spread, and at least 1.

    Glejser's regression of ``|u| / mean|u| - 1`` on the predictors gives fitted values t with
    z-scores z. The result is ``1 + t (1 - (2 / z)^2)`` where z > 2, and 1 elsewhere: the
    non-negative garrote, which leaves most samples of constant spread alone.

    A row of leverage g has the weight ``1 / (1 + g n / k)``. A fit may pass through such a row
    whatever its error, so its spread is better extrapolated from the others.
    """
    xp, columns = namespace(flat.X), refit.columns
    mean_leverage = (columns.shape[1] / flat.count)[:, None]
    weights = refit.included / (1 + xp.sum(columns**2, axis=1) / mean_leverage)
    shares = per_size(flat.counted(weights), flat.sum(weights)[:, None])

    def mean(x: Array) -> Array:
        return xp.sum(shares * x, axis=-1, keepdims=True)

    sizes = xp.abs(refit.u) * refit.included
    excess = per_size(sizes, mean(sizes)) - 1
    centred = columns - columns @ shares[..., None]
    inverse = pseudo_inverse(moments_of(centred, flat.counted(weights)))[0]
    slopes = inverse @ (centred @ flat.counted(weights * excess)[..., None])
    trend = clamp((slopes.mT @ centred)[:, 0, :], 0.0)

    covariance = inverse @ moments_of(centred, flat.counted(weights**2)) @ inverse
    variances = mean(excess**2) * fitted_variances(centred, covariance)
    return 1 + clamp(trend - per_size(TREND_THRESHOLD**2 * variances, trend), 0.0)
