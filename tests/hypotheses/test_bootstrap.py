import functools
import pickle

import numpy as np
import pytest

import robust_xp as rx
from tests.helpers.backends import host
from tests.helpers.catalogue import quietly
from tests.helpers.inference_cases import BIWEIGHT, design, moved, ragged, sample


def counts(n_rows, n_resamples):
    return np.random.default_rng(0).poisson(size=(n_rows, n_resamples)).T


def test_resamples_are_near_their_fully_iterated_fits():
    X, y = sample(600)
    y += np.random.default_rng(1).exponential(2, 600)  # skew, so that the scale's error matters
    fit = rx.mm_regression(X, y, dof_correction=False)
    found = rx.bootstrap(fit, n_resamples=12)._deviations.T
    rows = np.full((12, 700, 3), np.nan)
    for padded, times in zip(rows, counts(600, 12), strict=True):
        padded[: times.sum()] = np.repeat(np.column_stack([X, y]), times, axis=0)
    refits = rx.mm_regression(rows[..., :2], rows[..., 2], dof_correction=False, nan_policy="omit")
    expected = refits.params - fit.params
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


def test_the_corrected_step_written_out():
    X, y = sample()
    y[:9] += 4
    fit, D = rx.mm_regression(X, y), design(X)
    u, u0, c, c0 = (
        fit.residuals / fit.scale,
        fit.initial.residuals / fit.scale,
        fit._details.c,
        fit._details.scale_c,
    )
    w, slope, chi = BIWEIGHT.psi(u, c) / u, BIWEIGHT.psi_prime(u, c), BIWEIGHT.rho(u0, c0)
    replicates = []
    for k in counts(80, 199):
        step = np.linalg.solve(D.T * (k * w) @ D, D.T @ (k * w * fit.residuals))
        scale_step = fit.scale * (k @ (chi - chi.mean())) / (BIWEIGHT.psi(u0, c0) @ u0)
        pull = D.T * w @ D @ step - D.T @ (slope * u) * scale_step
        replicates.append(fit.params + np.linalg.solve(D.T * slope @ D, pull))
    result = rx.bootstrap(fit, n_resamples=199)
    np.testing.assert_allclose(result.stderr, np.std(replicates, axis=0, ddof=1), rtol=1e-6)
    np.testing.assert_allclose(
        result.conf_int(0.9), np.sort(replicates, axis=0)[[9, 189]].T, atol=1e-6
    )


def test_standard_errors_near_the_sandwich_whatever_the_outliers():
    X, y = sample(500)
    y += 3 * X[:, 0]  # or a flat line through the far rows would fit better
    X[:40, 0], y[40:80] = 1e300, -1e300
    mm = rx.mm_regression(X, y * 1e-12)
    for fit in (mm, mm.initial):
        sandwich = np.sqrt(np.diag(fit.cov_params("sandwich")))
        np.testing.assert_allclose(rx.bootstrap(fit).stderr, sandwich, rtol=0.07)


def test_omitting_rows_in_a_stack_is_deleting_them():
    stack = ragged("mm")
    kept = ~np.isnan(stack._y[1])
    alone = rx.bootstrap(rx.mm_regression(stack._X[1, kept], stack._y[1, kept]))
    np.testing.assert_allclose(rx.bootstrap(stack).conf_int()[1], alone.conf_int(), rtol=1e-6)
    assert not np.allclose(rx.bootstrap(stack, rng=1).conf_int()[1], alone.conf_int())
    assert repr(pickle.loads(pickle.dumps(alone))).startswith("Bootstrap(2,000 resamples, stderr=")


def test_every_backend_gives_the_same(backend):
    if backend.name == "jax":
        pytest.skip("compiled in the slow test")
    found = rx.bootstrap(moved(ragged("mm"), backend), n_resamples=50).conf_int()
    assert backend.owns(found)
    expected = rx.bootstrap(ragged("mm"), n_resamples=50).conf_int()
    np.testing.assert_allclose(host(found), expected, rtol=1e-6)


@pytest.mark.slow
def test_under_jit(jax):
    run = functools.partial(rx.bootstrap, n_resamples=50)
    ragged("mm").__post_init__()
    np.testing.assert_allclose(jax.jit(run)(ragged("mm")).conf_int(), run(ragged("mm")).conf_int())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rare_levels(dtype):
    x, y = sample(60, 1)
    X = np.column_stack([x, np.arange(60) == 0, np.isin(np.arange(60), [1, 2])])
    fit = quietly(rx.mm_regression, X.astype(dtype), y.astype(dtype))
    result = rx.bootstrap(fit)
    assert result.conf_int()[2].tolist() == [-np.inf, np.inf]
    plain = np.sqrt(np.diag(fit.cov_params("sandwich")))
    np.testing.assert_allclose(result.stderr[[0, 1, 3]], plain[[0, 1, 3]], rtol=0.3)


def test_refusals():
    X, y = sample()
    fit = rx.mm_regression(X, y)
    with pytest.raises(ValueError, match="limit"):
        rx.bootstrap(fit, n_resamples=10**12)
    with pytest.raises(ValueError, match="n_resamples must be"):
        rx.bootstrap(fit, n_resamples=1)
    with pytest.raises(ValueError, match="S and MM"):
        rx.bootstrap(rx.lts_regression(X, y))
    with pytest.raises(TypeError, match="RegressionFit"):
        rx.bootstrap(rx.mcd(X))
    fits = quietly(rx.mm_regression, X, np.stack([y, X[:, 0]]))
    assert np.isnan(rx.bootstrap(fits).conf_int()).all(axis=(1, 2)).tolist() == [False, True]
    with pytest.raises(ValueError, match="exact fit"):
        rx.bootstrap(fits[1])
