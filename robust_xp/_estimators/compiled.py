"""The compiled stages that map a solution to the user's coordinates."""

import numpy as np

from .._backend import Array
from .._core.compiled import Arguments, describe_model, describe_rows
from .._core.models import MomentModel
from .._core.standardize import Standardized
from .._native import blank, run
from .._util.status import Status
from .regression._shared import solution as regression
from .scatter._shared import solution as scatter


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
