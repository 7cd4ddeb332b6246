"""The six deterministic starts of Hubert, Rousseeuw and Verdonck's (2012) DetMCD."""

from ...._backend import Array, clamp, eigenvectors, eye, namespace, row_sum, squared_lengths
from ...._core.rows import Rows
from .pairwise import Scale, pairwise_correlations

_LEAST_SCALE = 1e-3  # in units of the columns' own: stands for that of scores that mostly tie
_LEAST_SQUARED_RADIUS = 1e-12  # a row nearer the median has no direction to speak of


def start_distances(z: Array, rows: Rows, scale: Scale) -> Array:
    """The rows' squared distances ``(members, 6, n)`` under each start; infinite if omitted.

    `z` ``(members, p, n)`` is finite, with median 0 and standardised columns. Each start is a
    rough scatter matrix, of which only the axes are used: `scale` measures the spread along them.
    Frequency weights count everywhere else, and in `scale` if it honours them.
    """
    xp = namespace(z)
    n_members, dim, n_rows = z.shape
    axes = eigenvectors(_rough_scatters(z, rows, scale))
    scores = xp.reshape(axes @ z[:, None, ...], (n_members, 6 * dim, n_rows))
    scores = xp.reshape(
        scores / clamp(scale(scores), _LEAST_SCALE)[..., None], (n_members, 6, dim, n_rows)
    )
    # The centre is the median of the sphered data, turned back to the columns' own axes.
    sphered = axes.mT @ scores
    return rows.kept(squared_lengths(sphered - rows.median(sphered)[..., None]), xp.inf)


def _rough_scatters(z: Array, rows: Rows, scale: Scale) -> Array:
    xp = namespace(z)
    total = xp.astype(rows.total, z.dtype)[:, None, None]
    ranks = _midranks(z, rows)
    radius2 = squared_lengths(z)[:, None, :]
    signs = z / xp.sqrt(clamp(radius2, _LEAST_SQUARED_RADIUS))
    inner = xp.astype(radius2 <= rows.median(radius2)[..., None], z.dtype)

    def covariance(x: Array, weights: Array) -> Array:
        weights = rows.counted(weights)
        x = x - (row_sum(x * weights) / row_sum(weights))[..., None]
        return (x * weights) @ x.mT

    def correlation(x: Array) -> Array:
        moments = covariance(x, xp.ones_like(radius2))
        spread = xp.sqrt(xp.linalg.diagonal(moments))
        return moments / spread[..., :, None] / spread[..., None, :]

    def of_unit_trace(matrices: Array) -> Array:
        return matrices / xp.linalg.trace(matrices)[:, None, None]

    sign_covariance = of_unit_trace(rows.counted(signs) @ signs.mT)
    units = scale(z)[..., None]
    units = xp.where(units > _LEAST_SCALE, units, 1.0)
    scatters = [
        correlation(xp.tanh(z)),
        correlation(ranks),
        correlation(_normal_scores(rows.kept((ranks - 1 / 3) / (total + 1 / 3), 0.5))),
        sign_covariance,
        # Half of the rows may not span all columns, and rounding must not choose the other axes.
        of_unit_trace(covariance(z, inner)) + xp.finfo(z.dtype).eps ** 0.5 * sign_covariance,
        pairwise_correlations(z / units, scale) * units * units.mT,
    ]
    # A column of zeros stays an axis of its own, and so changes nothing.
    is_zero = xp.all(z == 0, axis=-1)[:, None, :, None]
    return xp.where(is_zero | is_zero.mT, -eye(z.shape[1], z), xp.stack(scatters, axis=1))


def _midranks(z: Array, rows: Rows) -> Array:
    """Ranks from 1. Ties get the mean of theirs, which is that of the two ways to order them."""
    xp = namespace(z)
    weights = rows.counted(xp.ones_like(z))

    def weight_up_to(z: Array, weights: Array) -> Array:
        order = xp.argsort(z, axis=-1, stable=True)
        cumulative = xp.cumulative_sum(xp.take_along_axis(weights, order, axis=-1), axis=-1)
        return xp.take_along_axis(cumulative, xp.argsort(order, axis=-1, stable=False), axis=-1)

    backward = weight_up_to(xp.flip(z, axis=-1), xp.flip(weights, axis=-1))
    return (weight_up_to(z, weights) + xp.flip(backward, axis=-1) - weights + 1) / 2


def _normal_scores(levels: Array) -> Array:
    """Tukey's lambda approximation to the normal quantiles, up to a factor."""
    return levels**0.14 - clamp(1 - levels, 0.0) ** 0.14
