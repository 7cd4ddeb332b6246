"""Estimating equations with a jump or a spike, smoothed enough for a sandwich."""

import math

import numpy as np

from .._backend import Array, clamp, namespace, row_dot
from .._losses import Loss
from . import equations
from .equations import Equation
from .members import FlatFit

_MEDIAN_TO_SCALE = 1.4826
_BANDWIDTH = 1.2  # in scales, times n^(-1/5)
_PAIR_BANDWIDTH = 3.0  # in scales, times n^(-1/2)
_SHARPNESS = 3.4  # of the logistic curve that stands for a cut-off: it blurs by half a scale
# A fit after rejection has more variance than the root of the blurred equation. The step that is
# left to that root shows some of it, and this power of the theoretical factor makes up the rest.
_INFLATION_POWER = 1 / 3
_NODES = np.linspace(-2.8, 2.8, 9)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def s_equation(rows: FlatFit, loss: Loss, n_params: int) -> Equation:
    """That of an S fit, whose psi' is spiky. Its pattern needs more smoothing than its mean."""
    xp, plain = namespace(rows.X), equations.mm_sandwich(rows, loss, n_params)
    u, error = rows.u, clamp(equations.s_error(rows, n_params), high=1.0)
    narrow, wide = 1.5 * error, 1.2 * xp.sqrt(error)
    square, level, pattern = 0.0, 0.0, 0.0
    for node, mass in zip(_NODES.tolist(), _MASSES.tolist(), strict=True):
        blurred = (u + node * narrow) / xp.sqrt(1 + narrow**2)
        _, psi, slope = equations.psi_terms(blurred, loss, rows.details.c)
        square, level = square + mass * psi**2, level + mass * slope
        pattern = pattern + mass * equations.psi_terms(u + node * wide, loss, rows.details.c)[2]
    slope = pattern * (rows.mean(level) / rows.mean(pattern))[:, None]
    return plain._replace(slope=slope, score=_signs(u) * xp.sqrt(square))


def blurred_slope(u: Array, width: Array, loss: Loss, c: Array) -> Array:
    """psi' averaged over a normal blur of `u`, which leaves its mean at normal errors as it is."""
    unit = namespace(u).sqrt(1 + width**2)
    return sum(
        mass * equations.psi_terms((u + node * width) / unit, loss, c)[2]
        for node, mass in zip(_NODES.tolist(), _MASSES.tolist(), strict=True)
    )


def lad_equation(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Signs, with Powell's kernel for their slope, less its bias at normal errors."""
    xp, u = namespace(rows.X), rows.u
    width = (_BANDWIDTH * rows.count**-0.2)[:, None]
    unit = _MEDIAN_TO_SCALE * rows.median(xp.abs(u))[:, None]

    def density(width: Array) -> Array:
        peak = xp.sqrt((1 + width**2) / (2 * math.pi)) / (width * unit)
        return peak * xp.exp(-((u / (width * unit)) ** 2) / 2)

    # The mean can afford a narrower kernel than the pattern, and so less bias at other errors.
    pattern, level = density(width), rows.mean(density(0.65 * width))
    slope = 2 * pattern * (level / rows.mean(pattern))[:, None]
    has_density = equations.median_deviation(rows, n_params) > 0
    factor = xp.where(has_density, xp.ones_like(rows.scale), xp.nan)
    return Equation(slope, _signs(u), factor, spread_power=equations.MONOTONE_POWER)


def rank_equation(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Each row's mean over the weighted pairs of HBR. The intercept is a median."""
    xp, u, has_intercept = namespace(rows.X), rows.u, n_params > rows.X.shape[-1]
    trust = xp.where(rows.used > 0, rows.extras["pair_factors"], 0.0)
    pairs = clamp(trust[:, :, None] * trust[:, None, :], high=1.0) * rows.partners
    width = (_PAIR_BANDWIDTH / xp.sqrt(rows.count))[:, None, None]
    score, slope = xp.zeros_like(u), xp.zeros_like(u)
    for sign in (-1,) if has_intercept else (-1, 1):
        # A ramp in place of the sign, so that tied rows do not pull by their rounding errors.
        gaps = (u[:, :, None] + sign * u[:, None, :]) / width
        score = score + row_dot(pairs, clamp(gaps, -1.0, 1.0))
        slope = slope + row_dot(pairs, clamp(1.5 - xp.abs(gaps), 0.0, 1.0)) / width[..., 0]
    unit = rows.mean(slope)[:, None]
    usual = xp.sqrt(xp.where(rows.used > 0, rows.details.leverage_weights, 0.0))
    equation = Equation(
        slope / unit, score / unit, xp.ones_like(rows.scale), pattern=(usual, usual**2)
    )
    if not has_intercept:
        return equation
    of_median = lad_equation(rows, loss, 1)
    ratio = of_median.factor / rows.mean(of_median.slope) ** 2 / rows.mean(equation.score**2)
    return equation._replace(centre_factor=ratio)


def after_rejection(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """Least squares on the rows within a cut-off of the residual."""
    return _blurred_cutoff(rows, rows.u**2, rows.details.c)


def after_joint_rejection(rows: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """The same, for a cut-off on the distance of X and y together."""
    own, of_X = equations.own_squares(rows), equations.design_squares(rows)
    equation = _blurred_cutoff(rows, own, rows.extras["joint_cutoff"], of_X)
    usual = _kept(namespace(own).sqrt(of_X + 1), rows.extras["joint_cutoff"])
    return equation._replace(pattern=(usual, usual**2))


def _blurred_cutoff(rows: FlatFit, own: Array, cutoff: Array, other: Array = 0.0) -> Equation:
    """For a cut-off on the root of two squares, of which `own` grows with the residual."""
    xp = namespace(own)
    distances = xp.sqrt(own + other)
    kept = _kept(distances, cutoff)
    lost = xp.where(distances > 0, own / distances, 0.0) * _SHARPNESS * kept * (1 - kept)
    factor = rows.extras["inflation"] ** _INFLATION_POWER
    return Equation(kept - lost, kept * rows.u, factor, is_one_step=True)


def _kept(distances: Array, cutoff: Array) -> Array:
    """From 1 to exactly 0, so that a far row has no part however large it is."""
    curve = namespace(distances).tanh(_SHARPNESS / 2 * (cutoff[:, None] - distances))
    return clamp(0.5 + 0.501 * curve, 0.0, 1.0)


def _signs(u: Array) -> Array:
    return 1 - 2 * namespace(u).astype(u < 0, u.dtype)
