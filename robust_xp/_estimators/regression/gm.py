"""Generalised M regression, which bounds the influence of far rows of X as well as of residuals."""

from typing import Literal

from numpy.typing import ArrayLike

from ..._backend import Array, clamp, full, namespace, row_dot, select
from ..._calibration import Calibration, variance_factor
from ..._core.driver import blanked, solve_stack
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import check_breakdown, check_choice, check_count, inner_fit, regression_data
from ..._inference import equations
from ..._inference.kinds import Covariances
from ..._losses import resolve_loss
from ..._losses.named import Hampel
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, NanPolicy, Seed, T
from ..fitting import reported
from ._shared.cluster_check import LEVERAGE_CLUSTER
from ._shared.initial import Start, start_in_model, start_of
from ._shared.krasker_welsch import Schweppe, krasker_welsch_constant, solve_with_scale
from ._shared.leverage import Leverage, design_ellipsoid, leverage_weights, squared_leverage
from ._shared.residuals import MEDIAN_TO_SCALE, huber_weights
from ._shared.solution import Solution, regression_solution
from ._shared.steps import newton_step
from .lts import lts_fit
from .s import s_max_rejected

_HUBER, _HAMPEL = resolve_loss("huber"), Hampel(1.5, 3, 8)
_HUBER_C, _HAMPEL_C = 1.345, 8.0
_LEAST_LEVERAGE = 1e-6  # of d^2, so that a row at the origin has a finite weight


@public_estimator
def gm_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    kind: Literal["mallows", "schweppe", "krasker_welsch"] = "mallows",
    breakdown: float = 0.5,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """A generalised M-estimator of regression, in which no row has more than a bounded influence.

    All kinds start from the raw LTS fit, and weigh the rows by the distances d of X from its MCD.
    The one-step kinds keep the start's breakdown point. They use ``w = min(1, b / d^2)``, with b
    the 95% quantile of chi-square, and the start's ``s = 1.4826 (1 + 5 / (n - k)) median(|r|)``.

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
    kind : {"mallows", "schweppe", "krasker_welsch"}
        "mallows" takes one scoring step on ``sum(w psi(r / s) x)``, with Hampel's psi at 1.5, 3 and
        8. "schweppe" takes one Newton step on ``sum(w psi(r / (s w)) x)``, with Huber's psi at
        1.345. "krasker_welsch" solves the latter equation for ``w = (1 + d^2)^(-1/2)`` and 95%
        efficiency, together with that of the residuals' M-scale. Its breakdown point is low, and
        falls as columns are added.
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5. It is that of the LTS and MCD fits
        that it starts from.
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
        Its `scale` is s corrected for small samples, its `objective` is the sum of the weighted
        loss, and its `initial` is the LTS fit.

    See Also
    --------
    hbr_regression : A rank estimator with the same leverage weights.
    m_regression : Without leverage weights.
    mm_regression : High breakdown and high efficiency together.

    Notes
    -----
    If the MCD is singular, or 40% of a column is tied at its median, as with dummy columns, d comes
    from a covariance that downweights the rows far from the coordinatewise median.

    References
    ----------
    Simpson, D. G., Ruppert, D. and Carroll, R. J. (1992). On one-step GM estimates and stability of
    inferences in linear regression. *Journal of the American Statistical Association* 87, 439-450.

    Krasker, W. S. and Welsch, R. E. (1982). Efficient bounded-influence regression estimation.
    *Journal of the American Statistical Association* 77, 595-604.

    Examples
    --------
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> rx.gm_regression(stars.X, stars.y).coef.round(1)
    array([3.2])
    """
    check_choice("kind", kind, _KINDS)
    breakdown, max_iter = check_breakdown(breakdown), check_count("max_iter", max_iter)
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights)
    with inner_fit():
        initial = lts_fit(data, breakdown, n_subsamples, max_iter, rng)
    start, ellipsoid = start_of(data, initial), None
    n_columns, centred = data.as_given.n_columns, data.as_given.fit_intercept
    # Through the origin, Krasker and Welsch's distances are from the origin too.
    if kind != "krasker_welsch" or centred:
        ellipsoid = design_ellipsoid(data, breakdown, n_subsamples, rng)
    if kind == "krasker_welsch":
        c, breakdown = krasker_welsch_constant(n_columns, centred), 0.0
        inputs = start, ellipsoid, s_max_rejected(data, 0.5, True)
        solution, weights = solve_stack(
            _krasker_welsch, data, inputs, c=c, centred=centred, max_iter=max_iter
        )
    else:
        c = _HAMPEL_C if kind == "mallows" else _HUBER_C
        solution, weights = solve_stack(_one_step, data, (start, ellipsoid), kind=kind)
    # The fit reports s without its small-sample bias, and c in units of that.
    method = _KINDS[kind]
    factor = data.by_count(
        lambda n: variance_factor(method.estimator.calibration, n, n_columns, breakdown)
    )
    solution = solution._replace(scale=solution.scale * factor**0.5)
    details = Details(breakdown=breakdown, c=c / factor**0.5, leverage_weights=weights)
    return reported(data, solution, method, details, initial, breakdown)


def _one_step(
    standardized: Standardized, inputs: tuple[Start, Leverage], _: None, *, kind: str
) -> tuple[Solution, Array]:
    start, ellipsoid = inputs
    model, xp = standardized.model, namespace(standardized.centre)
    first, _, exact = start_in_model(standardized, start)
    w, scale = leverage_weights(standardized, ellipsoid), _start_scale(standardized, first)
    if kind == "mallows":
        params = select(exact[:, 0], first, _mallows_step(standardized, first, scale, w))
        residuals, c = model.residuals(params), _HAMPEL_C * scale[..., None]
        weights = w * _HAMPEL.weight(residuals, c)
        total = row_dot(model.counted(w), _HAMPEL.rho(residuals, c))
    else:
        params = select(exact[:, 0], first, _schweppe_step(standardized, first, scale, w))
        weights = huber_weights(model.residuals(params), _HUBER_C * scale[..., None] * w)
        criterion = Schweppe(None, _HUBER, w**2).on(model)
        total = criterion.total(model.squares(params), (_HUBER_C * scale) ** 2)
    solution = regression_solution(
        standardized,
        model,
        params,
        scale=scale,
        weights=weights,
        objective=xp.where(exact, 0.0, total),
        exact=exact,
        n_iter=full(exact.shape[:1], 1, scale, xp.int32),
        converged=start.converged,
    )
    return solution, blanked(solution.usable, standardized.kept(w[:, 0, :], xp.nan))


def _start_scale(standardized: Standardized, params: Array) -> Array:
    xp = namespace(params)
    total = xp.astype(standardized.rows.total, params.dtype)[:, None]
    spare = total - standardized.model.design.shape[1]
    typical = standardized.rows.median(xp.abs(standardized.model.residuals(params)))
    least = xp.sqrt(standardized.model.floor(params))
    return xp.maximum(MEDIAN_TO_SCALE * (1 + 5 / spare) * typical, least)


def _mallows_step(standardized: Standardized, params: Array, scale: Array, w: Array) -> Array:
    xp = namespace(params)
    residuals = standardized.model.residuals(params)
    ratios = (residuals / (_HAMPEL_C * scale[..., None])) ** 2
    slopes = xp.sum(standardized.rows.counted(_HAMPEL._relative_curvature(ratios)), axis=-1)
    mean_slope = slopes / xp.astype(standardized.rows.total, params.dtype)[:, None]
    pull = w * _HAMPEL._weight(ratios) * residuals
    return newton_step(standardized.model, params, pull, w * mean_slope[..., None])


def _schweppe_step(standardized: Standardized, params: Array, scale: Array, w: Array) -> Array:
    xp = namespace(params)
    residuals = standardized.model.residuals(params)
    bound = _HUBER_C * scale[..., None] * w
    # The very farthest rows are within their bound only by an accident of rounding.
    within = (xp.abs(residuals) <= bound) & (standardized.shrinkage[:, None, :] == 1)
    pull = xp.minimum(xp.maximum(residuals, -bound), bound)
    return newton_step(standardized.model, params, pull, xp.astype(within, params.dtype))


def _krasker_welsch(
    standardized: Standardized,
    inputs: tuple[Start, Leverage, Array],
    _: None,
    *,
    c: float,
    centred: bool,
    max_iter: int,
) -> tuple[Solution, Array]:
    start, ellipsoid, max_rejected = inputs
    xp = namespace(max_rejected)
    first, _, exact = start_in_model(standardized, start)
    w = 1 / xp.sqrt(
        clamp(
            squared_leverage(standardized, ellipsoid) + int(centred),
            _LEAST_LEVERAGE,
        )
    )
    # LTS may pass right through a far row, and reweighting would take long to let go of it.
    params = _mallows_step(
        standardized, first, _start_scale(standardized, first), clamp(w**2, high=1.0)
    )
    criterion = Schweppe(max_rejected, _HUBER, w**2).on(standardized.model)
    end = solve_with_scale(
        standardized.model, criterion, params, c, exact[:, 0] | ~standardized.usable, max_iter
    )
    solution = regression_solution(
        standardized,
        standardized.model,
        select(exact[:, 0], first, end.params),
        scale=xp.sqrt(end.threshold) / c,
        weights=criterion.weights(end.squares, end.threshold),
        objective=xp.where(exact, 0.0, criterion.total(end.squares, end.threshold)),
        exact=exact,
        n_iter=end.n_iter,
        converged=end.converged,
    )
    return solution, blanked(solution.usable, standardized.kept(w[:, 0, :], xp.nan))


MALLOWS = Estimator(
    "gm_mallows",
    "one-step Mallows GM",
    gm_regression,
    calibration=Calibration("gm_mallows", corrects_scale=True),
    covariances=Covariances({"sandwich": equations.mallows}),
    checks=(LEVERAGE_CLUSTER,),
)
SCHWEPPE = Estimator(
    "gm_schweppe",
    "one-step Schweppe GM",
    calibration=Calibration("gm_schweppe", corrects_scale=True),
    covariances=Covariances({"sandwich": equations.schweppe}),
    checks=(LEVERAGE_CLUSTER,),
)
KRASKER_WELSCH = Estimator(
    "gm_krasker_welsch",
    "Krasker-Welsch",
    calibration=Calibration("gm_krasker_welsch", corrects_scale=True),
    covariances=Covariances({"sandwich": equations.schweppe}),
    checks=(LEVERAGE_CLUSTER,),
)
_KINDS = {
    "mallows": MALLOWS.method(_HAMPEL),
    "schweppe": SCHWEPPE.method(_HUBER),
    "krasker_welsch": KRASKER_WELSCH.method(_HUBER),
}
