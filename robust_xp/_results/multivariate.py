"""The result of a regression with several responses."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array, invert, namespace, numerics, public, row_dot, to_library
from .._data import Data, Labels, new_rows
from .._inference.covariance import Errors, errors_of
from .._losses.chi import chi2_quantile
from .._record.estimator import Method
from .._record.record import Details, FitRecord
from .fit import STATIC, Fit, _map_fields
from .frames import regression_coefficients
from .regression import RegressionFit
from .scatter import ScatterFit
from .summary import (
    _across_members,
    _coefficients,
    _if_rough,
    _numbers,
    _outcome,
    _refuse_traced,
    _stack_summary,
    _table,
    _tuning,
)
from .table import Summary


@public
@dataclass(frozen=True, repr=False, eq=False)
class MultivariateFit(Fit):
    """A robust regression of q responses, or a stack of them. ``fit[i]`` selects from a stack.

    Every array has the stack's axes first. Omitted rows are NaN.

    Attributes
    ----------
    params : (..., k, q)
        For each response, the intercept, if there is one, and then the coefficients.
    scale : (..., q)
        The standard deviation of each response's errors.
    residual_covariance : (..., q, q)
    residuals, fitted : (..., n, q)
    distances : (..., n)
        The Mahalanobis lengths of the rows of `residuals`, not squared.
    weights : (..., n)
        From 0, for a row that the fit ignores, to 1.
    objective, status, n_iter : (...)
        As in `RegressionFit`.
    initial : ScatterFit
        Of the columns of X and Y together.
    """

    params: Array
    scale: Array
    residual_covariance: Array
    residuals: Array
    fitted: Array
    distances: Array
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
        """The names of the rows of `params`."""
        return ["intercept"] * self._fit_intercept + super().names

    @property
    def responses(self) -> list[str]:
        """The names of the columns of `params`: Y's own, or else "y0", "y1" and so on."""
        own = self._labels.response or (f"y{j}" for j in range(self.params.shape[-1]))
        return list(map(str, own))

    @property
    def coef(self) -> Array:
        """The coefficients of the columns of X, ``(..., p, q)``."""
        return self.params[..., int(self._fit_intercept) :, :]

    @property
    def intercept(self) -> Array:
        """The intercepts ``(..., q)``; 0 if none were fitted."""
        return self.params[..., 0, :] * int(self._fit_intercept) + 0.0

    def predict(self, X: ArrayLike) -> Array:
        """The fitted responses at the rows of `X`. A data frame's columns are matched by name."""
        rows = new_rows(X, self.params, self._X.shape[-1], self._labels)
        rows, coef, intercept = to_library([rows, self.coef, self.intercept])
        with numerics(rows):
            return rows @ coef + intercept[..., None, :]

    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Any:
        """Which rows have residuals that, taken together, are too large for the normal model.

        A share of about `level` of clean rows passes. With `simultaneous`, `level` is the chance
        that all of them do. ``initial.outliers()`` also flags rows that are only far out in X.

        Returns
        -------
        (..., n) booleans
            A Series with the data's index, if the data had a pandas index.
        """
        n_responses, dim = self.params.shape[-1], self.initial._X.shape[-1]
        data = self._data()

        def limit(dim: int) -> Array:
            each = (lambda n: level ** (1 / n)) if simultaneous else (lambda n: level + 0 * n)
            return data.stacked(data.by_count(lambda n: chi2_quantile(each(n), dim) ** 0.5))

        # The widening for small samples lies between that of one residual and of the whole row.
        of_one = replace(self, _X=self.initial._X[..., :-1])._cutoff(level, simultaneous, 1)
        of_row = self.initial._cutoff(level, simultaneous, dim)
        share = math.log(n_responses, max(dim, 2))
        widening = (of_one / limit(1)) ** (1 - share) * (of_row / limit(dim)) ** share
        return self._labelled(self.distances > (widening * limit(n_responses))[..., None])

    def cov_params(self, kind: str | None = None, *, groups: Any = None) -> Array:
        """The covariance of each response's column of `params`, ``(..., q, k, k)``.

        `kind` and `groups` are as in `RegressionFit.cov_params`. A response that has no standard
        errors, as after an exact fit, gets NaN.
        """
        return self._by_response.cov_params(kind, groups=groups)

    @property
    def stderr(self) -> Array:
        """The standard errors of `params`, ``(..., k, q)``; see `cov_params`."""
        return self._errors().stderr

    @property
    def tvalues(self) -> Array:
        """`params` over `stderr`."""
        return self._errors().tvalues()

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values of `tvalues`, each for one coefficient of one response."""
        return self._errors().pvalues()

    def conf_int(
        self, level: float = 0.95, *, kind: str | None = None, groups: Any = None
    ) -> Array:
        """Student's confidence intervals for `params`, ``(..., k, q, 2)``."""
        return self._errors(kind, groups).interval(level)

    def summary(self) -> Summary:
        """A table of the fit, which prints as text and shows as HTML in a notebook."""
        _refuse_traced(self)
        xp, stack = namespace(self.params), tuple(self.status.shape)
        title = f"Multivariate regression {self._method.title}"
        names = [f"{response}: {term}" for response in self.responses for term in self.names]
        if stack:
            estimates = _across_members(xp.reshape(self.params.mT, (*stack, -1)))
            return _stack_summary(self, title, _table(names, estimates), [], [])
        errors = Errors(*(xp.reshape(x.mT, (-1,)) for x in self._errors()))
        scales = zip(self.responses, _numbers(self.scale), strict=True)
        facts = *((f"scale of {name}", x) for name, x in scales), *_tuning(self), *_outcome(self)
        table = _table(names, _coefficients(errors))
        return Summary(title, table, facts, tuple(_if_rough(self._by_response)))

    @property
    def _fit_intercept(self) -> bool:
        return self.params.shape[-2] > self._X.shape[-1]

    @property
    def _by_response(self) -> RegressionFit:
        """A stack with one more axis, whose members are the responses."""
        whole = for_each_response(self, self.params.shape[-1])
        return RegressionFit(
            self.params.mT, self.scale, self.residuals.mT, self.fitted.mT,
            whole.weights, whole.objective, whole.status, whole.n_iter,
            marginals(self.initial, self._X.shape[-1]), whole._X, self._y.mT, whole._details,
            self._method, replace(self._labels, response=None),
        )  # fmt: skip

    def _errors(self, kind: str | None = None, groups: Any = None) -> Errors:
        return Errors(*(x.mT for x in errors_of(self._by_response._record, kind, groups)))

    @property
    def _record(self) -> FitRecord:
        return FitRecord(*self._shared_record())

    def _coefficient_columns(self, level: float, **options: Any) -> dict[str, Array]:
        xp, stack = namespace(self.params), tuple(self.status.shape)
        names = np.meshgrid(*(np.array(x, object) for x in (self.names, self.responses)))
        terms, responses = (np.broadcast_to(x.ravel(), (*stack, x.size)) for x in names)
        columns = regression_coefficients(self._by_response._record, level, **options)
        numbers = {name: xp.reshape(x, (*stack, -1)) for name, x in columns.items()}
        return {"response": responses, "term": terms, **numbers}

    def _row_columns(self, level: float) -> dict[str, Array]:
        columns = {
            f"{what}_{response}": values[..., j]
            for what, values in (("fitted", self.fitted), ("residual", self.residuals))
            for j, response in enumerate(self.responses)
        }
        flags = self.outliers(level)
        return columns | {"distance": self.distances, "weight": self.weights, "outlier": flags}

    def _data(self) -> Data:
        used, y = self._used_rows(), self._y[..., 0]
        return Data(self._X, y, used, self._fit_intercept, self._labels, self._freq_weights(used))

    def __repr__(self) -> str:
        return self._brief(scale=self.scale)


def for_each_response(fit: Any, n_responses: int) -> Any:
    """The fit repeated along one more axis of its stack."""
    xp, stack = namespace(fit.weights), tuple(fit.status.shape)

    def repeated(x: Array) -> Array:
        tail = tuple(x.shape[len(stack) :])
        return xp.broadcast_to(xp.reshape(x, (*stack, 1, *tail)), (*stack, n_responses, *tail))

    return _map_fields(repeated, fit)


def residual_root(joint: ScatterFit, n_columns: int) -> Array:
    """The lower triangular root of the covariance of Y given the first `n_columns`."""
    return invert(joint._whitener[..., n_columns:, n_columns:])[0]


def marginals(joint: ScatterFit, n_columns: int) -> ScatterFit:
    """For each response, the location and whitener of X and that response alone.

    The weights and distances remain those of the whole rows, as do the estimating equations.
    """
    xp, root = namespace(joint.weights), residual_root(joint, n_columns)
    whole = for_each_response(joint, root.shape[-1])
    unit = xp.ones_like(root[..., :1])
    last = xp.concat([root @ joint._whitener[..., n_columns:, :n_columns], unit], axis=-1)
    last = last / xp.sqrt(row_dot(root, root))[..., None]
    is_flat = xp.max(whole._flat[..., n_columns:], axis=-1, keepdims=True)
    return replace(
        whole,
        location=xp.concat(
            [whole.location[..., :n_columns], joint.location[..., n_columns:, None]], axis=-1
        ),
        _whitener=xp.concat(
            [whole._whitener[..., :n_columns, : n_columns + 1], last[..., None, :]], axis=-2
        ),
        _flat=xp.concat([whole._flat[..., :n_columns], is_flat], axis=-1),
    )
