import functools
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import robust_xp as rx
from tests.helpers.backends import host
from tests.helpers.catalogue import quietly
from tests.helpers.inference_cases import ESTIMATORS, design, moved, sample

TESTS = ["wald", "deviance"]


@functools.cache
def pair():
    X, y = sample(60, 3, stack=(2,))
    y[:, :5] += 12
    y[1, 20] = np.nan
    return [rx.mm_regression(x, y, nan_policy="omit") for x in (X[..., :1], X)]


@pytest.mark.parametrize(("test", "statistic"), [("wald", 2.88721), ("deviance", 2.33755)])
def test_statistics_are_those_of_r(test, statistic):
    # anova(lmrob(Y ~ ., hbk), lmrob(Y ~ X1, hbk), test = ...)
    hbk = rx.datasets.hbk()
    reduced, full = rx.mm_regression(hbk.X[:, :1], hbk.y), rx.mm_regression(hbk.X, hbk.y)
    result = rx.compare(reduced, full, test=test, kind="sandwich")
    assert result.statistic == pytest.approx(statistic, rel=1e-4)
    assert result.pvalue == pytest.approx(stats.f.sf(statistic / 2, 2, 71), rel=1e-4)
    assert result.df == 2
    assert repr(pickle.loads(pickle.dumps(result))).startswith(f"Comparison({test}, statistic=2.")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_wald_on_one_coefficient_is_the_t_test(name):
    X, y = sample(50)
    reduced, full = ESTIMATORS[name](X[:, 1:], y), ESTIMATORS[name](X, y)
    assert rx.compare(reduced, full).pvalue == pytest.approx(full.pvalues[-2], rel=1e-7)


def test_wald_tests_any_linear_restriction():
    X, y = sample(60, 3)
    full = rx.mm_regression(X, y)
    reduced = rx.mm_regression(1e9 * (X[:, 0] + X[:, 1]), y, fit_intercept=False)
    restrictions = np.array([[1, 0, 0, 0], [0, 1, -1, 0], [0, 0, 0, 1]])
    gap = restrictions @ full.params
    expected = gap @ np.linalg.solve(restrictions @ full.cov_params() @ restrictions.T, gap)
    assert rx.compare(reduced, full).statistic == pytest.approx(expected, rel=1e-8)


def test_hubers_deviance_against_a_general_minimiser():
    X, y = sample()
    full = rx.m_regression(X, y)
    loss, c, u = rx.losses.Huber(), full._details.c, full.residuals / full.scale
    least = optimize.minimize(lambda a: loss.rho((y - a) / full.scale, c).sum(), 0.0).fun
    factor = 2 * loss.psi_prime(u, c).mean() / np.mean(loss.psi(u, c) ** 2)
    result = rx.compare(rx.m_regression(X[:, :0], y), full, test="deviance", kind="iid")
    assert result.statistic == pytest.approx(factor * (least - loss.rho(u, c).sum()), rel=1e-6)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(("name", "column"), [("mm", 0), ("mm", 1), ("mm", 2), ("m", 2)])
def test_one_huge_value_acts_as_a_large_one(test, name, column):
    data = np.stack([np.column_stack(sample())] * 2)
    data[..., 2] += 2 * data[..., 0]  # or a flat line through the far row would fit as well
    data[:, 7, column] = 1e6, 1e300
    reduced, full = (ESTIMATORS[name](data[..., :p], data[..., 2]) for p in (1, 2))
    large, huge = rx.compare(reduced, full, test=test).statistic
    assert huge == pytest.approx(large, rel=1e-4)


@pytest.mark.parametrize("name", ["mallows", "schweppe", "hbr", "cov", "lts"])
def test_wald_is_the_t_test_beside_a_huge_row(name):
    X, y = sample(50)
    X[7, 0] = 1e300
    reduced, full = ESTIMATORS[name](X[:, :1], y), ESTIMATORS[name](X, y)
    assert rx.compare(reduced, full).pvalue == pytest.approx(full.pvalues[-1], rel=1e-6)


@pytest.mark.parametrize("test", TESTS)
def test_every_backend_gives_the_same(backend, test):
    if backend.name == "jax":
        pytest.skip("compiled in the slow test")
    found = rx.compare(*(moved(fit, backend) for fit in pair()), test=test).pvalue
    assert backend.owns(found)
    np.testing.assert_allclose(host(found), rx.compare(*pair(), test=test).pvalue, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("test", TESTS)
def test_under_jit(jax, test):
    pair()[0].__post_init__()
    found = jax.jit(functools.partial(rx.compare, test=test))(*pair())
    np.testing.assert_allclose(found.pvalue, rx.compare(*pair(), test=test).pvalue, rtol=1e-6)


@pytest.mark.parametrize("test", TESTS)
def test_omitting_a_row_is_deleting_it(test):
    X, y = np.delete(pair()[1]._X[1], 20, axis=0), np.delete(pair()[1]._y[1], 20)
    alone = rx.compare(rx.mm_regression(X[:, :1], y), rx.mm_regression(X, y), test=test)
    assert rx.compare(*pair(), test=test).pvalue[1] == pytest.approx(alone.pvalue, rel=1e-6)


@pytest.mark.parametrize("test", TESTS)
def test_members_without_a_test_get_nan(test):
    X, y = sample(40, 2, stack=(4,))
    y[1], y[2, 0] = design(X[1]) @ [1, 2, 3], np.nan
    narrow = X[..., :1].copy()
    narrow[3] **= 2
    result = rx.compare(*(quietly(rx.mm_regression, x, y) for x in (narrow, X)), test=test)
    assert np.isnan(result.pvalue).tolist() == [False, True, True, True]


def test_unrelated_fits_are_refused():
    X, y = sample()
    reduced, full = rx.mm_regression(X[:, :1], y), rx.mm_regression(X, y)
    for first, second, message in [
        (full, reduced, "comes first"),
        (rx.mm_regression(X[:, 0] ** 2, y), full, "not nested"),
        (rx.mm_regression(X[:, 0], y + 1), full, "same response"),
        (rx.mm_regression(X[1:, 0], y[1:]), full, "same stack axes and rows"),
        (reduced, rx.lms_regression(X, y, reweight=False), "no valid standard errors"),
    ]:
        with pytest.raises(ValueError, match=message):
            rx.compare(first, second)
    with pytest.raises(ValueError, match="needs an MM, M or SMDM fit"):
        rx.compare(reduced, full.initial, test="deviance")
    with pytest.raises(ValueError, match="test must be"):
        rx.compare(reduced, full, test="F")
    with pytest.raises(TypeError, match="RegressionFit"):
        rx.compare(rx.mcd(X), full)


def test_a_negative_deviance_is_reported_as_it_is():
    rng = np.random.default_rng(956)  # one of the rare samples whose MM fit is a local minimum
    X, y = rng.normal(size=(20, 3)), rng.standard_t(2, 20)
    reduced, full = quietly(rx.mm_regression, X[:, :2], y), quietly(rx.mm_regression, X, y)
    rho = functools.partial(rx.losses.Biweight().rho, c=4.685 * full.scale)
    assert rho(reduced.residuals).sum() < rho(full.residuals).sum()
    with pytest.warns(rx.FitWarning, match="deviance is negative"):
        result = rx.compare(reduced, full, test="deviance")
    assert result.statistic < -1 and result.pvalue == 1
