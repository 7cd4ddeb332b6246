"""Fits where no thread can start, and while the interpreter exits."""

import subprocess
import sys
import threading

import numpy as np
import pytest

import robust_xp as rx
from robust_xp._backend.pool import Pool

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")

# A stack is shared among Python's threads, and one long data set among those of the C++.
SETUP = """
import atexit, resource, signal, threading, time
import numpy as np, robust_xp as rx
signal.alarm(120)
rng = np.random.default_rng(0)
stack, long = rng.normal(size=(40, 100, 5)), rng.normal(size=(5000, 5))
def fits():
    return [rx.mcd(X).covariance.tobytes() for X in (stack, long)]
rx.configure(n_threads=1)
expected = fits()
rx.configure(n_threads=4)
"""


def output_of(code, shell_prefix=""):
    command = ["sh", "-c", f'{shell_prefix} exec "$0" -c "$1"', sys.executable, SETUP + code]
    child = subprocess.run(command, capture_output=True, text=True)
    assert (child.returncode, child.stderr) == (0, "")
    return child.stdout.split()


@pytest.mark.parametrize("n_allowed", [0, 1])
def test_a_stack_is_fitted_on_the_threads_that_start(monkeypatch, n_allowed):
    X = np.random.default_rng(0).normal(size=(40, 100, 5))
    start, asked = threading.Thread.start, []

    def start_a_few(thread):
        asked.append(thread)
        if len(asked) > n_allowed:
            raise RuntimeError("can't start new thread")
        start(thread)

    with rx.configure(n_threads=4):
        expected = rx.mcd(X).covariance
        monkeypatch.setattr(threading.Thread, "start", start_a_few)
        np.testing.assert_array_equal(rx.mcd(X).covariance, expected)
    assert len(asked) > n_allowed
    assert not any(thread.is_alive() for thread in asked)


def test_a_pool_keeps_the_order_and_passes_on_an_error():
    with Pool(3) as pool:
        results = pool.map(lambda x: 6 // x, [1, 2, 3, 0])
        assert [next(results) for _ in range(3)] == [6, 3, 2]
        with pytest.raises(ZeroDivisionError):
            next(results)


@on_linux
@pytest.mark.slow
def test_fits_run_when_the_system_refuses_every_thread():
    code = """
try:
    threading.Thread().start()
except RuntimeError:
    print(fits() == expected)
"""
    # A thread's stack is as large as the limit on the main one's, and here exceeds the other limit.
    limits = "ulimit -s 200000000; ulimit -v 100000000; export OPENBLAS_NUM_THREADS=1;"
    assert output_of(code, limits) == ["True"]


@on_linux
@pytest.mark.slow
def test_a_tight_address_space_gives_the_fit_or_a_memory_error():
    code = """
_, most = resource.getrlimit(resource.RLIMIT_AS)
for spare in [*range(2**23 - 2**16, 2**23 + 2**17, 2**13), 2**25, 2**27]:  # around one stack
    with open("/proc/self/statm") as sizes:
        used = int(sizes.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + spare, most))
    try:
        print(fits() == expected)
    except MemoryError:
        print("MemoryError")
    resource.setrlimit(resource.RLIMIT_AS, (most, most))
"""
    outcomes = output_of(code)
    assert set(outcomes) <= {"True", "MemoryError"}
    assert outcomes[-1] == "True"


@on_linux
def test_the_process_exits_quietly_while_daemon_threads_fit():
    code = """
def fit_for_ever(X, begun):
    while True:
        begun.set()
        rx.mcd(X)

class SlowExit:  # so that each thread asks for the GIL during the shutdown
    def __del__(self, sleep=time.sleep):
        sleep(0.2)

import sys
sys.modules["slow_exit"] = SlowExit()
atexit.register(lambda: print(fits() == expected))
for X in stack[0], stack, rng.normal(size=(50_000, 20)):
    begun = threading.Event()
    threading.Thread(target=fit_for_ever, args=(X, begun), daemon=True).start()
    begun.wait()
"""
    assert output_of(code) == ["True"]
