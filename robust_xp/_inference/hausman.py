"""Hausman's test of the difference d between a resistant regression and a more efficient one.

Under symmetric errors of one spread, d has the covariance ``v inv(X'X)``, where v is the mean
square of the difference between the two influence functions ``psi / E[psi']``. The statistic
``d' X'X d / v``, over k, is referred to F. In a small sample a resistant fit often rejects a clean
row of high leverage, so both tests take ``X'X`` from the rows that it kept.
"""

from typing import NamedTuple

from .._backend import Array, clamp, eye, namespace, numerics, row_dot, solve, tree_map
from .._backend.special import f_tail
from .._losses import Biweight, Loss
from .._record.record import RegressionRecord
from .basis import design_of, moments_of, orthonormal
from .covariance import Covariance, factored_covariance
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
        flat = members_of(
            fit,
            start_residuals=start.residuals,
            start_weights=start.weights,
            start_cutoff=start.details.c * start.scale,
            start_efficiency=start.details.efficiency,
        )
        found = run(_from_start, fit, flat, loss=fit.method.loss, start_loss=start.method.loss)
        return _tested(fit, found)


def against_least_squares(fit: RegressionRecord) -> Disagreement:
    """The test of any fit that has standard errors."""
    with numerics(fit.scale):
        # An M-estimator's influence is its psi. Other fits add their own covariance.
        if fit.estimator.objective == "loss_at_fixed_scale":
            loss, own = fit.method.loss, None
        else:
            loss, own = Biweight(), _flattened(fit, factored_covariance(fit))
        return _tested(fit, run(_from_least_squares, fit, (members_of(fit), own), loss=loss))


def _flattened(fit: RegressionRecord, covariance: Covariance) -> Covariance:
    n_axes = len(fit.data.stack)
    return tree_map(lambda x: fit.data.flat(x, x.ndim - n_axes), covariance)


def _tested(fit: RegressionRecord, statistic: Array) -> Disagreement:
    size, statistic = fit.params.shape[-1], unless_exact(fit, statistic)
    return Disagreement(statistic, f_tail(statistic / size, size, residual_df(fit)))


def _from_start(
    flat: FlatFit, _: None, *, fit_intercept: bool, loss: Loss, start_loss: Loss
) -> Array:
    """``m mean((x'd)^2) / v``, over the m rows with weight, and with the start's weights."""
    xp, extras = namespace(flat.X), flat.extras
    share = (flat.X.shape[-1] + fit_intercept) / flat.count
    errors, c = flat.u / xp.sqrt(1 - share)[:, None], extras["start_cutoff"] / flat.scale
    # The start's psi' varies widely, so it is smoothed by half the error of its fitted values.
    jitter = xp.sqrt(share / extras["start_efficiency"])[:, None] / 2
    slope = blurred_slope(errors, jitter, start_loss, c)
    of_start = psi_terms(errors, start_loss, c)[1] / flat.mean(slope)[:, None]
    variance = flat.mean((of_start - _influence(flat, errors, loss, flat.details.c)) ** 2)

    counts = flat.counted(flat.used * xp.astype(flat.weights > 0, flat.used.dtype))
    kept = counts * xp.where(counts > 0, extras["start_weights"], 0.0)
    gaps = flat.in_scales(extras["start_residuals"]) - flat.u
    mean_square = row_dot(kept * gaps, gaps) / xp.sum(kept, axis=-1)
    return xp.sum(counts, axis=-1) * mean_square / clamp(variance, _LEAST_VARIANCE)


def _from_least_squares(
    members: tuple[FlatFit, Covariance | None], _: None, *, fit_intercept: bool, loss: Loss
) -> Array:
    """``d' inv(C + inv(K) - I) d``, in the basis in which ``X'X = I``.

    C is the covariance of d if no row is rejected, and K is ``X'X`` of the rows kept.
    """
    flat, own = members
    flat = flat.with_clipped_rows(fit_intercept)
    xp, u = namespace(flat.X), flat.u
    root = xp.sqrt(flat.used)
    columns = orthonormal(flat.X, fit_intercept, root, flat.freq_weights)[1]
    identity = eye(columns.shape[1], u)
    c = flat.details.c if own is None else xp.full_like(flat.scale, REJECTED)
    variance = clamp(flat.mean((u - _influence(flat, u, loss, c)) ** 2), _LEAST_VARIANCE)
    covariance = variance[:, None, None] * identity
    if own is not None:  # add (1 - efficiency) V, or all of V if the efficiency is unknown
        directions, sizes = own.basis.express(design_of(flat.X, fit_intercept))
        design = xp.where(root[..., None] > 0, directions * (root * sizes)[..., None], 0.0)
        change, efficiency = flat.counted(columns) @ design, flat.details.efficiency
        lost = 1.0 if efficiency is None else 1 - efficiency[:, None, None]
        covariance = covariance + lost * (change @ own.inner @ change.mT)

    # K may be singular, so use the equal form d' K inv(I + (C - I) K) d.
    kept = xp.astype(xp.abs(u) < REJECTED, u.dtype)
    gap = flat.dot(columns, (root * u)[:, None, :])
    scaled = solve(
        identity + (covariance - identity) @ moments_of(columns, flat.counted(kept)), gap
    )
    left, right = ((x[:, None, :] @ columns)[:, 0, :] for x in (gap, scaled))
    return clamp(flat.dot(kept * left, right), 0.0)


def _influence(flat: FlatFit, u: Array, loss: Loss, c: Array) -> Array:
    """``psi(u) / mean(psi'(u))``."""
    _, psi, slope = psi_terms(u, loss, c)
    return psi / flat.mean(slope)[:, None]
