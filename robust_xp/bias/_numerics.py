"""Quadrature, roots and maxima, each for a whole array of problems at once."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

Function = Callable[[np.ndarray], np.ndarray]

FAR = 1e9  # stands in for an infinite distance

_legendre = functools.cache(special.roots_legendre)


def gauss(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights."""
    nodes, weights = _legendre(count)
    half = (high - low) / 2
    return low + half * (nodes + 1), half * weights


def polar_angles(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and probabilities for the angle between a normal vector and the first axis."""
    if dim == 1:
        return np.array([0.0, np.pi]), np.array([0.5, 0.5])
    spread = min(np.pi / 2, 7 / np.sqrt(dim))
    angles, weights = gauss(np.pi / 2 - spread, np.pi / 2 + spread, count)
    weights = weights * np.sin(angles) ** (dim - 2)
    return angles, weights / weights.sum()


def radius_range(dim: int) -> tuple[float, float]:
    """The lengths between which a normal vector lies, but for a probability of 1e-13 each side."""
    low, high = special.gammaincinv(dim / 2, 1e-13), special.gammainccinv(dim / 2, 1e-13)
    return np.sqrt(2 * low), np.sqrt(2 * high)


def bisect(function: Function, low: ArrayLike, high: ArrayLike, steps: int = 48) -> np.ndarray:
    """Where `function` turns from negative, on the side of `low`, to positive."""
    low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    for _ in range(steps):
        middle = (low + high) / 2
        below = function(middle) < 0
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def peak(
    function: Function, grid: np.ndarray, rounds: int, count: int = 9
) -> tuple[np.ndarray, np.ndarray]:
    """The largest value of `function` along the last axis of `grid`, and its argument.

    Each round lays a finer grid of `count` (odd) points around the best point. Bias often peaks at
    a corner or just before a jump, where methods that assume smoothness fail.
    """
    steps = np.linspace(0, 1, count // 2 + 1)
    for _ in range(rounds + 1):
        values = function(grid)
        grid = np.broadcast_to(grid, values.shape)
        best = np.argmax(values, axis=-1, keepdims=True)
        left, top, right = (
            np.take_along_axis(grid, np.clip(best + side, 0, grid.shape[-1] - 1), axis=-1)
            for side in (-1, 0, 1)
        )
        grid = np.concat([top + (left - top) * steps[:0:-1], top + (right - top) * steps], axis=-1)
        # At an end, half of the new grid would be one point, which leaves it no neighbours.
        at_end = (left == top) | (right == top)
        grid = np.where(at_end, left + (right - left) * np.linspace(0, 1, count), grid)
    return values.max(axis=-1), top[..., 0]
