"""The M-scale of the differences ``r_i - r_j``, and its minimum, without holding all pairs.

Every step needs only sums over the pairs, so they are taken a few lags ``j - i mod n`` at a time.
As in `MScale`, the threshold T solves ``sum(rho((r_i - r_j)^2 / T)) = max_rejected``.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._backend import (
    RANK_SLACK,
    Array,
    arange,
    clamp,
    constant,
    full,
    indices,
    iterate,
    map_candidates,
    namespace,
    row_dot,
    row_sum,
    select,
    tree_map,
)
from ...._core.criteria import (
    LEAST_BRACKETED_FACTOR,
    MAX_SCALE_STEPS,
    MOST_BRACKETED_FACTOR,
    SCALE_TOLERANCE,
    SCALE_TOLERANCE_IN_FLOAT32,
    TINY,
)
from ...._core.descent import (
    LEAST_STEP_SIZE,
    MOST_STEP_SIZE,
    OBJECTIVE_ROUNDING,
    TOLERANCE,
    TOLERANCE_IN_FLOAT32,
    Optimum,
)
from ...._core.models import RegressionModel, epsilon
from ...._core.plans import FINALIST_STEP_SIZE
from ...._losses import Loss

_LIVE_ARRAYS = 10  # of a tile's pairs, for each candidate or coordinate


class AllPairs(NamedTuple):
    """Each member's rows, and how much of their pairs' weight it may reject."""

    model: RegressionModel  # of the slopes
    counts: Array | None  # each row's frequency weight, 0 if it is omitted; None stands for 1
    max_rejected: Array


class PairScale(NamedTuple):
    loss: Loss
    has_intercept: bool  # without one, the sums ``r_i + r_j`` count too

    def threshold(self, pairs: AllPairs, slopes: Array, guess: Array) -> Array:
        """T for each candidate, by Newton's method in 1 / T within a bracket.

        An exact fit, with at most `max_rejected` squares above rounding error, gets that floor.
        """
        xp, floor = namespace(slopes), pairs.model.floor(slopes)
        tolerance = SCALE_TOLERANCE if slopes.dtype == xp.float64 else SCALE_TOLERANCE_IN_FLOAT32

        def narrow(
            state: tuple[Array, Array, Array], pairs: AllPairs, residuals: Array
        ) -> tuple[tuple[Array, Array, Array], Array]:
            threshold, low, high = state
            total, moment = self._summed(self._loss_sums, pairs, residuals, threshold)
            factor = 1 + (pairs.max_rejected[:, None] - total) / (moment + TINY)
            low, high = xp.where(factor < 1, threshold, low), xp.where(factor > 1, threshold, high)
            newton = threshold / clamp(factor, LEAST_BRACKETED_FACTOR, MOST_BRACKETED_FACTOR)
            moving = (xp.abs(factor - 1) > tolerance) & (high > low * (1 + tolerance**2))
            inside = (newton >= low) & (newton <= high)
            threshold = xp.where(inside, newton, xp.sqrt(low) * xp.sqrt(high))
            return (threshold, low, high), ~xp.any(moving, axis=-1)

        residuals = pairs.model.residuals(slopes)
        n_above = self._summed(_weight_above, pairs, residuals, floor)
        exact = n_above <= pairs.max_rejected[:, None] + RANK_SLACK
        guess = xp.where(exact | ~((guess > floor) & (guess < xp.inf)), floor, guess)
        start = guess, floor, xp.where(exact, floor, xp.inf)
        end = iterate(narrow, start, pairs, residuals, max_iter=MAX_SCALE_STEPS)[0][0]
        return xp.where(exact, floor, end)

    def minimum(self, pairs: AllPairs, slopes: Array, threshold: Array, max_iter: int) -> Optimum:
        """The nearest minimum of T, from one candidate. Step sizes are as in `Model.step`."""
        xp = namespace(slopes)
        tolerance = TOLERANCE if slopes.dtype == xp.float64 else TOLERANCE_IN_FLOAT32

        def advance(
            state: tuple[Array, Array, Array], pairs: AllPairs
        ) -> tuple[tuple[Array, Array, Array], Array]:
            slopes, threshold, size = state
            rows = xp.concat([pairs.model.design, pairs.model.residuals(slopes)], axis=1)
            hessian, gradient = self._summed(self._newton_sums, pairs, rows, (threshold, size))
            gradient = gradient * clamp(size, high=1.0)
            proposal = pairs.model.moved(slopes, hessian[:, None, ...], gradient[:, None, :])
            proposed = self.threshold(pairs, proposal, threshold)
            accepted = proposed <= threshold * (1 + OBJECTIVE_ROUNDING * epsilon(slopes))
            # The design has about unit size, so this is how far the residuals move, over c s.
            move = xp.max(xp.abs(proposal - slopes), axis=-1) / xp.sqrt(threshold)
            is_lost_in_rounding = (proposed >= threshold) & (move**2 <= tolerance)
            done = (move <= tolerance) | is_lost_in_rounding | (size < LEAST_STEP_SIZE)
            done = done | ~(threshold > pairs.model.floor(slopes))
            grown = xp.where(size > 1, clamp(size**2, high=MOST_STEP_SIZE), 2 * size)
            return (
                select(accepted, proposal, slopes),
                xp.where(accepted, proposed, threshold),
                xp.where(accepted, grown, clamp(size / 2, high=1.0)),
            ), done[:, 0]

        start = slopes, threshold, full(threshold.shape, FINALIST_STEP_SIZE, threshold)
        (slopes, threshold, _), n_iter, converged = iterate(
            advance, start, pairs, max_iter=max_iter
        )
        return Optimum(slopes, None, threshold, n_iter, converged)

    def _loss_sums(
        self, gaps: Array, weights: Array | None, threshold: Array
    ) -> tuple[Array, Array]:
        """The sums of rho and of ``t rho'``, at ``t = gaps^2 / T``."""
        t = gaps * gaps
        t /= threshold[:, None, :, None]
        if weights is None:
            return self.loss._sums(t)
        t = clamp(t, high=self.loss._reach**2)
        return row_dot(self.loss._rho(t), weights), row_dot(t * weights, self.loss._slope(t))

    def _newton_sums(
        self, gaps: Array, weights: Array | None, constants: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """``sum(b x x')`` and ``sum(w r x)``, where b moves from w to psi' as the size grows."""
        threshold, size = (x[..., None, None] for x in constants)
        x, r = gaps[..., :-1, :], gaps[..., -1:, :]
        t = r * r / threshold
        w, curvature = self.loss._weight(t), self.loss._relative_curvature(t)
        blend = curvature + (w - curvature) / clamp(size, 1.0)
        if weights is not None:
            w, blend = w * weights, blend * weights
        return (x * blend) @ x.mT, row_dot(x, w * r)

    def _summed(
        self, function: Callable[..., Array], pairs: AllPairs, values: Array, constants: object
    ) -> Array:
        """The total over all lags of ``function(gaps, weights, constants)``.

        The gaps ``(members, lags, K, n)`` are those of `values` ``(members, K, n)``.
        """
        xp, (_, depth, n_rows) = namespace(values), values.shape
        # A pair's second row is looked up in (v, v, -v, -v), so an offset gives both lag and sign.
        lags = np.arange(1, n_rows // 2 + 1)
        shares = np.where(2 * lags == n_rows, 0.5, 1.0)  # at the lag n / 2, each pair comes twice
        if not self.has_intercept:
            if pairs.counts is not None:  # at lag 0 are the sums among the copies of a row
                lags, shares = np.r_[lags, 0, lags], np.r_[shares, 0.5, shares]
            else:
                lags, shares = np.r_[lags, lags], np.r_[shares, shares]
            lags[n_rows // 2 :] += 2 * n_rows
        by_lag = map_candidates(
            partial(_at_offsets, function),
            (values, pairs.counts, constants),
            indices(lags[None, :], values),
            bytes_each=8 * _LIVE_ARRAYS * depth * n_rows,
        )
        factors = constant(shares, values)
        return tree_map(lambda x: row_dot(xp.moveaxis(x, 1, -1), factors), by_lag)


def _at_offsets(
    function: Callable[..., Array], members: tuple[Array, Array | None, object], offsets: Array
) -> Array:
    values, counts, constants = members
    xp, n_rows = namespace(values), values.shape[-1]
    places = offsets.mT + arange(n_rows, offsets)

    def second(x: Array, opposite: Array) -> Array:
        taken = xp.take(
            xp.concat([x, x, opposite, opposite], axis=-1), xp.reshape(places, (-1,)), axis=-1
        )
        return xp.moveaxis(xp.reshape(taken, (*x.shape[:2], *places.shape)), 2, 1)

    gaps, weights = values[:, None, ...] - second(values, -values), None
    if counts is not None:
        counts = counts[:, None, :]
        is_own = (offsets == 2 * n_rows)[..., None, None]
        others = second(counts, counts)
        weights = counts[:, None, ...] * xp.where(is_own, clamp(others - 1, 0.0), others)
    return function(gaps, weights, constants)


def _weight_above(gaps: Array, weights: Array | None, floor: Array) -> Array:
    xp = namespace(gaps)
    above = xp.astype(gaps * gaps > floor[:, None, :, None], gaps.dtype)
    return row_sum(above) if weights is None else row_dot(above, weights)
