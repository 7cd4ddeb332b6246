"""The losses as their papers define them, and their properties by numerical integration.

Nothing here uses robust_xp, and the efficiencies use psi', which robust_xp's do not.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats


class Textbook(NamedTuple):
    """A loss in its paper's units, in which the last knot plays the part of c."""

    knots: tuple
    rho: Callable
    psi: Callable
    psi_prime: Callable
    bounded: bool = True

    def at(self, u, c):
        """rho, psi and psi' at one ``u >= 0``, rescaled as robust_xp rescales them."""
        stretch, height = self.knots[-1] / c, self.rho(self.knots[-1])
        x = u * stretch
        if self.bounded and x > self.knots[-1]:
            return np.array([1.0, 0.0, 0.0])
        values = self.rho(x), self.psi(x) * stretch, self.psi_prime(x) * stretch**2
        return np.array(values) / height


BIWEIGHT = Textbook(
    (1,),
    lambda x: x**2 / 2 - x**4 / 2 + x**6 / 6,
    lambda x: x * (1 - x**2) ** 2,
    lambda x: (1 - x**2) * (1 - 5 * x**2),
)
OPTIMAL = Textbook(
    (2, 3),
    lambda x: (
        x**2 / 2 if x <= 2 else 1.792 - 0.972 * x**2 + 0.432 * x**4 - 0.052 * x**6 + 0.002 * x**8
    ),
    lambda x: x if x <= 2 else -1.944 * x + 1.728 * x**3 - 0.312 * x**5 + 0.016 * x**7,
    lambda x: 1 if x <= 2 else -1.944 + 5.184 * x**2 - 1.56 * x**4 + 0.112 * x**6,
)
HUBER = Textbook(
    (1,),
    lambda x: x**2 / 2 if x <= 1 else x - 0.5,
    lambda x: min(x, 1),
    lambda x: float(x <= 1),
    bounded=False,
)
TRIWEIGHT = Textbook(
    (1,),
    lambda x: (1 - (1 - x**2) ** 4) / 8,
    lambda x: x * (1 - x**2) ** 3,
    lambda x: (1 - x**2) ** 2 * (1 - 7 * x**2),
)


def hampel(a=1.5, b=3.5, r=8.0):
    def rho(x):
        if x <= b:
            return x**2 / 2 if x <= a else a * x - a**2 / 2
        return a * b - a**2 / 2 + a * (r - b) / 2 * (1 - ((r - x) / (r - b)) ** 2)

    return Textbook(
        (a, b, r),
        rho,
        lambda x: min(x, a, a * (r - x) / (r - b)),
        lambda x: 1 if x <= a else 0 if x <= b else -a / (r - b),
    )


def lqq(b=1.5, c=1.0, s=1.5):
    """Koller and Stahel's (2011), in which psi' falls to ``1 - s``."""
    a, bend = (2 * c + 2 * b - b * s) / (s - 1), b + c
    top = bend - b * s / 2

    def rho(x):
        if x <= bend:
            return x**2 / 2 - s / (6 * b) * max(x - c, 0) ** 3
        z = x - bend
        return rho(bend) + top * z + (s - 1) / a * (z**3 / 6 - a * z**2 / 2)

    def psi(x):
        if x <= bend:
            return x - s / (2 * b) * max(x - c, 0) ** 2
        return top + (s - 1) / a * ((x - bend) ** 2 / 2 - a * (x - bend))

    return Textbook(
        (c, bend, a + bend),
        rho,
        psi,
        lambda x: 1 - s / b * max(x - c, 0) if x <= bend else (s - 1) * ((x - bend) / a - 1),
    )


def tanh(c=4, k=4.5, A=0.804598, B=0.877210, d=1.634416):
    rate = math.sqrt((k - 1) * B**2 / A) / 2
    height = d / math.tanh(rate * (c - d))  # sqrt(A (k - 1)), but for the constants' rounding

    def rho(x):
        fall = math.log(math.cosh(rate * (c - d)) / math.cosh(rate * (c - x)))
        return x**2 / 2 if x <= d else d**2 / 2 + height / rate * fall

    return Textbook(
        (d, c),
        rho,
        lambda x: x if x <= d else height * math.tanh(rate * (c - x)),
        lambda x: 1 if x <= d else -height * rate / math.cosh(rate * (c - x)) ** 2,
    )


def rocke(dim, alpha=0.05):
    gamma = min(stats.chi2.ppf(1 - alpha, dim) / dim - 1, 1)

    def z(x):
        return max((x**2 - 1) / gamma, -1)

    return Textbook(
        (math.sqrt(1 - gamma), math.sqrt(1 + gamma)),
        lambda x: z(x) * (3 - z(x) ** 2) / 4 + 0.5,
        lambda x: 1.5 * x * (1 - z(x) ** 2) / gamma,
        lambda x: 1.5 * (1 - z(x) ** 2 - 4 * x**2 * z(x) / gamma) / gamma if z(x) > -1 else 0,
    )


def named(name, dim=1):
    if name == "rocke":
        return rocke(dim)
    return {
        "biweight": BIWEIGHT,
        "optimal": OPTIMAL,
        "hampel": hampel(),
        "lqq": lqq(),
        "tanh": tanh(),
        "huber": HUBER,
    }[name]


def properties(loss, c, dim):
    """The mean loss and the three efficiencies, from the formulas of Lopuhaä (1989)."""
    log_constant = (1 - dim / 2) * math.log(2) - math.lgamma(dim / 2)

    def integrands(d):
        rho, psi, psi_prime = loss.at(d, c)
        density = math.exp(log_constant + (dim - 1) * math.log(d) - d**2 / 2)
        location, shape = (dim - 1) * psi / d + psi_prime, psi_prime * d**2 + (dim + 1) * psi * d
        return density * np.array([rho, rho**2, psi**2, location, (psi * d) ** 2, shape, psi * d])

    # Gauss's rule between the knots, and on strips that are narrow beside the density.
    knots = c * np.array(loss.knots) / loss.knots[-1]
    strips = np.arange(max(math.sqrt(dim) - 9, 0), math.sqrt(dim) + 12, 3)
    edges = np.union1d(knots.clip(strips[0], strips[-1]), strips)
    rho, rho2, psi2, location, psi_d2, shape, psi_d = sum(
        integrate.fixed_quad(lambda ds: np.transpose([*map(integrands, ds)]), *ends, n=24)[0]
        for ends in itertools.pairwise(edges)
    )
    k1 = dim * (dim + 2) * psi_d2 / shape**2
    k2 = 4 * (rho2 - rho**2) / psi_d**2 - 2 * k1 / dim
    return {
        "breakdown": rho,
        "efficiency": location**2 / (dim * psi2),
        "shape_efficiency": 1 / k1,
        "scale_efficiency": 2 / (2 * k1 + k2),
    }
