"""MM regression: an efficient M-estimator at the scale of a high-breakdown start."""

from typing import Any

from ..._backend import Array, namespace
from ..._core.criteria import FixedScale, MScale
from ..._core.descent import Optimum, descend
from ..._core.driver import solve_stack
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER, s_tuning, search_options
from ..._core.plans import SMOOTH
from ..._core.search import search
from ..._core.standardize import Standardized
from ..._core.subsets import Draws
from ..._data import (
    check_breakdown,
    check_choice,
    check_count,
    check_share,
    inner_fit,
    regression_data,
)
from ..._losses import Loss, resolve_loss
from ..._results.fit import Method
from ..._results.regression import RegressionFit
from ...tuning import tuning_constant
from .initial import INITIAL_ESTIMATORS, initial_params
from .s import s_max_rejected, s_method, s_solution
from .solution import Solution, regression_fit, regression_solution, reported, to_model


def mm_regression(
    X: Any,
    y: Any,
    *,
    fit_intercept: bool = True,
    nan_policy: str | None = None,
    loss: str | Loss = "biweight",
    breakdown: float = 0.5,
    efficiency: float = 0.95,
    initial: str | RegressionFit = "s",
    dof_correction: bool = True,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Any = 0,
) -> RegressionFit:
    """The MM-estimator of regression, which is both high-breakdown and efficient.

    An initial fit gives residuals, and their M-scale s. From that fit, the estimator descends to a
    minimum of ``sum(rho(r / s))``, with the loss widened to the efficiency asked. No step raises
    that sum. With the defaults it is the estimator of R's ``lmrob``.

    Parameters
    ----------
    X, y, fit_intercept, nan_policy, loss, breakdown, dof_correction, n_subsamples, max_iter, rng
        As in `s_regression`.
    efficiency : float
        The efficiency at normal errors. A higher one allows more bias from outliers.
    initial : {"s", "lms", "lts", "repeated_median"} or RegressionFit
        The first stage, or a fit to the same data.

    Returns
    -------
    RegressionFit
        Its `objective` is the sum of the loss, and its `initial` is the first stage.

    References
    ----------
    Yohai, V. J. (1987). High breakdown-point and high efficiency robust estimates for regression.
    *The Annals of Statistics* 15, 642-656.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> fit = rx.mm_regression(calls.X, calls.y)
    >>> fit.params.round(4)
    array([-5.2424,  0.1101])
    >>> calls.X[fit.outliers(), 0]
    array([64., 65., 66., 67., 68., 69., 70.])
    """
    loss, breakdown = resolve_loss(loss, bounded=True), check_breakdown(breakdown)
    efficiency = check_share("efficiency", efficiency)
    first = s_tuning(loss, breakdown)
    c = mm_constant(loss, breakdown, efficiency)
    data = regression_data(X, y, fit_intercept, nan_policy)
    constants = s_max_rejected(data, breakdown, dof_correction), data.each(first["c"]), data.each(c)

    if isinstance(initial, str) and initial == "s":
        options = search_options(data, SMOOTH, n_subsamples, max_iter, rng)
        start, solution = solve_stack(_solve_from_s, data, constants, loss=loss, **options)
        method = s_method(loss, dof_correction)
        initial = regression_fit(data, start, method, breakdown=breakdown, **first)
    else:
        if not isinstance(initial, RegressionFit):
            check_choice("initial", initial, ["s", *INITIAL_ESTIMATORS])
            with inner_fit():
                initial = INITIAL_ESTIMATORS[initial](data, breakdown, n_subsamples, rng)
        inputs = initial_params(data, initial), *constants
        max_iter = check_count("max_iter", max_iter)
        solution = solve_stack(_solve_from_fit, data, inputs, loss=loss, max_iter=max_iter)
    details = {"c": c, "efficiency": efficiency, "scale_c": first["c"], "allowance": constants[0]}
    return reported(
        data, solution, mm_method(loss), breakdown=breakdown, initial=initial, **details
    )


def mm_method(loss: Loss) -> Method:
    return Method("mm_regression", "MM", loss)


def mm_constant(loss: Loss, breakdown: float, efficiency: float) -> float:
    least = s_tuning(loss, breakdown)["efficiency"]
    if efficiency < least - 1e-9:
        raise ValueError(
            f"efficiency={efficiency:g} is below that of the S-estimator with breakdown="
            f"{breakdown:g}. The attainable range is from {least:.4f} to 1."
        )
    return tuning_constant(loss, efficiency=efficiency)


def _solve_from_s(
    standardized: Standardized,
    inputs: tuple[Array, ...],
    draws: Draws,
    *,
    loss: Loss,
    max_iter: int,
) -> tuple[Solution, Solution]:
    max_rejected, scale_c, c = inputs
    criterion = MScale(max_rejected, loss)
    model, start = search(standardized, criterion, draws, SMOOTH, max_iter)
    first = s_solution(standardized, model, criterion, start, scale_c)
    return first, _m_step(standardized, model, start, scale_c, c, loss, max_iter)


def _solve_from_fit(
    standardized: Standardized, inputs: tuple[Array, ...], _: None, *, loss: Loss, max_iter: int
) -> Solution:
    params, max_rejected, scale_c, c = inputs
    model = standardized.model
    params = to_model(standardized, model, params)
    squares = model.squares(params)
    threshold = MScale(max_rejected, loss).solve_threshold(squares, model.floor(params))
    start = Optimum(params, squares, threshold, None, standardized.usable)
    return _m_step(standardized, model, start, scale_c, c, loss, max_iter)


def _m_step(
    standardized: Standardized,
    model: RegressionModel,
    start: Optimum,
    scale_c: Array,
    c: Array,
    loss: Loss,
    max_iter: int,
) -> Solution:
    xp = namespace(c)
    scale = xp.sqrt(start.threshold) / scale_c[:, None]
    criterion = FixedScale(None, loss)
    end = descend(model, criterion, start.params, (c[:, None] * scale) ** 2, max_iter=max_iter)
    exact = start.threshold <= model.floor(start.params)
    solution = regression_solution(
        standardized,
        model,
        end.params,
        scale=scale,
        weights=criterion.weights(end.squares, end.threshold),
        objective=criterion.total(end.squares, end.threshold),
        exact=exact,
        n_iter=end.n_iter,
        converged=start.converged & end.converged,
    )
    # At scale 0 the loss counts the rows off the hyperplane.
    n_off = xp.sum(xp.astype(solution.weights == 0, c.dtype), axis=-1)
    counts = exact[:, 0] & solution.usable
    return solution._replace(objective=xp.where(counts, n_off, solution.objective))
