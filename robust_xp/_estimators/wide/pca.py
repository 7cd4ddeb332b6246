"""Robust principal components."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import (
    Array,
    clamp,
    full,
    indices,
    map_members,
    namespace,
    row_dot,
    tree_map,
    when,
)
from ..._core.bulk import Bulk, among
from ..._core.driver import blanked
from ..._data import Data, check_count, inner_fit, scatter_data
from ..._data.options import Width
from ..._record.estimator import Estimator, Method
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.fit import Fit
from ..._results.pca import PCAFit
from ..._results.scatter import mahalanobis
from ..._util.status import Status
from ..._util.types import Input, NanPolicy, Seed, T
from ..fitting import fit_fields, reported
from ..scatter.covariance import COVARIANCE_CUTOFFS, covariance_of
from ._shared.components import N_DIRECTIONS, Axes, axes_of_covariance, deleted_distances, robpca
from ._shared.moments import centred

WIDTH = Width(most_columns=1_000_000, most_of_both=5000)  # the time grows as the lesser's cube
_ROWS_PER_DIMENSION = 5  # with fewer, a robust scatter in that many dimensions is unreliable
_MOST_FOR_SCATTER = 50  # columns: beyond them ROBPCA is far quicker, and as robust
_MOST_BY_DEFAULT = 10  # components, as in R's PcaHubert
_NOISE, _NOISE_PER_OFFSET = 64, 4  # epsilons in a distance: from arithmetic, and from the centre
_FLAT_WIDTH = 4  # in rounding errors: how far from an exact fit a row is still on it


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
    paper's last MCD, they are refitted to all rows whose two distances are within 99.9% cut-offs,
    until those rows stay the same, and this is done once more from the half whose scores are least
    outlying.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        At most a million columns; at most 5,000 rows or columns, if both are many.
    n_components : int, optional
        At most p and ``n - 2``. By default 10, or p if that is less; for wide data, no more than
        ``n // 5``. `robust_xp.plot.scree` helps to choose.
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
    most = dim if data.most_rows > dim + 2 else max(data.most_rows // _ROWS_PER_DIMENSION, 1)
    k = k or min(most, _MOST_BY_DEFAULT, max(n_rows - 2, 1))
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


class _Scatter(NamedTuple):
    location: Array
    covariance: Array
    kept: Array
    is_regular: Array


def _scatter(data: Data, rng: Seed) -> _Scatter | None:
    if data.n_columns > _MOST_FOR_SCATTER or data.most_rows < _ROWS_PER_DIMENSION * data.n_columns:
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
    rows, dim, eps = tile.rows, X.shape[-1], float(xp.finfo(X.dtype).eps)
    usable = tile.finite & (rows.total >= k + 2)
    if scatter is None:
        axes = robpca(tile, pairs, k)
    else:
        served = scatter.is_regular & (rows.total >= _ROWS_PER_DIMENSION * dim)
        axes = axes_of_covariance(*scatter[:3], k)
        axes = when(usable & ~served, lambda _, tile: robpca(tile, pairs, k), axes, tile)
    centre, components, spreads, shares, base, kept = _with_signs(axes)

    offset = _NOISE_PER_OFFSET * eps * xp.abs(centre)
    noise = _NOISE * eps * spreads[:, :1] + (xp.abs(components) @ offset[..., None])[..., 0]
    is_flat = spreads <= noise
    noise = clamp(noise, float(xp.finfo(X.dtype).smallest_normal) ** 0.5)
    whitener = components / xp.where(is_flat, _FLAT_WIDTH * noise, spreads)[..., None]
    score_distances = mahalanobis(X, centre, whitener, xp.astype(is_flat, X.dtype))
    deviations = X - centre[:, None, :]
    scores = deviations @ components.mT
    distances = xp.zeros_like(score_distances)
    if k < dim:
        distances = _lengths(deviations - scores @ components)
        rounding = _NOISE * eps * (_lengths(scores) + spreads[:, :1]) + _lengths(offset)[:, None]
        distances = xp.where((distances <= rounding) & (distances < xp.inf), 0.0, distances)
    deleted = deleted_distances(
        distances, scores.mT, xp.where(is_flat, xp.inf, spreads), kept, copies
    )
    laws = {
        name: xp.stack(Bulk.of(x, among(rows, kept), max(dim - k, 1), base), axis=-1)
        for name, x in (("law_within", distances), ("law_without", deleted))
    }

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
    no_culprits = full(centre.shape, False, X)
    solution = _Solution._make([*blanked(usable, estimates), status, usable, no_culprits])
    return solution, blanked(usable, laws)


def _with_signs(axes: Axes) -> Axes:
    """Libraries differ in the signs that they give, so the largest loading is made positive."""
    xp, components = namespace(axes.components), axes.components
    largest = xp.argmax(xp.abs(components), axis=-1, keepdims=True)
    is_negative = xp.take_along_axis(components, largest, axis=-1) < 0
    return axes._replace(components=xp.where(is_negative, -components, components))


def _lengths(x: Array) -> Array:
    """Along the last axis, with no square that overflows or underflows."""
    xp = namespace(x)
    largest = xp.max(xp.abs(x), axis=-1)
    x = x / xp.where(largest > 0, largest, 1.0)[..., None]
    return xp.where(xp.isfinite(largest), largest * xp.sqrt(row_dot(x, x)), xp.inf)


PCA = Estimator("pca", "robust PCA", pca, calibration=COVARIANCE_CUTOFFS, any_width=True)
