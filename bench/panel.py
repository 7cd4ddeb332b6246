"""The time and memory of absorbed fixed effects: a million rows in 100,000 levels.

    python bench/panel.py [--quick]

There are three predictors, and a tenth of the rows are bad leverage points. The time includes the
formula and the default standard errors. The peer is `mm_regression` on the same rows without any
effects. Memory is the peak that tracemalloc sees in a second run, over that of the table.
"""

import argparse
import tracemalloc

import numpy as np
import pandas as pd
from harness import figure, print_head, print_machine, print_row, timed

import robust_xp as rx

SLOPES = np.array([2.0, -1.0, 0.5])
CASES = ["firm", "firm + year", "firm + place"]


def sample(n_rows):
    """Firms of about 10 rows, 20 years, and places of about 100 rows that a fifth of rows leave."""
    rng = np.random.default_rng(0)
    firm, n_places = rng.integers(n_rows // 10, size=n_rows), n_rows // 100
    place = np.where(rng.random(n_rows) < 0.2, rng.integers(n_places, size=n_rows), firm % n_places)
    table = pd.DataFrame({"firm": firm, "year": rng.integers(20, size=n_rows), "place": place})
    effects = {name: 3 * rng.normal(size=x.max() + 1)[x] for name, x in table.items()}
    X, errors = rng.normal(size=(n_rows, 3)), rng.normal(size=n_rows)
    return table, effects, X, errors, 10.0 * (rng.random(n_rows) < 0.1)


def measure(case, table, effects, X, errors, shifts):
    summed = sum(effects[name] for name in case.split(" + "))
    peer = timed(lambda: rx.mm_regression(X + shifts[:, None], X @ SLOPES + errors).stderr)[0]
    X = X + summed[:, None]
    table = table.assign(y=X @ SLOPES + summed + errors, a=X[:, 0] + shifts, b=X[:, 1], c=X[:, 2])

    def run():
        fit = rx.formula(f"y ~ a + b + c | {case}", table)
        return np.abs((fit.params - SLOPES) / fit.stderr).max()

    seconds, largest_z = timed(run)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, seconds / peer, peak / len(table), peak / table.memory_usage().sum(), largest_z


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a tenth of the rows and levels")
    n_rows = 100_000 if parser.parse_args().quick else 1_000_000
    print_machine()
    columns = "Effects", "Seconds", "Over MM", "Bytes a row", "Over the table", "Largest z"
    print_head("Absorbed fixed effects", f"{n_rows:,} rows. The target is a minute.", *columns)
    data = sample(n_rows)
    for case in CASES:
        print_row(case, *map(figure, measure(case, *data)))


if __name__ == "__main__":
    main()
