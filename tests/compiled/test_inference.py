"""The compiled stages of inference against the array code, on the same fits."""

# ruff: noqa: F811

import copy
import functools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp import _native
from robust_xp._checks import levels, peaks
from robust_xp._checks.unequal_spread import unequal_spread
from tests.compiled.test_compiled import handed_back, instructions  # noqa: F401
from tests.helpers.catalogue import quietly

pytestmark = pytest.mark.skipif(not _native.available(), reason="there are no compiled stages")

ESTIMATORS = {
    "mm": rx.mm_regression,
    "mm_85": functools.partial(rx.mm_regression, efficiency=0.85),
    "optimal": functools.partial(rx.mm_regression, loss="optimal"),
    "hampel": functools.partial(rx.mm_regression, loss="hampel"),
    "no_intercept": functools.partial(rx.mm_regression, fit_intercept=False),
    "huber": rx.m_regression,
    "s": rx.s_regression,
    "lts": rx.lts_regression,
    "lad": rx.lad_regression,
    "gm": rx.gm_regression,
    "cov": rx.cov_regression,
}


def sample(count=6, n=45, p=3):
    """Outliers, and errors whose spread grows with a skewed predictor."""
    rng = np.random.default_rng(n)
    X = rng.normal(size=(count, n, p))
    X[..., 0] = np.exp(X[..., 0])
    y = X.sum(axis=-1) + rng.normal(size=(count, n)) * (0.3 + X[..., 0])
    y[:, :4] += [5, 9, 20, 300]
    return X, y


def inference_of(fit):
    fit = copy.copy(fit)  # which has kept nothing
    k = fit.params.shape[-1]
    test = fit.test(np.eye(k)[1:] + 0.5 * np.eye(k)[:-1], 1.0)
    rows = np.linspace(0, 1, 2 * fit._X.shape[-1]).reshape(2, -1)
    spread = unequal_spread(fit._record)
    found = {
        "stderr": fit.stderr,
        "covariance": fit.cov_params(),
        "intervals": fit.conf_int(),
        "prediction": fit.predict_interval(rows, kind="prediction", var_weights=1.0),
        "statistic": test.statistic,
        "denominator": test.denominator_df,
        "log_pvalue": np.log(test.pvalue + 1e-30),
        "contrasts": test.conf_int(),
        "r_squared": fit.r_squared,
        "is_unequal": spread.flag * 1.0,
        "ratio": spread.ratio,
    }
    if fit._method.estimator.has_m_scale:
        found["scale"] = fit.scale_stderr
    return found


def assert_same_inference(fit, rtol=1e-8):
    found = inference_of(fit)
    with rx.configure(compiled=False):
        expected = inference_of(fit)
    for name, values in expected.items():
        assert found[name].dtype == values.dtype
        size = np.median(np.abs(values[np.isfinite(values)]))
        assert_allclose(found[name], values, rtol=rtol, atol=rtol * size, err_msg=name)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_equation(name, handed_back):
    fit = quietly(ESTIMATORS[name], *sample())
    handed_back.clear()
    assert_same_inference(fit)
    assert {"adjusted_covariance", "wald", "r_squared", "unequal_spread"} <= set(handed_back)
    assert not any(handed_back.values())


@pytest.mark.parametrize("shape", [(2, 12, 1), (1, 700, 13)])
def test_each_instruction_set(shape, instructions):
    assert_same_inference(quietly(rx.mm_regression, *sample(*shape)))


@pytest.mark.parametrize("name", ["mm", "lts"])
@pytest.mark.parametrize("case", ["freq", "var", "omit", "float32", "offset", "huge_row"])
def test_kinds_of_data(name, case, handed_back):
    (X, y), options = sample(), {}
    if case in ("freq", "var"):
        options[f"{case}_weights"] = np.arange(45) % 4 + (case == "var")
    elif case == "omit":
        X[0, ::7, 1], y[1, 3:9] = np.nan, np.nan
        options["nan_policy"] = "omit"
    elif case == "float32":
        X, y = X.astype(np.float32), y.astype(np.float32)
    elif case == "offset":
        X = np.stack([X[..., 0] * 1e-9, X[..., 1] + 1e3, X[..., 1] + X[..., 2] / 1e3], axis=-1)
    else:
        X[:, 5, 1] = 1e200
    fit = quietly(ESTIMATORS[name], X, y, **options)
    assert_same_inference(fit, {"float32": 2e-3, "offset": 1e-6}.get(case, 1e-8))
    assert handed_back["adjusted_covariance"] == 0


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_level_of_one_row(fit_intercept, handed_back):
    X, y = sample()
    levels = np.eye(3)[np.r_[np.arange(44) % 2, 2], int(fit_intercept) :]
    X = np.concatenate([X, np.broadcast_to(levels, (6, *levels.shape))], axis=-1)
    assert_same_inference(quietly(rx.mm_regression, X, y, fit_intercept=fit_intercept), 1e-7)
    assert handed_back["adjusted_covariance"] == 0


def test_rare_members_are_handed_back(handed_back):
    X, y = sample()
    y[1] = X[1].sum(axis=-1)  # an exact fit
    X[2, :, 1] = X[2, :, 2]  # no fit
    fit = quietly(rx.mm_regression, X, y)
    assert_array_equal(np.isnan(fit.stderr[:, 0]), [0, 1, 1, 0, 0, 0])
    assert handed_back["adjusted_covariance"] == 2
    assert_same_inference(fit)


@pytest.mark.parametrize("case", ["plain", "freq", "fractions", "var", "omit"])
def test_the_checks_of_levels(case, handed_back):
    rng = np.random.default_rng(1)
    groups = rng.integers(3, size=(12, 60, 1)) == [1, 2]
    X = np.concatenate([groups, rng.normal(size=(12, 60, 1))], axis=-1)
    is_high = rng.random((12, 60)) < np.linspace(0.1, 0.5, 12)[:, None]
    y = rng.normal(size=(12, 60)) + 12 * is_high
    options = {
        "freq": {"freq_weights": np.arange(60) % 3},
        "fractions": {"freq_weights": rng.uniform(1, 2, 60)},
        "var": {"var_weights": rng.uniform(1, 2, 60)},
    }.get(case, {})
    if case == "omit":
        X[:, ::9, 2] = np.nan
    record = quietly(rx.mm_regression, X, y, nan_policy="omit", **options)._record
    assert_array_equal(levels.maybe_discrete(record), [[True, True, False]] * 12)
    handed_back.clear()
    found = *peaks._contests(record), levels._screen(record)
    assert handed_back["votes"] == 0
    assert 0 < np.count_nonzero(found[-1] > 0) <= handed_back["far_share"] < 12
    assert found[2].any()
    with rx.configure(compiled=False), np.errstate(all="ignore"):
        expected = *peaks._contests(record), levels._screen(record)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9)


def test_threads_change_nothing():
    fit = quietly(rx.mm_regression, *sample(200), n_subsamples=20)
    found = []
    for n_threads in (1, 3):
        with rx.configure(n_threads=n_threads):
            found.append(copy.copy(fit).conf_int())
    assert_array_equal(*found)


def test_no_array_as_large_as_the_design_is_made_in_python():
    X, y = (x[0] for x in sample(1, 10_000, 30))
    fit = quietly(rx.mm_regression, X, y, n_subsamples=20)
    tracemalloc.start()
    fit.conf_int(), fit.scale_stderr, fit.r_squared, unequal_spread(fit._record)
    fit.test(np.eye(31)[1:]), fit.predict_interval(X[:2], kind="prediction")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes
