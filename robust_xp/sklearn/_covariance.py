"""The estimators of covariance."""

from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import pinvh
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted

import robust_xp as rx

from .._backend import Array
from .._calibration.crowding import coverage
from .._core.options import MAX_ITER
from .._data import Labels, warn
from .._data.frames import Labelled
from .._util.types import Directions, LossName, Univariate, Weight
from ..losses import Loss
from ._arguments import RandomState, keywords, named, validated, validated_new
from ._weights import copies_of, frequencies


class _Covariance(EmpiricalCovariance):
    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the location and covariance.

        Parameters
        ----------
        X : (n, p) array or data frame
            The training rows.
        y : None
            Ignored.
        sample_weight : (n,) array, optional
            How many times each row counts.
        """
        values = validated(self, X)
        self._fit_rows(named(self, values, X), frequencies(sample_weight, X, len(values)))
        return self

    def _fit_rows(self, X: Array, weights: np.ndarray | None) -> None:
        self._fit_moments(X, weights)
        if self.assume_centered:
            self.covariance_ += np.outer(self.location_, self.location_)
            self.location_[:] = 0
        self.precision_ = self._precision() if self.store_precision else None
        self.dist_ = self._squared_distances(X.values)

    def _fit_moments(self, X: Array, weights: np.ndarray | None) -> None:
        copies, n_columns = copies_of(weights, len(X.values)), X.values.shape[1]
        if 2 < copies.sum() < n_columns + 2:
            fit, self.weights_ = _regularized(X, copies)
        else:
            fit = self._estimate(X, weights)
            self.weights_ = np.nan_to_num(fit.weights)
        self.result_, self.n_iter_ = fit, max(int(fit.n_iter), 1)
        self.location_, self.covariance_ = fit.location.copy(), fit.covariance.copy()

    def get_precision(self) -> np.ndarray:
        """The inverse of `covariance_`, or a generalised inverse after an exact fit."""
        check_is_fitted(self)
        return self._precision() if self.precision_ is None else self.precision_

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """The squared distances of the rows of `X`; infinite off the hyperplane of an exact fit.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        check_is_fitted(self)
        return self._squared_distances(validated_new(self, X))

    def _estimate(self, X: Array, weights: np.ndarray | None) -> rx.ScatterFit:
        raise NotImplementedError

    def _function_options(self, *without: str) -> dict[str, Any]:
        return keywords(self, "store_precision", "assume_centered", *without)

    def _precision(self) -> np.ndarray:
        # In unit variances, since pinvh would take a column in small units for a singular one.
        spread = np.sqrt(np.diag(self.covariance_))
        units = np.outer(*[np.where(spread > 0, spread, 1)] * 2)
        return pinvh(self.covariance_ / units) / units

    def _squared_distances(self, X: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            if self.assume_centered:
                return np.sum(X @ self.get_precision() * X, axis=1)
            return self.result_.mahalanobis(X) ** 2


def _regularized(X: Array, copies: np.ndarray) -> tuple[rx.ScatterFit, np.ndarray]:
    """The fit to wide data, and the rows' weights in it. So few rows are cheap to repeat."""
    rows = np.repeat(np.arange(len(copies)), np.ceil(copies).astype(int))
    labels = X.labels if len(rows) == len(copies) and copies.all() else Labels(X.labels.columns)
    repeated: Array = Labelled(X.values[rows], labels)
    fit = rx.mrcd(repeated)
    warn(
        f"Too few rows: {X.values.shape[1]} columns need {X.values.shape[1] + 2}, but there are "
        f"{copies.sum():g}. The fit is the regularised rx.mrcd, and ignores this class's options."
    )
    return fit, np.bincount(rows, fit.weights, len(copies)) / np.maximum(np.ceil(copies), 1)


class SCovariance(_Covariance):
    """The S-estimator of location and scatter, with the options of `robust_xp.s_covariance`.

    Parameters
    ----------
    store_precision : bool
        Whether to keep `precision_`.
    assume_centered : bool
        Report a location of 0, and the fitted distribution's second moments about it.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh", "rocke"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.

    Attributes
    ----------
    location_ : (p,) ndarray
    covariance_, precision_ : (p, p) ndarray
    dist_ : (n,) ndarray
        The training rows' squared distances.
    weights_ : (n,) ndarray
    n_iter_ : int
    result_ : ScatterFit
    """

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        loss: LossName | Loss = "biweight",
        breakdown: float = 0.5,
        n_subsamples: int | None = None,
        max_iter: int = MAX_ITER,
        random_state: RandomState = 0,
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.loss = loss
        self.breakdown = breakdown
        self.n_subsamples = n_subsamples
        self.max_iter = max_iter
        self.random_state = random_state

    def _estimate(self, X: Array, weights: np.ndarray | None) -> rx.ScatterFit:
        return rx.s_covariance(X, freq_weights=weights, **self._function_options())


class RobustCovariance(_Covariance):
    """The recommended estimator, `robust_xp.covariance`, with `SCovariance`'s attributes.

    Parameters
    ----------
    store_precision : bool
        Whether to keep `precision_`.
    assume_centered : bool
        Report a location of 0, and the fitted distribution's second moments about it.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.
    """

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        random_state: RandomState = 0,
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.random_state = random_state

    def _estimate(self, X: Array, weights: np.ndarray | None) -> rx.ScatterFit:
        return rx.covariance(X, freq_weights=weights, **self._function_options())


class StahelDonoho(_Covariance):
    """The Stahel-Donoho estimator.

    It has the options of `robust_xp.stahel_donoho` and `SCovariance`'s attributes.

    Parameters
    ----------
    store_precision : bool
        Whether to keep `precision_`.
    assume_centered : bool
        Report a location of 0, and the fitted distribution's second moments about it.
    weight : {"huber", "rational", "soft", "hard"}
        A row's weight at ``u = outlyingness / c``: ``min(1, u^-q)``, ``1 / (1 + u^q)``,
        ``max(1 - u^q, 0)``, or 1 up to ``u = 1`` and then 0.
    q : float
        The power in `weight`. The first two weights need at least 2 to keep far rows from inflating
        the covariance.
    c : float, optional
        The outlyingness at which weights fall. By default it is the root of the 95% quantile of
        chi-square with p degrees of freedom.
    directions : {"auto", "subsample", "all", "blocks", "grid", "sphere"} or (K, p) array
        The directions to project on. "subsample" takes the normals of hyperplanes through random
        sets of p rows, and "auto" adds directions towards clusters of outliers. "all" takes every
        set of p rows, and "blocks" every set within blocks of 2p rows. "grid" is evenly spaced, for
        p = 2, and "sphere" is uniformly random.
    univariate : {"mad", "student"}
        The location and scale of a projection: the median and a MAD modified for p, or Student's
        maximum likelihood. Both are consistent at the normal.
    consistency : bool
        Scale the covariance so that the median squared distance is that of chi-square.
    n_directions : int, optional
        The number of directions; 1,000 by default, and 200 on a grid.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.
    """

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        weight: Weight = "huber",
        q: float = 2,
        c: float | None = None,
        directions: Directions = "auto",
        univariate: Univariate = "mad",
        consistency: bool = True,
        n_directions: int | None = None,
        random_state: RandomState = 0,
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.weight = weight
        self.q = q
        self.c = c
        self.directions = directions
        self.univariate = univariate
        self.consistency = consistency
        self.n_directions = n_directions
        self.random_state = random_state

    def _estimate(self, X: Array, weights: np.ndarray | None) -> rx.ScatterFit:
        return rx.stahel_donoho(X, freq_weights=weights, **self._function_options())


class MCD(_Covariance):
    """The minimum covariance determinant, in place of scikit-learn's ``MinCovDet``.

    It has the options of `robust_xp.mcd`, and `SCovariance`'s attributes beside those below.

    Parameters
    ----------
    store_precision : bool
        Whether to keep `precision_`.
    assume_centered : bool
        Report a location of 0, and the fitted distribution's second moments about it.
    support_fraction : float, optional
        The share of rows that the raw fit covers, from 0.5 to 1, in place of `breakdown`. The fit
        covers at least ``(n + p + 1) // 2`` rows, which gives the highest breakdown point.
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    reweight : bool
        Finish with the mean and covariance of the rows within the raw fit's 97.5% ellipsoid.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. With 0 the fit does
        not depend on `random_state`.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.

    Attributes
    ----------
    support_, raw_support_ : (n,) ndarray of bool
        The rows behind the final estimate, and behind the raw one.
    raw_location_, raw_covariance_ : ndarray
        The mean and covariance of the raw support, with no correction.
    """

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        support_fraction: float | None = None,
        breakdown: float = 0.5,
        reweight: bool = True,
        n_subsamples: int | None = None,
        random_state: RandomState = 0,
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.support_fraction = support_fraction
        self.breakdown = breakdown
        self.reweight = reweight
        self.n_subsamples = n_subsamples
        self.random_state = random_state

    def _estimate(self, X: Array, weights: np.ndarray | None) -> rx.ScatterFit:
        options = self._function_options("support_fraction", "contamination", "level", "scatter")
        total = copies_of(weights, len(X.values)).sum()
        options["breakdown"] = self._breakdown(total, X.values.shape[1])
        return rx.mcd(X, freq_weights=weights, **options)

    def _fit_rows(self, X: Array, weights: np.ndarray | None) -> None:
        super()._fit_rows(X, weights)
        raw = self.result_ and self.result_.initial
        covered = np.nan_to_num(raw.weights) if raw else self.weights_
        self.support_, self.raw_support_ = self.weights_ > 0, covered > 0
        rows, shares = (
            X.values[covered > 0],
            (covered * copies_of(weights, len(covered)))[covered > 0],
        )
        shares = (shares / shares.sum()).astype(rows.dtype)
        self.raw_location_ = shares @ rows * (not self.assume_centered)
        self.raw_covariance_ = (rows - self.raw_location_).T * shares @ (rows - self.raw_location_)

    def _breakdown(self, n_rows: float, n_columns: int) -> float:
        share = self.support_fraction
        if share is None:
            return self.breakdown
        if self.breakdown != 0.5:
            raise ValueError("Give support_fraction or breakdown, not both.")
        if not (isinstance(share, Real) and 0.5 <= share <= 1):
            raise ValueError(f"support_fraction must be from 0.5 to 1, not {share!r}.")
        most_trimmed = max(n_rows - coverage(n_rows, n_columns, 0.5), 1)
        trimmed = n_rows - int(share * n_rows)
        # Trimming nothing takes a breakdown point that is positive, yet rounds to no row.
        return float(np.clip(trimmed, 1e-10, most_trimmed) / (2 * most_trimmed))


def __getattr__(name: str) -> type:
    """Pickles of version 1 look for the detector here."""
    if name != "RobustOutlierDetector":
        raise AttributeError(name)
    return rx.sklearn.RobustOutlierDetector
