"""S regression: the hyperplane whose residuals have the smallest M-scale."""

from numpy.typing import ArrayLike

from ..._backend import Array, namespace
from ..._calibration import Calibration, crowding
from ..._core.criteria import MScale
from ..._core.descent import Optimum
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER, s_tuning
from ..._core.plans import SMOOTH
from ..._core.standardize import Standardized
from ..._data import Data, check_breakdown, regression_data
from ..._gradients import RegressionEstimate, RegressionSystem
from ..._inference import equations, smoothed
from ..._inference.kinds import Covariances
from ..._losses import Loss, resolve_loss
from ..._record.estimator import AsStart, Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, LossName, NanPolicy, Seed, T
from ..problem import Problem, Search, Setting, shared_search, solve_problem, tuned
from ._shared.cluster_check import LEVERAGE_CLUSTER
from ._shared.solution import Solution, regression_solution, response_unit


@public_estimator
def s_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    dof_correction: bool = True,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """The S-estimator of regression.

    It minimises the scale s that solves ``sum(rho(r / s)) = breakdown * (n - k)``, where k is the
    number of coefficients. At 50% breakdown it is only 29% efficient, so it serves mainly as the
    first stage of `mm_regression`.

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
        Its `objective` is the scale.

    See Also
    --------
    mm_regression : High breakdown and high efficiency together.
    m_scale : The scale that it minimises.
    monitor : Its fits along a grid of breakdown points.

    References
    ----------
    Rousseeuw, P. and Yohai, V. (1984). Robust regression by means of S-estimators. In *Robust and
    Nonlinear Time Series Analysis*, 256-272.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.s_regression(calls.X, calls.y).params.round(4)
    array([-5.2732,  0.1102])
    """
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights, borrow=True)
    return _fit(data, check_breakdown(breakdown), n_subsamples, max_iter, rng, loss, dof_correction)


def _fit(
    data: Data,
    breakdown: float,
    n_subsamples: int | None,
    max_iter: int,
    rng: Seed,
    loss: str | Loss = "biweight",
    dof_correction: bool = True,
) -> RegressionFit[Array]:
    problem = s_problem(data, loss, breakdown, dof_correction)
    return solve_problem(data, problem, n_subsamples, max_iter, rng)


def s_problem(data: Data, loss: str | Loss, breakdown: Setting, dof_correction: bool) -> Problem:
    loss = resolve_loss(loss, bounded=True)
    tuning = tuned(s_tuning, loss, breakdown)
    details = Details(
        breakdown=data.each(breakdown),
        c=data.each(tuning["c"]),
        efficiency=data.each(tuning["efficiency"]),
    )
    return Problem(
        Search(MScale, SMOOTH, finish_s, loss),
        s_max_rejected(data, breakdown, dof_correction),
        details.c,
        (((S if dof_correction else S_OVER_N).method(loss), details),),
        breakdown,
    )


def s_max_rejected(data: Data, breakdown: Setting, dof_correction: bool) -> Array:
    """The right side of the scale's equation."""
    return data.by_count(lambda n: breakdown * (n - data.n_params * bool(dof_correction)))


def finish_s(
    standardized: Standardized,
    model: RegressionModel,
    criterion: MScale,
    optimum: Optimum,
    c: Array,
    max_iter: int,
) -> tuple[Solution]:
    xp = namespace(c)
    exact = optimum.threshold <= model.floor(optimum.params)
    scale = xp.sqrt(optimum.threshold) / c[:, None]
    solution = regression_solution(
        standardized,
        model,
        optimum.params,
        scale=scale,
        weights=criterion.weights(optimum.squares, optimum.threshold),
        objective=xp.where(exact, 0.0, scale * response_unit(standardized, model)),
        exact=exact,
        n_iter=optimum.n_iter,
        converged=optimum.converged,
    )
    return (solution,)


def _root(system: RegressionSystem) -> RegressionEstimate:
    """``sum(psi(r / s) x) = 0`` and ``sum(rho(r / s)) = breakdown (n - k)``, solved together."""
    c, (breakdown, spent) = system.fit.details.c[..., None], scale_target(system)

    def scale_excess(u: Array, counts: Array) -> Array:
        return system.scale_excess(system.loss.rho(u / c), counts, breakdown, spent)

    estimate = system.smooth_estimate(*system.solve(system.psi, scale_excess=scale_excess))
    return estimate._replace(objective=estimate.scale)


def scale_target(system: RegressionSystem) -> tuple[float, int]:
    """The breakdown point and the k of the scale's equation.

    As the start of an estimator that lacks these options, S has its defaults.
    """
    spent = system.n_params if system.options.get("dof_correction", True) else 0
    return float(system.options.get("breakdown", 0.5)), spent


S_TABLES = Calibration("s_regression")
S_OVER_N_TABLES = Calibration("s_regression_n", crowding.s_over_n)
S = Estimator(
    "s_regression",
    "S",
    s_regression,
    calibration=S_TABLES,
    covariances=Covariances(
        {"iid": equations.s_iid, "normal": equations.at_normal, "sandwich": equations.s_sandwich},
        influence=equations.mm_sandwich,  # the fit's own derivative, and not the steadied one
        equation=smoothed.s_equation,
    ),
    objective="m_scale",
    has_m_scale=True,
    has_bootstrap=True,
    start=AsStart("s", _fit),
    monitoring=shared_search(s_problem),
    checks=(LEVERAGE_CLUSTER,),
    root=_root,
)
S_OVER_N = Estimator(
    "s_regression_n",
    "S",
    calibration=S_OVER_N_TABLES,
    covariances=S.covariances,
    objective="m_scale",
    has_m_scale=True,
    has_bootstrap=True,
    checks=(LEVERAGE_CLUSTER,),
    root=_root,
)
