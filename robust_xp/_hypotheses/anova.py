"""One test for each term of a regression."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic

import numpy as np

from .._backend import Array, is_traced, namespace, public, register_result, to_host
from .._formula.design import Term
from .._inference.basis import design_of
from .._results.fit import STATIC
from .._results.regression import RegressionFit
from .._results.table import Summary
from .._util.extras import require
from .._util.pickles import Versioned
from .._util.types import A, CovarianceKind, Groups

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
        The number of coefficients in each term.
    statistic, denominator_df, pvalue : (..., m)
        Wald's statistic, and the denominator degrees of freedom and p-value of its F test.
    """

    terms: tuple[str, ...] = field(metadata=STATIC)
    df: tuple[int, ...] = field(metadata=STATIC)
    statistic: A
    denominator_df: A
    pvalue: A

    def __post_init__(self) -> None:
        register_result(type(self))

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each term. A stack adds the column ``member``, which counts through it."""
        pd, n_members = require("pandas", "formula"), to_host(self.pvalue).size // len(self.terms)
        members = {"member": np.arange(n_members).repeat(len(self.terms))}
        columns = {"term": self.terms * n_members, "df": self.df * n_members}
        for name in ("statistic", "denominator_df", "pvalue"):
            columns[name] = to_host(getattr(self, name)).ravel()  # type: ignore[assignment]
        return pd.DataFrame({**(members if self.pvalue.ndim > 1 else {}), **columns})

    def _summary(self) -> Summary:
        if is_traced(self.pvalue) or self.pvalue.ndim > 1:
            return Summary(f"Anova(terms={self.terms}, shape={tuple(self.pvalue.shape)})", (("",),))
        numbers = map(to_host, (self.statistic, self.denominator_df, self.pvalue))
        rows = [
            (
                term,
                str(df),
                f"{statistic:#.4g}",
                f"{other:,.1f}",
                f"{p:.4f}" if not p < 1e-4 else "<0.0001",
            )
            for term, df, statistic, other, p in zip(self.terms, self.df, *numbers, strict=True)
        ]
        head = "", "df", "statistic", "denominator df", "p"
        return Summary("Wald tests of each term, after all that do not contain it", (head, *rows))

    def __repr__(self) -> str:
        return repr(self._summary()).rstrip()

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


@public
def anova(
    fit: RegressionFit[A], *, kind: CovarianceKind | None = None, groups: Groups | None = None
) -> Anova[A]:
    """Wald's test of each term of a formula fit, in which a factor's columns count as one.

    A term is tested after all others but the interactions that contain it ("type II"). So the
    order of the terms and the choice of reference levels do not matter. Without a formula, each
    column is a term.

    Parameters
    ----------
    fit : RegressionFit
        One fit or a stack.
    kind : str, optional
        The covariance, one of those that `RegressionFit.cov_params` lists.
    groups : (n,) labels, optional
        Each row's cluster, for clustered errors.

    Returns
    -------
    Anova
        With `terms`, `df`, `statistic`, `pvalue` and `to_frame()`.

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
    tests = [fit.test(_constraints(fit, term, terms), kind=kind, groups=groups) for term in terms]
    xp = namespace(fit.params)
    columns = (
        xp.stack([getattr(test, name) for test in tests], axis=-1)
        for name in ("statistic", "denominator_df", "pvalue")
    )
    return Anova(tuple(term.label for term in terms), tuple(x.df for x in tests), *columns)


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
        if fit.status.ndim:
            raise ValueError("With interactions, anova takes one fit at a time. Pass fit[i].")
        record = fit._record
        weights = np.nan_to_num(to_host(fit.weights * record.copies))
        X = to_host(design_of(record.data.X, record.data.fit_intercept))[weights > 0]
        X, lower = X * np.sqrt(weights[weights > 0, None]), np.setdiff1d(range(n_params), higher)
        sizes = np.linalg.norm(X[:, lower], axis=0)
        sizes[sizes == 0] = 1
        passed_on = np.linalg.lstsq(X[:, lower] / sizes, X[:, higher], rcond=None)[0]
        matrix[np.ix_(lower, np.array(higher))] = passed_on / sizes[:, None]
    return matrix[[j + skip for j in term.columns]]
