"""The outlier detector."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OutlierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

import robust_xp as rx

from .._backend import Array
from .._data import check_share
from .._data.frames import Labelled
from .._estimators.regression._shared.residuals import MEDIAN_TO_SCALE
from .._losses.chi import chi2_quantile
from ._arguments import RandomState, keywords, some_columns
from ._covariance import MCD
from ._weights import copies_of, weighted_median, weighted_quantile


class _Apart(NamedTuple):
    centre: float
    variance: float


def _apart(column: np.ndarray, copies: np.ndarray, only_binary: bool) -> _Apart | None:
    """The centre and variance of a column whose ties would make a robust covariance singular."""
    values, places = np.unique(column[copies > 0].astype(float), return_inverse=True)
    counts = np.bincount(places, copies[copies > 0])
    shares, mode = counts / counts.sum(), values[counts.argmax()]
    if len(values) <= 2:  # any change in a constant column counts in the column's own units
        return _Apart(shares @ values, shares.prod() * np.ptp(values) ** 2 or 1.0)
    if only_binary or shares.max() < 0.5:
        return None
    size = MEDIAN_TO_SCALE * weighted_median(np.abs(values - mode), counts * (values != mode))
    return _Apart(mode, (1 - shares.max()) * size**2)


class RobustOutlierDetector(OutlierMixin, MCD):
    """Outliers by their `MCD` distances, in place of scikit-learn's ``EllipticEnvelope``.

    A binary column, or one in which most rows share a value, would make the MCD singular. It is
    left out of `result_`, and adds its own squared standard score to the distance. With "auto"
    that holds only for binary columns: a row that leaves another's shared value is an outlier.

    Parameters
    ----------
    store_precision : bool
        Whether to keep `precision_`.
    assume_centered : bool
        Report a location of 0, and the fitted distribution's second moments about it.
    support_fraction : float, optional
        The share of rows that the raw fit covers, from 0.5 to 1, in place of `breakdown`. The fit
        covers at least ``(n + p + 1) // 2`` rows, which gives the highest breakdown point.
    contamination : float or "auto"
        The share of the training rows to flag, up to 0.5. With "auto" the number flagged depends
        on the data, and there are two cut-offs. `predict`, `decision_function` and `offset_` are
        for new rows, as `ScatterFit.predict_outliers` is. `fit_predict` is for the training rows,
        as `ScatterFit.outliers` is. A fit is nearer to its own rows than to new ones, so no single
        cut-off holds `level` for both, and ``fit(X).predict(X)`` can differ from
        ``fit_predict(X)``. The two agree as the rows grow many.
    level : float
        With "auto", the share of new clean normal rows that passes.
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    reweight : bool
        Finish with the mean and covariance of the rows within the raw fit's 97.5% ellipsoid.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. With 0 the fit does
        not depend on `random_state`.
    scatter : callable, optional
        An estimator to use in place of the MCD, whose own options must then keep their defaults.
        `robust_xp.covariance` finds clusters of outliers that the MCD absorbs.
    random_state : int, RandomState, Generator or None
        The seed of the random draws.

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

    scatter: Callable[..., rx.ScatterFit[Array]] | None = None  # for pickles that hold none
    _joint: np.ndarray | None = None  # the columns of `result_`, if not all

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        support_fraction: float | None = None,
        contamination: float | Literal["auto"] = 0.1,
        level: float = 0.975,
        breakdown: float = 0.5,
        reweight: bool = True,
        n_subsamples: int | None = None,
        scatter: Callable[..., rx.ScatterFit[Array]] | None = None,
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

    def _estimate(self, X: Labelled, weights: np.ndarray | None) -> rx.ScatterFit:
        if self.scatter is None:
            return super()._estimate(X, weights)
        if not callable(self.scatter):
            raise TypeError(
                f"scatter must be a function such as rx.covariance, not {self.scatter!r}."
            )
        defaults = inspect.signature(MCD).parameters
        for name in ("support_fraction", "breakdown", "reweight", "n_subsamples"):
            if getattr(self, name) != defaults[name].default:
                raise ValueError(f"{name} is an option of the MCD, so leave it out with scatter.")
        takes_rng = "rng" in inspect.signature(self.scatter).parameters
        options = {"rng": keywords(self)["rng"]} if takes_rng else {}
        return self.scatter(X, **options, **({} if weights is None else {"freq_weights": weights}))

    def _fit_rows(self, X: Labelled, weights: np.ndarray | None) -> None:
        share: Any = self.contamination
        if share != "auto" and not (isinstance(share, Real) and 0 < float(share) <= 0.5):
            raise ValueError(f"contamination must be 'auto' or in (0, 0.5], not {share!r}.")
        super()._fit_rows(X, weights)
        if share == "auto":
            self.offset_ = -self._squared_cutoff(is_new=True)
        else:
            # Rows off the hyperplane of an exact fit stay outliers, however many there are.
            copies = copies_of(weights, len(self.dist_))
            finite = np.minimum(self.dist_, self.dist_[np.isfinite(self.dist_)].max())
            self.offset_ = weighted_quantile(-finite, copies, share)

    def _fit_moments(self, X: Labelled, weights: np.ndarray | None) -> None:
        copies, only_binary = copies_of(weights, len(X.values)), self.contamination == "auto"
        columns = [_apart(column, copies, only_binary) for column in X.values.T]
        joint = np.array([column is None for column in columns])
        self._joint = None if joint.all() else joint
        if joint.all():
            return super()._fit_moments(X, weights)
        location, variances = np.array([column or (0, 0) for column in columns], X.values.dtype).T
        covariance = np.diag(variances)
        if joint.any():
            super()._fit_moments(some_columns(X, joint), weights)
            location[joint], covariance[np.ix_(joint, joint)] = self.location_, self.covariance_
        else:
            self.result_, self.weights_, self.n_iter_ = None, np.sign(copies), 1  # type: ignore[assignment]
        self.location_, self.covariance_ = location, covariance
        return None

    def _squared_distances(self, X: np.ndarray) -> np.ndarray:
        if (joint := self._joint) is None or self.assume_centered:
            return super()._squared_distances(X)
        with np.errstate(over="ignore"):
            squares = (X - self.location_)[:, ~joint] ** 2 @ (1 / np.diag(self.covariance_)[~joint])
        return squares + (super()._squared_distances(X[:, joint]) if joint.any() else 0)

    def _squared_cutoff(self, is_new: bool) -> float:
        """That of the joint columns, plus the mean square of each other one."""
        if self.result_ is None:
            return float(chi2_quantile(check_share("level", self.level), self.n_features_in_))
        if self.result_._record.estimator.any_width:
            raise ValueError("Too few rows for contamination='auto'. Use rx.mrcd(X).outliers().")
        dim = self.result_.location.size
        if is_new:
            cutoff = self.result_._new_cutoff(self.level)[0]
        else:
            cutoff = self.result_._cutoff(self.level, False, dim)
        return float(cutoff**2) + (self.n_features_in_ - dim)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Minus the squared distances.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        return -self.mahalanobis(X)

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """`score_samples` less `offset_`, which is negative for outliers.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """-1 for outliers, and 1 for the other rows.

        With ``contamination="auto"`` the cut-off is for new rows. For the training rows, use
        `fit_predict`.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        """
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def fit_predict(self, X: ArrayLike, y: None = None, **options: Any) -> np.ndarray:
        """Fit, and give -1 for the outliers among the training rows and 1 for the others.

        With ``contamination="auto"`` the cut-off is that of `ScatterFit.outliers`, not `offset_`,
        because a fit is nearer to its own rows than to new ones.

        Parameters
        ----------
        X : (n, p) array or data frame
            The training rows.
        y : None
            Ignored.
        **options
            Passed to `fit`, such as `sample_weight`.
        """
        labels = super().fit_predict(X, y, **options)
        if self.contamination != "auto":
            return labels
        return np.where(self.mahalanobis(X) <= self._squared_cutoff(is_new=False), 1, -1)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy of `predict` against the labels `y`.

        Parameters
        ----------
        X : (n, p) array or data frame
            The rows, with the columns of the training data.
        y : (n,) array
            The true labels: -1 for outliers, and 1 for the other rows.
        sample_weight : (n,) array, optional
            How many times each row counts.
        """
        return accuracy_score(y, self.predict(X), sample_weight=sample_weight)
