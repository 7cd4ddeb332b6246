"""The equations of the Krasker-Welsch estimator, in the form of Yohai (1987, Section 6)."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...._backend import Array, clamp, namespace
from ...._core.criteria import Criterion, FixedScale, MScale
from ...._core.descent import Optimum
from ...._core.models import RegressionModel
from ...._core.options import s_tuning
from ...._losses import resolve_loss
from ...._losses.chi import chi2_quantile
from ....tuning import tuning_constant
from .joint_scale import descend_with_scale

_BIWEIGHT = resolve_loss("biweight")
_EFFICIENCY = 0.95  # of the slopes, at normal X and errors
_N_NODES, _N_BISECTIONS = 400, 50  # enough for the constant to reach rounding error


@dataclass(frozen=True)
class Schweppe(FixedScale):
    """The sum of ``w^2 rho(r / (s w))``, whose gradient is that of ``w psi(r / (s w)) x``."""

    squared_weights: Array  # w^2

    def total(self, squares: Array, threshold: Array) -> Array:
        largest = float(namespace(squares).finfo(squares.dtype).max)
        ratios = clamp(squares / self.squared_weights / threshold[..., None], high=largest)
        return self.sum(self.squared_weights * self.loss._rho(ratios))

    def weights(self, squares: Array, threshold: Array) -> Array:
        return super().weights(squares / self.squared_weights, threshold)

    def curvature(self, squares: Array, threshold: Array) -> Array:
        return super().curvature(squares / self.squared_weights, threshold)


def solve_with_scale(
    model: RegressionModel, criterion: Schweppe, params: Array, c: float, skip: Array, max_iter: int
) -> Optimum:
    """The minimum of `criterion` at the threshold ``(c s)^2``, where s is its own M-scale."""
    ratio = (c / s_tuning(_BIWEIGHT, 0.5)["c"]) ** 2

    def threshold_of(model: RegressionModel, criterion: Criterion, params: Array) -> Array:
        scale = MScale(criterion.max_rejected, _BIWEIGHT).on(model)
        return ratio * scale.solve_threshold(model.squares(params), model.floor(params))

    return descend_with_scale(model, criterion, params, threshold_of, skip, max_iter)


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
