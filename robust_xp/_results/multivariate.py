"""The result of a regression with several responses."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._backend import Array, invert, namespace, numerics, public, row_dot, to_library, tree_map
from .._calibration.crowding import Numbers
from .._calibration.new_rows import Ratios, log_ratios
from .._data import Data, check_share
from .._inference.covariance import Errors
from .._inference.hac import dependence
from .._inference.wald import Wald
from .._losses.chi import chi2_quantile
from .._util.types import A, CovarianceKind, Floats, Groups
from .fit import map_fits
from .linear import LinearFit
from .new_rows import CLEAN_LEVEL, Rule, cutoff_at, f_law, labelled_like, leverage_basis
from .regression import RegressionFit
from .scatter import ScatterFit, mahalanobis
from .summary import multivariate_summary
from .table import Summary


@public
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MultivariateFit(LinearFit[A]):
    """A robust regression of q responses, or a stack of them. ``fit[i]`` selects from a stack.

    Every array has the stack's axes first. Omitted rows are NaN. Inference is for each response by
    itself: `cov_params` is ``(..., q, k, k)``, and `test` gives q tests. A response that has no
    standard errors, as after an exact fit, gets NaN.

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
        What the scatter estimator minimised, the `Status`, and the steps of its last iteration.
    initial : ScatterFit
        Of the columns of X and Y together.
    """

    initial: "ScatterFit[A]"
    scale: A
    residual_covariance: A
    residuals: A
    fitted: A
    distances: A
    objective: A
    n_iter: A

    _has_response_axis: ClassVar[bool] = True
    _row_fields = (*LinearFit._row_fields, "residuals", "fitted", "distances")

    @property
    def responses(self) -> list[str]:
        """The names of the columns of `params`: Y's own, or else "y0", "y1" and so on."""
        own = self._labels.response or (f"y{j}" for j in range(self.params.shape[-1]))
        return list(map(str, own))

    @overload
    def outliers(
        self: "MultivariateFit[Floats]", level: float = 0.975, simultaneous: bool = False
    ) -> NDArray[np.bool_]: ...
    @overload
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> A: ...
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Array:
        """Which rows have residuals that, taken together, are too large for the normal model.

        ``initial.outliers()`` also flags rows that are only far out in X.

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
        return self.distances > (widening * limit(n_responses))[..., None]

    def predict_outliers(
        self, X: ArrayLike, y: ArrayLike | None = None, *, level: float = 0.975
    ) -> Array:
        """Which of some rows that were not in the fit have residuals that are too large together.

        A row is flagged if the Mahalanobis length of its residuals exceeds ``c sqrt(1 + v h)``.
        Here h is its leverage among the fit's clean rows, and v the estimator's variance over that
        of least squares. c is the root of a scaled F quantile.

        Parameters
        ----------
        X : (..., m, p) array or data frame
            The new rows. A frame's columns are matched by name.
        y : (..., m, q) array or data frame
            Their responses.
        level : float
            The share of new rows with normal errors that should pass.

        Returns
        -------
        (..., m) booleans
            A Series with the index of `X`, if that is a pandas frame. A row with NaN is False.
        """
        rule, rows = self._rule, self._new_rows(X)
        cutoff = cutoff_at(rule, check_share("level", level), self.params.shape[-1])
        y = self._new_responses(X, y, rows)
        rows, y, cutoff, inefficiency, whitener, flat = to_library(
            [rows, y, cutoff, rule["inefficiency"][..., None], rule["whitener"], rule["flat"]]
        )
        xp = namespace(rows)
        with numerics(rows):
            lengths = mahalanobis(y - self._predictor_at(rows), xp.zeros_like(flat), whitener, flat)
            of_fit = xp.sqrt(inefficiency) * self._root_leverage(rows)
            return labelled_like(lengths > cutoff * xp.hypot(xp.ones_like(of_fit), of_fit), X)

    def _make_rule(self) -> Rule:
        fit, joint, xp = self._record, self.initial, namespace(self.scale)
        (n_params, n_responses), n_columns = self.params.shape[-2:], self._X.shape[-1]
        dim = n_columns + n_responses
        share = math.log(n_responses, max(dim, 2))

        def ratios(count: Numbers, breakdown: float) -> Ratios:
            """They lie between those of one residual and of the whole row, as in `outliers`."""
            of_one = log_ratios(fit.calibration, count, dim - 1, breakdown)
            of_row = log_ratios(joint._record.calibration, count, dim, breakdown)
            return Ratios(
                *((1 - share) * a + share * b for a, b in zip(of_one, of_row, strict=True))
            )

        with numerics(self.scale):
            rule = leverage_basis(fit.data, xp.where(self._flags(CLEAN_LEVEL), 0.0, fit.copies))
        rule["whitener"] = joint._whitener[..., n_columns:, n_columns:]
        rule["flat"] = joint._flat[..., n_columns:]
        return rule | f_law(fit, n_params, n_responses, ratios)

    def summary(
        self,
        *,
        kind: CovarianceKind | None = None,
        groups: Groups | None = None,
        lags: int | None = None,
    ) -> Summary:
        """A table of the fit, which prints as text and shows as HTML in a notebook.

        Parameters
        ----------
        kind : str, optional
            The covariance, one of those that `cov_params` lists.
        groups : (n,) or (n, 2) labels, or one or two column names, optional
            Each row's cluster, for one-way or two-way clustered errors.
        lags : int, optional
            The last lag with weight in the "hac" covariance, by default ``floor(1.3 sqrt(n))``.
        """
        return multivariate_summary(self, kind, dependence(groups, lags))

    @property
    def _by_response(self) -> RegressionFit[Array]:
        """A stack with one more axis, whose members are the responses."""
        whole = for_each_response(self, self.params.shape[-1])
        return RegressionFit(
            params=self.params.mT,
            scale=self.scale,
            residuals=self.residuals.mT,
            fitted=self.fitted.mT,
            weights=whole.weights,
            objective=whole.objective,
            status=whole.status,
            n_iter=whole.n_iter,
            initial=marginals(self.initial, self._X.shape[-1]),
            _X=whole._X,
            _y=self._y.mT,
            _details=whole._details,
            _method=self._method,
            _labels=replace(self._labels, response=None),
        )

    def _covariance(self, kind: str | None, groups: object) -> Array:
        return self._by_response._covariance(kind, groups)

    def _compute_errors(self, kind: str | None, groups: object) -> Errors:
        return tree_map(lambda x: x.mT, self._by_response._compute_errors(kind, groups))

    def _wald(
        self, matrix: np.ndarray, values: np.ndarray, kind: str | None, groups: object
    ) -> tuple[Wald, Array, Array, Array]:
        return self._by_response._wald(matrix, values, kind, groups)

    def _coefficient_columns(self, level: float, **options: object) -> dict[str, Array]:
        xp, stack = namespace(self.params), tuple(self.status.shape)
        names = np.meshgrid(*(np.array(x, object) for x in (self.names, self.responses)))
        terms, responses = (np.broadcast_to(x.ravel(), (*stack, x.size)) for x in names)
        columns = self._by_response._coefficient_columns(level, **options)
        numbers = {name: xp.reshape(x, (*stack, -1)) for name, x in columns.items()}
        return {"response": responses, "term": terms, **numbers}

    def _fit_columns(self) -> dict[str, Array]:
        scales: Array = self.scale
        return {f"scale_{name}": scales[..., j] for j, name in enumerate(self.responses)}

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

    return map_fits(repeated, fit)


def residual_root(joint: ScatterFit, n_columns: int) -> Array:
    """The lower triangular root of the covariance of Y given the first `n_columns`."""
    return invert(joint._whitener[..., n_columns:, n_columns:])[0]


def marginals(joint: ScatterFit[Array], n_columns: int) -> ScatterFit:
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
