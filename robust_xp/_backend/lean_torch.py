"""PyTorch's array API namespace, with the decompositions that a device may lack, as MPS does."""

import builtins
import math
from collections.abc import Callable
from typing import Any

import array_api_compat.torch as compat
from torch import Tensor

from . import jacobi
from .settings import settings
from .trees import tree_map

_linalg: Any = compat.linalg  # type: ignore[attr-defined]

# On CUDA a batched `eigh` is reported to fail above about 31,000 matrices, and to take up to this
# much workspace for each.
_MOST_IN_CUDA_EIGH, _CUDA_EIGH_BYTES = 2**14, 550_000


def __getattr__(name: str) -> object:
    globals()[name] = getattr(compat, name)
    return globals()[name]


class _Linalg:
    def __getattr__(self, name: str) -> object:
        return getattr(_linalg, name)

    def eigh(self, x: Tensor) -> tuple[Tensor, ...]:
        try:
            return _in_batches(_linalg.eigh, x)
        except NotImplementedError:
            return jacobi.eigh(x)

    def eigvalsh(self, x: Tensor) -> Tensor:
        try:
            return _in_batches(_linalg.eigvalsh, x)
        except NotImplementedError:
            return jacobi.eigh(x)[0]

    def qr(self, x: Tensor, **options: Any) -> tuple[Tensor, ...]:
        return _on_cpu_if_lacking("qr", x, options)

    def svd(self, x: Tensor, **options: Any) -> tuple[Tensor, ...]:
        return _on_cpu_if_lacking("svd", x, options)


def _in_batches(function: Callable[[Tensor], object], x: Tensor) -> Any:
    """An eigenvalue `function` of a stack, on CUDA within its limit and the memory budget."""
    stack = tuple(x.shape[:-2])
    # This module takes on the namespace's `min` and `max` when they are first used.
    most = builtins.min(settings.memory_budget // _CUDA_EIGH_BYTES or 1, _MOST_IN_CUDA_EIGH)
    if math.prod(stack) <= most or x.device.type != "cuda":
        return function(x)
    parts = [function(batch) for batch in x.flatten(end_dim=-3).split(most)]
    parts = [tuple(part) if isinstance(part, tuple) else part for part in parts]
    return tree_map(lambda *pieces: compat.concat(pieces).unflatten(0, stack), *parts)


def _on_cpu_if_lacking(name: str, x: Tensor, options: dict[str, object]) -> Any:
    """Products alone would lose half the digits of these, and MPS shares the CPU's memory."""
    function = getattr(_linalg, name)
    try:
        return function(x, **options)
    except NotImplementedError:
        return tuple(part.to(x.device) for part in function(x.cpu(), **options))


linalg = _Linalg()
