"""The compiled stages of the regressions that need no search, and of every estimator's solution."""

import numpy as np

from .._backend import Array
from .._core.compiled import (
    Arguments,
    as_int,
    blank_optimum,
    describe_criterion,
    describe_model,
    describe_rows,
)
from .._core.criteria import Criterion, FixedScale
from .._core.descent import Optimum
from .._core.models import MomentModel, RegressionModel
from .._core.standardize import Standardized
from .._native import blank, run, share_constants
from .._util.status import Status
from .regression._shared import l1_solver, residuals, steps
from .regression._shared import solution as regression
from .scatter._shared import solution as scatter

share_constants(l1_solver, residuals, steps)


@residuals.orthonormal_change.compiled()
def _(model: RegressionModel, weights: Array) -> tuple[Array, Array] | None:
    if not (of_model := describe_model(model)):
        return None
    like, size = model.columns, model.columns.shape[1]
    weights, change = model.counted(weights), blank(like, size, size)
    return change, run("orthonormal_change", like, **of_model, weights=weights, change=change)


@residuals.typical_residual.compiled()
def _(standardized: Standardized, params: Array) -> tuple[tuple[Array, Array], Array] | None:
    if not (of_model := describe_model(standardized.model, params)) or params.shape[1] != 1:
        return None
    typical = blank(params, 1)
    return (typical, np.zeros(typical.shape, bool)), run(
        "typical_residual", params, **describe_rows(standardized), **of_model, params=params,
        typical=typical,
    )  # fmt: skip


@l1_solver.least_absolute.compiled()
def _(model: RegressionModel, max_iter: int) -> tuple[tuple[Array, Array, Array], Array] | None:
    if not (of_model := describe_model(model)):
        return None
    like = model.columns
    params = blank(like, 1, like.shape[1])
    n_iter, converged = blank(like, dtype=np.int32), blank(like, dtype=bool)
    return (params, n_iter, converged), run(
        "least_absolute", like, **of_model, row_weights=model.freq_weights, params=params,
        max_iter=as_int(max_iter), n_iter=n_iter, converged=converged,
    )  # fmt: skip


@steps.descend_unbounded.compiled()
def _(
    model: RegressionModel, criterion: Criterion, params: Array, threshold: Array, *, max_iter: int
) -> tuple[Optimum, Array] | None:
    if not (inputs := _at_fixed_scale(model, criterion, params, threshold)):
        return None
    end = blank_optimum(model, 1)
    return end, run(
        "descend_unbounded", params, **inputs, **end._asdict(), max_iter=as_int(max_iter)
    )


@steps.weights_and_total.compiled()
def _(
    model: RegressionModel, criterion: Criterion, params: Array, threshold: Array
) -> tuple[tuple[Array, Array], Array] | None:
    if not (inputs := _at_fixed_scale(model, criterion, params, threshold)):
        return None
    weights, total = blank(params, 1, model.columns.shape[-1]), blank(params, 1)
    return (weights, total), run(
        "weights_and_total", params, **inputs, weights=weights, total=total
    )


def _at_fixed_scale(
    model: RegressionModel, criterion: Criterion, params: Array, threshold: Array
) -> Arguments | None:
    """One candidate and a loss at a fixed scale, or None if these are anything else."""
    of_model, of_criterion = describe_model(model, params), describe_criterion(criterion)
    if not (of_model and of_criterion) or type(criterion) is not FixedScale or params.shape[1] != 1:
        return None
    given = {"row_weights": model.freq_weights, "candidate": params, "thresholds": threshold}
    return of_model | of_criterion | given


@regression.regression_solution.compiled()
def _(
    standardized: Standardized,
    model: MomentModel,
    params: Array,
    *,
    scale: Array,
    weights: Array,
    objective: Array,
    exact: Array,
    n_iter: Array | None = None,
    converged: Array | None = None,
) -> tuple[regression.Solution, Array] | None:
    inputs = _inputs(standardized, model, params, weights, converged)
    if inputs is None:
        return None
    like, (_, size, n_rows) = model.columns, model.columns.shape
    solution = regression.Solution(
        params=blank(like, size - 1),
        scale=blank(like),
        residuals=blank(like, n_rows),
        fitted=blank(like, n_rows),
        **_outputs(standardized, n_iter),
    )
    handed_back = run(
        "regression_solution", like, **inputs, **solution._asdict(), exact=exact,
        has_categories=standardized.has_categories, given_scale=scale, given_objective=objective,
    )  # fmt: skip
    return solution, handed_back


@scatter.scatter_solution.compiled()
def _(
    standardized: Standardized,
    model: MomentModel,
    params: Array,
    *,
    factor: Array,
    weights: Array,
    n_iter: Array | None = None,
    converged: Array | None = None,
) -> tuple[scatter.Solution, Array] | None:
    inputs = _inputs(standardized, model, params, weights, converged)
    if inputs is None:
        return None
    like, (members, n_rows, dim) = model.columns, standardized.sample.X.shape
    solution = scatter.Solution(
        location=blank(like, dim),
        covariance=blank(like, dim, dim),
        distances=blank(like, n_rows),
        whitener=blank(like, dim, dim),
        flat=np.zeros((members, dim), like.dtype),
        **_outputs(standardized, n_iter),
    )
    return solution, run("scatter_solution", like, **inputs, **solution._asdict(), factor=factor)


def _inputs(
    standardized: Standardized,
    model: MomentModel,
    params: Array,
    weights: Array,
    converged: Array | None,
) -> Arguments | None:
    of_model = describe_model(model, params)
    if of_model is None:
        return None
    arguments = {**describe_rows(standardized), **of_model, "transform": model.transform}
    arguments.update(candidate=params, given_weights=weights, converged=converged)
    return {**arguments, "unconverged": int(Status.MAX_ITER)}


def _outputs(standardized: Standardized, n_iter: Array | None) -> Arguments:
    """The fields that both kinds of solution have. A member that is not handed back is usable."""
    like, (members, n_rows, n_columns) = standardized.centre, standardized.sample.X.shape
    return {
        "weights": blank(like, n_rows),
        "objective": blank(like),
        "status": blank(like, dtype=np.int32),
        "n_iter": np.zeros(members, np.int32) if n_iter is None else n_iter,
        "usable": standardized.usable,
        "collinear_columns": np.zeros((members, n_columns), bool),
    }
