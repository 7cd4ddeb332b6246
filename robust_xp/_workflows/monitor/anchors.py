"""S-estimates along a grid of breakdown points, from full searches at a few of them.

The minima of an M-scale move smoothly with the breakdown point, and the estimate jumps where one
overtakes another. So every point descends from the optima of the searched points, or anchors, on
either side. A third minimum is likeliest to win where those two tie, so the points beside each jump
become anchors too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._backend import (
    Array,
    arange,
    constant,
    full,
    gather,
    indices,
    iterate,
    namespace,
    select,
    smallest,
    tree_map,
    when,
)
from ..._core.categories import place_categories
from ..._core.criteria import FixedScale, MScale
from ..._core.descent import Optimum
from ..._core.driver import solve_stack
from ..._core.models import MomentModel
from ..._core.plans import SMOOTH
from ..._core.search import search
from ..._core.standardize import Standardized
from ..._core.subsets import Draws, row_samples
from ..._data import Data
from ..._estimators.problem import Search
from ..._losses import Loss
from .grid import over_points, searching_bytes

# Rival minima multiply towards 50% breakdown, so the first anchors are closer together there.
_FIRST_ANCHORS = (0.0, 0.2, 0.35, 0.44, 0.5)
_MAX_ROUNDS = 5
_SAMPLE_ROWS = 1024
_SAME_WEIGHT = 0.1  # starts that agree this well on every row are one minimum
_JUMP_WEIGHT = 0.25  # neighbours that differ by more on some row have a jump between them

Searched = Callable[[Standardized, Array], tuple[MomentModel, Optimum]]


def s_along_grid(
    task: Search,
    data: Data,
    breakdowns: np.ndarray,
    inputs: tuple[Array, Any],
    options: dict[str, Any],
) -> Any:
    """The solutions from the S-estimate at each point. Arrays are ``(members, points)``."""
    xp, order = namespace(data.X), np.argsort(breakdowns, kind="stable")

    def arranged(tree: object, order: np.ndarray) -> object:
        return tree_map(lambda x: xp.take(x, indices(order, data.X), axis=1), tree)

    on_sample = 8 * min(data.n_rows, _SAMPLE_ROWS) * data.n_params
    options = {**options, "bytes_each": options["bytes_each"] + on_sample * len(breakdowns)}
    anchors = _first_anchors(np.sort(breakdowns))
    found = solve_stack(
        _solve, data, arranged(inputs, order), task=task, anchors=anchors, **options
    )
    return arranged(found, np.argsort(order))


def _first_anchors(breakdowns: np.ndarray) -> tuple[int, ...]:
    """Places in the sorted grid. They include both ends, unless all values are the same."""
    if breakdowns[0] == breakdowns[-1]:
        return (0,)
    if breakdowns.size <= len(_FIRST_ANCHORS):
        return tuple(range(breakdowns.size))
    nearest = np.abs(breakdowns[:, None] - _FIRST_ANCHORS[:-1]).argmin(axis=0)
    return tuple(sorted({*nearest.tolist(), breakdowns.size - 1}))


def _solve(
    standardized: Standardized,
    constants: tuple[Array, ...],
    draws: Draws,
    *,
    task: Search,
    anchors: tuple[int, ...],
    max_iter: int,
) -> Any:
    loss = task.loss
    assert loss is not None

    def searched(standardized: Standardized, max_rejected: Array) -> tuple[MomentModel, Optimum]:
        return search(standardized, MScale(max_rejected, loss), draws, SMOOTH, max_iter)

    def finished(
        found: tuple[Standardized, MomentModel, Optimum], constants: tuple[Array, ...]
    ) -> Any:
        standardized, model, optimum = found
        criterion = task.criterion_for(constants[0]).on(model)
        return task.finish(standardized, model, criterion, optimum, constants[1], max_iter)

    if len(anchors) == 1:
        found = standardized, *searched(standardized, constants[0][:, 0])
        return over_points(finished, found, constants, _data_bytes(standardized))

    def point(members: tuple[Standardized, Array], own: tuple[Array, Array, Any]) -> Any:
        (standardized, delicate), (params, threshold, constants) = members, own
        criterion = MScale(constants[0], loss)
        optimum = _converged(
            standardized, criterion, params[:, None, ...], threshold[:, None], max_iter
        )
        needed = (delicate | _is_exact(standardized.model, optimum)) & standardized.usable
        model, optimum = when(
            needed,
            lambda _, *inputs: searched(*inputs),
            (standardized.model, optimum),
            standardized,
            constants[0],
        )
        return finished((standardized, model, optimum), constants)

    path = _explored(standardized, constants[0], anchors, searched, loss, max_iter)
    own = path.params, path.threshold, constants
    return over_points(point, (standardized, path.delicate), own, _data_bytes(standardized))


class _Path(NamedTuple):
    """What is known about each point, as ``(members, points, ...)``."""

    urgency: Array  # of a search there; 0 if none is due
    is_anchor: Array
    optima: Array  # of the anchors
    around: Array  # the anchors below and above
    params: Array  # near the best minimum so far
    threshold: Array
    # For each member: very few rows, an exact fit, or one that needs coordinates of its own. Such
    # optima do not carry over, so every point gets a search.
    delicate: Array


def _explored(
    standardized: Standardized,
    max_rejected_along: Array,
    anchors: tuple[int, ...],
    searched: Searched,
    loss: Loss,
    max_iter: int,
) -> _Path:
    """Search the most urgent points and update the rest, until every jump has anchors beside it."""
    xp, shape = namespace(max_rejected_along), max_rejected_along.shape
    size = standardized.model.columns.shape[1]

    def point(
        members: tuple[Standardized, Array | None], own: tuple[Array, ...]
    ) -> tuple[Array, Array]:
        starts, threshold, max_rejected, stale = own
        return when(stale, update, (starts[:, -1, ...], threshold), *members, starts, max_rejected)

    def update(
        _: object,
        standardized: Standardized,
        rows: Array | None,
        starts: Array,
        max_rejected: Array,
    ) -> Any:
        params, threshold = _best_start(
            standardized, rows, MScale(max_rejected, loss), starts, max_iter
        )
        return params[:, 0, ...], threshold[:, 0]

    def advance(
        path: _Path, standardized: Standardized, rows: Array | None, max_rejected_along: Array
    ) -> Any:
        path = _with_new_anchors(path, standardized, max_rejected_along, len(anchors), searched)
        below, above = _anchors_around(path.is_anchor)
        around = xp.stack([below, above], axis=-1)
        lower, upper = gather(path.optima, below), gather(path.optima, above)
        starts = xp.stack([lower, upper, select(path.threshold > 0, path.params, lower)], axis=2)
        own = starts, path.threshold, max_rejected_along, xp.any(around != path.around, axis=-1)
        params, threshold = over_points(point, (standardized, rows), own, _data_bytes(standardized))

        weights = FixedScale(None, loss).weights(
            standardized.model.on_rows(rows).squares(params), threshold
        )
        steps = xp.max(xp.abs(weights[:, 1:, :] - weights[:, :-1, :]), axis=-1)
        none = xp.zeros_like(steps[:, :1])
        jumps = xp.maximum(xp.concat([none, steps], axis=1), xp.concat([steps, none], axis=1))
        urgency = xp.where((jumps > _JUMP_WEIGHT) & ~path.is_anchor, jumps, 0.0)
        path = path._replace(urgency=urgency, around=around, params=params, threshold=threshold)
        return path, path.delicate | ~standardized.usable | xp.all(urgency == 0, axis=1)

    blank = full((*shape, *standardized.model.params_shape), 0.0, max_rejected_along)
    start = _Path(
        urgency=xp.broadcast_to(constant(np.isin(range(shape[1]), anchors), blank), shape),
        is_anchor=full(shape, False, blank),
        optima=blank,
        around=full((*shape, 2), -1, arange(1, blank)),
        params=blank,
        threshold=full(shape, 0.0, blank),
        delicate=standardized.count <= 2 * size,
    )
    (rows,) = row_samples(standardized, (max(_SAMPLE_ROWS, 40 * size),))
    return iterate(advance, start, standardized, rows, max_rejected_along, max_iter=_MAX_ROUNDS)[0]


def _with_new_anchors(
    path: _Path,
    standardized: Standardized,
    max_rejected_along: Array,
    count: int,
    searched: Searched,
) -> _Path:
    """The path after a search at each of up to `count` points, the most urgent."""
    xp = namespace(max_rejected_along)

    def run(_: object, standardized: Standardized, max_rejected: Array) -> tuple[Array, Array]:
        model, optimum = searched(standardized, max_rejected)
        transformed = xp.any(model.transform != standardized.model.transform, axis=(1, 2))
        return optimum.params[:, 0, ...], transformed | _is_exact(model, optimum)

    def anchor(standardized: Standardized, own: tuple[Array, ...]) -> tuple[Array, Array]:
        due, max_rejected, params = own
        return when(due, run, (params, xp.zeros_like(due)), standardized, max_rejected)

    places = smallest(-path.urgency, count)
    own = tuple(gather(x, places) for x in (path.urgency > 0, max_rejected_along, path.optima))
    optima, delicate = over_points(anchor, standardized, own, searching_bytes(standardized, SMOOTH))
    matches = places[:, None, :] == arange(max_rejected_along.shape[1], places)[:, None]
    is_new = xp.any(matches, axis=-1) & (path.urgency > 0)
    optima = gather(optima, xp.argmax(xp.astype(matches, xp.int8), axis=-1))
    return path._replace(
        is_anchor=path.is_anchor | is_new,
        optima=select(is_new, optima, path.optima),
        delicate=path.delicate | xp.any(delicate, axis=1),
    )


def _anchors_around(is_anchor: Array) -> tuple[Array, Array]:
    """For each point, the nearest anchor at or below it, and at or above it."""
    xp = namespace(is_anchor)
    flags = xp.astype(is_anchor, arange(1, is_anchor).dtype)
    anchors = xp.astype(xp.argsort(-flags, axis=1, stable=True), flags.dtype)
    n_below = xp.cumulative_sum(flags, axis=1)
    return gather(anchors, n_below - 1), gather(anchors, n_below - flags)


def _best_start(
    standardized: Standardized, rows: Array | None, criterion: MScale, starts: Array, max_iter: int
) -> tuple[Array, Array]:
    """Parameters near the best minimum that the `starts` lead to, and about its threshold."""
    xp, model = namespace(starts), standardized.model
    sampled = model.on_rows(rows)
    criterion, on_sample = criterion.on(model), criterion.on_sample(sampled, standardized.rows)
    squares = sampled.squares(starts)
    thresholds = on_sample.solve_threshold(squares, sampled.floor(starts))
    weights = on_sample.weights(squares, thresholds)
    rivals = xp.max(xp.max(weights, axis=1) - xp.min(weights, axis=1), axis=-1) > _SAME_WEIGHT

    def contest(_: object, rough: tuple[object, ...], model: MomentModel, criterion: MScale) -> Any:
        params = SMOOTH.converge(*rough, max_iter=max_iter, tolerance=1e-2).params
        thresholds = criterion.solve_threshold(model.squares(params), model.floor(params))
        best = smallest(xp.where(xp.isnan(thresholds), xp.inf, thresholds), 1)
        return gather(params, best), gather(thresholds, best)

    between = xp.mean(starts[:, :2, ...], axis=1, keepdims=True)
    agreed = between, xp.min(thresholds, axis=1, keepdims=True)
    return when(rivals, contest, agreed, (sampled, on_sample, starts, thresholds), model, criterion)


def _converged(
    standardized: Standardized, criterion: MScale, params: Array, threshold: Array, max_iter: int
) -> Optimum:
    model, criterion = standardized.model, criterion.on(standardized.model)
    if model.fits_categories:
        has_categories = standardized.has_categories & standardized.usable
        params = when(has_categories, place_categories, params, model, criterion, threshold)
    end = SMOOTH.converge(model, criterion, params, threshold, max_iter=max_iter)
    return end._replace(
        threshold=criterion.solve_threshold(end.squares, model.floor(end.params), end.threshold)
    )


def _data_bytes(standardized: Standardized) -> int:
    return 8 * standardized.model.columns.shape[1] * standardized.model.columns.shape[2]


def _is_exact(model: MomentModel, optimum: Optimum) -> Array:
    return model.is_exact(optimum.params, optimum.threshold)[:, 0]
