"""Levels and coverage of the default and clustered errors, by simulation."""

import numpy as np
import pytest

import robust_xp as rx
from tests.helpers.backends import host
from tests.helpers.catalogue import quietly

DESIGNS = {
    "five rows a coefficient": lambda rng: rng.normal(size=(500, 30, 5)),
    "skewed": lambda rng: rng.lognormal(size=(500, 25, 4)),
    "three against fifty": lambda rng: (np.arange(53) < 3)[:, None] * 1.0,
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", ["mm", "smdm", "m", "lad", "lts"])
def test_tests_and_intervals_hold_their_level(name, design):
    rng = np.random.default_rng(0)
    X = DESIGNS[design](rng)
    y, new = rng.standard_t(4, size=(2, 500, X.shape[-2]))
    fit = quietly(getattr(rx, f"{name}_regression"), X, y)
    assert 0.01 < np.mean(fit.pvalues[:, 1:] < 0.05) < 0.08
    assert np.mean(fit.test(np.eye(X.shape[-1] + 1)[1:]).pvalue < 0.05) < 0.1
    ends = fit.predict_interval(X, kind="prediction")
    assert 0.92 < np.mean((ends[..., 0] < new) & (new < ends[..., 1])) < 0.99


@pytest.mark.parametrize("name", ["mm", "m", "lad"])
def test_errors_follow_the_true_spread_under_unequal_variances(name):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(600, 300, 3))
    y = rng.normal(size=(600, 300)) * (0.5 + np.abs(X[..., 0]))
    fit = quietly(getattr(rx, f"{name}_regression"), X, y)
    np.testing.assert_allclose(fit.stderr.mean(axis=0), fit.params.std(axis=0), rtol=0.1)


@pytest.mark.parametrize("design", ["skewed", "group"])
@pytest.mark.parametrize("name", ["mm", "m"])
def test_large_errors_at_high_leverage_keep_the_level(name, design):
    rng = np.random.default_rng(5)
    if design == "skewed":
        x = rng.lognormal(size=(600, 300))
        y = rng.normal(size=x.shape) * np.sqrt(x)
    else:
        x = np.tile(np.arange(100) < 20, (1500, 1)) * 1.0
        y = rng.normal(size=x.shape) * (1 + 2 * x)
    fit = quietly(getattr(rx, f"{name}_regression"), x[..., None], y)
    assert 0.025 < np.mean(fit.pvalues[:, 1] < 0.05) < 0.09
    assert np.median(fit.stderr[:, 1]) == pytest.approx(fit.params[:, 1].std(), rel=0.2)


def noisy_minority(rng, size, columns):
    X = rng.normal(size=(1000, 100, columns))
    X[..., 0] = np.arange(100) < size
    return X, 1 + 2 * X[..., 0]


def proportional(rng):
    X = rng.lognormal(size=(1000, 50, 1))
    return X, X[..., 0]


@pytest.mark.parametrize(
    "draw",
    [lambda rng: noisy_minority(rng, 5, 1), lambda rng: noisy_minority(rng, 10, 3), proportional],
    ids=["5 of 100", "10 of 100 with covariates", "proportional"],
)
def test_a_few_noisy_rows_of_high_leverage_keep_the_level(draw):
    rng = np.random.default_rng(7)
    X, spreads = draw(rng)
    fit = quietly(rx.mm_regression, X, rng.normal(size=spreads.shape) * spreads)
    assert np.mean(fit.pvalues[:, 1] < 0.05) < 0.1


def test_moderate_outliers_cost_little_power():
    rng = np.random.default_rng(8)
    X, errors = rng.normal(size=(1000, 30, 2)), rng.normal(size=(1000, 30))
    errors[:, :6] += 8
    fit = quietly(rx.mm_regression, X, 0.75 * X[..., 0] + errors)
    assert np.mean(fit.pvalues[:, 1] < 0.05) > 0.7
    assert np.mean(fit.pvalues[:, 2] < 0.05) < 0.06


def test_the_rats_of_the_shock_experiment_learn():
    """The data of Example 4.1 in Maronna et al., Robust Statistics."""
    times = [11.4, 11.9, 7.1, 14.2, 5.9, 6.1, 5.4, 3.1, 5.7, 4.4, 4.0, 2.8, 2.6, 2.4, 5.2, 2.0]
    assert quietly(rx.mm_regression, np.arange(16), times).pvalues[1] < 0.01


@pytest.mark.parametrize("efficiency", [0.7, 0.85])
def test_a_less_efficient_fit_keeps_the_level(efficiency):
    table = np.random.default_rng(9).normal(size=(500, 30, 6))
    fit = quietly(rx.mm_regression, table[..., 1:], table[..., 0], efficiency=efficiency)
    assert np.mean(fit.test(np.eye(6)[1:]).pvalue < 0.05) < 0.07


def test_a_trend_of_the_spread_is_found_alike_on_every_backend_and_with_counts(backend):
    if backend.name == "jax":
        pytest.skip("It compiles for too long, and other tests trace the same code.")
    rng = np.random.default_rng(6)
    X, counts = rng.uniform(size=(80, 2)), rng.integers(1, 3, 80)
    y, rows = rng.normal(size=80) * (0.1 + X[:, 0]), np.repeat(np.arange(80), counts)
    expected = rx.m_regression(X[rows] @ [[1, 2], [-3, 1e3]], y[rows]).stderr[0]
    X, y, counts = (backend.array(x) for x in (X, y, counts * 1.0))
    found = host(rx.m_regression(X, y, freq_weights=counts).stderr)[0]
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("sizes", [[10] * 6, [4, 4, 6, 6, 8, 8, 10, 12, 20, 30], [5] * 30])
def test_clustered_errors_hold_their_level(sizes):
    rng, groups = np.random.default_rng(2), np.repeat(np.arange(len(sizes)), sizes)
    shared = rng.normal(size=(800, len(sizes), 3))[:, groups]
    table = shared + rng.normal(size=shared.shape) * [0, 1, 1]
    fit = quietly(rx.mm_regression, table[..., :2], table[..., 2])
    sizes = [np.mean(fit.test(x, groups=groups).pvalue < 0.05) for x in ("x0", "x1", "x0, x1")]
    assert max(sizes) < 0.08
    assert min(sizes[:2]) > 0.015
    assert np.mean(fit.pvalues[:, 1] < 0.05) > 0.15


def test_the_deviance_test_holds_its_level():
    table = np.random.default_rng(3).normal(size=(600, 30, 6))
    fits = [quietly(rx.mm_regression, table[..., 1:p], table[..., 0]) for p in (2, 6)]
    assert 0.02 < np.mean(quietly(rx.compare, *fits, test="deviance").pvalue < 0.05) < 0.1


def test_few_rows_are_called_rough_and_bad_options_are_refused():
    X = np.random.default_rng(4).normal(size=(15, 3))
    fit = rx.mm_regression(X[:, :2], X[:, 2])
    assert "rough" not in str(fit.summary())
    assert "rough" in str(rx.mm_regression(X[1:, :2], X[1:, 2]).summary())
    for options, message in [
        ({"kind": "hc3"}, "kind must be"),
        ({"kind": "cluster"}, "need groups"),
        ({"groups": [1] * 15}, "two groups"),
        ({"kind": "iid", "groups": range(15)}, "ignored"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.summary(**options)
