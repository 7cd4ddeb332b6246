"""The warning that misrecorded values bias an autoregression.

A shock that the series carries on leaves later rows on the model, while a misrecorded value spoils
the rows that have it as a lag. Leaving out the rows that follow a large residual is a choice made
on the past alone, so it moves the coefficients only in the second case.
"""

import numpy as np

from .._backend import (
    Array,
    as_columns,
    full,
    is_traced,
    map_members,
    namespace,
    row_dot,
    solve,
    to_host,
    weighted_moments,
)
from .._core.models import ridged
from .._data.report import describe_member
from .._losses.chi import chi2_quantile
from .._results.regression import RegressionFit
from .._results.scatter import ScatterFit

_LARGE = 2.5  # scales, for a residual whose value is suspect as a lag
_LEVEL = 0.975  # false alarms are far rarer, as the variance is that of a fit, not of its move
_LEAST_MOVE = 0.05  # of a coefficient: a smaller bias is not worth a warning


def additive_outliers(fit: RegressionFit) -> str | None:
    """A note if the rows that follow large residuals pull the coefficients by more than chance."""
    # A fit from a scatter is the cure, and rejects such rows itself.
    if is_traced(fit.status) or isinstance(fit.initial, ScatterFit):
        return None
    record = fit._record
    data, weights = record.data.as_given, record.weights * record.copies
    if data.var_weights is not None:
        weights = weights * data.var_weights
    rows = (data.flat(x, 1) for x in (fit.residuals, record.residuals, weights))
    members = data.flat(data.X, 2), *rows, data.flat(fit.scale)
    bytes_each = 48 * data.n_rows * (data.n_columns + 2)
    found = map_members(_move, members, None, bytes_each=bytes_each, centred=data.fit_intercept)
    move, statistic = map(to_host, found)
    coef = to_host(data.flat(fit._record.params, 1))[:, int(data.fit_intercept) :]
    grows = np.sum(move * (2 * coef + move), axis=-1) > 0  # the bias is towards zero
    is_large = grows & (np.abs(move).max(axis=-1) > _LEAST_MOVE)
    biased = np.flatnonzero(is_large & (statistic > chi2_quantile(_LEVEL, data.n_columns)))
    if not biased.size:
        return None
    first, which = int(biased[0]), "The fit"
    if data.stack:
        which = f"In {biased.size:,} of {data.n_members:,} series, first "
        which += f"{describe_member(data.stack, first)}, the fit"
    lag = int(np.argmax(np.abs(move[first])))
    old = coef[first, lag]
    return (
        f"{which} seems biased by additive outliers, values that are misrecorded and then serve as "
        f"lags: without the rows that follow a large residual, the coefficient of lag {lag + 1} "
        f"moves from {old:.2f} to about {old + move[first, lag]:.2f}. Pass "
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
