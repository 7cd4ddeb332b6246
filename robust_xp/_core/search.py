"""The one search: make candidates, improve each a little, keep the best, converge.

Whatever is returned has converged on all rows in the input's precision.
"""

from typing import Any, NamedTuple

from .._backend import Array, eye, full, gather, iterate, namespace, smallest, when
from .categories import place_categories
from .criteria import Criterion
from .descent import Optimum
from .models import Model, RegressionModel
from .plans import Plan, sample_sizes
from .screening import Task, ranked, screen
from .standardize import Standardized
from .starts import central_halves
from .subsets import Draws, member_subsets, row_samples
from .trimming import exchange, relaxed

_MAX_ROUNDS = 3


class _Round(NamedTuple):
    model: Model
    optimum: Optimum
    ill_conditioned: Array
    change: Array


def search(
    standardized: Standardized, criterion: Criterion, draws: Draws, plan: Plan, max_iter: int
) -> tuple[Any, Optimum]:
    """The best candidate ``(members, 1, ...)``, and the model whose coordinates it is in.

    If that fit is too thin for float32 to have ranked its rivals fairly, the search runs again in
    coordinates that make it round.
    """
    xp = namespace(standardized.standard)
    model = standardized.model
    members, size, n_rows = model.columns.shape
    small, large = row_samples(standardized, sample_sizes(size))
    subsets, padding = member_subsets(standardized, draws)
    own = None if padding is None else subsets
    has_categories = standardized.has_categories & standardized.usable
    halves = central_halves(standardized, small)
    task = Task(
        criterion,
        standardized.count,
        small,
        large,
        halves,
        own,
        padding,
        has_categories,
        standardized.usable,
    )

    def run(state: _Round, task: Task) -> tuple[_Round, Array]:
        model = when(state.ill_conditioned, Model.transformed, state.model, state.change)
        finalists = screen(model, task, subsets, draws, plan)
        optimum = _polish(model, task, finalists, plan, max_iter)
        weights = task.criterion.rough_weights(optimum.squares, optimum.threshold)
        ill_conditioned, change = model.reconditioning(optimum.params, weights, optimum.threshold)
        ill_conditioned = ill_conditioned & task.usable
        return _Round(model, optimum, ill_conditioned, change), ~ill_conditioned

    params_shape = (size,) if isinstance(model, RegressionModel) else (size, size)
    zeros = [
        full((members, 1, *tail), 0.0, model.columns) for tail in (params_shape, (n_rows,), ())
    ]
    no = full((members,), False, model.columns)
    blank = Optimum(*zeros, xp.astype(no, xp.int32), no)  # type: ignore[call-arg]
    identity = xp.broadcast_to(eye(size, model.columns), (members, size, size))
    end = iterate(run, _Round(model, blank, no, identity), task, max_iter=_MAX_ROUNDS)[0]
    return end.model, end.optimum


def _polish(model: Model, task: Task, finalists: Array, plan: Plan, max_iter: int) -> Optimum:
    """Converge the finalists far enough to tell them apart, and then the best one fully."""
    xp = namespace(finalists)
    sampled = model.on_rows(task.large).with_products()
    criterion = task.criterion_for(sampled)
    if plan.trims:
        restart = relaxed(sampled, criterion, finalists[:, :1, ...])
        finalists = xp.concat([finalists, restart], axis=1)
    threshold = xp.maximum(
        criterion.threshold(sampled.squares(finalists)), sampled.floor(finalists)
    )
    rough = plan.converge(
        sampled, criterion, finalists, threshold, max_iter=max_iter, tolerance=1e-3
    )

    params = rough.params
    if plan.trims:  # among more rows than the sample holds, one swap is too small to matter
        params = when(task.count <= sampled.columns.shape[-1], exchange, params, sampled, criterion)

    criterion = task.criterion
    squares = rough.squares if task.large is None and not plan.trims else model.squares(params)
    threshold = criterion.solve_threshold(squares, model.floor(params), rough.threshold)
    best = smallest(ranked(criterion.score(squares, threshold)), 1)
    params, threshold = gather(params, best), gather(threshold, best)
    del squares

    if isinstance(model, RegressionModel):
        params = when(task.has_categories, place_categories, params, model, criterion, threshold)
    end = plan.converge(model, criterion, params, threshold, max_iter=max_iter)
    threshold = criterion.solve_threshold(end.squares, model.floor(end.params), end.threshold)
    return end._replace(threshold=threshold, converged=rough.converged & end.converged)
