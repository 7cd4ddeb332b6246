"""The MCD from deterministic starts."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers.catalogue import contaminated


def test_it_depends_on_neither_the_seed_nor_the_order_of_rows():
    X = contaminated((5, 120, 6))
    fit = rx.mcd(X, n_subsamples=0)
    assert_array_equal(rx.mcd(X, n_subsamples=0, rng=None).covariance, fit.covariance)
    assert_allclose(rx.mcd(X[:, ::-1], n_subsamples=0).covariance, fit.covariance, atol=1e-9)


def test_it_mostly_finds_the_best_of_all_subsets():
    X = contaminated((20, 13, 2), share=0.2)
    rows = X[:, list(itertools.combinations(range(13), 8))]
    rows = rows - rows.mean(axis=2, keepdims=True)
    best = np.linalg.slogdet(rows.mT @ rows / 7)[1].min(axis=1)
    gap = rx.mcd(X, n_subsamples=0, reweight=False).objective - best
    assert gap.min() > -1e-9
    assert np.mean(gap < 1e-9) >= 0.8


def test_it_can_be_monitored():
    X = contaminated((60, 3))
    path = rx.monitor(rx.mcd, X, breakdown=[0.25, 0.5], n_subsamples=0)
    assert_allclose(path.fits[0].covariance, rx.mcd(X, breakdown=0.25, n_subsamples=0).covariance)


@pytest.mark.parametrize("count", [-1, False, 0.5])
def test_other_counts_are_refused(count):
    with pytest.raises((TypeError, ValueError), match="n_subsamples"):
        rx.mcd(contaminated((30, 2)), n_subsamples=count)
