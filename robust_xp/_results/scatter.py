"""The result of every estimator of location and scatter."""

from dataclasses import dataclass
from typing import overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from .._backend import (
    Array,
    clamp,
    eye,
    is_surely_none,
    namespace,
    numerics,
    public,
    to_library,
)
from .._backend.gradients import with_finite_gradient
from .._checks.general import OF_SCATTER
from .._core.bulk import Bulk
from .._core.models import diagonal
from .._data import Data, check_share, new_rows
from .._gradients.scatter import traceable_distances
from .._inference.distances import f_ratios, normalized_distances
from .._record.record import ScatterRecord
from .._util.types import A, Floats
from .fit import Fit
from .new_rows import (
    CLEAN_LEVEL,
    Rule,
    cutoff_at,
    is_infinite,
    labelled_like,
    refuse_response,
    scatter_law,
)
from .summary import scatter_summary
from .table import Summary
from .wide_rows import wide_rule


@public
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScatterFit(Fit[A]):
    """A robust location and covariance, or a stack of them. ``fit[i]`` selects from a stack.

    Every array has the stack's axes first. Omitted rows are NaN.

    Attributes
    ----------
    location : (..., p)
    covariance : (..., p, p)
    distances : (..., n)
        The rows' Mahalanobis distances, not squared. After an exact fit they are measured within
        the hyperplane, and are infinite off it.
    weights : (..., n)
        From 0, for a row that the fit ignores, to 1.
    objective : (...)
        What the estimator minimised; the log-determinant of `covariance` unless it says otherwise.
    status : (...)
        Integers, which compare with `Status`.
    n_iter : (...)
        The steps of the last iteration.
    initial : ScatterFit or None
        The fit that this one was built on.
    """

    initial: "ScatterFit[A] | None"
    location: A
    covariance: A
    distances: A
    objective: A
    n_iter: A
    _whitener: Array
    _flat: Array

    _general_checks = OF_SCATTER
    _row_fields = (*Fit._row_fields, "distances")

    @property
    def correlation(self) -> A:
        """The correlation matrix; NaN for a column with no variance."""
        xp = namespace(self.covariance)
        with numerics(self.covariance):
            spread = xp.sqrt(diagonal(self.covariance))
            ratios = self.covariance / spread[..., :, None] / spread[..., None, :]
            on_diagonal = eye(spread.shape[-1], spread) == 1
            return xp.where(on_diagonal, xp.round(ratios), clamp(ratios, -1.0, 1.0))

    @property
    def regularization(self) -> A:
        """The weight of the diagonal target in the covariance of `mrcd`; 0 for other estimators."""
        zeros = namespace(self.objective).zeros_like(self.objective)
        return (self._details.own or {}).get("regularization", zeros)

    def mahalanobis(self, X: ArrayLike) -> A:
        """The distances, not squared, of the rows of `X`.

        Parameters
        ----------
        X : (..., m, p) array or data frame
            The new rows. A frame's columns are matched by name.
        """
        rows = new_rows(X, self.location, self._X.shape[-1], self._labels)
        with numerics(rows):
            arrays = to_library([rows, self.location, self._whitener, self._flat])
            return with_finite_gradient(mahalanobis, *arrays, traceable=traceable_distances)

    @overload
    def outliers(
        self: "ScatterFit[Floats]", level: float = 0.975, simultaneous: bool = False
    ) -> NDArray[np.bool_]: ...
    @overload
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> A: ...
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Array:
        """Which rows are too far out for the fitted normal model.

        Cut-offs are calibrated for the estimator and the sample's size.
        A Stahel-Donoho fit also flags rows whose outlyingness is 1.25 times the cut-off.

        Parameters
        ----------
        level : float
            The share of clean rows that should pass.
        simultaneous : bool
            Take `level` as the chance that all clean rows pass.

        Returns
        -------
        (..., n) booleans
            A Series with the data's index, if the data had a pandas index.
        """
        cutoff = self._cutoff(level, simultaneous, self._X.shape[-1])
        return self._labelled(self._remoteness() > cutoff[..., None])

    def predict_outliers(self, X: ArrayLike, y: None = None, *, level: float = 0.975) -> Array:  # type: ignore[override]
        """Which of some rows that were not in the fit are too far out.

        A new row had no pull on the fit, so it lies further out than the fit's own rows. For
        `covariance`, the squared cut-off is Hotelling's ``p (n^2 - 1) / (n (n - p)) F(p, n - p)``.
        Other estimators have a scaled F quantile that is calibrated for them. `mrcd` and `ogk`
        measure a row from their clean rows, and take the law from those rows' deleted distances.

        Parameters
        ----------
        X : (..., m, p) array or data frame
            The new rows. A frame's columns are matched by name.
        y : None
            A scatter has no response.
        level : float
            The share of new normal rows that should pass.

        Returns
        -------
        (..., m) booleans
            A Series with the index of `X`, if that is a pandas frame. A row with NaN is False.

        Examples
        --------
        >>> import robust_xp as rx
        >>> X = rx.datasets.hbk().X
        >>> rx.covariance(X[:70]).predict_outliers([[2, 2, 2], [2, 2, 9]])
        array([False,  True])
        """
        refuse_response(y)
        rule, cutoff = self._rule, self._new_cutoff(level)
        rows = new_rows(X, self.location, self._X.shape[-1], self._labels)
        centre, whitener = rule.get("mean", self.location), rule.get("whitener", self._whitener)
        *arrays, cutoff = to_library([rows, centre, whitener, self._flat, cutoff])
        with numerics(rows):
            return labelled_like((mahalanobis(*arrays) > cutoff) | is_infinite(arrays[0]), X)

    def _new_cutoff(self, level: float) -> Array:
        """What `predict_outliers` holds distances against, ``(..., 1)``."""
        rule, level = self._rule, check_share("level", level)
        if "bulk" not in rule:
            return cutoff_at(rule, level, self._X.shape[-1])
        xp = namespace(self.location)
        bulk = Bulk(*xp.unstack(rule["bulk"], axis=-1))
        with numerics(self.location):
            own = bulk.distance_at(xp.full_like(bulk.df, float(special.ndtri(level))))
        is_exact = xp.any(self._flat != 0, axis=-1)  # then only rows off the flat are flagged
        return xp.where(is_exact, clamp(rule["largest"], 1.0), own)[..., None]

    def _make_rule(self) -> Rule:
        fit, dim, xp = self._record, self._X.shape[-1], namespace(self.location)
        if not fit.estimator.any_width:
            return scatter_law(fit, dim)
        with numerics(self.location):
            clean = self._remoteness() <= self._cutoff(CLEAN_LEVEL, False, dim)[..., None]
            rule = wide_rule(fit, clean, self.regularization)
        is_exact = xp.any(self._flat != 0, axis=-1)
        rule["whitener"] = xp.where(is_exact[..., None, None], self._whitener, rule["whitener"])
        rule["largest"] = xp.max(xp.where(clean, self.distances, 0.0), axis=-1)
        return rule

    @property
    def normalized_distances(self) -> A:
        """Maronna and Yohai's D, ``(..., n)``, in the order of the rows.

        They are the squared distances, rescaled so that their median is that of F on p and
        ``n - p`` degrees of freedom. For normal data they follow that distribution closely.
        """
        return normalized_distances(self._record)

    @property
    def f_ratios(self) -> A:
        """Maronna and Yohai's R, ``(..., n)``, in the order of the rows.

        The i-th smallest of `normalized_distances` is divided by the ``i / (n + 1)`` quantile of
        their F distribution. Ratios well above 1 mark outliers.
        """
        return f_ratios(self._record)

    def summary(self) -> Summary:
        """A table of the fit, which prints as text and shows as HTML in a notebook.

        For a stack it gives quantiles across the members.
        """
        return scatter_summary(self)

    def _remoteness(self) -> Array:
        """What `outliers` holds against its cut-off."""
        remoteness = self._method.estimator.remoteness
        return self.distances if remoteness is None else remoteness(self._record)

    @property
    def _record(self) -> ScatterRecord:
        return self._once("record", self._make_record)

    def _make_record(self) -> ScatterRecord:
        return ScatterRecord(
            **self._record_fields(),
            location=self.location,
            covariance=self.covariance,
            distances=self.distances,
            whitener=self._whitener,
            flat=self._flat,
        )

    def _coefficient_columns(self, level: float) -> dict[str, Array]:
        return {"estimate": self.location, "std_dev": diagonal(self.covariance) ** 0.5}

    def _row_columns(self, level: float) -> dict[str, Array]:
        return {"distance": self.distances, "weight": self.weights, "outlier": self.outliers(level)}

    def _data(self) -> Data:
        rank = 1 if self._method.estimator.any_width else None
        used = self._used_rows()
        return Data(self._X, None, used, True, self._labels, self._freq_weights(used), rank)

    def __repr__(self) -> str:
        return self._brief(location=self.location)


def mahalanobis(rows: Array, location: Array, whitener: Array, flat: Array) -> Array:
    """The length of ``whitener @ (row - location)``, or inf if a `flat` score of it exceeds 1."""
    xp = namespace(rows)
    scores = whitener @ (rows - location[..., None, :]).mT
    if is_surely_none(flat != 0):
        length = xp.sqrt(xp.sum(scores * scores, axis=-2))
        if is_surely_none(~xp.isfinite(length)):
            return length
    scores = xp.abs(scores)
    flat = (flat != 0)[..., None]
    free = xp.where(flat, 0 * scores, scores)
    # Scaled so that a row at 1e300 does not overflow when it is squared.
    largest = clamp(xp.max(free, axis=-2, keepdims=True), 1.0)
    length = largest[..., 0, :] * xp.sqrt(xp.sum((free / largest) ** 2, axis=-2))
    off_flat = xp.any(flat & (scores > clamp(length / 3, 1.0)[..., None, :]), axis=-2)
    overflowed = xp.isnan(length) & ~xp.isnan(xp.sum(rows * 0, axis=-1) + location[..., :1])
    return xp.where(off_flat | overflowed, xp.inf, length)
