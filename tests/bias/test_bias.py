"""The interface of `rx.bias`, and the sensitivity curve."""

import functools
import pickle

import numpy as np
import pytest

import robust_xp as rx
from robust_xp._backend import namespace
from tests.helpers.backends import host

SCATTER = [
    ("stahel_donoho", {"dim": 2}),
    ("stahel_donoho", {"dim": 2, "known_center": False}),
    ("mve", {"dim": 2}),
    pytest.param("mve", {"dim": 2, "known_center": False}, marks=pytest.mark.slow),
    ("tyler", {"dim": 2}),
]
REGRESSION = [
    ("s_regression", {}),
    ("mm_regression", {}),
    ("mm_regression", {"minimum": "global"}),
    ("krasker_welsch", {"dim": 2}),
]
EXTREMES = np.array([0, 1e-300, 1e-8, 1, 1e300, np.inf])


@pytest.mark.parametrize(("name", "options"), SCATTER)
def test_scatter_curves_at_the_extremes(name, options):
    assert rx.bias.maximum(name, 0, **options).bias == pytest.approx(1, abs=1e-4)
    curve = rx.bias.curve(name, 0.1, [EXTREMES, -EXTREMES], **options)
    assert curve[0, 0] == pytest.approx(1, abs=1e-4)
    assert np.all((curve >= 1) & (curve <= rx.bias.maximum(name, 0.1, **options).bias + 1e-5))
    np.testing.assert_array_equal(*curve)


@pytest.mark.parametrize(("name", "options"), REGRESSION)
def test_regression_curves_at_the_extremes(name, options):
    assert rx.bias.maximum(name, 0, **options).bias == pytest.approx(0, abs=1e-9)
    x = EXTREMES[:, None]
    np.testing.assert_allclose(rx.bias.curve(name, 0, x, EXTREMES, **options), 0, atol=1e-6)
    curve = rx.bias.curve(name, 0.1, x, EXTREMES, **options)
    assert np.all((curve >= 0) & (curve < 1.3))
    np.testing.assert_allclose([curve[0], curve[:, 0]], 0, atol=1e-6)
    np.testing.assert_array_equal(rx.bias.curve(name, 0.1, -x, -EXTREMES, **options), -curve)


def test_results_take_the_shape_of_the_input():
    slopes = np.linspace(0, 2, 1500)
    curve = rx.bias.curve("s_regression", 0.1, [[2], [5]], slopes)
    one = rx.bias.curve("s_regression", 0.1, 5, slopes[400])
    assert (curve.shape, type(one), one) == ((2, 1500), float, pytest.approx(curve[1, 400]))
    assert rx.bias.curve("s_regression", 0.1, 5, []).shape == (0,)
    worst = rx.bias.maximum("s_regression", [[0.1, 0.2, 0.3]])
    assert [np.shape(value) for value in (worst.bias, *worst.at)] == [(1, 3)] * 3
    single = rx.bias.maximum("s_regression", 0.2)
    assert pickle.loads(pickle.dumps(single)) == single
    assert single.bias == worst.bias[0, 1]


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (("mcd", 0.1, 1), {}, ValueError, "estimator must be one of"),
        (("mve", 0.5, 1), {"dim": 2}, ValueError, "below 0.5"),
        (("mve", np.nan, 1), {"dim": 2}, ValueError, "epsilon has a missing value"),
        (("mve", [0.1, 0.2], 1), {"dim": 2}, ValueError, "one epsilon"),
        (("mve", 0.1, "far"), {"dim": 2}, TypeError, "distance must hold real numbers"),
        (("mve", 0.1, 1), {}, TypeError, "Pass dim"),
        (("mve", 0.1, 1), {"dim": 1}, ValueError, "at least 2"),
        (("mve", 0.1, 1), {"dim": 10**9}, ValueError, "at most 500"),
        (("tyler", 0.1, 1), {"dim": 2, "c": 1}, TypeError, "options of tyler are dim, not c"),
        (("s_regression", 0.1, 1), {}, TypeError, "x and slope"),
        (("s_regression", 0.1, np.ones((9999, 1)), np.ones(9999)), {}, ValueError, "limit"),
        (("s_regression", 0.1, 1, 1), {"loss": "huber"}, ValueError, "unbounded"),
        (("mm_regression", 0.1, 1, 1), {"efficiency": 0.1}, ValueError, "attainable"),
        (("krasker_welsch", 0.1, 1, 1), {"dim": 1, "efficiency": 0.1}, ValueError, "attainable"),
        (("stahel_donoho", 0.1, 1), {"dim": 2, "c": 0}, ValueError, "c must be a positive"),
        (("stahel_donoho", 0.1, 1), {"dim": 20, "c": 1, "weight": "hard"}, ValueError, "rejects"),
    ],
)
def test_bad_input_is_named(arguments, options, error, message):
    with pytest.raises(error, match=message):
        rx.bias.curve(*arguments, **options)


def mean(X):
    return namespace(X).mean(X, axis=-2)


@pytest.mark.parametrize("copies", [1, 7])
def test_sensitivity_of_the_mean_is_the_points_offset(backend, copies):
    rng = np.random.default_rng(0)
    X, points = rng.normal(size=(2, 20, 3)).astype(np.float32), rng.normal(size=(4, 5, 3))
    X0 = points if backend.name != "numpy" else points.astype(np.float32)
    curve = rx.bias.sensitivity_curve(mean, backend.array(X), X0=X0, copies=copies)
    assert backend.owns(curve)
    assert host(curve).dtype == np.float32
    np.testing.assert_allclose(host(curve), points[:, :, None] - X.mean(axis=1), atol=1e-4)


def test_sensitivity_under_jit(jax):
    X = jax.numpy.arange(5.0)
    curve = jax.jit(lambda X, X0: rx.bias.sensitivity_curve(mean, X, X0=X0))(X, 3 * X)
    np.testing.assert_allclose(curve[:, 0], 3 * np.arange(5) - 2, atol=1e-12)


def test_sensitivity_is_one_stacked_call_and_matches_separate_fits():
    stars, shapes = rx.datasets.stars(), []

    def estimator(X, y):
        shapes.append(X.shape)
        return rx.mm_regression(X, y)

    X0, y0 = np.array([4.0, 4.6]), np.array([[4.0], [5.5], [50.0]])
    curve = rx.bias.sensitivity_curve(estimator, stars.X[:, 0], stars.y, X0=X0, y0=y0)
    assert shapes == [(47, 1), (3, 2, 48, 1)]
    before = rx.mm_regression(stars.X, stars.y).params
    for i, j in np.ndindex(3, 2):
        after = rx.mm_regression(np.r_[stars.X[:, 0], X0[j]], np.r_[stars.y, y0[i]]).params
        np.testing.assert_allclose(curve[i, j], 48 * (after - before), atol=1e-4)


def test_sensitivity_of_any_statistic():
    X, points = np.random.default_rng(0).normal(size=(40, 2)), [[1.0, 0.0], [9.0, 9.0]]
    curve = functools.partial(rx.bias.sensitivity_curve, rx.s_covariance, X, X0=points)
    before, after = rx.s_covariance(X), rx.s_covariance(np.r_[X, points[:1]])
    np.testing.assert_allclose(curve()[0], 41 * (after.location - before.location), atol=1e-4)
    change = 41 * (after.covariance - before.covariance)
    np.testing.assert_allclose(curve(statistic="covariance")[0], change, atol=1e-4)
    corner = curve(statistic=lambda fit: fit.covariance[..., 0, 1])
    assert corner[0] == pytest.approx(change[0, 1], abs=1e-4)


def test_sensitivity_matches_columns_by_name():
    pd = pytest.importorskip("pandas")
    X = pd.DataFrame({"a": [0.0, 2.0], "b": [0.0, 4.0]})
    curve = rx.bias.sensitivity_curve(mean, X, X0=pd.DataFrame({"b": [12.0], "a": [2.0]}))
    np.testing.assert_allclose(curve, [[1, 10]])


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (mean, {"X0": [1, 2, 3]}, "X has 2 columns"),
        (mean, {"X0": [1, 2], "y0": 1}, "both y and y0"),
        (mean, {"X0": [1, 2], "y": np.ones(4), "y0": 1}, "X has 9 rows"),
        (mean, {"X0": np.ones((3, 2)), "y": np.ones(9), "y0": [1, 2]}, "do not broadcast"),
        (mean, {"X0": np.ones((0, 2))}, "no points"),
        (mean, {"X0": [1, 2], "copies": 0}, "copies must be"),
        (mean, {"X0": [1, 2], "copies": 10**12}, "limit"),
        (np.mean, {"X0": np.ones((3, 2))}, "leading axes as a stack"),
    ],
)
def test_bad_input_to_sensitivity_is_named(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        rx.bias.sensitivity_curve(estimator, np.ones((9, 2)), **options)
