"""Local search for the trimmed criteria, whose state is a set of h rows."""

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
    tree_map,
    weighted_moments,
)
from .._losses.chi import chi2_quantile
from .criteria import Criterion
from .descent import Optimum
from .models import Model, RegressionModel, epsilon, ridged

_BORDER_ROWS = 6  # on each side of the set, among which exchanges are tried
_MOST_EXCHANGES = 12


class _Concentration(NamedTuple):
    params: Array
    squares: Array
    level: Array
    score: Array
    weights: Array


def concentrate(
    model: Model,
    criterion: Criterion,
    params: Array,
    level: Array,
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
        level = criterion.settle(squares, model.floor(params))
        score = criterion.score(squares, level)
        return _Concentration(params, squares, level, score, criterion.weights(squares, level))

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
        settled = xp.all(stuck & (stretch == 1), axis=-1)
        return (new, xp.where(stuck, clamp(stretch / 2, 1.0), stretch)), settled

    start = at(params, model, criterion)
    n_covered = xp.sum(start.weights * xp.astype(start.squares > 0, params.dtype), axis=-1)
    stretch = full(level.shape, 1.0, level)
    if isinstance(model, RegressionModel):
        stretch = xp.where(n_covered > 200, 4.0, stretch)
    (end, _), n_iter, converged = iterate(
        advance, (start, stretch), model, criterion, max_iter=max_iter
    )
    return Optimum(end.params, end.squares, end.level, n_iter, converged)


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
        level = xp.maximum(criterion.level(squares), model.floor(params))
        return model.fit(criterion.rough_weights(squares, reach * level), params)

    return repeat(refit, params, 2)


def exchange(params: Array, model: Model, criterion: Criterion) -> Array:
    """Swap one covered row for one trimmed row while that lowers the objective (Hawkins 1994).

    It leaves most local minima of the C-steps. MCD minimises the determinant of the rows' moments,
    and LTS that over the determinant of the design's, and a swap changes both in closed form.
    """
    xp = namespace(params)
    squares = model.squares(params)
    weights = criterion.weights(squares, criterion.level(squares))
    members, n_candidates, n_rows = weights.shape

    # Each candidate is a member of its own, so that it stops in its own time.
    def spread(x: Array) -> Array:
        x = xp.broadcast_to(x[:, None, ...], (members, n_candidates, *x.shape[1:]))
        return xp.reshape(x, (members * n_candidates, *x.shape[2:]))

    n_design = model.columns.shape[1] - 1 if isinstance(model, RegressionModel) else 0
    weights = iterate(
        lambda weights, columns: _swap(weights, columns, n_design),
        xp.reshape(weights, (-1, n_rows)),
        spread(model.columns),
        max_iter=_MOST_EXCHANGES,
    )[0]
    return model.fit(xp.reshape(weights, squares.shape), params)


def _swap(weights: Array, columns: Array, n_design: int) -> tuple[Array, Array]:
    xp = namespace(weights)
    moments = weighted_moments(columns, weights[:, None, :])[:, 0, ...]
    scores = inverse_cholesky(ridged(moments)) @ columns
    in_design = xp.astype(arange(columns.shape[1], columns) < n_design, scores.dtype)
    parts = xp.stack([xp.ones_like(in_design), in_design])
    leverages = parts @ (scores * scores)

    # What adding or removing each row alone would multiply the two determinants by.
    alone = 1 + (1 - 2 * weights[:, None, :]) * leverages
    ratio = xp.where(leverages[:, 0, :] > 0, alone[:, 0, :] / clamp(alone[:, 1, :], 1e-4), 1e9)
    leaving = smallest(ratio + 1e10 * (1 - weights), _BORDER_ROWS)
    entering = smallest(ratio + 1e10 * weights, _BORDER_ROWS)

    out, into = gather(scores.mT, leaving), gather(scores.mT, entering)
    both = [
        (1 - row_dot(out, out * part))[..., None] * (1 + row_dot(into, into * part))[:, None, :]
        + ((out * part) @ into.mT) ** 2
        for part in (parts[0, :], parts[1, :])
    ]
    allowed = (gather(weights, leaving)[..., None] > gather(weights, entering)[:, None, :]) & (
        both[1] > 1e-3
    )
    ratio = xp.reshape(xp.where(allowed, both[0] / both[1], 2.0), (weights.shape[0], -1))
    best = smallest(xp.where(xp.isnan(ratio), 2.0, ratio), 1)
    pays = gather(ratio, best) < 1 - 1e-4
    rows = arange(weights.shape[-1], weights)
    size = entering.shape[-1]
    swapped = (rows == gather(leaving, best // size)) | (rows == gather(entering, best % size))
    return xp.where(swapped & pays, 1 - weights, weights), ~pays[:, 0]
