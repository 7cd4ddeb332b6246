"""The result of every regression estimator."""

from dataclasses import dataclass
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._backend import Array, namespace, numerics, public
from .._checks.general import OF_REGRESSION
from .._data import Data, check_choice
from .._inference import covariance, diagnostics
from .._inference.covariance import Errors
from .._inference.prediction_error import rfpe
from .._inference.wald import Wald, linear_test
from .._record.record import RegressionRecord
from .._util.types import A, CovarianceKind, Floats, Groups
from .linear import LinearFit
from .scatter import ScatterFit
from .summary import regression_summary
from .table import Summary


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
        xp = namespace(self.residuals)
        scale = self.scale[..., None]
        with numerics(self.residuals):
            sizes = xp.abs(self._scaled(self.residuals))
            far = sizes > self._cutoff(level, simultaneous, 1)[..., None] * scale
        return self._labelled(xp.where(scale == 0, self.weights == 0, far))

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        kind: Literal["confidence", "prediction"] = "confidence",
        level: float = 0.95,
        cov_kind: CovarianceKind | None = None,
        groups: Groups | None = None,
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
            The covariance, one of those that `cov_params` lists. With kinds other than "adjusted"
            and "cluster", the new error is taken as normal with the fit's `scale`.
        groups : (n,) labels, optional
            Each row's cluster, for clustered errors.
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
            groups,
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
        self, *, kind: CovarianceKind | None = None, groups: Groups | None = None
    ) -> Summary:
        """A table of the fit, which prints as text and shows as HTML in a notebook.

        For a stack it gives quantiles across the members.

        Parameters
        ----------
        kind : str, optional
            The covariance, one of those that `cov_params` lists.
        groups : (n,) labels, optional
            Each row's cluster, for clustered errors.
        """
        return regression_summary(self, kind, groups)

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

    def _compute_errors(self, kind: str | None, groups: object) -> Errors:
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
