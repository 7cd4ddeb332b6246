"""A million MM fits through `simulate.run`, beside the same fits as bare stacks.

Run ``python bench/study_speed.py``, on Linux or macOS; ``--size 100000`` is a tenth of the work.

The study draws, copies, fits, measures (bias and MSE) and summarises. The bare stacks are the same
data sets, in stacks of the same size, passed to `mm_regression` in a loop that keeps nothing. They
are timed twice: the calls alone, and with `simulate.regression` drawing each stack before its call.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from harness import N_CORES, figure, print_head, print_machine, print_row, timed

import robust_xp as rx
from robust_xp import simulate as sim

SCENARIO = partial(sim.regression, n=100, p=4, contamination=0.1, outliers="leverage")


def study(size, chunk_size, **options):
    options |= {"n_replications": size, "chunk_size": chunk_size}
    return sim.run({"s": SCENARIO}, {"MM": rx.mm_regression}, progress=False, **options)


def bare_stacks(size, chunk_size):
    """The seconds in the fits, and in the whole loop."""
    fitting, start = 0.0, time.perf_counter()
    for number, first in enumerate(range(0, size, chunk_size)):
        rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(number,)))
        sample = SCENARIO(rng, min(chunk_size, size - first))
        fitting += timed(partial(rx.mm_regression, sample.X, sample.y))[0]
    return fitting, time.perf_counter() - start


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=1_000_000, help="the number of fits")
    parser.add_argument("--chunk-size", type=int, help="by default that of simulate.run")
    options = parser.parse_args()
    size = options.size
    warnings.simplefilter("ignore", rx.FitWarning)

    print_machine()
    study(min(size, 1000), options.chunk_size)
    early_peak = peak_megabytes()
    seconds, results = timed(partial(study, size, options.chunk_size))
    peak, chunk_size = peak_megabytes(), results.chunk_sizes["s"]
    fitting, looping = bare_stacks(size, chunk_size)
    with tempfile.TemporaryDirectory() as folder:
        saving = timed(partial(study, size, chunk_size, checkpoint=folder))[0]
    with ThreadPoolExecutor(N_CORES) as pool:
        pooled = timed(partial(study, size, chunk_size, executor=pool))[0]

    note = (
        f"{size:,} MM fits of n=100, p=4, in stacks of {chunk_size:,}. The peak resident memory "
        f"was {early_peak:,.0f} MB after a study of {min(size, 1000):,}, and {peak:,.0f} MB after "
        "this one."
    )
    columns = "Seconds", "Microseconds a fit", "Over the fits alone", "Over drawing and fitting"
    print_head("The cost of a study", note, "Work", *columns)
    rows = {
        "Bare stacks: the fits alone": fitting,
        "Bare stacks: drawing and fitting": looping,
        "`simulate.run`": seconds,
        "`simulate.run` with a checkpoint": saving,
        "`simulate.run` on a thread pool": pooled,
    }
    for name, x in rows.items():
        print_row(name, *map(figure, (x, 1e6 * x / size, x / fitting, x / looping)))


if __name__ == "__main__":
    main()
