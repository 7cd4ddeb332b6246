"""Whatever users pass, as checked float arrays of one library."""

import functools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._backend import (
    Array,
    as_float,
    constant,
    copy,
    full,
    is_array,
    is_traced,
    namespace,
    on_host,
    to_host,
    to_library,
)
from .frames import by_name, check_alignment, is_frame, is_real, other_column, read_frame
from .labels import Labels
from .options import WIDE_ADVICE, Width, check_choice, check_size, shape_of
from .warning import warn

_SUM_ROUNDING = 16  # epsilons: a total weight this near to a whole number is that number


@dataclass(frozen=True)
class Data:
    """A stack of data sets. `y` is None for scatter, and `valid` is None if no row is omitted.

    `freq_weights` says how many times each row counts. Set it by `weighted`. `rank` is how many
    dimensions the rows must span, for an estimator that does not need them to span all columns.
    """

    X: Array
    y: Array | None
    valid: Array | None
    fit_intercept: bool
    labels: Labels
    freq_weights: Array | None = None
    rank: int | None = None
    is_borrowed: bool = False  # whether X is still the caller's

    @functools.cached_property
    def own_X(self) -> Array:
        """X for a result to keep. Copied after the fit, it adds nothing to the peak of memory."""
        return copy(self.X) if self.is_borrowed else self.X

    def weighted(self, freq_weights: Array) -> Self:
        """The data with finite, non-negative weights ``(..., n)``. A row of weight 0 is omitted."""
        xp = namespace(self.X)
        weights = xp.broadcast_to(xp.astype(freq_weights, self.X.dtype), self.X.shape[:-1])
        if self.valid is not None:
            weights = xp.where(self.valid, weights, 0.0)
        return replace(self, valid=weights > 0, freq_weights=weights)

    @functools.cached_property
    def stack(self) -> tuple[int, ...]:
        return tuple(self.X.shape[:-2])

    @functools.cached_property
    def n_members(self) -> int:
        return math.prod(self.stack)

    @property
    def n_rows(self) -> int:
        return self.X.shape[-2]

    @property
    def n_columns(self) -> int:
        return self.X.shape[-1]

    @property
    def n_params(self) -> int:
        """The rows that fix a candidate: the coefficients of a regression, or p + 1 for scatter."""
        return (self.rank or self.n_columns) + self.fit_intercept

    @property
    def least_rows(self) -> int:
        return self.n_params + 1

    def flat(self, x: Array, trailing: int = 0) -> Array:
        """`x`, which has `trailing` axes after the stack's, with all members on one axis."""
        xp = namespace(x)
        tail = tuple(x.shape[x.ndim - trailing :])
        if x.shape != (*self.stack, *tail):
            x = xp.broadcast_to(x, (*self.stack, *tail))
        return xp.reshape(x, (self.n_members, *tail))

    def stacked(self, x: Array) -> Array:
        """The reverse of `flat`."""
        if not self.stack:
            return x[0] if x.ndim == 1 else x[0, ...]
        return namespace(x).reshape(x, (*self.stack, *x.shape[1:]))

    def each(self, value: float) -> Array:
        """`value` for every member."""
        return full((self.n_members,), value, self.X)

    def by_count(self, function: Callable[[Any], Any]) -> Array:
        """A host function of the number of rows, for each member's own number.

        With `freq_weights` that is the total weight, which need not be whole.
        """
        if self.freq_weights is not None:

            def at_totals(totals: np.ndarray) -> np.ndarray:
                rounding = _SUM_ROUNDING * np.finfo(totals.dtype).eps * totals
                totals = np.where(abs(totals - totals.round()) <= rounding, totals.round(), totals)
                counts = np.fmax(totals.astype(float).ravel(), self.least_rows)
                return np.broadcast_to(function(counts), counts.shape).reshape(totals.shape)

            weights = self.flat(self.freq_weights, 1)
            return on_host(at_totals, namespace(weights).sum(weights, axis=-1))
        if self.valid is None:
            return self.each(float(function(self.n_rows)))
        xp = namespace(self.X)
        counts = np.maximum(np.arange(self.n_rows + 1), self.least_rows)
        table = constant(np.broadcast_to(function(counts), counts.shape), self.X)
        return xp.take(table, xp.count_nonzero(self.flat(self.valid, 1), axis=-1), axis=0)


def regression_data(
    X: Any, y: Any, fit_intercept: bool, nan_policy: str | None, borrow: bool = False
) -> Data:
    """To `borrow` leaves the copying of X to `Data.own_X`."""
    check_size(shape_of(X))
    check_size((max(shape_of(y)[-2:], default=0),), "y")
    (X, y), (labels, of_y) = to_arrays(X=X, y=y)
    X = _as_matrix(X)
    n_rows = X.shape[-2]
    if y.ndim >= 2 and y.shape[-2:] == (n_rows, 1) and n_rows > 1:
        y = y[..., 0]
    if y.ndim == 0 or y.shape[-1] != n_rows:
        raise ValueError(
            f"X has {n_rows} rows (shape {tuple(X.shape)}), but y has shape {tuple(y.shape)}. "
            "X must be (..., n, p) and y (..., n); several responses go on the leading axes of y."
        )
    if X.shape[-1] == 0 and not fit_intercept:
        raise ValueError("There is nothing to fit: X has no columns and fit_intercept is False.")
    try:
        stack = np.broadcast_shapes(tuple(X.shape[:-2]), tuple(y.shape[:-1]))
    except ValueError:
        raise ValueError(
            f"The stack axes of X {tuple(X.shape[:-2])} and y {tuple(y.shape[:-1])} do not "
            "broadcast."
        ) from None
    check_alignment(labels, of_y)
    if of_y.columns is not None or of_y.rows is not None:
        rows = of_y.rows if labels.rows is None else labels.rows
        labels = replace(labels, rows=rows, response=of_y.columns and of_y.columns[0])
    return _checked(Data(X, y, None, bool(fit_intercept), labels), stack, nan_policy, borrow=borrow)


def scatter_data(
    X: Any, nan_policy: str | None, width: Width | None = None, borrow: bool = False
) -> Data:
    """With a `width`, there may be more columns than rows. See `regression_data` for `borrow`."""
    check_size(shape_of(X), width=width)
    (X,), (labels,) = to_arrays(X=X)
    X = _as_matrix(X)
    if X.shape[-1] == 0:
        raise ValueError("X has no columns.")
    data = Data(X, None, None, True, labels, rank=None if width is None else 1)
    return _checked(data, tuple(X.shape[:-2]), nan_policy, width, borrow)


def new_rows(X: Any, like: Array, n_columns: int, labels: Labels, name: str = "X") -> Array:
    """Rows to evaluate a fit at, with the columns of its data and in the library of `like`."""
    if labels.design is not None:
        X = labels.design(X)
    if type(X) is not np.ndarray:
        if other := other_column(X, labels.columns):
            warn(f"{name} is a series named {other!r}, but the fit's column has another name.")
        X = by_name(X, labels.columns, name)
        X = read_frame(X, name, labels.columns)[0] if is_frame(X) else X
    rows = as_float(to_library([_to_array(X, name)[0], like])[0])
    if rows.ndim < 2:  # many values of one column, or one row of many
        shape = (-1, 1) if n_columns == 1 else (1, -1)
        rows = namespace(rows).reshape(rows, shape)
    if rows.shape[-1] != n_columns:
        raise ValueError(f"{name} has {rows.shape[-1]} columns, but the fit has {n_columns}.")
    if namespace(rows) is not namespace(like):  # a NumPy fit, evaluated in another library
        return rows
    return namespace(rows).astype(rows, like.dtype, copy=False)


def to_arrays(**values: Any) -> tuple[list[Array], list[Labels]]:
    """The named inputs in one library and one float dtype, and their labels."""
    arrays, labels = zip(*(_to_array(value, name) for name, value in values.items()), strict=True)
    joined = to_library(arrays)
    xp = namespace(joined[0])
    # Integers follow the floats beside them, rather than widen them.
    floats = [as_float(x) for x in joined if xp.isdtype(x.dtype, "real floating")]
    dtype = xp.result_type(*floats) if floats else as_float(joined[0]).dtype
    return [xp.astype(as_float(x), dtype, copy=False) for x in joined], list(labels)


def _to_array(value: Any, name: str) -> tuple[Array, Labels]:
    labels = Labels()
    if type(value) is not np.ndarray:
        if is_frame(value):
            value, labels = read_frame(value, name)
        elif isinstance(value, dict):
            raise TypeError(f"{name} is a dict. Pass an array, or make a data frame of it.")
        elif hasattr(value, "toarray"):
            raise TypeError(f"{name} is sparse. Pass {name}.toarray().")
        elif isinstance(value, np.ndarray) or not is_array(value):
            value = _from_host_object(value, name)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = _from_objects(value, name)
    kinds = ("bool", "integral", "real floating")
    if isinstance(value, np.ndarray):
        real = value.dtype.kind in "biuf"
    else:
        real = namespace(value).isdtype(value.dtype, kinds)
    if not real:
        raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}.")
    return value, labels


def _from_host_object(value: Any, name: str) -> np.ndarray:
    """A plain array from a list or an array subclass. Masked entries become NaN."""
    nested_masks = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
    try:
        array = np.ma.asarray(value) if nested_masks else np.asanyarray(value)
    except ValueError:
        raise ValueError(
            f"{name} is not rectangular. For groups of different sizes, use rx.by_group."
        ) from None
    if np.ma.is_masked(array) and array.dtype.kind in "biufO":
        return np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    return np.asarray(array)


def _from_objects(value: np.ndarray, name: str) -> np.ndarray:
    if pandas := sys.modules.get("pandas"):
        is_null = np.fromiter((item is pandas.NA for item in value.flat), bool, value.size)
        value = np.where(is_null.reshape(value.shape), np.array(None), value)
    for item in value.flat:
        if not (is_real(item) or (item is None and value.ndim)):
            raise TypeError(f"{name} must hold real numbers, but has {item!r}.")
    return value.astype(float)


def _as_matrix(X: Array) -> Array:
    if X.ndim == 0:
        raise ValueError("X must have at least one axis, but is a single number.")
    return X[:, None] if X.ndim == 1 else X


def _checked(
    data: Data,
    stack: tuple[int, ...],
    nan_policy: str | None,
    width: Width | None = None,
    borrow: bool = False,
) -> Data:
    """`data` within the limits, copied, broadcast to its stack, and with `nan_policy` applied."""
    if nan_policy is not None:
        check_choice("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    check_size((data.n_rows, data.n_columns), width=width)
    _check_enough_rows(data, data.n_rows, "")
    if 0 in stack:
        raise ValueError(f"The stack is empty: its shape is {stack}.")
    xp = namespace(data.X)

    def own(x: Array, tail: tuple[int, ...]) -> Array:
        # A fit keeps its data for inference, so it must not see the caller's later changes.
        return copy(x) if x.shape == (*stack, *tail) else xp.broadcast_to(copy(x), (*stack, *tail))

    borrow = borrow and not stack and type(data.X) is np.ndarray and data.X.flags.aligned
    borrow = borrow and data.X.flags.c_contiguous
    X = data.X if borrow else own(data.X, tuple(data.X.shape[-2:]))
    y = None if data.y is None else own(data.y, (data.n_rows,))
    data = Data(X, y, None, data.fit_intercept, data.labels, rank=data.rank, is_borrowed=borrow)
    if nan_policy == "propagate" or (nan_policy is None and stack):
        return data
    complete = xp.all(xp.isfinite(X))
    complete = complete if y is None else complete & xp.all(xp.isfinite(y))
    if is_traced(complete):
        if nan_policy == "raise":
            raise ValueError(
                "nan_policy='raise' cannot see the data under jax.jit or jax.vmap. Use 'propagate' "
                "and check the fit's status."
            )
        if nan_policy is None:
            return data
    elif bool(complete):
        return data
    valid = xp.all(xp.isfinite(X), axis=-1)
    valid = valid if y is None else valid & xp.isfinite(y)
    if nan_policy != "omit":
        raise ValueError(_describe_missing(data, valid))
    if not stack and not is_traced(valid):
        _check_enough_rows(data, int(xp.count_nonzero(valid)), " without missing values")
    return replace(data, valid=valid)


def _check_enough_rows(data: Data, count: int, which: str) -> None:
    if count < data.least_rows:
        what = f"{data.n_columns} columns" if data.y is None else f"{data.n_params} coefficients"
        advice = f" {WIDE_ADVICE}" if data.rank is None and count > 2 else ""
        raise ValueError(
            f"Too few rows: a fit with {what} needs at least {data.least_rows} rows, but there "
            f"are {count}{which}.{advice}"
        )


def _describe_missing(data: Data, valid: Array) -> str:
    missing = ~to_host(valid)
    *member, row = map(int, np.unravel_index(missing.argmax(), missing.shape))
    bad_columns = np.flatnonzero(~np.isfinite(to_host(data.X[(*member, row, slice(None))])))
    where = f"{data.labels.describe_columns(bad_columns[:1])} of X" if bad_columns.size else "y"
    if data.labels.response is not None and not bad_columns.size:
        where = f"y ({data.labels.response!r})"
    in_member = f" of member {member[0] if len(member) == 1 else tuple(member)}" if member else ""
    return (
        f"There is a missing value (NaN, inf or masked) in {data.labels.describe_row(row)}"
        f"{in_member}, in {where}. Rows with one: {np.count_nonzero(missing):,}. "
        "Pass nan_policy='omit' to leave them out."
    )
