"""Stand-ins for a regression's errors: residuals of an efficient refit, corrected for leverage."""

from typing import NamedTuple

from .._backend import Array, clamp, namespace, repeat
from .._losses import resolve_loss
from .basis import moments_of, orthonormal, per_size, pseudo_inverse
from .members import FlatFit, at_ranks

_BIWEIGHT = resolve_loss("biweight")
_EFFICIENT_C = 4.685
_WIDENING = 4.0  # of the refit's loss, times k / n, as a fit to few rows rejects good ones
_N_STEPS = 4
_LEAST_SPARE = 1e-3  # of a row's degree of freedom
_HALF_RECENTRED = 0.03  # the k / n at which half of the refit's shift is kept


class StandIns(NamedTuple):
    """All in units of the fit's scale, and 0 for omitted rows."""

    u: Array
    gap: Array  # the refit's fitted values less the fit's
    weights: Array  # in the refit
    leverage: Array  # in the refit
    shares: Array  # of the rows in a mean, by the degrees of freedom that each has left
    spare: Array  # the mean of those degrees of freedom
    variance: Array  # the weighted mean of the squares


def rising(x: Array) -> Array:
    """From 0, through a half at 1, to 1. It starts flat, so that it soon fades."""
    return 1 - 1 / (1 + x**2)


def presence(rows: FlatFit) -> Array:
    """How far each row counts as regular, from 1 down to 0 for an outlier."""
    return _BIWEIGHT._weight((rows.u / _EFFICIENT_C) ** 2) * rows.used


def stand_ins(rows: FlatFit, fit_intercept: bool) -> StandIns:
    xp, start = namespace(rows.X), rows.u
    crowding = ((rows.X.shape[-1] + fit_intercept) / rows.count)[:, None]
    c = _EFFICIENT_C * (1 + _WIDENING * crowding)
    # A row that starts beyond c stays out, however far away it is.
    row_sizes = xp.sqrt(_BIWEIGHT._weight((start / c) ** 2)) * rows.used
    columns = orthonormal(rows.X, fit_intercept, row_sizes, rows.freq_weights)[1]

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights = _BIWEIGHT._weight(((start - state[0]) / c) ** 2)
        relative = per_size(per_size(weights, row_sizes), row_sizes)
        inverse = pseudo_inverse(moments_of(columns, rows.counted(relative)))[0]
        left = xp.where(relative > 0, start - state[0], 0.0)
        move = inverse @ (columns @ rows.counted(relative * row_sizes * left)[..., None])
        return state[0] + per_size((move.mT @ columns)[:, 0, :], row_sizes), relative, inverse

    zeros = xp.zeros_like(start)
    gap, relative, inverse = repeat(
        step, (zeros, zeros, rows.counted(columns) @ columns.mT), _N_STEPS
    )
    weights = relative * row_sizes**2
    leverage = clamp(relative * xp.sum(columns * (inverse @ columns), axis=1), 0.0, 1.0)
    total = rows.sum(weights)
    if fit_intercept:
        # Under skewed errors each estimator has its own centre, which the stand-ins must keep.
        shift = (rows.dot(weights, gap) / total)[:, None] * xp.astype(row_sizes > 0, gap.dtype)
        gap = gap - shift * (1 - rising(crowding / _HALF_RECENTRED))
    spare = clamp(1 - leverage, _LEAST_SPARE) * rows.used
    u = per_size(start - gap, xp.sqrt(spare))
    shares = spare / rows.sum(spare)[:, None]
    variance = rows.dot(weights, u**2) / total
    return StandIns(u, gap, weights, leverage, shares, rows.mean(spare), variance)


def new_error(rows: FlatFit, level: Array, *, fit_intercept: bool) -> tuple[Array, Array]:
    """In scales, a regular error's standard deviation, and the `level` quantile of its size."""
    xp, errors = namespace(rows.X), stand_ins(rows, fit_intercept)
    regular = errors.weights > 0
    shares = xp.where(regular, errors.shares, 0.0)
    deviation = xp.sqrt(rows.dot(shares, errors.u**2) / rows.sum(shares))
    count = rows.sum(xp.astype(regular, shares.dtype))[:, None]
    place = clamp(xp.minimum(xp.floor(level * (count + 1)), count) - 1, 0.0)
    sizes = xp.where(regular, xp.abs(errors.u), xp.inf)
    return deviation, at_ranks(sizes, place, rows.freq_weights)[:, 0]
