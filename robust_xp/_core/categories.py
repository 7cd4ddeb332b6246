"""Regression on dummy columns, where a few rows alone determine a coefficient."""

from typing import NamedTuple

from .._backend import (
    RANK_SLACK,
    Array,
    add_to_diagonal,
    arange,
    constant,
    diagonal,
    eye,
    gather,
    invert,
    iterate,
    kth_smallest,
    map_candidates,
    namespace,
    repeat,
    row_dot,
    select,
    value_at_weight,
    weighted_moments,
)
from .criteria import Criterion
from .models import RegressionModel, epsilon, ridged
from .rows import weight_of

PERIOD_LIMIT = 2**15  # above the rows in any sample; offsets fit 16 bits, and products 32
INDEPENDENCE = 30  # roots of epsilon: a unit row with less outside a span lies in it
RIDGE_POWER = 0.6  # of epsilon: a ridge far above rounding, and far below one row's weight
FULL_LEVERAGE = 0.999  # a row with more determines a coefficient by itself
LEAST_FREEDOM = 0.01  # a row with less in the undetermined directions has only rounding there
PLACING_ROUNDING = 1e3  # epsilons of error that moving a category may bring to the other rows


def nonsingular_subsets(design: Array, count: Array, drawn: Array, odd: Array) -> Array:
    """The subsets `drawn` from the first `count` rows, with each dependent row replaced.

    This is Koller and Stahel's (2017) non-singular subsampling, for all candidates at once. A row
    is independent of those chosen if it meets a generic vector that is orthogonal to them. The next
    such row is taken, in an order that each candidate's `odd` number shuffles: multiplying by it
    permutes the offsets modulo a power of two.
    """
    xp = namespace(design)
    _, size, n_rows = design.shape
    tolerance = INDEPENDENCE * epsilon(design) ** 0.5
    generic = xp.sin(xp.astype(arange(size, design) + 1, design.dtype) ** 2)
    powers = 2 ** arange(n_rows.bit_length() + 1, count)
    period = xp.min(xp.where(powers >= count[:, None], powers, 2 * n_rows), axis=-1)

    def build(members: tuple[Array, Array], candidates: tuple[Array, Array]) -> Array:
        (design, period), (drawn, odd) = members, candidates
        lengths = xp.sqrt(xp.sum(design * design, axis=1, keepdims=True))
        design = design / xp.where(lengths > 0, lengths, 1.0)
        last = xp.astype(period - 1, xp.int16)[:, None, None]
        shuffled = xp.astype(odd * arange(n_rows, odd) % PERIOD_LIMIT, xp.int16)

        def extend(state: tuple[Array, Array]) -> tuple[Array, Array]:
            complement, chosen = state
            probe = row_dot(complement, generic)
            overlap = xp.abs((probe / xp.sqrt(row_dot(probe, probe))[..., None]) @ design)
            offsets = (shuffled - xp.astype(odd * chosen[..., :1] % PERIOD_LIMIT, xp.int16)) & last
            pick = xp.argmin(xp.where(overlap > tolerance, offsets, PERIOD_LIMIT - 1), axis=-1)
            novel = row_dot(complement, gather(design.mT, pick)[..., None, :])
            length2 = row_dot(novel, novel)[..., None]
            unit = xp.where(length2 > tolerance**2, novel / xp.sqrt(length2), 0.0)
            complement = complement - unit[..., :, None] * unit[..., None, :]
            return complement, xp.concat([chosen[..., 1:], pick[..., None]], axis=-1)

        complement = xp.broadcast_to(eye(size, design), (*drawn.shape, size))
        return repeat(extend, (complement, drawn), size)[1]

    odd = xp.broadcast_to(odd[:, None] % PERIOD_LIMIT | 1, (*drawn.shape[:2], 1))
    bytes_each = 32 * n_rows + 24 * size * size
    return map_candidates(build, (design, period), (drawn, odd), bytes_each=bytes_each)


def undetermined(design: Array, weights: Array) -> Array:
    """The projector on the directions in which the rows with weight leave the coefficients free."""
    moments = weighted_moments(design, weights)[:, 0, ...]
    # A direction without weight gets as much ridge as the others, or the projector would be oblique
    # enough to magnify a step a hundredfold.
    xp = namespace(design)
    sizes = xp.maximum(diagonal(moments), xp.sum(weights, axis=-1)) + 1
    ridge = sizes * epsilon(design) ** RIDGE_POWER
    near = invert(add_to_diagonal(moments, ridge))[0] * ridge[:, None, :]
    return near @ near


class _Placement(NamedTuple):
    params: Array
    weights: Array


def place_categories(
    params: Array, model: RegressionModel, criterion: Criterion, threshold: Array
) -> Array:
    """Move each category that rests on one row, or none, to the median of all its rows.

    Reweighting never would: the category's other rows have no weight, and so no say. No row with
    weight moves, and a move is kept only if it does not raise the objective.
    """
    xp = namespace(params)
    criterion = criterion.on(model)
    weights = model.counted(criterion.weights(model.squares(params), threshold))
    inverse = invert(ridged(weighted_moments(model.design, weights)))[0][:, 0, ...]
    leverage = weights * xp.sum((inverse @ model.design) * model.design, axis=1, keepdims=True)
    weights = xp.where(leverage > FULL_LEVERAGE, 0.0, weights)
    return _place_all(params, weights, model, criterion, threshold)


def place_free_categories(
    params: Array,
    weights: Array,
    model: RegressionModel,
    criterion: Criterion | None,
    threshold: Array,
) -> Array:
    """Move each category that `weights` leave undetermined to the median of its rows."""
    return _place_all(params, model.counted(weights), model, criterion, threshold)


def _place_all(
    params: Array,
    weights: Array,
    model: RegressionModel,
    criterion: Criterion | None,
    threshold: Array,
) -> Array:
    start, limit = _Placement(params, weights), model.design.shape[1] + 1
    return iterate(_place_one, start, model, criterion, threshold, max_iter=limit)[0].params


def _place_one(
    state: _Placement, model: RegressionModel, criterion: Criterion | None, threshold: Array
) -> tuple[_Placement, Array]:
    xp = namespace(threshold)
    design = model.design
    pull = undetermined(design, state.weights) @ design
    freedom = xp.sum(pull * design, axis=1)
    direction = gather(pull.mT, xp.argmax(freedom, axis=-1, keepdims=True))
    loading = (direction @ design)[:, 0, :]
    strongest = xp.max(loading, axis=-1, keepdims=True)
    in_category = xp.abs(loading) > strongest / 2
    is_free = strongest[:, 0] > LEAST_FREEDOM

    shifts = xp.where(in_category, model.residuals(state.params)[:, 0, :] / loading, xp.inf)
    size = weight_of(in_category, model.freq_weights)
    if model.freq_weights is None:
        shift = kth_smallest(shifts, xp.where(is_free, (size - 1) // 2, 0))[:, None]
    else:
        shift = value_at_weight(shifts, model.freq_weights, size / 2 - RANK_SLACK)[:, None]
    moved = state.params - shift[..., None] * xp.concat(
        [direction, 0 * threshold[..., None]], axis=-1
    )

    # A coefficient so large that its rounding error would swamp the other rows is left alone.
    better = (
        is_free
        & ((shift * strongest * PLACING_ROUNDING * epsilon(threshold)) ** 2 < threshold)[:, 0]
    )
    if criterion is not None:
        before, after = (
            criterion.on(model).total(model.squares(p), threshold) for p in (state.params, moved)
        )
        better = better & (after <= before * (1 + PLACING_ROUNDING * epsilon(threshold)))[:, 0]
    weights = xp.where(in_category[:, None, :], constant(1.0, threshold), state.weights)
    return _Placement(select(better, moved, state.params), weights), ~is_free
