"""Rows as points in the plane, and their order along a direction.

For ``x_i < x_j``, the slope between i and j is below t if and only if ``y - t x`` puts j first. So
the slopes between two thresholds are the inversions between two orders of the rows.
"""

from typing import NamedTuple

from .._backend import Array, arange, clamp, gather, namespace, when
from .._backend.permutations import count_below, placed, widest_float
from .._core.rows import Rows
from .._core.standardize import LARGEST, LARGEST_IN_FLOAT32, centre_and_spread

BYTES_PER_ROW = 400  # the working memory of a search: about fifty arrays of length n
_MARGIN = 4  # epsilons: a computed slope is within 1.5 of the true one


class Points(NamedTuple):
    """Each member's rows, sorted by x and then y, with the omitted ones last.

    x and y are scaled by powers of two, which keeps every tie. A slope of 1 is `unit` to the user.
    """

    x: Array
    y: Array
    used: Array
    weights: Array | None  # frequency weights, 0 in omitted rows
    unit: Array

    @property
    def copies(self) -> Array:
        """How many times each row counts."""
        if self.weights is not None:
            return self.weights
        return namespace(self.x).astype(self.used, self.x.dtype)

    def order_at(self, slope: Array) -> Array:
        """The rows by ascending ``y - slope x``. Ties keep their order."""
        xp, slope = namespace(slope), slope[:, None]
        is_vertical = xp.isinf(slope)
        high, low = _exact_residuals(self.x, self.y, xp.where(is_vertical, 0.0, slope))
        high = xp.where(is_vertical, -xp.sign(slope) * self.x, high)
        return _order_by(xp.where(self.used, high, xp.inf), xp.where(is_vertical, 0.0, low))

    def tie_sizes(self, *, in_x: bool, in_y: bool) -> Array:
        """The weight of the rows that equal each row in x, in y or in both, itself included."""
        xp, copies = namespace(self.x), self.copies
        if in_x:
            return _weight_of_equals(self.run_numbers(in_y), copies)
        y = xp.where(self.used, self.y, xp.inf)
        order = xp.argsort(y, axis=-1, stable=False)
        return placed(_weight_of_equals(gather(y, order), gather(copies, order)), order)

    def n_pairs(self, *, in_y: bool = False) -> Array:
        """The weight of the pairs that differ in x or, with `in_y`, in x or y."""
        xp, copies = namespace(self.x), self.copies
        others = xp.sum(copies, axis=-1, keepdims=True) - self.tie_sizes(in_x=True, in_y=in_y)
        return xp.sum(copies * others, axis=-1) / 2

    def run_numbers(self, in_y: bool) -> Array:
        """Ascending integers, equal for the rows that tie in x and, with `in_y`, in y too."""
        xp = namespace(self.x)
        is_new = self.x[:, 1:] != self.x[:, :-1]
        if in_y:
            is_new = is_new | (self.y[:, 1:] != self.y[:, :-1])
        steps = xp.astype(is_new, arange(1, self.x).dtype)
        return xp.cumulative_sum(steps, axis=-1, include_initial=True)


def points_of(x: Array, y: Array, valid: Array | None, weights: Array | None) -> Points:
    """Rows ``(members, n)`` as `Points`. Those that are not finite are omitted."""
    xp = namespace(x)
    x, y = widest_float(x), widest_float(y)
    used = xp.isfinite(x) & xp.isfinite(y)
    used = used if valid is None else used & valid
    rows = Rows(used, None, xp.count_nonzero(used, axis=-1))
    spreads = centre_and_spread(xp.stack([x, y], axis=1), rows, True)[1]
    units = _power_of_two(spreads)
    bound = LARGEST if x.dtype == xp.float64 else LARGEST_IN_FLOAT32
    x, y = (clamp(v / units[:, j : j + 1], -bound, bound) for j, v in enumerate((x, y)))
    order = _order_by(xp.where(used, x, xp.inf), y)
    used = gather(used, order)
    x, y = (xp.where(used, gather(v, order), 0.0) for v in (x, y))
    if weights is not None:
        weights = xp.where(used, gather(widest_float(weights), order), 0.0)
    return Points(x, y, used, weights, units[:, 1] / units[:, 0])


def just_outside(low: Array, high: Array) -> tuple[Array, Array]:
    """Thresholds that enclose every pair whose computed slope is from `low` to `high`."""
    xp = namespace(low)
    limits = xp.finfo(low.dtype)
    margin, least = _MARGIN * float(limits.eps), float(limits.smallest_normal) ** 0.5
    steepest = float(limits.max) ** 0.5  # beyond it, a product with x could overflow
    low, high = low - (margin * xp.abs(low) + least), high + (margin * xp.abs(high) + least)
    return (
        xp.where(low > -steepest, clamp(low, high=steepest), -xp.inf),
        xp.where(high < steepest, clamp(high, -steepest), xp.inf),
    )


def narrowed(sample: Array, low: Array, middle: Array, high: Array) -> tuple[Array, Array]:
    """The window from `low` to `high`, or `middle` alone if ties fill it with most of the `sample`.

    Such a window would not shrink a search, whereas one value is either confirmed or ruled out.
    """
    xp, (under, over) = namespace(sample), just_outside(low, high)
    n_inside = xp.count_nonzero((sample >= under[:, None]) & (sample <= over[:, None]), axis=-1)
    is_full = 2 * n_inside > xp.count_nonzero(sample < xp.inf, axis=-1)
    return xp.where(is_full, middle, low), xp.where(is_full, middle, high)


def ranks_in(order: Array) -> Array:
    """Each row's place in `order`."""
    xp = namespace(order)
    return placed(xp.broadcast_to(arange(order.shape[-1], order), order.shape), order)


def _power_of_two(x: Array) -> Array:
    """A power of two near `x`. A library's own power function need not be exact."""
    xp = namespace(x)
    near = 2.0 ** xp.floor(xp.log2(x))
    small = xp.where(near > 1, 2.0**-64, xp.ones_like(near))  # so that `_halves` does not overflow
    return _halves(near * small)[0] / small


def _order_by(first: Array, second: Array) -> Array:
    """The stable order by two keys. Without ties in the `first`, one unstable sort finds it."""
    xp = namespace(first)
    order = xp.argsort(first, axis=-1, stable=False)
    ordered = gather(first, order)
    has_ties = xp.any(ordered[:, 1:] == ordered[:, :-1], axis=-1)

    def by_both(_: Array, first: Array, second: Array) -> Array:
        inner = xp.argsort(xp.where(first < xp.inf, second, 0.0), axis=-1, stable=True)
        return gather(inner, xp.argsort(gather(first, inner), axis=-1, stable=True))

    return when(has_ties, by_both, order, first, second)


def _exact_residuals(x: Array, y: Array, slope: Array) -> tuple[Array, Array]:
    """``y - slope x`` as a sum of two floats (Dekker), so that rounding does not decide an order.

    Each product of halves is exact, and so is not changed by a fused multiply-add.
    """
    high, low = y, namespace(y).zeros_like(y)
    parts_of_x = _halves(x)
    for part_of_slope in _halves(slope):
        for part_of_x in parts_of_x:
            high, error = _two_sum(high, -part_of_slope * part_of_x)
            low = low + error
    return _two_sum(high, low)


def _halves(x: Array) -> tuple[Array, Array]:
    """Veltkamp's split into two floats of half the digits each."""
    shifted = x * 2.0 ** (27 if x.dtype == namespace(x).float64 else 12) + x
    high = shifted - (shifted - x)
    return high, x - high


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Knuth's rounded sum, and its error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _weight_of_equals(ascending: Array, weights: Array) -> Array:
    xp = namespace(weights)
    running = xp.cumulative_sum(weights, axis=-1, include_initial=True)
    n_above = xp.flip(count_below(*[-xp.flip(ascending, axis=-1)] * 2), axis=-1)
    ends = ascending.shape[-1] - n_above
    return gather(running, ends) - gather(running, count_below(ascending, ascending))
