"""Times fits with hundreds of columns: embeddings, and regressions up to the limit of 500.

    python bench/embeddings.py [--quick] [--cpu] [--array-code]

Each case is fitted once. To compare with another release, run this file with that one installed.
"""

import argparse
import time
import warnings

import numpy as np
from harness import figure, one_core, print_head, print_machine, print_row

import robust_xp as rx

N_ROWS, N_FACTORS = 20_000, 30
ROWS_PER_COLUMN = 20  # in the regressions
EMBEDDINGS = [(rx.covariance, 384), (rx.pca, 768), (rx.ogk, 128)]
WIDTHS = [40, 80, 90, 130, 200, 320, 498]


def embeddings(n, p):
    """Noise and common factors of falling size. A twentieth of the rows are shifted."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(N_FACTORS, p)) / np.arange(1, N_FACTORS + 1)[:, None]
    X = 0.3 * rng.normal(size=(n, p)) + rng.normal(size=(n, N_FACTORS)) @ loadings
    X[: n // 20] += rng.normal(size=p)
    return X


def cases(quick):
    """Each case's title, rows, columns and call."""
    for function, p in EMBEDDINGS:
        X = embeddings(N_ROWS // 10, p // 4) if quick else embeddings(N_ROWS, p)
        yield f"`{function.__name__}`", *X.shape, lambda function=function, X=X: function(X)
    rng = np.random.default_rng(0)
    for p in WIDTHS[:3] if quick else WIDTHS:
        n = ROWS_PER_COLUMN * p
        X, y, levels = rng.normal(size=(n, p)), rng.normal(size=n), np.arange(n) % p
        table = {"x": X[:, 0], "g": levels, "y": X[:, 0] + y + levels % 3}
        yield "`mm_regression`", n, p, lambda X=X, y=y: rx.mm_regression(X, y)
        yield "MM with a factor", n, p, lambda table=table: rx.formula("y ~ x + C(g)", table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller cases")
    parser.add_argument("--cpu", action="store_true", help="processor time on one thread")
    parser.add_argument("--array-code", action="store_true", help="time that too; it is slow")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    warnings.simplefilter("ignore")
    rx.formula("y ~ x", {"x": np.arange(9.0), "y": np.sin(np.arange(9))})  # loads what it needs

    def seconds(call, compiled):
        start = clock()
        with rx.configure(compiled=compiled):
            one_core(call) if options.cpu else call()
        return clock() - start

    print_machine()
    note = "Processor time on one thread." if options.cpu else "Wall time."
    print_head("Many columns", note, "Fit", "Rows", "Columns", "Time, s", "Array code, s")
    for title, n, p, call in cases(options.quick):
        times = seconds(call, True), seconds(call, False) if options.array_code else None
        print_row(title, f"{n:,}", p, *map(figure, times))


if __name__ == "__main__":
    main()
