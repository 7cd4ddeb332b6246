"""Regression of several responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers import backends
from tests.helpers.backends import host
from tests.helpers.catalogue import contaminated, quietly

TABLE = contaminated((3, 60, 5), seed=3)
X, Y = TABLE[0, :, :2], TABLE[0, :, 2:]


def fitted(table, **options):
    return rx.multivariate_regression(table[..., :2], table[..., 2:], **options)


@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"scatter": rx.mcd}])
def test_one_response_is_cov_regression(options):
    fit, wanted = (
        f(X, Y[:, -1], **options) for f in (rx.multivariate_regression, rx.cov_regression)
    )
    for name in ("params", "scale", "residuals", "stderr", "pvalues"):
        assert_allclose(getattr(fit, name)[..., 0], getattr(wanted, name), rtol=1e-8, atol=1e-12)
    assert_array_equal(fit.outliers(), wanted.outliers())


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_it_is_the_partition_of_the_joint_scatter(fit_intercept):
    fit, joint = fitted(TABLE[0], fit_intercept=fit_intercept), rx.s_covariance(TABLE[0])
    S = joint.covariance + (not fit_intercept) * np.outer(joint.location, joint.location)
    coef = np.linalg.solve(S[:2, :2], S[:2, 2:])
    errors = S[2:, 2:] - S[2:, :2] @ coef
    assert_allclose(fit.coef, coef)
    assert_allclose(fit.intercept, fit_intercept * (joint.location[2:] - joint.location[:2] @ coef))
    assert_allclose(fit.residual_covariance, errors)
    assert_allclose(fit.predict(X) + fit.residuals, Y)
    assert_allclose(
        fit.distances**2, np.sum(fit.residuals @ np.linalg.inv(errors) * fit.residuals, 1)
    )


def test_mixing_the_responses_mixes_the_coefficients():
    mixing = np.array([[2, 0.7, 0], [-1, 0.4, 3], [0.2, 0, 1]]) * [1e9, 1, 1e-9]
    fit, mixed = fitted(TABLE[0]), rx.multivariate_regression(X, Y @ mixing)
    assert_allclose(mixed.params, fit.params @ mixing, rtol=1e-5)
    assert_allclose(mixed.distances, fit.distances, rtol=1e-5)


def test_finds_a_row_that_is_odd_only_in_combination():
    x, shared, own = np.random.default_rng(0).normal(size=(3, 200))
    responses = np.c_[x + shared, x + shared + 0.1 * own]
    responses[0] = x[0] + np.array([1, -1])
    assert rx.multivariate_regression(x, responses).outliers(0.999)[0]
    assert not rx.mm_regression(x, responses.T).outliers()[:, 0].any()


@pytest.mark.parametrize(("n", "p", "q"), [(20, 1, 2), (30, 1, 6), (40, 6, 2), (200, 2, 3)])
@pytest.mark.parametrize("scatter", [None, rx.mcd, rx.covariance])
def test_share_of_clean_rows_flagged(n, p, q, scatter):
    table = np.random.default_rng(n).normal(size=(4000 // n, n, p + q))
    fit = quietly(rx.multivariate_regression, table[..., :p], table[..., p:], scatter=scatter)
    assert 0.01 < fit.outliers().mean() < (0.06 if scatter is rx.mcd else 0.045)  # as documented


def test_missing_values_and_bad_members():
    table = TABLE.copy()
    table[0, 7, 3], table[1, :, 1] = np.inf, table[1, :, 0]
    with pytest.raises(ValueError, match="row 7"):
        fitted(table[0])
    fits = quietly(fitted, table)
    assert list(fits.status) == [rx.Status.NON_FINITE, rx.Status.SINGULAR, rx.Status.OK]
    assert np.isnan(fits.params[:2]).all()
    assert_allclose(fits[2].stderr, fitted(table[2]).stderr)
    omitted, deleted = fitted(table[0], nan_policy="omit"), fitted(np.delete(table[0], 7, 0))
    assert_allclose(omitted.conf_int(), deleted.conf_int(), rtol=1e-6)
    assert np.isnan(omitted.residuals[7]).all() and not omitted.outliers()[7]


@pytest.mark.parametrize(("dtype", "huge"), [("f8", 1e300), ("f4", 1e30)])
@pytest.mark.parametrize("column", [0, 3])
def test_one_huge_value(dtype, huge, column):
    fits = []
    for value in (1e5, huge):
        table = TABLE[0].astype(dtype)
        table[30, column] = value
        fits.append(fitted(table))
    assert_allclose(fits[1].conf_int(), fits[0].conf_int(), atol=2e-3)
    assert fits[1].outliers()[30]


@pytest.mark.parametrize("relation", [[1, 0, 0, 0], [1, 0, 1, 1]])
def test_most_rows_in_an_exact_relation(relation):
    table = contaminated((60, 5), share=0)
    table[10:, 4] = table[10:, :4] @ relation
    with pytest.warns(rx.FitWarning, match="EXACT_FIT"):
        fit = fitted(table)
    assert np.linalg.matrix_rank(fit.residual_covariance, 1e-9) == 2
    assert fit.outliers(0.9999)[:10].all() and not fit.outliers(0.9999)[10:].any()


def test_refusals():
    with pytest.raises(ValueError, match="X and Y together are linearly dependent"):
        rx.multivariate_regression(X, np.c_[Y, 1 - Y.sum(axis=1)])
    with pytest.raises(ValueError, match="columns 0 and 2"):
        rx.multivariate_regression(np.c_[X, X[:, 0]], Y)
    with pytest.raises(ValueError, match="60 rows, but Y has shape"):
        rx.multivariate_regression(X, Y.T)
    with pytest.raises(ValueError, match="at least 7 rows"):
        fitted(TABLE[0, :6])
    with pytest.raises(ValueError, match="limit"):
        rx.multivariate_regression(np.zeros((900, 300)), np.zeros((900, 300)))


def test_frames_groups_pickles_and_monitoring():
    frame = pd.DataFrame(TABLE[0], 100 + np.arange(60), ["a", "b", "u", "v", "w"])
    data = frame[["a", "b"]], frame[["u", "v", "w"]]
    fit = pickle.loads(pickle.dumps(rx.multivariate_regression(*data)))
    table = fit.to_frame().set_index(["response", "term"])
    assert_array_equal(table.loc["v", "b"][:2], [fit.coef[1, 1], fit.stderr[2, 1]])
    assert fit.to_frame("rows").loc[100:105, "outlier"].all()
    assert "w: intercept" in str(fit.summary())
    assert_allclose(fit.predict(frame[["b", "a"]]), fit.fitted)

    groups = rx.by_group(rx.multivariate_regression, *data, groups=np.arange(60) < 25)
    assert_allclose(groups[False].stderr, fitted(TABLE[0, 25:]).stderr, rtol=1e-6)
    assert len(groups.to_frame()) == 18 and "w: b" in str(groups.fits.summary())
    path = rx.monitor(rx.multivariate_regression, *data, breakdown=[0.5, 0.3, 0.02])
    assert_allclose(path.fits[0].params, fit.params)
    assert path.transition == pytest.approx(0.16)


@pytest.mark.parametrize(
    "name", ["strict", "torch", "cupy", pytest.param("jax", marks=pytest.mark.slow)]
)
def test_other_libraries(name):
    wanted = fitted(TABLE)
    with backends.load(name) as backend:
        fit = (pytest.importorskip("jax").jit(fitted) if name == "jax" else fitted)(
            backend.array(TABLE)
        )
        assert backend.owns(fit.params)
        assert_allclose(host(fit.residual_covariance), wanted.residual_covariance, atol=1e-6)
        assert_allclose(host(fit[1].stderr), wanted[1].stderr, rtol=1e-5)
        assert_array_equal(host(fit.outliers()), wanted.outliers())
        if name != "jax":
            assert_allclose(
                host(fitted(backend.array(TABLE[0])).params), wanted.params[0], atol=1e-6
            )
