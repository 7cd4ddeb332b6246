"""The estimators of covariance, and the outlier detector."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import pinvh
from sklearn.base import OutlierMixin
from sklearn.covariance import EmpiricalCovariance, empirical_covariance
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

import robust_xp as rx

from .._calibration.crowding import coverage
from .._core.options import MAX_ITER
from .._data.frames import Labelled
from ..losses import Loss
from ._arguments import RandomState, keywords, named, validated, validated_new


class _Covariance(EmpiricalCovariance):
    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit the rows of `X`; `y` is ignored."""
        values = validated(self, X)
        fit = self._estimate(named(self, values, X))
        self.result_, self.weights_ = fit, fit.weights.copy()
        self.location_, self.covariance_ = fit.location.copy(), fit.covariance.copy()
        if self.assume_centered:
            self.covariance_ += np.outer(self.location_, self.location_)
            self.location_[:] = 0
        self.precision_ = self._precision() if self.store_precision else None
        self.dist_ = self._squared_distances(values)
        self.n_iter_ = max(int(fit.n_iter), 1)
        return self

    def get_precision(self) -> np.ndarray:
        """The inverse of `covariance_`, or a generalised inverse after an exact fit."""
        check_is_fitted(self)
        return self._precision() if self.precision_ is None else self.precision_

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """The squared distances of the rows of `X`; infinite off the hyperplane of an exact fit."""
        check_is_fitted(self)
        return self._squared_distances(validated_new(self, X))

    def _estimate(self, X: Labelled) -> rx.ScatterFit:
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


class SCovariance(_Covariance):
    """The S-estimator of location and scatter, with the options of `robust_xp.s_covariance`.

    Parameters
    ----------
    store_precision : bool
        Whether to keep `precision_`.
    assume_centered : bool
        Report a location of 0, and the fitted distribution's second moments about it.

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
        loss: str | Loss = "biweight",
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

    def _estimate(self, X: Labelled) -> rx.ScatterFit:
        return rx.s_covariance(X, **self._function_options())


class RobustCovariance(_Covariance):
    """The recommended estimator, `robust_xp.covariance`, with `SCovariance`'s attributes."""

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        random_state: RandomState = 0,
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.random_state = random_state

    def _estimate(self, X: Labelled) -> rx.ScatterFit:
        return rx.covariance(X, **self._function_options())


class StahelDonoho(_Covariance):
    """The Stahel-Donoho estimator.

    It has the options of `robust_xp.stahel_donoho` and `SCovariance`'s attributes.
    """

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        weight: str = "huber",
        q: float = 2,
        c: float | None = None,
        directions: str | ArrayLike = "auto",
        univariate: str = "mad",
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

    def _estimate(self, X: Labelled) -> rx.ScatterFit:
        return rx.stahel_donoho(X, **self._function_options())


class MCD(_Covariance):
    """The minimum covariance determinant, in place of scikit-learn's ``MinCovDet``.

    It has the options of `robust_xp.mcd`, and `SCovariance`'s attributes beside those below.

    Parameters
    ----------
    support_fraction : float, optional
        The share of rows that the raw fit covers, from 0.5 to 1, in place of `breakdown`. The fit
        covers at least ``(n + p + 1) // 2`` rows, which gives the highest breakdown point.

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

    def _estimate(self, X: Labelled) -> rx.ScatterFit:
        options = self._function_options("support_fraction", "contamination", "level", "scatter")
        options["breakdown"] = self._breakdown(*X.values.shape)
        fit = rx.mcd(X, **options)
        self.support_ = fit.weights > 0
        self.raw_support_ = (fit.initial or fit).weights > 0
        covered = X.values[self.raw_support_]
        self.raw_location_ = covered.mean(axis=0) * (not self.assume_centered)
        self.raw_covariance_ = empirical_covariance(covered, assume_centered=self.assume_centered)
        return fit

    def _breakdown(self, n_rows: int, n_columns: int) -> float:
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


class RobustOutlierDetector(OutlierMixin, MCD):
    """Outliers by their `MCD` distances, in place of scikit-learn's ``EllipticEnvelope``.

    Parameters
    ----------
    contamination : float or "auto"
        The share of the training rows to flag, up to 0.5. With "auto" the cut-off is that of
        `ScatterFit.outliers`, so the number flagged depends on the data.
    level : float
        With "auto", the share of clean normal rows that passes.
    scatter : callable, optional
        An estimator to use in place of the MCD, whose own options must then keep their defaults.
        `robust_xp.covariance` finds clusters of outliers that the MCD absorbs.

    Attributes
    ----------
    offset_ : float
        Minus the squared distance beyond which a row is an outlier.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from robust_xp.sklearn import RobustOutlierDetector
    >>> detector = RobustOutlierDetector(contamination="auto")
    >>> int((detector.fit_predict(rx.datasets.hbk().X) == -1).sum())
    14
    """

    scatter: Callable[..., rx.ScatterFit] | None = None  # for pickles that hold none

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        support_fraction: float | None = None,
        contamination: float | str = 0.1,
        level: float = 0.975,
        breakdown: float = 0.5,
        reweight: bool = True,
        n_subsamples: int | None = None,
        scatter: Callable[..., rx.ScatterFit] | None = None,
        random_state: RandomState = 0,
    ) -> None:
        super().__init__(
            store_precision=store_precision,
            assume_centered=assume_centered,
            support_fraction=support_fraction,
            breakdown=breakdown,
            reweight=reweight,
            n_subsamples=n_subsamples,
            random_state=random_state,
        )
        self.contamination = contamination
        self.level = level
        self.scatter = scatter

    def _estimate(self, X: Labelled) -> rx.ScatterFit:
        if self.scatter is None:
            return super()._estimate(X)
        if not callable(self.scatter):
            raise TypeError(
                f"scatter must be a function such as rx.covariance, not {self.scatter!r}."
            )
        defaults = inspect.signature(MCD).parameters
        for name in ("support_fraction", "breakdown", "reweight", "n_subsamples"):
            if getattr(self, name) != defaults[name].default:
                raise ValueError(f"{name} is an option of the MCD, so leave it out with scatter.")
        takes_rng = "rng" in inspect.signature(self.scatter).parameters
        fit = self.scatter(X, **({"rng": keywords(self)["rng"]} if takes_rng else {}))
        self.support_ = fit.weights > 0
        return fit

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit the rows of `X` and set the cut-off; `y` is ignored."""
        share: Any = self.contamination
        if share != "auto" and not (isinstance(share, Real) and 0 < float(share) <= 0.5):
            raise ValueError(f"contamination must be 'auto' or in (0, 0.5], not {share!r}.")
        super().fit(X)
        if share == "auto":
            self.offset_ = -float(self.result_._cutoff(self.level, False, self.n_features_in_) ** 2)
        else:
            # Rows off the hyperplane of an exact fit stay outliers, however many there are.
            finite = np.minimum(self.dist_, self.dist_[np.isfinite(self.dist_)].max())
            self.offset_ = float(np.percentile(-finite, 100 * share))
        return self

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Minus the squared distances."""
        return -self.mahalanobis(X)

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """`score_samples` less `offset_`, which is negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """-1 for outliers, and 1 for the other rows."""
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy of `predict` against the labels `y`."""
        return accuracy_score(y, self.predict(X), sample_weight=sample_weight)
