"""The Krasker-Welsch estimator in the form of Yohai (1987, Section 6).

It solves ``E[psi(r |x| / s) x / |x|] = 0``, where psi is Huber's, the predictors' covariance is
known, and s is the biweight M-scale of the residuals r with breakdown point one half. The setting
is that of `_regression`, and the unknown is the angle arctan(beta), which has a bounded range.
"""

import functools

import numpy as np
from scipy import special
from scipy.interpolate import RectBivariateSpline

from .._data import check_share
from ._numerics import bisect, gauss, polar_angles, radius_range
from ._options import check_dim
from ._regression import SRegression


class KraskerWelsch:
    coordinates = ("x", "slope")

    def __init__(self, epsilon: float, *, dim: int, efficiency: float = 0.95) -> None:
        self.epsilon, self.dim = epsilon, check_dim(dim, least=1)
        self.radii, mass = gauss(*radius_range(self.dim), 64)
        log_density = (self.dim - 1) * np.log(self.radii) - self.radii**2 / 2
        mass = mass * np.exp(log_density - log_density.max())
        self.mass = mass / mass.sum()
        self.c = self._constant(check_share("efficiency", efficiency))
        self.scale = SRegression(epsilon)

    def _efficiency(self, c: np.ndarray) -> np.ndarray:
        cut = (c / self.radii) ** 2 / 2
        inside, variance = special.gammainc(0.5, cut), special.gammainc(1.5, cut)
        slope = self.mass @ (self.radii**2 * inside)
        square = self.mass @ (self.radii**2 * variance + c**2 * (1 - inside))
        return slope**2 / (self.dim * square)

    def _constant(self, efficiency: float) -> float:
        low, high = 0.1, 10 * self.radii[-1]
        least = self._efficiency(np.asarray(low))
        if efficiency <= least:
            raise ValueError(
                f"No tuning constant gives the Krasker-Welsch estimator efficiency={efficiency:g} "
                f"with dim={self.dim}. The attainable range is from {least:.4f} to 1."
            )
        return float(bisect(lambda c: self._efficiency(c) - efficiency, low, high))

    def _clean_pull(self, angle: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Minus the clean rows' mean score, with `scale` relative to their residuals' deviation."""
        directions, share = polar_angles(self.dim, 48)
        half = directions.size // 2  # the other half mirrors this one
        cosines, share = np.cos(directions[:half, None]), 2 * share[:half, None]
        angle, scale = np.asarray(angle)[..., None, None], np.asarray(scale)[..., None, None]
        gain = self.radii / scale
        mean, deviation = gain * np.sin(angle) * self.radii * cosines, gain * np.cos(angle)
        score = _mean_excess(mean + self.c, deviation) - _mean_excess(mean - self.c, deviation)
        return np.sum(share * self.mass * cosines * (score - self.c), axis=(-2, -1))

    @functools.cached_property
    def _pull_table(self) -> RectBivariateSpline:
        """`_clean_pull` over the angle and the log of every scale that the point can cause."""
        angles = np.linspace(0, np.pi / 2, 41)
        least, most = np.log(self.scale.width(np.array([0.0, 1.0])) / self.scale.c)
        logs = np.linspace(least - 0.01, most + 0.01, 16)
        return RectBivariateSpline(angles, logs, self._clean_pull(angles[:, None], np.exp(logs)))

    def curve(self, x: np.ndarray, slope: np.ndarray) -> np.ndarray:
        u = np.linspace(0, 1, 2001)
        widths = self.scale.width(u)

        def imbalance(angle: np.ndarray) -> np.ndarray:
            residual = x * (slope * np.cos(angle) - np.sin(angle))
            scale = np.interp(residual, u * widths, widths) / self.scale.c
            point = np.minimum(residual * x / scale, self.c)
            clean = self._pull_table.ev(angle, np.log(scale))
            return (1 - self.epsilon) * clean - self.epsilon * point

        return np.tan(bisect(imbalance, 0 * x, np.arctan(slope), steps=60))

    def maximum(self) -> tuple[float, ...]:
        """The worst point has the largest score and inflates the scale most."""
        scale = self.scale.width(1.0) / self.scale.c

        def imbalance(angle: np.ndarray) -> np.ndarray:
            return (1 - self.epsilon) * self._clean_pull(angle, scale) - self.epsilon * self.c

        broken = imbalance(np.asarray(np.pi / 2)) <= 0
        return np.inf if broken else np.tan(bisect(imbalance, 0, np.pi / 2)), np.inf, np.inf


def _mean_excess(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """``E[max(z, 0)]`` for a normal z."""
    ratio = mean / deviation
    return mean * special.ndtr(ratio) + deviation * np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
