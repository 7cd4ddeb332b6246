"""The cost of fitting the groups of a frame, beside the same fits of a ready stack.

Run ``python bench/groups.py``. There are 1,000 groups of 80 to 120 rows and 4 columns, in random
order and labelled by text. A tenth of the rows are outliers. The stack has the same groups, padded
with NaN beforehand. The calls take turns, and each has its least wall time.
"""

import argparse
import functools

import numpy as np
import pandas as pd
import polars as pl
from harness import figure, milliseconds, print_head, print_machine, print_row, timed

import robust_xp as rx

N_GROUPS, COLUMNS, TARGET = 1000, ["a", "b", "c", "d"], 1.5


def sample():
    """The frame, and its groups as a stack of X beside y."""
    rng = np.random.default_rng(0)
    stack = rng.normal(size=(N_GROUPS, 120, 5))
    stack[..., 4] += 20 * (rng.random(stack.shape[:2]) < 0.1)
    stack[np.arange(120) >= rng.integers(80, 121, (N_GROUPS, 1))] = np.nan
    groups, places = np.nonzero(~np.isnan(stack[..., 0]))
    frame = pd.DataFrame(stack[groups, places], columns=[*COLUMNS, "y"])
    frame["site"] = [f"site {group:04}" for group in groups]
    return frame.iloc[np.argsort(places + rng.random(len(places)))].reset_index(drop=True), stack


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats = parser.parse_args().repeats
    frame, stack = sample()
    X, y = np.ascontiguousarray(stack[..., :4]), np.ascontiguousarray(stack[..., 4])

    def grouped(table):
        return rx.by_group(rx.mm_regression, table[COLUMNS], table["y"], groups=table["site"]).fits

    def from_formula(table):
        return rx.formula("y ~ a + b + c + d", table, by="site").fits

    calls = {"The stack": lambda: rx.mm_regression(X, y, nan_policy="omit")}
    for library, table in {"pandas": frame, "Polars": pl.from_pandas(frame)}.items():
        calls[f"`by_group`, {library}"] = functools.partial(grouped, table)
        calls[f"`formula(by=)`, {library}"] = functools.partial(from_formula, table)
    times, params = {name: [] for name in calls}, {}
    for _ in range(repeats):
        for name, call in calls.items():
            seconds, fits = timed(call)
            times[name].append(seconds)
            params[name] = fits.params

    print_machine(["pandas", "polars"])
    note = f"MM regression of {N_GROUPS:,} groups. The target is a ratio of at most {TARGET}."
    print_head("Groups", note, "Call", "ms", "Ratio to the stack", "Largest difference")
    for name in calls:
        ratio = min(times[name]) / min(times["The stack"])
        difference = np.abs(params[name] - params["The stack"]).max()
        verdict = figure(ratio) + " (missed)" * (ratio > TARGET)
        print_row(name, milliseconds(min(times[name])), verdict, f"{difference:.0e}")


if __name__ == "__main__":
    main()
