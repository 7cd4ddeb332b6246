"""S and MM regression at normal data with a point mass, as in Yohai (1987, Section 6).

The true coefficients are 0, and the point has predictors (x, 0, ..., 0) and response slope * x,
with x and slope not negative. Only the first coefficient, beta, is then biased, and the clean
residuals are normal with variance 1 + beta^2, whatever the number of predictors.

A search over beta would miss the narrow dip that a distant point cuts into the objective. So all
searches run over u, the point's residual in units of the loss's range, from which beta follows.
"""

import functools

import numpy as np
from scipy.interpolate import CubicSpline

from .._data import check_breakdown, check_choice, check_share
from .._estimators.regression.mm import mm_constant
from .._losses import Loss, resolve_loss
from ..tuning import tuning_constant
from ._numerics import FAR, bisect, peak


class NormalLoss:
    """The mean of ``rho(z / width)`` for a standard normal z, as a function of the width."""

    def __init__(self, loss: Loss) -> None:
        self._logs = np.linspace(-9, 12, 841)
        means = loss._expectation((1, 0, 0), np.exp(self._logs), 1)
        self._logits = np.log(means / (1 - means))
        self._forward = CubicSpline(self._logs, self._logits)
        self._inverse = CubicSpline(self._logits[::-1], self._logs[::-1])

    def mean(self, width: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-_continued(self._forward, np.log(width))))

    def decline(self, width: np.ndarray) -> np.ndarray:
        """Minus the derivative of `mean` in the log of the width."""
        mean, logs = self.mean(width), np.clip(np.log(width), *self._logs[[0, -1]])
        return -self._forward(logs, 1) * mean * (1 - mean)

    def width(self, mean: np.ndarray | float) -> np.ndarray:
        """The inverse of `mean`; huge where no width makes the mean that small."""
        mean = np.clip(mean, 1e-100, 1 - 1e-15)
        return np.exp(_continued(self._inverse, np.log(mean / (1 - mean))))


def _continued(spline: CubicSpline, x: np.ndarray) -> np.ndarray:
    """The spline, continued by its end tangents."""
    inside = np.clip(x, spline.x[0], spline.x[-1])
    first, last = spline(spline.x[[0, -1]], 1)
    return spline(inside) + (x - inside) * np.where(x < inside, first, last)


normal_loss = functools.lru_cache(maxsize=16)(NormalLoss)


class SRegression:
    coordinates = ("x", "slope")

    def __init__(
        self, epsilon: float, *, loss: str | Loss = "biweight", breakdown: float = 0.5
    ) -> None:
        self.epsilon = epsilon
        self.loss, self.breakdown = resolve_loss(loss, bounded=True), check_breakdown(breakdown)
        if self.loss._reach > 1:
            raise ValueError(
                f"Bias curves need a loss that is flat from |u| = c on, which the {self.loss.name} "
                "loss is not."
            )
        self.c = tuning_constant(self.loss, breakdown=self.breakdown)
        self.clean = normal_loss(self.loss)

    def width(self, u: np.ndarray | float) -> np.ndarray:
        """c times the M-scale, over the clean residuals' deviation, if the point is at `u`."""
        spent = self.epsilon * self.loss.rho(u)
        return self.clean.width((self.breakdown - spent) / (1 - self.epsilon))

    def solve(self, x: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient and the scale."""
        x, y = x[..., None], (x * slope)[..., None]

        def fit(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # The root of y - beta x = band sqrt(1 + beta^2), or 0 if that is already in the band.
            width = self.width(u)
            band = np.minimum(u * width, y)
            room = (y - band) * (y + band)
            beta = room / np.maximum(x * y + band * np.sqrt(x**2 + room), 1e-100)
            return beta, width * np.hypot(1, beta) / self.c

        grid = np.linspace(0, 1, 65)
        if self.epsilon >= self.breakdown:  # the scale has a pole, and the fit may lie close to it
            pole = bisect(lambda u: self.epsilon * self.loss.rho(u) - self.breakdown, 0, 1)
            grid = pole * np.r_[grid[:-2], 1 - np.geomspace(1 / 64, 1e-12, 32)]
        u = peak(lambda u: -fit(u)[1], grid, rounds=9)[1]
        beta, scale = (value[..., 0] for value in fit(u[..., None]))
        rejecting = self.width(1.0) / self.c
        return np.where(rejecting < scale, 0.0, beta), np.minimum(rejecting, scale)

    def curve(self, x: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return self.solve(x, slope)[0]

    def maximum(self) -> tuple[float, ...]:
        """A distant point is fitted exactly, until ignoring it gives as small a scale."""
        if self.epsilon >= self.breakdown:
            return np.inf, np.inf, np.inf
        bias = np.sqrt((self.width(1.0) / self.width(0.0)) ** 2 - 1)
        return bias, np.inf, bias


class MMRegression:
    coordinates = ("x", "slope")

    def __init__(
        self,
        epsilon: float,
        *,
        loss: str | Loss = "biweight",
        breakdown: float = 0.5,
        efficiency: float = 0.95,
        minimum: str = "local",
    ) -> None:
        check_choice("minimum", minimum, ("local", "global"))
        self.start = SRegression(epsilon, loss=loss, breakdown=breakdown)
        self.epsilon, self.loss, self.clean = epsilon, self.start.loss, self.start.clean
        self.c = mm_constant(self.loss, breakdown, check_share("efficiency", efficiency))
        self.minimum = minimum

    def curve(self, x: np.ndarray, slope: np.ndarray) -> np.ndarray:
        x, slope = np.broadcast_arrays(np.maximum(x, 1 / FAR), slope)
        start, scale = self.start.solve(x, slope)
        x, slope, start, width = (value[..., None] for value in (x, slope, start, self.c * scale))
        last = np.minimum(x * slope / width, 1)  # beyond this u, the fit is 0

        def beta(u: np.ndarray) -> np.ndarray:
            return np.maximum(slope - u * width / x, 0)

        def objective(u: np.ndarray) -> np.ndarray:
            clean = self.clean.mean(width / np.hypot(1, beta(u)))
            return (1 - self.epsilon) * clean + self.epsilon * self.loss.rho(u)

        def gradient(u: np.ndarray) -> np.ndarray:
            """The derivative of `objective`."""
            b = beta(u)
            clean = self.clean.decline(width / np.hypot(1, b)) * b / (1 + b**2) * width / x
            return self.epsilon * self.loss.psi(u) - (1 - self.epsilon) * clean

        if self.minimum == "global":
            least, u = peak(lambda u: -objective(u), last * np.linspace(0, 1, 65), rounds=9)
            rejecting = (1 - self.epsilon) * self.clean.mean(width[..., 0]) + self.epsilon
            return np.where(rejecting < -least, 0.0, beta(u[..., None])[..., 0])

        # Walk downhill from the S fit to the first point where the objective turns up.
        first = np.maximum(slope - start, 0) * x / width
        rejected, first = first >= 1, np.minimum(first, last)
        heading = np.where(gradient(first) < 0, 1, -1)
        path = first + (np.where(heading > 0, last, 0) - first) * np.linspace(0, 1, 129)
        turned = heading * gradient(path[..., 1:]) >= 0
        step = np.argmax(turned, axis=-1, keepdims=True)
        before, after = (np.take_along_axis(path, step + side, axis=-1) for side in (0, 1))
        u = bisect(lambda u: heading * gradient(u), before, after, steps=30)
        rejected |= ~turned.any(axis=-1, keepdims=True)
        return np.where(rejected, 0.0, beta(u))[..., 0]

    def maximum(self) -> tuple[float, ...]:
        if self.epsilon >= self.start.breakdown:
            return np.inf, np.inf, np.inf
        if self.epsilon == 0:
            return 0.0, np.inf, 0.0
        # The objective is at most the S fit's, which bounds the bias and so the slopes that matter.
        width = self.c / self.start.c * self.start.width(1.0)
        bound = width / self.start.width(0.0)

        def worst_slope(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = x[..., None]
            slopes = (bound + width / x) * np.linspace(0, 1, 41)
            return peak(lambda slope: self.curve(x, slope), slopes, rounds=8)

        # The bias may peak sharply at moderate leverage, and then rise again towards infinity.
        grid = np.geomspace(0.2, 5, 17) / np.sqrt(self.epsilon)
        rising = np.diff(worst_slope(grid)[0]) > 0
        tops = np.flatnonzero(rising[:-1] & ~rising[1:])
        leverages = np.array([FAR])
        if tops.size:
            around = np.linspace(grid[tops], grid[tops + 2], 7, axis=-1)
            leverages = np.r_[FAR, peak(lambda x: worst_slope(x)[0], around, rounds=6, count=7)[1]]
        biases, slopes = worst_slope(leverages)
        best = np.argmax(biases)
        return biases[best], leverages[best] if best else np.inf, slopes[best]
