"""Studentised residuals, influence values, the standard error of the scale, and R-squared."""

from collections.abc import Callable

import numpy as np

from .._backend import Array, clamp, constant, namespace, numerics, row_dot
from .._core.models import epsilon
from .._losses import Loss
from .._native import Stage
from .._record.estimator import titles_of
from .._record.record import RegressionRecord
from . import equations
from .basis import design_of, largest, lies_in, per_size
from .covariance import checked_kind
from .kinds import Kind, covariances_of, kind_of, members_for
from .linearise import linearise
from .members import FlatFit, members_of, refuse_exact, run, unless_exact

_ROUNDING = 64  # epsilons by which equal values may differ after a little arithmetic
# Midpoints for integrals against the half-normal density.
NODES = np.linspace(0, 8, 161)[1:] - 0.025
DENSITIES = np.exp(-(NODES**2) / 2)


def studentized_residuals(fit: RegressionRecord) -> Array:
    xp, covariances = namespace(fit.scale), covariances_of(fit)
    if isinstance(covariances, str) or covariances.studentizing is None:
        values = run(_studentized, fit, members_of(fit), kind=None, own=None)
    else:
        own = covariances.studentizing
        values = run(_studentized, fit, members_for(fit), kind=kind_of(fit, "sandwich"), own=own)
    with numerics(values):
        off_plane = xp.where(fit.weights > 0, 0.0, fit.residuals * xp.inf)
        values = xp.where(fit.scale[..., None] == 0, off_plane, values)
    return xp.where(fit.used, values, xp.nan)


def _studentized(
    flat: FlatFit,
    _: None,
    *,
    fit_intercept: bool,
    kind: Kind | None,
    own: Callable[..., tuple[Array, Array]] | None,
) -> Array:
    """``r_i / (sigma sqrt(1 - 2 H_ii + sum_j H_ij^2))``, for the hat matrix H of the linearised
    fit.

    This is Croux, Van Aelst and Dehon's (4.5). Without a `kind`, H is that of weighted least
    squares.
    """
    xp = namespace(flat.X)
    if kind is None or own is None:
        weights, sigma = flat.kept_weights, flat.scale
        flat = flat._replace(weights=weights)
        linear = linearise(flat, equations.least_squares(flat, None, 0), fit_intercept)
    else:
        weights, sigma = own(flat, kind.loss)
        linear = kind.linearise(flat, fit_intercept)
    moves = linear.response * per_size(weights, linear.row_sizes)[:, None, :]
    directions, sizes = linear.basis.express(design_of(flat.X, fit_intercept))
    # The variance is divided by unit^2, so that it does not overflow for a huge row.
    unit = clamp(sizes, 1.0)
    directions = directions * (sizes / unit)[..., None]
    leverage = row_dot(directions, moves.mT) / unit
    variance = (
        unit**-2 - 2 * leverage + row_dot(directions @ (flat.counted(moves) @ moves.mT), directions)
    )
    variance = xp.maximum(variance, epsilon(unit) ** 0.5 * unit**-2)
    plain = flat.residuals / sigma[:, None]
    adjusted = flat.residuals / unit / sigma[:, None] / xp.sqrt(variance)
    return xp.where(lies_in(linear.undetermined, directions), plain, adjusted)


def empirical_influence(fit: RegressionRecord) -> Array:
    """``n scale B^-1 score_i x_i``, for each row."""
    xp, covariances = namespace(fit.scale), covariances_of(fit)
    if isinstance(covariances, str) or "sandwich" not in covariances.kinds:
        raise ValueError(
            f"The {fit.method.title} estimator has no smooth estimating equation, and so no "
            "empirical influence values. S, MM, M, GM and HBR fits have them, and so has "
            "cov_regression by default."
        )
    kind = checked_kind(fit, "sandwich")
    assert kind is not None
    kind = kind._replace(formula=covariances.influence or kind.formula)
    values = run(_influence, fit, members_for(fit), bytes_each=kind.bytes_each, kind=kind)
    return unless_exact(fit, xp.where(fit.used[..., None], values, xp.nan))


def _influence(flat: FlatFit, _: None, *, fit_intercept: bool, kind: Kind) -> Array:
    xp = namespace(flat.X)
    linear = kind.linearise(flat, fit_intercept)
    directions, sizes = linear.basis.coefficients()
    sizes = xp.where(lies_in(linear.undetermined, directions), xp.nan, sizes)
    units = sizes * (flat.scale * flat.count)[:, None]
    return (directions @ linear.influence).mT * units[:, None, :]


def scale_stderr(fit: RegressionRecord) -> Array:
    if not fit.estimator.has_m_scale:
        which = titles_of(lambda e: e.has_m_scale, "or")
        raise ValueError(
            f"Only an {which} fit's scale has a standard error, and this is {fit.method.title}."
        )
    refuse_exact(fit, "standard errors")
    return unless_exact(fit, run(scale_errors, fit, members_of(fit), loss=fit.method.loss))


@Stage
def scale_errors(flat: FlatFit, _: None, *, fit_intercept: bool, loss: Loss) -> Array:
    """``scale sqrt(sum((chi - mean(chi))^2)) / sum(chi'(u) u)``, at an efficient refit."""
    errors = equations.refitted(flat, flat.X.shape[-1] + fit_intercept)
    chi, moment = equations.scale_terms(flat, loss, errors)
    excess = (chi - flat.mean(chi)[:, None]) * flat.used
    return flat.scale * namespace(chi).sqrt(flat.dot(excess, excess)) / moment


def r_squared(fit: RegressionRecord) -> Array:
    loss = fit.method.loss if fit.estimator.has_m_scale else None
    given, extras = fit.data.as_given, {}
    if given.var_weights is not None and given.fit_intercept:
        extras["ones"] = fit.data.X[..., 0]  # as scaled
    flat = members_of(fit, fitted=fit.fitted, y=given.y, **extras)
    return run(explained_share, fit, flat, loss=loss)


@Stage
def explained_share(flat: FlatFit, _: None, *, fit_intercept: bool, loss: Loss | None) -> Array:
    """``E / (E + U)``, where E is the weighted variance of the fitted values.

    U is the squared scale. For an M-scale it is the weighted mean of the squared residuals, over
    its value ``E[w u^2] / E[w]`` at normal errors, as in ``lmrob``.
    """
    xp = namespace(flat.X)
    shares = flat.counted(flat.kept_weights) / flat.sum(flat.kept_weights)[:, None]
    fitted = xp.where(shares > 0, flat.extras["fitted"], 0.0)
    if fit_intercept:
        fitted = fitted - row_dot(shares, fitted)[:, None]
    elif "ones" in flat.extras:
        ones = xp.where(shares > 0, flat.extras["ones"], 0.0)
        fitted = (
            fitted - ones * (row_dot(shares * ones, fitted) / row_dot(shares, ones**2))[:, None]
        )
    signal = xp.sqrt(shares) * fitted * int(flat.X.shape[-1] > ("ones" in flat.extras))
    unit = largest(signal)
    explained = xp.sum((signal / unit[:, None]) ** 2, axis=-1)
    unexplained = (flat.scale / unit) ** 2
    if loss is not None:
        # The weighted mean square of the residuals, over what it is at normal errors.
        nodes = constant(NODES, unit)
        density = loss._weight((nodes / flat.details.c[:, None]) ** 2) * constant(DENSITIES, unit)
        at_normal = xp.sum(density * nodes**2, axis=-1) / xp.sum(density, axis=-1)
        unexplained = unexplained * row_dot(shares, flat.u**2) / at_normal
    # An exact fit has R-squared 1, or 0 if y is constant on it.
    high, minus_low = (
        xp.max(xp.where(shares > 0, s * flat.extras["y"], -xp.inf), axis=-1) for s in (1, -1)
    )
    varies = high + minus_low > _ROUNDING * xp.finfo(unit.dtype).eps * xp.abs(high)
    exact = xp.astype(varies, unit.dtype)
    return xp.where(flat.scale == 0, exact, explained / (explained + unexplained))
