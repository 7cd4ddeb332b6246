"""The one reweighting loop, which takes candidates to the nearest minimum of their criterion."""

from typing import NamedTuple

from .._backend import (
    Array,
    clamp,
    full,
    is_surely_none,
    iterate,
    namespace,
    repeat,
    row_dot,
    select,
)
from .criteria import Criterion
from .models import Model, RegressionModel, epsilon


class Optimum(NamedTuple):
    """Where the candidates ``(members, K, ...)`` ended, and how each member's iteration went."""

    params: Array
    squares: Array
    level: Array
    n_iter: Array
    converged: Array


class _Iterate(NamedTuple):
    params: Array
    squares: Array
    level: Array
    weights: Array
    pace: Array
    change: Array


def descend(
    model: Model,
    criterion: Criterion,
    params: Array,
    level: Array,
    *,
    max_iter: int,
    tolerance: float | None = None,
    pace: float = 1.0,
) -> Optimum:
    """Iterate until no weight changes by more than `tolerance`.

    A step is kept only if it does not raise the objective, and is otherwise halved, as in Yohai
    (1987, Section 5). Near the minimum, steps turn from reweighting into Newton's. Candidates that
    are already near it can start at a higher `pace`; see `Model.step`.
    """
    xp = namespace(params)
    slack = 1 + 16 * epsilon(params)
    limit = tolerance or (1e-9 if params.dtype == xp.float64 else 1e-5)

    def advance(state: _Iterate, model: Model, criterion: Criterion) -> tuple[_Iterate, Array]:
        params, squares, level, weights, pace, last_change = state
        proposal = model.step(params, weights, criterion.bend(squares, level), pace)
        proposed = model.squares(proposal)
        before, after = criterion.total(squares, level), criterion.total(proposed, level)
        accepted = after <= before * slack
        params, squares = select(accepted, proposal, params), select(accepted, proposed, squares)
        level = xp.maximum(criterion.tighten(squares, level), model.floor(params))
        new_weights = criterion.weights(squares, level)
        change = xp.max(xp.abs(new_weights - weights), axis=-1)

        # Once rounding error is all that moves, neither the objective nor the change shrinks.
        stalled = (after >= before) & ((change >= last_change) | (pace < 0.01))
        settled = (accepted & (change <= limit)) | stalled | ~(before < xp.inf)
        faster = clamp(xp.where(change < 0.1, 4 * pace * pace, pace), high=1e9)
        if not is_surely_none(~accepted | (pace < 1)):
            faster = xp.where(pace < 1, 2 * pace, faster)
            faster = xp.where(accepted, faster, clamp(pace / 2, high=1.0))
            change = xp.where(accepted, change, xp.inf)
        return _Iterate(params, squares, level, new_weights, faster, change), xp.all(
            settled, axis=-1
        )

    squares = model.squares(params)
    ones = full(level.shape, 1.0, level)
    start = _Iterate(
        params, squares, level, criterion.weights(squares, level), ones * pace, ones * xp.inf
    )
    end, n_iter, converged = iterate(advance, start, model, criterion, max_iter=max_iter)
    return Optimum(end.params, end.squares, end.level, n_iter, converged)


class _Minimax(NamedTuple):
    params: Array
    level: Array
    weights: Array


def minimax(
    model: Model,
    criterion: Criterion,
    params: Array,
    level: Array,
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
    n_passes, n_steps = 3, 12 if tolerance else 40

    def advance(state: _Minimax) -> _Minimax:
        proposal = model.fit(state.weights, state.params)
        squares, floor = model.squares(proposal), model.floor(proposal)
        level = criterion.settle(squares, floor)
        better = level < state.level
        growth = xp.sqrt(squares + floor[..., None]) if is_band else squares + floor[..., None]
        weights = state.weights * growth
        weights = weights / (row_dot(state.weights, growth) / squares.shape[-1])[..., None]
        params = select(better, proposal, state.params)
        return _Minimax(params, xp.where(better, level, state.level), weights)

    def cover(state: tuple[Array, Array]) -> tuple[Array, Array]:
        params, level = state
        weights = criterion.rough_weights(model.squares(params), level)
        return repeat(advance, _Minimax(params, level, weights * present), n_steps)[:2]

    is_band = isinstance(model, RegressionModel)
    present = xp.astype(xp.any(model.columns != 0, axis=1, keepdims=True), params.dtype)
    params, level = repeat(cover, (params, level), n_passes)
    n_iter = full(level.shape[:1], n_passes * n_steps, level, xp.int32)
    return Optimum(params, model.squares(params), level, n_iter, n_iter > 0)
