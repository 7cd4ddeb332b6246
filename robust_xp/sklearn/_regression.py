"""The regressors."""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

import robust_xp as rx

from .._backend import Array
from .._core.options import MAX_ITER
from .._data import inner_fit
from .._util.types import HighBreakdownStart, LossName
from ..losses import Loss
from ._arguments import (
    RandomState,
    check_order,
    independent_columns,
    keywords,
    named,
    some_columns,
    validated,
    validated_new,
)
from ._weights import copies_of, frequencies


class _Regressor(RegressorMixin, BaseEstimator):
    _function: Callable[..., rx.RegressionFit]
    fit_intercept: bool

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the regression.

        Parameters
        ----------
        X : (n, p) array or data frame
            The training rows.
        y : (n,) array
            The response.
        sample_weight : (n,) array, optional
            How many times each row counts.
        """
        check_order(X, y)
        values, y = validated(self, X, y, y_numeric=True)
        weights = frequencies(sample_weight, X, len(values))
        copies, has_intercept = copies_of(weights, len(values)), bool(self.fit_intercept)
        kept = independent_columns(values, copies, has_intercept)
        if copies.sum() <= kept.sum() + has_intercept:  # the fault is too few rows
            kept[:] = True
        columns = some_columns(named(self, values, X), kept)
        fit = type(self)._function(columns, y, freq_weights=weights, **keywords(self))
        if fit.status == rx.Status.EXACT_FIT and np.any(fit.weights == 0):
            # With no more distinct rows than coefficients, another exact fit takes in all of them.
            with inner_fit():
                other = rx.lad_regression(
                    columns, y, fit_intercept=has_intercept, freq_weights=weights
                )
            fit = other if other.scale == 0 and not np.any(other.weights == 0) else fit
        self.result_ = fit
        self.coef_, self.intercept_ = np.zeros(kept.size, fit.coef.dtype), float(fit.intercept)
        self.coef_[kept] = fit.coef
        self.scale_, self.weights_ = float(fit.scale), np.nan_to_num(fit.weights)
        self.outliers_ = np.array(fit.outliers())
        self.n_iter_ = max(int(fit.n_iter), 1)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The fitted values at the rows of `X`.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        check_is_fitted(self)
        return validated_new(self, X) @ self.coef_ + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class MMRegressor(_Regressor):
    """MM regression, with the options of `robust_xp.mm_regression`.

    Parameters
    ----------
    fit_intercept : bool
        Whether the model has an intercept.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    efficiency : float
        The efficiency at normal errors. A higher one allows more bias from outliers.
    initial : {"s", "lms", "lts", "repeated_median"}
        The estimator of the first stage.
    dof_correction : bool
        Use ``n - k`` in the scale's equation, as R's ``lmrob`` does, or else the papers' n.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.

    Attributes
    ----------
    coef_ : (p,) ndarray
        0 for a column that earlier ones determine, such as the last level of a one-hot factor.
    intercept_, scale_ : float
    weights_ : (n,) ndarray
        From 0, for a training row that the fit ignores, to 1.
    outliers_ : (n,) ndarray of bool
        The training rows beyond the 97.5% cut-off.
    n_iter_ : int
    result_ : RegressionFit
        For standard errors, intervals and `summary`. It lacks the aliased columns.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from robust_xp.sklearn import MMRegressor
    >>> calls = rx.datasets.telephone()
    >>> MMRegressor().fit(calls.X, calls.y).predict([[75]]).round(2)
    array([3.01])
    """

    _function = rx.mm_regression

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        loss: LossName | Loss = "biweight",
        breakdown: float = 0.5,
        efficiency: float = 0.95,
        initial: HighBreakdownStart = "s",
        dof_correction: bool = True,
        n_subsamples: int | None = None,
        max_iter: int = MAX_ITER,
        random_state: RandomState = 0,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.loss = loss
        self.breakdown = breakdown
        self.efficiency = efficiency
        self.initial = initial
        self.dof_correction = dof_correction
        self.n_subsamples = n_subsamples
        self.max_iter = max_iter
        self.random_state = random_state


class SRegressor(_Regressor):
    """S regression, with the options of `robust_xp.s_regression` and `MMRegressor`'s attributes.

    Parameters
    ----------
    fit_intercept : bool
        Whether the model has an intercept.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    dof_correction : bool
        Use ``n - k`` in the scale's equation, as R's ``lmrob`` does, or else the papers' n.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.
    """

    _function = rx.s_regression

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        loss: LossName | Loss = "biweight",
        breakdown: float = 0.5,
        dof_correction: bool = True,
        n_subsamples: int | None = None,
        max_iter: int = MAX_ITER,
        random_state: RandomState = 0,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.loss = loss
        self.breakdown = breakdown
        self.dof_correction = dof_correction
        self.n_subsamples = n_subsamples
        self.max_iter = max_iter
        self.random_state = random_state


class LTSRegressor(_Regressor):
    """LTS, with the options of `robust_xp.lts_regression` and `MMRegressor`'s attributes.

    Parameters
    ----------
    fit_intercept : bool
        Whether the model has an intercept.
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    reweight : bool
        Finish with least squares on the rows within 2.24 scales of the raw fit.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.
    """

    _function = rx.lts_regression

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        breakdown: float = 0.5,
        reweight: bool = True,
        n_subsamples: int | None = None,
        max_iter: int = MAX_ITER,
        random_state: RandomState = 0,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.breakdown = breakdown
        self.reweight = reweight
        self.n_subsamples = n_subsamples
        self.max_iter = max_iter
        self.random_state = random_state


class CovRegressor(_Regressor):
    """Regression from a robust covariance of X and y.

    It has the options of `robust_xp.cov_regression` and `MMRegressor`'s attributes.

    Parameters
    ----------
    fit_intercept : bool
        Whether the model has an intercept.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    scatter : callable, optional
        An estimator of location and scatter; by default `robust_xp.s_covariance`.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.
    """

    _function = rx.cov_regression

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        loss: LossName | Loss = "biweight",
        breakdown: float = 0.5,
        scatter: Callable[..., rx.ScatterFit[Array]] | None = None,
        n_subsamples: int | None = None,
        max_iter: int = MAX_ITER,
        random_state: RandomState = 0,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.loss = loss
        self.breakdown = breakdown
        self.scatter = scatter
        self.n_subsamples = n_subsamples
        self.max_iter = max_iter
        self.random_state = random_state
