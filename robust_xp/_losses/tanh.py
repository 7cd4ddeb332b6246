"""The hyperbolic tangent loss, whose expectations need quadrature."""

import math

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
    _knots = (_CORNER, 1.0)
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

    def _traceable(self, t: Array, derivative: int) -> Array:
        xp, function = namespace(t), (self._rho, self._slope, self._curvature)[derivative]
        inner, beyond = t < _CORNER**2, t >= 1
        middle = function(xp.where(inner | beyond, 0.5, t))
        value = xp.where(beyond, 0.0 if derivative else 1.0, middle)
        return xp.where(inner, self._top_slope if derivative else self._top_slope * t, value)


def _argument(t: Array) -> Array:
    """``rate (1 - a)``: beyond the corner, psi is proportional to the tanh of this."""
    return _RATE * (1 - namespace(t).sqrt(clamp(t, high=1.0)))
