"""Maronna and Yohai's (1995, Section 5) normalised distances, and their ratios to F quantiles."""

import numpy as np

from .._backend import Array, clamp, full, gather, median, namespace, numerics
from .._backend.special import f_quantiles
from .._record.record import ScatterRecord


def normalized_distances(fit: ScatterRecord) -> Array:
    """``d^2 median(F) / median(d^2)``, for F on p and n - p degrees of freedom."""
    xp, data = namespace(fit.distances), fit.data
    distances, used = data.flat(fit.distances, 1), data.flat(fit.used, 1)
    with numerics(distances):
        squares = distances**2
        # After an exact fit on one point, the median is 0 and so are the rows at that point.
        weights = None if data.freq_weights is None else data.flat(data.freq_weights, 1)
        relative = xp.where(squares == 0, 0.0, squares / median(squares, used, weights)[:, None])
        halves = full((data.n_members, 1), 0.5, distances)
        return data.stacked(relative * _quantiles(fit, halves, np.array([0.5])))


def f_ratios(fit: ScatterRecord) -> Array:
    """Each normalised distance over the quantile of F at ``rank / (n + 1)``."""
    xp, data = namespace(fit.distances), fit.data
    distances, used = data.flat(fit.distances, 1), data.flat(fit.used, 1)
    # Rows at an infinite distance still come before those omitted.
    keys = xp.where(used, clamp(distances, high=float(xp.finfo(distances.dtype).max)), xp.inf)
    order = xp.argsort(keys, axis=-1, stable=True)
    ranks, copies = xp.argsort(order, axis=-1), gather(data.flat(fit.copies, 1), order)
    so_far = xp.cumulative_sum(copies, axis=-1)
    count, places = so_far[:, -1:], so_far - (copies - 1) / 2  # the middle of a row's copies
    with numerics(distances):
        levels = xp.minimum(places, count) / (count + 1)
        expected = _quantiles(fit, levels, np.arange(1, data.n_rows + 1) / (data.n_rows + 1))
        expected = xp.take_along_axis(expected, ranks, axis=-1)
        return normalized_distances(fit) / data.stacked(expected)


def _quantiles(fit: ScatterRecord, levels: Array, usual_levels: np.ndarray) -> Array:
    xp, data = namespace(levels), fit.data
    count = xp.sum(data.flat(fit.copies, 1), axis=-1)
    # A member with no fit has no rows, and needs no quantiles of its own.
    df = xp.astype(xp.where(count > 0, count, float(data.n_rows)) - data.n_columns, levels.dtype)
    return f_quantiles(levels, data.n_columns, df, (usual_levels, data.n_rows - data.n_columns))
