"""Passing-Bablok regression, against the 1983 paper's steps and by simulation."""

import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robust_xp as rx
from tests.helpers.catalogue import quietly


def by_the_paper(x, y, level):
    """Rows for the intercept and slope, of the estimate and the two ends. Decimals are exact."""
    slopes, n = [], len(x)
    points = [(Fraction(str(a)), Fraction(str(b))) for a, b in zip(x, y, strict=True)]
    for (xi, yi), (xj, yj) in itertools.combinations(points, 2):
        if xi != xj and (yi - yj) / (xi - xj) != -1:
            slopes.append(float((yi - yj) / (xi - xj)))
        elif xi == xj and yi != yj:
            slopes.append(math.copysign(math.inf, yi - yj))
    count, shift = len(slopes), sum(s < -1 for s in slopes)
    ranked = [None, *sorted(slopes)]
    slope = (ranked[(count + 1) // 2 + shift] + ranked[count // 2 + 1 + shift]) / 2
    margin = stats.norm.ppf(0.5 + level / 2) * math.sqrt(n * (n - 1) * (2 * n + 5) / 18)
    first = round((count - margin) / 2)
    low, high = ranked[first + shift], ranked[count - first + 1 + shift]
    return [[np.median(y - b * x) for b in (slope, high, low)], [slope, low, high]]


def readings(shape, low=50, high=150, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(low, high, shape) + rng.normal(0, (high - low) / 12, (2, *shape))


@pytest.mark.parametrize("n", [15, 42, 205])
@pytest.mark.parametrize("decimals", [1, 9])
def test_follows_the_paper(n, decimals):
    x, y = (readings((n,), seed=n) / 30).round(decimals)
    fit = rx.passing_bablok_regression(x, y)
    assert_allclose(np.c_[fit.params, fit.conf_int(0.9)], by_the_paper(x, y, 0.9), atol=1e-11)


def test_swapping_the_methods_inverts_the_line():
    x, y = readings((30,))  # an odd number of pairs, so that no two slopes are averaged
    there, back = rx.passing_bablok_regression(x, y), rx.passing_bablok_regression(y, x)
    assert_allclose(there.coef * back.coef, 1)
    assert_allclose(there.conf_int()[1] * back.conf_int()[1, ::-1], 1)


@pytest.mark.parametrize(
    ("low", "high", "kind", "least"),
    [(50, 150, None, 0.925), (30, 130, "sen", 0.935), (0, 100, "sen", 0.935), (-9, 9, None, 0.935)],
)
def test_intervals_cover(low, high, kind, least):
    x, y = readings((1500, 30), low, high)
    ends = quietly(rx.passing_bablok_regression, x[..., None], y).conf_int(kind=kind)
    coverage = ((ends[..., 0] < [0, 1]) & (ends[..., 1] > [0, 1])).mean(axis=0)
    assert np.all((coverage > least) & (coverage < 0.98))


def test_a_check_marks_the_papers_interval_where_it_is_too_narrow():
    rng = np.random.default_rng(0)
    x, y = 1 + rng.lognormal(3, 1.3, (300, 50)) + rng.normal(0, 0.3, (2, 300, 50))
    skewed = rx.passing_bablok_regression(x[..., None], y)
    assert np.mean(skewed.conf_int()[:, 0].prod(axis=-1) < 0) < 0.85
    assert skewed.checks()["narrow_intercept_interval"].mean() > 0.85
    assert "kind='sen'" in str(skewed.summary())
    x, y = readings((300, 50))
    usual = rx.passing_bablok_regression(x[..., None], y)
    assert usual.checks()["narrow_intercept_interval"].mean() < 0.02


def test_outliers_are_flagged_and_do_not_move_it():
    x, y = readings((100,))
    y[:8] = 1e300
    fit = rx.passing_bablok_regression(x, y)
    assert abs(fit.coef[0] - 1) < 0.25 and fit.outliers()[:8].all()


def test_frequency_weights_repeat_rows():
    (x, y), copies = readings((30,)).round(), np.arange(30) % 4
    weighted = rx.passing_bablok_regression(x, y, freq_weights=copies)
    wanted = by_the_paper(x.repeat(copies), y.repeat(copies), 0.95)
    assert_allclose(np.c_[weighted.params, weighted.conf_int()], wanted, atol=1e-11)


def test_methods_that_are_not_positively_related():
    x, y = readings((40,))
    with pytest.raises(ValueError, match="positively related"):
        rx.passing_bablok_regression(x, -3 * y)
    for unrelated in (y[::-1], -y / 3):
        with pytest.warns(rx.FitWarning, match="not clearly positively related"):
            assert rx.passing_bablok_regression(x, unrelated).checks()["no_positive_relation"]
    fits = quietly(rx.passing_bablok_regression, x, [y, -3 * y])
    assert list(fits.status) == [rx.Status.OK, rx.Status.SINGULAR]
    assert np.isnan(fits.conf_int()[1]).all()


def test_formula_summary_pickle_and_refit():
    pd = pytest.importorskip("pandas")
    x, y = readings((40,))
    table = pd.DataFrame({"old": x, "new": y})
    fit = rx.formula("new ~ old", table, estimator=rx.passing_bablok_regression)
    assert "Passing and Bablok's" in str(fit.summary()) and fit.names == ["intercept", "old"]
    assert_allclose(pickle.loads(pickle.dumps(fit)).conf_int(), fit.refit(x, y).conf_int())
    with pytest.raises(ValueError, match="no covariance"):
        fit.cov_params()


def test_plot_shows_the_line_and_a_band_that_meets_the_intercepts_interval():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    x, y = readings((40,), -5, 20)
    fit = rx.passing_bablok_regression(x, y)
    ax = rx.plot.method_comparison(fit, ax=figure.subplots())
    at, height = ax.lines[0].get_data()
    assert_allclose(height, fit.predict(at))
    (band,) = (each for each in ax.collections if each.get_label() == "95% band")
    outline = band.get_paths()[0].vertices
    nearest = outline[abs(outline[:, 0]) == abs(outline[:, 0]).min()]
    assert_allclose(np.sort(nearest[:, 1] - nearest[:, 0]), fit.conf_int()[0], atol=0.02)
    with pytest.raises(ValueError, match="Use fitted_line"):
        rx.plot.method_comparison(rx.mm_regression(x, y), ax=ax)
