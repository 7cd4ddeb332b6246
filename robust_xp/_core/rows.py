"""How much each row counts: a row of frequency weight 3 stands for three equal rows."""

from typing import NamedTuple, Self

from .._backend import (
    RANK_SLACK,
    Array,
    arange,
    clamp,
    first_reaching,
    gather,
    kth_smallest,
    median,
    midpoint,
    namespace,
    row_sum,
    value_at_weight,
)

MOST_RANKS = 2**24  # the whole numbers that float32 holds exactly


class Rows(NamedTuple):
    """The rows of each member. An omitted row has weight 0.

    Without `weights` every `valid` row has weight 1, and without `valid` all rows do. Those two
    cases need no weighted sum and no weighted order statistic, which are slower.
    """

    valid: Array | None  # (members, n)
    weights: Array | None  # (members, n)
    n_used: Array  # rows with any weight

    @property
    def total(self) -> Array:
        """Each member's sum of weights."""
        return self.n_used if self.weights is None else row_sum(self.weights)

    @property
    def n_ranks(self) -> Array:
        """Into how many equal parts the weight is cut for drawing: one for each repeated row."""
        if self.weights is None:
            return self.n_used
        xp = namespace(self.weights)
        whole = xp.astype(xp.round(clamp(self.total, high=MOST_RANKS)), self.n_used.dtype)
        return xp.maximum(whole, self.n_used)

    def kept(self, x: Array, fill: float = 0.0) -> Array:
        """`x` ``(members, ..., n)`` with `fill` in the omitted rows."""
        if self.valid is None:
            return x
        return namespace(x).where(_along_rows(self.valid, x), x, fill)

    def counted(self, x: Array) -> Array:
        """`x` ``(members, ..., n)`` times the weights."""
        return self.kept(x) if self.weights is None else counted(x, self.weights)

    def weight_of(self, flags: Array) -> Array:
        """The total weight of the flagged rows."""
        return weight_of(self.kept(flags, False), self.weights)

    def median(self, x: Array) -> Array:
        return median(x, self.valid, self.weights)

    def upper_median(self, x: Array) -> Array:
        if self.weights is None:
            return kth_smallest(self.kept(x, namespace(x).inf), self.n_used // 2)
        return value_at_weight(x, self.weights, self.total / 2 + RANK_SLACK)

    def midpoint(self, x: Array, low: Array, high: Array) -> Array:
        """The mean of the values at two neighbouring ranks, which count weight from 0."""
        if self.weights is None:
            return midpoint(self.kept(x, namespace(x).inf), low, high)
        first, second = (value_at_weight(x, self.weights, k + 1 - RANK_SLACK) for k in (low, high))
        return first / 2 + second / 2

    def at_ranks(self, ranks: Array, order: Array | None = None) -> Array:
        """The rows that hold `ranks` ``(members, m)`` of the weight, added up along `order`."""
        assert self.weights is not None
        xp = namespace(ranks)
        weights = self.weights if order is None else gather(self.weights, order)
        cumulative = xp.cumulative_sum(weights, axis=-1)
        total = cumulative[:, -1:]
        unit = total / clamp(xp.astype(self.n_ranks, total.dtype), 1.0)[:, None]
        amounts = xp.minimum((xp.astype(ranks, total.dtype) + 0.5) * unit, total)
        places = first_reaching(cumulative, amounts)
        return places if order is None else gather(order, places)

    def sampled(self, rows: Array | None) -> Self:
        """The sample of `rows` that `row_samples` chose; None stands for all."""
        if rows is None:
            return self
        size = rows.shape[-1]
        return type(self)(
            None if self.valid is None else gather(self.valid, rows),
            sample_weights(self.weights, rows),
            namespace(rows).where(self.n_used > size, size, self.n_used),
        )


def sample_weights(weights: Array | None, rows: Array) -> Array | None:
    """The weights in a sample: their own if it holds every row in use, and otherwise 1."""
    if weights is None:
        return None
    xp = namespace(weights)
    is_whole = xp.count_nonzero(weights, axis=-1) <= rows.shape[-1]
    return xp.where(is_whole[:, None], gather(weights, rows), 1.0)


def counted(x: Array, weights: Array | None) -> Array:
    """`x` ``(members, ..., n)`` times the rows' `weights`, if there are any."""
    if weights is None:
        return x
    return x * _along_rows(namespace(x).astype(weights, x.dtype, copy=False), x)


def weight_of(flags: Array, weights: Array | None) -> Array:
    """The total weight of the flagged rows, or their number."""
    xp = namespace(flags)
    if weights is None:
        return xp.count_nonzero(flags, axis=-1)
    return row_sum(counted(xp.astype(flags, weights.dtype), weights))


def whole_rows(amount: Array) -> Array:
    """An amount of weight, rounded down to an index."""
    return namespace(amount).astype(amount + RANK_SLACK, arange(1, amount).dtype)


def _along_rows(per_row: Array, x: Array) -> Array:
    return namespace(x).reshape(per_row, (x.shape[0], *(1,) * (x.ndim - 2), x.shape[-1]))
