"""The result of every regression estimator."""

from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from .._backend import Array, namespace, numerics, public, to_library
from .._data import Data, Labels, check_choice, new_rows
from .._inference import covariance, diagnostics
from .._inference.constraints import constraints
from .._inference.prediction_error import rfpe
from .._inference.wald import linear_test
from .._record.estimator import Method
from .._record.record import Details, RegressionRecord
from .fit import STATIC, Fit
from .frames import regression_coefficients
from .hypothesis import Hypothesis
from .summary import regression_summary
from .table import Summary


@public
@dataclass(frozen=True, repr=False, eq=False)
class RegressionFit(Fit):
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

    params: Array
    scale: Array
    residuals: Array
    fitted: Array
    weights: Array
    objective: Array
    status: Array
    n_iter: Array
    initial: Any
    _X: Array
    _y: Array
    _details: Details
    _method: Method = field(metadata=STATIC)
    _labels: Labels = field(metadata=STATIC)

    @property
    def names(self) -> list[str]:
        """The names of `params`: "intercept", and the columns' own or else "x0", "x1" and so on."""
        return ["intercept"] * self._fit_intercept + super().names

    @property
    def coef(self) -> Array:
        """The coefficients of the columns of X, ``(..., p)``."""
        return self.params[..., int(self._fit_intercept) :]

    @property
    def intercept(self) -> Array:
        """The intercept; 0 if none was fitted."""
        return self.params[..., 0] * int(self._fit_intercept) + 0.0

    def predict(self, X: ArrayLike) -> Array:
        """The fitted values at the rows of `X`. A data frame's columns are matched by name."""
        rows = new_rows(X, self.params, self._X.shape[-1], self._labels)
        rows, coef, intercept = to_library([rows, self.coef, self.intercept])
        with numerics(rows):
            return (rows @ coef[..., None])[..., 0] + intercept[..., None]

    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Any:
        """Which rows have a residual too large for the fitted normal model.

        Cut-offs are calibrated for the estimator and the sample's size, so that a share `level` of
        clean rows passes. With `simultaneous`, `level` is the chance that all of them do. After an
        exact fit, the rows off the hyperplane are flagged.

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

    def cov_params(self, kind: str | None = None, *, groups: Any = None) -> Array:
        """The estimated covariance of `params`, ``(..., k, k)``.

        The default kind is behind `stderr` and every interval and test. Where no covariance is
        valid, as for raw LMS or an exact fit, one fit raises `ValueError` and a member of a stack
        gets NaN. A coefficient that the rows with weight do not determine has infinite variance.

        Parameters
        ----------
        kind : {"adjusted", "cluster", "sandwich", "iid", "normal", "least_squares", "density"}
            "adjusted", the default, lets the errors' spread vary between rows, and holds in small
            samples. "cluster" also lets rows depend on each other within `groups`. "sandwich" has
            no correction for small samples; for MM it is that of R's ``lmrob``. "iid" takes the
            spread as constant, and "normal" also takes the errors as normal. For a reweighted fit,
            "least_squares" ignores that the data chose the rows to keep. For `cov_regression`,
            "density" estimates the errors' density in place of taking it as normal.
        groups : (n,) labels, optional
            Each row's cluster, which all members of a stack share. It implies ``kind="cluster"``.

        Examples
        --------
        >>> import robust_xp as rx
        >>> calls = rx.datasets.telephone()
        >>> fit = rx.mm_regression(calls.X, calls.y)
        >>> (fit.cov_params("sandwich").diagonal() ** 0.5).round(4)
        array([0.2481, 0.0043])
        """
        return covariance.cov_params(self._record, kind, groups)

    @property
    def stderr(self) -> Array:
        """The standard errors of `params`, ``(..., k)``; see `cov_params`."""
        return covariance.errors_of(self._record).stderr

    @property
    def tvalues(self) -> Array:
        """`params` over `stderr`."""
        return covariance.errors_of(self._record).tvalues()

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values of `tvalues`, from Student's t on each one's degrees of freedom."""
        return covariance.errors_of(self._record).pvalues()

    def conf_int(
        self, level: float = 0.95, *, kind: str | None = None, groups: Any = None
    ) -> Array:
        """Student's intervals for `params`, ``(..., k, 2)``. See `cov_params` for the options."""
        return covariance.errors_of(self._record, kind, groups).interval(level)

    def test(
        self, R: Any, value: ArrayLike = 0, *, kind: str | None = None, groups: Any = None
    ) -> Hypothesis:
        """Wald's test that ``R @ params = value``, with each contrast's estimate and interval.

        Parameters
        ----------
        R : (q, k) or (k,) array, str or list of str
            Text holds linear equations in `names`, between commas: ``"a - b = 0, c = 2 * d"``.
            Names stand as they are, or between backticks. Without ``=``, an expression equals
            `value`. A formula's term on its own, such as a factor, stands for all its columns.
        value : float or (q,) array
        kind, groups
            As in `cov_params`.

        Examples
        --------
        >>> import robust_xp as rx
        >>> hbk = rx.datasets.hbk()
        >>> result = rx.mm_regression(hbk.X, hbk.y).test("x0 - x1 = 0")
        >>> result.estimate.round(2), bool(result.pvalue < 0.05)
        (array([0.04]), False)
        """
        terms = {
            term.label: [j + self._fit_intercept for j in term.columns]
            for term in getattr(self._labels.design, "terms", ())
        }
        matrix, values = constraints(R, value, self.names, terms)
        wald, *each = linear_test(self._record, matrix, values, kind, groups)
        with numerics(self.scale):
            pvalue = wald.pvalue(len(matrix))
        return Hypothesis(wald.statistic, len(matrix), wald.df[()], pvalue, *each)

    def predict_interval(
        self,
        X: ArrayLike,
        *,
        kind: Literal["confidence", "prediction"] = "confidence",
        level: float = 0.95,
        cov_kind: str | None = None,
        groups: Any = None,
        var_weights: ArrayLike | None = None,
    ) -> Array:
        """Intervals at the m rows of `X`, ``(..., m, 2)``.

        A "confidence" interval is for the regression's value. A "prediction" interval is for a new
        response that is no gross outlier, with an error like those of the fitted rows. `cov_kind`
        and `groups` are the `kind` and `groups` of `cov_params`. With kinds other than "adjusted"
        and "cluster", the new error is taken as normal with the fit's `scale`.

        `var_weights` are those of the new rows: one number, one for each, or a column's name. A
        prediction interval needs them if the fit had any.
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
    def scale_stderr(self) -> Array:
        """The standard error of an S or MM fit's `scale` (Rousseeuw and Yohai, Theorem 3)."""
        return diagnostics.scale_stderr(self._record)

    @property
    def studentized_residuals(self) -> Array:
        """Each residual over its own standard deviation, which allows for leverage, ``(..., n)``.

        For `cov_regression` they are Croux, Van Aelst and Dehon's (4.6), with a biweight A-estimate
        of scale. After an exact fit they are 0 on the hyperplane and infinite off it.
        """
        return diagnostics.studentized_residuals(self._record)

    @property
    def empirical_influence(self) -> Array:
        """The influence function at each row, ``(..., n, k)``.

        Deleting a row moves `params` by about ``-1 / n`` times its values. It is defined for the
        estimators that have a "sandwich" covariance.
        """
        return diagnostics.empirical_influence(self._record)

    @property
    def r_squared(self) -> Array:
        """The share of the variance of y that the fit explains, among the rows with weight.

        It is ``v / (v + e)``, for the weighted variance v of the fitted values (about 0 if there is
        no intercept) and the errors' variance e. For S and MM fits e comes from the weighted
        residuals, as in R's ``lmrob``, and for others it is the square of `scale`.
        """
        return diagnostics.r_squared(self._record)

    @property
    def rfpe(self) -> Array:
        """The robust final prediction error of an MM, SMDM or M fit; lower is better.

        It is ``mean(rho) + k / n * mean(psi^2) / mean(psi')``, at the fit's own scale. Models can
        only be compared at one scale, as `select` does.
        """
        return rfpe(self._record, self.params.shape[-1])

    def summary(self, *, kind: str | None = None, groups: Any = None) -> Summary:
        """A table of the fit, which prints as text and shows as HTML in a notebook.

        For a stack it gives quantiles across the members. See `cov_params` for the options.
        """
        return regression_summary(self, kind, groups)

    @property
    def _fit_intercept(self) -> bool:
        return self.params.shape[-1] > self._X.shape[-1]

    @property
    def _record(self) -> RegressionRecord:
        own = self.params, self.scale, self._scaled(self.residuals), self._scaled(self.fitted)
        return RegressionRecord(*self._shared_record(), *own)  # type: ignore[call-arg]

    def _coefficient_columns(self, level: float, **options: Any) -> dict[str, Array]:
        return regression_coefficients(self._record, level, **options)

    def _row_columns(self, level: float) -> dict[str, Array]:
        columns = {"fitted": self.fitted, "residual": self.residuals, "weight": self.weights}
        return columns | {"outlier": self.outliers(level)}

    def _data(self) -> Data:
        used = self._used_rows()
        return Data(
            self._X, self._y, used, self._fit_intercept, self._labels, self._freq_weights(used),
            var_weights=self._details.var_weights,
        ).scaled()  # fmt: skip

    def _scaled(self, by_row: Array) -> Array:
        """Residuals or fitted values for errors of one variance, in which `scale` measures them."""
        if (weights := self._details.var_weights) is None:
            return by_row
        xp = namespace(by_row)
        with numerics(by_row):
            return xp.where(self._used_rows(), by_row * xp.sqrt(weights), xp.nan)

    def __repr__(self) -> str:
        return self._brief(params=self.params, scale=self.scale)
