"""Check robust_xp on this machine: fit on each device, compare with NumPy, and print the times."""

import argparse
import platform
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

import robust_xp as rx

from . import _native
from ._backend import Array, to_host
from ._backend.discovery import LIBRARIES, Device, find_library
from ._native.cuda.report import report_kernels

ESTIMATORS = ("mm_regression", "s_covariance", "stahel_donoho", "lts_regression", "mcd")
_N_ROWS, _N_COLUMNS, _N_OUTLIERS = 100, 4, 10
_TOLERANCES = {"float64": 1e-5, "float32": 5e-3}  # on estimates of size 1
# Rounding leads a few searches to a neighbouring local minimum. A faulty device moves most fits.
_MOST_NEIGHBOURS, _FARTHEST_NEIGHBOUR = 0.05, 0.5
_FIRST_CALL_MARGIN = 1.5  # a call is begun if this many times the device's slowest would fit


class Target(NamedTuple):
    library: str
    device: Device
    compiled: bool = True


def _table(n_members: int) -> np.ndarray:
    """Data sets with bad leverage points, the response last, in values that float32 holds."""
    table = np.random.default_rng(0).normal(size=(n_members, _N_ROWS, _N_COLUMNS + 1))
    table[..., -1] += table[..., :-1].sum(axis=-1)
    table[:, :_N_OUTLIERS, 0] += 10
    return table.astype(np.float32).astype(float)


def _estimates(name: str, table: Array) -> np.ndarray:
    """Each member's status and estimates. Copying them to the host waits for the device."""
    estimator: Callable[..., Any] = getattr(rx, name)
    if name.endswith("_regression"):
        fit = estimator(table[..., :-1], table[..., -1])
        parts = fit.status, fit.params, fit.scale
    else:
        fit = estimator(table[..., :-1])
        parts = fit.status, fit.location, fit.covariance
    return np.hstack([to_host(x).reshape(table.shape[0], -1) for x in parts])


def _verdict(found: np.ndarray, expected: np.ndarray, tolerance: float) -> tuple[bool, str]:
    gaps = np.abs(found - expected).max(axis=-1)
    apart = ~(gaps <= tolerance)
    if apart.mean() > _MOST_NEIGHBOURS or not gaps.max() <= _FARTHEST_NEIGHBOUR:
        return False, f"DIFFERS in {apart.sum()} fits, by up to {gaps.max():.0e}"
    others = f", but for {apart.sum()} at a nearby minimum" if apart.any() else ""
    return True, f"agrees to {gaps[~apart].max():.0e}{others}"


def _check(name: str, target: Target, table: np.ndarray, expected: np.ndarray) -> tuple[bool, str]:
    """Whether the estimator agrees with NumPy's array code there, and the line that says so."""
    dtype, times = np.dtype(target.device.dtype), []
    try:
        placed = target.device.array(table.astype(dtype))
        with rx.configure(compiled=target.compiled, progress=False):
            for _ in range(2):
                start = time.perf_counter()
                found = _estimates(name, placed)
                times.append(time.perf_counter() - start)
    except Exception as error:  # the other devices still get their turn
        return False, f"FAILS with {type(error).__name__}: {error}"
    agrees, verdict = _verdict(found, expected, _TOLERANCES[dtype.name])
    return agrees, f"{times[0]:8.2f} s {1e3 * times[1] / len(table):9.3f} ms  {verdict}"


def _targets(libraries: Sequence[str]) -> Iterator[Target]:
    """Everywhere that a fit can run, with a line about each library."""
    print(f"robust_xp {rx.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{x} {version(x)}" for x in ("numpy", "scipy", "array-api-compat")))
    yield Target("numpy", Device("array code", np.float64, np.asarray), compiled=False)
    if not _native.available():
        print("Compiled stages: not loaded, so NumPy runs the array code")
        print(_native.failure() or "They were not built. The install needs GCC or Clang for that.")
    else:
        instructions = _native.instruction_set()
        print(f"Compiled stages: loaded, with {instructions} (of {', '.join(_native.available())})")
        yield Target("numpy", Device("compiled stages", np.float64, np.asarray))
    for library in map(find_library, (name for name in LIBRARIES if name in libraries)):
        names = ", ".join(device.name for device in library.devices)
        print(f"{library.name} {library.state}: {names or 'no device'}")
        yield from (Target(library.name, device) for device in library.devices)


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m robust_xp", description=__doc__)
    add = parser.add_argument
    add("--libraries", nargs="*", choices=list(LIBRARIES), default=list(LIBRARIES))
    add("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    add("--members", type=int, default=100, help="data sets in the stack (default: 100)")
    add("--seconds", type=float, default=60, help="skip what would take longer (default: 60)")
    options = parser.parse_args(arguments)
    if options.members < 1 or not options.seconds > 0:
        parser.error("--members and --seconds must be positive")
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0 if each device ran a fit, and all fits and kernels agree with NumPy."""
    options = _options(arguments)
    deadline = time.perf_counter() + options.seconds
    targets, table = list(_targets(options.libraries)), _table(options.members)
    with rx.configure(compiled=False, progress=False):
        expected = {name: _estimates(name, table) for name in options.estimators}
    titles = [f"{x.library} {x.device.name}, {x.device.dtype.__name__}" for x in targets]
    width = max(map(len, titles))
    print(f"\n{len(table):,} data sets of n={_N_ROWS}, p={_N_COLUMNS}")
    print(f"{'':{width + 18}}first call    then, a fit")

    slowest, n_failed, n_skipped = [0.0] * len(targets), 0, 0
    # JAX compiles for seconds, so it goes last, and only it is likely to run out of time.
    turns = [(name, i) for name in options.estimators for i in range(len(targets))]
    for name, i in sorted(turns, key=lambda turn: targets[turn[1]].library == "jax"):
        start = time.perf_counter()
        if slowest[i] and start + _FIRST_CALL_MARGIN * slowest[i] > deadline:
            n_skipped, line = n_skipped + 1, "skipped for lack of time"
        else:
            agrees, line = _check(name, targets[i], table, expected[name])
            n_failed += not agrees
            slowest[i] = max(slowest[i], time.perf_counter() - start)
        print(f"{name:16}{titles[i]:{width}}  {line}", flush=True)

    skipped = f" {n_skipped} were skipped: --seconds 600 runs them." if n_skipped else ""
    n_run = len(turns) - n_skipped
    print(f"\n{n_run - n_failed} of {n_run} checks agree with NumPy.{skipped}")
    if any(target.library == "cupy" for target in targets):
        n_failed += report_kernels(options.members)
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main())
