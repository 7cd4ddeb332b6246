"""Where the forward search's statistic lies on clean normal data.

At size m it is near the (m + 1)-th of n order statistics of t or F, over the scale of a truncated
normal (Riani, Atkinson and Cerioli 2009). `tools/calibrate_forward.py` simulates how far its
logarithm's centre and spread are from that, and how high its highest point gets.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._backend import Array, namespace, on_host
from ..._calibration import _interpolate, crowding
from ...tuning import trimming_consistency_factor

TABLES = Path(__file__).with_name("envelopes.npz")
COLUMNS = np.array([0, 1, 2, 4, 8, 15, 28, 50])
SPARE_ROWS = np.array([2, 4, 8, 16, 32, 64, 128, 300, 1000, 3000])  # beyond the columns and 1
POSITIONS = np.linspace(-1, 1, 13)
SPREAD_LEVEL = 0.95  # the spread runs from the median to this quantile
_INDEPENDENT_STEPS = 10  # a path's highest point has about the tail of this many normals


class Law(NamedTuple):
    """The kind of search. `n_columns` is 1 less than a regression's number of coefficients."""

    is_regression: bool
    n_columns: int

    @property
    def name(self) -> str:
        return "regression" if self.is_regression else "scatter"

    def first_size(self, n_rows: crowding.Numbers) -> crowding.Numbers:
        return crowding.coverage(n_rows, self.n_columns + self.is_regression, 0.5)

    def sizes(self, n_rows: int) -> np.ndarray:
        """Those that have a statistic."""
        return np.arange(int(self.first_size(n_rows)), n_rows)

    def positions(self, n_rows: int) -> np.ndarray:
        """From -1 to 1, and stretched at both ends, where the law changes fastest."""
        logs = np.log1p(np.arange(self.sizes(n_rows).size))
        return (logs - logs[::-1]) / max(logs[-1], 1e-9)

    def log_quantiles(self, level: float, n_rows: int) -> np.ndarray:
        """By order statistics alone."""
        m, p = self.sizes(n_rows).astype(float), self.n_columns
        dim, df = (1, m - p - 1) if self.is_regression else (p, m - p)
        squares = special.fdtri(dim, df, special.betaincinv(m + 1, n_rows - m, level))
        if not self.is_regression:
            squares *= p * (m * m - 1) / (m * df)
        return np.log(squares * trimming_consistency_factor(m / n_rows, dim=dim)) / 2

    def looked_up(self, key: str, n_rows: int) -> np.ndarray:
        place = np.log1p(self.n_columns), np.log(n_rows - self.n_columns - 1)
        knots = np.log1p(COLUMNS), np.log(SPARE_ROWS)
        return _interpolate(tables()[f"{self.name}_{key}"], knots, place)


@functools.cache
def tables() -> dict[str, np.ndarray]:
    with np.load(TABLES) as stored:
        return {key: table / 1000 for key, table in stored.items()}


def peak_score(level: crowding.Numbers) -> crowding.Numbers:
    """What the quantiles of a path's highest normal score are linear in."""
    return special.ndtri(level ** (1 / _INDEPENDENT_STEPS))


@functools.lru_cache(maxsize=256)
def centre_and_spread(law: Law, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The log statistic is the centre plus the spread times a normal score."""
    middle = law.log_quantiles(0.5, n_rows)
    unit = (law.log_quantiles(SPREAD_LEVEL, n_rows) - middle) / special.ndtri(SPREAD_LEVEL)
    shift, log_stretch = (
        np.interp(law.positions(n_rows), POSITIONS, law.looked_up(key, n_rows))
        for key in ("shift", "stretch")
    )
    return middle + shift * unit, np.exp(log_stretch) * unit


def envelope(law: Law, level: float, simultaneous: bool, n_rows: Array, sizes: Array) -> Array:
    """For each member's `n_rows`, the quantile at its `sizes`; NaN where they reach `n_rows`.

    Both are floats. A `simultaneous` envelope holds the whole path with probability `level`.
    """

    def of_count(count: int, first: int, length: int) -> np.ndarray:
        values = np.full(length, np.nan)
        if first >= count or first < law.first_size(count):
            return values
        score = special.ndtri(level)
        if simultaneous:
            offset, slope = law.looked_up("peak", count)
            score = offset + slope * peak_score(level)
        centre, spread = centre_and_spread(law, count)
        values[: count - first] = np.exp(centre + spread * score)[first - count :]
        return values

    def of_members(table: np.ndarray) -> np.ndarray:
        pairs = np.nan_to_num(table[..., :2]).astype(int).reshape(-1, 2)
        distinct, inverse = np.unique(pairs, axis=0, return_inverse=True)
        found = [of_count(count, first, table.shape[-1]) for count, first in distinct.tolist()]
        return np.array(found)[inverse.ravel()].reshape(table.shape)

    return on_host(of_members, namespace(sizes).concat([n_rows[..., None], sizes], axis=-1))[
        ..., :-1
    ]
