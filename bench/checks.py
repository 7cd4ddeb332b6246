"""How often each check marks clean fits, and how often it finds its own fault.

    python bench/checks.py [--quick]        the tables in docs/checks.md
    python bench/checks.py --cost           what the checks add to a fit, in CPU time

A fault counts only in samples where it makes the fit wrong, as each case defines that.
"""

import argparse
import time
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import robust_xp as rx

SIZES = (20, 1), (30, 3), (50, 5), (100, 4), (400, 8)


def clean_regressions(rng, count):
    for n, p in SIZES:
        X, e = rng.normal(size=(count, n, p)), rng.normal(size=(count, n))
        factor = np.concatenate([X[..., :1] > 0, X[..., 1:]], axis=-1)
        outliers = e + 10 * (np.arange(n) < n // 10)
        for name, design, errors in [
            ("normal", X, e),
            ("lognormal X", np.exp(X), e),
            ("a factor", factor, e),
            ("t(3) errors", X, rng.standard_t(3, e.shape)),
            ("10% vertical outliers", X, outliers),
            ("20% vertical outliers", X, e + 10 * (np.arange(n) < n // 5)),
            ("lognormal X, 10% outliers", np.exp(X), outliers),
            ("a factor, 10% outliers", factor, outliers),
        ]:
            yield f"MM: {name}", rx.mm_regression(design, design.sum(axis=-1) + errors)


def clean_scatters(rng, count):
    for n, p in SIZES[1:]:
        X = rng.normal(size=(count, n, p))
        for name, rows in [
            ("normal", X),
            ("lognormal", np.exp(X)),
            ("t(3)", rng.standard_t(3, X.shape)),
            ("10% outliers", X + 8 * (np.arange(n) < n // 10)[:, None]),
        ]:
            yield f"covariance: {name}", rx.covariance(rows)
            yield f"MCD: {name}", rx.mcd(rows)


def series(rng, count, n=200):
    values = rng.normal(size=(count, n))
    for t in range(1, n):
        values[:, t] += 0.7 * values[:, t - 1]
    return values


def dated_regression(x, responses):
    """One fit for each row of `responses`, with a time index."""
    days = pd.date_range("2020-01-01", periods=responses.shape[-1])
    return rx.mm_regression(x, pd.DataFrame(responses.T, days))


def clean_dated_regressions(rng, count):
    for n, p in SIZES:
        errors = rng.standard_t(3, (count, n)) + 10 * (np.arange(n) < n // 10)
        yield "MM: dated, a run of outliers", dated_regression(rng.normal(size=(n, p)), errors)


def faults(rng, count):
    """Each check's name, its fits to faulty data, and which of them are wrong."""

    def normal(*shape):
        return rng.normal(size=(count, *shape))

    def cluster(n, p, size, x, y, spread):
        X, response = normal(n, p), normal(n)
        X[:, :size] *= spread
        X[:, :size, 0] += x
        response[:, :size] = y + spread * response[:, :size]
        return X, response

    fit = rx.mm_regression(*cluster(50, 5, 10, 5, 10, 0.1))
    yield "leverage_cluster", fit, fit.coef[:, 0] > 1
    fit = rx.mm_regression(*cluster(50, 1, 5, 7, 7, 0.3), efficiency=0.99)
    yield "readmitted_rows", fit, (fit.coef[:, 0] > 0.5) & (fit.initial.coef[:, 0] < 0.3)
    X = normal(60, 3)
    fit = rx.mm_regression(X, normal(60) * (0.2 + np.abs(X[..., 0])))
    yield "unequal_spread", fit, fit.pvalues[:, 1] < 0.05
    fit = rx.mm_regression(normal(200, 2), normal(200) + 4 * (np.arange(200) < 50))
    yield "far_from_start", fit, fit.intercept > 0.5
    fit = rx.mm_regression(np.arange(50) < 4, normal(50) + 12 * (np.arange(50) < 2))
    yield "split_level", fit, True
    peaks = 0.3 * rng.normal(size=(20 * count, 38)) + 3 * (rng.random((20 * count, 38)) < 0.35)
    fit = rx.mm_regression(np.arange(38) < 11, peaks)
    yield "two_peaks", fit, fit.pvalues[:, 1] < 1e-4
    x = normal(100, 1)
    fit = rx.mm_regression(x, np.round(3 + 0.2 * x[..., 0] + 0.5 * normal(100)))
    yield "rounded_response", fit, fit.scale == 0
    fit = rx.autoregression(series(rng, count) + 6 * (rng.random((count, 200)) < 0.1), 1)
    yield "additive_outliers", fit, fit.coef[:, 0] < 0.5
    X = normal(100, 10)
    X[:, :30] = 0.1 * X[:, :30] + 2.5
    fit = rx.mcd(X)
    yield "absorbed_cluster", fit, fit.outliers()[:, :30].mean(axis=-1) < 0.5
    fit = rx.covariance(normal(100, 3) + 4 * (np.arange(100) < 30)[:, None])
    yield "second_population", fit, fit.weights[:, :30].mean(axis=-1) < 0.5
    X = normal(100, 4)
    fit = rx.covariance(np.concatenate([X, X.mean(axis=-1, keepdims=True)], axis=-1).round(4))
    yield "nearly_singular", fit, fit.status == rx.Status.OK
    fit = dated_regression(series(rng, 1, 100)[0], series(rng, count, 100))
    yield "autocorrelation", fit, fit.pvalues[:, 1] < 0.05


def rates(count):
    rng = np.random.default_rng(0)
    by_check, by_data = defaultdict(list), defaultdict(list)
    autoregressions = [("autoregression", rx.autoregression(series(rng, count), 1))]
    dated = clean_dated_regressions(np.random.default_rng(1), count)
    regressions, scatters = clean_regressions(rng, count), clean_scatters(rng, count // 2)
    for cases in regressions, scatters, autoregressions, dated:
        for data, fit in cases:
            by_data[data].append(fit.suspect.mean())
            for name, found in fit.checks().items():
                by_check[name].append(found.mean())
    found = {}
    for name, fit, wrong in faults(rng, count):
        wrong = np.broadcast_to(wrong, fit.status.shape)
        found[name] = f"{fit.checks()[name][wrong].mean():.0%} of {wrong.sum():,}"
    print("| Check | False alarms: mean | worst | Detection |\n|---|---|---|---|")
    for name, shares in by_check.items():
        print(f"| `{name}` | {np.mean(shares):.2%} | {max(shares):.1%} | {found.get(name, '')} |")
    print("\n| Clean data | Suspect, at each size |\n|---|---|")
    for data, shares in by_data.items():
        print(f"| {data} | {', '.join(f'{share:.1%}' for share in shares)} |")


def cost():
    from robust_xp._data import inner_fit

    def unchecked(X, y):
        with inner_fit():  # no check runs, and no status is read
            rx.mm_regression(X, y)

    calls = {
        "unchecked": unchecked,
        "as made": rx.mm_regression,
        "with suspect": lambda X, y: rx.mm_regression(X, y).suspect,
        "with summary()": lambda X, y: str(rx.mm_regression(X, y).summary()),
    }
    rx.configure(n_threads=1)
    rng = np.random.default_rng(0)
    for stack, rounds, repeats in ((), 60, 5), ((1000,), 7, 1):
        times = defaultdict(list)
        for _ in range(rounds):  # in turn, so that all meet the same load
            X, y = rng.normal(size=(*stack, 100, 4)), rng.normal(size=(*stack, 100))
            y[..., :10] += 10
            for name, call in calls.items():
                call(X, y)
                start = time.process_time()
                for _ in range(repeats):
                    call(X, y)
                times[name].append((time.process_time() - start) / repeats)
        bare = np.array(times.pop("unchecked"))
        ratios = ", ".join(f"x{np.median(x / bare):.2f} {name}" for name, x in times.items())
        print(f"MM on {(*stack, 100, 4)}: {1e3 * np.median(bare):.3f} ms unchecked; {ratios}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--cost", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    if arguments.cost:
        cost()
    else:
        rates(100 if arguments.quick else 1000)
