"""What reaches an executor's workers, and what a user is told when it loses a chunk."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import threadpoolctl

import robust_xp as rx
from robust_xp import simulate as sim
from robust_xp._backend.settings import settings
from robust_xp._backend.threads import free_threads
from tests.helpers.studies import Counting, study, table, wait_until

LINE = {"line": partial(sim.regression, n=10, p=1)}
LS = {"LS": sim.least_squares}


def settings_on(executor):
    """The threads, BLAS's threads and `compiled` that an estimator finds."""

    def estimator(X, y):
        blas = [
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        ]
        return np.tile([free_threads(X), min(blas), settings.compiled], (len(X), 1))

    measures = {str(i): lambda fit, sample, i=i: fit[:, i] for i in range(3)}
    results = sim.run(
        LINE, {"e": estimator}, measures=measures, executor=executor, n_replications=4
    )
    return [results["line", "e", name].value for name in measures]


@pytest.mark.parametrize(("n_workers", "share"), [(1, 6), (3, 2), (8, 1)])
def test_a_pools_workers_share_the_threads_and_get_the_callers_block(n_workers, share):
    with (
        threadpoolctl.threadpool_limits(2, "blas"),
        ThreadPoolExecutor(n_workers) as pool,
        rx.configure(n_threads=6, compiled=False),
    ):
        assert settings_on(pool) == [share, 1, False]


def test_drawing_on_threads_changes_no_cell_and_keeps_a_users_scenario_on_the_calling_thread():
    def scenario(rng, size):
        assert threading.current_thread() is caller
        return LINE["line"](rng, size)

    caller = threading.current_thread()
    run = partial(sim.run, estimators=LS, n_replications=7, chunk_size=2)
    with rx.configure(n_threads=2):
        assert run(LINE)["line", "LS", "mse"] == run({"line": scenario})["line", "LS", "mse"]


def test_processes_get_the_callers_block_and_their_death_says_how_to_resume(tmp_path):
    pytest.importorskip("cloudpickle")
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        with rx.configure(n_threads=3, compiled=False):
            assert settings_on(pool) == [3, 1, False]
        with pytest.raises(BrokenExecutor, match="To resume, make the same call"):
            sim.run(LINE, {"e": lambda X, y: os._exit(1)}, executor=pool, checkpoint=tmp_path)


def test_a_cancelled_chunk_says_how_to_resume_and_the_finished_ones_are_kept(tmp_path):
    class Cancelling(Counting):
        def submit(self, *job):
            future = super().submit(*job)
            if self.count == 1:
                future = Future()
                future.cancel()
            return future

    with pytest.raises(RuntimeError, match=r"cancelled or lost .* pass checkpoint="):
        sim.run(**study(executor=Cancelling()))
    with pytest.raises(RuntimeError, match=f"checkpoint .*{tmp_path.name}. To resume"):
        sim.run(**study(executor=Cancelling(), checkpoint=tmp_path))
    executor = Counting()
    assert table(sim.run(**study(executor=executor, checkpoint=tmp_path))) == table(
        sim.run(**study())
    )
    assert executor.count == 1


@pytest.fixture
def client(tmp_path):
    """Two workers in this process."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


class Heavy:
    """A scenario with a design of 12 MB, which is past what Dask takes without a warning."""

    n_pickles, threads = 0, set()

    def __init__(self):
        self.design = np.random.default_rng(0).standard_normal(1_500_000)

    def __call__(self, rng, size):
        Heavy.threads.add(threading.get_ident())
        time.sleep(0.02)
        return sim.regression(rng, size, n=10, p=1)

    def __getstate__(self):
        Heavy.n_pickles += 1
        return vars(self)


def test_dask_gets_a_scenario_once_and_gives_each_chunk_one_core(client):
    options = {"n_replications": 80, "chunk_size": 2, "progress": False}
    results = sim.run({"line": Heavy()}, LS, executor=client, **options)
    assert repr(results) == repr(sim.run(LINE, LS, **options))
    assert Heavy.n_pickles == 1
    assert len(Heavy.threads - {threading.get_ident()}) == 2
    with rx.configure(n_threads=4, compiled=False):
        assert settings_on(client) == [1, 1, False]
    with pytest.raises(ZeroDivisionError, match="estimator 'e'"):
        sim.run(LINE, {"e": lambda X, y: 1 / 0}, executor=client, n_replications=2)


MAY_END = threading.Event()


def stalling(X, y):
    if len(X) == 1:
        MAY_END.wait(240)
    return sim.least_squares(X, y)


@pytest.mark.parametrize("mishap", ["cancel", "close"])
def test_dask_losing_a_chunk_says_how_to_resume(mishap, client, tmp_path):
    distributed, folder = pytest.importorskip("distributed"), tmp_path / "study"
    run = partial(sim.run, LINE, {"e": stalling}, n_replications=3, chunk_size=2, progress=False)
    MAY_END.clear()
    with ThreadPoolExecutor(1) as background:
        running = background.submit(run, executor=client, checkpoint=folder)
        try:
            wait_until(lambda: running.done() or (folder / "chunks" / "0-0.npz").exists())
            if mishap == "cancel":
                client.cancel([distributed.Future(key, client) for key in list(client.futures)])
            else:
                client.close()
            with pytest.raises(RuntimeError, match="To resume, make the same call"):
                running.result(timeout=240)
        finally:
            MAY_END.set()
    assert sim.load(folder).n_missing == {("line", "e"): 1}
