"""Levels and coverage of the default and clustered errors, by simulation."""

import numpy as np
import pytest

import robust_xp as rx

from .catalogue import quietly

DESIGNS = {
    "five rows a coefficient": lambda rng: rng.normal(size=(500, 30, 5)),
    "skewed": lambda rng: rng.lognormal(size=(500, 25, 4)),
    "three against fifty": lambda rng: (np.arange(53) < 3)[:, None] * 1.0,
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", ["mm", "smdm", "m", "lad", "lts"])
def test_tests_and_intervals_hold_their_level(name, design):
    rng = np.random.default_rng(0)
    X = DESIGNS[design](rng)
    y, new = rng.standard_t(4, size=(2, 500, X.shape[-2]))
    fit = quietly(getattr(rx, f"{name}_regression"), X, y)
    assert 0.01 < np.mean(fit.pvalues[:, 1:] < 0.05) < 0.08
    assert np.mean(fit.test(np.eye(X.shape[-1] + 1)[1:]).pvalue < 0.05) < 0.1
    ends = fit.predict_interval(X, kind="prediction")
    assert 0.92 < np.mean((ends[..., 0] < new) & (new < ends[..., 1])) < 0.99


@pytest.mark.parametrize("name", ["mm", "m", "lad"])
def test_errors_follow_the_true_spread_under_unequal_variances(name):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(600, 300, 3))
    y = rng.normal(size=(600, 300)) * (0.5 + np.abs(X[..., 0]))
    fit = quietly(getattr(rx, f"{name}_regression"), X, y)
    np.testing.assert_allclose(fit.stderr.mean(axis=0), fit.params.std(axis=0), rtol=0.1)


@pytest.mark.parametrize("sizes", [[10] * 6, [4, 4, 6, 6, 8, 8, 10, 12, 20, 30], [5] * 30])
def test_clustered_errors_hold_their_level(sizes):
    rng, groups = np.random.default_rng(2), np.repeat(np.arange(len(sizes)), sizes)
    shared = rng.normal(size=(800, len(sizes), 3))[:, groups]
    table = shared + rng.normal(size=shared.shape) * [0, 1, 1]
    fit = quietly(rx.mm_regression, table[..., :2], table[..., 2])
    sizes = [np.mean(fit.test(x, groups=groups).pvalue < 0.05) for x in ("x0", "x1", "x0, x1")]
    assert max(sizes) < 0.08
    assert min(sizes[:2]) > 0.015
    assert np.mean(fit.pvalues[:, 1] < 0.05) > 0.15


def test_the_deviance_test_holds_its_level():
    table = np.random.default_rng(3).normal(size=(600, 30, 6))
    fits = [quietly(rx.mm_regression, table[..., 1:p], table[..., 0]) for p in (2, 6)]
    assert 0.02 < np.mean(quietly(rx.compare, *fits, test="deviance").pvalue < 0.05) < 0.1


def test_few_rows_are_called_rough_and_bad_options_are_refused():
    X = np.random.default_rng(4).normal(size=(15, 3))
    fit = rx.mm_regression(X[:, :2], X[:, 2])
    assert "rough" not in str(fit.summary())
    assert "rough" in str(rx.mm_regression(X[1:, :2], X[1:, 2]).summary())
    for options, message in [
        ({"kind": "hc3"}, "kind must be"),
        ({"kind": "cluster"}, "need groups"),
        ({"groups": [1] * 15}, "two groups"),
        ({"kind": "iid", "groups": range(15)}, "ignored"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.summary(**options)
