"""The Theil-Sen line against SciPy, and Wilcoxon regression against a linear program."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, stats

import robust_xp as rx
from tests.helpers.catalogue import BY_NAME, contaminated, estimate, quietly


@pytest.mark.parametrize("n", [5, 12, 41, 300])
@pytest.mark.parametrize("tied", [False, True])
def test_theil_sen_is_scipys(n, tied):
    x, y = contaminated((4, n, 2), seed=n).T.swapaxes(1, 2)
    x = np.round(2 * x) if tied else x
    fits = quietly(rx.theil_sen_regression, x[..., None], y)
    for fit, *member in zip(fits, y, x, strict=True):
        wanted = stats.theilslopes(*member, method="joint")
        assert_allclose(fit.params, [wanted.intercept, wanted.slope], atol=1e-12)


def test_theil_sen_through_the_origin():
    x, y = contaminated((31, 2)).T
    x[3] = 0
    fit = rx.theil_sen_regression(x, y, fit_intercept=False)
    assert_allclose(fit.params, np.median(y[x != 0] / x[x != 0]))


@pytest.mark.parametrize(("n_bad", "holds"), [(28, True), (31, False)])
def test_theil_sen_breaks_down_at_29_percent(n_bad, holds):
    x, y = contaminated((100, 2), share=0).T
    x[:n_bad] += 10
    y[:n_bad] = -1e9 * x[:n_bad]
    assert (abs(rx.theil_sen_regression(x, y).coef[0]) < 1e3) == holds


def test_limits():
    with pytest.raises(ValueError, match="one predictor, but X has 2"):
        rx.theil_sen_regression(np.eye(9, 2), np.arange(9))
    with pytest.raises(ValueError, match="limit is 2,000 rows"):
        rx.wilcoxon_regression(np.arange(1e6), np.arange(1e6))


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("n", "p"), [(8, 1), (30, 3)])
def test_wilcoxon_is_the_linear_programs_minimum(n, p, fit_intercept):
    table = contaminated((n, p + 1), seed=n)
    i, j = np.triu_indices(n, 1)
    terms = table[i] - table[j]
    terms = terms if fit_intercept else np.r_[terms, table[i] + table[j], 2 * table]
    identity = sparse.identity(len(terms))
    wanted = optimize.linprog(
        np.r_[np.zeros(p), np.ones(2 * len(terms))],
        A_eq=sparse.hstack([terms[:, :p], identity, -identity]),
        b_eq=terms[:, p],
        bounds=[(None, None)] * p + [(0, None)] * 2 * len(terms),
    )
    fit = rx.wilcoxon_regression(table[:, :p], table[:, p], fit_intercept=fit_intercept)
    assert_allclose(fit.objective, wanted.fun, rtol=1e-9)
    assert_allclose(fit.coef, wanted.x[:p], atol=1e-7)
    assert not fit_intercept or abs(np.median(fit.residuals)) < 1e-12


def test_wilcoxon_on_two_groups_is_the_hodges_lehmann_shift():
    y, in_second = np.random.default_rng(0).standard_t(2, 26), np.arange(26) >= 11
    shift = np.median(y[11:, None] - y[:11])
    assert_allclose(rx.wilcoxon_regression(in_second, y).coef, shift, atol=1e-8)


@pytest.mark.parametrize("function", [rx.theil_sen_regression, rx.wilcoxon_regression])
def test_telephone_outliers(function):
    calls = rx.datasets.telephone()
    assert_array_equal(calls.X[function(calls.X, calls.y).outliers(), 0], np.arange(64, 71))


def test_bad_members_leave_other_theil_sen_lines_alone():
    table = contaminated((3, 30, 2))
    table[0, :, 0], table[1, 4, 1] = 7, np.nan
    fits = quietly(BY_NAME["theil_sen"].on, table)
    assert list(fits.status) == [rx.Status.SINGULAR, rx.Status.NON_FINITE, rx.Status.OK]
    assert_allclose(estimate(fits[2]), estimate(BY_NAME["theil_sen"].on(table[2])))
