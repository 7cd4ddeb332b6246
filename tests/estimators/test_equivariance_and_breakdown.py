"""Equivariance and breakdown."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from tests.helpers.catalogue import OF_TABLES, contaminated, estimate, every, quietly

TABLE = contaminated((4, 50, 3), seed=11)


@every(lambda e: e.is_regression)
def test_regression_equivariance(estimator):
    X, y = TABLE[..., :2], TABLE[..., 2]
    mixing = np.array([[2, 0.7], [-1, 0.4]]) if estimator.affine else np.diag([2, -0.4])
    shift, slopes = np.array([5, -3]) * estimator.affine, np.array([0.5, 8])
    factor = 3 if estimator.name == "hbr" else -3  # HBR's published weights depend on y's sign
    fit, moved = estimator(X, y), estimator(X @ mixing + shift, factor * y + X @ slopes + 7)
    assert_allclose(moved.coef @ mixing.T, factor * fit.coef + slopes, atol=1e-5)
    assert_allclose(moved.residuals, factor * fit.residuals, atol=1e-5)
    assert_allclose(moved.scale, 3 * fit.scale, rtol=1e-5)


@every(lambda e: not e.is_regression)
def test_affine_equivariance(estimator):
    mixing, shift = np.array([[2, 0.7, 0], [-1, 0.4, 3], [0.2, 0, 1]]), np.array([5, -3, 100])
    fit, moved = estimator(TABLE), estimator(TABLE @ mixing + shift)
    assert_allclose(moved.location, fit.location @ mixing + shift, atol=1e-5)
    assert_allclose(moved.covariance, mixing.T @ fit.covariance @ mixing, rtol=1e-5, atol=1e-5)
    assert_allclose(moved.distances, fit.distances, rtol=1e-5)


@every(lambda e: e.breakdown == "high")
@pytest.mark.parametrize(
    ("distance", "dtype"), [(1e3, "f8"), (1e6, "f8"), (1e9, "f8"), (1e13, "f8"), (1e5, "f4")]
)
@pytest.mark.filterwarnings("ignore:.*may have captured it")  # tau says that it is biased
def test_breakdown_just_under_one_half(estimator, distance, dtype):
    table = contaminated((3, 100, 3), share=0)
    table[:, :45] += distance * np.array([1, 0, -5])
    fit = estimator.on(table.astype(dtype))
    if estimator.name not in ("repeated_median", "tau"):  # bounded, but much biased by so many
        assert np.abs(fit.params if estimator.is_regression else fit.location).max() < 2
    assert np.abs(estimate(fit)).max() < 1e5  # the classical covariance is past 1e6


@pytest.mark.parametrize("function", [rx.s_regression, rx.mm_regression, rx.lts_regression])
@pytest.mark.parametrize("distance", [1e4, 1e6])
@pytest.mark.parametrize("n_far", [1, 40])
def test_far_rows_on_the_plane_are_used(function, distance, n_far):
    table = np.random.default_rng(0).normal(size=(10, 100, 4))
    X = table[..., :3] + (np.arange(100)[:, None] < n_far) * distance * np.array([1, -2, 0.5])
    fit = function(X, X.sum(axis=-1) + table[..., 3])
    assert np.abs(fit.scale - 1).max() < 0.35
    if n_far > 1:  # leaving out a single far row is often the optimum
        assert fit.outliers()[:, :n_far].mean() < 0.1
    elif function is rx.s_regression:
        assert (fit.weights[:, 0] > 0.9).mean() >= 0.5


@pytest.mark.parametrize(
    "function", [rx.s_regression, rx.mm_regression, rx.lts_regression, rx.cov_regression]
)
def test_a_lower_breakdown_point_holds_just_under_it_and_fails_past_it(function):
    x, y = contaminated((200, 2), share=0).T
    slopes = []
    for n_bad in (46, 60):
        bad = np.arange(200) < n_bad
        slopes.append(function(x + 1e4 * bad, y - 1e6 * bad, breakdown=0.25).coef[0])
    assert abs(slopes[0] - 1) < 0.3
    assert slopes[1] < -50


@pytest.mark.parametrize("loss", ["biweight", "optimal", "hampel", "tanh"])
def test_mm_steps_never_raise_the_objective(loss):
    table = np.random.default_rng(2).standard_t(1.5, size=(50, 40, 4))
    X, y = table[..., :-1], table[..., -1]
    start = rx.s_regression(X, y, loss=loss)
    path = [
        quietly(rx.mm_regression, X, y, loss=loss, initial=start, max_iter=steps).objective
        for steps in range(1, 8)
    ]
    assert np.diff(path, axis=0).max() <= 1e-12
    assert (path[-1] < path[0] - 1e-6).any()


@every(also_slow=OF_TABLES)
def test_a_fit_does_not_see_later_changes_to_its_input(estimator):
    table = TABLE[0].copy()
    fit = estimator.on(table)
    assert_allclose(table, TABLE[0], rtol=0)
    table[:] = 0
    assert_allclose(fit._X, TABLE[0][:, : fit._X.shape[-1]], rtol=0)
