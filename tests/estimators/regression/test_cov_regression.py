"""Regression from a robust covariance, against its defining formulas."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from tests.helpers.catalogue import contaminated

TABLE = contaminated((80, 3)) + np.array([3, -2, 1])
X, Y = TABLE[:, :2], TABLE[:, 2]


@pytest.mark.parametrize(
    "scatter",
    [
        rx.s_covariance,
        rx.mm_covariance,
        rx.mcd,
        functools.partial(rx.mve, reweight=False),
        rx.stahel_donoho,
        lambda table: rx.m_covariance(table, kind="tyler"),
    ],
)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_partitioned_covariance(scatter, fit_intercept):
    joint = scatter(TABLE)
    m = joint.location
    S = joint.covariance + (not fit_intercept) * np.outer(m, m)
    slopes = np.linalg.solve(S[:2, :2], S[:2, 2])
    fit = rx.cov_regression(X, Y, scatter=scatter, fit_intercept=fit_intercept)
    assert_allclose(fit.coef, slopes)
    assert_allclose(fit.intercept, fit_intercept * (m[2] - slopes @ m[:2]))
    assert_allclose(fit.scale**2, S[2, 2] - slopes @ S[:2, :2] @ slopes)
    assert_allclose(fit.initial.covariance, joint.covariance)
    assert_allclose(fit.weights, joint.weights)


def test_options_reach_the_scatter_estimator():
    fit = rx.cov_regression(X, Y, loss="optimal", breakdown=0.25)
    assert_allclose(fit.objective, rx.s_covariance(TABLE, loss="optimal", breakdown=0.25).objective)
    with pytest.raises(ValueError, match="no option loss"):
        rx.cov_regression(X, Y, scatter=rx.mcd, loss="optimal")
    with pytest.raises(TypeError, match="must be a function"):
        rx.cov_regression(X, Y, scatter="mcd")


def test_a_column_tied_in_most_rows_is_named():
    tied = np.c_[X, np.arange(80) % 4 == 0]
    with pytest.warns(rx.FitWarning, match="column 2"):
        assert rx.cov_regression(tied, Y).status == rx.Status.SINGULAR


def test_a_constant_column_is_named_even_without_an_intercept():
    with pytest.raises(ValueError, match=r"constant in column 0.*fit_intercept=True"):
        rx.cov_regression(np.c_[np.ones(80), X], Y, fit_intercept=False)
