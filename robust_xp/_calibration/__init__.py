"""Small-sample corrections of scales and outlier cut-offs, read from simulated tables.

`tools/calibrate.py` makes the tables. For each estimator they hold logarithms of corrections over
a grid of columns, breakdown points and crowding, which is 0 for infinitely many rows.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .._losses.chi import chi2_quantile
from .crowding import Coordinates, Numbers, plain

TABLES = Path(__file__).with_name("tables")

COLUMNS = np.array([0, 1, 2, 3, 5, 9, 16, 25, 50])
BREAKDOWNS = np.array([0.0, 0.25, 0.4, 0.5])
CROWDINGS = np.array(
    [0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.27, 0.35, 0.45, 0.6, 0.8, 1, 1.3, 1.7, 2.2, 3, 7]
)
LEVELS = 1 - np.array([0.5, 0.25, 0.1, 0.05, 0.025, 0.01, 1e-3, 1e-4, 1e-6])

_EXTREME_LEVELS = (1e-16, 1 - 1e-16)
_LEAST_SLOPE = 0.1  # of the log cut-off against the log chi-square quantile
_LARGEST_LOG = 69.0  # so that a squared cut-off is finite in float32


@dataclass(frozen=True, eq=False)
class Calibration:
    """An estimator's tables, and how to find a sample in them."""

    table: str  # its file's stem
    coordinates: Coordinates = plain
    corrects_scale: bool = False  # or else the scale is as its paper defines it
    # Other cut-offs, by the first stage's calibration, where that puts the rows much further out.
    after: Mapping["Calibration", "Calibration"] = field(default_factory=dict)
    # The squared cut-off from the level, rows and columns, if theory gives it without a table.
    law: Callable[[Numbers, Numbers, int], Numbers] | None = None


def variance_factor(
    calibration: Calibration | None, n_rows: Numbers, n_columns: int, breakdown: float
) -> Numbers:
    """What a consistent variance or covariance must be multiplied by to be unbiased.

    Unbiased means that the scale, or the p-th root of the determinant, has mean 1 on standard
    normal data. `n_rows` may be an array. An estimator without a table gets 1.
    """
    is_scalar = np.isscalar(n_rows) and np.isscalar(breakdown)
    evaluate = _variance_factor if is_scalar else _variance_factor.__wrapped__
    return evaluate(calibration, n_rows, n_columns, breakdown)


def squared_cutoff(
    calibration: Calibration | None,
    level: Numbers,
    n_rows: Numbers,
    n_columns: int,
    dim: int,
    breakdown: float,
) -> Numbers:
    """The squared distance, or residual over scale, that a share `level` of clean rows is below.

    `level` and `n_rows` may be arrays. An estimator without a table gets the quantile of the
    chi-square law with `dim` degrees of freedom, which is every estimator's limit.
    """
    is_scalar = np.isscalar(n_rows) and np.isscalar(level)
    evaluate = _squared_cutoff if is_scalar else _squared_cutoff.__wrapped__
    return evaluate(calibration, level, n_rows, n_columns, dim, breakdown)


@functools.lru_cache(maxsize=1024)
def _variance_factor(
    calibration: Calibration | None, n_rows: Numbers, n_columns: int, breakdown: float
) -> Numbers:
    logs = _at_columns(calibration.table, "variance", n_columns) if calibration else None
    if calibration is None or logs is None:
        return np.ones(np.shape(n_rows))[()]
    place = calibration.coordinates(n_rows, n_columns, breakdown)
    return np.exp(_interpolate(logs, (BREAKDOWNS, CROWDINGS), place))


@functools.lru_cache(maxsize=1024)
def _squared_cutoff(
    calibration: Calibration | None,
    level: Numbers,
    n_rows: Numbers,
    n_columns: int,
    dim: int,
    breakdown: float,
) -> Numbers:
    level = np.minimum(level, _EXTREME_LEVELS[1])
    if calibration and calibration.law:
        return calibration.law(level, n_rows, n_columns)
    limit = chi2_quantile(level, dim)
    table = _cutoff_table(calibration.table, n_columns, dim) if calibration else None
    if calibration is None or table is None:
        return limit * np.ones(np.shape(n_rows))
    limits, excess = table
    log_limit = np.log(np.maximum(limit, np.finfo(float).tiny))
    place = (*calibration.coordinates(n_rows, n_columns, breakdown), log_limit)
    logs = log_limit + _interpolate(excess, (BREAKDOWNS, CROWDINGS, limits), place)
    return np.exp(np.minimum(logs, _LARGEST_LOG))


@functools.lru_cache(maxsize=256)
def _cutoff_table(name: str, n_columns: int, dim: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The log chi-square quantiles, and how far the log cut-offs exceed them."""
    excess = _at_columns(name, "cutoff", n_columns)
    if excess is None:
        return None
    # Distances concentrate as dim grows, so past the table a cut-off below chi-square's is unsafe.
    excess = np.maximum(excess, excess * min(1.0, COLUMNS[-1] / dim))
    # The far tail goes on as a power of the chance to exceed it.
    decades = np.log10(1 - np.array([*LEVELS[-2:], _EXTREME_LEVELS[1]]))
    growth = np.maximum(np.diff(excess[..., -2:]), 0) * np.divide(*np.diff(decades)[::-1])
    excess = np.concatenate([excess[..., :1], excess, excess[..., -1:] + growth], axis=-1)
    limits = np.log(chi2_quantile(np.insert(_EXTREME_LEVELS, 1, LEVELS), dim))
    slack = (1 - _LEAST_SLOPE) * limits
    return limits, np.maximum.accumulate(excess + slack, axis=-1) - slack


def _at_columns(name: str, key: str, n_columns: int) -> np.ndarray | None:
    table = _load(name, key)
    if table is None:
        return None
    return _interpolate(table, (np.log1p(COLUMNS),), (np.log1p(n_columns),))


@functools.cache
def _load(name: str, key: str) -> np.ndarray | None:
    """A table, which is stored in thousandths; None until `tools/calibrate.py` has made it."""
    path = TABLES / f"{name}.npz"
    if not path.exists():
        return None
    with np.load(path) as tables:
        return tables[key] / 1000 if key in tables else None


def _interpolate(
    table: np.ndarray, knots: tuple[np.ndarray, ...], place: tuple[Numbers, ...]
) -> Numbers:
    """Linear along each leading axis of `table`, and constant beyond the knots."""
    sides = []
    for axis, value in zip(knots, place, strict=True):
        position = np.interp(value, axis, np.arange(axis.size))
        below = np.minimum(position.astype(int), axis.size - 2)
        sides.append([(below, below + 1 - position), (below + 1, position - below)])
    total = 0.0
    for corner in itertools.product(*sides):
        index, weights = zip(*corner, strict=True)
        total = total + table[index] * functools.reduce(np.multiply, weights)
    return total
