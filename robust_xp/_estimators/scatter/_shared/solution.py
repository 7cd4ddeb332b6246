"""From a scatter solver's coordinates to the user's."""

from typing import NamedTuple

from ...._backend import Array, full, invert, map_tiles, namespace, select
from ...._core.driver import blanked, status_of
from ...._core.models import ScatterModel, diagonal
from ...._core.standardize import Standardized, involved
from ...._data import Data
from ...._native import Stage
from ...._record.estimator import Method
from ...._record.record import Details
from ...._results.fit import Fit
from ...._results.scatter import ScatterFit, mahalanobis
from ...fitting import fit_fields

_TIED_VARIANCE = 4  # times what rounding could give: a column with no more is constant
_AT_CENTRE = 1e-4  # in spreads: a tied column's location this near its median is that median
_FLAT_WIDTH = 4.0  # in rounding errors: how far from an exact fit's hyperplane a row is still on it


class Solution(NamedTuple):
    """The arrays of a `ScatterFit` for one tile, and what a message about it needs."""

    location: Array
    covariance: Array
    distances: Array
    weights: Array
    objective: Array
    status: Array
    n_iter: Array
    whitener: Array
    flat: Array
    usable: Array
    collinear_columns: Array

    def as_fit(
        self, data: Data, method: Method, details: Details, initial: Fit | None
    ) -> ScatterFit[Array]:
        fields = fit_fields(self, data, method, details, initial)
        return ScatterFit(_whitener=fields.pop("whitener"), _flat=fields.pop("flat"), **fields)


@Stage
def scatter_solution(
    standardized: Standardized,
    model: ScatterModel,
    params: Array,
    *,
    factor: Array,
    weights: Array,
    n_iter: Array | None = None,
    converged: Array | None = None,
) -> Solution:
    """One candidate of the model as the user sees it, with its log-determinant as the objective.

    `params` and `weights` are ``(members, 1, ...)``. The covariance is the candidate's weighted one
    times `factor` ``(members, 1)``. A singular one is an exact fit.
    """
    xp = namespace(params)
    shape = model.shape(params)
    moments, flat = params[:, 0, ...], shape.flat[:, 0, :]
    exact = xp.any(flat, axis=-1)
    centre, spread = standardized.centre[:, 1:], standardized.spread[:, 1:]

    back = invert(model.transform)[0]
    mean = moments[:, :, :1]
    central = (moments - moments[:, :, :1] * moments[:, :1, :])[:, 1:, 1:]
    covariance = back[:, 1:, 1:] @ central @ back[:, 1:, 1:].mT
    location = (back @ mean)[:, 1:, 0]
    # A column in which the weighted rows tie is reported with that value and no variance at all.
    tied = exact[:, None] & (
        diagonal(covariance) <= _TIED_VARIANCE * _ridge_variance(model, params, back)
    )
    covariance = xp.where(tied[:, :, None] | tied[:, None, :], 0.0, covariance + covariance.mT)
    covariance = covariance * (factor[..., None] / 2) * spread[:, :, None] * spread[:, None, :]
    location = centre + spread * xp.where(tied & (xp.abs(location) < _AT_CENTRE), 0.0, location)

    whitener = (shape.whitener[:, 0, ...] @ model.transform)[:, :, 1:]
    collinear_columns = xp.any(flat[..., None] & involved(xp.abs(whitener)), axis=1)
    whitener = (
        whitener / spread[:, None, :] / xp.where(flat, _FLAT_WIDTH, xp.sqrt(factor))[..., None]
    )
    logdet = xp.where(exact, -xp.inf, -2 * xp.sum(xp.log(diagonal(whitener)), axis=-1))
    flat = xp.astype(flat, whitener.dtype)
    distances = map_tiles(
        lambda rows: mahalanobis(rows, location, whitener, flat),
        standardized.sample.X,
        axis=1,
        bytes_each=48 * location.shape[0] * location.shape[1],
    )
    weights = xp.where(exact[:, None] & (distances == xp.inf), 0.0, weights[:, 0, :])

    has_rows = xp.isfinite(moments[:, 0, 0])
    variances = diagonal(covariance)
    normal = tied | (variances >= xp.finfo(variances.dtype).smallest_normal)
    in_range = xp.all(xp.isfinite(variances + diagonal(whitener) + 0 * location) & normal, axis=-1)
    standardized = standardized._replace(usable=standardized.usable & has_rows)
    converged = full(exact.shape, True, exact) if converged is None else converged
    status = status_of(
        standardized, in_range=in_range, singular=~has_rows, exact=exact, converged=converged
    )
    usable = standardized.usable & in_range
    by_row = [standardized.kept(x, xp.nan) for x in (distances, weights)]
    return Solution(
        *blanked(usable, (location, covariance, *by_row, logdet)),
        status=status,
        n_iter=full(exact.shape, 0, exact, xp.int32) if n_iter is None else n_iter,
        whitener=blanked(usable, whitener),
        flat=flat,
        usable=usable,
        collinear_columns=select(standardized.usable, collinear_columns, standardized.collinear),
    )  # type: ignore[misc]


def _ridge_variance(model: ScatterModel, params: Array, back: Array) -> Array:
    """The variance that rounding alone could give each standardised column."""
    return (back[:, 1:, :] ** 2 @ model.ridge(params).mT)[..., 0]
