"""From hundreds of candidates to a few finalists, on a sample of the rows and in float32."""

from typing import NamedTuple

from .._backend import (
    Array,
    arange,
    gather,
    map_candidates,
    namespace,
    repeat,
    select,
    smallest,
    when,
)
from .._native import Stage
from .categories import nonsingular_subsets
from .criteria import Criterion
from .models import Model, MomentModel
from .plans import Plan, Round
from .rows import Rows
from .standardize import is_crowd
from .subsets import SPARE_NUMBERS, Draws

DISTINCT_AMONG = 4  # the best k distinct candidates are sought among the best 4 k
SAME_SCORE = 1e-5  # a relative gap that float32 cannot tell from none
REPEATED_SCORE = 1e30  # ranks a repeat behind every distinct candidate, but before a failed one


class Task(NamedTuple):
    """What a search knows about each member before it starts."""

    criterion: Criterion
    rows: Rows
    small: Array | None  # the rows that rank candidates; None for all
    large: Array | None  # the rows that finalists converge on
    halves: Array
    subsets: Array | None  # None if all members share them
    padding: Array | None
    has_categories: Array
    usable: Array


class _Pool(NamedTuple):
    params: Array
    threshold: Array


def screen(model: MomentModel, task: Task, subsets: Array, draws: Draws, plan: Plan) -> Array:
    """The finalists among the random candidates and the deterministic starts."""
    xp = namespace(model.columns)
    precise = model.on_rows(task.small)
    sampled = (precise.in_float32() if plan.in_float32 else precise).with_products(rough=True)
    criterion = task.criterion.on_sample(sampled, task.rows)
    starts = _pool(sampled, criterion, sampled.fit(xp.astype(task.halves, sampled.columns.dtype)))

    source, subsets = _elemental_rows(model, task, subsets, draws)
    if source is model and task.small is None:
        source = sampled
    elif plan.in_float32:
        source = source.in_float32()
    reference = xp.min(ranked(starts.threshold), axis=-1, keepdims=True)
    scores = _first_scores(source, sampled, criterion, reference, subsets)
    if task.padding is not None:
        scores = xp.where(task.padding, xp.inf, scores)
    shortlist = gather(subsets, smallest(scores, plan.shortlist))

    drawn = _pool(sampled, criterion, source.fit_subsets(shortlist))
    pool = _joined(starts._replace(threshold=starts.threshold * plan.handicap), drawn)
    for round_ in plan.rounds:
        pool = _run_round(sampled, criterion, pool, round_)
    return (
        _in_full_precision(precise, sampled, criterion, pool, starts)
        if plan.in_float32
        else pool.params
    )


def screen_from(model: Model, criterion: Criterion, params: Array, plan: Plan) -> _Pool:
    """The finalists among any model's candidates `params`, with their thresholds."""
    pool = _pool(model, criterion, params)
    for round_ in plan.rounds:
        pool = _run_round(model, criterion, pool, round_)
    return pool


def _first_scores(
    source: MomentModel,
    sampled: MomentModel,
    criterion: Criterion,
    reference: Array,
    subsets: Array,
) -> Array:
    """A rough score, on the `sampled` rows, for the fit to each subset of the rows of `source`."""

    def score(members: tuple[MomentModel, MomentModel, Criterion, Array], subsets: Array) -> Array:
        source, sampled, criterion, reference = members
        return rough_scores(sampled, criterion, source.fit_subsets(subsets), reference)

    members = source, sampled, criterion, reference
    return ranked(map_candidates(score, members, subsets, bytes_each=_candidate_bytes(sampled)))


@Stage
def rough_scores(model: Model, criterion: Criterion, params: Array, reference: Array) -> Array:
    """Each candidate's rough score. A kernel finds it without storing the squares."""
    return criterion.rough_score(model.squares(params), reference)


def _in_full_precision(
    precise: MomentModel, sampled: MomentModel, criterion: Criterion, pool: _Pool, starts: _Pool
) -> Array:
    xp = namespace(pool.params)
    # Clipped rows can pass for a tight cluster, so the most central start stays a finalist.
    crowded = is_crowd(precise.is_far_in_float32(), precise.freq_weights)
    last = (
        select(~crowded, x[:, -1:, ...], central[:, :1, ...])
        for x, central in zip(pool, starts, strict=True)
    )
    params, threshold = _joined(_Pool(*(x[:, :-1, ...] for x in pool)), _Pool(*last))
    # Refit from the weights: float32 parameters are too coarse for far rows and singular shapes.
    squares = sampled.squares(params)
    threshold = xp.maximum(criterion.update_threshold(squares, threshold), sampled.floor(params))
    weights = criterion.rough_weights(squares, threshold)
    return precise.fit(*(xp.astype(x, precise.columns.dtype) for x in (weights, params)))


def _joined(first: _Pool, second: _Pool) -> _Pool:
    xp = namespace(first.params)
    return _Pool(*(xp.concat(pair, axis=1) for pair in zip(first, second, strict=True)))


def _candidate_bytes(model: Model) -> int:
    _, size, n_rows = model.columns.shape
    return model.bytes_per_square * n_rows + 12 * size * size  # and three float32 matrices


def _elemental_rows(
    model: MomentModel, task: Task, subsets: Array, draws: Draws
) -> tuple[MomentModel, Array]:
    """The subsets, rebuilt for members with dummy columns, and a model that holds their rows."""
    xp = namespace(model.columns)
    subsets = subsets if task.subsets is None else task.subsets

    def rebuild(subsets: Array, design: Array, rows: Rows, sample: Array | None) -> Array:
        # Only the rows in use are numbered, so that omitting rows is the same as deleting them.
        count, shape = rows.n_used, (subsets.shape[0], -1)
        if rows.valid is not None:
            ranks = xp.cumulative_sum(xp.astype(rows.valid, subsets.dtype), axis=-1) - 1
            subsets = xp.reshape(gather(ranks, xp.reshape(subsets, shape)), subsets.shape)
            in_use = xp.argsort(xp.astype(~rows.valid, xp.int8), axis=-1, stable=True)
            size = design.shape[-1] if sample is None else sample.shape[-1]
            sample = in_use if sample is None else select(count > size, sample, in_use[:, :size])
        if sample is not None:
            design, size = gather(design, sample, axis=-1), sample.shape[-1]
            count, subsets = xp.where(count > size, size, count), subsets % size
        found = nonsingular_subsets(design, count, subsets, draws.numbers[:, -SPARE_NUMBERS])
        if sample is None:
            return found
        return xp.reshape(gather(sample, xp.reshape(found, shape)), found.shape)

    if model.fits_categories:
        needed = task.has_categories & (task.rows.n_used > draws.n_listed)
        subsets = when(needed, rebuild, subsets, model.design, task.rows, task.large)
    n_sets, n_subsets, subset_size = subsets.shape
    if model.columns.shape[-1] <= n_subsets * subset_size:
        return model, subsets
    places = xp.reshape(arange(n_subsets * subset_size, subsets), (1, n_subsets, subset_size))
    return model.on_rows(xp.reshape(subsets, (n_sets, -1))), places


def _pool(model: Model, criterion: Criterion, params: Array) -> _Pool:
    """The candidates, each with a first guess at its threshold."""
    xp = namespace(params)

    def threshold(members: tuple[Model, Criterion], params: Array) -> Array:
        model, criterion = members
        return xp.maximum(criterion.threshold(model.squares(params)), model.floor(params))

    bytes_each = _candidate_bytes(model)
    return _Pool(
        params, map_candidates(threshold, (model, criterion), params, bytes_each=bytes_each)
    )


def _run_round(model: Model, criterion: Criterion, pool: _Pool, round_: Round) -> _Pool:
    xp = namespace(model.columns)

    def improve(members: tuple[Model, Criterion], pool: _Pool) -> tuple[Array, Array, Array]:
        model, criterion = members

        def reweight(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            params, threshold, squares = state
            params = model.fit(criterion.rough_weights(squares, threshold), params)
            squares = model.squares(params)
            threshold = xp.maximum(
                criterion.update_threshold(squares, threshold), model.floor(params)
            )
            return params, threshold, squares

        params, threshold, squares = repeat(
            reweight, (*pool, model.squares(pool.params)), round_.steps
        )
        threshold = xp.maximum(criterion.refine_threshold(squares, threshold), model.floor(params))
        return params, threshold, model.penalized(criterion.score(squares, threshold), params)

    params, threshold, scores = map_candidates(
        improve, (model, criterion), pool, bytes_each=2 * _candidate_bytes(model)
    )
    best = _best_distinct(ranked(scores), round_.keep)
    return _Pool(gather(params, best), gather(threshold, best))


def ranked(scores: Array) -> Array:
    """The scores, with those of failed candidates last."""
    xp = namespace(scores)
    return xp.where(xp.isnan(scores), xp.inf, scores)


def _best_distinct(scores: Array, count: int) -> Array:
    """The best candidates. One that only repeats the score of a better one goes to the back."""
    xp = namespace(scores)
    order = smallest(scores, DISTINCT_AMONG * count)
    scores = gather(scores, order)
    previous = xp.concat([xp.full_like(scores[:, :1], -xp.inf), scores[:, :-1]], axis=1)
    repeats = scores - previous < SAME_SCORE * scores
    return gather(order, smallest(xp.where(repeats, REPEATED_SCORE, scores), count))
