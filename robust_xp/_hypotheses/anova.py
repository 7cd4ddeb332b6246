"""One test for each term of a regression."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic

import numpy as np

from .._backend import (
    Array,
    clamp,
    constant,
    is_array,
    is_traced,
    namespace,
    numerics,
    public,
    register_result,
    to_host,
)
from .._formula.design import Design, Term
from .._inference.basis import design_of
from .._inference.hac import dependence
from .._results.fit import STATIC
from .._results.regression import RegressionFit
from .._results.table import Summary
from .._util.extras import require
from .._util.pickles import Versioned
from .._util.types import A, CovarianceKind, Groups
from .spans import Spans, is_coded_by_term

if TYPE_CHECKING:
    import pandas


@public
@dataclass(frozen=True, eq=False)
class Anova(Versioned, Generic[A]):
    """The result of `anova`, for m terms. It prints as a table.

    Attributes
    ----------
    terms : tuple of str
    df : tuple of int
        The dimensions that each term adds. One that the other terms determine has 0, and no test.
    statistic : (..., m)
        Wald's statistic.
    f_value : (..., m)
        ``statistic / df``, times the covariance's correction for small samples, which is at most 1.
    denominator_df, pvalue : (..., m)
        The p-value is the tail of F on `df` and `denominator_df`, beyond `f_value`.
    members : tuple or None
        The labels of a stack's responses.
    """

    terms: tuple[str, ...] = field(metadata=STATIC)
    df: tuple[int, ...] = field(metadata=STATIC)
    statistic: A
    denominator_df: A
    pvalue: A
    f_value: A = field(default=None)  # type: ignore[assignment]
    members: tuple[Hashable, ...] | None = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        register_result(type(self))
        if self.f_value is None and is_array(self.pvalue):  # as release 0.2 made it
            from scipy.stats import f

            ratio = f.isf(to_host(self.pvalue), self.df, to_host(self.denominator_df))
            vars(self)["f_value"] = constant(ratio, self.pvalue)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each term. A stack adds the column ``member``: its label, or its place."""
        pd, n_members = require("pandas", "formula"), to_host(self.pvalue).size // len(self.terms)
        labels = np.arange(n_members) if self.members is None else np.fromiter(self.members, object)
        members = {"member": labels.repeat(len(self.terms))}
        columns = {"term": self.terms * n_members, "df": self.df * n_members}
        for name in ("statistic", "f_value", "denominator_df", "pvalue"):
            columns[name] = to_host(getattr(self, name)).ravel()  # type: ignore[assignment]
        return pd.DataFrame({**(members if self.pvalue.ndim > 1 else {}), **columns})

    def _summary(self) -> Summary:
        if is_traced(self.pvalue) or self.pvalue.ndim > 1:
            return Summary(f"Anova(terms={self.terms}, shape={tuple(self.pvalue.shape)})", (("",),))
        numbers = map(to_host, (self.statistic, self.f_value, self.denominator_df, self.pvalue))
        rows = [
            (
                term,
                str(df),
                f"{statistic:#.4g}",
                f"{ratio:#.4g}",
                f"{other:,.1f}",
                f"{p:.4f}" if not p < 1e-4 else "<0.0001",
            )
            for term, df, statistic, ratio, other, p in zip(
                self.terms, self.df, *numbers, strict=True
            )
        ]
        head = "", "df", "statistic", "F", "denominator df", "p"
        table: tuple[tuple[str, ...], ...] = (head, *rows)
        if max(self.df) <= 1:  # F is the statistic itself
            table = tuple((*row[:3], *row[4:]) for row in table)
        return Summary("Wald tests of each term, after all that do not contain it", table)

    def __repr__(self) -> str:
        return repr(self._summary()).rstrip()

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


@public
def anova(
    fit: RegressionFit[A],
    *,
    kind: CovarianceKind | None = None,
    groups: Groups | None = None,
    lags: int | None = None,
) -> Anova[A]:
    """Wald's test of each term of a formula fit, in which a factor's columns count as one.

    A term is tested after all others but those that contain it ("type II"): its interactions, and
    factors nested in it, as plots are in sites. So the order of the terms and the choice of
    reference levels do not matter. Nor does ``0 +`` if a factor stands in for the intercept: the
    test is still that its levels are equal. Without a formula, each column is a term.

    Parameters
    ----------
    fit : RegressionFit
        One fit or a stack.
    kind : str, optional
        The covariance, one of those that `RegressionFit.cov_params` lists.
    groups : (n,) or (n, 2) labels, or one or two column names, optional
        Each row's cluster, for one-way or two-way clustered errors.
    lags : int, optional
        The last lag with weight in the "hac" covariance, by default ``floor(1.3 sqrt(n))``.

    Returns
    -------
    Anova
        With `terms`, `df`, `statistic`, `f_value`, `pvalue` and `to_frame()`.

    See Also
    --------
    compare : The test of two nested fits.
    select : Backward elimination of terms.

    Examples
    --------
    >>> import robust_xp as rx
    >>> hbk = rx.datasets.hbk()
    >>> table = rx.anova(rx.mm_regression(hbk.X, hbk.y))
    >>> table.terms, (table.pvalue < 0.05).tolist()
    (('x0', 'x1', 'x2'), [False, False, False])
    """
    terms = terms_of(fit)
    if not terms:
        raise ValueError("The fit has no term to test beside its intercept.")
    hypotheses = _hypotheses(fit, terms)
    xp = namespace(fit.params)
    tests = [_test(fit, matrix, kind, dependence(groups, lags)) for matrix in hypotheses.values()]
    columns = (xp.stack(column, axis=-1) for column in zip(*tests, strict=True))
    statistic, denominator_df, pvalue, f_value = columns
    members = fit._labels.members_of(tuple(fit.status.shape)) if fit.status.ndim == 1 else None
    labels, df = tuple(x.label for x in hypotheses), tuple(map(len, hypotheses.values()))
    return Anova(labels, df, statistic, denominator_df, pvalue, f_value, members)


def _test(
    fit: RegressionFit[Array], matrix: np.ndarray, kind: str | None, groups: object
) -> tuple[Array, ...]:
    """Wald's statistic, the denominator degrees of freedom, the p-value and F."""
    if not len(matrix):
        return (namespace(fit.scale).full_like(fit.scale, np.nan),) * 4
    wald = fit._wald(matrix, np.zeros(len(matrix)), kind, groups)[0]
    with numerics(fit.scale):
        ratio = clamp(wald.statistic * wald.factor / len(matrix), 0.0)
        return wald.statistic, wald.df, wald.pvalue(len(matrix)), ratio


def _hypotheses(fit: RegressionFit[Array], terms: list[Term]) -> dict[Term, np.ndarray]:
    """The constraints on `params` that say that each term is not needed."""
    design = fit._labels.design
    if (
        not isinstance(design, Design)
        or len(design.kept) + design.has_intercept != fit.params.shape[-1]
        or is_coded_by_term(design)
    ):
        return {term: _constraints(fit, term, terms) for term in terms}
    spans, every = Spans(design), design.terms

    def contains(larger: int, j: int) -> bool:
        return every[j].variables < every[larger].variables or spans.is_nested(j, larger)

    # A term that was left out as aliased is still in the model if it is a level of a nesting.
    fitted = [j for j, term in enumerate(every) if term.columns]
    nesting = [j for j in range(len(every)) if any(spans.is_nested(j, k) for k in fitted)]
    places = sorted({*fitted, *(j for j in nesting if spans.of_terms[j].shape[1] > 1)})
    hypotheses = {}
    for j in places:
        others = [k for k in places if k != j and not contains(k, j)]
        weighted_X = None if len(others) == len(places) - 1 else _weighted_design(fit)
        hypotheses[every[j]] = spans.constraints(j, others, weighted_X)
    return hypotheses


def terms_of(fit: RegressionFit[Array]) -> list[Term]:
    """The terms that have columns: a formula's, or else one for each column."""
    if not isinstance(fit, RegressionFit):
        raise TypeError(f"fit must be a RegressionFit, not {type(fit).__name__}.")
    terms = getattr(fit._labels.design, "terms", None)
    if terms is not None:
        return [term for term in terms if term.columns]
    names = fit.names[fit._fit_intercept :]
    return [Term(name, frozenset([str(j)]), (j,)) for j, name in enumerate(names)]


def containing(term: Term, terms: list[Term]) -> list[Term]:
    return [other for other in terms if term.variables < other.variables]


def _constraints(fit: RegressionFit[Array], term: Term, terms: list[Term]) -> np.ndarray:
    """The coefficients that the term would have without those that contain it."""
    skip, n_params = int(fit._fit_intercept), fit.params.shape[-1]
    matrix = np.eye(n_params)
    higher = [j + skip for other in containing(term, terms) for j in other.columns]
    if higher:
        X, lower = _weighted_design(fit), np.setdiff1d(range(n_params), higher)
        sizes = np.linalg.norm(X[:, lower], axis=0)
        sizes[sizes == 0] = 1
        passed_on = np.linalg.lstsq(X[:, lower] / sizes, X[:, higher], rcond=None)[0]
        matrix[np.ix_(lower, np.array(higher))] = passed_on / sizes[:, None]
    return matrix[[j + skip for j in term.columns]]


def _weighted_design(fit: RegressionFit[Array]) -> np.ndarray:
    """The rows that kept weight, each times the root of that weight."""
    if fit.status.ndim:
        raise ValueError(
            "With interactions or nested factors, anova takes one fit at a time. Pass fit[i]."
        )
    record = fit._record
    weights = np.nan_to_num(to_host(fit.weights * record.copies))
    X = to_host(design_of(record.data.X, record.data.fit_intercept))[weights > 0]
    return X * np.sqrt(weights[weights > 0, None])
