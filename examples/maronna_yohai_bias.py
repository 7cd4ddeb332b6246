"""Tables 1 and 2 of Maronna and Yohai (1995): the maximum bias of scatter estimators.

The bias is the condition number of the scatter matrix at normal data with a point mass. Printed
figures, in parentheses, are from "The behavior of the Stahel-Donoho robust multivariate estimator",
Journal of the American Statistical Association 90, 330-341.
"""

from functools import cache
from math import inf

import numpy as np
from scipy import integrate, optimize, special, stats

import robust_xp as rx

WEIGHTS = ["hard", "soft", "rational", "huber"]

# For each dimension and epsilon: the four weights, Tyler's estimator and the MVE.
TABLE_1 = {
    (2, 0.05): [1.5, 1.3, 1.3, 1.3, 1.2, 6.3],
    (2, 0.10): [2.3, 1.8, 1.7, 1.7, 1.6, 14.2],
    (2, 0.20): [5.8, 3.9, 3.3, 3.3, 2.8, 58.3],
    (3, 0.05): [1.7, 1.4, 1.3, 1.3, 1.3, 4.6],
    (3, 0.10): [2.7, 2.0, 1.8, 1.8, 1.8, 9.5],
    (3, 0.20): [7.4, 4.7, 3.9, 3.9, 4.3, 32.2],
    (5, 0.05): [1.8, 1.5, 1.5, 1.5, 1.5, 3.9],
    (5, 0.10): [3.2, 2.3, 2.1, 2.1, 2.5, 7.5],
    (5, 0.20): [10.1, 6.3, 5.2, 5.3, inf, 23.1],
    (10, 0.05): [2.3, 1.8, 1.9, 1.8, 2.2, 3.6],
    (10, 0.10): [4.6, 3.2, 3.2, 3.0, inf, 6.7],
    (10, 0.20): [16.5, 11.0, 9.6, 9.3, inf, 19.3],
    (15, 0.05): [2.8, 2.2, 2.3, 2.1, 4.5, 3.7],
    (15, 0.10): [5.9, 4.1, 4.4, 3.9, inf, 6.7],
    (15, 0.20): [22.4, 16.7, 15.5, 13.4, inf, 18.9],
    (20, 0.05): [3.2, 2.5, 2.8, 2.5, inf, 3.7],
    (20, 0.10): [7.2, 5.1, 5.7, 4.9, inf, 6.8],
    (20, 0.20): [28.2, 24.7, 21.4, 18.0, inf, 19.0],
}

PROJECTION = {0.05: 1.5, 0.10: 2.3, 0.20: 5.5}  # its last column, in any dimension

# For each dimension, at epsilon = 0.1: the four optimal c, then the four worst distances.
TABLE_2 = {
    2: [2.4, 3.2, 0.5, 1.2, 2.7, 2.6, 2.1, 1.5],
    3: [2.7, 3.7, 0.3, 1.1, 3.1, 3.0, 2.5, 2.1],
    5: [3.4, 4.4, 0.5, 1.1, 3.9, 3.5, 4.7, 3.0],
    10: [4.5, 5.5, 1.2, 1.7, 5.1, 4.4, 14.0, 3.7],
    15: [5.3, 6.6, 1.9, 2.4, 6.0, 5.3, 21.2, 3.2],
    20: [6.1, 7.3, 2.4, 3.3, 6.9, 5.8, 27.4, 3.8],
}


@cache
def tuned(dim, epsilon, weight):
    """The optimal c, and the maximum bias with it."""
    c = rx.bias.optimal_c(epsilon, dim=dim, weight=weight)
    return c, rx.bias.maximum("stahel_donoho", epsilon, dim=dim, weight=weight, c=c)


def table_1_row(dim, epsilon):
    ours = [tuned(dim, epsilon, weight)[1] for weight in WEIGHTS]
    others = [rx.bias.maximum(name, epsilon, dim=dim) for name in ("tyler", "mve")]
    return [worst.bias for worst in ours + others]


def flattened_mve(dim, epsilon):
    """The flattest ellipsoid that holds the normal mass needed, in the volume of the MVE's ball.

    It has one short axis. A point mass gives the opposite shape, with one long axis.
    """
    radius = stats.chi.ppf(0.5 / (1 - epsilon), dim)

    def excess(condition):
        wide = radius * condition ** (0.5 / dim)
        thin = wide / np.sqrt(condition)

        def slice_at(x):
            return np.exp(-x * x / 2) * special.chdtr(dim - 1, wide**2 - condition * x * x)

        mass = integrate.quad(slice_at, -thin, thin)[0] / np.sqrt(2 * np.pi)
        return mass - (0.5 - epsilon) / (1 - epsilon)

    return optimize.brentq(excess, 1, 1000)


def table_2_row(dim):
    results = [tuned(dim, 0.1, weight) for weight in WEIGHTS]
    return [c for c, _ in results] + [worst.at[0] for _, worst in results]


def show(*cells):
    print("|", " | ".join(map(str, cells)).replace("inf", "∞"), "|")


def beside(ours, printed):
    return [f"{a:.2f} ({b})" for a, b in zip(ours, printed, strict=True)]


def main(dims=tuple(TABLE_2)):
    show("p", "ε", *WEIGHTS, "Tyler", "MVE", "flattened", "projection")
    show(*["---"] * 10)
    for (dim, epsilon), printed in TABLE_1.items():
        if dim in dims:
            projection = rx.bias.maximum("projection_covariance", epsilon).bias
            ours = [*table_1_row(dim, epsilon), flattened_mve(dim, epsilon), projection]
            show(dim, f"{epsilon:.2f}", *beside(ours, [*printed, printed[-1], PROJECTION[epsilon]]))
    print()
    show("p", *(f"{symbol} {weight}" for symbol in "ck" for weight in WEIGHTS))
    show(*["---"] * 9)
    for dim in dims:
        show(dim, *beside(table_2_row(dim), TABLE_2[dim]))


if __name__ == "__main__":
    main()
