"""What the search asks of a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from ..._backend import (
    Array,
    add_to_diagonal,
    clamp,
    diagonal,
    gather,
    namespace,
    pair_products,
    row_dot,
    subset_moments,
    weighted_moments,
)
from ..._native import Stage
from ..rows import counted, sample_weights

MOST_PRODUCTS = 2**22  # entries in one member's table of pairwise products
FARTHEST_IN_FLOAT32 = 1e3  # a row beyond it would leave the others no digits in a sum of squares
BOUND_IN_FLOAT32 = (
    30 * FARTHEST_IN_FLOAT32
)  # a residual or a distance this large is surely rejected
LEAST_NOISE_IN_FLOAT32 = 2.0**-21  # four epsilons, for rounding the rows and a product of them
RIDGE = 16  # epsilons: above the rounding error of a sum of moments


def epsilon(x: Array) -> float:
    return 2.0**-52 if x.dtype == namespace(x).float64 else 2.0**-23


@dataclass(frozen=True)
class Model(ABC):
    """The rows of each member, in coordinates where their bulk has unit size.

    `columns` is ``(members, q, n)``. It is the lower triangular `transform` times the standardised
    data, and `noise` bounds the rounding error of a typical row in each coordinate. Where `weights`
    are asked for, they are for one copy of each row: the model applies `freq_weights` itself.
    """

    columns: Array
    transform: Array
    noise: Array
    products: Array | None = None
    is_rough: bool = False
    freq_weights: Array | None = None

    # Whether the parameters hold coefficients of dummy columns, which `categories` can place.
    fits_categories: ClassVar[bool] = False
    # Whether `step` goes further than reweighting at a step size above 1, given no curvature.
    stretches_steps: ClassVar[bool] = False

    @property
    def n_design(self) -> int:
        """How many leading coordinates the model takes as given, and does not explain."""
        return 0

    @property
    def design(self) -> Array:
        return self.columns[:, : self.n_design, :]

    @property
    def residual_dim(self) -> int:
        """The degrees of freedom of a square at the normal model."""
        return 1

    @property
    @abstractmethod
    def params_shape(self) -> tuple[int, ...]:
        """The shape of one candidate's parameters."""

    @property
    def bytes_per_square(self) -> int:
        """The memory that `squares` needs for one row and candidate."""
        return 8

    def counted(self, weights: Array) -> Array:
        """`weights` ``(members, ..., n)`` times the number of times that each row counts."""
        return weights if self.freq_weights is None else counted(weights, self.freq_weights)

    def is_exact(self, params: Array, threshold: Array) -> Array:
        """Whether each candidate fits the rows within its `threshold` to rounding error."""
        return threshold <= self.floor(params)

    def transformed(self, change: Array, columns: Array | None = None) -> Self:
        """The model in new coordinates. `columns` are the rows in them, if already at hand."""
        noise = row_dot(namespace(change).abs(change), self.noise[:, None, :])
        columns = change @ self.columns if columns is None else columns
        return type(self)(columns, change @ self.transform, noise, freq_weights=self.freq_weights)

    def with_least_noise(self) -> Self:
        """The model with the least noise that its kind of result can tell from none."""
        return self

    def on_rows(self, rows: Array | None) -> Self:
        """The model on each member's own sample of `rows`; None stands for all."""
        if rows is None:
            return self
        columns, weights = (
            gather(self.columns, rows, axis=-1),
            sample_weights(self.freq_weights, rows),
        )
        return type(self)(columns, self.transform, self.noise, freq_weights=weights)

    def in_float32(self) -> Self:
        """A cheaper, rougher copy for screening."""
        xp = namespace(self.columns)
        columns = xp.astype(self._drawn_in(), xp.float32)
        noise = clamp(xp.astype(self.noise, xp.float32), LEAST_NOISE_IN_FLOAT32)
        weights = None if self.freq_weights is None else xp.astype(self.freq_weights, xp.float32)
        return type(self)(columns, self.transform, noise, freq_weights=weights)

    def is_far_in_float32(self) -> Array:
        """The rows that `in_float32` may draw in."""
        xp = namespace(self.columns)
        return xp.max(xp.abs(self.columns), axis=1) > FARTHEST_IN_FLOAT32

    def with_products(self, rough: bool = False) -> Self:
        """The model laid out for many candidates at a time; `rough` if they are only ranked."""
        _, size, n_rows = self.columns.shape
        if size * size * n_rows > 2 * MOST_PRODUCTS:
            return self
        products = pair_products(self.columns)
        return type(self)(
            self.columns, self.transform, self.noise, products, rough, self.freq_weights
        )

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
    def minimax_growth(self, squares: Array) -> Array:
        """The factor on each row's weight that leads to the fit with the least largest square."""

    @staticmethod
    @abstractmethod
    def shrunk(columns: Array, shrinkage: Array) -> Array:
        """The rows, each drawn in by its `shrinkage` ``(members, n)``."""

    @abstractmethod
    def _drawn_in(self) -> Array:
        """The rows, with the farthest near enough for float32."""


@Stage
def direct_moments(columns: Array, weights: Array) -> Array:
    """`weighted_moments` for a few candidates, which need no table of products."""
    return weighted_moments(columns, weights)


def ridged(moments: Array, relative: float = 0.0) -> Array:
    """Moments with a ridge the size of rounding, so a coefficient without weight stays put."""
    return add_to_diagonal(moments, ridge_of(moments, relative))


def ridge_of(moments: Array, relative: float = 0.0) -> Array:
    return (diagonal(moments) + 1) * (relative or RIDGE * epsilon(moments))
