"""The fits that other estimators start from."""

from typing import NamedTuple

from ...._backend import Array, is_traced, namespace, to_library
from ...._core.standardize import Standardized
from ...._data import Data, check_choice, inner_fit
from ...._record.estimator import starts
from ...._results.regression import RegressionFit
from ...._util.status import Status
from ...._util.types import Seed
from .solution import response_unit, to_model


def named_start(
    name: str,
    data: Data,
    breakdown: float,
    n_subsamples: int | None,
    max_iter: int,
    rng: Seed,
    high_breakdown: bool = False,
) -> RegressionFit[Array]:
    """The fit of the estimator that `initial` names. The fit built on it reports its status."""
    choices = starts(high_breakdown)
    check_choice("initial", name, choices)
    with inner_fit():
        return choices[name].fit(data, breakdown, n_subsamples, max_iter, rng)


def initial_params(data: Data, initial: RegressionFit) -> Array:
    """The parameters of `initial` for each member of `data`."""
    stack, n_params = tuple(initial.params.shape[:-1]), initial.params.shape[-1]
    if n_params != data.n_params or initial._fit_intercept != data.as_given.fit_intercept:
        raise ValueError(
            f"The initial fit has {n_params} parameters, but this model has {data.n_params}. Both "
            "need the same columns and the same fit_intercept."
        )
    if stack not in (data.stack, ()):
        raise ValueError(f"The initial fit is a stack {stack}, but the data is {data.stack}.")
    members, own = initial.members, data.labels.members
    if (
        members is not None
        and own is not None
        and members != list(own)
        and set(members) == set(own)
    ):
        raise ValueError(
            "The initial fit has the responses in another order. Pass initial[list(y.columns)]."
        )
    params = to_library([initial.params, data.X])[0]
    return data.flat(namespace(params).astype(params, data.X.dtype, copy=False), 1)


class Start(NamedTuple):
    """What a solver needs of an earlier fit, for each member."""

    params: Array
    scale: Array
    converged: Array


def start_of(data: Data, initial: RegressionFit) -> Start:
    params = initial_params(data, initial)
    _check_same_units(data, initial)
    status = per_member(data, initial.status)
    return Start(params, per_member(data, initial.scale), status != int(Status.MAX_ITER))


def _check_same_units(data: Data, initial: RegressionFit) -> None:
    """A scale is that of a row of variance weight 1, so it carries over only with the weights."""
    own, other = data.as_given.var_weights, initial._details.var_weights
    if own is other:
        return
    if own is not None and other is not None and own.shape[-1] == other.shape[-1]:
        own, other = to_library([own, other])
        xp = namespace(own)
        differs = xp.any((xp.abs(own - other) > 1e-6 * own) & (own > 0) & (other > 0))
        if is_traced(differs) or not bool(differs):
            return
    raise ValueError("The initial fit must have the same var_weights, which its scale refers to.")


def per_member(data: Data, values: Array) -> Array:
    """One number of each of a stack of fits, or of one fit, beside the members of `data`."""
    values = to_library([values, data.X])[0]
    xp = namespace(values)
    return data.flat(xp.astype(xp.reshape(values, (*values.shape, 1)), data.X.dtype), 1)[:, 0]


def start_in_model(standardized: Standardized, start: Start) -> tuple[Array, Array, Array]:
    """The start as one candidate of the model, its scale there, and whether it is exact."""
    scale = start.scale[:, None]
    params = to_model(standardized, standardized.model, start.params)
    return params, scale / response_unit(standardized, standardized.model), scale == 0
