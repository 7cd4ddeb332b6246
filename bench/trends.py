"""Times the rank lines beside SciPy's and on many rows, and the correlations of all pairs.

python bench/trends.py [--quick] [--cpu]
"""

import argparse
import functools
import time
import tracemalloc

import numpy as np
from harness import figure, print_head, print_machine, print_row, ratio
from scipy import stats

import robust_xp as rx

MOST_FOR_SCIPY = 5000  # rows: it holds all pairs
LINES = [
    ("Theil-Sen", rx.theil_sen_regression, None),
    (
        "Theil-Sen with Sen's interval",
        lambda x, y: rx.theil_sen_regression(x, y).conf_int(kind="sen"),
        stats.theilslopes,
    ),
    ("Repeated median", rx.repeated_median_regression, stats.siegelslopes),
    ("Passing-Bablok", rx.passing_bablok_regression, None),
]


def seconds(clock, function, *data):
    start = clock()
    function(*data)
    return clock() - start


def peak_megabytes(function, *data):
    tracemalloc.start()
    function(*data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100,000 rows and 50 columns at most")
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    options = parser.parse_args()
    timed = functools.partial(seconds, time.process_time if options.cpu else time.perf_counter)
    rng = np.random.default_rng(0)
    print_machine()
    note = f"{'Processor' if options.cpu else 'Wall'} time of one call."
    print_head("Lines", note, "Job", "Rows", "Seconds", "SciPy (s)", "Times faster", "Peak (MB)")
    for name, function, peer in LINES:
        for n in MOST_FOR_SCIPY, 10**5 if options.quick else 10**6:
            x = rng.uniform(50, 150, n)
            y = x + 5 * rng.standard_t(3, n)
            peak, own = peak_megabytes(function, x, y), timed(function, x, y)
            other = timed(peer, y, x) if peer and n <= MOST_FOR_SCIPY else None
            print_row(name, f"{n:,}", *map(figure, (own, other, ratio(other, own), peak)))

    columns = "Missing cells", "Rows", "Columns", "Seconds", "SciPy's kendalltau (s)", "Peak (MB)"
    print_head("Correlations", f"{note} The aim is 10 s for 200 columns.", *columns)
    n, p = 500, 50 if options.quick else 200
    for share in 0, 0.1:
        X = rng.standard_t(5, (n, p)) + rng.normal(size=(n, 1))
        X[rng.random((n, p)) < share] = np.nan
        peak, own = peak_megabytes(rx.correlation, X), timed(rx.correlation, X)
        other = None if share else timed(kendall_of_all_pairs, X)
        print_row(f"{share:.0%}", n, p, *map(figure, (own, other, peak)))


def kendall_of_all_pairs(X):
    return [stats.kendalltau(X[:, i], X[:, j]) for i in range(X.shape[1]) for j in range(i)]


if __name__ == "__main__":
    main()
