"""Permutations and searches along the last axis of ``(members, n)``, and a dtype for counts."""

import numpy as np

from .arrays import Array, arange, device, is_cupy, is_jax, is_numpy, is_torch, namespace
from .order import first_reaching, gather


def placed(x: Array, places: Array) -> Array:
    """The reverse of `gather`: each value goes to its place. `places` are permutations."""
    xp = namespace(x)
    if is_numpy(x):
        moved = np.empty(x.shape, x.dtype)
        offsets = np.arange(0, x.size, x.shape[1])[:, None]
        moved.reshape(-1)[places if len(x) == 1 else places + offsets] = x
        return moved
    members = arange(x.shape[0], x)[:, None]
    if is_jax(x):
        return xp.zeros_like(x).at[members, places].set(x, unique_indices=True)
    if is_torch(x) or is_cupy(x):
        moved = xp.empty_like(x)
        moved[members, places] = x
        return moved
    return gather(x, xp.argsort(places, axis=-1))


def count_below(ascending: Array, values: Array) -> Array:
    """How many of each member's `ascending` values are less than each of its `values`."""
    if is_numpy(ascending) and len(ascending) == 1:
        return np.searchsorted(ascending[0], values)
    places = first_reaching(ascending, values)
    return namespace(places).where(ascending[:, -1:] < values, places + 1, places)


def widest_float(x: Array) -> Array:
    """`x` in float64 where the device has it, so that counts of pairs are exact."""
    xp = namespace(x)
    if is_jax(x):
        return xp.astype(x, float)  # JAX's default
    has_float64 = "float64" in xp.__array_namespace_info__().dtypes(device=device(x))
    return xp.astype(x, xp.float64 if has_float64 else xp.float32, copy=False)
