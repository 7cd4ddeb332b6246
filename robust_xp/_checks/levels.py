"""The warning about a level whose rows disagree, so that the fit has to pick a side.

A level is a set of rows whose fit can move alone: its indicator is a combination of the discrete
columns. That takes in baselines and the cells of interactions, under any coding.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backend import (
    Array,
    as_columns,
    full,
    inverse_cholesky,
    map_members,
    namespace,
    to_host,
    weighted_moments,
    when,
)
from .._core.models import ridged
from .._data import Data, Labels
from .._data.report import describe_member

FAR = 3.5  # scales: one normal residual in 2,000 is as large
FAR_ALONE = 5.0  # for a level's only far row, as the gap between two rows varies more than one row
SPLIT_SHARE = 0.45  # of a level's weight: 12 rows against 13 are a split, and 2 against 3 are not
_MOST_EXAMINED = 20  # members of a stack, the most suspect first
_MOST_NAMED = 5  # levels of one fit, and rows of one level


class Residuals(NamedTuple):
    """What the check needs of each member."""

    sizes: Array  # in scales; infinite off an exact fit, and 0 in omitted rows
    counts: Array  # how often each row counts
    X: Array
    is_discrete: Array  # for each column


def discrete_columns(data: Data) -> Array:
    """Which columns may code a factor: it has no more levels than the model has coefficients."""
    xp = namespace(data.X)
    head = xp.sort(data.X[..., : max(data.n_params, 2) + 1, :], axis=-2, stable=False)
    return ~xp.all(head[..., 1:, :] > head[..., :-1, :], axis=-2)


def split_levels(data: Data, residuals: Residuals) -> str | None:
    """A note that names the levels in which about half of the rows, or more, are far off."""
    xp = namespace(residuals.sizes)
    if not bool(xp.any(residuals.sizes > FAR)):
        return None
    bytes_each = 32 * data.n_rows * (data.n_columns + 2)
    options = {"fit_intercept": data.fit_intercept}
    shares = to_host(map_members(_far_share, residuals, None, bytes_each=bytes_each, **options))
    suspects = np.flatnonzero(shares >= SPLIT_SHARE)
    suspects = suspects[np.argsort(-shares[suspects].round(3), kind="stable")]
    for place, member in enumerate(suspects[:_MOST_EXAMINED].tolist()):
        sizes, counts, X, _ = (to_host(x[member, ...]).astype(float) for x in residuals)
        named = list(_described(data, X, sizes, counts))
        if not named:
            continue
        where = f"In {describe_member(data.stack, member)}, the" if data.stack else "The"
        others = suspects.size - place - 1
        return (
            f"{where} rows of a level disagree, and the fit picks a side or lies between them: "
            f"{'; '.join(named)}. Check those rows before you rely on that level's estimate."
            + (f" Up to {others:,} more of the fits have such a level." if others else "")
        )
    return None


def _far_share(residuals: Residuals, _: None, *, fit_intercept: bool) -> Array:
    """For each member, a bound on the share of any level's rows that are far."""
    xp = namespace(residuals.sizes)
    sizes, counts, X, is_discrete = residuals
    columns = xp.where(is_discrete[..., None] & (counts > 0)[:, None, :], as_columns([X]), 0.0)
    if fit_intercept:
        columns -= columns @ (counts / xp.sum(counts, axis=-1, keepdims=True))[..., None]
        columns = xp.concat([full((X.shape[0], 1, X.shape[1]), 1.0, X), columns], axis=1)
    total, far = (
        weighted_moments(columns, weights[:, None, :])[:, 0, ...]
        for weights in (counts, xp.where(sizes > FAR, counts, 0.0))
    )
    root = inverse_cholesky(ridged(total))
    ratio = root @ far @ root.mT
    # The largest eigenvalue is the bound, and the Frobenius norm a quicker one above it.
    norm = xp.sqrt(xp.sum(ratio * ratio, axis=(1, 2)))
    is_open = (norm >= SPLIT_SHARE) & xp.isfinite(norm)
    ratio = xp.where(is_open[:, None, None], ratio, 0.0)
    return when(is_open, _top_eigenvalue, xp.zeros_like(norm), ratio)


def _top_eigenvalue(_: Array, matrices: Array) -> Array:
    return namespace(matrices).linalg.eigvalsh(matrices)[:, -1]


def _described(data: Data, X: np.ndarray, sizes: np.ndarray, counts: np.ndarray) -> Iterator[str]:
    used = np.flatnonzero(counts > 0)
    X, sizes, counts = X[used], sizes[used], counts[used]
    most = min(max(data.n_params, 2), counts.sum() / 2)
    discrete = [j for j, column in enumerate(X.T) if np.unique(column).size <= most]
    if not discrete:
        return
    for level in _levels(X[:, discrete], data.fit_intercept, sizes, counts):
        far = level & (sizes > FAR)
        rows = [data.labels.row_name(row) for row in used[far][:_MOST_NAMED]]
        listed = ", ".join(rows + ["..."] * bool(far.sum() > _MOST_NAMED))
        yield (
            f"where {_condition(data.labels, X, discrete, used, level)}, the fit is far from "
            f"{counts[far].sum():,.6g} of {counts[level].sum():,.6g} rows ({listed})"
        )


def _levels(
    codes: np.ndarray, fit_intercept: bool, sizes: np.ndarray, counts: np.ndarray
) -> Iterator[np.ndarray]:
    """The masks of the split levels, the worst first.

    Among the non-negative combinations of the columns with a total weight of 1, a linear program
    finds the one with most weight on far rows. That is a corner of the set, as the levels are.
    """
    from scipy.optimize import linprog  # slow to import, and seldom needed

    cells, cell_of = np.unique(codes, axis=0, return_inverse=True)
    cell_of = cell_of.ravel()
    if fit_intercept:
        cells = np.column_stack([np.ones(len(cells)), cells - cells[0]])
    cells = cells / np.abs(cells).max(axis=0)
    total, far = np.bincount(cell_of, counts), np.bincount(cell_of, counts * (sizes > FAR))
    for _ in range(_MOST_NAMED):
        best = linprog(
            -far @ cells, -cells, np.zeros(len(cells)), [total @ cells], [1], bounds=(None, None)
        )
        if not best.success or -best.fun < SPLIT_SHARE:
            return
        heights = cells @ best.x / np.max(cells @ best.x)
        inside = heights > 0.5
        level = inside[cell_of]
        is_clear = far[inside].sum() > 1 or sizes[level].max() > FAR_ALONE
        if is_clear and np.allclose(heights, inside, atol=1e-3) and not inside.all():
            yield level
        far[inside] = 0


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
