"""Multivariate location and scatter."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from ..._backend import (
    Array,
    add_to_diagonal,
    clamp,
    diagonal,
    eye,
    inverse_cholesky,
    invert,
    is_surely_none,
    namespace,
    quadratic_forms,
    row_dot,
    squared_norms,
    when,
)
from ..._native import Stage
from .base import epsilon
from .moments import BOUND_IN_FLOAT32, RIDGE, MomentModel

LEAST_NOISE = 1e-7  # the smallest standard deviation that a float64 covariance matrix resolves
# The same for an explicit inverse, below which rounding would decide the ranking.
LEAST_ROUGH_NOISE = 1e-3
FLAT_SHARE = 0.25  # a direction is flat (singular) if the ridge is this share of its variance
FLAT_MARGIN = 30  # times the variances of a singular shape, so that rounding cannot lower them
MOST_SHORTFALL = 0.45  # a reweighting step is divided by 1 - shortfall, so it is at most 1.8 times
MOST_PRECISION = 3e3  # of a whitened coordinate, beyond which float32 cannot rank shapes
RESOLVABLE_NOISE = 0.05  # in a score: with more, new coordinates would only magnify rounding


class Shape(NamedTuple):
    """Scatter parameters, factored. `whitener` maps a row's coordinates to independent scores."""

    whitener: Array
    flat: Array  # the scores along which the weighted rows do not vary
    volume: Array  # det^(1/p), which turns a squared distance into the model's square


@dataclass(frozen=True)
class ScatterModel(MomentModel):
    """The first coordinate is 1, and the parameters are the weighted mean of ``z z'``.

    Their first row holds the location. A square is a squared Mahalanobis distance under the shape
    matrix of determinant 1, so minimising a scale of the squares minimises the determinant.
    """

    @property
    def residual_dim(self) -> int:
        return self.columns.shape[1] - 1

    @property
    def params_shape(self) -> tuple[int, ...]:
        return (self.columns.shape[1],) * 2

    @property
    def bytes_per_square(self) -> int:
        return 8 if self.is_rough else 8 * self.columns.shape[1]

    def with_least_noise(self) -> Self:
        return replace(self, noise=clamp(self.noise, LEAST_NOISE))

    def with_products(self, rough: bool = False) -> Self:
        # Float32 has a ridge of that size already.
        is_coarse = rough and self.columns.dtype == namespace(self.columns).float64
        model = replace(self, noise=clamp(self.noise, LEAST_ROUGH_NOISE)) if is_coarse else self
        return MomentModel.with_products(model, rough)

    @Stage
    def shape(self, params: Array) -> Shape:
        xp = namespace(params)
        ridge = self.ridge(params)
        whitener = inverse_cholesky(add_to_diagonal(params, ridge))
        precisions, whitener = diagonal(whitener)[..., 1:] ** 2, whitener[..., 1:, :]
        flat = row_dot(whitener * whitener, ridge[..., None, :]) > FLAT_SHARE
        logs = -xp.log(precisions)
        logdet = xp.sum(logs, axis=-1)
        if is_surely_none(flat):
            return Shape(whitener, flat, xp.exp(logdet / flat.shape[-1]))
        # The variance in a singular direction is rounding error, so it is replaced by a constant
        # times the geometric mean of the others. These then converge as in fewer columns.
        dim, n_flat = flat.shape[-1], xp.sum(xp.astype(flat, params.dtype), axis=-1)
        within = xp.sum(xp.where(flat, 0.0, logs), axis=-1) / clamp(dim - n_flat, 1.0)
        nominal = dim * (within + math.log(FLAT_MARGIN)) + n_flat * math.log(
            RIDGE * epsilon(params)
        )
        logdet = xp.where(n_flat > 0, xp.maximum(logdet, nominal), logdet)
        return Shape(whitener, flat, self._volume(logdet, n_flat))

    @Stage
    def squares(self, params: Array) -> Array:
        xp = namespace(params)
        size = params.shape[-1]
        if not self.is_rough:
            whitener, _, volume = self.shape(params)
            return squared_norms(whitener * xp.sqrt(volume)[..., None, None], self.columns)
        ridge = self.ridge(params)
        precision, logdet = invert(add_to_diagonal(params, ridge))
        volume = self._volume(logdet, xp.sum(ridge * diagonal(precision), axis=-1))
        # The form in z = (1, x) is 1 more than the squared distance of x.
        precision = add_to_diagonal(precision, -eye(size, params)[0, :]) * volume[..., None, None]
        return xp.abs(quadratic_forms(precision, self.products))

    def is_exact(self, params: Array, threshold: Array) -> Array:
        return namespace(params).any(self.shape(params).flat, axis=-1)

    def floor(self, params: Array) -> Array:
        return self._least_variance(params) * params[..., 0, 0]

    def step(
        self, params: Array, weights: Array, curvature: Array | None, step_size: Array
    ) -> Array:
        length = clamp(step_size, high=1.0)
        if curvature is not None:
            # Fisher scoring lengthens the step by 1 / (1 - left): left = (1 - E psi' / E w) / p.
            present = self.counted(self.columns[:, :1, :])
            left = (1 - row_dot(curvature, present) / row_dot(weights, present)) / (
                params.shape[-1] - 1
            )
            length = length / (
                1 - clamp(left, 0.0, MOST_SHORTFALL) * (1 - 1 / clamp(step_size, 1.0))
            )
        return params + length[..., None, None] * (self.fit(weights) - params)

    def reconditioning(
        self, params: Array, weights: Array, threshold: Array
    ) -> tuple[Array, Array]:
        xp = namespace(params)
        whitener = self.shape(params).whitener[:, 0, ...]
        gain = row_dot(whitener, whitener)
        resolvable = row_dot(xp.abs(whitener), self.noise[:, None, :]) < RESOLVABLE_NOISE
        ill_conditioned = xp.any((gain > MOST_PRECISION) & resolvable, axis=-1)
        first = xp.broadcast_to(eye(params.shape[-1], params)[:1, :], whitener[:, :1, :].shape)
        return ill_conditioned, xp.concat([first, whitener], axis=1)

    def from_moments(self, moments: Array, previous: Array | None) -> Array:
        return moments / moments[..., :1, :1]

    def minimax_growth(self, squares: Array) -> Array:
        """Titterington's algorithm for the smallest ellipsoid."""
        return squares

    @staticmethod
    def shrunk(columns: Array, shrinkage: Array) -> Array:
        moved = columns[:, 1:, :] * shrinkage[:, None, :]
        return namespace(columns).concat([columns[:, :1, :], moved], axis=1)

    def _clipped(self) -> Array:
        xp = namespace(self.columns)

        def shrink(columns: Array, excess: Array) -> Array:
            return xp.concat([columns[:, :1, :], columns[:, 1:, :] / clamp(excess, 1.0)], axis=1)

        excess = xp.max(xp.abs(self.columns), axis=1, keepdims=True) / BOUND_IN_FLOAT32
        return when(xp.any(excess > 1, axis=(1, 2)), shrink, self.columns, excess)

    def ridge(self, params: Array) -> Array:
        """The variance that rounding alone could give each coordinate but the first."""
        ridge = RIDGE * epsilon(params) * (1 + diagonal(params)) + self.noise[:, None, :] ** 2
        return ridge * (1 - eye(params.shape[-1], params)[0, :])

    def _volume(self, logdet: Array, n_flat: Array) -> Array:
        """The p-th root of the determinant.

        A singular shape's is 0, but the ridge v leaves it at ``v^(f / p)`` with f singular
        directions. The exponent is raised to 1/2, so that the shape wins if, and only if, most rows
        lie in its subspace.
        """
        xp = namespace(logdet)
        dim = self.columns.shape[1] - 1
        if is_surely_none(n_flat > FLAT_SHARE):
            return xp.exp(logdet / dim)
        shortfall = xp.where(
            n_flat > FLAT_SHARE, clamp(0.5 - xp.round(n_flat + FLAT_SHARE) / dim, 0.0), 0.0
        )
        return xp.exp(logdet / dim + shortfall * xp.log(self._least_variance(logdet)))

    def _least_variance(self, like: Array) -> Array:
        return RIDGE * epsilon(like) + namespace(like).min(self.noise, axis=-1, keepdims=True) ** 2
