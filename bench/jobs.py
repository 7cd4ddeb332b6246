"""Whole jobs beside R: a fit with the inference, summary or outliers that an analyst asks for.

    python bench/jobs.py                                 # the main table
    python bench/jobs.py --rows m lad --cells one stack --cpu
    python bench/jobs.py --rows m --shape 1 2000 30 --variant weights
    python bench/jobs.py --others                        # every other estimator that has a peer

The data is float64, with 10% bad leverage points, or 10% outliers in y for the estimators that
resist only those. Both sides have their default settings, unless the call says otherwise. R fits
the members of a stack in a loop.
"""

import argparse
import contextlib
import functools
import re
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import N_CORES, figure, milliseconds, one_core, print_head, print_machine, print_row
from peers import start_r

import robust_xp as rx

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.helpers import search_cases

R_MEMBERS = 50  # of a stack, which R fits in turn
LONGEST_TURNS = 6  # seconds, after which a cell gets no further turn


class Shape(NamedTuple):
    count: int
    n: int
    p: int

    def __str__(self):
        return (f"{self.count:,} of " if self.count > 1 else "") + f"{self.n:,} x {self.p}"


CELLS = {
    "one": Shape(1, 100, 4),
    "stack": Shape(1000, 100, 4),
    "medium": Shape(1, 1000, 5),
    "large": Shape(1, 10_000, 10),
    "huge": Shape(1, 100_000, 20),
}


class Job(NamedTuple):
    title: str
    run: Callable
    takes: str  # "X", "Xy", "frame" for both in one, or "vertical" for outliers only in y
    r_calls: tuple  # in X, y, their data frame d and the design X1; the fastest counts
    floors: dict  # for each of its cells, the least ratio that we aim at, or None


def job(title, run, takes, *r_calls, **floors):
    return Job(title, run, takes, r_calls, floors or {"one": None, "medium": None})


# fmt: off
MAIN = {
    "pvalues": job("MM with `pvalues`", lambda *a, **k: rx.mm_regression(*a, **k).pvalues, "Xy",
                   "lmrob.fit(X1, y, with_errors)", one=8, stack=110, large=35),
    "summary": job("MM with `summary()`", lambda *a, **k: rx.mm_regression(*a, **k).summary(), "Xy",
                   "summary(lmrob(y ~ X))", one=6, large=20),
    "formula": job("`formula` with `summary()`",
                   lambda d, **k: rx.formula("y ~ .", d, **k).summary(), "frame",
                   "summary(lmrob(y ~ ., d))", one=2.5, large=15),
    "covariance": job("`covariance` with `outliers()`",
                      lambda X, **k: rx.covariance(X, **k).outliers(), "X", "covMcd(X)",
                      one=10, stack=100, large=10),
    "m": job("`m_regression`", rx.m_regression, "vertical", "MASS::rlm(X1, y)",
             one=1.5, stack=40, large=3),
    "lad": job("`lad_regression`", rx.lad_regression, "vertical",
               "quantreg::rq.fit(X1, y, method = 'br')", "quantreg::rq.fit(X1, y, method = 'fn')",
               one=None, stack=4, large=3),
    "mve": job("`mve`", rx.mve, "X", "CovMve(X)", one=3, stack=15, large=40),
    "lms": job("`lms_regression`", rx.lms_regression, "Xy", "MASS::lqs(X, y, method = 'lms')",
               one=6, stack=40, large=100),
    "lts": job("`lts_regression`", rx.lts_regression, "Xy", "ltsReg(X, y, mcd = FALSE)", large=30),
    "mcd": job("`mcd`", rx.mcd, "X", "covMcd(X)", large=30, huge=20),
}
OTHERS = {
    "s": job("`s_regression`", rx.s_regression, "Xy", "lmrob.S(X1, y, control)"),
    "smdm": job("`smdm_regression`", rx.smdm_regression, "Xy",
                "lmrob.fit(X1, y, smdm)"),
    "s_covariance": job("`s_covariance`", rx.s_covariance, "X", "CovSest(X, method = 'sfast')"),
    "mm_covariance": job("`mm_covariance`", rx.mm_covariance, "X", "CovMMest(X)"),
    "m_covariance": job("`m_covariance`", rx.m_covariance, "X", "MASS::cov.trob(X, nu = 1)"),
    "stahel_donoho": job("`stahel_donoho`", rx.stahel_donoho, "X", "CovSde(X, nsamp = 1000)"),
    "ogk": job("`ogk`", rx.ogk, "X", "CovOgk(X)"),
    "mrcd": job("`mrcd`", rx.mrcd, "X", "CovMrcd(X, alpha = 0.75)"),
    "pca": job("`pca`", functools.partial(rx.pca, n_components=2), "X", "PcaHubert(X, k = 2)"),
    "qn": job("`qn`", lambda X: rx.qn(X[..., 0]), "X", "Qn(X[, 1])"),
    "sn": job("`sn`", lambda X: rx.sn(X[..., 0]), "X", "Sn(X[, 1])"),
    "tau_scale": job("`tau_scale`", lambda X: rx.tau_scale(X[..., 0]), "X", "scaleTau2(X[, 1])"),
}
# fmt: on


@functools.lru_cache(maxsize=2)
def sample(shape, takes):
    case = search_cases.Case(shape.n, shape.p, 0.1)
    draw = search_cases.scatter_samples if takes == "X" else search_cases.regression_samples
    data = draw(case, shape.count).data
    if takes == "vertical":
        data[0][:, : case.n_bad, 0] -= 10
    return data


def our_call(job, shape, variant):
    """The job on its data. A variant changes only our side, and shows what that costs."""
    arrays = [x if shape.count > 1 else x[0] for x in sample(shape, job.takes)]
    options = {}
    if variant == "float32":
        arrays = [x.astype(np.float32) for x in arrays]
    elif variant == "weights":
        options["freq_weights"] = 1 + np.arange(shape.n) % 3
    elif variant == "omit":
        arrays[0] = arrays[0].copy()
        arrays[0][..., ::20, 0] = np.nan
        options["nan_policy"] = "omit"
    if job.takes == "frame":
        arrays = [pd.DataFrame(arrays[0]).add_prefix("x").assign(y=arrays[1])]
    return functools.partial(job.run, *arrays, **options)


def mean_time(call, seconds, clock):
    """The mean time of the calls that fill `seconds`, after a warm-up, as R's side is timed."""
    call()
    n_calls, start = 0, clock()
    while not n_calls or clock() - start < seconds:
        call()
        n_calls += 1
    return (clock() - start) / n_calls


def best_times(job, shape, processes, options):
    """Our seconds for one fit and R's, or None without R: each side's best of a few turns."""
    call = our_call(job, shape, options.variant)
    clock = time.process_time if options.cpu else time.perf_counter
    time_ours = functools.partial(mean_time, call, options.seconds, clock)
    members = [x[:R_MEMBERS] for x in sample(shape, job.takes)]
    ours, theirs, start = [], [], time.perf_counter()
    while len(ours) < options.turns and time.perf_counter() - start < LONGEST_TURNS:
        ours.append((one_core(time_ours) if options.cpu else time_ours()) / shape.count)
        theirs += [
            r.time_call(r_call, members, options.seconds, "cpu" if options.cpu else "wall")
            for r in processes
            for r_call in job.r_calls
        ]
    return min(ours), min((timing.seconds for timing in theirs if timing), default=None)


def cells_of(job, options):
    """Each shape to time, with its floor."""
    if options.shape:
        return [(Shape(*options.shape), None)]
    names = [name for name in job.floors if name in (options.cells or CELLS)]
    return [(CELLS[name], job.floors[name]) for name in names]


def print_table(jobs, processes, options):
    print_head(
        "Whole jobs beside R",
        f"Milliseconds for one data set, each side's best mean of up to {options.turns} turns. "
        + (
            "CPU time, with both sides on one thread; the floors are for two cores."
            if options.cpu
            else f"For R, the faster of one BLAS thread and {N_CORES} counts."
        ),
        *["Job", "R's call", "Data", "robust_xp", "R", "Ratio", "Floor"],
    )
    for job in jobs:
        for shape, floor in cells_of(job, options):
            ours, theirs = best_times(job, shape, processes, options)
            ratio = theirs and theirs / ours
            verdict = f"{floor} (missed)" if floor and ratio and ratio < floor else floor or "-"
            r_name = re.search(r"[\w.:]+(?=\([Xy])", job.r_calls[0]).group()
            times = milliseconds(ours), milliseconds(theirs)
            print_row(job.title, f"`{r_name}`", shape, *times, figure(ratio), verdict)


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--rows", nargs="+", choices=MAIN | OTHERS)
    add("--others", action="store_true", help="time the other estimators, not the main table")
    add("--cells", nargs="+", choices=CELLS)
    add("--shape", nargs=3, type=int, metavar=("COUNT", "N", "P"), help="in place of the cells")
    add("--variant", choices=["float32", "weights", "omit"], help="for our side only")
    add("--cpu", action="store_true", help="CPU time on one thread, for a busy machine")
    add("--no-r", action="store_true", help="time our side only")
    add("--turns", type=int, default=3, help="how often each side is timed")
    add("--seconds", type=float, default=0.3, help="repeat shorter calls for this long")
    return parser.parse_args()


def main():
    options = parse_options()
    names = options.rows or (OTHERS if options.others else MAIN)
    threads = [] if options.no_r else [1] if options.cpu else sorted({1, N_CORES})
    rx.configure(progress=False)
    warnings.simplefilter("ignore", rx.FitWarning)  # the checks still run, and are timed
    with contextlib.ExitStack() as stack:
        processes = [r for count in threads if (r := stack.enter_context(start_r(count)))]
        print_machine(extra=[processes[0].versions if processes else "without R"])
        print_table([(MAIN | OTHERS)[name] for name in names], processes, options)


if __name__ == "__main__":
    main()
