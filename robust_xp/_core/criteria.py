"""What is minimised: squared residuals give a score, and weights for the next fit.

Every criterion has a threshold T, the square at which a row stops counting. At a fixed T its
`total` is a sum of a loss over the rows, and lowering that lowers the `score`.

    Criterion    T                        total              score
    LMS, MVE     the h-th smallest r^2    sum(min(r^2, T))   T
    LTS, MCD     the same                 the same           total - (n - h) T
    M step       (c s)^2, for a given s   sum(rho(r^2 / T))  total
    S            the root of total = n b  the same           T
"""

from dataclasses import dataclass, field, replace
from operator import add
from typing import ClassVar, NamedTuple, Self

from .._backend import (
    RANK_SLACK,
    Array,
    by_row_blocks,
    clamp,
    iterate,
    kth_smallest,
    namespace,
    row_dot,
    row_sum,
    value_at_weight,
    when,
)
from .._losses import Loss
from .._native import Stage
from .models import Model
from .rows import Rows, counted, whole_rows

# These margins keep the h-th row in when its square is computed again, with other rounding.
COVER_MARGIN, COVER_MARGIN_IN_FLOAT32 = 1e-10, 1e-4
# A rough score is sum(min(r^2, m t)), where t is a good candidate's h-th smallest square. These m
# are wide enough that a fit to k rows, which is imprecise, still counts the clean rows as near.
TRIMMED_TRUNCATION, SMOOTH_TRUNCATION = 4, 2
# Bounds on the factor of one Newton step for the M-scale: without a bracket of the root, and with.
LEAST_NEWTON_FACTOR, MOST_NEWTON_FACTOR = 0.25, 1e3
LEAST_BRACKETED_FACTOR, MOST_BRACKETED_FACTOR = 1e-3, 1e6
SCALE_TOLERANCE, SCALE_TOLERANCE_IN_FLOAT32 = 1e-8, 3e-4  # Newton's error is their square
MAX_SCALE_STEPS = 200  # enough for bisection alone to cross the range of floats
TINY = 1e-30  # stands for zero in a ratio, and float32 holds it


@dataclass(frozen=True)
class Criterion:
    """The h-th smallest square, as in LMS and MVE. The others refine it.

    `max_rejected` is the number of rows that each member may reject. With `freq_weights` it is
    an amount of weight, every sum counts each row that many times, and `weights` are for one copy.
    """

    max_rejected: Array
    freq_weights: Array | None = field(default=None, kw_only=True)

    rejects_whole_rows: ClassVar[bool] = True

    def on(self, model: Model) -> Self:
        """The criterion with the frequency weights of the `model`'s rows."""
        if model.freq_weights is self.freq_weights:
            return self
        return replace(self, freq_weights=model.freq_weights)

    def on_sample(self, sampled: Model, rows: Rows) -> Self:
        """The criterion for the sample of the `rows` that `sampled` holds."""
        xp, size = namespace(sampled.columns), sampled.columns.shape[-1]
        is_part = rows.n_used > size
        share = xp.where(is_part, size / xp.astype(rows.total, self.max_rejected.dtype), 1.0)
        amount = self.max_rejected * share
        if rows.weights is not None and self.rejects_whole_rows:
            amount = xp.where(is_part, xp.floor(amount + RANK_SLACK), amount)
        amount = xp.astype(amount, sampled.columns.dtype)
        return replace(self, max_rejected=amount, freq_weights=sampled.freq_weights)

    def sum(self, values: Array) -> Array:
        """The sum of `values` ``(members, K, n)`` over the rows, each as often as it counts."""
        return row_sum(counted(values, self.freq_weights))

    def threshold(self, squares: Array) -> Array:
        """The threshold, or a first guess at it."""
        if self.freq_weights is None:
            return kth_smallest(squares, squares.shape[-1] - 1 - whole_rows(self.max_rejected))
        covered = row_sum(self.freq_weights) - self.max_rejected
        return value_at_weight(squares, self.freq_weights, covered - RANK_SLACK)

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
        cap = self.rough_truncation(reference)
        return self.threshold(squares) if cap is None else Criterion.total(self, squares, cap)

    def rough_truncation(self, reference: Array) -> Array | None:
        """The c in the rough score ``sum(min(squares, c))``, or None to rank by the threshold."""
        return None

    @Stage
    def total(self, squares: Array, threshold: Array) -> Array:
        return self.sum(namespace(squares).minimum(squares, threshold[..., None]))

    def rough_weights(self, squares: Array, threshold: Array) -> Array:
        xp = namespace(squares)
        margin = 1 + (COVER_MARGIN_IN_FLOAT32 if squares.dtype == xp.float32 else COVER_MARGIN)
        return xp.astype(squares <= (threshold * margin)[..., None], squares.dtype)

    def weights(self, squares: Array, threshold: Array) -> Array:
        """1 for the h smallest squares, where ties go to the first rows.

        With frequency weights, the last row to be covered may be so only in part.
        """
        xp = namespace(squares)
        if self.freq_weights is not None:
            return self._covered_shares(squares, threshold, self.freq_weights[:, None, :])

        def break_ties(covered: Array, squares: Array, threshold: Array, surplus: Array) -> Array:
            tied = xp.astype(squares == threshold[..., None], squares.dtype)
            later = row_sum(tied)[..., None] - xp.cumulative_sum(tied, axis=-1)
            return covered - tied * xp.astype(later < surplus[..., None], squares.dtype)

        covered = xp.astype(squares <= threshold[..., None], squares.dtype)
        n_rejected = self._rejected(squares)
        surplus = row_sum(covered) - (squares.shape[-1] - n_rejected)
        return when(xp.any(surplus > 0, axis=-1), break_ties, covered, squares, threshold, surplus)

    def curvature(self, squares: Array, threshold: Array) -> Array | None:
        """The loss's second derivative in the units of `weights`, if it differs from them."""
        return None

    def _covered_shares(self, squares: Array, threshold: Array, frequency: Array) -> Array:
        xp = namespace(squares)
        covered = xp.astype(squares <= threshold[..., None], squares.dtype)
        surplus = self._rejected(squares) - row_dot(1 - covered, frequency)
        tied = xp.where(squares == threshold[..., None], frequency, 0.0)
        so_far = xp.cumulative_sum(tied, axis=-1)
        dropped = xp.minimum(clamp(surplus[..., None] - (so_far[..., -1:] - so_far), 0.0), tied)
        return covered - dropped / xp.where(tied > 0, tied, 1.0)

    def _rejected(self, like: Array) -> Array:
        """The weight that is trimmed, ``(members, 1)``."""
        amount = whole_rows(self.max_rejected) if self.freq_weights is None else self.max_rejected
        return namespace(like).astype(amount, like.dtype)[:, None]


@dataclass(frozen=True)
class TrimmedSum(Criterion):
    """The sum of the h smallest squares, as in LTS and MCD."""

    def score(self, squares: Array, threshold: Array) -> Array:
        return self.total(squares, threshold) - self._rejected(threshold) * threshold

    def rough_truncation(self, reference: Array) -> Array:
        return TRIMMED_TRUNCATION * reference


@dataclass(frozen=True)
class FixedScale(Criterion):
    """The sum of a loss at a threshold that stays as it is given, as in M and MM estimators."""

    loss: Loss

    rejects_whole_rows: ClassVar[bool] = False

    def update_threshold(self, squares: Array, threshold: Array) -> Array:
        return threshold

    def score(self, squares: Array, threshold: Array) -> Array:
        return self.total(squares, threshold)

    @Stage
    def total(self, squares: Array, threshold: Array) -> Array:
        inverse = (1 / threshold)[..., None]

        def total(squares: Array, frequency: Array | None) -> Array:
            if frequency is None:
                return self.loss._total(squares * inverse)
            return row_sum(counted(self.loss._rho(squares * inverse), frequency))

        return by_row_blocks(total, squares, self.freq_weights, combine=add)

    @Stage
    def weights(self, squares: Array, threshold: Array) -> Array:
        inverse = (1 / threshold)[..., None]
        return by_row_blocks(lambda part: self.loss._weight(part * inverse), squares)

    def rough_weights(self, squares: Array, threshold: Array) -> Array:
        if not self.loss._concave:  # Rocke's band of nonzero weight could hold too few rows
            squares = namespace(squares).maximum(squares, self.loss._halfway * threshold[..., None])
        return self.weights(squares, threshold)

    @Stage
    def curvature(self, squares: Array, threshold: Array) -> Array:
        inverse = (1 / threshold)[..., None]
        return by_row_blocks(lambda part: self.loss._relative_curvature(part * inverse), squares)


class _Bracket(NamedTuple):
    threshold: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class MScale(FixedScale):
    """The T that solves ``sum(rho(r^2 / T)) = max_rejected``. The M-scale is ``sqrt(T) / c``."""

    def threshold(self, squares: Array) -> Array:
        return super().threshold(squares) / self.loss._halfway

    def score(self, squares: Array, threshold: Array) -> Array:
        return threshold

    def rough_truncation(self, reference: Array) -> Array:
        # A truncated square ranks as well as the loss itself, in fewer passes.
        return SMOOTH_TRUNCATION * self.loss._halfway * reference

    def update_threshold(self, squares: Array, threshold: Array) -> Array:
        # The total is concave in 1 / threshold for most losses, so Newton's steps there are safe.
        if self.loss._concave:
            factor = self._newton_factor(squares, threshold)
            return threshold / clamp(factor, LEAST_NEWTON_FACTOR, MOST_NEWTON_FACTOR)
        return self.solve_threshold(squares, threshold * TINY, threshold)

    def refine_threshold(self, squares: Array, threshold: Array) -> Array:
        return self.update_threshold(squares, threshold)

    def solve_threshold(self, squares: Array, floor: Array, guess: Array | None = None) -> Array:
        xp = namespace(squares)
        tolerance = SCALE_TOLERANCE if squares.dtype == xp.float64 else SCALE_TOLERANCE_IN_FLOAT32

        def narrow(state: _Bracket, criterion: MScale, squares: Array) -> tuple[_Bracket, Array]:
            threshold, low, high = state
            factor = criterion._newton_factor(squares, threshold)
            low, high = xp.where(factor < 1, threshold, low), xp.where(factor > 1, threshold, high)
            newton = threshold / clamp(factor, LEAST_BRACKETED_FACTOR, MOST_BRACKETED_FACTOR)
            inside = (newton >= low) & (newton <= high)
            moving = (xp.abs(factor - 1) > tolerance) & (high > low * (1 + tolerance**2))
            threshold = xp.where(inside, newton, xp.sqrt(low) * xp.sqrt(high))
            return _Bracket(threshold, low, high), ~xp.any(moving, axis=-1)

        # At `low`, rho is 1 from the h-th smallest square on, so its sum exceeds `max_rejected`.
        covering = xp.maximum(Criterion.threshold(self, squares), floor)
        exact = covering <= floor
        low, typical = covering / self.loss._reach**2, covering / self.loss._halfway
        guess = (
            typical if guess is None else xp.where((guess > low) & (guess < xp.inf), guess, typical)
        )
        guess = xp.where(exact, low, guess)
        start = _Bracket(guess, low, xp.where(exact, low, xp.inf))
        return xp.where(
            exact,
            floor,
            iterate(narrow, start, self, squares, max_iter=MAX_SCALE_STEPS)[0].threshold,
        )

    def _newton_factor(self, squares: Array, threshold: Array) -> Array:
        """Newton's step in 1 / T multiplies it by ``1 + (n b - sum(rho)) / sum(t rho'(t))``."""
        total, moment = self._sums(squares, threshold)
        return 1 + (self.max_rejected[:, None] - total) / (moment + TINY)

    @Stage
    def _sums(self, squares: Array, threshold: Array) -> tuple[Array, Array]:
        """The sums of rho and of ``t rho'``, at ``t = squares / threshold``."""
        inverse = (1 / threshold)[..., None]

        def sums(squares: Array, frequency: Array | None) -> tuple[Array, Array]:
            if frequency is None:
                return self.loss._sums(squares * inverse)
            t = clamp(squares * inverse, high=self.loss._reach**2)
            total = row_sum(counted(self.loss._rho(t), frequency))
            return total, row_dot(counted(t, frequency), self.loss._slope(t))

        return by_row_blocks(sums, squares, self.freq_weights, combine=add)
