"""The size and power of 5% tests when rows are clustered in two ways, or serially correlated.

    python bench/dependent_rows.py [--sets 1000] [clusters] [series]

It prints the tables in docs/inference.md. Each fit is MM, with three predictors.
"""

import argparse
import warnings

import numpy as np

import robust_xp as rx

N_PREDICTORS = 3


def grid(n_firms, n_years):
    return np.indices((n_firms, n_years)).reshape(2, -1).T


def cluster_designs(rng):
    """Each design's name, its labels, the spread of each way's effects, and its outliers' share."""
    shares = np.exp(np.linspace(0, 3, 20))
    unbalanced = rng.choice(20, size=(400, 2), p=shares / shares.sum())
    nested = np.arange(400)[:, None] // [20, 5]
    yield "20 by 20", grid(20, 20), (1, 1), 0
    yield "20 by 20, 10% outliers", grid(20, 20), (1, 1), 0.1
    yield "20 by 20, sizes from 1 to 20 times", unbalanced, (1, 1), 0
    yield "80 nested in 20", nested, (1, 1), 0
    yield "50 by 6", grid(50, 6), (1, 1), 0
    yield "6 by 6", grid(6, 6), (1, 1), 0
    yield "20 by 20, effects in one way", grid(20, 20), (1, 0), 0
    yield "20 by 20, independent rows", grid(20, 20), (0, 0), 0


def clustered_columns(rng, n_sets, labels, spreads):
    values = rng.normal(size=(n_sets, len(labels), N_PREDICTORS + 1))
    for codes, spread in zip(labels.T, spreads, strict=True):
        values += spread * rng.normal(size=(n_sets, codes.max() + 1, N_PREDICTORS + 1))[:, codes]
    return values


def autoregressive_columns(rng, n_sets, n_rows, correlation):
    values = rng.normal(size=(n_sets, n_rows, N_PREDICTORS + 1))
    for t in range(1, n_rows):
        values[:, t] = correlation * values[:, t - 1] + (1 - correlation**2) ** 0.5 * values[:, t]
    return values


def fitted(rng, values, outliers):
    """The last column is the errors, so all true coefficients are 0."""
    errors = values[..., -1]
    errors = errors + 10 * errors.std() * (rng.random(errors.shape) < outliers)
    return rx.mm_regression(values[..., :-1], errors)


def percentages(fit, **options):
    """The size of the slopes' t tests, of the intercept's and of the joint test; and the power.

    The power is against 2.8 true standard errors, where a test that knew them would have 80%.
    """
    low, high = np.moveaxis(fit.conf_int(**options), -1, 0)
    rejects = (low > 0) | (high < 0)
    joint = fit.test("x0, x1, x2", **options).pvalue < 0.05
    effect = 2.8 * fit.params.std(axis=0)
    finds = (low + effect > 0) | (high + effect < 0)
    shares = rejects[:, 1:].mean(), rejects[:, 0].mean(), joint.mean(), finds[:, 1:].mean()
    return " / ".join(f"{100 * share:.0f}" for share in shares)


def clusters(n_sets):
    rng = np.random.default_rng(0)
    print("| Clusters | Default | The first way | Two-way |\n|---|---|---|---|")
    for name, labels, spreads, outliers in cluster_designs(rng):
        fit = fitted(rng, clustered_columns(rng, n_sets, labels, spreads), outliers)
        cells = (percentages(fit, groups=groups) for groups in (None, labels[:, 0], labels))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def series(n_sets):
    rng = np.random.default_rng(1)
    print('| Rows | Autocorrelation | Default | `"hac"` |\n|---|---|---|---|')
    for n_rows, correlation, outliers in [
        *((50, correlation, 0) for correlation in (0, 0.6)),
        (100, 0.6, 0),
        *((250, correlation, 0) for correlation in (0, 0.6, 0.8, 0.9)),
        (250, 0.6, 0.1),
        (1000, 0.9, 0),
    ]:
        fit = fitted(rng, autoregressive_columns(rng, n_sets, n_rows, correlation), outliers)
        name = f"{correlation}, {outliers:.0%} outliers" if outliers else correlation
        cells = percentages(fit), percentages(fit, kind="hac")
        print(f"| {n_rows:,} | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    tables = {"clusters": clusters, "series": series}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="table", help="clusters, series or both")
    parser.add_argument("--sets", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    for table in arguments.tables or tables:
        tables[table](arguments.sets)
