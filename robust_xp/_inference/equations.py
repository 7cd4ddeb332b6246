"""Each estimator's estimating equation, from which all its inference follows.

An estimator solves ``sum(score * x) = 0``, with the score in units of the scale. Its covariance is
``scale^2 * factor * B^-1 M B^-1``, with the bread ``B = sum(slope * x x')`` and the meat
``M = sum(score^2 * x x')``. A covariance that trusts the model is a multiple of one inverse.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, clamp, full, namespace, repeat
from .._losses import Loss, resolve_loss
from .._native import Stage
from ..tuning import tuning_constant
from .basis import moments_of, orthonormal, per_size, pseudo_inverse
from .members import FAR, FlatFit, at_ranks

# As the spread s of a row's error grows, E[psi'] of a redescending psi falls as s^-3. That of a
# monotone psi falls as 1 / s, but its E[psi^2] rises too, and a higher power allows for that.
REDESCENDING_POWER, MONOTONE_POWER = 3.0, 2.5
REWEIGHTING_STEPS = 3  # of `refitted`
_A_SCALE_C = 9.0  # in median absolute residuals
# A quadrature rule for the standard normal.
NORMAL_NODES = np.linspace(-2.8, 2.8, 9)
NORMAL_MASSES = np.exp(-(NORMAL_NODES**2) / 2) / np.exp(-(NORMAL_NODES**2) / 2).sum()


class ScaleEffect(NamedTuple):
    """How the error of an M-scale enters the scores: ``s_i - sum(drift x) excess_i``."""

    drift: Array  # a row's score falls by this for each unit that the sum of the scale's loss rises
    excess: Array  # the scale's loss at each row, less its mean
    total_variance: Array  # of the sum of that loss


class Equation(NamedTuple):
    """The terms of ``sum(score x) = 0`` at each row. The `slope` is the score's derivative in u."""

    slope: Array
    score: Array
    factor: Array
    scale_effect: ScaleEffect | None = None
    is_one_step: bool = False  # whether the fit stops short of the equation's root
    centre_factor: Array | None = None  # takes the place of `factor` for the fit at the mean row
    # If the weights depend on x: E[slope | x] and E[score^2 | x], up to constant factors.
    pattern: tuple[Array, Array] | None = None
    by_spare_rows: bool = False  # whether the plain covariance is also multiplied by n / (n - k)
    # Whether the fit is a root of sum(psi(u) x), with the efficiency in its details.
    is_m_equation: bool = False
    spread_power: float = REDESCENDING_POWER  # a row's mean slope falls as 1 / spread to this


def psi_terms(u: Array, loss: Loss, c: Array) -> tuple[Array, Array, Array]:
    """``psi(u) / u``, ``psi(u)`` and ``psi'(u)``, scaled so that ``psi'(0) = 1``."""
    t = (u / c[:, None]) ** 2
    weight = loss._weight(t)
    return weight, weight * u, loss._relative_curvature(t)


def m_sandwich(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """Huber's sandwich at a fixed scale, times ``n / (n - k)`` as in HC1."""
    _, psi, slope = psi_terms(flat.u, loss, flat.details.c)
    power = REDESCENDING_POWER if loss.bounded else MONOTONE_POWER
    return Equation(
        slope * flat.used,
        psi,
        _ones(flat),
        by_spare_rows=True,
        is_m_equation=True,
        spread_power=power,
    )


def mm_sandwich(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """The sandwich that allows for the error of the scale, as in R's ``lmrob``.

    For the scale's loss chi at the initial residuals v, ``drift = psi'(u) u / sum(chi'(v) v)`` and
    ``excess = chi(v) - mean(chi(v))``. The drift averages 0 under symmetric errors.
    """
    u = flat.u
    _, psi, slope = psi_terms(u, loss, flat.details.c)
    first = flat.in_scales(flat.extras.get("initial_residuals", flat.residuals))
    chi, chi_moment = scale_terms(flat, loss, first)
    effect = ScaleEffect(
        drift=slope * u / chi_moment[:, None],
        excess=(chi - flat.mean(chi)[:, None]) * flat.used,
        total_variance=flat.dot(chi, chi) - flat.count * flat.details.breakdown**2,
    )
    return Equation(slope * flat.used, psi, _ones(flat), effect, is_m_equation=True)


def scale_terms(flat: FlatFit, loss: Loss, u: Array) -> tuple[Array, Array]:
    """``chi(u)`` at each row and ``sum(chi'(u) u)``, for the loss chi of an S or MM fit's scale."""
    t = clamp((u / scale_constant(flat)[:, None]) ** 2, high=1.0)
    return loss._rho(t), 2 * flat.dot(t, loss._slope(t))


def scale_constant(flat: FlatFit) -> Array:
    return flat.details.c if flat.details.scale_c is None else flat.details.scale_c


def m_iid(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """``K^2 n / (n - k) E[psi^2] / E[psi']^2``, with means over the residuals.

    Huber's correction for small samples is ``K = 1 + (k / n) Var[psi'] / E[psi']^2``.
    """
    weight, psi, slope = psi_terms(flat.u, loss, flat.details.c)
    mean_slope = flat.mean(slope)
    correction = 1 + n_params / flat.count * (flat.mean(slope**2) / mean_slope**2 - 1)
    variance = flat.mean(psi**2) * _df_factor(flat, n_params) * (correction / mean_slope) ** 2
    return from_model(flat, weight * flat.used if loss.bounded else flat.kept, variance)


def s_iid(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """``E[psi^2] / E[psi']^2`` for an S fit."""
    mean_square, mean_slope = _s_moments(flat, loss, n_params)
    return from_model(flat, flat.weights, mean_square / mean_slope**2)


def s_sandwich(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """`mm_sandwich` with a shrunk bread, which tends to the plain one as n grows.

    An S fit's psi' varies widely, which makes the bread noisy. So the slopes are
    ``(1 - a) psi' + a w``, with the weights w and psi' each over its mean, and
    ``a = min(s_error, 1)``. They are then scaled to the ``E[psi']`` of `_s_moments`.
    """
    plain = mm_sandwich(flat, loss, n_params)
    share = clamp(s_error(flat, n_params), high=1.0)
    own, even = (x / flat.mean(x)[:, None] for x in (plain.slope, flat.weights))
    mean_slope = _s_moments(flat, loss, n_params)[1]
    return plain._replace(slope=(own + share * (even - own)) * mean_slope[:, None])


def _s_moments(flat: FlatFit, loss: Loss, n_params: int) -> tuple[Array, Array]:
    """``E[psi^2]`` and ``E[psi']`` for an S fit, from the residuals of an efficient refit.

    The S fit's own residuals overstate psi', since it has minimised their loss. The refit's are
    convolved with a normal of standard deviation ``s_error / 2``, to lower the variance of the
    mean.
    """
    xp = namespace(flat.X)
    u, jitter = refitted(flat, n_params), s_error(flat, n_params) / 2
    squares, slopes = 0.0, 0.0
    for node, mass in zip(NORMAL_NODES.tolist(), NORMAL_MASSES.tolist(), strict=True):
        _, psi, slope = psi_terms(
            (u + node * jitter) / xp.sqrt(1 + jitter**2), loss, flat.details.c
        )
        squares, slopes = squares + mass * psi**2, slopes + mass * slope
    return flat.mean(squares), flat.mean(slopes)


def s_error(flat: FlatFit, n_params: int) -> Array:
    """``sqrt(k / (n efficiency))``, as ``(members, 1)``: a fitted value's error, in scales."""
    return namespace(flat.X).sqrt(n_params / flat.count / flat.details.efficiency)[:, None]


@functools.cache
def efficient_constant() -> float:
    """That of the biweight with 95% efficiency."""
    return float(tuning_constant("biweight", efficiency=0.95))


@Stage
def refitted(flat: FlatFit, n_params: int) -> Array:
    """``u sqrt(n / (n - k))`` after three reweighting steps with the 95% efficient biweight."""
    xp, biweight = namespace(flat.X), resolve_loss("biweight")
    c = efficient_constant()
    row_sizes = xp.sqrt(biweight.weight(flat.u, c)) * flat.used
    columns = orthonormal(flat.X, n_params > flat.X.shape[-1], row_sizes, flat.freq_weights)[1]

    def step(u: Array) -> Array:
        weights = per_size(per_size(biweight.weight(u, c), row_sizes), row_sizes)
        gradient = columns @ flat.counted(weights * row_sizes * u)[..., None]
        move = pseudo_inverse(moments_of(columns, flat.counted(weights)))[0] @ gradient
        return u - per_size((move.mT @ columns)[:, 0, :], row_sizes)

    return repeat(step, flat.u, REWEIGHTING_STEPS) * xp.sqrt(_df_factor(flat, n_params))[:, None]


def at_normal(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """The variance of least squares, over the efficiency at normal errors."""
    weights = flat.weights if loss.bounded else flat.kept
    return from_model(flat, weights, 1 / flat.details.efficiency)


def mallows(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """``score = v psi(u)``, for leverage weights v."""
    leverage = _leverage_weights(flat)
    _, psi, slope = psi_terms(flat.u, loss, flat.details.c)
    return _one_step(flat, leverage * slope, leverage * psi, (leverage, leverage**2))


def schweppe(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """``score = v psi(u / v)``, for leverage weights v."""
    xp = namespace(flat.used)
    leverage = _leverage_weights(flat)
    u = xp.where(leverage > 0, clamp(flat.u / leverage, -FAR, FAR), FAR)
    _, psi, slope = psi_terms(u, loss, flat.details.c)
    # Close to the means of Huber's psi' and squared psi at normal errors.
    bound = leverage * flat.details.c[:, None]
    pattern = xp.tanh(0.8 * bound), xp.tanh(bound) ** 2
    return _one_step(flat, slope * flat.used, leverage * psi, pattern)


def _one_step(flat: FlatFit, slope: Array, score: Array, pattern: tuple[Array, Array]) -> Equation:
    return Equation(
        slope, score, _ones(flat), is_one_step=True, pattern=pattern, by_spare_rows=True
    )


def least_squares(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Least squares on the rows that were kept, as if they had been chosen beforehand."""
    return Equation(flat.weights, namespace(flat.weights).sqrt(flat.weights), _ones(flat))


def reweighted(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """`least_squares`, times the variance inflation of `rejection.inflation`."""
    return least_squares(flat, loss, n_params)._replace(
        factor=flat.extras["inflation"], centre_factor=flat.extras.get("centre_inflation")
    )


def lad_iid(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """``1 / (2 f(0))^2``, for the errors' density f."""
    return from_model(flat, flat.kept, median_deviation(flat, n_params) ** 2)


def median_deviation(flat: FlatFit, n_zeros: int) -> Array:
    """``1 / (2 f(0))`` in scales: half the sparsity, by Siddiqui's difference of two quantiles.

    The fit itself has put `n_zeros` residuals at zero, and those do not count.
    """
    xp = namespace(flat.used)
    free = clamp(flat.count - n_zeros, 1.0)
    # Hall and Sheather's bandwidth for 95% intervals, kept clear of the tails of a small sample.
    half = xp.minimum(0.9716 * free ** (2 / 3), 0.3 * free)
    low = clamp(xp.round((free - 1) / 2 - half), 0.0)
    places = xp.stack([low, clamp(flat.count - 1 - low, 0.0)], axis=-1)
    ends = at_ranks(xp.where(flat.used > 0, flat.u, xp.inf), places, flat.freq_weights)
    return (ends[:, 1] - ends[:, 0]) * free / (2 * clamp(free - 1 - 2 * low, 1.0))


def scatter_sandwich(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Croux, Van Aelst and Dehon's (4.2), for the weight w(t) of the squared distance t.

    ``score = w u`` and ``slope = w + 2 w'(t) e^2``, where ``e^2`` is the residual's part of t.
    """
    xp = namespace(flat.used)
    squares, weight, elasticity = scatter_weights(flat, loss)
    share = xp.where(squares > 0, clamp(own_squares(flat) / squares, high=1.0), 0.0)
    return Equation(weight + 2 * elasticity * share, weight * flat.u, _ones(flat))


def scatter_equation(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """`scatter_sandwich` at any residuals, with the distances recomputed from them."""

    def at(own: Array) -> FlatFit:
        distances = namespace(flat.X).sqrt(design_squares(flat) + own)
        return flat._replace(extras={**flat.extras, "distances": distances})

    usual = scatter_weights(at(2.0), loss)[1]  # 2 is about E[e^2], weighted by the score's size
    return scatter_sandwich(at(own_squares(flat)), loss, n_params)._replace(
        pattern=(usual, usual**2)
    )


def own_squares(flat: FlatFit) -> Array:
    """``e^2`` in the squared distance ``t = d(x)^2 + e^2`` of the predictors and the response."""
    return (flat.u * (flat.scale / flat.extras["scatter_scale"])[:, None]) ** 2


def design_squares(flat: FlatFit) -> Array:
    """``d(x)^2``, the squared distance of the predictors alone."""
    xp, squares = namespace(flat.X), flat.extras["design_squares"]
    return xp.where(flat.used > 0, xp.where(squares < FAR, squares, FAR), 0.0)


def scatter_normal(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Their (4.4), for normal errors: ``slope = w (r / sigma)^2``.

    sigma is `a_scale`, or the extra "error_scale" if that is given.
    """
    weight = scatter_weights(flat, loss)[1]
    given = flat.extras.get("error_scale")
    sigma = a_scale(flat) if given is None else given / flat.scale
    return Equation(weight * (flat.u / sigma[:, None]) ** 2, weight * flat.u, _ones(flat))


def a_scale(flat: FlatFit) -> Array:
    """The biweight A-estimate of the residuals' scale about zero, in units of the fit's scale.

    It is ``sqrt(m sum(u^2 (1 - t)^4)) / |sum((1 - t) (1 - 5 t))|``, over the m rows with
    ``t = (u / (9 median|u|))^2 < 1``.
    """
    xp = namespace(flat.used)
    u = flat.u
    t = clamp((u / (_A_SCALE_C * flat.median(xp.abs(u)))[:, None]) ** 2, high=1.0)
    # Only the rows inside the cut-off count, so that far outliers do not inflate it.
    count = flat.sum(xp.where(t < 1, flat.used, 0.0))
    psi = u * (1 - t) ** 2
    return xp.sqrt(count * flat.dot(psi, psi)) / xp.abs(flat.dot(flat.used * (1 - t), 1 - 5 * t))


def scatter_weights(flat: FlatFit, loss: Loss | None) -> tuple[Array, Array, Array]:
    """The squared distances t, ``w(t)`` and ``t w'(t)``. With no loss, ``w = 1 / (1 + t / df)``."""
    xp = namespace(flat.used)
    squares = xp.where(flat.used > 0, clamp(flat.extras["distances"], high=FAR), 0.0) ** 2
    if loss is None:
        weight = 1 / (1 + squares / flat.extras["scatter_df"][:, None])
        return squares, weight * flat.used, weight * (weight - 1) * flat.used
    t = squares / flat.extras["scatter_c"][:, None] ** 2
    weight = loss._weight(t)
    return squares, weight * flat.used, (loss._relative_curvature(t) - weight) / 2 * flat.used


def from_model(flat: FlatFit, weights: Array, variance: Array) -> Equation:
    """The equation whose covariance is ``variance mean(w) inv(X' W X)``."""
    xp = namespace(weights)
    variance = xp.where(variance > 0, variance, math.nan)
    return Equation(weights, xp.sqrt(weights), variance * flat.mean(weights))


def _leverage_weights(flat: FlatFit) -> Array:
    return namespace(flat.used).where(flat.used > 0, flat.details.leverage_weights, 0.0)


def _df_factor(flat: FlatFit, n_params: int) -> Array:
    return flat.count / (flat.count - n_params)


def _ones(flat: FlatFit) -> Array:
    return full(flat.scale.shape, 1.0, flat.scale)
