"""``python -m robust_xp``."""

import subprocess
import sys

import numpy as np
import pytest

from robust_xp import __main__ as check
from robust_xp import _native
from robust_xp._backend import discovery

FEW = ["--members", "8", "--estimators", "mm_regression", "mcd"]


def run_on(monkeypatch, array, *arguments):
    library = discovery.Library("cupy", "1.0", (discovery.Device("toy", np.float64, array),))
    monkeypatch.setattr(check, "find_library", lambda name: library)
    monkeypatch.setattr(check, "report_kernels", lambda n_members: 0)  # test_cupy.py runs them
    return check.main([*FEW, "--libraries", "cupy", *arguments])


def test_the_command_reports_and_agrees():
    command = [sys.executable, "-m", "robust_xp", *FEW, "--libraries"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"numpy {np.__version__}" in done.stdout and "agrees to" in done.stdout
    assert (_native.instruction_set() or "not loaded") in done.stdout


def test_pytorch_is_found_and_agrees(capsys):
    pytest.importorskip("torch")
    assert check.main([*FEW, "--libraries", "torch"]) == 0
    assert capsys.readouterr().out.count("torch cpu, float64") == 2


def test_a_device_that_loses_digits_fails(monkeypatch, capsys):
    assert run_on(monkeypatch, lambda x: x.astype(np.float16).astype(float)) == 1
    assert capsys.readouterr().out.count("DIFFERS") == 2


def test_a_device_that_raises_fails(monkeypatch, capsys):
    def array(x):
        raise MemoryError("it is full")

    assert run_on(monkeypatch, array) == 1
    assert "FAILS with MemoryError: it is full" in capsys.readouterr().out


def test_out_of_time_each_device_still_runs_once(monkeypatch, capsys):
    assert run_on(monkeypatch, np.asarray, "--seconds", "1e-9") == 0
    first, second = (x for x in capsys.readouterr().out.splitlines() if "cupy toy" in x)
    assert "agrees" in first and "skipped" in second


@pytest.mark.parametrize(("gap", "agrees"), [(0.1, True), (1.0, False), (np.nan, False)])
def test_one_fit_may_only_be_at_a_nearby_minimum(gap, agrees):
    found = np.zeros((100, 3))
    found[7, 1] = gap
    assert check._verdict(found, np.zeros((100, 3)), 1e-5)[0] == agrees


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert discovery.find_library("cupy") == ("cupy", "is not installed", ())
