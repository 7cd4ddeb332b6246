"""Coverage of 95% intervals beside absorbed fixed effects, with the scale and the flags.

    python bench/panel_coverage.py [--sets 500] [--only TEXT]

Each design has two predictors that are correlated with the effects, and their coverages are pooled.
Clusters are the firms. "warned" is the share of fits that the check dependent_rows marks.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import robust_xp as rx

SLOPES = np.array([2.0, -1.0])


def balanced(n_firms, n_years):
    return lambda rng: np.divmod(np.arange(n_firms * n_years), n_years)


def unbalanced(rng):
    """80 firms, each seen in 1 to 8 consecutive years of 12."""
    sizes = rng.integers(1, 9, 80)
    year = np.concatenate([rng.integers(13 - size) + np.arange(size) for size in sizes])
    return np.repeat(np.arange(80), sizes), year


def movers(rng):
    """150 workers with 4 rows each, in 30 workplaces. A third of them move once."""
    worker, period = np.divmod(np.arange(600), 4)
    places = rng.integers(30, size=(2, 150))
    has_moved = (period >= 2) & (worker % 3 == 0)
    return worker, places[has_moved.astype(int), worker]


def sample(layout, n_factors, errors, rng):
    firm, year = layout(rng)
    n = len(firm)
    effects = 3 * rng.normal(size=firm.max() + 1)[firm]
    if n_factors == 2:
        effects += 10 * rng.normal(size=year.max() + 1)[year]
    within, e = rng.normal(size=(n, 2)), rng.normal(size=n)
    if errors == "t3":
        e = rng.standard_t(3, n)
    elif errors == "unequal":
        e *= np.sqrt(0.2 + 0.8 * within[:, 0] ** 2)
    elif errors == "AR(0.7)":
        for i in np.flatnonzero(firm[1:] == firm[:-1]) + 1:
            within[i], e[i] = 0.7 * within[i - 1] + 0.7 * within[i], 0.7 * e[i - 1] + 0.7 * e[i]
    X = within + effects[:, None]
    y = X @ SLOPES + effects + e
    is_bad = rng.random(n) < 0.1
    if errors == "vertical":
        y[is_bad] += 10
    elif errors == "leverage":
        X[is_bad, 0] += 10
    elif errors == "bad firms":  # a fifth of them, with a wide x that y does not follow
        X[firm % 5 == 0, 0] += 20 * rng.normal(size=np.count_nonzero(firm % 5 == 0))
    return pd.DataFrame({"y": y, "x": X[:, 0], "z": X[:, 1], "firm": firm, "year": year})


CONTAMINATED = ["vertical", "leverage", "bad firms"]
DESIGNS = [
    ("100 x 3", balanced(100, 3), 1, ["normal", "t3", "unequal", *CONTAMINATED]),
    ("100 x 3", balanced(100, 3), 2, ["normal", "leverage"]),
    ("12 x 3", balanced(12, 3), 1, ["normal"]),
    ("12 x 3", balanced(12, 3), 2, ["normal"]),
    ("100 x 2", balanced(100, 2), 1, ["normal"]),
    ("40 x 10", balanced(40, 10), 2, ["normal", "AR(0.7)"]),
    ("unbalanced", unbalanced, 1, ["normal", "leverage"]),
    ("unbalanced", unbalanced, 2, ["normal", "vertical"]),
    ("movers", movers, 2, ["normal", "leverage"]),
    ("2000 x 3", balanced(2000, 3), 1, ["normal", "leverage"]),
]


def measures(table, n_factors):
    fit = rx.formula("y ~ x + z | firm" + " + year" * (n_factors - 1), table)
    ends = np.stack([fit.conf_int(), fit.conf_int(groups="firm")])
    covered = np.mean((ends[..., 0] < SLOPES) & (ends[..., 1] > SLOPES), axis=-1)
    shares = [*covered, fit.outliers().mean(), fit.checks()["dependent_rows"]]
    return [*(100 * np.array(shares)), fit.scale, fit.params[0] - SLOPES[0]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--only", default="", help="run the designs whose name has this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    print(f"{'':36} default clustered flagged warned  scale    bias")
    for name, layout, n_factors, kinds in DESIGNS:
        for errors in kinds:
            title, rng = f"{name}, {n_factors}-way, {errors}", np.random.default_rng(0)
            if arguments.only in title:
                tables = (sample(layout, n_factors, errors, rng) for _ in range(arguments.sets))
                means = np.mean([measures(table, n_factors) for table in tables], axis=0)
                row = "{:36} {:7.1f} {:9.1f} {:7.1f} {:6.1f} {:6.2f} {:7.3f}"
                print(row.format(title, *means), flush=True)


if __name__ == "__main__":
    main()
