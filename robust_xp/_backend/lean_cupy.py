"""CuPy's array API namespace, without the wrappers that wait for the device.

array-api-compat writes `sign` and `clip` through boolean masks, whose counts go to the host.
"""

from typing import Any

import array_api_compat.cupy as compat
import cupy


def __getattr__(name: str) -> Any:
    return getattr(compat, name)


def sign(x: Any) -> Any:
    return cupy.where(cupy.isnan(x), x, cupy.sign(x))


def clip(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else cupy.maximum(x, min)
    return x if max is None else cupy.minimum(x, max)
