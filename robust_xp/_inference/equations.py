"""Each estimator's estimating equation, from which all its inference follows.

An estimator solves ``sum(score * x) = 0``, with the score in units of the scale. Its covariance is
``scale^2 * factor * B^-1 M B^-1``, with the bread ``B = sum(slope * x x')`` and the meat
``M = sum(score^2 * x x')``. A covariance that trusts the model is a multiple of one inverse.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, clamp, full, namespace, repeat
from .._losses import Loss, resolve_loss
from ..tuning import tuning_constant
from .basis import moments_of, orthonormal, per_size, pseudo_inverse
from .members import FAR, FlatFit, at_ranks

# As the spread s of a row's error grows, E[psi'] of a redescending psi falls as s^-3. That of a
# monotone psi falls as 1 / s, but its E[psi^2] rises too, and a higher power allows for that.
REDESCENDING_POWER, MONOTONE_POWER = 3.0, 2.5
_A_SCALE_C = 9.0  # in median absolute residuals
_JITTER_NODES = np.linspace(-2.8, 2.8, 9)
_JITTER_MASSES = np.exp(-(_JITTER_NODES**2) / 2) / np.exp(-(_JITTER_NODES**2) / 2).sum()


class ScaleEffect(NamedTuple):
    """How the error of an M-scale passes into the coefficients."""

    drift: Array  # a row's score falls by this for each unit that the sum of the scale's loss rises
    excess: Array  # the scale's loss at each row, less its mean
    total_variance: Array  # of the sum of that loss


class Equation(NamedTuple):
    slope: Array
    score: Array
    factor: Array
    scale_effect: ScaleEffect | None = None
    is_one_step: bool = False
    centre_factor: Array | None = None  # takes the place of `factor` for the fit at the mean row
    # If X weighs the rows: each row's mean slope and squared score, up to factors.
    pattern: tuple[Array, Array] | None = None
    by_spare_rows: bool = False  # whether the plain covariance is also multiplied by n / (n - k)
    # Whether the fit is a root of sum(psi(u) x), with the efficiency in its details.
    is_m_equation: bool = False
    spread_power: float = REDESCENDING_POWER  # a row's mean slope falls as 1 / spread to this


def psi_terms(u: Array, loss: Loss, c: Array) -> tuple[Array, Array, Array]:
    """The weight, psi and psi' at `u`, scaled so that psi is u near zero."""
    t = (u / c[:, None]) ** 2
    weight = loss._weight(t)
    return weight, weight * u, loss._relative_curvature(t)


def m_sandwich(rows: FlatFit, loss: Loss, n_params: int) -> Equation:
    _, psi, slope = psi_terms(rows.u, loss, rows.details.c)
    power = REDESCENDING_POWER if loss.bounded else MONOTONE_POWER
    return Equation(
        slope * rows.used,
        psi,
        _ones(rows),
        by_spare_rows=True,
        is_m_equation=True,
        spread_power=power,
    )


def mm_sandwich(rows: FlatFit, loss: Loss, n_params: int) -> Equation:
    """The sandwich that allows for the error of the scale, as in R's ``lmrob``."""
    u = rows.u
    _, psi, slope = psi_terms(u, loss, rows.details.c)
    first = rows.in_scales(rows.extras.get("initial_residuals", rows.residuals))
    chi, chi_moment = scale_terms(rows, loss, first)
    effect = ScaleEffect(
        drift=slope * u / chi_moment[:, None],
        excess=(chi - rows.mean(chi)[:, None]) * rows.used,
        total_variance=rows.dot(chi, chi) - rows.count * rows.details.breakdown**2,
    )
    return Equation(slope * rows.used, psi, _ones(rows), effect, is_m_equation=True)


def scale_terms(rows: FlatFit, loss: Loss, u: Array) -> tuple[Array, Array]:
    """The loss of an S or MM fit's scale at each row, and the sum of u times its derivative."""
    c = rows.details.c if rows.details.scale_c is None else rows.details.scale_c
    t = clamp((u / c[:, None]) ** 2, high=1.0)
    return loss._rho(t), 2 * rows.dot(t, loss._slope(t))


def m_iid(rows: FlatFit, loss: Loss, n_params: int) -> Equation:
    """``E[psi^2] / E[psi']^2`` from the residuals, with Huber's correction for small samples."""
    weight, psi, slope = psi_terms(rows.u, loss, rows.details.c)
    mean_slope = rows.mean(slope)
    correction = 1 + n_params / rows.count * (rows.mean(slope**2) / mean_slope**2 - 1)
    variance = rows.mean(psi**2) * _df_factor(rows, n_params) * (correction / mean_slope) ** 2
    return from_model(rows, weight * rows.used if loss.bounded else rows.firm, variance)


def s_iid(rows: FlatFit, loss: Loss, n_params: int) -> Equation:
    """``E[psi^2] / E[psi']^2`` for an S fit."""
    mean_square, mean_slope = _s_moments(rows, loss, n_params)
    return from_model(rows, rows.weights, mean_square / mean_slope**2)


def s_sandwich(rows: FlatFit, loss: Loss, n_params: int) -> Equation:
    """`mm_sandwich` with a steadier bread, which tends to the plain one as n grows.

    A spiky psi' makes the bread noisy, so it is shrunk towards that of errors with one spread, by
    the size of the fit's error. It is then brought to the mean psi' of `_s_moments`.
    """
    plain = mm_sandwich(rows, loss, n_params)
    share = clamp(s_error(rows, n_params), high=1.0)
    own, even = (x / rows.mean(x)[:, None] for x in (plain.slope, rows.weights))
    mean_slope = _s_moments(rows, loss, n_params)[1]
    return plain._replace(slope=(own + share * (even - own)) * mean_slope[:, None])


def _s_moments(rows: FlatFit, loss: Loss, n_params: int) -> tuple[Array, Array]:
    """``E[psi^2]`` and ``E[psi']`` for an S fit, from the residuals of an efficient refit.

    The S fit's own residuals will not do: it has moved to wherever they make psi' largest. The
    others are smoothed by half the S fit's error, which steadies the mean of a spiky psi'.
    """
    xp = namespace(rows.X)
    u, jitter = refitted(rows, n_params), s_error(rows, n_params) / 2
    squares, slopes = 0.0, 0.0
    for node, mass in zip(_JITTER_NODES.tolist(), _JITTER_MASSES.tolist(), strict=True):
        _, psi, slope = psi_terms(
            (u + node * jitter) / xp.sqrt(1 + jitter**2), loss, rows.details.c
        )
        squares, slopes = squares + mass * psi**2, slopes + mass * slope
    return rows.mean(squares), rows.mean(slopes)


def s_error(rows: FlatFit, n_params: int) -> Array:
    """The typical error of a fitted value, in scales, as ``(members, 1)``."""
    return namespace(rows.X).sqrt(n_params / rows.count / rows.details.efficiency)[:, None]


def refitted(rows: FlatFit, n_params: int) -> Array:
    """Stand-ins for the errors, in scales: residuals after three efficient reweighting steps."""
    xp, biweight = namespace(rows.X), resolve_loss("biweight")
    c = tuning_constant(biweight, efficiency=0.95)
    row_sizes = xp.sqrt(biweight.weight(rows.u, c)) * rows.used
    columns = orthonormal(rows.X, n_params > rows.X.shape[-1], row_sizes, rows.freq_weights)[1]

    def step(u: Array) -> Array:
        weights = per_size(per_size(biweight.weight(u, c), row_sizes), row_sizes)
        gradient = columns @ rows.counted(weights * row_sizes * u)[..., None]
        move = pseudo_inverse(moments_of(columns, rows.counted(weights)))[0] @ gradient
        return u - per_size((move.mT @ columns)[:, 0, :], row_sizes)

    return repeat(step, rows.u, 3) * xp.sqrt(_df_factor(rows, n_params))[:, None]


def at_normal(rows: FlatFit, loss: Loss, n_params: int) -> Equation:
    """The variance of least squares, over the efficiency at normal errors."""
    weights = rows.weights if loss.bounded else rows.firm
    return from_model(rows, weights, 1 / rows.details.efficiency)


def mallows(rows: FlatFit, loss: Loss, n_params: int) -> Equation:
    leverage = _leverage_weights(rows)
    _, psi, slope = psi_terms(rows.u, loss, rows.details.c)
    return _one_step(rows, leverage * slope, leverage * psi, (leverage, leverage**2))


def schweppe(rows: FlatFit, loss: Loss, n_params: int) -> Equation:
    xp = namespace(rows.used)
    leverage = _leverage_weights(rows)
    u = xp.where(leverage > 0, clamp(rows.u / leverage, -FAR, FAR), FAR)
    _, psi, slope = psi_terms(u, loss, rows.details.c)
    # Close to the means of Huber's psi' and squared psi at normal errors.
    bound = leverage * rows.details.c[:, None]
    pattern = xp.tanh(0.8 * bound), xp.tanh(bound) ** 2
    return _one_step(rows, slope * rows.used, leverage * psi, pattern)


def _one_step(rows: FlatFit, slope: Array, score: Array, pattern: tuple[Array, Array]) -> Equation:
    return Equation(
        slope, score, _ones(rows), is_one_step=True, pattern=pattern, by_spare_rows=True
    )


def least_squares(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Least squares on the rows that were kept, as if they had been chosen beforehand."""
    return Equation(rows.weights, namespace(rows.weights).sqrt(rows.weights), _ones(rows))


def reweighted(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """`least_squares`, widened for what the first fit's error does to the choice of rows."""
    return least_squares(rows, loss, n_params)._replace(
        factor=rows.extras["inflation"], centre_factor=rows.extras.get("centre_inflation")
    )


def lad_iid(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    return from_model(rows, rows.firm, median_deviation(rows, n_params) ** 2)


def median_deviation(rows: FlatFit, n_zeros: int) -> Array:
    """``1 / (2 f(0))`` in scales, from the spacing of two quantiles about the median residual.

    The fit itself has put `n_zeros` residuals at zero, and those do not count.
    """
    xp = namespace(rows.used)
    free = clamp(rows.count - n_zeros, 1.0)
    # Hall and Sheather's bandwidth for 95% intervals, kept clear of the tails of a small sample.
    half = xp.minimum(0.9716 * free ** (2 / 3), 0.3 * free)
    low = clamp(xp.round((free - 1) / 2 - half), 0.0)
    places = xp.stack([low, clamp(rows.count - 1 - low, 0.0)], axis=-1)
    ends = at_ranks(xp.where(rows.used > 0, rows.u, xp.inf), places, rows.freq_weights)
    return (ends[:, 1] - ends[:, 0]) * free / (2 * clamp(free - 1 - 2 * low, 1.0))


def scatter_sandwich(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Croux, Van Aelst and Dehon's (4.2), where ``w1`` is a function of the squared distance."""
    xp = namespace(rows.used)
    squares, weight, elasticity = scatter_weights(rows, loss)
    share = xp.where(squares > 0, clamp(own_squares(rows) / squares, high=1.0), 0.0)
    return Equation(weight + 2 * elasticity * share, weight * rows.u, _ones(rows))


def scatter_equation(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """`scatter_sandwich` at any residuals, with distances that follow them."""

    def at(own: Array) -> FlatFit:
        distances = namespace(rows.X).sqrt(design_squares(rows) + own)
        return rows._replace(extras={**rows.extras, "distances": distances})

    usual = scatter_weights(at(2.0), loss)[1]  # the square of an error, weighted by its effect
    return scatter_sandwich(at(own_squares(rows)), loss, n_params)._replace(
        pattern=(usual, usual**2)
    )


def own_squares(rows: FlatFit) -> Array:
    """The residual's part in the squared distance of X and y together."""
    return (rows.u * (rows.scale / rows.extras["scatter_scale"])[:, None]) ** 2


def design_squares(rows: FlatFit) -> Array:
    """The part of X."""
    xp, squares = namespace(rows.X), rows.extras["design_squares"]
    return xp.where(rows.used > 0, xp.where(squares < FAR, squares, FAR), 0.0)


def scatter_normal(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Their (4.4). An extra "error_scale" takes the place of the A-estimate."""
    weight = scatter_weights(rows, loss)[1]
    given = rows.extras.get("error_scale")
    sigma = a_scale(rows) if given is None else given / rows.scale
    return Equation(weight * (rows.u / sigma[:, None]) ** 2, weight * rows.u, _ones(rows))


def a_scale(rows: FlatFit) -> Array:
    """The biweight A-estimate of the residuals' scale about zero, in units of the fit's scale."""
    xp = namespace(rows.used)
    u = rows.u
    t = clamp((u / (_A_SCALE_C * rows.median(xp.abs(u)))[:, None]) ** 2, high=1.0)
    # Only the rows inside the cut-off count, so that far outliers do not inflate it.
    count = rows.sum(xp.where(t < 1, rows.used, 0.0))
    psi = u * (1 - t) ** 2
    return xp.sqrt(count * rows.dot(psi, psi)) / xp.abs(rows.dot(rows.used * (1 - t), 1 - 5 * t))


def scatter_weights(rows: FlatFit, loss: Loss | None) -> tuple[Array, Array, Array]:
    """The squared distances t, ``w1(t)`` and ``t w1'(t)``. Without a loss they are Student's."""
    xp = namespace(rows.used)
    squares = xp.where(rows.used > 0, clamp(rows.extras["distances"], high=FAR), 0.0) ** 2
    if loss is None:
        weight = 1 / (1 + squares / rows.extras["scatter_df"][:, None])
        return squares, weight * rows.used, weight * (weight - 1) * rows.used
    t = squares / rows.extras["scatter_c"][:, None] ** 2
    weight = loss._weight(t)
    return squares, weight * rows.used, (loss._relative_curvature(t) - weight) / 2 * rows.used


def from_model(rows: FlatFit, weights: Array, variance: Array) -> Equation:
    """``variance / n`` times the inverse of the weighted mean of x x'."""
    xp = namespace(weights)
    variance = xp.where(variance > 0, variance, math.nan)
    return Equation(weights, xp.sqrt(weights), variance * rows.mean(weights))


def _leverage_weights(rows: FlatFit) -> Array:
    return namespace(rows.used).where(rows.used > 0, rows.details.leverage_weights, 0.0)


def _df_factor(rows: FlatFit, n_params: int) -> Array:
    return rows.count / (rows.count - n_params)


def _ones(rows: FlatFit) -> Array:
    return full(rows.scale.shape, 1.0, rows.scale)
