"""The check for a level whose rows disagree, so that the fit has to pick a side.

A level is a set of rows whose fit can move alone: its indicator is a combination of the discrete
columns Z. That takes in baselines and the cells of interactions, under any coding. With
``D = diag(|r| > 3.5 s)``, the share of far rows in the level ``Z a`` is ``a'Z'DZa / a'Z'Za``. So
the leading generalised eigenvalue bounds that share, and the leading eigenvectors, rounded to
indicators, are the candidates.
"""

from typing import Any, NamedTuple

import numpy as np

from .._backend import (
    Array,
    as_columns,
    eigenvectors,
    full,
    inverse_cholesky,
    map_members,
    namespace,
    row_dot,
    sort,
    to_host,
    weighted_moments,
    when,
)
from .._core.models import ridged
from .._data import Data, Labels
from .._inference.basis import _negligible
from .._native import Stage, run
from .._record.check import Check
from .._record.record import RegressionRecord
from .rounding import ROUNDED_RESPONSE
from .run import is_known_false, marks

FAR = 3.5  # scales: one normal residual in 2,000 is as large
FAR_ALONE = 5.0  # for a level's only far row, as the gap between two rows varies more than one row
SPLIT_SHARE = 0.45  # of a level's weight: 12 rows against 13 are a split, and 2 against 3 are not
_N_CANDIDATES = 5  # eigenvectors that are tried
_N_ROUNDINGS = 2  # of a candidate's projection on Z, which removes stray rows
_OFF_SPAN = 0.02  # an indicator's largest residual from Z, which the ridge keeps above 0
_TIE_BREAK = 0.1  # a far row counts 1 - 0.1 FAR / size, so equal shares do not mix their levels
_MOST_NAMED = 5  # rows of one level


class _Rows(NamedTuple):
    sizes: Array  # |r| / s; infinite off an exact fit, and 0 in omitted rows
    counts: Array  # how often each row counts
    X: Array
    is_discrete: Array  # for each column


def maybe_discrete(fit: RegressionRecord) -> Array:
    """Which columns repeat a value in their first k + 1 rows in use, as a factor's must."""

    def repeats() -> Array:
        xp, data = namespace(fit.scale), fit.data.as_given
        size = max(data.n_params, 2) + 1
        head = data.X[..., :size, :]
        if not is_known_false(~fit.used[..., :size]):
            places = xp.argsort(xp.astype(~fit.used, xp.int8), axis=-1, stable=True)[..., :size]
            places = xp.broadcast_to(places[..., None], head.shape)
            head = xp.take_along_axis(data.X, places, axis=-2)
        head = xp.sort(head, axis=-2, stable=False)
        return xp.any(head[..., 1:, :] == head[..., :-1, :], axis=-2)

    return fit._once("maybe_discrete", repeats)


def _rows_of(fit: RegressionRecord) -> _Rows:
    xp, data, scale = namespace(fit.scale), fit.data.as_given, fit.scale[..., None]
    is_off = fit.used & (fit.residuals != 0) & ~((scale == 0) & (fit.weights > 0))
    sizes = xp.where(is_off, xp.abs(fit.residuals) / scale, 0.0)
    sizes, counts, is_discrete = (data.flat(x, 1) for x in (sizes, fit.copies, maybe_discrete(fit)))
    return _Rows(sizes, counts, data.flat(data.X, 2), is_discrete)


def _options(data: Data) -> dict[str, Any]:
    bytes_each = 32 * data.n_rows * (data.n_columns + 2 * _N_CANDIDATES)
    return {"bytes_each": bytes_each, "fit_intercept": data.as_given.fit_intercept}


def _screen(fit: RegressionRecord) -> Array | None:
    if is_known_false(maybe_discrete(fit)):
        return None
    rows = _rows_of(fit)
    if is_known_false(rows.sizes > FAR):
        return None
    return fit.data.stacked(map_members(_far_share, rows, None, **_options(fit.data))) - SPLIT_SHARE


def _basis(rows: _Rows, fit_intercept: bool) -> Array:
    """The discrete columns and the intercept, ``(members, k, n)``, orthonormal under the counts."""
    xp, (_, counts, X, is_discrete) = namespace(rows.X), rows
    columns = xp.where(is_discrete[..., None] & (counts > 0)[:, None, :], as_columns([X]), 0.0)
    if fit_intercept:
        columns -= columns @ (counts / xp.sum(counts, axis=-1, keepdims=True))[..., None]
        columns = xp.concat([full((X.shape[0], 1, X.shape[1]), 1.0, X), columns], axis=1)
    return inverse_cholesky(ridged(_moments(columns, counts))) @ columns


def _moments(columns: Array, weights: Array) -> Array:
    return weighted_moments(columns, weights[:, None, :])[:, 0, ...]


@Stage
def _far_share(rows: _Rows, _: None, *, fit_intercept: bool) -> Array:
    """A bound on the share of any level's rows that are far, or 0 if it is below a split's."""
    xp = namespace(rows.X)
    ratio = _moments(_basis(rows, fit_intercept), xp.where(rows.sizes > FAR, rows.counts, 0.0))
    # The largest eigenvalue is the bound, and the Frobenius norm a quicker one above it.
    norm = xp.sqrt(xp.sum(ratio * ratio, axis=(1, 2)))
    is_open = (norm >= SPLIT_SHARE) & xp.isfinite(norm)
    ratio = xp.where(is_open[:, None, None], ratio, 0.0)
    bound = when(is_open, _top_eigenvalue, xp.zeros_like(norm), ratio)
    return xp.where(bound < SPLIT_SHARE, 0.0, bound)


@_far_share.compiled()
def _(rows: _Rows, _: None, *, fit_intercept: bool) -> tuple[Array, Array]:
    X = rows.X
    return np.zeros(len(X), X.dtype), run(
        "far_share", X, X=X, residuals=rows.sizes, used=rows.counts, freq_weights=None,
        scale=np.ones(1), fit_intercept=fit_intercept, far=2 * FAR, negligible=_negligible(X),
        is_discrete=rows.is_discrete, far_size=FAR, split_share=SPLIT_SHARE,
    )  # fmt: skip


def _top_eigenvalue(_: Array, matrices: Array) -> Array:
    return namespace(matrices).linalg.eigvalsh(matrices)[:, -1]


def _has_few_values(rows: _Rows, fit_intercept: bool) -> Array:
    """Which columns take at most min(k, n / 2) values."""
    xp, (_, counts, X, _) = namespace(rows.X), rows
    values = sort(xp.where((counts > 0)[:, None, :], as_columns([X]), xp.inf))
    is_new = (values[..., 1:] > values[..., :-1]) & (values[..., 1:] < xp.inf)
    n_values = 1 + xp.sum(xp.astype(is_new, X.dtype), axis=-1)
    n_rows = xp.sum(counts, axis=-1, keepdims=True)
    return (n_values <= max(X.shape[-1] + fit_intercept, 2)) & (2 * n_values <= n_rows)


def _split_levels(rows: _Rows, _: None, *, fit_intercept: bool) -> tuple[Array, Array, Array]:
    """The candidates' indicators ``(members, m, n)``, which are split, and the discrete columns."""
    xp, dtype = namespace(rows.X), rows.X.dtype
    rows = rows._replace(is_discrete=_has_few_values(rows, fit_intercept))
    basis, is_far = _basis(rows, fit_intercept), rows.sizes > FAR
    used, counts = (rows.counts > 0)[:, None, :], rows.counts[:, None, :]
    far = xp.where(is_far, rows.counts, 0.0)
    graded = xp.where(is_far, far * (1 - _TIE_BREAK * FAR / rows.sizes), 0.0)
    n_candidates = min(_N_CANDIDATES, basis.shape[1])
    heights = eigenvectors(_moments(basis, graded))[:, -n_candidates:, :] @ basis
    heights = xp.where(used, xp.concat([heights, -heights], axis=1), 0.0)
    heights = heights / xp.max(heights, axis=-1, keepdims=True)
    for _step in range(_N_ROUNDINGS + 1):
        levels = xp.astype((heights > 0.5) & used, dtype)
        heights = (levels * counts) @ basis.mT @ basis

    in_span = xp.max(xp.where(used, xp.abs(heights - levels), 0.0), axis=-1) < _OFF_SPAN
    size, n_far = row_dot(levels, counts), row_dot(levels, far[:, None, :])
    very_far = xp.astype(rows.sizes > FAR_ALONE, dtype)[:, None, :]
    is_clear = (n_far > 1) | (row_dot(levels, very_far) > 0)
    is_part = size < xp.sum(counts, axis=-1)
    return levels, in_span & is_clear & is_part & (n_far >= SPLIT_SHARE * size), rows.is_discrete


def _levels_of(fit: RegressionRecord) -> tuple[Array, Array, Array]:
    options = _options(fit.data)
    return fit._once("levels", lambda: map_members(_split_levels, _rows_of(fit), None, **options))


def _find(fit: RegressionRecord) -> Array:
    is_split = fit.data.stacked(namespace(fit.scale).any(_levels_of(fit)[1], axis=-1))
    return is_split & ~marks(ROUNDED_RESPONSE, fit)  # every row off such a fit counts as far


def _message(fit: RegressionRecord) -> str:
    labels = fit.data.labels
    sizes, counts, X, _ = (to_host(x)[0].astype(float) for x in _rows_of(fit))
    levels, is_split, is_discrete = (to_host(x)[0] for x in _levels_of(fit))
    used, discrete = np.flatnonzero(counts > 0), np.flatnonzero(is_discrete).tolist()
    X, sizes, counts = X[used], sizes[used], counts[used]
    named, covered = [], np.zeros(used.size, bool)
    for level in sorted(levels[is_split][:, used] > 0, key=np.count_nonzero):
        far = level & (sizes > FAR)
        if covered[far].any():  # a smaller level explains these rows
            continue
        covered |= far
        rows = [labels.row_name(row) for row in used[far][:_MOST_NAMED]]
        listed = ", ".join([*rows, "..."] if far.sum() > _MOST_NAMED else rows)
        named.append(
            f"where {_condition(labels, X, discrete, used, level)}, the fit is far from "
            f"{counts[far].sum():,.6g} of {counts[level].sum():,.6g} rows ({listed})"
        )
    return (
        "the rows of a level disagree, and the fit picks a side or lies between them: "
        f"{'; '.join(named)}. Check those rows before you rely on that level's estimate."
    )


def _condition(
    labels: Labels, X: np.ndarray, discrete: list[int], used: np.ndarray, level: np.ndarray
) -> str:
    """What singles out the level, by a formula's own variables if they do, or else by columns."""
    variables: dict[Any, np.ndarray] = {}
    for name, column in getattr(labels.design, "columns", {}).items():
        if column.present.size > used[-1] and column.present[used].all():
            variables[name] = column.take(used).values
    if found := _defining(variables, level):
        return " and ".join(f"{name} is {_shown(value)}" for name, value in found.items())
    by_value: dict[Any, list[int]] = {}
    for j, value in _defining({j: X[:, j] for j in discrete}, level).items():
        by_value.setdefault(value, []).append(j)
    parts = [
        f"{labels.describe_columns(columns)} {'are' if columns[1:] else 'is'} {_shown(value)}"
        for value, columns in by_value.items()
    ]
    return " and ".join(parts) or f"the level is that of {labels.describe_row(used[level][0])}"


def _defining(variables: dict[Any, np.ndarray], level: np.ndarray) -> dict[Any, Any]:
    """A few variables with the values that just the level's rows have; none if there are none."""
    first = np.argmax(level)
    matches = {name: values == values[first] for name, values in variables.items()}
    matches = {name: match for name, match in matches.items() if match[level].all()}
    chosen, rows = set(), np.ones_like(level)
    while matches and np.any(rows != level):
        name = min(matches, key=lambda name: np.count_nonzero(rows & matches[name]))
        rows = rows & matches.pop(name)
        chosen.add(name)
    found = {name: values[first] for name, values in variables.items() if name in chosen}
    return found if np.all(rows == level) else {}


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return repr(str(value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


SPLIT_LEVEL = Check("split_level", _find, _message, screen=_screen, warns="always")
