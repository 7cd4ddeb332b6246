"""What every loss offers."""

import functools
from collections.abc import Callable
from numbers import Real
from typing import ClassVar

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
from .chi import moment_below, quadrature

Powers = tuple[int, int, int]


class Loss(Versioned):
    """A loss rho and its derivatives, at a residual or distance `u` and a tuning constant `c`.

    The methods take arrays of any library, and JAX and PyTorch can differentiate them.

    To define a loss, subclass this and write any of `rho`, `psi` and `weight` for NumPy arrays,
    with c as the scale of u. Constant factors do not matter. The estimators, and the methods that
    you leave out, use its `Tabulated` form.

    Attributes
    ----------
    name : str
        For summaries and messages; by default the class's own, in lower case.
    bounded : bool
        Whether rho levels off. Set it to False in a subclass whose rho does not.

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> class Welsch(rx.losses.Loss):
    ...     def rho(self, u, c=1.0):
    ...         return 1 - np.exp(-((u / c) ** 2))
    >>> round(rx.tuning_constant(Welsch(), efficiency=0.95), 4)
    2.9846
    """

    name: str
    bounded: bool = True
    # `Tabulated`, which is a subclass, so the package supplies it once both are defined.
    _tabulate: ClassVar[Callable[["Loss"], "Loss"]]
    # Whether weights never rise with |u|, so that each step of reweighting lowers the sum of rho.
    _concave: bool = True
    # The largest value of `_slope`.
    _top_slope: float
    # The |u| / c beyond which psi is constant: 0 for a bounded loss, whose rho is then 1.
    _reach: float = 1.0
    # The values of |u| / c between which rho is smooth, up to `_reach`.
    _knots: tuple[float, ...] = (1.0,)
    # With the name, what makes two losses equal.
    _key: tuple[object, ...]

    def rho(self, u: Array, c: Array = 1.0) -> Array:
        """The loss at `u`.

        Parameters
        ----------
        u : array
            The residuals over their scale, or the distances.
        c : float or array
            The tuning constant, which broadcasts against `u`.
        """
        loss = self._resolved()
        return _at(lambda a, _: loss._traceable(a * a, 0), u, c)

    def psi(self, u: Array, c: Array = 1.0) -> Array:
        """The derivative of `rho` in `u`.

        Parameters
        ----------
        u : array
            The residuals over their scale, or the distances.
        c : float or array
            The tuning constant, which broadcasts against `u`.
        """
        loss = self._resolved()

        def psi(a: Array, c: Array) -> Array:
            xp, reach = namespace(a), loss._reach
            a = xp.where(a > reach, reach, xp.where(a < -reach, -reach, a))
            return 2 * a * loss._traceable(a * a, 1) / c

        return _at(psi, u, c)

    def psi_prime(self, u: Array, c: Array = 1.0) -> Array:
        """The second derivative of `rho` in `u`.

        Parameters
        ----------
        u : array
            The residuals over their scale, or the distances.
        c : float or array
            The tuning constant, which broadcasts against `u`.
        """
        loss = self._resolved()
        return _at(lambda a, c: 2 * loss._traceable(a * a, 2) / c / c, u, c)

    def weight(self, u: Array, c: Array = 1.0) -> Array:
        """``psi(u) / u`` for the tuning constant `c`, scaled to a maximum of 1.

        Parameters
        ----------
        u : array
            The residuals over their scale, or the distances.
        c : float or array
            The tuning constant, which broadcasts against `u`.
        """
        loss = self._resolved()
        return _at(lambda a, _: loss._traceable_weight(a * a), u, c)

    def _resolved(self) -> "Loss":
        """The loss in the form below: itself, or a table of the public methods that it defines."""
        if type(self)._rho is not Loss._rho:
            return self
        return Loss._tabulate(self)

    # The estimators work on t = a^2, where a = u / c, so that polynomial losses need no roots.

    def _rho(self, t: Array) -> Array:
        raise NotImplementedError

    def _slope(self, t: Array) -> Array:
        """``d rho / dt``, which is ``psi(a) / 2a``."""
        raise NotImplementedError

    def _curvature(self, t: Array) -> Array:
        """``d rho / dt + 2 t d^2 rho / dt^2``, which is ``psi'(a) / 2``."""
        raise NotImplementedError

    def _traceable(self, t: Array, derivative: int) -> Array:
        """`_rho`, `_slope` or `_curvature`, in a form that automatic differentiation can follow.

        The branch that a `where` drops must be finite too, since its derivative is multiplied by 0.
        """
        return (self._rho, self._slope, self._curvature)[derivative](t)

    def _traceable_weight(self, t: Array) -> Array:
        weight = self._traceable(t, 1) / self._top_slope
        return namespace(t).where(weight > 1, 1.0, weight)

    def _expectations(self, powers: tuple[Powers, ...], c: np.ndarray, dim: int) -> np.ndarray:
        """For each ``(i, j, k)``, ``E[rho^i (d rho / d a)^j a^k]`` at ``a = d / c``.

        Here d^2 is chi-square on `dim` degrees of freedom. The part with ``a < reach`` is found by
        quadrature between the knots.
        """
        d, mass = quadrature(c[..., None] * np.array([0, *self._knots]), dim)
        a = d / c[..., None]
        rho = self._rho(a**2) if any(i for i, _, _ in powers) else a
        psi = 2 * a * self._slope(a**2) if any(j for _, j, _ in powers) else a

        def expectation(of_rho: int, of_psi: int, of_a: int) -> np.ndarray:
            inside = np.vecdot(rho**of_rho * psi**of_psi * a**of_a, mass)
            if of_psi:
                return inside
            beyond = moment_below(of_a, np.inf, dim) - moment_below(of_a, c * self._reach, dim)
            return inside + beyond / c**of_a

        return np.stack([expectation(*each) for each in powers])

    def _expectation(self, powers: Powers, c: np.ndarray, dim: int) -> np.ndarray:
        return self._expectations((powers,), c, dim)[0]

    def _weight(self, t: Array) -> Array:
        return self._slope(t) / self._top_slope

    def _total(self, t: Array) -> Array:
        """The sum of rho along the last axis."""
        return row_sum(self._rho(t))

    def _sums(self, t: Array) -> tuple[Array, Array]:
        """The sums of a bounded rho and of ``t d rho / dt``."""
        t = clamp(t, high=self._reach**2)
        return self._total(t), row_dot(t, self._slope(t))

    @functools.cached_property
    def _halfway(self) -> float:
        """The t at which rho is one half."""
        t = np.linspace(0, 1, 1001)
        with numerics(t):
            return float(t[np.searchsorted(self._rho(t), 0.5)])

    def _relative_curvature(self, t: Array) -> Array:
        """``psi'(a) / max(psi(a) / a)``: the derivative in a of ``a weight(a)``."""
        return self._curvature(t) / self._top_slope

    def _identity(self) -> tuple[object, ...]:
        loss = self._resolved()
        return loss.name, loss._key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Loss) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return f"<{name_of(self)} loss>"


def name_of(loss: Loss) -> str:
    return getattr(loss, "name", type(loss).__name__.lower())


@on_input_device
def _at(function: Callable[[Array, Array], Array], u: Array, c: Array) -> Array:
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
        missing = xp.isnan(u)
        a = xp.where(missing, 0.0, u) / c  # or a NaN would reach the gradient in c
        values = xp.where(missing | xp.isnan(a), xp.nan, function(a, c))
    return values if values.ndim else values[()]
