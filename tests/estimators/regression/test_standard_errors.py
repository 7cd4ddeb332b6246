"""The standard errors of the tau, generalized S, orthogonal and rank regressions, by simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from tests.helpers import backends
from tests.helpers.backends import host
from tests.helpers.catalogue import contaminated, quietly

NAMES = ["tau", "gs", "orthogonal", "theil_sen", "wilcoxon", "multivariate"]
each = pytest.mark.parametrize("name", NAMES)


def simulated(name, count, n, p, design="normal"):
    """A stack of fits whose intercept is 0 and whose slopes are 1."""
    rng, p = np.random.default_rng(n), 1 if name == "theil_sen" else p
    X, errors = 3 * getattr(rng, design)(size=(count, n, p)), rng.normal(size=(count, n, p + 1))
    y = X.sum(axis=-1) + errors[..., 0]
    if name == "multivariate":
        fit = rx.multivariate_regression(X, np.stack([y + errors[..., 1], y], axis=-1))
        return fit._by_response[:, 1]
    X = X + errors[..., 1:] * (name == "orthogonal")
    return quietly(getattr(rx, f"{name}_regression"), X, y)


@each
@pytest.mark.parametrize("design", ["normal", pytest.param("lognormal", marks=pytest.mark.slow)])
def test_level_with_five_rows_a_coefficient(name, design):
    fit = simulated(name, 300, 15, 2, design)
    true, ends = np.arange(fit.params.shape[-1]) > 0, fit.conf_int()
    assert np.mean((ends[..., 0] <= true) & (true <= ends[..., 1])) >= 0.92
    assert np.mean(fit.test(np.eye(true.size)[1:], 1.0).pvalue < 0.05) <= 0.1


@pytest.mark.slow
@each
def test_errors_are_near_the_true_spread(name):
    fit = simulated(name, 200, 100 if name in ("gs", "wilcoxon") else 300, 2)
    assert_allclose(np.mean(fit.stderr, axis=0), fit.params.std(axis=0), rtol=0.2)


@pytest.mark.parametrize("name", NAMES[:-1])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_errors_on_other_libraries_and_with_omitted_or_huge_rows(name, fit_intercept):
    table = contaminated((40, 2 if name == "theil_sen" else 3), share=0)
    table[:, -1] += 4 * table[:, :-1].sum(axis=1) - 1  # so that no fit follows the huge row

    def stderr(table, **options):
        function = getattr(rx, f"{name}_regression")
        return function(table[:, :-1], table[:, -1], fit_intercept=fit_intercept, **options).stderr

    wanted = stderr(table)
    padded = np.r_[table, np.full((3, table.shape[1]), np.nan)]
    assert_allclose(stderr(padded, nan_policy="omit"), wanted, rtol=1e-5)
    with backends.load("strict") as backend:
        assert_allclose(host(stderr(backend.array(table))), wanted, rtol=1e-5)
    for column in (-1,) if name == "wilcoxon" else (0, -1):
        spoilt = table.copy()
        spoilt[0, column] = 1e300
        assert_allclose(stderr(spoilt), wanted, rtol=0.5)
