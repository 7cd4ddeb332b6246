"""The percentage of new normal rows that `predict_outliers` flags at 0.975, for every estimator.

    python tools/check_new_rows.py [mcd ...] [--effort 10]

The seeds are not those of the tables. It exits with 1 if a rate is outside 1 to 4.5%.
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np
from calibration_samples import FAMILIES, WITH_A_LAW

import robust_xp as rx

SIZES = ((10, 2), (20, 4), (60, 12), (100, 5))
N_NEW_ROWS = 100
LEAST, MOST = 1.0, 4.5


def of_family(family, table):
    if family.cost(*table[0, :, family.is_regression :].shape) > 150:
        return []
    arrays = (table[..., :-1], table[..., -1]) if family.is_regression else (table,)
    fits = family.fits(*arrays, breakdown=0.5, rng=0)
    return fits + [rx.reweight(fit) for fit in fits if fit._record.estimator.reweighted]


# By name: the fits to a table, and how many of its columns are responses.
CASES = {
    **{k: (partial(of_family, x), x.is_regression) for k, x in (FAMILIES | WITH_A_LAW).items()},
    "multivariate": (lambda x: [rx.multivariate_regression(x[..., :-2], x[..., -2:])], 2),
    "orthogonal": (lambda x: [rx.orthogonal_regression(x[..., :-1], x[..., -1])], 1),
    "ogk": (lambda x: [rx.ogk(x)], 0),
    "mrcd": (lambda x: [rx.mrcd(x)], 0),
    "pca": (lambda x: [rx.pca(x, min(2, x.shape[-1]))], 0),
}


def rates(key, effort):
    """For each of the case's fits, its rate at each size."""
    (fits, n_responses), found = CASES[key], {}
    for n, p in [(5, 1), (10, 1), (100, 1)] if key == "theil_sen_regression" else SIZES:
        count = round(effort * 2400 / n)
        table = np.random.default_rng(n).normal(size=(count, n + N_NEW_ROWS, p + n_responses))
        if key == "orthogonal":  # rows near a plane, with a like error in each column
            signal = 4 * np.random.default_rng(0).normal(size=table[..., :p].shape)
            table += np.concatenate([signal, signal.sum(axis=-1, keepdims=True) / p], axis=-1)
        X, y = table[:, n:, :p], table[:, n:, p:]
        y = None if not n_responses else y[..., 0] if n_responses == 1 else y
        for fit in fits(table[:, :n]):
            flags = fit.predict_outliers(X, y)[np.isin(fit.status, (0, rx.Status.MAX_ITER))]
            found.setdefault(fit._method.title, []).append(100 * flags.mean())
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--effort", type=float, default=1.0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    rx.configure(n_threads=1)
    print(f"{'':66}", *(f"{f'{n}x{p}':>6}" for n, p in SIZES))
    missed = False
    for key in options.cases or CASES:
        for title, values in rates(key, options.effort).items():
            is_off = not all(LEAST <= x <= MOST for x in values)
            print(f"{f'{key}: {title}':66}", *(f"{x:6.1f}" for x in values), "!" if is_off else "")
            missed |= is_off
    sys.exit(missed)


if __name__ == "__main__":
    main()
