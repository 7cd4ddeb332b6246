"""What every loss offers."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from .._backend import (
    Array,
    as_float,
    clamp,
    is_array,
    namespace,
    numerics,
    on_input_device,
    row_dot,
    row_sum,
    to_library,
)
from .._util.pickles import Versioned

Powers = tuple[int, int, int]


class Loss(Versioned, ABC):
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
        return _at(lambda a, _: self._rho(a * a), u, c)

    def psi(self, u: Array, c: Array = 1.0) -> Array:
        """The derivative of `rho` in `u`."""

        def psi(a: Array, c: Array) -> Array:
            a = clamp(a, -1.0, 1.0)  # every psi is constant beyond c
            return 2 * a * self._slope(a * a) / c

        return _at(psi, u, c)

    def psi_prime(self, u: Array, c: Array = 1.0) -> Array:
        """The second derivative of `rho` in `u`."""
        return _at(lambda a, c: 2 * self._curvature(a * a) / c / c, u, c)

    def weight(self, u: Array, c: Array = 1.0) -> Array:
        """``psi(u) / u``, scaled to a maximum of 1."""
        return _at(lambda a, _: self._weight(a * a), u, c)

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
    def _expectations(self, powers: tuple[Powers, ...], c: np.ndarray, dim: int) -> np.ndarray:
        """For each ``(i, j, k)``, ``E[rho^i (d rho / d a)^j a^k]`` at ``a = d / c``.

        Here d^2 is chi-square on `dim` degrees of freedom.
        """

    def _expectation(self, powers: Powers, c: np.ndarray, dim: int) -> np.ndarray:
        return self._expectations((powers,), c, dim)[0]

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
        with numerics(t):
            return float(t[np.searchsorted(self._rho(t), 0.5)])

    def _relative_curvature(self, t: Array) -> Array:
        """`_curvature` in the units of `_weight`."""
        return self._curvature(t) / self._top_slope

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Loss) and (self.name, self._key) == (other.name, other._key)

    def __hash__(self) -> int:
        return hash((self.name, self._key))

    def __repr__(self) -> str:
        return f"<{self.name} loss>"


@on_input_device
def _at(function: Callable[[Array, Array], Array], u: Any, c: Any) -> Array:
    """``function(u / c, c)``, in the library and dtype of `u`, and NaN where `u` is."""
    u = as_float(u if is_array(u) else np.asarray(u))
    if isinstance(c, Real):
        c = float(c)
        if c <= 0:
            raise ValueError(f"c must be positive, not {c:g}.")
    else:
        u, c = to_library([u, as_float(c if is_array(c) else np.asarray(c))])
    xp = namespace(u)
    with numerics(u):
        a = u / c
        values = xp.where(xp.isnan(a), a, function(a, c))
    return values if values.ndim else values[()]
