"""The minimum regularised covariance determinant."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import (
    RANK_SLACK,
    Array,
    arange,
    clamp,
    diagonal,
    eye,
    full,
    gather,
    inverse_cholesky,
    iterate,
    map_members,
    median,
    namespace,
    row_sum,
    select,
)
from ..._core import scales
from ..._core.driver import blanked
from ..._core.options import MAX_ITER
from ..._core.rows import Rows, whole_rows
from ..._core.standardize import centre_and_spread
from ..._data import check_breakdown, check_count, check_share, scatter_data
from ..._data.options import Width
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.scatter import ScatterFit, mahalanobis
from ..._util.types import Input, NanPolicy, T
from ...tuning import trimming_consistency_factor
from ..fitting import reported
from ..scatter._shared.six_starts import start_distances
from ..scatter._shared.solution import Solution
from ._shared.moments import centred, first_marked, largest_value, moments_of, nearest
from ._shared.regularized import Blend, flagging_distances, least_regularization, within_span
from .ogk import normal_distances

# The result has two matrices of p^2 entries, and a start takes a scale for each pair of axes.
WIDTH = Width(most_columns=5000, most_of_both=1000)
_SMALL_RHO = 0.1  # up to here, every start may have what it needs
_MOST_SWAPS = 50  # each costs a factorisation, and the last gain little
_NOISE = 64  # epsilons, within which two values count as equal


@public_estimator
def mrcd(
    X: Input[T],
    *,
    breakdown: float = 0.25,
    regularization: float | None = None,
    max_iter: int = MAX_ITER,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
) -> ScatterFit[T]:
    """The minimum regularised covariance determinant, for any number of columns.

    It minimises ``det(rho T + (1 - rho) c cov(X[H]))`` over the sets H of
    ``h = ceil((1 - breakdown) n)`` rows. The target T is diagonal, with the squares of the columns'
    `qn`, and c is the MCD's consistency factor. The search is from six deterministic starts,
    by concentration steps and then swaps of single rows.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        At least 3 rows and at most 5,000 columns; at most 1,000 of either, if both are many.
    breakdown : float
        The share of rows that is left out, up to 0.5.
    regularization : float, optional
        The weight rho of the target, between 0 and 1. By default it is about the least that holds
        the condition number to 50, in units of the target. It shrinks strong correlations even
        when rows are plenty.
    max_iter : int
        The most steps that an iteration may take.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : None
        Not supported: passing any raises an error. Repeat the rows instead.

    Returns
    -------
    ScatterFit
        Its `weights` are 1 for the h rows and otherwise 0, and its `regularization` is rho. In
        wide data the h rows have far smaller `distances` than equally clean ones, so `outliers`
        judges each row by a fit to the other clean rows.

    See Also
    --------
    pca : Robust components, for still more columns.
    mcd : With no regularisation, and affine equivariant.

    References
    ----------
    Boudt, K., Rousseeuw, P. J., Vanduffel, S. and Verdonck, T. (2020). The minimum regularized
    covariance determinant estimator. *Statistics and Computing* 30, 113-128.

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> X[:4] += 2
    >>> rx.mrcd(X).outliers(simultaneous=True).nonzero()[0]
    array([0, 1, 2, 3])
    """
    breakdown, max_iter = check_breakdown(breakdown), check_count("max_iter", max_iter)
    given = math.nan if regularization is None else check_share("regularization", regularization)
    data = scatter_data(X, nan_policy, WIDTH, freq_weights=freq_weights)
    MRCD.check_weights(data)
    dim = data.n_columns

    def covered(n: np.ndarray) -> np.ndarray:
        return np.ceil((1 - breakdown) * n - RANK_SLACK)

    constants = (
        whole_rows(data.by_count(covered)),
        data.by_count(lambda n: trimming_consistency_factor(covered(n) / n, dim=dim)),
        data.each(given),
    )
    valid = None if data.valid is None else data.flat(data.valid, 1)
    solution, own = map_members(
        _solve,
        (data.flat(data.X, 2), valid, *constants),
        None,
        bytes_each=48 * dim * dim + 400 * dim * data.n_rows,
        max_iter=max_iter,
    )
    return reported(data, solution, MRCD.method(), Details(breakdown=breakdown, own=own))


def _solve(
    members: tuple[Array, ...], _: None, *, max_iter: int
) -> tuple[Solution, dict[str, Array]]:
    X, valid, h, factor, given_rho = members
    xp, tile = namespace(X), centred(X, valid)
    rows, dim, noise = tile.rows, X.shape[-1], _NOISE * float(xp.finfo(X.dtype).eps)
    # Qn is 0 for a column with a few distinct values, and its nonzero deviations stand in.
    _, spread, n_tied = centre_and_spread(tile.columns, rows, True)
    units = scales.qn(tile.columns, rows.valid)
    units = xp.where(units > noise * spread, units, spread)
    z = clamp(tile.columns / units[..., None], -largest_value(X), largest_value(X))

    y = within_span(z, rows)
    subset, blend, n_iter, converged = _search(y, rows, h, Blend(given_rho, factor), max_iter)
    moments = moments_of(z[:, None, ...], subset[:, None, :])
    exact = xp.all(diagonal(moments.products)[:, 0, :] == 0, axis=-1)
    matrix = blend.matrix(moments)[:, 0, ...]
    whitener = select(exact, eye(dim, X)[None, ...] / noise, inverse_cholesky(matrix))
    whitener = whitener / units[:, None, :]
    covariance = select(exact, 0 * matrix, matrix * (units[:, :, None] * units[:, None, :]))
    location = tile.centre + units * moments.mean[:, 0, :]
    flat = xp.astype(exact, X.dtype)[:, None] * xp.ones_like(units)
    distances = mahalanobis(X, location, whitener, flat)
    logdet = xp.where(exact, -xp.inf, -2 * row_sum(xp.log(diagonal(whitener))))
    flagging = select(exact, distances, flagging_distances(y, rows, subset, blend, dim))

    count = xp.astype(rows.n_used, X.dtype)
    constant = first_marked(n_tied == count[:, None]) & (count[:, None] > 2)
    usable = tile.finite & (count > 2) & ~xp.any(constant, axis=-1)
    variances = diagonal(covariance)
    is_normal = exact[:, None] | (variances >= xp.finfo(X.dtype).smallest_normal)
    in_range = xp.all(xp.isfinite(variances + diagonal(whitener)) & is_normal, axis=-1)
    status = tile.status(usable, in_range, exact, converged)
    usable, weights = usable & in_range, xp.astype(subset, X.dtype)
    distances, weights, flagging = (rows.kept(x, xp.nan) for x in (distances, weights, flagging))
    estimates = blanked(usable, (location, covariance, distances, weights, logdet))
    own = blanked(usable, {"normal_distances": flagging, "regularization": blend.rho})
    return Solution(
        *estimates, status, n_iter, blanked(usable, whitener), flat, usable, constant
    ), own


def _search(
    y: Array, rows: Rows, h: Array, blend: Blend, max_iter: int
) -> tuple[Array, Blend, Array, Array]:
    """The best subset, the blend that it is best for, the steps taken, and whether they ended."""
    xp = namespace(y)
    about_median = rows.kept(y - rows.median(y)[..., None])
    starts = start_distances(about_median, rows, lambda x: scales.tau_location_scale(x, rows)[1])
    subsets, y = nearest(starts, h), y[:, None, ...]

    needed = least_regularization(moments_of(y, subsets), blend.factor)
    most = xp.max(needed, axis=-1)
    rho = xp.where(most <= _SMALL_RHO, most, clamp(median(needed), _SMALL_RHO))
    # A start that needs more has outliers in it. A tight cluster of them would even win.
    is_eligible = needed <= rho[:, None]
    subsets = xp.where(is_eligible[..., None], subsets, _best(needed, subsets)[:, None, :])
    blend = blend._replace(rho=xp.where(xp.isnan(blend.rho), rho, blend.rho))

    def concentrate(
        state: tuple[Array, Array], y: Array, rows: Rows, h: Array, blend: Blend
    ) -> tuple[tuple[Array, Array], Array]:
        subsets, previous = state
        squares, logdet = blend.squares(moments_of(y, subsets))
        moved = nearest(rows.kept(squares, xp.inf), h)
        has_ended = xp.all(moved == subsets, axis=-1) | ~(logdet < previous)
        subsets = xp.where(has_ended[..., None], subsets, moved)
        return (subsets, logdet), xp.all(has_ended, axis=-1)

    first = subsets, full(needed.shape, xp.inf, needed)
    (subsets, logdet), n_iter, converged = iterate(
        concentrate, first, y, rows, h, blend, max_iter=max_iter
    )
    return _exchanged(_best(logdet, subsets), y, rows, blend), blend, n_iter, converged


def _exchanged(subset: Array, y: Array, rows: Rows, blend: Blend) -> Array:
    """`subset` after swaps of its farthest row for the nearest other, while they are gains.

    In wide data every row of a subset is near to it, so concentration steps alone hardly move.
    """
    xp = namespace(y)
    places = arange(y.shape[-1], y)

    def swap(
        state: tuple[Array, Array, Array], y: Array, rows: Rows, blend: Blend
    ) -> tuple[tuple[Array, Array, Array], Array]:
        best, least, trial = state
        squares, logdet = (x[:, 0, ...] for x in blend.squares(moments_of(y, trial[:, None, :])))
        outside = rows.kept(~trial, False)
        leaving = xp.argmax(xp.where(trial, squares, -1.0), axis=-1, keepdims=True)
        entering = xp.argmin(xp.where(outside, squares, xp.inf), axis=-1, keepdims=True)
        following = (trial & (places != leaving)) | (places == entering)
        is_better = logdet < least
        state = select(is_better, trial, best), logdet, following
        return state, ~(is_better & xp.any(outside, axis=-1))

    first = subset, full(blend.rho.shape, xp.inf, y), subset
    return iterate(swap, first, y, rows, blend, max_iter=_MOST_SWAPS)[0][0]


def _best(scores: Array, subsets: Array) -> Array:
    xp = namespace(scores)
    place = xp.argmin(xp.where(xp.isnan(scores), xp.inf, scores), axis=-1, keepdims=True)
    return gather(subsets, place)[:, 0, :]


MRCD = Estimator(
    "mrcd",
    "MRCD",
    mrcd,
    remoteness=normal_distances,
    any_width=True,
    refuses={"freq_weights": "its search swaps whole rows. Repeat the rows, or use covariance."},
)
