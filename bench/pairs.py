"""Time and memory of the regressions on all pairs of rows, near their limits.

python bench/pairs.py [--quick]

Memory is the peak of NumPy's arrays in the array code, under a budget of 64 MiB.
"""

import functools
import sys
import time
import tracemalloc

import numpy as np
from harness import figure, print_head, print_machine, print_row

import robust_xp as rx

ESTIMATORS = [rx.wilcoxon_regression, rx.hbr_regression, rx.gs_regression]
SHAPES = [(2000, 1), (2000, 10), (1000, 40), (500, 4)]


def peak_mib(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main():
    print_machine()
    print_head("Pairs of rows", "CPU seconds, and MiB.", "Estimator", "Data", "Time", "Memory")
    rng = np.random.default_rng(0)
    for n, p in SHAPES[:2] if "--quick" in sys.argv else SHAPES:
        X, y = rng.normal(size=(n, p)), rng.normal(size=n)
        for estimator in ESTIMATORS:
            call, start = functools.partial(estimator, X, y), time.process_time()
            call()
            seconds = time.process_time() - start
            with rx.config_context(memory_budget=64 * 2**20, compiled=False):
                memory = peak_mib(call)
            print_row(f"`{estimator.__name__}`", f"{n:,} x {p}", figure(seconds), figure(memory))


if __name__ == "__main__":
    main()
