"""Scatter estimators at standard normal data with a point mass on the first axis.

By symmetry the scatter matrix is diagonal, and all its entries but the first are equal.
"""

import functools

import numpy as np
from scipy import optimize, special

from .._losses.chi import chi2_quantile
from ._numerics import FAR, bisect, gauss, peak
from ._options import check_dim
from ._stahel_donoho import Projection


class MVE:
    """The smaller of two ellipsoids that hold half of all mass.

    One is a ball that leaves the point out. The other reaches out to the point, and so needs less
    of the clean mass.
    """

    coordinates = ("distance",)

    def __init__(self, epsilon: float, *, dim: int, known_center: bool = True) -> None:
        self.dim, self.known_center = check_dim(dim, least=2), known_center
        self.needed = (0.5 - epsilon) / (1 - epsilon)
        self.inner, self.outer = np.sqrt(chi2_quantile([self.needed, 1 - self.needed], self.dim))

    def _half_width(self, tip: np.ndarray, center: np.ndarray) -> np.ndarray:
        """The short semi-axis of the ellipsoid that ends at `tip` and holds the mass needed."""
        length, center = (tip - center)[..., None], center[..., None]
        # Slices across the first axis, as far as the normal density reaches.
        low, high = (np.arcsin(np.clip((end - center) / length, -1, 1)) for end in (-8.5, 8.5))
        nodes, weights = gauss(0, 1, 48)
        angle = low + (high - low) * nodes
        density = np.exp(-((center + length * np.sin(angle)) ** 2) / 2) / np.sqrt(2 * np.pi)
        mass = (high - low) * weights * length * np.cos(angle) * density

        def excess(log_width: np.ndarray) -> np.ndarray:
            squares = (np.exp(log_width)[..., None] * np.cos(angle)) ** 2
            inside = special.gammainc((self.dim - 1) / 2, squares / 2)
            return np.sum(mass * inside, axis=-1) - self.needed

        return np.exp(bisect(excess, -20, 20, steps=36))

    def _reaching(self, tip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least ellipsoid that ends at `tip`: its log volume over the ball's, and condition."""

        def solve(tip: np.ndarray, center: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            axes = np.log(tip - center), np.log(self._half_width(tip, center))
            volume = axes[0] + (self.dim - 1) * axes[1] - self.dim * np.log(self.outer)
            return volume, np.exp(2 * np.abs(axes[0] - axes[1]))

        center = np.zeros_like(tip)
        if not self.known_center:
            centers = tip[..., None] * np.linspace(0, 0.99, 10)
            center = peak(lambda at: -solve(tip[..., None], at)[0], centers, rounds=9, count=7)[1]
        return solve(tip, center)

    @functools.cached_property
    def _reach(self) -> float:
        """The distance beyond which the ball is smaller; infinite if that is out of range."""

        def volume(log_tip: float) -> float:
            return float(self._reaching(np.exp(np.asarray(log_tip)))[0])

        near, far = np.log([self.inner, FAR])
        if volume(near) >= 0:
            return self.inner
        return np.inf if volume(far) < 0 else np.exp(optimize.brentq(volume, near, far, xtol=1e-9))

    def curve(self, distance: np.ndarray) -> np.ndarray:
        condition = np.ones_like(distance)
        reached = (distance > self.inner) & (distance <= self._reach)
        if reached.any():
            condition[reached] = self._reaching(distance[reached])[1]
        return condition

    def maximum(self) -> tuple[float, ...]:
        if np.isinf(self._reach):
            return np.inf, np.inf
        return self.curve(np.array([self._reach]))[0], self._reach


class Tyler:
    """It sees only directions from its known centre, so the point's distance does not matter."""

    coordinates = ("distance",)

    def __init__(self, epsilon: float, *, dim: int) -> None:
        self.epsilon, self.dim = epsilon, check_dim(dim, least=2)

    def curve(self, distance: np.ndarray) -> np.ndarray:
        return np.where(distance > 0, self.maximum()[0], 1.0)

    def maximum(self) -> tuple[float, ...]:
        """The squared first coordinate of the standardised directions must average 1 / dim."""
        if self.epsilon >= 1 / self.dim:
            return np.inf, np.inf
        # The trapezoid rule over the log of z_1^2 / (z_2^2 + ... + z_dim^2).
        logs = np.arange(-90, 70, 0.25)
        mass = special.softmax(logs / 2 - self.dim / 2 * np.logaddexp(0, logs))

        def excess(log_condition: np.ndarray) -> np.ndarray:
            clean = mass @ special.expit(logs - log_condition)
            return 1 / self.dim - self.epsilon - (1 - self.epsilon) * clean

        return np.exp(bisect(excess, 0, 80, steps=56)), np.inf


class ProjectionScatter:
    """The matrix whose ratios to the squared MADs of all projections vary the least.

    A direction matters only by its cosine with the first axis, so `dim` does not. With a known
    centre the largest bias is ``2 r - 1``, where r is the ratio of the widest squared MAD to the
    narrowest.
    """

    coordinates = ("distance",)

    def __init__(
        self, epsilon: float, *, dim: int | None = None, known_center: bool = True
    ) -> None:
        if dim is not None:
            check_dim(dim, least=2)
        self.projection = Projection(epsilon, bool(known_center))

    def curve(self, distance: np.ndarray) -> np.ndarray:
        # The ratio is extreme where the MAD bends, or between those places if the median moves.
        corners = np.r_[0, np.abs(self.projection.corners())]
        positions = np.r_[corners, np.linspace(0, corners.max(), 200), FAR]
        distance = np.maximum(distance, 1 / FAR)[..., None]
        positions = np.minimum(positions, distance)
        squares, along = self.projection.scale(positions) ** 2, (positions / distance) ** 2

        def excess(log_condition: np.ndarray) -> np.ndarray:
            """The slope of the log of the largest ratio over the least."""
            first = np.exp(log_condition)[..., None] * along
            variances = first + (1 - along)
            ratios = variances / squares
            ends = np.stack([ratios.argmax(axis=-1), ratios.argmin(axis=-1)], axis=-1)
            return -np.diff(np.take_along_axis(first / variances, ends, axis=-1))[..., 0]

        zero = np.zeros(distance.shape[:-1])
        return np.exp(np.abs(bisect(lambda x: excess(x + zero), -20, 20, steps=56)))

    def maximum(self) -> tuple[float, ...]:
        distances = self.projection.corners().max() * np.geomspace(0.5, 1000, 201)
        bias, at = peak(self.curve, distances, rounds=6, count=17)
        return float(bias), float(at)
