"""The peak memory of a trend for each pixel of a Dask cube, by the cube's size and the chunks'.

Each case runs in a new process, with 24 dates and a tenth of the values missing. The cube is drawn
chunk by chunk, and only the mean slope is kept.
"""

import argparse
import resource
import subprocess
import sys
import time

import dask.array
import numpy as np
import xarray as xr

import robust_xp as rx
from robust_xp._backend.cores import available_cores

N_DATES = 24
CASES = [(250, 125), (1000, 125), (1000, 250)]  # the sides of the image and of a chunk
QUICK_CASES = [(64, 32), (192, 32), (192, 96)]


def peak_mebibytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def mean_slope(side, chunk):
    rng, shape, chunks = dask.array.random.default_rng(0), (N_DATES, side, side), (-1, chunk, chunk)
    noise, chance = (
        xr.DataArray(draw(size=shape, chunks=chunks), dims=("time", "y", "x"))
        for draw in (rng.standard_normal, rng.random)
    )
    year = xr.DataArray(np.arange(float(N_DATES)), dims="time", name="year")
    cube = (0.5 * year + noise).where(chance > 0.1)
    trends = rx.along_dim(rx.mm_regression, year, cube, dim="time", nan_policy="omit")
    return float(trends.params.sel(term="year").mean().compute(num_workers=available_cores()))


def measure(side, chunk):
    mean_slope(4, 4)  # loads everything
    before, start = peak_mebibytes(), time.perf_counter()
    slope = mean_slope(side, chunk)
    cube, part = (8 * N_DATES * n**2 / 2**20 for n in (side, chunk))
    print(
        f"| {side**2:,} | {cube:.1f} | {part:.1f} | {peak_mebibytes() - before:.0f} "
        f"| {time.perf_counter() - start:.1f} | {slope:.4f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small cubes")
    parser.add_argument("--case", nargs=2, type=int, metavar=("SIDE", "CHUNK"), help="only this")
    options = parser.parse_args()
    if options.case:
        measure(*options.case)
        return
    print("| Pixels | Cube, MiB | Chunk, MiB | Peak beyond imports, MiB | Seconds | Mean slope |")
    print("|---|---|---|---|---|---|", flush=True)
    for case in QUICK_CASES if options.quick else CASES:
        command = [sys.executable, "-W", "ignore", __file__, "--case", *map(str, case)]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
