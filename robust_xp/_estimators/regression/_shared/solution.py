"""Between a regression solver's coordinates and the user's."""

from typing import NamedTuple

from ...._backend import (
    Array,
    clamp,
    full,
    is_surely_none,
    namespace,
    numerics,
    row_dot,
    select,
    solve,
    when,
)
from ...._core.categories import undetermined
from ...._core.driver import blanked, status_of
from ...._core.models import RegressionModel, epsilon
from ...._core.standardize import Standardized, involved
from ...._data import Data
from ...._inference.basis import design_of
from ...._native import Stage
from ...._record.estimator import Method
from ...._record.record import Details
from ...._results.fit import Fit
from ...._results.regression import RegressionFit
from ...fitting import fit_fields

ON_PLANE = 16  # a squared residual within so many rounding floors lies on an exact fit
LEAST_FREEDOM = 0.01  # a projector on the undetermined coefficients is rounding error below this
_UNRESOLVED = 30  # roots of epsilon: the shrinkage below which a row's residual is all rounding


class Solution(NamedTuple):
    """The arrays of a `RegressionFit` for one tile, and what a message about it needs."""

    params: Array
    scale: Array
    residuals: Array
    fitted: Array
    weights: Array
    objective: Array
    status: Array
    n_iter: Array
    usable: Array
    collinear_columns: Array

    def as_fit(
        self, data: Data, method: Method, details: Details, initial: Fit | None
    ) -> RegressionFit[Array]:
        fields, given = fit_fields(self, data, method, details, initial), data.as_given
        if data.unscaled is not None:
            fields["residuals"], fields["fitted"] = _unscaled(
                given, fields["params"], fields["residuals"], fields["fitted"]
            )
        return RegressionFit(**fields, _y=given.y)


def _unscaled(data: Data, params: Array, residuals: Array, fitted: Array) -> tuple[Array, Array]:
    """Residuals and fitted values on the user's scale, which rows of variance weight 0 have too."""
    xp = namespace(params)
    with numerics(params):
        roots = xp.sqrt(data.var_weights)
        residuals, fitted = residuals / roots, fitted / roots
        if is_surely_none(roots == 0):
            return residuals, fitted
        predicted = (design_of(data.X, data.fit_intercept) @ params[..., None])[..., 0]
        fitted = xp.where((roots == 0) & data.finite_rows(), predicted, fitted)
        return xp.where(roots == 0, data.y - fitted, residuals), fitted


def response_unit(standardized: Standardized, model: RegressionModel) -> Array:
    """The size, in the user's y, of a residual of 1 in the model; ``(members, 1)``."""
    return standardized.spread[:, -1:] / model.transform[:, -1:, -1]


def to_model(standardized: Standardized, model: RegressionModel, params: Array) -> Array:
    """The user's `params` ``(members, k)`` as one candidate of the model."""
    xp = namespace(params)
    normal = xp.concat([-params, xp.ones_like(params[:, :1])], axis=-1)
    standard = normal * standardized.spread
    if standardized.has_intercept:
        offset = standard[:, :1] + row_dot(normal, standardized.centre)[:, None]
        standard = xp.concat([offset, standard[:, 1:]], axis=-1)
    normal = solve(model.transform.mT, standard)
    return (normal / normal[:, -1:])[:, None, :]


@Stage
def regression_solution(
    standardized: Standardized,
    model: RegressionModel,
    params: Array,
    *,
    scale: Array,
    weights: Array,
    objective: Array,
    exact: Array,
    n_iter: Array | None = None,
    converged: Array | None = None,
) -> Solution:
    """One candidate of the model as the user sees it.

    `params` and `weights` are ``(members, 1, ...)``. `scale`, in the model's units, `objective`, in
    the user's, and `exact` are ``(members, 1)``. An exact fit gets scale 0 and weights of 0 or 1.
    """
    xp = namespace(params)
    exact = exact[:, 0]
    weights = when(exact, _on_hyperplane, weights, model, params)
    free = when(
        standardized.has_categories & standardized.usable,
        _free_columns,
        xp.zeros_like(params[:, 0, :-1]),
        model,
        weights,
    )

    normal = (params @ model.transform)[:, 0, :]
    slopes = (
        -normal[:, :-1]
        / normal[:, -1:]
        * (standardized.spread[:, -1:] / standardized.spread[:, :-1])
    )
    coef = slopes[:, standardized.of_X]
    fitted = (standardized.sample.X @ coef[..., None])[..., 0]
    if standardized.has_intercept:
        at_centre = slopes[:, :1] + standardized.centre[:, -1:]
        intercept = at_centre - row_dot(coef, standardized.centre[:, standardized.of_X])[:, None]
        slopes, fitted = xp.concat([intercept, coef], axis=-1), fitted + intercept
    scale = xp.where(exact, 0.0, (scale * response_unit(standardized, model))[:, 0])

    # A row that was drawn far in is closer to the hyperplane than rounded coefficients can say.
    unresolved = (standardized.shrinkage < _UNRESOLVED * epsilon(params) ** 0.5) & (
        weights[:, 0, :] > 0.5
    )
    fitted = xp.where(unresolved, standardized.sample.y, fitted)

    in_range = xp.all(xp.isfinite(slopes), axis=-1) & xp.isfinite(scale + objective[:, 0])
    converged = full(exact.shape, True, exact) if converged is None else converged
    singular = xp.any(free > 0, axis=-1)
    status = status_of(
        standardized, in_range=in_range, singular=singular, exact=exact, converged=converged
    )
    usable = standardized.usable & in_range
    by_row = [
        standardized.kept(x, xp.nan)
        for x in (standardized.sample.y - fitted, fitted, weights[:, 0, :])
    ]
    return Solution(
        *blanked(usable, (slopes, scale, *by_row, objective[:, 0])),
        status=status,
        n_iter=full(exact.shape, 0, exact, xp.int32) if n_iter is None else n_iter,
        usable=usable,
        collinear_columns=select(
            standardized.usable, involved(free[:, standardized.of_X]), standardized.collinear
        ),
    )  # type: ignore[misc]


def _on_hyperplane(weights: Array, model: RegressionModel, params: Array) -> Array:
    xp = namespace(params)
    # A row's rounding error grows with its size.
    size2 = clamp(xp.mean(model.design**2, axis=1, keepdims=True), 1.0)
    return xp.astype(
        model.squares(params) <= ON_PLANE * model.floor(params)[..., None] * size2, params.dtype
    )


def _free_columns(none: Array, model: RegressionModel, weights: Array) -> Array:
    """How far each standardised coefficient can move without changing a row that has weight."""
    xp = namespace(weights)
    projector = undetermined(model.design, weights)
    freedom = xp.max(xp.abs(projector.mT @ model.transform[:, :-1, :-1]), axis=1)
    return xp.where(xp.max(xp.abs(projector), axis=(1, 2))[:, None] > LEAST_FREEDOM, freedom, none)
