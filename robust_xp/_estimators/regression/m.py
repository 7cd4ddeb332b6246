"""M regression at the scale of a robust start, iterated or in a given number of steps."""

from dataclasses import replace
from functools import partial
from typing import Any

from ..._backend import Array, clamp, full, namespace, repeat, row_sum, select, solve
from ..._core.criteria import FixedScale
from ..._core.descent import descend
from ..._core.driver import solve_stack
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import (
    Data,
    check_choice,
    check_count,
    check_share,
    inner_fit,
    regression_data,
    report,
)
from ..._losses import Loss, resolve_loss
from ..._results.fit import Method
from ..._results.regression import RegressionFit
from ...tuning import tuning_constant
from .initial import INITIAL_ESTIMATORS, Start, per_member, start_in_model, start_of
from .lad import lad_fit
from .residuals import orthonormal_change
from .s import s_regression
from .solution import Solution, regression_fit, regression_solution
from .steps import descend_unbounded


def m_regression(
    X: Any,
    y: Any,
    *,
    fit_intercept: bool = True,
    nan_policy: str | None = None,
    loss: str | Loss = "huber",
    efficiency: float = 0.95,
    initial: str | RegressionFit | None = None,
    n_steps: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Any = 0,
) -> RegressionFit:
    """An M-estimator of regression: minimise ``sum(rho(r / s))``, with s the initial fit's scale.

    With Huber's loss, or from the default start, it resists outliers in y but not far rows of X.
    For those, use a bounded loss and a high-breakdown start, as `mm_regression` does.

    Parameters
    ----------
    X, y, fit_intercept, nan_policy, max_iter, rng
        As in `s_regression`.
    loss : str or Loss
        Any loss of `robust_xp.losses` but Rocke's.
    efficiency : float
        The efficiency at normal errors.
    initial : {"lad", "s", "lms", "lts", "repeated_median"} or RegressionFit, optional
        The start, or a fit to the same data. The default is "lad".
    n_steps : int, optional
        Take this many scoring steps, and not iterate to the minimum. 1 is the one-step M-estimator.
        A step is that of reweighted least squares, times ``sum(psi(u) / u) / sum(psi'(u))``.

    Returns
    -------
    RegressionFit
        Its `objective` is the sum of the loss, and its `initial` is the start.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.m_regression(calls.X, calls.y, loss="biweight", initial="lts", n_steps=1).coef.round(2)
    array([0.11])
    """
    loss, efficiency = resolve_loss(loss), check_share("efficiency", efficiency)
    c, max_iter = tuning_constant(loss, efficiency=efficiency), check_count("max_iter", max_iter)
    n_steps = None if n_steps is None else check_count("n_steps", n_steps)
    data = regression_data(X, y, fit_intercept, nan_policy)
    if not isinstance(initial, RegressionFit):
        initial = _named_start("lad" if initial is None else initial, data, rng)
    inputs = start_of(data, initial), data.each(c)
    solution = solve_stack(_solve, data, inputs, loss=loss, n_steps=n_steps, max_iter=max_iter)
    report(data, solution.status, solution.usable, solution.culprits, 0.0)
    method = Method("m_regression", "one-step M" if n_steps == 1 else "M", loss)
    breakdown = per_member(data, initial._details["breakdown"]) if loss.bounded else 0.0
    details = {"breakdown": breakdown, "c": c, "efficiency": efficiency}
    return regression_fit(data, solution, method, initial=initial, **details)


def _named_start(name: str, data: Data, rng: Any) -> RegressionFit:
    check_choice("initial", name, ["lad", "s", *INITIAL_ESTIMATORS])
    with inner_fit():
        if name == "lad":
            return lad_fit(data)
        if name != "s":
            return INITIAL_ESTIMATORS[name](data, 0.5, None, rng)
        policy = "propagate" if data.valid is None else "omit"
        fit = s_regression(
            data.X, data.y, fit_intercept=data.fit_intercept, nan_policy=policy, rng=rng
        )
    return replace(fit, _labels=data.labels)


def _solve(
    standardized: Standardized,
    inputs: tuple[Start, Array],
    _: None,
    *,
    loss: Loss,
    n_steps: int | None,
    max_iter: int,
) -> Solution:
    start, c = inputs
    model, xp = standardized.model, namespace(c)
    first, scale, exact = start_in_model(standardized, start)
    threshold = xp.maximum((c[:, None] * scale) ** 2, model.floor(first))
    criterion = FixedScale(None, loss)

    # Huber's loss follows even the farthest row of X, and a bounded one those near the start.
    weights = criterion.weights(model.squares(first), threshold)
    followed = weights if loss.bounded else xp.ones_like(weights)
    change = orthonormal_change(model, standardized.kept(followed))
    turned, params = model.transformed(change), solve(change.mT, first[:, 0, :])[:, None, :]
    if n_steps is None:
        converge = descend if loss.bounded else descend_unbounded
        params, _, _, n_iter, converged = converge(
            turned, criterion, params, threshold, max_iter=max_iter
        )
    else:
        params = repeat(
            partial(_scoring_step, standardized, turned, criterion, threshold), params, n_steps
        )
        n_iter, converged = full(c.shape, n_steps, c, xp.int32), start.converged

    params = select(exact[:, 0], first, params @ change)
    squares = xp.minimum(model.squares(params), threshold[..., None] * (xp.finfo(c.dtype).max / 2))
    return regression_solution(
        standardized,
        model,
        params,
        scale=scale,
        weights=criterion.weights(squares, threshold),
        objective=xp.where(exact, 0.0, criterion.total(squares, threshold)),
        exact=exact,
        n_iter=n_iter,
        converged=converged | exact[:, 0],
    )


def _scoring_step(
    standardized: Standardized,
    model: RegressionModel,
    criterion: FixedScale,
    threshold: Array,
    params: Array,
) -> Array:
    """Newton's step with psi' averaged over the rows, so that the Hessian is never indefinite."""
    squares = model.squares(params)
    weights = standardized.kept(criterion.weights(squares, threshold))
    mean_slope = row_sum(standardized.kept(criterion.curvature(squares, threshold))) / row_sum(
        weights
    )
    stepped = model.step(params, weights, None, full(threshold.shape, 1.0, threshold))
    return params + (stepped - params) / clamp(mean_slope, 0.25)[..., None]
