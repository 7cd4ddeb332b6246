"""Small levels: one outlier never carries one, and a warning names one whose rows disagree."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import helmert

import robust_xp as rx
from tests.helpers.catalogue import normal, quietly

CELL = np.repeat(range(9), 3)
A, B = helmert(3).T[CELL // 3], helmert(3).T[CELL % 3]
LAYOUTS = {
    "cells": np.eye(9)[CELL][:, 1:],
    "contrasts": np.c_[A, B, (A[:, :, None] * B[:, None]).reshape(27, 4)],
    "covariate": np.c_[np.eye(9)[CELL][:, 1:], np.sin(np.arange(27))],
    "blocks": np.c_[np.eye(9)[CELL][:, 1:], np.eye(3)[np.arange(27) % 3][:, 1:]],
}
ESTIMATORS = {
    "mm": rx.mm_regression,
    "s": rx.s_regression,
    "lts": rx.lts_regression,
    "gm": rx.gm_regression,
    "mm after lts": partial(rx.mm_regression, initial="lts"),
}


def message(function, *args, **options):
    with pytest.warns(rx.FitWarning, match="rows of a level disagree") as caught:
        function(*args, **options)
    assert len(caught) == 1
    return str(caught[0].message)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_outlier_never_carries_a_cell_of_three(name, layout):
    y, member = normal(54, 27), np.arange(54)
    y[member, member % 27] += 100
    fit = quietly(ESTIMATORS[name], LAYOUTS[layout], y)
    assert fit.fitted[member, member % 27].max() < 20


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 1e4), (np.float64, 1e12)])
def test_nor_does_a_huge_one(dtype, size):
    y = normal(60, 27).astype(dtype)
    y[:, 4] = size
    assert np.abs(quietly(rx.lts_regression, LAYOUTS["cells"].astype(dtype), y).fitted).max() < 6


def test_a_level_of_two_does_not_rest_between_its_rows():
    """There both rows are nearly rejected, which is worse than fitting one."""
    X = np.eye(9)[np.r_[np.repeat(range(1, 9), 2), [0] * 60]][:, 1:]
    weights = quietly(rx.s_regression, X, normal(100, 76)).weights[:, :16]
    assert weights.reshape(100, 8, 2).sum(axis=-1).min() > 0.9


@pytest.mark.parametrize("estimator", [rx.mm_regression, rx.lts_regression, rx.m_regression])
@pytest.mark.parametrize("level", ["a", "rare"])
def test_a_split_level_is_named(estimator, level):
    table = pd.DataFrame({"g": [level] * 4 + ["b", "c"] * 25, "x": normal(54, seed=1)})
    table["y"] = normal(54) + 30 * (np.arange(54) < 2)
    text = message(rx.formula, "y ~ x + g", table, estimator=estimator)
    assert f"where g is '{level}', the fit is far" in text


@pytest.mark.parametrize("formula", ["y ~ a * b + c", "y ~ c + C(a, Sum) * C(b, Helmert)"])
def test_a_split_cell_is_named(formula):
    row = np.arange(54)
    table = pd.DataFrame({"a": row // 18, "b": row // 6 % 3, "c": row % 2}).astype(str)
    table["y"] = normal(54) + 30 * (row < 3)
    text = message(rx.formula, formula, table)
    assert "a is '0' and b is '0'" in text or "b is '0' and a is '0'" in text
    assert "3 of 6 rows" in text


def test_arrays_name_columns_and_members():
    X, y = np.eye(3)[np.r_[[0] * 4, [1] * 40, [2] * 4]][:, 1:], normal(3, 48)
    y[1, :2] += 30
    y[2, -2:] += 30
    assert "columns 0 and 1 are 0" in message(rx.mm_regression, X, y[1])
    assert "column 1 is 1" in message(rx.mm_regression, X, y[2])
    assert "In fit[1]" in message(rx.mm_regression, X, y)
    y[1, -2:], y[1, 10] = 30, np.nan
    y[1, -4:-2] = 0
    assert message(rx.mm_regression, X, y[1], nan_policy="omit").count("2 of 4 rows") == 2


def test_no_warning_for_a_minority_or_for_leverage_points():
    level = np.r_[[0] * 3, [1] * 5, [2] * 40, [3] * 52]
    X, y = np.c_[np.eye(4)[level][:, 1:], normal(100, seed=1)], normal(10, 100)
    y[:, [0, 3]] += 30
    y[:, 60:75] += 30
    X[60:75, -1] += 20
    with warnings.catch_warnings(action="error"):
        assert_allclose(rx.mm_regression(X, y).params.mean(axis=0), 0, atol=0.7)


@pytest.mark.parametrize("value", [0, 0.3])
@pytest.mark.parametrize("estimator", [rx.mm_regression, rx.lts_regression, rx.lad_regression])
def test_a_constant_fit_explains_nothing(estimator, value):
    x = normal(100)
    y = np.stack([np.full(100, value), 5 + 1e-6 * x])
    y[:, :20] += 1 + normal(20, seed=1) ** 2
    assert_allclose(quietly(estimator, x, y).r_squared, [0, 1])
