"""Warnings that point at the caller's line, or that a caller gathers into one."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from types import FrameType

from .._util.status import FitWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collected = contextvars.ContextVar[list[str] | None]("collected", default=None)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Fits made inside add their warnings to the list instead. This is safe on threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Give a `FitWarning` that points at the caller's line."""
    messages = _collected.get()
    if messages is not None:
        messages.append(message)
        return
    warnings.warn(message, FitWarning, stacklevel=user_frame()[1])


def user_frame() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and its stack level for the caller's warning."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and _is_internal(frame):
        frame, level = frame.f_back, level + 1
    return frame, level


def _is_internal(frame: FrameType) -> bool:
    """Whether `frame` is this package's, or that of the wrapper that keeps `torch.compile` out."""
    is_wrapper = frame.f_globals.get("__name__") == "torch._dynamo.eval_frame"
    return is_wrapper or frame.f_code.co_filename.startswith(_PACKAGE)
