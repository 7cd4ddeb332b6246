"""The forward search: its path against a plain loop, its test by simulation, and hard inputs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp import Status
from tests.helpers import backends
from tests.helpers.backends import host
from tests.helpers.catalogue import contaminated, normal, quietly

both = pytest.mark.parametrize("kind", ["regression", "scatter"])
ARRAYS = ("sizes", "statistic", "threshold", "params", "trajectories", "trajectory_sizes")


def run(kind, table, **options):
    data = (table[..., :-1], table[..., -1]) if kind == "regression" else (table,)
    return rx.forward_search(*data, **options)


def assert_same(first, second, tolerance=1e-6):
    assert_array_equal(host(first.order), second.order)
    assert_array_equal(host(first.outliers()), second.outliers())
    for name in ARRAYS:
        got, wanted = host(getattr(first, name)), getattr(second, name)
        assert_allclose(got, wanted, rtol=tolerance, atol=tolerance, err_msg=name)


def plain_step(kind, table, inside):
    """The estimate, and each row's plain and studentised remoteness."""
    if kind == "scatter":
        mean = table[inside].mean(axis=0)
        precision = np.linalg.inv(np.cov(table[inside].T))
        distances = np.sqrt(np.sum((table - mean) @ precision * (table - mean), axis=1))
        return mean, distances, distances
    X, y = np.c_[np.ones(len(table)), table[:, :-1]], table[:, -1]
    params, (total,), *_ = np.linalg.lstsq(X[inside], y[inside])
    leverage = np.sum(X @ np.linalg.inv(X[inside].T @ X[inside]) * X, axis=1)
    variance = total / (inside.sum() - X.shape[1]) * np.where(inside, 1 - leverage, 1 + leverage)
    return params, y - X @ params, np.abs(y - X @ params) / np.sqrt(variance)


@both
def test_path_is_that_of_a_plain_loop(kind):
    table = contaminated((50, 3), share=0.2)
    search = run(kind, table)
    start = search.fit.initial
    key = first = np.abs(start.residuals) if kind == "regression" else start.distances
    unit, entry = search.fit.scale if kind == "regression" else 1, np.zeros(50)
    assert_array_equal(search.sizes, np.arange(27, 51))
    for step, size in enumerate(range(27, 51)):
        inside = key.argsort().argsort() < size
        entry[~inside] = size
        params, plain, key = plain_step(kind, table, inside)
        assert_allclose(search.params[step], params, rtol=1e-7)
        assert_allclose(search.trajectories[step], plain / unit, atol=1e-6)
        assert_allclose(search.statistic[step], key[~inside].min() if size < 50 else np.nan, 1e-7)
    assert_array_equal(search.order, np.lexsort([first, entry]))
    assert_array_equal(search.outliers(), np.arange(50) < 10)
    clean = plain_step(kind, table, np.arange(50) >= 10)[0]
    assert_allclose(search.fit.params if kind == "regression" else search.fit.location, clean)


def test_known_outliers():
    hbk, stars = rx.datasets.hbk(), rx.datasets.stars()
    assert_array_equal(rx.forward_search(hbk.X).outliers(), np.arange(75) < 14)
    assert_array_equal(rx.forward_search(hbk.X, hbk.y).outliers(), np.arange(75) < 10)
    assert_array_equal(
        rx.forward_search(stars.X, stars.y).outliers().nonzero()[0], [10, 19, 29, 33]
    )


@both
@pytest.mark.parametrize(
    ("n", "p", "count"),
    [(20, 3, 2000), (45, 7, 1000), pytest.param(150, 4, 1500, marks=pytest.mark.slow)],
)
def test_size_and_envelopes_on_clean_data(kind, n, p, count):
    search = quietly(run, kind, normal(count, n, p, seed=7), level=0.95)
    assert search.outliers().any(axis=-1).mean() == pytest.approx(0.05, abs=0.02)
    for level in (0.5, 0.95):
        below = (search.statistic < search.envelope(level))[:, :-1]
        assert below.mean() == pytest.approx(level, abs=0.04 if level == 0.5 else 0.015)


def test_size_with_a_factor_and_a_skewed_predictor():
    X = np.c_[np.exp(1.5 * normal(60)), np.arange(60)[:, None] % 4 == [1, 2, 3], np.arange(60) < 3]
    search = rx.forward_search(X, normal(1000, 60, seed=1), level=0.95)
    # The envelopes are for normal predictors, and are too wide here, as docs/monitoring.md says.
    assert 0.01 < search.outliers().any(axis=-1).mean() < 0.065


@both
@pytest.mark.parametrize("n_bad", [1, 30, 45])
@pytest.mark.parametrize(("distance", "dtype"), [(20, "f8"), (1e13, "f8"), (1e5, "f4")])
def test_finds_just_the_outliers(kind, n_bad, distance, dtype):
    table = contaminated((10, 100, 3), share=0)
    table[:, :n_bad] += distance * np.array([0.3, 0, -5])
    flags = run(kind, table.astype(dtype)).outliers()
    assert flags[:, :n_bad].all()
    assert np.count_nonzero(flags[:, n_bad:].any(axis=-1)) <= 1


def test_a_good_leverage_point_hides_nothing():
    x, errors = normal(2, 80)
    x[0], errors[1:6] = 1e4, 9
    assert_array_equal(rx.forward_search(x, x + errors).outliers().nonzero()[0], np.arange(1, 6))


@both
def test_units_and_one_huge_value(kind):
    table = contaminated((60, 3))
    plain, moved = run(kind, table), run(kind, table * [1e13, 1e-8, 1e8] + [2e14, 0, 0])
    assert_allclose(moved.statistic, plain.statistic, rtol=1e-5)
    for column in (0, 2):
        spoilt = table.copy()
        spoilt[30, column] = 1e300
        search = run(kind, spoilt)
        assert_array_equal(search.outliers().nonzero()[0], [0, 1, 2, 3, 4, 5, 30])
        assert sorted(search.order) == list(range(60))


@both
def test_exact_fit(kind):
    table = normal(60, 3)
    table[15:, 2] = 0.3 * table[15:, 0] + 2
    with pytest.warns(rx.FitWarning, match="EXACT_FIT") as caught:
        search = run(kind, table)
    assert len(caught) == 1
    assert_array_equal(search.outliers(), np.arange(60) < 15)


@both
def test_rejections_in_coarse_data_come_with_a_warning(kind):
    with pytest.warns(rx.FitWarning, match="share one value"):
        run(kind, np.round(normal(20, 100, 2)))


@both
def test_ragged_stack_and_bad_members(kind):
    table = contaminated((4, 40, 3))
    table[1, 25:], table[2, :, 1], table[3, 2:] = np.nan, 1, np.nan
    with pytest.warns(rx.FitWarning, match="2 of 4"):
        stack = run(kind, table, nan_policy="omit")
    assert_array_equal(stack.status, [Status.OK, Status.OK, Status.SINGULAR, Status.SINGULAR])
    assert np.isnan(stack.statistic[2:]).all() and not stack.outliers()[2:].any()
    assert_same(stack[0], run(kind, table[0]))
    short, alone = stack[1], run(kind, table[1, :25])
    assert_array_equal(short.order, [*alone.order, *range(25, 40)])
    for name in ("sizes", "statistic", "threshold"):
        whole, part = getattr(short, name), getattr(alone, name)
        assert_allclose(whole, np.pad(part, (0, whole.size - part.size), constant_values=np.nan))
    assert_allclose(short.envelope(0.9)[: alone.sizes.size], alone.envelope(0.9))


def test_long_searches_keep_100_snapshots_and_need_no_intercept():
    x, errors = normal(2, 400)
    search = rx.forward_search(x, 2 * x + errors, fit_intercept=False)
    assert search.trajectories.shape == (100, 400)
    assert_array_equal(search.trajectory_sizes[[0, -2, -1]], [201, 399, 400])
    assert_allclose(search.params[-1], [2 + x @ errors / (x @ x)])
    assert_allclose(search.trajectories[-1], search.fit.residuals / search.fit.scale, atol=1e-9)


@both
@pytest.mark.parametrize("name", ["strict", "strict32", "torch", "cupy"])
def test_eager_libraries(kind, name):
    table = contaminated((2, 30, 3), seed=5)
    with backends.load(name) as backend:
        search = run(kind, backend.array(table.astype("f4" if "32" in name else "f8")))
        assert backend.owns(search.statistic) and backend.owns(search.envelope(0.5))
        assert_same(search[1], run(kind, table)[1], 2e-3 if "32" in name else 1e-6)


@both
@pytest.mark.slow
def test_jit(kind, jax):
    table = contaminated((2, 30, 3), seed=5)
    table[1, 25:] = np.nan
    search = jax.jit(lambda table: run(kind, table, nan_policy="omit"))(table)
    assert_same(search, run(kind, table, nan_policy="omit"))


@both
def test_frames_and_pickles(kind):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(contaminated((30, 3)), range(100, 130), list("abc"))
    search = rx.forward_search(frame[["a", "b"]], frame.c if kind == "regression" else None)
    assert search.outliers().pipe(lambda x: list(x.index[x])) == [100, 101, 102]
    assert search.fit.names[-1] == "b" and "outliers=3" in repr(search)
    assert "Forward search" in str(search.fit.summary())
    assert_same(pickle.loads(pickle.dumps(search)), search, 0)
    with pytest.raises(ValueError, match="later release"):
        search.__setstate__({**search.__getstate__(), "_format": 99})


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.broadcast_to(0.0, (10**7, 5)), {}, "limits are 50,000 and 50"),
        (normal(60, 51).tolist(), {}, "limits are 50,000 and 50"),
        (normal(30, 2), {"level": 0.5}, "level must be from"),
        (normal(30, 2), {"fit_intercept": False}, "needs y"),
        (normal(3, 2), {}, "at least 4 rows"),
        (np.c_[normal(30), np.ones(30)], {}, "constant in column 1"),
    ],
)
def test_refusals(X, options, message):
    with pytest.raises(ValueError, match=message):
        rx.forward_search(X, **options)


@both
def test_plots_draw_the_search(kind):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    left, right = figure.subplots(1, 2)
    stack = run(kind, contaminated((2, 40, 3), share=0.05))
    search = stack[0]
    threshold, statistic, clean = rx.plot.forward_statistic(search, ax=left).lines
    assert_allclose(threshold.get_ydata(), search.threshold[:-1])
    assert_allclose(statistic.get_ydata(), search.statistic)
    assert clean.get_xdata()[0] == 38
    rx.plot.forward_trajectories(search, ax=right)
    assert {text.get_text() for text in right.texts} == {"0", "1"}
    with pytest.raises(ValueError, match="this is a stack"):
        rx.plot.forward_statistic(stack, ax=left)
