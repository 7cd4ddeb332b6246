"""M-estimators of location and scatter: Student's and Cauchy's likelihood, and Tyler's."""

import functools
import math
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..._backend import (
    Array,
    clamp,
    eye,
    full,
    gather,
    invert,
    iterate,
    median,
    namespace,
    select,
)
from ..._calibration import Calibration, variance_factor
from ..._calibration.crowding import Numbers
from ..._core.driver import solve_stack
from ..._core.models import ScatterModel, epsilon
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import check_choice, check_count, scatter_data
from ..._gradients import ScatterEstimate, ScatterSystem, relative
from ..._inference.from_scatter import FROM_STUDENT_SCATTER
from ..._losses.chi import chi2_quantile
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.scatter import ScatterFit
from ..._util.types import Input, NanPolicy, T
from ..fitting import reported
from ._shared.solution import Solution, scatter_solution

_TOLERANCE_64, _TOLERANCE_32 = 1e-10, 1e-5  # of a step in whitened units, in float64 and float32
_STALL = 100  # tolerances, within which a step that stops shrinking is rounding error
_LEFT_BEHIND = 1e3  # typical squared distances, past which a row is off a collapsing fit


@public_estimator
def m_covariance(
    X: Input[T],
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    kind: Literal["cauchy", "student", "tyler"] = "cauchy",
    df: float | None = None,
    consistency: bool = True,
    max_iter: int = MAX_ITER,
) -> ScatterFit[T]:
    """An M-estimator of multivariate location and scatter.

    It solves ``m = sum(w x) / sum(w)`` and ``S ~ sum(w (x - m)(x - m)')``, where w falls with a
    row's distance d under m and S.

    It needs no search and suits heavy tails. But its breakdown point is at most about ``1 / p``, so
    to find outliers prefer `s_covariance` or `mcd`.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The data. Leading axes are a stack of data sets, and a 1-D array is one column.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    kind : {"cauchy", "student", "tyler"}
        "student" is maximum likelihood for the multivariate t, in which a row has the weight
        ``df / (df + d^2)``, and "cauchy" is that with ``df=1``. "tyler" finds the location and
        shape under which the rows' directions have mean 0 and a spherical covariance. Its size is
        set so that the median ``d^2`` is that of chi-square.
    df : float
        The degrees of freedom for "student", at least 1.
    consistency : bool
        Rescale the matrix so that it estimates the covariance of normal data. False gives the t
        distribution's own scatter matrix, for which `outliers` does not hold its level.
    max_iter : int
        The most steps that an iteration may take.

    Returns
    -------
    ScatterFit
        Its `objective` is the log-determinant of the covariance.

    See Also
    --------
    s_covariance, mcd : Scatters of high breakdown.

    References
    ----------
    Kent, J. T. and Tyler, D. E. (1991). Redescending M-estimates of multivariate location and
    scatter. *The Annals of Statistics* 19, 2102-2119.

    Hettmansperger, T. P. and Randles, R. H. (2002). A practical affine equivariant multivariate
    median. *Biometrika* 89, 851-860.

    Examples
    --------
    >>> import robust_xp as rx
    >>> fit = rx.m_covariance(rx.datasets.bushfire().X)
    >>> fit.distances.argsort()[::-1][:5] + 1
    array([ 9,  8, 10,  7, 11])
    """
    check_choice("kind", kind, _KINDS)
    df, max_iter = _checked_df(kind, df), check_count("max_iter", max_iter)
    data = scatter_data(X, nan_policy, freq_weights=freq_weights)
    factor = data.by_count(functools.partial(_factor, df, data.n_columns, consistency))
    solution = solve_stack(_solve, data, factor, df=df, max_iter=max_iter)
    return reported(data, solution, _KINDS[kind].method(), Details(own={"df": df} if df else None))


def _checked_df(kind: str, df: object) -> float:
    """The degrees of freedom, where 0 stands for Tyler's estimator."""
    if kind != "student":
        if df is not None:
            raise ValueError(f"df is for kind='student', but kind is {kind!r}.")
        return float(kind == "cauchy")
    if isinstance(df, bool) or not (isinstance(df, Real) and 1 <= float(df) < math.inf):
        raise ValueError(f"kind='student' needs df, a finite number of at least 1, not {df!r}.")
    return float(df)


def _factor(df: float, dim: int, consistency: bool, n_rows: Numbers) -> Numbers:
    """The covariance over the matrix that solves the equations."""
    if not consistency:
        return 1.0
    return _small_sample_factor(df, n_rows, dim) / (_normal_scatter(df, dim) if df else 1.0)


def _small_sample_factor(df: float, n_rows: Numbers, dim: int) -> Numbers:
    if not df:
        return variance_factor(TYLER.calibration, n_rows, dim, 0.0)
    # The tables are for 1 and for 4 degrees of freedom.
    at_one, at_four = (variance_factor(e.calibration, n_rows, dim, 0.0) for e in (CAUCHY, STUDENT))
    return at_four * (at_one / at_four) ** ((4 / df - 1) / 3)


@functools.lru_cache(maxsize=256)
def _normal_scatter(df: float, dim: int) -> float:
    """The multiple of the covariance that Student's estimator tends to on normal data."""
    # The equation is E[(df + p) d^2 / (df v + d^2)] = p, and d^2 adds two degrees of freedom.
    logs = math.log(dim + 2) + np.linspace(-30, 5, 4001) / math.sqrt(1 + dim / 10)
    squares = np.exp(logs)
    mass = special.softmax((dim / 2 + 1) * logs - squares / 2)
    low, high = 0.0, 1.0
    for _ in range(50):
        scatter = (low + high) / 2
        excess = mass @ ((df * (1 - scatter) + dim - squares) / (df * scatter + squares))
        low, high = (scatter, high) if excess > 0 else (low, scatter)
    return scatter


class _State(NamedTuple):
    params: Array
    change: Array


def _solve(
    standardized: Standardized, factor: Array, _: None, *, df: float, max_iter: int
) -> Solution:
    model, xp = standardized.model, namespace(factor)
    members, size, _ = model.columns.shape
    tolerance = _TOLERANCE_64 if factor.dtype == xp.float64 else _TOLERANCE_32

    def advance(state: _State, model: ScatterModel, valid: Array | None) -> tuple[_State, Array]:
        step = functools.partial(_student_step, df=df) if df else _tyler_step
        params, change = step(model, state.params, valid)
        # Once rounding error is all that moves, the change stops shrinking.
        stalled = (change >= state.change) & (change < _STALL * tolerance)
        collapsed = xp.any(model.shape(params).flat, axis=(1, 2))
        return _State(params, change), ~(change > tolerance) | stalled | collapsed

    # The coordinatewise median, and the shape that standardising has made spherical.
    spherical = xp.broadcast_to(eye(size - 1, factor), (members, size - 1, size - 1))
    valid = standardized.sample.valid
    centre = model.transform[:, 1:, :] @ standardized.rows.median(standardized.standard)[..., None]
    start = _State(_moments(centre, spherical), xp.full_like(factor, xp.inf))
    (params, _), n_iter, converged = iterate(advance, start, model, valid, max_iter=max_iter)

    squares = _squared_distances(model, params)
    if df:
        weights = df / (df + squares)
    else:
        typical = standardized.rows.median(squares)
        weights = xp.where(squares <= typical[..., None], 1.0, typical[..., None] / squares)
        factor = factor * typical[:, 0] / float(chi2_quantile(0.5, size - 1))
    # With too many rows on a hyperplane, the iterates shrink onto it and leave the others behind.
    near = xp.astype(standardized.kept(squares < _LEFT_BEHIND * (df + size), False), factor.dtype)
    limit = model.fit(near * weights)
    exact = xp.any(model.shape(limit).flat, axis=(1, 2))
    return scatter_solution(
        standardized,
        model,
        select(exact, limit, params),
        factor=xp.where(factor > 0, factor, 1.0)[:, None],
        weights=weights,
        n_iter=n_iter,
        converged=converged,
    )


def _student_step(
    model: ScatterModel, params: Array, valid: Array | None, df: float
) -> tuple[Array, Array]:
    """A step of EM, sped up by dividing by the sum of the weights and not by n, and its size."""
    xp = namespace(params)
    stepped = model.fit(1 / (1 + _squared_distances(model, params) / df))
    whitener = model.shape(params).whitener
    first = xp.broadcast_to(eye(params.shape[-1], params)[:1, :], whitener[..., :1, :].shape)
    change = whitener @ (stepped - params) @ xp.concat([first, whitener], axis=-2).mT
    return stepped, xp.max(xp.abs(change), axis=(1, 2, 3))


def _tyler_step(model: ScatterModel, params: Array, valid: Array | None) -> tuple[Array, Array]:
    """A step towards directions with mean 0 and a spherical covariance, and its size."""
    xp = namespace(params)
    dim = params.shape[-1] - 1
    whitener = model.shape(params).whitener[:, 0, ...]
    scores = whitener @ model.columns
    squares = xp.sum(scores * scores, axis=1, keepdims=True)
    size = median(squares, valid, model.freq_weights)[..., None] / float(chi2_quantile(0.5, dim))
    shift, directions = _towards_spatial_median(model, scores, xp.sqrt(squares))
    counted = model.counted(directions)
    spread = counted @ directions.mT
    spread = spread * (dim / xp.sum(counted * directions, axis=(1, 2), keepdims=True))

    root = invert(whitener[:, :, 1:])[0]
    stepped = _moments(params[:, 0, 1:, :1] + root @ shift, size * (root @ spread @ root.mT))
    change = xp.concat([shift, spread - eye(dim, params)], axis=-1)
    return stepped, xp.max(xp.abs(change), axis=(1, 2))


def _towards_spatial_median(
    model: ScatterModel, scores: Array, lengths: Array
) -> tuple[Array, Array]:
    """Weiszfeld's step from the origin, and the rows' directions.

    That step stalls near a row, so the nearest one is treated exactly, as by Vardi and Zhang. The
    location may come to rest on it, and its direction is then whatever balances the others.
    """
    xp, present = namespace(scores), model.columns[:, :1, :]
    place = xp.argmin(xp.where(present > 0, lengths, xp.inf), axis=-1)
    nearest = gather(scores, place, axis=-1)
    is_nearest = present * xp.astype(xp.all(scores == nearest, axis=1, keepdims=True), scores.dtype)
    weights = (present - is_nearest) / clamp(lengths, epsilon(scores))
    n_nearest, total = (
        xp.sum(model.counted(x), axis=-1, keepdims=True) for x in (is_nearest, weights)
    )
    pull = scores @ model.counted(weights).mT - total * nearest
    strength = xp.maximum(xp.sqrt(xp.sum(pull * pull, axis=1, keepdims=True)), n_nearest)
    shift = nearest + (1 - n_nearest / strength) * pull / total
    return shift, scores * weights - is_nearest * (pull / strength)


def _squared_distances(model: ScatterModel, params: Array) -> Array:
    scores = model.shape(params).whitener[:, 0, ...] @ model.columns
    return namespace(params).sum(scores * scores, axis=1, keepdims=True)


def _moments(location: Array, covariance: Array) -> Array:
    """The model's parameters for a `location` ``(members, p, 1)`` and a `covariance`."""
    xp = namespace(location)
    top = xp.concat([full((location.shape[0], 1, 1), 1.0, location), location.mT], axis=-1)
    rest = xp.concat([location, covariance + location * location.mT], axis=-1)
    return xp.concat([top, rest], axis=1)[:, None, ...]


def _student_root(system: ScatterSystem) -> ScatterEstimate:
    """The mean and shape under ``w = 1 / (df + d^2)``, with ``mean((df + p) w d^2) = p``."""
    options, p = system.options, system.dim
    df = _checked_df(options["kind"], options["df"])
    factor = system.by_count(functools.partial(_factor, df, p, options["consistency"]))[..., None]

    def equations(squares: Array, counts: Array, _: Array, factor: Array) -> tuple[Array, ...]:
        weights = 1 / (df + factor * squares)
        return weights, weights, system.mean((1 + df / p) * (1 - df * weights) - 1, counts)

    estimate = system.solve(equations, factor)
    return estimate._replace(weights=df / (df + factor * system.squares(estimate)))


def _tyler_root(system: ScatterSystem) -> ScatterEstimate:
    """Directions ``z / d`` of mean 0 and spherical covariance; ``factor median(d^2)`` fixed."""
    xp, options = namespace(system.counts), system.options
    factor = system.by_count(functools.partial(_factor, 0.0, system.dim, options["consistency"]))
    shape = system.solve(lambda squares, _, log_det: (squares**-0.5, 1 / squares, log_det))
    squares = system.squares(shape)
    typical = system.middle(squares)
    ratios = squares / typical[..., None]
    whitener = shape.whitener / xp.sqrt(relative(factor * typical))[..., None, None]
    return ScatterEstimate(shape.shift, whitener, 1 / xp.where(ratios > 1, ratios, 1.0))


CAUCHY = Estimator(
    "m_covariance_cauchy",
    "Cauchy ML",
    m_covariance,
    calibration=Calibration("m_covariance_cauchy", corrects_scale=True),
    covariances=FROM_STUDENT_SCATTER,
    root=_student_root,
)
STUDENT = Estimator(
    "m_covariance_student",
    "Student ML",
    calibration=Calibration("m_covariance_student", corrects_scale=True),
    covariances=FROM_STUDENT_SCATTER,
    root=_student_root,
)
TYLER = Estimator(
    "m_covariance_tyler",
    "Tyler's M",
    calibration=Calibration("m_covariance_tyler", corrects_scale=True),
    root=_tyler_root,
)
_KINDS = {"cauchy": CAUCHY, "student": STUDENT, "tyler": TYLER}
