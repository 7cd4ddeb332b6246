"""JAX's arrays on the CPU as NumPy's, and back, with nothing compiled."""

import jax
import numpy as np
from jax import numpy as jnp

from .arrays import Array, is_traced, is_tracing

is_transforming = is_tracing

# Of one array. NumPy summarises a fit of this size sooner than JAX compiles the summary.
_MOST_COPIED_BYTES = 16 * 2**20


def _is_on_cpu(x: Array) -> bool:
    return x.device.platform == "cpu"


def numpy_view(x: Array, may_copy: bool) -> np.ndarray | None:
    """None unless `x` has values, all on one device: a CPU, unless they may be copied."""
    if is_traced(x) or not isinstance(x.sharding, jax.sharding.SingleDeviceSharding):
        return None
    if not (_is_on_cpu(x) or (may_copy and x.nbytes <= _MOST_COPIED_BYTES)):
        return None
    if is_float(x) and x.dtype.itemsize < 4:  # NumPy has no bfloat16
        return np.asarray(x).astype(np.float32)
    is_real = isinstance(x.dtype, np.dtype) and x.dtype.kind in "biuf"
    return np.asarray(x).view() if is_real else None


def from_numpy(x: np.ndarray, shape: tuple[int, ...], like: Array) -> Array:
    """`x`, broadcast to `shape`, which stays on the device of `like` only if `like` must."""
    x = x if x.shape == shape else np.array(np.broadcast_to(x, shape), order="C")
    if like.committed:
        return jax.device_put(x, like.device)
    with jax.default_device(like.device):
        return jax.device_put(x)


def is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def default_float_size() -> int:
    return 8 if jax.config.jax_enable_x64 else 4


def seed_of(key: Array) -> int:
    """The words of a key as one integer, so that ``jax.random.key(s)`` means the seed s."""
    if is_traced(key):
        raise TypeError(
            "rng is traced, but subsets are drawn on the host before the fit is compiled. Pass an "
            "integer, or a key that was made outside jax.jit or jax.vmap."
        )
    with jax.ensure_compile_time_eval():
        is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        words = np.asarray(jax.random.key_data(key) if is_typed else key)
    if words.ndim != 1 or words.dtype != np.uint32:
        raise TypeError(
            f"rng must be one JAX key, not an array of {key.dtype} with the shape {key.shape}. "
            "All members of a stack share one seed."
        )
    return int.from_bytes(words.astype(">u4").tobytes(), "big")
