"""The tables behind `summary()`. They bring a fit's numbers to the host."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backend import Array, is_traced, to_host
from .._checks.capture import BY_CHANCE, captured_since_start, is_beyond_chance
from .._inference import covariance
from .._inference.hausman import against_start, has_s_start
from .._inference.kinds import Kind, covariances_of, kind_of
from .._inference.members import NoErrors
from .._losses.chi import chi2_quantile
from .._util.status import Status
from .table import Summary

if TYPE_CHECKING:
    from .multivariate import MultivariateFit
    from .pca import PCAFit
    from .regression import RegressionFit
    from .scatter import ScatterFit

    AnyFit = RegressionFit | MultivariateFit | ScatterFit | PCAFit

_MOST_ROWS_NAMED = 20
_MOST_CORRELATIONS = 8
_LEVEL = 0.975
_WIDE_CUTOFF = 2.0  # times that of large samples: outliers must then be very far to be flagged
_ROWS_PER_COEFFICIENT = 5  # from here on, the default tests are known to hold their level
_NO_FIT = "There is no fit: the data has missing values or collinear columns, or is out of range."

Table = tuple[tuple[str, ...], ...]
Facts = list[tuple[str, str]]


def regression_summary(fit: "RegressionFit", kind: str | None, groups: Any) -> Summary:
    _refuse_traced(fit)
    names = ["intercept"] * fit._fit_intercept + fit._labels.column_names(fit._X.shape[-1])
    title = fit._method.title
    title = f"Regression {title}" if title.startswith("from") else f"{_capital(title)} regression"
    if fit._labels.response is not None:
        title += f" {'for' if ' from ' in title else 'of'} {fit._labels.response}"
    if fit.status.ndim:
        return _regression_stack(fit, title, names, kind, groups)

    columns = {"estimate": _numbers(fit.params)}
    facts, notes = [("scale", _number(fit.scale))], []
    try:
        errors = covariance.errors_of(fit._record, kind, groups)
    except NoErrors as reason:
        notes.append(str(reason))
    else:
        if np.isnan(float(fit.scale)):
            notes.append(_NO_FIT)
        else:
            columns = _coefficients(errors)
            facts = _scale_and_covariance(fit, kind_of(fit._record, kind, groups), errors.df)
            notes += _if_rough(fit)
        free = [name for name, x in zip(names, to_host(errors.stderr), strict=True) if np.isinf(x)]
        if free:
            what = "rows that kept weight do" if groups is None else "variation between groups does"
            notes.append(f"The {what} not determine {', '.join(free)}.")
    facts += [("robust R-squared", _number(fit.r_squared)), *_tuning(fit), *_outcome(fit)]
    notes += _doubts(fit)
    return Summary(title, _table(names, columns), tuple(facts), tuple(notes))


def _coefficients(errors: covariance.Errors) -> dict[str, list[str]]:
    ends = to_host(errors.interval(0.95))
    return {
        "estimate": _resolved(errors.estimates, errors.stderr),
        "std. error": _numbers(errors.stderr),
        "t": _numbers(errors.tvalues()),
        "p": [_pvalue(p) for p in to_host(errors.pvalues())],
        "2.5%": _resolved(ends[:, 0], errors.stderr),
        "97.5%": _resolved(ends[:, 1], errors.stderr),
    }


def _scale_and_covariance(fit: "RegressionFit", kind: Kind | None, df: Array) -> Facts:
    scale = _number(fit.scale)
    assert kind is not None
    if "m_scale" in fit._method.estimator.supports:
        scale += f" (std. error {_number(fit.scale_stderr, 3)})"
    span = _span(np.maximum(to_host(df), 1), "{:,.0f}")
    return [("scale", scale), ("covariance", f"{kind.name}, {span} degrees of freedom")]


def _if_rough(fit: "RegressionFit") -> list[str]:
    counts, n_params = to_host(fit._record.copies).sum(axis=-1), fit.params.shape[-1]
    if not np.any((counts > 0) & (counts < _ROWS_PER_COEFFICIENT * n_params)):
        return []
    return [
        f"With fewer than {_ROWS_PER_COEFFICIENT} rows for each coefficient, the tests and "
        "intervals are rough."
    ]


def _doubts(fit: "RegressionFit") -> list[str]:
    """A disagreement with the S start, or else what the fit warned of when it was made."""
    check = fit._method.estimator.check or captured_since_start
    if np.isnan(to_host(fit.params)).all():
        return []
    return _if_far_from_start(fit) or list(filter(None, [check(fit._record)]))


def _if_far_from_start(fit: "RegressionFit") -> list[str]:
    if not has_s_start(fit._record):
        return []
    pvalues = to_host(against_start(fit._record).pvalue)
    count = int(np.count_nonzero(pvalues < BY_CHANCE))
    if not is_beyond_chance(count, pvalues.size):
        return []
    if pvalues.ndim:
        which = f"{count:,} fits and their S starts disagree by more than chance (see hausman)"
    else:
        which = (
            f"The fit and its S start disagree by more than chance (p {_pvalue(float(pvalues))})"
        )
    return [
        f"{which}. A group of moderate outliers, or skewed errors, may pull the efficient fit. "
        "Compare fit.initial, and follow the fit over efficiency with rx.monitor."
    ]


def _regression_stack(
    fit: "RegressionFit", title: str, names: list[str], kind: str | None, groups: Any
) -> Summary:
    columns, notes = _across_members(fit.params), []
    if kind_of(fit._record, kind, groups) is None:
        notes.append(str(covariances_of(fit._record)))
    else:
        errors = covariance.errors_of(fit._record, kind, groups).stderr
        columns["median std. error"] = _numbers(_quantiles(errors, len(names))[0])
        notes += _if_rough(fit)
    facts = [
        ("median scale", _number(_quantiles(fit.scale, 1)[0, 0])),
        ("median robust R-squared", _number(_quantiles(fit.r_squared, 1)[0, 0])),
    ]
    return _stack_summary(fit, title, _table(names, columns), facts, notes + _doubts(fit))


def scatter_summary(fit: "ScatterFit") -> Summary:
    _refuse_traced(fit)
    names = fit._labels.column_names(fit._X.shape[-1])
    title = f"{_capital(fit._method.title)} location and scatter"
    spread = np.sqrt(np.diagonal(to_host(fit.covariance), axis1=-2, axis2=-1))
    if fit.status.ndim:
        columns = _across_members(fit.location)
        columns["median std. dev."] = _numbers(_quantiles(spread, len(names))[0])
        return _stack_summary(fit, title, _table(names, columns), [], [])

    table = _table(
        names, {"location": _resolved(fit.location, spread), "std. dev.": _numbers(spread)}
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
    return Summary(title, table, (*_tuning(fit), *_outcome(fit)), tuple(notes))


def _low_power(fit: "ScatterFit", dim: int) -> list[str]:
    cutoff, limit = float(fit._cutoff(_LEVEL, False, dim)), chi2_quantile(_LEVEL, dim) ** 0.5
    if cutoff < _WIDE_CUTOFF * limit:
        return []
    return [
        f"With so few rows for each column, this fit's cut-off is a distance of {cutoff:.1f}, "
        f"where many rows would give {limit:.1f}. It can miss even gross outliers; rx.covariance "
        "finds more of them."
    ]


def pca_summary(fit: "PCAFit") -> Summary:
    _refuse_traced(fit)
    names, title = fit._component_names, "Robust principal components"
    if fit.status.ndim:
        table = _table(names, _across_members(fit.explained_variance))
        return _stack_summary(fit, f"{title}, by variance", table, [], [])
    shares = to_host(fit.explained_variance_ratio)
    columns = {
        "variance": _numbers(fit.explained_variance),
        "share": [f"{x:.1%}" for x in shares],
        "cumulative": [f"{x:.1%}" for x in shares.cumsum()],
    }
    notes = (_NO_FIT,) if np.isnan(shares).any() else ()
    return Summary(title, _table(names, columns), tuple(_outcome(fit)), notes)


def _refuse_traced(fit: "AnyFit") -> None:
    if is_traced(fit.status):
        raise TypeError("summary() needs the fit's values. Call it outside jax.jit and jax.vmap.")


def _tuning(fit: "AnyFit") -> Facts:
    facts = [] if fit._method.loss is None else [("loss", fit._method.loss.name)]
    for name in ("breakdown", "efficiency"):
        if (value := getattr(fit._details, name)) is not None:
            facts.append((name, _span(to_host(value), "{:.3g}")))
    return facts


def _outcome(fit: "AnyFit") -> Facts:
    n_rows, n_used = fit._X.shape[-2], int(to_host(fit._used_rows()).sum())
    rows = f"{n_used:,} ({n_rows - n_used:,} omitted)" if 0 < n_used < n_rows else f"{n_rows:,}"
    if (copies := fit._data().freq_weights) is not None:
        rows += f", counting as {float(to_host(copies).sum()):,.10g}"
    if fit._details.var_weights is not None:
        rows += ", with variance weights"
    flagged = np.flatnonzero(to_host(fit.outliers(_LEVEL)))
    named = ", ".join(fit._labels.row_name(int(row)) for row in flagged[:_MOST_ROWS_NAMED])
    more = f" and {flagged.size - _MOST_ROWS_NAMED:,} more" * (flagged.size > _MOST_ROWS_NAMED)
    return [
        ("status", Status(int(fit.status)).name),
        ("rows", rows),
        (f"flagged at {_LEVEL}", f"{flagged.size:,}: {named}{more}" if flagged.size else "none"),
    ]


def _stack_summary(
    fit: "AnyFit", title: str, table: Table, facts: Facts, notes: list[str]
) -> Summary:
    data = fit._data()
    copies = to_host(data.valid if data.freq_weights is None else data.freq_weights)
    status, counts = to_host(fit.status), copies.sum(axis=-1)
    tally = zip(*np.unique(status, return_counts=True), strict=True)
    share = (to_host(fit.outliers(_LEVEL)) * copies).sum() / max(counts.sum(), 1)
    facts = [
        *facts,
        *_tuning(fit),
        ("status", ", ".join(f"{count:,} {Status(code).name}" for code, count in tally)),
        ("rows", _span(counts[counts > 0] if counts.any() else counts, "{:,.0f}")),
        (f"flagged at {_LEVEL}", f"{share:.1%} of rows"),
    ]
    notes = ["Quantiles are across the fits. For one fit, use fit[i].summary().", *notes]
    title = f"{title}: a stack of {' x '.join(f'{size:,}' for size in status.shape)}"
    return Summary(title, table, tuple(facts), tuple(notes))


def _across_members(estimates: Array) -> dict[str, list[str]]:
    quantiles = _quantiles(estimates, estimates.shape[-1])
    return dict(zip(("median", "5%", "95%"), map(_numbers, quantiles), strict=True))


def _quantiles(values: Array, width: int) -> np.ndarray:
    """The median, 5% and 95% points of each of `width` columns, over the members that have one."""
    columns = [x[np.isfinite(x)] for x in to_host(values).reshape(-1, width).T]
    return np.array(
        [np.quantile(x, [0.5, 0.05, 0.95]) if x.size else [np.nan] * 3 for x in columns]
    ).T


def _table(names: Iterable[str], columns: dict[str, list[str]]) -> Table:
    return (("", *columns), *zip(names, *columns.values(), strict=True))


def _span(values: np.ndarray, style: str) -> str:
    low, high = style.format(values.min()), style.format(values.max())
    return low if low == high else f"{low} to {high}"


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _number(value: Array, digits: int = 4) -> str:
    return f"{float(value):#.{digits}g}".rstrip(".")


def _numbers(values: Array) -> list[str]:
    return [_number(value) for value in to_host(values)]


def _resolved(values: Array, spreads: Array) -> list[str]:
    """`values` with enough digits to show two of their `spreads`."""
    with np.errstate(all="ignore"):
        extra = np.log10(np.abs(to_host(values) / to_host(spreads)))
    digits = np.clip(np.ceil(np.nan_to_num(extra, posinf=0)) + 2, 4, 15).astype(int)
    return list(map(_number, to_host(values), digits))


def _pvalue(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
