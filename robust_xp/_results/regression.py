"""The result of every regression estimator."""

from dataclasses import dataclass
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._backend import Array, namespace, numerics, public, to_library
from .._checks.general import OF_REGRESSION
from .._data import Data, check_choice, check_share
from .._data.weights import of_new_rows
from .._inference import covariance, diagnostics
from .._inference.covariance import AnyErrors
from .._inference.hac import dependence
from .._inference.prediction_error import rfpe
from .._inference.wald import Wald, linear_test
from .._record.record import RegressionRecord
from .._util.types import A, CovarianceKind, Floats, Groups
from .linear import LinearFit
from .new_rows import CLEAN_LEVEL, Rule, cutoff_at, f_law, labelled_like, leverage_basis
from .scatter import ScatterFit
from .summary import regression_summary
from .table import Summary

_ROUNDING = 1024  # epsilons of the terms of a residual, within which it lies on an exact fit


@public
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RegressionFit(LinearFit[A]):
    """A robust regression, or a stack of them. ``fit[i]`` selects from a stack.

    Every array has the stack's axes first. Omitted rows are NaN.

    Attributes
    ----------
    params : (..., k)
        The intercept, if there is one, and then the coefficients.
    scale : (...)
        The robust estimate of the errors' standard deviation, at a variance weight of 1.
    residuals, fitted : (..., n)
    weights : (..., n)
        From 0, for a row that the fit ignores, to 1.
    objective : (...)
        What the estimator minimised.
    status : (...)
        Integers, which compare with `Status`.
    n_iter : (...)
        The steps of the last iteration.
    initial : RegressionFit, ScatterFit or None
        The fit that this one was built on.
    """

    initial: "RegressionFit[A] | ScatterFit[A] | None"
    scale: A
    residuals: A
    fitted: A
    objective: A
    n_iter: A

    _general_checks = OF_REGRESSION
    _row_fields = (*LinearFit._row_fields, "residuals", "fitted")

    @overload
    def outliers(
        self: "RegressionFit[Floats]", level: float = 0.975, simultaneous: bool = False
    ) -> NDArray[np.bool_]: ...
    @overload
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> A: ...
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Array:
        """Which rows have a residual too large for the fitted normal model.

        Cut-offs are calibrated for the estimator and the sample's size. After an exact fit, the
        rows off the hyperplane are flagged.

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
        return self._labelled(self._flags(level, simultaneous))

    def _flags(self, level: float, simultaneous: bool = False) -> Array:
        xp = namespace(self.residuals)
        scale = self.scale[..., None]
        with numerics(self.residuals):
            sizes = xp.abs(self._scaled(self.residuals))
            far = sizes > self._cutoff(level, simultaneous, 1)[..., None] * scale
        return xp.where(scale == 0, self.weights == 0, far)

    def predict_outliers(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        level: float = 0.975,
        var_weights: ArrayLike | None = None,
    ) -> Array:
        """Which of some rows that were not in the fit have too large a residual.

        A row is flagged if ``|y - predict(x)| > c scale sqrt(1 / w + v h)``. Here w is its variance
        weight, h its leverage among the fit's clean rows, and v the estimator's variance over that
        of least squares. c is a scaled t quantile, calibrated for the estimator and the sample's
        size. After an exact fit, the rows off the hyperplane are flagged.

        Parameters
        ----------
        X : (..., m, p) array or data frame
            The new rows. A frame's columns are matched by name.
        y : (..., m) array, optional
            Their responses, on the scale of `predict`. A formula's fit reads them from `X`.
        level : float
            The share of new rows with normal errors that should pass.
        var_weights : float, (m,) array or a column's name, optional
            The variance weights of the new rows. They are needed if the fit had any.

        Returns
        -------
        (..., m) booleans
            A Series with the index of `X`, if that is a pandas frame. A row with NaN is False.

        Examples
        --------
        >>> import robust_xp as rx
        >>> hbk = rx.datasets.hbk()
        >>> fit = rx.mm_regression(hbk.X[5:70], hbk.y[5:70])
        >>> fit.predict_outliers(hbk.X[:5], hbk.y[:5])
        array([ True,  True,  True,  True,  True])
        """
        rule, rows = self._rule, self._new_rows(X)
        if var_weights is None and "has_var_weights" in rule:
            raise ValueError(
                "The fit has var_weights, so flags need those of the new rows. Pass var_weights, "
                "as one number or one for each row."
            )
        cutoff = cutoff_at(rule, check_share("level", level), 1)
        y = self._new_responses(X, y, rows)
        rows, y, cutoff, scale, inefficiency, coef = to_library(
            [rows, y, cutoff, self.scale[..., None], rule["inefficiency"][..., None], self.coef]
        )
        xp = namespace(rows)
        with numerics(rows):
            of_fit = xp.sqrt(inefficiency) * self._root_leverage(rows)
            of_row = xp.ones_like(of_fit)
            if var_weights is not None:
                of_row = of_row / xp.sqrt(of_new_rows(var_weights, X, rows))
            spread = xp.hypot(of_row, of_fit)
            sizes = xp.abs(y - self._predictor_at(rows))
            terms = xp.abs(y) + (xp.abs(rows) @ xp.abs(coef)[..., None])[..., 0]
            terms = terms + to_library([rule["largest_y"][..., None], rows])[0]
            rounding = _ROUNDING * float(xp.finfo(rows.dtype).eps) * terms
            limits = xp.where(scale == 0, rounding, cutoff * scale * spread)
            return labelled_like((sizes > limits) | (sizes == xp.inf), X)

    def _make_rule(self) -> Rule:
        fit, xp = self._record, namespace(self.scale)
        data, variance_weights = fit.data.as_given, self._details.var_weights
        clean = fit.used & ~self._flags(CLEAN_LEVEL)
        with numerics(self.scale):
            weights = fit.copies if variance_weights is None else fit.copies * variance_weights
            rule = leverage_basis(data, xp.where(clean, weights, 0.0))
            rule["largest_y"] = xp.max(xp.where(clean, xp.abs(data.y), 0.0), axis=-1)
        if variance_weights is not None:
            rule["has_var_weights"] = xp.ones_like(self.scale)
        return rule | f_law(fit, data.n_params, 1)

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        kind: Literal["confidence", "prediction"] = "confidence",
        level: float = 0.95,
        cov_kind: CovarianceKind | None = None,
        groups: Groups | None = None,
        lags: int | None = None,
        var_weights: ArrayLike | None = None,
    ) -> A:
        """Intervals at the m rows of `X`, ``(..., m, 2)``.

        Parameters
        ----------
        X : (..., m, p) array or data frame
            The new rows. A frame's columns are matched by name.
        kind : {"confidence", "prediction"}
            A "confidence" interval is for the regression's value. A "prediction" interval is for a
            new response that is no gross outlier, with an error like those of the fitted rows.
        level : float
            The chance that an interval covers its value.
        cov_kind : str, optional
            The covariance, one of those that `cov_params` lists. With kinds other than "adjusted",
            "cluster" and "hac", the new error is taken as normal with the fit's `scale`.
        groups : (n,) or (n, 2) labels, or one or two column names, optional
            Each row's cluster, for one-way or two-way clustered errors.
        lags : int, optional
            The last lag with weight in the "hac" covariance, by default ``floor(1.3 sqrt(n))``.
        var_weights : float, (m,) array or a column's name, optional
            The variance weights of the new rows. A prediction interval needs them if the fit had
            any.
        """
        check_choice("kind", kind, ("confidence", "prediction"))
        return covariance.predict_interval(
            self._record,
            X,
            self.predict(X),
            kind == "prediction",
            level,
            cov_kind,
            dependence(groups, lags),
            var_weights,
        )

    @property
    def scale_stderr(self) -> A:
        """The standard error of an S or MM fit's `scale` (Rousseeuw and Yohai, Theorem 3)."""
        return diagnostics.scale_stderr(self._record)

    @property
    def studentized_residuals(self) -> A:
        """Each residual over its own standard deviation, which allows for leverage, ``(..., n)``.

        For `cov_regression` they are Croux, Van Aelst and Dehon's (4.6), with a biweight A-estimate
        of scale. After an exact fit they are 0 on the hyperplane and infinite off it.
        """
        return diagnostics.studentized_residuals(self._record)

    @property
    def empirical_influence(self) -> A:
        """The influence function at each row, ``(..., n, k)``.

        Deleting a row moves `params` by about ``-1 / n`` times its values. It is defined for the
        estimators that have a "sandwich" covariance.
        """
        return diagnostics.empirical_influence(self._record)

    @property
    def r_squared(self) -> A:
        """The share of the variance of y that the fit explains, among the rows with weight.

        It is ``v / (v + e)``, for the weighted variance v of the fitted values (about 0 if there is
        no intercept) and the errors' variance e. For S and MM fits e comes from the weighted
        residuals, as in R's ``lmrob``, and for others it is the square of `scale`.
        """
        return diagnostics.r_squared(self._record)

    @property
    def rfpe(self) -> A:
        """The robust final prediction error of an MM, SMDM or M fit; lower is better.

        It is ``mean(rho) + k / n * mean(psi^2) / mean(psi')``, at the fit's own scale. Models can
        only be compared at one scale, as `select` does.
        """
        return rfpe(self._record, self.params.shape[-1])

    def summary(
        self,
        *,
        kind: CovarianceKind | None = None,
        groups: Groups | None = None,
        lags: int | None = None,
    ) -> Summary:
        """A table of the fit, which prints as text and shows as HTML in a notebook.

        For a stack it gives quantiles across the members.

        Parameters
        ----------
        kind : str, optional
            The covariance, one of those that `cov_params` lists.
        groups : (n,) or (n, 2) labels, or one or two column names, optional
            Each row's cluster, for one-way or two-way clustered errors.
        lags : int, optional
            The last lag with weight in the "hac" covariance, by default ``floor(1.3 sqrt(n))``.
        """
        return regression_summary(self, kind, dependence(groups, lags))

    @property
    def _record(self) -> RegressionRecord:
        return self._once("record", self._make_record)

    def _make_record(self) -> RegressionRecord:
        return RegressionRecord(
            **self._record_fields(),
            params=self.params,
            scale=self.scale,
            residuals=self._scaled(self.residuals),
            fitted=self._scaled(self.fitted),
        )

    def _covariance(self, kind: str | None, groups: object) -> Array:
        return covariance.cov_params(self._record, kind, groups)

    def _compute_errors(self, kind: str | None, groups: object) -> AnyErrors:
        return covariance.errors_of(self._record, kind, groups)

    def _wald(
        self, matrix: np.ndarray, values: np.ndarray, kind: str | None, groups: object
    ) -> tuple[Wald, Array, Array, Array]:
        return linear_test(self._record, matrix, values, kind, groups)

    def _fit_columns(self) -> dict[str, Array]:
        return {"scale": self.scale}

    def _row_columns(self, level: float) -> dict[str, Array]:
        columns = {"fitted": self.fitted, "residual": self.residuals, "weight": self.weights}
        return columns | {"outlier": self.outliers(level)}

    def _data(self) -> Data:
        used = self._used_rows()
        data = Data(
            self._X,
            self._y,
            used,
            self._fit_intercept,
            self._labels,
            freq_weights=self._freq_weights(used),
            var_weights=self._details.var_weights,
        )
        return data.scaled()

    def _scaled(self, by_row: Array) -> Array:
        """Residuals or fitted values for errors of one variance, in which `scale` measures them."""
        if (weights := self._details.var_weights) is None:
            return by_row
        xp = namespace(by_row)
        with numerics(by_row):
            return xp.where(self._used_rows(), by_row * xp.sqrt(weights), xp.nan)

    def __repr__(self) -> str:
        return self._brief(params=self.params, scale=self.scale)
