"""Rows of wide data that repeat one sample, up to a small error.

A row's distance from the other rows stands for that of a new row only if none of them is its
replicate. Otherwise the rows in a fit look too close, and all the others look like outliers.
"""

from .._backend import Array, arange, clamp, namespace, squared_lengths, when
from .rows import Rows

MOST_REPLICATES = 12  # of one sample
_GAP = 0.5  # replicates are nearer than this times the distance to the next row
_LEAST_SAMPLES = 4  # no group is more than one in so many of the rows
_ROWS_PER_COLUMN = 5  # with more, a row and its replicates have too little pull to matter
_MOST_ROWS, _MOST_PADDING = 5000, 4  # bound the n by n distances, whatever rows are omitted
_NOISE = 64  # epsilons in a squared distance from inner products


def leaders(y: Array, rows: Rows, dim: int) -> Array:
    """For each of the centred rows `y` ``(members, d, n)``, the place of its first replicate.

    With d_1 <= d_2 <= ... its distances to the other rows, a row's replicates are its m nearest,
    for the largest m with ``d_m < d_(m+1) / 2``. Most rows have none, and lead themselves. `dim` is
    the number of columns of the data.
    """
    xp, n_rows = namespace(y), y.shape[-1]
    own = xp.broadcast_to(arange(n_rows, y), (y.shape[0], n_rows))
    if not 2 * _LEAST_SAMPLES <= n_rows <= min(_MOST_ROWS, _MOST_PADDING * _ROWS_PER_COLUMN * dim):
        return own
    return when(rows.total < _ROWS_PER_COLUMN * dim, _leaders, own, y, rows)


def _leaders(own: Array, y: Array, rows: Rows) -> Array:
    xp, lengths = namespace(y), squared_lengths(y)
    sums = lengths[:, :, None] + lengths[:, None, :]
    squares = xp.maximum(sums - 2 * (y.mT @ y), _NOISE * float(xp.finfo(y.dtype).eps) * sums)
    is_own = own[:, :, None] == own[:, None, :]
    squares = xp.where(is_own, 0.0, rows.kept(squares, xp.inf))
    nearest = xp.sort(squares, axis=-1)[..., : MOST_REPLICATES + 1]
    sizes = xp.astype(1 + arange(nearest.shape[-1] - 1, y), rows.total.dtype)
    is_gap = nearest[..., :-1] < _GAP**2 * nearest[..., 1:]
    is_gap = is_gap & (_LEAST_SAMPLES * sizes <= rows.total[:, None, None])
    radius = xp.max(xp.where(is_gap, nearest[..., :-1], -1.0), axis=-1, keepdims=True)
    is_near = is_own | ((squares <= radius) & (squares <= radius.mT))
    first = xp.astype(xp.argmax(xp.astype(is_near, xp.int8), axis=-1), own.dtype)
    # Groups may overlap by chance. A row then follows only one that leads itself.
    return xp.where(xp.take_along_axis(first, first, axis=-1) == first, first, own)


def one_for_each_sample(rows: Rows, leader: Array, dim: int) -> Rows:
    """`rows` with only the leaders in use. In wide data, a row's copies are replicates too."""
    xp = namespace(leader)
    leads = rows.kept(leader == arange(leader.shape[-1], leader), False)
    weights = rows.weights
    if weights is not None:
        total = rows.total[:, None]
        are_few = (weights <= MOST_REPLICATES) & (_LEAST_SAMPLES * weights <= total)
        is_one = are_few & (total < _ROWS_PER_COLUMN * dim)
        weights = xp.where(leads, xp.where(is_one, clamp(weights, high=1.0), weights), 0.0)
    return Rows(leads, weights, xp.count_nonzero(leads, axis=-1))
