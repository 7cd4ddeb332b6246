"""Estimates of a regression's errors: the residuals of an efficient refit, corrected for leverage.

Residuals from a robust fit underestimate the errors. So we refit with a 95% efficient biweight and
use ``r_i / sqrt(1 - h_i)``, as in HC2. See step 1 of docs/default-covariance.md.
"""

from typing import NamedTuple

from .._backend import Array, clamp, namespace, repeat
from .._losses import resolve_loss
from .._native import Stage
from .basis import Basis, fitted_variances, moments_of, orthonormal, per_size, pseudo_inverse
from .members import FlatFit, at_ranks

# Chosen by tools/tune_covariance.py.
GROSS_CUTOFF = 10.0  # in scales: a row beyond it is an outlier, and no sign of a larger spread
INLIER_CUTOFF = 5.5  # in scales: a row beyond it has no part in the pooled bread and meat
CUTOFF_WIDENING = 1.5  # of the refit's cut-off, for each unit of a row's leverage
REFIT_STEPS = 2

EFFICIENT_C = 4.685  # the biweight's constant for 95% efficiency
_BIWEIGHT = resolve_loss("biweight")
_LEAST_ROW_DF = 1e-3  # keeps 1 / sqrt(1 - h) finite at a leverage of 1


class Refit(NamedTuple):
    """The efficient refit, in units of the fit's scale. Arrays by row are 0 for omitted rows."""

    u: Array  # the corrected residuals, r / sqrt(1 - h)
    shift: Array  # the refit's fitted values less the fit's
    weights: Array
    leverage: Array  # h, the diagonal of the weighted hat matrix
    shares: Array  # (1 - h) / sum(1 - h): the weights of a pooled mean
    mean_df: Array  # the mean of 1 - h, which is 1 - k / n
    included: Array  # 1 for the rows within GROSS_CUTOFF, else 0
    basis: Basis  # in which the design is orthonormal on those rows
    columns: Array  # (members, k, n): the design in that basis


def saturation(x: Array) -> Array:
    """``x^2 / (1 + x^2)``, in a form that gives 1 at infinity."""
    return 1 - 1 / (1 + x**2)


def inlier_weight(flat: FlatFit) -> Array:
    """The biweight weight ``(1 - (u / INLIER_CUTOFF)^2)^2``, which is 0 for an outlier."""
    return _BIWEIGHT._weight((flat.u / INLIER_CUTOFF) ** 2) * flat.used


def efficient_refit(flat: FlatFit, fit_intercept: bool) -> Refit:
    """Reweighted least squares from the fit, with the biweight at the fit's scale.

    Row i has the cut-off ``4.685 (1 + 1.5 g_i)``, where g is its unweighted leverage: a fit that
    has left out a row predicts it with an error that grows with its leverage.
    """
    xp, start = namespace(flat.X), flat.u
    included = xp.astype(xp.abs(start) < GROSS_CUTOFF, start.dtype) * flat.used
    basis, columns = orthonormal(flat.X, fit_intercept, included, flat.freq_weights)
    cutoffs = EFFICIENT_C * (1 + CUTOFF_WIDENING * xp.sum(columns**2, axis=1))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        residuals = (start - state[0]) * included
        weights = _BIWEIGHT._weight((residuals / cutoffs) ** 2) * included
        inverse = pseudo_inverse(moments_of(columns, flat.counted(weights)))[0]
        change = inverse @ (columns @ flat.counted(weights * residuals)[..., None])
        return state[0] + (change.mT @ columns)[:, 0, :], weights, inverse

    first = xp.zeros_like(start), included, columns @ columns.mT
    shift, weights, inverse = repeat(step, first, REFIT_STEPS)
    if fit_intercept:
        # Under skewed errors each estimator has its own centre, which its equation must keep.
        shift = shift - included * (flat.dot(weights, shift) / flat.sum(weights))[:, None]
    leverage = clamp(weights * fitted_variances(columns, inverse), 0.0, 1.0)
    row_df = clamp(1 - leverage, _LEAST_ROW_DF) * flat.used
    return Refit(
        u=per_size(start - shift, xp.sqrt(row_df)),
        shift=shift,
        weights=weights,
        leverage=leverage,
        shares=row_df / flat.sum(row_df)[:, None],
        mean_df=flat.mean(row_df),
        included=included,
        basis=basis,
        columns=columns,
    )


class Corrected(NamedTuple):
    """The fields of a `Refit` that describe the errors."""

    u: Array
    weights: Array
    shares: Array


@Stage
def corrected(flat: FlatFit, fit_intercept: bool) -> Corrected:
    refit = efficient_refit(flat, fit_intercept)
    return Corrected(refit.u, refit.weights, refit.shares)


def new_error(flat: FlatFit, level: Array, *, fit_intercept: bool) -> tuple[Array, Array]:
    """The standard deviation of a new error, and the `level` quantile of its absolute value.

    Both are in scales, from the corrected residuals of the m rows that have weight in the refit.
    The quantile is the order statistic of rank ``floor(level (m + 1))``.
    """
    xp, refit = namespace(flat.X), corrected(flat, fit_intercept)
    regular = refit.weights > 0
    shares = xp.where(regular, refit.shares, 0.0)
    deviation = xp.sqrt(flat.dot(shares, refit.u**2) / flat.sum(shares))
    count = flat.sum(xp.astype(regular, shares.dtype))[:, None]
    place = clamp(xp.minimum(xp.floor(level * (count + 1)), count) - 1, 0.0)
    sizes = xp.where(regular, xp.abs(refit.u), xp.inf)
    return deviation, at_ranks(sizes, place, flat.freq_weights)[:, 0]
