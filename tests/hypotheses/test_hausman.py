"""The level and the power of Hausman's test."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from tests.helpers import backends
from tests.helpers.backends import host
from tests.helpers.catalogue import contaminated, quietly

BOTH = pytest.mark.parametrize("against", ["least_squares", "initial"])
STARS = rx.datasets.stars()


def clean(n, p, count, design="normal", errors="normal"):
    rng = np.random.default_rng([n, p])
    X = getattr(rng, design)(size=(count, n, p))
    return X, rng.normal(size=(count, n)) if errors == "normal" else rng.standard_t(3, (count, n))


@pytest.mark.parametrize(("n", "p"), [(10, 1), (20, 3), (50, 9), (60, 2)])
@pytest.mark.parametrize(("design", "errors"), [("normal", "normal"), ("lognormal", "t")])
def test_level_in_small_samples(n, p, design, errors):
    fit = quietly(rx.mm_regression, *clean(n, p, 300, design, errors))
    for against in ("least_squares", "initial"):
        assert np.mean(rx.hausman(fit, against=against).pvalue < 0.05) < 0.08


def test_level_is_reached_in_large_samples():
    fit = rx.mm_regression(*clean(600, 2, 400), n_subsamples=20)
    for against in ("least_squares", "initial"):
        result = rx.hausman(fit, against=against)
        assert 0.02 < np.mean(result.pvalue < 0.05) < 0.08
        assert result.statistic.mean() == pytest.approx(result.df, rel=0.15)


@pytest.mark.parametrize("name", ["s", "lts", "cov", "m", "lad", "gm"])
def test_level_for_other_estimators(name):
    fit = quietly(getattr(rx, f"{name}_regression"), *clean(40, 3, 200, "lognormal", "t"))
    assert np.mean(rx.hausman(fit).pvalue < 0.05) < 0.08


@pytest.mark.parametrize("name", ["mm", "s", "lts", "cov"])
def test_rejects_on_the_stars(name):
    estimator = getattr(rx, f"{name}_regression")
    assert quietly(rx.hausman, estimator(STARS.X, STARS.y)).pvalue < 0.05
    main = STARS.X[:, 0] > 4.1
    assert rx.hausman(estimator(STARS.X[main], STARS.y[main])).pvalue > 0.05


def test_sees_a_cluster_that_pulls_mm_but_not_s():
    X, y = clean(400, 1, 20)
    X[:, :80] += 3
    y[:, :80] += 5
    result = quietly(rx.hausman, rx.mm_regression(X, y), against="initial")
    assert np.mean(result.pvalue < 0.05) > 0.8


@BOTH
def test_units_omitted_rows_and_stacks_change_nothing(against):
    table = contaminated((3, 50, 3))
    X, y = table[..., :2], table[..., 2].copy()
    alone = rx.hausman(rx.mm_regression(X[0, :45], y[0, :45]), against=against)
    y[0, 45:], y[2] = np.nan, X[2, :, 0]
    fits = quietly(rx.mm_regression, 1e6 * X + 1e8, 1e-5 * y, nan_policy="omit")
    stack = pickle.loads(pickle.dumps(rx.hausman(fits, against=against)))
    assert_allclose(stack.pvalue[0], alone.pvalue, rtol=1e-5)
    assert np.isnan(stack.pvalue[2])


@pytest.mark.parametrize(("dtype", "huge"), [("f8", 1e6), ("f8", 1e300), ("f4", 1e30)])
@pytest.mark.parametrize("estimator", [rx.mm_regression, rx.s_regression])
def test_one_huge_predictor_biases_least_squares(estimator, dtype, huge):
    table = contaminated((100, 3), share=0).astype(dtype)
    table[0, 0] = huge
    assert rx.hausman(estimator(table[:, :2], table[:, 2])).pvalue < 1e-3


def test_refusals():
    with pytest.raises(ValueError, match=r"S start, but this fit is MM, with a .*LTS"):
        rx.hausman(rx.mm_regression(STARS.X, STARS.y, initial="lts"), against="initial")
    with pytest.raises(ValueError, match="no valid standard errors"):
        rx.hausman(rx.lms_regression(STARS.X, STARS.y, reweight=False))
    with pytest.raises(ValueError, match="exact fit"):
        rx.hausman(quietly(rx.mm_regression, np.arange(9), np.arange(9)))
    with pytest.raises(TypeError, match="RegressionFit"):
        rx.hausman(rx.mcd(STARS.X))


@pytest.mark.parametrize("name", ["strict", "torch", "cupy"])
def test_other_libraries(name):
    def pvalues(table):
        fit = rx.mm_regression(table[..., :2], table[..., 2])
        tests = rx.hausman(fit), rx.hausman(fit, against="initial"), rx.hausman(fit.initial)
        return [host(test.pvalue) for test in tests]

    table = contaminated((2, 50, 3), share=0)
    with backends.load(name) as backend:
        assert_allclose(pvalues(backend.array(table)), pvalues(table), rtol=1e-5)


def test_a_summary_says_when_leverage_points_have_captured_the_fit():
    stars = rx.datasets.stars()
    X, y = stars.X, stars.y
    fit = rx.mm_regression(X, y, efficiency=0.99)
    assert fit.coef[0] < 0  # the four giants have turned the line
    assert "near 4 rows that an S fit rejects" in " ".join(str(fit.summary()).split())
    assert "captured" not in str(rx.mm_regression(X, y).summary())


@pytest.mark.parametrize(
    ("estimator", "name", "count"),
    [(rx.smdm_regression, "stars", 4), (rx.tau_regression, "hbk", 10)],
)
def test_a_fit_that_is_captured_at_its_defaults_warns(estimator, name, count):
    data = getattr(rx.datasets, name)()
    with pytest.warns(rx.FitWarning, match=f"near {count} rows that an S fit rejects"):
        fit = estimator(data.X, data.y)
    assert " ".join(str(fit.summary()).split()).count("may have captured it") == 1
    with pytest.warns(rx.FitWarning, match=r"3 of 3 fits.*In fit\[0\], the fit passes near"):
        estimator(data.X, np.stack([data.y, 2 * data.y, -data.y]))


def test_a_large_tau_fit_is_checked_on_some_of_its_rows():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20_000, 3)), rng.normal(size=20_000)
    X[:8000, 0] += 10
    y[:8000] -= 40
    with pytest.warns(rx.FitWarning, match="passes near about [78],"):
        assert rx.tau_regression(X, y).coef[0] < -3


@pytest.mark.parametrize("estimator", [rx.smdm_regression, rx.tau_regression])
def test_clean_fits_are_not_said_to_be_captured(estimator):
    rng = np.random.default_rng(0)
    fits = estimator(np.exp(rng.normal(size=(40, 40, 3))), rng.normal(size=(40, 40)))
    assert sum("captured" in str(fits[i].summary()) for i in range(40)) <= 1
