"""Cut-offs for distances whose law is unknown, from the distances themselves.

With many columns, a squared distance is a sum of chi-squares whose weights the data cannot tell.
Its cube root is still close to normal (Wilson and Hilferty, 1931), so a centre and a spread serve.
"""

import math
from typing import NamedTuple, Self

from .._backend import Array, clamp, namespace, select
from .rows import Rows
from .scales import tau_location_scale

KEEP_SCORE = 3.09  # 99.9% of normal rows have a lower score
MOST_REFITS = 12  # a few are usual; rows on the border can take turns for ever, which is harmless
_EFFICIENCY = 0.5  # the tau scale's degrees of freedom for each row, as simulated false alarms ask
_LEAST_DF = 2.0


class Bulk(NamedTuple):
    """``((d^2 - base^2)^(1/3) - centre) / spread`` is Student's t. Fields are ``(members,)``."""

    centre: Array
    spread: Array
    df: Array
    base: Array

    @classmethod
    def of(cls, distances: Array, clean: Rows, dim: int, base: Array | None = None) -> Self:
        """The law that fits the `clean` rows' distances, measured in at most `dim` dimensions."""
        xp = namespace(distances)
        base = xp.zeros_like(distances[:, 0]) if base is None else base
        centre, spread = tau_location_scale(_cube_roots(distances, base), clean)
        # No sum of `dim` chi-squares is more concentrated than that with equal weights.
        mean, deviation = _cube_root_moments(dim)
        spread = xp.maximum(spread, centre * (deviation / mean))
        count = xp.astype(clean.total, distances.dtype)
        df = clamp(_EFFICIENCY * (count - 1), _LEAST_DF)
        return cls(centre, spread * xp.sqrt(1 + 1 / count), df, base)

    def scores(self, distances: Array) -> Array:
        """The normal scores with the same tails as `distances`, by Wallace's (1959) formula."""
        xp, df = namespace(distances), self.df[..., None]
        excess = _cube_roots(distances, self.base) - self.centre[..., None]
        t = xp.where(excess == 0, 0.0, excess / self.spread[..., None])
        size = xp.sqrt((df - 0.5) * xp.log1p(t * t / df))
        return xp.where(t < 0, -size, size)

    def distance_at(self, score: Array) -> Array:
        """The reverse of `scores`, for one score a member."""
        xp = namespace(score)
        t = xp.sqrt(self.df * xp.expm1(score * score / (self.df - 0.5)))
        root = self.centre + self.spread * xp.where(score < 0, -t, t)
        return xp.sqrt(clamp(self.base**2 + root**3, 0.0))


def common_part(spreads: Array) -> Array:
    """The `base` for distances along axes with these `spreads`.

    A few wide axes over many narrow ones give a skewed law on top of a near constant. Pearson's
    (1959) shifted chi-square finds that constant from three moments.
    """
    xp = namespace(spreads)
    widest = xp.max(spreads, axis=-1)
    variances = (spreads / widest[:, None]) ** 2
    first, second, third = (xp.sum(variances**power, axis=-1) for power in (1, 2, 3))
    return xp.where(widest > 0, widest * xp.sqrt(clamp(first - second**2 / third, 0.0)), 0.0)


def _cube_roots(distances: Array, base: Array) -> Array:
    xp, base = namespace(distances), base[..., None]
    size = xp.abs(distances - base) ** (1 / 3) * (distances + base) ** (1 / 3)
    return xp.where(distances < base, -size, size)


def among(rows: Rows, chosen: Array) -> Rows:
    """`rows` with only the `chosen` ones in use."""
    xp, chosen = namespace(chosen), rows.kept(chosen, False)
    weights = None if rows.weights is None else xp.where(chosen, rows.weights, 0.0)
    return Rows(chosen, weights, xp.count_nonzero(chosen, axis=-1))


def regrown(rows: Rows, kept: Array, passed: Array) -> tuple[Array, Array]:
    """The rows that `passed`, unless they are a minority, and whether that is just those `kept`."""
    xp = namespace(kept)
    passed = select(2 * rows.weight_of(passed) >= rows.total, rows.kept(passed, False), kept)
    return passed, xp.all(passed == kept, axis=-1)


def as_normal_distances(distances: Array, clean: Rows, dim: int) -> Array:
    """`distances`, mapped in order so that the `clean` rows' are those of normal rows."""
    scores = Bulk.of(distances, clean, dim).scores(distances)
    mean, deviation = _cube_root_moments(dim)
    return math.sqrt(dim) * clamp(mean + deviation * scores, 0.0) ** 1.5


def _cube_root_moments(dim: int) -> tuple[float, float]:
    """The mean and standard deviation of the cube root of chi-square over `dim`."""
    return 1 - 2 / (9 * dim), math.sqrt(2 / (9 * dim))
