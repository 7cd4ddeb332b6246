"""The default covariance: a sandwich that holds in small samples, for any estimating equation.

For an equation ``sum(score_i x_i) = 0`` whose terms have the derivatives ``slope_i``::

    V = B^-1 M B^-1 / (1 + bias)
    B = sum((o_i slope_i   + (1 - o_i) pooled_slope_i)                  x_i x_i')
    M = sum((o_i score_i^2 + (1 - o_i) pooled_square_i (1 + 0.8 h_i^2)) x_i x_i')
    o_i = 1 / (1 + (h_i / 0.11)^2)

Slopes and scores are evaluated at leverage-corrected residuals, so with o = 1 this is HC2. With
o = 0 it is the covariance for errors of one spread. A direction that rests on a few rows of high
leverage h cannot show a spread of its own, so those rows take the pooled values. As n grows, V
tends to the plain sandwich. docs/default-covariance.md has each step, under the numbers used here.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array, clamp, diagonal, eye, full, invert, is_surely_none, namespace, row_dot
from .basis import (
    fitted_variances,
    moments_of,
    null_space,
    orthonormal,
    per_size,
    pseudo_inverse,
)
from .corrected_residuals import Refit, efficient_refit, inlier_weight, saturation
from .equations import Equation
from .freedom import ByRow, precision_within
from .linearise import Linearisation
from .members import FlatFit
from .spread import relative_spreads

# Chosen by tools/tune_covariance.py.
HALF_POOLED = 0.11  # the leverage at which a row's terms are half its own and half pooled
LEVERAGE_INFLATION = 0.8  # of the pooled score variance, times h^2
BREAD_BIAS = 8.0  # the relative bias of V, for each unit of the bread's relative variance
MOST_BREAD_BIAS = 0.5  # beyond this, a second-order expansion of the inverse is no guide
HALF_GAP = 0.06  # the leverage at which half of the gap to the refit is added
ROW_WORTH = 0.5  # the degrees of freedom that a row gives a fit that is not efficient

_LEAST_EFFICIENCY = 0.94  # of an efficient fit: the refit's 95%, with room for rounding
_LEAST_MEAN_SLOPE = 0.05  # a redescending psi' can average 0 or less in a tiny sample


class Adjusted(NamedTuple):
    """The adjusted linearisation, with what clustered errors need of it."""

    linear: Linearisation
    design: Array  # (members, k, n): sqrt(pooled_slope) x, whose moments are the pooled bread
    beyond_rows: Array  # the terms of the covariance that are no sum over rows (step 6)


class _Terms(NamedTuple):
    """Each row's own and pooled terms of the sandwich, as ``(members, n)``."""

    slope: Array
    score: Array
    pooled_slope: Array
    pooled_square: Array
    slope_variance: Array  # (members,): of a slope about the pooled one, over the mean's square


def adjust(
    flat: FlatFit, evaluate: Callable[[FlatFit], Equation | Linearisation], fit_intercept: bool
) -> Adjusted:
    """The adjusted covariance of the equation that `evaluate` gives at any residuals."""
    refit = efficient_refit(flat, fit_intercept)
    found = evaluate(flat._replace(residuals=refit.u * flat.scale[:, None]))
    is_efficient = _is_efficient(flat, found)
    if isinstance(found, Linearisation):
        adjusted = _from_influence(flat, refit, found, fit_intercept)
    else:
        adjusted = _from_equation(flat, refit, found, fit_intercept)
        if not found.is_m_equation:
            at_fit = evaluate(flat)
            assert isinstance(at_fit, Equation)
            adjusted = _plus(adjusted, _remaining_step(flat, at_fit, adjusted.linear))
    if is_surely_none(~is_efficient):
        return adjusted
    term = _gap_term(flat, refit, adjusted)
    return _plus(adjusted, namespace(term).where(is_efficient[:, None, None], 0.0, term))


def _is_efficient(flat: FlatFit, found: Equation | Linearisation) -> Array:
    """Whether the fit is an M-estimate about as efficient as the refit, like the default MM."""
    efficiency = flat.details.efficiency
    if isinstance(found, Equation) and found.is_m_equation and efficiency is not None:
        return efficiency > _LEAST_EFFICIENCY
    return full(flat.scale.shape, False, flat.scale)


def _worth(flat: FlatFit, found: Equation | Linearisation) -> Array:
    """The degrees of freedom of one row: 1 as in least squares, or fewer for a noisy psi."""
    ones = full(flat.scale.shape, 1.0, flat.scale)
    return namespace(ones).where(_is_efficient(flat, found), ones, ROW_WORTH)


def own_share(leverage: Array) -> Array:
    """``o = 1 / (1 + (h / 0.11)^2)``: the weight of a row's own terms against the pooled ones."""
    return 1 - saturation(leverage / HALF_POOLED)


def _inflation(leverage: Array) -> Array:
    """``1 + 0.8 h^2``: a fit follows a high-leverage row even when its error is in the tails."""
    return 1 + LEVERAGE_INFLATION * leverage**2


def _terms(flat: FlatFit, refit: Refit, equation: Equation) -> _Terms:
    """Step 3. Pooled terms follow the inlier weights, and have the same means as the rows' own."""

    def mean(x: Array) -> Array:
        return flat.dot(refit.shares, x)[:, None]

    slope, score = equation.slope * flat.used, equation.score * flat.used
    inliers = inlier_weight(flat)
    slope_pattern, square_pattern = (inliers * x for x in equation.pattern or (1.0, 1.0))
    slope_pattern = slope_pattern / relative_spreads(flat, refit) ** equation.spread_power
    pooled_slope = slope_pattern * clamp(mean(slope) / mean(slope_pattern), _LEAST_MEAN_SLOPE)
    pooled_square = square_pattern * (mean(score**2) / mean(square_pattern))
    variance = mean((slope - pooled_slope) ** 2) / mean(pooled_slope) ** 2
    return _Terms(slope, score, pooled_slope, pooled_square, variance[:, 0])


def _from_equation(
    flat: FlatFit, refit: Refit, equation: Equation, fit_intercept: bool
) -> Adjusted:
    """Steps 4 and 5: the sandwich of the module's docstring."""
    xp = namespace(flat.X)
    slope, score, pooled_slope, pooled_square, slope_variance = _terms(flat, refit, equation)
    # Each row is scaled by its largest term, so that no row without weight can cost precision.
    row_sizes = xp.sqrt(xp.maximum(xp.abs(slope) + pooled_slope, score**2 + pooled_square))
    row_sizes = xp.where(row_sizes > 0, row_sizes, 0.0)
    basis, columns = orthonormal(flat.X, fit_intercept, row_sizes, flat.freq_weights)
    reciprocals = per_size(xp.ones_like(row_sizes), row_sizes)
    x = columns * reciprocals[:, None, :]

    def moments(weights: Array) -> Array:
        return moments_of(columns, flat.counted(weights * reciprocals * reciprocals))

    pooled_inverse, null = pseudo_inverse(moments(pooled_slope))
    design = x * xp.sqrt(pooled_slope)[:, None, :]
    leverage = fitted_variances(design, pooled_inverse)
    own = own_share(xp.maximum(leverage, refit.leverage))
    rest = eye(columns.shape[1], columns) - null
    bread = rest @ moments(own * slope + (1 - own) * pooled_slope) @ rest
    inverse = rest @ invert(bread + null)[0] @ rest

    scores = x * score[:, None, :]
    # Equal rows with equal responses leave a direction with no residual. It is pooled entirely.
    unit = xp.mean(diagonal(moments(pooled_square)), axis=-1)[:, None, None]
    no_residual = null_space(moments(score**2) / unit)
    if (effect := equation.scale_effect) is not None:
        drift = x @ flat.counted(own**2 * effect.drift)[..., None]
        scores = scores - drift * effect.excess[:, None, :]
    meat = (
        moments_of(scores, flat.counted(own))
        + moments((1 - own) * pooled_square * _inflation(leverage))
        + no_residual @ moments(own * pooled_square) @ no_residual
    )

    # The inverse of a noisy bread is too large on average, by Jensen's inequality.
    bread_variance = flat.sum((own * leverage) ** 2) / columns.shape[1] + 1 / flat.count
    worth = _worth(flat, equation)
    bias = clamp(BREAD_BIAS * worth**2 * bread_variance * slope_variance, high=MOST_BREAD_BIAS)
    outer = _root_factors(equation, columns) * inverse
    moves = pooled_inverse @ (x * xp.sqrt(pooled_square)[:, None, :])
    linear = Linearisation(
        basis=basis,
        row_sizes=row_sizes,
        columns=columns,
        response=inverse @ columns,
        influence=outer @ scores,
        covariance=outer @ meat @ outer.mT / (1 + bias)[:, None, None],
        undetermined=null_space(moments(pooled_slope * flat.kept)),
        no_residual=no_residual,
        freedom=ByRow(moves, own, refit.shares, worth, refit.mean_df, flat.freq_weights),
    )
    return Adjusted(linear, design, xp.zeros_like(meat))


def _root_factors(equation: Equation, columns: Array) -> Array:
    """The root of the equation's factor for each coordinate. The first is the fit at the mean x."""
    xp, factors = namespace(columns), equation.factor[:, None, None]
    if equation.centre_factor is not None:
        first = eye(columns.shape[1], columns)[:, :1]
        factors = xp.where(first > 0, equation.centre_factor[:, None, None], factors)
    return xp.sqrt(factors)


def _from_influence(
    flat: FlatFit, refit: Refit, linear: Linearisation, fit_intercept: bool
) -> Adjusted:
    """For a score that is no sum over rows: ``V = sum(o f f' + (1 - o) (1 + 0.8 h^2) m m')``.

    f is a row's influence value. m is its influence in least squares, scaled to the size of f.
    """
    xp, columns = namespace(flat.X), linear.columns
    identity = eye(columns.shape[1], columns)
    design = columns * xp.sqrt(inlier_weight(flat))[:, None, :]
    inverse, null = pseudo_inverse(flat.counted(design) @ design.mT)
    moves = inverse @ design
    leverage = xp.sum(design * moves, axis=1)
    own = own_share(xp.maximum(leverage, refit.leverage))

    # The basis is triangular, so its first coordinate is the constant. That is scaled separately.
    is_constant = identity[:, :1] * int(fit_intercept)
    ratios = 0.0
    for part in (is_constant, 1 - is_constant):
        f_squared, m_squared = (xp.sum(part * x**2, axis=1) for x in (linear.influence, moves))
        # A mean of f^2 / m^2 with the weights m^2 / (m^2 + mean(m^2)), which no row can dominate.
        weights = per_size(flat.counted(refit.shares), m_squared + flat.mean(m_squared)[:, None])
        ratio = per_size(row_dot(weights, f_squared), row_dot(weights, m_squared))
        ratios = ratios + part * ratio[:, None, None]
    moves = moves * xp.sqrt(ratios)
    covariance = (
        moments_of(linear.influence, flat.counted(own))
        + moments_of(moves, flat.counted((1 - own) * _inflation(leverage)))
        + linear.no_residual @ moments_of(moves, flat.counted(own)) @ linear.no_residual
    )
    linear = linear._replace(
        covariance=covariance,
        undetermined=identity - null_space(null + linear.undetermined),
        freedom=ByRow(
            moves, own, refit.shares, _worth(flat, linear), refit.mean_df, flat.freq_weights
        ),
    )
    return Adjusted(linear, design, xp.zeros_like(covariance))


def _remaining_step(flat: FlatFit, at_fit: Equation, linear: Linearisation) -> Array:
    """Step 6: ``d d'`` for the Newton step ``d = B^-1 sum(score x)`` of a one-step estimator.

    Such an estimator stops short of its equation's root. Also, a NaN factor at the fit's own
    residuals says that there is no covariance.
    """
    xp = namespace(flat.X)
    term = xp.zeros_like(linear.covariance)
    if at_fit.is_one_step:
        scores = flat.counted(per_size(at_fit.score * flat.used, linear.row_sizes))
        step = linear.response @ scores[..., None]
        term = step @ step.mT
    return xp.where(xp.isnan(at_fit.factor)[:, None, None], xp.nan, term)


def _gap_term(flat: FlatFit, refit: Refit, adjusted: Adjusted) -> Array:
    """Step 6: a multiple of ``d d'``, if the gap d to the refit is longer than expected.

    The gap between an estimator and an efficient one has the covariance ``V - V_efficient``
    (Hausman 1978), so ``q = d' V^-1 d`` has the mean ``e = k - trace(V^-1 V_efficient)``. A
    high-breakdown fit to few rows often lands much farther off. The multiple is ``1 - e / q``.
    """
    linear = adjusted.linear
    xp, columns, row_sizes = namespace(flat.X), linear.columns, linear.row_sizes
    weights = flat.counted(per_size(per_size(refit.weights, row_sizes), row_sizes))
    inverse = pseudo_inverse(moments_of(columns, weights))[0]
    rest = eye(columns.shape[1], columns) - linear.undetermined
    gap = rest @ inverse @ (columns @ (weights * row_sizes * refit.shift)[..., None])

    precision = precision_within(linear.covariance, rest)
    error_variance = flat.dot(refit.weights, refit.u**2) / flat.sum(refit.weights)
    efficient_part = error_variance * xp.sum(precision * inverse, axis=(1, 2))
    expected = clamp(xp.sum(diagonal(rest), axis=-1) - efficient_part, 0.0)
    length = (gap.mT @ precision @ gap)[:, 0, 0]
    multiple = per_size(clamp(length - expected, 0.0), length)

    # With many rows the gap is a difference of biases, which is no part of a covariance. So the
    # term fades with the mean leverage of the rows, weighted by their squared shifts.
    design = adjusted.design
    leverage = fitted_variances(design, pseudo_inverse(flat.counted(design) @ design.mT)[0])
    shifts = flat.counted((gap.mT @ design)[:, 0, :] ** 2)
    fade = saturation(per_size(row_dot(shifts, leverage), xp.sum(shifts, axis=-1)) / HALF_GAP)
    return gap @ gap.mT * (fade * multiple)[:, None, None]


def _plus(adjusted: Adjusted, term: Array) -> Adjusted:
    linear = adjusted.linear._replace(covariance=adjusted.linear.covariance + term)
    return Adjusted(linear, adjusted.design, adjusted.beyond_rows + term)
