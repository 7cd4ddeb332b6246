"""Table 2 of Croux, Van Aelst and Dehon (2003): how far a slope moves when one point is nudged.

Each of 50 predictor values is moved by 0.1 and 0.2 either way, so a sample takes 201 fits.
"""

import argparse
from functools import partial

import numpy as np

import robust_xp as rx
from robust_xp import simulate as sim

N_ROWS = 50
NUDGES = np.concatenate(
    [np.zeros((1, N_ROWS)), np.kron([[-0.2], [-0.1], [0.1], [0.2]], np.eye(N_ROWS))]
)
ESTIMATORS = {
    "S-CovReg": rx.cov_regression,
    "M1M": partial(rx.gm_regression, kind="mallows"),
    "S1M": partial(rx.gm_regression, kind="schweppe"),
    "HBR": rx.hbr_regression,
    "LTS": partial(rx.lts_regression, reweight=False),
}
PRINTED = {"S-CovReg": 0.065, "M1M": 0.125, "S1M": 0.140, "HBR": 0.077, "LTS": 0.689}


# Each refit gets its rows in another order, which gives it other random subsets.
SHUFFLES = np.random.default_rng(0).random(NUDGES.shape).argsort(axis=1)


def largest_change(estimator, breakdown, new_subsets, X, y):
    order = SHUFFLES if new_subsets else np.arange(N_ROWS)[None]
    nudged = X[:, order] + np.take_along_axis(NUDGES, order, axis=1)[..., None]
    slopes = estimator(nudged, y[:, order], breakdown=breakdown).coef[..., 0]
    return np.abs(slopes[:, 1:] - slopes[:, :1]).max(axis=1)


def study(n_replications=100, checkpoint=None, breakdown=0.25, new_subsets=False):
    return sim.run(
        {"normal": partial(sim.regression, n=N_ROWS, p=1)},
        {
            name: partial(largest_change, estimator, breakdown, new_subsets)
            for name, estimator in ESTIMATORS.items()
        },
        measures={x: sim.Measure(lambda change, sample: change, x) for x in ("max", "median")},
        n_replications=n_replications,
        chunk_size=10,
        checkpoint=checkpoint,
    )


def report(results):
    print("| | Maximum | Printed maximum | Median | Failed |\n" + "|---" * 5 + "|")
    for name, printed in PRINTED.items():
        top, middle = results["normal", name, "max"], results["normal", name, "median"]
        print(
            f"| {name} | {top.value:.3f} ({top.stderr:.3f}) | *{printed:.3f}* "
            f"| {middle.value:.3f} ({middle.stderr:.3f}) | {top.n_failed} |"
        )
    for (_, name), text in results.warnings.items():
        print(f"{name}: {text}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--checkpoint", help="a folder, from which a stopped run resumes")
    parser.add_argument("--breakdown", type=float, default=0.25)
    parser.add_argument("--new-subsets", action="store_true", help="for each refit")
    arguments = parser.parse_args()
    report(
        study(
            arguments.replications, arguments.checkpoint, arguments.breakdown, arguments.new_subsets
        )
    )
