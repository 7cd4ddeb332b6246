"""The check that unequal spread invalidates a test, and Hausman's warning of it."""

import numpy as np
import pytest

import robust_xp as rx
from robust_xp._backend import on_input_device
from robust_xp._checks.unequal_spread import UNEQUAL_SPREAD, spread_varies, unequal_spread
from tests.helpers.backends import host
from tests.helpers.catalogue import quietly


def v_shaped(count):
    """A spread that grows with the size of the second predictor, which no linear trend follows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 60, 3))
    return X, rng.normal(size=(count, 60)) * (0.2 + np.abs(X[..., 1]))


def test_it_marks_the_coefficient_whose_test_rejects_too_often():
    fit = quietly(rx.mm_regression, *v_shaped(1000))
    found, rejects = unequal_spread(fit._record), fit.pvalues[:, 2] < 0.05
    assert np.mean(rejects & ~found.flag) < min(0.1, 0.8 * np.mean(rejects))
    assert np.mean(found.coefficient[found.flag] == 2) > 0.9
    assert found.ratio[found.flag].min() > 1.1
    assert "column 1" in UNEQUAL_SPREAD.message(fit[int(np.argmax(found.flag))]._record)


@pytest.mark.parametrize(("predictors", "outliers"), [("normal", 4), ("lognormal", 0)])
def test_clean_fits_are_seldom_marked(predictors, outliers):
    rng = np.random.default_rng(1)
    X, y = getattr(rng, predictors)(size=(1000, 40, 3)), rng.normal(size=(1000, 40))
    y[:, :outliers] += 8
    assert np.mean(unequal_spread(quietly(rx.mm_regression, X, y)._record).flag) < 0.02


def test_counts_units_and_backends_change_nothing(backend):
    if backend.name == "jax":
        pytest.skip("The next test traces it.")
    X, y = v_shaped(6)
    counts = np.random.default_rng(2).integers(1, 3, 60)
    rows = np.repeat(np.arange(60), counts)
    expected = unequal_spread(rx.m_regression(1e3 * X[:, rows], y[:, rows] / 7)._record)
    X, y, counts = (backend.array(x) for x in (X, y, counts * 1.0))
    fit = rx.m_regression(X, y, freq_weights=counts)
    found = on_input_device(lambda fit: unequal_spread(fit._record))(fit)
    assert expected.flag.any()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(host(ours), theirs, rtol=1e-4)


@pytest.mark.slow
def test_it_runs_under_jit():
    jax = pytest.importorskip("jax")
    X, y = v_shaped(6)
    expected = unequal_spread(rx.m_regression(X, y)._record)
    found = jax.jit(lambda X, y: unequal_spread(rx.m_regression(X, y)._record))(X, y)
    np.testing.assert_array_equal(found.flag, expected.flag)
    np.testing.assert_allclose(found.ratio, expected.ratio, rtol=1e-2)


@pytest.mark.parametrize("n_noisy", [5, 20])
def test_hausman_seldom_rejects_unwarned_under_unequal_spread(n_noisy):
    x = np.arange(100) < n_noisy
    fit = quietly(
        rx.mm_regression, x, np.random.default_rng(3).normal(size=(400, 100)) * (1 + 2 * x)
    )
    with pytest.warns(rx.FitWarning, match=r"In \d+ of the \d+ fits that reject"):
        rejects = rx.hausman(fit).pvalue < 0.05
    varies = spread_varies(fit._record)
    assert np.mean(rejects & ~varies) < 0.06
    with pytest.warns(rx.FitWarning, match="spread"):
        rx.hausman(fit[int(np.argmax(rejects & varies))])
