"""What `rx.formula` costs above the bare fit: ``python bench/formula.py [--quick]``."""

import sys
import time

import numpy as np
import pandas as pd
import polars as pl

import robust_xp as rx

SHAPES = {(100, 4): 400, (10_000, 10): 30}  # rows and predictors, and the calls to time


def milliseconds(calls, repeats):
    """The median CPU time of each call. They take turns, so that all meet the same load."""
    times = np.empty((repeats, len(calls)))
    for i, j in np.ndindex(times.shape):
        start = time.process_time()
        calls[j]()
        times[i, j] = time.process_time() - start
    return 1000 * np.median(times, axis=0)


def row(n, p, repeats):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X.sum(axis=1) + rng.normal(size=n)
    columns = {f"x{j}": X[:, j].copy() for j in range(p)}
    text = f"y ~ {' + '.join(columns)}"
    frames = [library.DataFrame(columns | {"y": y}) for library in (pd, pl)]
    calls = [lambda frame=frame: rx.formula(text, frame) for frame in frames]
    bare, *others = milliseconds([lambda: rx.mm_regression(X, y), *calls], repeats)
    return f"| {n:,} x {p} | {bare:.2f} | " + " | ".join(f"{x - bare:+.2f}" for x in others) + " |"


if __name__ == "__main__":
    rx.configure(n_threads=1)
    print(
        "| Size | `mm_regression`, ms | `formula`, pandas | `formula`, Polars |\n|---|---|---|---|"
    )
    for (n, p), repeats in SHAPES.items():
        print(row(n, p, repeats if "--quick" in sys.argv else 5 * repeats))
