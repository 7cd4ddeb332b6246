"""The test by the ratio of S scales, and Croux's covariance with an estimated density."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from tests.helpers import backends
from tests.helpers.backends import host
from tests.helpers.catalogue import normal


def scale_test(X, y, estimator=rx.s_regression, nan_policy=None, **options):
    fits = (estimator(columns, y, nan_policy=nan_policy) for columns in (X[..., :1], X))
    return rx.compare(*fits, test="scale", **options)


def test_the_statistic_is_a_ratio_of_scales_with_one_divisor():
    X = normal(60, 3)
    y = X[:, 0] + 2 * X[:, 1] + normal(60, seed=1)
    result = scale_test(X, y, rx.mm_regression, n_simulations=99)
    # The same right side, 28, with a constant that differs by a known factor.
    breakdown = 28 / 58
    constants = rx.tuning_constant(breakdown=np.array([breakdown, 0.5]))
    reduced = rx.s_regression(X[:, :1], y, breakdown=breakdown).scale * constants[0] / constants[1]
    assert result.statistic == pytest.approx(reduced / rx.s_regression(X, y).scale)
    assert (result.df, result.pvalue, result.simulated.shape) == (2, 0.01, (99,))
    assert pickle.loads(pickle.dumps(result)).partial_correlation == result.partial_correlation


def test_partial_correlation_is_consistent():
    X = normal(20_000, 2)
    result = scale_test(X, X @ [5, 0.75] + normal(20_000, seed=1), n_simulations=1)
    assert result.partial_correlation == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("n_bad", [0, pytest.param(6, marks=pytest.mark.slow)])
def test_level(n_bad):
    X = normal(400, 30, 3)
    X[:, :n_bad] += 5
    y = X[..., 0] + normal(400, 30, seed=1) - 100 * (np.arange(30) < n_bad)
    # Members share their simulated errors, so several seeds average those out.
    pvalues = [scale_test(X[i::20], y[i::20], n_simulations=19, rng=i).pvalue for i in range(20)]
    assert np.mean(np.array(pvalues) <= 0.1) == pytest.approx(0.1, abs=0.045)


def test_stacks_omitted_rows_and_another_library():
    X, y = normal(2, 30, 2), normal(2, 30, seed=1)
    y[1, 25:] = np.nan
    stack = scale_test(X, y, nan_policy="omit", n_simulations=3)
    assert_allclose(stack.statistic[1], scale_test(X[1, :25], y[1, :25], n_simulations=3).statistic)
    with backends.load("strict") as backend:
        other = scale_test(backend.array(X), backend.array(y), nan_policy="omit", n_simulations=3)
        assert_allclose(host(other.simulated), stack.simulated, rtol=1e-6)


def test_refusals():
    X, y = normal(30, 2), normal(30, seed=1)
    with pytest.raises(ValueError, match=r"needs an .* fit, not reweighted LTS"):
        scale_test(X, y, rx.lts_regression)
    with pytest.raises(ValueError, match="limit"):
        scale_test(X, y, n_simulations=10**9)
    with pytest.raises(ValueError, match="no kind"):
        scale_test(X, y, kind="iid")


@pytest.mark.parametrize("df", [3, 1000])
def test_density_errors_match_the_estimates_spread(df):
    errors = np.random.default_rng(1).standard_t(df, size=(400, 300))
    fit = rx.cov_regression(normal(400, 300, 2), errors)
    variances = np.diagonal(fit.cov_params("density"), axis1=1, axis2=2)
    assert np.sqrt(variances.mean() / np.mean(fit.params**2)) == pytest.approx(1, abs=0.08)


def test_density_errors_on_another_library():
    hbk = rx.datasets.hbk()
    with backends.load("strict") as backend:
        found = rx.cov_regression(backend.array(hbk.X), backend.array(hbk.y)).cov_params("density")
        assert_allclose(host(found), rx.cov_regression(hbk.X, hbk.y).cov_params("density"), 1e-5)
