"""From an estimator's solution to its result, with the one error or warning of a call."""

from typing import Any, NamedTuple, Protocol, TypeVar

from .._backend import Array, is_traced, namespace
from .._data import Data, report
from .._record.estimator import Method
from .._record.record import Details
from .._results.fit import Fit

FitType = TypeVar("FitType", bound=Fit, covariant=True)
NO_DETAILS = Details()
REJECTION_LEVEL = 0.975  # the share of normal rows that a reweighting step keeps, by convention


class Solved(Protocol[FitType]):
    """A model's solution, with the members on one axis."""

    @property
    def status(self) -> Array: ...
    @property
    def usable(self) -> Array: ...
    @property
    def collinear_columns(self) -> Array: ...

    def as_fit(self, data: Data, method: Method, details: Details, initial: Fit | None) -> FitType:
        """The result, with the stack's shape. `details` are numbers, or arrays over the members."""


def stacked_details(data: Data, details: Details) -> Details:
    def stacked(x: Array) -> Array:
        return data.stacked(data.each(x) if isinstance(x, float) else x)

    own = details.own and {name: stacked(x) for name, x in details.own.items()}
    weights = {"var_weights": data.as_given.var_weights, "freq_weights": data.freq_weights}
    constants = {
        name: stacked(x)
        for name, x in details._asdict().items()
        if x is not None and name not in ("own", *weights)
    }
    return Details(**constants, **weights, own=own)


def fit_fields(
    solution: NamedTuple, data: Data, method: Method, details: Details, initial: Fit | None
) -> dict[str, Any]:
    """A result's keywords: the solution's arrays with the stack's shape, and what every fit has."""
    arrays = {
        name: data.stacked(x)
        for name, x in solution._asdict().items()
        if name not in ("usable", "collinear_columns")  # these are for the call's message
    }
    return arrays | {
        "initial": initial,
        "_X": data.as_given.own_X,
        "_details": stacked_details(data, details),
        "_method": method,
        "_labels": data.labels,
    }


def reported(
    data: Data,
    solution: Solved[FitType],
    method: Method,
    details: Details = NO_DETAILS,
    initial: Fit | None = None,
    breakdown: float = 0.0,
) -> FitType:
    """The result of a public call. It warns if there are too few rows for `breakdown`."""
    fit = solution.as_fit(data, method, details, initial)
    report_fit(data, solution, fit, breakdown)
    return fit


def report_fit(data: Data, solution: Solved[Fit], fit: Fit, breakdown: float) -> None:
    status, usable, columns = solution.status, solution.usable, solution.collinear_columns
    report(data, status, usable, columns, breakdown, fit._warnings, fit.weights)


def is_unusable(usable: Array) -> bool:
    """Whether it is known that no member has a fit."""
    return not is_traced(usable) and not bool(namespace(usable).any(usable))
