"""The compiled stages of inference. Each works on one copy of a member's design."""

import functools

import numpy as np

from .._backend import Array
from .._core.compiled import Arguments, _of_loss
from .._losses import Loss
from .._losses.polynomial import PiecewisePolynomial
from .._native import blank, run
from . import adjusted, corrected_residuals, diagnostics, equations, freedom, members, spread
from .basis import Basis, _negligible
from .covariance import Covariance, covariance_factors
from .equations import Equation
from .kinds import Kind
from .members import FlatFit
from .wald import Wald, wald_test

_NO_LOSS = {"pieces": None, "max_rejected": None}


def describe_fit(flat: FlatFit, fit_intercept: bool) -> Arguments:
    return {
        "X": flat.X,
        "residuals": flat.residuals,
        "weights": flat.weights,
        "used": flat.used,
        "freq_weights": flat.freq_weights,
        "scale": flat.scale,
        "fit_intercept": fit_intercept,
        "far": members.FAR,
        "least_weight": members.LEAST_WEIGHT,
        "negligible": _negligible(flat.X),
    }


# The constants are read at each call, since tools/tune_covariance.py varies them.
def refit_constants() -> Arguments:
    return {
        "gross_cutoff": corrected_residuals.GROSS_CUTOFF,
        "efficient_c": corrected_residuals.EFFICIENT_C,
        "cutoff_widening": corrected_residuals.CUTOFF_WIDENING,
        "least_row_df": corrected_residuals._LEAST_ROW_DF,
        "refit_steps": corrected_residuals.REFIT_STEPS,
        "trend_threshold": spread.TREND_THRESHOLD,
        "half_pooled": adjusted.HALF_POOLED,
    }


def _adjusted_constants() -> Arguments:
    return {
        **refit_constants(),
        "inlier_cutoff": corrected_residuals.INLIER_CUTOFF,
        "least_mean_slope": adjusted._LEAST_MEAN_SLOPE,
        "leverage_inflation": adjusted.LEVERAGE_INFLATION,
        "bread_bias": adjusted.BREAD_BIAS,
        "most_bread_bias": adjusted.MOST_BREAD_BIAS,
        "half_gap": adjusted.HALF_GAP,
        "row_worth": adjusted.ROW_WORTH,
        "least_df": freedom._LEAST_DF,
        "joint_bias": freedom.JOINT_BIAS,
    }


@functools.lru_cache(maxsize=64)
def _describe_loss(loss: Loss | None) -> Arguments | None:
    return _NO_LOSS | _of_loss(loss) if isinstance(loss, PiecewisePolynomial) else None


def _m_equation(flat: FlatFit, kind: Kind) -> Arguments | None:
    """The two equations in psi, which the stage evaluates itself."""
    of_loss, details = _describe_loss(kind.loss), flat.details
    has_scale_effect = kind.formula is equations.mm_sandwich
    if of_loss is None or not (has_scale_effect or kind.formula is equations.m_sandwich):
        return None
    if details.efficiency is None:
        return None
    assert kind.loss is not None
    redescends = has_scale_effect or kind.loss.bounded
    return {
        **of_loss,
        "c": details.c,
        "scale_c": equations.scale_constant(flat) if has_scale_effect else None,
        "initial_residuals": flat.extras.get("initial_residuals"),
        "is_efficient": details.efficiency > adjusted._LEAST_EFFICIENCY,
        "spread_power": equations.REDESCENDING_POWER if redescends else equations.MONOTONE_POWER,
    }


def _any_equation(flat: FlatFit, kind: Kind, fit_intercept: bool) -> Arguments | None:
    """The terms of any other equation, which its formula gives at the corrected residuals."""
    n_params = flat.X.shape[-1] + fit_intercept
    u = corrected_residuals.corrected(flat, fit_intercept).u
    found = kind.formula(flat._replace(residuals=u * flat.scale[:, None]), kind.loss, n_params)
    if not isinstance(found, Equation) or found.spread_power % 0.5:
        return None
    factor, remaining_score = found.factor, None
    if not found.is_m_equation:
        at_fit = kind.formula(flat, kind.loss, n_params)
        assert isinstance(at_fit, Equation)
        factor = np.where(np.isnan(at_fit.factor), np.nan, factor)
        remaining_score = at_fit.score if at_fit.is_one_step else None
    effect, patterns = found.scale_effect, found.pattern or (None, None)
    by_row = {
        "slope": found.slope,
        "score": found.score,
        "drift": effect and effect.drift,
        "excess": effect and effect.excess,
        "slope_pattern": patterns[0],
        "square_pattern": patterns[1],
        "remaining_score": remaining_score,
    }
    return {
        **_NO_LOSS,
        **{name: x if x is None else np.broadcast_to(x, u.shape) for name, x in by_row.items()},
        "factor": factor,
        "centre_factor": factor if found.centre_factor is None else found.centre_factor,
        "is_efficient": adjusted._is_efficient(flat, found),
        "spread_power": found.spread_power,
    }


def _describe_covariance(flat: FlatFit, kind: Kind, fit_intercept: bool) -> Arguments | None:
    """None for other kinds than the default, and where sums over pairs of rows are the cost."""
    if kind.name != "adjusted" or kind.bytes_each or flat.intercept_share is not None:
        return None
    flat = flat.as_in_equation(fit_intercept)
    equation = _m_equation(flat, kind) or _any_equation(flat, kind, fit_intercept)
    return equation and describe_fit(flat, fit_intercept) | _adjusted_constants() | equation


@covariance_factors.compiled()
def _(
    flat: FlatFit, _: None, *, fit_intercept: bool, kind: Kind
) -> tuple[Covariance, Array] | None:
    inputs = _describe_covariance(flat, kind, fit_intercept)
    if inputs is None:
        return None
    X, k = flat.X, flat.X.shape[-1] + fit_intercept
    centre, spread, errors, df = blank(X, k), blank(X, k), blank(X, k), blank(X, k)
    transform, inner, typical_df = blank(X, k, k), blank(X, k, k), blank(X)
    handed_back = run(
        "adjusted_covariance", X, **inputs, centre=centre, spread=spread, transform=transform,
        inner=inner, errors=errors, df=df, typical_df=typical_df,
    )  # fmt: skip
    basis, undetermined = Basis(centre, spread, transform), np.zeros(inner.shape, X.dtype)
    return Covariance(basis, inner, undetermined, df, typical_df, flat.scale, errors), handed_back


@wald_test.compiled(shared=1)
def _(
    flat: FlatFit, matrix: Array, *, fit_intercept: bool, kind: Kind
) -> tuple[tuple[Wald, Array, Array], Array] | None:
    inputs = _describe_covariance(flat, kind, fit_intercept)
    if inputs is None:
        return None
    X, n_constraints = flat.X, matrix.shape[1]
    test = Wald(blank(X), blank(X), blank(X))
    errors, df = blank(X, n_constraints), blank(X, n_constraints)
    handed_back = run(
        "wald", X, **inputs, matrix=matrix[0], gaps=flat.extras["gaps"], statistic=test.statistic,
        joint_df=test.df, joint_factor=test.factor, errors=errors, df=df,
    )  # fmt: skip
    return (test, errors, df), handed_back


@corrected_residuals.corrected.compiled()
def _(flat: FlatFit, fit_intercept: bool) -> tuple[corrected_residuals.Corrected, Array]:
    u, weights, shares = (blank(flat.X, flat.X.shape[1]) for _ in range(3))
    handed_back = run(
        "corrected_residuals", flat.X, **describe_fit(flat, fit_intercept), **refit_constants(),
        u=u, refit_weights=weights, shares=shares,
    )  # fmt: skip
    return corrected_residuals.Corrected(u, weights, shares), handed_back


def _reweighting() -> Arguments:
    return {"biweight_c": equations.efficient_constant(), "n_steps": equations.REWEIGHTING_STEPS}


@equations.refitted.compiled()
def _(flat: FlatFit, n_params: int) -> tuple[Array, Array]:
    u, of_fit = blank(flat.X, flat.X.shape[1]), describe_fit(flat, n_params > flat.X.shape[-1])
    return u, run("reweighted_residuals", flat.X, **of_fit, **_reweighting(), u=u)


@diagnostics.scale_errors.compiled()
def _(flat: FlatFit, _: None, *, fit_intercept: bool, loss: Loss) -> tuple[Array, Array] | None:
    if (of_loss := _describe_loss(loss)) is None:
        return None
    errors = blank(flat.X)
    return errors, run(
        "scale_stderr", flat.X, **describe_fit(flat, fit_intercept), **of_loss, **_reweighting(),
        scale_c=equations.scale_constant(flat), errors=errors,
    )  # fmt: skip


@diagnostics.explained_share.compiled()
def _(
    flat: FlatFit, _: None, *, fit_intercept: bool, loss: Loss | None
) -> tuple[Array, Array] | None:
    of_loss = _NO_LOSS if loss is None else _describe_loss(loss)
    if of_loss is None or "ones" in flat.extras or not flat.X.shape[-1]:
        return None
    shares = blank(flat.X)
    return shares, run(
        "r_squared", flat.X, **describe_fit(flat, fit_intercept), **of_loss, c=flat.details.c,
        fitted=flat.extras["fitted"], nodes=diagnostics.NODES, densities=diagnostics.DENSITIES,
        r_squared=shares,
    )  # fmt: skip
