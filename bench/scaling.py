"""Peak memory on large inputs, and time against a tenth of the size, on NumPy.

    python bench/scaling.py
    python bench/scaling.py --cases stack --estimators s_scatter mcd

Each fit runs in a fresh process, on data with 10% bad leverage points. It needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import TITLES, figure, print_head, print_machine, print_row, timed

import robust_xp as rx

FUNCTIONS = {
    "mm": "mm_regression",
    "lts": "lts_regression",
    "s_scatter": "s_covariance",
    "mcd": "mcd",
    "stahel_donoho": "stahel_donoho",
}
SHAPES = {"rows": (1_000_000, 20), "stack": (100_000, 100, 4)}  # the first axis is what grows
DEFAULT_ESTIMATORS = {"rows": list(FUNCTIONS), "stack": ["mm"]}
REPEATS = 3  # after the first fit, which also pays for memory that the process has never touched


def contaminated(function, shape):
    """Changed in place, so that making the data does not set the peak."""
    rng, n_bad = np.random.default_rng(0), shape[-2] // 10
    X = rng.normal(size=shape)
    if "regression" not in function:
        X[..., :n_bad, 0] += 30
        return (X,)
    y = rng.normal(size=shape[:-1])
    X[..., :n_bad, 0] += 10
    y[..., :n_bad] = 100 + 10 * y[..., :n_bad]
    return X, y


def measure(function, shape):
    """The seconds of a fit, the bytes of its input, and those that it adds to the peak."""
    estimator = getattr(rx, function)
    estimator(*contaminated(function, (200, shape[-1])))  # warm-up
    data = contaminated(function, shape)
    before = resident_peak()
    estimator(*data)
    added = resident_peak() - before
    seconds = min(timed(lambda: estimator(*data))[0] for _ in range(REPEATS))
    return seconds, sum(x.nbytes for x in data), added


def resident_peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_fresh_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cases", nargs="+", choices=SHAPES, default=list(SHAPES))
    add("--estimators", nargs="+", choices=FUNCTIONS, help="by default, only MM on the stack")
    add("--shrink", type=int, default=1, help="divide the sizes by this")
    options = parser.parse_args()

    print_machine()
    print_head(
        "Memory and time at scale",
        "Memory is what a fit adds to the resident peak of a fresh process, with its result, in "
        f"multiples of its input. The time is the best of {REPEATS} further fits. The last "
        "columns are for a tenth of the size.",
        *["Shape of X", "Estimator", "Input, MB", "Time, s", "Memory", "Time, s", "Memory"],
    )
    for case in options.cases:
        length, *rest = SHAPES[case]
        whole, tenth = ((length // (options.shrink * part), *rest) for part in (1, 10))
        for name in options.estimators or DEFAULT_ESTIMATORS[case]:
            short, small, small_added = in_fresh_process(FUNCTIONS[name], tenth)
            long, size, added = in_fresh_process(FUNCTIONS[name], whole)
            print_row(
                *[" x ".join(f"{side:,}" for side in whole), TITLES[name], figure(size / 1e6)],
                *map(figure, [long, added / size, short, small_added / small]),
            )


if __name__ == "__main__":
    main()
