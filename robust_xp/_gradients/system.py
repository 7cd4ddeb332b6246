"""What all systems of estimating equations share, and that of an M-scale."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._backend import (
    RANK_SLACK,
    Array,
    full,
    namespace,
    select,
    value_at_weight,
)
from .._backend.gradients import implicit_root, may_have_gradient, stop_gradient
from .._backend.safe_derivatives import finite_part, without_derivative
from .._calibration.crowding import Numbers
from .._losses import Loss
from .._record.record import FitRecord
from .._util.status import Status

# The most by which a fit may miss its equations, as means over whitened rows: far above the
# solvers' tolerances, and below what a different equation gives.
_MISS_64, _MISS_32 = 1e-4, 0.05
_COUNT_STEP = 1e-3  # rows, in the differences of a small-sample factor


def relative(x: Array) -> Array:
    """x over its present value: 1, with the derivatives of x in proportion. It is 1 if x is 0."""
    xp, value = namespace(x), stop_gradient(x)
    return xp.where(value > 0, x / xp.where(value > 0, value, 1.0), 1.0)


class System:
    """The estimating equations of a stack of fits. Every array has the stack's axes first.

    Attributes
    ----------
    options
        The arguments of the call by name, with their defaults.
    active
        False for the members that are held constant, as they have no fit.
    counts
        The frequency weight f of each row; 0 for an omitted one.
    unsolved
        True for the members that have a fit but no derivative. Theirs is NaN.
    """

    def __init__(
        self, options: Mapping[str, Any], active: Array, used: Array, counts: Array
    ) -> None:
        xp = namespace(counts)
        self.options, self.active, self.used = options, active, used & active[..., None]
        self.counts = xp.where(self.used, counts, 0.0)
        self.unsolved = xp.zeros_like(active)
        self._converged = active

    def mean(self, values: Array, counts: Array) -> Array:
        """``sum(f values) / n``, with the total weight n held constant."""
        xp = namespace(values)
        total = stop_gradient(xp.sum(self.counts, axis=-1))
        return xp.sum(counts * values, axis=-1) / xp.where(self.active, total, 1.0)

    def require(self, holds: Array) -> None:
        """Note, before solving, that a member has a derivative only where `holds`.

        One that stopped at `max_iter` has been reported, and is held constant if it fails.
        """
        self.unsolved = self.unsolved | (self.active & self._converged & ~holds)
        self.active = self.active & (holds | self._converged)

    def _require_zero(self, misses: Array) -> None:
        """`require` that the fit solves its equations, whose values are `misses` ``(..., q)``."""
        xp = namespace(misses)
        limit = _MISS_64 if misses.dtype == xp.float64 else _MISS_32
        self.require(xp.all(xp.abs(stop_gradient(misses)) <= limit, axis=-1))

    def root(self, equation: Callable[..., Array], size: int, *inputs: Array) -> Array:
        """The `size` unknowns, now 0, that solve ``equation(theta, *inputs) = 0``."""
        xp, zeros = namespace(self.counts), full((*self.active.shape, size), 0.0, self.counts)
        self._require_zero(equation(zeros, *map(stop_gradient, inputs)))
        active = self.active[..., None]

        def of_active(theta: Array, *inputs: Array) -> Array:
            return xp.where(active, equation(theta, *inputs), theta)

        theta = implicit_root(of_active, zeros, *inputs)
        return without_derivative(theta, self.unsolved[..., None])

    def explicit_root(self, theta: Array) -> Array:
        """Unknowns that have a formula, `theta`, which is now 0 but for rounding."""
        self._require_zero(theta)
        change = finite_part(theta - stop_gradient(theta))
        change = namespace(theta).where(self.active[..., None], change, 0.0)
        return without_derivative(change, self.unsolved[..., None])

    def m_scale(self, u: Array, loss: Loss, breakdown: float, spent: int, exact: Array) -> Array:
        """The s, now 1, with ``sum(f rho(u / s)) = breakdown (sum(f) - spent)``; 1 if `exact`."""
        xp = namespace(u)

        def equation(log_s: Array, u: Array, counts: Array) -> Array:
            excess = self.scale_excess(loss.rho(u * xp.exp(-log_s)), counts, breakdown, spent)
            return xp.where(exact[..., None], log_s, excess[..., None])

        return xp.exp(self.root(equation, 1, u, self.counts)[..., 0])

    def scale_excess(self, rho: Array, counts: Array, breakdown: Array, spent: int = 0) -> Array:
        """``(sum(f rho) - breakdown (sum(f) - spent)) / n``."""
        xp = namespace(rho)
        ones, total = xp.ones_like(rho), stop_gradient(xp.sum(self.counts, axis=-1))
        share = self.mean(ones, counts) - spent / xp.where(self.active, total, 1.0)
        return self.mean(rho, counts) - breakdown * share

    def middle(self, values: Array, skipped: int = 0) -> Array:
        """The median of `values` but the `skipped` smallest, as a function of its own rows."""
        xp, counts = namespace(values), stop_gradient(self.counts)
        known = xp.where(self.used, stop_gradient(values), xp.inf)
        flat, counts = (xp.reshape(x, (-1, x.shape[-1])) for x in (known, counts))
        rank = (xp.sum(counts, axis=-1) + skipped) / 2

        def at_rank(rank: Array) -> Array:
            value = xp.reshape(value_at_weight(flat, counts, rank), (*known.shape[:-1], 1))
            tied = xp.astype(known == value, values.dtype)
            return xp.sum(tied * values, axis=-1) / xp.sum(tied, axis=-1)

        return (at_rank(rank - RANK_SLACK) + at_rank(rank + RANK_SLACK)) / 2


class ScaleSystem(System):
    """An M-scale of the values x, with ``u = x / scale``. A scale of 0 or NaN is held constant."""

    def __init__(self, scale: Array, x: Array, counts: Array, options: Mapping[str, Any]) -> None:
        xp = namespace(scale)
        super().__init__(options, scale > 0, xp.isfinite(x) & (counts > 0), counts)
        self.scale = xp.where(self.active, scale, 1.0)
        self.u = xp.where(self.used, finite_part(x) / self.scale[..., None], 1.0)


class FitSystem(System):
    """The equations of a fit, which is `fit`."""

    def __init__(
        self, fit: FitRecord, active: Array, freq_weights: Array | None, options: Mapping[str, Any]
    ) -> None:
        xp = namespace(fit.weights)
        counts = xp.ones_like(fit.weights) if freq_weights is None else freq_weights
        super().__init__(options, active, fit.used, counts)
        self.fit, self.counts_vary = fit, may_have_gradient(freq_weights)
        self.weights = xp.where(self.used, fit.weights, 0.0)
        self._converged = fit.status != int(Status.MAX_ITER)

    @property
    def loss(self) -> Loss:
        assert self.fit.method.loss is not None
        return self.fit.method.loss

    def own(self, x: Array, otherwise: float = 0.0) -> Array:
        """`x` in the active members. No gradient passes to or from the others."""
        return select(self.active, x, namespace(x).full_like(stop_gradient(x), otherwise))

    def at_count(self, function: Callable[[Numbers], Numbers]) -> Array:
        """A host function of each member's number of rows n, as a constant."""
        return self.fit.data.stacked(self.fit.data.by_count(function))

    def by_count(self, function: Callable[[Numbers], Numbers]) -> Array:
        """A host function of n, such as a small-sample factor, to second order in ``sum(f)``."""
        xp, value = namespace(self.counts), self.at_count(function)
        if not self.counts_vary:
            return value
        slope, curvature = (
            self.at_count(partial(_derivative, function, order)) for order in (1, 2)
        )
        change = xp.sum(self.counts - stop_gradient(self.counts), axis=-1)
        return value + change * (slope + change * curvature / 2)

    def covered(self, sizes: Array) -> tuple[Array, Array]:
        """``f w`` and w, for the weights w of a fit that covers the h rows with the least `sizes`.

        h is a step function of n, so the last row covered gives up what the others gain.
        """
        xp, covered = namespace(sizes), self.counts * self.weights
        if not self.counts_vary:
            return covered, self.weights
        sizes = xp.where(self.weights > 0, stop_gradient(sizes), -1.0)
        last = xp.astype(sizes == xp.max(sizes, axis=-1, keepdims=True), sizes.dtype)
        gain = xp.sum(covered - stop_gradient(covered), axis=-1, keepdims=True)
        covered = covered - gain * last / xp.sum(last, axis=-1, keepdims=True)
        return covered, covered / xp.where(self.used, self.counts, 1.0)


def _derivative(function: Callable[[Numbers], Numbers], order: int, n: Numbers) -> Numbers:
    """By one-sided differences, on the smoother side: `function` jumps wherever h does."""
    sides = []
    for step in (_COUNT_STEP, -_COUNT_STEP):
        here, near, far = (np.asarray(function(n + i * step), float) for i in range(3))
        sides.append(((4 * near - 3 * here - far) / (2 * step), (here - 2 * near + far) / step**2))
    ahead, behind = sides
    return np.where(abs(ahead[1]) <= abs(behind[1]), ahead[order - 1], behind[order - 1])
