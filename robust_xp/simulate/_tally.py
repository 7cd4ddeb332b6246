"""The values of one scenario, gathered from its chunks in any order and then summarised."""

import functools
import tempfile
from collections.abc import Iterator

import numpy as np

from .._status import Status
from ._chunks import FAILURES, Chunk
from ._measures import Measure, Relative
from ._results import Cell
from ._summaries import ratio, summarise

_BYTES_IN_MEMORY = 2**20
_VALUES_IN_A_BLOCK = 2**16


class Tally:
    """A temporary file that holds every replication's values at a place of their own.

    The summaries so depend neither on the order in which chunks arrive nor on their number.
    """

    def __init__(self, n_replications: int, first: Chunk) -> None:
        self._n_replications = self.n_missing = n_replications
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._widths = {key: values.shape[1] for key, values in first.values.items()}
        starts = 8 * n_replications * np.cumsum([0, *self._widths.values()])
        self._starts = dict(zip(self._widths, starts.tolist(), strict=False))
        if starts[-1] > _BYTES_IN_MEMORY:
            self._file.rollover()
        self._counts = {name: np.zeros(len(Status), np.int64) for name in first.status}
        self._warnings: dict[str, tuple[int, str]] = {}

    def add(self, start: int, chunk: Chunk) -> None:
        """Take in the chunk whose first replication is number `start`."""
        for key, values in chunk.values.items():
            if values.shape[1] != self._widths[key]:
                raise ValueError(f"The length of the measure {key[1]!r} differs between chunks.")
            self._file.seek(self._starts[key] + 8 * start * self._widths[key])
            self._file.write(values.astype(np.float64).tobytes())
        for name, status in chunk.status.items():
            self._counts[name] += np.bincount(status, minlength=len(Status))
        for name, message in chunk.warnings.items():
            self._warnings[name] = min((start, message), self._warnings.get(name, (start, message)))
        self.n_missing -= len(status)

    def cell(self, estimator: str, label: str, measure: Measure) -> Cell:
        column = functools.partial(self._blocks, (estimator, label))
        if isinstance(measure, Relative):
            baseline = functools.partial(self._blocks, (measure.baseline, label))
            summary = ratio(baseline, column, measure.summary)
        else:
            summary = summarise(column, measure.summary)
        counts = self._counts[estimator].tolist()
        return Cell(
            summary.value,
            summary.stderr,
            n_used=summary.n_used,
            n_failed=sum(counts[status] for status in FAILURES),
            n_exact_fit=counts[Status.EXACT_FIT],
            n_max_iter=counts[Status.MAX_ITER],
        )

    def warnings(self) -> dict[str, str]:
        return {name: message for name, (_, message) in self._warnings.items()}

    def close(self) -> None:
        self._file.close()

    def _blocks(self, key: tuple[str, str]) -> Iterator[np.ndarray]:
        width = self._widths[key]
        length = max(_VALUES_IN_A_BLOCK // max(self._widths.values()), 1)
        for start in range(0, self._n_replications, length):
            count = min(length, self._n_replications - start)
            self._file.seek(self._starts[key] + 8 * start * width)
            yield np.frombuffer(self._file.read(8 * count * width)).reshape(count, width)
