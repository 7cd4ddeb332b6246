"""What is minimised: squared residuals give a score, and weights for the next fit.

Every criterion has a threshold, the square at which a row stops counting: ``(c s)^2`` for an
M-scale s, and the h-th smallest square for the trimmed ones. At a fixed threshold it is a sum of a
loss over the rows, and lowering that `total` lowers the score.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from .._backend import Array, arange, clamp, iterate, kth_smallest, namespace, row_sum, when
from .._losses import Loss


@dataclass(frozen=True)
class Criterion:
    """The h-th smallest square, as in LMS and MVE. The others refine it.

    `max_rejected` is the number of rows that each member may reject.
    """

    max_rejected: Array

    def for_share(self, share: Array, like: Array) -> Self:
        """The criterion for a `share` of each member's rows, in the dtype of `like`."""
        return replace(
            self, max_rejected=namespace(like).astype(self.max_rejected * share, like.dtype)
        )

    def threshold(self, squares: Array) -> Array:
        """The threshold, or a first guess at it."""
        return kth_smallest(squares, squares.shape[-1] - 1 - self._n_rejected())

    def update_threshold(self, squares: Array, threshold: Array) -> Array:
        """The threshold, or a better guess at it."""
        return self.threshold(squares)

    def refine_threshold(self, squares: Array, threshold: Array) -> Array:
        """What `threshold` or `update_threshold` gave, made close enough to rank by."""
        return threshold

    def solve_threshold(self, squares: Array, floor: Array, guess: Array | None = None) -> Array:
        """The threshold to full precision, and no lower than `floor`. A `guess` saves steps."""
        return namespace(squares).maximum(self.threshold(squares), floor)

    def score(self, squares: Array, threshold: Array) -> Array:
        return threshold

    def rough_score(self, squares: Array, reference: Array) -> Array:
        """A cheap ranking of candidates, given the threshold of a good one."""
        return self.threshold(squares)

    def total(self, squares: Array, threshold: Array) -> Array:
        return row_sum(namespace(squares).minimum(squares, threshold[..., None]))

    def rough_weights(self, squares: Array, threshold: Array) -> Array:
        # The margin keeps the h-th row in when its square is computed again, with other rounding.
        xp = namespace(squares)
        margin = 1 + (1e-4 if squares.dtype == xp.float32 else 1e-10)
        return xp.astype(squares <= (threshold * margin)[..., None], squares.dtype)

    def weights(self, squares: Array, threshold: Array) -> Array:
        """1 for the h smallest squares, where ties go to the first rows."""
        xp = namespace(squares)

        def break_ties(covered: Array, squares: Array, threshold: Array, surplus: Array) -> Array:
            tied = xp.astype(squares == threshold[..., None], squares.dtype)
            later = row_sum(tied)[..., None] - xp.cumulative_sum(tied, axis=-1)
            return covered - tied * xp.astype(later < surplus[..., None], squares.dtype)

        covered = xp.astype(squares <= threshold[..., None], squares.dtype)
        n_rejected = xp.astype(self._n_rejected(), squares.dtype)[:, None]
        surplus = row_sum(covered) - (squares.shape[-1] - n_rejected)
        return when(xp.any(surplus > 0, axis=-1), break_ties, covered, squares, threshold, surplus)

    def curvature(self, squares: Array, threshold: Array) -> Array | None:
        """The loss's second derivative in the units of `weights`, if it differs from them."""
        return None

    def _n_rejected(self) -> Array:
        xp = namespace(self.max_rejected)
        return xp.astype(self.max_rejected + 1e-3, arange(1, self.max_rejected).dtype)


@dataclass(frozen=True)
class TrimmedSum(Criterion):
    """The sum of the h smallest squares, as in LTS and MCD."""

    def score(self, squares: Array, threshold: Array) -> Array:
        n_rejected = namespace(threshold).astype(self._n_rejected(), threshold.dtype)
        return self.total(squares, threshold) - n_rejected[:, None] * threshold

    def rough_score(self, squares: Array, reference: Array) -> Array:
        return self.total(squares, 4 * reference)


@dataclass(frozen=True)
class FixedScale(Criterion):
    """The sum of a loss at a threshold that stays as it is given, as in M and MM estimators."""

    loss: Loss

    def update_threshold(self, squares: Array, threshold: Array) -> Array:
        return threshold

    def score(self, squares: Array, threshold: Array) -> Array:
        return self.total(squares, threshold)

    def total(self, squares: Array, threshold: Array) -> Array:
        return self.loss._total(squares * (1 / threshold)[..., None])

    def weights(self, squares: Array, threshold: Array) -> Array:
        return self.loss._weight(squares * (1 / threshold)[..., None])

    def rough_weights(self, squares: Array, threshold: Array) -> Array:
        if not self.loss._concave:  # a narrow band of weight could hold too few rows for a fit
            squares = namespace(squares).maximum(squares, self.loss._halfway * threshold[..., None])
        return self.weights(squares, threshold)

    def curvature(self, squares: Array, threshold: Array) -> Array:
        return self.loss._relative_curvature(squares * (1 / threshold)[..., None])


class _Bracket(NamedTuple):
    threshold: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class MScale(FixedScale):
    """The threshold at which the sum of a bounded loss is `max_rejected`, as in S-estimators."""

    def threshold(self, squares: Array) -> Array:
        return super().threshold(squares) / self.loss._halfway

    def score(self, squares: Array, threshold: Array) -> Array:
        return threshold

    def rough_score(self, squares: Array, reference: Array) -> Array:
        # A truncated square ranks as well as the loss itself, in fewer passes.
        return Criterion.total(self, squares, 2 * self.loss._halfway * reference)

    def update_threshold(self, squares: Array, threshold: Array) -> Array:
        # The total is concave in 1 / threshold for most losses, so Newton's steps there are safe.
        if self.loss._concave:
            return threshold / clamp(self._newton_factor(squares, threshold), 0.25, 1e3)
        return self.solve_threshold(squares, threshold * 1e-30, threshold)

    def refine_threshold(self, squares: Array, threshold: Array) -> Array:
        return self.update_threshold(squares, threshold)

    def solve_threshold(self, squares: Array, floor: Array, guess: Array | None = None) -> Array:
        xp = namespace(squares)
        tolerance = 1e-8 if squares.dtype == xp.float64 else 3e-4  # Newton's error is its square

        def narrow(state: _Bracket, criterion: MScale, squares: Array) -> tuple[_Bracket, Array]:
            threshold, low, high = state
            factor = criterion._newton_factor(squares, threshold)
            low, high = xp.where(factor < 1, threshold, low), xp.where(factor > 1, threshold, high)
            newton = threshold / clamp(factor, 1e-3, 1e6)
            inside = (newton >= low) & (newton <= high)
            moving = (xp.abs(factor - 1) > tolerance) & (high > low * (1 + tolerance**2))
            threshold = xp.where(inside, newton, xp.sqrt(low) * xp.sqrt(high))
            return _Bracket(threshold, low, high), ~xp.any(moving, axis=-1)

        # Below the h-th smallest square, the rejected rows alone use up `max_rejected`.
        low = xp.maximum(Criterion.threshold(self, squares), floor)
        exact = low <= floor
        typical = low / self.loss._halfway
        guess = (
            typical if guess is None else xp.where((guess > low) & (guess < xp.inf), guess, typical)
        )
        guess = xp.where(exact, low, guess)
        start = _Bracket(guess, low, xp.where(exact, low, xp.inf))
        return xp.where(
            exact, floor, iterate(narrow, start, self, squares, max_iter=200)[0].threshold
        )

    def _newton_factor(self, squares: Array, threshold: Array) -> Array:
        """What Newton's method would divide the threshold by."""
        total, moment = self.loss._sums(squares * (1 / threshold)[..., None])
        return 1 + (self.max_rejected[:, None] - total) / (moment + 1e-30)
