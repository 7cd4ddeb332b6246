"""The default covariance: a sandwich that holds in small samples, for any estimating equation.

A robust fit's own residuals flatter it, most of all in the rows that matter most. So:

1. The equation is evaluated at stand-ins for the errors, which the fit has not chased.
2. A row's terms give way to those of a typical row as its leverage grows, since a direction that
   rests on few rows cannot show a spread of its own. What is typical follows any clear trend of
   the spread in the predictors.
3. The covariance is stretched towards an efficient refit, if that is farther off than it allows.
4. Each contrast gets its own degrees of freedom.

All four fade as rows are added, which leaves the plain sandwich. The constants were chosen by
simulation; bench/coverage.py measures the result.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import (
    Array,
    clamp,
    diagonal,
    eigenvectors,
    eye,
    full,
    inverse_cholesky,
    namespace,
    row_dot,
)
from .basis import moments_of, null_space, orthonormal, per_size, pseudo_inverse
from .corrected_residuals import StandIns, presence, rising, stand_ins
from .equations import Equation
from .freedom import ByRow, precision_within
from .linearise import Linearisation
from .members import FlatFit
from .spread import relative_spreads

_HALF_POOLED = 0.18  # the leverage at which a row of least squares is half pooled
_HALF_STRETCHED = 0.12  # the leverage, times the noise, at which half of the stretch applies
_LEAST_BREAD = 0.15  # in any direction, as a share of the typical rows'
_LEAST_MEAN_SLOPE = 0.05  # a redescending psi' can average 0 or less in a tiny sample
_MOST_NOISE = 30.0  # twice that of an S fit at normal errors
_MOST_BREAD_NOISE = 0.25  # past this relative variance, the expansion of an inverse is no guide
_FOLLOWING = 0.6  # what the tails of Student's t on 3 degrees of freedom call for
_NOISE_OF_RANKS = 2.0
# Pooling and the floor damp the noise, so that less of it counts than in a plain sandwich.
_POOLING_POWER, _FREEDOM_POWER = 1 / 3, 0.6


class Adjusted(NamedTuple):
    """The adjusted linearisation, with what clustered errors need of it."""

    linear: Linearisation
    design: Array  # (members, k, n): the columns, whose moments are the typical bread
    beyond_rows: Array  # the part of the covariance that is no sum over rows


def adjust(
    rows: FlatFit, evaluate: Callable[[FlatFit], Equation | Linearisation], fit_intercept: bool
) -> Adjusted:
    errors = stand_ins(rows, fit_intercept)
    found = evaluate(rows._replace(residuals=errors.u * rows.scale[:, None]))
    if isinstance(found, Linearisation):
        return _from_influence(rows, errors, found, fit_intercept)
    at_fit = evaluate(rows)
    assert isinstance(at_fit, Equation)
    return _from_equation(rows, errors, found, at_fit, fit_intercept)


def _from_equation(
    rows: FlatFit, errors: StandIns, equation: Equation, at_fit: Equation, fit_intercept: bool
) -> Adjusted:
    xp, pooled = namespace(rows.X), rows.counted(errors.shares)
    slope, square = equation.slope * rows.used, equation.score**2 * rows.used
    usual_slope, usual_square = (presence(rows) * x for x in equation.pattern or (1.0, 1.0))
    # A mean slope falls as 1 / spread for Huber's psi, and as its cube for a redescending one.
    usual_slope = usual_slope / relative_spreads(rows, errors) ** 2
    mean_slope = clamp(row_dot(pooled, slope) / row_dot(pooled, usual_slope), _LEAST_MEAN_SLOPE)
    usual_slope = usual_slope * mean_slope[:, None]
    usual_square = usual_square * (row_dot(pooled, square) / row_dot(pooled, usual_square))[:, None]
    slope_unit, square_unit = (row_dot(pooled, x)[:, None] for x in (usual_slope, usual_square))
    noise = clamp(_variance(square / square_unit - 2 * slope / slope_unit, pooled) / 2, 1.0)
    noise = clamp(noise, high=_MOST_NOISE)

    row_sizes = xp.sqrt(xp.maximum(xp.abs(slope) + usual_slope, square + usual_square))
    row_sizes = xp.where(row_sizes > 0, row_sizes, 0.0)
    basis, columns = orthonormal(rows.X, fit_intercept, row_sizes, rows.freq_weights)

    def times(x: Array) -> Array:
        return columns * per_size(x, row_sizes)[:, None, :]

    def moments(x: Array) -> Array:
        return moments_of(columns, rows.counted(per_size(per_size(x, row_sizes), row_sizes)))

    design, usual_bread = times(xp.sqrt(usual_slope)), moments(usual_slope)
    usual_inverse, undetermined = pseudo_inverse(usual_bread)
    leverage = xp.sum(design * (usual_inverse @ design), axis=1)
    own = _own_share(xp.maximum(leverage, errors.leverage), noise)
    inverse = _floored_inverse(
        moments(usual_slope + own * (slope - usual_slope)), usual_bread, undetermined
    )

    scores = times(equation.score * rows.used)
    # Equal rows with equal responses leave a direction without any residual.
    unit = xp.mean(diagonal(moments(usual_square)), axis=-1)[:, None, None]
    unseen = null_space(rows.counted(scores) @ scores.mT / unit)
    if (effect := equation.scale_effect) is not None:
        drift = rows.sum(times(own * effect.drift))[..., None]
        scores = scores - drift * effect.excess[:, None, :]
    meat = moments_of(scores, rows.counted(own)) + moments(
        (1 - own) * usual_square * _followed(leverage)
    )
    meat = meat + unseen @ moments(own * usual_square) @ unseen
    # A formula says with NaN that the fit's own residuals allow no covariance.
    reach = _root_factors(equation, columns) * inverse + 0 * at_fit.factor[:, None, None]
    # The inverse of a noisy bread is too large on average.
    spread = rows.sum((own * leverage) ** 2) / columns.shape[1] + 1 / rows.count
    bread_noise = spread * row_dot(pooled, ((slope - usual_slope) / slope_unit) ** 2)
    covariance = reach @ meat @ reach.mT
    covariance = covariance / (1 + 3 * clamp(bread_noise, high=_MOST_BREAD_NOISE))[:, None, None]

    # A one-step estimator stops short of its equation's root, and what is left is an error too.
    left = inverse @ rows.sum(times(at_fit.score * rows.used))[..., None]
    left = left @ left.mT * int(equation.is_one_step)
    moves = usual_inverse @ times(xp.sqrt(usual_square))
    linear = Linearisation(
        basis,
        row_sizes,
        columns,
        inverse @ columns,
        reach @ scores,
        covariance + left,
        null_space(moments(usual_slope * rows.firm)),
        unseen,
        ByRow(moves, own, errors.shares, noise**_FREEDOM_POWER, errors.spare, rows.freq_weights),
    )
    return _stretched(rows, Adjusted(linear, design, left), errors, leverage * noise[:, None])


def _from_influence(
    rows: FlatFit, errors: StandIns, linear: Linearisation, fit_intercept: bool
) -> Adjusted:
    """For a score that is no sum over rows, whose influence values are pooled in its place."""
    xp, columns = namespace(rows.X), linear.columns
    design = columns * xp.sqrt(presence(rows))[:, None, :]
    usual_inverse, undetermined = pseudo_inverse(rows.counted(design) @ design.mT)
    moves = usual_inverse @ design
    leverage = xp.sum(design * moves, axis=1)
    noise = full(rows.scale.shape, _NOISE_OF_RANKS, design)
    own = _own_share(xp.maximum(leverage, errors.leverage), noise)

    # The basis is triangular, so its first coordinate is the constant, which has its own variance.
    first = eye(columns.shape[1], columns)[0, :] * int(fit_intercept)
    variances = 0.0
    for part in (first[:, None], 1 - first[:, None]):
        found, usual = (xp.sum(part * x**2, axis=1) for x in (linear.influence, moves))
        # Every row has an equal say, but for those that hardly move this part.
        say = per_size(rows.counted(errors.shares), usual + rows.mean(usual)[:, None])
        ratio = per_size(row_dot(say, found), row_dot(say, usual))
        variances = variances + part * ratio[:, None, None]
    moves = moves * xp.sqrt(variances)
    covariance = moments_of(linear.influence, rows.counted(own)) + moments_of(
        moves, rows.counted((1 - own) * _followed(leverage))
    )
    covariance = covariance + linear.unseen @ moments_of(moves, rows.counted(own)) @ linear.unseen
    linear = linear._replace(
        covariance=covariance,
        undetermined=eye(columns.shape[1], columns)
        - null_space(undetermined + linear.undetermined),
        freedom=ByRow(
            moves, own, errors.shares, noise**_FREEDOM_POWER, errors.spare, rows.freq_weights
        ),
    )
    adjusted = Adjusted(linear, design, xp.zeros_like(covariance))
    return _stretched(rows, adjusted, errors, leverage * noise[:, None])


def _root_factors(equation: Equation, columns: Array) -> Array:
    """For each coordinate of the basis, whose first is the fit at the mean row."""
    xp, factors = namespace(columns), equation.factor[:, None, None]
    if equation.centre_factor is not None:
        first = eye(columns.shape[1], columns)[:, :1]
        factors = xp.where(first > 0, equation.centre_factor[:, None, None], factors)
    return xp.sqrt(factors)


def _variance(x: Array, shares: Array) -> Array:
    return row_dot(shares, (x - row_dot(shares, x)[:, None]) ** 2)


def _own_share(leverage: Array, noise: Array) -> Array:
    return 1 - rising(leverage * noise[:, None] ** _POOLING_POWER / _HALF_POOLED)


def _followed(leverage: Array) -> Array:
    """A fit follows a row of leverage near 1 into the tails, where the score would have cut off."""
    return 1 + _FOLLOWING * leverage**2


def _floored_inverse(bread: Array, usual: Array, undetermined: Array) -> Array:
    """The inverse of a bread whose eigenvalues, relative to the usual one, have a floor."""
    rest = eye(bread.shape[-1], bread) - undetermined
    whitener = inverse_cholesky(usual + undetermined) @ rest
    axes = eigenvectors(whitener @ bread @ whitener.mT) @ whitener
    sizes = clamp(row_dot(axes @ bread, axes), _LEAST_BREAD)
    return axes.mT @ (axes / sizes[..., None])


def _stretched(rows: FlatFit, adjusted: Adjusted, errors: StandIns, fragility: Array) -> Adjusted:
    """Widen the covariance along the way to the refit, if that is longer than expected.

    The gap between an estimator and an efficient one has the difference of their covariances. A
    high-breakdown fit to few rows often lands much farther off, and the gap then shows its error.
    """
    linear = adjusted.linear
    xp, columns, row_sizes = namespace(fragility), linear.columns, linear.row_sizes
    weights = per_size(per_size(errors.weights, row_sizes), row_sizes)
    efficient = pseudo_inverse(moments_of(columns, rows.counted(weights)))[0]
    gap = efficient @ (columns @ rows.counted(weights * row_sizes * errors.gap)[..., None])
    rest = eye(columns.shape[1], columns) - linear.undetermined
    gap, precision = rest @ gap, precision_within(linear.covariance, rest)
    length = (gap.mT @ precision @ gap)[:, 0, 0]
    shared = xp.sum(precision * efficient, axis=(1, 2)) * errors.variance
    expected = clamp(xp.sum(diagonal(rest), axis=-1) - shared, 0.0)
    # With many rows the gap is a difference of biases, which is no part of a covariance.
    moved = rows.counted((gap.mT @ adjusted.design)[:, 0, :] ** 2)
    fade = rising(per_size(row_dot(moved, fragility), xp.sum(moved, axis=-1)) / _HALF_STRETCHED)
    stretch = gap @ gap.mT * (fade * per_size(clamp(length - expected, 0.0), length))[:, None, None]
    linear = linear._replace(covariance=linear.covariance + stretch)
    return Adjusted(linear, adjusted.design, adjusted.beyond_rows + stretch)
