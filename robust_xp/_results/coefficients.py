"""What every fit with coefficients has: standard errors, intervals, Wald tests and their table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array, copy, namespace, numerics, public
from .._inference.constraints import constraints
from .._inference.covariance import AnyErrors, Errors
from .._inference.hac import dependence
from .._inference.members import NoErrors
from .._inference.wald import Wald
from .._util.types import A, CovarianceKind, Groups
from .fit import Fit
from .hypothesis import Hypothesis


@public
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoefficientFit(Fit[A]):
    """A fit of named `params`. It assumes neither a linear predictor nor a residual scale.

    A subclass gives `names`, and the covariance of `params` in three forms: `_covariance`,
    `_compute_errors` and `_wald`. Each raises `NoErrors` for one fit that has none. Their `groups`
    is the rows' `dependence`, so it may also hold the lags of "hac".
    """

    params: A

    def cov_params(
        self,
        kind: CovarianceKind | None = None,
        *,
        groups: Groups | None = None,
        lags: int | None = None,
    ) -> A:
        """The estimated covariance of `params`, ``(..., k, k)``.

        The default kind is behind `stderr` and every interval and test. Where no covariance is
        valid, as for raw LMS or an exact fit, one fit raises `ValueError` and a member of a stack
        gets NaN. A coefficient that the rows with weight do not determine has infinite variance.

        Parameters
        ----------
        kind : str, optional
            "adjusted", the default, lets the errors' spread vary between rows, and holds in small
            samples. "cluster" also lets rows depend on each other within `groups`, and "hac"
            (Newey-West) lets rows in time order depend on their neighbours. "sandwich" has
            no correction for small samples; for MM it is that of R's ``lmrob``. "iid" takes the
            spread as constant, and "normal" also takes the errors as normal. For a reweighted fit,
            "least_squares" ignores that the data chose the rows to keep. For `cov_regression`,
            "density" estimates the errors' density in place of taking it as normal.
        groups : (n,) or (n, 2) labels, or one or two column names, optional
            Each row's cluster, which all members of a stack share. It implies ``kind="cluster"``.
            Two columns, as a frame, an array or a pair, give two-way clusters. A name is that of a
            column of a formula's table, or of a level of the index.
        lags : int, optional
            The last lag with weight in the "hac" covariance, by default ``floor(1.3 sqrt(n))``. It
            implies ``kind="hac"``.

        Examples
        --------
        >>> import robust_xp as rx
        >>> calls = rx.datasets.telephone()
        >>> fit = rx.mm_regression(calls.X, calls.y)
        >>> (fit.cov_params("sandwich").diagonal() ** 0.5).round(4)
        array([0.2481, 0.0043])
        """
        return self._covariance(kind, dependence(groups, lags))

    @property
    def stderr(self) -> A:
        """The standard errors of `params`, in their shape; see `cov_params`."""
        return copy(self._errors().stderr)

    @property
    def tvalues(self) -> A:
        """`params` over `stderr`."""
        return self._errors().tvalues()

    @property
    def pvalues(self) -> A:
        """Two-sided p-values of `tvalues`, from Student's t on each one's degrees of freedom."""
        return self._errors().pvalues()

    def conf_int(
        self,
        level: float = 0.95,
        *,
        kind: CovarianceKind | None = None,
        groups: Groups | None = None,
        lags: int | None = None,
    ) -> A:
        """Student's confidence intervals for `params`, with their two ends on a last axis.

        A Theil-Sen fit also has ``kind="sen"``, whose intervals come from ranks. Those of a
        Passing-Bablok fit always do.

        Parameters
        ----------
        level : float
            The chance that an interval covers its coefficient.
        kind : str, optional
            The covariance, one of those that `cov_params` lists.
        groups : (n,) or (n, 2) labels, or one or two column names, optional
            Each row's cluster, for one-way or two-way clustered errors.
        lags : int, optional
            The last lag with weight in the "hac" covariance, by default ``floor(1.3 sqrt(n))``.
        """
        return self._errors(kind, dependence(groups, lags)).interval(level)

    def test(
        self,
        R: ArrayLike,
        value: ArrayLike = 0,
        *,
        kind: CovarianceKind | None = None,
        groups: Groups | None = None,
        lags: int | None = None,
    ) -> Hypothesis[A]:
        """Wald's test that ``R @ params = value``, with each contrast's estimate and interval.

        Parameters
        ----------
        R : (q, k) or (k,) array, str or list of str
            Text holds linear equations in `names`, between commas: ``"a - b = 0, c = 2 * d"``.
            Names stand as they are, or between backticks. Without ``=``, an expression equals
            `value`. A formula's term on its own, such as a factor, stands for all its columns.
        value : float or (q,) array
            What the hypothesis says that ``R @ params`` is.
        kind : str, optional
            The covariance, one of those that `cov_params` lists.
        groups : (n,) or (n, 2) labels, or one or two column names, optional
            Each row's cluster, for one-way or two-way clustered errors.
        lags : int, optional
            The last lag with weight in the "hac" covariance, by default ``floor(1.3 sqrt(n))``.

        Examples
        --------
        >>> import robust_xp as rx
        >>> hbk = rx.datasets.hbk()
        >>> result = rx.mm_regression(hbk.X, hbk.y).test("x0 - x1 = 0")
        >>> result.estimate.round(2), bool(result.pvalue < 0.05)
        (array([0.04]), False)
        """
        matrix, values = constraints(self._respelled(R), value, self.names, self._terms())
        wald, estimate, stderr, each_df = self._wald(matrix, values, kind, dependence(groups, lags))
        with numerics(estimate):
            pvalue = wald.pvalue(len(matrix))
        return Hypothesis(
            statistic=wald.statistic,
            df=len(matrix),
            denominator_df=wald.df if wald.df.ndim else wald.df[()],
            pvalue=pvalue,
            estimate=estimate,
            stderr=stderr,
            _each_df=each_df,
        )

    def _covariance(self, kind: str | None, groups: object) -> Array:
        raise NotImplementedError

    def _compute_errors(self, kind: str | None, groups: object) -> AnyErrors:
        raise NotImplementedError

    def _wald(
        self, matrix: np.ndarray, values: np.ndarray, kind: str | None, groups: object
    ) -> tuple[Wald, Array, Array, Array]:
        """The joint test of ``matrix @ params = values``, and each row's estimate, error and df."""
        raise NotImplementedError

    def _respelled(self, hypothesis: object) -> object:
        """A hypothesis with a formula's terms spelled as in `names`: I(x ** 2) for I(x^2)."""
        if isinstance(hypothesis, list | tuple):
            return [self._respelled(x) if isinstance(x, str) else x for x in hypothesis]
        respelled = getattr(self._labels.design, "respelled", None)
        is_other_text = isinstance(hypothesis, str) and hypothesis not in self.names
        return respelled(hypothesis) if respelled and is_other_text else hypothesis

    def _terms(self) -> dict[str, list[int]]:
        """The names that stand for several coefficients, such as a factor's, with their places."""
        return {}

    def _errors(self, kind: str | None = None, groups: object = None) -> AnyErrors:
        """Kept for each kind, but not for `groups`, which their owner may change."""
        if groups is not None or not isinstance(kind, str | None):
            return self._compute_errors(kind, groups)
        return self._once(("errors", kind), lambda: self._compute_errors(kind, None))

    def _coefficient_columns(self, level: float, **options: Any) -> dict[str, Array]:
        try:
            errors = self._errors(**options)
        except NoErrors:  # this one fit has none, and a stack would have NaN
            unknown = namespace(self.params).full_like(self.params, float("nan"))
            errors = Errors(self.params, unknown, unknown)
        ends = errors.interval(level)
        return {
            "estimate": self.params,
            "stderr": errors.stderr,
            "statistic": errors.tvalues(),
            "pvalue": errors.pvalues(),
            "conf_low": ends[..., 0],
            "conf_high": ends[..., 1],
        }
