"""High-breakdown rank regression, against linear programming."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robust_xp as rx
from tests.helpers.catalogue import contaminated
from tests.helpers.regressions import least_absolute_sum, leverage_weights, split


def pair_weights(X, y, fit_intercept):
    def mad(x):
        return stats.median_abs_deviation(x, scale="normal")

    e = rx.lts_regression(X, y, fit_intercept=fit_intercept, reweight=False).residuals
    a = e / (mad(e) * leverage_weights(X))
    return np.minimum(1, (np.median(a) + 3 * mad(a)) ** 2 / np.abs(np.outer(a, a)))


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("name", ["telephone", "stars", "hbk", "contaminated"])
@pytest.mark.filterwarnings("ignore:A cluster of leverage points")
def test_objective_is_that_of_linprog(name, fit_intercept):
    if name == "contaminated":
        X, y = split(contaminated((50, 5), share=0.3))
    else:
        data = getattr(rx.datasets, name)()
        X, y = data.X, data.y
    b, table = pair_weights(X, y, fit_intercept), np.c_[X, y]
    i, j = np.triu_indices(len(y), 1)
    signs = [-1] if fit_intercept else [-1, 1]
    design, response = split(np.vstack([b[i, j, None] * (table[i] + s * table[j]) for s in signs]))
    least = least_absolute_sum(design, response)

    fit = rx.hbr_regression(X, y, fit_intercept=fit_intercept)
    assert_allclose(np.abs(response - design @ fit.coef).sum(), least, rtol=1e-9)
    assert_allclose(fit.objective, least, rtol=1e-9)
    assert_allclose(fit.weights, b.mean(axis=1))
    assert_allclose(fit.intercept, np.median(y - X @ fit.coef) * fit_intercept, atol=1e-10)


def test_withstands_forty_percent_of_far_rows():
    X, y = split(contaminated((100, 3), share=0))
    X[:40, 0] += 1e4
    y[:40] -= 1e7
    fit = rx.hbr_regression(X, y)
    assert_allclose(fit.coef, 1, atol=0.4)
    assert fit.outliers()[:40].all()


def test_scale_is_unbiased_at_the_normal():
    fit = rx.hbr_regression(*split(np.random.default_rng(0).normal(size=(150, 40, 3))))
    assert_allclose(fit.scale.mean(), 1, atol=0.05)


@pytest.mark.parametrize(
    ("p", "fit_intercept", "limit"), [(1, True, 2000), (1, False, 1414), (40, True, 1000)]
)
def test_refuses_past_its_limit(p, fit_intercept, limit):
    X, y = np.zeros((limit + 1, p)), np.zeros(limit + 1)
    with pytest.raises(ValueError, match=f"limit is {limit:,} rows.*gm_regression"):
        rx.hbr_regression(X, y, fit_intercept=fit_intercept)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "options", "printed"),
    [
        ("gm_regression", {"kind": "mallows"}, [1.20, 1.41, 4.82]),
        ("gm_regression", {"kind": "schweppe"}, [1.19, 3.11, 4.26]),
        ("hbr_regression", {}, [1.15, 2.56, 7.57]),
    ],
)
def test_table_1_of_croux_van_aelst_and_dehon(function, options, printed):
    """Mean squared errors at 25% breakdown: no outliers, 20% in y, and 20% in X and y."""
    table = np.random.default_rng(1).normal(size=(3, 150, 100, 5))
    for bad in (table[1, :, :20, -1], table[2, :, :20]):
        bad[:] = 5 * stats.chi.ppf(0.99, 5) + np.sqrt(0.1) * bad
    fit = getattr(rx, function)(*split(table), breakdown=0.25, **options)
    # Each mean is of 600 squares, so its standard error is 6%.
    assert_allclose(100 * np.mean(fit.coef**2, axis=(1, 2)), printed, rtol=0.18)


def test_equivariance():
    X, y = split(contaminated((3, 40, 3)))
    mixing, slopes = np.array([[2, 0.7], [-1, 0.4]]), np.array([0.5, 8])
    fit, moved = rx.hbr_regression(X, y), rx.hbr_regression(X @ mixing + 5, 3 * y + X @ slopes + 7)
    assert_allclose(moved.coef @ mixing.T, 3 * fit.coef + slopes)
    assert_allclose(moved.residuals, 3 * fit.residuals, atol=1e-9)
