"""What every loss offers."""

import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._backend import Array, as_float, clamp, is_array, namespace, numerics, row_dot, row_sum


class Loss(ABC):
    """A loss rho and its derivatives, at a residual or distance `u` and a tuning constant `c`.

    The methods take arrays of any library. To define a loss, use `PiecewisePolynomial`.

    Attributes
    ----------
    name : str
    bounded : bool
        Whether rho stays at 1 beyond ``|u| = c``.
    """

    name: str
    bounded: bool = True
    # Whether weights never rise with |u|, which makes reweighting a descent.
    _concave: bool = True
    # The largest value of `_slope`.
    _top_slope: float
    _key: tuple[Any, ...]

    def rho(self, u: Array, c: Array = 1.0) -> Array:
        """The loss."""
        u = _as_floats(u)
        with numerics(u):
            return self._rho((u / c) ** 2)

    def psi(self, u: Array, c: Array = 1.0) -> Array:
        """The derivative of `rho` in `u`."""
        u = _as_floats(u)
        with numerics(u):
            slope = self._slope((u / c) ** 2)
            return namespace(u).where(slope == 0, 0.0, slope * u * (2 / c**2))

    def psi_prime(self, u: Array, c: Array = 1.0) -> Array:
        """The second derivative of `rho` in `u`."""
        u = _as_floats(u)
        with numerics(u):
            return self._curvature((u / c) ** 2) * (2 / c**2)

    def weight(self, u: Array, c: Array = 1.0) -> Array:
        """``psi(u) / u``, scaled to a maximum of 1."""
        u = _as_floats(u)
        with numerics(u):
            return self._weight((u / c) ** 2)

    # The estimators work on t = (u / c)^2, where the polynomial losses need no roots.

    @abstractmethod
    def _rho(self, t: Array) -> Array: ...

    @abstractmethod
    def _slope(self, t: Array) -> Array:
        """The derivative of rho in t."""

    @abstractmethod
    def _curvature(self, t: Array) -> Array:
        """``rho' + 2 t rho''`` in t: it is to psi' as `_slope` is to psi / u."""

    @abstractmethod
    def _expectation(self, powers: tuple[int, int, int], c: np.ndarray, dim: int) -> np.ndarray:
        """``E[rho^i (d rho / d a)^j a^k]`` for ``a = d / c``, with d^2 chi-square on `dim`."""

    def _weight(self, t: Array) -> Array:
        return self._slope(t) / self._top_slope

    def _total(self, t: Array) -> Array:
        """The sum of rho along the last axis."""
        return row_sum(self._rho(t))

    def _sums(self, t: Array) -> tuple[Array, Array]:
        """The sums of a bounded rho and of ``t rho'``."""
        t = clamp(t, high=1.0)
        return self._total(t), row_dot(t, self._slope(t))

    @functools.cached_property
    def _halfway(self) -> float:
        """The t at which rho is one half."""
        t = np.linspace(0, 1, 1001)
        return float(t[np.searchsorted(self._rho(t), 0.5)])

    def _bend(self, t: Array) -> Array:
        """`_curvature` in the units of `_weight`."""
        return self._curvature(t) / self._top_slope

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Loss) and (self.name, self._key) == (other.name, other._key)

    def __hash__(self) -> int:
        return hash((self.name, self._key))

    def __repr__(self) -> str:
        return f"<{self.name} loss>"


def _as_floats(u: Any) -> Array:
    return as_float(u if is_array(u) else np.asarray(u))
