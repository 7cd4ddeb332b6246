"""Where a sample lies in an estimator's tables.

Each function takes the rows, the columns and the nominal breakdown point. It gives the breakdown
point in effect and the crowding, which is of the order of p / n.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Numbers = Any  # a number, or a NumPy array of them
Coordinates = Callable[[Numbers, int, Numbers], tuple[Numbers, Numbers]]

_ROUNDING = 1e-9  # so that a whole number of rows is not floored to the one below


def coverage(n_rows: Numbers, size: int, breakdown: Numbers) -> Numbers:
    """The h of LTS and MCD: how many rows the fit must cover, as in R's robustbase."""
    half = (n_rows + size + 1) // 2
    return (2 * half - n_rows + 2 * (n_rows - half) * (1 - breakdown) + _ROUNDING) // 1


def attainable_breakdown(n_rows: Numbers, n_columns: int, breakdown: Numbers) -> Numbers:
    """That of an S scatter, which is lowered if any p + 1 rows would be an exact fit."""
    lowered = np.minimum((n_rows - n_columns) / (2 * n_rows), breakdown)
    return np.where(n_rows * (1 - breakdown) <= n_columns + 1, lowered, breakdown)


def plain(n_rows: Numbers, n_columns: int, breakdown: Numbers) -> tuple[Numbers, Numbers]:
    return breakdown, _crowding(n_rows, n_columns + 1)


def s_over_n(n_rows: Numbers, n_columns: int, breakdown: Numbers) -> tuple[Numbers, Numbers]:
    """For an M-scale with no correction for the degrees of freedom."""
    return breakdown, _crowding(n_rows, (n_columns + 1) / (1 - breakdown))


def s_scatter(n_rows: Numbers, n_columns: int, breakdown: Numbers) -> tuple[Numbers, Numbers]:
    breakdown = attainable_breakdown(n_rows, n_columns, breakdown)
    return breakdown, _crowding(n_rows, (n_columns + 0.5) / (1 - breakdown))


def trimmed_scatter(n_rows: Numbers, n_columns: int, breakdown: Numbers) -> tuple[Numbers, Numbers]:
    """Whole rows are trimmed, which shows at small n."""
    covered = coverage(n_rows, n_columns, breakdown)
    return (n_rows - covered) / np.maximum(n_rows - n_columns, 1), _crowding(covered, n_columns)


def with_one_more_column(coordinates: Coordinates) -> Coordinates:
    """For a regression, whose intercept or response counts as a column of a scatter does."""
    return lambda n_rows, n_columns, breakdown: coordinates(n_rows, n_columns + 1, breakdown)


trimmed_regression = with_one_more_column(trimmed_scatter)


def _crowding(n_rows: Numbers, size: Numbers) -> Numbers:
    """With no more rows than `size`, every fit is exact."""
    return np.log1p(size / np.maximum(n_rows - size, 0.5))
