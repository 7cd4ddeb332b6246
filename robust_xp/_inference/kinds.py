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
from .hac import Lags, check_series, serially_correlated
from .linearise import Linearisation, linearise, through_origin
from .members import FlatFit, members_of
from .ranks import RankKind

# A function of the fit, its loss and the number of coefficients. The loss is a `Loss` or None, as
# the estimator knows. An estimator whose score is no sum over rows returns its own linearisation.
Formula = Callable[[FlatFit, Any, int], Equation | Linearisation]
_ADJUSTED = ("adjusted", "cluster", "hac")
_ONLY_RANKS = (
    "has intervals and tests from ranks, but no covariance. Use conf_int, to_frame or summary."
)


class Covariances(NamedTuple):
    """The covariances of one estimator's coefficients.

    With a "sandwich" kind or an `equation`, it also has "adjusted", as its default, "cluster" and
    "hac". Those evaluate the formula at other residuals too, so it must take them from `FlatFit.u`.
    """

    kinds: Mapping[str, Formula]  # otherwise the first is the default
    # Arrays that the formulas need in `FlatFit.extras`, with the stack's axes first.
    inputs: Callable[[RegressionRecord], dict[str, Array]] | None = None
    influence: Formula | None = None  # for influence values, if not the "sandwich" kind's
    # The rows' weights and the errors' scale that studentise residuals, if not the fit's own.
    studentizing: Callable[[FlatFit, Any], tuple[Array, Array]] | None = None
    bytes_per_pair: int = 0  # the working memory of formulas that hold all pairs of rows
    equation: Formula | None = None  # the estimating equation to adjust, if not the "sandwich"
    design: Callable[[RegressionRecord], Array] | None = None  # see `FlatFit.design`
    # See `FlatFit.intercept_share`. It is asked only of a fit without an intercept.
    intercept_share: Callable[[RegressionRecord], Array] | None = None
    # Kinds that give intervals and tests but no covariance. The first is the default for a fit
    # that has no other.
    by_ranks: Mapping[str, RankKind] = {}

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
    bytes_each: int  # the working memory for one fit, beyond what `run` allows
    lags: int | None = None  # of "hac", if the user chose them

    def linearise(self, flat: FlatFit, fit_intercept: bool) -> Linearisation:
        """The influence values, the covariance and its degrees of freedom."""
        flat = flat.as_in_equation(fit_intercept)
        n_params = flat.X.shape[-1] + fit_intercept
        if not self.is_adjusted:
            found = self.formula(flat, self.loss, n_params)
            linear = linearise(flat, found, fit_intercept) if isinstance(found, Equation) else found
            return linear._replace(freedom=Fixed(clamp(flat.count - n_params, 1.0)))
        drops_intercept = flat.intercept_share is not None
        adjusted = adjust(
            flat, lambda at: self.formula(at, self.loss, n_params), fit_intercept or drops_intercept
        )
        linear = adjusted.linear
        if self.name == "cluster":
            linear = clustered(flat, adjusted)
        elif self.name == "hac":
            linear = serially_correlated(flat, adjusted, self.lags)
        return through_origin(flat, linear) if drops_intercept else linear

    @property
    def is_adjusted(self) -> bool:
        return self.name in _ADJUSTED


def covariances_of(fit: RegressionRecord) -> Covariances | str:
    """The fit's covariances, or why it has none and what to use instead."""
    declared = fit.estimator.covariances
    if isinstance(declared, str):
        return (
            f"The {fit.method.title} estimator has no valid standard errors. {declared} Pass the "
            "fit to mm_regression as initial."
        )
    if isinstance(declared, Covariances) and not declared.formulas:
        return f"The {fit.method.title} estimator {_ONLY_RANKS}"
    return declared if isinstance(declared, Covariances) else declared(fit)


def rank_kinds(fit: RegressionRecord) -> Mapping[str, RankKind]:
    declared = fit.estimator.covariances
    return declared.by_ranks if isinstance(declared, Covariances) else {}


def kind_of(fit: RegressionRecord, name: str | None = None, groups: object = None) -> Kind | None:
    """The covariance called `name`, by default the estimator's own; None if it has none.

    `groups` is the rows' `dependence`: cluster labels, or the `Lags` of "hac".
    """
    if name is None and groups is None:
        return fit._once("default kind", lambda: _kind_of(fit, None, None))
    return _kind_of(fit, name, groups)


def _kind_of(fit: RegressionRecord, name: str | None, groups: object) -> Kind | None:
    covariances = covariances_of(fit)
    if isinstance(covariances, str):
        return None
    formulas, lags = covariances.formulas, None
    if isinstance(groups, Lags):
        name, lags, groups = "hac" if name is None else name, groups.last, None
    if name is None:
        name = next(iter(formulas)) if groups is None else "cluster"
    check_choice("kind", name, [*formulas, *covariances.by_ranks])
    if name in covariances.by_ranks:
        raise ValueError(f"kind={name!r} {_ONLY_RANKS}")
    if name == "cluster" and groups is None:
        raise ValueError("Clustered errors need groups, with a label for each row.")
    if name != "cluster" and groups is not None:
        raise ValueError(f"groups is for kind='cluster', and would be ignored by {name!r}.")
    if name != "hac" and lags is not None:
        raise ValueError(f"lags is for kind='hac', and would be ignored by {name!r}.")
    if name == "hac":
        check_series(fit, lags)
    bytes_each = covariances.bytes_per_pair * fit.data.n_rows**2
    return Kind(name, formulas[name], fit.method.loss, bytes_each, lags)


def members_for(fit: RegressionRecord, groups: object = None, **extras: Array) -> FlatFit:
    """The fit as flat arrays, with the inputs that its covariances need."""
    covariances = covariances_of(fit)
    if isinstance(covariances, str):
        covariances = Covariances({})
    with numerics(fit.scale):
        if covariances.inputs is not None:
            extras.update(covariances.inputs(fit))
        members = members_of(fit, **extras)
        if covariances.design is not None:
            members = members._replace(design=fit.data.flat(covariances.design(fit), 2))
        if covariances.intercept_share is not None and not fit.data.fit_intercept:
            share = covariances.intercept_share(fit)
            members = members._replace(intercept_share=fit.data.flat(share, 1))
    if groups is not None and not isinstance(groups, Lags):
        members.extras.update(cluster_inputs(fit, groups))
    return members
