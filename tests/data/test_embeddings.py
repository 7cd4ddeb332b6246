"""Rows with hundreds of columns, as embeddings have."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from robust_xp._backend.decompositions import leading_eigen


@pytest.mark.parametrize("estimator", [rx.covariance, rx.mcd, rx.stahel_donoho])
def test_normalised_rows_are_refused_with_a_short_way_out(estimator):
    X = np.random.default_rng(0).normal(size=(200, 40))
    X = (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, keepdims=True)
    with pytest.raises(ValueError, match=r"columns 0, 1, 2, 3, 4 and 35 others .* mrcd or pca"):
        estimator(X)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("rank", [0, 2, 200])
@pytest.mark.parametrize("count", [1, 5])
def test_the_leading_eigenvectors_of_a_large_matrix(dtype, rank, count):
    root = np.random.default_rng(rank).normal(size=(1, 130, rank)).astype(dtype)
    matrix, tolerance = root @ root.mT, 1e3 * np.finfo(dtype).eps
    values, vectors = leading_eigen(matrix, count)
    assert values.dtype == vectors.dtype == dtype
    error = tolerance * values[0, 0]
    assert_allclose(values, np.linalg.eigvalsh(matrix)[:, ::-1], atol=error)
    assert_allclose(matrix @ vectors, vectors * values[:, None, :count], atol=error)
    assert_allclose((vectors.mT @ vectors)[0], np.eye(count), atol=tolerance)


@pytest.mark.parametrize("noise", [1, 1e-7])  # the second needs the deviations, and their SVD
def test_pca_gives_the_axes_of_the_rows_kept(noise):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3)) * [9, 6, 3] @ rng.normal(size=(3, 130))
    X += noise * rng.normal(size=X.shape)
    X[:60] += 20 * noise * rng.normal(size=130)
    fit = rx.pca(X, n_components=3)
    kept = fit.weights > 0
    assert not kept[:60].any() and kept[60:].mean() > 0.97
    _, sizes, axes = np.linalg.svd(X[kept] - X[kept].mean(axis=0), full_matrices=False)
    assert_allclose(np.abs(fit.components), np.abs(axes[:3]), atol=1e-12)
    assert_allclose(fit.explained_variance_ratio, sizes[:3] ** 2 / np.sum(sizes**2), rtol=1e-11)


@pytest.mark.parametrize("shape", [(1500, 130), (3, 400, 60)], ids=str)
def test_pca_does_not_depend_on_the_tiles(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) * np.where(np.arange(shape[-1]) < 3, 9, 1)
    X[..., :40, :] += 5
    whole = rx.pca(X, n_components=3)
    with rx.configure(memory_budget=2**20):
        tiled = rx.pca(X, n_components=3)
    assert_allclose(tiled.weights, whole.weights)
    assert_allclose(tiled.components, whole.components, atol=1e-12)


def test_stahel_donoho_keeps_its_own_copy_of_the_rows():
    X = np.random.default_rng(0).normal(size=(50, 3))
    assert not np.shares_memory(rx.stahel_donoho(X)._X, X)
