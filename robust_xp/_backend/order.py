"""Order statistics and selection, along the last axis."""

import numpy as np

from .arrays import Array, arange, is_jax, is_numpy, namespace

_LONGEST_SORTED_ROW = 256  # beyond it NumPy partitions faster than it sorts


def sort(x: Array) -> Array:
    return np.sort(x) if is_numpy(x) else namespace(x).sort(x, axis=-1, stable=False)


def kth_smallest(x: Array, k: Array | int) -> Array:
    """The `k`-th smallest value of each row, counting from 0.

    An array `k` has one rank for each member, the first axis of `x`. NaN counts as large.
    """
    xp = namespace(x)
    if is_jax(x):
        return _kth_by_bits(x, k)
    if not isinstance(k, int) and is_numpy(k) and (k.size == 1 or k.min() == k.max()):
        k = int(k.flat[0])
    if not isinstance(k, int):
        k = xp.broadcast_to(xp.reshape(k, (-1, *(1,) * (x.ndim - 1))), (*x.shape[:-1], 1))
        return xp.take_along_axis(sort(x), k, axis=-1)[..., 0]
    if is_numpy(x) and x.shape[-1] > _LONGEST_SORTED_ROW:
        return np.partition(x, k)[..., k]
    return sort(x)[..., k]


def _kth_by_bits(x: Array, k: Array | int) -> Array:
    """Find the value bit by bit, counting those below: XLA sorts slowly on the CPU."""
    from jax import lax
    from jax import numpy as jnp

    n_bits = jnp.finfo(x.dtype).bits
    unsigned = jnp.dtype(f"uint{n_bits}")
    sign = unsigned.type(1 << (n_bits - 1))
    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(x), jnp.inf, x), unsigned)
    keys = jnp.where(bits >= sign, ~bits, bits | sign)  # in the order of the floats
    keys = jnp.moveaxis(keys, -1, 0)
    k = jnp.reshape(k, (-1, *(1,) * (x.ndim - 2)))

    def refine(i: Array, found: Array) -> Array:
        trial = found | (sign >> i.astype(unsigned))
        return jnp.where(jnp.sum(keys < trial, axis=0, dtype=jnp.int32) <= k, trial, found)

    found = lax.fori_loop(0, n_bits, refine, jnp.zeros(x.shape[:-1], unsigned))
    return lax.bitcast_convert_type(jnp.where(found >= sign, found ^ sign, ~found), x.dtype)


def median(x: Array, valid: Array | None = None) -> Array:
    """The median of each row of ``(members, ..., n)``, over the `valid` ``(members, n)``."""
    xp = namespace(x)
    count = x.shape[-1]
    if valid is not None:
        count = xp.maximum(xp.count_nonzero(valid, axis=-1), arange(2, x)[1:])
        x = xp.where(xp.reshape(valid, (x.shape[0], *(1,) * (x.ndim - 2), -1)), x, xp.inf)
    low = kth_smallest(x, (count - 1) // 2)
    if valid is None and count % 2:
        return low
    return low / 2 + kth_smallest(x, count // 2) / 2


def smallest(x: Array, count: int) -> Array:
    """Where the `count` smallest values of each row are, in order. Ties go to the first."""
    xp = namespace(x)
    if count == 1:
        return xp.argmin(x, axis=-1, keepdims=True)
    if is_jax(x):
        from jax import lax

        return lax.top_k(-x, min(count, x.shape[-1]))[1]
    return xp.argsort(x, axis=-1, stable=True)[..., : min(count, x.shape[-1])]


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
