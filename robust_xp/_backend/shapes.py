"""Nearby shapes that share one of JAX's programs, on accelerators."""

from collections.abc import Callable
from typing import TypeVar

from .arrays import Array, is_compiled_by_call, is_jax
from .threads import on_cpu

Result = TypeVar("Result")

_SIGNIFICANT_BITS = 3  # four lengths in each octave, so padding adds less than a quarter
# Padding and its mask slow every call, and save only a compilation, so large work keeps its shape.
_MOST_ENTRIES = 2**22


def shares_programs(x: Array) -> bool:
    """Whether to pad the data `x`: a small, eager JAX array on one accelerator."""
    if not is_jax(x) or on_cpu(x) or not is_compiled_by_call(x):
        return False
    return len(x.devices()) == 1 and x.size <= _MOST_ENTRIES


def padded_length(length: int) -> int:
    """The least of 1 to 8, 10, 12, 14, 16, 20, 24, ... that is at least `length`."""
    step = 1 << max(length.bit_length() - _SIGNIFICANT_BITS, 0)
    return -(-length // step) * step


def as_one_program(
    function: Callable[..., Result], like: Array, /, *trees: object, **sizes: int
) -> Result:
    """``function(*trees, **sizes)``, which JAX would otherwise compile operation by operation."""
    if not is_jax(like):
        return function(*trees, **sizes)
    from .on_jax import run_compiled

    return run_compiled(function, *trees, **sizes)
