"""One chunk of one scenario: draw it, fit it with every estimator, and measure the fits."""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, copy, is_array, namespace, to_host
from .._data import collected_warnings
from .._status import Status
from ._measures import Measure
from ._scenarios import Sample, Scenario

FAILURES = [Status.SINGULAR, Status.NON_FINITE]


class Chunk(NamedTuple):
    """What is kept of a chunk's fits, by the names of estimators and measures."""

    status: dict[str, np.ndarray]  # (size,)
    values: dict[tuple[str, str], np.ndarray]  # (size, width), NaN for a failed fit
    warnings: dict[str, str]  # the first that each estimator gave


@dataclass(frozen=True)
class Placement:
    """Where samples are fitted. The library goes by its name, as a module does not pickle."""

    library: str
    device: Any
    dtype: str

    @classmethod
    def resolve(cls, xp: Any, device: Any, dtype: Any) -> "Placement":
        xp = np if xp is None else xp
        if not (hasattr(xp, "asarray") and hasattr(xp, "__name__")):
            raise TypeError(f"xp must be an array library, such as jax.numpy or cupy, not {xp!r}.")
        if dtype is None:
            dtype = to_host(cls(xp.__name__, device, "float64")._array(np.zeros(1))).dtype
        names = ("float32", "float64")
        name = next((x for x in names if dtype is getattr(xp, x)), None)
        with contextlib.suppress(TypeError):
            name = name or np.dtype(dtype).name
        if name not in names:
            raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
        return cls(xp.__name__, device, name)

    def place(self, sample: Sample) -> Sample:
        fields = {name: x if x is None else self._array(x) for name, x in vars(sample).items()}
        placed = Sample(**fields)
        if placed.X.dtype != getattr(namespace(placed.X), self.dtype):
            raise ValueError(
                f"The study is in {self.dtype}, which {self.library} does not offer in this "
                "process. Pass dtype='float32', or for JAX set JAX_ENABLE_X64=1 on every worker."
            )
        return placed

    def _array(self, x: Array) -> Array:
        x = to_host(x)
        xp = namespace(importlib.import_module(self.library).asarray(0))
        return xp.asarray(x.astype(bool if x.dtype == bool else self.dtype), device=self.device)


@dataclass(frozen=True)
class Task:
    """All that a worker needs to compute one chunk."""

    name: str
    index: int
    size: int
    seed: int
    scenario: Scenario
    estimators: dict[str, Callable[..., Any]]
    measures: dict[str, Measure]
    placement: Placement

    def __call__(self) -> Chunk:
        sample = self.placement.place(
            draw(self.name, self.scenario, self.seed, self.index, self.size)
        )
        chunk = Chunk({}, {}, {})
        for name, estimator in self.estimators.items():
            where = f"estimator {name!r}, scenario {self.name!r}, chunk {self.index}"
            with collected_warnings() as messages:
                with _noted(where):
                    # Copies, so that an estimator that writes to its input harms no other.
                    fit = estimator(*(copy(x) for x in (sample.X, sample.y) if x is not None))
                    if isinstance(fit, list) and all(is_array(x) or np.isscalar(x) for x in fit):
                        fit = np.array([to_host(x) for x in fit])  # from a loop over the stack
                    status = chunk.status[name] = _status(fit, self.size)
                failed = np.isin(status, FAILURES)[:, None]
                for label, measure in self.measures.items():
                    with _noted(f"measure {label!r}, {where}"):
                        values = _values(measure, fit, sample)
                    chunk.values[name, label] = np.where(failed, np.nan, values)
            if messages:
                chunk.warnings[name] = messages[0]
        return chunk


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


def _status(fit: Any, size: int) -> np.ndarray:
    """The fit's own status, or for a fit that has none, whether its estimates are finite."""
    if hasattr(fit, "status"):
        status = to_host(fit.status)
        if status.shape != (size,) or not np.isin(status, list(Status)).all():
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
                f"not one of the shape {estimate.shape}."
            )
        status[~np.isfinite(estimate).reshape(size, -1).all(axis=1)] = Status.NON_FINITE
    return status


def _values(measure: Measure, fit: Any, sample: Sample) -> np.ndarray:
    size = sample.X.shape[0]
    values = to_host(measure.function(fit, sample))
    vector = values.ndim == 2 and (measure.summary == "rms_mean" or values.shape[1] == 1)
    if values.shape[:1] != (size,) or not (values.ndim == 1 or vector) or not values.size:
        raise ValueError(
            f"A measure must return one number for each replication, of the shape ({size},), "
            f"not {values.shape}."
        )
    return values.astype(np.float64, casting="same_kind").reshape(size, -1)
