"""Iterations at the ends of what floats can tell."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from tests.helpers.catalogue import BY_NAME, normal, quietly


@pytest.mark.parametrize("name", ["m", "lad", "wilcoxon"])
def test_a_huge_row_keeps_its_direction(name):
    X = normal(40, 3)
    y = X.sum(axis=1) + 0.3 * normal(40, seed=1)
    near, far = (quietly(BY_NAME[name], np.r_[X[:1] * size, X[1:]], y) for size in (1e30, 1e300))
    assert_allclose(far.params, near.params, atol=1e-4)


@pytest.mark.parametrize("compiled", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_rockes_loss_converges_beside_a_tight_cluster(compiled):
    X = normal(40, 130, 13, seed=3)
    X[:, :39] = 0.1 * X[:, :39] + 8
    with rx.config_context(compiled=compiled):
        assert not quietly(rx.s_covariance, X, loss="rocke").status.any()
