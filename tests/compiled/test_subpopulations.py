"""The stages that grow and split a scatter, and the tau scale, against the array code."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp import _native
from robust_xp._core.rows import Rows
from robust_xp._core.scales import tau_location_scale
from robust_xp._core.standardize import Sample, standardize
from robust_xp._subpopulations.growth import grown
from robust_xp._subpopulations.splits import best_split
from tests.compiled.test_compiled import handed_back, instructions  # noqa: F401
from tests.helpers.catalogue import quietly

pytestmark = [
    pytest.mark.skipif(not _native.available(), reason="there are no compiled stages"),
    pytest.mark.usefixtures("instructions"),
]
SHAPES = [(40, 100, 4), (10, 33, 1), (6, 300, 9), (1, 2700, 3)]
KINDS = ["plain", "ragged", "weighted"]


def mixtures(shape):
    """Members with a tight cluster at a random distance, of which every third is skewed."""
    rng, n_bad = np.random.default_rng(shape), shape[1] // 4
    X = rng.normal(size=shape)
    X[1::3] = np.exp(0.6 * X[1::3])
    X[:, :n_bad] = 0.3 * X[:, :n_bad] + rng.uniform(0, 8, (shape[0], 1, 1))
    X[0, :n_bad, 0] += 8
    return X


def rows_of(kind, shape):
    rng = np.random.default_rng(1)
    weights = rng.integers(0, 4, shape[:2]).astype(float)
    valid = weights > 0 if kind != "plain" else np.ones(shape[:2], bool)
    return Rows(valid, weights if kind == "weighted" else None, valid.sum(axis=-1))


def arguments(kind, shape):
    X, rows = mixtures(shape), rows_of(kind, shape)
    model = standardize(Sample(X, None, rows.valid, rows.weights), True).model
    return model, rows, np.abs(X - np.median(X, axis=1, keepdims=True)).sum(axis=-1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_same_rows_are_grown(kind, shape, request):
    counts, (model, rows, radii) = request.getfixturevalue("handed_back"), arguments(kind, shape)
    start = rows.valid & (radii <= rows.median(radii)[:, None])
    found = grown(model, start, rows.valid, rows.total / 2)
    assert_array_equal(found, grown.definition(model, start, rows.valid, rows.total / 2))
    assert (found != start).any() and "grown" in counts and counts.total() == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_same_split_is_found(kind, shape, request):
    counts, (model, rows, radii) = request.getfixturevalue("handed_back"), arguments(kind, shape)
    among = rows.valid & (radii < np.quantile(radii, 0.97, axis=-1, keepdims=True))
    given = model, among, rows.valid, rows.total / 2, radii
    split, expected = best_split(*given), best_split.definition(*given)
    assert expected.found.any() and "best_split" in counts and counts.total() == 0
    assert_array_equal(split.found, expected.found)
    assert_array_equal(split.outside, expected.outside)
    assert_allclose(split.in_gap[split.found], expected.in_gap[split.found], atol=1e-12)
    assert_allclose(*(np.abs(x.positions[x.found]) for x in (split, expected)), atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_covariance_keeps_the_same_rows(dtype):
    X = mixtures((150, 100, 4)).astype(dtype)
    X[3, :70, 0] = X[3, :70, 1]  # an exact fit, which is handed back
    found = quietly(rx.covariance, X)
    with rx.configure(compiled=False):
        expected = quietly(rx.covariance, X)
    assert_array_equal(found.status, expected.status)
    assert (found.weights == expected.weights).all(axis=-1).mean() >= 0.99


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_rows", [1, 2, 7, 32, 33, 1000])
def test_the_tau_scales_agree(kind, n_rows, request):
    counts, rng = request.getfixturevalue("handed_back"), np.random.default_rng(n_rows)
    x, rows = rng.standard_cauchy((5, 4, n_rows)), rows_of(kind, (5, n_rows))
    x[1], x[2, 0], x[3] = np.round(x[1]), 3.0, 1e-200 * x[3]
    x[4, 1, 0] = np.inf
    with np.errstate(all="ignore"):
        found, expected = tau_location_scale(x, rows), tau_location_scale.definition(x, rows)
    assert_allclose(found, expected, rtol=1e-11)
    assert counts["tau_scales"] <= 1 + np.count_nonzero(rows.n_used == 0)
