"""LTS, LMS, MCD and MVE against brute force and their definitions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robust_xp as rx


def subsets(n, size):
    return np.array(list(itertools.combinations(range(n), size)))


def heavy_tailed(*shape):
    return np.random.default_rng(4).standard_t(2, size=shape)


@pytest.mark.parametrize(("breakdown", "h"), [(0.5, 9), (0.25, 11)])
def test_lts_equals_brute_force(breakdown, h):
    table = heavy_tailed(20, 14, 3)
    rows = np.concatenate([np.ones((20, 14, 1)), table], axis=-1)[:, subsets(14, h)]
    least = (np.linalg.qr(rows, mode="r")[..., -1, -1] ** 2).min(axis=1)
    fit = rx.lts_regression(table[..., :2], table[..., 2], breakdown=breakdown, reweight=False)
    assert_allclose(fit.objective, least, rtol=1e-9)
    assert_array_equal(fit.weights.sum(axis=-1), h)


@pytest.mark.parametrize(("breakdown", "h"), [(0.5, 9), (0.25, 11)])
def test_mcd_equals_brute_force(breakdown, h):
    X = heavy_tailed(20, 14, 3)
    rows = X[:, subsets(14, h)]
    rows = rows - rows.mean(axis=-2, keepdims=True)
    least = np.linalg.slogdet(rows.mT @ rows / (h - 1))[1].min(axis=1)
    assert_allclose(rx.mcd(X, breakdown=breakdown, reweight=False).objective, least, atol=1e-9)


def test_lms_is_near_the_exact_line():
    x, y = heavy_tailed(2, 20, 21)
    first, second = subsets(21, 2).T
    slopes = (y[:, first] - y[:, second]) / (x[:, first] - x[:, second])
    # The best line has the slope of two points, and is centred in the shortest band of h = 12.
    offsets = np.sort(y[:, None] - slopes[..., None] * x[:, None])
    least = ((offsets[..., 11:] - offsets[..., :-11]).min(axis=(1, 2)) / 2) ** 2
    fit = rx.lms_regression(x[..., None], y, reweight=False)
    assert_allclose(fit.objective, np.sort(fit.residuals**2)[:, 11])
    assert (fit.objective >= least * (1 - 1e-9)).all()
    assert np.median(fit.objective / least) < 1.02


def test_mve_is_no_larger_than_the_best_ellipsoid_of_a_subset():
    X, h = heavy_tailed(10, 20, 2), 11

    def log_volume(location, covariance):
        centred = X[:, None] - location[..., None, :]
        squares = np.sum(centred @ np.linalg.inv(covariance) * centred, axis=-1)
        return np.linalg.slogdet(covariance)[1] + 2 * np.log(np.sort(squares)[..., h - 1])

    rows = X[:, subsets(20, 3)]
    centred = rows - rows.mean(axis=-2, keepdims=True)
    fit = rx.mve(X, reweight=False)
    assert_allclose(fit.objective, log_volume(fit.location[:, None], fit.covariance[:, None])[:, 0])
    best = log_volume(rows.mean(axis=-2), centred.mT @ centred).min(axis=1)
    assert (fit.objective <= best + 1e-9).all()


@pytest.mark.parametrize("function", [rx.lts_regression, rx.lms_regression])
def test_reweighting_is_least_squares_on_the_rows_kept(function):
    hbk = rx.datasets.hbk()
    fit = function(hbk.X, hbk.y)
    kept = fit.weights == 1
    assert not kept[:10].any() and kept[10:].mean() > 0.9
    assert_array_equal(
        kept, fit.initial.residuals**2 <= stats.chi2.ppf(0.975, 1) * fit.initial.scale**2
    )
    assert_allclose(fit.params, np.linalg.lstsq(np.c_[np.ones(75), hbk.X][kept], hbk.y[kept])[0])


@pytest.mark.parametrize("function", [rx.mcd, rx.mve])
def test_reweighting_is_the_moments_of_the_rows_kept(function):
    X = rx.datasets.hbk().X
    fit = function(X)
    kept = fit.weights == 1
    assert not kept[:14].any()
    assert_allclose(fit.location, X[kept].mean(axis=0))
    assert_allclose(fit.correlation, np.corrcoef(X[kept].T))


def test_tied_rows_still_give_exactly_h():
    table = np.random.default_rng(0).integers(12, size=(30, 41, 2))
    assert_array_equal(rx.mcd(table, reweight=False).weights.sum(axis=-1), 22)
    fit = rx.lts_regression(table[..., :1], table[..., 1], reweight=False)
    assert_array_equal(fit.weights.sum(axis=-1), 22)


def test_many_rows_end_at_a_fixed_point():
    table = heavy_tailed(6000, 4)
    fit = rx.lts_regression(table[:, :3], table[:, 3], reweight=False)
    kept = np.argsort(fit.residuals**2)[:3002]
    design = np.c_[np.ones(6000), table[:, :3]]
    assert_allclose(fit.params, np.linalg.lstsq(design[kept], table[kept, 3])[0], atol=1e-9)
