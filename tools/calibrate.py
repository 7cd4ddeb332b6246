"""Simulate the estimators on clean normal data, and smooth the results into the library's tables.

    python tools/calibrate.py                  # everything; samples already made are reused
    python tools/calibrate.py mcd --redo       # after a change to that estimator
    python tools/calibrate.py --effort 10      # ten times the samples

docs/calibration.md describes the method.
"""

import argparse
import itertools
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
from calibration_samples import CALIBRATIONS, FAMILIES, Cell, Sample, reweighted
from calibration_smoothing import cutoff_excess, cutoff_table, log_variance_factor, tabulate

import robust_xp as rx
from robust_xp import _calibration as library

COLUMNS = (0, 1, 2, 3, 5, 8, 12, 18, 25, 50)
SPARE_ROWS = (0.15, 0.5, 1.1, 1.8, 2.8, 4, 7, 14, 40)  # for each coefficient


def design(family, effort):
    """The sizes to simulate, each with the number of data sets that its share of the work buys."""
    cells = {}
    for i, p in enumerate(COLUMNS):
        for j, spare in enumerate(SPARE_ROWS):
            if p < family.least_columns or (p == 50 and j % 2 == 0):
                continue
            breakdowns = [0.5]
            if family.has_breakdown and (i + j) % 2:
                breakdowns.append(0.25)
            if family.is_trimmed and (i + j) % 4 == 0 and p < 50:
                breakdowns.append(0.1)
            for breakdown in breakdowns:
                n = p + 1 + max(round(spare * (p + 1)), j + family.least_spare_rows)
                cost = family.cost(n, p)
                work = effort * family.work * (1 + p / 12) * (1.5 if 2 < spare < 5 else 1)
                if cost < 3 * work:
                    cells[Cell(n, p, breakdown)] = max(2, round(work / cost))
                if family.is_trimmed and breakdown == 0.5 and n < 40 and 1 < spare < 10:
                    cells[Cell(n + 1, p, breakdown)] = max(2, round(work / cost))  # h is rounded
    if family.is_trimmed:  # tiny samples are cheap, and their scales vary the most
        for p, breakdown in itertools.product((1, 2, 3, 4), (0.25, 0.5)):
            cells[Cell(5 * p, p, breakdown)] = round(effort * 6000 * breakdown / p**1.5)
    return cells


def simulate(key, effort, cache, redo):
    """For each table that the family `key` gives, its samples by cell."""
    family, samples = FAMILIES[key], {}
    for cell, count in design(family, effort).items():
        label = f"{key}-{cell.n}-{cell.p}-{cell.breakdown}-{count}"
        rng = np.random.default_rng(zlib.crc32(label.encode()))
        data = rng.standard_normal((count, cell.n, cell.p + family.is_regression))
        path = cache / f"{label}.npz"
        if redo or not path.exists():
            found = family.samples(data, cell, rng)
            arrays = {f"{name}.{i}": x for name in found for i, x in enumerate(found[name])}
            np.savez(path.with_suffix(".part.npz"), **arrays)
            path.with_suffix(".part.npz").replace(path)
        with np.load(path) as arrays:
            for name in {entry.split(".")[0] for entry in arrays}:
                parts = (arrays[f"{name}.{i}"] for i in range(len(Sample._fields)))
                samples.setdefault(name, {})[cell] = data, Sample(*parts)
    return samples


def calibrate(name, family, samples):
    """Store the tables of one calibration: first its factor, on which its distances depend."""
    calibration, estimator = CALIBRATIONS[name]
    usable = {cell: sample.usable() for cell, (_, sample) in samples.items()}
    usable = {cell: sample for cell, sample in usable.items() if sample is not None}
    if calibration.corrects_scale:
        logs = {cell: log_variance_factor(s, cell, family) for cell, s in usable.items()}
        store(name, "variance", tabulate(calibration, logs)[..., 0])
        usable = {cell: corrected(calibration, cell, sample) for cell, sample in usable.items()}
    excess = {cell: cutoff_excess(sample, cell, family) for cell, sample in usable.items()}
    store(name, "cutoff", cutoff_table(calibration, excess))
    if estimator.reweighted is not None:
        refits = {
            cell: (data, reweighted(data, corrected(calibration, cell, raw), family.is_regression))
            for cell, (data, raw) in samples.items()
        }
        calibrate(estimator.reweighted.calibration.table, family, refits)


def corrected(calibration, cell, sample):
    return sample.times(library.variance_factor(calibration, *cell))


def store(name, key, logs):
    """Replace one table, in thousandths, and make the library read it afresh."""
    path, tables = library.TABLES / f"{name}.npz", {}
    if path.exists():
        with np.load(path) as stored:
            tables = dict(stored)
    tables[key] = np.round(1000 * np.clip(logs, -32, 32)).astype(np.int16)
    draft = path.with_suffix(".part.npz")
    np.savez_compressed(draft, **dict(sorted(tables.items())))
    draft.replace(path)
    for function in vars(library).values():
        if hasattr(function, "cache_clear"):
            function.cache_clear()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--redo", action="store_true", help="ignore the samples already made")
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--cache", type=Path, default=Path("build/calibration"))
    options = parser.parse_args()
    if unknown := set(options.families) - set(FAMILIES):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    options.cache.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", rx.FitWarning)
    rx.configure(n_threads=1)
    for key in options.families or FAMILIES:
        start = time.process_time()
        samples = simulate(key, options.effort, options.cache, options.redo)
        for name in sorted(samples):
            calibrate(name, FAMILIES[key], samples[name])
        print(f"{', '.join(sorted(samples))}: {time.process_time() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
