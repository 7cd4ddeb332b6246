"""A pool that makes do with the threads that it can start, even none.

`ThreadPoolExecutor` raises if the system refuses a thread, and takes no work once the main thread
has ended, so it would fail a fit in an `atexit` handler or on a thread that outlives the main one.
"""

import collections
import mmap
import queue
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_ADDRESS_SPACE_FOR_A_THREAD = 256 * 2**20  # its stack, its heap in glibc, and a buffer in BLAS


def _has_room(n_threads: int) -> bool:
    """Whether a limit on the address space (``ulimit -v``) leaves room for so many threads.

    Without it, `Thread.start` can wait for ever, and glibc and OpenBLAS can end the process.
    """
    if sys.platform == "linux":
        try:
            size = n_threads * _ADDRESS_SPACE_FOR_A_THREAD
            mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE, prot=0).close()  # addresses, not memory
        except (OSError, OverflowError):
            return False
    return True


def start_thread(
    target: Callable[[], None], daemon: bool | None = None, n_siblings: int = 0
) -> threading.Thread | None:
    """A running thread, or None if the system has no room for it beside its `n_siblings`."""
    if sys.is_finalizing() or not _has_room(n_siblings + 1):
        return None
    thread = threading.Thread(target=target, daemon=daemon)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


class Pool:
    """Up to `size` threads, which start when needed, call `initializer`, and end with the block."""

    def __init__(self, size: int, initializer: Callable[[], None] = lambda: None) -> None:
        self._size, self._initializer = size, initializer
        self._threads: list[threading.Thread] = []
        self._tasks = queue.SimpleQueue[Callable[[], None] | None]()
        self._is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """Drop the tasks that have not begun, and wait for the others."""
        self._is_closed = True
        self._tasks.put(None)
        for thread in self._threads:
            thread.join()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The results in order. If there is no thread, the caller computes each as it reads it."""
        items = list(items)
        self._grow(len(items))
        if not self._threads:
            return map(function, items)
        futures = collections.deque(self._submit(function, item) for item in items)
        return (futures.popleft().result() for _ in items)  # a result that was read can be freed

    def _grow(self, n_tasks: int) -> None:
        while len(self._threads) < min(self._size, n_tasks):
            thread = start_thread(self._serve, n_siblings=len(self._threads))
            if thread is None:
                self._size = len(self._threads)
            else:
                self._threads.append(thread)

    def _submit(self, function: Callable[[Item], Result], item: Item) -> Future[Result]:
        future = Future[Result]()

        def task() -> None:
            try:
                future.set_result(function(item))
            except BaseException as error:
                future.set_exception(error)

        self._tasks.put(task)
        return future

    def _serve(self) -> None:
        self._initializer()
        while (task := self._tasks.get()) is not None and not self._is_closed:
            task()
            del task  # it holds its result
        self._tasks.put(None)  # wakes the next thread
