"""The polynomial losses of the literature."""

import numpy as np
from numpy.polynomial import Polynomial

from .._backend import Array, clamp, row_dot
from .chi import checked_dim, chi2_quantile
from .polynomial import PiecewisePolynomial


class Biweight(PiecewisePolynomial):
    """Tukey's biweight, or bisquare: ``rho = 1 - (1 - (u/c)^2)^3``."""

    def __init__(self) -> None:
        super().__init__([1], [[0, 0, 3, 0, -3, 0, 1]], "biweight")

    # With gap = max(1 - t, 0): weight = gap^2, rho = t (1 + gap + gap^2) = t (t^2 - 3t + 3), and
    # the relative curvature is gap (5 gap - 4). These take fewer passes than Horner's rule.

    def _weight(self, t: Array) -> Array:
        gap = clamp(1 - t, 0.0)
        gap *= gap
        return gap

    def _sums(self, t: Array) -> tuple[Array, Array]:
        t = clamp(t, high=1.0)
        gap = 1 - t
        # Not rho = 1 - gap^3, which cancels where t is tiny.
        moment = row_dot(t, gap * gap)
        gap += 1
        return row_dot(t, gap) + moment, 3 * moment

    def _total(self, t: Array) -> Array:
        t = clamp(t, high=1.0)
        factor = t - 3
        factor *= t
        factor += 3
        return row_dot(t, factor)

    def _relative_curvature(self, t: Array) -> Array:
        gap = clamp(1 - t, 0.0)
        return gap * (5 * gap - 4)


class Optimal(PiecewisePolynomial):
    """Yohai and Zamar's optimal loss: quadratic up to ``2c/3``, then flattening quickly."""

    def __init__(self) -> None:
        outer = [1.792, 0, -0.972, 0, 0.432, 0, -0.052, 0, 0.002]
        super().__init__([2, 3], [[0, 0, 0.5], outer], "optimal")


class Hampel(PiecewisePolynomial):
    """Hampel's three-part loss: psi rises up to `a`, is flat up to `b` and falls to 0 at `r`.

    Parameters
    ----------
    a, b, r : float
        The three corners of psi. Only their ratios matter, since c takes the place of `r`.
    """

    def __init__(self, a: float = 1.5, b: float = 3.5, r: float = 8.0) -> None:
        if not 0 < a < b < r:
            raise ValueError(f"Hampel's loss needs 0 < a < b < r, not {a}, {b} and {r}.")
        falling = a * (b + r - a) / 2 - a * Polynomial([r, -1]) ** 2 / (2 * (r - b))
        super().__init__(
            [a, b, r], [[0, 0, 0.5], [-(a**2) / 2, a], _coefficients(falling)], "hampel"
        )


class LQQ(PiecewisePolynomial):
    """Koller and Stahel's loss, whose psi is linear, then quadratic twice, and falls slowly.

    Up to a factor, psi' is 1 on ``[0, k]``, falls linearly to `least_slope` at ``(1 + ratio) k``,
    and rises linearly to 0 at c, where psi is 0 too. The defaults are those of R's ``lmrob``.

    Parameters
    ----------
    least_slope : float
        The minimum of psi', as a multiple of psi'(0).
    ratio : float
        The length of the second piece over that of the first.
    """

    def __init__(self, least_slope: float = -0.5, ratio: float = 1.5) -> None:
        if not (ratio > 0 and -1 - 2 / ratio < least_slope < 0):
            raise ValueError(
                "The lqq loss needs ratio > 0 and -1 - 2 / ratio < least_slope < 0, not "
                f"{least_slope} and {ratio}."
            )
        bend = 1 + ratio
        middle = Polynomial([0, 1]) - (1 - least_slope) / (2 * ratio) * Polynomial([-1, 1]) ** 2
        end = bend - 2 * middle(bend) / least_slope
        last = middle(bend) * (Polynomial([end, -1]) / (end - bend)) ** 2
        second = middle.integ(lbnd=1, k=0.5)
        third = last.integ(lbnd=bend, k=second(bend))
        pieces = [[0, 0, 0.5], _coefficients(second), _coefficients(third)]
        super().__init__([1, bend, end], pieces, "lqq")


class Huber(PiecewisePolynomial):
    """Huber's loss: ``(u/c)^2`` up to c, and ``2 |u/c| - 1`` beyond. It is unbounded."""

    bounded = False

    def __init__(self) -> None:
        self._define("huber", np.ones(1), [np.array([0.0, 0.0, 1.0])], tail=(-1.0, 2.0))


class Rocke(PiecewisePolynomial):
    """Rocke's biflat loss, for scatter in many dimensions.

    Only a band of squared distances, from ``1 - gamma`` to ``1 + gamma`` times its centre, has
    weight. The band narrows as `dim` grows: ``gamma = min(q / dim - 1, 1)``, where q is the
    ``1 - alpha`` quantile of chi-square.

    Parameters
    ----------
    dim : int
        The number of variables.
    alpha : float
        Roughly the share of normal rows beyond the band.
    """

    def __init__(self, dim: int, alpha: float = 0.05) -> None:
        gamma = min(float(chi2_quantile(1 - alpha, checked_dim(dim))) / dim - 1, 1.0)
        if not (alpha > 0 and gamma > 0):
            raise ValueError(f"Rocke's loss needs a small positive alpha, not {alpha}.")
        z = Polynomial([-1, 0, 1]) / gamma
        band = _coefficients(0.5 + z * (3 - z**2) / 4)
        if gamma == 1:
            super().__init__([2**0.5], [band], "rocke")
        else:
            super().__init__([(1 - gamma) ** 0.5, (1 + gamma) ** 0.5], [[0], band], "rocke")


def _coefficients(polynomial: Polynomial) -> list[float]:
    return polynomial.coef.astype(float).tolist()
