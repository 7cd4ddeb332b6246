"""Full precision on PyTorch, whatever the user has set for training."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch

_FULL = ("ieee", "none")  # "none" is read only where no setting above it says otherwise


def _switches() -> list[Any]:
    """What has a setting of its own for float32 products, from PyTorch 2.9."""
    found = (getattr(x, "matmul", None) for x in (torch.backends.cuda, torch.backends.mkldnn))
    return [x for x in found if hasattr(x, "fp32_precision")]


def _overall() -> str | None:
    """The older setting for all devices, which cannot be read once the newer ones contradict it."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


def _is_lowered() -> bool:
    is_lowered = any(x.fp32_precision not in _FULL for x in _switches())
    return is_lowered or _overall() in ("high", "medium")


def _raise_precision() -> Callable[[], None]:
    """Turn TF32 and bfloat16 products off, and return what turns them on again."""
    overall, before = _overall(), [(x, x.fp32_precision) for x in _switches()]
    # The older setting is hidden while it is contradicted, and shows once the newer are full.
    for switch, _ in before:
        switch.fp32_precision = "ieee"
    overall = overall or _overall()
    if overall not in (None, "highest"):
        torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        if _is_lowered():  # anew, by another thread, whose choice stands
            return
        if overall not in (None, "highest"):
            torch.set_float32_matmul_precision(overall)
        for switch, value in before:
            switch.fp32_precision = "none"  # one that inherited its value must go on doing so
            if switch.fp32_precision != value:
                switch.fp32_precision = value

    return restore


class _Products:
    """The precision of products belongs to the process, so the last call to end restores it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._callers: list[int] = []
        self._restore: Callable[[], None] | None = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._lock.acquire,
                after_in_parent=self._lock.release,
                after_in_child=self._after_fork,
            )

    @contextlib.contextmanager
    def in_full(self) -> Iterator[None]:
        with self._lock:
            if _is_lowered():
                self._restore = _raise_precision()
            self._callers.append(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._callers.remove(threading.get_ident())
                self._restore_if_last()

    def _restore_if_last(self) -> None:
        if self._restore is not None and not self._callers:
            self._restore()
            self._restore = None

    def _after_fork(self) -> None:
        """The other threads' calls never end in the child."""
        self._callers = [x for x in self._callers if x == threading.get_ident()]
        self._restore_if_last()
        self._lock.release()


_products = _Products()


@contextlib.contextmanager
def full_precision(like: torch.Tensor) -> Iterator[None]:
    """No autocast in this thread, and no TF32 or bfloat16 in products."""
    kind = like.device.type
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    with (
        _products.in_full(),
        torch.autocast(kind, enabled=False) if casts else contextlib.nullcontext(),
    ):
        yield
