"""The cost of monitoring fifty grid points, in single fits of the same estimator.

Run ``python bench/monitor.py``. It uses NumPy on one thread, and takes the least CPU time of
several runs. A tenth of the rows are bad leverage points. With ``--quality`` it counts instead the
points at which a monitored S fit and a search of that point's own reach different minima.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable

import numpy as np

import robust_xp as rx

GRIDS = {"breakdown": np.linspace(0.5, 0.01, 50), "efficiency": np.linspace(0.5, 0.99, 50)}
SHAPES = [(60, 3), (100, 4), (1000, 10), (10_000, 10), (50, 100, 4)]
JOBS = [
    ("s_regression", "breakdown"),
    ("mm_regression", "efficiency"),
    ("s_covariance", "breakdown"),
    ("mm_covariance", "efficiency"),
    ("cov_regression", "breakdown"),
    ("lts_regression", "breakdown"),
    ("mcd", "breakdown"),
]


def contaminated(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=shape), rng.normal(size=shape[:-1])
    n_bad = shape[-2] // 10
    X[..., :n_bad, 0] += 10
    y[..., :n_bad] = 100 + 10 * y[..., :n_bad]
    return X, y


def cpu_seconds(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def quality() -> None:
    """Small data sets with three tight clusters of outliers, which have many rival minima."""
    rng, grid = np.random.default_rng(0), GRIDS["breakdown"]
    print("| Estimator | Fits | Worse than alone | Better than alone | Worst scale ratio |")
    print("|---" * 5 + "|")
    for estimator in (rx.s_regression, rx.s_covariance):
        excess = []
        for n, p, share in [(40, 4, 0.2), (60, 3, 0.3), (100, 4, 0.4)]:
            Z = rng.normal(size=(50, n, p + 1))
            for rows in np.array_split(np.arange(int(share * n)), 3):
                Z[:, rows] = 0.3 * Z[:, rows] + 4 * rng.normal(size=(50, 1, p + 1))
            data = (Z[..., :-1], Z[..., -1]) if estimator is rx.s_regression else (Z,)
            along = rx.monitor(estimator, *data, breakdown=grid).fits.objective
            alone = np.array([estimator(*data, breakdown=b).objective for b in grid])
            is_scale = estimator is rx.s_regression
            excess.append(np.log(along / alone) if is_scale else (along - alone) / (2 * p + 2))
        logs = np.array(excess)
        counts = f"{logs.size:,} | {np.sum(logs > 1e-7)} | {np.sum(logs < -1e-7)}"
        print(f"| `{estimator.__name__}` | {counts} | {np.exp(logs.max()):.4f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", help="all by default")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--quality", action="store_true")
    arguments = parser.parse_args()
    rx.configure(n_threads=1)
    warnings.simplefilter("ignore", rx.FitWarning)
    if arguments.quality:
        quality()
        return
    print("| Estimator | Grid |", " | ".join(" × ".join(f"{n:,}" for n in s) for s in SHAPES), "|")
    print("|---" * (2 + len(SHAPES)) + "|")
    for name, option in JOBS:
        if arguments.estimators and name not in arguments.estimators:
            continue
        estimator, ratios = getattr(rx, name), []
        for shape in SHAPES:
            data = contaminated(shape)[: 2 if name.endswith("regression") else 1]
            single = functools.partial(estimator, *data)
            along = functools.partial(rx.monitor, estimator, *data, **{option: GRIDS[option]})
            one_fit = cpu_seconds(single, 2 * arguments.repeats)
            ratios.append(cpu_seconds(along, arguments.repeats) / one_fit)
        print(f"| `{name}` | {option} |", " | ".join(f"{r:.1f}" for r in ratios), "|", flush=True)


if __name__ == "__main__":
    main()
