"""Covariances drawn towards the identity, which exist for any number of columns."""

from typing import NamedTuple

from ...._backend import (
    Array,
    clamp,
    diagonal,
    eye,
    gather,
    inverse_cholesky,
    iterate,
    namespace,
    row_sum,
    squared_lengths,
    when,
)
from ...._backend.decompositions import left_singular
from ...._core.bulk import MOST_REFITS, Bulk, among, as_normal_distances, regrown
from ...._core.replicates import leaders, one_for_each_sample
from ...._core.rows import Rows
from .moments import Moments, moments_of

_MOST_CONDITION = 50  # of the standardised covariance, as in R's CovMrcd
_LEAST_REST = 1e-6  # of 1 less a row's leverage
# 99.7% of normal rows are below it. A higher one lets in the edge of a cluster, and then all of it.
_KEEP_SCORE = 2.75
LEAST_RHO = 1e-6
_NOISE = 64  # epsilons of the largest singular value, below which an axis is rounding error


class Blend(NamedTuple):
    """The covariance ``rho I + (1 - rho) factor S`` of standardised rows; a value a member."""

    rho: Array
    factor: Array

    def gain(self, moments: Moments) -> Array:
        """What the sums of products are multiplied by, ``(members, subsets, 1)``."""
        return ((1 - self.rho) * self.factor)[:, None, None] / clamp(moments.count - 1, 1.0)

    def matrix(self, moments: Moments) -> Array:
        target = self.rho[:, None, None, None] * eye(moments.mean.shape[-1], self.rho)
        return target + self.gain(moments)[..., None] * moments.products

    def squares(self, moments: Moments) -> tuple[Array, Array]:
        """All rows' squared distances from each subset, and its log-determinant."""
        xp, whitener = namespace(self.rho), inverse_cholesky(self.matrix(moments))
        logdet = -2 * row_sum(xp.log(diagonal(whitener)))
        return squared_lengths(whitener @ moments.deviations), logdet


def within_span(z: Array, rows: Rows) -> Array:
    """Wide data on its principal axes, which are no more than its rows. Distances stay the same."""
    xp, (_, dim, n_rows) = namespace(z), z.shape

    def turned(_: Array, z: Array, rows: Rows) -> Array:
        radii = xp.sqrt(squared_lengths(z))
        # Far rows are drawn in, or the others would be lost in their rounding error.
        radii = xp.maximum(radii, rows.median(radii)[:, None])[:, None, :]
        axes, sizes = left_singular(xp.where(radii > 0, z / radii, 0.0))
        is_spanned = sizes > _NOISE * xp.finfo(z.dtype).eps * sizes[:, :1]
        return xp.where(is_spanned[..., None], axes.mT @ z, 0.0)

    return turned(z, z, rows) if n_rows <= dim else when(rows.n_used <= dim, turned, z, z, rows)


def least_regularization(moments: Moments, factor: Array) -> Array:
    """For each subset, the rho that brings its condition number down to the limit."""
    xp = namespace(factor)
    matrices = moments.products * (factor[:, None, None] / (moments.count - 1))[..., None]
    values = xp.linalg.eigvalsh(xp.where(xp.isfinite(matrices), matrices, 0.0))
    excess = clamp(values[..., -1] - _MOST_CONDITION * clamp(values[..., 0], 0.0), 0.0)
    return clamp(excess / (excess + (_MOST_CONDITION - 1)), LEAST_RHO)


def flagging_distances(y: Array, rows: Rows, subset: Array, blend: Blend, dim: int) -> Array:
    """Each row's distance from the other clean rows, as if the data were normal.

    The clean rows are the `subset` and all that agree with it, so that none is far only for
    having been left out. Only the first of some replicates is among them, and each replicate is
    measured from the fit without that one.
    """
    xp, leader = namespace(y), leaders(y, rows, dim)
    rows = one_for_each_sample(rows, leader, dim)

    def refit(
        state: tuple[Array, Array], y: Array, rows: Rows, leader: Array, blend: Blend
    ) -> tuple[tuple[Array, Array], Array]:
        kept = state[0]
        moments = moments_of(y[:, None, ...], kept[:, None, :], rows.weights)
        z = (inverse_cholesky(blend.matrix(moments)) @ moments.deviations)[:, 0, ...]
        # Sherman and Morrison's formula takes the leader out of the mean and the covariance.
        count, out = moments.count[:, 0, :], gather(z, leader, axis=-1)
        gain = blend.gain(moments)[:, 0, :] * count / (count - 1)
        moved = z + out / (count[..., None] - 1)
        rest = clamp(1 - gain * squared_lengths(out), _LEAST_REST)
        deleted = squared_lengths(moved) + gain * xp.sum(moved * out, axis=1) ** 2 / rest
        distances = xp.sqrt(xp.where(gather(kept, leader), deleted, squared_lengths(z)))
        scores = Bulk.of(distances, among(rows, kept), dim).scores(distances)
        kept, is_same = regrown(rows, kept, scores <= _KEEP_SCORE)
        return (kept, distances), is_same

    first = rows.kept(subset, False), xp.zeros_like(y[:, 0, :])
    kept, distances = iterate(refit, first, y, rows, leader, blend, max_iter=MOST_REFITS)[0]
    return as_normal_distances(distances, among(rows, kept), dim)
