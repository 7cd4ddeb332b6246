"""What every result offers, and the errors for bad arguments."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers.catalogue import contaminated, every

TABLE = contaminated((2, 3, 30, 3))
X, Y = TABLE[..., :2], TABLE[..., 2]


def test_stack_axes_broadcast_and_index():
    fits = rx.mm_regression(X[:, :1], Y[0])
    assert fits.params.shape == (2, 3, 3)
    alone = rx.mm_regression(X[1, 0], Y[0, 2])
    for selected in (fits[1, 2], fits[1][2], fits[..., 2][-1], fits[np.array([1])][0, 2]):
        assert_allclose(selected.params, alone.params)
        assert_allclose(selected.initial.scale, alone.initial.scale)
    assert [len(part) for part in fits] == [3, 3]
    with pytest.raises(TypeError, match="not a stack"):
        alone[0]
    with pytest.raises(IndexError):
        fits[2]


def test_regression_fields_agree():
    fit = rx.mm_regression(X, Y)
    assert_allclose(fit.fitted, fit.intercept[..., None] + (X @ fit.coef[..., None])[..., 0])
    assert_allclose(fit.predict(X), fit.fitted)
    assert_allclose(fit.residuals, Y - fit.fitted)
    u = fit.residuals / fit.scale[..., None] / rx.tuning_constant(efficiency=0.95)
    assert_allclose(fit.weights, np.maximum(1 - u**2, 0) ** 2, atol=1e-9)
    assert not (fit.outliers(simultaneous=True) & ~fit.outliers()).any()


def test_scatter_fields_agree():
    fit = rx.mm_covariance(TABLE)
    centred = TABLE - fit.location[..., None, :]
    assert_allclose(fit.distances**2, np.sum(centred @ np.linalg.inv(fit.covariance) * centred, -1))
    assert_allclose(fit.mahalanobis(TABLE), fit.distances)
    assert_allclose(np.linalg.slogdet(fit.covariance)[1], fit.initial.objective)
    # At a minimum, the estimate is the mean and the shape under its own weights.
    one = fit[0, 0]
    assert_allclose(one.location, np.average(TABLE[0, 0], axis=0, weights=one.weights), atol=1e-7)
    ratios = one.covariance / np.cov(TABLE[0, 0].T, aweights=one.weights)
    assert_allclose(ratios, ratios[0, 0], rtol=1e-6)


def test_results_are_frozen_and_print_briefly():
    fits = rx.s_covariance(TABLE)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fits.location = 0
    assert repr(fits) == "ScatterFit(S, n=30, p=3, stack=(2, 3): 6 OK)"
    assert len(repr(rx.mm_regression(X[0, 0], Y[0, 0]))) < 120


def test_seeds():
    def lms(rng):
        return rx.lms_regression(X, Y, n_subsamples=5, reweight=False, rng=rng).params

    assert_array_equal(lms(3), lms(np.random.default_rng(3)))
    assert not np.array_equal(lms(3), lms(4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rx.mm_regression(X, Y[..., 1:]), "X has 30 rows"),
        (lambda: rx.mm_regression(X, Y[:, :2]), "do not broadcast"),
        (lambda: rx.mm_regression(X, Y, breakdown=0.6), "at most 0.5"),
        (lambda: rx.mm_regression(X, Y, efficiency=0.2), "attainable range"),
        (lambda: rx.mm_regression(X, Y, loss="huber"), "unbounded"),
        (lambda: rx.mm_regression(X, Y, initial="ols"), "initial must be one of"),
        (lambda: rx.mm_regression(X, Y, nan_policy="drop"), "nan_policy must be"),
        (lambda: rx.s_regression(X, Y, loss="rocke"), "scatter only"),
        (lambda: rx.s_regression(X, Y, n_subsamples=0), "at least 1"),
        (lambda: rx.s_covariance([[1, 2], [3]]), "not rectangular"),
        (lambda: rx.mm_covariance(X, efficiency=0.9, shape_efficiency=0.9), "not both"),
        (lambda: rx.mcd(X).mahalanobis(TABLE), "3 columns"),
        (lambda: rx.mcd(X).outliers(97.5), "between 0 and 1"),
        (lambda: rx.configure(n_threads=0), "at least 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@every()
def test_no_stage_of_a_fit_shares_the_callers_memory(estimator):
    table = contaminated((40, 3))
    data = (table[:, :2].copy(), table[:, 2].copy()) if estimator.is_regression else (table,)
    fit = estimator(*data)
    while fit is not None:
        arrays = [x for x in vars(fit).values() if isinstance(x, np.ndarray)]
        assert not any(np.shares_memory(x, given) for x in arrays for given in data)
        fit = fit.initial
