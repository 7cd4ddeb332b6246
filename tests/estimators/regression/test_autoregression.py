"""Autoregression, against regressions on lags that are laid out by hand."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import robust_xp as rx
from tests.helpers.backends import host

by_lad = functools.partial(rx.autoregression, estimator=rx.lad_regression)


def ar2(*shape):
    return signal.lfilter([1], [1, -0.6, 0.3], 1 + np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(rx.mm_regression, {"efficiency": 0.85}), (rx.lad_regression, {"fit_intercept": False})],
)
def test_is_the_regression_on_the_lags(estimator, options):
    z = ar2(60)
    wanted = estimator([[z[t - 1], z[t - 2]] for t in range(2, 60)], z[2:], **options)
    assert_allclose(rx.autoregression(z, 2, estimator=estimator, **options).params, wanted.params)


def test_withstands_additive_outliers():
    z = ar2(3000)
    z[::25] += 40
    assert_allclose(
        rx.autoregression(z, 2, estimator=rx.cov_regression).params, [1, 0.6, -0.3], atol=0.07
    )


def test_a_gap_omits_the_rows_that_span_it():
    z = ar2(60)
    z[20] = np.nan
    with pytest.raises(ValueError, match=r"series has a missing value.*row 20\."):
        by_lad(z, 2)
    fit = by_lad(z, 2, nan_policy="omit")
    assert_array_equal(np.flatnonzero(np.isnan(fit.residuals)) + 2, [20, 21, 22])
    times = np.r_[2:20, 23:60]
    assert_allclose(
        fit.params, rx.lad_regression(np.c_[z[times - 1], z[times - 2]], z[times]).params
    )


def test_stack_of_series():
    z = ar2(2, 3, 50)
    z[0, 1, 40:] = np.nan
    with pytest.warns(rx.FitWarning, match="1 of 6"):
        assert by_lad(z, 2).status[0, 1] == rx.Status.NON_FINITE
    with pytest.raises(ValueError, match=r"row 40 of member \(0, 1\)"):
        by_lad(z, 2, nan_policy="raise")
    fits = by_lad(z, 2, nan_policy="omit")
    assert_allclose(fits.params[0, 1], by_lad(z[0, 1, :40], 2).params)
    assert_allclose(fits.params[1, 2], by_lad(z[1, 2], 2).params)


def test_backends(backend):
    z = ar2(2, 20)
    fit = by_lad(backend.array(z), 2)
    assert backend.owns(fit.params)
    assert_allclose(host(fit.params), by_lad(z, 2).params)


@pytest.mark.slow
def test_under_jit(jax):
    z = ar2(40)
    assert_allclose(jax.jit(lambda z: by_lad(z, 2))(z).params, by_lad(z, 2).params)


def test_series_keeps_its_dates():
    pd = pytest.importorskip("pandas")
    z = pd.Series(ar2(80), pd.date_range("2020-01-01", periods=80), name="sales")
    z.iloc[30] += 50
    fit = rx.autoregression(z, 2)
    assert fit.outliers().index.equals(z.index[2:])
    assert fit.outliers()["2020-01-31"]
    assert "lag2" in str(fit.summary())
    assert_allclose(rx.autoregression(z.to_frame(), 2).params, fit.params)
    both = rx.autoregression(pd.concat([z, z.rename("costs")], axis=1), 2)
    assert both.members == ["sales", "costs"]
    assert_allclose(both["costs"].params, fit.params, atol=1e-6)


@pytest.mark.parametrize(
    ("series", "order", "message"),
    [
        (ar2(5), 2, "at least 6 values"),
        (ar2(30), 0, "order must be an integer"),
        (ar2(30), 1.5, "order must be an integer"),
        (ar2(30), 10**9, "limit"),
        (3.0, 1, "single number"),
    ],
)
def test_bad_arguments(series, order, message):
    with pytest.raises(ValueError, match=message):
        rx.autoregression(series, order)


def test_additive_outliers_get_a_warning_and_shocks_none():
    rng = np.random.default_rng(1)
    errors, extra = rng.normal(size=(20, 400)), 6 * (rng.random((20, 400)) < 0.1)
    series = functools.partial(signal.lfilter, [1], [1, -0.6])
    with pytest.warns(rx.FitWarning, match=r"20 of 20 fits.*additive.*rx\.cov_regression"):
        assert rx.autoregression(series(errors) + extra, 1).coef.mean() < 0.3
    cured = rx.autoregression(series(errors) + extra, 1, estimator=rx.cov_regression)
    clean, shocked = (rx.autoregression(series(e), 1) for e in (errors, errors + extra))
    assert_allclose([fit.coef.mean() for fit in (cured, clean, shocked)], 0.6, atol=0.06)
