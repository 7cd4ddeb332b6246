"""Linear regression of one response."""

from dataclasses import dataclass
from typing import ClassVar

from ..._backend import (
    Array,
    add_to_diagonal,
    clamp,
    eye,
    inverse_cholesky,
    is_surely_none,
    namespace,
    row_dot,
    solve,
    weighted_moments,
)
from ..._native import Stage
from .base import epsilon
from .moments import (
    BOUND_IN_FLOAT32,
    FARTHEST_IN_FLOAT32,
    MomentModel,
    direct_moments,
    ridge_of,
    ridged,
)

# Float32 cannot rank fits in coordinates that inflate a coefficient's variance by more than this,
MOST_INFLATION = 1e4
# or in which the threshold is below this share of the parameters' squared length.
LEAST_THRESHOLD = 1e-6
# An inflation past this over epsilon is the ridge's own: the direction has no weight at all, which
# no new coordinates mend.
UNDETERMINED_INFLATION = 0.003


@dataclass(frozen=True)
class RegressionModel(MomentModel):
    """The response is the last coordinate, and the parameters are ``(-coefficients, 1)``."""

    fits_categories: ClassVar[bool] = True
    stretches_steps: ClassVar[bool] = True

    @property
    def n_design(self) -> int:
        return self.columns.shape[1] - 1

    @property
    def params_shape(self) -> tuple[int, ...]:
        return (self.columns.shape[1],)

    def residuals(self, params: Array) -> Array:
        return params @ self.columns

    @Stage
    def squares(self, params: Array) -> Array:
        residuals = params @ self.columns
        residuals *= residuals
        return residuals

    def in_standard_units(self, squares: Array) -> Array:
        return squares / self.transform[:, -1:, -1] ** 2

    def floor(self, params: Array) -> Array:
        return row_dot(namespace(params).abs(params), self.noise[:, None, :]) ** 2

    @Stage
    def step(
        self, params: Array, weights: Array, curvature: Array | None, step_size: Array
    ) -> Array:
        gradient = self.counted(weights * self.residuals(params)) @ self.design.mT
        if curvature is not None:
            weights = weights - curvature  # updated in place, to spare two copies of the rows
            weights /= clamp(step_size, 1.0)[..., None]
            weights += curvature
            step_size = clamp(step_size, high=1.0)
        if self.products is None:
            hessian = direct_moments(self.design, self.counted(weights))
        else:
            hessian = self.moments(weights)[..., :-1, :-1]
        return self.moved(params, hessian, gradient * step_size[..., None])

    def moved(self, params: Array, hessian: Array, gradient: Array) -> Array:
        """`params` after a step that solves ``hessian @ step = gradient`` for the coefficients."""
        xp = namespace(params)
        change = solve(ridged(hessian), gradient)
        return xp.concat([params[..., :-1] - change, params[..., -1:]], axis=-1)

    def reconditioning(
        self, params: Array, weights: Array, threshold: Array
    ) -> tuple[Array, Array]:
        xp = namespace(params)
        weights = self.counted(weights)
        weights = weights / xp.sum(weights, axis=-1, keepdims=True)
        moments = weighted_moments(self.design, weights)[:, 0, ...]
        whitener = inverse_cholesky(ridged(moments))
        inflation = row_dot(whitener.mT, whitener.mT)
        determined = inflation < UNDETERMINED_INFLATION / epsilon(params)
        is_inflated = xp.any((inflation > MOST_INFLATION) & determined, axis=-1)
        is_nearly_exact = threshold < LEAST_THRESHOLD * row_dot(params, params)
        ill_conditioned = (threshold > self.floor(params))[:, 0] & (
            is_inflated | is_nearly_exact[:, 0]
        )
        if is_surely_none(ill_conditioned):
            return ill_conditioned, self.transform
        design_rows = xp.where(
            is_inflated[:, None, None], whitener, eye(whitener.shape[-1], params)
        )
        design_rows = xp.concat([design_rows, xp.zeros_like(design_rows[..., :1])], axis=-1)
        return ill_conditioned, xp.concat(
            [design_rows, params / xp.sqrt(threshold)[..., None]], axis=1
        )

    def from_moments(self, moments: Array, previous: Array | None) -> Array:
        xp = namespace(moments)
        design, target = moments[..., :-1, :-1], moments[..., :-1, -1]
        ridge = ridge_of(design)
        if previous is not None:  # the ridge pulls towards them, not towards zero
            target = target - ridge * previous[..., :-1]
        coefficients = solve(add_to_diagonal(design, ridge), target)
        return xp.concat([-coefficients, xp.ones_like(coefficients[..., :1])], axis=-1)

    def minimax_growth(self, squares: Array) -> Array:
        """``|r|``: Lawson's algorithm for the narrowest band."""
        return namespace(squares).sqrt(squares)

    @staticmethod
    def shrunk(columns: Array, shrinkage: Array) -> Array:
        """The whole row shrinks, so it still lies on the same hyperplanes."""
        return columns * shrinkage[:, None, :]

    def _clipped(self) -> Array:
        xp = namespace(self.columns)
        excess = xp.max(xp.abs(self.design), axis=1, keepdims=True) / FARTHEST_IN_FLOAT32
        return clamp(self.columns / clamp(excess, 1.0), -BOUND_IN_FLOAT32, BOUND_IN_FLOAT32)
