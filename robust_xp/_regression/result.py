"""The result of every regression estimator."""

from dataclasses import dataclass, field
from typing import Any

from .._backend import Array, namespace, numerics, to_library
from .._data import Data, Labels, new_rows
from .._fit import STATIC, Fit, Method


@dataclass(frozen=True, repr=False, eq=False)
class RegressionFit(Fit):
    """A robust regression, or a stack of them. ``fit[i]`` selects from a stack.

    Every array has the stack's axes first. Omitted rows are NaN.

    Attributes
    ----------
    params : (..., k)
        The intercept, if there is one, and then the coefficients.
    scale : (...)
        The robust estimate of the errors' standard deviation.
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
    _details: dict[str, Array]
    _method: Method = field(metadata=STATIC)
    _labels: Labels = field(metadata=STATIC)

    @property
    def coef(self) -> Array:
        """The coefficients of the columns of X, ``(..., p)``."""
        return self.params[..., int(self._fit_intercept) :]

    @property
    def intercept(self) -> Array:
        """The intercept; 0 if none was fitted."""
        return self.params[..., 0] * int(self._fit_intercept) + 0.0

    def predict(self, X: Any) -> Array:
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
            far = xp.abs(self.residuals) > self._cutoff(level, simultaneous, 1)[..., None] * scale
        return self._labelled(xp.where(scale == 0, self.weights == 0, far))

    @property
    def _fit_intercept(self) -> bool:
        return self.params.shape[-1] > self._X.shape[-1]

    def _data(self) -> Data:
        return Data(self._X, self._y, self._used_rows(), self._fit_intercept, self._labels)

    def __repr__(self) -> str:
        return self._brief(params=self.params, scale=self.scale)
