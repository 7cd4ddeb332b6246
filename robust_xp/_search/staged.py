"""The one search: make candidates, improve each a little, keep the best, converge.

Early stages run on a sample of the rows and in float32, since they only rank. Whatever is returned
has converged on all rows in the input's precision.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._backend import (
    Array,
    arange,
    clamp,
    eye,
    full,
    gather,
    iterate,
    map_candidates,
    namespace,
    repeat,
    select,
    smallest,
    when,
)
from .criteria import Criterion
from .descent import Optimum, descend, minimax
from .frame import Frame, is_crowd
from .levels import nonsingular_subsets, place_levels
from .models import Model, RegressionModel
from .starts import central_halves
from .subsets import Draws, member_subsets, row_samples
from .trimming import concentrate, exchange, relaxed


class Stage(NamedTuple):
    steps: int  # of reweighting
    keep: int  # candidates


class Plan(NamedTuple):
    """How hard to search. It ignores n, so omitting rows is the same as deleting them."""

    n_subsamples: int  # by default
    shortlist: int  # random candidates that survive their first score
    stages: tuple[Stage, ...]
    converge: Callable[..., Optimum]
    in_float32: bool = True
    trims: bool = False  # whether the moves between sets of h rows apply
    # A factor on the scores of the deterministic starts, which are not affine equivariant.
    handicap: float = 1.0


# A smooth criterion has few local minima, a trimmed sum has many, and a quantile has no descent.
SMOOTH = Plan(500, 40, (Stage(1, 16), Stage(3, 3)), partial(descend, pace=16.0))
TRIMMED = Plan(500, 200, (Stage(2, 40), Stage(3, 5)), concentrate, trims=True)
QUANTILE = Plan(3000, 10, (Stage(0, 10),), minimax, in_float32=False, handicap=2.0)

_MAX_ROUNDS = 3


def _sample_sizes(n_coordinates: int) -> tuple[int, int]:
    """Rows for ranking candidates, and for converging the finalists."""
    return max(256, 12 * n_coordinates), max(2048, 40 * n_coordinates)


def search_bytes(n_rows: int, n_coordinates: int, plan: Plan) -> int:
    """About how much memory one member's search holds at a time, outside its inner tiles."""
    small, large = (min(n_rows, size) for size in _sample_sizes(n_coordinates))
    n_finalists, pool = plan.stages[-1].keep, plan.shortlist + 2 * n_coordinates
    per_row = 8 * (5 * n_coordinates + 6 * n_finalists)
    pooled = 12 * pool * (small + n_coordinates**2) + 4 * small * n_coordinates**2
    return n_rows * per_row + 8 * large * n_finalists * n_coordinates + pooled


class _Task(NamedTuple):
    """What stays the same from one round to the next."""

    criterion: Criterion
    count: Array
    small: Array | None
    large: Array | None
    halves: Array
    subsets: Array | None  # None if all members share them
    padding: Array | None
    has_levels: Array
    usable: Array


class _Round(NamedTuple):
    model: Model
    optimum: Optimum
    blurred: Array
    change: Array


def search(
    frame: Frame, criterion: Criterion, draws: Draws, plan: Plan, max_iter: int
) -> tuple[Any, Optimum]:
    """The best candidate ``(members, 1, ...)``, and the model whose coordinates it is in.

    If that fit is too thin for float32 to have ranked its rivals fairly, the search runs again in
    coordinates that make it round.
    """
    xp = namespace(frame.standard)
    model = frame.model
    members, size, n_rows = model.columns.shape
    small, large = row_samples(frame, _sample_sizes(size))
    subsets, padding = member_subsets(frame, draws)
    own = None if padding is None else subsets
    has_levels = frame.has_levels & frame.usable
    halves = xp.astype(
        central_halves(frame, small), xp.float32 if plan.in_float32 else model.columns.dtype
    )
    task = _Task(
        criterion, frame.count, small, large, halves, own, padding, has_levels, frame.usable
    )

    def run(state: _Round, task: _Task) -> tuple[_Round, Array]:
        model = when(state.blurred, Model.reframed, state.model, state.change)
        finalists = _screen(model, task, subsets, draws, plan)
        optimum = _polish(model, task, finalists, plan, max_iter)
        weights = task.criterion.rough_weights(optimum.squares, optimum.level)
        blurred, change = model.refocus(optimum.params, weights, optimum.level)
        blurred = blurred & task.usable
        return _Round(model, optimum, blurred, change), ~blurred

    params_shape = (size,) if isinstance(model, RegressionModel) else (size, size)
    zeros = [
        full((members, 1, *tail), 0.0, model.columns) for tail in (params_shape, (n_rows,), ())
    ]
    no = full((members,), False, model.columns)
    blank = Optimum(*zeros, xp.astype(no, xp.int32), no)  # type: ignore[call-arg]
    identity = xp.broadcast_to(eye(size, model.columns), (members, size, size))
    end = iterate(run, _Round(model, blank, no, identity), task, max_iter=_MAX_ROUNDS)[0]
    return end.model, end.optimum


def _on_sample(task: _Task, model: Model) -> Criterion:
    """The criterion for the sample of rows that `model` holds."""
    xp = namespace(task.count)
    share = model.columns.shape[-1] / xp.astype(task.count, task.criterion.allowance.dtype)
    return task.criterion.for_share(clamp(share, high=1.0), model.columns)


def _screen(model: Model, task: _Task, subsets: Array, draws: Draws, plan: Plan) -> Array:
    """The finalists among the random candidates and the deterministic starts."""
    xp = namespace(model.columns)

    def rough(model: Model) -> Model:
        return model.in_float32() if plan.in_float32 else model

    precise = model.on_rows(task.small)
    sampled = rough(precise).with_products(rough=True)
    criterion = _on_sample(task, sampled)
    starts = sampled.fit(task.halves)
    start_levels = _first_level(sampled, criterion, starts)
    reference = xp.min(_ranked(start_levels), axis=-1, keepdims=True)

    source, subsets = _elemental_rows(model, task, subsets, draws)
    source = sampled if source is model and task.small is None else rough(source)

    def first_scores(members: tuple[Model, Model, Criterion, Array], subsets: Array) -> Array:
        source, sampled, criterion, reference = members
        return criterion.rough_score(sampled.squares(source.fit_subsets(subsets)), reference)

    scores = map_candidates(
        first_scores,
        (source, sampled, criterion, reference),
        subsets,
        bytes_each=_candidate_bytes(sampled),
    )
    if task.padding is not None:
        scores = xp.where(task.padding, xp.inf, scores)
    shortlist = source.fit_subsets(gather(subsets, smallest(_ranked(scores), plan.shortlist)))
    levels = xp.concat(
        [start_levels * plan.handicap, _first_level(sampled, criterion, shortlist)], axis=1
    )
    pool = xp.concat([starts, shortlist], axis=1), levels
    for stage in plan.stages:
        pool = _run_stage(sampled, criterion, pool, stage)
    finalists = pool[0]
    if plan.trims:  # among many rows, one swap is too small to matter
        few_rows = task.count <= sampled.columns.shape[-1]
        finalists = when(few_rows, exchange, finalists, sampled, criterion)
    if not plan.in_float32:
        return finalists
    # A crowd of far rows looks tighter than it is, so a fit without them must get a hearing.
    crowded = is_crowd(precise.is_far_in_float32())
    last = select(~crowded, finalists[:, -1:, ...], starts[:, :1, ...])
    finalists = xp.concat([finalists[:, :-1, ...], last], axis=1)
    last = select(~crowded, pool[1][:, -1:], start_levels[:, :1])
    level = xp.concat([pool[1][:, :-1], last], axis=1)
    # It is the weights that carry over: rounded parameters would lose far rows and flat shapes.
    squares = sampled.squares(finalists)
    level = xp.maximum(criterion.tighten(squares, level), sampled.floor(finalists))
    weights = criterion.rough_weights(squares, level)
    return precise.fit(*(xp.astype(x, precise.columns.dtype) for x in (weights, finalists)))


def _candidate_bytes(model: Model) -> int:
    _, size, n_rows = model.columns.shape
    is_direct = not model.is_rough and not isinstance(model, RegressionModel)
    return 8 * n_rows * (size if is_direct else 1) + 12 * size * size


def _elemental_rows(model: Model, task: _Task, subsets: Array, draws: Draws) -> tuple[Model, Array]:
    """The subsets, rebuilt for members with dummy columns, and a model that holds their rows."""
    xp = namespace(model.columns)
    subsets = subsets if task.subsets is None else task.subsets

    def rebuild(_: Array, design: Array, rows: Array | None) -> Array:
        if rows is None:
            return nonsingular_subsets(design, draws.numbers)
        found = nonsingular_subsets(gather(design, rows, axis=-1), draws.numbers)
        return xp.reshape(gather(rows, xp.reshape(found, (found.shape[0], -1))), found.shape)

    if isinstance(model, RegressionModel):
        needed = task.has_levels & (task.count > draws.n_listed)
        subsets = when(needed, rebuild, subsets, model.design, task.large)
    n_sets, n_subsets, subset_size = subsets.shape
    if model.columns.shape[-1] <= n_subsets * subset_size:
        return model, subsets
    places = xp.reshape(arange(n_subsets * subset_size, subsets), (1, n_subsets, subset_size))
    return model.on_rows(xp.reshape(subsets, (n_sets, -1))), places


def _first_level(model: Model, criterion: Criterion, params: Array) -> Array:
    def level(members: tuple[Model, Criterion], params: Array) -> Array:
        model, criterion = members
        return namespace(params).maximum(
            criterion.level(model.squares(params)), model.floor(params)
        )

    return map_candidates(level, (model, criterion), params, bytes_each=_candidate_bytes(model))


def _run_stage(
    model: Model, criterion: Criterion, pool: tuple[Array, Array], stage: Stage
) -> tuple[Array, Array]:
    xp = namespace(model.columns)

    def improve(members: tuple[Model, Criterion], pool: tuple[Array, Array]) -> tuple[Array, ...]:
        model, criterion = members

        def reweight(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            params, level, squares = state
            params = model.fit(criterion.rough_weights(squares, level), params)
            squares = model.squares(params)
            return (
                params,
                xp.maximum(criterion.tighten(squares, level), model.floor(params)),
                squares,
            )

        params, level, squares = repeat(reweight, (*pool, model.squares(pool[0])), stage.steps)
        level = xp.maximum(criterion.sharpen(squares, level), model.floor(params))
        return params, level, criterion.score(squares, level)

    params, level, scores = map_candidates(
        improve, (model, criterion), pool, bytes_each=2 * _candidate_bytes(model)
    )
    best = _best_distinct(_ranked(scores), stage.keep)
    return gather(params, best), gather(level, best)


def _ranked(scores: Array) -> Array:
    xp = namespace(scores)
    return xp.where(xp.isnan(scores), xp.inf, scores)


def _best_distinct(scores: Array, count: int) -> Array:
    """The best candidates. One that only repeats the score of a better one goes to the back."""
    xp = namespace(scores)
    order = smallest(scores, 4 * count)
    scores = gather(scores, order)
    previous = xp.concat([xp.full_like(scores[:, :1], -xp.inf), scores[:, :-1]], axis=1)
    repeats = scores - previous < 1e-5 * scores
    return gather(order, smallest(xp.where(repeats, 1e30, scores), count))


def _polish(model: Model, task: _Task, finalists: Array, plan: Plan, max_iter: int) -> Optimum:
    """Converge the finalists far enough to tell them apart, and then the best one fully."""
    xp = namespace(finalists)
    sampled = model.on_rows(task.large).with_products()
    criterion = _on_sample(task, sampled)
    if plan.trims:
        restart = relaxed(sampled, criterion, finalists[:, :1, ...])
        finalists = xp.concat([finalists, restart], axis=1)
    level = xp.maximum(criterion.level(sampled.squares(finalists)), sampled.floor(finalists))
    rough = plan.converge(sampled, criterion, finalists, level, max_iter=max_iter, tolerance=1e-3)

    criterion = task.criterion
    squares = rough.squares if task.large is None else model.squares(rough.params)
    level = criterion.settle(squares, model.floor(rough.params), rough.level)
    best = smallest(_ranked(criterion.score(squares, level)), 1)
    params, level = gather(rough.params, best), gather(level, best)
    del squares

    if isinstance(model, RegressionModel):
        params = when(task.has_levels, place_levels, params, model, criterion, level)
    end = plan.converge(model, criterion, params, level, max_iter=max_iter)
    return end._replace(level=criterion.settle(end.squares, model.floor(end.params), end.level))
