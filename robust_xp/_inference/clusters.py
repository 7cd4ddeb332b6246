"""Errors for rows that are dependent within clusters: Bell and McCaffrey's (2002) CR2 sandwich.

``V = sum(f_g f_g')`` over the clusters g, with ``f_g = (I - H_g)^(-1/2) sum(f_i)``. The f_i are the
influence values of the adjusted covariance. ``H_g = sum(x_i x_i')`` is the cluster's leverage
matrix, in coordinates in which these matrices sum to I.
"""

import numpy as np

from .._backend import (
    Array,
    clamp,
    eigenvectors,
    eye,
    gather,
    indices,
    inverse_cholesky,
    is_traced,
    map_tiles,
    namespace,
    row_dot,
    to_host,
)
from .._data.partition import partition
from .._record.record import RegressionRecord
from .adjusted import Adjusted
from .basis import null_space, per_size
from .freedom import ByCluster
from .linearise import Linearisation
from .members import FlatFit

_MOST_LEVERAGE = 0.99  # beyond this, a cluster alone determines a direction
_MOST_ENTRIES = 100_000_000  # clusters times coefficients squared
_BYTES_PER_PRODUCT = 4 * 8  # float64 copies: the product, weighted, reordered and cumulated
_CLIP = 2.0  # in scales, so that outliers do not decide the intraclass correlation


def cluster_inputs(fit: RegressionRecord, groups: object) -> dict[str, Array]:
    """The rows in the order of their clusters, and where each cluster ends, for each member."""
    data = fit.data
    if isinstance(groups, str):
        raise TypeError(f"groups must hold a label for each row, such as table[{groups!r}].")
    found = partition(groups, data.n_rows, data.labels, omit=True)
    unlabelled = np.setdiff1d(np.arange(data.n_rows), found.order)
    sizes = found.sizes
    if not is_traced(fit.used):
        in_use = np.asarray(to_host(fit.used).reshape(-1, data.n_rows).any(axis=0))
        if in_use[unlabelled].any():
            row = data.labels.describe_row(int(unlabelled[in_use[unlabelled]][0]))
            raise ValueError(f"The group of {row} is missing. Label it, or fit without it.")
        sizes = np.add.reduceat(in_use[found.order], found.starts) if in_use.any() else sizes
    elif unlabelled.size:
        raise ValueError("Under jax.jit, every row needs a group.")
    if np.count_nonzero(sizes) < 2:
        raise ValueError("Clustered errors need at least two groups, but all rows are in one.")
    if sizes.size * data.n_params**2 > _MOST_ENTRIES:
        raise ValueError(
            f"There are {sizes.size:,} groups, but with {data.n_params} coefficients the limit is "
            f"{_MOST_ENTRIES // data.n_params**2:,}. Use coarser groups."
        )
    xp, ends = namespace(fit.scale), found.sizes.cumsum() - 1
    return {
        name: xp.broadcast_to(indices(places, fit.scale), (data.n_members, places.size))
        for name, places in (("cluster_order", found.order), ("cluster_ends", ends))
    }


def clustered(flat: FlatFit, adjusted: Adjusted) -> Linearisation:
    """The linearisation with the clustered covariance and its degrees of freedom."""
    linear, xp = adjusted.linear, namespace(flat.X)
    identity = eye(linear.columns.shape[1], linear.columns)
    bread = flat.counted(adjusted.design) @ adjusted.design.mT + linear.undetermined
    # In these coordinates the clusters' leverage matrices sum to the identity.
    whitener = inverse_cholesky(bread)
    design, influence = whitener @ adjusted.design, whitener @ bread @ linear.influence
    leverages = map_tiles(
        lambda some: _sums(flat, some[:, :, None, :] * design[:, None, :, :]),
        design,
        axis=1,
        bytes_each=_BYTES_PER_PRODUCT * design.shape[0] * design.shape[1] * design.shape[2],
    )
    leverages = xp.permute_dims(leverages, (0, 3, 1, 2))

    # (I - H_g)^(-1/2) by eigenvalues. A direction that one cluster determines has no residual.
    axes = eigenvectors(leverages)
    eigenvalues = row_dot(axes @ leverages, axes)
    has_residual = xp.astype(eigenvalues < _MOST_LEVERAGE, eigenvalues.dtype)
    sums = _sums(flat, influence).mT[..., None, :]
    sums = row_dot(sums, axes) * has_residual / xp.sqrt(clamp(1 - eigenvalues, 1 - _MOST_LEVERAGE))
    sums = (sums[..., None, :] @ axes)[..., 0, :]
    meat = sums.mT @ sums
    one_cluster = (
        whitener.mT @ xp.sum(axes.mT @ (axes * (1 - has_residual)[..., None]), axis=1) @ whitener
    )
    one_cluster = one_cluster / clamp(xp.max(xp.abs(one_cluster), axis=(1, 2), keepdims=True), 1.0)

    # Degrees of freedom are for errors with one correlation, after Imbens and Kolesar (2016).
    totals = _sums(flat, design).mT
    together = totals[..., None] * totals[..., None, :]
    correlation = _correlation(flat)[:, None, None, None]
    blocks = whitener.mT[:, None, ...] @ (leverages + correlation * (together - leverages))
    return linear._replace(
        covariance=whitener.mT @ meat @ whitener + adjusted.beyond_rows,
        undetermined=identity - null_space(linear.undetermined + one_cluster),
        freedom=ByCluster(blocks @ whitener[:, None, ...]),
    )


def _correlation(flat: FlatFit) -> Array:
    """The intraclass correlation of the residuals, clipped at two scales, within [0, 1]."""
    xp = namespace(flat.X)
    u = clamp(flat.u, -_CLIP, _CLIP)
    u = (u - flat.mean(u)[:, None]) * flat.used
    sums, sizes, squares = _sums(flat, u), _sums(flat, flat.used), flat.dot(u, u)
    products = per_size(row_dot(sums, sums) - squares, row_dot(sizes, sizes - 1))
    return clamp(products * flat.count / xp.where(squares > 0, squares, 1.0), 0.0, 1.0)


def _sums(flat: FlatFit, x: Array) -> Array:
    """``(members, ..., n)`` summed within each cluster."""
    xp = namespace(x)
    running = xp.cumulative_sum(
        gather(flat.counted(x), flat.extras["cluster_order"], axis=-1), axis=-1
    )
    ends = gather(running, flat.extras["cluster_ends"], axis=-1)
    return xp.concat([ends[..., :1], ends[..., 1:] - ends[..., :-1]], axis=-1)
