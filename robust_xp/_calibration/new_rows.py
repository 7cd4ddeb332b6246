"""The law of a new row's squared distance from a fit to n normal rows.

For least squares with k coefficients and q responses, Hotelling's law is exact:

    d^2 / (1 + h) ~ q (n - k) / df * F(q, df),    df = n - k - q + 1,

where h is the row's leverage. A scatter is the case k = 1 and h = 1 / n. A robust fit is noisier,
so `tools/calibrate_new_rows.py` tabulates three ratios to this law for each estimator.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from . import BREAKDOWNS, CROWDINGS, Calibration, _at_columns, _interpolate
from .crowding import Numbers

TABLE_KEY = "new_rows"
MATCHED_LEVEL = 0.975  # the F law has the simulated quantile here
_LEAST_DF = 1.0


class Ratios(NamedTuple):
    """The logarithms of an estimator's ratios to least squares."""

    quantile: Numbers  # at `MATCHED_LEVEL`
    df: Numbers
    variance: Numbers  # of a fitted value


def log_ratios(
    calibration: Calibration | None, n_rows: Numbers, n_columns: int, breakdown: float
) -> Ratios:
    """An estimator without a table is taken to be as precise as least squares."""
    table = _at_columns(calibration.table, TABLE_KEY, n_columns) if calibration else None
    if calibration is None or table is None:
        return Ratios(*np.zeros((3, *np.shape(n_rows))))
    place = calibration.coordinates(n_rows, n_columns, breakdown)
    return Ratios(*(_interpolate(table[..., j], (BREAKDOWNS, CROWDINGS), place) for j in range(3)))


def hotelling_df(n_rows: Numbers, n_params: int, dim: int) -> Numbers:
    return np.maximum(n_rows - n_params - dim + 1, _LEAST_DF)


def hotelling_quantile(n_rows: Numbers, n_params: int, dim: int) -> Numbers:
    """That of ``d^2 / (1 + h)`` at `MATCHED_LEVEL`."""
    df = hotelling_df(n_rows, n_params, dim)
    return dim * (df + dim - 1) / df * special.fdtri(dim, df, MATCHED_LEVEL)


def log_law(ratios: Ratios, n_rows: Numbers, n_params: int, dim: int) -> tuple[Numbers, ...]:
    """The logarithms of a, df and v in ``d^2 / (1 + v h) ~ a F(dim, df)``."""
    df = np.maximum(hotelling_df(n_rows, n_params, dim) * np.exp(ratios.df), _LEAST_DF)
    factor = hotelling_quantile(n_rows, n_params, dim) / special.fdtri(dim, df, MATCHED_LEVEL)
    return np.log(factor) + ratios.quantile, np.log(df), ratios.variance
