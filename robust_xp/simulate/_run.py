"""The runner of a study."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Generator, Iterator, Mapping
from numbers import Integral
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .._backend import host_seed
from .._backend.settings import Block, settings
from .._data import check_count
from .._util.types import Seed
from ._checkpoint import Checkpoint, size_of
from ._chunks import Chunk, Methods, Task, draw
from ._executors import check_executor, computed
from ._lock import locked
from ._manifest import Manifest, manifest_of, stored_study
from ._measures import Measure, Relative, as_measure, default_measures
from ._placement import Placement
from ._results import Results
from ._scenarios import Sample, Scenario, parameters_of
from ._tally import Layout, Table

MAX_REPLICATIONS = 10**9

# The default chunks are part of what a seed means.
_MOST_REPLICATIONS_IN_A_CHUNK = 250
_MOST_VALUES_IN_A_CHUNK = 2**21
_SECONDS_BEFORE_A_BAR = 2.0
# A study in which nothing fits this many data sets of any scenario has a mistake in it.
_REPLICATIONS_ON_TRIAL = 100


def run(
    scenarios: Mapping[str, Scenario],
    estimators: Mapping[str, Callable[..., Any]],
    *,
    measures: Mapping[str, Measure | Callable[..., object]] | None = None,
    n_replications: int = 1000,
    rng: Seed = 0,
    chunk_size: int | None = None,
    xp: ModuleType | None = None,
    device: object = None,
    dtype: object = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Results:
    """Fit every estimator to the same samples of every scenario, and summarise the fits.

    Samples are drawn, fitted and measured in chunks, so memory does not grow with
    `n_replications`. The table depends on `rng` and `chunk_size`, but not on the executor, its
    workers or interruptions. A `FitWarning` is not given: the results count and show its cause.
    They also count the replications on which an estimator raises, and keep its first message.

    Parameters
    ----------
    scenarios : dict of functions
        ``scenario(rng, size)`` draws `size` data sets with a NumPy generator, and returns a
        `Sample`, or just ``X`` or ``(X, y)``. See `grid`, `regression` and `multivariate`.
    estimators : dict of functions
        ``estimator(X, y)`` or ``estimator(X)`` fits a stack. The built-in measures read the
        result's `params`, `location` or `covariance`, or take an array as the first two. For
        an estimator of one data set, see `each`.
    measures : dict, optional
        Each is a `Measure` or a function ``(fit, sample)``. By default `bias` and `mse` for
        regression, and `median_error` and `nonsphericity` for location and scatter.
    n_replications : int
        Data sets for each scenario.
    rng : int, Generator or None
        Whatever `numpy.random.default_rng` takes. None takes a checkpoint's seed, or a fresh one.
    chunk_size : int, optional
        Data sets in one stack. By default at most 250, and fewer if they are large. A GPU wants
        many thousands. A study that resumes or grows keeps its checkpoint's.
    xp, device : optional
        The array library, such as ``jax.numpy``, ``cupy`` or ``torch``, and its device. Samples
        are drawn on the host and moved there.
    dtype : {"float64", "float32"}, optional
        By default float64, if the library offers it.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where chunks are computed; by default here, one after another. It is left open.
    checkpoint : path, optional
        A folder that keeps finished chunks. The same call then resumes where it stopped, and one
        with more replications, scenarios or estimators computes only what is new. See also `load`.
    progress : bool
        Show a bar once the work has taken two seconds, if tqdm is installed.

    Returns
    -------
    Results

    Raises
    ------
    ValueError
        If `checkpoint` holds a different study. The message names what differs.
    RuntimeError
        If another run is using `checkpoint`, or the executor cancels or loses a chunk.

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
        chunk_size = check_count("chunk_size", chunk_size)
    check_executor(executor)
    placement = Placement.resolve(xp, device, dtype)
    folder = None if checkpoint is None else Path(checkpoint).expanduser()

    with contextlib.ExitStack() as stack:
        stored = store = None
        if folder is not None:
            stored_study(folder)  # a folder that is no checkpoint is refused before it is locked
            stack.enter_context(locked(folder))
            stored = stored_study(folder)
        seed = stored["seed"] if stored and rng is None else _seed(rng)

        # One data set from each scenario shows its mistakes before any work is done.
        most, has_response = {}, set()
        for name, scenario in scenarios.items():
            sample = draw(name, scenario, seed, 0, 1)
            most[name] = _most_in_a_chunk(sample)
            has_response.add(sample.y is not None)
        if measures is None and len(has_response) > 1:
            raise ValueError("Some scenarios have a y and some have none. Run them as two studies.")
        placement.place(sample)
        chosen = _measures(default_measures(sample) if measures is None else measures, estimators)

        methods = Methods(seed, estimators, chosen, placement)
        layout = Layout(
            n_replications,
            seed,
            _chunk_sizes(chunk_size, most, n_replications, stored),
            {name: parameters_of(scenario) for name, scenario in scenarios.items()},
            list(estimators),
            {name: (x.summary, getattr(x, "baseline", None)) for name, x in chosen.items()},
        )
        if folder is not None:
            store = Checkpoint.open(folder, stored, manifest_of(layout, scenarios, methods))
        compute = functools.partial(
            computed, scenarios=scenarios, methods=methods, executor=executor, folder=folder
        )
        table = stack.enter_context(contextlib.closing(Table(layout)))
        with _progress_bar(progress, n_replications * len(scenarios)) as advance:
            _fill(table, layout, compute, store, advance)
        return table.results()


_Compute = Callable[[Iterator[Task]], Generator[tuple[Task, Chunk], None, None]]


def _tasks(layout: Layout, n_first: int) -> Iterator[Task]:
    """The chunks that hold the first replications of each scenario."""
    for name, size in layout.chunk_sizes.items():
        for number, start in enumerate(range(0, min(n_first, layout.n_replications), size)):
            length = min(size, layout.n_replications - start)
            yield Task(name, number, length, tuple(layout.estimators))


def _fill(
    table: Table,
    layout: Layout,
    compute: _Compute,
    store: Checkpoint | None,
    advance: Callable[[int], object],
) -> None:
    def kept(task: Task) -> Chunk:
        chunk = {} if store is None else store.load(task.name, task.number)
        # The samples depend on a chunk's size, so one that has grown is drawn anew.
        return chunk if size_of(chunk) == task.size else {}

    def add(task: Task, chunk: Chunk) -> None:
        table.add(task.name, task.number * layout.chunk_sizes[task.name], chunk)
        advance(task.size)

    def unfinished() -> Iterator[Task]:
        for task in _tasks(layout, layout.n_replications):
            chunk = kept(task)
            if missing := tuple(name for name in task.estimators if name not in chunk):
                earlier[task.name, task.number] = chunk
                yield task._replace(estimators=missing)
            else:
                add(task, chunk)

    earlier: dict[tuple[str, int], Chunk] = {}
    is_first = True
    with contextlib.closing(compute(unfinished())) as chunks:
        for task, new in chunks:
            chunk = earlier.pop((task.name, task.number)) | new
            if is_first and all(outcome.is_void for outcome in chunk.values()):
                _raise_if_nothing_fits(layout, compute)
            is_first = False
            if store is not None:
                store.save(task.name, task.number, chunk)
            add(task, chunk)


def _raise_if_nothing_fits(layout: Layout, compute: _Compute) -> None:
    """Let an estimator's exception through, with its traceback, if the table would be empty."""
    with contextlib.closing(compute(_tasks(layout, _REPLICATIONS_ON_TRIAL))) as chunks:
        if not all(outcome.is_void for _, chunk in chunks for outcome in chunk.values()):
            return
    list(compute(iter([next(_tasks(layout, 1))._replace(raises=True)])))


def _named(what: str, functions: object) -> dict[str, Any]:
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


def _measures(measures: object, estimators: Mapping[str, object]) -> dict[str, Measure]:
    chosen = {name: as_measure(x) for name, x in _named("measures", measures).items()}
    for name, measure in chosen.items():
        if isinstance(measure, Relative) and measure.baseline not in estimators:
            raise ValueError(
                f"The baseline of the measure {name!r} is {measure.baseline!r}, but the estimators "
                f"are {', '.join(map(repr, estimators))}."
            )
    return chosen


def _seed(rng: object) -> int:
    rng = host_seed(rng)
    generator = np.random.default_rng(rng)
    return int(rng) if isinstance(rng, Integral) else int.from_bytes(generator.bytes(16), "little")


def _most_in_a_chunk(sample: Sample) -> int:
    """How many such data sets a chunk has room for."""
    return max(_MOST_VALUES_IN_A_CHUNK // max(math.prod(np.shape(sample.X)), 1), 1)


def _chunk_sizes(
    chosen: int | None, most: dict[str, int], n_replications: int, stored: Manifest | None
) -> dict[str, int]:
    if chosen is not None:
        return dict.fromkeys(most, chosen)
    # Chunks as nearly equal as may be, so that JAX seldom compiles for a second shape.
    sizes = {}
    for name, room in most.items():
        n_chunks = math.ceil(n_replications / min(room, _MOST_REPLICATIONS_IN_A_CHUNK))
        sizes[name] = math.ceil(n_replications / n_chunks)
    kept = {x["name"]: x["chunk_size"] for x in stored["scenarios"]} if stored else {}
    if kept.items() <= sizes.items():
        return sizes
    # New scenarios follow the stored ones, so that one `chunk_size` repeats the whole study.
    shared = max(kept.values())
    return {x: kept.get(x, shared if shared <= most[x] else sizes[x]) for x in most}


@contextlib.contextmanager
def _progress_bar(wanted: bool, total: int) -> Iterator[Callable[[int], object]]:
    bar = None
    if wanted and settings.progress:
        with contextlib.suppress(ImportError):
            from tqdm.auto import tqdm

            bar = tqdm(total=total, unit=" samples", delay=_SECONDS_BEFORE_A_BAR)
    # The fits inside show no bars of their own.
    with contextlib.nullcontext() if bar is None else bar, Block({"progress": False}):
        yield (lambda count: None) if bar is None else bar.update
