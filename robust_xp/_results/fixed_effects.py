"""The result of a regression with absorbed fixed effects."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, NoReturn, Protocol, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._backend import Array, numerics, public
from .._checks.absorbed import DEPENDENT_ROWS
from .._checks.run import notes_of
from .._data import Data, Labels, check_choice, check_share, warn
from .._data.cluster_labels import ClusterCodes, cluster_codes
from .._data.weights import of_new_rows
from .._inference import covariance
from .._inference.absorbed import corrected_df, within_regression
from .._inference.covariance import Errors
from .._inference.hac import Lags
from .._inference.members import NoErrors
from .._inference.wald import Wald, linear_test
from .._record.record import RegressionRecord
from .._util.types import A, CovarianceKind, Groups
from .format import coefficient_cells, heading, number, numbers, outcome_facts, span, table_of
from .linear import LinearFit
from .new_rows import Rule, labelled_like
from .table import Summary

if TYPE_CHECKING:
    import pandas

_ROUNDING = 1e-9  # relative to y: a new row this near to an exact fit lies on it


class Absorbing(Protocol):
    """What a fit needs of the design of a formula with a bar."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def factor_labels(self) -> list[str]: ...

    def __call__(self, data: object) -> np.ndarray: ...
    def codes_at(self, data: object) -> np.ndarray: ...
    def level_names(self, factor: int, levels: np.ndarray) -> list[Hashable]: ...
    def by_level(self, factor: int, values: np.ndarray) -> "pandas.Series": ...
    def with_columns(self, kept: Sequence[int]) -> Self: ...


def design_of(labels: Labels) -> Absorbing:
    return cast(Absorbing, labels.design)


class Effects(NamedTuple):
    """Arrays by level: one for each factor, or two for each pair of factors."""

    values: tuple[np.ndarray, ...]
    precisions: tuple[np.ndarray, ...]  # the sum of the rows' robust times variance weights
    sets: tuple[tuple[np.ndarray, np.ndarray], ...]  # the connected set that a level is in


@public
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FixedEffectsFit(LinearFit[A]):
    """The fit of a formula such as ``y ~ x | firm + year``. Omitted rows are NaN.

    Its covariances are "adjusted", for independent rows, and "cluster". `groups` may name one or
    two columns, or terms after the bar.

    Attributes
    ----------
    params : (k,)
        The coefficients of the terms before the bar. The fixed effects take the intercept's place.
    scale : float
        The robust estimate of the errors' standard deviation, at a variance weight of 1.
    residuals, fitted : (n,)
        With the fixed effects. A singleton, which is alone in its level, has the residual 0.
    weights : (n,)
        From 0, for a row that the fit ignores, to 1.
    status : int
        It compares with `Status`.
    n_iter : int
        The steps of the last iteration.
    """

    scale: A
    residuals: A
    fitted: A
    n_iter: A
    _effects: Effects

    _row_fields = (*LinearFit._row_fields, "residuals", "fitted")

    @property
    def fixed_effects(self) -> dict[str, "pandas.Series"]:
        """For each term after the bar, a Series of its effects, indexed by level.

        The first term's include the intercept. Each later term has the effect 0 at its first level,
        or at the first of each connected set if the rows do not link all levels.
        """
        design = design_of(self._labels)
        return {
            label: design.by_level(j, self._effects.values[j])
            for j, label in enumerate(design.factor_labels)
        }

    def predict(self, X: ArrayLike) -> A:
        """The fitted values at new rows, with the fixed effects of their levels.

        A level that the fit lacks raises `ValueError`. A row with a missing value gets NaN. So
        does one whose levels are in different connected sets, with a warning.

        Parameters
        ----------
        X : data frame
            With the columns of the predictors, and those after the bar.
        """
        return self._linear_predictor(X) + _at(self._effects.values, self._codes_at(X))

    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Array:
        """Which rows have a residual too large for the fitted normal model.

        Residuals are studentised, as ``r / sqrt(1 - h)`` for the row's leverage h on the effects.
        If a level's effect rests on one row because the others are rejected, that row is flagged
        too: nothing shows which of them is right. A singleton is never flagged.

        Parameters
        ----------
        level : float
            The share of clean rows that should pass.
        simultaneous : bool
            Take `level` as the chance that all clean rows pass.

        Returns
        -------
        (n,) booleans
            A Series with the data's index, if the data had a pandas index.
        """
        cutoff = self._cutoff(level, simultaneous, 1)
        if self.scale == 0:
            return self._labelled(self.weights == 0)
        return self._labelled(np.abs(self._record.residuals) > cutoff * self.scale)

    def predict_outliers(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        level: float = 0.975,
        var_weights: ArrayLike | None = None,
    ) -> Array:
        """Which of some new rows, in levels that the fit has, have too large a residual.

        A row is flagged if ``|y - predict(x)| > t scale sqrt(1 / w + sum(1 / W))``. Here w is its
        variance weight, and W the total weight in each of its levels, which allows for the error of
        their effects. That of `params` is ignored, so far from the fit's x too many are flagged.

        Parameters
        ----------
        X : data frame
            With the columns of the predictors, and those after the bar.
        y : (m,) array, optional
            The responses, on the scale of `predict`. By default they are read from `X`.
        level : float
            The share of new rows with normal errors that should pass.
        var_weights : float, (m,) array or a column's name, optional
            The variance weights of the new rows. They are needed if the fit had any.
        """
        rule, rows, codes = self._rule, self._new_rows(X), self._codes_at(X)
        if var_weights is None and "has_var_weights" in rule:
            raise ValueError(
                "The fit has var_weights, so flags need those of the new rows. Pass var_weights, "
                "as one number or one for each row."
            )
        y = self._new_responses(X, y, rows)
        with numerics(rows):
            sizes = np.abs(y - self._predictor_at(rows) - _at(self._effects.values, codes))
            variances = _at([1 / x for x in self._effects.precisions], codes)
            variances += 1.0 if var_weights is None else 1 / of_new_rows(var_weights, X, rows)
            cutoff = special.stdtrit(rule["df"], (1 + check_share("level", level)) / 2)
            limits = np.maximum(cutoff * self.scale * np.sqrt(variances), _ROUNDING * np.abs(y))
            return labelled_like((sizes > limits) | (sizes == np.inf), X)

    def predict_interval(self, X: ArrayLike, **options: object) -> NoReturn:
        """Refused, because absorbed effects have no standard errors.

        Parameters
        ----------
        X : data frame
            The new rows.
        **options
            Those of a `RegressionFit`'s intervals.
        """
        raise ValueError(
            "predict_interval needs standard errors of the fixed effects, which are not computed "
            "for absorbed ones. For a factor of few levels, write C(g) before the bar instead."
        )

    def refit(self, X: ArrayLike, y: ArrayLike | None = None, **changes: object) -> NoReturn:
        """Refused, because other rows have other levels. Call `formula` with `options`.

        Parameters
        ----------
        X : data frame
            The other data.
        y : (n,) array, optional
            Its response.
        **changes
            Options that would take the place of the fit's own.
        """
        raise ValueError(
            "refit does not apply to a fit with absorbed fixed effects. Call "
            "rx.formula(text, table, **fit.options) on the other table."
        )

    def summary(
        self, *, kind: CovarianceKind | None = None, groups: Groups | None = None
    ) -> Summary:
        """A table of `params`, which counts the fixed effects but does not list them.

        Parameters
        ----------
        kind : {"adjusted", "cluster"}, optional
            The covariance.
        groups : (n,) or (n, 2) labels, or one or two names, optional
            Each row's cluster, for one-way or two-way clustered errors. A name is that of a column
            or of a term after the bar.
        """
        columns, facts, notes = {"estimate": numbers(self.params)}, [], []
        try:
            errors = cast(Errors, self._errors(kind, groups))
        except NoErrors as reason:
            notes.append(str(reason))
        else:
            columns, name = coefficient_cells(errors), "adjusted" if groups is None else "cluster"
            freedom = span(np.maximum(errors.df, 1), "{:,.0f}")
            facts.append(("covariance", f"{name}, {freedom} degrees of freedom"))
        facts = [("scale", number(self.scale)), *facts, *self._effect_facts(), *outcome_facts(self)]
        checks = [x for x in self._checks if groups is None or x is not DEPENDENT_ROWS]
        notes += notes_of(self._record, checks)
        return Summary(heading(self), table_of(self.names, columns), tuple(facts), tuple(notes))

    def _effect_facts(self) -> list[tuple[str, str]]:
        counts = zip(design_of(self._labels).factor_labels, self._effects.values, strict=True)
        facts = [("fixed effects", ", ".join(f"{x} ({len(y):,} levels)" for x, y in counts))]
        if (n_sets := max((x.max() + 1 for x, _ in self._effects.sets), default=1)) > 1:
            facts.append(("connected sets", f"{n_sets:,}; effects compare only within a set"))
        if count := np.count_nonzero(self._used_rows() & (self._record.own("codes")[0] < 0)):
            facts.append(("singletons", f"{count:,} rows, which only determine their own effects"))
        assert self._method.loss is not None
        efficiency = f"{float(self._details.efficiency):.3g}"
        return [*facts, ("loss", self._method.loss.name), ("efficiency", efficiency)]

    def _codes_at(self, X: ArrayLike) -> np.ndarray:
        """The levels of new rows, with -1 where the sum of their effects is unknown."""
        codes = design_of(self._labels).codes_at(X)
        is_apart = np.zeros(codes.shape[1], bool)
        pairs = itertools.combinations(codes, 2)
        for (first, second), (of_first, of_second) in zip(pairs, self._effects.sets, strict=True):
            is_apart |= (of_first[first] != of_second[second]) & (codes[0] >= 0)
        if is_apart.any():
            warn(
                f"In {np.count_nonzero(is_apart):,} new rows, first in row {is_apart.argmax()}, "
                "the levels are in different connected sets: no rows of the fit link them. So the "
                "sum of their fixed effects is not determined, and the prediction is NaN."
            )
        return np.where(is_apart, -1, codes)

    def _make_rule(self) -> Rule:
        fit = self._record
        # The M-scale has an efficiency of about a half.
        rule = {"df": np.maximum((fit.own("n_spare") - len(self.names)) / 2, 1.0)}
        if fit.details.var_weights is not None:
            rule["has_var_weights"] = np.ones(())
        return rule

    @property
    def _record(self) -> RegressionRecord:
        return self._once("record", self._make_record)

    def _make_record(self) -> RegressionRecord:
        """Its residuals have one variance, so that plots can hold them against `scale`."""
        assert self._details.own is not None
        return RegressionRecord(
            **self._record_fields(),
            params=self.params,
            scale=self.scale,
            residuals=self._details.own["studentized"],
            fitted=self.fitted,
        )

    def _data(self) -> Data:
        return Data(self._X, self._y, self._used_rows(), False, self._labels)

    def _within(
        self, kind: str | None, groups: object
    ) -> tuple[RegressionRecord, str | None, object]:
        """The arguments of the usual covariances."""
        if isinstance(groups, Lags):
            kind = "hac"
        if kind is not None:
            check_choice("With absorbed fixed effects, kind", kind, ("adjusted", "cluster"))
        clusters = None if groups is None else self._clusters(groups)
        return within_regression(self._record, clusters), kind, clusters

    def _clusters(self, groups: object) -> ClusterCodes:
        """A term after the bar can be named even in a saved fit, which has no table."""
        labels, codes = design_of(self._labels).factor_labels, self._record.own("codes")

        def resolved(part: object) -> object:
            return codes[labels.index(part)] if isinstance(part, str) and part in labels else part

        if isinstance(groups, list | tuple) and len(groups) <= 2:
            groups = list(map(resolved, groups))
        return cluster_codes(resolved(groups), codes.shape[1], self._labels)

    def _covariance(self, kind: str | None, groups: object) -> Array:
        return covariance.cov_params(*self._within(kind, groups))

    def _compute_errors(self, kind: str | None, groups: object) -> Errors:
        errors = cast(Errors, covariance.errors_of(*self._within(kind, groups)))
        return errors._replace(df=corrected_df(self._record, errors.df, groups))

    def _wald(
        self, matrix: np.ndarray, values: np.ndarray, kind: str | None, groups: object
    ) -> tuple[Wald, Array, Array, Array]:
        record, kind, groups = self._within(kind, groups)
        wald, estimates, stderr, df = linear_test(record, matrix, values, kind, groups)
        joint, each = (corrected_df(self._record, np.asarray(x), groups) for x in (wald.df, df))
        return wald._replace(df=joint), estimates, stderr, each

    def _fit_columns(self) -> dict[str, Array]:
        return {"scale": self.scale}

    def _row_columns(self, level: float) -> dict[str, Array]:
        columns = {"fitted": self.fitted, "residual": self.residuals, "weight": self.weights}
        return columns | {"outlier": self.outliers(level)}

    def __repr__(self) -> str:
        return self._brief(params=self.params, scale=self.scale)


def _at(by_level: Sequence[np.ndarray], codes: np.ndarray) -> Array:
    """The sum over the factors at each row, or NaN if it has no levels."""
    return np.where(codes[0] >= 0, sum(map(np.take, by_level, codes)), np.nan)
