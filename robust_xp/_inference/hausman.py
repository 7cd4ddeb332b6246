"""Whether a resistant regression and a more efficient one differ by more than chance.

Under errors of one spread, the difference has the covariance ``v inv(X'X)``, where v is the mean
square of the difference between the two influence functions. In a small sample a resistant fit
often rejects a clean row of high leverage, and then knows far less than ``X'X`` says. Both tests
allow for that through the rows that it kept.
"""

from typing import NamedTuple

from .._backend import Array, clamp, eye, namespace, numerics, row_dot, solve, tree_map
from .._backend.special import f_tail
from .._losses import Biweight, Loss
from .._record.record import RegressionRecord
from .basis import design_of, moments_of, orthonormal
from .covariance import Covariance, covariance_of
from .equations import psi_terms
from .members import FlatFit, members_of, residual_df, run, unless_exact
from .smoothed import blurred_slope

REJECTED = 4.685  # in scales: where the 95% efficient biweight stops counting a row
_LEAST_VARIANCE = 1e-3  # in squared scales; with less, both fits are least squares


class Disagreement(NamedTuple):
    """Arrays over the stack, with NaN for exact fits and members that have no fit."""

    statistic: Array  # near chi-square, with a degree of freedom for each coefficient
    pvalue: Array


def has_s_start(fit: RegressionRecord) -> bool:
    """Whether the fit is an M step from the minimum of an M-scale."""
    if fit.estimator.objective != "loss_at_fixed_scale" or fit.initial is None:
        return False
    return fit.initial.estimator.objective == "m_scale"


def against_start(fit: RegressionRecord) -> Disagreement:
    """The test of a fit that `has_s_start` against that start."""
    start = fit.initial
    assert isinstance(start, RegressionRecord)
    with numerics(fit.scale):
        rows = members_of(
            fit,
            start_residuals=start.residuals,
            start_weights=start.weights,
            start_cutoff=start.details.c * start.scale,
            start_efficiency=start.details.efficiency,
        )
        found = run(_from_start, fit, rows, loss=fit.method.loss, start_loss=start.method.loss)
        return _tested(fit, found)


def against_least_squares(fit: RegressionRecord) -> Disagreement:
    """The test of any fit that has standard errors."""
    with numerics(fit.scale):
        if (
            fit.estimator.objective == "loss_at_fixed_scale"
        ):  # an M-estimator, whose influence is its psi
            loss, own = fit.method.loss, None
        else:
            loss, own = Biweight(), _flat(fit, covariance_of(fit))
        return _tested(fit, run(_from_least_squares, fit, (members_of(fit), own), loss=loss))


def _flat(fit: RegressionRecord, covariance: Covariance) -> Covariance:
    n_axes = len(fit.data.stack)
    return tree_map(lambda x: fit.data.flat(x, x.ndim - n_axes), covariance)


def _tested(fit: RegressionRecord, statistic: Array) -> Disagreement:
    size, statistic = fit.params.shape[-1], unless_exact(fit, statistic)
    return Disagreement(statistic, f_tail(statistic / size, size, residual_df(fit)))


def _from_start(
    rows: FlatFit, _: None, *, fit_intercept: bool, loss: Loss, start_loss: Loss
) -> Array:
    xp, extras = namespace(rows.X), rows.extras
    share = (rows.X.shape[-1] + fit_intercept) / rows.count
    errors, c = rows.u / xp.sqrt(1 - share)[:, None], extras["start_cutoff"] / rows.scale
    # The start's psi' is spiky, so its mean is smoothed by half the error of its fitted values.
    jitter = xp.sqrt(share / extras["start_efficiency"])[:, None] / 2
    slope = blurred_slope(errors, jitter, start_loss, c)
    of_start = psi_terms(errors, start_loss, c)[1] / rows.mean(slope)[:, None]
    variance = rows.mean((of_start - _influence(rows, errors, loss, rows.details.c)) ** 2)

    counts = rows.counted(rows.used * xp.astype(rows.weights > 0, rows.used.dtype))
    kept = counts * xp.where(counts > 0, extras["start_weights"], 0.0)
    gaps = rows.in_scales(extras["start_residuals"]) - rows.u
    mean_square = row_dot(kept * gaps, gaps) / xp.sum(kept, axis=-1)
    return xp.sum(counts, axis=-1) * mean_square / clamp(variance, _LEAST_VARIANCE)


def _from_least_squares(
    members: tuple[FlatFit, Covariance | None], _: None, *, fit_intercept: bool, loss: Loss
) -> Array:
    rows, own = members
    rows = rows.drawn_in(fit_intercept)
    xp, u = namespace(rows.X), rows.u
    root = xp.sqrt(rows.used)
    columns = orthonormal(rows.X, fit_intercept, root, rows.freq_weights)[1]
    identity = eye(columns.shape[1], u)
    c = rows.details.c if own is None else xp.full_like(rows.scale, REJECTED)
    variance = clamp(rows.mean((u - _influence(rows, u, loss, c)) ** 2), _LEAST_VARIANCE)
    covariance = variance[:, None, None] * identity
    if own is not None:  # what the fit loses against least squares, or if that is unknown, all
        directions, sizes = own.basis.express(design_of(rows.X, fit_intercept))
        design = xp.where(root[..., None] > 0, directions * (root * sizes)[..., None], 0.0)
        change, efficiency = rows.counted(columns) @ design, rows.details.efficiency
        lost = 1.0 if efficiency is None else 1 - efficiency[:, None, None]
        covariance = covariance + lost * (change @ own.inner @ change.mT)

    # Rejecting rows adds inv(kept) - 1 to the covariance. This form needs no such inverse.
    kept = xp.astype(xp.abs(u) < REJECTED, u.dtype)
    gap = rows.dot(columns, (root * u)[:, None, :])
    scaled = solve(
        identity + (covariance - identity) @ moments_of(columns, rows.counted(kept)), gap
    )
    left, right = ((x[:, None, :] @ columns)[:, 0, :] for x in (gap, scaled))
    return clamp(rows.dot(kept * left, right), 0.0)


def _influence(rows: FlatFit, u: Array, loss: Loss, c: Array) -> Array:
    _, psi, slope = psi_terms(u, loss, c)
    return psi / rows.mean(slope)[:, None]
