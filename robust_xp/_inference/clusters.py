"""Errors for rows that are dependent within clusters: Bell and McCaffrey's (2002) sandwich."""

from typing import Any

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


def cluster_inputs(fit: RegressionRecord, groups: Any) -> dict[str, Array]:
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


def clustered(rows: FlatFit, adjusted: Adjusted) -> Linearisation:
    linear, xp = adjusted.linear, namespace(rows.X)
    identity = eye(linear.columns.shape[1], linear.columns)
    bread = rows.counted(adjusted.design) @ adjusted.design.mT + linear.undetermined
    # In these coordinates the clusters' leverage matrices sum to the identity.
    whitener = inverse_cholesky(bread)
    design, influence = whitener @ adjusted.design, whitener @ bread @ linear.influence
    leverages = map_tiles(
        lambda some: _sums(rows, some[:, :, None, :] * design[:, None, :, :]),
        design,
        axis=1,
        bytes_each=32 * design.shape[0] * design.shape[1] * design.shape[2],
    )
    leverages = xp.permute_dims(leverages, (0, 3, 1, 2))

    # The fit has taken up part of each cluster's sum, which the inverse root of the rest restores.
    axes = eigenvectors(leverages)
    taken = row_dot(axes @ leverages, axes)
    is_seen = xp.astype(taken < _MOST_LEVERAGE, taken.dtype)
    sums = _sums(rows, influence).mT[..., None, :]
    sums = row_dot(sums, axes) * is_seen / xp.sqrt(clamp(1 - taken, 1 - _MOST_LEVERAGE))
    sums = (sums[..., None, :] @ axes)[..., 0, :]
    meat = sums.mT @ sums
    unseen = whitener.mT @ xp.sum(axes.mT @ (axes * (1 - is_seen)[..., None]), axis=1) @ whitener
    unseen = unseen / clamp(xp.max(xp.abs(unseen), axis=(1, 2), keepdims=True), 1.0)

    # Degrees of freedom are for errors with one correlation, after Imbens and Kolesar (2016).
    totals = _sums(rows, design).mT
    together = totals[..., None] * totals[..., None, :]
    correlation = _correlation(rows)[:, None, None, None]
    blocks = whitener.mT[:, None, ...] @ (leverages + correlation * (together - leverages))
    return linear._replace(
        covariance=whitener.mT @ meat @ whitener + adjusted.beyond_rows,
        undetermined=identity - null_space(linear.undetermined + unseen),
        freedom=ByCluster(blocks @ whitener[:, None, ...]),
    )


def _correlation(rows: FlatFit) -> Array:
    """That of two clipped residuals in one cluster."""
    xp = namespace(rows.X)
    u = clamp(rows.u, -2.0, 2.0)
    u = (u - rows.mean(u)[:, None]) * rows.used
    sums, sizes, squares = _sums(rows, u), _sums(rows, rows.used), rows.dot(u, u)
    products = per_size(row_dot(sums, sums) - squares, row_dot(sizes, sizes - 1))
    return clamp(products * rows.count / xp.where(squares > 0, squares, 1.0), 0.0, 1.0)


def _sums(rows: FlatFit, x: Array) -> Array:
    """``(members, ..., n)`` summed within each cluster."""
    xp = namespace(x)
    running = xp.cumulative_sum(
        gather(rows.counted(x), rows.extras["cluster_order"], axis=-1), axis=-1
    )
    ends = gather(running, rows.extras["cluster_ends"], axis=-1)
    return xp.concat([ends[..., :1], ends[..., 1:] - ends[..., :-1]], axis=-1)
