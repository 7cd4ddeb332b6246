"""The fits that other estimators start from."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._backend import Array, namespace, to_library
from ..._core.standardize import Standardized
from ..._data import Data, inner_fit
from ..._results.regression import RegressionFit
from ..._status import Status
from .repeated_median import repeated_median_fit
from .solution import response_unit, to_model
from .trimmed import LMS, LTS, trimmed_fit


def _lts(data: Data, breakdown: float, n_subsamples: int | None, rng: Any) -> RegressionFit:
    return trimmed_fit(LTS, data, breakdown, reweight=False, n_subsamples=n_subsamples, rng=rng)


def _lms(data: Data, breakdown: float, n_subsamples: int | None, rng: Any) -> RegressionFit:
    return trimmed_fit(LMS, data, breakdown, reweight=False, n_subsamples=n_subsamples, rng=rng)


def _repeated_median(data: Data, *_: Any) -> RegressionFit:
    return repeated_median_fit(data)


INITIAL_ESTIMATORS: dict[str, Callable[[Data, float, int | None, Any], RegressionFit]] = {
    "lms": _lms,
    "lts": _lts,
    "repeated_median": _repeated_median,
}


def lts_start(
    data: Data, breakdown: float, n_subsamples: int | None, max_iter: int, rng: Any
) -> RegressionFit:
    with inner_fit():
        return trimmed_fit(LTS, data, breakdown, False, n_subsamples, max_iter, rng)


def initial_params(data: Data, initial: RegressionFit) -> Array:
    """The parameters of `initial` for each member of `data`."""
    stack, n_params = tuple(initial.params.shape[:-1]), initial.params.shape[-1]
    if n_params != data.n_params or initial._fit_intercept != data.fit_intercept:
        raise ValueError(
            f"The initial fit has {n_params} parameters, but this model has {data.n_params}. Both "
            "need the same columns and the same fit_intercept."
        )
    if stack not in (data.stack, ()):
        raise ValueError(f"The initial fit is a stack {stack}, but the data is {data.stack}.")
    params = to_library([initial.params, data.X])[0]
    return data.flat(namespace(params).astype(params, data.X.dtype, copy=False), 1)


class Start(NamedTuple):
    """What a kernel needs of an earlier fit, for each member."""

    params: Array
    scale: Array
    converged: Array


def start_of(data: Data, initial: RegressionFit) -> Start:
    params = initial_params(data, initial)
    status = per_member(data, initial.status)
    return Start(params, per_member(data, initial.scale), status != int(Status.MAX_ITER))


def per_member(data: Data, values: Array) -> Array:
    """One number of each of a stack of fits, or of one fit, beside the members of `data`."""
    values = to_library([values, data.X])[0]
    xp = namespace(values)
    return data.flat(xp.astype(xp.reshape(values, (*values.shape, 1)), data.X.dtype), 1)[:, 0]


def start_in_model(standardized: Standardized, start: Start) -> tuple[Array, Array, Array]:
    """The start as one candidate of the frame's model, its scale there, and whether it is exact."""
    scale = start.scale[:, None]
    params = to_model(standardized, standardized.model, start.params)
    return params, scale / response_unit(standardized, standardized.model), scale == 0
