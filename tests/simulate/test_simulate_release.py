"""The checkpoints of each release resume, open and grow."""

import contextlib
import json
import os
import pkgutil
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import robust_xp as rx
from robust_xp import simulate as sim
from robust_xp.simulate._difference import difference
from robust_xp.simulate._identity import describe
from tests.helpers import stored_objects_v2
from tests.helpers.studies import FIXTURE, Counting, study, table

pytest.importorskip("sklearn")

from tests.helpers.released_studies import MODEL, STUDIES

RELEASE = Path(__file__).parents[1] / "fixtures" / "checkpoint_release"
MIXED = partial(pytest.warns, UserWarning, match=r"mixes chunks .* 0\.1\.0 \(format 1\)")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


@pytest.mark.parametrize("name", STUDIES)
def test_a_released_study_resumes_and_loads_without_a_fit(name, tmp_path):
    folder, executor = shutil.copytree(RELEASE / name, tmp_path / name), Counting()
    resumed = sim.run(**STUDIES[name](), checkpoint=folder, executor=executor)
    assert executor.count == 0
    expected = json.loads((RELEASE / "tables.json").read_text())[name]
    np.testing.assert_allclose(resumed.to_frame()[["value", "stderr"]], expected, rtol=1e-12)
    frame = resumed.to_frame()
    assert sim.load(folder).to_frame()[frame.columns].equals(frame)
    assert contents(folder) == contents(RELEASE / name)


def test_a_study_of_version_2_resumes_without_a_fit(tmp_path):
    stored = RELEASE.with_name("checkpoint_v2")
    folder, executor = shutil.copytree(stored / "study", tmp_path / "study"), Counting()
    resumed = sim.run(**stored_objects_v2.study(), checkpoint=folder, executor=executor)
    assert executor.count == 0
    expected = json.loads((stored / "table.json").read_text())
    np.testing.assert_allclose(resumed.to_frame()[["value", "stderr"]], expected, rtol=1e-12)


@pytest.mark.parametrize(("name", "estimator"), [("regression", "LS"), ("scatter", "classical")])
def test_a_seed_draws_the_samples_that_it_drew_in_the_release(name, estimator):
    options = STUDIES[name]()
    options["estimators"] = {estimator: options["estimators"][estimator]}
    stored = sim.load(RELEASE / name).to_frame().query("estimator == @estimator")
    np.testing.assert_allclose(sim.run(**options).to_frame()["value"], stored["value"], rtol=1e-9)


def test_every_public_name_is_described_as_the_release_described_it():
    names = json.loads((RELEASE / "names.json").read_text())
    assert {name: describe(pkgutil.resolve_name(name)) for name in names} == names


def test_an_estimator_is_its_public_name_wherever_and_whatever_its_code_is(monkeypatch):
    monkeypatch.setattr(rx, "mm_regression", lambda X, y, efficiency: None)
    assert describe(partial(rx.mm_regression, efficiency=0.9)) == {
        "function": "robust_xp.mm_regression",
        "keywords": {"efficiency": 0.9},
    }


def test_a_scikit_learn_estimator_may_gain_an_option_until_it_is_chosen():
    manifest = json.loads((RELEASE / "regression" / "study.json").read_text())
    stored = manifest["estimators"][-1]["definition"]["uses"]["MODEL"]
    changed = type(MODEL)(efficiency=0.9, max_iter=7)
    assert "max_iter was 500 and is now 7" in difference(stored, describe(changed))
    del stored["state"][1]["max_iter"]
    assert difference(stored, describe(MODEL)) is None
    assert "max_iter is new" in difference(stored, describe(changed))


def test_a_fit_is_compared_by_its_public_fields():
    stars = rx.datasets.stars()
    fit, other = (rx.mm_regression(stars.X, stars.y, efficiency=x) for x in (0.85, 0.95))
    stored = describe(fit)
    stored["state"]["_details"] = "what only one release keeps"
    assert difference(stored, describe(fit)) is None
    assert difference(stored, describe(other))


def larger():
    return study(
        scenarios=sim.grid(sim.regression, n=20, p=1, contamination=[0.1, 0, 0.2]),
        estimators={"copy": sim.least_squares} | study()["estimators"],
        n_replications=13,
    )


def test_a_released_study_grows_and_says_that_it_mixes_versions(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "study")
    with MIXED():
        grown = sim.run(**larger(), checkpoint=folder)
    assert "Mixes fits by versions" in repr(grown)
    assert set(grown.versions) == {rx.__version__, "0.1.0 (format 1)"}
    fresh = sim.run(**larger())
    assert fresh.versions == (rx.__version__,)
    found, expected = (x.to_frame().query("estimator != 'S'") for x in (grown, fresh))
    np.testing.assert_allclose(found["value"], expected["value"], rtol=1e-9)
    for name in "0-0.npz", "1-1.npz":
        with np.load(FIXTURE / "chunks" / name) as old, np.load(folder / "chunks" / name) as new:
            assert all(np.array_equal(old[x], new[x]) for x in old if x != "header")
    assert json.loads((folder / "study.json").read_text())["version"] == 2


def test_a_migration_loses_nothing_wherever_it_is_interrupted(tmp_path, monkeypatch):
    with MIXED():
        expected = table(sim.run(**larger(), checkpoint=shutil.copytree(FIXTURE, tmp_path / "a")))
    folder = shutil.copytree(FIXTURE, tmp_path / "b")
    before, replace = sim.load(folder), os.replace

    def dying(*paths):
        if not next(lives):
            raise KeyboardInterrupt
        replace(*paths)

    # Each run gets one file further: the manifest, and then the twelve chunks.
    monkeypatch.setattr(os, "replace", dying)
    for count in range(13):
        lives = iter([True, False] if count else [False])
        with pytest.raises(KeyboardInterrupt):
            sim.run(**larger(), checkpoint=folder)
        with MIXED() if count > 1 else contextlib.nullcontext():
            found = sim.load(folder)
        for scenario in study()["scenarios"]:
            assert found[scenario, "S", "scale"].n_used >= 10
            if count < 8:  # until the last, short chunk of a scenario is drawn anew
                assert found[scenario, "S", "scale"] == before[scenario, "S", "scale"]
    lives = iter([True])
    with MIXED():
        assert table(sim.run(**larger(), checkpoint=folder)) == expected
