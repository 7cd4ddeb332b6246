"""The covariances that an estimator declares, and the choice of one for a fit."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._backend import Array, clamp, numerics
from .._data import check_choice
from .._losses import Loss
from .._record.record import RegressionRecord
from .adjusted import adjust
from .clusters import cluster_inputs, clustered
from .equations import Equation
from .freedom import Fixed
from .linearise import Linearisation, linearise, through_origin
from .members import FlatFit, members_of

# Of the rows, the fit's loss and the number of coefficients. An estimator whose score is no sum
# over rows gives its own linearisation.
Formula = Callable[[FlatFit, Any, int], Equation | Linearisation]
_ADJUSTED = ("adjusted", "cluster")


class Covariances(NamedTuple):
    """The covariances of one estimator's coefficients.

    With a "sandwich" kind or an `equation`, it also has "adjusted", as its default, and "cluster".
    Those evaluate the formula at other residuals too, so it must take them from `FlatFit.u`.
    """

    kinds: Mapping[str, Formula]  # otherwise the first is the default
    # Arrays that the formulas need in `FlatFit.extras`, with the stack's axes first. One called
    # "design" takes the place of X in the estimating equation.
    inputs: Callable[[RegressionRecord], dict[str, Array]] | None = None
    influence: Formula | None = None  # for influence values, if not the "sandwich" kind's
    # The rows' weights and the errors' scale that studentise residuals, if not the fit's own.
    studentizing: Callable[[FlatFit, Any], tuple[Array, Array]] | None = None
    bytes_per_pair: int = 0  # of rows, for formulas that hold all pairs
    equation: Formula | None = None  # the estimating equation to adjust, if not the "sandwich"

    @property
    def formulas(self) -> dict[str, Formula]:
        """All kinds, with the default first."""
        equation = self.equation or self.kinds.get("sandwich")
        return {**(dict.fromkeys(_ADJUSTED, equation) if equation else {}), **self.kinds}


class Kind(NamedTuple):
    """One covariance of one estimator. It is hashable, so that it can key compiled code."""

    name: str
    formula: Formula
    loss: Loss | None
    bytes_each: int

    def linearise(self, rows: FlatFit, fit_intercept: bool) -> Linearisation:
        rows = rows._replace(X=rows.extras.get("design", rows.X))
        if rows.details.leverage_weights is not None:
            rows = rows.drawn_in(fit_intercept)
        n_params = rows.X.shape[-1] + fit_intercept
        if not self.is_adjusted:
            found = self.formula(rows, self.loss, n_params)
            linear = linearise(rows, found, fit_intercept) if isinstance(found, Equation) else found
            return linear._replace(freedom=Fixed(clamp(rows.count - n_params, 1.0)))
        is_wider = "intercept_share" in rows.extras and not fit_intercept
        adjusted = adjust(
            rows, lambda at: self.formula(at, self.loss, n_params), fit_intercept or is_wider
        )
        linear = clustered(rows, adjusted) if self.is_clustered else adjusted.linear
        return through_origin(rows, linear) if is_wider else linear

    @property
    def is_adjusted(self) -> bool:
        return self.name in _ADJUSTED

    @property
    def is_clustered(self) -> bool:
        return self.name == "cluster"


def covariances_of(fit: RegressionRecord) -> Covariances | str:
    """The fit's covariances, or why it has none and what to use instead."""
    declared = fit.estimator.covariances
    if isinstance(declared, str):
        return (
            f"The {fit.method.title} estimator has no valid standard errors. {declared} Pass the "
            "fit to mm_regression as initial."
        )
    return declared if isinstance(declared, Covariances) else declared(fit)


def kind_of(fit: RegressionRecord, name: str | None = None, groups: Any = None) -> Kind | None:
    """The covariance called `name`, by default the estimator's own; None if it has none."""
    covariances = covariances_of(fit)
    if isinstance(covariances, str):
        return None
    formulas = covariances.formulas
    if name is None:
        name = next(iter(formulas)) if groups is None else "cluster"
    check_choice("kind", name, formulas)
    if name == "cluster" and groups is None:
        raise ValueError("Clustered errors need groups, with a label for each row.")
    if name != "cluster" and groups is not None:
        raise ValueError(f"groups is for kind='cluster', and would be ignored by {name!r}.")
    bytes_each = covariances.bytes_per_pair * fit.data.n_rows**2
    return Kind(name, formulas[name], fit.method.loss, bytes_each)


def members_for(fit: RegressionRecord, groups: Any = None, **extras: Array) -> FlatFit:
    """The fit as flat arrays, with the inputs that its covariances need."""
    covariances = covariances_of(fit)
    with numerics(fit.scale):
        if isinstance(covariances, Covariances) and covariances.inputs is not None:
            extras.update(covariances.inputs(fit))
        members = members_of(fit, **extras)
    if groups is not None:
        members.extras.update(cluster_inputs(fit, groups))
    return members
