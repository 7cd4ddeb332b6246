"""Simulate how far new normal rows lie from each estimator's fit, for `predict_outliers`.

    python tools/calibrate_new_rows.py [mcd ...] [--effort 10]

Run it after calibrate.py, since it uses the corrected scales. docs/calibration.md has the method.
"""

import argparse
import itertools
import time
import warnings
import zlib

import numpy as np
from calibrate import store
from calibration_samples import FAMILIES, WITH_A_LAW, Cell, _of_scatter
from calibration_smoothing import tabulate
from scipy import optimize, special

import robust_xp as rx
from robust_xp._calibration import CROWDINGS, new_rows

COLUMNS = (0, 1, 2, 3, 5, 9, 16, 30)
ROWS_PER_COLUMN = (3, 5, 8, 20)
N_NEW_ROWS = 30_000  # for each cell, shared among its fits
# Hotelling's law needs no table for `covariance`, but the regression from it has too small a scale.
CASES = FAMILIES | {"cov_after_covariance": WITH_A_LAW["cov_after_covariance"]}


def design(family, effort):
    """The sizes, each with its number of fits. Wider fits vary less, so they need fewer."""
    for (i, p), (j, ratio) in itertools.product(enumerate(COLUMNS), enumerate(ROWS_PER_COLUMN)):
        n = max(ratio * max(p, 1), p + 3)
        if p < family.least_columns or (p > 9 and j > 2) or family.cost(n, p) > 150:
            continue
        count = max(4, round(effort * 4000 / (n * max(p, 1) ** 0.5)))
        yield Cell(n, p, 0.5), count
        if family.is_trimmed and n < 20:  # h is rounded
            yield Cell(n + 1, p, 0.5), count
        if family.has_breakdown and (i + j) % 2:
            yield Cell(n, p, 0.25), count


def measure(fit, data, cell, rng):
    """The three log ratios of `new_rows.Ratios`, and their standard errors."""
    count = len(data)
    new = rng.standard_normal((count, max(N_NEW_ROWS // count, 20), data.shape[-1]))
    good = np.isin(fit.status, (rx.Status.OK, rx.Status.MAX_ITER))
    if is_regression := isinstance(fit, rx.RegressionFit):
        good &= fit.scale > 1e-6
    if good.sum() < max(3, count / 2):
        return None
    if is_regression:
        n_params, dim = cell.p + 1, 1
        fitted, at = (np.insert(x[good, :, 1:], 0, 1, axis=-1) for x in (data, new))
        leverage = np.sum(at @ np.linalg.inv(fitted.mT @ fitted) * at, axis=-1)
        errors = (at @ fit.params[good, :, None])[..., 0]
        each = np.mean(errors**2 / leverage, axis=-1)
        variance, variance_error = each.mean(), each.std() / each.mean() / count**0.5
        stretch = fit.scale[good, None] ** -2
        squares = (new[good, :, 0] - errors) ** 2 * stretch / (1 + variance * leverage)
    else:
        n_params, dim = 1, cell.p
        variance, variance_error, stretch = 1.0, 0.01, _of_scatter(fit[good]).stretch
        squares = fit.mahalanobis(new)[good] ** 2 / (1 + 1 / cell.n)

    level = new_rows.MATCHED_LEVEL
    quantile = np.quantile(squares, level)
    margin = np.clip(np.mean(squares > quantile, axis=-1).std(ddof=1) / count**0.5, 0.001, 0.015)
    low, high = np.log(np.quantile(squares, [level - margin, level + margin]))
    # The log of chi-square on df degrees of freedom has the variance trigamma(df / 2).
    classical_df = new_rows.hotelling_df(cell.n, n_params, dim)
    spread = max(np.var(np.log(stretch), ddof=1), special.polygamma(1, classical_df / 2))
    df = 2 * optimize.brentq(lambda a: special.polygamma(1, a) - spread, 1e-3, 1e9)
    classical = new_rows.hotelling_quantile(cell.n, n_params, dim)
    values = np.log([quantile / classical, df / classical_df, variance])
    return np.array([values, [(high - low) / 2, (2 / count) ** 0.5, variance_error]])


def table(calibration, measured):
    """`tabulate` is for what vanishes with the crowding, which only the first ratio does."""
    for cell, found in measured.items():
        found[:, 1:] *= calibration.coordinates(*cell)[1]
    logs = tabulate(calibration, measured)
    logs[:, :, 1:, 1:] /= CROWDINGS[1:, None]
    logs[:, :, 0, 1:] = logs[:, :, 1, 1:]
    return logs


def calibrate(key, effort):
    family, measured = CASES[key], {}
    for cell, count in design(family, effort):
        rng = np.random.default_rng(zlib.crc32(f"new-{key}-{cell}".encode()))
        data = rng.standard_normal((count, cell.n, cell.p + family.is_regression))
        arrays = (data[..., 1:], data[..., 0]) if family.is_regression else (data,)
        fits = family.fits(*arrays, breakdown=cell.breakdown, rng=rng)
        fits += [rx.reweight(fit) for fit in fits if fit._record.estimator.reweighted]
        for fit in fits:
            if (found := measure(fit, data, cell, rng)) is not None:
                measured.setdefault(fit._record.calibration, {})[cell] = found
    for calibration, cells in measured.items():
        store(calibration.table, new_rows.TABLE_KEY, table(calibration, cells))
    return sorted(calibration.table for calibration in measured)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--effort", type=float, default=1.0)
    options = parser.parse_args()
    if unknown := set(options.families) - set(CASES):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", rx.FitWarning)
    rx.configure(n_threads=1)
    for key in options.families or CASES:
        start = time.process_time()
        names = calibrate(key, options.effort)
        print(f"{', '.join(names)}: {time.process_time() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
