"""Theil-Sen and the repeated median without their pairs, and Sen's interval."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robust_xp as rx
from robust_xp._estimators.regression.theil_sen import _centred_ranks, _smoothed_ranks
from robust_xp._slopes import points_of, slopes_at
from tests.helpers import backends
from tests.helpers.catalogue import normal, quietly

N = 560  # more than any estimator lists the pairs of
X, E = normal(2, N)
STEPS = np.arange(float(N))
CASES = {
    "continuous": (X, X + E),
    "whole numbers": (X.round(), (X / 3 + E).round()),
    "decimals": (X.round(1), (X + E).round(1)),
    "one line, with rounding": (STEPS, STEPS / 3),
    "three slopes": (STEPS % 2, STEPS // 2 % 2),
    "a gap that halves every row's slopes": (STEPS % 2, STEPS // 2 % 2 * 10 + E),
    "a code for missing": (X, np.where(E > 0.8, 1e30, X + E)),
    "offset and units": (2e14 + 1e13 * X, 1e-12 * E),
    "few distinct x": (1.0 * (X > 1.5), E),
    "one far x": (np.r_[1e50, X[1:]], X + E),
}
LINES = rx.theil_sen_regression, rx.repeated_median_regression, rx.passing_bablok_regression


def all_slopes(x, y):
    i, j = np.triu_indices(len(x), 1)
    return np.sort((y[i] - y[j])[x[i] != x[j]] / (x[i] - x[j])[x[i] != x[j]])


@pytest.mark.parametrize("case", CASES)
def test_slopes_are_scipys(case):
    x, y = CASES[case]
    for function, peer in zip(LINES, (stats.theilslopes, stats.siegelslopes), strict=False):
        assert_allclose(quietly(function, x, y).coef[0], peer(y, x).slope, rtol=1e-13, atol=1e-99)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("weighted", [False, True])
def test_any_rank_is_found(case, weighted):
    x, y = (v[:210] for v in CASES[case])
    copies = np.random.default_rng(0).integers(0, 4 if weighted else 2, 210)
    wanted = all_slopes(x.repeat(copies), y.repeat(copies))
    steps = np.flatnonzero(np.diff(wanted))  # the last of some ties, whose neighbour differs
    ranks = np.r_[np.linspace(0, len(wanted) - 2, 8), steps[:: len(steps) // 4 + 1]].astype(int)
    x, y, copies = (np.tile(v, (len(ranks), 1)) for v in (x, y, copies))
    with np.errstate(all="ignore"):
        points = points_of(x, y, copies > 0, 1.0 * copies if weighted else None)
        found = np.array(slopes_at(points, ranks + 0.5, ranks + 1.5)) * points.unit
    assert_allclose(found, [wanted[ranks], wanted[ranks + 1]], rtol=1e-13, atol=1e-99)


@pytest.mark.parametrize("function", LINES)
def test_members_with_omitted_rows_get_their_own_fits(function):
    x, y = np.tile(X, (5, 1)), X + normal(5, N, seed=1) / 2
    y[0, ::3], y[1, 20:], y[2], x[3] = np.nan, np.inf, np.nan, 7
    fits = quietly(function, x[..., None], y, nan_policy="omit")
    assert list(fits.status == 0) == [True, True, False, False, True]
    for i in (0, 1, 4):
        kept = np.isfinite(y[i])
        assert_allclose(fits.params[i], function(x[i, kept], y[i, kept]).params, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        "strict",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("torch", "cupy")),
    ],
)
def test_backends(name):
    x, y = (v[:320] for v in CASES["decimals"])

    def results(x, y):
        theil_sen, repeated, passing_bablok = (function(x, y) for function in LINES)
        return theil_sen.conf_int(kind="sen"), repeated.params, passing_bablok.params

    with backends.load(name) as backend:
        for found, wanted in zip(results(*map(backend.array, (x, y))), results(x, y), strict=True):
            assert_allclose(backends.host(found), wanted, atol=1e-12)


@pytest.mark.slow
def test_under_jit_in_float32():
    x, y = (v.astype(np.float32) for v in CASES["decimals"])
    with backends.load("jax32"):
        fit = pytest.importorskip("jax").jit(rx.theil_sen_regression)(x, y)
    assert_allclose(fit.params, rx.theil_sen_regression(x, y).params, atol=1e-5)


@pytest.mark.parametrize("function", LINES)
def test_too_many_rows_are_refused_before_a_copy(function):
    x = np.broadcast_to(0.0, 10_000_001)
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit is 10,000,000 rows"):
        function(x, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_many_rows_take_memory_in_proportion():
    x, e = normal(2, 20_000)
    tracemalloc.start()
    fit = rx.theil_sen_regression(x, 1 + 2 * x + e)
    summary, ends = fit.summary(), fit.conf_int(kind="sen")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * len(x) and "adjusted" in str(summary)
    # At the normal, the variances are pi / 2 and pi^2 / 9 times those of least squares.
    for stderr in (fit.stderr, np.ptp(ends, axis=1) / 3.92):
        assert_allclose(stderr * len(x) ** 0.5, [(np.pi / 2) ** 0.5, np.pi / 3], rtol=0.15)
    assert 0.02 < fit.outliers().mean() < 0.03


def test_running_sums_are_the_sums_over_pairs():
    u, copies = np.r_[normal(60).round(1), 1e15, 1e15], np.arange(62.0) % 4
    n, kept = copies.sum(), copies > 0
    gaps = (u[:, None] - u) * n**0.5 / 3
    score, density = _smoothed_ranks(u[None], copies[None])
    assert_allclose(_centred_ranks(u[None], copies[None])[0], kept * (np.sign(gaps) @ copies))
    assert_allclose(score[0], kept * (gaps.clip(-1, 1) @ copies) / n, atol=1e-12)
    kernel = (1.5 - abs(gaps)).clip(0, 1) @ copies - 1
    assert_allclose(density[0], kept * kernel / n**0.5 / 3, atol=1e-12)


@pytest.mark.parametrize("n", [12, 61, N])
@pytest.mark.parametrize("tied", ["", "x", "y", "xy"])
def test_sens_interval_and_the_test_are_scipys(n, tied):
    x, y = (
        np.round(2 * v[:n]) if name in tied else v[:n] for name, v in [("x", X), ("y", X / 9 + E)]
    )
    row = quietly(rx.theil_sen_regression, x, y).to_frame(kind="sen", level=0.9).iloc[1]
    wanted = stats.theilslopes(y, x, 0.9)
    assert_allclose([row.conf_low, row.conf_high], wanted[2:], atol=1e-14)
    assert_allclose(row.pvalue, stats.kendalltau(x, y, method="asymptotic").pvalue, rtol=1e-8)


def test_sens_interval_counts_frequency_weights():
    copies = np.arange(40) % 3
    weighted = rx.theil_sen_regression(X[:40], E[:40], freq_weights=copies)
    repeated = rx.theil_sen_regression(X[:40].repeat(copies), E[:40].repeat(copies))
    first, second = (fit.to_frame(kind="sen").iloc[:, 1:] for fit in (weighted, repeated))
    assert_allclose(first, second, atol=1e-12)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("offset", [0, 3])
def test_sens_intervals_cover(fit_intercept, offset):
    x, errors = offset + normal(1500, 25), np.random.default_rng(1).standard_t(2, (1500, 25))
    fits = quietly(rx.theil_sen_regression, x[..., None], errors, fit_intercept=fit_intercept)
    ends = fits.conf_int(kind="sen")
    coverage = ((ends[..., 0] < 0) & (ends[..., 1] > 0)).mean(axis=0)
    assert np.all((coverage > 0.93) & (coverage < 0.98))


def test_sens_interval_is_the_default_where_ties_leave_no_other():
    x = STEPS[:80]
    y = np.stack([np.round(0.008 * x + 0.3 * E[:80]), E[:80], np.ones(80)])
    stack = quietly(rx.theil_sen_regression, x, y)
    alone = [quietly(rx.theil_sen_regression, x, each) for each in y]
    assert list(stack.status) == [rx.Status.EXACT_FIT, rx.Status.OK, rx.Status.EXACT_FIT]
    assert_allclose(stack.conf_int(), [fit.conf_int() for fit in alone], atol=1e-12)
    assert_array_equal(alone[0].conf_int(), alone[0].conf_int(kind="sen"))
    assert_array_equal(alone[1].conf_int(), alone[1].conf_int(kind="adjusted"))
    assert stack.pvalues[0, 1] < 0.05 and stack.pvalues[2, 1] == 1
    assert "Mann-Kendall" in str(alone[0].summary()) and "std. error" in str(stack.summary())


def test_too_few_rows_give_an_unbounded_interval():
    assert np.isinf(quietly(rx.theil_sen_regression, X[:4], E[:4]).conf_int(kind="sen")).all()


def test_what_ranks_cannot_give_is_refused():
    fit = rx.theil_sen_regression(X[:30], E[:30])
    with pytest.raises(ValueError, match="no covariance"):
        fit.cov_params("sen")
    with pytest.raises(ValueError, match="independent"):
        fit.conf_int(kind="sen", groups=np.arange(30) // 3)
    with pytest.raises(ValueError, match="kind must be one of"):
        rx.mm_regression(X[:30], E[:30]).conf_int(kind="sen")
