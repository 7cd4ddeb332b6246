"""The devices of the array libraries that are installed."""

import functools
import importlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array


class Device(NamedTuple):
    name: str
    dtype: type[np.floating]  # the widest float that it offers
    array: Callable[[np.ndarray], Array]


class Library(NamedTuple):
    name: str
    state: str  # its version, or why it cannot be used
    devices: tuple[Device, ...] = ()


def _jax_devices(jax: ModuleType) -> Iterator[Device]:
    dtype = np.float64 if jax.config.jax_enable_x64 else np.float32
    for device in jax.local_devices():
        name = f"{device} ({device.device_kind})".removesuffix(" (cpu)")
        yield Device(name, dtype, functools.partial(jax.device_put, device=device))


def _torch_devices(torch: ModuleType) -> Iterator[Device]:
    names = {"cpu": "cpu"}
    for kind in ("cuda", "xpu"):
        module: Any = getattr(torch, kind, None)
        for i in range(module.device_count() if module and module.is_available() else 0):
            names[f"{kind}:{i}"] = f"{kind}:{i} ({module.get_device_name(i)})"
    if torch.backends.mps.is_available():
        names["mps"] = "mps"
    for device, name in names.items():
        dtype = np.float32 if device == "mps" else np.float64
        yield Device(name, dtype, functools.partial(torch.asarray, device=device))


def _cupy_devices(cupy: ModuleType) -> Iterator[Device]:
    def array(index: int, x: np.ndarray) -> Array:
        with cupy.cuda.Device(index):
            return cupy.asarray(x)

    runtime = cupy.cuda.runtime
    for i in range(runtime.getDeviceCount() if cupy.is_available() else 0):
        name = runtime.getDeviceProperties(i)["name"].decode()
        yield Device(f"cuda:{i} ({name})", np.float64, functools.partial(array, i))


# JAX comes last, since it takes most of a GPU's memory when it starts.
LIBRARIES = {"cupy": _cupy_devices, "torch": _torch_devices, "jax": _jax_devices}


def find_library(name: str) -> Library:
    try:
        module = importlib.import_module(name)
        return Library(name, module.__version__, tuple(LIBRARIES[name](module)))
    except Exception as error:  # each library has its own errors for a missing driver
        if isinstance(error, ModuleNotFoundError) and error.name == name:
            return Library(name, "is not installed")
        return Library(name, f"does not start: {' '.join(str(error).split())}")
