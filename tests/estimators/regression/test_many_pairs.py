"""The ways not to hold all pairs of rows, against the same estimators on all pairs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp._estimators.regression import gs
from robust_xp._estimators.regression._shared import rank_solver
from tests.helpers.catalogue import quietly

RANKS = [rx.wilcoxon_regression, rx.hbr_regression]
KINDS = ["plain", "heavy_tails", "ratings", "exact", "wild", "omitted", "weights", "no_intercept"]


def case(kind, n):
    rng = np.random.default_rng(n)
    X, e, options = rng.normal(size=(2, n, 2)), rng.normal(size=(2, n)), {}
    if kind == "heavy_tails":
        X, e = X / rng.normal(size=X.shape), e / rng.normal(size=e.shape)
    elif kind == "exact":
        e[:, n // 4 :] = 0
    elif kind == "wild":
        e[:, :5] = 1e9
    elif kind == "omitted":
        e[0, ::3], options = np.nan, {"nan_policy": "omit"}
    elif kind in ("weights", "no_intercept"):
        options = {"freq_weights": rng.integers(0, 4, n), "fit_intercept": kind == "weights"}
    y = X @ [0.3, 1.0] + e
    return (np.round(X), np.round(y), options) if kind == "ratings" else (X, y, options)


def assert_same_fit(found, expected, tolerance=1e-7):
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.objective, expected.objective, rtol=tolerance, atol=tolerance)
    assert_allclose(found.params, expected.params, atol=10 * tolerance)


def on_all_pairs(monkeypatch, estimator, X, y, **options):
    monkeypatch.setattr(rank_solver, "_LEAST_SAVING", np.inf)
    monkeypatch.setattr(gs, "_MOST_ENTRIES", 10**9)
    return quietly(estimator, X, y, **options)


@pytest.mark.parametrize("estimator", RANKS)
@pytest.mark.parametrize("kind", KINDS)
def test_neighbouring_pairs_give_the_minimum_over_all(estimator, kind, monkeypatch):
    X, y, options = case(kind, 200)
    with monkeypatch.context() as patch:
        patch.setattr(rank_solver, "all_pairs", None)  # so that the last resort would fail
        found = quietly(estimator, X, y, **options)
    assert_same_fit(found, on_all_pairs(monkeypatch, estimator, X, y, **options))


@pytest.mark.parametrize("n_rounds", [1, 6])
def test_too_narrow_a_band_is_noticed(n_rounds, monkeypatch):
    X, y, _ = case("heavy_tails", 150)
    monkeypatch.setattr(rank_solver, "_BAND_FACTOR", 0.2)
    monkeypatch.setattr(rank_solver, "_MAX_ROUNDS", n_rounds)
    found = rx.wilcoxon_regression(X, y)
    assert_same_fit(found, on_all_pairs(monkeypatch, rx.wilcoxon_regression, X, y))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "loss"), [(60, "biweight"), (141, "optimal")])
def test_generalized_s_by_lags(kind, n, loss, monkeypatch):
    X, y, options = case(kind, n)
    monkeypatch.setattr(gs, "_MOST_ENTRIES", 0)
    found = quietly(rx.gs_regression, X, y, loss=loss, **options)
    assert_same_fit(found, on_all_pairs(monkeypatch, rx.gs_regression, X, y, loss=loss, **options))


@pytest.mark.parametrize("estimator", [*RANKS, rx.gs_regression])
@pytest.mark.parametrize(
    "library", ["array_api_strict", pytest.param("torch", marks=pytest.mark.slow)]
)
def test_other_libraries(estimator, library, monkeypatch):
    xp = pytest.importorskip(library)
    X, y, _ = case("plain", 151)
    X, y = X[0].astype(np.float32), y[0].astype(np.float32)
    expected = estimator(X, y)
    monkeypatch.setattr(gs, "_MOST_ENTRIES", 0)
    with rx.config_context(compiled=False):
        found = estimator(xp.asarray(X), xp.asarray(y))
    assert_allclose(np.from_dlpack(found.params), expected.params, atol=2e-3)


@pytest.mark.parametrize("estimator", [*RANKS, rx.gs_regression])
def test_the_limit_on_rows_comes_before_any_copy(estimator):
    X = np.broadcast_to(np.int8(1), (10**6, 10**6, 3))  # which no memory could hold
    with pytest.raises(ValueError, match="its limit is 2,000 rows"):
        estimator(X, X[..., 0])
    with pytest.raises(ValueError, match="with 4 columns its limit is 1,414 rows"):
        estimator(X[0, :1500], np.ones(1500), var_weights=np.ones(1500))


def test_the_limit_of_the_repeated_median_comes_before_any_copy():
    X = np.broadcast_to(np.int8(1), (10**6, 10**6, 3))
    with pytest.raises(ValueError, match="its limit is 229 rows"):
        rx.repeated_median_regression(X, X[..., 0])
