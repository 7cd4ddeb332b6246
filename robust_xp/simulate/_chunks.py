"""One chunk of one scenario: draw it, fit it with every estimator, and measure the fits."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import robust_xp

from .._backend import copy, is_array, on_input_device, to_host
from .._data import collected_warnings
from .._util.status import Status
from ._each import Each, Fits, stacked
from ._measures import Measure
from ._placement import Placement
from ._results import RAISED
from ._scenarios import Sample, Scenario, members_of

FAILURES = [Status.SINGULAR, Status.NON_FINITE]
_FAILURE_CODES = np.array(FAILURES)

# Faults of the machine, not of the data: a checkpoint must not keep them as failed fits.
_STOPPING = (MemoryError, ImportError)


class Outcome(NamedTuple):
    """What is kept of one estimator's fits of one chunk."""

    status: np.ndarray  # (size,)
    values: dict[str, np.ndarray]  # (size, width) for each measure, NaN for a failed fit
    message: str | None  # its first exception, or else its first warning
    version: str  # of this package, where the fits were made

    @property
    def has_raised(self) -> bool:
        return self.message is not None and self.message.startswith(RAISED)

    @property
    def is_void(self) -> bool:
        """Whether the estimator raised, and made no fit at all."""
        return self.has_raised and bool(np.all(self.status == Status.NON_FINITE))


Chunk = dict[str, Outcome]  # by the names of estimators


@dataclass(frozen=True)
class Methods:
    """What all the chunks of a study share."""

    seed: int
    estimators: dict[str, Callable[..., Any]]
    measures: dict[str, Measure]
    placement: Placement


class Task(NamedTuple):
    """A chunk of the scenario `name`, and the estimators that have yet to fit it."""

    name: str
    number: int
    size: int
    estimators: tuple[str, ...]
    raises: bool = False  # whether an estimator's exception stops the task


def sample_for(task: Task, scenario: Scenario, methods: Methods) -> Sample:
    return draw(task.name, scenario, methods.seed, task.number, task.size)


def compute(task: Task, drawn: Sample, methods: Methods) -> Chunk:
    sample = methods.placement.place(drawn)
    return {name: _outcome(name, task, drawn, sample, methods) for name in task.estimators}


def _outcome(name: str, task: Task, drawn: Sample, whole: Sample, methods: Methods) -> Outcome:
    def part(members: np.ndarray) -> Sample:
        is_whole = len(members) == task.size
        return whole if is_whole else methods.placement.place(members_of(drawn, members))

    where = f"estimator {name!r}, scenario {task.name!r}, chunk {task.number}"
    status = np.full(task.size, Status.NON_FINITE, np.int8)
    values: dict[str, np.ndarray] = {}
    errors: list[str] = []

    def attempt(function: Callable[..., object], *data: object, is_single: bool) -> object:
        """The fit, or `_NO_FIT`. An exception counts once it is traced to one data set."""
        try:
            with _noted(where):
                return function(*data)
        except Exception as error:
            if is_single and (task.raises or isinstance(error, _STOPPING)):
                raise
            if is_single and not errors:
                errors.append(f"{RAISED}{type(error).__name__}: {error}")
            return _NO_FIT

    estimator = methods.estimators[name]
    fitted = _one_by_one if isinstance(estimator, Each) else _by_halves
    with collected_warnings() as warnings:
        for members, sample, fit in fitted(estimator, np.arange(task.size), part, attempt):
            with _noted(where):
                status[members] = _status(fit, len(members))
            for label, measure in methods.measures.items():
                with _noted(f"measure {label!r}, {where}"):
                    found = _values(measure, fit, sample)
                    if label not in values:
                        values[label] = np.full((task.size, found.shape[1]), np.nan)
                    if found.shape[1] != values[label].shape[1]:
                        raise ValueError("The length of the measure differs between data sets.")
                    values[label][members] = found
    failed = (status[:, None] == _FAILURE_CODES).any(axis=1, keepdims=True)
    values = {x: np.where(failed, np.nan, values.get(x, np.nan)) for x in methods.measures}
    return Outcome(status, values, next(iter(errors + warnings), None), robust_xp.__version__)


_NO_FIT = object()
_Part = Callable[[np.ndarray], Sample]
_Fitted = Iterator[tuple[np.ndarray, Sample, Any]]


def _by_halves(
    estimator: Callable[..., object],
    members: np.ndarray,
    part: _Part,
    attempt: Callable[..., object],
) -> _Fitted:
    """Fit a stack, and if that raises each half of it, down to the data sets at fault."""
    sample = part(members)
    # Copies, so that an estimator that writes to its input harms no other.
    data = (copy(x) for x in (sample.X, sample.y) if x is not None)
    fit = attempt(estimator, *data, is_single=len(members) == 1)
    if fit is not _NO_FIT:
        if isinstance(fit, list) and all(is_array(x) or np.isscalar(x) for x in fit):
            fit = np.array([to_host(x) for x in fit])  # from a loop over the stack
        yield members, sample, fit
    elif len(members) > 1:
        for half in np.array_split(members, 2):
            yield from _by_halves(estimator, half, part, attempt)


def _one_by_one(
    estimator: Any, members: np.ndarray, part: _Part, attempt: Callable[..., Any]
) -> _Fitted:
    sample = part(members)
    stacks = [to_host(x) for x in (sample.X, sample.y) if x is not None]
    fits = {i: attempt(estimator.fit_one, *(x[i] for x in stacks), is_single=True) for i in members}
    if made := {i: fit for i, fit in fits.items() if fit is not _NO_FIT}:
        members = np.array(list(made))
        yield members, part(members), stacked(list(made.values()))


def draw(name: str, scenario: Scenario, seed: int, index: int, size: int) -> Sample:
    """Chunk `index` of a scenario. Its stream depends on nothing but the seed and the index."""
    rng = np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(index,))))
    with _noted(f"scenario {name!r}, called as scenario(rng, {size})"):
        sample = scenario(rng, size)
        if not isinstance(sample, Sample):
            sample = Sample(*sample) if isinstance(sample, tuple) else Sample(sample)
        for part in vars(sample).values():
            if np.ma.is_masked(part) or (isinstance(part, np.ndarray) and np.iscomplexobj(part)):
                raise TypeError("A sample must be real and unmasked. Use NaN for missing values.")
        shape = tuple(np.shape(sample.X))
        if len(shape) != 3 or shape[0] != size:
            raise ValueError(
                f"A scenario must return a stack: X, (X, y) or a Sample, with X of shape "
                f"({size}, n, p), not {shape}. For a fixed design use numpy.broadcast_to."
            )
        if sample.y is not None and tuple(np.shape(sample.y)) != shape[:2]:
            raise ValueError(f"y must have the shape {shape[:2]}, not {np.shape(sample.y)}.")
    return sample


@contextlib.contextmanager
def _noted(where: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"In the study's {where}.")
        raise


def _status(fit: object, size: int) -> np.ndarray:
    """The fit's own status, or for a fit that has none, whether its estimates are finite."""
    own = fit.statuses() if isinstance(fit, Fits) else getattr(fit, "status", None)
    if own is not None:
        status = to_host(own)
        if status.shape != (size,) or not set(status.tolist()) <= set(Status):
            raise ValueError(
                f"The fit's status must hold one robust_xp.Status for each of the {size} "
                f"replications, but has the shape {status.shape} and starts {status.ravel()[:3]}."
            )
        return status.astype(np.int8)
    names = ("params", "location", "covariance")
    estimates = [fit] if is_array(fit) else [getattr(fit, x) for x in names if hasattr(fit, x)]
    status = np.zeros(size, np.int8)
    for estimate in map(to_host, estimates):
        if estimate.shape[:1] != (size,):
            raise ValueError(
                f"An estimator gets a stack of {size} data sets and must return a stack of fits, "
                f"not one of the shape {estimate.shape}. For an estimator of one data set, use "
                "simulate.each."
            )
        status[~np.isfinite(estimate).reshape(size, -1).all(axis=1)] = Status.NON_FINITE
    return status


@on_input_device
def _values(measure: Measure, fit: object, sample: Sample) -> np.ndarray:
    size = sample.X.shape[0]
    values = to_host(measure.function(fit, sample))
    vector = values.ndim == 2 and (measure.summary == "rms_mean" or values.shape[1] == 1)
    if values.shape[:1] != (size,) or not (values.ndim == 1 or vector) or not values.size:
        raise ValueError(
            f"A measure must return one number for each replication, of the shape ({size},), "
            f"not {values.shape}."
        )
    return values.astype(np.float64, casting="same_kind").reshape(size, -1)
