"""The projection estimator: the covariance that agrees best with a robust scale in every view."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import (
    Array,
    clamp,
    constant,
    diagonal,
    eye,
    gather,
    indices,
    inverse_cholesky,
    invert,
    iterate,
    map_candidates,
    namespace,
    row_dot,
    select,
    solve,
    when,
)
from ..._calibration import Calibration, variance_factor
from ..._core.driver import solve_stack
from ..._core.models import MomentModel, ScatterModel, epsilon
from ..._core.standardize import Standardized
from ..._core.subsets import Draws, member_subsets
from ..._data import check_count, inner_fit, scatter_data
from ..._data.options import shape_of
from ..._losses.chi import chi2_quantile
from ..._projection.directions import LEAST_LENGTH, make_directions, plan_directions
from ..._projection.univariate import ModifiedMad
from ..._record.check import Check
from ..._record.estimator import Estimator
from ..._record.record import Details, ScatterRecord
from ..._results.calls import public_estimator
from ..._results.scatter import ScatterFit
from ..._util.status import Status
from ..._util.types import Input, NanPolicy, Seed, T
from ..fitting import reported
from ._shared.solution import Solution, scatter_solution
from .covariance import covariance_of

MOST_COLUMNS = 25  # a step costs about p^6 operations
MOST_ENTRIES = 20_000_000  # directions times the entries of the covariance
LEAST_DIRECTIONS, DIRECTIONS_PER_ENTRY = 1000, 6
POWER = 64  # of the ratios: their largest logarithm is then met within log(directions) / 64
START_MARGIN = 1.25  # a row is flagged by the start too, which this keeps from adding clean rows
MASKED_ONE_IN = 20  # rows: more that the start rejects and this fit covers are no chance
MAX_STEPS = 100  # about 10 are usual
STEP_LENGTHS = 2.0 ** np.arange(6, -10, -1)


@public_estimator
def projection_covariance(
    X: Input[T],
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    n_directions: int | None = None,
    rng: Seed = 0,
) -> ScatterFit[T]:
    """The projection estimator of scatter.

    It is the V that minimises ``max |log(a'Va / s(a'X)^2)|`` over directions a, where s is the
    modified MAD of `stahel_donoho`. Its breakdown point is 1/2, and over all directions its largest
    bias does not grow with the number of columns. The price is a low efficiency.

    The maximum is smoothed, as ``log(sum(ratio^64 + ratio^-64)) / 64``. Finitely many directions
    leave some shapes undecided, so a small penalty, which vanishes as their number grows, holds
    those near `covariance`. The definition has no location, and that fit supplies it. A factor
    makes the size of V unbiased in small normal samples.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The data. Leading axes are a stack of data sets, and a 1-D array is one column. At most 25
        columns.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    n_directions : int, optional
        Half are normals of hyperplanes through p rows, and half point from one row to another. By
        default 1,000, or ``3 p (p + 1)`` if that is more.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    ScatterFit
        Its `initial` is the fit of `covariance`, and its `weights` are those behind the location.
        A large cluster can stretch V over itself, so `outliers` also flags rows far from `initial`.

    See Also
    --------
    stahel_donoho : Weights from the same projections, with a higher efficiency.
    covariance : The recommended scatter.

    References
    ----------
    Maronna, R. A., Stahel, W. A. and Yohai, V. J. (1992). Bias-robust estimators of multivariate
    scatter based on projections. *Journal of Multivariate Analysis* 42, 141-161.

    Examples
    --------
    >>> import robust_xp as rx
    >>> rx.projection_covariance(rx.datasets.hbk().X).outliers().nonzero()[0]
    array([ 0,  1,  2,  3,  4,  5,  6,  7,  8,  9, 10, 11, 12, 13])
    """
    if len(shape_of(X)) > 1:
        _checked_count(shape_of(X)[-1], n_directions)
    data = scatter_data(X, nan_policy, freq_weights=freq_weights)
    dim = data.n_columns
    count = _checked_count(dim, n_directions)
    plan = plan_directions(data, "subsample", -(-count // 2), rng)[2]
    with inner_fit():
        start = covariance_of(data, rng)
    factor = data.by_count(lambda n: variance_factor(PROJECTION.calibration, n, dim, 0.5))
    solution = solve_stack(
        _solve,
        data,
        (ModifiedMad.of(data), data.flat(start.weights, 1), factor),
        plan,
        bytes_each=8 * count * (2 * dim * (dim + 4) + 6 * STEP_LENGTHS.size),
        high_breakdown=True,
    )
    status = data.flat(start.status)
    status = namespace(status).where(status == int(Status.NON_FINITE), status, solution.status)
    solution = solution._replace(status=status)
    return reported(
        data, solution, PROJECTION.method(), Details(breakdown=0.5), start, breakdown=0.5
    )


def _checked_count(dim: int, count: int | None) -> int:
    if dim > MOST_COLUMNS:
        raise ValueError(
            f"X has {dim:,} columns, but the projection estimator's limit is {MOST_COLUMNS}. Use "
            "covariance or stahel_donoho."
        )
    entries = max(dim * (dim + 1) // 2, STEP_LENGTHS.size)
    if count is None:
        return max(LEAST_DIRECTIONS, DIRECTIONS_PER_ENTRY * entries)
    if check_count("n_directions", count) > MOST_ENTRIES // entries:
        raise ValueError(
            f"n_directions is {count:,}, but the limit with {dim} columns is "
            f"{MOST_ENTRIES // entries:,}."
        )
    return int(count)


class _Views(NamedTuple):
    """Directions in the coordinates that whiten the start, each divided by the scale along it."""

    scaled: Array  # (members, K, p)
    used: Array
    pull: Array  # the penalty's weight: more columns leave more shapes undecided


def _solve(
    standardized: Standardized, inputs: tuple[ModifiedMad, Array, Array], plan: Draws
) -> Solution:
    statistic, weights, factor = inputs
    xp, model = namespace(weights), standardized.model
    weights = xp.where(weights > 0, weights, 0.0)[:, None, :]
    too_thin, change = model.reconditioning(model.fit(weights), weights, None)
    model = when(too_thin & standardized.usable, MomentModel.transformed, model, change)
    start = model.fit(weights)
    shape = model.shape(start)
    whitener = shape.whitener[:, 0, ...]
    # An exact fit has a scale of 0 in some view, and no ratio. It stands as it is.
    regular = standardized.usable & ~xp.any(shape.flat[:, 0, :], axis=-1)

    views = _views(standardized._replace(model=model), whitener, statistic, plan)
    identity = xp.broadcast_to(eye(model.residual_dim, start), whitener[:, :, 1:].shape)
    root, n_iter, converged = iterate(_newton, identity, views, max_iter=MAX_STEPS, done=~regular)
    root = invert(whitener[:, :, 1:])[0] @ root
    root = xp.concat([xp.zeros_like(root[:, :1, :]), root], axis=1)
    params = start[..., :1] * start[..., :1, :] + (root @ root.mT)[:, None, ...]
    return scatter_solution(
        standardized,
        model,
        select(regular, params, start),
        factor=xp.where(regular, factor, 1.0)[:, None],
        weights=weights,
        n_iter=n_iter,
        converged=converged,
    )


def _views(
    standardized: Standardized, whitener: Array, statistic: ModifiedMad, plan: Draws
) -> _Views:
    xp, model = namespace(whitener), standardized.model
    assert isinstance(model, ScatterModel)
    scores, dim = whitener @ model.columns, model.residual_dim
    normals = (
        make_directions(standardized, "subsample", plan)[..., 1:] @ invert(whitener[:, :, 1:])[0]
    )
    subsets, padding = member_subsets(standardized, plan)
    chords = gather(scores.mT, subsets[..., 0]) - gather(scores.mT, subsets[..., -1])
    directions = _unit(xp.concat([normals, chords], axis=1))
    spread = map_candidates(
        lambda member, directions: member[0](directions @ member[1], member[2])[1],
        (statistic, scores, standardized.rows),
        directions,
        bytes_each=24 * scores.shape[-1],
    )
    used = spread > row_dot(xp.abs(directions @ whitener), model.noise[:, None, :])
    if padding is not None:
        used = used & ~xp.concat([padding, padding], axis=1)
    scaled = xp.where(used[..., None], directions / spread[..., None], 0.0)
    count = clamp(xp.sum(xp.astype(used, spread.dtype), axis=-1), 1.0)
    return _Views(scaled, used, (dim + 1) / count)


def _unit(vectors: Array) -> Array:
    xp = namespace(vectors)
    return vectors / clamp(xp.sqrt(row_dot(vectors, vectors)), LEAST_LENGTH)[..., None]


def _newton(root: Array, views: _Views) -> tuple[Array, Array]:
    """One step for ``V = root root'``, to ``root (I + change) root'``.

    The penalty is `pull` times ``trace(V) - log det(V)``. The entries above the diagonal are taken
    times the root of 2, so that its second derivative is the identity.
    """
    xp, dim = namespace(root), root.shape[-1]
    first, second = np.triu_indices(dim)
    places = np.empty((dim, dim), int)
    places[first, second] = places[second, first] = np.arange(first.size)
    factors = constant(np.where(first == second, 1, math.sqrt(2)), root)

    def entries(x: Array, at: np.ndarray) -> Array:
        return xp.take(x, indices(at.ravel(), root), axis=-1)

    scaled, pull, identity = views.scaled @ root, views.pull[:, None], eye(dim, root)
    logs = xp.log(xp.where(views.used, row_dot(scaled, scaled), 1.0))
    unit = _unit(scaled)
    slopes = entries(unit, first) * entries(unit, second) * factors
    _, above, below = _smooth_maximum(logs[:, None, :], views.used)
    gram = root.mT @ root
    excess = entries(xp.reshape(gram - identity, (-1, dim * dim)), first * dim + second) * factors
    gradient = ((above - below) @ slopes)[:, 0, :]
    hessian = (slopes.mT * ((POWER - 1) * above + (POWER + 1) * below)) @ slopes
    hessian = hessian - (POWER - 1) * gradient[:, :, None] * gradient[:, None, :]
    hessian = hessian + pull[..., None] * eye(first.size, root)
    packed = -solve(hessian, gradient + pull * excess)
    size = xp.sqrt(row_dot(packed, packed))
    packed = packed / clamp(size, 1.0)[:, None]
    change = xp.reshape(entries(packed / factors, places), root.shape)

    lengths = constant(STEP_LENGTHS, root)
    trials = inverse_cholesky(identity + lengths[:, None, None] * change[:, None, ...])
    moved = logs[:, None, :] + xp.log1p(lengths[:, None] * (packed[:, None, :] @ slopes.mT))
    penalty = lengths * xp.sum(gram * change, axis=(1, 2))[:, None]
    penalty = penalty + 2 * xp.sum(xp.log(diagonal(trials)), axis=-1)
    values = _smooth_maximum(moved, views.used)[0] + pull * penalty
    best = xp.argmin(xp.where(xp.isnan(values), xp.inf, values), axis=-1, keepdims=True)
    # Close to the minimum the values differ by less than their rounding: take the full step.
    promise = -row_dot(packed, gradient + pull * excess)
    is_near = promise < 100 * epsilon(root)
    best = xp.where(is_near[:, None], int(np.argmax(STEP_LENGTHS == 1)), best)
    return root @ invert(gather(trials, best)[:, 0, ...])[0], ~(promise > 10 * epsilon(root))


def _smooth_maximum(logs: Array, used: Array) -> tuple[Array, Array, Array]:
    """Of the sizes of `logs`, with the shares that each has in it as too high and as too low."""
    xp, used = namespace(logs), used[:, None, :]
    top = xp.max(xp.abs(logs), axis=-1, keepdims=True)
    above, below = (xp.where(used, xp.exp(POWER * (x - top)), 0.0) for x in (logs, -logs))
    total = clamp(xp.sum(above + below, axis=-1, keepdims=True), LEAST_LENGTH)
    return (top + xp.log(total) / POWER)[..., 0], above / total, below / total


def _remoteness(fit: ScatterRecord) -> Array:
    assert isinstance(fit.initial, ScatterRecord)
    return namespace(fit.distances).maximum(fit.distances, fit.initial.distances / START_MARGIN)


def _masked_rows(fit: ScatterRecord) -> Array:
    """How many rows are beyond twice the cut-off from the start, and within it from the fit."""
    assert isinstance(fit.initial, ScatterRecord)
    xp, cutoff = namespace(fit.distances), math.sqrt(chi2_quantile(0.975, fit.data.n_columns))
    is_gross = fit.initial.distances > 2 * cutoff
    return xp.count_nonzero(is_gross & (fit.distances < cutoff), axis=-1)


def _is_masking(fit: ScatterRecord) -> Array:
    n_used = namespace(fit.distances).count_nonzero(fit.used, axis=-1)
    return MASKED_ONE_IN * (_masked_rows(fit) - 1) > n_used


def _masking_message(fit: ScatterRecord) -> str:
    return (
        "a cluster of outliers has stretched this covariance enough to cover "
        f"{int(_masked_rows(fit))} of them, so good rows may be flagged too. The fit's "
        "`initial` rejects the cluster, and is the safer estimate."
    )


PROJECTION = Estimator(
    "projection_covariance",
    "projection",
    projection_covariance,
    calibration=Calibration("projection_covariance", corrects_scale=True),
    remoteness=_remoteness,
    checks=(Check("absorbed_cluster", _is_masking, _masking_message, warns="always"),),
)
