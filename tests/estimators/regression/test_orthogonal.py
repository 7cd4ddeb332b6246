"""Orthogonal S regression: its definition, its consistency and its equivariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import robust_xp as rx

C = rx.tuning_constant(breakdown=0.5)


def measured(shape, seed=0, noise=0.5):
    """Rows near the plane y = 1 + sum(x), with errors of one size in every column."""
    rng = np.random.default_rng(seed)
    true = rng.normal(size=shape)
    true[..., -1] = 1 + true[..., :-1].sum(axis=-1)
    return true + noise * rng.normal(size=shape)


def fitted(table, **options):
    return rx.orthogonal_regression(table[..., :-1], table[..., -1], **options)


def distances(fit):
    return np.abs(fit.residuals) / np.sqrt(1 + np.sum(fit.coef**2, axis=-1, keepdims=True))


@pytest.mark.parametrize(
    ("units", "fit_intercept"), [((1, 1), True), ((1, 30), False), ((1e3, 1), True)]
)
def test_no_line_has_a_smaller_scale(units, fit_intercept):
    table = measured((30, 2)) * units
    table[:6] += 8 * np.multiply(units, [1, -1])

    def scale(line):
        r = table @ [np.cos(line[0]), np.sin(line[0])] / min(units) - line[1] * fit_intercept
        spare = len(r) - 1 - fit_intercept
        return optimize.brentq(
            lambda s: np.sum(1 - np.clip(1 - (r / s / C) ** 2, 0, None) ** 3) - spare / 2,
            1e-6,
            1e6,
            xtol=1e-14,
        )

    fit = fitted(table, fit_intercept=fit_intercept)
    own = np.arctan2(1, -fit.coef[0]), fit.intercept / np.hypot(1, fit.coef[0]) / min(units)
    assert_allclose(fit.objective, scale(own) * min(units), rtol=1e-8)
    for start in [own, (0.7, 0)]:
        found = optimize.minimize(scale, start, method="Nelder-Mead")
        assert fit.objective <= found.fun * min(units) * (1 + 1e-9)


def test_consistent_where_other_regressions_shrink():
    table = measured((30_000, 3))
    fit = fitted(table)
    assert_allclose(fit.params, 1, atol=0.04)
    assert_allclose(fit.objective, 0.5, rtol=0.02)
    assert_allclose(rx.mm_regression(table[:, :2], table[:, 2]).coef, 0.8, atol=0.02)


def test_rotations_shifts_and_a_common_unit():
    table = measured((5, 60, 3), noise=0.2)
    table[:, :10] += [3, 0, -5]
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    fit, moved = fitted(table), fitted(1e7 * (table @ rotation + [5, -3, 100]))
    assert_allclose(distances(moved) / 1e7, distances(fit), atol=1e-6)
    assert_allclose(moved.objective / 1e7, fit.objective, rtol=1e-9)
    assert_array_equal(moved.outliers(), fit.outliers())


def test_resists_scattered_outliers():
    table = measured((10, 200, 3), noise=0.1)
    table[:, :80] = 10 * np.random.default_rng(1).normal(size=(10, 80, 3))
    assert_allclose(fitted(table).params, 1, atol=0.15)


def test_a_vertical_hyperplane_has_no_coefficients():
    table = measured((60, 3))
    table[:45, 1] = 2
    with pytest.warns(rx.FitWarning, match="SINGULAR.*column 1"):
        fit = fitted(table)
    assert np.isnan(fit.params).all()
