"""What the benchmarks share: a clock, Markdown tables and a description of the machine."""

import platform
import statistics
import time
from importlib import metadata
from pathlib import Path

import threadpoolctl

import robust_xp as rx
from robust_xp import _native
from robust_xp._backend.cores import available_cores

TITLES = {
    "s": "S",
    "mm": "MM",
    "lts": "LTS",
    "s_scatter": "S scatter",
    "mcd": "MCD",
    "stahel_donoho": "Stahel-Donoho",
}
N_CORES = available_cores()
rx.configure(n_threads=N_CORES)  # whatever OMP_NUM_THREADS asks of BLAS


def timed(function):
    """The wall time of one call, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_time(function, seconds):
    """The median wall time of as many calls as fill `seconds`, and of at least one."""
    times = [timed(function)[0]]
    while sum(times) < seconds:
        times.append(timed(function)[0])
    return statistics.median(times)


def one_core(function):
    """Call `function` with one thread for tiles and one for BLAS."""
    with rx.configure(n_threads=1), threadpoolctl.threadpool_limits(1):
        return function()


def figure(value):
    """Three significant digits, or a dash for None."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def ratio(numerator, denominator):
    return None if numerator is None or denominator is None else numerator / denominator


def milliseconds(seconds):
    return figure(ratio(seconds, 1e-3))


def print_row(*cells):
    """Rows appear as they are measured, so an interrupted run keeps what it has."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(title, note, *columns):
    print(f"\n### {title}\n\n{note}\n")
    print_row(*columns)
    print("|" + "---|" * len(columns))


def print_machine(packages=(), extra=()):
    blas = [
        f"{library['internal_api']} {library['version']} on {library['num_threads']} threads"
        for library in threadpoolctl.threadpool_info()
        if library["user_api"] == "blas"
    ]
    versions = [f"{name} {metadata.version(name)}" for name in ["numpy", "scipy", *packages]]
    own = f"robust_xp {rx.__version__} (compiled stages: {_native.instruction_set()})"
    software = [f"Python {platform.python_version()}", own, *versions]
    print(f"{_processor()}, {N_CORES} cores, {platform.system()}.")
    print(", ".join([*software, *blas[:1], *extra]) + ".", flush=True)


def _processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
