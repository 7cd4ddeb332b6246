"""What the estimators for any number of columns share. Columns are ``(members, p, n)``."""

from typing import NamedTuple

from ...._backend import Array, as_columns, clamp, full, kth_smallest, namespace, row_sum, select
from ...._core.rows import Rows, counted
from ...._core.scales import rows_of
from ...._core.standardize import LARGEST, LARGEST_IN_FLOAT32
from ...._util.status import Status


class Centred(NamedTuple):
    """A tile of data sets less their medians. Omitted rows, and members not `finite`, are 0."""

    columns: Array
    centre: Array
    rows: Rows
    finite: Array

    def status(self, usable: Array, in_range: Array, exact: Array, converged: Array) -> Array:
        """Each member's status: the gravest that applies."""
        xp = namespace(usable)
        status = full(usable.shape, int(Status.OK), usable, xp.int32)
        for applies, code in [
            (~converged, Status.MAX_ITER),
            (exact, Status.EXACT_FIT),
            (~in_range, Status.NON_FINITE),
            (~usable, Status.SINGULAR),
            (~self.finite, Status.NON_FINITE),
        ]:
            status = xp.where(applies, int(code), status)
        return status


def centred(X: Array, valid: Array | None, freq_weights: Array | None = None) -> Centred:
    xp, columns = namespace(X), as_columns([X])
    rows = rows_of(columns, valid)._replace(weights=freq_weights)
    finite = xp.all(rows.kept(xp.isfinite(columns), True), axis=(1, 2)) & (rows.n_used > 0)
    columns = select(finite, columns, full((), 0.0, X))
    centre = select(finite, rows.median(columns), full((), 0.0, X))
    most = float(xp.finfo(X.dtype).max)
    return Centred(rows.kept(clamp(columns - centre[..., None], -most, most)), centre, rows, finite)


def largest_value(like: Array) -> float:
    """The bound on standardised values under which no sum of their squares overflows."""
    return LARGEST if like.dtype == namespace(like).float64 else LARGEST_IN_FLOAT32


def first_marked(marks: Array) -> Array:
    """Only each member's first mark. A message takes several columns for a collinear set."""
    xp = namespace(marks)
    return marks & (xp.cumulative_sum(xp.astype(marks, xp.int32), axis=-1) == 1)


def nearest(distances: Array, count: Array) -> Array:
    """Marks each member's `count` smallest of ``(members, ..., n)``. Ties go to the first."""
    xp = namespace(distances)
    last = kth_smallest(distances, count - 1)[..., None]
    below, tied = distances < last, distances == last
    count = xp.reshape(count, (-1, *(1,) * (distances.ndim - 1)))
    room = count - xp.count_nonzero(below, axis=-1, keepdims=True)
    return below | (tied & (xp.cumulative_sum(xp.astype(tied, room.dtype), axis=-1) <= room))


class Moments(NamedTuple):
    """Of a subset of the rows. `deviations` from its `mean` are those of all rows."""

    count: Array
    mean: Array
    deviations: Array
    products: Array  # the subset's sums of squares and products


def moments_of(columns: Array, chosen: Array, freq_weights: Array | None = None) -> Moments:
    """`chosen` ``(..., n)`` marks rows of `columns` ``(..., p, n)``."""
    weights = namespace(columns).astype(chosen, columns.dtype)[..., None, :]
    marks, weights = weights, counted(weights, freq_weights)
    count = row_sum(weights)
    mean = row_sum(columns * weights) / count
    deviations = columns - mean[..., None]
    own = deviations * (marks if freq_weights is None else namespace(columns).sqrt(weights))
    return Moments(count, mean, deviations, own @ own.mT)
