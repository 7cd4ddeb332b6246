"""Robust correlations of pairs of columns, each from its own bivariate MM fit."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend import (
    Array,
    arange,
    clamp,
    full,
    indices,
    is_traced,
    map_tiles,
    namespace,
    numerics,
    public,
    row_dot,
    to_host,
    to_library,
    tree_map,
)
from .._core.rows import Rows
from .._core.standardize import LARGEST, LARGEST_IN_FLOAT32, centre_and_spread
from .._data import Labels, check_choice, inner_fit, to_arrays, warn
from .._data.frames import check_alignment
from .._data.options import MAX_ROWS, shape_of
from .._data.weights import in_dtype, read_weights
from .._estimators.scatter.mm import mm_covariance
from .._inference.covariance import Errors
from .._results.correlation import Correlation, pairs_of
from .._results.scatter import ScatterFit
from .._util.status import Status
from .._util.types import Input, NanPolicy, Seed, T

# At 0.95, 5% of rows at (4, 4) already bias the estimate, and large samples reject too often.
SHAPE_EFFICIENCY = 0.85
LOST_ROWS = 3  # as in Fisher's variance 1 / (n - 3); tools/check_correlation.py measures the levels
_LEAST_ROWS = 6  # with fewer, half of the rows always lie on a line or nearly so
_MOST_COLUMNS = 3000  # their results take about 1 GB
_BYTES_PER_ROW = 200  # of one pair: its copy, its fit and the terms of the sandwich
_REASONS = {
    Status.EXACT_FIT: "half of the rows or more lie on a line, as with few distinct values",
    Status.SINGULAR: f"a column is constant, or the pair has fewer than {_LEAST_ROWS} rows",
    Status.NON_FINITE: "values are missing",
    Status.MAX_ITER: "the fit did not converge",
}


class _Pairs(NamedTuple):
    estimate: Array
    stderr: Array  # of Fisher's z
    df: Array
    n_rows: Array
    status: Array


@public
def correlation(
    X: Input[T],
    y: Input[T] | None = None,
    *,
    nan_policy: NanPolicy = "omit",
    freq_weights: ArrayLike | None = None,
    rng: Seed = 0,
) -> Correlation[T]:
    """Robust correlations of all pairs of columns, with tests and intervals.

    Each is that of ``mm_covariance(pair, shape_efficiency=0.85)``, so it withstands outliers in
    nearly half of the pair's rows, and estimates Pearson's correlation at the normal. Since each
    pair has its own fit, the matrix need not be positive definite.

    Tests and intervals are for Fisher's ``z = atanh(r)``. Let a and b be the standardised sum and
    difference of the two standardised columns, ``d = a^2 + b^2``, ``g = a^2 - b^2``, and ``w(d)``
    the fit's weights, which add up to m. The variance of z is the sandwich
    ``sum((w g)^2) / sum(w d + w' g^2)^2`` times ``m / (m - 3)``, on ``m - 3`` degrees of freedom.
    The rows must be independent, but need not be normal or elliptical.

    Parameters
    ----------
    X : (..., n, p) or (n,) array, or data frame
        Up to 3,000 columns. Leading axes are a stack of data sets.
    y : (..., n) array, optional
        If it is given, each column of `X` is paired with it alone.
    nan_policy : {"omit", "raise", "propagate"}
        What NaN and inf do. By default each pair uses the rows in which both values are there.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    Correlation
        If half of a pair's rows lie on a line, as with dummies, its status is ``EXACT_FIT`` and
        there is a warning. Unless all rows do, it has no test.

    See Also
    --------
    covariance : One positive definite matrix for all columns, which rejects whole rows.

    Examples
    --------
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> result = rx.correlation(stars.X[:, 0], stars.y)
    >>> float(result.estimate.round(1)), bool(result.pvalue < 0.001)
    (0.7, True)
    """
    check_choice("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    _check_shape(shape_of(X))
    table, names, labels, n_axes = _table(X, y)
    xp, (n_rows, n_columns) = namespace(table), table.shape[-2:]
    stack, weights = tuple(table.shape[:-2]), None
    if freq_weights is not None:
        weights, stack = read_weights("freq_weights", freq_weights, n_rows, stack, labels)
        table, weights = to_library([table, weights])
        xp, weights = namespace(table), in_dtype("freq_weights", weights, table)
        weights = xp.reshape(xp.broadcast_to(weights, (*stack, n_rows)), (-1, n_rows))
    if 0 in stack:
        raise ValueError(f"The stack is empty: its shape is {stack}.")
    if nan_policy == "raise":
        _refuse_missing(table, names, labels)
    columns = xp.reshape(xp.broadcast_to(table, (*stack, n_rows, n_columns)).mT, (-1, n_rows))
    first, second = pairs_of(n_columns, with_last=y is not None)
    seed = rng if isinstance(rng, int) else int(np.random.default_rng(rng).integers(2**63))

    with numerics(table):
        columns = map_tiles(_rescaled, columns, axis=0, bytes_each=_BYTES_PER_ROW * n_rows)
        own = indices(first, table), indices(second, table)
        fit_tile = functools.partial(_fit_tile, columns, weights, own, n_columns, nan_policy, seed)
        numbers = arange(math.prod(stack) * len(first), table)
        found = map_tiles(fit_tile, numbers, axis=0, bytes_each=_BYTES_PER_ROW * n_rows)
        found = tree_map(lambda x: xp.reshape(x, (-1, len(first))), found)
        _report(found, names, first, second, is_single=not stack and not n_axes)
        if n_axes == 2:
            found = _as_matrices(found, columns, weights, n_columns)
        shape = (*stack, *(n_columns if y is None else len(first),) * n_axes)
        found = tree_map(lambda x: xp.reshape(x, shape), found)
        pvalue = Errors(xp.atanh(found.estimate), found.stderr, found.df).pvalues()
    shown = found.estimate, pvalue, found.n_rows, found.status
    estimate, pvalue, counts, status = (x if shape else x[()] for x in shown)
    return Correlation(
        estimate=estimate,
        pvalue=pvalue,
        n_rows=counts,
        status=status,
        _stderr=found.stderr,
        _df=found.df,
        names=names,
        _n_axes=n_axes,
    )


def _check_shape(shape: tuple[int, ...]) -> None:
    n_rows, n_columns = shape[-2:] if len(shape) > 1 else (*shape, 1, 1)[:2]
    if n_rows > MAX_ROWS or n_columns > _MOST_COLUMNS:
        raise ValueError(
            f"X has {n_rows:,} rows and {n_columns:,} columns, but the limits are {MAX_ROWS:,} and "
            f"{_MOST_COLUMNS:,}. Sample the rows, or select columns."
        )


def _table(X: object, y: object) -> tuple[Array, tuple[str, ...], Labels, int]:
    """X with y as a last column, the names, X's labels, and the axes of one member's result."""
    arrays, labels = to_arrays(X=X) if y is None else to_arrays(X=X, y=y)
    xp, table = namespace(arrays[0]), arrays[0]
    if table.ndim == 0 or (y is None and (table.ndim == 1 or table.shape[-1] < 2)):
        raise ValueError("A correlation needs two columns: pass a table as X, or two vectors.")
    n_axes = 2 if y is None else min(table.ndim - 1, 1)
    table = table[:, None] if table.ndim == 1 else table
    _check_shape(tuple(table.shape))
    n_rows, n_columns = table.shape[-2:]
    if n_rows < _LEAST_ROWS or not n_columns:
        raise ValueError(
            f"A correlation needs at least {_LEAST_ROWS} rows, but X has shape "
            f"{tuple(arrays[0].shape)}."
        )
    names = tuple(labels[0].column_names(n_columns))
    if y is None:
        return table, names, labels[0], n_axes
    check_alignment(labels[0], labels[1])
    last = arrays[1][..., 0] if arrays[1].shape[-2:] == (n_rows, 1) else arrays[1]
    if last.shape[-1:] != (n_rows,):
        raise ValueError(
            f"X has {n_rows} rows (shape {tuple(table.shape)}), but y has shape "
            f"{tuple(last.shape)}. X must be (..., n, p) and y (..., n)."
        )
    stack = np.broadcast_shapes(tuple(table.shape[:-2]), tuple(last.shape[:-1]))
    parts = [xp.broadcast_to(x, (*stack, *x.shape[-2:])) for x in (table, last[..., None])]
    name = "y" if labels[1].columns is None else str(labels[1].columns[0])
    return xp.concat(parts, axis=-1), (*names, name), labels[0], n_axes


def _refuse_missing(table: Array, names: tuple[str, ...], labels: Labels) -> None:
    if is_traced(table):
        raise ValueError("nan_policy='raise' cannot see the data under jax.jit or jax.vmap.")
    finite = namespace(table).isfinite(table)
    if not bool(namespace(table).all(finite)):
        *_, row, column = np.argwhere(~to_host(finite))[0]
        raise ValueError(
            f"There is a missing value (NaN, inf or masked) in {labels.describe_row(int(row))}, in "
            f"column {names[column]!r}. Pass nan_policy='omit' to leave it out of its pairs."
        )


def _rescaled(columns: Array) -> Array:
    """Each column over its MAD, so that no variance overflows, and with NaN where it is missing."""
    xp, finite = namespace(columns), namespace(columns).isfinite(columns)
    rows = Rows(finite, None, xp.count_nonzero(finite, axis=-1))
    spread = centre_and_spread(columns[:, None, :], rows, True)[1]
    bound = LARGEST if columns.dtype == xp.float64 else LARGEST_IN_FLOAT32
    return xp.where(finite, clamp(columns / spread, -bound, bound), xp.nan)


def _fit_tile(
    columns: Array,
    weights: Array | None,
    pairs: tuple[Array, Array],
    n_columns: int,
    nan_policy: NanPolicy,
    seed: int,
    numbers: Array,
) -> _Pairs:
    """The pairs with these `numbers`, which count through each member's pairs in turn."""
    xp, n_pairs = namespace(columns), pairs[0].shape[0]
    members, places = numbers // n_pairs, numbers % n_pairs
    x, y = (
        xp.take(columns, members * n_columns + xp.take(j, places, axis=0), axis=0) for j in pairs
    )
    weights = None if weights is None else xp.take(weights, members, axis=0)
    with inner_fit():
        fit = mm_covariance(
            xp.stack([x, y], axis=-1),
            nan_policy="propagate" if nan_policy == "propagate" else "omit",
            freq_weights=weights,
            shape_efficiency=SHAPE_EFFICIENCY,
            rng=seed,
        )
    present = xp.isfinite(x + y)
    copies = xp.astype(present, x.dtype) if weights is None else xp.where(present, weights, 0.0)
    found = _sandwich(fit, x, y, copies)

    # Two columns that vary have no fit only if all their rows lie on one line.
    used, has_rows = copies > 0, found.n_rows >= _LEAST_ROWS
    lowest = [xp.min(xp.where(used, v, xp.inf), axis=-1, keepdims=True) for v in (x, y)]
    at_lowest = xp.any(used & (x == lowest[0]) & (y == lowest[1]), axis=-1)
    varies = [xp.any(used & (v > low), axis=-1) for v, low in zip((x, y), lowest, strict=True)]
    is_line = (fit.status == int(Status.SINGULAR)) & varies[0] & varies[1] & has_rows
    sign = 2 * xp.astype(at_lowest, x.dtype) - 1
    is_short = ~has_rows & ((fit.status != int(Status.NON_FINITE)) | (nan_policy != "propagate"))
    status = xp.where(is_line, int(Status.EXACT_FIT), fit.status)
    return found._replace(
        estimate=xp.where(is_line, sign, xp.where(has_rows, found.estimate, xp.nan)),
        stderr=xp.where(is_line, 0.0, xp.where(has_rows, found.stderr, xp.nan)),
        status=xp.where(is_short, int(Status.SINGULAR), status),
    )


def _sandwich(fit: ScatterFit[Array], x: Array, y: Array, copies: Array) -> _Pairs:
    xp, covariance = namespace(x), fit.covariance
    spreads = [xp.sqrt(covariance[:, j, j])[:, None] for j in range(2)]
    r = clamp(covariance[:, :1, 1] / spreads[0] / spreads[1], -1.0, 1.0)
    u, v = ((z - fit.location[:, j : j + 1]) / spreads[j] for j, z in enumerate((x, y)))
    a2, b2 = (u + v) ** 2 / (2 + 2 * r), (u - v) ** 2 / (2 - 2 * r)
    c2 = fit._details.c[:, None] ** 2
    is_inlier = (a2 + b2 < c2) & (copies > 0)
    d, g = xp.where(is_inlier, a2 + b2, c2), xp.where(is_inlier, a2 - b2, 0.0)
    root = 1 - d / c2  # of the biweight w, whose derivative is -2 root / c^2
    w = root * root
    slope = row_dot(copies, w * d - 2 * root / c2 * g * g)
    m = row_dot(copies, w)
    df = m - LOST_ROWS
    stderr = xp.sqrt(row_dot(copies, (w * g) ** 2) * m / df) / slope
    stderr = xp.where((slope > 0) & (df > 0), stderr, xp.inf)
    has_errors = (fit.status == int(Status.OK)) | (fit.status == int(Status.MAX_ITER))
    stderr, df = xp.where(has_errors, stderr, xp.nan), xp.where(df > 1, df, 1.0)
    return _Pairs(r[:, 0], stderr, df, xp.sum(copies, axis=-1), fit.status)


def _as_matrices(found: _Pairs, columns: Array, weights: Array | None, size: int) -> _Pairs:
    """Each member's pairs as a flattened symmetric matrix, with each column's own 1."""
    xp, (n_members, n_pairs) = namespace(columns), found.status.shape
    present = xp.reshape(xp.astype(xp.isfinite(columns), columns.dtype), (n_members, size, -1))
    counts = xp.sum(present if weights is None else present * weights[:, None, :], axis=-1)
    ones = xp.ones_like(counts)
    fine = full(counts.shape, int(Status.OK), counts, found.status.dtype)
    diagonal = _Pairs(ones, xp.zeros_like(ones), ones, counts, fine)
    places = np.diag(n_pairs + np.arange(size))
    first, second = pairs_of(size, with_last=False)
    places[first, second] = places[second, first] = np.arange(n_pairs)
    at = indices(places.ravel(), columns)
    return tree_map(lambda *x: xp.take(xp.concat(x, axis=-1), at, axis=-1), found, diagonal)


def _report(
    found: _Pairs, names: tuple[str, ...], first: np.ndarray, second: np.ndarray, is_single: bool
) -> None:
    """One warning that names the first pair of each status. One unusable pair alone raises."""
    if is_traced(found.status) or not bool(namespace(found.status).any(found.status != 0)):
        return
    status, findings = to_host(found.status), []
    for code in np.unique(status[status != 0]):
        pairs = np.nonzero(status == code)[1]
        which = f"{names[first[pairs[0]]]!r} with {names[second[pairs[0]]]!r}"
        if is_single and code == Status.SINGULAR:
            raise ValueError(f"There is no correlation of {which}: {_REASONS[Status(code)]}.")
        count = f"{len(pairs):,} of {status.size:,} pairs, first " if status.size > 1 else ""
        findings.append(f"{Status(code).name} for {count}{which}: {_REASONS[Status(code)]}.")
    if np.any(status == Status.EXACT_FIT):
        findings.append("For ratings and dummies, use scipy.stats.kendalltau.")
    warn(" ".join(findings))
