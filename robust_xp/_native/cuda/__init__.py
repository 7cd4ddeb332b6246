"""Fused CUDA kernels, which stand in for functions of the array code on CuPy's arrays.

They ship as source, and CuPy compiles them at first use. `launching` passes arrays to them,
`checking` tests each against the array code before it is trusted, and `primitives` connects those
that serve `_backend`. Higher layers connect theirs in a `kernels.py`.
"""

from . import primitives
from .checking import KERNELS, Cases, Kernel, Normal, kernel_of
from .launching import MOST_COORDINATES, Launch, NotServed

__all__ = [
    "KERNELS",
    "MOST_COORDINATES",
    "Cases",
    "Kernel",
    "Launch",
    "Normal",
    "NotServed",
    "kernel_of",
    "primitives",
]
