"""The estimating equations of a location and scatter."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._backend import (
    Array,
    clamp,
    constant,
    diagonal,
    eye,
    indices,
    invert,
    namespace,
    select,
)
from .._backend.gradients import stop_gradient
from .._backend.safe_derivatives import finite_part, traceable_root
from .._record.record import ScatterRecord
from .._util.status import Status
from .system import FitSystem

_FAR = 1e8  # a distance at which only a row's direction counts, and whose square fits float32
_MOST_COLUMNS = 100  # dF / d theta then has 5,150 rows, and takes 200 MB for each member


class ScatterEstimate(NamedTuple):
    """A scatter as functions of the data, in the fit's own spherical coordinates z.

    The new scores are ``whitener @ (z - shift)``. Only the derivatives are used. The objective is
    the log-determinant of the covariance, unless another is given.
    """

    shift: Array
    whitener: Array  # lower triangular
    weights: Array
    objective: Array | None = None

    @property
    def log_det(self) -> Array:
        """Of the covariance over the fit's; now 0."""
        return _log_det(self.whitener)


class ScatterSystem(FitSystem):
    """A scatter. An exact fit is held constant, as a change to its rows ends its exactness.

    Attributes
    ----------
    start_log_det
        The change, now 0, in the log-determinant of the fit that this one was built on.
    """

    def __init__(
        self,
        fit: ScatterRecord,
        arrays: Mapping[str, Array],
        start_whitener: Array | None,
        options: Mapping[str, Any],
    ) -> None:
        xp, self.dim = namespace(fit.location), fit.location.shape[-1]
        active = (fit.status == int(Status.OK)) | (fit.status == int(Status.MAX_ITER))
        super().__init__(fit, active, arrays.get("freq_weights"), options)
        self._identity = xp.broadcast_to(eye(self.dim, fit.location), fit.whitener.shape)
        self._location = self.own(fit.location)
        self._whitener = select(active, fit.whitener, self._identity)
        log_det = _log_det(self._whitener if start_whitener is None else start_whitener)
        self.start_log_det = self.own(finite_part(log_det - stop_gradient(log_det)))

        self._X = finite_part(self.own(arrays["X"]))
        shrinkage = xp.where(self.used, _FAR / clamp(fit.distances, _FAR), 0.0)[..., None]
        z = (shrinkage * (self._X - self._location[..., None, :])) @ self._whitener.mT
        self._z = xp.where(self.used[..., None], z, 1.0)  # off the centre, where d is not smooth

    def squares(self, estimate: ScatterEstimate | None = None) -> Array:
        """The squared distances, from `estimate` or else from the fit as a constant."""
        z = self._z if estimate is None else _scores(self._z, estimate.shift, estimate.whitener)
        return namespace(z).sum(z * z, axis=-1)

    def solve(self, equations: Callable[..., tuple[Array, ...]], *inputs: Array) -> ScatterEstimate:
        """The root of ``sum(f v z) = 0``, ``sum(f w z z') = a multiple of I`` and ``excess = 0``.

        Here z is a whitened row, and ``v, w, excess = equations(|z|^2, f, log_det, *inputs)``. The
        weights of the result are the fit's.
        """
        xp, p = namespace(self._z), self.dim
        if p > _MOST_COLUMNS:
            raise ValueError(
                f"The gradient of the {self.fit.method.title} scatter is limited to "
                f"{_MOST_COLUMNS} columns, but X has {p}. Those of mcd and covariance are not."
            )
        lower = np.tri(p, dtype=bool)
        places = np.cumsum(lower) - 1  # of each entry of the triangle among the unknowns

        def unpacked(theta: Array) -> tuple[Array, Array]:
            entries = xp.take(theta, indices(p + places, theta), axis=theta.ndim - 1)
            triangle = xp.reshape(entries, self._identity.shape) * constant(lower, theta)
            return theta[..., :p], self._identity + triangle

        def equation(theta: Array, z: Array, counts: Array, *inputs: Array) -> Array:
            shift, whitener = unpacked(theta)
            z = _scores(z, shift, whitener)
            v, w, excess = equations(xp.sum(z * z, axis=-1), counts, _log_det(whitener), *inputs)
            mean = self._weighted_mean(counts * v, z)
            moments = (z * (counts * w)[..., None]).mT @ z
            size = xp.where(self.active, xp.mean(diagonal(moments), axis=-1), 1.0)
            shape = moments / size[..., None, None] + (excess[..., None, None] - 1) * self._identity
            flat = xp.reshape(shape, (*shape.shape[:-2], p * p))
            entries = xp.take(flat, indices(np.flatnonzero(lower), flat), axis=flat.ndim - 1)
            return xp.concat([mean, entries], axis=-1)

        theta = self.root(equation, p * (p + 3) // 2, self._z, self.counts, *inputs)
        return ScatterEstimate(*unpacked(theta), self.weights)

    def smooth_estimate(self, excess: Callable[..., Array], *inputs: Array) -> ScatterEstimate:
        """The root with ``v = w = psi(d) / d``, and ``excess(rho, f, log_det, *inputs) = 0``.

        Its objective is ``sum(f rho)``.
        """
        loss, c = self.loss, self.fit.details.c[..., None]

        def equations(squares: Array, *others: Array) -> tuple[Array, Array, Array]:
            weights = loss._traceable_weight(squares / c**2)
            return weights, weights, excess(loss._traceable(squares / c**2, 0), *others)

        estimate = self.solve(equations, *inputs)
        t = self.squares(estimate) / c**2
        total = namespace(t).sum(self.counts * loss._traceable(t, 0), axis=-1)
        return estimate._replace(weights=loss._traceable_weight(t), objective=total)

    def moments(self, counts: Array, factor: Array | float) -> ScatterEstimate:
        """The mean, and `factor` times the covariance, for weights f and divisor ``sum(f) - 1``."""
        xp, identity = namespace(counts), self._identity
        total = self.own(xp.sum(counts, axis=-1), 2.0)
        shift = self._weighted_mean(counts, self._z)
        centred = self._z - shift[..., None, :]
        spread = (centred * counts[..., None]).mT @ centred
        spread = select(self.active, spread * (factor / (total - 1))[..., None, None], identity)
        spread = spread / stop_gradient(xp.mean(diagonal(spread), axis=-1))[..., None, None]
        misses = xp.reshape(spread - identity, (*shift.shape[:-1], self.dim**2))
        change = self.explicit_root(xp.concat([shift, misses], axis=-1))
        spread = identity + xp.reshape(change[..., self.dim :], identity.shape)
        whitener = _inverse(xp.linalg.cholesky(spread))
        return ScatterEstimate(change[..., : self.dim], whitener, self.weights)

    def _weighted_mean(self, weights: Array, z: Array) -> Array:
        xp = namespace(z)
        total = xp.where(self.active, xp.sum(weights, axis=-1), 1.0)
        return (weights[..., None, :] @ z)[..., 0, :] / total[..., None]

    def changes(self, estimate: ScatterEstimate) -> dict[str, Array]:
        """For each of the fit's arrays, one with its derivatives."""
        xp = namespace(estimate.shift)
        back = invert(self._whitener)[0]
        location = self._location + (back @ estimate.shift[..., None])[..., 0]
        whitener = estimate.whitener @ self._whitener
        root = back @ _inverse(estimate.whitener)
        arrays = {
            "location": location,
            "covariance": root @ root.mT,
            "distances": traceable_distances(self._X, location, whitener, xp.zeros_like(location)),
            "weights": estimate.weights,
            "objective": estimate.log_det if estimate.objective is None else estimate.objective,
            "_whitener": whitener,
        }
        return {name: self.own(x) for name, x in arrays.items()}


def traceable_distances(rows: Array, location: Array, whitener: Array, flat: Array) -> Array:
    """``|whitener @ (row - location)|`` over the axes that are not `flat`; its slope at 0 is 0."""
    xp = namespace(rows)
    scores = xp.where(flat[..., None, :] != 0, 0.0, finite_part(_scores(rows, location, whitener)))
    unit = clamp(xp.max(xp.abs(stop_gradient(scores)), axis=-1), 1.0)  # so that no square overflows
    return unit * traceable_root(xp.sum((scores / unit[..., None]) ** 2, axis=-1))


def _scores(z: Array, shift: Array, whitener: Array) -> Array:
    return (z - shift[..., None, :]) @ whitener.mT


def _log_det(whitener: Array) -> Array:
    """Of the covariance that a triangular `whitener` makes spherical."""
    xp = namespace(whitener)
    return -2 * xp.sum(xp.log(diagonal(whitener)), axis=-1)


def _inverse(near_identity: Array) -> Array:
    """By the library's own solver, which it can differentiate. These matrices are now I."""
    return namespace(near_identity).linalg.inv(near_identity)
