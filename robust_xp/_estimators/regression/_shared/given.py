"""A user's coefficients as the start of another estimator."""

from numpy.typing import ArrayLike

from ...._backend import Array, is_traced, namespace, to_library
from ...._core.driver import solve_stack
from ...._core.standardize import Standardized
from ...._data import Data, to_arrays
from ...._gradients import RegressionEstimate, RegressionSystem
from ...._record.estimator import Estimator
from ...._record.record import Details
from ...._results.regression import RegressionFit
from .residuals import MEDIAN_TO_SCALE, typical_residual
from .solution import Solution, regression_solution, response_unit, to_model


def given_start(data: Data, initial: ArrayLike) -> RegressionFit[Array]:
    """The coefficients as a fit, whose scale is the normalised median absolute residual."""
    params = to_library([to_arrays(initial=initial)[0][0], data.X])[0]
    xp, shape = namespace(params), tuple(params.shape)
    if shape not in ((data.n_params,), (*data.stack, data.n_params)):
        raise ValueError(
            f"initial must have the {data.n_params} values of params, with any intercept first, "
            f"for all members or for each; but its shape is {shape}."
        )
    if not data.stack and not is_traced(params) and not bool(xp.all(xp.isfinite(params))):
        raise ValueError("initial has a missing or infinite value.")
    solution = solve_stack(_solve, data, data.flat(xp.astype(params, data.X.dtype), 1))
    return solution.as_fit(data, GIVEN.method(), Details(), None)


def _solve(standardized: Standardized, params: Array, _: None) -> Solution:
    model = standardized.model
    params = to_model(standardized, model, params)
    median, exact = typical_residual(standardized, params)
    return regression_solution(
        standardized,
        model,
        params,
        scale=MEDIAN_TO_SCALE * median,
        weights=namespace(params).ones_like(model.columns[:, :1, :]),
        objective=median * response_unit(standardized, model),
        exact=exact,
    )


def _root(system: RegressionSystem) -> RegressionEstimate:
    """The coefficients as they are, and a scale from the median of ``|r|`` but the k smallest."""
    params = system.start_params
    sizes = namespace(params).abs(system.residuals(params))
    median = system.scale * system.middle(sizes, system.n_params)
    return RegressionEstimate(params, MEDIAN_TO_SCALE * median, system.weights, median)


GIVEN = Estimator(
    "given_coefficients",
    "given",
    covariances="Its coefficients were given, not estimated.",
    states_breakdown=False,
    root=_root,
)
