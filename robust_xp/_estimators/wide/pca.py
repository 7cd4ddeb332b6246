"""Robust principal components."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import (
    Array,
    full,
    indices,
    is_traced,
    map_members,
    namespace,
    select,
    to_host,
    tree_map,
    when,
)
from ..._checks.run import is_known_false
from ..._core.bulk import Bulk
from ..._core.driver import blanked
from ..._core.rows import Rows
from ..._data import Data, check_count, inner_fit, scatter_data, warn
from ..._data.options import Width
from ..._record.estimator import Estimator, Method
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.fit import Fit
from ..._results.pca import PCAFit, projected
from ..._util.status import Status
from ..._util.types import Input, NanPolicy, Seed, T
from ..fitting import fit_fields, reported
from ..scatter.covariance import COVARIANCE_CUTOFFS, covariance_of
from ._shared.components import (
    MOST_BY_DEFAULT,
    N_DIRECTIONS,
    ROWS_PER_DIMENSION,
    Axes,
    axes_of_covariance,
    deleted_distances,
    robpca,
)
from ._shared.moments import centred

WIDTH = Width(most_columns=1_000_000, most_of_both=5000)  # the time grows as the lesser's cube
_MOST_FOR_SCATTER = 50  # columns: beyond them ROBPCA is far quicker, and as robust
_FINE_STEP = 0.5  # of the narrowest component's spread: a coarser grid is no mere rounding
_ROOM = 1.1  # on the length of a rounding error, since the components themselves are a little off
_LEAST_OFFSET = 0.05  # of a step: one step in a sum of p columns moves a score by 1 / sqrt(p)
_INVOLVED = 0.01  # the least loading of a column that a message about an exact fit names
_NOISE = 64  # epsilons, within which two values are equal


@public_estimator
def pca(
    X: Input[T],
    n_components: int | None = None,
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    rng: Seed = 0,
) -> PCAFit[T]:
    """Principal components that outlying rows cannot turn, for any number of columns.

    A row is ``center + scores @ components`` and a remainder, whose length is its orthogonal
    distance. As in any PCA the columns' units matter: divide by `qn` if they are not comparable.

    With ``n >= 5 p`` and at most 50 columns, the components are the eigenvectors of `covariance`.
    Otherwise, or if that is singular, they come from ROBPCA: the classical components of the half
    of the rows that is least outlying along 250 directions through two rows. In place of the
    paper's last MCD, they are refitted to all rows whose two distances are within their cut-offs,
    until those rows stay the same. That is done first with ``min(10, n // 5)`` components, which
    show clusters that fewer would hide. It is done again with `n_components`, from the half whose
    scores are least outlying. Replicates of a sample count as one row in these steps.

    Shares that are rounded to a step mostly keep their exact sum. The component along that sum
    then gets the variance of rounding, ``step^2 / 12``, and is no exact fit.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        At most a million columns; at most 5,000 rows or columns, if both are many.
    n_components : int, optional
        At most p and ``n - 2``. By default 10, or p if that is less; for wide data, no more than
        ``n // 5``, for the n rows in use. `robust_xp.plot.scree` helps to choose.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    PCAFit

    See Also
    --------
    covariance, mrcd : The whole covariance matrix.

    References
    ----------
    Hubert, M., Rousseeuw, P. J. and Vanden Branden, K. (2005). ROBPCA: a new approach to robust
    principal component analysis. *Technometrics* 47, 64-79.

    Examples
    --------
    >>> import robust_xp as rx
    >>> fit = rx.pca(rx.datasets.hbk().X, 2)
    >>> fit.outliers(simultaneous=True).nonzero()[0]
    array([ 0,  1,  2,  3,  4,  5,  6,  7,  8,  9, 10, 11, 12, 13])
    """
    k = None if n_components is None else check_count("n_components", n_components)
    data = scatter_data(X, nan_policy, WIDTH, freq_weights=freq_weights)
    n_rows, dim = data.n_rows, data.n_columns
    k = k or _default_count(data)
    if k > min(dim, n_rows - 2):
        raise ValueError(
            f"n_components is {k}, but {n_rows:,} rows and {dim:,} columns allow at most "
            f"{min(dim, n_rows - 2)}."
        )
    pairs = np.random.default_rng(rng).integers(2**31 - 1, size=(2, N_DIRECTIONS))
    scatter, data = _scatter(replace(data, rank=None), rng), replace(data, rank=k)
    valid, weights = tree_map(lambda x: data.flat(x, 1), (data.valid, data.freq_weights))
    solution, laws = map_members(
        _solve,
        (data.flat(data.X, 2), valid, weights, scatter),
        indices(pairs, data.X),
        bytes_each=8 * n_rows * (12 * dim + N_DIRECTIONS),
        k=k,
    )
    return reported(data, solution, PCA.method(), Details(breakdown=0.5, own=laws), breakdown=0.5)


def _default_count(data: Data) -> int:
    """That of the longest member, by the rows that it uses. All members must have the same."""
    xp, dim = namespace(data.X), data.n_columns
    counts = np.array([data.most_rows])
    if data.freq_weights is not None and not is_traced(data.totals):
        counts = to_host(data.totals).round().astype(int)
    elif data.valid is not None and not is_traced(data.valid):
        counts = to_host(xp.count_nonzero(data.flat(data.valid, 1), axis=-1))
    most = np.where(counts > dim + 2, dim, counts // ROWS_PER_DIMENSION)
    each = np.minimum(most, np.minimum(counts, data.n_rows) - 2).clip(1, MOST_BY_DEFAULT)
    if len(distinct := np.unique(each[counts > 2])) > 1:
        warn(
            f"Fitted alone, these data sets would get from {distinct[0]} to {distinct[-1]} "
            f"components by default, but together all get {distinct[-1]}. Pass n_components."
        )
    return int(each.max())


class _Scatter(NamedTuple):
    location: Array
    covariance: Array
    kept: Array
    is_regular: Array


def _scatter(data: Data, rng: Seed) -> _Scatter | None:
    if data.n_columns > _MOST_FOR_SCATTER or data.most_rows < ROWS_PER_DIMENSION * data.n_columns:
        return None
    with inner_fit():
        fit = covariance_of(data, rng)
    return _Scatter(
        data.flat(fit.location, 1),
        data.flat(fit.covariance, 2),
        data.flat(fit.weights > 0, 1),
        data.flat(fit.status == int(Status.OK)),
    )


class _Solution(NamedTuple):
    """The arrays of a `PCAFit` for one tile, and what a message about it needs."""

    center: Array
    components: Array
    explained_variance: Array
    explained_variance_ratio: Array
    scores: Array
    score_distances: Array
    orthogonal_distances: Array
    weights: Array
    status: Array
    usable: Array
    collinear_columns: Array

    def as_fit(
        self, data: Data, method: Method, details: Details, initial: Fit | None
    ) -> PCAFit[Array]:
        return PCAFit(**fit_fields(self, data, method, details, initial))


def _solve(
    members: tuple[Array, Array | None, Array | None, _Scatter | None], pairs: Array, *, k: int
) -> tuple[_Solution, dict[str, Array]]:
    X, valid, copies, scatter = members
    xp, tile = namespace(X), centred(X, valid, copies)
    rows, dim = tile.rows, X.shape[-1]
    usable = tile.finite & (rows.total >= k + 2)
    if scatter is None:
        axes = robpca(tile, pairs, k)
    else:
        served = scatter.is_regular & (rows.total >= ROWS_PER_DIMENSION * dim)
        axes = axes_of_covariance(*scatter[:3], rows, k)
        axes = when(usable & ~served, lambda _, tile: robpca(tile, pairs, k), axes, tile)
    centre, components, spreads, shares, base, kept, judges = _with_signs(axes)

    step = _rounding_step(X, kept)
    scores, score_distances, distances, is_flat = projected(X, centre, components, spreads)
    is_rounded = _is_flat_by_rounding(scores, components, spreads, is_flat, step, rows)
    if not is_known_false(is_rounded):
        widened = xp.where(is_rounded, step[:, None] / 12**0.5, spreads)
        added = xp.where(is_rounded, shares[:, :1] * (widened / spreads[:, :1]) ** 2, 0.0)
        shares = (shares + added) / (1 + xp.sum(added, axis=-1, keepdims=True))
        spreads = widened
        scores, score_distances, distances, is_flat = projected(X, centre, components, spreads)
    widths = xp.where(is_flat, xp.inf, spreads)
    deleted = deleted_distances(distances, scores.mT, widths, judges > 0, judges)
    clean = Rows(judges > 0, None if copies is None else judges, xp.count_nonzero(judges, axis=-1))
    of_rounding = _rounding_length(step, dim, spreads, clean.median(distances))

    def law_of(distances: Array) -> Array:
        law = Bulk.of(distances, clean, max(dim - k, 1), base)
        zeros = xp.zeros_like(base)
        fixed = Bulk(zeros, zeros, law.df, of_rounding)  # its every quantile is that length
        return select(of_rounding > 0, xp.stack(fixed, axis=-1), xp.stack(law, axis=-1))

    laws = {"law_within": law_of(distances), "law_without": law_of(deleted)}

    variances = xp.where(is_flat, 0.0, spreads**2)
    is_normal = is_flat | (variances >= xp.finfo(X.dtype).smallest_normal)
    in_range = xp.all(xp.isfinite(variances) & is_normal, axis=-1)
    yes = full(usable.shape, True, X)
    status = tile.status(usable, in_range, xp.any(is_flat, axis=-1), yes)
    weights = xp.astype(kept, X.dtype)
    scores, *by_row = (
        rows.kept(x, xp.nan) for x in (scores.mT, score_distances, distances, weights)
    )
    estimates = centre, components, variances, xp.where(is_flat, 0.0, shares), scores.mT, *by_row
    usable = usable & in_range
    involved = xp.any(is_flat[..., None] & (xp.abs(components) > _INVOLVED), axis=-2)
    solution = _Solution._make([*blanked(usable, estimates), status, usable, involved])
    return solution, blanked(usable, laws)


def _rounding_step(X: Array, kept: Array) -> Array:
    """The least gap between two values of a column, among the `kept` rows."""
    xp = namespace(X)
    values = xp.sort(xp.where(kept[:, None, :], X.mT, xp.inf), axis=-1)
    gaps = values[..., 1:] - values[..., :-1]
    is_gap = gaps > _NOISE * float(xp.finfo(X.dtype).eps) * xp.abs(values[..., 1:])
    return xp.min(xp.where(is_gap, gaps, xp.inf), axis=(1, 2))


def _is_flat_by_rounding(
    scores: Array, components: Array, spreads: Array, is_flat: Array, step: Array, rows: Rows
) -> Array:
    """The components that have no spread only because most rounded rows keep an exact sum.

    Rounding moves a score on the component v by at most ``step sum(|v_j|) / 2``, with the variance
    ``step^2 / 12``. Most of the rows off the hyperplane must be that near, unlike those of a
    binary column.
    """
    xp, step = namespace(scores), step[:, None]
    offsets = xp.abs(rows.kept(scores.mT, 0.0))
    bound = step * xp.sum(xp.abs(components), axis=-1) * (_ROOM / 2)
    is_near = (offsets > _LEAST_OFFSET * step[..., None]) & (offsets <= bound[..., None])
    is_far = xp.any(is_flat[..., None] & (offsets > bound[..., None]), axis=1, keepdims=True)
    n_near, n_far = (
        xp.sum(rows.counted(xp.astype(x, step.dtype)), axis=-1) for x in (is_near & ~is_far, is_far)
    )
    narrowest = xp.min(xp.where(is_flat, xp.inf, spreads), axis=-1, keepdims=True)
    is_fine = (step < _FINE_STEP * narrowest) & xp.isfinite(narrowest)
    return is_flat & is_fine & (n_near > n_far)


def _rounding_length(step: Array, dim: int, spreads: Array, typical: Array) -> Array:
    """``step sqrt(p) / 2``, the farthest that rounding moves a row, if that is all the residue is.

    Rounded shares mostly still sum to exactly 100, so their `typical` orthogonal distance shows no
    spread. It is 0 for other data.
    """
    xp, k = namespace(step), spreads.shape[-1]
    # A rounding error has the variance step^2 / 12 along each of the other p - k axes.
    is_rounding = (typical < step * ((dim - k) / 12) ** 0.5) & (step < _FINE_STEP * spreads[:, -1])
    return xp.where(is_rounding, step * (dim**0.5 / 2 * _ROOM), 0.0)


def _with_signs(axes: Axes) -> Axes:
    """Libraries differ in the signs that they give, so the largest loading is made positive."""
    xp, components = namespace(axes.components), axes.components
    largest = xp.argmax(xp.abs(components), axis=-1, keepdims=True)
    is_negative = xp.take_along_axis(components, largest, axis=-1) < 0
    return axes._replace(components=xp.where(is_negative, -components, components))


PCA = Estimator("pca", "robust PCA", pca, calibration=COVARIANCE_CUTOFFS, any_width=True)
