"""Chunks computed here, on a `concurrent.futures` executor or on a Dask cluster."""

import itertools
import pickle
import queue
from collections.abc import Generator, Iterator
from concurrent.futures import Future
from typing import Any

from ._chunks import Chunk, Task

# Enough to keep a large cluster busy, and a bound on the chunks that wait in memory.
_MOST_IN_FLIGHT = 1024


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        # A Dask client. Impure tasks get a key of their own, and need no hashing.
        return executor.get_executor(pure=False)
    if executor is None or (hasattr(executor, "submit") and not isinstance(executor, type)):
        return executor
    raise TypeError(
        f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
    )


def computed(tasks: Iterator[Task], executor: Any) -> Generator[tuple[Task, Chunk], None, None]:
    """Each task with its chunk, as it finishes. Closing the iterator cancels the rest."""
    if executor is None:
        yield from ((task, task()) for task in tasks)
        return
    pending: dict[Future[Chunk], Task] = {}
    finished: queue.SimpleQueue[Future[Chunk]] = queue.SimpleQueue()
    try:
        while True:
            for task in itertools.islice(tasks, _MOST_IN_FLIGHT - len(pending)):
                future = executor.submit(_compute, _Parcel(task))
                pending[future] = task
                future.add_done_callback(finished.put)
            if not pending:
                return
            future = finished.get()
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


class _Parcel:
    """A task that travels by cloudpickle, if that is installed, so that it may hold lambdas."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def __getstate__(self) -> bytes:
        try:
            from cloudpickle import dumps
        except ImportError:
            from pickle import dumps
        try:
            return dumps(self.task)
        except Exception as error:
            error.add_note(
                "A study must pickle to reach other processes. Lambdas and local functions need "
                "the package cloudpickle, and a device that does not pickle must be left as None."
            )
            raise

    def __setstate__(self, state: bytes) -> None:
        self.task = pickle.loads(state)


def _compute(parcel: _Parcel) -> Chunk:
    return parcel.task()
