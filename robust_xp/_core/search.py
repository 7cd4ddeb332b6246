"""The one search: make candidates, improve each a little, keep the best, converge.

Whatever is returned has converged on all rows in the input's precision.
"""

from functools import partial
from typing import Any, NamedTuple

from .._backend import (
    Array,
    eye,
    full,
    gather,
    iterate,
    map_candidates,
    namespace,
    select,
    smallest,
    tree_map,
    when,
)
from .._backend.tiles import when_rare
from .._native import Stage
from .categories import place_categories
from .criteria import Criterion
from .descent import Optimum
from .hard_cases import is_hard, may_be_hard, wider_draws
from .models import Model, MomentModel, RegressionModel
from .plans import Plan, search_bytes
from .screening import Task, ranked, screen, screen_from
from .standardize import Standardized
from .starts import central_halves
from .subsets import Draws, member_subsets, row_samples
from .trimming import exchange, relaxed

MAX_ATTEMPTS = 3  # each gains the digits of float32, so three exhaust float64
LEAST_IMPROVEMENT = 1e-5  # by a second search: less may be rounding, on the same minimum
FINALIST_TOLERANCE = 1e-3  # on a weight's change: enough to tell the finalists' minima apart


class _Attempt(NamedTuple):
    model: MomentModel
    optimum: Optimum
    disagreement: Array
    ill_conditioned: Array
    change: Array


def search(
    standardized: Standardized, criterion: Criterion, draws: Draws, plan: Plan, max_iter: int
) -> tuple[Any, Optimum]:
    """The best candidate ``(members, 1, ...)``, and the model whose coordinates it is in."""
    model, optimum, disagreement = find_optimum(standardized, criterion, draws, plan, max_iter)
    if plan.second is not None and may_be_hard(standardized, draws, plan):
        _, size, n_rows = model.columns.shape
        hard = is_hard(standardized, draws, disagreement)
        model, optimum = when_rare(
            hard,
            partial(_search_again, draws=draws, plan=plan.second, max_iter=max_iter),
            (model, optimum),
            standardized,
            criterion,
            bytes_each=search_bytes(n_rows, size, plan.second),
        )
    if not model.fits_categories:
        return model, optimum
    xp = namespace(optimum.params)

    def converge(old: Optimum, params: Array, model: MomentModel, criterion: Criterion) -> Optimum:
        new = _converged(model, criterion, params, old.threshold, plan, max_iter)
        return new._replace(converged=old.converged & new.converged)

    def place(optimum: Optimum, model: RegressionModel, criterion: Criterion) -> Optimum:
        params = place_categories(optimum.params, model, criterion, optimum.threshold)
        moved = xp.any(params != optimum.params, axis=(1, 2))
        return when(moved, converge, optimum, params, model, criterion)

    needed = standardized.has_categories & standardized.usable
    return model, when(needed, place, optimum, model, criterion.on(model))


def _search_again(
    first: tuple[MomentModel, Optimum],
    standardized: Standardized,
    criterion: Criterion,
    *,
    draws: Draws,
    plan: Plan,
    max_iter: int,
) -> tuple[MomentModel, Optimum]:
    """The better of the first search's result and that of a wider one."""

    def score(model: MomentModel, optimum: Optimum) -> Array:
        value = criterion.on(model).score(optimum.squares, optimum.threshold)
        return model.in_standard_units(value)[:, 0]

    draws = wider_draws(draws, plan.n_subsamples, first[0].columns.shape[-1])
    second = find_optimum(standardized, criterion, draws, plan, max_iter)[:2]
    is_better = score(*second) < score(*first) * (1 - LEAST_IMPROVEMENT)
    return tree_map(lambda new, old: select(is_better, new, old), second, first)


def search_from(
    model: Model, criterion: Criterion, params: Array, plan: Plan, max_iter: int
) -> Optimum:
    """The search for any model that makes its own starts: `params` are ``(members, K, ...)``."""
    criterion = criterion.on(model)
    finalists = screen_from(model, criterion, params, plan)
    rough = plan.converge(
        model, criterion, *finalists, max_iter=max_iter, tolerance=FINALIST_TOLERANCE
    )
    threshold, scores = _scored(model, criterion, rough.params, rough.threshold, rough.squares)
    best = smallest(ranked(scores), 1)
    params, threshold = gather(rough.params, best), gather(threshold, best)
    return _converged(model, criterion, params, threshold, plan, max_iter)


@Stage
def find_optimum(
    standardized: Standardized, criterion: Criterion, draws: Draws, plan: Plan, max_iter: int
) -> tuple[MomentModel, Optimum, Array]:
    """One search, and how far its finalists disagree: the worst score over the best, less 1.

    If the best fit is too ill-conditioned for float32 to have ranked its rivals correctly, the
    search runs again in coordinates that whiten it.
    """
    xp = namespace(standardized.centre)
    model = standardized.model
    members, size, n_rows = model.columns.shape
    small, large = row_samples(standardized, plan.sample_sizes(size))
    subsets, padding = member_subsets(standardized, draws)
    own = None if padding is None else subsets
    has_categories = standardized.has_categories & standardized.usable
    halves = central_halves(standardized, small)
    task = Task(
        criterion.on(model),
        standardized.rows,
        small,
        large,
        halves,
        own,
        padding,
        has_categories,
        standardized.usable,
    )

    def run(state: _Attempt, task: Task) -> tuple[_Attempt, Array]:
        model = when(state.ill_conditioned, MomentModel.transformed, state.model, state.change)
        finalists = screen(model, task, subsets, draws, plan)
        optimum, disagreement = _polish(model, task, finalists, plan, max_iter)
        weights = task.criterion.rough_weights(optimum.squares, optimum.threshold)
        ill_conditioned, change = model.reconditioning(optimum.params, weights, optimum.threshold)
        ill_conditioned = ill_conditioned & task.usable
        return _Attempt(model, optimum, disagreement, ill_conditioned, change), ~ill_conditioned

    zero = full((), 0.0, model.columns)
    zeros = [xp.broadcast_to(zero, (members, 1, *x)) for x in (model.params_shape, (n_rows,), ())]
    no = full((members,), False, model.columns)
    blank = Optimum(*zeros, xp.astype(no, xp.int32), no)  # type: ignore[call-arg]
    identity = xp.broadcast_to(eye(size, model.columns), (members, size, size))
    end = iterate(
        run, _Attempt(model, blank, zeros[-1][:, 0], no, identity), task, max_iter=MAX_ATTEMPTS
    )[0]
    return end.model, end.optimum, end.disagreement


def _polish(
    model: MomentModel, task: Task, finalists: Array, plan: Plan, max_iter: int
) -> tuple[Optimum, Array]:
    """Converge the finalists far enough to tell them apart, and then the best one fully."""
    xp, n_finalists = namespace(finalists), finalists.shape[1]
    sampled = model.on_rows(task.large).with_products()
    criterion = task.criterion.on_sample(sampled, task.rows)
    if plan.trims:
        restart = relaxed(sampled, criterion, finalists[:, :1, ...])
        finalists = xp.concat([finalists, restart], axis=1)
    threshold = xp.maximum(
        criterion.threshold(sampled.squares(finalists)), sampled.floor(finalists)
    )
    rough = plan.converge(
        sampled, criterion, finalists, threshold, max_iter=max_iter, tolerance=FINALIST_TOLERANCE
    )

    params = rough.params
    if plan.trims:  # among more rows than the sample holds, one swap is too small to matter
        params = when(
            task.rows.n_used <= sampled.columns.shape[-1], exchange, params, sampled, criterion
        )

    criterion = task.criterion
    if task.large is None:
        squares = model.squares(params) if plan.trims else rough.squares
        threshold, scores = _scored(model, criterion, params, rough.threshold, squares)
    else:  # in tiles, or the finalists' residuals would outweigh the data
        threshold, scores = map_candidates(
            lambda members, own: _scored(*members, *own),
            (model, criterion),
            (params, rough.threshold),
            bytes_each=8 * model.columns.shape[-1],
        )
    best = smallest(ranked(scores), 1)
    end = _converged(
        model, criterion, gather(params, best), gather(threshold, best), plan, max_iter
    )
    own = scores[:, :n_finalists]  # without a trimmed sum's restart
    worst = xp.max(xp.where(own < xp.inf, own, 0.0), axis=-1)
    is_exact = end.threshold[:, 0] <= model.floor(end.params)[:, 0]
    disagreement = xp.where(is_exact, 0.0, worst / xp.min(ranked(scores), axis=-1) - 1)
    return end._replace(converged=rough.converged & end.converged), disagreement


def _scored(
    model: Model, criterion: Criterion, params: Array, guess: Array, squares: Array | None = None
) -> tuple[Array, Array]:
    """The candidates' thresholds and scores on all rows."""
    squares = model.squares(params) if squares is None else squares
    threshold = criterion.solve_threshold(squares, model.floor(params), guess)
    return threshold, model.penalized(criterion.score(squares, threshold), params)


def _converged(
    model: Model, criterion: Criterion, params: Array, threshold: Array, plan: Plan, max_iter: int
) -> Optimum:
    end = plan.converge(model, criterion, params, threshold, max_iter=max_iter)
    threshold = criterion.solve_threshold(end.squares, model.floor(end.params), end.threshold)
    return end._replace(threshold=threshold)
