"""Each kernel's check and time on each of CuPy's devices, for ``python -m robust_xp``."""

import sys
import time
from collections.abc import Callable

import numpy as np

from ..._backend import numerics, tree_map
from ..._backend.settings import Block
from ..._backend.trees import first_leaf
from .checking import KERNELS, Kernel
from .launching import C_TYPES

_TIMED_CALLS = 3  # the best counts, since the first may compile


def report_kernels(n_members: int) -> int:
    """Print a line for each kernel and device, and return how many fail their check."""
    cuda, n_failed = sys.modules["cupy"].cuda, 0
    width = max(len(kernel.name) for kernel in KERNELS) + 2
    for index in range(cuda.runtime.getDeviceCount()):
        print(f"\nCUDA kernels on cuda:{index}, timed on {n_members:,} members in float64")
        print(f"{'':{width}}      kernel  array code")
        for kernel in KERNELS:
            fault = next(filter(None, (kernel.fault(index, dtype) for dtype in C_TYPES)), None)
            if fault:
                n_failed += 1
                print(f"{kernel.name:{width}}NOT USED: it {fault}", flush=True)
                continue
            with cuda.Device(index) as device:
                fused, plain = _milliseconds(kernel, n_members, device.synchronize)
            print(f"{kernel.name:{width}}{fused:9.3f} ms{plain:9.3f} ms  agrees", flush=True)
    return n_failed


def _milliseconds(kernel: Kernel, n_members: int, wait: Callable[[], None]) -> tuple[float, float]:
    """The times of the kernel and of the array code, on the current device."""
    case = tree_map(sys.modules["cupy"].asarray, next(kernel.cases(n_members, np.dtype(float))))

    def timed(function: Callable[..., object]) -> float:
        wait()
        start = time.perf_counter()
        function(*case)
        wait()
        return 1e3 * (time.perf_counter() - start)

    def best(function: Callable[..., object], compiled: bool) -> float:
        with Block({"compiled": compiled}), numerics(first_leaf(case)):
            return min(timed(function) for _ in range(_TIMED_CALLS))

    return best(kernel.adapter, True), best(kernel.stage.definition, False)
