"""PyTorch's array API namespace, with the decompositions that a device may lack, as MPS does."""

from typing import Any

import array_api_compat.torch as compat

from . import jacobi

_linalg: Any = compat.linalg  # type: ignore[attr-defined]


def __getattr__(name: str) -> Any:
    globals()[name] = getattr(compat, name)
    return globals()[name]


class _Linalg:
    def __getattr__(self, name: str) -> Any:
        return getattr(_linalg, name)

    def eigh(self, x: Any) -> Any:
        try:
            return _linalg.eigh(x)
        except NotImplementedError:
            return jacobi.eigh(x)

    def eigvalsh(self, x: Any) -> Any:
        try:
            return _linalg.eigvalsh(x)
        except NotImplementedError:
            return jacobi.eigh(x)[0]

    def qr(self, x: Any, **options: Any) -> Any:
        return _on_cpu_if_lacking("qr", x, options)

    def svd(self, x: Any, **options: Any) -> Any:
        return _on_cpu_if_lacking("svd", x, options)


def _on_cpu_if_lacking(name: str, x: Any, options: dict[str, Any]) -> Any:
    """Products alone would lose half the digits of these, and MPS shares the CPU's memory."""
    function = getattr(_linalg, name)
    try:
        return function(x, **options)
    except NotImplementedError:
        return tuple(part.to(x.device) for part in function(x.cpu(), **options))


linalg = _Linalg()
