"""Small-sample corrections of scales and outlier cut-offs."""

from typing import Any

import numpy as np

from ._losses.chi import chi2_quantile


def variance_factor(name: str, n_rows: Any, n_columns: int, breakdown: float) -> Any:
    return np.ones_like(n_rows, dtype=float)


def squared_cutoff(
    name: str, level: Any, n_rows: Any, n_columns: int, dim: int, breakdown: float
) -> Any:
    return chi2_quantile(level, dim)
