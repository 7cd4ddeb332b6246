"""The peak memory of a simulation study, as its replications grow to a million.

Run ``python bench/study_memory.py``, on Linux or macOS. Each study runs in a new interpreter.
"""

import resource
import subprocess
import sys

from harness import print_head, print_machine, print_row

from robust_xp import simulate as sim

COUNTS = 1_000, 100_000, 1_000_000
N_ROWS, N_COLUMNS = 50, 3


def peak_megabytes(n_replications):
    sim.run(
        sim.grid(sim.regression, n=N_ROWS, p=N_COLUMNS, contamination=0.1),
        {"LS": sim.least_squares},
        measures={"bias": sim.bias(), "mse": sim.mse(), "median": sim.median_error()},
        n_replications=n_replications,
        progress=False,
    )
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main():
    print_machine()
    note = f"Least squares on {N_ROWS} rows and {N_COLUMNS} predictors, with three measures."
    print_head("Memory of a study", note, "Replications", "All samples, MB", "Peak resident, MB")
    for count in COUNTS:
        peak = float(subprocess.check_output([sys.executable, __file__, str(count)]))
        samples = 8 * count * N_ROWS * (N_COLUMNS + 1) / 1e6
        print_row(f"{count:,}", f"{samples:,.0f}", f"{peak:,.0f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(peak_megabytes(int(sys.argv[1])))
    else:
        main()
