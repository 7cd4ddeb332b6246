"""The library, device and dtype in which a study's samples are fitted."""

import contextlib
import importlib
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from .._backend import Array, namespace, to_host
from ._scenarios import Sample


@dataclass(frozen=True)
class Placement:
    """Where samples are fitted. The library goes by its name, as a module does not pickle."""

    library: str
    device: object
    dtype: str

    @classmethod
    def resolve(cls, xp: ModuleType | None, device: object, dtype: Any) -> "Placement":
        xp = np if xp is None else xp
        if not (hasattr(xp, "asarray") and hasattr(xp, "__name__")):
            raise TypeError(f"xp must be an array library, such as jax.numpy or cupy, not {xp!r}.")
        if dtype is None:
            dtype = "float64" if cls(xp.__name__, device, "float64")._is_offered() else "float32"
        names = ("float32", "float64")
        name = next((x for x in names if dtype is getattr(xp, x)), None)
        with contextlib.suppress(TypeError):
            name = name or np.dtype(dtype).name
        if name not in names:
            raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
        return cls(xp.__name__, device, name)

    def place(self, sample: Sample) -> Sample:
        if not self._is_offered():
            raise ValueError(
                f"The study is in {self.dtype}, which {self.library} does not offer on this device "
                "or in this process. Pass dtype='float32', or for JAX set JAX_ENABLE_X64=1 on "
                "every worker."
            )
        return Sample(**{k: x if x is None else self._array(x) for k, x in vars(sample).items()})

    def _is_offered(self) -> bool:
        """JAX narrows a float64 that it lacks, and other libraries raise."""
        try:
            probe = self._array(np.zeros(1))
        except Exception:
            # What fails in float32 too is a fault of the device or the library.
            replace(self, dtype="float32")._array(np.zeros(1))
            return False
        return probe.dtype == getattr(namespace(probe), self.dtype)

    def _array(self, x: Array) -> Array:
        x = to_host(x)
        xp = namespace(importlib.import_module(self.library).asarray(0))
        return xp.asarray(x.astype(bool if x.dtype == bool else self.dtype), device=self.device)
