"""The hyperbolic tangent loss, whose expectations need quadrature."""

import functools
import math

import numpy as np
from scipy import special

from .._backend import Array, clamp, namespace
from .base import Loss

# Hampel, Rousseeuw and Ronchetti's constants for a rejection point of 4 and a change-of-variance
# bound of 4.5, here in units of the rejection point.
_A, _B, _BOUND = 0.804598, 0.877210, 4.5
_CORNER = 1.634416 / 4
_RATE = 2 * math.sqrt((_BOUND - 1) * _B**2 / _A)
_HEIGHT = _CORNER / math.tanh(_RATE * (1 - _CORNER))
_TOP = _CORNER**2 / 2 + _HEIGHT / _RATE * math.log(math.cosh(_RATE * (1 - _CORNER)))


class Tanh(Loss):
    """The hyperbolic tangent loss of Hampel, Rousseeuw and Ronchetti (1981).

    psi is linear up to ``0.409 c`` and then falls to 0 at c as a hyperbolic tangent. The shape is
    theirs for a rejection point of 4 and a change-of-variance bound of 4.5.
    """

    name = "tanh"
    _key = ()
    _top_slope = 0.5 / _TOP

    def _rho(self, t: Array) -> Array:
        xp = namespace(t)
        outer = 1 - _HEIGHT / (_RATE * _TOP) * xp.log(xp.cosh(_argument(t)))
        return xp.where(t < _CORNER**2, t * self._top_slope, outer)

    def _slope(self, t: Array) -> Array:
        xp = namespace(t)
        outer = _HEIGHT * xp.tanh(_argument(t)) / xp.sqrt(t)
        return xp.where(t < _CORNER**2, 1.0, outer) * self._top_slope

    def _curvature(self, t: Array) -> Array:
        xp = namespace(t)
        outer = xp.where(t >= 1, 0.0, -_HEIGHT * _RATE / xp.cosh(_argument(t)) ** 2)
        return xp.where(t < _CORNER**2, 1.0, outer) * self._top_slope

    def _expectation(self, powers: tuple[int, int, int], c: np.ndarray, dim: int) -> np.ndarray:
        of_rho, of_slope, of_a = powers
        nodes, node_weights = _legendre_rule()
        # Each smooth piece, cut to where the distance has any probability.
        support = max(math.sqrt(dim) - 9, 0), math.sqrt(dim) + 10
        edges = np.clip(c[..., None] * np.array([0, _CORNER, 1, np.inf]), *support)
        width = np.diff(edges)[..., None]
        d = edges[..., :-1, None] + width * nodes
        log_density = special.xlogy(dim - 1, d) - d**2 / 2
        density = np.exp(log_density - (dim / 2 - 1) * math.log(2) - math.lgamma(dim / 2))
        a = d / c[..., None, None]
        values = self._rho(a**2) ** of_rho if of_rho else (2 * a * self._slope(a**2)) ** of_slope
        return np.sum(values * a**of_a * density * width * node_weights, axis=(-2, -1))


def _argument(t: Array) -> Array:
    return _RATE * (1 - namespace(t).sqrt(clamp(t, high=1.0)))


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(48)
    return (nodes + 1) / 2, weights / 2
