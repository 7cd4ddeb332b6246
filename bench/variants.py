"""What other shapes, other designs and the estimators built on the main ones cost, on NumPy.

    python bench/variants.py
    python bench/variants.py designs

Each figure is a ratio of times taken in turns, on data with 10% bad leverage points.
"""

import argparse
import functools
import warnings

import numpy as np
from harness import TITLES, figure, median_time, print_head, print_machine, print_row, timed
from scaling import FUNCTIONS, contaminated

import robust_xp as rx

STACK, LONG = (1000, 100, 4), (10_000, 10)
SECONDS, TURNS = 0.15, 25


def time_ratio(call, plain):
    """The median over pairs of calls, which the machine's drift affects alike."""
    return np.median([timed(call)[0] / timed(plain)[0] for _ in range(TURNS)])


def call(function, shape, change=None, **options):
    X, *y = contaminated(function, shape)
    if change:
        change(X, np.random.default_rng(1))
    return functools.partial(getattr(rx, function), X, *y, **options)


def pad(X, rng):
    """Members of 80 to 120 rows."""
    X[np.arange(X.shape[-2]) >= rng.integers(80, 121, (len(X), 1))] = np.nan


def add_factor(X, rng):
    X[..., -2:] = rng.integers(3, size=(*X.shape[:-1], 1)) == [1, 2]


def designs():
    print_head(
        "Other designs",
        "The time over that of plain data of the same size. Weights are whole numbers from 1 to 4.",
        *["Design", *(TITLES[name] for name in FUNCTIONS)],
    )
    rng = np.random.default_rng(0)
    rows = [
        ("Stack, ragged", STACK, {"shape": (1000, 120, 4), "change": pad, "nan_policy": "omit"})
    ]
    rows.append(("Stack, with a factor", STACK, {"change": add_factor}))
    for title, shape in (("Stack", STACK), ("n=10,000", LONG)):
        for option in ("freq_weights", "var_weights"):
            rows.append((f"{title}, `{option}`", shape, {option: rng.integers(1, 5, shape[:-1])}))
    for title, shape, options in rows:
        ratios = []
        for function in FUNCTIONS.values():
            for_regression = "var_weights" in options or options.get("change") is add_factor
            if for_regression and "regression" not in function:
                ratios.append(None)
                continue
            other = call(function, **{"shape": shape, **options})
            ratios.append(time_ratio(other, call(function, shape)))
        print_row(title, *map(figure, ratios))


def sizes():
    counts, widths = (30, 100, 250, 300, 1000, 2000, 2500, 10_000), (2, 4, 6, 8, 12, 20)
    for name, function in FUNCTIONS.items():
        print_head(
            f"{TITLES[name]} by size",
            "Milliseconds for one member of a stack.",
            "n",
            *(f"p={p}" for p in widths),
        )
        for n in counts:
            members = max(2, 20_000 // (n + 200))
            times = [
                median_time(call(function, (members, n, p)), 0.05) if n > 4 * p else None
                for p in widths
            ]
            print_row(f"{n:,}", *(figure(time and 1e3 * time / members) for time in times))


def dependants():
    print_head(
        "What builds on the main estimators",
        "Milliseconds for one call, and the time of the array code over that.",
        *["Call", "Shape of X", "Compiled", "Array code"],
    )
    grid = {"breakdown": np.linspace(0.5, 0.01, 50)}
    for shape in ((100, 100, 4), (1000, 10)):
        names = [
            "mm_regression",
            "tau_regression",
            "cov_regression",
            "gm_regression",
            "hbr_regression",
        ]
        calls = {name: call(name, shape) for name in [*names, "stahel_donoho", "covariance"]}
        for name in ("s_regression", "mcd"):
            calls[f"monitor({name})"] = functools.partial(
                rx.monitor, getattr(rx, name), *contaminated(name, shape), **grid
            )
        for title, function in calls.items():
            compiled = median_time(function, 3 * SECONDS)
            with rx.configure(compiled=False):
                array = median_time(function, SECONDS)
            print_row(
                f"`{title}`",
                " x ".join(f"{n:,}" for n in shape),
                figure(1e3 * compiled),
                figure(array / compiled),
            )


def main():
    tables = {table.__name__: table for table in (designs, sizes, dependants)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(tables)}; all by default")
    warnings.simplefilter("ignore", rx.FitWarning)
    print_machine()
    for name in parser.parse_args().tables or tables:
        tables[name]()


if __name__ == "__main__":
    main()
