"""`predict_outliers` and `without_data`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robust_xp as rx
from tests.helpers.catalogue import ALL_SPECIAL, BY_NAME, contaminated, every, normal, quietly

OF_ROWS = tuple(name for name in ALL_SPECIAL if name not in ("autoregression", "orthogonal"))


def flags_of(fit, table, **options):
    if isinstance(fit, rx.MultivariateFit):
        return fit.predict_outliers(table[..., :1], table[..., 1:], **options)
    if isinstance(fit, rx.RegressionFit):
        return fit.predict_outliers(table[..., : fit.coef.shape[-1]], table[..., -1], **options)
    return fit.predict_outliers(table, **options)


def reloaded(fit):
    return pickle.loads(pickle.dumps(fit.without_data()))


@every(quick=["mm", "lts", "covariance", "mcd"], also=["multivariate", "pca"], also_slow=OF_ROWS)
def test_the_level_holds_at_five_rows_a_column(estimator):
    width = 3 + estimator.is_regression if estimator.most_columns > 2 else 3
    fit = quietly(estimator.on, normal(300, 15, width))
    assert 0.01 < flags_of(fit, normal(300, 50, width, seed=1)).mean() < 0.045


@pytest.mark.parametrize("name", ["mrcd", "ogk", "pca"])
def test_wide_data(name):
    rows = normal(12, 230, 3) @ normal(12, 3, 60, seed=1) + normal(12, 230, 60, seed=2)
    fit = BY_NAME[name].on(rows[:, :30])
    assert 0.01 < fit.predict_outliers(rows[:, 30:]).mean() < 0.045
    assert fit.predict_outliers(rows[:, 30:] + 3).mean() > 0.95


def test_covariance_has_hotellings_cutoff():
    n, p = 40, 4
    fit, new = rx.covariance(normal(n, p)), 1.5 * normal(2000, p, seed=1)
    limit = p * (n * n - 1) / (n * (n - p)) * stats.f.ppf(0.9, p, n - p)
    assert_array_equal(fit.predict_outliers(new, level=0.9), fit.mahalanobis(new) ** 2 > limit)


def test_the_level_holds_far_out_and_with_weights():
    X, weights = normal(400, 30, 2), np.exp(normal(30, seed=1))
    fit = quietly(rx.mm_regression, X, normal(400, 30, seed=2) / weights**0.5, var_weights=weights)
    new, errors = normal(400, 40, 2, seed=3), normal(400, 40, seed=4)
    for size, weight in (1, 0.1), (1, 10), (20, 1):
        flags = fit.predict_outliers(size * new, errors / weight**0.5, var_weights=weight)
        assert 0.01 < flags.mean() < 0.045
    with pytest.raises(ValueError, match="var_weights"):
        reloaded(fit).predict_outliers(new, errors)


def test_an_exact_fit_flags_what_is_off_it():
    x = np.arange(20.0)
    fit = quietly(rx.mm_regression, x, 0.1 + 0.3 * x + (x < 3))
    new = np.array([-1 / 3, 7.7, 1e4, np.nan])
    assert not fit.predict_outliers(new, 0.1 + 0.3 * new).any()
    assert fit.predict_outliers(new, 0.101 + 0.3 * new).tolist() == [True, True, True, False]


@every(quick=["mm", "mcd"], also=["multivariate", "pca", "mrcd"], also_slow=OF_ROWS)
def test_a_fit_without_data_is_small_and_flags_alike(estimator):
    width = 3 if estimator.most_columns > 2 else estimator.most_columns + 1
    short, fit = (quietly(estimator.on, contaminated((2, n, width))) for n in (30, 90))
    small, new = reloaded(fit), contaminated((50, width), seed=1)
    assert len(pickle.dumps(small)) < len(pickle.dumps(short.without_data())) + 64
    assert_array_equal(flags_of(small, new), flags_of(fit, new))
    assert_array_equal(flags_of(small[1], new), flags_of(fit[1], new))
    assert isinstance(small, type(fit)) and "n=90" in repr(small) + repr(small[0])
    for needs_rows in (
        small.outliers,
        small.checks,
        lambda: small.weights,
        lambda: small.summary(),
    ):
        with pytest.raises(ValueError, match="without_data"):
            needs_rows()


def table_of(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(1, 5, n), "g": rng.choice([*"abc"], n)})
    frame["y"] = np.exp(np.sin(frame.x) + (frame.g == "b") + 0.1 * rng.normal(size=n))
    return frame.set_axis([f"row {i}" for i in range(n)])


@pytest.mark.parametrize(
    "terms", ["bs(x, df=5) + g", "poly(x, 3) * C(g)", "scale(x) + C(x > 3) + g"]
)
def test_a_formula_fit_without_data(terms):
    fit = quietly(rx.formula, f"np.log(y) ~ {terms}", table_of(3000))
    small, new = reloaded(fit), table_of(40, seed=1).query("1.1 < x < 4.9").copy()
    new.iloc[0, -1] *= 1e4
    assert len(pickle.dumps(small)) < 8000
    assert_allclose(small.predict(new), fit.predict(new))
    flags = small.predict_outliers(new)
    assert flags.index.equals(new.index) and flags.iloc[0] and flags.sum() < 8
    assert_array_equal(flags, fit.predict_outliers(new.drop(columns="y"), np.log(new.y)))
    with pytest.raises(ValueError, match="response"):
        small.predict_outliers(new.drop(columns="y"))
    with pytest.raises(ValueError, match="without_data"):
        small.conf_int()


def test_mistakes_are_named():
    X, y = normal(30, 2), normal(30, seed=1)
    with pytest.raises(TypeError, match="pass y"):
        rx.mm_regression(X, y).predict_outliers(X)
    with pytest.raises(ValueError, match="30 rows"):
        rx.mm_regression(X, y).predict_outliers(X, y[:1])
    with pytest.raises(TypeError, match="level by name"):
        rx.covariance(X).predict_outliers(X, 0.99)


def test_the_detector_has_the_same_cutoffs():
    from robust_xp.sklearn import RobustOutlierDetector

    X, new = normal(50, 8), normal(500, 8, seed=1)
    detector = RobustOutlierDetector(contamination="auto", scatter=rx.covariance)
    assert_array_equal(detector.fit_predict(X) == -1, rx.covariance(X).outliers())
    assert_array_equal(detector.predict(new) == -1, rx.covariance(X).predict_outliers(new))


@pytest.mark.parametrize("estimator", [rx.mcd, lambda X: rx.pca(X, 2)])
def test_an_infinite_row_is_flagged_and_a_missing_one_is_not(estimator):
    rows = [[np.inf, 0, 0], [np.inf, -np.inf, 0], [np.nan, 0, 0], [0, 0, 0]]
    assert estimator(normal(60, 3)).predict_outliers(rows).tolist() == [True, True, False, False]
