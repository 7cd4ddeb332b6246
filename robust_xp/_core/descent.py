"""The one reweighting loop, which takes candidates to the nearest minimum of their criterion."""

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
from .models import Model, epsilon

OBJECTIVE_ROUNDING = 16  # epsilons by which a step may raise the objective and still be kept
TOLERANCE, TOLERANCE_IN_FLOAT32 = 1e-9, 1e-5  # on a weight's change: well above its rounding
LEAST_STEP_SIZE = 0.01  # if a step this short does not lower the objective, none will
NEAR_MINIMUM = 0.1  # once no weight changes by more, Newton's steps are safe to approach
STEP_GROWTH = 4  # times the squared step size is the next, which keeps convergence quadratic
MOST_STEP_SIZE = 1e9  # Newton's step to rounding, and its square is finite in float32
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
        before, after = criterion.total(squares, threshold), criterion.total(proposed, threshold)
        accepted = after <= before * slack
        params, squares = select(accepted, proposal, params), select(accepted, proposed, squares)
        threshold = xp.maximum(criterion.update_threshold(squares, threshold), model.floor(params))
        new_weights = criterion.weights(squares, threshold)
        change = by_row_blocks(largest_change, new_weights, weights, combine=xp.maximum)

        # Once rounding error is all that moves, neither the objective nor the change shrinks.
        stalled = (after >= before) & ((change >= last_change) | (step_size < LEAST_STEP_SIZE))
        done = (accepted & (change <= limit)) | stalled | ~(before < xp.inf)
        grown = STEP_GROWTH * step_size * step_size
        faster = clamp(xp.where(change < NEAR_MINIMUM, grown, step_size), high=MOST_STEP_SIZE)
        if not is_surely_none(~accepted | (step_size < 1)):
            faster = xp.where(step_size < 1, 2 * step_size, faster)
            faster = xp.where(accepted, faster, clamp(step_size / 2, high=1.0))
            change = xp.where(accepted, change, xp.inf)
        return _Iterate(params, squares, threshold, new_weights, faster, change), xp.all(
            done, axis=-1
        )

    def start() -> _Iterate:  # a variable would hold its rows to the end
        squares, ones = model.squares(params), full(threshold.shape, 1.0, threshold)
        weights = criterion.weights(squares, threshold)
        return _Iterate(params, squares, threshold, weights, ones * step_size, ones * xp.inf)

    end, n_iter, converged = iterate(advance, start(), model, criterion, max_iter=max_iter)
    return Optimum(end.params, end.squares, end.threshold, n_iter, converged)


class _Minimax(NamedTuple):
    params: Array
    threshold: Array
    weights: Array


def minimax(
    model: Model,
    criterion: Criterion,
    params: Array,
    threshold: Array,
    *,
    max_iter: int,
    tolerance: float | None = None,
) -> Optimum:
    """Shrink the narrowest band, or smallest ellipsoid, that covers each candidate's h rows.

    A quantile has no reweighting step. Instead the weights of the covered rows grow with their
    residuals, which is Lawson's algorithm for a band and Titterington's for an ellipsoid. They run
    for a fixed number of steps, and the best iterate is kept.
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
