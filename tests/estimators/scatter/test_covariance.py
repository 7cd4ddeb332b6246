"""The recommended scatter estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robust_xp as rx
from tests.helpers.catalogue import normal
from tests.helpers.cluster_cases import KINDS, cluster_cases, solved


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("p", [5, 10, 20, pytest.param(40, marks=pytest.mark.slow)])
def test_clusters_are_found(kind, p):
    X, bad = cluster_cases(p, kind, n_each=2 if p < 20 else 1)
    assert solved(rx.covariance(X).outliers(), bad).mean() > 0.9


def test_a_near_cluster_is_found():
    X = normal(40, 100, 2)
    X[:, :20, 0] += 5
    assert rx.covariance(X).outliers()[:, :20].mean() > 0.85


def test_a_central_clump_does_not_shrink_it():
    X = normal(6, 200, 10)
    X[:, :70] *= 0.1
    assert rx.covariance(X).outliers()[:, 70:].mean() < 0.05


@pytest.mark.parametrize(("n", "p"), [(10, 1), (15, 3), (30, 10), (70, 30), (100, 4), (2000, 3)])
def test_clean_data(n, p):
    X = normal(max(12_000 // n // max(p // 5, 1), 30), n, p)
    fit = rx.covariance(X)
    assert 0.018 < fit.outliers().mean() < 0.033
    centred = X - X.mean(axis=1, keepdims=True)
    classical = centred.mT @ centred / (n - 1)
    assert np.mean(X.mean(axis=1) ** 2) > 0.88 * np.mean(fit.location**2)
    assert np.mean((classical - np.eye(p)) ** 2) > 0.88 * np.mean((fit.covariance - np.eye(p)) ** 2)


def test_simultaneous_level():
    assert 0.03 < rx.covariance(normal(800, 100, 2)).outliers(0.95, True).any(axis=1).mean() < 0.07


def test_it_is_the_mean_and_covariance_of_the_rows_within_its_cutoff():
    n, p = 300, 4
    X = normal(n, p)
    X[:40] *= 5
    fit = rx.covariance(X)
    kept = fit.weights == 1
    m, limit = kept.sum(), stats.chi2.ppf(0.999, p)
    factor = 0.999 / stats.chi2.cdf(limit, p + 2)
    assert_allclose(fit.location, X[kept].mean(axis=0), atol=1e-10)
    assert_allclose(fit.covariance, factor * np.cov(X[kept].T), rtol=1e-8)
    squares = fit.distances**2
    assert squares[kept].max() < 1.001 * (m - 1) ** 2 / m * stats.beta.ppf(0.999, 2, (m - 5) / 2)
    assert squares[~kept].min() > 0.999 * p * (m * m - 1) / m / (m - p) * stats.f.ppf(
        0.999, p, m - p
    )


def test_known_outliers():
    assert_array_equal(np.flatnonzero(rx.covariance(rx.datasets.hbk().X).outliers()), range(14))
    flagged = set(np.flatnonzero(rx.covariance(rx.datasets.bushfire().X).outliers()) + 1)
    assert {*range(7, 12), *range(31, 39)} <= flagged <= {*range(7, 13), *range(29, 39)}


def test_several_dummies_give_an_exact_fit_to_most_rows():
    X = np.c_[normal(200, 2), normal(200, 3, seed=1) > 0.5]
    with pytest.warns(rx.FitWarning, match="EXACT_FIT"):
        fit = rx.covariance(X)
    assert np.isfinite(fit.distances).mean() > 0.5


def test_thin_float32_rows_are_no_exact_fit():
    X = normal(200, 3)
    X[:, 2] = X[:, 0] + 1e-3 * X[:, 2] + (np.arange(200) < 40) * normal(200, seed=1)
    fit = rx.covariance(X.astype(np.float32))
    assert_array_equal(fit.outliers(), rx.covariance(X).outliers())


def test_regression_from_it_resists_a_cluster_and_covers():
    table = normal(300, 60, 4)
    X, y = table[..., :3], table[..., 3] + 10 * (np.arange(60) < 12)
    fit = rx.cov_regression(X, y, scatter=rx.covariance)
    ends = fit.conf_int()
    assert 0.92 < np.mean((ends[..., 0] < 0) & (ends[..., 1] > 0)) < 0.98
    assert fit.outliers()[:, :12].mean() > 0.99
    clean = rx.cov_regression(X, table[..., 3], scatter=rx.covariance)
    assert 0.018 < clean.outliers().mean() < 0.033


@pytest.mark.parametrize(("n", "p"), [(100, 5), (150, 10)])
def test_skewed_data_gives_one_fit_whatever_the_order_and_seed(n, p):
    X = np.exp(normal(500 // p, n, p))
    first, second = rx.covariance(X), rx.covariance(X[:, ::-1], rng=1)
    ratios = np.linalg.eigvals(np.linalg.solve(first.covariance, second.covariance)).real
    assert np.mean(np.abs(np.log2(ratios)).max(axis=1) > 1) < 0.03
    assert first.weights.mean() > 0.75  # the tails are not peeled off as clusters
