"""M regression from a robust start, at that start's scale or with one of its own."""

import math
from functools import partial
from numbers import Real
from typing import Literal, NamedTuple, TypedDict, Unpack

from numpy.typing import ArrayLike
from scipy import special

from ..._backend import Array, clamp, full, namespace, repeat, select, solve, when
from ..._calibration import Calibration
from ..._checks.rounding import rounding_step
from ..._core.criteria import Criterion, FixedScale, MScale
from ..._core.descent import descend
from ..._core.driver import solve_stack
from ..._core.models import RegressionModel, epsilon
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import (
    check_choice,
    check_count,
    check_share,
    regression_data,
)
from ..._gradients import RegressionEstimate, RegressionSystem, relative
from ..._inference import equations
from ..._inference.kinds import Covariances
from ..._losses import Loss, resolve_loss
from ..._losses.polynomial import PiecewisePolynomial
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.status import Status
from ..._util.types import Input, LossName, NanPolicy, Numbers, Seed, T
from ...tuning import tuning_constant
from ..fitting import NO_DETAILS, reported
from ._shared.cluster_check import CLUSTER_SINCE_START
from ._shared.given import given_start
from ._shared.initial import Start, named_start, per_member, start_of
from ._shared.joint_scale import descend_with_scale
from ._shared.l1_solver import solver_bytes
from ._shared.residuals import MEDIAN_TO_SCALE, orthonormal_change, scale_factor
from ._shared.solution import ON_PLANE, Solution, regression_solution, response_unit, to_model
from ._shared.steps import descend_unbounded, weights_and_total
from .lad import LAD, lad_solution

_LEAST_SLOPE = 0.25  # so that a scoring step is at most four steps of reweighting
_CLIPPED_SQUARE = PiecewisePolynomial([1], [[0, 0, 1]], "clipped square")  # Huber's psi, squared


@public_estimator
def m_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "huber",
    efficiency: float = 0.95,
    initial: Start | RegressionFit[Array] | Numbers | None = None,
    scale: Literal["initial", "proposal2"] | float = "initial",
    n_steps: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """An M-estimator of regression: minimise ``sum(rho(r / s))``, with s the initial fit's scale.

    With Huber's loss, or from the default start, it resists outliers in y but not far rows of X.
    For those, use a bounded loss and a high-breakdown start, as `mm_regression` does.

    On ratings or rounded readings, ties can give the start a scale of 0. The median absolute
    residual is then taken as half a step of y, so that s is 0.74 steps.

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
    loss : {"huber", "biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    efficiency : float
        The efficiency at normal errors.
    initial : {"lad", "s", "lms", "lts", "repeated_median"}, RegressionFit or array, optional
        The start: an estimator, by default "lad"; a fit to the same data; or values of `params`,
        whose scale is then their normalised median absolute residual.
    scale : {"initial", "proposal2"} or float
        "initial" holds s at the start's scale, and a number holds it at that value.
        "proposal2" is Huber's Proposal 2, for his loss: s is estimated with the coefficients, from
        ``sum(psi(r / s)^2) = (n - k) E[psi(Z)^2]`` for a standard normal Z. It is more efficient
        than the start's scale, but about a quarter of outliers on one side can carry it away.
        Where ties give the start a scale of 0, it is at least half a step of y.
    n_steps : int, optional
        Take this many scoring steps, and not iterate to the minimum. 1 is the one-step M-estimator.
        A step is that of reweighted least squares, times ``sum(psi(u) / u) / sum(psi'(u))``.
    max_iter : int
        The most steps that an iteration may take.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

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
    Huber, P. J. (1964). Robust estimation of a location parameter. *The Annals of Mathematical
    Statistics* 35, 73-101.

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
    if isinstance(scale, bool) or not isinstance(scale, Real):
        check_choice("scale", scale, ("initial", "proposal2"))
    elif not 0 < float(scale) < math.inf:
        raise ValueError(f"A scale that is held fixed must be positive and finite, not {scale!r}.")
    if scale == "proposal2" and (loss != resolve_loss("huber") or n_steps is not None):
        raise ValueError("scale='proposal2' needs loss='huber', and no n_steps.")
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights)
    clipped = None
    if scale == "proposal2":
        clipped = data.by_count(lambda n: (n - data.n_params) * _clipped_mean(c))
    fixed_scale = None if isinstance(scale, str) else data.each(float(scale))
    constants = _Constants(data.each(c), fixed_scale, clipped)
    run = partial(solve_stack, data=data, loss=loss, n_steps=n_steps, max_iter=max_iter)
    if initial is None or (isinstance(initial, str) and initial == "lad"):
        start, solution = run(
            _solve_from_lad,
            inputs=(scale_factor(data, LAD, 0.0), constants),
            bytes_each=solver_bytes(data.n_rows, data.n_params),
        )
        initial = start.as_fit(data, LAD.method(), NO_DETAILS, None)
    else:
        if isinstance(initial, str):
            initial = named_start(initial, data, 0.5, None, MAX_ITER, rng)
        elif not isinstance(initial, RegressionFit):
            initial = given_start(data, initial)
        solution = run(_solve_from_start, inputs=(start_of(data, initial), constants))
    method = M.method(loss, "one-step M" if n_steps == 1 else None)
    breakdown = per_member(data, initial._record.details.breakdown) if loss.bounded else 0.0
    return reported(
        data, solution, method, Details(breakdown=breakdown, c=c, efficiency=efficiency), initial
    )


def _clipped_mean(c: float) -> float:
    """The mean of ``min((Z / c)^2, 1)`` for a standard normal Z."""
    return special.gammainc(1.5, c**2 / 2) / c**2 + special.gammaincc(0.5, c**2 / 2)


class _Constants(NamedTuple):
    """For each member."""

    c: Array
    fixed_scale: Array | None  # if one is given
    clipped: Array | None  # for Proposal 2, the sum that the clipped squares must have


class _Options(TypedDict):
    loss: Loss
    n_steps: int | None
    max_iter: int


def _solve_from_lad(
    standardized: Standardized,
    inputs: tuple[Array, _Constants],
    _: None,
    **options: Unpack[_Options],
) -> tuple[Solution, Solution]:
    """The default start and the estimate together, so that the data is standardised once."""
    factor, constants = inputs
    start, first = lad_solution(standardized, factor, MAX_ITER)
    converged = start.status != int(Status.MAX_ITER)
    return start, _solve(standardized, first, start.scale, converged, constants, **options)


def _solve_from_start(
    standardized: Standardized,
    inputs: tuple[Start, _Constants],
    _: None,
    **options: Unpack[_Options],
) -> Solution:
    start, constants = inputs
    first = to_model(standardized, standardized.model, start.params)
    return _solve(standardized, first, start.scale, start.converged, constants, **options)


def _solve(
    standardized: Standardized,
    first: Array,
    start_scale: Array,
    start_converged: Array,
    constants: _Constants,
    *,
    loss: Loss,
    n_steps: int | None,
    max_iter: int,
) -> Solution:
    """`first` is the start as a candidate of the model, and `start_scale` is in the units of y."""
    c, fixed_scale, clipped = constants
    model, xp = standardized.model, namespace(c)
    scale = (start_scale if fixed_scale is None else fixed_scale)[:, None]
    scale, exact = scale / response_unit(standardized, model), scale == 0
    collapsed = scale[:, 0] ** 2 < epsilon(c)
    step = when(collapsed, _step_of_ties, xp.zeros_like(scale), standardized, first)
    scale, exact = xp.maximum(scale, MEDIAN_TO_SCALE * step / 2), exact & (step == 0)
    threshold = xp.maximum((c[:, None] * scale) ** 2, model.floor(first))
    criterion = FixedScale(clipped, loss).on(model)

    # Huber's loss follows even the farthest row of X, and a bounded one those near the start.
    if loss.bounded:
        followed = weights_and_total(model, criterion, first, threshold)[0]
    else:
        followed = xp.ones_like(model.columns[:, :1, :])
    change = orthonormal_change(model, standardized.kept(followed))
    turned, params = model.transformed(change), solve(change.mT, first[:, 0, :])[:, None, :]
    if clipped is not None:
        skip, least = exact[:, 0] | ~standardized.usable, (c[:, None] * step / 2) ** 2
        params, _, threshold, n_iter, converged = descend_with_scale(
            turned, criterion, params, _proposal2, skip, max_iter, least
        )
        scale = xp.sqrt(threshold) / c[:, None]
        exact = exact | (threshold <= ON_PLANE * turned.floor(params))
    elif n_steps is None:
        converge = descend if loss.bounded else descend_unbounded
        params, _, _, n_iter, converged = converge(
            turned, criterion, params, threshold, max_iter=max_iter
        )
    else:
        params = repeat(
            partial(_scoring_step, standardized, turned, criterion, threshold), params, n_steps
        )
        n_iter, converged = full(c.shape, n_steps, c, xp.int32), start_converged

    params = select(exact[:, 0], first, params @ change)
    weights, total = weights_and_total(model, criterion, params, threshold)
    return regression_solution(
        standardized,
        model,
        params,
        scale=scale,
        weights=weights,
        objective=xp.where(exact, 0.0, total),
        exact=exact,
        n_iter=n_iter,
        converged=converged | exact[:, 0],
    )


def _step_of_ties(_: Array, standardized: Standardized, params: Array) -> Array:
    """The step of y in the model, if only rounding makes the start exact; otherwise 0."""
    model, xp = standardized.model, namespace(params)
    unit, off = response_unit(standardized, model), model.squares(params) > epsilon(params)
    residuals = xp.where(off, model.residuals(params), 0.0)[:, 0, :] * unit
    counts = standardized.rows.counted(xp.ones_like(residuals))
    return rounding_step(standardized.sample.y, residuals, counts)[:, None] / unit


def _proposal2(model: RegressionModel, criterion: Criterion, params: Array, least: Array) -> Array:
    """The threshold ``(c s)^2`` at which the clipped squares have their normal sum."""
    scale = MScale(criterion.max_rejected, _CLIPPED_SQUARE).on(model)
    threshold = scale.solve_threshold(model.squares(params), model.floor(params))
    return namespace(params).maximum(threshold, least)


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
    slopes = standardized.kept(criterion.curvature(squares, threshold))
    mean_slope = criterion.sum(slopes) / criterion.sum(weights)
    stepped = model.step(params, weights, None, full(threshold.shape, 1.0, threshold))
    return params + (stepped - params) / clamp(mean_slope, _LEAST_SLOPE)[..., None]


def _root(system: RegressionSystem) -> RegressionEstimate:
    """``sum(psi(r / s) x) = 0``, where s is given, is the start's, or solves Proposal 2."""
    if system.options["n_steps"] is not None:
        raise ValueError("m_regression is not differentiable with n_steps, as it finds no root.")
    if not isinstance(system.options["scale"], str):
        return system.m_estimate(namespace(system.scale).ones_like(system.scale))
    if system.options["scale"] == "initial":
        return system.m_estimate(relative(system.start_scale))
    c = tuning_constant(system.loss, efficiency=system.options["efficiency"])

    def scale_excess(u: Array, counts: Array) -> Array:
        clipped = _CLIPPED_SQUARE.rho(u, c)
        return system.scale_excess(clipped, counts, float(_clipped_mean(c)), system.n_params)

    return system.smooth_estimate(*system.solve(system.psi, scale_excess=scale_excess))


M = Estimator(
    "m_regression",
    "M",
    m_regression,
    calibration=Calibration("m_regression"),
    covariances=Covariances(
        {"iid": equations.m_iid, "normal": equations.at_normal, "sandwich": equations.m_sandwich}
    ),
    objective="loss_at_fixed_scale",
    root=_root,
    checks=(CLUSTER_SINCE_START,),
)
