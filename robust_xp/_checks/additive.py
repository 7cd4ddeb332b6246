"""The check that misrecorded values bias an autoregression.

A shock that the series carries on leaves later rows on the model, while a misrecorded value spoils
the rows that have it as a lag. Leaving out the rows that follow a large residual is a choice made
on the past alone, so it moves the coefficients only in the second case.
"""

import numpy as np

from .._backend import (
    Array,
    as_columns,
    full,
    map_members,
    namespace,
    row_dot,
    solve,
    to_host,
    weighted_moments,
)
from .._core.models import ridged
from .._losses.chi import chi2_quantile
from .._record.check import Check
from .._record.record import RegressionRecord

_LARGE = 2.5  # scales, for a residual whose value is suspect as a lag
_LEVEL = 0.975  # false alarms are far rarer, as the variance is that of a fit, not of its move
_LEAST_MOVE = 0.05  # of a coefficient: a smaller bias is not worth a warning
IS_SERIES = "is_series"  # the key in `Details.own` by which a fit says that its columns are lags


def _applies(fit: RegressionRecord) -> bool:
    # A fit that starts from a scatter is the cure, and rejects such rows itself.
    from_scatter = fit.initial is not None and fit.initial.data.y is None
    return IS_SERIES in (fit.details.own or ()) and not from_scatter


def _coefficients_and_move(fit: RegressionRecord) -> tuple[Array, Array, Array]:
    xp, data = namespace(fit.scale), fit.data.as_given
    residuals, weights = fit.residuals, fit.weights * fit.copies
    if data.var_weights is not None:
        residuals, weights = residuals / xp.sqrt(data.var_weights), weights * data.var_weights
    rows = (data.flat(x, 1) for x in (residuals, fit.residuals, weights))
    members = data.flat(data.X, 2), *rows, data.flat(fit.scale)
    bytes_each = 48 * data.n_rows * (data.n_columns + 2)
    found = map_members(_move, members, None, bytes_each=bytes_each, centred=data.fit_intercept)
    move, statistic = map(data.stacked, found)
    return fit.params[..., int(data.fit_intercept) :], move, statistic


def _is_biased(fit: RegressionRecord) -> Array:
    """Whether the rows that follow large residuals pull the coefficients by more than chance."""
    xp, (coef, move, statistic) = namespace(fit.scale), _coefficients_and_move(fit)
    grows = row_dot(move, 2 * coef + move) > 0  # |coef + move| > |coef|: the bias is towards zero
    is_large = xp.max(xp.abs(move), axis=-1) > _LEAST_MOVE
    return grows & is_large & (statistic > float(chi2_quantile(_LEVEL, coef.shape[-1])))


def _message(fit: RegressionRecord) -> str:
    coef, move, _ = map(to_host, _coefficients_and_move(fit))
    lag = int(np.argmax(np.abs(move)))
    return (
        "the fit seems biased by additive outliers, values that are misrecorded and then serve as "
        f"lags: without the rows that follow a large residual, the coefficient of lag {lag + 1} "
        f"moves from {coef[lag]:.2f} to about {coef[lag] + move[lag]:.2f}. Pass "
        "estimator=rx.cov_regression, which rejects such rows."
    )


def _move(members: tuple[Array, ...], _: None, *, centred: bool) -> tuple[Array, Array]:
    """How the weighted fit moves without the suspect rows, and Wald's statistic for that."""
    X, residuals, scaled, weights, scale = members
    xp = namespace(X)
    size, n_rows, order = X.shape
    u = residuals / scale[:, None]
    weights = xp.where(xp.isfinite(u), weights, 0.0)
    large = xp.astype(xp.abs(scaled) > _LARGE * scale[:, None], X.dtype)
    so_far = xp.cumulative_sum(
        xp.concat([full((size, order + 1), 0.0, X), large], axis=-1), axis=-1
    )
    follows = so_far[:, order : order + n_rows] > so_far[:, :n_rows]
    both = xp.stack([weights, xp.where(follows, 0.0, weights)], axis=1)

    lags = xp.where((weights > 0)[:, None, :], as_columns([X]) / scale[:, None, None], 0.0)
    if centred:
        mean = lags @ both[:, 1, :, None] / xp.sum(both[:, 1:, :], axis=-1, keepdims=True)
        lags = xp.concat([lags - mean, full((size, 1, n_rows), 1.0, X)], axis=1)
    moments = ridged(weighted_moments(lags, both))
    steps = solve(moments, (both * xp.where(weights > 0, u, 0.0)[:, None, :]) @ lags.mT)
    move = steps[:, 1, :order] - steps[:, 0, :order]
    return move, row_dot(move, row_dot(moments[:, 1, :order, :order], move[:, None, :]))


ADDITIVE_OUTLIERS = Check(
    "additive_outliers", _is_biased, _message, warns="always", applies=_applies
)
