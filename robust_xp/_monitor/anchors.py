"""S-estimates along a grid of breakdown points, from full searches at a few of them.

The minima of an M-scale move smoothly with the breakdown point, and the estimate jumps where one
overtakes another. So every point descends from the optima of the anchors around it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, clamp, gather, indices, namespace, smallest, when
from .._data import Data
from .._losses import Loss
from .._search.criteria import MScale
from .._search.descent import Optimum, descend
from .._search.driver import run_kernel
from .._search.frame import Frame
from .._search.levels import place_levels
from .._search.models import Model, RegressionModel
from .._search.options import search_options
from .._search.staged import SMOOTH, search
from .._search.subsets import Draws, row_samples
from .grid import grid_first, over_points, searching_bytes

# Rival minima multiply towards 50% breakdown, so the anchors are closer together there.
_SEARCHED = (0.5, 0.48, 0.45, 0.41, 0.36, 0.29, 0.2, 0.1, 0.0)
_SAMPLE_ROWS = 1024
_SAME_WEIGHT = 0.1  # starts that agree this well on every row are one minimum

# (frame, model, S optimum, constants, loss, max_iter) to the solutions of one estimator.
Finish = Callable[[Frame, Any, Optimum, tuple[Array, ...], Loss, int], Any]


class Anchors(NamedTuple):
    points: tuple[int, ...]  # of the grid, where the search runs
    around: tuple[tuple[int, int], ...]  # for each point, the anchors below and above it


def choose_anchors(breakdowns: list[float]) -> Anchors:
    values = np.array(breakdowns)
    distinct = np.unique(values)
    if distinct.size > len(_SEARCHED):
        distinct = np.unique(distinct[np.abs(distinct[:, None] - _SEARCHED).argmin(axis=0)])
    points = np.argmax(values == distinct[:, None], axis=1)
    below = np.searchsorted(distinct, values, side="right") - 1
    above = np.searchsorted(distinct, values, side="left")
    return Anchors(tuple(points.tolist()), tuple(zip(below.tolist(), above.tolist(), strict=True)))


def s_along_grid(
    finish: Finish,
    data: Data,
    breakdowns: list[float],
    constants: tuple[Array, ...],
    loss: Loss,
    n_subsamples: int | None,
    max_iter: int,
    rng: Any,
) -> Any:
    """What `finish` makes of the S-estimate at each point, for the members of the spread data.

    `constants` are ``(members, points)``, and the first is the allowance.
    """
    options = search_options(data, SMOOTH, n_subsamples, max_iter, rng)
    options["bytes_each"] += 48 * data.n_rows * len(breakdowns)
    anchors = choose_anchors(breakdowns)
    return grid_first(
        run_kernel(_kernel, data, constants, finish=finish, anchors=anchors, loss=loss, **options)
    )


def _kernel(
    frame: Frame,
    constants: tuple[Array, ...],
    draws: Draws,
    *,
    finish: Finish,
    anchors: Anchors,
    loss: Loss,
    max_iter: int,
) -> Any:
    xp = namespace(frame.standard)
    _, size, n_rows = frame.standard.shape

    def searched(frame: Frame, allowance: Array) -> tuple[Model, Optimum]:
        return search(frame, MScale(allowance, loss), draws, SMOOTH, max_iter)

    def finished(found: tuple[Frame, Model, Optimum], constants: tuple[Array, ...]) -> Any:
        return finish(*found, constants, loss, max_iter)

    if len(anchors.points) == 1:
        found = frame, *searched(frame, constants[0][:, 0])
        return over_points(finished, found, constants, 8 * size * n_rows)

    def anchor(frame: Frame, allowance: Array) -> tuple[Array, Array]:
        model, optimum = searched(frame, allowance)
        reframed = xp.any(model.transform != frame.model.transform, axis=(1, 2))
        return optimum.params[:, 0, ...], reframed | _is_exact(model, optimum)

    def point(members: tuple[Frame, Array | None, Array], own: tuple[Array, Any]) -> Any:
        (frame, rows, delicate), (starts, constants) = members, own
        optimum = _best_descent(frame, rows, MScale(constants[0], loss), starts, max_iter)
        # Starts do not carry over to an exact fit, nor to one that needs coordinates of its own.
        needed = (delicate | _is_exact(frame.model, optimum)) & frame.usable
        model, optimum = when(
            needed, lambda _, *task: searched(*task), (frame.model, optimum), frame, constants[0]
        )
        return finished((frame, model, optimum), constants)

    allowances = xp.take(constants[0], indices(anchors.points, frame.standard), axis=1)
    optima, delicate = over_points(anchor, frame, allowances, searching_bytes(frame, SMOOTH))
    around = np.array(anchors.around)
    starts = xp.take(optima, indices(around.ravel(), optima), axis=1)
    starts = xp.reshape(starts, (optima.shape[0], *around.shape, *optima.shape[2:]))
    (rows,) = row_samples(frame, (max(_SAMPLE_ROWS, 40 * size),))
    members = frame, rows, xp.any(delicate, axis=1)
    return over_points(point, members, (starts, constants), 8 * size * n_rows)


def _is_exact(model: Model, optimum: Optimum) -> Array:
    if isinstance(model, RegressionModel):
        return (optimum.level <= model.floor(optimum.params))[:, 0]
    return namespace(optimum.level).any(model.shape(optimum.params).flat, axis=(1, 2))


def _best_descent(
    frame: Frame, rows: Array | None, criterion: MScale, starts: Array, max_iter: int
) -> Optimum:
    """The better of the minima that the two `starts` lead to."""
    xp, model = namespace(starts), frame.model
    sampled = model.on_rows(rows)
    share = sampled.columns.shape[-1] / xp.astype(frame.count, starts.dtype)
    on_sample = criterion.for_share(clamp(share, high=1.0), starts)
    squares = sampled.squares(starts)
    levels = on_sample.settle(squares, sampled.floor(starts))
    weights = on_sample.weights(squares, levels)
    rivals = xp.max(xp.abs(weights[:, 0, :] - weights[:, 1, :]), axis=-1) > _SAME_WEIGHT

    def contest(_: Any, rough: tuple[Any, ...], model: Model, criterion: MScale) -> Any:
        params = descend(*rough, max_iter=max_iter, tolerance=1e-2).params
        levels = criterion.settle(model.squares(params), model.floor(params))
        best = smallest(xp.where(xp.isnan(levels), xp.inf, levels), 1)
        return gather(params, best), gather(levels, best)

    between = xp.mean(starts, axis=1, keepdims=True), xp.min(levels, axis=1, keepdims=True)
    rough = sampled, on_sample, starts, levels
    params, level = when(rivals, contest, between, rough, model, criterion)
    if isinstance(model, RegressionModel):
        has_levels = frame.has_levels & frame.usable
        params = when(has_levels, place_levels, params, model, criterion, level)
    end = descend(model, criterion, params, level, max_iter=max_iter)
    return end._replace(level=criterion.settle(end.squares, model.floor(end.params)))
