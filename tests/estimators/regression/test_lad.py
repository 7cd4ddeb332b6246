"""Least absolute deviations, against linear programming."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robust_xp as rx
from tests.helpers.backends import host
from tests.helpers.catalogue import quietly
from tests.helpers.regressions import least_absolute_sum, with_ones

LAWS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "ties": lambda rng, shape: rng.integers(0, 4, shape).astype(float),
    "eight decades": lambda rng, shape: np.exp(3 * rng.normal(size=shape)),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("count", "n", "p"), [(10, 12, 2), (10, 60, 3), (2, 1000, 8)])
def test_objective_is_that_of_linprog(law, count, n, p):
    table = LAWS[law](np.random.default_rng(n), (count, n, p + 1))
    least = [least_absolute_sum(with_ones(t[:, :-1]), t[:, -1]) for t in table]
    # An edge whose slope is below the root of the precision counts as flat.
    for dtype, tolerance in [(np.float64, 1e-10), (np.float32, 1e-4)]:
        X, y = table[..., :-1].astype(dtype), table[..., -1].astype(dtype)
        fit = quietly(rx.lad_regression, X, y)
        assert (fit.status <= rx.Status.EXACT_FIT).all()
        assert_allclose(fit.objective, least, rtol=tolerance)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_fit_is_the_best_plane_through_k_rows(fit_intercept):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(14, 2)), rng.standard_t(2, 14)
    design = with_ones(X) if fit_intercept else X
    subsets = map(list, itertools.combinations(range(14), design.shape[1]))
    planes = [np.linalg.solve(design[rows], y[rows]) for rows in subsets]
    best = min(planes, key=lambda b: np.abs(y - design @ b).sum())
    assert_allclose(rx.lad_regression(X, y, fit_intercept=fit_intercept).params, best, atol=1e-11)


@pytest.mark.parametrize("n", [9, 10])
def test_without_predictors_it_is_the_median(n):
    y = np.random.default_rng(n).exponential(size=n)
    assert_allclose(rx.lad_regression(np.empty((n, 0)), y).params, [np.median(y)])


def test_only_the_sign_of_a_large_residual_counts():
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(50, 2)), rng.normal(size=(4, 50))
    y[:] = y[0]
    y[:, :12] = np.outer([1e2, 1e9, 1e40, 1e250], rng.choice([-1, 1], 12))
    fit = rx.lad_regression(X, y)
    assert_allclose(fit.params, np.tile(fit.params[0], (4, 1)), atol=1e-11)
    assert_array_equal(fit.status, rx.Status.OK)


def test_the_farther_of_two_far_rows_wins():
    rng = np.random.default_rng(2)
    x, y = rng.normal(size=(2, 40))
    x[:3], y[:3] = [1e8, 1e8, 1e10], [1e8, 1e8, -2e10]
    assert_allclose(rx.lad_regression(x, y).coef, [-2], rtol=1e-6)


def test_scale_and_weights():
    rng = np.random.default_rng(3)
    fit = rx.lad_regression(rng.normal(size=(20_000, 3)), 2 * rng.normal(size=20_000))
    sizes = np.sort(np.abs(fit.residuals))
    assert_allclose(sizes[:4], 0, atol=1e-11)
    assert_allclose(fit.scale, np.median(sizes[4:]) / stats.norm.ppf(0.75), rtol=1e-3)
    assert_allclose(fit.scale, 2, rtol=0.025)
    assert_allclose(fit.weights, fit.scale / np.maximum(np.abs(fit.residuals), fit.scale))


@pytest.mark.parametrize("backend", ["numpy", "torch"], indirect=True)
@pytest.mark.parametrize(
    ("sizes", "n_slopes"), [([10] * 8, 0), ([40, 2, 2, 2, 2, 3, 3, 5, 8, 10, 20], 3)]
)
def test_groups_of_even_size_give_one_minimiser_whatever_the_rounding(backend, sizes, n_slopes):
    """Such a group's level is free between its two middle rows."""
    rng = np.random.default_rng(0)
    dummies = np.repeat(np.eye(len(sizes)), sizes, axis=0)[:, 1:]
    X = np.c_[rng.normal(size=(len(dummies), n_slopes)), dummies]
    y = X.sum(axis=1) + rng.normal(size=(8, len(X)))
    fit = rx.lad_regression(backend.array(X), backend.array(y))
    least = [least_absolute_sum(with_ones(X), response) for response in y]
    assert_allclose(host(fit.objective), least, rtol=1e-10)
    assert_allclose(host(fit.params)[:3], rx.lad_regression(X, y[:3]).params, atol=1e-5)
