"""The principal axes of a subset of the rows that changes little from one refit to the next.

Columns are ``(members, p, n)``, and centred near the subset's mean. So sums about the origin serve,
and no ``p x n`` array of deviations is needed. Where such a formula would cancel too many digits,
the deviations are formed after all.
"""

from typing import NamedTuple, Self

from ...._backend import (
    Array,
    clamp,
    diagonal,
    map_tiles,
    namespace,
    row_sum,
    squared_lengths,
    when,
)
from ...._backend.decompositions import leading_eigen
from ...._core.models import epsilon
from ...._core.models.moments import direct_moments
from ...._core.rows import Rows, counted
from .moments import moments_of

_MOST_CANCELLATION = 4  # the largest sum of squares about the origin, over that about the mean


def least_share(like: Array) -> float:
    """A share of a sum of squares that still has two thirds of its digits."""
    return float(epsilon(like) ** (1 / 3))


class Subset(NamedTuple):
    """The rows `kept`, and their sum of ``w y y'``."""

    kept: Array
    products: Array
    peak: Array  # the largest trace that the sum has had, which sets its rounding error

    @classmethod
    def of(cls, y: Array, rows: Rows, kept: Array) -> Self:
        products = _products(y, rows, namespace(y).astype(kept, y.dtype))
        return cls(kept, products, row_sum(diagonal(products)))

    def moved_to(self, y: Array, rows: Rows, kept: Array) -> Self:
        """Only the rows that enter or leave get a weight, and the compiled stage skips the rest."""
        xp = namespace(y)
        change = xp.astype(kept, y.dtype) - xp.astype(self.kept, y.dtype)
        products = self.products + _products(y, rows, change)
        return type(self)(kept, products, xp.maximum(self.peak, row_sum(diagonal(products))))


def _products(y: Array, rows: Rows, weights: Array) -> Array:
    return direct_moments(y, counted(weights[:, None, :], rows.weights))[:, 0, ...]


class Spectrum(NamedTuple):
    """Of a subset's covariance."""

    count: Array  # (members, 1)
    mean: Array  # (members, p, 1)
    spreads: Array  # the standard deviations along all axes, from the largest
    vectors: Array  # (members, p, k), the leading axes

    @classmethod
    def of(cls, y: Array, rows: Rows, subset: Subset, k: int) -> Self:
        xp = namespace(y)
        weights = counted(xp.astype(subset.kept, y.dtype), rows.weights)
        count = row_sum(weights)[:, None]
        mean = y @ weights[..., None] / count[..., None]
        products = subset.products - count[..., None] * mean * mean.mT
        cancels = ~(_MOST_CANCELLATION * row_sum(diagonal(products)) > subset.peak)
        products = when(cancels, _central_products, products, y, rows, subset.kept)
        values, vectors = leading_eigen(xp.where(xp.isfinite(products), products, 0.0), k)
        return cls(count, mean, xp.sqrt(clamp(values, 0.0) / (count - 1)), vectors)

    def project(self, y: Array) -> tuple[Array, Array]:
        """Each row's scores ``t = V'(y - m)``, and its squared distance from the axes.

        That is ``|y|^2 - 2 m'y + |m|^2 - |t|^2``.
        """
        xp, mean = namespace(y), self.mean
        directions = xp.concat([self.vectors, mean], axis=-1).mT
        along, sizes = map_tiles(  # a tile is still in the cache when it is read again
            lambda y: (directions @ y, squared_lengths(y)[:, None, :]),
            y,
            axis=-1,
            bytes_each=16 * y.shape[0] * y.shape[1],
        )
        scores = along[:, :-1, :] - self.vectors.mT @ mean
        sizes = sizes[:, 0, :] + squared_lengths(mean)
        squares = sizes - 2 * along[:, -1, :] - squared_lengths(scores)
        cancels = ~xp.all(squares >= least_share(y) * sizes, axis=-1)
        return when(cancels, _project_deviations, (scores, squares), y, self)


def _central_products(_: Array, y: Array, rows: Rows, kept: Array) -> Array:
    return moments_of(y, kept, rows.weights).products


def _project_deviations(_: object, y: Array, spectrum: Spectrum) -> tuple[Array, Array]:
    deviations = y - spectrum.mean
    scores = spectrum.vectors.mT @ deviations
    return scores, squared_lengths(deviations - spectrum.vectors @ scores)
