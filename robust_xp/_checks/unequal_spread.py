"""Whether the rows that determine a coefficient have larger errors than the others.

The default covariance pools the terms of high-leverage rows with those of all rows. Its tests then
reject too often if the former have a larger spread. For coefficient j, let l_i be the partial
leverages, which sum to 1, and q_i the capped squares of the corrected residuals, over their mean.
Then ``R = sum(l_i q_i)`` is about the true variance of the coefficient over that at one spread.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._backend import Array, clamp, gather, namespace, numerics
from .._inference.adjusted import own_share
from .._inference.basis import per_size
from .._inference.compiled import describe_fit, refit_constants
from .._inference.corrected_residuals import Refit, efficient_refit
from .._inference.kinds import kind_of
from .._inference.members import FlatFit, members_of, run
from .._inference.spread import relative_spreads
from .._native import Stage, blank
from .._native import run as run_stage
from .._record.check import Check
from .._record.record import RegressionRecord
from .run import coefficient_name

_CAP = 3.0  # in scales, so that one outlier does not count as a larger spread
_LEVEL = 0.015  # for all coefficients together; all checks may mark 5% of clean fits
# If pooling hides this share of a coefficient's variance, a 5% test rejects 7%.
_LEAST_HIDDEN_SHARE = 0.15
# For `spread_varies`, which qualifies a rejection and so can afford more false alarms.
_LOOSE_LEVEL = 0.05
_LEAST_TREND = 1.06  # the mean of the relative spreads, which is 1 with no trend


class UnequalSpread(NamedTuple):
    """Arrays with the stack's shape."""

    flag: Array
    coefficient: Array  # the index of the one with the strongest evidence
    ratio: Array  # sqrt(R): the spread of the rows that determine it, over that assumed for them


def unequal_spread(fit: RegressionRecord) -> UnequalSpread:
    """Flag a fit if some R exceeds 1 significantly, and pooling hides enough of the excess.

    The residuals are first divided by the trend in their spread that the covariance allows for.
    """
    with numerics(fit.scale):
        return run(_beyond_trend, fit, members_of(fit), threshold=_threshold(fit, _LEVEL))


def spread_varies(fit: RegressionRecord) -> Array:
    """Whether the errors show a trend in their spread, or some R is significantly above 1.

    The residuals are those of least squares without the gross outliers, so that a cluster which
    lies to one side of the fit does not count as a larger spread.
    """
    with numerics(fit.scale):
        return run(
            _about_least_squares, fit, members_of(fit), threshold=_threshold(fit, _LOOSE_LEVEL)
        )


def _threshold(fit: RegressionRecord, level: float) -> float:
    """Bonferroni's, for the largest z-score of the coefficients."""
    return -float(special.ndtri(level / fit.params.shape[-1]))


@Stage
def _beyond_trend(
    flat: FlatFit, _: None, *, fit_intercept: bool, threshold: float
) -> UnequalSpread:
    xp, refit = namespace(flat.X), efficient_refit(flat, fit_intercept)
    refit = refit._replace(u=refit.u / relative_spreads(flat, refit))
    partial, ratios, z = _variance_ratios(flat, refit)
    pooled_share = flat.dot(partial, 1 - own_share(refit.leverage)[:, None, :])
    hidden_share = pooled_share * per_size(ratios - 1, ratios)
    z = xp.where((hidden_share >= _LEAST_HIDDEN_SHARE) & (flat.scale[:, None] > 0), z, 0.0)
    worst = xp.argmax(z, axis=-1, keepdims=True)
    flag, ratio = gather(z, worst) > threshold, xp.sqrt(gather(ratios, worst))
    return UnequalSpread(flag[:, 0], worst[:, 0], ratio[:, 0])


@_beyond_trend.compiled()
def _(
    flat: FlatFit, _: None, *, fit_intercept: bool, threshold: float
) -> tuple[UnequalSpread, Array]:
    X = flat.X
    found = UnequalSpread(blank(X, dtype=bool), blank(X, dtype=np.intp), blank(X))
    return found, run_stage(
        "unequal_spread", X, **describe_fit(flat, fit_intercept), **refit_constants(), cap=_CAP,
        least_hidden_share=_LEAST_HIDDEN_SHARE, threshold=threshold, **found._asdict(),
    )  # fmt: skip


def _about_least_squares(flat: FlatFit, _: None, *, fit_intercept: bool, threshold: float) -> Array:
    xp, refit = namespace(flat.X), efficient_refit(flat, fit_intercept)
    u, columns = flat.u * refit.included, refit.columns
    residuals = u - (flat.dot(columns, u[:, None, :])[:, None, :] @ columns)[:, 0, :]
    row_df = clamp(1 - xp.sum(columns**2, axis=1), 0.0)
    refit = refit._replace(u=per_size(residuals, xp.sqrt(row_df)))
    has_trend = flat.mean(relative_spreads(flat, refit)) > _LEAST_TREND
    return has_trend | xp.any(_variance_ratios(flat, refit)[2] > threshold, axis=-1)


def _variance_ratios(flat: FlatFit, refit: Refit) -> tuple[Array, Array, Array]:
    """The partial leverages ``(members, k, n)``, and each coefficient's R with its z-score."""
    shares = refit.shares * refit.included
    shares = per_size(shares, flat.sum(shares)[:, None])
    squares = clamp(refit.u**2, high=_CAP**2)
    excess = per_size(squares, flat.dot(shares, squares)[:, None]) - 1
    partial = (refit.basis.coefficients()[0] @ refit.columns) ** 2
    partial = per_size(partial, flat.sum(partial)[..., None])
    ratios = clamp(1 + flat.dot(partial, excess[:, None, :]), 0.0)
    variances = flat.dot(shares, excess**2)[:, None] * flat.sum((partial - shares[:, None, :]) ** 2)
    # R is nearly a scaled chi-square, whose cube root is nearly normal (Wilson and Hilferty).
    z = per_size(ratios ** (1 / 3) - 1 + variances / 9, (variances / 9) ** 0.5)
    return partial, ratios, z


def _found(fit: RegressionRecord) -> UnequalSpread:
    return fit._once("unequal_spread", lambda: unequal_spread(fit))


def _message(fit: RegressionRecord) -> str:
    found = _found(fit)
    return (
        f"the rows that determine {coefficient_name(fit, int(found.coefficient))} have about "
        f"{float(found.ratio):.1f} times the spread that its standard error assumes. "
        "Its test may reject too often. Give them less weight with var_weights, or transform the "
        "response."
    )


def _has_adjusted_covariance(fit: RegressionRecord) -> bool:
    kind = kind_of(fit)
    return kind is not None and kind.is_adjusted


UNEQUAL_SPREAD = Check(
    "unequal_spread",
    lambda fit: _found(fit).flag,
    _message,
    false_alarms=0.02,
    applies=_has_adjusted_covariance,
)
