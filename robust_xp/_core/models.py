"""What is fitted: weights give parameters, and parameters give each row a squared residual."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from .._backend import (
    Array,
    add_to_diagonal,
    clamp,
    diagonal,
    eye,
    gather,
    inverse_cholesky,
    invert,
    is_surely_none,
    namespace,
    pair_products,
    quadratic_forms,
    row_dot,
    solve,
    squared_norms,
    subset_moments,
    weighted_moments,
    when,
)

_MOST_PRODUCTS = 2**22  # entries in one member's table of pairwise products
_FARTHEST_IN_FLOAT32 = 1e3


def epsilon(x: Array) -> float:
    return 2.0**-52 if x.dtype == namespace(x).float64 else 2.0**-23


@dataclass(frozen=True)
class Model(ABC):
    """The rows of each member, in coordinates where their bulk has unit size.

    `columns` is ``(members, q, n)``. It is the lower triangular `transform` times the standardised
    data, and `noise` bounds the rounding error of a typical row in each coordinate.
    """

    columns: Array
    transform: Array
    noise: Array
    products: Array | None = None
    is_rough: bool = False

    def transformed(self, change: Array) -> Self:
        noise = row_dot(namespace(change).abs(change), self.noise[:, None, :])
        return type(self)(change @ self.columns, change @ self.transform, noise)

    def with_least_noise(self) -> Self:
        """The model with the least noise that its kind of result can tell from none."""
        return self

    def on_rows(self, rows: Array | None) -> Self:
        """The model on each member's own `rows`; None stands for all."""
        if rows is None:
            return self
        return type(self)(gather(self.columns, rows, axis=-1), self.transform, self.noise)

    def in_float32(self) -> Self:
        """A cheaper, rougher copy for screening."""
        xp = namespace(self.columns)
        columns = xp.astype(self._drawn_in(), xp.float32)
        noise = clamp(xp.astype(self.noise, xp.float32), 2.0**-21)
        return type(self)(columns, self.transform, noise)

    def is_far_in_float32(self) -> Array:
        """The rows that `in_float32` may draw in."""
        xp = namespace(self.columns)
        return xp.max(xp.abs(self.columns), axis=1) > _FARTHEST_IN_FLOAT32

    def with_products(self, rough: bool = False) -> Self:
        """The model laid out for many candidates at a time; `rough` if they are only ranked."""
        _, size, n_rows = self.columns.shape
        if size * size * n_rows > 2 * _MOST_PRODUCTS:
            return self
        products = pair_products(self.columns)
        return type(self)(self.columns, self.transform, self.noise, products, rough)

    def fit(self, weights: Array, previous: Array | None = None) -> Array:
        """The weighted least-squares parameters of each candidate."""
        return self.from_moments(weighted_moments(self.columns, weights, self.products), previous)

    def fit_subsets(self, subsets: Array) -> Array:
        """The parameters that each subset of rows gives by itself."""
        return self.from_moments(subset_moments(self.columns, subsets), None)

    @abstractmethod
    def squares(self, params: Array) -> Array:
        """Every row's squared residual under each candidate."""

    @abstractmethod
    def floor(self, params: Array) -> Array:
        """The square below which a residual is rounding error."""

    @abstractmethod
    def step(
        self, params: Array, weights: Array, curvature: Array | None, step_size: Array
    ) -> Array:
        """The next parameters of an iteration, given the loss's `weights` and second derivative.

        A `step_size` of 1 is plain reweighting, and less is that share of it. More nears
        Newton's step, or without a `curvature` stretches a regression's step.
        """

    @abstractmethod
    def reconditioning(
        self, params: Array, weights: Array, threshold: Array
    ) -> tuple[Array, Array]:
        """Whether one fit is too thin for these coordinates, and a change that would resolve it."""

    @abstractmethod
    def from_moments(self, moments: Array, previous: Array | None) -> Array:
        """The least-squares parameters, given the sums of ``z z'``."""

    @abstractmethod
    def _drawn_in(self) -> Array: ...


@dataclass(frozen=True)
class RegressionModel(Model):
    """The response is the last coordinate, and the parameters are ``(-coefficients, 1)``."""

    @property
    def design(self) -> Array:
        return self.columns[:, :-1, :]

    def residuals(self, params: Array) -> Array:
        return params @ self.columns

    def squares(self, params: Array) -> Array:
        residuals = params @ self.columns
        residuals *= residuals
        return residuals

    def floor(self, params: Array) -> Array:
        return row_dot(namespace(params).abs(params), self.noise[:, None, :]) ** 2

    def step(
        self, params: Array, weights: Array, curvature: Array | None, step_size: Array
    ) -> Array:
        gradient = (weights * self.residuals(params)) @ self.design.mT
        if curvature is not None:
            weights = curvature + (weights - curvature) / clamp(step_size, 1.0)[..., None]
            step_size = clamp(step_size, high=1.0)
        if self.products is None:
            hessian = weighted_moments(self.design, weights)
        else:
            hessian = weighted_moments(self.columns, weights, self.products)[..., :-1, :-1]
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
        weights = weights / xp.sum(weights, axis=-1, keepdims=True)
        moments = weighted_moments(self.design, weights)[:, 0, ...]
        whitener = inverse_cholesky(ridged(moments))
        inflation = row_dot(whitener.mT, whitener.mT)
        # Past the upper bound a direction has no weight at all, which no new coordinates mend.
        thin = xp.any((inflation > 1e4) & (inflation < 0.003 / epsilon(params)), axis=-1)
        fine = threshold < 1e-6 * row_dot(params, params)
        ill_conditioned = (threshold > self.floor(params))[:, 0] & (thin | fine[:, 0])
        if is_surely_none(ill_conditioned):
            return ill_conditioned, self.transform
        design_rows = xp.where(thin[:, None, None], whitener, eye(whitener.shape[-1], params))
        design_rows = xp.concat([design_rows, xp.zeros_like(design_rows[..., :1])], axis=-1)
        return ill_conditioned, xp.concat(
            [design_rows, params / xp.sqrt(threshold)[..., None]], axis=1
        )

    def from_moments(self, moments: Array, previous: Array | None) -> Array:
        xp = namespace(moments)
        design, target = moments[..., :-1, :-1], moments[..., :-1, -1]
        ridge = _ridge(design)
        if previous is not None:  # the ridge pulls towards them, not towards zero
            target = target - ridge * previous[..., :-1]
        coefficients = solve(add_to_diagonal(design, ridge), target)
        return xp.concat([-coefficients, xp.ones_like(coefficients[..., :1])], axis=-1)

    def _drawn_in(self) -> Array:
        xp = namespace(self.columns)
        reach = xp.max(xp.abs(self.design), axis=1, keepdims=True) / _FARTHEST_IN_FLOAT32
        bound = 30 * _FARTHEST_IN_FLOAT32
        return clamp(self.columns / clamp(reach, 1.0), -bound, bound)


def ridged(moments: Array, relative: float = 0.0) -> Array:
    """Moments with a ridge at rounding level, so a coefficient without weight stays where it is."""
    return add_to_diagonal(moments, _ridge(moments, relative))


def _ridge(moments: Array, relative: float = 0.0) -> Array:
    return (diagonal(moments) + 1) * (relative or 16 * epsilon(moments))


class Shape(NamedTuple):
    """Scatter parameters, factored. `whitener` maps a row's coordinates to independent scores."""

    whitener: Array
    flat: Array  # the scores along which the weighted rows do not vary
    volume: Array  # what turns a squared distance into the model's square


@dataclass(frozen=True)
class ScatterModel(Model):
    """The first coordinate is 1, and the parameters are the weighted mean of ``z z'``.

    Their first row holds the location. A square is a squared Mahalanobis distance under the shape
    matrix of determinant 1, so minimising a scale of the squares minimises the determinant.
    """

    def with_least_noise(self) -> Self:
        # In float64, a covariance matrix cannot hold a direction thinner than this.
        return type(self)(self.columns, self.transform, clamp(self.noise, 1e-7))

    def with_products(self, rough: bool = False) -> Self:
        # An explicit inverse blurs a thinner flat, and rounding would then decide the ranking.
        # Float32 has a ridge of that size already.
        is_coarse = rough and self.columns.dtype == namespace(self.columns).float64
        model = replace(self, noise=clamp(self.noise, 1e-3)) if is_coarse else self
        return Model.with_products(model, rough)

    def shape(self, params: Array) -> Shape:
        xp = namespace(params)
        ridge = self.ridge(params)
        whitener = inverse_cholesky(add_to_diagonal(params, ridge))
        precisions, whitener = diagonal(whitener)[..., 1:] ** 2, whitener[..., 1:, :]
        flat = row_dot(whitener * whitener, ridge[..., None, :]) > 0.25
        logs = -xp.log(precisions)
        logdet = xp.sum(logs, axis=-1)
        if is_surely_none(flat):
            return Shape(whitener, flat, xp.exp(logdet / flat.shape[-1]))
        # A flat's thickness is rounding error, so a generous constant stands for it. The shape
        # within the flat is normalised by itself, and so converges as it would in fewer columns.
        dim, n_flat = flat.shape[-1], xp.sum(xp.astype(flat, params.dtype), axis=-1)
        within = xp.sum(xp.where(flat, 0.0, logs), axis=-1) / clamp(dim - n_flat, 1.0)
        settled = dim * (within + math.log(30)) + n_flat * math.log(16 * epsilon(params))
        logdet = xp.where(n_flat > 0, xp.maximum(logdet, settled), logdet)
        return Shape(whitener, flat, self._volume(logdet, n_flat))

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

    def floor(self, params: Array) -> Array:
        return self._least_variance(params) * params[..., 0, 0]

    def step(
        self, params: Array, weights: Array, curvature: Array | None, step_size: Array
    ) -> Array:
        length = clamp(step_size, high=1.0)
        if curvature is not None:
            # Reweighting covers only part of the way. Fisher scoring tells how much is left.
            present = self.columns[:, :1, :]
            left = (1 - row_dot(curvature, present) / row_dot(weights, present)) / (
                params.shape[-1] - 1
            )
            length = length / (1 - clamp(left, 0.0, 0.45) * (1 - 1 / clamp(step_size, 1.0)))
        return params + length[..., None, None] * (self.fit(weights) - params)

    def reconditioning(
        self, params: Array, weights: Array, threshold: Array
    ) -> tuple[Array, Array]:
        xp = namespace(params)
        whitener = self.shape(params).whitener[:, 0, ...]
        gain = row_dot(whitener, whitener)
        resolvable = row_dot(xp.abs(whitener), self.noise[:, None, :]) < 0.05
        ill_conditioned = xp.any((gain > 3e3) & resolvable, axis=-1)
        first = xp.broadcast_to(eye(params.shape[-1], params)[:1, :], whitener[:, :1, :].shape)
        return ill_conditioned, xp.concat([first, whitener], axis=1)

    def from_moments(self, moments: Array, previous: Array | None) -> Array:
        return moments / moments[..., :1, :1]

    def _drawn_in(self) -> Array:
        xp = namespace(self.columns)

        def shrink(columns: Array, reach: Array) -> Array:
            return xp.concat([columns[:, :1, :], columns[:, 1:, :] / clamp(reach, 1.0)], axis=1)

        reach = xp.max(xp.abs(self.columns), axis=1, keepdims=True) / (30 * _FARTHEST_IN_FLOAT32)
        return when(xp.any(reach > 1, axis=(1, 2)), shrink, self.columns, reach)

    def ridge(self, params: Array) -> Array:
        """The variance that rounding alone could give each coordinate but the first."""
        ridge = 16 * epsilon(params) * (1 + diagonal(params)) + self.noise[:, None, :] ** 2
        return ridge * (1 - eye(params.shape[-1], params)[0, :])

    def _volume(self, logdet: Array, n_flat: Array) -> Array:
        """The p-th root of the determinant.

        A singular shape's is 0, which the ridge hides when p is large. It is pushed down far enough
        to win if most rows lie in its flat, yet not so far as to win if they do not.
        """
        xp = namespace(logdet)
        dim = self.columns.shape[1] - 1
        if is_surely_none(n_flat > 0.25):
            return xp.exp(logdet / dim)
        shortfall = xp.where(n_flat > 0.25, clamp(0.5 - xp.round(n_flat + 0.25) / dim, 0.0), 0.0)
        return xp.exp(logdet / dim + shortfall * xp.log(self._least_variance(logdet)))

    def _least_variance(self, like: Array) -> Array:
        return 16 * epsilon(like) + namespace(like).min(self.noise, axis=-1, keepdims=True) ** 2
