"""Checkpoints that grow, open unfinished, and admit one run at a time."""

import errno
import hashlib
import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import robust_xp as rx
from robust_xp import simulate as sim
from tests.helpers.studies import CLEAN, Counting, study, table

LS = {"LS": sim.least_squares}
LINE = {"line": partial(sim.regression, n=10, p=1)}


class Recording(Counting):
    """Counts the data sets that each estimator fits, and is interrupted after some chunks."""

    def __init__(self, n_chunks=None):
        self.fits, self.n_chunks = {}, n_chunks

    def submit(self, function, /, *args):
        if self.count == self.n_chunks:
            raise KeyboardInterrupt
        future = super().submit(function, *args)
        for name, outcome in future.result().items():
            self.fits[name] = self.fits.get(name, 0) + len(outcome.status)
        return future


@pytest.fixture
def interrupt(monkeypatch):
    monkeypatch.setattr("robust_xp.simulate._executors._MOST_IN_FLIGHT", 1)

    def interrupt(n_chunks, **options):
        with pytest.raises(KeyboardInterrupt):
            sim.run(**options, executor=Recording(n_chunks))

    return interrupt


@pytest.mark.parametrize(
    ("smaller", "fits"),
    [
        ({"n_replications": 8}, {"LS": 4, "S": 4}),
        ({"n_replications": 5}, {"LS": 12, "S": 12}),
        ({"n_replications": 3, "chunk_size": None}, {"LS": 20, "S": 20}),
        ({"scenarios": dict([study()["scenarios"].popitem()])}, {"LS": 10, "S": 10}),
        ({"estimators": LS}, {"S": 20}),
        (
            {
                "estimators": LS,
                "n_replications": 6,
                "scenarios": {CLEAN: study()["scenarios"][CLEAN]},
            },
            {"LS": 16, "S": 20},
        ),
    ],
)
def test_a_grown_study_fits_only_what_is_new_and_equals_a_new_run(smaller, fits, tmp_path):
    sim.run(**study(checkpoint=tmp_path, **smaller))
    expected = table(sim.run(**study()))
    for new in fits, {}:
        executor = Recording()
        assert table(sim.run(**study(checkpoint=tmp_path, executor=executor))) == expected
        assert executor.fits == new


@pytest.mark.parametrize(("first", "size"), [(None, 150), (400, 400)])
def test_a_study_keeps_its_chunk_size_as_it_grows(first, size, tmp_path):
    sim.run(LINE, LS, n_replications=300, chunk_size=first, checkpoint=tmp_path)
    more = LINE | {"plane": partial(sim.regression, n=10, p=2)}
    grown = sim.run(more, LS, n_replications=1000, checkpoint=tmp_path)
    assert grown.chunk_sizes == {"line": size, "plane": size}
    assert repr(grown) == repr(sim.run(more, LS, n_replications=1000, chunk_size=size))


def test_a_new_estimator_that_is_wrong_does_not_spoil_the_checkpoint(tmp_path):
    run = partial(sim.run, LINE, n_replications=6, checkpoint=tmp_path)
    with pytest.raises(ZeroDivisionError):
        run({"LS": lambda X, y: 1 / 0})
    run(LS)
    with pytest.raises(ValueError, match="a stack of fits"):
        run(LS | {"M": lambda X, y: np.ones(3)})
    wrong = run(LS | {"M": partial(rx.m_regression, loss="?"), "gone": lambda X, y: 1 / 0})
    assert wrong["line", "M", "mse"].n_failed == 6
    mended = LS | {"M": rx.m_regression}
    expected = repr(sim.run(LINE, mended, n_replications=6))
    assert repr(run(mended)) == repr(sim.load(tmp_path)) == expected
    with pytest.raises(ValueError, match="in estimator 'M'"):
        run(LS | {"M": rx.mm_regression})


def test_chunks_of_two_versions_are_said_to_be(tmp_path, monkeypatch):
    run = partial(sim.run, LINE, LS, chunk_size=4, checkpoint=tmp_path)
    version = rx.__version__
    run(n_replications=4)
    monkeypatch.setattr(rx, "__version__", "99.0")
    assert run(n_replications=4).versions == (version,)
    for call in partial(run, n_replications=8), partial(sim.load, tmp_path):
        with pytest.warns(UserWarning, match=f"versions {version} and 99.0") as caught:
            assert f"versions {version} and 99.0" in repr(call())
        assert caught[0].filename == __file__


def test_a_finished_study_loads_whole(tmp_path):
    options = study(scenarios=sim.grid(sim.regression, n=np.int64(20), p=1, df=[np.inf, 3.0]))
    results = sim.run(**options, checkpoint=tmp_path)
    loaded = sim.load(str(tmp_path))
    assert vars(loaded) == vars(results)
    assert not loaded.n_missing


def test_an_unfinished_study_loads_what_it_has(tmp_path, interrupt):
    interrupt(2, **study(checkpoint=tmp_path))
    loaded, shorter = sim.load(tmp_path), sim.run(**study(n_replications=8))
    dirty = list(study()["scenarios"])[1]
    for estimator in "LS", "S":
        assert (loaded.n_missing[CLEAN, estimator], loaded.n_missing[dirty, estimator]) == (2, 10)
        for measure in study()["measures"]:
            assert loaded[CLEAN, estimator, measure] == shorter[CLEAN, estimator, measure]
            assert np.isnan(loaded[dirty, estimator, measure].value)
    assert "unfinished" in repr(loaded)
    assert "2 to come" in repr(loaded)
    assert "without" not in repr(loaded)


def test_a_half_grown_study_loads_what_each_estimator_has(tmp_path, interrupt):
    before = sim.run(**study(checkpoint=tmp_path, estimators=LS))
    interrupt(1, **study(checkpoint=tmp_path, n_replications=10**9))
    loaded = sim.load(tmp_path)
    assert loaded[CLEAN, "LS", "scale"] == before[CLEAN, "LS", "scale"]
    assert loaded[CLEAN, "S", "scale"] == sim.run(**study(n_replications=4))[CLEAN, "S", "scale"]


def test_loading_what_is_no_checkpoint_says_so(tmp_path):
    for folder in tmp_path, tmp_path / "absent":
        with pytest.raises(FileNotFoundError, match="not a study's checkpoint"):
            sim.load(folder)
    assert not list(tmp_path.iterdir())


def test_version_2_is_as_documented(tmp_path):
    sim.run(**study(checkpoint=tmp_path))
    manifest = json.loads((tmp_path / "study.json").read_text())
    assert manifest["version"] == 2
    assert manifest["scenarios"][1]["parameters"] == {"n": 20, "p": 1, "contamination": 0.2}
    names = [[x["name"] for x in manifest[key]] for key in ("scenarios", "estimators", "measures")]
    summaries = [["rms_mean", None], ["median", "LS"], ["mean", None]]
    covered = json.dumps([manifest["id"], 10, 7, "float64", *names, [4, 4], summaries])
    assert manifest["checksum"] == hashlib.sha256(covered.encode()).hexdigest()
    with np.load(tmp_path / "chunks" / "0-2.npz") as chunk:
        header = json.loads(chunk["header"].item())
        assert chunk["values_1_0"].shape == (2, 2)
    assert header["versions"] == {"LS": rx.__version__, "S": rx.__version__}


def test_a_second_run_in_one_process_is_refused(tmp_path):
    started, may_end = threading.Event(), threading.Event()

    class Waiting(Counting):
        def submit(self, *job):
            started.set()
            assert may_end.wait(240)
            return super().submit(*job)

    run = partial(sim.run, LINE, LS, n_replications=4, checkpoint=tmp_path)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(run, executor=Waiting())
        assert started.wait(240)
        try:
            with pytest.raises(RuntimeError, match="in use by another run"):
                run()
            assert sim.load(tmp_path).n_missing == {("line", "LS"): 4}
        finally:
            may_end.set()
    assert repr(run()) == repr(first.result())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["chunks", "study.json"]


# A run that stalls, with a forked worker that will outlive it.
STALLING = """
import os, sys, time
from functools import partial
from robust_xp import simulate as sim

class Stalling:
    def submit(self, *job):
        if worker := os.fork():
            print(worker, flush=True)
        time.sleep(240)
        os._exit(0)

scenarios = {"line": partial(sim.regression, n=10, p=1)}
sim.run(scenarios, {"LS": sim.least_squares}, checkpoint=sys.argv[1], executor=Stalling())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_another_process_is_refused_until_it_is_killed(tmp_path):
    run = partial(sim.run, LINE, LS, checkpoint=tmp_path)
    command = [sys.executable, "-c", STALLING, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        worker = int(child.stdout.readline())
        try:
            for _ in range(2):  # a refusal leaves the lock in place
                with pytest.raises(RuntimeError, match="in use by another run"):
                    run()
            child.kill()
            child.wait()
            assert run()["line", "LS", "mse"].n_used == 1000
        finally:
            child.kill()
            os.kill(worker, signal.SIGKILL)


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def lockf(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "lockf", lockf)
    with pytest.warns(UserWarning, match="has no locks"):
        assert sim.run(LINE, LS, checkpoint=tmp_path)["line", "LS", "mse"].n_used == 1000
