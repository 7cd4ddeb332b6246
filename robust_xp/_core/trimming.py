"""Local search for the trimmed criteria, whose state is a set of h rows."""

import functools
from typing import NamedTuple

from .._backend import (
    Array,
    arange,
    clamp,
    full,
    gather,
    inverse_cholesky,
    iterate,
    namespace,
    repeat,
    row_dot,
    select,
    smallest,
    squared_norms,
    tree_map,
)
from .._losses.chi import chi2_quantile
from .criteria import Criterion
from .descent import Optimum
from .models import Model, MomentModel, epsilon, ridged

SCORE_ROUNDING = 1e3  # epsilons by which a full C-step may seem to raise the score
STRETCH, STRETCH_ROWS = 4.0, 200  # the first over-relaxation factor, beyond this many covered rows
# A row is clearly rejected beyond this quantile of the squares, times a margin for a raw scale
# that is too small.
CLEAR_QUANTILE, CLEAR_MARGIN = 0.9999, 1.5
RELAXED_REFITS = 2  # the second sheds what the first inherits from its start
BORDER_ROWS = 20  # on each side of the set, among which exchanges are made
TRIED_ROWS = 6  # of those, in one exchange
MOST_EXCHANGES = 12  # few searches gain from more
LEAST_REMAINDER = 1e-4  # a floor on 1 - h_i, which is 0 for a row that alone fixes a coefficient
LARGEST_COST = 1e9  # ranks a row last on its side, but before those of the other
LEAST_DESIGN_RATIO = 1e-3  # a swap that shrinks the design's determinant more makes it singular
LEAST_GAIN, LEAST_GAIN_POWER = 100, 0.75  # a swap must gain 100 eps^0.75, or it is rounding


class _Concentration(NamedTuple):
    params: Array
    squares: Array
    threshold: Array
    score: Array
    weights: Array


def concentrate(
    model: Model,
    criterion: Criterion,
    params: Array,
    threshold: Array,
    *,
    max_iter: int,
    tolerance: float | None = None,
) -> Optimum:
    """Refit to the h best rows until they stay the same (Rousseeuw and Van Driessen's C-steps).

    With many rows a regression's C-step covers only about a seventh of the distance to the minimum,
    so it is over-relaxed by `STRETCH` while that lowers the score. With a `tolerance`, the last
    step is one whose relative gain is below ``tolerance^2``.
    """
    xp, criterion = namespace(params), criterion.on(model)

    def at(params: Array, model: Model, criterion: Criterion) -> _Concentration:
        squares = model.squares(params)
        threshold = criterion.solve_threshold(squares, model.floor(params))
        score = model.penalized(criterion.score(squares, threshold), params)
        return _Concentration(
            params, squares, threshold, score, criterion.weights(squares, threshold)
        )

    def advance(
        state: tuple[_Concentration, Array], model: Model, criterion: Criterion
    ) -> tuple[tuple[_Concentration, Array], Array]:
        old, stretch = state
        new = at(model.step(old.params, old.weights, None, stretch), model, criterion)
        gain = 1 - new.score / old.score
        stuck = xp.all(new.weights == old.weights, axis=-1) | ~(gain > (tolerance or 0) ** 2)
        # A full step cannot raise the score, except by rounding.
        accepted = gain > xp.where(stretch == 1, -SCORE_ROUNDING * epsilon(gain), 0 * gain)
        new = tree_map(lambda a, b: select(accepted, a, b), new, old)
        done = xp.all(stuck & (stretch == 1), axis=-1)
        return (new, xp.where(stuck, clamp(stretch / 2, 1.0), stretch)), done

    def start() -> tuple[_Concentration, Array]:  # a closure, so that the initial arrays are freed
        first, stretch = at(params, model, criterion), full(threshold.shape, 1.0, threshold)
        if model.stretches_steps:
            n_covered = criterion.sum(first.weights * xp.astype(first.squares > 0, params.dtype))
            stretch = xp.where(n_covered > STRETCH_ROWS, STRETCH, stretch)
        return first, stretch

    (end, _), n_iter, converged = iterate(advance, start(), model, criterion, max_iter=max_iter)
    return Optimum(end.params, end.squares, end.threshold, n_iter, converged)


@functools.cache
def widening(dim: int) -> float:
    """The factor that takes a trimmed fit's threshold out to the clearly rejected rows."""
    return CLEAR_MARGIN * float(chi2_quantile(CLEAR_QUANTILE, dim) / chi2_quantile(0.5, dim))


def relaxed(model: MomentModel, criterion: Criterion, params: Array) -> Array:
    """The classical fit to all rows that `params` does not clearly reject.

    With many columns, a row in the subset has a much smaller distance than it would outside, so
    C-steps keep most of their first subset. This start includes all clean rows alike.
    """
    xp, criterion = namespace(params), criterion.on(model)

    def refit(params: Array) -> Array:
        squares = model.squares(params)
        threshold = xp.maximum(criterion.threshold(squares), model.floor(params))
        return model.fit(
            criterion.rough_weights(squares, widening(model.residual_dim) * threshold), params
        )

    return repeat(refit, params, RELAXED_REFITS)


def exchange(params: Array, model: MomentModel, criterion: Criterion) -> Array:
    """Swap one covered row for one trimmed row while that lowers the objective.

    It escapes most local minima of the C-steps. MCD minimises ``det(Z'Z)`` over the covered rows,
    and LTS ``det(Z'Z) / det(X'X)``. With the hat matrix h, swapping i for j multiplies a
    determinant by ``(1 - h_ii) (1 + h_jj) + h_ij^2``.
    Both are concave in the weights, so a swap of weighted rows moves as much weight as it can.
    """
    xp, criterion = namespace(params), criterion.on(model)
    squares = model.squares(params)
    weights = criterion.weights(squares, criterion.threshold(squares))
    members, n_candidates, n_rows = weights.shape
    size = model.columns.shape[1]
    n_design = model.n_design
    moments = model.moments(weights)

    # Only rows near the border can move, and each candidate is a member that stops in its own time.
    whitener = inverse_cholesky(ridged(moments))
    leverage = squared_norms(whitener, model.columns)
    in_design = xp.zeros_like(weights)
    if n_design:
        in_design = squared_norms(whitener[..., :n_design, :], model.columns)
    capacity = None
    if model.freq_weights is not None:
        capacity = xp.reshape(model.counted(xp.ones_like(weights)), (-1, n_rows))
    covered, leverage, in_design = (
        xp.reshape(x, (-1, n_rows)) for x in (model.counted(weights), leverage, in_design)
    )
    border = xp.concat(_cheapest(covered, capacity, leverage, in_design, BORDER_ROWS), axis=-1)
    rows = gather(model.columns.mT, xp.reshape(border, (members, -1)))
    rows = xp.reshape(rows, (members * n_candidates, -1, size))
    # A row brings only its part on that side. With few rows a side is short of members, and this
    # keeps the other side's from being taken twice.
    inside = arange(border.shape[-1], border) < border.shape[-1] // 2
    covered = gather(covered, border)
    part = xp.where(
        inside, covered, (1 if capacity is None else gather(capacity, border)) - covered
    )
    rows = rows * xp.astype(part > 0, rows.dtype)[..., None]

    start = xp.reshape(moments, (-1, size, size)), xp.where(inside, part, 0.0)
    swap = functools.partial(_swap, n_design=n_design)
    capacity = None if capacity is None else part
    moments = iterate(swap, start, rows, capacity, max_iter=MOST_EXCHANGES)[0][0]
    return model.from_moments(xp.reshape(moments, (members, n_candidates, size, size)), params)


def _cheapest(
    covered: Array, capacity: Array | None, leverage: Array, in_design: Array, count: int
) -> list[Array]:
    """The covered rows that are best removed, and the trimmed rows that are best added.

    `covered` is how much of each row's weight is, out of its `capacity`; None stands for 1.
    """
    xp = namespace(covered)

    def cost(sign: Array | float, moved: Array) -> Array:
        """By what share moving each row alone would change the objective, per unit of weight."""
        change = sign * (leverage - in_design) / clamp(1 + moved * in_design, LEAST_REMAINDER)
        change = xp.where(leverage > 0, clamp(change, high=LARGEST_COST), LARGEST_COST)
        return xp.astype(change, xp.float32)

    if capacity is None:
        sign = 1 - 2 * covered
        costs = cost(sign, sign)
        return [smallest(xp.where(covered == side, costs, xp.inf), count) for side in (1, 0)]
    return [
        smallest(xp.where(part > 0, cost(sign, sign * part), xp.inf), count)
        for sign, part in ((-1.0, covered), (1.0, capacity - covered))
    ]


def _swap(
    state: tuple[Array, Array], rows: Array, capacity: Array | None, n_design: int
) -> tuple[tuple[Array, Array], Array]:
    moments, covered = state
    xp = namespace(covered)
    scores = rows @ inverse_cholesky(ridged(moments)).mT
    parts = scores, scores[..., :n_design]
    leverage, in_design = (row_dot(part, part) for part in parts)
    leaving, entering = _cheapest(covered, capacity, leverage, in_design, TRIED_ROWS)
    trimmed = (1 if capacity is None else capacity) - covered
    spare, room = (xp.where(leverage > 0, x, 0.0) for x in (covered, trimmed))
    amount = xp.minimum(gather(spare, leaving)[..., None], gather(room, entering)[:, None, :])

    def determinant_ratios(scores: Array, leverage: Array) -> Array:
        out, into = gather(leverage, leaving)[..., None], gather(leverage, entering)[:, None, :]
        overlap = gather(scores, leaving) @ gather(scores, entering).mT
        return (1 - amount * out) * (1 + amount * into) + (amount * overlap) ** 2

    whole, design = determinant_ratios(parts[0], leverage), determinant_ratios(parts[1], in_design)
    allowed = (amount > 0) & (design > LEAST_DESIGN_RATIO) & (whole < design)
    ratios = xp.reshape(xp.where(allowed, whole / design, 1.0), (covered.shape[0], -1))
    best, size = smallest(ratios, 1), entering.shape[-1]
    pays = gather(ratios, best) < 1 - LEAST_GAIN * epsilon(covered) ** LEAST_GAIN_POWER

    places = arange(covered.shape[-1], covered)
    moved = xp.where(pays, gather(xp.reshape(amount, ratios.shape), best), 0.0)
    change = xp.where(places == gather(entering, best % size), moved, 0.0)
    change = change - xp.where(places == gather(leaving, best // size), moved, 0.0)
    return (moments + (rows * change[..., None]).mT @ rows, covered + change), ~pays[:, 0]
