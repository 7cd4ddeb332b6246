"""SMDM regression: an MM fit, a scale that allows for the design, and one more M step."""

import functools
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import (
    Array,
    clamp,
    invert,
    iterate,
    namespace,
    row_dot,
    select,
    weighted_moments,
)
from ..._calibration import Calibration
from ..._checks.capture import readmitted_since_start
from ..._core.criteria import FixedScale
from ..._core.descent import descend
from ..._core.driver import blanked, solve_stack
from ..._core.models import RegressionModel, epsilon, ridged
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import check_breakdown, inner_fit, regression_data
from ..._inference import equations
from ..._inference.kinds import Covariances
from ..._inference.members import FlatFit
from ..._losses import Loss, resolve_loss
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, NanPolicy, Seed, T
from ..fitting import reported
from ._shared.cluster_check import LEVERAGE_CLUSTER
from ._shared.initial import Start, start_in_model, start_of
from ._shared.solution import Solution, regression_solution
from .mm import mm_constant, mm_regression

_LQQ, _EFFICIENCY = resolve_loss("lqq"), 0.95
# A residual's spread at leverage h is sqrt(1 - a h) (1 - b h). Theory gives a. The value of b, for
# this loss and efficiency, is fitted to the factors that R reports.
_SPREAD_A, _SPREAD_B = 2 - 1 / _EFFICIENCY, 0.085948


@public_estimator
def smdm_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    breakdown: float = 0.5,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """Koller and Stahel's SMDM-estimator, which keeps its efficiency with few rows a coefficient.

    It is R's ``lmrob(setting = "KS2014")``. An MM fit with the "lqq" loss and 95% efficiency
    gives residuals r. With ``t`` the spread that each has at its leverage, and the
    loss's weights ``w = w(r / (t s))``, the scale s solves ``sum(w (r^2 / s^2 - kappa t^2)) = 0``,
    where kappa makes it consistent at normal errors. A last M step at that scale gives the fit.

    A group of leverage points captures it sooner than it does `mm_regression`, as the giants of the
    stars data do. It warns if it passes near several rows that its S start rejects.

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
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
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
        Its `objective` is the sum of the loss, and its `initial` is the MM fit. R's covariance is
        its ``cov_params("iid")``.

    See Also
    --------
    mm_regression : Its first two stages. Its loss falls sooner, and so allows less bias.

    References
    ----------
    Koller, M. and Stahel, W. A. (2011). Sharpening Wald-type inference in robust regression for
    small samples. *Computational Statistics and Data Analysis* 55, 2504-2515.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.smdm_regression(calls.X, calls.y).params.round(2)
    array([-5.2 ,  0.11])
    """
    breakdown = check_breakdown(breakdown)
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights)
    options: dict[str, Any] = {"fit_intercept": fit_intercept, "nan_policy": nan_policy, "rng": rng}
    options |= {"var_weights": var_weights, "freq_weights": freq_weights}
    with inner_fit():
        initial = mm_regression(
            cast(Array, X),
            cast(Array, y),
            loss=_LQQ,
            breakdown=breakdown,
            n_subsamples=n_subsamples,
            max_iter=max_iter,
            **options,
        )
    c = float(mm_constant(_LQQ, breakdown, _EFFICIENCY))
    solution, spreads = solve_stack(
        _solve, data, start_of(data, initial), high_breakdown=True, c=c, max_iter=max_iter
    )
    details = Details(breakdown=breakdown, c=c, efficiency=_EFFICIENCY, own={"spreads": spreads})
    return reported(data, solution, SMDM.method(_LQQ), details, initial, breakdown)


def _solve(
    standardized: Standardized, start: Start, _: None, *, c: float, max_iter: int
) -> tuple[Solution, Array]:
    model, xp = standardized.model, namespace(start.scale)
    first, scale, exact = start_in_model(standardized, start)
    criterion = FixedScale(None, _LQQ).on(model)
    squares, floor = model.squares(first), model.floor(first)
    weights = standardized.kept(criterion.weights(squares, xp.maximum((c * scale) ** 2, floor)))
    spreads = _spreads(model, weights)
    used = standardized.rows.counted(xp.ones_like(weights))

    def variance_at(weights: Array, squares: Array, spreads: Array) -> Array:
        total = row_dot(weights, xp.where(weights > 0, squares, 0.0))
        return total / (_kappa(c) * row_dot(weights, spreads**2))

    def step(
        old: Array, squares: Array, spreads: Array, used: Array, floor: Array
    ) -> tuple[Array, Array]:
        weights = used * criterion.weights(squares / spreads**2, c**2 * old)
        new = xp.maximum(variance_at(weights, squares, spreads), floor)
        return new, ~(xp.abs(new - old) > epsilon(old) ** 0.7 * old)[:, 0]

    variance = xp.maximum(variance_at(used * weights, squares, spreads), floor)
    variance, _steps, settled = iterate(
        step, variance, squares, spreads, used, floor, max_iter=max_iter
    )
    end = descend(model, criterion, first, c**2 * variance, max_iter=max_iter)
    solution = regression_solution(
        standardized,
        model,
        select(exact[:, 0], first, end.params),
        scale=xp.sqrt(variance),
        weights=criterion.weights(end.squares, end.threshold),
        objective=xp.where(exact, 0.0, criterion.total(end.squares, end.threshold)),
        exact=exact,
        n_iter=end.n_iter,
        converged=(start.converged & settled & end.converged) | exact[:, 0],
    )
    return solution, blanked(solution.usable, spreads[:, 0, :])


def _spreads(model: RegressionModel, weights: Array) -> Array:
    """Each residual's spread over the errors', from its leverage among the weighted rows."""
    xp = namespace(weights)
    inverse = invert(ridged(weighted_moments(model.design, model.counted(weights))[:, 0, ...]))[0]
    lengths = xp.sum(model.design * (inverse @ model.design), axis=1, keepdims=True)
    leverage = clamp(xp.where(weights > 0, weights * lengths, 0.0), 0.0, 1.0)
    return xp.sqrt(1 - _SPREAD_A * leverage) * (1 - _SPREAD_B * leverage)


@functools.cache
def _kappa(c: float) -> float:
    """``E[w u^2] / E[w]`` at normal errors."""
    u = np.linspace(-c, c, 20_001)
    mass = _LQQ.weight(u, c) * np.exp(-(u**2) / 2)
    return float(mass @ u**2 / mass.sum())


def _iid(flat: FlatFit, loss: Loss, n_params: int) -> equations.Equation:
    """Koller and Stahel's: ``E[psi^2] / E[psi']^2`` from residuals over their spreads."""
    spreads = flat.extras["spreads"]
    _, psi, slope = equations.psi_terms(flat.u / spreads, loss, flat.details.c)
    variance = flat.mean((spreads * psi) ** 2) / flat.mean(spreads**2) / flat.mean(slope) ** 2
    return equations.from_model(flat, flat.weights, variance)


SMDM = Estimator(
    "smdm_regression",
    "SMDM",
    smdm_regression,
    calibration=Calibration("smdm_regression"),
    covariances=Covariances(
        {"iid": _iid, "normal": equations.at_normal, "sandwich": equations.m_sandwich}
    ),
    objective="loss_at_fixed_scale",
    checks=(readmitted_since_start("always"), LEVERAGE_CLUSTER),
)
