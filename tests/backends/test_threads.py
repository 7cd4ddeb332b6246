"""Settings, BLAS's limit and fits, from several threads at once and in a forked child."""

import asyncio
import contextlib
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import robust_xp as rx
from robust_xp._backend import map_members
from robust_xp._backend.settings import settings
from robust_xp._backend.threads import free_threads, workers

MEBIBYTE = 2**20
PATIENCE = 240


def current():
    return settings.n_threads, settings.memory_budget // MEBIBYTE, settings.compiled


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def blas_threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def known_settings():
    before = {name: getattr(settings, name) for name in ("n_threads", "memory_budget", "compiled")}
    rx.configure(n_threads=2, memory_budget=64 * MEBIBYTE, compiled=True)
    yield
    for name, value in before.items():
        setattr(settings, name, value)  # `configure` would turn a default into a choice


@pytest.mark.parametrize("block", [rx.config_context, rx.configure])
def test_a_block_holds_in_its_own_thread_only(block):
    with block(n_threads=5, compiled=False):
        assert current() == (5, 64, False)
        assert free_threads(np.zeros(1)) == 5
        assert in_a_new_thread(current) == (2, 64, True)
        with pytest.raises(ZeroDivisionError), block(n_threads=7, memory_budget=MEBIBYTE):
            assert current() == (7, 1, False)
            raise ZeroDivisionError
        assert current() == (5, 64, False)
    assert current() == (2, 64, True)


def test_other_threads_do_not_see_a_block_even_as_it_opens():
    seen = set()
    with ThreadPoolExecutor(1) as other:
        sys.setprofile(lambda *event: seen.add(other.submit(current).result()))
        try:
            with rx.config_context(n_threads=5):
                pass
        finally:
            sys.setprofile(None)
    assert seen == {(2, 64, True)}


def test_a_context_changes_nothing_until_it_is_entered():
    block = rx.config_context(n_threads=5)
    assert current() == (2, 64, True)
    for _ in range(2):
        with block:
            assert current() == (5, 64, True)
        assert current() == (2, 64, True)


def test_a_plain_call_holds_for_running_and_later_threads():
    with ThreadPoolExecutor(1) as running:
        assert running.submit(current).result() == (2, 64, True)
        kept = rx.configure(n_threads=3)
        in_a_new_thread(lambda: rx.configure(compiled=False))
        assert current() == running.submit(current).result() == (3, 64, False)
    assert in_a_new_thread(current) == (3, 64, False)
    kept.close()
    assert current() == (2, 64, False)


def test_a_plain_call_outlasts_the_blocks_that_were_open():
    with rx.configure(n_threads=5, memory_budget=MEBIBYTE):
        in_a_new_thread(lambda: rx.configure(n_threads=3))
        rx.configure(memory_budget=8 * MEBIBYTE)
        assert current() == (5, 8, True)
    assert current() == (3, 8, True)


def test_blocks_that_are_entered_late_and_end_in_any_order():
    first, second = rx.configure(n_threads=5, compiled=False), rx.configure(n_threads=7)
    with contextlib.ExitStack() as one, contextlib.ExitStack() as other:
        one.enter_context(first)
        other.enter_context(second)
        with contextlib.ExitStack() as inner:
            inner.enter_context(rx.configure(n_threads=9))
            assert (current(), in_a_new_thread(current)) == ((9, 64, False), (2, 64, True))
        assert current() == (7, 64, False)
        one.close()
        assert current() == (7, 64, True)
    assert current() == (2, 64, True)


def test_a_refused_call_changes_nothing():
    with pytest.raises(ValueError, match="True or False"):
        rx.configure(n_threads=5, compiled="no")
    assert current() == (2, 64, True)


def test_asyncio_tasks_keep_their_own_blocks():
    async def task(count):
        with rx.configure(n_threads=count):
            await asyncio.sleep(0)
            return settings.n_threads

    async def both():
        return await asyncio.gather(task(5), task(7))

    assert asyncio.run(both()) == [5, 7]


@pytest.fixture
def two_for_blas():
    """As a process starts: BLAS has several threads, and no thread has a claim on its limit."""
    with ThreadPoolExecutor(1) as pool:
        limiter = pool.submit(threadpoolctl.threadpool_limits, 2, "blas").result()
    yield blas_threads()
    in_a_new_thread(limiter.restore_original_limits)


@pytest.mark.parametrize("order", [(3, 4), (4, 3)])
def test_overlapping_calls_reach_their_own_workers_and_give_blas_back(order, two_for_blas):
    inside = {3: threading.Event(), 4: threading.Event()}
    may_end = {3: threading.Event(), 4: threading.Event()}

    def call(count):
        def tile(members, _):
            inside[count].set()
            assert may_end[count].wait(PATIENCE)
            seen.add((current(), threading.current_thread() is caller))
            return members

        seen, caller = set(), threading.current_thread()
        with rx.configure(n_threads=count, compiled=False):
            map_members(tile, np.zeros((8, 1)), None, bytes_each=16 * MEBIBYTE)
        return seen

    with ThreadPoolExecutor(2) as pool:
        calls = {}
        for count in 3, 4:
            calls[count] = pool.submit(call, count)
            inside[count].wait(PATIENCE)
        during = blas_threads()
        for count in order:
            may_end[count].set()
            calls[count].exception()
        assert blas_threads() == two_for_blas
        # Nothing is left that would keep this thread from setting a limit.
        with threadpoolctl.threadpool_limits(1, "blas"):
            assert blas_threads() == {1}
    assert 1 in during
    assert all(calls[count].result() == {((count, 64, False), False)} for count in calls)
    assert current() == (2, 64, True)


def test_a_worker_starts_no_threads_of_its_own():
    def tile(members, _):
        with workers(members):
            return members + free_threads(members)

    assert (map_members(tile, np.zeros((8, 1)), None, bytes_each=16 * MEBIBYTE) == 1).all()


@pytest.mark.parametrize("compiled", [True, False])
def test_concurrent_fits_equal_fits_made_in_turn(compiled, two_for_blas):
    def fit(job):
        estimator, seed = job
        sample = rx.simulate.regression(seed, 12, n=40 + seed, p=2, contamination=0.1)
        with rx.configure(n_threads=1 + seed, compiled=compiled):
            if estimator in (rx.mm_regression, rx.lts_regression):
                return estimator(sample.X, sample.y).params
            return estimator(sample.X).covariance

    estimators = rx.mm_regression, rx.lts_regression, rx.mcd, rx.s_covariance, rx.stahel_donoho
    jobs = [(estimator, seed) for estimator in estimators for seed in range(3)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fit, jobs))
        assert blas_threads() == two_for_blas
    for job, found in zip(jobs, together, strict=True):
        np.testing.assert_allclose(found, fit(job), rtol=1e-9, atol=1e-12)


# In an interpreter of its own, as JAX warns of any fork in a process that has used it.
FORKING = """
import os, signal, threading
import numpy as np, threadpoolctl
import robust_xp as rx
from robust_xp._backend.threads import workers

sample = rx.simulate.regression(0, 64, n=60, p=2, contamination=0.1)
rx.configure(n_threads=2)

def fits():
    with rx.configure(compiled=False):
        plain = rx.mm_regression(sample.X, sample.y).params
    return np.c_[plain, rx.mm_regression(sample.X, sample.y).params, rx.mcd(sample.X).location]

def fork():
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    signal.alarm(200)
    is_right = np.allclose(fits(), expected, rtol=1e-9, atol=1e-12)
    os._exit(0 if is_right and threadpoolctl.threadpool_info() == limits else 1)

def busy():
    with workers(sample.X):
        started.set()
        while not done.is_set():
            rx.mm_regression(sample.X, sample.y)

fits()
setter = threading.Thread(target=threadpoolctl.threadpool_limits, args=(2, "blas"))
setter.start()
setter.join()
expected, limits = fits(), threadpoolctl.threadpool_info()
after_a_fit = fork()
started, done = threading.Event(), threading.Event()
threading.Thread(target=busy).start()
started.wait()
print(after_a_fit, fork())
done.set()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_child_forked_after_or_during_a_fit_can_fit_and_has_its_blas():
    command = [sys.executable, "-c", FORKING]
    child = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert child.stdout.split() == ["0", "0"], child.stderr
