"""The array libraries that the tests run on, each with its strictest settings."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

import robust_xp as rx
from robust_xp._backend import to_host as host
from tests.helpers import cupy_stand_in

__all__ = ["NAMES", "Backend", "cupy_or_stand_in", "host", "load"]

NAMES = ["numpy", "strict", "torch", "jax", "cupy"]


class Backend(NamedTuple):
    name: str
    array: Callable  # from a NumPy array, keeping its dtype

    def owns(self, x):
        """Whether `x` is in this library and on its device."""
        probe = self.array(np.zeros(1, np.float32))
        if self.name == "numpy":
            return isinstance(x, np.ndarray | np.generic)
        return type(x) is type(probe) and x.device == probe.device


def _read_only(x):
    x = np.array(x)
    x.flags.writeable = False
    return x


@contextlib.contextmanager
def load(name, compiled=False):
    """The backend `name`, in float64 unless the name ends in 32.

    JAX and PyTorch run the array code, as on an accelerator, unless `compiled` lets them use NumPy.
    """
    if name == "numpy":
        yield Backend(name, _read_only)
    elif name in ("strict", "strict32"):
        xp = pytest.importorskip("array_api_strict")
        device = xp.Device("device1" if name == "strict" else "no_float64")
        with xp.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False):
            yield Backend(name, lambda x: xp.asarray(np.array(x), device=device))
    elif name in ("jax", "jax32"):
        jax = pytest.importorskip("jax")
        before = jax.config.jax_enable_x64
        jax.config.update("jax_enable_x64", name == "jax")
        try:
            with rx.config_context(compiled=compiled):
                yield Backend(name, jax.numpy.asarray)
        finally:
            jax.config.update("jax_enable_x64", before)
    elif name == "torch":
        torch = pytest.importorskip("torch")
        with rx.config_context(compiled=compiled):
            yield Backend(name, lambda x: torch.asarray(np.array(x)))
    else:
        cupy = cupy_or_stand_in()

        def array(x):  # on the last device, which is not the current one if there are several
            with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1):
                return cupy.asarray(x)

        yield Backend(name, array)


def cupy_or_stand_in():
    """CuPy if it has a GPU, and otherwise the stand-in that keeps to its functions."""
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
    with contextlib.suppress(RuntimeError):  # which it raises where there is no driver
        if cupy.is_available():
            return cupy
    return cupy_stand_in.install()
