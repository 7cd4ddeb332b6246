"""How often robust_xp and R miss the optimum, with default settings, and how long they take.

    python bench/search_quality.py
    python bench/search_quality.py --cases 3 4 --estimators mm mcd --r-seconds 60

tests/helpers/search_cases.py defines the cases and a miss.
"""

import argparse
import contextlib
import sys
import warnings
from pathlib import Path

from harness import N_CORES, TITLES, milliseconds, print_head, print_machine, print_row, timed
from peers import start_r

import robust_xp as rx

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.helpers.search_cases import CASES, ESTIMATORS, Samples, answers, draw, misses


def tally(missed):
    return f"{missed.sum()} of {missed.size}"


def compare(name, case, r, options):
    plain, rotated = (draw(name, case, options.samples, turn, options.seed) for turn in (0, 1))
    on_rotated = answers(name, rotated)  # which is also the warm-up
    seconds, on_plain = timed(lambda: answers(name, plain))
    ours = [tally(misses(name, *each)) for each in [(plain, on_plain), (rotated, on_rotated)]]

    timing = r.time(name, plain.data, most=options.r_seconds) if r else None
    if not timing:
        return *ours, "-", milliseconds(seconds / options.samples), "-"
    fitted = Samples([x[: timing.n_fitted] for x in plain.data], plain.n_bad)
    theirs = tally(misses(name, fitted, timing.answers(on_plain)))
    return *ours, theirs, milliseconds(seconds / options.samples), milliseconds(timing.seconds)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, numbers = parser.add_argument, range(1, len(CASES) + 1)
    add("--cases", nargs="+", type=int, choices=numbers, default=numbers)
    add("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    add("--peers", nargs="*", choices=["R"], default=["R"])
    add("--samples", type=int, default=20)
    add("--seed", type=int, default=0)
    add("--r-seconds", type=float, default=3, help="R takes no new sample of a row after this long")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)  # the S scatter's minimum covers these clusters

    with start_r(N_CORES) if options.peers else contextlib.nullcontext() as r:
        print_machine(extra=[r.versions if r else "without R"])
        print_head(
            "Search quality",
            "A fit misses if its objective is worse than that of the classical fit to the clean "
            "rows; Stahel-Donoho misses if it leaves a bad row unflagged. R's searches are affine "
            "equivariant, so R fits only the plain samples, as many as it can start in "
            f"{options.r_seconds:g} s. Times are milliseconds for one fit, with ours as one stack.",
            *["Case", "Estimator", "Misses", "Misses, rotated", "R's misses", "Time", "R's time"],
        )
        for case in (CASES[number - 1] for number in options.cases):
            for name in options.estimators:
                print_row(case, TITLES[name], *compare(name, case, r, options))


if __name__ == "__main__":
    main()
