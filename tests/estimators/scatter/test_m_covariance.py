"""M-estimators of scatter, against their equations and Maronna and Yohai's table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robust_xp as rx

KINDS = [{"kind": "cauchy"}, {"kind": "student", "df": 6.5}, {"kind": "tyler"}]
every_kind = pytest.mark.parametrize("options", KINDS, ids=lambda options: options["kind"])


def heavy_tailed(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return 3 + rng.standard_t(2, (n, p)) @ rng.normal(size=(p, p))


def test_cauchy_gives_the_bushfire_table():
    squares = rx.m_covariance(rx.datasets.bushfire().X).distances ** 2
    order = np.argsort(squares)[-17:]
    cases = [29, 30, 13, 34, 33, 36, 37, 35, 38, 31, 12, 32, 11, 7, 10, 8, 9]
    assert_array_equal(order + 1, cases)
    printed = [9.3, 9.4, 9.8, 10.8, 10.9, 11.1, 11.4, 11.4, 11.8, 14.4, 16.7, 21.3, 34.6, 39.8]
    normalised = 5 * stats.f.median(5, 33) * squares[order] / np.median(squares)
    # Cases 12 and 13 are printed 2.5% above the converged likelihood's, and the rest within 1.5%.
    assert_allclose(normalised, [*printed, 41.5, 102.3, 109.2], rtol=0.03)


@pytest.mark.parametrize("df", [1, 4, 30])
@pytest.mark.parametrize("p", [1, 3])
def test_student_maximises_the_likelihood(df, p):
    X = heavy_tailed(80, p)
    fit = rx.m_covariance(X, kind="student", df=df, consistency=False)

    def likelihood(location, scatter):
        return stats.multivariate_t(location, scatter, df).logpdf(X).sum()

    best, rng = likelihood(fit.location, fit.covariance), np.random.default_rng(1)
    for _ in range(20):
        change = np.eye(p) + 1e-5 * rng.normal(size=(p, p))
        assert likelihood(fit.location + 1e-5 * rng.normal(size=p), fit.covariance) < best
        assert likelihood(fit.location, change @ fit.covariance @ change.T) < best
    assert_allclose(fit.weights, df / (df + fit.distances**2))


def test_cauchy_is_student_with_one_degree_of_freedom():
    X = heavy_tailed(20, 3)
    assert_allclose(
        rx.m_covariance(X, kind="student", df=1).covariance, rx.m_covariance(X).covariance
    )


def test_student_tends_to_the_classical_estimate():
    X = np.random.default_rng(0).normal(size=(5000, 3))
    fit = rx.m_covariance(X, kind="student", df=1e9)
    assert_allclose(fit.location, X.mean(axis=0), atol=1e-8)
    assert_allclose(fit.covariance, np.cov(X.T), rtol=2e-3)


def test_tyler_makes_the_directions_spherical():
    X = heavy_tailed(2000, 4)
    fit = rx.m_covariance(X, kind="tyler")
    scores = np.linalg.solve(np.linalg.cholesky(fit.covariance), (X - fit.location).T)
    directions = scores / np.linalg.norm(scores, axis=0)
    assert_allclose(directions.mean(axis=1), 0, atol=1e-8)
    assert_allclose(4 * directions @ directions.T / 2000, np.eye(4), atol=1e-8)
    assert_allclose(np.median(fit.distances**2), stats.chi2.median(4), rtol=0.01)


@pytest.mark.parametrize("n", [2000, 2001])
def test_tyler_of_one_column_is_the_median_and_the_mad(n):
    x = np.random.default_rng(0).exponential(size=n)
    fit = rx.m_covariance(x, kind="tyler")
    assert_allclose(fit.location, np.median(x))
    assert_allclose(fit.covariance**0.5, stats.median_abs_deviation(x, scale="normal"), rtol=0.01)


def test_tyler_converges_when_the_location_settles_on_a_row():
    fits = rx.m_covariance(np.random.default_rng(0).normal(size=(200, 25, 2)), kind="tyler")
    assert np.sum(fits.distances.min(axis=-1) < 1e-9) > 5
    assert_array_equal(fits.status, rx.Status.OK)


@every_kind
@pytest.mark.parametrize("p", [1, 2, 12])
def test_consistent_at_the_normal(options, p):
    fit = rx.m_covariance(np.random.default_rng(p).normal(size=(20_000, p)), **options)
    assert_allclose(fit.location, 0, atol=0.03)
    assert_allclose(fit.covariance, np.eye(p), atol=0.05)


@every_kind
def test_nearly_unbiased_with_five_rows_a_column(options):
    fits = rx.m_covariance(np.random.default_rng(0).normal(size=(400, 25, 5)), **options)
    assert_allclose(np.mean(np.linalg.det(fits.covariance) ** (1 / 5)), 1, atol=0.05)


@every_kind
def test_affine_equivariance(options):
    X, change = heavy_tailed(50, 3), np.random.default_rng(5).normal(size=(3, 3))
    plain, fit = rx.m_covariance(X, **options), rx.m_covariance(X @ change + 9, **options)
    assert_allclose(fit.location, plain.location @ change + 9, rtol=1e-6)
    assert_allclose(fit.covariance, change.T @ plain.covariance @ change, rtol=1e-6)


@pytest.mark.parametrize("kind", ["cauchy", "tyler"])
def test_far_rows_below_the_breakdown_point_leave_it_bounded(kind):
    X = np.random.default_rng(0).normal(size=(100, 3))
    X[:15] = 1e12
    assert np.linalg.norm(rx.m_covariance(X, kind=kind).covariance, 2) < 10


@every_kind
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("columns", [[1], [0, 1, 2]], ids=["hyperplane", "point"])
def test_collapse_is_an_exact_fit(options, dtype, columns):
    X = np.random.default_rng(0).normal(size=(100, 3)).astype(dtype)
    X[:95, columns] = 0.5
    with pytest.warns(rx.FitWarning, match="EXACT_FIT"):
        fit = rx.m_covariance(X, **options)
    assert_array_equal(np.isfinite(fit.distances), np.arange(100) < 95)
    assert_array_equal(fit.covariance[columns], 0)
    assert_allclose(fit.location[columns], 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "huber"}, "kind must be one of"),
        ({"kind": "student"}, "needs df"),
        ({"kind": "student", "df": 0.5}, "at least 1"),
        ({"kind": "student", "df": np.nan}, "needs df"),
        ({"df": 3}, "df is for kind='student'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rx.m_covariance(heavy_tailed(20, 2), **options)


def test_tylers_weights_when_most_rows_are_the_centre():
    with pytest.warns(rx.FitWarning):
        fit = rx.m_covariance([5, 0, 0, 0, -5], kind="tyler")
    assert fit.weights.tolist() == [0, 1, 1, 1, 0]
