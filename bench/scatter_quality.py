"""How often each scatter estimator finds a cluster, and the time of `covariance`.

    python bench/scatter_quality.py [--samples 8] [--kinds diagonal "mixed columns"]

tests/helpers/cluster_cases.py defines the cases. It exits with 1 if `covariance` misses a target.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from harness import figure, median_time, milliseconds, print_head, print_machine, print_row

import robust_xp as rx

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.helpers.cluster_cases import KINDS, cluster_cases, solved

LEAST_SOLVED = {5: 90, 10: 90, 20: 90, 40: 80}  # percent, by the number of columns
MOST_TIME = 3  # times that of stahel_donoho
RIVALS = (rx.s_covariance, rx.mcd, rx.stahel_donoho)
SHAPES = ((30, 2), (100, 4), (1000, 10), (400, 40), (20_000, 10), (500, 100, 4), (40, 400, 20))


def quality(kinds, n_each):
    print_head("Clusters", "Percent of samples solved, by columns.", "Fit", "Kind", *LEAST_SOLVED)
    met = True
    for estimator, kind in [*((rx.covariance, x) for x in kinds), *((x, KINDS[0]) for x in RIVALS)]:
        cases = (cluster_cases(p, kind, n_each) for p in LEAST_SOLVED)
        found = [100 * solved(estimator(X).outliers(), bad).mean() for X, bad in cases]
        print_row(f"`{estimator.__name__}`", kind, *(f"{x:.0f}" for x in found))
        met &= (
            estimator is not rx.covariance or min(np.subtract(found, [*LEAST_SOLVED.values()])) >= 0
        )
    return met


def speed(seconds=0.3):
    note = "Milliseconds for clean rows, and times those of `stahel_donoho`."
    print_head("Time", note, "Shape", "`covariance`", "Ratio", "Ratio with a 25% tight cluster")
    met = True
    for shape in SHAPES:
        clean = np.random.default_rng(0).normal(size=shape)
        is_bad = np.arange(shape[-2])[:, None] < shape[-2] // 4
        times = [
            [median_time(partial(fit, X), seconds) for fit in (rx.covariance, rx.stahel_donoho)]
            for X in (clean, np.where(is_bad, clean / 10 + 10 / shape[-1] ** 0.5, clean))
        ]
        ratios = [ours / theirs for ours, theirs in times]
        print_row(" × ".join(map(str, shape)), milliseconds(times[0][0]), *map(figure, ratios))
        met &= max(ratios) <= MOST_TIME
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=8, help="in each of 12 cells; 0 only times")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    print_machine()
    is_good = not options.samples or quality(options.kinds, options.samples)
    sys.exit(not (speed() and is_good))


if __name__ == "__main__":
    main()
