"""One step of hard rejection, against least squares and the sample covariance of the rows kept."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robust_xp as rx
from robust_xp._results.fit import map_fits
from tests.helpers import backends
from tests.helpers.backends import host
from tests.helpers.catalogue import BY_NAME, contaminated, estimate, every, quietly
from tests.helpers.regressions import split, with_ones

both_kinds = pytest.mark.parametrize("name", ["mm", "s_scatter"])


@pytest.mark.parametrize("name", ["lts", "lms", "mcd", "mve"])
@pytest.mark.parametrize("breakdown", [0.5, 0.3])
def test_raw_fit_gives_the_reweighted_one(name, breakdown):
    table = contaminated((2, 40, 3))
    table[1, -5:] = np.nan
    fit = functools.partial(BY_NAME[name].on, table, breakdown=breakdown, nan_policy="omit")
    raw, wanted = fit(reweight=False), fit()
    result = rx.reweight(raw)
    assert_allclose(estimate(result), estimate(wanted))
    assert_array_equal(result.weights, wanted.weights)
    assert_array_equal(result.outliers(), wanted.outliers())
    assert result.initial is raw


@pytest.mark.parametrize("level", [0.8, 0.975])
def test_regression_is_least_squares_on_the_rows_kept(level):
    X, y = split(contaminated((100, 3)))
    start = rx.mm_regression(X, y)
    kept = (start.residuals / start.scale) ** 2 <= stats.chi2.ppf(level, 1)
    fit = rx.reweight(start, level=level)
    assert_array_equal(fit.weights, kept)
    assert_allclose(fit.params, np.linalg.lstsq(with_ones(X)[kept], y[kept])[0])


@pytest.mark.parametrize("name", ["s_scatter", "mve"])
def test_finite_sample_threshold(name):
    X = rx.datasets.bushfire().X
    start = BY_NAME[name].on(X)
    squares, chi2 = start.distances**2, stats.chi2(5)
    quantile = (1 + 15 / 33) ** 2 * chi2.ppf(0.95)
    kept = squares <= quantile * np.median(squares) / chi2.median()
    fit = rx.reweight(start, level=0.95, finite_sample=True)
    assert_array_equal(fit.weights, kept)
    assert_allclose(fit.location, X[kept].mean(axis=0))
    factor = chi2.cdf(quantile) / stats.chi2.cdf(quantile, 7)
    assert_allclose(fit.covariance, factor * np.cov(X[kept].T))


@pytest.mark.parametrize("level", [0.8, 0.975])
def test_consistent_at_the_normal(level):
    table = np.random.default_rng(0).normal(size=(20_000, 3))
    assert_allclose(rx.reweight(rx.mm_regression(*split(table)), level=level).scale, 1, atol=0.025)
    start = rx.s_covariance(table)
    for finite_sample in (False, True):
        fit = rx.reweight(start, level=level, finite_sample=finite_sample)
        assert_allclose(fit.covariance, np.eye(3), atol=0.05)


@both_kinds
def test_each_member_keeps_its_status(name):
    table = contaminated((4, 30, 3))
    table[1, 0, 0] = np.nan
    table[2, :, 1] = table[2, :, 0]
    table[3, 3:, -1] = table[3, 3:, 0]
    start = quietly(BY_NAME[name].on, table)
    with pytest.warns(rx.FitWarning, match="3 of 4 fits") as caught:
        fits = rx.reweight(start)
    assert len(caught) == 1
    assert_array_equal(fits.status, start.status)
    assert np.isnan(estimate(fits)[1:3]).all()
    assert_array_equal(fits.weights[3, :3], 0)
    assert_array_equal(fits[3].outliers()[:3], True)
    assert_allclose(estimate(fits[0]), estimate(rx.reweight(start[0])))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_thin_bulk_among_wide_outliers_is_not_an_exact_fit(dtype):
    X = np.random.default_rng(0).normal(size=(200, 2))
    X[40:, 1] = X[40:, 0] + 3e-4 * X[40:, 1]
    X = X.astype(dtype)
    raw, wanted = rx.mcd(X, reweight=False), rx.mcd(X)
    assert_allclose(rx.reweight(raw).objective, wanted.objective, rtol=1e-3)


@both_kinds
def test_backends(name, backend):
    table = contaminated((2, 30, 3))
    table[1, -4:] = np.nan
    options = {"finite_sample": name == "s_scatter"}
    start = BY_NAME[name].on(table, nan_policy="omit")
    fit = rx.reweight(map_fits(backend.array, start), **options)
    assert backend.owns(fit.weights)
    assert_allclose(estimate(fit), estimate(rx.reweight(start, **options)))
    assert np.isnan(host(fit.weights)[1, -4:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lts_raw", "mcd_raw"])
def test_under_jit(name, jax):
    start = BY_NAME[name].on(contaminated((2, 40, 3)))
    assert_allclose(estimate(jax.jit(rx.reweight)(start)), estimate(rx.reweight(start)), rtol=1e-3)


def test_bad_arguments():
    fit = rx.lad_regression(*split(contaminated((20, 2))))
    with pytest.raises(TypeError, match="RegressionFit or a ScatterFit"):
        rx.reweight(fit.params)
    with pytest.raises(ValueError, match="level must be"):
        rx.reweight(fit, level=97.5)
    with pytest.raises(ValueError, match="for scatter fits"):
        rx.reweight(fit, finite_sample=True)


def test_keeping_only_k_rows_is_no_exact_fit():
    X, y = split(contaminated((2, 30, 3)))
    y[1] = X[1].sum(axis=-1)
    start = quietly(rx.lad_regression, X, y)
    fit = quietly(rx.reweight, start, level=1e-6)
    assert_array_equal(fit.status, [rx.Status.SINGULAR, rx.Status.EXACT_FIT])
    assert_allclose(fit.params, [[np.nan] * 3, [0, 1, 1]], atol=1e-12)
    with pytest.raises(ValueError, match="Too few rows have weight"):
        rx.reweight(start[0], level=1e-6)


def test_bisquare_is_weighted_least_squares_and_a_weighted_covariance():
    table = contaminated((80, 3))
    X, y = table[:, :2], table[:, 2]
    first = rx.s_regression(X, y)
    fit = rx.reweight(first, level=0.999, weight="bisquare")
    weights = (
        np.maximum(1 - (first.residuals / first.scale) ** 2 / stats.chi2.ppf(0.999, 1), 0) ** 2
    )
    design = np.c_[np.ones(80), X] * weights[:, None] ** 0.5
    assert_allclose(fit.weights, weights, atol=1e-9)
    assert_allclose(fit.params, np.linalg.lstsq(design, y * weights**0.5)[0])
    first = rx.s_covariance(table)
    fit = rx.reweight(first, weight="bisquare")
    weights = np.maximum(1 - first.distances**2 / stats.chi2.ppf(0.975, 3), 0) ** 2
    assert_allclose(fit.location, np.average(table, axis=0, weights=weights))
    ratios = fit.covariance / np.cov(table.T, aweights=weights)
    assert_allclose(ratios, ratios[0, 0])
    assert fit.outliers()[:8].all()


@pytest.mark.parametrize("level", [0.9, 0.9999])
def test_bisquare_is_consistent(level):
    table = np.random.default_rng(0).normal(size=(100_000, 3))
    first = rx.s_covariance(table)
    for finite_sample in (False, True):
        fit = rx.reweight(first, level=level, finite_sample=finite_sample, weight="bisquare")
        assert_allclose(fit.covariance, np.eye(3), atol=0.03)
    fit = rx.reweight(rx.mm_regression(table[:, :2], table[:, 2]), level=level, weight="bisquare")
    assert fit.scale == pytest.approx(1, abs=0.015)


@every(lambda e: e.name in ("mm", "s", "lts", "lts_raw", "s_scatter", "mcd", "mcd_raw"))
def test_bisquare_flags_are_calibrated(estimator):
    first = quietly(estimator.on, np.random.default_rng(3).normal(size=(200, 50, 5)))
    assert 0.012 < quietly(rx.reweight, first, weight="bisquare").outliers().mean() < 0.04


@every(lambda e: e.name in ("s", "s_scatter"))
def test_bisquare_after_an_exact_fit_and_on_another_library(estimator):
    table = contaminated((2, 40, 3))
    table[1, 10:, 2] = 2 * table[1, 10:, 0]
    fit = quietly(rx.reweight, quietly(estimator.on, table), weight="bisquare")
    assert fit.status.tolist() == [rx.Status.OK, rx.Status.EXACT_FIT]
    assert fit[1].outliers().tolist() == [True] * 10 + [False] * 30
    with backends.load("strict") as backend:
        other = quietly(rx.reweight, quietly(estimator.on, backend.array(table)), weight="bisquare")
        assert_allclose(estimate(other), estimate(fit), atol=1e-5)


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
@pytest.mark.parametrize("weight", ["hard", "bisquare"])
def test_reweighting_keeps_the_mark_of_a_leverage_cluster(weight):
    rng = np.random.default_rng(7)
    X, y = rng.normal(size=(20, 60, 4)), rng.normal(size=(20, 60))
    X[:10, :12] = 0.1 * X[:10, :12] + [5, 0, 0, 0]
    y[:10, :12] = 0.1 * y[:10, :12] + 9
    fits = rx.reweight(rx.s_regression(X, y), weight=weight)
    is_captured = fits.coef[:, 0] > 1
    assert is_captured.sum() >= 4
    assert_array_equal(fits.checks()["leverage_cluster"], is_captured)
    steps = rx.m_regression(X, y, loss="biweight", initial=fits.initial)
    assert_array_equal(steps.checks()["leverage_cluster"], steps.coef[:, 0] > 1)


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
@pytest.mark.parametrize("weight", ["hard", "bisquare"])
def test_reweighting_keeps_the_mark_of_an_absorbed_cluster(weight):
    X = np.random.default_rng(0).normal(size=(2, 100, 10))
    X[1, :25] = 0.1 * X[1, :25] + 8 * np.eye(10)[0]
    fits = rx.reweight(rx.s_covariance(X), weight=weight)
    assert not fits.outliers()[1, :25].any()
    assert fits.checks()["absorbed_cluster"].tolist() == [False, True]
    assert "cluster" in str(fits[1].summary())
