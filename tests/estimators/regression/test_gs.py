"""Generalized S regression, against its definition written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import robust_xp as rx
from robust_xp._estimators.regression.gs import gs_tuning
from tests.helpers.catalogue import contaminated

BIWEIGHT = rx.losses.Biweight()


def pair_scale(slope, x, y):
    n, c = len(y), gs_tuning(BIWEIGHT, 0.5)[0]
    i, j = np.triu_indices(n, 1)
    gaps, h = y[i] - y[j] - slope * (x[i] - x[j]), n / 2 + 1
    kept = h * (h - 1) / 2
    return optimize.brentq(
        lambda s: np.sum(np.clip(1 - (gaps / c / s) ** 2, 0, None) ** 3) - kept, 1e-9, 1e3
    )


def test_published_constants():
    c, efficiency = gs_tuning(BIWEIGHT, 0.5)
    assert_allclose([c, efficiency], [0.9958, 0.684], atol=5e-4)


@pytest.mark.parametrize(("n", "share"), [(12, 0), (25, 0.2), (40, 0.4), (150, 0.3)])
def test_no_slope_has_a_smaller_scale(n, share):
    x, y = contaminated((n, 2), seed=n, share=share).T
    fit = rx.gs_regression(x, y)
    assert_allclose(fit.objective, pair_scale(fit.coef[0], x, y), rtol=1e-8)
    slopes = np.r_[np.linspace(-5, 5, 51), fit.coef - 1e-3, fit.coef + 1e-3]
    assert fit.objective <= min(pair_scale(slope, x, y) for slope in slopes)


@pytest.mark.slow
def test_efficiency():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1000, 4)), rng.normal(size=(150, 1000))
    design = np.c_[np.ones(1000), X]
    classical = np.linalg.lstsq(design, y.T)[0].T
    # Least squares is independent of its difference from any equivariant fit.
    excess = np.mean(((rx.gs_regression(X, y).coef - classical[:, 1:]) @ X.T) ** 2) * 1000 / 4
    assert 1 / (1 + excess) == pytest.approx(0.68, abs=0.06)


def test_ratings_that_tie_in_groups_get_their_own_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(rx.FitWarning, match="tie in groups"):
        rx.gs_regression(rng.normal(size=90), np.arange(90) % 3)


def test_limit():
    with pytest.raises(ValueError, match="limit is 2,000 rows"):
        rx.gs_regression(np.arange(1e6), np.arange(1e6))
