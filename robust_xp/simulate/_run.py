"""The runner of a study."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from .._data import check_count
from ._checkpoint import Checkpoint, stored_study
from ._chunks import Chunk, Placement, Task, draw
from ._executors import as_executor, computed
from ._identity import describe
from ._measures import Measure, Relative, as_measure, default_measures
from ._results import Cell, Results
from ._scenarios import Sample, Scenario, parameters_of
from ._tally import Tally

MAX_REPLICATIONS = 10**9

# The default chunks are part of what a seed means.
_MOST_REPLICATIONS_IN_A_CHUNK = 250
_MOST_VALUES_IN_A_CHUNK = 2**21
_SECONDS_BEFORE_A_BAR = 2.0


def run(
    scenarios: Mapping[str, Scenario],
    estimators: Mapping[str, Callable[..., Any]],
    *,
    measures: Mapping[str, Measure | Callable[..., Any]] | None = None,
    n_replications: int = 1000,
    rng: Any = 0,
    chunk_size: int | None = None,
    xp: Any = None,
    device: Any = None,
    dtype: Any = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Results:
    """Fit every estimator to the same samples of every scenario, and summarise the fits.

    Samples are drawn, fitted and measured in chunks, so memory does not grow with
    `n_replications`. The table depends on `rng` and `chunk_size`, but not on the executor, its
    workers or interruptions. A `FitWarning` is not given: the results count and show its cause.

    Parameters
    ----------
    scenarios : dict of functions
        ``scenario(rng, size)`` draws `size` data sets with a NumPy generator, and returns a
        `Sample`, or just ``X`` or ``(X, y)``. See `grid`, `regression` and `multivariate`.
    estimators : dict of functions
        ``estimator(X, y)`` or ``estimator(X)`` fits a stack. The built-in measures read the
        result's `params`, `location` or `covariance`, or take an array as the first two.
    measures : dict, optional
        Each is a `Measure` or a function ``(fit, sample)``. By default `bias` and `mse` for
        regression, and `median_error` and `nonsphericity` for location and scatter.
    n_replications : int
        Data sets for each scenario.
    rng : int, Generator or None
        Whatever `numpy.random.default_rng` takes. None takes a checkpoint's seed, or a fresh one.
    chunk_size : int, optional
        Data sets in one stack. By default at most 250, and fewer if they are large. A GPU wants
        many thousands.
    xp, device : optional
        The array library, such as ``jax.numpy``, ``cupy`` or ``torch``, and its device. Samples
        are drawn on the host and moved there.
    dtype : {"float64", "float32"}, optional
        By default float64, if the library offers it.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where chunks are computed; by default here, one after another. It is left open.
    checkpoint : path, optional
        A folder that keeps finished chunks. The same call then resumes where it stopped.
    progress : bool
        Show a bar once the work has taken two seconds, if tqdm is installed.

    Returns
    -------
    Results

    Raises
    ------
    ValueError
        If `checkpoint` holds a different study. The message names what differs.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from robust_xp import simulate as sim
    >>> scenarios = sim.grid(sim.regression, n=40, p=2, contamination=0.2, outliers="leverage")
    >>> estimators = {"LS": sim.least_squares, "MM": rx.mm_regression}
    >>> results = sim.run(scenarios, estimators, n_replications=50, progress=False)
    >>> [round(results[name, "LS", "bias"].value, 1) for name in scenarios]
    [0.5]
    """
    scenarios, estimators = _named("scenarios", scenarios), _named("estimators", estimators)
    n_replications = check_count("n_replications", n_replications)
    if n_replications > MAX_REPLICATIONS:
        raise ValueError(
            f"n_replications={n_replications:,} is past the limit of {MAX_REPLICATIONS:,}. Run "
            "several studies with different seeds."
        )
    if chunk_size is not None:
        chunk_size = min(check_count("chunk_size", chunk_size), n_replications)
    executor, placement = as_executor(executor), Placement.resolve(xp, device, dtype)
    folder = None if checkpoint is None else Path(checkpoint).expanduser()
    stored = None if folder is None else stored_study(folder)
    seed = stored["seed"] if stored and rng is None else _seed(rng)

    # One data set from each scenario shows its mistakes before any work is done.
    chunk_sizes, has_response = {}, set()
    for name, scenario in scenarios.items():
        sample = draw(name, scenario, seed, 0, 1)
        chunk_sizes[name] = chunk_size or _default_chunk_size(sample, n_replications)
        has_response.add(sample.y is not None)
    if measures is None and len(has_response) > 1:
        raise ValueError("Some scenarios have a y and some have none. Run them as two studies.")
    placement.place(sample)
    chosen = _measures(default_measures(sample) if measures is None else measures, estimators)

    store = None
    if folder is not None:
        study = {
            "n_replications": n_replications,
            "seed": seed,
            "dtype": placement.dtype,
            "scenarios": [x | {"chunk_size": chunk_sizes[x["name"]]} for x in _entries(scenarios)],
            "estimators": _entries(estimators),
            "measures": _entries(chosen),
        }
        store = Checkpoint(folder, study)

    task = functools.partial(
        Task, seed=seed, estimators=estimators, measures=chosen, placement=placement
    )
    tasks = (
        task(name, index, min(size, n_replications - start), scenario=scenarios[name])
        for name, size in chunk_sizes.items()
        for index, start in enumerate(range(0, n_replications, size))
    )
    with contextlib.closing(_Table(n_replications, chunk_sizes)) as table:
        with _progress_bar(progress, n_replications * len(scenarios)) as advance:
            _fill(table, tasks, executor, store, advance)
        keys = [(s, e, m) for s in scenarios for e in estimators for m in chosen]
        return Results(
            n_replications,
            seed,
            dict(sorted(table.warnings.items())),
            {key: table.cells[key] for key in keys},
            {name: parameters_of(scenario) for name, scenario in scenarios.items()},
        )


class _Table:
    """The cells of finished scenarios, and the tallies of those under way."""

    def __init__(self, n_replications: int, chunk_sizes: dict[str, int]) -> None:
        self.cells: dict[tuple[str, str, str], Cell] = {}
        self.warnings: dict[tuple[str, str], str] = {}
        self._n_replications, self._chunk_sizes = n_replications, chunk_sizes
        self._tallies: dict[str, Tally] = {}

    def add(self, task: Task, chunk: Chunk) -> None:
        if task.name not in self._tallies:
            self._tallies[task.name] = Tally(self._n_replications, chunk)
        tally = self._tallies[task.name]
        tally.add(task.index * self._chunk_sizes[task.name], chunk)
        if tally.n_missing:
            return
        for name, label in chunk.values:
            self.cells[task.name, name, label] = tally.cell(name, label, task.measures[label])
        self.warnings |= {(task.name, name): text for name, text in tally.warnings().items()}
        self._tallies.pop(task.name).close()

    def close(self) -> None:
        for tally in self._tallies.values():
            tally.close()


def _fill(
    table: _Table,
    tasks: Iterator[Task],
    executor: Any,
    store: Checkpoint | None,
    advance: Callable[[int], Any],
) -> None:
    def unfinished() -> Iterator[Task]:
        for task in tasks:
            chunk = None if store is None else store.load(task.name, task.index, task.size)
            if chunk is None:
                yield task
            else:
                table.add(task, chunk)
                advance(task.size)

    with contextlib.closing(computed(unfinished(), executor)) as chunks:
        for task, chunk in chunks:
            if store is not None:
                store.save(task.name, task.index, chunk)
            table.add(task, chunk)
            advance(task.size)


def _named(what: str, functions: Any) -> dict[str, Any]:
    if not isinstance(functions, Mapping):
        raise TypeError(f"{what} must be a dictionary from names to functions, not {functions!r}.")
    if not functions:
        raise ValueError(f"{what} is empty.")
    for name, function in functions.items():
        if not isinstance(name, str):
            raise TypeError(f"The names of {what} must be strings, not {name!r}.")
        if not (callable(function) or (what == "measures" and isinstance(function, Measure))):
            kind = type(function).__name__
            raise TypeError(f"{what}[{name!r}] must be a function, but its type is {kind}.")
    return dict(functions)


def _measures(measures: Any, estimators: Mapping[str, Any]) -> dict[str, Measure]:
    chosen = {name: as_measure(x) for name, x in _named("measures", measures).items()}
    for name, measure in chosen.items():
        if isinstance(measure, Relative) and measure.baseline not in estimators:
            raise ValueError(
                f"The baseline of the measure {name!r} is {measure.baseline!r}, but the estimators "
                f"are {', '.join(map(repr, estimators))}."
            )
    return chosen


def _entries(functions: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [{"name": name, "definition": describe(x)} for name, x in functions.items()]


def _seed(rng: Any) -> int:
    generator = np.random.default_rng(rng)
    return int(rng) if isinstance(rng, Integral) else int.from_bytes(generator.bytes(16), "little")


def _default_chunk_size(sample: Sample, n_replications: int) -> int:
    """Chunks as nearly equal as may be, so that JAX seldom compiles for a second shape."""
    fitting = _MOST_VALUES_IN_A_CHUNK // max(math.prod(np.shape(sample.X)), 1)
    n_chunks = math.ceil(n_replications / min(max(fitting, 1), _MOST_REPLICATIONS_IN_A_CHUNK))
    return math.ceil(n_replications / n_chunks)


@contextlib.contextmanager
def _progress_bar(wanted: bool, total: int) -> Iterator[Callable[[int], Any]]:
    bar = None
    if wanted:
        with contextlib.suppress(ImportError):
            from tqdm.auto import tqdm

            bar = tqdm(total=total, unit=" samples", delay=_SECONDS_BEFORE_A_BAR)
    with contextlib.nullcontext() if bar is None else bar:
        yield (lambda count: None) if bar is None else bar.update
