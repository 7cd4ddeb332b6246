"""Executors and checkpoints: the same table, whatever computes it and whatever interrupts it."""

import hashlib
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest

import robust_xp as rx
from robust_xp import simulate as sim
from robust_xp.simulate._identity import describe
from tests.helpers.studies import CLEAN, FIXTURE, Counting, study, table, wait_until


@pytest.fixture(scope="module")
def expected():
    return table(sim.run(**study()))


@pytest.fixture
def folder(tmp_path):
    sim.run(**study(checkpoint=tmp_path / "study"))
    return tmp_path / "study"


@pytest.mark.parametrize("n_workers", [1, 3])
def test_threads_give_the_same_table(n_workers, expected, monkeypatch):
    monkeypatch.setattr("robust_xp.simulate._executors._MOST_IN_FLIGHT", 4)
    with ThreadPoolExecutor(n_workers) as pool:
        assert table(sim.run(**study(executor=pool))) == expected


def test_chunks_that_finish_backwards_give_the_same_table(expected):
    class Backwards(Executor):
        def __init__(self):
            self.waiting = []

        def submit(self, function, /, *args):
            self.waiting.append((Future(), function(*args)))
            if len(self.waiting) == 6:
                for future, result in reversed(self.waiting):
                    future.set_result(result)
            return self.waiting[-1][0]

    assert table(sim.run(**study(executor=Backwards()))) == expected


def test_processes_give_the_same_table_and_take_lambdas(expected):
    pytest.importorskip("cloudpickle")
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert table(sim.run(**study(executor=pool))) == expected
        with pytest.raises(ZeroDivisionError, match="estimator 'LS'"):
            sim.run(**study(executor=pool, estimators={"LS": lambda X, y: 1 / 0}))


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(tmp_path, expected):
    distributed = pytest.importorskip("distributed")
    victim = tmp_path / "victim"

    def least_squares(X, y):
        if len(X) == 2:  # the last chunk of a scenario
            try:
                victim.mkdir()
            except FileExistsError:
                return sim.least_squares(X, y)
            (victim / str(os.getpid())).touch()
            time.sleep(240)
        return sim.least_squares(X, y)

    options = study()
    options["estimators"]["LS"] = least_squares
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        ThreadPoolExecutor(1) as background,
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        running = background.submit(sim.run, **options, executor=client)
        wait_until(lambda: running.done() or any(victim.glob("*")))
        assert not running.done()
        workers = {str(nanny.pid): nanny for nanny in cluster.workers.values()}
        os.kill(workers[next(victim.glob("*")).name].pid, 9)
        assert table(running.result(timeout=240)) == expected


SCRIPT = """
import os, sys, time
from functools import partial
from scipy import stats
import robust_xp as rx
from robust_xp import simulate as sim

LAW, KINDS = stats.t(3), {"a", "b", "c", "d"}

def scenario(rng, size):
    if size == 2 and "STALL" in os.getenv("MODE") and "a" in KINDS and "b" in {"b", "c"}:
        time.sleep(240)
    return sim.Sample(LAW.rvs((size, 20, 2), random_state=rng), location=[0, 0])

estimators = {"MCD": lambda X: rx.mcd(X, breakdown=0.25), "mean": sim.mean_covariance}
results = sim.run(
    {"t": scenario}, estimators, measures={"median": sim.median_error(), "bias": sim.bias()},
    n_replications=14, chunk_size=4, checkpoint=sys.argv[1], progress=False,
)
print([results["t", name, measure] for name in estimators for measure in ("median", "bias")])
"""


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_table(tmp_path):
    def start(name, mode, hash_seed):
        environment = os.environ | {"MODE": mode, "PYTHONHASHSEED": hash_seed}
        command = [sys.executable, "-c", SCRIPT, tmp_path / name]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    chunks = tmp_path / "killed" / "chunks"
    with start("killed", "STALL", "1") as child:
        try:
            wait_until(lambda: child.poll() is not None or (chunks / "0-2.npz").exists())
            assert child.poll() is None
        finally:
            child.kill()
    kept = {path: path.stat().st_mtime_ns for path in chunks.iterdir()}
    assert len(kept) == 3
    resumed, whole = (start(name, "RUN", "2").communicate()[0] for name in ("killed", "whole"))
    assert "n_used=14" in whole
    assert resumed == whole
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_a_write_that_is_cut_short_leaves_no_chunk(tmp_path, monkeypatch, expected):
    def interrupted(descriptor):
        if any(tmp_path.glob("chunks/*-1.npz.partial")):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sim.run(**study(checkpoint=tmp_path))
    assert [path.name for path in tmp_path.glob("chunks/*.npz")] == ["0-0.npz"]
    assert table(sim.run(**study(checkpoint=tmp_path))) == expected
    assert len(list(tmp_path.glob("chunks/*"))) == 6


def test_damaged_chunks_and_only_those_are_recomputed(folder, expected):
    chunks = folder / "chunks"
    with np.load(chunks / "0-0.npz") as arrays:
        number = arrays["values_1_2"][0].tobytes()
    content = (chunks / "0-0.npz").read_bytes()
    (chunks / "0-1.npz").write_bytes(content)
    (chunks / "0-0.npz").write_bytes(content.replace(number, bytes(8)))
    (chunks / "1-0.npz").write_bytes((chunks / "1-0.npz").read_bytes()[:-30])
    (chunks / "1-1.npz").write_bytes(b"")
    for count in 4, 0:
        executor = Counting()
        assert table(sim.run(**study(checkpoint=folder, executor=executor))) == expected
        assert executor.count == count


def test_a_chunk_of_another_study_is_recomputed(folder, tmp_path, expected):
    sim.run(**study(checkpoint=tmp_path / "other", rng=8))
    shutil.copy(tmp_path / "other/chunks/0-0.npz", folder / "chunks")
    assert table(sim.run(**study(checkpoint=folder))) == expected


def test_order_does_not_matter_and_no_seed_takes_the_stored_one(folder, expected):
    groups = ("scenarios", "estimators", "measures")
    backwards = {group: dict(reversed(study()[group].items())) for group in groups}
    executor = Counting()
    results = sim.run(**study(checkpoint=folder, executor=executor, rng=None, **backwards))
    assert (table(results), executor.count) == (expected[::-1], 0)


def replaced(group, name, value):
    return {group: study()[group] | {name: value}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rng": 8}, "seed was 7 and is now 8"),
        ({"n_replications": 8}, "n_replications was 10 and is now 8"),
        ({"chunk_size": 5}, "chunk_size was 4 and is now 5"),
        ({"dtype": "float32"}, "dtype was float64"),
        ({"estimators": {"LS": sim.least_squares}}, "estimator 'S' is gone"),
        (replaced("measures", "mse", sim.mse()), "measure 'mse' is new"),
        (
            replaced("estimators", "S", partial(study()["estimators"]["S"], breakdown=0.3)),
            "in estimator 'S', keywords.breakdown was 0.25 and is now 0.3",
        ),
        (
            replaced("estimators", "S", rx.mm_regression) | {"n_replications": 20},
            "in estimator 'S'",
        ),
        ({"scenarios": {CLEAN: study()["scenarios"][CLEAN]}}, "scenario .* is gone"),
        (
            replaced("estimators", "S", partial(study()["estimators"]["S"], loss=rx.losses.Tanh())),
            "in estimator 'S', keywords.loss",
        ),
        (
            replaced("scenarios", CLEAN, partial(sim.regression, n=21, p=1, contamination=0)),
            "keywords.n was 20 and is now 21",
        ),
        (replaced("measures", "bias", sim.bias(slice(1))), "in measure 'bias'"),
        (replaced("measures", "efficiency", sim.efficiency("S", sim.median_error())), "baseline"),
        (replaced("measures", "scale", lambda fit, sample: fit.scale - 2), "'scale', the code"),
    ],
)
def test_a_different_study_is_refused_by_name(change, message, tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "study")
    with pytest.raises(ValueError, match=f"belongs to a different study: .*{message}"):
        sim.run(**study(checkpoint=folder, **change))
    for path in FIXTURE.rglob("*.*"):
        assert (folder / path.relative_to(FIXTURE)).read_bytes() == path.read_bytes()


def estimator_from(source):
    names = {"np": np, "dataclass": dataclass, "partial": partial, "__name__": __name__}
    exec(source, names)
    return names["f"]


def resume(source, folder):
    options = {"measures": {"mse": sim.mse()}, "n_replications": 2, "progress": False}
    scenarios = sim.grid(sim.multivariate, n=5, p=1)
    executor = Counting()
    estimators = {"f": estimator_from(source)}
    sim.run(scenarios, estimators, checkpoint=folder, executor=executor, **options)
    return executor.count


@pytest.mark.parametrize(
    ("source", "one", "other"),
    [
        ("f = lambda X: X[:, 0] ? 2", "+", "-"),
        ("f = lambda X: np.?(X, axis=1)", "mean", "median"),
        ("f = partial(np.?, axis=1)", "mean", "median"),
        ("f = lambda X: np.clip(X[:, 0], ?)", "min=0, max=1", "max=0, min=1"),
        ("f = lambda X, c=?: c * X[:, 0]", "1", "2"),
        ("f = lambda X, *, c=?: c * X[:, 0]", "1", "2"),
        ("c = ?\nf = lambda X: c * X[:, 0]", "1.0", "1.0000000001"),
        ("f = (lambda c: lambda X: c * X[:, 0])(?)", "1", "2"),
        ("c = {'a': [?]}\nf = lambda X: np.array([c['a'][0] * x[0] for x in X])", "1", "2"),
        ("c = np.zeros(5000)\nc[2500] = ?\nf = lambda X: c.sum() * X[:, 0]", "1", "2"),
        ("c = [0] * 50 + [?]\nf = lambda X: sum(c) * X[:, 0]", "1", "2"),
        ("def g(X, k): return g(X, k - 1) if k else X[:, ?]\nf = lambda X: g(X, 2)", "0", "1"),
        ("g = np.vectorize(lambda x: x + ?)\nf = lambda X: g(X[:, 0])", "0", "1"),
        ("f = lambda X: f.c * X[:, 0]\nf.c = ?", "1", "2"),
        ("m = type(np)('mine')\nm.c = ?\nf = lambda X: m.c * X[:, 0]", "1", "2"),
        (
            "@dataclass\nclass F:\n c: int\n def __call__(s, X): return s.c * X[:, 0]\nf = F(?)",
            "1",
            "2",
        ),
        ("class F:\n def fit(s, X): return X[:, ?]\nf = F().fit", "0", "1"),
        ("class F:\n c = ?\n def __call__(s, X): return s.c * X[:, 0]\nf = F()", "1", "2"),
        ("class F:\n def fit(s, X): return s.c * X[:, 0]\ng = F()\ng.c = ?\nf = g.fit", "1", "2"),
    ],
)
def test_a_change_inside_a_users_function_is_noticed(source, one, other, tmp_path):
    assert [resume(source.replace("?", one), tmp_path) for _ in range(2)] == [1, 0]
    with pytest.raises(ValueError, match="in estimator 'f'"):
        resume(source.replace("?", other), tmp_path)


def test_layout_comments_and_docstrings_are_no_change(tmp_path):
    resume("f = lambda X: np.mean(X, axis=1) if X.size else 0", tmp_path / "a")
    source = "\n\nf = lambda X: (\n np.mean(\n  X,  # rows\n  axis=1)\n if X.size\n else 0)"
    assert resume(source, tmp_path / "a") == 0
    resume("def f(X): return X[:, 0]", tmp_path / "b")
    assert resume("def g(X):\n 'The first row.'\n return X[:, 0]\nf = g", tmp_path / "b") == 0


def test_another_interpreter_compares_names_and_constants(tmp_path, monkeypatch):
    resume("f = lambda X: X[:, 0]", tmp_path)
    monkeypatch.setattr("robust_xp.simulate._identity._INTERPRETER", "cpython 4.0.0")
    assert resume("f = lambda X: X[:, 0]", tmp_path) == 0
    with pytest.raises(ValueError, match="the code of"):
        resume("f = lambda X: X[:, 1]", tmp_path)


def test_a_null_definition_is_not_compared(tmp_path):
    resume("f = lambda X: X[:, 0]", tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    manifest["estimators"][0]["definition"] = None
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    assert resume("f = lambda X: X[:, 0] + 0", tmp_path) == 0


@pytest.mark.parametrize(
    "edit",
    [
        lambda manifest: manifest["estimators"].reverse(),
        lambda manifest: manifest["measures"].pop(0),
        lambda manifest: manifest["scenarios"].pop(0),
        lambda manifest: manifest["scenarios"][0].update(chunk_size=5),
        lambda manifest: manifest["estimators"][0].pop("definition"),
        lambda manifest: manifest.update(seed=8),
        lambda manifest: manifest.update(id="0"),
        lambda manifest: manifest.update(version=0),
    ],
)
def test_an_edit_cannot_relabel_stored_numbers(edit, tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "study")
    manifest = json.loads((folder / "study.json").read_text())
    edit(manifest)
    (folder / "study.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match="The only edit that it allows"):
        sim.run(**study(checkpoint=folder, rng=None))
    for path in (FIXTURE / "chunks").iterdir():
        assert (folder / "chunks" / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_that_an_editor_saved_still_opens(encoding, tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "study")
    text = json.dumps(json.loads((folder / "study.json").read_text()), indent="\t", sort_keys=True)
    (folder / "study.json").write_text(text, encoding, newline="\r\n")
    executor = Counting()
    sim.run(**study(checkpoint=folder, executor=executor))
    assert executor.count == 0


FLAGS = {"level": 0.975, "simultaneous": False}


@pytest.mark.parametrize(
    ("name", "keywords", "summary"),
    [
        ("bias", {"index": None}, "rms_mean"),
        ("mse", {"index": None}, "mean"),
        ("median_error", {"index": None}, "median"),
        ("nonsphericity", None, "median"),
        ("condition_number", None, "median"),
        ("coverage", {"index": None, "level": 0.95}, "mean"),
        ("detection_rate", FLAGS, "mean"),
        ("false_alarm_rate", FLAGS, "mean"),
    ],
)
def test_built_in_measures_keep_their_version_1_definitions(name, keywords, summary):
    function = {"function": f"robust_xp.simulate.{name}"}
    function |= {"keywords": keywords} if keywords else {}
    assert describe(getattr(sim, name)()) == {"function": function, "summary": summary}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("thesis.tex", "", "holds other files"),
        ("study.json", '{"format": "robust_xp st', "is damaged.*line 1 column 12"),
        ("study.json", "[]", "is damaged"),
        ("study.json", '{"format": "robust_xp study", "version": 1}', "is damaged"),
        ("study.json", '{"format": "robust_xp study", "version": 3}', "Upgrade"),
    ],
)
def test_a_folder_that_is_not_a_checkpoint_is_left_alone(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        sim.run(**study(checkpoint=tmp_path))
    with pytest.raises(ValueError, match="is a file"):
        sim.run(**study(checkpoint=tmp_path / name))
    assert [path.read_text() for path in tmp_path.iterdir()] == [content]


def test_a_version_1_checkpoint_opens_and_is_as_documented(tmp_path):
    executor = Counting()
    folder = shutil.copytree(FIXTURE, tmp_path / "study")
    results = sim.run(**study(checkpoint=folder, executor=executor))
    assert executor.count == 0
    manifest = json.loads((FIXTURE / "study.json").read_text())
    assert manifest["version"] == 1
    names = [[x["name"] for x in manifest[key]] for key in ("scenarios", "estimators", "measures")]
    covered = json.dumps([manifest["id"], 10, 7, "float64", *names, [4, 4]])
    assert manifest["checksum"] == hashlib.sha256(covered.encode()).hexdigest()
    scales = []
    for index in range(3):
        with np.load(FIXTURE / "chunks" / f"1-{index}.npz", allow_pickle=False) as chunk:
            scales.extend(chunk["values_1_2"][:, 0])
    cell = results[manifest["scenarios"][1]["name"], "S", "scale"]
    assert cell.value == pytest.approx(np.mean(scales))
    assert cell.stderr == pytest.approx(np.std(scales, ddof=1) / np.sqrt(10))


def test_a_seed_still_draws_the_samples_of_version_1(folder):
    for path in (FIXTURE / "chunks").iterdir():
        with np.load(path) as old, np.load(folder / "chunks" / path.name) as new:
            np.testing.assert_allclose(new["values_0_0"], old["values_0_0"], rtol=1e-9)
