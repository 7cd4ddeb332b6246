"""Estimating equations whose psi or psi' is not smooth, convolved with a kernel for a sandwich."""

import math

from .._backend import Array, clamp, namespace, row_dot
from .._losses import Loss
from . import equations
from .equations import NORMAL_MASSES, NORMAL_NODES, Equation
from .members import FlatFit

_MEDIAN_TO_SCALE = 1.4826
_BANDWIDTH = 1.2  # in scales, times n^(-1/5)
_PAIR_BANDWIDTH = 3.0  # in scales, times n^(-1/2)
_SHARPNESS = 3.4  # of the logistic step: its density has a standard deviation of half a scale
# A fit after rejection has more variance than the root of the smoothed equation. The remaining
# Newton step accounts for part of it, and this power of the asymptotic inflation for the rest.
_INFLATION_POWER = 1 / 3
_MEAN_BANDWIDTH = 0.65  # the share of the bandwidth that the mean density needs
_S_NARROW, _S_WIDE = 1.5, 1.2  # see s_equation


def s_equation(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """The S equation, with psi^2 and psi' convolved with a normal kernel.

    For ``e = min(s_error, 1)``, the bandwidth is ``1.5 e`` for psi^2 and the mean of psi'. It is
    ``1.2 sqrt(e)`` for the variation of psi' between rows, which is harder to estimate.
    """
    xp, plain = namespace(flat.X), equations.mm_sandwich(flat, loss, n_params)
    u, error = flat.u, clamp(equations.s_error(flat, n_params), high=1.0)
    narrow, wide = _S_NARROW * error, _S_WIDE * xp.sqrt(error)
    square, level, pattern = 0.0, 0.0, 0.0
    for node, mass in zip(NORMAL_NODES.tolist(), NORMAL_MASSES.tolist(), strict=True):
        blurred = (u + node * narrow) / xp.sqrt(1 + narrow**2)
        _, psi, slope = equations.psi_terms(blurred, loss, flat.details.c)
        square, level = square + mass * psi**2, level + mass * slope
        pattern = pattern + mass * equations.psi_terms(u + node * wide, loss, flat.details.c)[2]
    slope = pattern * (flat.mean(level) / flat.mean(pattern))[:, None]
    return plain._replace(slope=slope, score=_signs(u) * xp.sqrt(square))


def blurred_slope(u: Array, width: Array, loss: Loss, c: Array) -> Array:
    """``E[psi'((u + width z) / sqrt(1 + width^2))]`` over a standard normal z.

    The divisor leaves the mean at normal errors unchanged.
    """
    unit = namespace(u).sqrt(1 + width**2)
    return sum(
        mass * equations.psi_terms((u + node * width) / unit, loss, c)[2]
        for node, mass in zip(NORMAL_NODES.tolist(), NORMAL_MASSES.tolist(), strict=True)
    )


def lad_equation(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """``score = sign(u)`` and ``slope = 2 K(u)``, with Powell's normal kernel K.

    Its bandwidth b is ``1.2 n^(-1/5)`` MADs. The factor ``sqrt(1 + b^2)`` removes its bias at
    normal errors.
    """
    xp, u = namespace(flat.X), flat.u
    width = (_BANDWIDTH * flat.count**-0.2)[:, None]
    unit = _MEDIAN_TO_SCALE * flat.median(xp.abs(u))[:, None]

    def density(width: Array) -> Array:
        peak = xp.sqrt((1 + width**2) / (2 * math.pi)) / (width * unit)
        return peak * xp.exp(-((u / (width * unit)) ** 2) / 2)

    # The mean over all rows can use a narrower kernel, which has less bias at non-normal errors.
    pattern, level = density(width), flat.mean(density(_MEAN_BANDWIDTH * width))
    slope = 2 * pattern * (level / flat.mean(pattern))[:, None]
    has_density = equations.median_deviation(flat, n_params) > 0
    factor = xp.where(has_density, xp.ones_like(flat.scale), xp.nan)
    return Equation(slope, _signs(u), factor, spread_power=equations.MONOTONE_POWER)


def rank_equation(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """The Hajek projection of HBR's score: ``score_i = sum_j w_ij sign(u_i - u_j)``.

    The intercept is a median, and gets the variance of one.
    """
    xp, u, has_intercept = namespace(flat.X), flat.u, n_params > flat.X.shape[-1]
    factors = xp.where(flat.used > 0, flat.extras["pair_factors"], 0.0)
    pairs = clamp(factors[:, :, None] * factors[:, None, :], high=1.0) * flat.partners
    width = (_PAIR_BANDWIDTH / xp.sqrt(flat.count))[:, None, None]
    score, slope = xp.zeros_like(u), xp.zeros_like(u)
    for sign in (-1,) if has_intercept else (-1, 1):
        # A ramp in place of the sign, so that tied rows do not pull by their rounding errors.
        gaps = (u[:, :, None] + sign * u[:, None, :]) / width
        score = score + row_dot(pairs, clamp(gaps, -1.0, 1.0))
        slope = slope + row_dot(pairs, clamp(1.5 - xp.abs(gaps), 0.0, 1.0)) / width[..., 0]
    unit = flat.mean(slope)[:, None]
    usual = xp.sqrt(xp.where(flat.used > 0, flat.details.leverage_weights, 0.0))
    equation = Equation(
        slope / unit, score / unit, xp.ones_like(flat.scale), pattern=(usual, usual**2)
    )
    if not has_intercept:
        return equation
    of_median = lad_equation(flat, loss, 1)
    ratio = of_median.factor / flat.mean(of_median.slope) ** 2 / flat.mean(equation.score**2)
    return equation._replace(centre_factor=ratio)


def after_rejection(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Least squares on the rows with ``|u| < c``."""
    return _blurred_cutoff(flat, flat.u**2, flat.details.c)


def after_joint_rejection(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Least squares on the rows whose joint distance, of x and y, is within a cut-off."""
    own, of_X = equations.own_squares(flat), equations.design_squares(flat)
    equation = _blurred_cutoff(flat, own, flat.extras["joint_cutoff"], of_X)
    usual = _kept(namespace(own).sqrt(of_X + 1), flat.extras["joint_cutoff"])
    return equation._replace(pattern=(usual, usual**2))


def _blurred_cutoff(flat: FlatFit, own: Array, cutoff: Array, other: Array = 0.0) -> Equation:
    """``score = K(d) u``, for the distance ``d = sqrt(own + other)`` and the smooth step `_kept`.

    `own` is proportional to ``u^2``, so ``slope = K(d) + K'(d) own / d``.
    """
    xp = namespace(own)
    distances = xp.sqrt(own + other)
    kept = _kept(distances, cutoff)
    lost = xp.where(distances > 0, own / distances, 0.0) * _SHARPNESS * kept * (1 - kept)
    factor = flat.extras["inflation"] ** _INFLATION_POWER
    return Equation(kept - lost, kept * flat.u, factor, is_one_step=True)


def _kept(distances: Array, cutoff: Array) -> Array:
    """A logistic step from 1 to 0 at the cut-off. It reaches 0, so that no far row has a part."""
    curve = namespace(distances).tanh(_SHARPNESS / 2 * (cutoff[:, None] - distances))
    return clamp(0.5 + 0.501 * curve, 0.0, 1.0)


def _signs(u: Array) -> Array:
    """The sign, with 1 at 0."""
    return 1 - 2 * namespace(u).astype(u < 0, u.dtype)
