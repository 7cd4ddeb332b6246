"""Models whose weighted fit is a function of the second moments ``sum(w z z')`` of the rows."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from ..._backend import (
    Array,
    add_to_diagonal,
    clamp,
    diagonal,
    namespace,
    pair_products,
    row_dot,
    subset_moments,
    weighted_moments,
)
from ..._native import Stage
from .base import Model, epsilon

MOST_PRODUCTS = 2**22  # entries in one member's table of pairwise products
FARTHEST_IN_FLOAT32 = 1e3  # a row beyond it would leave the others no digits in a sum of squares
BOUND_IN_FLOAT32 = 30 * FARTHEST_IN_FLOAT32  # a residual or distance this large is surely rejected
LEAST_NOISE_IN_FLOAT32 = 2.0**-21  # four epsilons, for rounding the rows and a product of them
RIDGE = 16  # epsilons: above the rounding error of a sum of moments


@dataclass(frozen=True)
class MomentModel(Model):
    """Linear regression and scatter, which are equivariant under a linear change of coordinates.

    So the rows are held in coordinates where their bulk has unit size: `columns` is the lower
    triangular `transform` times the standardised data. `noise` bounds the rounding error of a
    typical row in each coordinate. `products` holds each row's ``z z'``, if they are laid out.
    """

    transform: Array
    noise: Array
    products: Array | None = None
    is_rough: bool = False  # whether candidates are only ranked, so that less precision will do

    # Whether the parameters hold coefficients of dummy columns, which `categories` can place.
    fits_categories: ClassVar[bool] = False

    @property
    def n_design(self) -> int:
        """How many leading coordinates the model takes as given, and does not explain."""
        return 0

    @property
    def design(self) -> Array:
        return self.columns[:, : self.n_design, :]

    def in_standard_units(self, squares: Array) -> Array:
        """`squares` ``(members, K)`` in units that do not depend on the model's `transform`."""
        return squares

    def with_columns(self, columns: Array, **changes: Array) -> Self:
        """The model on other `columns`, for which its `products` do not hold."""
        return replace(self, columns=columns, products=None, is_rough=False, **changes)

    def on_rows(self, rows: Array | None) -> Self:
        sampled = super().on_rows(rows)
        return self if sampled is self else sampled.with_columns(sampled.columns)

    def transformed(self, change: Array, columns: Array | None = None) -> Self:
        """The model in new coordinates. `columns` are the rows in them, if already at hand."""
        noise = row_dot(namespace(change).abs(change), self.noise[:, None, :])
        columns = change @ self.columns if columns is None else columns
        return self.with_columns(columns, transform=change @ self.transform, noise=noise)

    def with_least_noise(self) -> Self:
        """The model with the least noise that its kind of result can tell from none."""
        return self

    def in_float32(self) -> Self:
        """A cheaper, rougher copy for screening."""
        xp = namespace(self.columns)
        columns = xp.astype(self._clipped(), xp.float32)
        noise = clamp(xp.astype(self.noise, xp.float32), LEAST_NOISE_IN_FLOAT32)
        weights = None if self.freq_weights is None else xp.astype(self.freq_weights, xp.float32)
        return self.with_columns(columns, noise=noise, freq_weights=weights)

    def is_far_in_float32(self) -> Array:
        """The rows that `in_float32` may clip."""
        xp = namespace(self.columns)
        return xp.max(xp.abs(self.columns), axis=1) > FARTHEST_IN_FLOAT32

    def with_products(self, rough: bool = False) -> Self:
        """The model laid out for many candidates at a time; `rough` if they are only ranked."""
        _, size, n_rows = self.columns.shape
        if size * size * n_rows > 2 * MOST_PRODUCTS:
            return self
        return replace(self, products=pair_products(self.columns), is_rough=rough)

    def fit(self, weights: Array, previous: Array | None = None) -> Array:
        """The weighted least-squares parameters of each candidate."""
        return self.from_moments(self.moments(weights), previous)

    def moments(self, weights: Array) -> Array:
        """Each candidate's weighted sum of ``z z'``."""
        if self.products is None:
            return direct_moments(self.columns, self.counted(weights))
        return weighted_moments(self.columns, self.counted(weights), self.products)

    def fit_subsets(self, subsets: Array) -> Array:
        """The parameters that each subset of rows gives by itself."""
        return self.from_moments(subset_moments(self.columns, subsets), None)

    @abstractmethod
    def reconditioning(
        self, params: Array, weights: Array, threshold: Array
    ) -> tuple[Array, Array]:
        """Whether one fit is ill-conditioned in these coordinates, and a change that whitens it."""

    @abstractmethod
    def from_moments(self, moments: Array, previous: Array | None) -> Array:
        """The least-squares parameters, given the sums of ``z z'``."""

    @abstractmethod
    def minimax_growth(self, squares: Array) -> Array:
        """The factor on each row's weight in the iteration for the minimax (Chebyshev) fit."""

    @staticmethod
    @abstractmethod
    def shrunk(columns: Array, shrinkage: Array) -> Array:
        """The rows, each shrunk towards the centre by its factor `shrinkage` ``(members, n)``."""

    @abstractmethod
    def _clipped(self) -> Array:
        """The rows, with the farthest clipped so that float32 can sum their squares."""


@Stage
def direct_moments(columns: Array, weights: Array) -> Array:
    """`weighted_moments` for a few candidates, which need no table of products."""
    return weighted_moments(columns, weights)


def ridged(moments: Array, relative: float = 0.0) -> Array:
    """Moments with a ridge the size of rounding, so a coefficient without weight stays put."""
    return add_to_diagonal(moments, ridge_of(moments, relative))


def ridge_of(moments: Array, relative: float = 0.0) -> Array:
    return (diagonal(moments) + 1) * (relative or RIDGE * epsilon(moments))
