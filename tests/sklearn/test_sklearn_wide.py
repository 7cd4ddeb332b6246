"""RobustPCA and RobustLDA. scikit-learn's own checks of them are in test_sklearn.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import robust_xp as rx
from robust_xp.sklearn import RobustLDA, RobustPCA


def classes(n, p, n_classes=3, seed=0):
    y = np.arange(n) % n_classes
    centres = 3 * np.eye(n_classes, p)
    return np.random.default_rng(seed).normal(size=(n, p)) + centres[y], y


def test_robust_pca_gives_the_functions_fit_past_500_columns():
    X = classes(30, 600)[0]
    model, fit = RobustPCA(3, random_state=4).fit(X), rx.pca(X, 3, rng=4)
    assert_allclose(model.transform(X), fit.scores)
    rest = X - model.inverse_transform(fit.scores)
    assert_allclose(np.linalg.norm(rest, axis=1), fit.orthogonal_distances)
    assert list(model.get_feature_names_out()) == ["robustpca0", "robustpca1", "robustpca2"]


@pytest.mark.parametrize("n_classes", [2, 3])
def test_lda_on_dirty_data_is_close_to_the_classical_on_clean(n_classes):
    X, y = classes(1500, 4, n_classes)
    priors = np.arange(1, n_classes + 1) / sum(range(n_classes + 1))
    clean = LinearDiscriminantAnalysis(priors=priors).fit(X[300:], y[300:])
    X[:300] += 10 * (1 + y[:300, None])
    model = RobustLDA(priors=priors).fit(X + 1e6, y)
    assert model.outliers_[:300].all()
    assert_allclose(model.means_ - 1e6, clean.means_, atol=0.03)
    assert_allclose(model.predict_proba(X[300:] + 1e6), clean.predict_proba(X[300:]), atol=0.05)


def test_lda_on_wide_data_with_dummy_and_constant_columns():
    (X, y), (new, truth) = classes(90, 120), classes(300, 120, seed=1)
    X[:9] *= 50
    X[:, -1], X[:, -2] = 5, np.arange(90) % 7 == 0
    model = RobustLDA().fit(X, y)
    assert model.score(new, truth) > 0.75
    assert_array_equal(model.coef_[:, -1], 0)


def test_lda_says_what_it_cannot_use():
    X, y = classes(60, 3)
    with pytest.warns(rx.FitWarning, match="constant within each class in column 3"):
        RobustLDA().fit(np.c_[X, y], y)
    with pytest.raises(ValueError, match="3 positive numbers"):
        RobustLDA(priors=[0.5, 0.5]).fit(X, y)
    with pytest.raises(ValueError, match="one class"):
        RobustLDA().fit(X, 0 * y)
