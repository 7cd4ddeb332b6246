"""The Stahel-Donoho outlyingness."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend import (
    Array,
    clamp,
    full,
    map_candidates,
    namespace,
    public,
    row_dot,
    select,
    to_library,
    when,
)
from .._core.driver import blanked, solve_stack, status_of
from .._core.rows import Rows
from .._core.standardize import Standardized
from .._core.subsets import Seed
from .._data import Data, check_choice, new_rows, report, scatter_data
from .._losses.chi import chi2_quantile
from .._native import Stage
from .._util.types import Directions, Input, NanPolicy, T, Univariate
from .directions import DirectionPlan, make_directions, plan_directions, unit_directions
from .pursuit import cluster_directions, sample_size
from .univariate import UNIVARIATE, ModifiedMad

OFF_THE_FLAT = 16  # times its rounding error, a row's distance from a flat is real
# A pursued direction shows a row anew if it puts it past this quantile, and this much further out.
PURSUIT_QUANTILE, PURSUIT_GAIN = 0.99, 1.2
PURSUIT_ROWS = 25  # pursuit counts if it shows one row in so many, beyond one that chance may give
_BOUND_POWER = 0.4  # of the largest float, so that a sum of squares stays finite


@public
def outlyingness(
    X: Input[T],
    points: Input[T] | None = None,
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    directions: Directions = "auto",
    n_directions: int | None = None,
    univariate: Univariate = "mad",
    rng: Seed = 0,
) -> T:
    """How far each point is from the bulk of `X`, in the projection where it is farthest.

    It is the maximum over directions a of ``|a'y - location(a'X)| / scale(a'X)``. If most rows lie
    on a hyperplane, it is infinite for the points off it.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The data. Leading axes are a stack of data sets, and a 1-D array is one column.
    points : (..., m, p) array or data frame, optional
        Where to evaluate it; by default at the rows of `X`. Leading axes broadcast.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    directions : {"auto", "subsample", "all", "blocks", "grid", "sphere"} or (K, p) array
        The directions to project on. "subsample" takes the normals of hyperplanes through random
        sets of p rows, and "auto" adds directions towards clusters of outliers. "all" takes every
        set of p rows, and "blocks" every set within blocks of 2p rows. "grid" is evenly spaced, for
        p = 2, and "sphere" is uniformly random.
    n_directions : int, optional
        The number of directions; 1,000 by default, and 200 on a grid.
    univariate : {"mad", "student"}
        The location and scale of a projection: the median and a MAD modified for p, or Student's
        maximum likelihood. Both are consistent at the normal.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    (..., m) array

    Examples
    --------
    >>> import robust_xp as rx
    >>> int(rx.outlyingness(rx.datasets.hbk().X).argmax())
    13
    """
    data = scatter_data(X, nan_policy, freq_weights=freq_weights)
    if points is not None:
        data, points = _with_points(data, points)
    statistic, options = projection_options(data, directions, n_directions, univariate, rng)
    options["bytes_each"] += 0 if points is None else 32 * math.prod(points.shape[1:])
    values, status, usable, collinear_columns = solve_stack(
        _solve, data, (statistic, points), **options
    )
    report(data, status, usable, collinear_columns, 0.0)
    return data.stacked(values)


def _with_points(data: Data, points: Array) -> tuple[Data, Array]:
    points = new_rows(points, data.X, data.n_columns, data.labels, "points")
    try:
        stack = np.broadcast_shapes(data.stack, tuple(points.shape[:-2]))
    except ValueError:
        shapes = f"X {data.stack} and points {tuple(points.shape[:-2])}"
        raise ValueError(f"The stack axes of {shapes} do not broadcast.") from None
    points, X = to_library([points, data.X])
    xp = namespace(X)
    X = xp.broadcast_to(X, (*stack, data.n_rows, data.n_columns))
    valid = None if data.valid is None else xp.all(xp.isfinite(X), axis=-1)
    weights = data.freq_weights
    data = Data(X, None, valid if weights is None else None, True, data.labels)
    data = data if weights is None else data.weighted(to_library([weights, X])[0])
    return data, data.flat(xp.astype(points, X.dtype), 2)


def projection_options(
    data: Data, directions: str | Array, n_directions: int | None, univariate: str, rng: Seed
) -> tuple[ModifiedMad, dict[str, Any]]:
    """The members' univariate statistic, and the other arguments of `solve_stack`."""
    check_choice("univariate", univariate, UNIVARIATE)
    scheme, count, plan = plan_directions(data, directions, n_directions, rng)
    size = data.n_columns + 1
    sampled = min(data.n_rows, sample_size(size))
    # Bytes times live arrays: the views, copies of the data, and the pursuit's sample.
    bytes_each = 40 * size * count + 48 * size * data.n_rows + 4 * size * (size + 12) * sampled
    return UNIVARIATE[univariate].of(data), {
        "shared": plan,
        "high_breakdown": True,
        "scheme": scheme,
        "bytes_each": bytes_each,
    }


class Views(NamedTuple):
    """Directions, centred and scaled so that a product with a row is its standardised score.

    Where most rows tie, `regular` is zero, and `flat` gives scores above 1 to those that do not.
    """

    regular: Array
    flat: Array
    has_flat: Array

    def at(self, columns: Array) -> Array:
        """The outlyingness of the rows in `columns`."""
        xp = namespace(columns)

        def off_the_flat(values: Array, flat: Array, columns: Array) -> Array:
            # A row's rounding error grows with its size.
            size = xp.sqrt(clamp(xp.mean(columns * columns, axis=1), 1.0))
            return xp.where(largest_score(flat, columns) > size, xp.inf, values)

        values = largest_score(self.regular, columns)
        return when(self.has_flat, off_the_flat, values, self.flat, columns)


@Stage
def largest_score(views: Array, columns: Array) -> Array:
    """Each row's largest ``|v'z|`` over the `views` v."""
    xp = namespace(views)

    def largest(views: Array, rows: Array) -> Array:
        scores = views @ rows.mT
        return xp.maximum(xp.max(scores, axis=1), -xp.min(scores, axis=1))

    return map_candidates(largest, views, columns.mT, bytes_each=8 * views.shape[1])


@Stage
def centres_and_spreads(
    columns: Array, rows: Rows, statistic: ModifiedMad, directions: Array
) -> tuple[Array, Array]:
    """The location and scale of the rows' projections on each direction."""

    def centre_and_spread(
        members: tuple[ModifiedMad, Array, Rows], directions: Array
    ) -> tuple[Array, Array]:
        statistic, columns, rows = members
        return statistic(directions @ columns, rows)

    members = statistic, columns, rows
    return map_candidates(centre_and_spread, members, directions, bytes_each=24 * columns.shape[-1])


def _views(standardized: Standardized, statistic: ModifiedMad, directions: Array) -> Views:
    xp = namespace(directions)
    columns, directions = standardized.model.columns, unit_directions(directions)
    centre, spread = centres_and_spreads(columns, standardized.rows, statistic, directions)
    floor = row_dot(xp.abs(directions), standardized.model.noise[:, None, :])
    tied = (spread <= floor) & (floor > 0)
    centred = xp.concat([-centre[..., None], directions[..., 1:]], axis=-1)
    gains = (
        xp.where(spread > floor, 1 / spread, 0.0),
        xp.where(tied, 1 / (OFF_THE_FLAT * floor), 0.0),
    )
    regular, flat = (centred * gain[..., None] for gain in gains)
    return Views(regular, flat, xp.any(tied, axis=-1))


@Stage
def row_outlyingness(
    standardized: Standardized, statistic: ModifiedMad, plan: DirectionPlan, scheme: str
) -> Array:
    """The outlyingness of the rows as they were drawn in."""
    return fit_views(standardized, statistic, plan, scheme)[0]


@functools.cache
def pursuit_cutoff(dim: int) -> float:
    return math.sqrt(chi2_quantile(PURSUIT_QUANTILE, dim))


def fit_views(
    standardized: Standardized, statistic: ModifiedMad, plan: DirectionPlan, scheme: str
) -> tuple[Array, list[Views]]:
    """The rows' outlyingness, and the views that it is the maximum over."""
    xp = namespace(standardized.centre)
    columns = standardized.model.columns
    views = _views(standardized, statistic, make_directions(standardized, scheme, plan))
    values = views.at(columns)
    if scheme != "auto" or columns.shape[1] == 2:
        return values, [views]

    # These directions depend on the coordinates, so they count only where they show outliers that
    # the random ones understate. Elsewhere the result stays affine equivariant.
    pursued = _views(standardized, statistic, cluster_directions(standardized))
    found = pursued.at(columns)
    cutoff = pursuit_cutoff(columns.shape[1] - 1)
    shown = standardized.rows.weight_of((found > cutoff) & (found > PURSUIT_GAIN * values))
    needed = PURSUIT_ROWS * (shown - 1) >= standardized.rows.total
    regular = select(needed, pursued.regular, full((), 0.0, columns))
    pursued = Views(regular, pursued.flat, needed & pursued.has_flat)
    return select(needed, xp.maximum(values, found), values), [views, pursued]


def _solve(
    standardized: Standardized,
    inputs: tuple[ModifiedMad, Array | None],
    plan: DirectionPlan,
    *,
    scheme: str,
) -> tuple[Array, ...]:
    statistic, points = inputs
    xp = namespace(standardized.centre)
    if points is None:
        values = row_outlyingness(standardized, statistic, plan, scheme)
        values = standardized.kept(values / standardized.shrinkage, xp.nan)
    else:
        standard = (points.mT - standardized.centre[:, 1:, None]) / standardized.spread[:, 1:, None]
        bound = float(xp.finfo(points.dtype).max) ** _BOUND_POWER
        standard = xp.concat(
            [xp.ones_like(standard[:, :1, :]), clamp(standard, -bound, bound)], axis=1
        )
        columns = standardized.model.transform @ standard
        all_views = fit_views(standardized, statistic, plan, scheme)[1]
        values = xp.max(xp.stack([views.at(columns) for views in all_views]), axis=0)
        values = xp.where(xp.all(xp.isfinite(points), axis=-1), values, xp.nan)
    yes = full(standardized.usable.shape, True, values)
    status = status_of(standardized, in_range=yes, singular=~yes, exact=~yes, converged=yes)
    return blanked(standardized.usable, values), status, standardized.usable, standardized.collinear
