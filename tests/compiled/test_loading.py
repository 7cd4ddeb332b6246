"""How the compiled stages are loaded, and what they are given."""

import types

import pytest

from robust_xp._native import loading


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
