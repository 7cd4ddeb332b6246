"""The bias of regression estimators, against their definitions, samples and the printed table."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import robust_xp as rx

ROOT = Path(__file__).parents[2]
SCRIPT = runpy.run_path(str(ROOT / "examples" / "yohai_bias.py"))


def contaminated(epsilon, x, slope, dim=1, n=2**13):
    """Quasi-random normal rows, whose sampling error is small, and a point mass."""
    clean = stats.norm.ppf(stats.qmc.Sobol(dim + 1, seed=1).random(n))
    point = np.r_[x, np.zeros(dim - 1), x * slope]
    rows = np.r_[clean, np.tile(point, (round(n * epsilon / (1 - epsilon)), 1))]
    return rows[:, :-1], rows[:, -1]


def biweight(u):
    return 1 - np.maximum(1 - u**2, 0) ** 3


@pytest.mark.parametrize(
    ("epsilon", "x", "slope", "options"),
    [
        (0.1, 1, 0.8, {}),
        (0.1, 10, 0.7, {}),
        (0.1, 10, 1.5, {}),
        (0.1, 2, -1.7, {}),  # S rejects the point, but MM does not
        (0.2, 2.4, 2.5, {}),  # and here MM ends above the maximum bias of S
        (0.3, -3, 1.5, {"loss": "optimal"}),
        (0.1, 3, 0.9, {"loss": "tanh", "breakdown": 0.25}),
        (0.3, 4, 3.0, {"loss": "hampel", "breakdown": 0.25}),  # past the breakdown point
    ],
)
@pytest.mark.filterwarnings("ignore:A cluster of leverage points")  # which is there
def test_curves_match_the_estimators(epsilon, x, slope, options):
    fit = rx.mm_regression(*contaminated(epsilon, x, slope), fit_intercept=False, **options)
    for name, coef in [("s_regression", fit.initial.coef), ("mm_regression", fit.coef)]:
        ours = rx.bias.curve(name, epsilon, x, slope, **options)
        assert ours == pytest.approx(coef[0], abs=0.015)


def test_mm_bias_is_the_same_with_more_predictors_and_follows_the_efficiency():
    X, y = contaminated(0.15, 2, 1.2, dim=3)
    fit = rx.mm_regression(X, y, fit_intercept=False, efficiency=0.85)
    ours = rx.bias.curve("mm_regression", 0.15, 2, 1.2, efficiency=0.85)
    np.testing.assert_allclose(fit.coef, [ours, 0, 0], atol=0.015)


@pytest.mark.parametrize(("x", "slope"), [(2, 1.5), (10, 1.1), (10, 1.4), (4, 1.5)])
def test_global_mm_matches_brute_force(x, slope):
    X, y = contaminated(0.1, x, slope)
    scale = rx.s_regression(X, y, fit_intercept=False).scale
    betas = np.linspace(0, slope, 301)
    losses = biweight((y - betas[:, None] * X[:, 0]) / (4.685 * scale)).sum(axis=1)
    ours = rx.bias.curve("mm_regression", 0.1, x, slope, minimum="global")
    assert ours == pytest.approx(betas[losses.argmin()], abs=0.01)


def krasker_welsch_constant(dim):
    z = stats.norm.ppf(stats.qmc.Sobol(dim + 1, seed=2).random(2**16))
    length, error = np.linalg.norm(z[:, 1:], axis=1), z[:, 0]

    def efficiency(c):
        score = np.clip(error * length, -c, c)
        return np.mean(score * error * length) ** 2 / (dim * np.mean(score**2))

    return optimize.brentq(lambda c: efficiency(c) / efficiency(np.inf) - 0.95, 1, 10)


@pytest.mark.parametrize(
    ("epsilon", "x", "slope", "dim"),
    [(0.1, 1, 1, 1), (0.2, 3, 2, 1), (0.1, 1.5, 1.2, 3), (0.15, 1e3, 1e3, 2), (0.3, 5, 4, 5)],
)
def test_krasker_welsch_solves_its_equations_on_a_sample(epsilon, x, slope, dim):
    X, y = contaminated(epsilon, x, slope, dim, n=2**14)
    length, c = np.linalg.norm(X, axis=1), krasker_welsch_constant(dim)

    def score(beta):
        r = y - beta * X[:, 0]
        scale = optimize.brentq(lambda s: biweight(r / (1.547645 * s)).mean() - 0.5, 0.01, 1e6)
        return np.mean(np.clip(r / scale * length, -c, c) * X[:, 0] / length)

    ours = rx.bias.curve("krasker_welsch", epsilon, x, slope, dim=dim)
    assert ours == pytest.approx(optimize.brentq(score, 0, slope), rel=0.015)


def test_krasker_welsch_matches_the_estimator_where_the_point_spares_the_covariance():
    fit = rx.gm_regression(*contaminated(0.1, 1, 1), kind="krasker_welsch", fit_intercept=False)
    assert rx.bias.curve("krasker_welsch", 0.1, 1, 1, dim=1) == pytest.approx(fit.coef[0], rel=0.05)


@pytest.mark.parametrize(
    "epsilon", [0.15, *(pytest.param(e, marks=pytest.mark.slow) for e in (0.002, 0.1, 0.3, 0.45))]
)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("s_regression", {}),
        ("mm_regression", {}),
        ("mm_regression", {"minimum": "global"}),
        ("krasker_welsch", {"dim": 1}),
    ],
)
def test_maximum_tops_the_curve_and_is_attained(name, options, epsilon):
    worst = rx.bias.maximum(name, epsilon, **options)
    x, slope = worst.at
    attained = rx.bias.curve(name, epsilon, x, slope * (1 - 1e-4), **options)
    if np.isinf(worst.bias):
        assert attained > 1e8
        return
    assert attained == pytest.approx(worst.bias, rel=5e-3)
    leverages = np.geomspace(0.2, 200, 40)[:, None]
    slopes = (1.5 * worst.bias + 30 / leverages) * np.linspace(0, 1, 100)
    assert rx.bias.curve(name, epsilon, leverages, slopes, **options).max() <= worst.bias * 1.0001


@pytest.mark.parametrize("name", ["s_regression", "mm_regression"])
def test_bias_is_infinite_from_the_breakdown_point(name):
    bias = rx.bias.maximum(name, [0.249, 0.25], breakdown=0.25).bias
    assert 5 < bias[0] < bias[1] == np.inf


def test_little_contamination_gives_the_gross_error_sensitivity():
    c, dim = krasker_welsch_constant(2), 2
    slope = stats.chi(dim).expect(lambda d: d**2 * (2 * stats.norm.cdf(c / d) - 1)) / dim
    bias = rx.bias.maximum("krasker_welsch", 1e-5, dim=dim).bias
    assert bias / 1e-5 == pytest.approx(c / slope, rel=5e-3)


def test_table_1():
    sensitivity = SCRIPT["sensitivity"]
    np.testing.assert_allclose(sensitivity("s_regression"), SCRIPT["PRINTED_MM"], atol=0.11)
    for dim, printed in SCRIPT["PRINTED_KRASKER_WELSCH"].items():
        # The paper does not print its constants. Its rows suit these efficiencies, not 0.95.
        efficiency = {1: 0.9524, 2: 0.9599, 3: 0.956, 5: 0.951, 10: 0.9489}[dim]
        ours = sensitivity("krasker_welsch", dim=dim, efficiency=efficiency)
        np.testing.assert_allclose(ours, printed, rtol=0.03)


@pytest.mark.slow
def test_the_manual_shows_what_the_script_prints(capsys):
    SCRIPT["main"]()
    assert capsys.readouterr().out in (ROOT / "docs" / "bias.md").read_text(encoding="utf-8")
