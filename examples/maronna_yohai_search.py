"""Why our S-estimate beats the one in Tables 3 and 7 of Maronna and Yohai (1995).

Their algorithm descends from the best of 1,000 subsets only, and can stop at a local minimum that
holds the outliers. Here it runs beside `robust_xp.s_covariance`, on the same samples.
"""

import argparse
from functools import partial
from types import SimpleNamespace

import numpy as np

import robust_xp as rx
from robust_xp import simulate as sim

N, P = 20, 4
BREAKDOWN = (N - P - 1) / (2 * N)
C = rx.tuning_constant(dim=1, breakdown=BREAKDOWN)
BIWEIGHT = rx.losses.Biweight()


def distances(X, location, covariance):
    """The distances under the multiple of `covariance` whose determinant is 1."""
    rows = X - location[..., None, :]
    squares = np.sum(rows @ np.linalg.inv(covariance) * rows, axis=-1)
    return np.sqrt(squares * np.linalg.det(covariance)[..., None] ** (1 / P))


def scale(d):
    return rx.m_scale(d, breakdown=BREAKDOWN)


def best_subset(X):
    subsets = X[np.random.default_rng(0).random((1000, N)).argsort(axis=1)[:, : P + 1]]
    locations = subsets.mean(axis=1)
    rows = subsets - locations[:, None]
    regular = np.linalg.matrix_rank(rows) == P
    d = distances(X, locations[regular], (rows.mT @ rows)[regular])
    return d[np.argmin(scale(d))]


def their_s_estimate(X):
    d = np.array([best_subset(x) for x in X])
    for _ in range(200):
        weights = BIWEIGHT.weight(d / scale(d)[:, None], C)[..., None]
        location = np.sum(weights * X, axis=1) / weights.sum(axis=1)
        rows = X - location[:, None]
        covariance = (weights * rows).mT @ rows
        d = distances(X, location, covariance)
    return SimpleNamespace(location=location, covariance=covariance)


def above_ours(fit, sample):
    """The objective of `fit` over that of our S-estimate, less 1."""
    fits = fit, rx.s_covariance(sample.X, breakdown=BREAKDOWN)
    theirs, ours = (scale(distances(sample.X, x.location, x.covariance)) for x in fits)
    return theirs / ours - 1


def study(n_replications=400):
    return sim.run(
        {"k = 12": partial(sim.multivariate, n=N, p=P, contamination=0.2, shift=12, spread=0)},
        {"theirs": their_s_estimate, "ours": partial(rx.s_covariance, breakdown=BREAKDOWN)},
        measures={
            "scatter": sim.nonsphericity(),
            "location": sim.median_error(),
            "objective higher": lambda fit, sample: above_ours(fit, sample) > 1e-6,
            "objective lower": lambda fit, sample: above_ours(fit, sample) < -1e-6,
        },
        n_replications=n_replications,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    print(study(parser.parse_args().replications))
