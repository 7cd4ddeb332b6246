"""Times Qn, OGK, MRCD and PCA beside R's Qn, covOGK, CovMrcd and PcaHubert, on the same data.

python bench/wide.py [--quick] [--cpu]
"""

import argparse
import functools
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import figure, milliseconds, one_core, print_head, print_machine, print_row, ratio

import robust_xp as rx

SECONDS = 1.0  # each side repeats a call until this much time has passed
N_COMPONENTS = 10  # which both sides choose by default for this data
# Each has a name, the call here, the call in R, and the least speed-up that is aimed at.
JOBS = [
    ("Qn", lambda X: rx.qn(X[:, 0]), "Qn(X[, 1])", 1),
    ("OGK", rx.ogk, "covOGK(X, sigmamu = scaleTau2)", 5),
    ("MRCD", rx.mrcd, "CovMrcd(X, alpha = 0.75)", 5),
    ("PCA", functools.partial(rx.pca, n_components=N_COMPONENTS), "PcaHubert(X, k = 10)", 5),
]
R_SCRIPT = """
suppressMessages({{library(robustbase); library(rrcov)}})
X <- matrix(readBin("{path}", "double", {n} * {p}), {n}, byrow = TRUE)
times <- c()
while (sum(times) < {seconds}) times <- c(times, sum(system.time({call})[{clock}]))
cat(median(times))
"""


def sample(n, p):
    """Normal rows with three common factors, of which a tenth are shifted."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p))
    X[: n // 10] += 5
    return X


def time_here(function, X, clock):
    times = []
    while sum(times) < SECONDS:
        start = clock()
        function(X)
        times.append(clock() - start)
    return statistics.median(times)


def time_in_r(call, X, cpu):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "X"), Path(folder, "time.R")
        X.tofile(path)
        n, p = X.shape
        clock = "1:2" if cpu else "3"
        script.write_text(
            R_SCRIPT.format(path=path.as_posix(), n=n, p=p, seconds=SECONDS, call=call, clock=clock)
        )
        return float(subprocess.check_output(["Rscript", script], text=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out 100 by 500: R's 2 minutes")
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    shapes = [(1000, 20)] if options.quick else [(1000, 20), (100, 500)]
    print_machine()
    note = f"Median {'processor' if options.cpu else 'wall'} time, with one thread here."
    columns = "Job", "Rows", "Columns", "robust_xp (ms)", "R (ms)", "Times faster", "Floor"
    print_head("Scales and wide data", note, *columns)
    for (name, function, call, floor), sizes in zip(
        JOBS, [[(10**6, 1)], *[shapes] * 3], strict=True
    ):
        for n, p in sizes:
            X = sample(n, p)
            own = one_core(functools.partial(time_here, function, X, clock))
            peer = time_in_r(call, X, options.cpu)
            times = milliseconds(own), milliseconds(peer), figure(ratio(peer, own))
            print_row(name, f"{n:,}", p, *times, floor)


if __name__ == "__main__":
    main()
