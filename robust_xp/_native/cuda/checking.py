"""A kernel is used only once it has matched the array code, on that device and in that dtype."""

import sys
import textwrap
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ..._backend import Array, numerics, to_host, tree_map
from ..._backend.arrays import is_cupy
from ..._backend.fusion import Fusable
from ..._backend.settings import Block, settings
from ..._backend.trees import first_leaf, leaves
from ..._data.warning import user_frame
from .launching import C_TYPES, NotServed, compiled_module

# ``normal(*shape)`` gives seeded normal values ``(members, *shape)``, in the dtype to be checked.
Normal: TypeAlias = Callable[..., np.ndarray]
# The arguments of each call that is checked, in NumPy. The first is of a typical size.
Cases: TypeAlias = Iterator[tuple[Any, ...]]

_CHECKED_MEMBERS = 3
_LONGEST_REASON = 300  # characters of a compiler's log
# On gaps over 1 + |expected|. The cases are well conditioned, and only the order of sums differs.
_TOLERANCES = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 2e-4}

KERNELS: list["Kernel"] = []
_one_warning = threading.Lock()  # whoever takes it warns, and never gives it back


class Kernel:
    """The way from the arguments of a `stage` to a CUDA kernel, and the cases that check it."""

    def __init__(
        self,
        stage: Fusable[..., Any],
        adapter: Callable[..., Any],
        cases: Callable[[Normal], Cases],
        like: int,
    ) -> None:
        self.name = stage.definition.__qualname__.lstrip("_")
        self.stage, self.adapter, self._cases, self._like = stage, adapter, cases, like
        self._faults: dict[tuple[int, np.dtype], str | None] = {}

    def __call__(self, *arguments: object, **options: object) -> object:
        like = first_leaf(arguments[self._like])
        if not (is_cupy(like) and settings.compiled and like.dtype in C_TYPES):
            return None
        if fault := self.fault(like.device.id, like.dtype):
            if _one_warning.acquire(blocking=False):
                warnings.warn(
                    f"The CUDA kernel for {self.name} {fault}. The slower array code runs in its "
                    "place, with the same results. `python -m robust_xp` checks every kernel.",
                    RuntimeWarning,
                    stacklevel=user_frame()[1],
                )
            return None
        try:
            return self.adapter(*arguments, **options)
        except NotServed:
            return None

    def cases(self, n_members: int, dtype: np.dtype) -> Cases:
        rng = np.random.default_rng(0)
        return self._cases(lambda *shape: rng.normal(size=(n_members, *shape)).astype(dtype))

    def fault(self, device: int, dtype: np.dtype) -> str | None:
        """Why the kernel cannot be used there, or None if it can. It is checked once."""
        if (device, dtype) not in self._faults:
            with sys.modules["cupy"].cuda.Device(device):
                self._faults[device, dtype] = self.check(dtype)
        return self._faults[device, dtype]

    def check(self, dtype: np.dtype) -> str | None:
        """Compare the kernel on the current device with the array code on NumPy."""
        cupy = sys.modules["cupy"]
        if isinstance(module := compiled_module(cupy.cuda.Device().id, dtype), str):
            return f"does not compile ({_one_line(module)})"
        for case in self.cases(_CHECKED_MEMBERS, dtype):
            with Block({"compiled": False}), numerics(np.empty(0)):
                expected = self.stage.definition(*case)
                try:
                    found = self.adapter(*tree_map(cupy.asarray, case))
                    found = tree_map(to_host, found)
                except MemoryError:
                    raise
                except Exception as error:  # CuPy has many, for a launch that fails
                    return f"does not run ({type(error).__name__}: {_one_line(str(error))})"
            if not _agree(leaves(found), leaves(expected), _TOLERANCES[dtype]):
                return f"disagrees with the array code in {dtype}"
        return None


def _one_line(message: str) -> str:
    return textwrap.shorten(message, _LONGEST_REASON)


def _agree(found: list[Array], expected: list[Array], tolerance: float) -> bool:
    return len(found) == len(expected) and all(
        (x.shape, x.dtype) == (y.shape, y.dtype)
        and np.allclose(x, y, rtol=tolerance, atol=tolerance, equal_nan=True)
        for x, y in zip(found, expected, strict=True)
    )


def kernel_of(
    stage: Any, cases: Callable[[Normal], Cases], like: int = 0
) -> Callable[[Callable[..., Any]], None]:
    """Register an adapter, which takes the arguments of `stage` and may raise `NotServed`.

    It is tried if the first array in the argument at the place `like` is one of CuPy's floats.
    """

    def register(adapter: Callable[..., Any]) -> None:
        stage.kernel = Kernel(stage, adapter, cases, like)
        KERNELS.append(stage.kernel)

    return register
