"""Order statistics and selection, along the last axis."""

import numpy as np

from .arrays import Array, arange, clamp, full, is_jax, is_numpy, namespace
from .fusion import Fusable
from .selection import neighbours
from .threads import on_cpu

# Sums of weights are rounded, so one this near to a rank has reached it.
RANK_SLACK = 1e-3
_MOST_SORTED_BY_XLA = 2048  # values: so few sort as soon as they are counted, and compile sooner


@Fusable
def sort(x: Array) -> Array:
    return np.sort(x) if is_numpy(x) else namespace(x).sort(x, axis=-1, stable=False)


@Fusable
def ascending_places(x: Array, count: int, stable: bool) -> Array:
    """Where each row's `count` smallest values are, in order. If `stable`, ties go to the first."""
    return namespace(x).argsort(x, axis=-1, stable=stable)[..., : min(count, x.shape[-1])]


@Fusable
def at_ranks(x: Array, ranks: tuple[Array | int, ...]) -> tuple[Array, ...]:
    """Each row's value at each of the `ranks`, by sorting."""
    ordered = sort(x)
    return tuple(_at_rank(ordered, k) for k in ranks)


def kth_smallest(x: Array, k: Array | int) -> Array:
    """The `k`-th smallest value of each row, counting from 0.

    An array `k` has one rank for each member, the first axis of `x`. NaN counts as large.
    """
    if _counts_bits(x):
        return _kth_by_bits(x, k)
    k = _one_rank(k)
    if isinstance(k, int) and is_numpy(x):
        return neighbours(x, k, k)[0]
    return at_ranks(x, (k,))[0]


def _counts_bits(x: Array) -> bool:
    """Whether to select by `_kth_by_bits`, whose passes would each be a launch on a GPU."""
    return is_jax(x) and x.size > _MOST_SORTED_BY_XLA and on_cpu(x)


def _one_rank(k: Array | int) -> Array | int:
    """`k` as a number, if that is free to know and the same for all members."""
    if isinstance(k, np.ndarray) and (k.size == 1 or k.min() == k.max()):
        return int(k.flat[0])
    return k


def _at_rank(ordered: Array, k: Array | int) -> Array:
    if isinstance(k, int):
        return ordered[..., k]
    xp = namespace(ordered)
    k = xp.reshape(k, (-1, *(1,) * (ordered.ndim - 1)))
    return xp.take_along_axis(ordered, xp.broadcast_to(k, (*ordered.shape[:-1], 1)), axis=-1)[
        ..., 0
    ]


def _kth_by_bits(x: Array, k: Array | int) -> Array:
    """Find the value bit by bit, counting those below: XLA sorts slowly on the CPU."""
    from jax import lax
    from jax import numpy as jnp

    from .sharding import varying

    n_bits = jnp.finfo(x.dtype).bits
    unsigned = jnp.dtype(f"uint{n_bits}")
    sign = unsigned.type(1 << (n_bits - 1))
    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(x), jnp.inf, x), unsigned)
    keys = jnp.where(bits >= sign, ~bits, bits | sign)  # in the order of the floats
    # XLA counts several times faster if it adds up the parts of a row before it reduces them.
    n_parts = 4 if x.shape[-1] <= 128 else 16  # fewer are as fast for short rows, and less code
    padding = [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % n_parts)]
    keys = jnp.pad(keys, padding, constant_values=~unsigned.type(0))
    keys = keys.reshape(*x.shape[:-1], n_parts, -1)
    k = jnp.reshape(k, (-1, *(1,) * (x.ndim - 2)))

    def refine(i: Array, found: Array) -> Array:
        trial = found | (sign >> i.astype(unsigned))
        bound, parts = trial[..., None], (keys[..., j, :] for j in range(n_parts))
        below = sum((part < bound).astype(jnp.int32) for part in parts)
        return jnp.where(jnp.sum(below, axis=-1, dtype=jnp.int32) <= k, trial, found)

    found = lax.fori_loop(0, n_bits, refine, *varying([jnp.zeros(x.shape[:-1], unsigned)]))
    return lax.bitcast_convert_type(jnp.where(found >= sign, found ^ sign, ~found), x.dtype)


def midpoint(x: Array, low: Array | int, high: Array | int) -> Array:
    """The mean of the `low`-th and `high`-th smallest values, whose ranks differ by at most 1."""
    xp = namespace(x)
    low, high = _one_rank(low), _one_rank(high)
    if is_numpy(x) and isinstance(low, int) and isinstance(high, int):
        first, second = neighbours(x, low, high)
        return first / 2 + second / 2
    if not _counts_bits(x):
        first, second = at_ranks(x, (low, high))
        return first / 2 + second / 2
    first = _kth_by_bits(x, low)
    reached = x <= first[..., None]
    tied = xp.count_nonzero(reached, axis=-1) > xp.reshape(
        xp.asarray(high), (-1, *(1,) * (x.ndim - 2))
    )
    above = xp.min(xp.where(x > first[..., None], x, xp.inf), axis=-1)
    return first / 2 + xp.where(tied, first, above) / 2


def value_at_weight(x: Array, weights: Array, amount: Array) -> Array:
    """The smallest value of each row at or below which lies an `amount` of the weight.

    `x` is ``(members, ..., n)``, `weights` ``(members, n)``, and `amount` spans the leading axes.
    """
    xp = namespace(x)
    order = ascending_places(x, x.shape[-1], stable=False)
    weights = xp.reshape(weights, (x.shape[0], *(1,) * (x.ndim - 2), -1))
    weights = xp.take_along_axis(xp.broadcast_to(weights, x.shape), order, axis=-1)
    cumulative = xp.cumulative_sum(weights, axis=-1)
    amount = xp.reshape(amount, (*amount.shape, *(1,) * (x.ndim - amount.ndim)))
    amount = xp.minimum(clamp(amount, xp.finfo(amount.dtype).smallest_normal), cumulative[..., -1:])
    place = xp.count_nonzero(cumulative < amount, axis=-1, keepdims=True)
    return xp.take_along_axis(x, xp.take_along_axis(order, place, axis=-1), axis=-1)[..., 0]


def first_reaching(ascending: Array, amounts: Array) -> Array:
    """Where each member's `ascending` values first reach its `amounts`, or else the last place."""
    xp = namespace(ascending)
    last = ascending.shape[-1] - 1
    place = full(amounts.shape, 0, amounts, arange(1, amounts).dtype)
    for bit in reversed(range(last.bit_length())):  # bisection, for all members at once
        trial = xp.where(place + 2**bit > last, last, place + 2**bit)
        place = xp.where(gather(ascending, trial - 1) < amounts, trial, place)
    return place


def median(x: Array, valid: Array | None = None, weights: Array | None = None) -> Array:
    """The median of each row of ``(members, ..., n)``, over the `valid` ``(members, n)``.

    Frequency `weights` ``(members, n)`` take the place of `valid`.
    """
    xp = namespace(x)
    if weights is not None:
        half = xp.sum(weights, axis=-1) / 2
        low, high = (value_at_weight(x, weights, half + s) for s in (-RANK_SLACK, RANK_SLACK))
        return low / 2 + high / 2
    count = x.shape[-1]
    if valid is not None and not (is_numpy(valid) and valid.all()):
        count = xp.maximum(xp.count_nonzero(valid, axis=-1), arange(2, x)[1:])
        x = xp.where(xp.reshape(valid, (x.shape[0], *(1,) * (x.ndim - 2), -1)), x, xp.inf)
    elif count % 2:
        return kth_smallest(x, count // 2)
    return midpoint(x, (count - 1) // 2, count // 2)


def smallest(x: Array, count: int) -> Array:
    """Where the `count` smallest values of each row are, in order. Ties go to the first.

    `x` has no NaN.
    """
    xp = namespace(x)
    if count == 1:
        return xp.argmin(x, axis=-1, keepdims=True)
    if is_jax(x):
        from jax import lax

        return lax.top_k(-x, min(count, x.shape[-1]))[1]
    if is_numpy(x) and x.dtype == np.float32 and x.size > 512:
        # Sorting each value's bits with its place beside them is stable, and far faster.
        bits = (x + np.float32(0)).view(np.int32)
        keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64) << 32
        keys |= np.arange(x.shape[-1])
        keys.sort()
        return keys[..., :count] & 0xFFFFFFFF
    return ascending_places(x, count, stable=True)


def gather(x: Array, positions: Array, axis: int = 1) -> Array:
    """For each member, the slices of `x` along `axis` at its own `positions` ``(members, m)``."""
    xp = namespace(x)
    axis %= x.ndim
    if positions.shape[0] == 1:
        return xp.take(x, positions[0, :], axis=axis)
    if x.shape[0] == 1:
        return xp.moveaxis(_take_shaped(x[0, ...], positions, axis - 1), axis - 1, 0)
    if is_numpy(x) and axis == 1:
        return x[np.arange(x.shape[0])[:, None], positions]
    shape = [1] * x.ndim
    shape[0], shape[axis] = positions.shape
    target = (*x.shape[:axis], positions.shape[1], *x.shape[axis + 1 :])
    spread = xp.broadcast_to(xp.reshape(positions, tuple(shape)), target)
    return xp.take_along_axis(x, spread, axis=axis)


def _take_shaped(x: Array, positions: Array, axis: int) -> Array:
    xp = namespace(x)
    taken = xp.take(x, xp.reshape(positions, (-1,)), axis=axis)
    return xp.reshape(taken, (*x.shape[:axis], *positions.shape, *x.shape[axis + 1 :]))
