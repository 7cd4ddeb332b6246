"""The hyperbolic tangent loss, whose expectations need quadrature."""

import functools
import math

import numpy as np

from .._backend import Array, clamp, namespace
from .base import Loss, Powers
from .chi import moment_below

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

    def _expectations(self, powers: tuple[Powers, ...], c: np.ndarray, dim: int) -> np.ndarray:
        nodes, node_weights = _legendre_rule()
        # The two smooth pieces, cut to where the distance has any probability.
        support = max(math.sqrt(dim) - 6, 0), math.sqrt(dim) + 8
        edges = np.clip(c[..., None] * np.array([0, _CORNER, 1]), *support)
        width = np.diff(edges)[..., None]
        d = np.maximum(edges[..., :-1, None] + width * nodes, 1e-300).reshape(
            *c.shape, 2 * nodes.size
        )
        log_constant = (1 - dim / 2) * math.log(2) - math.lgamma(dim / 2)
        density = np.exp(log_constant + (dim - 1) * np.log(d) - d**2 / 2)
        mass = density * (width * node_weights).reshape(d.shape)
        a = d / c[..., None]
        rho = self._rho(a**2) if any(i for i, _, _ in powers) else a
        psi = 2 * a * self._slope(a**2) if any(j for _, j, _ in powers) else a

        def expectation(of_rho: int, of_slope: int, of_a: int) -> np.ndarray:
            inside = np.vecdot(math.prod([rho] * of_rho + [psi] * of_slope + [a] * of_a), mass)
            if of_slope:
                return inside
            beyond = moment_below(of_a, np.inf, dim) - moment_below(of_a, c, dim)
            return inside + beyond / c**of_a

        return np.stack([expectation(*each) for each in powers])


def _argument(t: Array) -> Array:
    return _RATE * (1 - namespace(t).sqrt(clamp(t, high=1.0)))


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(36)
    return (nodes + 1) / 2, weights / 2
