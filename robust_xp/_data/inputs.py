"""Whatever users pass, as checked float arrays of one library."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backend import (
    Array,
    as_float,
    constant,
    copy,
    full,
    is_surely_none,
    is_traced,
    namespace,
    numerics,
    on_host,
    to_host,
    to_library,
)
from .conversion import to_array, to_arrays
from .dimensions import matched_dimensions, of_columns
from .frames import by_name, check_alignment, is_frame, other_column, read_frame
from .labels import Labels
from .options import WIDE_ADVICE, Width, check_choice, check_size, shape_of
from .warning import warn
from .weights import in_dtype, missing_as_zero, read_weights, too_little_weight

_SUM_ROUNDING = 16  # epsilons: a total weight this near to a whole number is that number


@dataclass(frozen=True)
class Data:
    """A stack of data sets. `y` is None for scatter, and `valid` is None if no row is omitted.

    `freq_weights` says how many times each row counts. Set it by `weighted`. `rank` is how many
    dimensions the rows must span, for an estimator that does not need them to span all columns.
    Solvers never see `var_weights`: they get the `scaled` data, which keeps this one as `unscaled`.
    """

    X: Array
    y: Array | None
    valid: Array | None
    fit_intercept: bool
    labels: Labels
    freq_weights: Array | None = None
    rank: int | None = None
    is_borrowed: bool = False  # whether X is still the caller's
    var_weights: Array | None = None
    unscaled: "Data | None" = None

    @property
    def as_given(self) -> "Data":
        """The rows on the user's scale."""
        return self.unscaled or self

    def scaled(self) -> "Data":
        """The regression with errors of one variance: each row, and its 1, times a root weight."""
        if self.var_weights is None:
            return self
        xp = namespace(self.X)
        with numerics(self.X):
            roots = xp.sqrt(self.var_weights)
            X, y = self.X * roots[..., None], self.y * roots
        X = xp.concat([roots[..., None], X], axis=-1) if self.fit_intercept else X
        return Data(X, y, self.valid, False, self.labels, self.freq_weights, unscaled=self)

    def finite_rows(self) -> Array:
        xp = namespace(self.X)
        finite = xp.all(xp.isfinite(self.X), axis=-1)
        return finite if self.y is None else finite & xp.isfinite(self.y)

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
        if type(x) is np.ndarray and x.ndim == trailing and not self.stack:
            return x[None]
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

    @functools.cached_property
    def totals(self) -> Array:
        """Each member's sum of `freq_weights`."""
        return namespace(self.X).sum(self.flat(self.freq_weights, 1), axis=-1)

    @property
    def most_rows(self) -> int:
        """The rows of the longest member, with their copies unless JAX traces the weights."""
        if self.freq_weights is None or is_traced(self.totals):
            return self.n_rows
        return round(float(namespace(self.X).max(self.totals)))

    @functools.cached_property
    def _whole_total(self) -> int | None:
        if self.n_members > 1 or is_traced(self.totals):
            return None
        total = float(self.totals[0])
        return max(int(total), self.least_rows) if total.is_integer() else None

    def _by_total(self, function: Callable[[Array], Array]) -> Array:
        def at_totals(totals: np.ndarray) -> np.ndarray:
            rounding = _SUM_ROUNDING * np.finfo(totals.dtype).eps * totals
            totals = np.where(abs(totals - totals.round()) <= rounding, totals.round(), totals)
            counts = np.fmax(totals.astype(float).ravel(), self.least_rows)
            return np.broadcast_to(function(counts), counts.shape).reshape(totals.shape)

        return on_host(at_totals, self.totals)

    def by_count(self, function: Callable[[Array], Array]) -> Array:
        """A host function of the number of rows, for each member's own number.

        With `freq_weights` that is the total weight, which need not be whole.
        """
        if self.freq_weights is not None:
            if self._whole_total is None:
                return self._by_total(function)
            return self.each(
                float(function(self._whole_total))
            )  # the functions cache plain numbers
        if self.valid is None:
            return self.each(float(function(self.n_rows)))
        xp, counts = namespace(self.X), np.arange(self.n_rows + 1)
        places = xp.count_nonzero(self.flat(self.valid, 1), axis=-1)
        if isinstance(places, np.ndarray):  # only the counts that occur
            if is_surely_none(places != places[0]):
                return self.each(float(function(max(int(places[0]), self.least_rows))))
            counts, places = np.unique(places, return_inverse=True)
        counts = np.maximum(counts, self.least_rows)
        table = constant(np.broadcast_to(function(counts), counts.shape), self.X)
        return xp.take(table, places, axis=0)


def regression_data(
    X: object,
    y: object,
    fit_intercept: bool,
    nan_policy: str | None,
    var_weights: object = None,
    freq_weights: object = None,
    *,
    borrow: bool = False,
    limit: Callable[[int, int, bool], None] | None = None,
) -> Data:
    """To `borrow` leaves the copying of X to `Data.own_X`.

    An estimator's own ``limit(n_rows, n_columns, has_intercept)`` is checked before any copy.
    """

    def check_limit(shape: tuple[int, ...]) -> None:
        if limit is not None and shape:
            n_rows, n_columns = shape[-2:] if len(shape) > 1 else (shape[0], 1)
            is_column = bool(fit_intercept) and var_weights is not None  # see `Data.scaled`
            limit(n_rows, n_columns + is_column, bool(fit_intercept) and not is_column)

    check_size(shape_of(X))
    check_limit(shape_of(X))
    check_size((max(shape_of(y)[-2:], default=0),), "y")
    (X, y), (labels, of_y) = to_arrays(X=X, y=y)
    X = _as_matrix(X)
    check_limit(tuple(X.shape))
    n_rows = X.shape[-2]
    if y.ndim == 2 and len(of_y.columns or ()) > 1:
        if y.shape[0] != n_rows:
            raise ValueError(
                f"X has {n_rows:,} rows, but the frame y has {y.shape[0]:,}. Each of its columns "
                "is a response; if they are in its rows, transpose it."
            )
        y, labels = y.mT, replace(labels, members=of_y.columns, response=None)
        of_y = replace(of_y, columns=None)
    elif y.ndim >= 2 and y.shape[-2:] == (n_rows, 1) and n_rows > 1:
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
    data = Data(X, y, None, bool(fit_intercept), labels)
    return _checked(
        data, stack, nan_policy, None, borrow, var_weights=var_weights, freq_weights=freq_weights
    )


def scatter_data(
    X: object,
    nan_policy: str | None,
    width: Width | None = None,
    *,
    freq_weights: object = None,
    borrow: bool = False,
) -> Data:
    """With a `width`, there may be more columns than rows. See `regression_data` for `borrow`."""
    check_size(shape_of(X), width=width)
    (X,), (labels,) = to_arrays(X=X)
    X = _as_matrix(X)
    if X.shape[-1] == 0:
        raise ValueError("X has no columns.")
    data = Data(X, None, None, True, labels, rank=None if width is None else 1)
    return _checked(data, tuple(X.shape[:-2]), nan_policy, width, borrow, freq_weights=freq_weights)


def new_rows(X: object, like: Array, n_columns: int, labels: Labels, name: str = "X") -> Array:
    """Rows to evaluate a fit at, with the columns of its data and in the library of `like`."""
    if labels.design is not None:
        X = labels.design(X)
    if type(X) is not np.ndarray:
        if other := other_column(X, labels.columns):
            warn(f"{name} is a series named {other!r}, but the fit's column has another name.")
        has_columns = n_columns > 1 or getattr(X, "ndim", 0) > 1
        matched_dimensions(labels.dimensions, X, name, has_columns)
        X = by_name(X, labels.columns, name)
        X = read_frame(X, name, labels.columns)[0] if is_frame(X) else X
    rows = as_float(to_library([to_array(X, name)[0], like])[0])
    if rows.ndim < 2:  # many values of one column, or one row of many
        shape = (-1, 1) if n_columns == 1 else (1, -1)
        rows = namespace(rows).reshape(rows, shape)
    if rows.shape[-1] != n_columns:
        raise ValueError(f"{name} has {rows.shape[-1]} columns, but the fit has {n_columns}.")
    if namespace(rows) is not namespace(like):  # a NumPy fit, evaluated in another library
        return rows
    return namespace(rows).astype(rows, like.dtype, copy=False)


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
    **weights: object,
) -> Data:
    """`data` within the limits, copied, broadcast to its stack, and with `nan_policy` applied."""
    if nan_policy is not None:
        check_choice("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    check_size((data.n_rows, data.n_columns), width=width)
    _check_enough_rows(data, data.n_rows, "")
    X, y, labels = data.X, data.y, data.labels
    weights = {name: value for name, value in weights.items() if value is not None}
    for name, value in weights.items():
        weights[name], stack = read_weights(
            name, value, data.n_rows, stack, labels, omit=nan_policy == "omit"
        )
    if labels.dimensions:
        labels = replace(labels, dimensions=of_columns(labels.dimensions))
    if weights:
        X, *others = to_library([X, *weights.values()])
        y = None if y is None else to_library([y, X])[0]
        weights = dict(zip(weights, others, strict=True))
    if 0 in stack:
        raise ValueError(f"The stack is empty: its shape is {stack}.")
    xp = namespace(X)

    def own(x: Array, tail: tuple[int, ...]) -> Array:
        # A fit keeps its data for inference, so it must not see the caller's later changes.
        return copy(x) if x.shape == (*stack, *tail) else xp.broadcast_to(copy(x), (*stack, *tail))

    borrow = borrow and not stack and type(X) is np.ndarray and X.flags.aligned
    borrow = borrow and X.flags.c_contiguous
    X = X if borrow else own(X, tuple(X.shape[-2:]))
    y = None if y is None else own(y, (data.n_rows,))
    data = Data(X, y, None, data.fit_intercept, labels, rank=data.rank, is_borrowed=borrow)
    if weights:
        weights = {name: own(in_dtype(name, x, X), (data.n_rows,)) for name, x in weights.items()}
        return _with_weights(data, nan_policy, weights)
    valid = _complete_rows(data, nan_policy, None)
    if valid is None:
        return data
    if not stack and not is_traced(valid):
        _check_enough_rows(data, int(xp.count_nonzero(valid)), " without missing values")
    return replace(data, valid=valid)


def _complete_rows(data: Data, nan_policy: str | None, present: Array | None) -> Array | None:
    """The rows left once those with missing values are omitted; None if none need be."""
    if nan_policy == "propagate" or (nan_policy is None and data.X.ndim > 2):
        return None
    xp = namespace(data.X)
    complete = xp.all(xp.isfinite(data.X))
    complete = complete if data.y is None else complete & xp.all(xp.isfinite(data.y))
    if is_traced(complete) or is_traced(present):
        if nan_policy == "raise":
            raise ValueError(
                "nan_policy='raise' cannot see the data under jax.jit or jax.vmap. Use 'propagate' "
                "and check the fit's status."
            )
        if nan_policy is None:
            return None
    elif bool(complete):
        return None
    valid = data.finite_rows()
    if nan_policy != "omit":
        harmless = valid if present is None else valid | ~present
        if not bool(xp.all(harmless)):
            raise ValueError(_describe_missing(data, harmless))
    return valid


def _with_weights(data: Data, nan_policy: str | None, weights: dict[str, Array]) -> Data:
    """A row of weight 0 is omitted, whatever it holds."""
    xp = namespace(data.X)
    if nan_policy == "omit":  # a row whose weight is missing is a missing row
        unknown = functools.reduce(xp.logical_or, map(xp.isnan, weights.values()))
        if not is_surely_none(unknown):
            weights = {name: missing_as_zero(x) for name, x in weights.items()}
            data = data if data.y is None else replace(data, y=xp.where(unknown, xp.nan, data.y))
    valid = functools.reduce(xp.logical_and, (x > 0 for x in weights.values()))
    if (complete := _complete_rows(data, nan_policy, valid)) is not None:
        valid = valid & complete
    frequency, variance = weights.get("freq_weights"), weights.get("var_weights")
    if is_surely_none(~valid):
        valid = None if frequency is None else valid
    else:
        frequency = None if frequency is None else xp.where(valid, frequency, 0.0)
        if complete is not None and variance is not None:
            variance = xp.where(complete, variance, 0.0)
        elif complete is None and frequency is None:  # a mask hides missing values from a solver
            valid = valid & xp.all(data.finite_rows() | ~valid, axis=-1, keepdims=True)
    data = replace(data, valid=valid, freq_weights=frequency, var_weights=variance)
    if data.X.ndim == 2 and valid is not None and not is_traced(valid):
        count = int(xp.count_nonzero(valid))
        total = count if frequency is None else float(xp.sum(frequency))
        if total < count and total < data.least_rows:
            raise ValueError(too_little_weight(total, count))
        if count or nan_policy != "propagate":
            _check_enough_rows(data, int(total), " with weight and without missing values")
    return data.scaled()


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
    if members := data.labels.members_of(missing.shape[:-1]):
        in_member = f" of response {members[member[-1]]!r}"
    return (
        f"There is a missing value (NaN, inf or masked) in {data.labels.describe_row(row)}"
        f"{in_member}, in {where}. Rows with one: {np.count_nonzero(missing):,}. "
        "Pass nan_policy='omit' to leave them out."
    )
