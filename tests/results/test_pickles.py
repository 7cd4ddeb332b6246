"""What each release saved still opens and works, and new pickles are public and versioned."""

import gzip
import pickle
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import robust_xp as rx
from robust_xp._util.pickles import FORMAT
from tests.helpers import stored_objects, stored_objects_v2
from tests.helpers.catalogue import quietly
from tests.helpers.stored_objects import GROUPS, X, Y

FIXTURES = Path(__file__).parents[1] / "fixtures"
OBSERVERS = {1: stored_objects.observed, 2: stored_objects_v2.observed}  # by format version
NEEDS = {"frames": "formulaic", "scikit_learn": "sklearn"}
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def opened(name, version=1):
    pytest.importorskip(NEEDS.get(name.split(".")[0], "numpy"))
    with gzip.open(FIXTURES / f"pickles_v{version}" / name) as file:
        return pickle.load(file)


def assert_as_released(things, group, version):
    for key, expected in opened(f"{group}.expected.gz", version).items():
        seen = quietly(OBSERVERS[version], things[key], group)
        for name, value in expected.items():
            if value is None or isinstance(value, str):
                # The release printed the rows given, and a fit prints those used.
                texts = (re.sub(r", n=\d+( to \d+)?,", "", str(x)) for x in (seen[name], value))
                assert seen[name] == value or len(set(texts)) == 1, (key, name)
            else:
                tolerance = 1e-3 if key == "float32" else 1e-7
                np.testing.assert_allclose(
                    *(np.asarray(x, float) for x in (seen[name], value)),
                    rtol=tolerance,
                    atol=tolerance / 100,
                    err_msg=f"{key}: {name}",
                )


@pytest.mark.parametrize("version", OBSERVERS)
@pytest.mark.parametrize("group", GROUPS)
def test_released_pickles_say_what_they_said(group, version):
    assert_as_released(opened(f"{group}.pickle.gz", version), group, version)


@pytest.mark.parametrize("version", OBSERVERS)
@pytest.mark.parametrize("group", GROUPS)
def test_released_joblib_files_say_it_too_and_can_be_saved_again(group, version):
    pytest.importorskip(NEEDS.get(group, "numpy"))
    things = pytest.importorskip("joblib").load(
        FIXTURES / f"pickles_v{version}" / f"{group}.joblib"
    )
    assert_as_released(pickle.loads(pickle.dumps(things)), group, version)


def test_a_fresh_process_needs_no_import():
    code = (
        "import gzip, pickle, sys; things = pickle.load(gzip.open(sys.argv[1]));"
        "print(things['mm_regression'].summary(), things['mcd'].summary())"
    )
    command = [sys.executable, "-c", code, FIXTURES / "pickles_v1" / "arrays.pickle.gz"]
    assert b"MM regression" in subprocess.run(command, check=True, capture_output=True).stdout


def test_new_pickles_name_no_private_module():
    things = opened("arrays.pickle.gz")
    del things["functions"], things["summary"]  # which pickle finds by where they are defined
    texts = {x for _, x, _ in pickletools.genops(pickle.dumps(things)) if isinstance(x, str)}
    assert {x for x in texts if x.startswith("robust_xp")} == {"robust_xp", "robust_xp.losses"}


@pytest.mark.parametrize(
    "key", ["mcd", "stack", "bootstrap", "comparison", "monitor_mm", "summary", "results"]
)
def test_a_later_format_is_refused(key):
    thing = (opened("arrays.pickle.gz") | opened("studies.pickle.gz"))[key]
    state = thing.__getstate__()
    assert state["_format"] == FORMAT
    with pytest.raises(ValueError, match="Upgrade robust_xp"):
        object.__new__(type(thing)).__setstate__({**state, "_format": FORMAT + 1})


def test_a_later_estimator_is_refused():
    saved = pickle.dumps(rx.lad_regression(X, Y)).replace(b"lad_regression", b"new_regression")
    with pytest.raises(ValueError, match="no estimator 'new_regression'"):
        pickle.loads(saved)
