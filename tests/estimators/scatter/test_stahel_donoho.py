"""Outlyingness and the Stahel-Donoho estimator, against direct computations and the paper."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, optimize, stats

import robust_xp as rx
from tests.helpers.backends import host
from tests.helpers.catalogue import contaminated

X = contaminated((18, 3), seed=3, share=0.15)


def normals(X, subsets):
    return np.array([linalg.null_space(X[list(s)][1:] - X[s[0]])[:, 0] for s in subsets])


def direct_outlyingness(X, directions, points=None):
    n, p = X.shape
    scores = X @ directions.T
    centre = np.median(scores, axis=0)
    k1, k2 = p - 1 + (n + 1) // 2, p - 1 + (n + 2) // 2
    mad = np.sort(np.abs(scores - centre), axis=0)[[k1 - 1, k2 - 1]].mean(axis=0)
    scores = scores if points is None else points @ directions.T
    return (np.abs(scores - centre) / mad).max(axis=1) * stats.norm.ppf((1 + k1 / n) / 2)


@pytest.mark.parametrize("n", [17, 18])
def test_all_subsamples(n, backend):
    directions = normals(X[:n], itertools.combinations(range(n), 3))
    found = rx.outlyingness(backend.array(X[:n]), directions="all")
    assert_allclose(host(found), direct_outlyingness(X[:n], directions), rtol=1e-8)


@pytest.mark.parametrize(("n", "starts"), [(18, [0, 6, 12]), (16, [0, 6, 10])])
def test_blocks(n, starts):
    subsets = [s for i in starts for s in itertools.combinations(range(i, i + 6), 3)]
    wanted = direct_outlyingness(X[:n], normals(X, subsets))
    assert_allclose(rx.outlyingness(X[:n], directions="blocks"), wanted)
    padded = np.insert(X[:n], [2, 2, 9], np.nan, axis=0)
    found = rx.outlyingness(padded, directions="blocks", nan_policy="omit")
    assert_allclose(found[~np.isnan(found)], wanted)


def test_given_directions_and_new_points(backend):
    rng = np.random.default_rng(0)
    directions, points = rng.normal(size=(7, 3)), 3 * rng.normal(size=(2, 5, 3))
    found = rx.outlyingness(backend.array(X), backend.array(points), directions=directions)
    assert_allclose(host(found), [direct_outlyingness(X, directions, rows) for rows in points])


@pytest.mark.parametrize("scheme", ["grid", "sphere"])
def test_fine_schemes_near_the_supremum_in_the_plane(scheme):
    angles = np.linspace(0, np.pi, 50001)
    exact = direct_outlyingness(X[:, :2], np.c_[np.cos(angles), np.sin(angles)])
    found = rx.outlyingness(X[:, :2], directions=scheme, n_directions=20000)
    assert_allclose(found, exact, rtol=3e-3)


def test_student_location_and_scale():
    df = (18 + 3) / (18 - 3)
    _, centre, scale = stats.t.fit(
        X[:, 0], fdf=df, optimizer=lambda *a, **k: optimize.fmin(*a, **k, xtol=1e-10, ftol=1e-12)
    )

    def score(s):
        return integrate.quad(
            lambda z: ((df + 1) * z**2 / (df * s**2 + z**2) - 1) * stats.norm.pdf(z), -10, 10
        )[0]

    wanted = np.abs(X[:, 0] - centre) / scale * optimize.brentq(score, 0.1, 2)
    found = rx.outlyingness(X, directions=[[1, 0, 0]], univariate="student")
    assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("weight", "formula"),
    [
        ("huber", lambda u: np.minimum(1, u**-3)),
        ("rational", lambda u: 1 / (1 + u**3)),
        ("soft", lambda u: np.maximum(1 - u**3, 0)),
        ("hard", lambda u: 1.0 * (u <= 1)),
    ],
)
def test_weighted_moments(weight, formula):
    weights = formula(rx.outlyingness(X) / 4)
    fit = rx.stahel_donoho(X, weight=weight, q=3, c=4, consistency=False)
    assert_allclose(fit.weights, weights)
    assert_allclose(fit.location, np.average(X, axis=0, weights=weights))
    assert_allclose(fit.covariance, np.cov(X.T, aweights=weights, ddof=0))


def test_default_constant_and_consistency():
    fit = rx.stahel_donoho(X)
    assert_allclose(fit.weights, np.minimum(1, stats.chi2.ppf(0.95, 3) / rx.outlyingness(X) ** 2))
    assert_allclose(np.median(fit.distances**2), stats.chi2.ppf(0.5, 3))


@pytest.mark.parametrize("directions", ["auto", "subsample"])
def test_bushfire_order_of_maronna_and_yohai(directions):
    fit = rx.stahel_donoho(rx.datasets.bushfire().X, directions=directions, n_directions=2000)
    order = (np.argsort(-fit.distances) + 1).tolist()
    groups = [sorted(order[a:b]) for a, b in [(0, 2), (2, 9), (9, 12), (12, 14)]]
    assert groups == [[8, 9], list(range(32, 39)), [7, 10, 11], [12, 31]]


def test_data_driven_directions_count_only_where_random_ones_fail():
    easy, hard = contaminated((20, 100, 4)), np.random.default_rng(0).normal(size=(400, 20))
    assert_array_equal(rx.outlyingness(easy), rx.outlyingness(easy, directions="subsample"))
    hard[:120, 0] += 30
    assert (
        rx.outlyingness(hard)[:120].min() > 10 > rx.outlyingness(hard, directions="subsample").max()
    )
    assert_allclose(rx.outlyingness(hard, hard), rx.outlyingness(hard))


@pytest.mark.parametrize(
    ("breakdown", "dim", "printed"),
    [
        (0.5, 4, 210),
        (0.5, 6, 1050),
        (0.5, 8, 5000),
        (0.5, 10, None),
        (0.4, 4, 100),
        (0.4, 6, 350),
        (0.4, 8, 1200),
        (0.4, 10, 3700),
    ],
)
def test_number_of_subsamples(breakdown, dim, printed):
    count = rx.n_subsamples_needed(dim, breakdown=breakdown)
    risks = stats.binom.cdf(dim - 1, [count, count - 1], (1 - breakdown) ** dim)
    assert risks[0] <= 0.001 < risks[1]
    if printed is not None:  # the paper's 26,260 for dim=10 is more than its own rule needs
        assert_allclose(count, printed, rtol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "tukey"}, "weight must be one of"),
        ({"directions": "grid"}, "two columns"),
        ({"directions": np.zeros((2, 3))}, "not all zero"),
        ({"directions": np.ones((2, 4))}, "4 columns"),
        ({"directions": "all", "n_directions": 5}, "n_directions"),
        ({"c": 0}, "c must be a positive"),
        ({"weight": "hard", "c": 0.01}, "Too few rows have weight"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rx.stahel_donoho(X, **options)
