"""The threads that share a call's tiles on the CPU."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, is_jax, is_numpy, is_traced
from .pool import Pool
from .settings import settings

Item = TypeVar("Item")
Result = TypeVar("Result")

_this_thread = threading.local()


def on_cpu(like: Array) -> bool:
    if is_jax(like):
        import jax

        if is_traced(like):  # it has no device yet
            return jax.default_backend() == "cpu"
        return all(device.platform == "cpu" for device in like.devices())
    return is_numpy(like)


def free_threads(like: Array) -> int:
    """How many threads may work on `like` from here. A worker starts none of its own."""
    is_worker = getattr(_this_thread, "is_worker", False)
    is_served = is_numpy(like) or (not is_traced(like) and on_cpu(like))
    return settings.n_threads if is_served and not is_worker else 1


@contextlib.contextmanager
def workers(like: Array) -> Iterator[None]:
    """One pool for all `map_on_threads` inside, whose threads start when they are first needed."""
    is_inside = getattr(_this_thread, "pool", None) or getattr(_this_thread, "is_worker", False)
    if is_inside or is_traced(like) or not on_cpu(like):
        yield
        return
    pool = _this_thread.pool = Pool(
        settings.n_threads, initializer=lambda: setattr(_this_thread, "is_worker", True)
    )
    try:
        # BLAS's own threads gain little on such thin products, and spin on the cores afterwards.
        with single_threaded_blas(), pool:
            yield
    finally:
        _this_thread.pool = None


def map_on_threads(
    function: Callable[[Item], Result], starts: Iterable[Item], like: Array
) -> Iterator[Result]:
    """`map`, inside `workers`. Each call has the caller's context, and so its settings."""
    if free_threads(like) == 1:
        return map(function, starts)
    context = contextvars.copy_context()
    return _this_thread.pool.map(lambda start: context.copy().run(function, start), starts)


@functools.cache
def keep_freed_memory() -> None:
    """Once it has freed a block this large, glibc reuses smaller ones rather than fault them in."""
    np.empty(30 * 2**20, np.uint8)


class _Blas:
    """BLAS's own threads, held at one by a single call at a time.

    Most builds have one limit for the process, so a call that overlaps the holder leaves it alone.
    The holder itself lifts it: threadpoolctl ignores any other thread, and MKL has one for each.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holder: int | None = None
        self._limit = contextlib.ExitStack()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._lock.acquire,
                after_in_parent=self._lock.release,
                after_in_child=self._after_fork,
            )

    @functools.cached_property
    def _controller(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def single_threaded(self) -> Iterator[None]:
        with self._lock:
            holds = self._holder is None
            if holds:
                self._limit.enter_context(self._controller.limit(limits=1))
                self._holder = threading.get_ident()
        try:
            yield
        finally:
            if holds:
                self._lift()

    def _lift(self) -> None:
        with self._lock:
            self._holder = None
            self._limit.close()

    def _after_fork(self) -> None:
        """The holder's call ends in the parent, and never in the child."""
        self._lock.release()
        self._lift()


single_threaded_blas = _Blas().single_threaded
