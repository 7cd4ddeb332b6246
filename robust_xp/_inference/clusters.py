"""Errors for rows that are dependent within clusters: Bell and McCaffrey's (2002) CR2 sandwich.

``V = sum(f_g f_g')`` over the clusters g, with ``f_g = (I - H_g)^(-1/2) sum(f_i)``. The f_i are the
influence values of the adjusted covariance. ``H_g = sum(x_i x_i')`` is the cluster's leverage
matrix, in coordinates in which these matrices sum to I.

For two ways of clustering, ``V = V_12 + (V_1 - V_12)+ + (V_2 - V_12)+``. V_12 is the plain sandwich
of the cells in which the two ways cross, and ``+`` is the positive part of a matrix. Without it,
this is Cameron, Gelbach and Miller's (2011) ``V_1 + V_2 - V_12``, which can be indefinite.
"""

from typing import NamedTuple

import numpy as np

from .._backend import (
    Array,
    clamp,
    diagonal,
    eigenvectors,
    eye,
    gather,
    indices,
    inverse_cholesky,
    is_traced,
    map_tiles,
    namespace,
    row_dot,
    select,
    to_host,
)
from .._core.models import epsilon
from .._data import warn
from .._data.cluster_labels import cluster_codes
from .._record.record import RegressionRecord
from .adjusted import Adjusted
from .basis import null_space, per_size
from .freedom import ByCluster, TwoWay
from .linearise import Linearisation
from .members import FlatFit

BYTES_PER_PRODUCT = 4 * 8  # float64 copies: the product, weighted, reordered and cumulated
_MOST_LEVERAGE = 0.99  # beyond this, a cluster alone determines a direction
_MOST_ENTRIES = 100_000_000  # clusters times coefficients squared
_CLIP = 2.0  # in scales, so that outliers do not decide the intraclass correlation
_MOST_ALONE = 0.8  # the share of rows in clusters of one, beyond which the labels seem a mistake
_RIDGE = 100  # in rounding errors: it keeps a singular covariance factorable
# In `FlatFit.extras`: the way with fewer clusters, the other way, and their cells.
_WAYS = ("cluster", "second_cluster", "cell")


class _Clusters(NamedTuple):
    """For each member, the rows in the order of their clusters, and where each cluster ends."""

    order: Array
    ends: Array

    def sums(self, flat: FlatFit, x: Array) -> Array:
        """``(members, ..., n)`` summed within each cluster."""
        xp = namespace(x)
        running = xp.cumulative_sum(gather(flat.counted(x), self.order, axis=-1), axis=-1)
        ends = gather(running, self.ends, axis=-1)
        return xp.concat([ends[..., :1], ends[..., 1:] - ends[..., :-1]], axis=-1)

    def count(self, flat: FlatFit) -> Array:
        """The number of clusters that have a row in use."""
        return namespace(flat.X).count_nonzero(self.sums(flat, flat.used) > 0, axis=-1)


def cluster_inputs(fit: RegressionRecord, groups: object) -> dict[str, Array]:
    """The arrays of `_Clusters` for each of `_WAYS` that `groups` has."""
    data, xp = fit.data, namespace(fit.scale)
    codes = cluster_codes(groups, data.n_rows, data.labels).codes
    _check_codes(fit, codes)
    codes = np.maximum(codes, 0)  # rows without a label are not in use, so they add nothing
    ways = sorted(map(_sorted_clusters, codes), key=lambda way: way.ends.shape[-1])
    if (count := ways[-1].ends.shape[-1]) * data.n_params**2 > _MOST_ENTRIES:
        raise ValueError(
            f"There are {count:,} groups, but with {data.n_params} coefficients the limit is "
            f"{_MOST_ENTRIES // data.n_params**2:,}. Use coarser groups."
        )
    if len(ways) == 2:
        ways.append(_sorted_clusters(codes[0] * (codes[1].max() + 1) + codes[1]))
    return {
        f"{name}_{part}": xp.broadcast_to(indices(x, fit.scale), (data.n_members, x.shape[-1]))
        for name, way in zip(_WAYS, ways, strict=False)
        for part, x in way._asdict().items()
    }


def _sorted_clusters(codes: np.ndarray) -> _Clusters:
    """A member with fewer clusters than another gets empty ones at its end."""
    order = np.argsort(codes, axis=-1, kind="stable")
    is_end = np.diff(np.take_along_axis(codes, order, axis=-1), axis=-1, append=-1) != 0
    numbers = is_end.cumsum(axis=-1) - 1
    members, places = np.nonzero(is_end)
    ends = np.full((len(codes), numbers.max() + 1), codes.shape[-1] - 1)
    ends[members, numbers[is_end]] = places
    return _Clusters(order, ends)


def _check_codes(fit: RegressionRecord, codes: np.ndarray) -> None:
    """Refuse a missing label or a lone cluster, and warn of clusters that are single rows."""
    is_shared, is_missing = codes.shape[1] == 1, codes.min(axis=0) < 0
    copies: np.ndarray = np.ones(is_missing.shape)
    if not is_traced(fit.used):
        copies = np.where(to_host(fit.used), to_host(fit.copies), 0).reshape(-1, fit.data.n_rows)
        copies = copies.max(axis=0, keepdims=True, initial=0) if is_shared else copies
    elif is_missing.any():
        raise ValueError("Under jax.jit, every row needs a group.")
    members, rows = np.nonzero(copies)
    if not rows.size:
        return
    if (unlabelled := rows[is_missing[members, rows]]).size:
        row = fit.data.labels.describe_row(int(unlabelled[0])) if is_shared else "a row"
        raise ValueError(f"The group of {row} is missing. Label it, or fit without it.")
    for way in codes:
        clusters = np.unique(members * (way.max() + 1) + way[members, rows], return_inverse=True)[1]
        sizes = np.bincount(clusters, copies[members, rows])
        if is_shared and sizes.size < 2:
            raise ValueError("Clustered errors need at least two groups, but all rows are in one.")
        if (alone := np.count_nonzero(sizes <= 1) / rows.size) > _MOST_ALONE:
            warn(
                f"{alone:.0%} of the rows are alone in their group, so these groups allow for "
                "almost no dependence. For two-way clusters, pass two columns and not their "
                "combination."
            )


def clustered(flat: FlatFit, adjusted: Adjusted) -> Linearisation:
    """The linearisation with the clustered covariance and its degrees of freedom."""
    ways = [
        _Clusters(flat.extras[f"{name}_order"], flat.extras[f"{name}_ends"])
        for name in _WAYS
        if f"{name}_order" in flat.extras
    ]
    linear = _one_way(flat, adjusted, *ways) if len(ways) == 1 else _two_way(flat, adjusted, *ways)
    return linear._replace(covariance=linear.covariance + adjusted.beyond_rows)


def whitened(flat: FlatFit, adjusted: Adjusted) -> tuple[Array, Array, Array]:
    """The change to coordinates in which the leverage matrices sum to I; and x and f in them."""
    linear = adjusted.linear
    bread = flat.counted(adjusted.design) @ adjusted.design.mT + linear.undetermined
    whitener = inverse_cholesky(bread)
    return whitener, whitener @ adjusted.design, whitener @ bread @ linear.influence


def leverage_correction(leverages: Array) -> tuple[Array, Array]:
    """``(I - H)^(-1/2)``, and the projector on the directions of leverage 1, in which it is 0."""
    xp, axes = namespace(leverages), eigenvectors(leverages)
    eigenvalues = row_dot(axes @ leverages, axes)
    has_residual = xp.astype(eigenvalues < _MOST_LEVERAGE, eigenvalues.dtype)
    factors = has_residual / xp.sqrt(clamp(1 - eigenvalues, 1 - _MOST_LEVERAGE))
    return axes.mT @ (axes * factors[..., None]), axes.mT @ (axes * (1 - has_residual)[..., None])


def undetermined_by(linear: Linearisation, whitener: Array, no_residual: Array) -> Array:
    """The projector on the directions that are undetermined, or have no residual once whitened."""
    xp, null = namespace(whitener), whitener.mT @ no_residual @ whitener
    null = null / clamp(xp.max(xp.abs(null), axis=(1, 2), keepdims=True), 1.0)
    return eye(null.shape[-1], null) - null_space(linear.undetermined + null)


def _one_way(flat: FlatFit, adjusted: Adjusted, clusters: _Clusters) -> Linearisation:
    linear, xp = adjusted.linear, namespace(flat.X)
    whitener, design, influence = whitened(flat, adjusted)
    leverages = map_tiles(
        lambda some: clusters.sums(flat, some[:, :, None, :] * design[:, None, :, :]),
        design,
        axis=1,
        bytes_each=BYTES_PER_PRODUCT * design.shape[0] * design.shape[1] * design.shape[2],
    )
    leverages = xp.permute_dims(leverages, (0, 3, 1, 2))
    roots, no_residual = leverage_correction(leverages)
    sums = row_dot(roots, clusters.sums(flat, influence).mT[..., None, :])

    # Degrees of freedom are for errors with one correlation, after Imbens and Kolesar (2016).
    totals = clusters.sums(flat, design).mT
    together = totals[..., None] * totals[..., None, :]
    correlation = _correlation(flat, clusters)[:, None, None, None]
    blocks = whitener.mT[:, None, ...] @ (leverages + correlation * (together - leverages))
    return linear._replace(
        covariance=whitener.mT @ (sums.mT @ sums) @ whitener,
        undetermined=undetermined_by(linear, whitener, xp.sum(no_residual, axis=1)),
        freedom=ByCluster(blocks @ whitener[:, None, ...]),
    )


def _two_way(
    flat: FlatFit, adjusted: Adjusted, first: _Clusters, second: _Clusters, cells: _Clusters
) -> Linearisation:
    one, two = _one_way(flat, adjusted, first), _one_way(flat, adjusted, second)
    assert isinstance(one.freedom, ByCluster) and isinstance(two.freedom, ByCluster)
    identity = eye(one.covariance.shape[-1], one.covariance)
    rest = null_space(one.undetermined + two.undetermined)
    sums = rest @ cells.sums(flat, adjusted.linear.influence)
    of_cells = sums @ sums.mT
    covariance = of_cells
    for way in one, two:
        covariance = covariance + _excess(rest @ way.covariance @ rest, of_cells)

    # A way that is nested in the other has the cells as its clusters, and so it cancels.
    only_first = second.count(flat) == cells.count(flat)
    only_second = (first.count(flat) == cells.count(flat)) & ~only_first
    undetermined = identity - rest
    for is_alone, way in (only_first, one), (only_second, two):
        covariance = select(is_alone, way.covariance, covariance)
        undetermined = select(is_alone, way.undetermined, undetermined)
    first_blocks, second_blocks = (
        namespace(rest).where(is_nested[:, None, None, None], 0.0, way.blocks)
        for is_nested, way in ((only_second, one.freedom), (only_first, two.freedom))
    )
    freedom = TwoWay(ByCluster(first_blocks), ByCluster(second_blocks))
    return one._replace(covariance=covariance, undetermined=undetermined, freedom=freedom)


def _excess(covariance: Array, base: Array) -> Array:
    """``(covariance - base)+``: the difference without its negative eigenvalues.

    They are taken in coordinates in which the two matrices sum to I, so that the result does not
    depend on how the model is parametrised.
    """
    xp, total = namespace(base), covariance + base
    size = xp.sum(diagonal(total), axis=-1)[:, None, None]
    ridge = _RIDGE * epsilon(total) * xp.where(size > 0, size, 1.0)
    total = total + ridge * eye(total.shape[-1], total)
    whitener = inverse_cholesky(total)
    difference = whitener @ (covariance - base) @ whitener.mT
    axes = eigenvectors(difference)
    eigenvalues = clamp(row_dot(axes @ difference, axes), 0.0)
    axes = axes @ whitener @ total
    return axes.mT @ (axes * eigenvalues[..., None])


def _correlation(flat: FlatFit, clusters: _Clusters) -> Array:
    """The intraclass correlation of the residuals, clipped at two scales, within [0, 1]."""
    xp = namespace(flat.X)
    u = clamp(flat.u, -_CLIP, _CLIP)
    u = (u - flat.mean(u)[:, None]) * flat.used
    sums, sizes, squares = clusters.sums(flat, u), clusters.sums(flat, flat.used), flat.dot(u, u)
    products = per_size(row_dot(sums, sums) - squares, row_dot(sizes, sizes - 1))
    return clamp(products * flat.count / xp.where(squares > 0, squares, 1.0), 0.0, 1.0)
