"""The values of a study, gathered from its chunks in any order and then summarised."""

import collections
import functools
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._util.status import Status
from ._chunks import FAILURES, Chunk
from ._results import Cell, Results
from ._summaries import ratio, summarise

_BYTES_IN_MEMORY = 2**20
_VALUES_IN_A_BLOCK = 2**16
# Values are stored XORed with these bits, so that the zeros of a gap in the file read as NaN.
_NAN_BITS = np.float64(np.nan).view(np.uint64)


class Layout(NamedTuple):
    """What a table has to know of a study."""

    n_replications: int
    seed: int
    chunk_sizes: dict[str, int]  # by scenario
    parameters: dict[str, dict[str, Any]]  # by scenario
    estimators: list[str]
    summaries: dict[str, tuple[str, str | None]]  # by measure, with an efficiency's baseline


class Table:
    """The cells of finished scenarios, and the tallies of those under way."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._tallies: dict[str, _Tally] = {}
        self._cells: dict[tuple[str, str, str], Cell] = {}
        self._messages: dict[tuple[str, str], str] = {}
        self._n_missing: dict[tuple[str, str], int] = {}
        self._versions: set[str] = set()
        self._finished: set[str] = set()

    def add(self, scenario: str, start: int, chunk: Chunk) -> None:
        """Take in the chunk whose first replication is number `start`."""
        tally = self._tally(scenario)
        tally.add(start, chunk)
        self._versions.update(outcome.version for outcome in chunk.values())
        if not any(map(tally.n_missing, self._layout.estimators)):
            self.finish(scenario)

    def finish(self, scenario: str) -> None:
        """Summarise a scenario with the chunks that it has, unless that is done."""
        if scenario in self._finished:
            return
        self._finished.add(scenario)
        tally = self._tally(scenario)
        for name in self._layout.estimators:
            for label, (summary, baseline) in self._layout.summaries.items():
                self._cells[scenario, name, label] = tally.cell(name, label, summary, baseline)
            if n_missing := tally.n_missing(name):
                self._n_missing[scenario, name] = n_missing
        self._messages |= {(scenario, name): text for name, text in tally.messages().items()}
        self._tallies.pop(scenario).close()

    def results(self) -> Results:
        layout, versions = self._layout, tuple(sorted(self._versions))
        if len(versions) > 1:
            warnings.warn(
                f"This study mixes chunks fitted by versions {' and '.join(versions)} of "
                "robust_xp, whose estimates may differ. For the fits of one version, use a new "
                "checkpoint.",
                stacklevel=3,
            )
        cells = {
            (scenario, name, label): self._cells[scenario, name, label]
            for scenario in layout.chunk_sizes
            for name in layout.estimators
            for label in layout.summaries
        }
        return Results(
            layout.n_replications,
            layout.seed,
            dict(sorted(self._messages.items())),
            cells,
            layout.parameters,
            versions,
            self._n_missing,
            layout.chunk_sizes,
        )

    def close(self) -> None:
        for tally in self._tallies.values():
            tally.close()

    def _tally(self, scenario: str) -> "_Tally":
        if scenario not in self._tallies:
            self._tallies[scenario] = _Tally(self._layout.n_replications)
        return self._tallies[scenario]


class _Tally:
    """A temporary file that holds every replication's values at a place of their own.

    The summaries so depend neither on the order in which chunks arrive nor on their number.
    """

    def __init__(self, n_replications: int) -> None:
        self._n_replications, self._n_reached, self._n_bytes = n_replications, 0, 0
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._widths: dict[tuple[str, str], int] = {}
        self._starts: dict[tuple[str, str], int] = {}
        self._counts: dict[str, np.ndarray] = collections.defaultdict(
            lambda: np.zeros(len(Status), np.int64)
        )
        self._messages: dict[str, tuple[bool, int, str]] = {}

    def add(self, start: int, chunk: Chunk) -> None:
        for name, outcome in chunk.items():
            for label, values in outcome.values.items():
                # Without one fit, the width of a measure is not known.
                if not np.isnan(values).all():
                    self._write((name, label), start, values)
            self._counts[name] += np.bincount(outcome.status, minlength=len(Status))
            self._n_reached = max(self._n_reached, start + len(outcome.status))
            if outcome.message is not None:
                ranked = not outcome.has_raised, start, outcome.message
                self._messages[name] = min(ranked, self._messages.get(name, ranked))

    def n_missing(self, estimator: str) -> int:
        return self._n_replications - int(self._counts[estimator].sum())

    def cell(self, estimator: str, label: str, kind: str, baseline: str | None) -> Cell:
        column = functools.partial(self._blocks, (estimator, label))
        if baseline is None:
            summary = summarise(column, kind)
        else:
            summary = ratio(functools.partial(self._blocks, (baseline, label)), column, kind)
        counts = self._counts[estimator].tolist()
        return Cell(
            summary.value,
            summary.stderr,
            n_used=summary.n_used,
            n_failed=sum(counts[status] for status in FAILURES),
            n_exact_fit=counts[Status.EXACT_FIT],
            n_max_iter=counts[Status.MAX_ITER],
        )

    def messages(self) -> dict[str, str]:
        return {name: ranked[-1] for name, ranked in self._messages.items()}

    def close(self) -> None:
        self._file.close()

    def _write(self, key: tuple[str, str], start: int, values: np.ndarray) -> None:
        width = values.shape[1]
        if key not in self._widths:
            self._widths[key], self._starts[key] = width, self._n_bytes
            self._n_bytes += 8 * self._n_replications * width
            if self._n_bytes > _BYTES_IN_MEMORY:
                self._file.rollover()
        if width != self._widths[key]:
            raise ValueError(f"The length of the measure {key[1]!r} differs between chunks.")
        self._file.seek(self._starts[key] + 8 * start * width)
        self._file.write((values.astype(np.float64).view(np.uint64) ^ _NAN_BITS).tobytes())

    def _blocks(self, key: tuple[str, str]) -> Iterator[np.ndarray]:
        width = self._widths.get(key, 1)
        length = max(_VALUES_IN_A_BLOCK // max(self._widths.values(), default=1), 1)
        for start in range(0, self._n_reached, length):
            bits = np.zeros((min(length, self._n_reached - start), width), np.uint64)
            if key in self._starts:
                self._file.seek(self._starts[key] + 8 * start * width)
                self._file.readinto(bits.data.cast("B"))
            yield (bits ^ _NAN_BITS).view(np.float64)
