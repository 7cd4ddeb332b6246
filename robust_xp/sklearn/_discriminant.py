"""Robust linear discriminant analysis."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.covariance import ledoit_wolf_shrinkage, shrunk_covariance
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

import robust_xp as rx

from .._data import inner_fit, warn
from .._estimators.wide.mrcd import WIDTH
from ._arguments import RandomState, check_order, keywords, named, validated, validated_new

_ROWS_PER_COLUMN = 5  # with fewer, an unregularised covariance classifies badly
_MOST_UNREGULARIZED = 100  # columns: beyond them `covariance` is slow
_N_PASSES = 2  # the first has only medians for centres, which outliers bias
_CLEAN_LEVEL = 0.999
_LEAST_SHRINKAGE = 1e-4  # so that collinear columns have an inverse


class RobustLDA(ClassifierMixin, BaseEstimator):
    """A linear discriminant on robust centres and a pooled robust covariance.

    A row x goes to the class with the largest ``log(prior) - (x - m)' inv(C) (x - m) / 2``. C is
    the `robust_xp.covariance` of the rows less their class's centre m. The centres start as
    medians, and become the means of the rows that C does not reject, so wrongly labelled rows have
    little effect. With fewer than 5 rows a column, more than 100 columns, or a singular C, as from
    dummy columns, `robust_xp.mrcd` rejects the rows, and its limits hold. C is then Ledoit and
    Wolf's shrunk covariance of the others, since the MRCD's own is too rough to classify well.

    Parameters
    ----------
    priors : (classes,) array, optional
        The classes' probabilities; by default their shares of the rows.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.

    Attributes
    ----------
    classes_, priors_ : (classes,) ndarray
    means_ : (classes, p) ndarray
    covariance_ : (p, p) ndarray
    coef_, intercept_ : ndarray
        Of `decision_function`: one row for two classes, and otherwise one for each.
    outliers_ : (n,) ndarray of bool
        The rows that are far from their own class.
    result_ : ScatterFit
        The pooled fit, to the columns that vary within a class.

    References
    ----------
    He, X. and Fung, W. K. (2000). High breakdown estimation for multiple populations with
    applications to discriminant analysis. *Journal of Multivariate Analysis* 72, 151-162.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from robust_xp.sklearn import RobustLDA
    >>> X, y = load_iris(return_X_y=True)
    >>> X[:10] *= 100
    >>> bool(RobustLDA().fit(X, y).score(X[10:], y[10:]) > 0.95)
    True
    """

    def __init__(self, *, priors: ArrayLike | None = None, random_state: RandomState = 0) -> None:
        self.priors = priors
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the rows of `X`, whose classes are `y`.

        Parameters
        ----------
        X : (n, p) array or data frame
            The training rows.
        y : (n,) labels
            Each row's class.
        """
        check_order(X, y)
        values, labels = validated(self, X, y, width=WIDTH)
        check_classification_targets(labels)
        self.classes_, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        if len(counts) < 2:
            raise ValueError("y has only one class, but a discriminant needs two or more.")
        self.priors_ = self._priors(counts)
        # The sole row of a class is its centre, and says nothing of the spread.
        pooled = counts[codes] > 1
        members = [values[codes == code] for code in range(len(counts))]
        centres = np.stack([np.median(rows, axis=0) for rows in members])
        varies = np.any(values != centres[codes], axis=0)
        if not varies.any() or pooled.sum() < 3:
            raise ValueError("X does not vary enough within the classes to have a covariance.")
        if (telling := np.flatnonzero(~varies & (np.ptp(centres, axis=0) > 0))).size:
            names = named(self, values, X).labels.describe_columns(telling)
            warn(f"X is constant within each class in {names}, which the discriminant leaves out.")

        for _ in range(_N_PASSES):
            fit = self._pooled((values - centres[codes])[pooled][:, varies])
            clean = np.zeros(len(values), bool)
            clean[pooled] = ~fit.outliers(_CLEAN_LEVEL)
            for code in np.unique(codes[clean]):
                centres[code, varies] = values[clean & (codes == code)][:, varies].mean(axis=0)
        if fit.status != rx.Status.OK:
            status = rx.Status(int(fit.status)).name
            raise ValueError(
                f"The pooled covariance has the status {status}: most rows "
                "equal their class's centre, or the units of X are out of range."
            )
        self.result_, self.means_, self.outliers_ = fit, centres, np.zeros(len(values), bool)
        self.outliers_[pooled] = fit.outliers()
        # Each centre takes a degree of freedom, where the pooled fit allows for one in all.
        factor = (pooled.sum() - 1) / (len(values) - len(counts))
        self.covariance_ = np.zeros((len(varies), len(varies)))
        covariance = fit.covariance
        if fit.regularization > 0:
            covariance = _shrunk((values - centres[codes])[clean][:, varies], np.diag(covariance))
        self.covariance_[np.ix_(varies, varies)] = factor * covariance
        self._set_rule(varies)
        return self

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """The log odds of the second of two classes; or a score for each of more.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        check_is_fitted(self)
        scores = validated_new(self, X) @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """The logarithms of `predict_proba`.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        scores = self.decision_function(X)
        scores = np.column_stack([np.zeros_like(scores), scores]) if scores.ndim == 1 else scores
        return special.log_softmax(scores, axis=1)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Each class's probability, if the classes are normal and the row is no outlier.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most probable class of each row.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _priors(self, counts: np.ndarray) -> np.ndarray:
        priors = counts if self.priors is None else np.asarray(self.priors, float)
        if priors.shape != counts.shape or not np.all(np.isfinite(priors) & (priors > 0)):
            raise ValueError(
                f"priors must be {len(counts)} positive numbers, one for each class, not {priors}."
            )
        return priors / priors.sum()

    def _pooled(self, residuals: np.ndarray) -> rx.ScatterFit:
        n_rows, n_columns = residuals.shape
        with inner_fit():
            if n_columns <= _MOST_UNREGULARIZED and n_rows >= _ROWS_PER_COLUMN * n_columns:
                fit = rx.covariance(residuals, **keywords(self, "priors"))
                if fit.status == rx.Status.OK:
                    return fit
            return rx.mrcd(residuals)

    def _set_rule(self, varies: np.ndarray) -> None:
        # About the middle of the centres, so that a large offset cancels before it is squared.
        middle = self.priors_ @ self.means_
        units = np.sqrt(np.diag(self.covariance_)[varies])
        correlation = self.covariance_[np.ix_(varies, varies)] / np.outer(units, units)
        shifts = (self.means_ - middle)[:, varies] / units
        coef = np.zeros(self.means_.shape)
        coef[:, varies] = linalg.solve(correlation, shifts.T, assume_a="sym").T / units
        intercept = np.log(self.priors_) - np.sum(coef * (self.means_ + middle), axis=1) / 2
        if len(coef) == 2:
            coef, intercept = np.diff(coef, axis=0), np.diff(intercept)
        self.coef_, self.intercept_ = coef, intercept


def _shrunk(residuals: np.ndarray, rough_variances: np.ndarray) -> np.ndarray:
    """The covariance of `residuals`, drawn towards its diagonal."""
    variances = residuals.var(axis=0, ddof=1, dtype=float)
    units = np.sqrt(np.where(variances > 0, variances, rough_variances))
    scaled = residuals / units
    shrinkage = np.clip(ledoit_wolf_shrinkage(scaled), _LEAST_SHRINKAGE, 1)
    return shrunk_covariance(np.atleast_2d(np.cov(scaled.T)), shrinkage) * np.outer(units, units)
