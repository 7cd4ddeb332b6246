"""The projection estimator. `catalogue.py` puts it through the shared tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import robust_xp as rx
from tests.helpers.catalogue import normal, quietly


def test_hbk():
    fit = rx.projection_covariance(rx.datasets.hbk().X)
    assert_array_equal(fit.outliers(), np.arange(75) < 14)


def test_it_nearly_solves_the_linear_program_on_a_grid_of_directions():
    X = np.random.default_rng(1).exponential(size=(401, 2)) @ [[1, 0.5], [0, 1]]
    angles = np.linspace(0, np.pi, 720, endpoint=False)
    a, b = np.cos(angles), np.sin(angles)
    squares = stats.median_abs_deviation(X @ [a, b], scale="normal") ** 2
    forms = np.c_[a * a, 2 * a * b, b * b] / squares[:, None]
    ones = np.ones((720, 1))
    bounds = np.block([[-forms, 0 * ones], [forms, -ones]]), np.r_[-ones, 0 * ones]
    least = optimize.linprog([0, 0, 0, 1], *bounds, bounds=(None, None)).fun

    def spread(covariance):
        ratios = forms @ covariance[np.triu_indices(2)]
        return ratios.max() / ratios.min()

    assert least <= spread(rx.projection_covariance(X).covariance) < 1.05 * least
    assert spread(rx.covariance(X).covariance) > 1.1 * least


def test_consistent_at_the_normal():
    root = np.array([[2, 0, 0], [1, 1, 0], [-1, 0.5, 3]])
    fit = rx.projection_covariance(normal(20_000, 3) @ root.T, n_directions=200)
    inverse = np.linalg.inv(root)
    assert_allclose(inverse @ fit.covariance @ inverse.T, np.eye(3), atol=0.05)


@pytest.mark.parametrize("distance", [1.3, 3])
def test_bias_at_a_point_mass_is_the_asymptotic_one(distance):
    X = stats.norm.ppf(stats.qmc.Halton(2, seed=0).random(10_000))
    X[:1000] = distance, 0
    wanted = rx.bias.curve("projection_covariance", 0.1, distance, known_center=False)
    assert np.linalg.cond(rx.projection_covariance(X).covariance) == pytest.approx(wanted, rel=0.1)


def test_largest_bias_in_closed_form():
    shares = np.array([0.05, 0.1, 0.2, 0.4])
    narrow, wide = stats.chi2.ppf([(0.5 - shares) / (1 - shares), 0.5 / (1 - shares)], 1)
    worst = rx.bias.maximum("projection_covariance", shares)
    assert_allclose(worst.bias, 2 * wide / narrow - 1, rtol=1e-5)
    assert_allclose(worst.at[0] ** 2, 2 * wide, rtol=1e-4)


@pytest.mark.parametrize(("n", "p", "count"), [(30, 5, 100), (80, 12, 25)])
def test_flags_and_size_are_calibrated(n, p, count):
    fit = quietly(rx.projection_covariance, normal(count, n, p, seed=16))
    assert 0.012 < fit.outliers(0.975).mean() < 0.04
    assert np.exp(fit.objective / p).mean() == pytest.approx(1, abs=0.07)


def test_a_cluster_that_stretches_the_fit_is_still_flagged():
    X = normal(8, 100, 5)
    X[:, :30] = 0.1 * X[:, :30] + [10, 0, 0, 0, 0]
    with pytest.warns(rx.FitWarning, match="stretched this covariance"):
        fit = rx.projection_covariance(X)
    assert fit.outliers()[:, :30].all()


def test_limits():
    with pytest.raises(ValueError, match="limit is 25"):
        rx.projection_covariance(np.broadcast_to(0.0, (10**7, 26)))
    with pytest.raises(ValueError, match="limit with 3 columns"):
        rx.projection_covariance(normal(30, 3), n_directions=10**12)
