"""Robust correlations: their fits, the levels of their tests, and awkward columns."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers import backends
from tests.helpers.catalogue import contaminated, normal, quietly


def with_holes(table, share=0.1):
    return np.where(np.random.default_rng(1).random(table.shape) < share, np.nan, table)


def test_each_pair_has_its_own_fit_on_its_own_rows():
    table = with_holes(contaminated((2, 60, 4)))
    result = rx.correlation(table)
    for member, i, j in [(0, 0, 3), (1, 1, 2), (1, 3, 2)]:
        pair = table[member][:, [i, j]]
        pair = pair[np.isfinite(pair).all(axis=1)]
        wanted, alone = rx.mm_covariance(pair, shape_efficiency=0.85), rx.correlation(*pair.T)
        assert_allclose(result.estimate[member, i, j], wanted.correlation[0, 1], atol=1e-6)
        assert_allclose(result.conf_int()[member, i, j], alone.conf_int(), atol=1e-6)
        assert result.n_rows[member, i, j] == len(pair) and np.ndim(alone.pvalue) == 0
    assert_array_equal(np.diagonal(result.estimate, axis1=1, axis2=2), 1)
    assert_allclose(rx.correlation(table[..., :3], table[..., 3]).pvalue, result.pvalue[:, :3, 3])


def samples(kind, n, size=2000):
    rng = np.random.default_rng(n)
    z = rng.normal(size=(size, n, 2))
    if kind == "outliers":
        z[:, : n // 10] += 8
    elif kind == "elliptical t":
        z /= np.sqrt(rng.chisquare(3, (size, n, 1)) / 3)
    elif kind == "cauchy":
        z = rng.standard_cauchy(z.shape)
    elif kind == "skewed":
        z = np.exp(z)
    elif kind == "missing":
        z = with_holes(rng.normal(size=(size, n * 5 // 4, 2)))
    return z


@pytest.mark.parametrize("n", [20, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "kind", ["normal", "outliers", "elliptical t", "cauchy", "skewed", "missing"]
)
def test_tests_hold_their_level(kind, n):
    pvalues = quietly(rx.correlation, samples(kind, n)).pvalue[:, 0, 1]
    assert 0.03 < np.mean(pvalues < 0.05) < 0.07
    assert np.mean(pvalues < 0.01) < 0.02


@pytest.mark.parametrize(("rho", "kind"), [(0.6, "normal"), (-0.95, "elliptical t")])
def test_intervals_cover_and_tests_have_power(rho, kind):
    table = samples(kind, 30, 1500) @ [[1, rho], [0, (1 - rho**2) ** 0.5]]
    result = rx.correlation(table[..., :1], table[..., 1])
    low, high = result.conf_int()[:, 0].T
    assert 0.93 < np.mean((low < rho) & (rho < high)) < 0.97
    assert_array_equal(result.pvalue[:, 0] < 0.05, low * high > 0)
    assert np.mean(result.pvalue < 0.05) > 0.8


def test_units_and_far_values_change_nothing():
    x, y = contaminated((50, 2)).T
    plain = rx.correlation(x, y)
    y = -1e-200 * y
    y[0] = 1e300
    moved = rx.correlation(1e200 * (x + 1e4), y)
    assert_allclose([-moved.estimate, moved.pvalue], [plain.estimate, plain.pvalue], atol=1e-6)


def test_frequency_weights_repeat_rows():
    table, copies = contaminated((40, 3)), np.arange(40) % 3
    weighted = rx.correlation(table, freq_weights=copies)
    repeated = rx.correlation(table.repeat(copies, axis=0))
    assert_allclose(weighted.conf_int(), repeated.conf_int(), atol=1e-6)
    assert_array_equal(weighted.n_rows, repeated.n_rows)


def test_awkward_columns_are_named_and_leave_the_others_alone():
    pd = pytest.importorskip("pandas")
    a, b = normal(2, 40)
    columns = {"flat": 3.0, "dummy": 1.0 * (b > 0.3), "copy": 1 - 2 * a, "empty": np.nan}
    table = pd.DataFrame({"a": a, "b": b, **columns, "short": np.r_[b[:5], [np.nan] * 35]})
    with pytest.warns(rx.FitWarning, match="first 'a' with 'dummy'.*first 'a' with 'flat'") as seen:
        result = rx.correlation(table)
    assert len(seen) == 1
    frame = pickle.loads(pickle.dumps(result)).to_frame().set_index(["first", "second"])
    assert len(frame) == 21 and "a, copy" in str(result.summary())
    of_a = frame.loc["a"]
    assert_allclose(of_a.pvalue["b"], rx.correlation(a, b).pvalue)
    assert list(of_a.loc["copy"][:4]) == [-1, 0, -1, -1]
    assert of_a.loc[["flat", "dummy", "empty", "short"]].iloc[:, :4].isna().all(axis=None)


def test_bad_input():
    x, y = normal(2, 30)
    holed = np.r_[np.nan, y[1:]]
    for arguments, options, message in [
        ((x,), {}, "two columns"),
        ((x, y[1:]), {}, "30 rows"),
        ((x[:5], y[:5]), {}, "at least 6 rows"),
        ((x, np.ones(30)), {}, "constant"),
        ((x, holed), {"nan_policy": "raise"}, "row 0, in column 'y'"),
        ((np.broadcast_to(0.0, (10**6, 3001)),), {}, "limits"),
    ]:
        with pytest.raises(ValueError, match=message):
            rx.correlation(*arguments, **options)
    assert np.isnan(quietly(rx.correlation, x, holed, nan_policy="propagate").estimate)


@pytest.mark.slow
def test_memory_does_not_follow_the_pairs():
    table = normal(200, 60)  # whose pairs hold 5.7 MB of data, and ten times that in their fits
    tracemalloc.start()
    with rx.config_context(memory_budget=2**21):
        rx.correlation(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize(
    "name", ["strict", *(pytest.param(x, marks=pytest.mark.slow) for x in ("torch", "cupy"))]
)
def test_backends(name):
    table = with_holes(contaminated((30, 3)))
    with backends.load(name) as backend:
        ends = rx.correlation(backend.array(table)).conf_int()
        assert backend.owns(ends)
        assert_allclose(backends.host(ends), rx.correlation(table).conf_int(), atol=1e-6)


def test_plot():
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    result = rx.correlation(contaminated((40, 3)))
    assert_array_equal(rx.plot.correlations(result, ax=ax).images[0].get_array(), result.estimate)
    with pytest.raises(ValueError, match="one table"):
        rx.plot.correlations(rx.correlation(normal(3, 30, 3), normal(30, seed=1)), ax=ax)
