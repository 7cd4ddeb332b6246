"""The least sum of absolute residuals, for a whole stack at once.

This is the Frisch-Newton interior-point method with Mehrotra's corrector. Unlike the simplex
method, it takes about the same few steps for every member, and ties cannot make it cycle.

A residual is split as ``above - below``, both positive, and its sign is relaxed to
``upper - lower``, two positive shares that sum to 1. At the minimum the signs are orthogonal to the
design, and the products ``above * lower`` and ``below * upper`` vanish.
"""

from typing import NamedTuple

from ...._backend import (
    Array,
    clamp,
    full,
    iterate,
    namespace,
    row_dot,
    row_sum,
    solve,
    weighted_moments,
)
from ...._core.models import RegressionModel, ridged
from ...._native import Stage
from .residuals import orthonormal_change

L1_RIDGE = 1e-9  # of the Hessian's diagonal, in float64; in float32 rounding is ridge enough
L1_LEAST_WEIGHT = 10  # over the mean residual: what the ridge is scaled by once the weights vanish
# How much of the way to the boundary a step goes, in float64 and in float32.
L1_BOLDNESS, L1_BOLDNESS_IN_FLOAT32 = 0.9995, 0.99
GAP_BELOW_NOISE = 64  # it stops once the duality gap is this far below a residual's rounding error


class _Point(NamedTuple):
    """An iterate, or a direction to move it in."""

    params: Array
    above: Array
    below: Array
    upper: Array
    lower: Array


def solver_bytes(n_rows: int, n_params: int) -> int:
    """About how much memory `least_absolute` holds for one member."""
    return n_rows * (256 + 48 * n_params)


@Stage
def least_absolute(model: RegressionModel, max_iter: int) -> tuple[Array, Array, Array]:
    """The minimiser ``(members, 1, q)``, each member's number of steps, and whether it converged.

    Where the minimum is not unique, the result lies inside the set of minimisers.
    """
    xp = namespace(model.columns)
    present = xp.any(model.design != 0, axis=1, keepdims=True)
    present = xp.astype(present, model.columns.dtype)
    change = orthonormal_change(model, present)
    model = model.transformed(change)

    params = model.fit(present)
    residuals = model.residuals(params)
    margin = (
        _mean(xp.abs(residuals), model.counted(present)) + xp.sqrt(model.floor(params))[..., None]
    )
    half = full(residuals.shape, 0.5, residuals)
    above, below = clamp(residuals, 0.0) + margin, clamp(-residuals, 0.0) + margin
    start = _Point(params, above, below, half, half)
    end, n_iter, converged = iterate(_advance, start, model, present, max_iter=max_iter)
    return end.params @ change, n_iter, converged


def _advance(point: _Point, model: RegressionModel, present: Array) -> tuple[_Point, Array]:
    xp, copies = namespace(present), model.counted(present)
    params, above, below, upper, lower = point
    weights = present * upper * lower / (above * upper + below * lower)
    # Where the minimum is not unique, the curvature along the flat edges vanishes. The ridge keeps
    # rounding error from moving the fit along them, and so must not vanish with the weights.
    unit = _mean(weights, copies) + L1_LEAST_WEIGHT / _mean(above + below, copies)
    ridge = L1_RIDGE if params.dtype == xp.float64 else 0.0
    hessian = ridged(weighted_moments(model.design, model.counted(weights) / unit), ridge)
    imbalance = (upper - lower) / 2
    residuals = model.residuals(params)

    def direction(for_above: Array, for_below: Array) -> _Point:
        """Newton's step towards the given values of the two products, over their shares."""
        pull = residuals - for_above + for_below
        step = solve(hessian, model.counted(weights * pull + imbalance) @ model.design.mT / unit)
        shift = weights * (pull - step @ model.design)
        return _Point(
            xp.concat([-step, xp.zeros_like(params[..., -1:])], axis=-1),
            present * (for_above - above + above * (shift / lower)),
            present * (for_below - below - below * (shift / upper)),
            shift,
            -shift,
        )

    none = full((), 0.0, present)
    affine, gap = direction(none, none), _gap(point, copies)
    target = gap * (_gap(_moved(point, affine, 1.0), copies) / gap) ** 3
    corrected = direction(
        (target - affine.above * affine.lower) / lower,
        (target - affine.below * affine.upper) / upper,
    )
    moved = _moved(
        point, corrected, L1_BOLDNESS if params.dtype == xp.float64 else L1_BOLDNESS_IN_FLOAT32
    )
    resolved = xp.sqrt(model.floor(moved.params)) / GAP_BELOW_NOISE
    return moved, ~(_gap(moved, copies)[..., 0] > resolved)[:, 0]


def _moved(point: _Point, step: _Point, boldness: float) -> _Point:
    """`point` after `step`, cut to a share `boldness` of the way to where a part would be 0."""
    xp = namespace(point.params)

    def length(*ratios: Array) -> Array:
        steepest = -xp.min(xp.minimum(*ratios), axis=-1, keepdims=True)
        return 1 / clamp(steepest / boldness, 1.0)

    primal = length(step.above / point.above, step.below / point.below)
    dual = length(step.upper / point.upper, step.lower / point.lower)
    lengths = (primal, primal, primal, dual, dual)
    return _Point(*(x + t * dx for x, t, dx in zip(point, lengths, step, strict=True)))


def _gap(point: _Point, copies: Array) -> Array:
    return _mean(point.above * point.lower + point.below * point.upper, copies) / 2


def _mean(x: Array, copies: Array) -> Array:
    return (row_dot(x, copies) / row_sum(copies))[..., None]
