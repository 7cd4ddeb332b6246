"""Iteratively reweighted least squares (IRLS), which takes candidates to the nearest minimum.

With weights ``w = psi(u) / u`` and a step size a >= 1, a step solves

    X' diag(psi' + (w - psi') / a) X  step = X' W r.

So a = 1 is IRLS, which cannot raise the objective, and a large a is Newton's method, which
converges quadratically. As in Levenberg-Marquardt, a grows after each success.
"""

from typing import NamedTuple

from .._backend import (
    Array,
    by_row_blocks,
    clamp,
    full,
    is_surely_none,
    iterate,
    namespace,
    repeat,
    row_dot,
    select,
)
from .._native import Stage
from .criteria import Criterion
from .models import Model, MomentModel, epsilon

OBJECTIVE_ROUNDING = 16  # epsilons by which a step may raise the objective and still be kept
TOLERANCE, TOLERANCE_IN_FLOAT32 = 1e-9, 1e-5  # on a weight's change: well above its rounding
LEAST_STEP_SIZE = 0.01  # if a step this short does not lower the objective, none will
NEAR_MINIMUM = 0.1  # once no weight changes by more, Newton's steps are safe to approach
STEP_GROWTH = 4  # the step size a becomes 4 a^2, which keeps convergence quadratic
MOST_STEP_SIZE = 1e9  # Newton's step to rounding, and its square is finite in float32
# A step refused while weights still change by 1e-3 is near a saddle point, which plain IRLS leaves
# slowly. So the step size falls back only to 8.
SADDLE_CHANGE, SADDLE_STEP_SIZE = 1e-3, 8.0
FIRST_CHANGE = 2.0  # more than a weight can change; infinity marks a refused step
MINIMAX_PASSES = 3  # choices of the covered rows; later ones seldom differ
# Steps in a pass, to rank candidates and to finish one. They converge only linearly.
ROUGH_MINIMAX_STEPS, MINIMAX_STEPS = 12, 40


class Optimum(NamedTuple):
    """Where the candidates ``(members, K, ...)`` ended, and how each member's iteration went."""

    params: Array
    squares: Array
    threshold: Array
    n_iter: Array
    converged: Array


class _Iterate(NamedTuple):
    params: Array
    squares: Array
    threshold: Array
    weights: Array
    step_size: Array
    change: Array


@Stage
def descend(
    model: Model,
    criterion: Criterion,
    params: Array,
    threshold: Array,
    *,
    max_iter: int,
    tolerance: float | None = None,
    step_size: float = 1.0,
) -> Optimum:
    """Iterate until no weight changes by more than `tolerance`.

    A step is kept only if it does not raise the objective, and is otherwise halved, as in Yohai
    (1987, Section 5). Near the minimum, steps turn from reweighting into Newton's. Candidates that
    are already near it can start at a higher `step_size`; see `Model.step`.
    """
    xp = namespace(params)
    criterion = criterion.on(model)
    slack = 1 + OBJECTIVE_ROUNDING * epsilon(params)
    limit = tolerance or (TOLERANCE if params.dtype == xp.float64 else TOLERANCE_IN_FLOAT32)

    def largest_change(new: Array, old: Array) -> Array:
        return xp.max(xp.abs(new - old), axis=-1)

    def advance(state: _Iterate, model: Model, criterion: Criterion) -> tuple[_Iterate, Array]:
        params, squares, threshold, weights, step_size, last_change = state
        proposal = model.step(params, weights, criterion.curvature(squares, threshold), step_size)
        proposed = model.squares(proposal)
        before = model.penalized(criterion.total(squares, threshold), params)
        after = model.penalized(criterion.total(proposed, threshold), proposal)
        accepted = after <= before * slack
        params, squares = select(accepted, proposal, params), select(accepted, proposed, squares)
        threshold = xp.maximum(criterion.update_threshold(squares, threshold), model.floor(params))
        new_weights = criterion.weights(squares, threshold)
        change = by_row_blocks(largest_change, new_weights, weights, combine=xp.maximum)

        # Once rounding error is all that moves, neither the objective nor the change shrinks.
        stalled = (after >= before) & ((change >= last_change) | (step_size < LEAST_STEP_SIZE))
        # Rocke's loss can overshoot for ever, by too little for the objective to show.
        circles = (step_size < 1) & (after * slack >= before) & (change * change <= limit)
        done = (accepted & ((change <= limit) | circles)) | stalled | ~(before < xp.inf)
        step_size = _next_step_size(step_size, accepted, change, last_change)
        change = xp.where(accepted, change, xp.inf)
        state = _Iterate(params, squares, threshold, new_weights, step_size, change)
        return state, xp.all(done, axis=-1)

    def start() -> _Iterate:  # a closure, so that the initial arrays are freed
        squares, ones = model.squares(params), full(threshold.shape, 1.0, threshold)
        weights = criterion.weights(squares, threshold)
        return _Iterate(params, squares, threshold, weights, ones * step_size, ones * FIRST_CHANGE)

    end, n_iter, converged = iterate(advance, start(), model, criterion, max_iter=max_iter)
    return Optimum(end.params, end.squares, end.threshold, n_iter, converged)


def _next_step_size(size: Array, accepted: Array, change: Array, last_change: Array) -> Array:
    """Larger while the weights' changes shrink. Near a saddle, where Newton fails, they grow."""
    xp = namespace(size)
    was_accepted = last_change < xp.inf
    closing_in = was_accepted & (change < last_change)
    grown = clamp(size * xp.where(closing_in, STEP_GROWTH * size, 2.0), high=MOST_STEP_SIZE)
    grown = xp.where(change < NEAR_MINIMUM, grown, size)
    if is_surely_none(~accepted | (size < 1)):
        return grown
    at_saddle = was_accepted & (last_change > SADDLE_CHANGE)
    shrunk = clamp(size / 2, high=SADDLE_STEP_SIZE)
    shrunk = xp.where(at_saddle, shrunk, clamp(shrunk, high=1.0))
    return xp.where(accepted, xp.where(size < 1, 2 * size, grown), shrunk)


class _Minimax(NamedTuple):
    params: Array
    threshold: Array
    weights: Array


def minimax(
    model: MomentModel,
    criterion: Criterion,
    params: Array,
    threshold: Array,
    *,
    max_iter: int,
    tolerance: float | None = None,
) -> Optimum:
    """Shrink the narrowest band, or smallest ellipsoid, that covers each candidate's h rows.

    A quantile has no reweighting step. Instead each covered row's weight is multiplied by ``|r|``
    for a band (Lawson's algorithm), or by ``d^2`` for an ellipsoid (Titterington's). They run for a
    fixed number of steps, and the best iterate is kept.
    """
    xp = namespace(params)
    criterion = criterion.on(model)
    n_steps = ROUGH_MINIMAX_STEPS if tolerance else MINIMAX_STEPS

    def advance(state: _Minimax) -> _Minimax:
        proposal = model.fit(state.weights, state.params)
        squares, floor = model.squares(proposal), model.floor(proposal)
        threshold = criterion.solve_threshold(squares, floor)
        better = threshold < state.threshold
        growth = model.minimax_growth(squares + floor[..., None])
        weights = state.weights * growth
        weights = (
            weights / (row_dot(model.counted(state.weights), growth) / squares.shape[-1])[..., None]
        )
        params = select(better, proposal, state.params)
        return _Minimax(params, xp.where(better, threshold, state.threshold), weights)

    def cover(state: tuple[Array, Array]) -> tuple[Array, Array]:
        params, threshold = state
        weights = criterion.rough_weights(model.squares(params), threshold)
        return repeat(advance, _Minimax(params, threshold, weights * present), n_steps)[:2]

    present = xp.astype(xp.any(model.columns != 0, axis=1, keepdims=True), params.dtype)
    params, threshold = repeat(cover, (params, threshold), MINIMAX_PASSES)
    n_iter = full(threshold.shape[:1], MINIMAX_PASSES * n_steps, threshold, xp.int32)
    return Optimum(params, model.squares(params), threshold, n_iter, n_iter > 0)
