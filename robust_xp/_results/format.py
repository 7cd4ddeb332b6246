"""Numbers as the text of a summary's cells and facts. It brings a fit's values to the host."""

import math
from collections.abc import Iterable

import numpy as np

from .._backend import Array, is_traced, to_host
from .._inference.covariance import AnyErrors, Errors
from .._util.spelling import listed
from .._util.status import Status
from .fit import Fit
from .table import Summary

LEVEL = 0.975  # of the outlier flags that a summary counts
_MOST_ROWS_NAMED = 20

Table = tuple[tuple[str, ...], ...]
Facts = list[tuple[str, str]]


def heading(fit: "Fit[Array]") -> str:
    """A regression summary's first line."""
    alone, with_response = fit._method.estimator.heading
    text = capital(alone.format(title=fit._method.title))
    response = fit._labels.response
    return text if response is None else text + with_response.format(response=response)


def refuse_traced(fit: Fit[Array]) -> None:
    if is_traced(fit.status):
        raise TypeError("summary() needs the fit's values. Call it outside jax.jit and jax.vmap.")


def coefficient_cells(errors: AnyErrors) -> dict[str, list[str]]:
    if isinstance(errors, Errors):
        errors = Errors(*map(to_host, errors))  # SciPy has t's quantiles; a device must bisect
    ends = errors.interval(0.95)
    return {
        "estimate": resolved(errors.estimates, errors.stderr),
        "std. error": numbers(errors.stderr),
        "t" if isinstance(errors, Errors) else "z": numbers(errors.tvalues()),
        "p": [format_pvalue(p) for p in to_host(errors.pvalues()).tolist()],
        "2.5%": resolved(ends[:, 0], errors.stderr),
        "97.5%": resolved(ends[:, 1], errors.stderr),
    }


def tuning_facts(fit: Fit[Array]) -> Facts:
    facts = [] if fit._method.loss is None else [("loss", fit._method.loss.name)]
    for name in ("breakdown", "efficiency") if fit._method.estimator.states_breakdown else ():
        if (value := getattr(fit._details, name)) is not None:
            facts.append((name, span(to_host(value), "{:.3g}")))
    return facts


def outcome_facts(fit: Fit[Array]) -> Facts:
    n_rows, n_used = fit._X.shape[-2], int(to_host(fit._used_rows()).sum())
    rows = f"{n_used:,} ({n_rows - n_used:,} omitted)" if 0 < n_used < n_rows else f"{n_rows:,}"
    if (copies := fit._data().freq_weights) is not None:
        rows += f", counting as {float(to_host(copies).sum()):,.10g}"
    if fit._details.var_weights is not None:
        rows += ", with variance weights"
    flagged = np.flatnonzero(to_host(fit.outliers(LEVEL)))
    named = ", ".join(fit._labels.row_name(int(row)) for row in flagged[:_MOST_ROWS_NAMED])
    more = (
        f" and {flagged.size - _MOST_ROWS_NAMED:,} more" if flagged.size > _MOST_ROWS_NAMED else ""
    )
    return [
        ("status", Status(int(fit.status)).name),
        ("rows", rows),
        (f"flagged at {LEVEL}", f"{flagged.size:,}: {named}{more}" if flagged.size else "none"),
    ]


def stack_summary(
    fit: Fit[Array], title: str, table: Table, facts: Facts, notes: list[str]
) -> Summary:
    data = fit._data()
    copies = to_host(data.valid if data.freq_weights is None else data.freq_weights)
    status, counts = to_host(fit.status), copies.sum(axis=-1)
    tally = zip(*np.unique(status, return_counts=True), strict=True)
    share = (to_host(fit.outliers(LEVEL)) * copies).sum() / max(counts.sum(), 1)
    facts = [
        *facts,
        *tuning_facts(fit),
        ("status", ", ".join(f"{count:,} {Status(code).name}" for code, count in tally)),
        ("rows", span(counts[counts > 0] if counts.any() else counts, "{:,.0f}")),
        (f"flagged at {LEVEL}", f"{share:.1%} of rows"),
        ("suspect", f"{np.count_nonzero(to_host(fit.suspect)):,} of {status.size:,} fits"),
    ]
    facts += _member_facts(fit)
    notes = ["Quantiles are across the fits. For one fit, use fit[i].summary().", *notes]
    notes += fit._notes()
    title = f"{title}: a stack of {' x '.join(f'{size:,}' for size in status.shape)}"
    return Summary(title, table, tuple(facts), tuple(notes))


def _member_facts(fit: Fit[Array]) -> Facts:
    """The labels of a stack's responses, and of those that need a look."""
    members = fit._labels.members_of(tuple(fit.status.shape))
    if members is None:
        return []
    marks = {
        "responses": np.ones(len(members), bool),
        "responses not OK": to_host(fit.status) != Status.OK,
        "suspect responses": to_host(fit.suspect),
    }
    places = {name: np.flatnonzero(x.reshape(-1, len(members)).any(0)) for name, x in marks.items()}
    return [(name, listed([members[j] for j in x], 10)) for name, x in places.items() if x.size]


def across_members(estimates: Array) -> dict[str, list[str]]:
    quantiles = member_quantiles(estimates, estimates.shape[-1])
    return dict(zip(("median", "5%", "95%"), map(numbers, quantiles), strict=True))


def member_quantiles(values: Array, width: int) -> np.ndarray:
    """The median, 5% and 95% points of each of `width` columns, over the members that have one."""
    columns = [x[np.isfinite(x)] for x in to_host(values).reshape(-1, width).T]
    return np.array(
        [np.quantile(x, [0.5, 0.05, 0.95]) if x.size else [np.nan] * 3 for x in columns]
    ).T


def table_of(names: Iterable[str], columns: dict[str, list[str]]) -> Table:
    return (("", *columns), *zip(names, *columns.values(), strict=True))


def span(values: np.ndarray, style: str) -> str:
    ends = (values.min(), values.max()) if values.ndim else (values.item(),) * 2
    low, high = map(style.format, ends)
    return low if low == high else f"{low} to {high}"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def number(value: Array, digits: int = 4) -> str:
    return f"{float(value):#.{digits}g}".rstrip(".")


def numbers(values: Array) -> list[str]:
    return [number(value) for value in to_host(values).tolist()]


def resolved(values: Array, spreads: Array) -> list[str]:
    """`values` with enough digits to show two of their `spreads`."""
    pairs = zip(to_host(values).tolist(), to_host(spreads).tolist(), strict=True)
    return [number(value, _digits(value, spread)) for value, spread in pairs]


def _digits(value: float, spread: float) -> int:
    """``ceil(log10|value / spread|) + 2``, from 4 to 15."""
    ratio = abs(value / spread) if spread else 0.0
    return min(math.ceil(math.log10(ratio)) + 2, 15) if 100 < ratio < math.inf else 4


def format_pvalue(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
