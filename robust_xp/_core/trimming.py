"""Local search for the trimmed criteria, whose state is a set of h rows."""

import functools
from typing import Any, NamedTuple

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
    weighted_moments,
)
from .._losses.chi import chi2_quantile
from .criteria import Criterion
from .descent import Optimum
from .models import Model, RegressionModel, epsilon, ridged

_BORDER_ROWS = 20  # on each side of the set, among which exchanges are made
_TRIED_ROWS = 6  # of those, in one exchange
_MOST_EXCHANGES = 12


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

    With many rows a regression's step covers only a seventh of the way, so it is stretched while
    that pays. With a `tolerance`, a step that gains less than its square is the last.
    """
    xp = namespace(params)

    def at(params: Array, model: Model, criterion: Criterion) -> _Concentration:
        squares = model.squares(params)
        threshold = criterion.solve_threshold(squares, model.floor(params))
        score = criterion.score(squares, threshold)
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
        accepted = gain > xp.where(stretch == 1, -1e3 * epsilon(gain), 0 * gain)
        new = tree_map(lambda a, b: select(accepted, a, b), new, old)
        done = xp.all(stuck & (stretch == 1), axis=-1)
        return (new, xp.where(stuck, clamp(stretch / 2, 1.0), stretch)), done

    start = at(params, model, criterion)
    n_covered = xp.sum(start.weights * xp.astype(start.squares > 0, params.dtype), axis=-1)
    stretch = full(threshold.shape, 1.0, threshold)
    if isinstance(model, RegressionModel):
        stretch = xp.where(n_covered > 200, 4.0, stretch)
    (end, _), n_iter, converged = iterate(
        advance, (start, stretch), model, criterion, max_iter=max_iter
    )
    return Optimum(end.params, end.squares, end.threshold, n_iter, converged)


def relaxed(model: Model, criterion: Criterion, params: Array) -> Array:
    """The classical fit to all rows that `params` does not clearly reject.

    With many columns a covered row shortens its own distance, so C-steps keep much of their first
    set. This start favours no clean row over another.
    """
    xp = namespace(params)
    dim = 1 if isinstance(model, RegressionModel) else model.columns.shape[1] - 1
    reach = 1.5 * float(chi2_quantile(0.9999, dim) / chi2_quantile(0.5, dim))

    def refit(params: Array) -> Array:
        squares = model.squares(params)
        threshold = xp.maximum(criterion.threshold(squares), model.floor(params))
        return model.fit(criterion.rough_weights(squares, reach * threshold), params)

    return repeat(refit, params, 2)


def exchange(params: Array, model: Model, criterion: Criterion) -> Array:
    """Swap one covered row for one trimmed row while that lowers the objective.

    It leaves most local minima of the C-steps. MCD minimises the determinant of the rows' moments,
    and LTS that over the determinant of the design's, and a swap changes both in closed form.
    """
    xp = namespace(params)
    squares = model.squares(params)
    weights = criterion.weights(squares, criterion.threshold(squares))
    members, n_candidates, n_rows = weights.shape
    size = model.columns.shape[1]
    n_design = size - 1 if isinstance(model, RegressionModel) else 0
    moments = weighted_moments(model.columns, weights, model.products)

    # Only rows near the border can move, and each candidate is a member that stops in its own time.
    whitener = inverse_cholesky(ridged(moments))
    leverages = [squared_norms(whitener, model.columns), xp.zeros_like(weights)]
    if n_design:
        leverages[1] = squared_norms(whitener[..., :n_design, :], model.columns)
    costs = xp.reshape(_cost_of_moving(weights, *leverages), (-1, n_rows))
    weights = xp.reshape(weights, (-1, n_rows))
    border = xp.concat(_cheapest(costs, weights, _BORDER_ROWS), axis=-1)
    rows = gather(model.columns.mT, xp.reshape(border, (members, -1)))
    rows = xp.reshape(rows, (members * n_candidates, -1, size))
    # With few rows a side is short of members, and the other side's must not be taken twice.
    side = xp.astype(arange(border.shape[-1], border) < border.shape[-1] // 2, weights.dtype)
    rows = rows * xp.astype(gather(weights, border) == side, rows.dtype)[..., None]

    start = xp.reshape(moments, (-1, size, size)), xp.broadcast_to(side, border.shape)
    swap = functools.partial(_swap, n_design=n_design)
    moments = iterate(swap, start, rows, max_iter=_MOST_EXCHANGES)[0][0]
    return model.from_moments(xp.reshape(moments, (members, n_candidates, size, size)), params)


def _cost_of_moving(weights: Array, leverage: Array, in_design: Array) -> Array:
    """What adding or removing each row alone would multiply the objective by."""
    xp, sign = namespace(weights), 1 - 2 * weights
    change = sign * (leverage - in_design) / clamp(1 + sign * in_design, 1e-4)
    return xp.astype(xp.where(leverage > 0, clamp(change, high=1e9), 1e9), xp.float32)


def _cheapest(costs: Array, weights: Array, count: int) -> list[Array]:
    """The covered rows that are best removed, and the trimmed rows that are best added."""
    xp = namespace(costs)
    return [smallest(xp.where(weights == side, costs, xp.inf), count) for side in (1, 0)]


def _swap(state: tuple[Array, Array], rows: Array, n_design: int) -> tuple[Any, Array]:
    moments, weights = state
    xp = namespace(weights)
    scores = rows @ inverse_cholesky(ridged(moments)).mT
    parts = scores, scores[..., :n_design]
    costs = _cost_of_moving(weights, *(row_dot(part, part) for part in parts))
    leaving, entering = _cheapest(costs, weights, _TRIED_ROWS)

    def determinant_ratios(scores: Array) -> Array:
        out, into = gather(scores, leaving), gather(scores, entering)
        alone = (1 - row_dot(out, out))[..., None] * (1 + row_dot(into, into))[:, None, :]
        return alone + (out @ into.mT) ** 2

    whole, design = (determinant_ratios(part) for part in parts)
    side = xp.where(xp.any(rows != 0, axis=-1), weights, xp.nan)
    allowed = gather(side, leaving)[..., None] > gather(side, entering)[:, None, :]
    ratios = xp.where(allowed & (design > 1e-3) & (whole < design), whole / design, 1.0)
    ratios = xp.reshape(ratios, (weights.shape[0], -1))
    best, size = smallest(ratios, 1), entering.shape[-1]
    pays = gather(ratios, best) < 1 - 100 * epsilon(weights) ** 0.75

    places = arange(weights.shape[-1], weights)
    moved = (places == gather(leaving, best // size)) | (places == gather(entering, best % size))
    change = xp.where(moved & pays, 1 - 2 * weights, 0.0)
    return (moments + (rows * change[..., None]).mT @ rows, weights + change), ~pays[:, 0]
