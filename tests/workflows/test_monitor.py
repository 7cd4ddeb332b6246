import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp._backend.trees import leaves
from tests.helpers.backends import host
from tests.helpers.catalogue import quietly

BREAKDOWNS = np.linspace(0.5, 0.01, 50)
EFFICIENCIES = np.linspace(0.5, 0.99, 50)
STARS = rx.datasets.stars()


def clusters(seed, stack=(), n=60, p=3, share=0.3):
    """Normal data with three tight clusters of outliers, which give rival minima."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(*stack, n, p + 1))
    for rows in np.array_split(np.arange(int(share * n)), 3):
        Z[..., rows, :] = 0.3 * Z[..., rows, :] + 4 * rng.normal(size=(*stack, 1, p + 1))
    return Z[..., :-1], Z[..., -1]


def data_for(estimator, X, y):
    if estimator.__name__.endswith("regression"):
        return X, y
    return (np.concatenate([X, y[..., None]], axis=-1),)


def assert_same_fit(fit, alone):
    assert fit._method == alone._method
    for name, own, value in zip(fit._details._fields, fit._details, alone._details, strict=True):
        assert (own is None) == (value is None), name
        if value is not None:
            assert_allclose(own, value, rtol=1e-6, err_msg=name)
    for name in ("params", "scale", "residuals", "location", "covariance", "weights", "objective"):
        if hasattr(alone, name):
            assert_allclose(getattr(fit, name), getattr(alone, name), 1e-6, 1e-6, err_msg=name)
    assert_array_equal(fit.status, alone.status)
    assert_array_equal(fit.outliers(), alone.outliers())
    if alone.initial is not None:
        assert_same_fit(fit.initial, alone.initial)


@pytest.mark.parametrize(
    ("name", "option", "fixed"),
    [
        ("s_regression", "breakdown", {}),
        ("s_regression", "breakdown", {"loss": "optimal", "fit_intercept": False, "rng": 3}),
        ("mm_regression", "breakdown", {"efficiency": 0.99}),
        ("mm_regression", "efficiency", {"breakdown": 0.45}),
        ("mm_regression", "efficiency", {"initial": "lts"}),
        ("m_regression", "efficiency", {}),
        ("cov_regression", "breakdown", {}),
        ("cov_regression", "breakdown", {"scatter": rx.mcd}),
        ("lts_regression", "breakdown", {}),
        ("lms_regression", "breakdown", {"reweight": False, "n_subsamples": 100}),
        ("s_covariance", "breakdown", {}),
        ("mm_covariance", "breakdown", {}),
        ("mm_covariance", "efficiency", {}),
        ("mm_covariance", "shape_efficiency", {}),
        ("mcd", "breakdown", {}),
        ("mve", "breakdown", {"n_subsamples": 100}),
    ],
)
def test_each_point_is_the_single_fit(name, option, fixed):
    estimator = getattr(rx, name)
    data = data_for(estimator, *clusters(1, (2,)))
    grid = np.linspace(0.5, 0.14, 13) if option == "breakdown" else np.linspace(0.7, 0.99, 13)
    path = rx.monitor(estimator, *data, **{option: grid}, **fixed)
    assert path.fits.status.shape == (13, 2)
    assert path.transition.shape == (2,)
    for i in (0, 3, 6, 9, 11):
        assert_same_fit(path.fits[i], estimator(*data, **{option: path.grid[i]}, **fixed))


@pytest.mark.parametrize("estimator", [rx.s_regression, rx.s_covariance])
@pytest.mark.parametrize(
    ("n", "p", "share", "members"),
    [
        (50, 3, 0.3, 2),
        pytest.param(30, 3, 0.1, 12, marks=pytest.mark.slow),
        pytest.param(100, 4, 0.4, 12, marks=pytest.mark.slow),
        pytest.param(3000, 3, 0.3, 1, marks=pytest.mark.slow),
    ],
)
def test_no_point_is_worse_than_a_search_of_its_own(estimator, n, p, share, members):
    data = data_for(estimator, *clusters(2, (members,), n, p, share))
    path = rx.monitor(estimator, *data, breakdown=BREAKDOWNS)
    alone = np.array([quietly(estimator, *data, breakdown=b).objective for b in path.grid])
    assert np.all(path.fits.objective <= alone + 1e-8)


def test_very_few_rows():
    (Z,) = data_for(rx.s_covariance, *clusters(1, n=200))
    with pytest.warns(rx.FitWarning, match="too few rows"):
        path = rx.monitor(rx.s_covariance, Z[:7], breakdown=np.linspace(0.5, 0.02, 17))
    for i in (8, 9, 10):
        assert_same_fit(path.fits[i], rx.s_covariance(Z[:7], breakdown=path.grid[i]))


def test_inference_works_on_the_fits():
    path = rx.monitor(rx.mm_regression, STARS.X, STARS.y, efficiency=[0.8, 0.95])
    alone = rx.mm_regression(STARS.X, STARS.y, efficiency=0.8)
    assert_allclose(path.fits.stderr[0], alone.stderr, rtol=1e-6)
    assert_allclose(path.fits.predict([4.0, 4.5])[0], alone.predict([4.0, 4.5]))


def test_the_transition_ignores_the_order_of_the_grid_and_the_units():
    grid = np.random.default_rng(0).permutation(BREAKDOWNS)
    path = rx.monitor(rx.s_regression, 1e6 * STARS.X, 1e-9 * STARS.y, breakdown=grid)
    assert_allclose(path.grid, grid)
    before, after = (
        rx.s_regression(STARS.X, STARS.y, breakdown=path.transition + step).coef[0]
        for step in (0.005, -0.005)
    )
    assert before > 1.5
    assert after < 0


def test_clean_data_has_no_transition():
    X = np.random.default_rng(0).normal(size=(3, 200, 3))
    assert np.isnan(rx.monitor(rx.s_covariance, X, breakdown=BREAKDOWNS).transition).all()
    assert np.isnan(rx.monitor(rx.s_covariance, X[0], breakdown=[0.3]).transition)


@pytest.mark.parametrize("estimator", [rx.s_regression, rx.s_covariance, rx.lts_regression])
def test_omitting_rows_is_deleting_them(estimator):
    X, y = clusters(3, (2,))
    X[0, 50:] = np.nan
    grid = np.linspace(0.5, 0.05, 12)
    path = rx.monitor(estimator, *data_for(estimator, X, y), breakdown=grid, nan_policy="omit")
    alone = rx.monitor(estimator, *data_for(estimator, X[0, :50], y[0, :50]), breakdown=grid)
    assert_allclose(path.fits.objective[:, 0], alone.fits.objective, rtol=1e-7)
    assert_allclose(path.transition[0], alone.transition)
    assert np.isnan(path.fits.weights[:, 0, 50:]).all()


@pytest.mark.parametrize("estimator", [rx.s_regression, rx.s_covariance, rx.lts_regression])
@pytest.mark.parametrize("noise", [0, 1e-5])
def test_exact_and_nearly_exact_fits(estimator, noise, recwarn):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(40, 1))
    y = 3 * x[:, 0] + 1 + rng.normal(size=40) * np.where(np.arange(40) < 11, 5, noise)
    data = data_for(estimator, x, y)
    path = rx.monitor(estimator, *data, breakdown=np.linspace(0.5, 0.06, 12))
    assert [w.category for w in recwarn] == ([] if noise else [rx.FitWarning])
    assert path.fits.status[0] == (rx.Status.OK if noise else rx.Status.EXACT_FIT)
    for fit, value in zip(path.fits, path.grid, strict=True):
        alone = estimator(*data, breakdown=value)
        assert fit.status == alone.status
        assert_allclose(fit.objective, alone.objective, rtol=1e-6)
    assert 0.1 < path.transition < 0.35


@pytest.mark.parametrize("name", ["s_regression", "mcd", "cov_regression", "gm_regression"])
def test_bad_data_is_reported_as_the_estimator_does(name):
    estimator = getattr(rx, name)
    X, y = clusters(5, (3,))
    X[1, :, 2] = X[1, :, 0]
    with pytest.raises(ValueError, match="columns 0 and 2"):
        rx.monitor(estimator, *data_for(estimator, X[1], y[1]), breakdown=[0.5, 0.3])
    with pytest.warns(rx.FitWarning, match="columns 0 and 2") as caught:
        path = rx.monitor(estimator, *data_for(estimator, X, y), breakdown=[0.5, 0.3])
    assert len(caught) == 1
    assert_array_equal(path.fits.status, [[0, rx.Status.SINGULAR, 0]] * 2)
    assert np.isnan(path.transition[1])


def test_any_function_that_returns_a_fit_with_one_set_of_subsets():
    def few_subsets(X, y, breakdown, rng):
        return rx.lms_regression(X, y, breakdown=breakdown, n_subsamples=3, rng=rng, reweight=False)

    X, y = clusters(6, p=6)
    path = rx.monitor(few_subsets, X, y, breakdown=[0.4, 0.5], rng=np.random.default_rng(7))
    for fit, value in zip(path.fits, path.grid, strict=True):
        assert_same_fit(fit, few_subsets(X, y, value, 7))


def test_a_warning_about_a_later_point_is_not_lost():
    def impatient(X, y, breakdown):
        return rx.s_regression(X, y, breakdown=breakdown, max_iter=500 if breakdown > 0.4 else 1)

    with pytest.warns(rx.FitWarning, match=r"2 of 3 .* fit\[1\].*max_iter") as caught:
        rx.monitor(impatient, STARS.X, STARS.y, breakdown=[0.5, 0.3, 0.2])
    assert len(caught) == 1


def test_frames_partials_and_pickles():
    frame = pd.DataFrame(STARS.X, columns=["heat"], index=[f"s{i}" for i in range(47)])
    estimator = functools.partial(rx.s_regression, loss="optimal")
    grid = pd.Series(np.arange(0.05, 0.51, 0.05))
    path = pickle.loads(pickle.dumps(rx.monitor(estimator, frame, STARS.y, breakdown=grid)))
    assert_same_fit(path.fits[-1], estimator(frame, STARS.y))
    assert path.fits[-1].outliers()["s33"]
    assert repr(path).startswith("Monitoring(S, 10 values of breakdown, transition=0.")


@pytest.mark.parametrize(
    ("estimator", "options", "error", "message"),
    [
        (rx.s_regression, {}, ValueError, "Exactly one"),
        (rx.s_regression, {"breakdown": 0.3}, ValueError, "Exactly one"),
        (rx.mm_regression, {"breakdown": [0.3], "efficiency": [0.9]}, ValueError, "Exactly one"),
        (rx.s_regression, {"breakdown": []}, ValueError, "1 to 1,000"),
        (rx.s_regression, {"breakdown": [0.3] * 1001}, ValueError, "1 to 1,000"),
        (rx.s_regression, {"breakdown": ["0.3"]}, ValueError, "numbers"),
        (rx.s_regression, {"breakdown": [0.3, 0.6]}, ValueError, "at most 0.5"),
        (rx.lts_regression, {"breakdown": [0.3, np.nan]}, ValueError, "nan"),
        (rx.mm_regression, {"efficiency": [0.2, 0.9]}, ValueError, "attainable"),
        (rx.s_regression, {"efficiency": [0.9]}, TypeError, "s_regression over efficiency"),
        ("s_regression", {"breakdown": [0.3]}, TypeError, "must be an estimator"),
        (lambda X, y, breakdown: 1.0, {"breakdown": [0.3]}, TypeError, "must return a fit"),
    ],
)
def test_bad_calls(estimator, options, error, message):
    with pytest.raises(error, match=message):
        rx.monitor(estimator, STARS.X, STARS.y, **options)


def test_tiles_do_not_change_the_result():
    X, y = clusters(7, (3,), n=2000)
    run = functools.partial(rx.monitor, rx.s_regression, X[0], y, breakdown=BREAKDOWNS[::3])
    with rx.configure(memory_budget=2**20):
        tiled = run()
    assert_allclose(tiled.fits.params, run().fits.params, atol=1e-7)


@pytest.mark.parametrize(
    "backend",
    ["strict", "torch", "cupy"],  # JAX has a test of its own, as each case takes long to compile
    indirect=True,
)
@pytest.mark.parametrize(
    ("estimator", "option"),
    [
        (rx.mm_regression, "efficiency"),
        pytest.param(rx.s_regression, "breakdown", marks=pytest.mark.slow),
        pytest.param(rx.mm_covariance, "breakdown", marks=pytest.mark.slow),
        pytest.param(rx.cov_regression, "breakdown", marks=pytest.mark.slow),
        pytest.param(rx.lts_regression, "breakdown", marks=pytest.mark.slow),
        pytest.param(rx.m_regression, "efficiency", marks=pytest.mark.slow),
    ],
)
def test_backends(backend, estimator, option):
    data = data_for(estimator, *clusters(8, (2,), n=30, p=1))
    grid = {option: (BREAKDOWNS if option == "breakdown" else EFFICIENCIES[20:])[::5]}
    path = rx.monitor(estimator, *map(backend.array, data), **grid)
    expected = rx.monitor(estimator, *data, **grid)
    assert all(map(backend.owns, leaves((path.grid, path.transition, path.fits.weights))))
    assert_allclose(host(path.fits.objective), expected.fits.objective, rtol=1e-6)
    assert_allclose(host(path.transition), expected.transition)
    assert_array_equal(host(path.fits.outliers()), expected.fits.outliers())


def test_float32():
    X, y = STARS.X.astype(np.float32), STARS.y.astype(np.float32)
    path = rx.monitor(rx.s_regression, X, y, breakdown=BREAKDOWNS)
    expected = rx.monitor(rx.s_regression, STARS.X, STARS.y, breakdown=BREAKDOWNS)
    assert path.fits.scale.dtype == path.transition.dtype == np.float32
    assert_allclose(path.fits.scale, expected.fits.scale, rtol=1e-4)
    assert_allclose(path.transition, expected.transition, rtol=1e-6)


@pytest.mark.slow
def test_jit(jax):
    run = functools.partial(rx.monitor, rx.mm_regression, breakdown=BREAKDOWNS[:38:3])
    path, expected = jax.jit(run)(STARS.X, STARS.y), run(STARS.X, STARS.y)
    assert isinstance(path.transition, jax.Array)
    assert_allclose(path.fits.params, expected.fits.params, rtol=1e-6)
    assert_allclose(path.transition, expected.transition)
