"""The fits that other estimators start from."""

from collections.abc import Callable
from typing import Any

from .._backend import Array, namespace, to_library
from .._data import Data
from .result import RegressionFit
from .trimmed import LMS, LTS, trimmed_fit


def _lts(data: Data, breakdown: float, n_subsamples: int | None, rng: Any) -> RegressionFit:
    return trimmed_fit(LTS, data, breakdown, reweight=False, n_subsamples=n_subsamples, rng=rng)


def _lms(data: Data, breakdown: float, n_subsamples: int | None, rng: Any) -> RegressionFit:
    return trimmed_fit(LMS, data, breakdown, reweight=False, n_subsamples=n_subsamples, rng=rng)


INITIAL_ESTIMATORS: dict[str, Callable[[Data, float, int | None, Any], RegressionFit]] = {
    "lms": _lms,
    "lts": _lts,
}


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
