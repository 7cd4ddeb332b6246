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
from harness import TITLES, figure, median_time, print_head, print_machine, print_row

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


def measure(function, shape, repeat_for):
    """The seconds of a fit, and the bytes of its input and of the whole process at its peak."""
    estimator = getattr(rx, function)
    estimator(*contaminated(function, (200, shape[-1])))  # warm-up
    data = contaminated(function, shape)
    seconds = median_time(lambda: estimator(*data), repeat_for)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, sum(x.nbytes for x in data), peak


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
        "The peak is the resident memory of a fresh process, with Python, the input and the "
        "result. Its limit is 4 times the input plus 500 MB. Ten times the size should cost at "
        "most about 12 times the time.",
        *["Shape of X", "Estimator", "Input, MB", "Peak, MB", "Limit, MB"],
        *["Time, s", "At a tenth, s", "Ratio"],
    )
    for case in options.cases:
        length, *rest = SHAPES[case]
        whole, tenth = ((length // (options.shrink * part), *rest) for part in (1, 10))
        for name in options.estimators or DEFAULT_ESTIMATORS[case]:
            short = in_fresh_process(FUNCTIONS[name], tenth, 1 / options.shrink)[0]
            long, size, peak = in_fresh_process(FUNCTIONS[name], whole, 0)
            limit = 4 * size + 500e6
            print_row(
                *[" x ".join(f"{side:,}" for side in whole), TITLES[name], figure(size / 1e6)],
                figure(peak / 1e6) + (" (over)" if peak > limit else ""),
                *map(figure, [limit / 1e6, long, short, long / short]),
            )


if __name__ == "__main__":
    main()
