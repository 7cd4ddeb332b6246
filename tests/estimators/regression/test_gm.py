"""Generalised M regression, against its definitions and the papers' figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import robust_xp as rx
from robust_xp._estimators.regression._shared.krasker_welsch import krasker_welsch_constant
from tests.helpers.catalogue import contaminated
from tests.helpers.regressions import leverage_weights, split, with_ones

KINDS = ["mallows", "schweppe", "krasker_welsch"]


def one_step_parts(X, y):
    start = rx.lts_regression(X, y, reweight=False)
    spare = len(y) - start.params.size
    scale = (1 + 5 / spare) * np.median(np.abs(start.residuals)) / stats.norm.ppf(0.75)
    return start.params, start.residuals / scale, scale, leverage_weights(X), with_ones(X)


def test_mallows_is_one_scoring_step():
    X, y = split(contaminated((70, 4)))
    y[10:14] += [3, -4, 5, 6]
    params, u, scale, w, design = one_step_parts(X, y)
    size = np.abs(u)
    psi = np.sign(u) * np.interp(size, [0, 1.5, 3, 8], [0, 1.5, 1.5, 0])
    slope = np.select([size < 1.5, size < 3, size < 8], [1, 0, -0.3])
    hessian = slope.mean() * design.T @ (w[:, None] * design)
    step = scale * np.linalg.solve(hessian, design.T @ (w * psi))
    fit = rx.gm_regression(X, y)
    assert_allclose(fit.params, params + step)
    assert_allclose(fit._details.leverage_weights, w)
    assert_allclose(fit._details.c * fit.scale, 8 * scale)


def test_schweppe_is_one_newton_step():
    X, y = split(contaminated((70, 4)))
    params, u, scale, w, design = one_step_parts(X, y)
    within = design[np.abs(u / w) <= 1.345]
    step = scale * np.linalg.solve(
        within.T @ within, design.T @ (w * np.clip(u / w, -1.345, 1.345))
    )
    assert_allclose(rx.gm_regression(X, y, kind="schweppe").params, params + step)


def m_scale(residuals, divisor):
    def excess(scale):
        room = np.maximum(1 - (residuals / (1.547645 * scale)) ** 2, 0)
        return np.sum(1 - room**3) - divisor / 2

    return optimize.brentq(excess, 1e-3, 1e6)


def krasker_welsch_line(x, y, lengths, divisor):
    """Yohai's equations for one predictor, solved by plain reweighting."""
    design, weights = with_ones(x), np.ones_like(y)
    for _ in range(60):
        params = np.linalg.lstsq(design * weights[:, None] ** 0.5, y * weights**0.5)[0]
        residuals = y - design @ params
        bound = krasker_welsch_constant(1, True) * m_scale(residuals, divisor) / lengths
        weights = bound / np.maximum(np.abs(residuals), bound)
    return params


def test_krasker_welsch_on_the_telephone_data():
    calls = rx.datasets.telephone()
    x, y = calls.X[:, 0], calls.y
    fit = rx.gm_regression(x, y, kind="krasker_welsch")
    assert_allclose(
        fit.params, krasker_welsch_line(x, y, np.hypot(1, rx.mcd(x).distances), 22), 1e-5
    )
    yohai = [-25.16, 0.489]
    assert_allclose(fit.params, yohai, rtol=0.05)
    # The gap closes with the paper's divisor n in the scale, and the years' plain variance.
    assert_allclose(krasker_welsch_line(x, y, np.hypot(1, stats.zscore(x)), 24), yohai, rtol=0.005)


def test_krasker_welsch_solves_both_equations_on_wild_data():
    X, y = split(np.random.default_rng(0).standard_cauchy((200, 15, 3)))
    fits = rx.gm_regression(X, y, kind="krasker_welsch")
    assert_array_equal(fits.status, rx.Status.OK)
    w = 1 / np.hypot(1, rx.mcd(X).distances)
    for rows, residuals, weights in zip(X, fits.residuals, w, strict=True):
        scale = m_scale(residuals, 12)
        bound = krasker_welsch_constant(2, True) * weights
        assert_allclose(np.clip(residuals / scale, -bound, bound) @ with_ones(rows), 0, atol=1e-4)


@pytest.mark.parametrize(("p", "has_intercept"), [(1, True), (1, False), (5, True), (30, False)])
def test_krasker_welsch_constant_gives_95_percent(p, has_intercept):
    c = krasker_welsch_constant(p, has_intercept)

    def mean(function):
        return stats.chi2(p).expect(lambda d2: d2 / p * function(c / np.sqrt(has_intercept + d2)))

    def variance(a):
        return 1 - 2 * a * stats.norm.pdf(a) + 2 * (a * a - 1) * stats.norm.sf(a)

    assert_allclose(mean(lambda a: 1 - 2 * stats.norm.sf(a)) ** 2 / mean(variance), 0.95, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_consistent_at_the_normal(kind):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(20_000, 2))
    fit = rx.gm_regression(X, X @ [1, -2] + 3 * rng.normal(size=20_000), kind=kind)
    assert_allclose(fit.params, [0, 1, -2], atol=0.08)
    assert_allclose(fit.scale, 3, rtol=0.025)


@pytest.mark.parametrize(("kind", "n_bad"), [("mallows", 40), ("schweppe", 40), (KINDS[2], 3)])
def test_far_rows_have_bounded_influence(kind, n_bad):
    X, y = split(contaminated((100, 3), share=0))
    X[:n_bad, 0] += 1e5
    y[:n_bad] -= 1e8
    assert_allclose(rx.gm_regression(X, y, kind=kind).params, 1, atol=0.5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0.1, 0.5])
def test_a_dummy_column_neither_hides_leverage_nor_creates_it(kind, share):
    rng = np.random.default_rng(3)
    X = np.c_[rng.normal(size=200), np.arange(200) >= 200 * (1 - share)]
    y = X.sum(axis=1) + 0.2 * rng.normal(size=200)
    X[:10, 0] += 100
    fit = rx.gm_regression(X, y, kind=kind)
    w = fit._details.leverage_weights
    assert w[:10].max() < 0.02 < 0.2 < w[10:].min()
    assert_allclose(fit.params, [0, 1, 1], atol=0.15)


def test_unknown_kind():
    with pytest.raises(ValueError, match="kind must be one of 'mallows'"):
        rx.gm_regression(*split(contaminated((20, 2))), kind="huber")


def test_a_step_leaves_a_category_without_curvature_where_it_is():
    rng = np.random.default_rng(9)
    X = np.zeros((60, 200, 8))
    X[..., :3] = rng.normal(size=(60, 200, 3))
    X[:, np.arange(10), 3 + np.arange(10) // 2] = 1
    fit = rx.gm_regression(X, X.sum(axis=-1) + 0.1 * rng.normal(size=(60, 200)), kind="schweppe")
    assert np.abs(fit.coef - 1).max() < 0.45
