"""The location and scale of projections, in the two forms that give the largest breakdown point."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from .._backend import (
    Array,
    arange,
    clamp,
    iterate,
    namespace,
    register_result,
    row_dot,
    row_sum,
)
from .._core.models import epsilon
from .._core.rows import Rows
from .._data import Data

STUDENT_TOLERANCE_POWER = 0.6  # of epsilon: as fine as a linear iteration gets above rounding
MAX_STUDENT_STEPS = 300  # it is slow only where nearly half the scores tie
_BISECTIONS = 50  # one for each bit of a float64


@dataclass(frozen=True)
class ModifiedMad:
    """The median, and a MAD whose rank is raised by the p - 1 rows that any hyperplane can hold."""

    low: Array  # the ranks of the two deviations that are averaged, from 0
    high: Array
    at_normal: Array

    @classmethod
    def of(cls, data: Data) -> Self:
        register_result(cls)
        return cls(*cls._constants(data))

    @staticmethod
    def _constants(data: Data) -> tuple[Array, ...]:
        xp = namespace(data.X)

        def rank(n: Array, offset: int) -> Array:
            return np.minimum(data.n_columns - 1 + (n + offset) // 2, n)

        ranks = (data.by_count(functools.partial(rank, offset=k)) - 1 for k in (1, 2))
        if data.freq_weights is None:  # a total weight could overflow an index
            ranks = (xp.astype(x, arange(1, x).dtype) for x in ranks)
        return (
            *ranks,
            data.by_count(lambda n: special.ndtri((1 + np.minimum(rank(n, 1), n - 0.5) / n) / 2)),
        )

    def __call__(self, scores: Array, rows: Rows) -> tuple[Array, Array]:
        """The centre and the spread of each row of `scores` ``(members, K, n)``."""
        xp = namespace(scores)
        centre = rows.median(scores)
        deviations = xp.abs(scores - centre[..., None])
        return centre, rows.midpoint(deviations, self.low, self.high) / self.at_normal[:, None]


@dataclass(frozen=True)
class Student(ModifiedMad):
    """Maximum likelihood for Student's t with ``(n + p) / (n - p)`` degrees of freedom."""

    df: Array
    t_at_normal: Array

    @staticmethod
    def _constants(data: Data) -> tuple[Array, ...]:
        def df(n: Array) -> Array:
            return (n + data.n_columns) / (n - data.n_columns)

        at_normal = data.by_count(lambda n: _student_scale_at_normal(df(n)))
        return *ModifiedMad._constants(data), data.by_count(df), at_normal

    def __call__(self, scores: Array, rows: Rows) -> tuple[Array, Array]:
        xp = namespace(scores)
        tolerance = epsilon(scores) ** STUDENT_TOLERANCE_POWER

        def reweight(
            state: tuple[Array, Array], scores: Array, rows: Rows, df: Array
        ) -> tuple[tuple[Array, Array], Array]:
            centre, spread = state
            u = (scores - centre[..., None]) / spread[..., None]
            weights = rows.counted(1 / (df[:, None, None] + u * u))
            total, pull = row_sum(weights), weights * u
            # Dividing by the weights' sum, not by n, reaches the same fixed point sooner.
            shift, ratio = row_sum(pull) / total, xp.sqrt(row_dot(pull, u) / total)
            moving = (xp.abs(shift) + xp.abs(ratio - 1) > tolerance) & (spread > epsilon(u))
            centre = xp.where(moving, centre + spread * shift, centre)
            return (centre, xp.where(moving, spread * ratio, spread)), ~xp.any(moving, axis=-1)

        start = super().__call__(scores, rows)
        centre, spread = iterate(
            reweight, start, scores, rows, self.df, max_iter=MAX_STUDENT_STEPS
        )[0]
        return centre, clamp(spread, 0.0) / self.t_at_normal[:, None]


def _student_scale_at_normal(df: Array) -> Array:
    """The s with ``E[(df + 1) z^2 / (df s^2 + z^2)] = 1``, by bisection."""
    low, width = np.full(np.shape(df), 0.5), 0.5
    for _ in range(_BISECTIONS):
        width /= 2
        root = (low + width) * np.sqrt(df / 2)
        low = low + width * (np.sqrt(np.pi) * root * special.erfcx(root) < df / (df + 1))
    return low


UNIVARIATE: dict[str, type[ModifiedMad]] = {"mad": ModifiedMad, "student": Student}
