"""The Stahel-Donoho estimator at standard normal data with a point mass on the first axis.

The points of outlyingness at most r form a convex body, which each direction cuts with one plane.
The normal moments of these bodies do not depend on the weight function. They are tabulated once,
over r and the point's distance, and any weighted moment is then an integral over r.
"""

import functools

import numpy as np
from scipy import optimize, special
from scipy.interpolate import CubicSpline

from .._data import check_choice, check_share
from .._losses.chi import chi2_quantile, moment_below
from .._projection.weights import WEIGHTS
from .._util.types import Weight
from ._numerics import FAR, Function, bisect, gauss, peak, polar_angles, radius_range
from ._options import check_dim, check_epsilon, check_positive

_NORMAL_MAD = special.ndtri(0.75)


class Projection:
    """The median and MAD of a normal variable with a point mass at `position`.

    With a known centre, 0 replaces the median, as in Appendix B of Maronna and Yohai (1995).
    """

    def __init__(self, epsilon: float, known_center: bool) -> None:
        self.shares = np.array([0.5 - epsilon, 0.5]) / (1 - epsilon)
        self.drift = 0.0 if known_center else float(special.ndtri(self.shares[1]))
        self._medians = np.linspace(0, self.drift, 257)

        def excess(radius: np.ndarray) -> np.ndarray:
            held = special.ndtr(self._medians + radius) - special.ndtr(self._medians - radius)
            return held - self.shares[:, None]

        # The MAD with the point inside it, and outside it.
        self._narrow, self._wide = bisect(excess, 0, 20, steps=60)

    def median(self, position: np.ndarray) -> np.ndarray:
        return np.clip(position, -self.drift, self.drift)

    def scale(self, position: np.ndarray) -> np.ndarray:
        median = np.abs(self.median(position))
        bounds = (np.interp(median, self._medians, mad) for mad in (self._narrow, self._wide))
        return np.clip(np.abs(position) - median, *bounds) / _NORMAL_MAD

    def corners(self) -> np.ndarray:
        """The positions at which the median or the MAD bends."""
        outer = self.drift + np.array([self._narrow[-1], self._wide[-1]])
        return np.unique(np.r_[outer, -outer, np.linspace(-self.drift, self.drift, 13)])


class Bodies:
    """The normal moments of 1, x_1, x_1^2 and x_2^2 over the bodies of bounded outlyingness."""

    def __init__(self, epsilon: float, dim: int, known_center: bool) -> None:
        self.dim, self.projection = dim, Projection(epsilon, known_center)
        self.unit = dim**0.25
        self.positions = np.linspace(0, np.pi / 2, 97)
        (near, far), drift = radius_range(dim), self.projection.drift
        narrow, wide = self.projection.scale(np.array([0, FAR]))
        self.low, self.high = np.log1p([max(near - drift, 0) / wide, (far + drift) / narrow])
        levels = np.linspace(self.low, self.high, 96)

        radii = np.linspace(near, far, 8193)
        below = moment_below(np.arange(3)[:, None], radii, dim)
        angles, mass = polar_angles(dim, 64)
        cos, across = np.cos(angles), np.sin(angles) ** 2 / (dim - 1)
        terms = [(0, mass), (1, mass * cos), (2, mass * cos**2), (2, mass * across)]

        def moments(distance: float) -> np.ndarray:
            inner, outer = self._crossings(distance, np.expm1(levels), angles)
            radial = [np.interp(outer, radii, m) - np.interp(inner, radii, m) for m in below]
            return np.stack([radial[order] @ angular for order, angular in terms], axis=-1)

        table = np.stack([moments(k) for k in self.distance(self.positions)], axis=1)
        self._density = CubicSpline(levels, table).derivative()

    def distance(self, position: np.ndarray) -> np.ndarray:
        """The distances from 0 to infinity, which the table holds at positions up to pi / 2."""
        return np.clip(self.unit * np.tan(position), 1 / FAR, FAR)

    def _crossings(
        self, distance: float, levels: np.ndarray, angles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The radii at which rays from 0 enter and leave each body, as (levels, angles)."""
        # With a known centre, the ray itself or a corner is the worst direction (Theorem 4).
        corners = np.arccos(np.clip(self.projection.corners() / distance, -1, 1))
        directions = np.r_[angles, corners, 0, np.pi]
        position = distance * np.cos(directions)
        median, scale = self.projection.median(position), self.projection.scale(position)
        cosines = np.cos(angles[:, None] - directions)
        if not self.projection.drift:
            outer = levels[:, None] / np.max(cosines / scale, axis=-1)
            return np.zeros(1), outer
        cuts = (levels[:, None, None] * scale + median) / cosines
        inner = np.max(cuts, axis=-1, where=cosines < 0, initial=0)
        return inner, np.maximum(inner, np.min(cuts, axis=-1, where=cosines > 0, initial=np.inf))

    def weighted(self, weight: Function, corner: float) -> Function:
        """The weighted moments as a function of the distance, for a weight with one `corner`."""
        split = np.clip(np.log1p(corner), self.low, self.high)
        levels, widths = np.hstack([gauss(self.low, split, 48), gauss(split, self.high, 48)])
        table = np.tensordot(widths * weight(np.expm1(levels)), self._density(levels), 1)
        spline = CubicSpline(self.positions, table)
        return lambda distance: np.moveaxis(spline(np.arctan(distance / self.unit)), -1, 0)


_bodies = functools.lru_cache(maxsize=32)(Bodies)


def _least_c(dim: int) -> float:
    """The outlyingness that all but 1% of clean data exceed."""
    return float(np.sqrt(chi2_quantile(0.01, dim)))


class StahelDonoho:
    coordinates = ("distance",)

    def __init__(
        self,
        epsilon: float,
        *,
        dim: int,
        weight: str = "huber",
        q: float = 2,
        c: float | None = None,
        known_center: bool = True,
    ) -> None:
        dim = check_dim(dim, least=2)
        check_choice("weight", weight, WEIGHTS)
        c = check_positive("c", np.sqrt(chi2_quantile(0.95, dim)) if c is None else c)
        self.epsilon, self.known_center = epsilon, bool(known_center)
        self.family, self.q, self.c = WEIGHTS[weight], check_positive("q", q), c
        if c < _least_c(dim) and not self.weight(np.asarray(_least_c(dim))) > 0:
            raise ValueError(
                f"With c={c:g} and dim={dim}, the {weight} weight rejects nearly all clean data. "
                f"Use c of at least {np.ceil(100 * _least_c(dim)) / 100:g}."
            )
        self.bodies = _bodies(epsilon, dim, self.known_center)
        self.clean = self.bodies.weighted(self.weight, c)

    def weight(self, outlyingness: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.family(outlyingness / self.c, self.q)

    def curve(self, distance: np.ndarray) -> np.ndarray:
        projection = self.bodies.projection
        outlyingness = (distance - projection.median(distance)) / projection.scale(distance)
        point = self.epsilon * self.weight(outlyingness)
        total, first, along, across = (1 - self.epsilon) * self.clean(distance)
        along = along + point * distance**2
        if not self.known_center:
            along = along - (first + point * distance) ** 2 / (total + point)
        return np.maximum(along / across, across / along)

    def maximum(self) -> tuple[float, ...]:
        far = np.asarray(FAR)
        if self.epsilon and self.q < 2 and self.weight(far) > 0:
            return np.inf, np.inf  # the weight falls more slowly than the squared distance grows
        distance = self.bodies.distance
        positions = np.linspace(0, np.pi / 2, 1025)
        bias, at = peak(lambda at: self.curve(distance(at)), positions, rounds=3, count=65)
        return float(bias), np.inf if self.curve(far) > bias * (1 - 1e-6) else float(distance(at))


def optimal_c(
    epsilon: float, *, dim: int, weight: Weight = "huber", q: float = 2, known_center: bool = True
) -> float:
    """The constant c that gives the Stahel-Donoho estimator its least maximum bias.

    The maximum bias is often flat in c, and a larger c is more efficient. So this is the largest c
    whose maximum bias is within 0.01% of the least.

    Parameters
    ----------
    epsilon : float
        The share of contamination, above 0 and below 0.5.
    dim : int
        The number of variables.
    weight : {"huber", "rational", "soft", "hard"}
        A row's weight at ``u = outlyingness / c``: ``min(1, u^-q)``, ``1 / (1 + u^q)``,
        ``max(1 - u^q, 0)``, or 1 up to ``u = 1`` and then 0.
    q : float
        The power in `weight`. The first two weights need at least 2 to keep far rows from inflating
        the covariance.
    known_center : bool
        Take the centre as known, as Maronna and Yohai do. False estimates it.

    References
    ----------
    Maronna, R. A. and Yohai, V. J. (1995). The behavior of the Stahel-Donoho robust multivariate
    estimator. *Journal of the American Statistical Association* 90, 330-341.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(rx.bias.optimal_c(0.1, dim=10, weight="soft"), 1)
    5.6
    """
    epsilon = float(check_epsilon(check_share("epsilon", epsilon)))
    model = functools.partial(
        StahelDonoho, epsilon, dim=dim, weight=weight, q=q, known_center=known_center
    )
    default = model()
    if np.isinf(default.maximum()[0]):
        raise ValueError(f"With q={q:g}, no c bounds the bias of the {weight} weight. Use q >= 2.")
    bias = np.vectorize(lambda c: model(c=float(c)).maximum()[0])
    rejects = default.weight(np.asarray(FAR)) == 0
    grid = np.linspace(_least_c(dim) if rejects else 0.01, np.expm1(default.bodies.high), 13)
    values = bias(grid)
    around = grid[np.clip(np.argmin(values) + np.array([-1, 1]), 0, grid.size - 1)]
    best = optimize.minimize_scalar(bias, bounds=around, options={"xatol": 1e-3})
    allowed = best.fun * (1 + 1e-4)
    worse = grid[(grid > best.x) & (values > allowed)]
    if not worse.size:
        return float(grid[-1])
    return optimize.brentq(lambda c: bias(c) - allowed, best.x, worse[0], xtol=1e-4)
