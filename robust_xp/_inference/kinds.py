"""The covariances that an estimator declares, and the choice of one for a fit."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._backend import Array, numerics
from .._data import check_choice
from .._losses import Loss
from .equations import Equation
from .linearise import Linearisation, linearise
from .members import Members, members_of
from .record import RegressionRecord

# Of the rows, the fit's loss and the number of coefficients. An estimator whose score is no sum
# over rows gives its own linearisation.
Formula = Callable[[Members, Any, int], Equation | Linearisation]


class Covariances(NamedTuple):
    """The covariances of one estimator's coefficients."""

    kinds: Mapping[str, Formula]  # the first is the default
    # Arrays that the formulas need in `Members.extras`, with the stack's axes first.
    inputs: Callable[[RegressionRecord], dict[str, Array]] | None = None
    influence: Formula | None = None  # for influence values, if not the "sandwich" kind's
    # The rows' weights and the errors' scale that studentise residuals, if not the fit's own.
    studentizing: Callable[[Members, Any], tuple[Array, Array]] | None = None
    bytes_per_pair: int = 0  # of rows, for formulas that hold all pairs


class Kind(NamedTuple):
    """One covariance of one estimator. It is hashable, so that it can key compiled code."""

    name: str
    formula: Formula
    loss: Loss | None
    bytes_each: int

    def linearise(self, rows: Members, fit_intercept: bool) -> Linearisation:
        if rows.details.leverage_weights is not None:
            rows = rows.drawn_in(fit_intercept)
        found = self.formula(rows, self.loss, rows.X.shape[-1] + fit_intercept)
        return linearise(rows, found, fit_intercept) if isinstance(found, Equation) else found


def covariances_of(fit: RegressionRecord) -> Covariances | str:
    """The fit's covariances, or why it has none and what to use instead."""
    declared = fit.estimator.covariances
    if isinstance(declared, str):
        return (
            f"The {fit.method.title} estimator has no valid standard errors. {declared} Pass the "
            "fit to mm_regression as initial."
        )
    return declared if isinstance(declared, Covariances) else declared(fit)


def kind_of(fit: RegressionRecord, name: str | None = None) -> Kind | None:
    """The covariance called `name`, by default the estimator's first; None if it has none."""
    covariances = covariances_of(fit)
    if isinstance(covariances, str):
        return None
    name = next(iter(covariances.kinds)) if name is None else name
    check_choice("kind", name, covariances.kinds)
    bytes_each = covariances.bytes_per_pair * fit.data.n_rows**2
    return Kind(name, covariances.kinds[name], fit.method.loss, bytes_each)


def members_for(fit: RegressionRecord, **extras: Array) -> Members:
    """The fit as flat arrays, with the inputs that its covariances need."""
    covariances = covariances_of(fit)
    with numerics(fit.scale):
        if isinstance(covariances, Covariances) and covariances.inputs is not None:
            extras.update(covariances.inputs(fit))
        return members_of(fit, **extras)
