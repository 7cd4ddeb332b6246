"""The equations of the Krasker-Welsch estimator, in the form of Yohai (1987, Section 6)."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._backend import Array, clamp, full, iterate, namespace, row_dot
from ..._core.criteria import FixedScale, MScale
from ..._core.descent import Optimum
from ..._core.models import RegressionModel
from ..._core.options import s_tuning
from ..._losses import resolve_loss
from ..._losses.chi import chi2_quantile
from ...tuning import tuning_constant
from .steps import descend_unbounded

_BIWEIGHT = resolve_loss("biweight")
_EFFICIENCY = 0.95  # of the slopes, at normal X and errors
_TOLERANCE_64, _TOLERANCE_32 = 1e-9, 2e-5  # of the log threshold, in float64 and in float32
_MOST_GAIN, _BLIND_GAIN = 8.0, 2.0  # on the excess: a secant's limit, and where it points back
_N_NODES, _N_BISECTIONS = 400, 50  # enough for the constant to reach rounding error


@dataclass(frozen=True)
class Schweppe(FixedScale):
    """The sum of ``w^2 rho(r / (s w))``, whose gradient is that of ``w psi(r / (s w)) x``."""

    squared_weights: Array  # w^2

    def total(self, squares: Array, threshold: Array) -> Array:
        largest = float(namespace(squares).finfo(squares.dtype).max)
        ratios = clamp(squares / self.squared_weights / threshold[..., None], high=largest)
        return row_dot(self.squared_weights, self.loss._rho(ratios))

    def weights(self, squares: Array, threshold: Array) -> Array:
        return super().weights(squares / self.squared_weights, threshold)

    def curvature(self, squares: Array, threshold: Array) -> Array:
        return super().curvature(squares / self.squared_weights, threshold)


class _Secant(NamedTuple):
    """A search for the log of the threshold that the fit's own M-scale gives back."""

    params: Array
    trial: Array
    last: Array
    last_excess: Array
    low: Array
    high: Array
    converged: Array


def solve_with_scale(
    model: RegressionModel, criterion: Schweppe, params: Array, c: float, skip: Array, max_iter: int
) -> Optimum:
    """The minimum of `criterion` at the threshold ``(c s)^2``, where s is its own M-scale.

    Updating the two in turn can cycle. At a given threshold the criterion is convex, so this is a
    bracketed search in one variable instead.
    """
    xp = namespace(params)
    tolerance = _TOLERANCE_64 if params.dtype == xp.float64 else _TOLERANCE_32
    ratio = (c / s_tuning(_BIWEIGHT, 0.5)["c"]) ** 2

    def log_threshold(model: RegressionModel, criterion: Schweppe, params: Array) -> Array:
        scale = MScale(criterion.max_rejected, _BIWEIGHT)
        return xp.log(ratio * scale.solve_threshold(model.squares(params), model.floor(params)))

    def advance(
        state: _Secant, model: RegressionModel, criterion: Schweppe
    ) -> tuple[_Secant, Array]:
        params, trial, last, last_excess, low, high, _ = state
        end = descend_unbounded(model, criterion, params, xp.exp(trial), max_iter=max_iter)
        excess = log_threshold(model, criterion, end.params) - trial
        low, high = xp.where(excess > 0, trial, low), xp.where(excess < 0, trial, high)
        gain = xp.where(trial == last, 1.0, (trial - last) / (last_excess - excess))
        # No long leaps, which could pass the solution nearest the start.
        proposal = trial + excess * xp.where(gain > 0, clamp(gain, high=_MOST_GAIN), _BLIND_GAIN)
        proposal = xp.where((proposal > low) & (proposal < high), proposal, (low + high) / 2)
        done = ~((xp.abs(excess) > tolerance) & (high - low > tolerance))
        proposal = xp.where(done, trial, proposal)
        return _Secant(end.params, proposal, trial, excess, low, high, end.converged), done[:, 0]

    first = log_threshold(model, criterion, params)
    far = full(first.shape, xp.inf, first)
    start = _Secant(params, first, first, xp.zeros_like(first), -far, far, skip)
    end, n_iter, done = iterate(advance, start, model, criterion, max_iter=max_iter, done=skip)
    squares = model.squares(end.params)
    return Optimum(end.params, squares, xp.exp(end.last), n_iter, done & end.converged)


@functools.cache
def krasker_welsch_constant(n_columns: int, has_intercept: bool) -> float:
    """The bound on ``|r / s| |x|`` that gives the slopes 95% efficiency at normal X and errors."""
    if n_columns == 0:
        return tuning_constant("huber", efficiency=_EFFICIENCY)
    # A slope's moments weigh chi-square by d^2, which adds two degrees of freedom.
    nodes, mass = np.polynomial.legendre.leggauss(_N_NODES)
    lengths = np.sqrt(has_intercept + chi2_quantile((nodes + 1) / 2, n_columns + 2))
    low, high = 0.1, 3 * np.sqrt(n_columns + 3)
    for _ in range(_N_BISECTIONS):
        c = (low + high) / 2
        half_square = (c / lengths) ** 2 / 2
        slope = special.gammainc(0.5, half_square)
        variance = special.gammainc(1.5, half_square) + 2 * half_square * (1 - slope)
        low, high = (
            (c, high) if (mass @ slope) ** 2 < 2 * _EFFICIENCY * (mass @ variance) else (low, c)
        )
    return float(c)
