"""The inversions of permutations ``(members, n)``, in O(n log n) time and O(n) memory.

Each function is a radix sort from the highest bit. Before the pass for a bit, values that share all
higher bits form a block, in their first order. A value without the bit is inverted with each
earlier value of its block that has it. Half of a whole block has the bit, so ``start / 2`` such
values lie before the block at `start`.
"""

from .._backend import Array, arange, full, gather, namespace, repeat
from .._backend.permutations import placed


def earlier_larger(values: Array) -> Array:
    """For each value 0, 1, ..., n - 1, the number of larger ones before it."""

    def sort_by_bit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, counts, bit = state
        places, passed, _ = _partition(values, bit)
        return placed(values, places), placed(counts + passed, places), bit - 1

    state = values, namespace(values).zeros_like(values), _highest_bit(values)
    return repeat(sort_by_bit, state, _n_bits(values))[1]


def inverted_weight(values: Array, weights: Array) -> Array:
    """The sum of ``w_i w_j`` over the inverted pairs. `weights` lie beside their `values`."""
    xp = namespace(values)

    def sort_by_bit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        values, weights, total, bit = state
        places = _partition(values, bit)[0]
        upper = xp.where((values >> bit) & 1 == 1, weights, 0.0)
        running = xp.cumulative_sum(upper, axis=-1, include_initial=True)
        in_block = running[:, :-1] - gather(running, values >> (bit + 1) << (bit + 1))
        total = total + xp.sum((weights - upper) * in_block, axis=-1)
        return placed(values, places), placed(weights, places), total, bit - 1

    state = values, weights, xp.zeros_like(weights[:, 0]), _highest_bit(values)
    return repeat(sort_by_bit, state, _n_bits(values))[2]


def largest_before(values: Array, ends: Array, ranks: Array) -> Array:
    """For each query ``(members, m)``, the value at a descending rank within ``values[:end]``."""
    xp = namespace(values)

    def descend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        values, starts, lengths, ranks, bit = state
        places, _, running = _partition(values, bit)
        n_upper = gather(running, starts + lengths) - (starts >> 1)
        is_upper = ranks < n_upper
        return (
            placed(values, places),
            starts + (xp.astype(is_upper, starts.dtype) << bit),
            xp.where(is_upper, n_upper, lengths - n_upper),
            xp.where(is_upper, ranks, ranks - n_upper),
            bit - 1,
        )

    state = values, xp.zeros_like(ends), ends, ranks, _highest_bit(values)
    return repeat(descend, state, _n_bits(values))[1]


def _partition(values: Array, bit: Array) -> tuple[Array, Array, Array]:
    """Each value's next place, how many larger ones it passes, and the running count of the bit."""
    xp, here = namespace(values), arange(values.shape[-1], values)
    has_bit = (values >> bit) & 1
    running = xp.cumulative_sum(has_bit, axis=-1, include_initial=True)
    half_start = here >> (bit + 1) << bit
    upper_before = running[:, :-1] - half_start
    passed = upper_before * (1 - has_bit)
    # Integer products, since `where` is several times slower on bits as random as these.
    to_upper = (values >> bit << bit) + upper_before - here
    return here - passed + has_bit * to_upper, passed, running


def _n_bits(values: Array) -> int:
    return max(values.shape[-1] - 1, 1).bit_length()


def _highest_bit(values: Array) -> Array:
    return full((1, 1), _n_bits(values) - 1, values)
