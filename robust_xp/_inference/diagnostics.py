"""What a regression says about its rows, its scale and its own strength."""

from collections.abc import Callable

import numpy as np

from .._backend import Array, clamp, constant, namespace, numerics, row_dot
from .._core.models import epsilon
from .._losses import Loss
from .._record.estimator import titles_of
from .._record.record import RegressionRecord
from . import equations
from .basis import design_of, largest, lies_in, per_size
from .covariance import checked_kind
from .kinds import Kind, covariances_of, kind_of, members_for
from .linearise import linearise
from .members import FlatFit, members_of, refuse_exact, run, unless_exact

# Midpoints for integrals against the half-normal density.
_ROUNDING = 64  # epsilons by which equal values may differ after a little arithmetic
_NORMAL_NODES = np.linspace(0, 8, 161)[1:] - 0.025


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
    rows: FlatFit,
    _: None,
    *,
    fit_intercept: bool,
    kind: Kind | None,
    own: Callable[..., tuple[Array, Array]] | None,
) -> Array:
    """Croux, Van Aelst and Dehon's (4.5); without a `kind`, its form for weighted least squares."""
    xp = namespace(rows.X)
    if kind is None or own is None:
        weights, sigma = rows.firm_weights, rows.scale
        rows = rows._replace(weights=weights)
        linear = linearise(rows, equations.least_squares(rows, None, 0), fit_intercept)
    else:
        weights, sigma = own(rows, kind.loss)
        linear = kind.linearise(rows, fit_intercept)
    moves = linear.response * per_size(weights, linear.row_sizes)[:, None, :]
    directions, sizes = linear.basis.express(design_of(rows.X, fit_intercept))
    # Each row's terms are over the square of its unit, so that none overflows.
    unit = clamp(sizes, 1.0)
    directions = directions * (sizes / unit)[..., None]
    own = row_dot(directions, moves.mT) / unit
    variance = (
        unit**-2 - 2 * own + row_dot(directions @ (rows.counted(moves) @ moves.mT), directions)
    )
    variance = xp.maximum(variance, epsilon(unit) ** 0.5 * unit**-2)
    plain = rows.residuals / sigma[:, None]
    adjusted = rows.residuals / unit / sigma[:, None] / xp.sqrt(variance)
    return xp.where(lies_in(linear.undetermined, directions), plain, adjusted)


def empirical_influence(fit: RegressionRecord) -> Array:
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


def _influence(rows: FlatFit, _: None, *, fit_intercept: bool, kind: Kind) -> Array:
    xp = namespace(rows.X)
    linear = kind.linearise(rows, fit_intercept)
    directions, sizes = linear.basis.coefficients()
    sizes = xp.where(lies_in(linear.undetermined, directions), xp.nan, sizes)
    units = sizes * (rows.scale * rows.count)[:, None]
    return (directions @ linear.influence).mT * units[:, None, :]


def scale_stderr(fit: RegressionRecord) -> Array:
    if not fit.estimator.has_m_scale:
        which = titles_of(lambda e: e.has_m_scale, "or")
        raise ValueError(
            f"Only an {which} fit's scale has a standard error, and this is {fit.method.title}."
        )
    refuse_exact(fit, "standard errors")
    return unless_exact(fit, run(_scale_stderr, fit, members_of(fit), loss=fit.method.loss))


def _scale_stderr(rows: FlatFit, _: None, *, fit_intercept: bool, loss: Loss) -> Array:
    errors = equations.refitted(rows, rows.X.shape[-1] + fit_intercept)
    chi, moment = equations.scale_terms(rows, loss, errors)
    excess = (chi - rows.mean(chi)[:, None]) * rows.used
    return rows.scale * namespace(chi).sqrt(rows.dot(excess, excess)) / moment


def r_squared(fit: RegressionRecord) -> Array:
    loss = fit.method.loss if fit.estimator.has_m_scale else None
    given, extras = fit.data.as_given, {}
    if given.var_weights is not None and given.fit_intercept:
        extras["ones"] = fit.data.X[..., 0]  # as scaled
    return run(_r_squared, fit, members_of(fit, fitted=fit.fitted, y=given.y, **extras), loss=loss)


def _r_squared(rows: FlatFit, _: None, *, fit_intercept: bool, loss: Loss | None) -> Array:
    xp = namespace(rows.X)
    shares = rows.counted(rows.firm_weights) / rows.sum(rows.firm_weights)[:, None]
    fitted = xp.where(shares > 0, rows.extras["fitted"], 0.0)
    if fit_intercept:
        fitted = fitted - row_dot(shares, fitted)[:, None]
    elif "ones" in rows.extras:
        ones = xp.where(shares > 0, rows.extras["ones"], 0.0)
        fitted = (
            fitted - ones * (row_dot(shares * ones, fitted) / row_dot(shares, ones**2))[:, None]
        )
    signal = xp.sqrt(shares) * fitted * int(rows.X.shape[-1] > ("ones" in rows.extras))
    unit = largest(signal)
    explained = xp.sum((signal / unit[:, None]) ** 2, axis=-1)
    unexplained = (rows.scale / unit) ** 2
    if loss is not None:
        # The weighted mean square of the residuals, over what it is at normal errors.
        nodes = constant(_NORMAL_NODES, unit)
        density = loss._weight((nodes / rows.details.c[:, None]) ** 2) * xp.exp(-(nodes**2) / 2)
        at_normal = xp.sum(density * nodes**2, axis=-1) / xp.sum(density, axis=-1)
        unexplained = unexplained * row_dot(shares, rows.u**2) / at_normal
    # An exact fit explains all there is, which is nothing if y is constant on it.
    high, minus_low = (
        xp.max(xp.where(shares > 0, s * rows.extras["y"], -xp.inf), axis=-1) for s in (1, -1)
    )
    varies = high + minus_low > _ROUNDING * xp.finfo(unit.dtype).eps * xp.abs(high)
    exact = xp.astype(varies, unit.dtype)
    return xp.where(rows.scale == 0, exact, explained / (explained + unexplained))
