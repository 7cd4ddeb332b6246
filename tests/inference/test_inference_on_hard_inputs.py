"""Inference on hard inputs, in stacks, with omitted rows and on every backend."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import robust_xp as rx
from robust_xp._backend import on_input_device
from robust_xp._backend.special import f_quantiles, f_tail
from tests.helpers import backends
from tests.helpers.backends import host
from tests.helpers.catalogue import quietly
from tests.helpers.inference_cases import (
    ESTIMATORS,
    RESISTANT,
    moved,
    partial,
    ragged,
    sample,
)

NEW = np.array([[0.5, -1.0], [2.0, 3.0], [0.0, 0.0]])


def numbers(fit, new=NEW):
    """All the inference that every estimator with a covariance has."""
    intervals = fit.conf_int(), fit.predict_interval(new, kind="prediction")
    return fit.cov_params(), fit.pvalues, *intervals, fit.r_squared, fit.studentized_residuals


@pytest.mark.parametrize("name", ESTIMATORS)
def test_omitting_rows_in_a_stack_is_deleting_them(name):
    stack = ragged(name)
    kept = ~np.isnan(stack._y[1])
    *shared, by_row = (x[1] for x in numbers(stack))
    alone = numbers(ESTIMATORS[name](stack._X[1, kept], stack._y[1, kept]))
    for found, expected in zip([*shared, by_row[kept]], alone, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
    assert np.isnan(by_row[~kept]).all()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_backend_gives_the_same(backend, name):
    if backend.name == "jax":
        pytest.skip("compiled in the slow test")
    fit = ragged(name)
    for found, expected in zip(numbers(moved(fit, backend)), numbers(fit), strict=True):
        assert backend.owns(found)
        np.testing.assert_allclose(host(found), expected, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_plain_jax(jax):
    fit = ragged("mm")
    found = moved(fit, backends.Backend("jax", jax.numpy.asarray)).stderr
    assert isinstance(found, jax.Array)
    np.testing.assert_allclose(found, fit.stderr, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mm", "s", "lts", "cov_origin", "schweppe", "hbr", "lad"])
def test_under_jit_in_float32(name):
    with backends.load("jax32") as backend:
        import jax

        fit = moved(ragged(name), backend, np.float32)
        fit.__post_init__()
        ask = numbers if name == "mm" else jax.vmap(lambda one: (one.stderr,))
        wanted = numbers(ragged(name)) if name == "mm" else (ragged(name).stderr,)
        for found, expected in zip(jax.jit(ask)(fit), wanted, strict=True):
            assert found.dtype == np.float32
            np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-4)


def test_one_fit_on_a_device_without_float64():
    fit = ragged("mm")[0]
    with backends.load("strict32") as backend:
        found = numbers(moved(fit, backend, np.float32), NEW.astype(np.float32))
        for value, expected in zip(found, numbers(fit), strict=True):
            np.testing.assert_allclose(host(value), expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(("dtype", "huge"), [(np.float64, 1e300), (np.float32, 1e30)])
def test_one_huge_value_acts_as_a_large_one(name, dtype, huge):
    X, y = sample(60)
    for column in (0, 2) if name in RESISTANT else (2,):
        data = np.stack([np.column_stack([X, y])] * 2).astype(dtype)
        data[:, 7, column] = 1e6, huge
        fit = ESTIMATORS[name](data[..., :2], data[..., 2])
        for large, found in (
            fit.stderr,
            fit.r_squared,
            np.delete(fit.studentized_residuals, 7, -1),
        ):
            assert found.dtype == dtype
            np.testing.assert_allclose(found, large, rtol=5e-3, atol=2e-3, equal_nan=False)
        assert np.all(np.abs(fit.studentized_residuals[:, 7]) > 0)


@pytest.mark.parametrize("name", ["mm", "s", "lts", "m", "lad", "mallows"])
@pytest.mark.parametrize("unit", [1e-200, 1e12])
def test_standard_errors_follow_the_units(name, unit):
    X, y = sample()
    plain = ESTIMATORS[name](X, y)
    units, shift = np.array([1e13, 1e-8]), np.array([2e14, 0])
    fit = ESTIMATORS[name](X * units + shift, y * unit if name == "mm" else y * unit**0.5)
    unit = unit if name == "mm" else unit**0.5
    np.testing.assert_allclose(fit.stderr[1:] * units / unit, plain.stderr[1:], rtol=1e-5)
    found = fit.predict_interval(NEW * units + shift) / unit
    np.testing.assert_allclose(found, plain.predict_interval(NEW), rtol=1e-5)


@pytest.mark.parametrize("name", ["mm", "s", "m"])
def test_a_cubic_in_calendar_years(name):
    years = np.arange(1960.0, 2020.0)
    y = sample(60)[1]
    y[:5] += 30
    raw, centred = (np.vander(t, 4, increasing=True)[:, 1:] for t in (years, (years - 1990) / 10))
    fit, plain = ESTIMATORS[name](raw, y), ESTIMATORS[name](centred, y)
    np.testing.assert_allclose(fit.stderr[-1] * 1e3, plain.stderr[-1], rtol=1e-5)
    np.testing.assert_allclose(
        fit.predict_interval(raw), plain.predict_interval(centred), atol=1e-5
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nearly_collinear_columns(dtype):
    X, y = sample()
    change = np.array([[1, 1], [0, 1.4e-3]])
    back = np.linalg.inv(change)
    expected = back @ rx.mm_regression(X, y).cov_params()[1:, 1:] @ back.T
    found = rx.mm_regression((X @ change).astype(dtype), y.astype(dtype)).cov_params()[1:, 1:]
    np.testing.assert_allclose(found, expected, rtol=1e-6 if dtype == np.float64 else 1e-2)


@pytest.mark.parametrize("name", ["mm", "s", "lts", "m", "lad", "mallows", "schweppe", "hbr"])
@pytest.mark.parametrize("group", [0, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_split_level_never_has_a_tiny_standard_error(name, group, fit_intercept):
    groups = np.repeat(np.arange(8), 10)
    X = np.eye(8)[groups][:, int(fit_intercept) :]
    y = groups + sample()[1]
    y[groups == group] = [1e9, -1e9] * 5
    fit = quietly(ESTIMATORS[name], X, y, fit_intercept=fit_intercept)
    assert np.all(fit.stderr > 0.05)
    widths = np.diff(fit.predict_interval(X[::10]), axis=-1)[:, 0]
    assert widths[group] > 0.2
    assert np.all(np.delete(widths, group) < 30)
    assert not np.isnan(fit.studentized_residuals).any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("group", [0, 2])
def test_a_level_without_weight_has_an_infinite_standard_error(dtype, group):
    groups = np.repeat(np.arange(4), 20)
    x, y = sample(80, 1)
    X, lost = np.column_stack([x, np.eye(4)[groups][:, 1:]]), groups == group
    fit = rx.lts_regression(X.astype(dtype), y.astype(dtype))
    fit = replace(fit, weights=np.where(lost, 0, fit.weights))
    free = [True, False, True, True, True] if group == 0 else [False, False, False, True, False]
    assert np.isinf(fit.stderr).tolist() == free
    assert np.all(fit.pvalues[free] == 1)
    kept = np.column_stack([np.ones(80), X])[fit.weights == 1]
    expected = fit.scale**2 * np.linalg.pinv(kept.T @ kept, 1e-10)[1, 1]
    assert fit.cov_params("least_squares")[1, 1] == pytest.approx(expected, rel=1e-4)
    assert "do not determine" in str(fit.summary())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_member_without_a_fit_has_nan_and_leaves_the_others_alone(name):
    X, y = sample(40, stack=(2,))
    X[1] = np.nan
    stack = quietly(ESTIMATORS[name], X, y)
    errors = stack.stderr
    np.testing.assert_allclose(errors[0], stack[0].stderr, rtol=1e-9)
    assert np.isnan(errors[1]).all()


def test_lad_on_heavily_tied_residuals_says_so():
    fit = rx.lad_regression(
        np.empty((1000, 0)), np.repeat([-2, -1, 0, 1, 2], [100, 200, 400, 200, 100])
    )
    with pytest.raises(ValueError, match="residuals are tied"):
        _ = fit.stderr
    assert "residuals are tied" in str(fit.summary())


def test_a_far_good_row_narrows_the_slope():
    x, y = sample(60, 1)
    x[0], y[0] = 1e10, 1 + 0.3e10
    fit = rx.m_regression(x, y)
    expected = fit.scale / 1e10 / 0.95**0.5
    assert fit.cov_params("normal")[1, 1] ** 0.5 == pytest.approx(expected, rel=0.02, abs=0)
    assert 0.5 * expected < fit.cov_params("sandwich")[1, 1] ** 0.5 < 2 * expected


def test_an_exact_fit_has_no_standard_errors():
    x = np.arange(20.0)
    y = np.stack([3 * x + 1, sample(20)[1], x * np.nan])
    y[0, -1] = 999
    fits = quietly(rx.mm_regression, x, y)
    for values in (
        fits.stderr,
        fits.pvalues,
        fits.conf_int(),
        fits.cov_params(),
        fits.scale_stderr,
    ):
        assert np.isnan(values[[0, 2]]).all()
        assert np.isfinite(values[1]).all()
    np.testing.assert_allclose(fits.stderr[1], rx.mm_regression(x, y[1]).stderr)
    for ask in (lambda f: f.stderr, lambda f: f.conf_int(), lambda f: f.predict_interval([1])):
        with pytest.raises(ValueError, match="An exact fit has no standard errors"):
            ask(fits[0])
    assert fits[0].studentized_residuals.tolist() == [0] * 19 + [np.inf]
    assert fits[0].r_squared == 1


@pytest.mark.parametrize(
    "estimator",
    [
        partial(rx.lms_regression, reweight=False),
        partial(rx.lts_regression, reweight=False),
        rx.repeated_median_regression,
        partial(rx.cov_regression, scatter=rx.stahel_donoho),
    ],
)
def test_estimators_without_a_covariance_say_so(estimator):
    fits = estimator(*sample(30, 1, stack=(2,)))
    assert np.isnan(fits.conf_int()).all()
    assert fits.cov_params().shape == (2, 2, 2)
    assert np.isfinite(fits.studentized_residuals).all()
    with pytest.raises(ValueError, match=r"has no \w+ standard errors"):
        _ = fits[0].stderr
    assert "standard errors" in str(fits[0].summary())


@pytest.mark.parametrize("n_terms", [1, 2, 3, 8, 101])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 3e-4)])
def test_generic_f_tail_agrees_with_scipy(n_terms, dtype, rtol):
    df = np.array([1, 2, 7, 150, 1e4, 1e7])[:, None]
    x = np.array([0, 1e-9, 1e-3, 0.3, 1, 1.2, 4, 30, 400, 1e12, np.inf, np.nan]) + 0 * df
    with backends.load("strict") as backend:
        found = host(
            f_tail(backend.array(x.astype(dtype)), n_terms, backend.array(df.astype(dtype)))
        )
    np.testing.assert_allclose(found, stats.f.sf(x, n_terms, df), rtol=rtol, atol=1e-35)


def test_f_quantiles_agree_with_scipy(backend):
    levels, df = np.array([1e-3, 0.5, 0.999]), np.array([40.0, 3.0, 39.0])
    each = backend.array(np.tile(levels, (3, 1)))
    found = on_input_device(f_quantiles)(each, 5, backend.array(df), (levels, 40))
    np.testing.assert_allclose(host(found), stats.f.ppf(levels, 5, df[:, None]), rtol=1e-8)
