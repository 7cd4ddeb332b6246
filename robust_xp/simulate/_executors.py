"""Chunks computed here, on a `concurrent.futures` executor or on a Dask cluster."""

import contextlib
import itertools
import pickle
import queue
import uuid
import warnings
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future
from pathlib import Path
from typing import Any

from .._backend.pool import Pool
from .._backend.settings import Block, block_settings, settings
from .._backend.threads import single_threaded_blas
from ._chunks import Chunk, Methods, Task, compute, sample_for
from ._scenarios import Sample, Scenario, is_built_in

# Enough to keep a large cluster busy, and a bound on the chunks that wait in memory.
_MOST_IN_FLIGHT = 1024
# Each waits in memory for its fit.
_MOST_DRAWN_AT_ONCE = 4
# A Dask client that closes tells its futures' callbacks nothing, so they are also polled.
_SECONDS_BETWEEN_POLLS = 1.0


def check_executor(executor: Any) -> None:
    if not (executor is None or (hasattr(executor, "submit") and not isinstance(executor, type))):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )


def computed(
    tasks: Iterator[Task],
    *,
    scenarios: Mapping[str, Scenario],
    methods: Methods,
    executor: Any,
    folder: Path | None,
) -> Generator[tuple[Task, Chunk], None, None]:
    """Each task with its chunk, as it finishes. Closing the iterator cancels the rest."""
    if executor is None:
        yield from _computed_here(tasks, scenarios, methods)
        return
    sender = _Sender(executor, scenarios, methods)
    pending: dict[Future, Task] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    loss: Exception | None = None
    try:
        # Held throughout, as tasks on this process's threads would hand the limit to and fro.
        with single_threaded_blas():
            while loss is None:
                for task in itertools.islice(tasks, _MOST_IN_FLIGHT - len(pending)):
                    try:
                        future = sender.submit(task)
                    except Exception as error:
                        if not (_is_loss(error) or "after shutdown" in str(error)):
                            raise
                        loss = error
                        break
                    pending[future] = task
                    future.add_done_callback(finished.put)
                if loss is None and not pending:
                    return
                for future in _done(pending, finished, wait=loss is None):
                    task = pending.pop(future)
                    try:
                        chunk = future.result()
                    except Exception as error:
                        if not _is_loss(error):
                            raise
                        loss = loss or error
                    else:
                        yield task, chunk
    finally:
        sender.cancel(list(pending))
    raise _how_to_resume(loss, folder) from loss


def _computed_here(
    tasks: Iterator[Task], scenarios: Mapping[str, Scenario], methods: Methods
) -> Iterator[tuple[Task, Chunk]]:
    """Built-in scenarios are drawn on several threads, and a user's code stays on this one.

    Drawing and fitting take turns: a thread that drew during a fit would only hold the fit up.
    """

    def sample(task: Task) -> Sample:
        return sample_for(task, scenarios[task.name], methods)

    is_ours = all(map(is_built_in, scenarios.values()))
    count = min(settings.n_threads, _MOST_DRAWN_AT_ONCE) if is_ours else 1
    with Pool(count) as pool:
        while batch := list(itertools.islice(tasks, count)):
            others = pool.map(sample, batch[1:])
            for task, drawn in zip(batch, [sample(batch[0]), *others], strict=True):
                yield task, compute(task, drawn, methods)


class _Sender:
    """Submits tasks. A scenario is pickled once, and goes to a Dask cluster once."""

    def __init__(self, executor: Any, scenarios: Mapping[str, Scenario], methods: Methods) -> None:
        self._executor, self._scenarios, self._methods = executor, scenarios, methods
        self._is_dask = hasattr(executor, "get_executor")
        self._shared: Any = None
        self._scenario: tuple[str, Any, str] | None = None  # tasks come scenario by scenario
        self._settings = block_settings() | ({} if settings.compiled else {"compiled": False})
        self._n_workers = getattr(executor, "_max_workers", None)

    def submit(self, task: Task) -> Future:
        if self._shared is None:
            self._shared = self._send(self._methods)
        if self._scenario is None or self._scenario[0] != task.name:
            self._scenario = task.name, self._send(self._scenarios[task.name]), uuid.uuid4().hex
        _, scenario, group = self._scenario
        order = _Order(task, self._settings, self._n_workers)
        # Dask spreads tasks over its workers if their keys make them a group with few inputs.
        key = {"key": (f"chunk-{group}", task.number)} if self._is_dask else {}
        return self._executor.submit(_work, order, scenario, self._shared, **key)

    def cancel(self, futures: list[Future]) -> None:
        if not self._is_dask:
            for future in futures:
                future.cancel()
        elif futures:
            with contextlib.suppress(Exception):  # the cluster may be gone
                self._executor.cancel(futures)

    def _send(self, content: Any) -> Any:
        parcel = _Parcel(content)
        if not self._is_dask:
            return parcel
        # A task, which the scheduler can run again. Scattered data is lost with its worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            parcel.pack()
            return self._executor.submit(_hold, parcel, pure=False)


class _Parcel:
    """An object that travels by cloudpickle, if that is installed, so that it may hold lambdas."""

    def __init__(self, content: Any) -> None:
        self._content = content
        self._packed: bytes | None = None

    def open(self) -> Any:
        if self._content is None:
            self._content = pickle.loads(self.pack())
        return self._content

    def pack(self) -> bytes:
        if self._packed is not None:
            return self._packed
        try:
            from cloudpickle import dumps
        except ImportError:
            from pickle import dumps
        try:
            packed = self._packed = dumps(self._content)
        except Exception as error:
            error.add_note(
                "A study must pickle to reach other processes. Lambdas and local functions need "
                "the package cloudpickle, and a device that does not pickle must be left as None."
            )
            raise
        return packed

    def __getstate__(self) -> bytes:
        return self.pack()

    def __setstate__(self, state: bytes) -> None:
        self._content, self._packed = None, state


class _Order:
    """A task with the caller's settings. Dask would take a tuple or a dataclass apart."""

    def __init__(self, task: Task, chosen: dict[str, Any], n_workers: int | None) -> None:
        self.task, self.settings, self.n_workers = task, chosen, n_workers


def _hold(parcel: _Parcel) -> _Parcel:
    return parcel


def _work(order: _Order, scenario: _Parcel, methods: _Parcel) -> Chunk:
    """A pool's workers share the threads. A task of Dask or another executor gets one core."""
    n_threads = order.settings.get("n_threads", settings.n_threads)
    share = max(n_threads // order.n_workers, 1) if order.n_workers else 1
    with Block(order.settings | {"n_threads": share}), single_threaded_blas():
        drawn = sample_for(order.task, scenario.open(), methods.open())
        return compute(order.task, drawn, methods.open())


def _done(
    pending: Mapping[Future, Task], finished: "queue.SimpleQueue[Future]", wait: bool
) -> list[Future]:
    """The futures that have ended: all of them, so that a loss takes no finished chunk with it."""
    ended = []
    with contextlib.suppress(queue.Empty):
        ended.append(finished.get(wait, _SECONDS_BETWEEN_POLLS))
        while True:
            ended.append(finished.get_nowait())
    return [x for x in ended if x in pending] or [x for x in pending if x.done()]


def _is_loss(error: Exception) -> bool:
    """Whether an error comes from the executor, and not from the study."""
    is_dasks = type(error).__module__.startswith("distributed.")
    return is_dasks or isinstance(error, CancelledError | BrokenExecutor)


def _how_to_resume(loss: Exception, folder: Path | None) -> Exception:
    advice = (
        "To be able to resume a study, pass checkpoint= a folder."
        if folder is None
        else f"The finished chunks are in the checkpoint {folder}. To resume, make the same call "
        "with a working executor."
    )
    cause = f"{type(loss).__name__}: {loss}".removesuffix(": ")
    kind = type(loss) if isinstance(loss, BrokenExecutor) else RuntimeError
    return kind(f"The executor cancelled or lost a chunk of the study ({cause}). {advice}")
