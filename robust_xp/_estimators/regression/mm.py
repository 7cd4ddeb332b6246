"""MM regression: an efficient M-estimator at the scale of a high-breakdown start."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import Array, is_surely_none, namespace, to_library
from ..._calibration import Calibration, crowding
from ..._core.criteria import FixedScale, MScale
from ..._core.descent import Optimum, descend
from ..._core.driver import solve_stack
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER, s_tuning
from ..._core.plans import SMOOTH
from ..._core.rows import weight_of
from ..._core.standardize import Standardized
from ..._data import (
    Data,
    check_breakdown,
    check_count,
    check_share,
    regression_data,
)
from ..._gradients import RegressionEstimate, RegressionSystem
from ..._inference import equations
from ..._inference.kinds import Covariances
from ..._losses import Loss
from ..._record.estimator import Estimator
from ..._record.record import Details, RegressionRecord
from ..._results.calls import public_estimator
from ..._results.fit import Fit
from ..._results.regression import RegressionFit
from ..._util.types import HighBreakdownStart, Input, LossName, NanPolicy, Numbers, Seed, T
from ...tuning import tuning_constant
from ..fitting import reported
from ..problem import Path, Problem, Search, Setting, solve_problem, tuned
from ._shared.cluster_check import LEVERAGE_CLUSTER
from ._shared.given import given_start
from ._shared.initial import initial_params, named_start, start_of
from ._shared.solution import Solution, regression_solution, to_model
from .s import S_OVER_N_TABLES, finish_s, s_problem, scale_target

_TUNING_ERROR = 1e-9  # of an efficiency, so that the S-estimator's own may be asked for


@public_estimator
def mm_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    efficiency: float = 0.95,
    initial: HighBreakdownStart | RegressionFit[Array] | Numbers = "s",
    dof_correction: bool = True,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """The MM-estimator of regression, which is both high-breakdown and efficient.

    An initial fit gives residuals, and their M-scale s. From that fit, the estimator descends to a
    minimum of ``sum(rho(r / s))``, with the loss widened to the efficiency asked. No step raises
    that sum. With the defaults it is the estimator of R's ``lmrob``.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The predictors. Leading axes are a stack of data sets, and a 1-D array is one column.
    y : (..., n) array
        The response. Its leading axes broadcast against those of `X`.
    fit_intercept : bool
        Whether the model has an intercept.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    var_weights : (..., n) array, optional
        A row's error variance is proportional to 1 over its weight, as with R's ``weights``.
        Residuals keep the units of y. A weight of 0 omits the row.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    efficiency : float
        The efficiency at normal errors. A higher one allows more bias from outliers.
    initial : {"s", "lms", "lts", "repeated_median"}, RegressionFit or array
        The start: an estimator, a fit to the same data, or values of `params`. The breakdown point
        is no higher than the start's.
    dof_correction : bool
        Use ``n - k`` in the scale's equation, as R's ``lmrob`` does, or else the papers' n.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    RegressionFit
        Its `objective` is the sum of the loss, and its `initial` is the first stage.

    See Also
    --------
    s_regression : Its first stage.
    m_regression : The M step alone, from any start.
    bootstrap, compare : Intervals and tests from its fits.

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
    breakdown, efficiency = check_breakdown(breakdown), check_share("efficiency", efficiency)
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights, borrow=True)
    problem = _problem(data, loss, breakdown, efficiency, dof_correction)
    if _is_own_search(initial):
        return solve_problem(data, problem, n_subsamples, max_iter, rng)

    max_iter, converged = check_count("max_iter", max_iter), None
    if isinstance(initial, str | None):
        initial = named_start(
            initial, data, breakdown, n_subsamples, max_iter, rng, high_breakdown=True
        )
        converged = start_of(data, initial).converged  # no other call reports on it
    elif not isinstance(initial, RegressionFit):
        initial = given_start(data, initial)
    method, details = problem.phases[-1]
    inputs = initial_params(data, initial), converged, problem.max_rejected, problem.constants
    solution = solve_stack(_solve_from_fit, data, inputs, loss=method.loss, max_iter=max_iter)
    return reported(data, solution, method, details, initial, breakdown)


def _is_own_search(initial: object) -> bool:
    """Whether the start is the S-estimate, whose search the M step carries on from."""
    return isinstance(initial, str) and initial == "s"


def _problem(
    data: Data, loss: str | Loss, breakdown: Setting, efficiency: Setting, dof_correction: bool
) -> Problem:
    first = s_problem(data, loss, breakdown, dof_correction)
    s_method, s_details = first.phases[0]
    c = data.each(tuned(mm_constant, s_method.loss, breakdown, efficiency))
    details = Details(
        breakdown=s_details.breakdown, c=c, efficiency=data.each(efficiency), scale_c=s_details.c
    )
    return Problem(
        Search(MScale, SMOOTH, _finish, s_method.loss),
        first.max_rejected,
        (s_details.c, c),
        (*first.phases, (MM.method(s_method.loss), details)),
        breakdown,
    )


@lru_cache(maxsize=256)
def mm_constant(loss: Loss, breakdown: Setting, efficiency: Setting) -> Setting:
    breakdown, lowest = float(np.min(breakdown)), np.min(efficiency)
    least = s_tuning(loss, breakdown)["efficiency"]
    if lowest < least - _TUNING_ERROR:
        raise ValueError(
            f"efficiency={lowest:g} is below that of the S-estimator with breakdown="
            f"{breakdown:g}. The attainable range is from {least:.4f} to 1."
        )
    return tuning_constant(loss, efficiency=efficiency)


def _finish(
    standardized: Standardized,
    model: RegressionModel,
    criterion: MScale,
    start: Optimum,
    constants: tuple[Array, Array],
    max_iter: int,
) -> tuple[Solution, Solution]:
    scale_c, c = constants
    (first,) = finish_s(standardized, model, criterion, start, scale_c, max_iter)
    return first, _m_step(standardized, model, start, scale_c, c, criterion.loss, max_iter)


def _solve_from_fit(
    standardized: Standardized, inputs: tuple[Array, ...], _: None, *, loss: Loss, max_iter: int
) -> Solution:
    params, converged, max_rejected, (scale_c, c) = inputs
    model = standardized.model
    params = to_model(standardized, model, params)
    squares = model.squares(params)
    threshold = MScale(max_rejected, loss).on(model).solve_threshold(squares, model.floor(params))
    converged = standardized.usable if converged is None else converged
    start = Optimum(params, squares, threshold, None, converged)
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
    criterion = FixedScale(None, loss).on(model)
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
    if is_surely_none(exact):
        return solution
    # At scale 0 the loss counts the rows off the hyperplane.
    n_off = xp.astype(weight_of(solution.weights == 0, model.freq_weights), c.dtype)
    counts = exact[:, 0] & solution.usable
    return solution._replace(objective=xp.where(counts, n_off, solution.objective))


def _initial_residuals(fit: RegressionRecord) -> dict[str, Array]:
    assert isinstance(fit.initial, RegressionRecord)
    params = to_library([fit.initial.params, fit.params])[0]
    params = namespace(params).astype(params, fit.params.dtype)
    data = fit.data
    fitted = (data.X @ params[..., int(data.fit_intercept) :, None])[..., 0]
    if data.fit_intercept:
        fitted = fitted + params[..., :1]
    return {"initial_residuals": data.y - fitted}


def _along_grid(path: Path, arguments: dict[str, object]) -> Fit:
    if _is_own_search(arguments.pop("initial")):
        return path.solve(_problem, arguments)
    return path.one_by_one(same_start=path.option == "efficiency")


def _root(system: RegressionSystem) -> RegressionEstimate:
    """``sum(psi(r / s) x) = 0``, where s is the M-scale of the start's residuals."""
    u = system.residuals(system.start_params) / system.fit.details.scale_c[..., None]
    return system.m_estimate(system.m_scale(u, system.loss, *scale_target(system), system.exact))


MM = Estimator(
    "mm_regression",
    "MM",
    mm_regression,
    calibration=Calibration(
        "mm_regression",
        after={
            S_OVER_N_TABLES: Calibration("mm_regression_after_s_regression_n", crowding.s_over_n)
        },
    ),
    covariances=Covariances(
        {"sandwich": equations.mm_sandwich, "iid": equations.m_iid, "normal": equations.at_normal},
        _initial_residuals,
    ),
    objective="loss_at_fixed_scale",
    has_m_scale=True,
    has_bootstrap=True,
    monitoring=_along_grid,
    checks=(LEVERAGE_CLUSTER,),
    root=_root,
)
