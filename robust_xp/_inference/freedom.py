"""Satterthwaite's degrees of freedom, ``2 E[v]^2 / Var[v]``, for the variance v of a contrast.

Directions are ``(members, m, k)``, in the covariance's basis. A joint hypothesis is given by the
projector on the q directions that it constrains. `joint` returns degrees of freedom and a factor:
Wald's statistic, times the factor and over q, is referred to F.
"""

from typing import NamedTuple

from .._backend import Array, clamp, diagonal, eye, full, namespace, row_dot
from .._core.models import epsilon
from .._core.rows import counted
from .basis import per_size, pseudo_inverse
from .windows import window_sums

JOINT_BIAS = 4.0  # chosen by tools/tune_covariance.py
_LEAST_DF = 2.0  # the approximation is too severe below it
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
    """For the adjusted covariance: step 7 of docs/default-covariance.md.

    The variance of a contrast is about ``sum(p_i u_i^2)``, with shares p that sum to 1. So it has
    ``worth * mean_df / sum(p_i^2)`` degrees of freedom. A row's share is its partial leverage
    times `own`, plus its part in the pooled mean.
    """

    moves: Array  # (members, k, n): the change in the coefficients for a typical error in each row
    own: Array  # (members, n): the weight of a row's own residual in its term
    pooled: Array  # (members, n): a row's weight in the pooled mean
    worth: Array  # the degrees of freedom of one row: 1 for an efficient fit, as in least squares
    mean_df: Array  # 1 - k / n
    freq_weights: Array | None  # the other arrays are for one copy of each row

    def each(self, directions: Array) -> Array:
        return self._df((directions @ self.moves) ** 2)

    def typical(self) -> Array:
        """The harmonic mean over directions drawn uniformly, as for a fitted value."""
        size = self.moves.shape[1]
        leverage = self._leverages(eye(size, self.own))
        # The squared cosine of a uniform direction with a fixed one has this variance, times k.
        variance = 3 / (size + 2) - 1 / size
        extra = self._sum((self.own * leverage) ** 2) * variance / size
        inverse = 1 / self._df(leverage[:, None, :])[:, 0] + extra / self.worth / self.mean_df
        return clamp(1 / inverse, _LEAST_DF)

    def joint(self, projector: Array) -> tuple[Array, Array]:
        """The degrees of freedom of the covariance's trace, and the factor ``1 / (1 + b)``.

        F allows for the noise in the size of the covariance. The noise in its shape raises the
        mean of Wald's statistic for q constraints too, by ``b = 4 (q - 1) sum((o h)^2) / q^2``.
        """
        leverage = self._leverages(projector)
        rank = clamp(self._sum(leverage), 1.0)
        bias = (
            JOINT_BIAS * (rank - 1) * self._sum((self.own * leverage) ** 2) / rank**2 / self.worth
        )
        return self._df(leverage[:, None, :])[:, 0], 1 / (1 + bias)

    def _sum(self, x: Array) -> Array:
        return namespace(x).sum(counted(x, self.freq_weights), axis=-1)

    def _leverages(self, projector: Array) -> Array:
        """Each row's partial leverage for the projector's range. They sum to its rank."""
        return _partial_leverages(self.moves, self.freq_weights, projector)

    def _df(self, variances: Array) -> Array:
        xp = namespace(variances)
        total = self._sum(variances)[..., None]
        own = self.own[:, None, :] * variances / xp.where(total > 0, total, 1.0)
        shares = own + (1 - self._sum(own)[..., None]) * self.pooled[:, None, :]
        return clamp((self.worth * self.mean_df)[:, None] / self._sum(shares**2), _LEAST_DF)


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
        return _hotelling(*self._wishart(projector))

    def changed(self, change: Array) -> "ByCluster":
        """For the coefficients ``change @ b``."""
        return ByCluster(change[:, None, ...] @ self.blocks @ change.mT[:, None, ...])

    def _wishart(self, projector: Array) -> tuple[Array, Array]:
        xp = namespace(self.blocks)
        precision = precision_within(xp.sum(self.blocks, axis=1), projector)
        parts = precision[:, None, ...] @ self.blocks
        traces = xp.sum(diagonal(parts), axis=-1)
        rank = clamp(xp.sum(traces, axis=-1), 1.0)
        variances = traces**2 + xp.sum(parts * parts.mT, axis=(-2, -1))
        return _wishart_df(variances, traces / rank[:, None], rank), rank


class TwoWay(NamedTuple):
    """For two ways of clustering, Welch's ``1 / df = s_1^2 / df_1 + s_2^2 / df_2``.

    The shares s are those of the ways' expected variances. Their estimated variances would not do,
    because that of a way with few clusters is often far too small.
    """

    first: ByCluster
    second: ByCluster

    def each(self, directions: Array) -> Array:
        xp = namespace(directions)
        parts = [row_dot(directions @ xp.sum(way.blocks, axis=1), directions) for way in self]
        return _welch(parts, [way.each(directions) for way in self])

    def typical(self) -> Array:
        return self._wishart(eye(self.first.blocks.shape[-1], self.first.blocks))[0]

    def joint(self, projector: Array) -> tuple[Array, Array]:
        return _hotelling(*self._wishart(projector))

    def changed(self, change: Array) -> "TwoWay":
        """For the coefficients ``change @ b``."""
        return TwoWay(*(way.changed(change) for way in self))

    def _wishart(self, projector: Array) -> tuple[Array, Array]:
        xp = namespace(projector)
        totals = [xp.sum(way.blocks, axis=1) for way in self]
        precision = precision_within(totals[0] + totals[1], projector)
        parts = [xp.sum(precision * total, axis=(1, 2)) for total in totals]
        df = _welch(parts, [way._wishart(projector)[0] for way in self])
        return df, clamp(parts[0] + parts[1], 1.0)


class ByWindow(NamedTuple):
    """For the HAC covariance: ``df = 1 / sum(K_ij^2 L_i L_j)``, with the partial leverages L.

    Equal leverages give about ``1.5 n / (lags + 1)``. A contrast that rests on a short stretch of
    rows has fewer. Bartlett's weights of a smaller `width` stand in for the squared weights.
    """

    moves: Array  # (members, k, n): the change in the coefficients for a typical error in each row
    width: Array
    freq_weights: Array | None

    def each(self, directions: Array) -> Array:
        return self._df((directions @ self.moves) ** 2)

    def typical(self) -> Array:
        return self._df_and_rank(eye(self.moves.shape[1], self.moves))[0]

    def joint(self, projector: Array) -> tuple[Array, Array]:
        return _hotelling(*self._df_and_rank(projector))

    def _df_and_rank(self, projector: Array) -> tuple[Array, Array]:
        leverage = _partial_leverages(self.moves, self.freq_weights, projector)
        rank = namespace(leverage).sum(counted(leverage, self.freq_weights), axis=-1)
        return self._df(leverage[:, None, :])[:, 0], clamp(rank, 1.0)

    def _df(self, variances: Array) -> Array:
        xp, variances = namespace(variances), counted(variances, self.freq_weights)
        shares = per_size(variances, xp.sum(variances, axis=-1, keepdims=True))
        sums = window_sums(shares, self.width)
        return clamp(per_size(self.width[:, None], row_dot(sums, sums)), _LEAST_DF)


Freedom = Fixed | ByRow | ByCluster | TwoWay | ByWindow


def _partial_leverages(moves: Array, freq_weights: Array | None, projector: Array) -> Array:
    precision = precision_within(counted(moves, freq_weights) @ moves.mT, projector)
    return namespace(moves).sum(moves * (precision @ moves), axis=1)


def _welch(variances: list[Array], df: list[Array]) -> Array:
    share = per_size(variances[0], variances[0] + variances[1])
    return 1 / (share**2 / df[0] + (1 - share) ** 2 / df[1])


def _hotelling(df: Array, rank: Array) -> tuple[Array, Array]:
    """``df - q + 1`` and the factor ``(df - q + 1) / df``, as for Hotelling's T^2."""
    left = clamp(df - rank + 1, _LEAST_CLUSTER_DF)
    return left, left / (left + rank - 1)


def _wishart_df(variances: Array, shares: Array, rank: Array) -> Array:
    """``q (q + 1) / sum(variance / (1 - share))`` over the clusters. G equal ones give G - 1."""
    xp = namespace(shares)
    noise = xp.sum(variances / clamp(1 - shares, epsilon(shares)), axis=-1)
    return clamp(rank * (rank + 1) / clamp(noise, epsilon(shares)), _LEAST_CLUSTER_DF)


def precision_within(covariance: Array, projector: Array) -> Array:
    """The pseudo-inverse of ``P V P``, for the projector P."""
    xp = namespace(covariance)
    inside = projector @ covariance @ projector
    size = xp.sum(diagonal(inside), axis=-1)[:, None, None]
    size = xp.where(size > 0, size, 1.0)
    return pseudo_inverse(inside / size)[0] / size
