"""Least squares on the dummies Z of some factors.

Z is never formed, so memory follows the rows. Arrays have the rows on their last axis, and effects
have the levels of all factors there, one factor after another.
"""

from typing import NamedTuple

import numpy as np

from ...._backend import Array, namespace, row_dot
from ...._backend.factors import Factor

MOST_CG_STEPS = 2000  # a well-connected design needs under ten
_ROUNDING = 1e-13  # a sum this small, relative to its terms, is rounding error


Factors = tuple[Factor, ...]  # the one with the most levels is first


def split_effects(factors: Factors, effects: Array) -> list[Array]:
    ends = np.cumsum([factor.n_levels for factor in factors]).tolist()
    return [effects[..., a:b] for a, b in zip([0, *ends], ends, strict=False)]


def at_rows(factors: Factors, effects: Array) -> Array:
    """``Z a``."""
    parts = map(Factor.at_rows, factors, split_effects(factors, effects))
    return sum(parts, start=next(parts))


def level_sums(factors: Factors, x: Array) -> Array:
    """``Z' x``."""
    return namespace(x).concat([factor.sums(x) for factor in factors], axis=-1)


def reciprocal(x: Array) -> Array:
    """``1 / x`` where x is positive, and 0 elsewhere."""
    xp = namespace(x)
    return xp.where(x > 0, 1 / xp.where(x > 0, x, 1.0), 0.0)


class Projection(NamedTuple):
    effects: Array
    residuals: Array
    converged: bool


def project(factors: Factors, columns: Array, weights: Array, tolerance: float) -> Projection:
    """Weighted least squares of each of the `columns` ``(k, n)`` on Z.

    The first factor is eliminated exactly, by weighted means. The others' normal equations are
    solved by conjugate gradients with Jacobi's preconditioner, until the gradient has fallen by
    the factor `tolerance`. A level without weight gets the effect 0.
    """
    xp, first, others = namespace(columns), factors[0], factors[1:]
    shares = weights * first.at_rows(reciprocal(first.sums(weights)))

    def demeaned(x: Array) -> tuple[Array, Array]:
        means = first.sums(shares * x)
        return means, x - first.at_rows(means)

    means, residuals = demeaned(columns)
    if not others:
        return Projection(means, residuals, True)

    rounding, residuals = demeaned(residuals)  # which the other factors could never remove
    means = means + rounding
    preconditioner = reciprocal(level_sums(others, weights))
    gradient = level_sums(others, weights * residuals)
    direction, effects = preconditioner * gradient, xp.zeros_like(gradient)
    size = row_dot(direction, gradient)
    noise = _ROUNDING * level_sums(others, weights * xp.abs(residuals))
    goal = xp.maximum(tolerance**2 * size, row_dot(preconditioner * noise, noise))
    for _ in range(MOST_CG_STEPS):
        moving = size > goal
        if not bool(xp.any(moving)):
            break
        shift, change = demeaned(at_rows(others, direction))
        step = xp.where(moving, size * reciprocal(row_dot(weights * change, change)), 0.0)[:, None]
        effects, means = effects + step * direction, means - step * shift
        residuals = residuals - step * change
        gradient = level_sums(others, weights * residuals)
        previous, size = size, row_dot(preconditioner * gradient, gradient)
        direction = preconditioner * gradient + (size * reciprocal(previous))[:, None] * direction
    converged = not bool(xp.any(size > goal))
    return Projection(xp.concat([means, effects], axis=-1), residuals, converged)
