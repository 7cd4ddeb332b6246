"""Steps towards a root of ``sum(psi x) = 0``, shared by M and GM regression."""

from dataclasses import replace
from typing import NamedTuple

from ...._backend import Array, full, iterate, namespace, select, solve, weighted_moments
from ...._core.categories import undetermined
from ...._core.criteria import Criterion
from ...._core.descent import Optimum, descend
from ...._core.models import RegressionModel, ridged
from ...._native import Stage
from .solution import LEAST_FREEDOM

_MAX_ROUNDS = 12
WILD_RESIDUAL = 100.0  # residuals are clipped at so many c s, and so much farther each round


def newton_step(model: RegressionModel, params: Array, pull: Array, curvature: Array) -> Array:
    """`params` after the step that solves ``sum(curvature x x') step = sum(pull x)``.

    A coefficient that the rows with curvature leave free stays where it is.
    """
    xp = namespace(params)
    pull, curvature = model.counted(pull), model.counted(curvature)
    hessian = weighted_moments(model.design, curvature)[:, 0, ...]
    free = undetermined(model.design, curvature)
    free = select(xp.max(xp.abs(free), axis=(1, 2)) > LEAST_FREEDOM, free, xp.zeros_like(free))
    gradient = pull @ model.design.mT
    step = solve(ridged(hessian + free.mT @ free), (gradient - gradient @ free)[:, 0, :])
    return xp.concat([params[..., :-1] - step[:, None, :], params[..., -1:]], axis=-1)


@Stage
def weights_and_total(
    model: RegressionModel, criterion: Criterion, params: Array, threshold: Array
) -> tuple[Array, Array]:
    """The rows' weights under `params`, and the sum of the loss."""
    xp = namespace(params)
    largest = threshold[..., None] * (xp.finfo(params.dtype).max / 2)
    squares = xp.minimum(model.squares(params), largest)
    return criterion.weights(squares, threshold), criterion.total(squares, threshold)


class _Round(NamedTuple):
    params: Array
    threshold: Array
    radius: Array
    n_iter: Array
    converged: Array


@Stage
def descend_unbounded(
    model: RegressionModel, criterion: Criterion, params: Array, threshold: Array, *, max_iter: int
) -> Optimum:
    """`descend`, for a loss that is linear in its tails.

    One wild y would swamp the sum of such a loss and hide every gain. Only the sign of a residual
    in the tail counts, so the wild ones are drawn in, which changes nothing if they end in the same
    tail. If they do not, the descent goes on with them drawn in less.
    """
    xp = namespace(params)

    def run(state: _Round, model: RegressionModel, criterion: Criterion) -> tuple[_Round, Array]:
        residuals = model.residuals(state.params)
        bound = (state.radius * xp.sqrt(state.threshold))[..., None]
        wild = xp.abs(residuals) > bound
        drawn_in = xp.sign(residuals) * bound - state.params[..., :-1] @ model.design
        response = xp.where(wild, drawn_in, model.columns[:, -1:, :])
        tamed = replace(model, columns=xp.concat([model.design, response], axis=1))
        end = descend(tamed, criterion, state.params, state.threshold, max_iter=max_iter)

        same_side = (
            tamed.residuals(end.params) * xp.sign(residuals) > xp.sqrt(end.threshold)[..., None]
        )
        in_tail = same_side & (criterion.curvature(end.squares, end.threshold) == 0)
        held = xp.all(in_tail | ~wild, axis=(1, 2))
        n_iter = state.n_iter + end.n_iter
        state = _Round(
            end.params, end.threshold, WILD_RESIDUAL * state.radius, n_iter, end.converged & held
        )
        return state, held | ~end.converged

    no = full(threshold.shape[:1], False, threshold)
    start = _Round(
        params,
        threshold,
        full(threshold.shape, WILD_RESIDUAL, threshold),
        xp.astype(no, xp.int32),
        no,
    )
    end = iterate(run, start, model, criterion, max_iter=_MAX_ROUNDS)[0]
    return Optimum(end.params, model.squares(end.params), end.threshold, end.n_iter, end.converged)
