"""Compiling the kernels, and passing arrays to them."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._backend import Array, constant, indices

SOURCES = ("block.cuh", "order.cu", "linalg.cu", "candidates.cu", "outlyingness.cu")
C_TYPES: dict[np.dtype, str] = {np.dtype(np.float64): "double", np.dtype(np.float32): "float"}

MOST_ROWS = 2048  # that one block takes: twice as many, with their places, overflow shared memory
MOST_COORDINATES = 13  # a warp's matrices then fill it, and matrix products become efficient
_MOST_SHARED_BYTES = 48 * 2**10  # what every device gives a block without being asked
_MOST_BLOCKS = 2**31 - 1
_WARP, _MOST_THREADS = 32, 256


class NotServed(Exception):
    """The kernel does not take these arguments, so the array code must."""


def source() -> str:
    return "\n".join(Path(__file__).with_name(name).read_text("utf-8") for name in SOURCES)


def compiler_options(dtype: np.dtype) -> tuple[str, ...]:
    return "--std=c++17", f"-DREAL={C_TYPES[dtype]}"


@functools.cache
def compiled_module(device: int, dtype: np.dtype) -> Callable[[str], Callable[..., None]] | str:
    """The kernels by name on the current `device`, or else the error, which is not tried again.

    CuPy keeps what it compiles on disk.
    """
    try:
        module = sys.modules["cupy"].RawModule(code=source(), options=compiler_options(dtype))
        module.compile()
    except Exception as error:  # CuPy has many, for a compiler or a driver that fails
        return f"{type(error).__name__}: {error}"
    return functools.cache(module.get_function)


class Launch:
    """One kernel's arrays and launch, in the float dtype of `like`.

    A kernel sees only addresses, so each input is checked here against the shape that it expects.
    A Python integer is passed as an ``int``, a NumPy one as it is, and None as a null pointer.
    """

    def __init__(self, name: str, like: Array) -> None:
        self._name, self._like, self._cupy = name, like, sys.modules["cupy"]

    def reals(self, x: Array | None, *shape: int) -> Array | None:
        return self._input(x, self._like.dtype, shape)

    def flags(self, x: Array | None, *shape: int) -> Array | None:
        return self._input(x, np.dtype(bool), shape)

    def integers(self, x: Array | int, *shape: int) -> Array:
        if isinstance(x, int):
            x = indices(x, self._like)
        if x.dtype.kind != "i":
            raise NotServed
        return self._input(x.astype(np.int64, copy=False), np.dtype(np.int64), shape)

    def table(self, values: np.ndarray) -> Array:
        """A small array from the host."""
        return self._cupy.ascontiguousarray(constant(values, self._like))

    def output(self, *shape: int, dtype: type | None = None) -> Array:
        if 0 in shape:
            raise NotServed
        return self._cupy.empty(shape, dtype or self._like.dtype)

    def _input(self, x: Array | None, dtype: np.dtype, shape: tuple[int, ...]) -> Array | None:
        if x is None:
            return None
        if not isinstance(x, self._cupy.ndarray) or x.dtype != dtype or x.ndim > len(shape):
            raise NotServed
        if x.shape != shape:
            if any(n not in (1, m) for n, m in zip(x.shape[::-1], shape[::-1], strict=False)):
                raise NotServed
            x = self._cupy.broadcast_to(x, shape)
        return x if x.flags.c_contiguous else self._cupy.ascontiguousarray(x)

    @staticmethod
    def padded(n_rows: int) -> int:
        """The power of two that holds the rows which one block takes."""
        if not 0 < n_rows <= MOST_ROWS:
            raise NotServed
        return 1 << (n_rows - 1).bit_length()

    def by_blocks(self, count: int, length: int, *arguments: object, bytes_each: int = 0) -> None:
        """One block for each of `count` items, with a thread for every two of its `length` values.

        Shared memory has `bytes_each` for every padded value, or else just what a reduction needs.
        """
        padded = self.padded(length)
        threads = min(max(padded // 2, _WARP), _MOST_THREADS)
        shared = padded * bytes_each + threads * self._like.dtype.itemsize
        self._run(count, threads, shared, arguments)

    def by_threads(self, count: int, *arguments: object, own_entries: int = 0) -> None:
        """One thread for each of `count` items, with `own_entries` of shared memory."""
        own_bytes, threads = own_entries * self._like.dtype.itemsize, _MOST_THREADS // 2
        while threads > _WARP and threads * own_bytes > _MOST_SHARED_BYTES // 2:
            threads //= 2
        self._run(-(-count // threads), threads, threads * own_bytes, arguments)

    def _run(self, blocks: int, threads: int, shared: int, arguments: tuple[object, ...]) -> None:
        if shared > _MOST_SHARED_BYTES or blocks > _MOST_BLOCKS:
            raise NotServed
        module = compiled_module(self._like.device.id, self._like.dtype)
        assert not isinstance(module, str)  # the kernel's check has seen to that
        kernel = module(self._name)
        kernel((blocks,), (threads,), tuple(map(self._as_c, arguments)), shared_mem=shared)

    def _as_c(self, value: object) -> object:
        if value is None:
            return np.uintp(0)
        if isinstance(value, int):
            return np.int32(value)
        return self._like.dtype.type(value) if isinstance(value, float) else value
