"""Lines whose slope is an order statistic of the slopes between rows."""

from ...._backend import RANK_SLACK, Array, namespace, solve
from ...._core.standardize import Standardized
from ...._data.options import shape_of
from ...._slopes import Points, points_of, slopes_at
from ..lad import median_solution
from .residuals import with_median_intercept
from .solution import Solution

MOST_ROWS = 10_000_000  # their search takes about 3 GB
PAIR_BREAKDOWN = 1 - 0.5**0.5  # the share of bad rows that spoils half of the pairs


def check_line(X: object, title: str, advice: str) -> None:
    """Refuse several predictors or too many rows, before anything is copied."""
    shape = shape_of(X)
    n_rows, n_columns = shape[-2:] if len(shape) > 1 else (*shape, 1, 1)[:2]
    check_line_shape(n_rows, n_columns, title, advice)


def check_line_shape(n_rows: int, n_columns: int, title: str, advice: str) -> None:
    if n_columns != 1:
        raise ValueError(f"{title} takes one predictor, but X has {n_columns} columns. {advice}")
    check_rows(n_rows, title)


def check_rows(n_rows: int, title: str) -> None:
    if n_rows > MOST_ROWS:
        raise ValueError(
            f"{title} selects among the slopes of all pairs, and its limit is {MOST_ROWS:,} rows, "
            f"but there are {n_rows:,}. Sample the rows, or use mm_regression."
        )


def points_in(standardized: Standardized) -> Points:
    """The rows as the user gave them, since standardising would break ties between slopes."""
    X, y, valid, weights = standardized.sample
    return points_of(X[..., 0], y, valid, weights)


def middle_slope(points: Points, amount: Array) -> Array:
    """The slope with an `amount` of the pairs below it, or the mean of two; in the user's units."""
    low, high = slopes_at(points, amount - RANK_SLACK, amount + RANK_SLACK)
    return (low / 2 + high / 2) * points.unit


def line_solution(standardized: Standardized, slope: Array, factor: Array) -> Solution:
    """The line of this `slope` ``(members,)``, in the user's units, whose median residual is 0."""
    xp, spread = namespace(factor), standardized.spread
    slope, skip = xp.astype(slope, factor.dtype)[:, None], int(standardized.has_intercept)
    standard = slope * spread[:, -2:-1] / spread[:, -1:]
    normal = xp.concat([xp.zeros_like(slope)[:, :skip], -standard, xp.ones_like(slope)], axis=-1)
    params = solve(standardized.model.transform.mT, normal)[:, None, :]
    solution = median_solution(standardized, with_median_intercept(standardized, params), factor)
    # The change of coordinates has rounded the slope, but 0 and 1 should stay what they are.
    slope = xp.where(solution.usable[:, None], slope, xp.nan)
    return solution._replace(params=xp.concat([solution.params[:, :skip], slope], axis=-1))
