"""What is minimised: squared residuals give a score, and weights for the next fit.

Every criterion has a level, the square at which a row stops counting: ``(c s)^2`` for an M-scale s,
and the h-th smallest square for the trimmed ones. At a fixed level it is a sum of a loss over the
rows, and lowering that `total` lowers the score.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from .._backend import Array, arange, clamp, iterate, kth_smallest, namespace, row_sum, when
from .._losses import Loss


@dataclass(frozen=True)
class Criterion:
    """The h-th smallest square, as in LMS and MVE. The others refine it.

    `allowance` is the number of rows that each member may reject.
    """

    allowance: Array

    def for_share(self, share: Array, like: Array) -> Self:
        """The criterion for a `share` of each member's rows, in the dtype of `like`."""
        return replace(self, allowance=namespace(like).astype(self.allowance * share, like.dtype))

    def level(self, squares: Array) -> Array:
        """The level, or a first guess at it."""
        return kth_smallest(squares, squares.shape[-1] - 1 - self._n_rejected())

    def tighten(self, squares: Array, level: Array) -> Array:
        """The level, or a better guess at it."""
        return self.level(squares)

    def sharpen(self, squares: Array, level: Array) -> Array:
        """What `level` or `tighten` gave, made close enough to rank by."""
        return level

    def settle(self, squares: Array, floor: Array, guess: Array | None = None) -> Array:
        """The level to full precision, and no lower than `floor`. A `guess` saves steps."""
        return namespace(squares).maximum(self.level(squares), floor)

    def score(self, squares: Array, level: Array) -> Array:
        return level

    def rough_score(self, squares: Array, reference: Array) -> Array:
        """A cheap ranking of candidates, given the level of a good one."""
        return self.level(squares)

    def total(self, squares: Array, level: Array) -> Array:
        return row_sum(namespace(squares).minimum(squares, level[..., None]))

    def rough_weights(self, squares: Array, level: Array) -> Array:
        # The margin keeps the h-th row in when its square is computed again, with other rounding.
        xp = namespace(squares)
        margin = 1 + (1e-4 if squares.dtype == xp.float32 else 1e-10)
        return xp.astype(squares <= (level * margin)[..., None], squares.dtype)

    def weights(self, squares: Array, level: Array) -> Array:
        """1 for the h smallest squares, where ties go to the first rows."""
        xp = namespace(squares)

        def break_ties(covered: Array, squares: Array, level: Array, surplus: Array) -> Array:
            tied = xp.astype(squares == level[..., None], squares.dtype)
            later = row_sum(tied)[..., None] - xp.cumulative_sum(tied, axis=-1)
            return covered - tied * xp.astype(later < surplus[..., None], squares.dtype)

        covered = xp.astype(squares <= level[..., None], squares.dtype)
        n_rejected = xp.astype(self._n_rejected(), squares.dtype)[:, None]
        surplus = row_sum(covered) - (squares.shape[-1] - n_rejected)
        return when(xp.any(surplus > 0, axis=-1), break_ties, covered, squares, level, surplus)

    def bend(self, squares: Array, level: Array) -> Array | None:
        """The loss's second derivative in the units of `weights`, if it differs from them."""
        return None

    def _n_rejected(self) -> Array:
        xp = namespace(self.allowance)
        return xp.astype(self.allowance + 1e-3, arange(1, self.allowance).dtype)


@dataclass(frozen=True)
class TrimmedSum(Criterion):
    """The sum of the h smallest squares, as in LTS and MCD."""

    def score(self, squares: Array, level: Array) -> Array:
        n_rejected = namespace(level).astype(self._n_rejected(), level.dtype)
        return self.total(squares, level) - n_rejected[:, None] * level

    def rough_score(self, squares: Array, reference: Array) -> Array:
        return self.total(squares, 4 * reference)


@dataclass(frozen=True)
class FixedScale(Criterion):
    """The sum of a loss at a level that stays as it is given, as in M and MM estimators."""

    loss: Loss

    def tighten(self, squares: Array, level: Array) -> Array:
        return level

    def score(self, squares: Array, level: Array) -> Array:
        return self.total(squares, level)

    def total(self, squares: Array, level: Array) -> Array:
        return self.loss._total(squares * (1 / level)[..., None])

    def weights(self, squares: Array, level: Array) -> Array:
        return self.loss._weight(squares * (1 / level)[..., None])

    def rough_weights(self, squares: Array, level: Array) -> Array:
        if not self.loss._concave:  # a narrow band of weight could hold too few rows for a fit
            squares = namespace(squares).maximum(squares, self.loss._halfway * level[..., None])
        return self.weights(squares, level)

    def bend(self, squares: Array, level: Array) -> Array:
        return self.loss._bend(squares * (1 / level)[..., None])


class _Bracket(NamedTuple):
    level: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class MScale(FixedScale):
    """The level at which the sum of a bounded loss equals the allowance, as in S-estimators."""

    def level(self, squares: Array) -> Array:
        return super().level(squares) / self.loss._halfway

    def score(self, squares: Array, level: Array) -> Array:
        return level

    def rough_score(self, squares: Array, reference: Array) -> Array:
        # A truncated square ranks as well as the loss itself, in fewer passes.
        return Criterion.total(self, squares, 2 * self.loss._halfway * reference)

    def tighten(self, squares: Array, level: Array) -> Array:
        # The total is concave in 1 / level for most losses, so Newton's steps there are safe.
        if self.loss._concave:
            return level / clamp(self._newton_factor(squares, level), 0.25, 1e3)
        return self.settle(squares, level * 1e-30, level)

    def sharpen(self, squares: Array, level: Array) -> Array:
        return self.tighten(squares, level)

    def settle(self, squares: Array, floor: Array, guess: Array | None = None) -> Array:
        xp = namespace(squares)
        tolerance = 1e-8 if squares.dtype == xp.float64 else 3e-4  # Newton's error is its square

        def narrow(state: _Bracket, criterion: MScale, squares: Array) -> tuple[_Bracket, Array]:
            level, low, high = state
            factor = criterion._newton_factor(squares, level)
            low, high = xp.where(factor < 1, level, low), xp.where(factor > 1, level, high)
            newton = level / clamp(factor, 1e-3, 1e6)
            inside = (newton >= low) & (newton <= high)
            moving = (xp.abs(factor - 1) > tolerance) & (high > low * (1 + tolerance**2))
            level = xp.where(inside, newton, xp.sqrt(low) * xp.sqrt(high))
            return _Bracket(level, low, high), ~xp.any(moving, axis=-1)

        # Below the h-th smallest square, the rejected rows alone use up the allowance.
        low = xp.maximum(Criterion.level(self, squares), floor)
        exact = low <= floor
        typical = low / self.loss._halfway
        guess = (
            typical if guess is None else xp.where((guess > low) & (guess < xp.inf), guess, typical)
        )
        guess = xp.where(exact, low, guess)
        start = _Bracket(guess, low, xp.where(exact, low, xp.inf))
        return xp.where(exact, floor, iterate(narrow, start, self, squares, max_iter=200)[0].level)

    def _newton_factor(self, squares: Array, level: Array) -> Array:
        """What Newton's method would divide the level by."""
        total, moment = self.loss._sums(squares * (1 / level)[..., None])
        return 1 + (self.allowance[:, None] - total) / (moment + 1e-30)
