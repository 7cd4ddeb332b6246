"""A progress bar for calls that turn out to be long.

A call only counts its work. One thread, which lives while calls are running, draws the bars, so a
short call pays for no bar, and a single long fit still shows its clock.
"""

import contextvars
import os
import sys
import threading
import time
from typing import Any, Self

from .pool import start_thread
from .settings import settings

_SECONDS_BEFORE_A_BAR = 3.0
_SECONDS_BETWEEN_DRAWINGS = 0.2

_current = contextvars.ContextVar["Progress | None"]("progress", default=None)


class Progress:
    """The `total` fits of a ``with`` block, or None if they cannot be counted.

    Only the outermost block has a bar. Those directly inside it count towards it, up to its
    `ceiling`, which it may raise step by step.
    """

    def __init__(self, total: int | None) -> None:
        self.total, self.done, self.ceiling = total, 0, 0
        self._bar: Any = None
        self._is_watched = False

    def advance(self, count: int) -> None:
        with _watcher.lock:
            self.done += count
            if self._outer is not None and self._outer.done < self._outer.ceiling:
                self._outer.done = min(self._outer.done + count, self._outer.ceiling)

    def __enter__(self) -> Self:
        self._outer = _current.get()
        self._token = _current.set(self)
        if self._outer is None and _is_interactive() and settings.progress:
            self._start, self._is_watched = time.time(), True
            _watcher.watch(self)
        return self

    def __exit__(self, *error: object) -> None:
        _current.reset(self._token)
        if self._is_watched:
            with _watcher.lock:
                _watcher.running.discard(self)
                if self._bar is not None:
                    self._bar.close()

    def draw(self) -> None:
        if time.time() - self._start < _SECONDS_BEFORE_A_BAR:
            return
        if self._bar is None:
            from tqdm import tqdm  # its text shows in notebooks too, with no need of widgets

            clock = None if (self.total or 0) > 1 else "{desc}: {elapsed}"
            self._bar = tqdm(
                desc="Fitting", total=self.total, unit=" fits", leave=False, bar_format=clock
            )
            self._bar.start_t = self._start
        self._bar.n = min(self.done, self.total or 0)
        self._bar.refresh()


def _is_interactive() -> bool:
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


class _Watcher:
    def __init__(self) -> None:
        self.reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.reset)

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.running: set[Progress] = set()
        self._is_awake = False

    def watch(self, progress: Progress) -> None:
        with self.lock:
            self.running.add(progress)
            if not self._is_awake:  # if no thread can start, there is no bar
                self._is_awake = start_thread(self._run, daemon=True) is not None

    def _run(self) -> None:
        while True:
            time.sleep(_SECONDS_BETWEEN_DRAWINGS)
            with self.lock:
                if not self.running:
                    self._is_awake = False
                    return
                for progress in list(self.running):
                    try:
                        progress.draw()
                    except ImportError:
                        self.running.discard(progress)


_watcher = _Watcher()
