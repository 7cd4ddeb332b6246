"""How the compiled stages are loaded, and what they are given."""

import functools
import threading
import types

import numpy as np
import pytest

import robust_xp as rx
from robust_xp import _native
from robust_xp.__main__ import main
from robust_xp._native import loading

X = np.random.default_rng(0).normal(size=(30, 2))


def module_with(**constants):
    module = types.ModuleType("example")
    vars(module).update(constants)
    return module


def test_a_constant_may_be_shared_twice_only_with_one_value(monkeypatch):
    monkeypatch.setattr(loading, "_constants", {})
    loading.share_constants(module_with(RIDGE=2, lower=1), module_with(RIDGE=2.0, lower=3))
    with pytest.raises(ValueError, match=r"example\.RIDGE is 3, .* which is 2\."):
        loading.share_constants(module_with(RIDGE=3))
    assert loading._constants == {"RIDGE": 2}


@pytest.fixture
def importing_raises(monkeypatch, tmp_path):
    """Make the package one whose extension raises an error, and whose files are in `tmp_path`."""

    def install(error):
        def import_module(*_):
            raise error

        monkeypatch.setattr(
            loading, "importlib", types.SimpleNamespace(import_module=import_module)
        )
        monkeypatch.setattr(loading, "_first_warning", threading.Lock())
        monkeypatch.setattr(_native, "__path__", [str(tmp_path)])
        for name in "available", "failure":
            uncached = functools.cache(getattr(loading, name).__wrapped__)
            monkeypatch.setattr(loading, name, uncached)
            monkeypatch.setattr(_native, name, uncached)

    return install


@pytest.mark.parametrize(
    ("error", "reason"),
    [(ModuleNotFoundError(), "Python.h: No such file"), (ImportError("no GLIBCXX"), "no GLIBCXX")],
)
def test_a_failure_is_shown_and_warns_once(importing_raises, tmp_path, capsys, error, reason):
    importing_raises(error)
    (tmp_path / "build_failure.txt").write_text("Python.h: No such file")
    assert main(["--libraries", "--estimators", "mcd", "--members", "1"]) == 0
    assert reason in capsys.readouterr().out
    with rx.configure(compiled=True), pytest.warns(RuntimeWarning, match="python -m") as caught:
        rx.mcd(X)
        rx.mcd(X)
    assert [warning.filename for warning in caught] == [__file__]


def test_an_install_without_a_compiler_does_not_warn(importing_raises):
    importing_raises(ModuleNotFoundError())
    with rx.configure(compiled=True):
        assert rx.mcd(X).status == rx.Status.OK
    assert _native.failure() is None
