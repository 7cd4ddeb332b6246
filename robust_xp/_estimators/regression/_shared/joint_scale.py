"""The coefficients and the scale of a convex M-estimator, solved together."""

from collections.abc import Callable
from typing import NamedTuple

from ...._backend import Array, clamp, full, iterate, namespace
from ...._core.criteria import Criterion
from ...._core.descent import Optimum
from ...._core.models import RegressionModel
from .steps import descend_unbounded

_TOLERANCE_64, _TOLERANCE_32 = 1e-9, 2e-5  # of the log threshold, in float64 and in float32
_MOST_GAIN, _BLIND_GAIN = 8.0, 2.0  # on the excess: a secant's limit, and where it points back


class _Secant(NamedTuple):
    """A search for the log of the threshold that the fit's own scale gives back."""

    params: Array
    trial: Array
    last: Array
    last_excess: Array
    low: Array
    high: Array
    converged: Array


def descend_with_scale(
    model: RegressionModel,
    criterion: Criterion,
    params: Array,
    threshold_of: Callable[..., Array],
    skip: Array,
    max_iter: int,
    *extras: Array,
) -> Optimum:
    """The minimum of `criterion` at its own ``threshold_of(model, criterion, params, *extras)``.

    Updating the two in turn can cycle. At a given threshold the criterion is convex, so this is a
    bracketed search in one variable instead.
    """
    xp = namespace(params)
    tolerance = _TOLERANCE_64 if params.dtype == xp.float64 else _TOLERANCE_32

    def advance(
        state: _Secant, model: RegressionModel, criterion: Criterion, *extras: Array
    ) -> tuple[_Secant, Array]:
        params, trial, last, last_excess, low, high, _ = state
        end = descend_unbounded(model, criterion, params, xp.exp(trial), max_iter=max_iter)
        excess = xp.log(threshold_of(model, criterion, end.params, *extras)) - trial
        low, high = xp.where(excess > 0, trial, low), xp.where(excess < 0, trial, high)
        gain = xp.where(trial == last, 1.0, (trial - last) / (last_excess - excess))
        # No long leaps, which could pass the solution nearest the start.
        proposal = trial + excess * xp.where(gain > 0, clamp(gain, high=_MOST_GAIN), _BLIND_GAIN)
        proposal = xp.where((proposal > low) & (proposal < high), proposal, (low + high) / 2)
        done = ~((xp.abs(excess) > tolerance) & (high - low > tolerance))
        proposal = xp.where(done, trial, proposal)
        return _Secant(end.params, proposal, trial, excess, low, high, end.converged), done[:, 0]

    first = xp.log(threshold_of(model, criterion, params, *extras))
    far = full(first.shape, xp.inf, first)
    start = _Secant(params, first, first, xp.zeros_like(first), -far, far, skip)
    end, n_iter, done = iterate(
        advance, start, model, criterion, *extras, max_iter=max_iter, done=skip
    )
    squares = model.squares(end.params)
    return Optimum(end.params, squares, xp.exp(end.last), n_iter, done & end.converged)
