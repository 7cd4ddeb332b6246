"""Regression on dummy columns, where a few rows alone determine a coefficient."""

from typing import NamedTuple

from .._backend import (
    RANK_SLACK,
    Array,
    add_to_diagonal,
    arange,
    clamp,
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
    squared_lengths,
    value_at_weight,
    weighted_moments,
)
from .criteria import Criterion
from .models import RegressionModel, epsilon, ridged
from .rows import weight_of

PERIOD_LIMIT = 2**15  # above the rows in any sample; offsets fit 16 bits, and products 32
INDEPENDENCE = 30  # a unit row within 30 sqrt(eps) of a span lies in it
RIDGE_POWER = 0.6  # a ridge of eps^0.6 is far above rounding, and far below one row's weight
# With a larger leverage x' (X' W X)^-1 x, a row's category has the weight of one row at most.
WEAK_LEVERAGE = 0.9
LEAST_FREEDOM = 0.01  # a row's squared length in the null space of X' W X is rounding below this
MOST_SLACK = 0.01  # the most by which rounding may excuse a relative rise of the objective
PLACING_ROUNDING = 1e3  # epsilons of error that moving a category may bring to the other rows


def nonsingular_subsets(design: Array, count: Array, drawn: Array, odd: Array) -> Array:
    """The subsets `drawn` from the first `count` rows, with each dependent row replaced.

    This is Koller and Stahel's (2017) non-singular subsampling, for all candidates at once. A row
    x is independent of those chosen if ``x' v != 0`` for a generic v orthogonal to them. The next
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
    """The projector on the null space of ``M = X' W X``: ``(d (M + d I)^-1)^2``, for small d."""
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
    inverse: Array  # of the moments under the weights
    waiting: Array  # the leverage of the rows whose category is still to be placed, and otherwise 0


def place_categories(
    params: Array, model: RegressionModel, criterion: Criterion, threshold: Array
) -> Array:
    """Move each category that rests on one row, or none, to the median of all its rows.

    Reweighting never would, since the category's other rows have weight 0. No other row
    with weight moves, and a move is kept only if it does not raise the objective.
    """
    criterion = criterion.on(model)
    weights = criterion.weights(model.squares(params), threshold)
    return _place_all(params, weights, model, criterion, threshold)


def place_free_categories(
    params: Array,
    weights: Array,
    model: RegressionModel,
    criterion: Criterion | None,
    threshold: Array,
) -> Array:
    """Move each category that `weights` leave undetermined to the median of its rows."""
    return _place_all(params, weights, model, criterion, threshold)


def _place_all(
    params: Array,
    weights: Array,
    model: RegressionModel,
    criterion: Criterion | None,
    threshold: Array,
) -> Array:
    xp = namespace(params)
    start = _placement(params, weights, model, with_weak=criterion is not None)
    done, limit = ~xp.any(start.waiting > 0, axis=-1), model.design.shape[1] + 1
    end = iterate(_place_one, start, model, criterion, threshold, max_iter=limit, done=done)[0]
    return end.params


def _placement(
    params: Array, weights: Array, model: RegressionModel, with_weak: bool
) -> _Placement:
    xp, design = namespace(params), model.design
    moments = weighted_moments(design, model.counted(weights))[:, 0, ...]
    # One ridge for all the whitened coordinates keeps free categories apart from each other.
    ridge = epsilon(design) ** RIDGE_POWER * xp.sum(model.counted(weights), axis=-1)
    inverse = invert(ridged(add_to_diagonal(moments, ridge)))[0]
    pull = inverse @ design
    leverage = xp.sum(pull * design, axis=1)
    waits = squared_lengths(pull) * ridge**2 > LEAST_FREEDOM
    if with_weak:
        own = leverage if model.freq_weights is None else leverage * clamp(model.freq_weights, 1.0)
        waits = waits | ((own > WEAK_LEVERAGE) & (weights[:, 0, :] > 0))
    return _Placement(params, weights, inverse, xp.where(waits, leverage, 0.0))


def _place_one(
    state: _Placement, model: RegressionModel, criterion: Criterion | None, threshold: Array
) -> tuple[_Placement, Array]:
    xp = namespace(threshold)
    row = xp.argmax(state.waiting, axis=-1, keepdims=True)
    direction, loading, in_category = _category_of(row, state, model)

    shifts = xp.where(in_category, model.residuals(state.params)[:, 0, :] / loading, xp.inf)
    size = weight_of(in_category, model.freq_weights)
    if model.freq_weights is None:
        shift = kth_smallest(shifts, xp.where(size > 0, (size - 1) // 2, size))[:, None]
    else:
        shift = value_at_weight(shifts, model.freq_weights, size / 2 - RANK_SLACK)[:, None]
    step = xp.concat([direction, 0 * threshold[..., None]], axis=-1)
    moved = state.params - shift[..., None] * step
    better = _is_no_worse(state.params, moved, shift, model, criterion, threshold)

    # The median row takes over the category's weight, so that later moves leave it where it is.
    holder = xp.astype(shifts == shift, shift.dtype)
    weights = xp.where((better[:, None] & in_category)[:, None], holder[:, None], state.weights)
    state, waited = (
        _placement(select(better, moved, state.params), weights, model, criterion is not None),
        (state.waiting > 0) & ~in_category & (arange(shifts.shape[-1], row) != row),
    )
    waiting = xp.where(waited, state.waiting, 0.0)
    return state._replace(waiting=waiting), ~xp.any(waiting > 0, axis=-1)


def _category_of(
    row: Array, state: _Placement, model: RegressionModel
) -> tuple[Array, Array, Array]:
    """The change of coefficients that moves the fit by 1 at `row` and least at rows with weight.

    That is ``M^-1 x / (x' M^-1 x)``. Also returned are the change of each row's fitted value, and
    the rows for which that exceeds a half, which form the category.
    """
    xp, design = namespace(state.params), model.design
    at_row = gather(design.mT, row)
    direction = at_row @ state.inverse
    direction = direction / row_dot(direction, at_row)[..., None]
    loading = direction @ design
    in_category = xp.abs(loading) > 0.5
    # One step of iterative refinement removes the ridge's bias, which a long move would magnify.
    leak = xp.where(in_category, 0.0, model.counted(state.weights) * loading)
    direction = direction - leak @ design.mT @ state.inverse
    return direction, (direction @ design)[:, 0, :], in_category[:, 0, :]


def _is_no_worse(
    params: Array,
    moved: Array,
    shift: Array,
    model: RegressionModel,
    criterion: Criterion | None,
    threshold: Array,
) -> Array:
    xp, eps = namespace(params), epsilon(params)
    # No move goes out to a coefficient so large that its rounding would swamp the other rows.
    floor = model.floor(params)
    better = ((shift * PLACING_ROUNDING * eps) ** 2 < threshold) | (model.floor(moved) < floor)
    if criterion is None:
        return better[:, 0]
    before, after = (
        criterion.on(model).total(model.squares(p), threshold) for p in (params, moved)
    )
    slack = clamp(eps**0.5 + xp.sqrt(floor / threshold), high=MOST_SLACK)
    return (better & (after <= before * (1 + slack)))[:, 0]
