"""The warning for a scatter fit that a cluster has captured, and Rocke's band."""

import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from robust_xp._checks.alarm import Fitted, alarms
from tests.helpers.catalogue import normal, quietly
from tests.helpers.cluster_cases import cluster_cases, solved

SCATTERS = [rx.s_covariance, rx.mm_covariance, rx.mcd, rx.stahel_donoho]


@pytest.mark.parametrize("kind", ["diagonal", "one column"])
@pytest.mark.parametrize("estimator", [rx.s_covariance, rx.mcd])
def test_fits_warn_when_they_miss_a_cluster_and_not_otherwise(estimator, kind):
    right, warned = [], []
    for X, bad in zip(*cluster_cases(10, kind, n_each=2), strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rx.FitWarning)
            right.append(solved(estimator(X).outliers(), bad))
        warned.append(any("rx.covariance" in str(x.message) for x in caught))
    right, warned = np.array(right), np.array(warned)
    assert warned[~right].mean() > 0.8
    assert not warned[right].any()


@pytest.mark.parametrize("estimator", SCATTERS)
def test_one_warning_names_the_member(estimator):
    X = normal(12, 206, 10)
    X[7, :60] = 0.1 * X[7, :60] + 2.5
    X[:, 200:] = np.nan
    with pytest.warns(rx.FitWarning, match=r"fit\[7\].*cluster, of about 3\d%") as caught:
        estimator(X, nan_policy="omit")
    assert len(caught) == 1


def test_a_central_clump():
    X = normal(200, 10)
    X[:40] *= 0.1
    with pytest.warns(rx.FitWarning, match="dense clump"):
        rx.mcd(X)


@pytest.mark.parametrize("seed", range(1, 9))
def test_regression_from_a_captured_scatter(seed):
    X = normal(100, 10)
    y = X.sum(axis=1) + normal(100, seed=seed) + 10 * (np.arange(100) < 20)
    with pytest.warns(rx.FitWarning, match="scatter=rx.covariance"):
        rx.cov_regression(X, y)
    assert abs(rx.cov_regression(X, y, scatter=rx.covariance).intercept) < 0.4


@pytest.mark.parametrize("estimator", SCATTERS)
@pytest.mark.parametrize(("n", "p"), [(20, 2), (30, 5), (100, 4)])
def test_ordinary_data_is_quiet(estimator, n, p):
    rng, shape = np.random.default_rng(0), (60, n, p)
    far = rng.normal(size=shape) + 15 * (np.arange(n) < n // 10)[:, None]
    laws = rng.standard_t(2, shape), rng.exponential(size=shape), rng.random(shape), far
    for X in (rng.normal(size=shape), rng.integers(7, size=shape), *laws):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rx.FitWarning)
            estimator(X)
        assert not any("rx.covariance" in str(x.message) for x in caught)


@pytest.mark.parametrize("p", [1, 2, 5])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_compiled_screen_is_the_array_code(p, dtype):
    X = cluster_cases(5, n_each=1)[0][:, :47, :p].astype(dtype)
    X[0, 3], X[1, 4], X[2, :20] = np.nan, 1e30, 0.01 * X[2, 20:40]
    fit = quietly(rx.mcd, X, nan_policy="omit")
    fitted = Fitted(X, fit.distances, fit.location, fit.covariance, fit._whitener)
    with rx.configure(compiled=False):
        expected = alarms(fitted)
    assert_allclose(alarms(fitted), expected, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("estimator", [rx.s_covariance, partial(rx.mm_covariance, efficiency=0.85)])
@pytest.mark.parametrize(("n", "p"), [(100, 10), (200, 20)])
def test_rockes_band_holds_enough_rows(estimator, n, p):
    X = normal(6, n, p)
    X[:, : 3 * p] = 0.1 * X[:, : 3 * p] + 6
    fit = quietly(estimator, X, loss="rocke")
    assert np.isfinite(fit.covariance).all()
    assert np.sum(fit.weights > 0, axis=-1).min() >= 2 * p
    assert_allclose(quietly(estimator, X[3], loss="rocke").covariance, fit.covariance[3], atol=1e-5)


def test_the_summary_tells_of_a_cutoff_with_little_power():
    X = normal(30, 10)
    assert "miss even gross outliers" in str(rx.mcd(X).summary())
    assert "miss" not in str(rx.mcd(normal(200, 4)).summary())
    assert "miss" not in str(rx.covariance(X).summary())


def test_pca_says_that_it_set_a_population_aside():
    X = np.random.default_rng(0).normal(size=(2, 100, 3))
    X[1, :40, 2] += 12
    fits = rx.pca(X)
    assert fits.checks()["second_population"].tolist() == [False, True]
    assert "second population, 40% of the rows" in " ".join(str(fits[1].summary()).split())
    assert "column 2" in " ".join(str(fits[1].summary()).split())
