"""S regression: the hyperplane whose residuals have the smallest M-scale."""

from typing import Any

from ..._backend import Array, namespace
from ..._core.criteria import MScale
from ..._core.descent import Optimum
from ..._core.driver import solve_stack
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER, s_tuning, search_options
from ..._core.plans import SMOOTH
from ..._core.search import search
from ..._core.standardize import Standardized
from ..._core.subsets import Draws
from ..._data import Data, check_breakdown, regression_data
from ..._losses import Loss, resolve_loss
from ..._results.fit import Method
from ..._results.regression import RegressionFit
from .solution import Solution, regression_solution, reported, response_unit


def s_regression(
    X: Any,
    y: Any,
    *,
    fit_intercept: bool = True,
    nan_policy: str | None = None,
    loss: str | Loss = "biweight",
    breakdown: float = 0.5,
    dof_correction: bool = True,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Any = 0,
) -> RegressionFit:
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
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    loss : str or Loss
        A bounded loss; see `robust_xp.losses`.
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    dof_correction : bool
        Use ``n - k`` in the scale's equation, as R's ``lmrob`` does, or else the papers' n.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps of one iteration.
    rng : int, Generator or None
        Whatever `numpy.random.default_rng` takes.

    Returns
    -------
    RegressionFit
        Its `objective` is the scale.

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
    loss, breakdown = resolve_loss(loss, bounded=True), check_breakdown(breakdown)
    data = regression_data(X, y, fit_intercept, nan_policy)
    tuning = s_tuning(loss, breakdown)
    inputs = s_max_rejected(data, breakdown, dof_correction), data.each(tuning["c"])
    options = search_options(data, SMOOTH, n_subsamples, max_iter, rng)
    solution = solve_stack(_solve, data, inputs, loss=loss, **options)
    return reported(data, solution, s_method(loss, dof_correction), breakdown=breakdown, **tuning)


def s_method(loss: Loss, dof_correction: bool) -> Method:
    return Method("s_regression" if dof_correction else "s_regression_n", "S", loss)


def s_max_rejected(data: Data, breakdown: float, dof_correction: bool) -> Array:
    """The right side of the scale's equation."""
    return data.by_count(lambda n: breakdown * (n - data.n_params * bool(dof_correction)))


def _solve(
    standardized: Standardized,
    inputs: tuple[Array, Array],
    draws: Draws,
    *,
    loss: Loss,
    max_iter: int,
) -> Solution:
    max_rejected, c = inputs
    criterion = MScale(max_rejected, loss)
    model, optimum = search(standardized, criterion, draws, SMOOTH, max_iter)
    return s_solution(standardized, model, criterion, optimum, c)


def s_solution(
    standardized: Standardized,
    model: RegressionModel,
    criterion: MScale,
    optimum: Optimum,
    c: Array,
) -> Solution:
    xp = namespace(c)
    exact = optimum.threshold <= model.floor(optimum.params)
    scale = xp.sqrt(optimum.threshold) / c[:, None]
    return regression_solution(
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
