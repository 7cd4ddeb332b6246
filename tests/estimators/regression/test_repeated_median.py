"""The repeated median, against SciPy and against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robust_xp as rx
from tests.helpers.catalogue import contaminated, quietly
from tests.helpers.regressions import split, with_ones


def nested_median(design, y, rows=()):
    size = design.shape[1]
    if rows and np.linalg.matrix_rank(design[list(rows)]) < len(rows):
        return None
    if len(rows) == size:
        return np.linalg.solve(design[list(rows)], y[list(rows)])
    inner = [nested_median(design, y, (*rows, i)) for i in range(len(y)) if i not in rows]
    return np.median([b for b in inner if b is not None], axis=0)


@pytest.mark.parametrize("n", [7, 50, 1001])
@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_one_predictor_is_scipys_siegel_line(n, decimals):
    x, y = contaminated((n, 2)).T
    x = (3 * x).round(decimals)
    slope, intercept = stats.siegelslopes(y, x)
    assert_allclose(rx.repeated_median_regression(x, y).params, [intercept, slope], atol=1e-11)


@pytest.mark.parametrize(
    ("n", "p", "fit_intercept"), [(11, 2, True), (8, 3, True), (15, 1, False), (10, 3, False)]
)
@pytest.mark.parametrize("tied", [False, True])
def test_several_predictors_follow_the_definition(n, p, fit_intercept, tied):
    X, y = split(contaminated((n, p + 1), seed=n))
    X = X.round() if tied else X
    wanted = nested_median(with_ones(X) if fit_intercept else X, y)[-p:]
    for dtype, tolerance in [(np.float64, 1e-10), (np.float32, 1e-4)]:
        data = X.astype(dtype), y.astype(dtype)
        fit = quietly(rx.repeated_median_regression, *data, fit_intercept=fit_intercept)
        assert_allclose(fit.coef, wanted, atol=tolerance)
        assert_allclose(fit.intercept, np.median(y - X @ wanted) * fit_intercept, atol=tolerance)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_exact_fit_with_the_most_outliers_it_allows(p):
    rng = np.random.default_rng(p)
    X = rng.normal(size=(10, 25, p))
    y = 2 + X.sum(axis=-1)
    n_bad = (25 - p - 1) // 2
    X[:, :n_bad] += 5
    y[:, :n_bad] = 1e3 * rng.normal(size=(10, n_bad))
    with pytest.warns(rx.FitWarning, match="10 EXACT_FIT"):
        fit = rx.repeated_median_regression(X, y)
    assert_allclose(fit.params, np.tile([2] + [1] * p, (10, 1)), atol=1e-10)
    assert (fit.weights == (np.arange(25) >= n_bad)).all()


def test_equivariant_under_regression_and_the_units_of_each_column():
    X, y = split(contaminated((30, 3)))
    plain = rx.repeated_median_regression(X, y)
    fit = rx.repeated_median_regression(X * [-2, 1e5] + [7, 0], -3 * (y + X @ [4, 5] + 6))
    assert_allclose(fit.coef * [-2, 1e5], -3 * (plain.coef + np.array([4, 5])))
    assert_allclose(fit.residuals, -3 * plain.residuals, atol=1e-10)


@pytest.mark.slow
def test_consistent_at_the_normal():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    fit = rx.repeated_median_regression(x, 1 + 2 * x + 3 * rng.normal(size=20_000))
    assert_allclose([*fit.params, fit.scale], [1, 2, 3], atol=0.1)


@pytest.mark.parametrize(("p", "limit"), [(2, 1260), (3, 229), (4, 78), (5, 44)])
def test_refuses_past_its_limit(p, limit):
    X, y = np.zeros((limit + 1, p)), np.zeros(limit + 1)
    with pytest.raises(ValueError, match=f"limit is {limit:,} rows.*mm_regression"):
        rx.repeated_median_regression(X, y)
    with pytest.raises(ValueError, match="limit"):
        rx.mm_regression(X, y, initial="repeated_median")


def test_refuses_many_columns_at_any_size():
    with pytest.raises(ValueError, match="past its limit"):
        rx.repeated_median_regression(np.zeros((100, 60)), np.zeros(100))
