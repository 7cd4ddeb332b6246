"""The forward search itself: a subset that grows by one row a step, refitted each time."""

from typing import NamedTuple

from ..._backend import (
    Array,
    arange,
    clamp,
    full,
    inverse_cholesky,
    kth_smallest,
    namespace,
    row_dot,
    squared_lengths,
    squared_norms,
    weighted_moments,
)
from ..._backend.loops import scan
from ..._core.models import MomentModel, RegressionModel, ScatterModel, epsilon
from ..._core.models.moments import ridged
from ..._core.rows import Rows
from ..._estimators.regression._shared.solution import ON_PLANE


class Step(NamedTuple):
    """The classical fit to one subset, in the model's coordinates."""

    params: Array  # one candidate
    variance: Array  # of a regression's errors, (members, 1); 1 for a scatter
    squares: Array  # every row's, studentised: the nearest make the next subset


class Path(NamedTuple):
    """The steps are on the second axis. A member with omitted rows repeats its last."""

    sizes: Array
    params: Array
    statistic: Array
    entry: Array  # for each row, the last step that it was outside at; -1 if there is none


def nearest(squares: Array, size: Array, rows: Rows) -> Array:
    """Exactly `size` rows of each member, those of the least `squares`. Ties go to the first."""
    xp = namespace(squares)
    largest = float(xp.finfo(squares.dtype).max)
    squares = rows.kept(xp.where(squares < largest, squares, largest), xp.inf)
    edge = kth_smallest(squares, size - 1)[:, None]
    below, tied = squares < edge, squares == edge
    room = size - xp.count_nonzero(below, axis=-1)
    return below | (
        tied & (xp.cumulative_sum(xp.astype(tied, size.dtype), axis=-1) <= room[:, None])
    )


def refit(model: MomentModel, previous: Array, inside: Array) -> Step:
    weights = namespace(previous).astype(inside, previous.dtype)[:, None, :]
    if isinstance(model, RegressionModel):
        return _least_squares(model, previous, weights)
    assert isinstance(model, ScatterModel)
    moments = model.moments(weights)
    size, params = moments[..., 0, 0], model.from_moments(moments, None)
    whitener = model.shape(params).whitener * ((size - 1) / size)[..., None, None] ** 0.5
    return Step(
        params, full(size.shape, 1.0, size), squared_norms(whitener, model.columns)[:, 0, :]
    )


def _least_squares(model: RegressionModel, previous: Array, weights: Array) -> Step:
    """Residuals are divided by their own spread, or a good leverage point would enter last."""
    xp, design = namespace(weights), model.design
    whitener = inverse_cholesky(ridged(weighted_moments(design, weights)[:, 0, ...]))
    scores = whitener @ design
    # A step from the last fit loses no digits to a response that is nearly on the plane.
    change = (weights * model.residuals(previous)) @ scores.mT @ whitener
    params = xp.concat([previous[..., :-1] - change, previous[..., -1:]], axis=-1)
    squares, floor = model.squares(params), ON_PLANE * model.floor(params)
    spare = clamp(xp.sum(weights, axis=-1) - model.n_design, 1.0)
    variance = row_dot(weights, xp.where(weights > 0, squares, 0.0)) / spare
    spread = 1 + (1 - 2 * weights[:, 0, :]) * squared_lengths(scores)
    unit = xp.maximum(variance, floor) * clamp(spread, epsilon(spread) ** 0.5)
    return Step(params, variance, squares[:, 0, :] / unit)


def search(model: MomentModel, rows: Rows, params: Array, inside: Array, n_steps: int) -> Path:
    """The path from the subset `inside`, and from `params` near its fit."""
    xp = namespace(params)

    def advance(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        params, inside, size, entry, index = state
        step = refit(model, params, inside)
        # A fit that overflowed can rank nothing, so the subset keeps its rows.
        squares = xp.where(xp.isnan(step.squares) & inside, 0.0, step.squares)
        least = xp.min(rows.kept(xp.where(inside, xp.inf, squares), xp.inf), axis=-1)
        statistic = xp.where(size < rows.n_used, xp.sqrt(least), xp.nan)
        grown = xp.minimum(size + 1, rows.n_used)
        entry = xp.where(inside, entry, index[:, None])
        state = step.params, nearest(squares, grown, rows), grown, entry, index + 1
        return state, (size, step.params[:, 0, ...], statistic)

    index_type = arange(1, params).dtype
    size = xp.astype(xp.count_nonzero(inside, axis=-1), index_type)
    first = params, inside, size, full(inside.shape, -1, params, index_type), 0 * size
    last, records = scan(advance, first, n_steps)
    return Path(*records, last[3])  # type: ignore[call-arg]
