"""Simulate the forward search on clean normal data, and make the tables of its envelopes.

    python tools/calibrate_forward.py [--effort 10]

docs/monitoring.md describes the method. Samples already made are reused.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from calibration_smoothing import _krige
from scipy import special

import robust_xp as rx
from robust_xp._workflows.forward import envelopes, outliers, search
from robust_xp._workflows.forward.envelopes import COLUMNS, POSITIONS, SPARE_ROWS, Law

WORK, LEAST_PATHS, MOST_PATHS = 1500, 50, 4000  # for each cell; the work is in about milliseconds
PEAK_LEVELS = np.array([0.8, 0.85, 0.9, 0.95, 0.975, 0.99])


def no_limit(law, level, simultaneous, n_rows, sizes):
    """The envelope until there are tables."""
    return sizes + np.inf


def simulate(law, n, effort, cache):
    """The logarithms of the paths, or None if they would cost too much."""
    size = law.n_columns + 2
    cost = 0.05 + 0.0015 * n * size + 1e-5 * n * n * (1 + size / 5 + size**2 / 400)
    count = min(int(effort * WORK / cost), MOST_PATHS)
    if count < LEAST_PATHS / 3:
        return None
    count = max(count, LEAST_PATHS)
    path = cache / f"forward-{law.name}-{n}-{law.n_columns}-{count}.npy"
    if not path.exists():
        rng = np.random.default_rng([n, law.n_columns])
        table = rng.standard_normal((count, n, law.n_columns + law.is_regression))
        data = (table[..., 1:], table[..., 0]) if law.is_regression else (table,)
        with (
            mock.patch.object(search, "envelope", no_limit),
            mock.patch.object(outliers, "envelope", no_limit),
        ):
            np.save(path, rx.forward_search(*data, rng=rng).statistic[:, :-1])
    logs = np.log(np.load(path))
    return logs[np.isfinite(logs).all(axis=1)]


def shift_and_stretch(law, n, logs):
    """At each position, against the law of the order statistics."""
    middle = law.log_quantiles(0.5, n)
    unit = (law.log_quantiles(envelopes.SPREAD_LEVEL, n) - middle) / special.ndtri(0.95)
    shift, top = np.quantile((logs - middle) / unit, [0.5, envelopes.SPREAD_LEVEL], axis=0)
    stretch = np.log((top - shift) / special.ndtri(envelopes.SPREAD_LEVEL))
    positions = law.positions(n)
    # Least squares for the broken line, held to plain interpolation where steps are few.
    basis = np.stack([np.interp(positions, POSITIONS, row) for row in np.eye(POSITIONS.size)], 1)
    gram = basis.T @ basis + 0.1 * np.eye(POSITIONS.size)
    return [
        np.linalg.solve(gram, basis.T @ x + 0.1 * np.interp(POSITIONS, positions, x))
        for x in (shift, stretch)
    ]


def peak(law, n, logs):
    """The line from `peak_score` to the quantiles of the highest score: at 0.9, and its slope."""
    centre, spread = envelopes.centre_and_spread(law, n)
    quantiles = np.quantile(
        ((logs - centre) / spread).max(axis=1), PEAK_LEVELS, method="median_unbiased"
    )
    scores = envelopes.peak_score(PEAK_LEVELS) - envelopes.peak_score(0.9)
    return np.polyfit(scores, quantiles, 1, w=(1 - PEAK_LEVELS) ** 0.25)[::-1]


def smoothed(samples, values, error):
    """On the whole grid, from each cell's values, whose errors are `error` for one path."""

    def features(columns, spare):
        return np.stack([np.log1p(columns), np.log(spare) / 2, np.zeros(np.shape(spare))], axis=-1)

    places = features(*np.array([(law.n_columns, n - law.n_columns - 1) for law, n in samples]).T)
    grid = features(*np.meshgrid(COLUMNS, SPARE_ROWS, indexing="ij"))
    errors = error / np.sqrt([len(logs) for logs in samples.values()])
    return np.stack([_krige(places, x, errors, grid) for x in np.transpose(values)], axis=-1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--cache", type=Path, default=Path("build/calibration"))
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", rx.FitWarning)
    rx.configure(n_threads=1)
    tables = {}
    envelopes.tables = lambda: tables
    for is_regression in (True, False):
        columns = COLUMNS[1 - is_regression :].tolist()
        cells = [
            (Law(is_regression, p), p + 1 + spare)
            for p, spare in itertools.product(columns, SPARE_ROWS.tolist())
        ]
        samples = {cell: simulate(*cell, options.effort, options.cache) for cell in cells}
        samples = {cell: logs for cell, logs in samples.items() if logs is not None}
        name = cells[0][0].name
        shifts, stretches = zip(
            *(shift_and_stretch(*c, x) for c, x in samples.items()), strict=True
        )
        tables[f"{name}_shift"] = smoothed(samples, shifts, 1.3)
        tables[f"{name}_stretch"] = smoothed(samples, stretches, 1.3)
        line = smoothed(samples, [peak(*cell, logs) for cell, logs in samples.items()], 2.0)
        line[..., 0] -= line[..., 1] * envelopes.peak_score(0.9)
        tables[f"{name}_peak"] = line
    stored = {key: np.round(1000 * table).astype(np.int32) for key, table in tables.items()}
    np.savez_compressed(envelopes.TABLES, **stored)


if __name__ == "__main__":
    main()
