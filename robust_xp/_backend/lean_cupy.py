"""CuPy's array API namespace, without the wrappers that wait for the device.

array-api-compat writes `sign` and `clip` through boolean masks, whose counts go to the host.
"""

import array_api_compat.cupy as compat
import cupy


def __getattr__(name: str) -> object:
    return getattr(compat, name)


def sign(x: cupy.ndarray) -> cupy.ndarray:
    return cupy.where(cupy.isnan(x), x, cupy.sign(x))


def clip(
    x: cupy.ndarray,
    min: cupy.ndarray | float | None = None,
    max: cupy.ndarray | float | None = None,
) -> cupy.ndarray:
    x = x if min is None else cupy.maximum(x, min)
    return x if max is None else cupy.minimum(x, max)
