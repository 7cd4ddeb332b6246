"""The forward search for regression and scatter, with its test for outliers."""

from numbers import Real
from typing import Any

from ..._backend import (
    Array,
    arange,
    full,
    gather,
    indices,
    invert,
    map_candidates,
    namespace,
    public,
    row_dot,
    squared_norms,
    tree_map,
    when,
)
from ..._calibration import Calibration
from ..._core.driver import blanked, solve_stack
from ..._core.models import MomentModel, RegressionModel, ScatterModel
from ..._core.options import MAX_ITER
from ..._core.rows import Rows
from ..._core.standardize import Standardized
from ..._data import inner_fit, regression_data, scatter_data
from ..._data.options import shape_of
from ..._estimators.fitting import reported
from ..._estimators.regression._shared.initial import named_start
from ..._estimators.regression._shared.solution import (
    ON_PLANE,
    regression_solution,
    response_unit,
    to_model,
)
from ..._estimators.scatter._shared.reweighted import reweighted_solution
from ..._estimators.scatter.covariance import covariance_of
from ..._inference import equations
from ..._inference.kinds import Covariances
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._subpopulations.growth import squared_distance_cutoff, squared_residual_cutoff
from ..._util.types import Input, NanPolicy, Seed, T
from .envelopes import COLUMNS, Law, envelope
from .outliers import TIED_VALUES, clean_size
from .path import Path, nearest, refit, search
from .result import ForwardSearch, snapshot_steps

MOST_ROWS = 50_000  # the time grows with their square
MOST_COLUMNS = int(COLUMNS[-1])  # the envelopes are simulated this far
LEVELS = 0.8, 0.999  # and for these


@public
def forward_search(
    X: Input[T],
    y: Input[T] | None = None,
    *,
    level: float = 0.99,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    rng: Seed = 0,
) -> ForwardSearch[T]:
    """Order the rows from the most regular to the most outlying, and test for outliers.

    It starts from the half of the rows nearest to `s_regression`, or without `y` to `covariance`.
    Each step fits the m rows of the subset by least squares, or by their mean and covariance, and
    takes the m + 1 rows nearest to that fit. Its statistic is ``min |r| / (s sqrt(1 + h))`` over
    the rows outside, where h is a row's leverage, or else their least Mahalanobis distance.

    If that ever passes its threshold, there are outliers. The clean rows are then the largest
    subset whose own path, up to its size, stays within the threshold for a sample of that size,
    and ends within its `envelope` at `level`.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        At most 50,000 rows and 50 columns. The time grows as ``(n p)^2``.
    y : (..., n) array, optional
        A regression's response. Without it, the search is for outliers in `X`.
    level : float
        The chance that clean normal data shows no outlier at all, from 0.8 to 0.999.
    fit_intercept : bool
        Whether the model has an intercept.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    ForwardSearch

    See Also
    --------
    monitor : Robust fits along a grid of breakdown points.
    reweight : One step of rejection, at a fixed cut-off.

    References
    ----------
    Atkinson, A. C. and Riani, M. (2000). *Robust Diagnostic Regression Analysis*. Springer.

    Hadi, A. S. and Simonoff, J. S. (1993). Procedures for the identification of multiple outliers
    in linear models. *Journal of the American Statistical Association* 88, 1264-1272.

    Riani, M., Atkinson, A. C. and Cerioli, A. (2009). Finding an unknown number of multivariate
    outliers. *Journal of the Royal Statistical Society B* 71, 447-466.

    Examples
    --------
    >>> import robust_xp as rx
    >>> search = rx.forward_search(rx.datasets.hbk().X)
    >>> search.outliers().nonzero()[0]
    array([ 0,  1,  2,  3,  4,  5,  6,  7,  8,  9, 10, 11, 12, 13])
    """
    if not (isinstance(level, Real) and LEVELS[0] <= float(level) <= LEVELS[1]):
        raise ValueError(f"level must be from {LEVELS[0]} to {LEVELS[1]}, not {level!r}.")
    if y is None and not fit_intercept:
        raise ValueError("fit_intercept=False is for a regression, so it needs y.")
    _check_size(shape_of(X))
    data = (
        scatter_data(X, nan_policy)
        if y is None
        else regression_data(X, y, fit_intercept, nan_policy)
    )
    _check_size((data.n_rows, data.n_columns))
    law = Law(y is not None, data.n_params - 1)
    start: object
    if law.is_regression:
        start = named_start("s", data, 0.5, None, MAX_ITER, rng)
        inputs = data.flat(start.residuals, 1), data.flat(start.params, 1)
    else:
        with inner_fit():
            start = covariance_of(data, rng)
        inputs = data.flat(start.distances, 1), None
    per_step = (data.n_params + 1) ** (2 - law.is_regression)
    solution, arrays = solve_stack(
        _solve,
        data,
        (*inputs, data.by_count(law.first_size)),
        bytes_each=8 * data.n_rows * (3 * per_step + 4 * snapshot_steps(data.n_rows // 2).size),
        high_breakdown=True,
        law=law,
        level=float(level),
    )
    record = FORWARD_REGRESSION if law.is_regression else FORWARD_SCATTER
    fit = reported(data, solution, record.method(), Details(breakdown=0.5), start, 0.5)
    return ForwardSearch(*tree_map(data.stacked, arrays), fit, float(level))


def _check_size(shape: tuple[int, ...]) -> None:
    n_rows, n_columns = shape[-2:] if len(shape) > 1 else (*shape, 1, 1)[:2]
    if n_rows > MOST_ROWS or n_columns > MOST_COLUMNS:
        raise ValueError(
            f"X has {n_rows:,} rows and {n_columns:,} columns, but the forward search's limits are "
            f"{MOST_ROWS:,} and {MOST_COLUMNS}. Use mm_regression or covariance, and their "
            "outliers(simultaneous=True)."
        )


def _solve(
    standardized: Standardized, inputs: tuple[Array, ...], _: None, *, law: Law, level: float
) -> tuple[Any, tuple[Array, ...]]:
    remoteness, params, first_size = inputs
    xp, rows = namespace(remoteness), standardized.rows
    remoteness, n_rows = xp.abs(remoteness), remoteness.shape[-1]
    first = nearest(remoteness, xp.astype(first_size, arange(1, remoteness).dtype), rows)
    model, params = _first_fit(standardized, params, first)
    path = search(model, rows, params, first, n_rows - int(law.first_size(n_rows)) + 1)

    steps = arange(path.sizes.shape[1], params)
    count, sizes = (xp.astype(x, params.dtype) for x in (rows.n_used, path.sizes))
    threshold = envelope(law, level, True, count, sizes)
    n_clean = clean_size(law, level, count, sizes, path.statistic, threshold)
    kept, params = _subset(model, rows, path, xp.astype(n_clean, steps.dtype))
    solution = _classical(standardized, model, params, kept)

    snapshots = indices(snapshot_steps(steps.shape[0]), params)
    trajectories = map_candidates(
        _remoteness,
        (model, standardized.shrinkage),
        tree_map(lambda x: xp.take(x, snapshots, axis=1), (path.params, sizes)),
        bytes_each=2 * model.bytes_per_square * n_rows,
    )
    if isinstance(model, RegressionModel):
        scale = solution.scale[:, None, None] / response_unit(standardized, model)[..., None]
        on_exact_fit = (scale == 0) & (trajectories**2 <= ON_PLANE * model.floor(params)[..., None])
        trajectories = xp.where(on_exact_fit, 0.0, trajectories / scale)
    taken = path.sizes[:, :1] + steps <= rows.n_used[:, None]
    by_step = blanked(
        taken, (sizes, path.statistic, threshold, _estimates(standardized, model, path))
    )
    by_snapshot = blanked(
        xp.take(taken, snapshots, axis=1),
        (rows.kept(trajectories, xp.nan), xp.take(sizes, snapshots, axis=1)),
    )
    by_distance = xp.argsort(xp.where(xp.isnan(remoteness), xp.inf, remoteness), stable=True)
    order = gather(by_distance, xp.argsort(gather(path.entry, by_distance), stable=True))
    return solution, (order, *blanked(solution.usable, (*by_step, *by_snapshot)))


def _first_fit(
    standardized: Standardized, params: Array, first: Array
) -> tuple[MomentModel, Array]:
    """The start as a candidate, in coordinates that resolve its rows."""
    model = standardized.model
    if params is not None:
        return model, to_model(standardized, model, params)
    weights = namespace(first).astype(first, model.columns.dtype)[:, None, :]
    too_thin, change = model.reconditioning(model.fit(weights), weights, None)
    model = when(too_thin & standardized.usable, MomentModel.transformed, model, change)
    return model, model.fit(weights)


def _subset(model: MomentModel, rows: Rows, path: Path, size: Array) -> tuple[Array, Array]:
    """That many rows, the nearest to the path's fit of that size, and the fit."""
    params = gather(path.params, size[:, None] - path.sizes[:, :1])
    inside = nearest(model.squares(params)[:, 0, :], size, rows)
    return nearest(refit(model, params, inside).squares, size, rows), params


def _classical(standardized: Standardized, model: MomentModel, params: Array, kept: Array) -> Any:
    xp = namespace(params)
    if isinstance(model, ScatterModel):
        ones = full(kept.shape[:1], 1.0, params)
        return reweighted_solution(standardized, model, kept, ones, ones > 0)
    assert isinstance(model, RegressionModel)
    params, variance, _ = refit(model, params, kept)
    weights, exact = xp.astype(kept, params.dtype)[:, None, :], variance <= model.floor(params)
    total = variance * (xp.sum(weights, axis=-1) - model.n_design)
    return regression_solution(
        standardized,
        model,
        params,
        scale=xp.sqrt(variance),
        weights=weights,
        objective=xp.where(exact, 0.0, total * response_unit(standardized, model) ** 2),
        exact=exact,
    )


def _remoteness(members: tuple[MomentModel, Array], steps: tuple[Array, Array]) -> Array:
    """Every row's residual or distance at each step."""
    (model, shrinkage), (params, sizes) = members, steps
    if isinstance(model, RegressionModel):
        return model.residuals(params) / shrinkage[:, None, :]
    assert isinstance(model, ScatterModel)
    squares = squared_norms(model.shape(params).whitener, model.columns)
    return (squares * (1 - 1 / sizes[..., None])) ** 0.5 / shrinkage[:, None, :]


def _estimates(standardized: Standardized, model: MomentModel, path: Path) -> Array:
    """The coefficients or the mean at each step, in the user's units."""
    xp = namespace(path.params)
    centre, spread = standardized.centre[:, None, :], standardized.spread[:, None, :]
    if isinstance(model, ScatterModel):
        return (centre + spread * (path.params[..., 0] @ invert(model.transform)[0].mT))[..., 1:]
    normal = path.params @ model.transform
    slopes = -normal[..., :-1] / normal[..., -1:] * (spread[..., -1:] / spread[..., :-1])
    if not standardized.has_intercept:
        return slopes
    intercept = slopes[..., 0] + centre[..., -1] - row_dot(slopes, centre[..., :-1])
    return xp.concat([intercept[..., None], slopes[..., 1:]], axis=-1)


FORWARD_REGRESSION = Estimator(
    "forward_regression",
    "forward search",
    calibration=Calibration("forward_regression", law=squared_residual_cutoff),
    covariances=Covariances({"least_squares": equations.least_squares}),
    checks=(TIED_VALUES,),
)
FORWARD_SCATTER = Estimator(
    "forward_covariance",
    "forward search",
    calibration=Calibration("forward_covariance", law=squared_distance_cutoff),
    checks=(TIED_VALUES,),
)
