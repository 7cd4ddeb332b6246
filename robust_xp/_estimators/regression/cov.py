"""Regression from a robust covariance of the predictors and the response together."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..._backend import Array, clamp, full, namespace, row_dot, select, when
from ..._calibration import Calibration, crowding
from ..._checks.scatter import ABSORBED_BY_JOINT
from ..._core.categories import place_free_categories
from ..._core.driver import solve_stack
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import Data, Labels, inner_fit, regression_data
from ..._data.options import check_size, shape_of
from ..._inference.from_scatter import joint_of
from ..._inference.kinds import Covariances
from ..._losses import Loss
from ..._record.estimator import Estimator, estimator_of
from ..._record.record import Details, RegressionRecord
from ..._results.calls import public_estimator
from ..._results.fit import Fit
from ..._results.regression import RegressionFit
from ..._results.scatter import ScatterFit
from ..._subpopulations.growth import squared_residual_cutoff
from ..._util.status import Status
from ..._util.types import Input, LossName, NanPolicy, Seed, T
from ..fitting import is_unusable, reported
from ..problem import Path
from ..scatter.covariance import COVARIANCE_CUTOFFS
from ..scatter.mcd import MCD_TABLES, RAW_MCD_TABLES
from ..scatter.mve import MVE_TABLES, RAW_MVE_TABLES
from ..scatter.s import ROCKE_TABLES, s_covariance
from ._shared.solution import Solution, regression_solution, response_unit, to_model

_DEFAULTS = {"loss": "biweight", "breakdown": 0.5, "n_subsamples": None, "max_iter": MAX_ITER}
_CATEGORY_WIDTH = 5  # in scales: about the biweight's cut-off, for placing a free category
_TINY = 1e-30  # stands for a total weight of 0


@public_estimator
def cov_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    scatter: Callable[..., ScatterFit[Array]] | None = None,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """Regression from a robust location m and covariance S of the predictors u and the response.

    The slopes are ``inv(S_uu) S_uy`` and the intercept is ``m_y - slopes' m_u``. The estimator has
    a high breakdown point and bounded influence, as it also distrusts good leverage points.
    It suits continuous predictors: if most rows share one value of a column, the covariance is
    singular and the status is ``SINGULAR``. Use `mm_regression` for dummy columns.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The predictors. Leading axes are a stack of data sets, and a 1-D array is one column.
    y : (..., n) array
        The response. Its leading axes broadcast against those of `X`.
    fit_intercept : bool
        Whether the model has an intercept. Without one, ``S + m m'`` takes the place of the scatter
        S, for the location m.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    var_weights : None
        Not supported: passing any raises an error.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    scatter : callable, optional
        An estimator of location and scatter; by default `s_covariance`. `covariance` is more
        efficient, and finds clusters of outliers that the default absorbs. It gets those of `loss`,
        `breakdown`, `n_subsamples`, `max_iter` and `rng` that are not at their defaults.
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
        Its `initial` is the joint `ScatterFit`, whose `weights` and `objective` it shares.

    See Also
    --------
    s_covariance : Its default scatter.
    mm_regression : High breakdown and high efficiency together.

    References
    ----------
    Croux, C., Van Aelst, S. and Dehon, C. (2003). Bounded influence regression using high breakdown
    scatter matrices. *Annals of the Institute of Statistical Mathematics* 55, 265-285.

    Examples
    --------
    >>> import robust_xp as rx
    >>> hbk = rx.datasets.hbk()
    >>> rx.cov_regression(hbk.X, hbk.y).params.round(3)
    array([-0.018,  0.097,  0.004, -0.13 ])
    """
    check_joint_size(shape_of(X), 1, scatter)
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights)
    FROM_SCATTER.check_weights(data)
    given = {
        "loss": loss,
        "breakdown": breakdown,
        "n_subsamples": n_subsamples,
        "max_iter": max_iter,
    }
    joint = joint_fit(data, s_covariance if scatter is None else scatter, given, rng)
    return _regression_from(data, joint, breakdown)


def _regression_from(data: Data, joint: ScatterFit, breakdown: float = 0.0) -> RegressionFit[Array]:
    """The regression that a fit to the columns of X and y together implies."""
    record = joint._record
    method = FROM_SCATTER.method(record.method.loss, f"from {record.method.title} covariance")
    details = Details(breakdown=data.flat(record.details.breakdown))
    return reported(data, solution_from(data, joint), method, details, joint, breakdown)


def solution_from(data: Data, joint: ScatterFit) -> Solution:
    record = joint._record
    parts = _Joint(
        data.flat(joint.location, 1),
        data.flat(record.whitener, 2),
        data.flat(record.flat, 1),
        data.flat(joint.weights, 1),
        data.flat(joint.objective),
        data.flat(joint.status),
        data.flat(joint.n_iter),
    )
    return solve_stack(_solve, data, parts)


def check_joint_size(shape: tuple[int, ...], n_responses: int, scatter: object) -> None:
    """Refuse at once an X of this shape if, with the responses, it is too wide for `scatter`."""
    check_size(shape)
    record = estimator_of(s_covariance if scatter is None else scatter)
    if shape and record is not None and not record.any_width:
        n_rows, n_columns = shape[-2:] if len(shape) > 1 else (shape[0], 1)
        check_size((n_rows, n_columns + n_responses), "X with the response")


def joint_fit(
    data: Data, scatter: Callable[..., ScatterFit], given: dict[str, Any], rng: Seed
) -> ScatterFit[Array]:
    if not callable(scatter):
        raise TypeError(f"scatter must be a function such as rx.mcd, not {scatter!r}.")
    accepted = inspect.signature(scatter).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    options = {name: value for name, value in given.items() if value != _DEFAULTS[name]}
    unknown = [name for name in options if name not in accepted and not takes_any]
    if unknown:
        raise ValueError(f"This scatter estimator has no option {unknown[0]}, so leave it out.")
    if ("rng" in accepted or takes_any) and not (isinstance(rng, int) and rng == 0):
        options["rng"] = rng
    if "nan_policy" in accepted or takes_any or data.valid is not None:
        options["nan_policy"] = "propagate" if data.valid is None else "omit"
    if data.freq_weights is not None:
        if "freq_weights" not in accepted and not takes_any:
            raise ValueError("This scatter estimator has no option freq_weights, so leave it out.")
        options["freq_weights"] = data.freq_weights
        if "nan_policy" in options:  # omitted rows have weight 0
            options["nan_policy"] = "propagate"
    with inner_fit():
        joint = scatter(namespace(data.X).concat([data.X, data.y[..., None]], axis=-1), **options)  # type: ignore[index]
    if not isinstance(joint, ScatterFit):
        raise TypeError(f"scatter must return a ScatterFit, not {type(joint).__name__}.")
    columns = data.labels.columns and (*data.labels.columns, data.labels.response or "y")
    return replace(
        joint, _labels=Labels(columns=columns, rows=data.labels.rows, members=data.labels.members)
    )


class _Joint(NamedTuple):
    location: Array
    whitener: Array
    flat: Array
    weights: Array
    objective: Array
    status: Array
    n_iter: Array


def _solve(standardized: Standardized, joint: _Joint, _: None) -> Solution:
    xp, model = namespace(joint.location), standardized.model
    # The whitener's last row is the residual of y on the other columns, over its scale.
    normal, scale = joint.whitener[:, -1, :], 1 / joint.whitener[:, -1:, -1]
    if standardized.has_intercept:
        params = xp.concat([row_dot(normal, joint.location)[:, None], -normal[:, :-1]], axis=-1)
        params = params * scale
    else:  # Sherman and Morrison's update for the added m m'
        centre = row_dot(joint.whitener, joint.location[:, None, :])
        pull = centre[:, -1:] / (1 + row_dot(centre[:, :-1], centre[:, :-1]))[:, None]
        normal = normal - pull * (centre[:, None, :-1] @ joint.whitener[:, :-1, :])[:, 0, :]
        params, scale = -normal[:, :-1] * scale, scale * xp.sqrt(1 + pull * centre[:, -1:])

    # If y is a linear function of X in every row, the joint columns are collinear.
    collinear = joint.status == int(Status.SINGULAR)
    weights = standardized.kept(
        select(collinear, full(joint.weights.shape, 1.0, scale), joint.weights)
    )
    state = to_model(standardized, model, params), scale / response_unit(standardized, model)
    degenerate = (collinear | xp.any(joint.flat != 0, axis=-1)) & standardized.usable
    params, scale = when(degenerate, _on_weighted_rows, state, model, weights[:, None, :])

    exact = scale**2 <= model.floor(params)
    # Otherwise the cause is a constant column, which a model without an intercept could have had.
    X = standardized.standard[:, standardized.of_X, :]
    is_constant = xp.max(standardized.kept(X, -xp.inf), axis=-1) == xp.min(
        standardized.kept(X, xp.inf), axis=-1
    )
    failed = standardized.usable & collinear & ~exact[:, 0]
    solution = regression_solution(
        standardized._replace(
            usable=standardized.usable & ~failed,
            has_categories=standardized.has_categories | degenerate,  # so the rank is tested
            collinear=select(failed, is_constant, standardized.collinear),
        ),
        model,
        params,
        scale=scale,
        weights=weights[:, None, :],
        objective=xp.zeros_like(scale),
        exact=exact,
        n_iter=joint.n_iter,
        converged=joint.status != int(Status.MAX_ITER),
    )
    objective = xp.where(degenerate, -xp.inf, joint.objective)
    return solution._replace(objective=xp.where(solution.usable, objective, xp.nan))


def _on_weighted_rows(_: Any, model: RegressionModel, weights: Array) -> tuple[Array, Array]:
    """Least squares with the scatter's weights, which needs no inverse of a singular matrix."""
    xp = namespace(weights)
    params = model.fit(weights)
    params = model.step(params, weights, None, xp.ones_like(params[..., 0]))
    squares = xp.where(weights > 0, model.squares(params), 0.0)
    counts = model.counted(weights)
    variance = row_dot(counts, squares) / clamp(xp.sum(counts, axis=-1), _TINY)
    threshold = _CATEGORY_WIDTH**2 * xp.maximum(variance, model.floor(params))
    return place_free_categories(params, weights, model, None, threshold), xp.sqrt(variance)


def _covariances(fit: RegressionRecord) -> Covariances | str:
    joint = joint_of(fit)
    if isinstance(joint.estimator.covariances, Covariances):
        return joint.estimator.covariances
    return (
        f"Regression from the {joint.method.title} covariance has no usual standard errors. Use "
        "covariance, s_covariance, mm_covariance or the reweighted mcd."
    )


def _along_grid(path: Path, arguments: dict[str, Any]) -> Fit:
    """The regressions that follow from monitoring the joint scatter."""
    names = "X", "y", "fit_intercept", "nan_policy", "var_weights", "freq_weights"
    data = regression_data(*(arguments[name] for name in names))
    FROM_SCATTER.check_weights(data)
    scatter = s_covariance if arguments["scatter"] is None else arguments["scatter"]

    @wraps(scatter)
    def monitored(rows: Array, **options: object) -> Any:
        return path.monitor(scatter, rows, **options)

    given = {name: arguments[name] for name in _DEFAULTS} | {"breakdown": path.values}
    joint = joint_fit(data, monitored, given, arguments["rng"])
    if data.stack or not is_unusable(joint._record.used):
        return _regression_from(path.spread(data), joint, max(path.values))
    _regression_from(data, joint[0], max(path.values))  # raises or warns as for one data set
    with inner_fit():
        return _regression_from(path.spread(data), joint)


# The joint scatter has y as a column too.
_FROM_S = crowding.with_one_more_column(crowding.s_scatter)
_FROM_TRIMMED = crowding.with_one_more_column(crowding.trimmed_scatter)
_AFTER_COVARIANCE = Calibration("cov_regression_after_covariance", law=squared_residual_cutoff)
_AFTER_MCD = Calibration("cov_regression_after_mcd", _FROM_TRIMMED)
_AFTER_MVE = Calibration("cov_regression_after_mve", _FROM_TRIMMED)
FROM_SCATTER = Estimator(
    "cov_regression",
    "from a covariance",
    cov_regression,
    heading=("Regression {title}", " for {response}"),
    calibration=Calibration(
        "cov_regression",
        _FROM_S,
        after={
            COVARIANCE_CUTOFFS: _AFTER_COVARIANCE,
            MCD_TABLES: _AFTER_MCD,
            RAW_MCD_TABLES: _AFTER_MCD,
            MVE_TABLES: _AFTER_MVE,
            RAW_MVE_TABLES: _AFTER_MVE,
            ROCKE_TABLES: Calibration("cov_regression_after_s_covariance_rocke", _FROM_S),
        },
    ),
    covariances=_covariances,
    monitoring=_along_grid,
    checks=(ABSORBED_BY_JOINT,),
    refuses={"var_weights": "it takes all rows to share one covariance. Use mm_regression."},
)
