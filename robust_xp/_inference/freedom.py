"""How well a covariance is known, as Satterthwaite's degrees of freedom for each contrast.

Directions are ``(members, m, k)``, in the covariance's basis. A joint hypothesis is given by the
projector on the directions that it constrains. Its Wald statistic, times a factor and over the
number of constraints, is referred to F.
"""

from typing import NamedTuple

from .._backend import Array, clamp, diagonal, eye, full, namespace, row_dot
from .._core.models import epsilon
from .._core.rows import counted
from .basis import pseudo_inverse

_LEAST_DF = 2.0
_LEAST_CLUSTER_DF = 0.25  # which leaves no test significant, as is right for one treated cluster


class Fixed(NamedTuple):
    """The same for every contrast."""

    df: Array

    def each(self, directions: Array) -> Array:
        return self.df[:, None] * full(directions.shape[:-1], 1.0, directions)

    def typical(self) -> Array:
        return self.df

    def joint(self, projector: Array) -> tuple[Array, Array]:
        return self.df, full(self.df.shape, 1.0, self.df)


class ByRow(NamedTuple):
    """For a variance that is a sum over rows, each partly its own square and partly the mean."""

    moves: Array  # (members, k, n): what a typical error in each row does to the coefficients
    own: Array  # (members, n): the share of a row's term that rests on its own residual
    pooled: Array  # (members, n): a row's share in the mean
    noise: Array  # the relative variance of a term, over that of a normal error's square
    spare: Array  # the share of the rows' degrees of freedom that the fit has left
    freq_weights: Array | None  # the other arrays are for one copy of each row

    def each(self, directions: Array) -> Array:
        return self._df((directions @ self.moves) ** 2)

    def typical(self) -> Array:
        """For a random direction."""
        size = self.moves.shape[1]
        leverage = self._leverages(eye(size, self.own))
        scatter = self._sum((self.own * leverage) ** 2) * (3 / (size + 2) - 1 / size) / size
        inverse = 1 / self._df(leverage[:, None, :])[:, 0] + self.noise * scatter / self.spare
        return clamp(1 / inverse, _LEAST_DF)

    def joint(self, projector: Array) -> tuple[Array, Array]:
        leverage = self._leverages(projector)
        rank = clamp(self._sum(leverage), 1.0)
        # F allows for the noise of the covariance's size. That of its shape raises the mean too,
        # by twice this, of which the adjusted covariance's own margin covers half.
        shape = self.noise * self._sum((self.own * leverage) ** 2) * (rank - 1) / rank**2
        return self._df(leverage[:, None, :])[:, 0], 1 / (1 + shape)

    def _sum(self, x: Array) -> Array:
        return namespace(x).sum(counted(x, self.freq_weights), axis=-1)

    def _leverages(self, projector: Array) -> Array:
        xp = namespace(self.own)
        precision = precision_within(
            counted(self.moves, self.freq_weights) @ self.moves.mT, projector
        )
        return xp.sum(self.moves * (precision @ self.moves), axis=1)

    def _df(self, variances: Array) -> Array:
        xp = namespace(variances)
        total = self._sum(variances)[..., None]
        own = self.own[:, None, :] * variances / xp.where(total > 0, total, 1.0)
        shares = own + (1 - self._sum(own)[..., None]) * self.pooled[:, None, :]
        return clamp((self.spare / self.noise)[:, None] / self._sum(shares**2), _LEAST_DF)


class ByCluster(NamedTuple):
    """For a sum over clusters, which is taken as Wishart (Pustejovsky and Tipton, 2018)."""

    blocks: Array  # (members, clusters, k, k): each cluster's expected part of the covariance

    def each(self, directions: Array) -> Array:
        xp = namespace(directions)
        parts = row_dot(directions[:, None, ...] @ self.blocks, directions[:, None, ...]).mT
        total = xp.sum(parts, axis=-1, keepdims=True)
        shares = parts / xp.where(total > 0, total, 1.0)
        return _wishart_df(2 * shares**2, shares, 1.0)

    def typical(self) -> Array:
        return self._wishart(eye(self.blocks.shape[-1], self.blocks))[0]

    def joint(self, projector: Array) -> tuple[Array, Array]:
        df, rank = self._wishart(projector)
        left = clamp(df - rank + 1, _LEAST_CLUSTER_DF)
        return left, left / (left + rank - 1)  # Hotelling's

    def _wishart(self, projector: Array) -> tuple[Array, Array]:
        xp = namespace(self.blocks)
        precision = precision_within(xp.sum(self.blocks, axis=1), projector)
        parts = precision[:, None, ...] @ self.blocks
        traces = xp.sum(diagonal(parts), axis=-1)
        rank = clamp(xp.sum(traces, axis=-1), 1.0)
        variances = traces**2 + xp.sum(parts * parts.mT, axis=(-2, -1))
        return _wishart_df(variances, traces / rank[:, None], rank), rank


Freedom = Fixed | ByRow | ByCluster


def _wishart_df(variances: Array, shares: Array, rank: Array) -> Array:
    """From each cluster's share and the variance of its part. Equal ones give clusters less 1."""
    xp = namespace(shares)
    noise = xp.sum(variances / clamp(1 - shares, epsilon(shares)), axis=-1)
    return clamp(rank * (rank + 1) / clamp(noise, epsilon(shares)), _LEAST_CLUSTER_DF)


def precision_within(covariance: Array, projector: Array) -> Array:
    """The inverse of a covariance within a projector's range, less what has no variance."""
    xp = namespace(covariance)
    inside = projector @ covariance @ projector
    size = xp.sum(diagonal(inside), axis=-1)[:, None, None]
    size = xp.where(size > 0, size, 1.0)
    return pseudo_inverse(inside / size)[0] / size
