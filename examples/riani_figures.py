"""Figures 4 and 6 of Riani, Cerioli and Torti (2014), for Tukey's biweight.

Figure 4 is the breakdown point that is left if the chance to reject a normal row is held fixed as
the dimension grows. Figure 6 is the time to find the constants for 50 breakdown points.
"""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import robust_xp as rx

BREAKDOWNS = np.arange(1, 51) / 100


def breakdown_at_fixed_rejection(dims):
    """The chance is that of the first dimension at 50% breakdown, which is returned too."""
    first = rx.tuning_constant("biweight", breakdown=0.5, dim=dims[0])
    chance = stats.chi2.sf(first**2, dims[0])
    constants = np.sqrt(stats.chi2.isf(chance, dims))
    found = [
        rx.loss_properties("biweight", c, dim=dim).breakdown
        for dim, c in zip(dims, constants, strict=True)
    ]
    return chance, np.array(found)


def by_moments(breakdowns, dim):
    return rx.tuning_constant("biweight", breakdown=breakdowns, dim=dim)


def by_quadrature(breakdowns, dim):
    """One root at a time, of a numerical integral. It stands in for the paper's older program."""
    log_density_at_1 = stats.chi.logpdf(1, dim)

    def excess(c, breakdown):
        def lost(d):
            density = np.exp(log_density_at_1 + (dim - 1) * np.log(d) + (1 - d * d) / 2)
            return (1 - (d / c) ** 2) ** 3 * density

        return 1 - integrate.quad(lost, 0, c)[0] - breakdown

    return np.array([optimize.brentq(excess, 1, 100, args=(b,)) for b in breakdowns])


def seconds(method, dim):
    """Of CPU time, for one call: the library keeps the constants that it has found."""
    start = time.process_time()
    method(BREAKDOWNS, dim)
    return time.process_time() - start


def figure(dims=range(5, 51), timed_dims=range(1, 21)):
    drawn = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = drawn.subplots(1, 2)
    chance, breakdowns = breakdown_at_fixed_rejection(list(dims))
    left.plot(dims, breakdowns)
    left.set(title=f"Figure 4: rejecting {chance:.2%} of normal rows", ylabel="Breakdown point")
    by_moments(0.5, 100)  # the first call also loads code
    right.plot(timed_dims, [seconds(by_quadrature, dim) for dim in timed_dims], label="quadrature")
    right.plot(timed_dims, [seconds(by_moments, dim) for dim in timed_dims], "--", label="moments")
    right.set(title="Figure 6: 50 constants", ylabel="CPU seconds", yscale="log")
    right.legend()
    for ax in (left, right):
        ax.set_xlabel("Variables")
        ax.locator_params(axis="x", integer=True)
    return drawn


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", default="riani_figures.png")
    figure().savefig(parser.parse_args().path, dpi=100)
