"""The ways to fit NumPy arrays: the array code, and each instruction set that was built."""

from robust_xp import _native

PATHS = ["array", *_native.available()]
