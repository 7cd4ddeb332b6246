"""The tables behind `summary()`. They bring a fit's numbers to the host."""

from typing import TYPE_CHECKING

import numpy as np

from .._backend import Array, namespace, to_host, tree_map
from .._inference.covariance import AnyErrors, Errors
from .._inference.hac import Lags, default_lags
from .._inference.kinds import Kind, covariances_of, kind_of, rank_kinds
from .._inference.members import NoErrors
from .._inference.ranks import RankErrors
from .._losses.chi import chi2_quantile
from .._util.status import Status
from .format import (
    LEVEL,
    Facts,
    across_members,
    capital,
    coefficient_cells,
    heading,
    member_quantiles,
    number,
    numbers,
    outcome_facts,
    refuse_traced,
    resolved,
    span,
    stack_summary,
    table_of,
    tuning_facts,
)
from .table import Summary

if TYPE_CHECKING:
    from .multivariate import MultivariateFit
    from .pca import PCAFit
    from .regression import RegressionFit
    from .scatter import ScatterFit

_MOST_CORRELATIONS = 8
_WIDE_CUTOFF = 2.0  # times that of large samples: outliers must then be very far to be flagged
_ROWS_PER_COEFFICIENT = 5  # from here on, the default tests are known to hold their level
_NO_FIT = "There is no fit: the data has missing values or collinear columns, or is out of range."


def regression_summary(fit: "RegressionFit[Array]", kind: str | None, groups: object) -> Summary:
    refuse_traced(fit)
    names, title = fit.names, heading(fit)
    if fit.status.ndim:
        return _regression_stack(fit, title, names, kind, groups)

    columns = {"estimate": numbers(fit.params)}
    facts, notes = [("scale", number(fit.scale))], []
    try:
        errors = fit._errors(kind, groups)
    except NoErrors as reason:
        notes.append(str(reason))
    else:
        if np.isnan(float(fit.scale)):
            notes.append(_NO_FIT)
        elif not isinstance(errors, Errors):
            columns = coefficient_cells(errors)
            facts += _from_ranks(fit, errors)
        else:
            columns = coefficient_cells(errors)
            facts = _scale_and_covariance(fit, kind_of(fit._record, kind, groups), errors.df)
            notes += _if_rough(fit)
        free = [name for name, x in zip(names, to_host(errors.stderr), strict=True) if np.isinf(x)]
        if free:
            what = "rows that kept weight do"
            if kind == "hac" or isinstance(groups, Lags):
                what = "variation between stretches of rows does"
            elif groups is not None:
                what = "variation between groups does"
            notes.append(f"The {what} not determine {', '.join(free)}.")
    facts += [("robust R-squared", number(fit.r_squared)), *tuning_facts(fit), *outcome_facts(fit)]
    notes += fit._notes()
    return Summary(title, table_of(names, columns), tuple(facts), tuple(notes))


def _scale_and_covariance(fit: "RegressionFit[Array]", kind: Kind | None, df: Array) -> Facts:
    scale = number(fit.scale)
    assert kind is not None
    if fit._method.estimator.has_m_scale:
        scale += f" (std. error {number(fit.scale_stderr, 3)})"
    freedom = span(np.maximum(to_host(df), 1), "{:,.0f}")
    name, lags = kind.name, kind.lags
    if name == "hac":
        n_rows = np.asarray(to_host(fit._record.used).sum(), float)
        name = f"hac with lags={int(default_lags(n_rows)) if lags is None else lags}"
    return [("scale", scale), ("covariance", f"{name}, {freedom} degrees of freedom")]


def _from_ranks(fit: "RegressionFit[Array]", errors: AnyErrors) -> Facts:
    assert isinstance(errors, RankErrors)
    test = "Mann-Kendall, with ties" if fit._fit_intercept else "the sign test of y / x"
    return [("intervals", errors.kind.description), ("test of the slope", test)]


def _if_rough(fit: "RegressionFit[Array]") -> list[str]:
    counts, n_params = to_host(fit._record.copies).sum(axis=-1), fit.params.shape[-1]
    if not np.any((counts > 0) & (counts < _ROWS_PER_COEFFICIENT * n_params)):
        return []
    return [
        f"With fewer than {_ROWS_PER_COEFFICIENT} rows for each coefficient, the tests and "
        "intervals are rough."
    ]


def _regression_stack(
    fit: "RegressionFit[Array]", title: str, names: list[str], kind: str | None, groups: object
) -> Summary:
    columns, notes = across_members(fit.params), []
    if not rank_kinds(fit._record) and kind_of(fit._record, kind, groups) is None:
        notes.append(str(covariances_of(fit._record)))
    else:
        errors = fit._errors(kind, groups).stderr
        columns["median std. error"] = numbers(member_quantiles(errors, len(names))[0])
        notes += _if_rough(fit)
    facts = [
        ("median scale", number(member_quantiles(fit.scale, 1)[0, 0])),
        ("median robust R-squared", number(member_quantiles(fit.r_squared, 1)[0, 0])),
    ]
    return stack_summary(fit, title, table_of(names, columns), facts, notes)


def multivariate_summary(
    fit: "MultivariateFit[Array]", kind: str | None, groups: object
) -> Summary:
    refuse_traced(fit)
    xp, stack = namespace(fit.params), tuple(fit.status.shape)
    names = [f"{response}: {term}" for response in fit.responses for term in fit.names]
    if stack:
        estimates = across_members(xp.reshape(fit.params.mT, (*stack, -1)))
        return stack_summary(fit, heading(fit), table_of(names, estimates), [], [])
    errors = tree_map(lambda x: xp.reshape(x.mT, (-1,)), fit._errors(kind, groups))
    scales = zip(fit.responses, numbers(fit.scale), strict=True)
    facts = (
        *((f"scale of {name}", x) for name, x in scales),
        *tuning_facts(fit),
        *outcome_facts(fit),
    )
    table = table_of(names, coefficient_cells(errors))
    return Summary(heading(fit), table, facts, (*_if_rough(fit._by_response), *fit._notes()))


def scatter_summary(fit: "ScatterFit[Array]") -> Summary:
    refuse_traced(fit)
    names = fit._labels.column_names(fit._X.shape[-1])
    title = f"{capital(fit._method.title)} location and scatter"
    spread = np.sqrt(np.diagonal(to_host(fit.covariance), axis1=-2, axis2=-1))
    if fit.status.ndim:
        columns = across_members(fit.location)
        columns["median std. dev."] = numbers(member_quantiles(spread, len(names))[0])
        return stack_summary(fit, title, table_of(names, columns), [], [])

    table = table_of(
        names, {"location": resolved(fit.location, spread), "std. dev.": numbers(spread)}
    )
    notes = []
    if np.isnan(spread).any():
        notes.append(_NO_FIT)
    elif 1 < len(names) <= _MOST_CORRELATIONS:
        cells = [names, *([f"{x:.3f}" for x in row] for row in to_host(fit.correlation))]
        table = tuple((*row, *more) for row, more in zip(table, cells, strict=True))
        notes.append("The columns on the right are correlations.")
    if int(fit.status) == Status.EXACT_FIT:
        notes.append("Most rows lie exactly on a hyperplane, so the covariance is singular.")
    if int(fit.status) == Status.OK:
        notes += _low_power(fit, len(names))
    notes += fit._notes()
    return Summary(title, table, (*tuning_facts(fit), *outcome_facts(fit)), tuple(notes))


def _low_power(fit: "ScatterFit[Array]", dim: int) -> list[str]:
    cutoff, limit = float(fit._cutoff(LEVEL, False, dim)), chi2_quantile(LEVEL, dim) ** 0.5
    if cutoff < _WIDE_CUTOFF * limit:
        return []
    return [
        f"With so few rows for each column, this fit's cut-off is a distance of {cutoff:.1f}, "
        f"where many rows would give {limit:.1f}. It can miss even gross outliers; rx.covariance "
        "finds more of them."
    ]


def pca_summary(fit: "PCAFit[Array]") -> Summary:
    refuse_traced(fit)
    names, title = fit._component_names, "Robust principal components"
    if fit.status.ndim:
        table = table_of(names, across_members(fit.explained_variance))
        return stack_summary(fit, f"{title}, by variance", table, [], [])
    shares = to_host(fit.explained_variance_ratio)
    columns = {
        "variance": numbers(fit.explained_variance),
        "share": [f"{x:.1%}" for x in shares],
        "cumulative": [f"{x:.1%}" for x in shares.cumsum()],
    }
    notes = (_NO_FIT,) if np.isnan(shares).any() else tuple(fit._notes())
    return Summary(title, table_of(names, columns), tuple(outcome_facts(fit)), notes)
