"""Robust principal components, as a transformer."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

import robust_xp as rx

from .._estimators.wide.pca import WIDTH
from ._arguments import FLOATS, RandomState, keywords, named, validated, validated_new


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """`robust_xp.pca`, in place of scikit-learn's ``PCA``.

    Parameters
    ----------
    n_components : int, optional
        The number of components, at most p and ``n - 2``. By default 10, or p if that is less; for
        wide data, no more than ``n // 5``.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.

    Attributes
    ----------
    components_ : (k, p) ndarray
    explained_variance_, explained_variance_ratio_ : (k,) ndarray
    mean_ : (p,) ndarray
        The robust centre.
    n_components_ : int
    outliers_ : (n,) ndarray of bool
    result_ : PCAFit

    Examples
    --------
    >>> import robust_xp as rx
    >>> from robust_xp.sklearn import RobustPCA
    >>> RobustPCA(2).fit_transform(rx.datasets.bushfire().X).shape
    (38, 2)
    """

    def __init__(self, n_components: int | None = None, *, random_state: RandomState = 0) -> None:
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the components.

        Parameters
        ----------
        X : (n, p) array or data frame
            The training rows.
        y : None
            Ignored.
        """
        values = validated(self, X, width=WIDTH)
        self.result_ = fit = rx.pca(named(self, values, X), **keywords(self))
        self.components_, self.mean_ = fit.components.copy(), fit.center.copy()
        self.explained_variance_ = fit.explained_variance.copy()
        self.explained_variance_ratio_ = fit.explained_variance_ratio.copy()
        self.n_components_, self.outliers_ = len(self.components_), np.asarray(fit.outliers())
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The scores of the rows of `X`.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        check_is_fitted(self)
        return (validated_new(self, X) - self.mean_) @ self.components_.T

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """The points in the span of the components that have the scores `X`.

        Parameters
        ----------
        X : (n, k) array
            The scores.
        """
        check_is_fitted(self)
        return check_array(X, dtype=FLOATS) @ self.components_ + self.mean_

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
