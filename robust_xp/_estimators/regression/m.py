"""M regression at the scale of a robust start, iterated or in a given number of steps."""

from functools import partial

from numpy.typing import ArrayLike

from ..._backend import Array, clamp, full, namespace, repeat, row_sum, select, solve
from ..._calibration import Calibration
from ..._core.criteria import FixedScale
from ..._core.descent import descend
from ..._core.driver import solve_stack
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import (
    check_count,
    check_share,
    regression_data,
)
from ..._inference import equations
from ..._inference.estimator import Estimator
from ..._inference.kinds import Covariances
from ..._inference.record import Details
from ..._losses import Loss, resolve_loss
from ..._results.regression import RegressionFit
from ..._types import NanPolicy, Seed
from ...tuning import tuning_constant
from ..fitting import reported
from .initial import Start, named_start, per_member, start_in_model, start_of
from .residuals import orthonormal_change
from .solution import Solution, regression_solution
from .steps import descend_unbounded

_LEAST_SLOPE = 0.25  # so that a scoring step is at most four steps of reweighting


def m_regression(
    X: ArrayLike,
    y: ArrayLike,
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    loss: str | Loss = "huber",
    efficiency: float = 0.95,
    initial: str | RegressionFit | None = None,
    n_steps: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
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

    See Also
    --------
    mm_regression : High breakdown and high efficiency together.
    gm_regression : Bounds the influence of far rows of X too.
    lad_regression : Its default start.

    References
    ----------
    Huber, P. J. (1973). Robust regression: asymptotics, conjectures and Monte Carlo. *The Annals of
    Statistics* 1, 799-821.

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
        initial = named_start("lad" if initial is None else initial, data, 0.5, None, MAX_ITER, rng)
    inputs = start_of(data, initial), data.each(c)
    solution = solve_stack(_solve, data, inputs, loss=loss, n_steps=n_steps, max_iter=max_iter)
    method = M.method(loss, "one-step M" if n_steps == 1 else None)
    breakdown = per_member(data, initial._record.details.breakdown) if loss.bounded else 0.0
    return reported(data, solution, method, Details(breakdown, c, efficiency), initial)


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
    return params + (stepped - params) / clamp(mean_slope, _LEAST_SLOPE)[..., None]


M = Estimator(
    "m_regression",
    "M",
    m_regression,
    calibration=Calibration("m_regression"),
    covariances=Covariances(
        {"iid": equations.m_iid, "normal": equations.at_normal, "sandwich": equations.m_sandwich}
    ),
    supports=("deviance",),
)
