"""Gnanadesikan and Kettenring's correlations, which come from a robust scale alone."""

from collections.abc import Callable

import numpy as np

from ...._backend import Array, as_columns, eye, indices, map_tiles, namespace

Scale = Callable[[Array], Array]  # along the last axis of (members, columns, n)


def pairwise_correlations(z: Array, scale: Scale) -> Array:
    """``(scale(x + y)^2 - scale(x - y)^2) / 4`` for all pairs of columns of ``(members, p, n)``.

    The columns have unit scale. The matrix need not be positive definite.
    """
    xp = namespace(z)
    n_members, dim, n_rows = z.shape
    if dim == 1:
        return xp.ones_like(z[..., :1])
    z = as_columns([z.mT])  # each column in one piece, since it is read p times
    pairs = np.triu_indices(dim, 1)

    def correlate(tile: Array) -> Array:
        x, y = (xp.take(z, tile[i, :], axis=1) for i in (0, 1))
        return (scale(x + y) ** 2 - scale(x - y) ** 2) / 4

    packed = map_tiles(correlate, indices(pairs, z), axis=1, bytes_each=128 * n_members * n_rows)
    places = np.zeros((dim, dim), int)
    places[pairs] = np.arange(len(pairs[0]))
    full = xp.take(packed, indices((places + places.T).ravel(), z), axis=1)
    return xp.where(eye(dim, z) == 1, 1.0, xp.reshape(full, (n_members, dim, dim)))
