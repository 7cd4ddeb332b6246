"""A stack of regression fits as plain arrays with one leading axis, and `run` to map over it.

A member is one fit of the stack. In all formulas of this package, n is the number of rows in use, k
the number of coefficients, and u a residual over the scale. Sums count frequency weights.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from .._backend import (
    RANK_SLACK,
    Array,
    arange,
    clamp,
    eye,
    full,
    gather,
    is_surely_none,
    is_traced,
    map_members,
    median,
    namespace,
    numerics,
    row_dot,
    select,
    sort,
    to_library,
    tree_map,
    value_at_weight,
)
from .._backend.arrays import is_numpy
from .._core.rows import counted
from .._core.standardize import Sample, standardize
from .._record.record import Details, RegressionRecord
from .._util.status import Status

FAR = 1e15  # in scales: every loss is flat or linear out here, and the square fits float32
LEAST_WEIGHT = 1e-4  # a smaller weight matters only for a row with huge predictors
# The working memory for one fit: six float64 copies of the design, and 24 vectors of length n.
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 6 * 8, 24 * 8

Result = TypeVar("Result")


class NoErrors(ValueError):
    """The fit has no standard errors. Unlike other errors, it leaves a summary printable."""


class FlatFit(NamedTuple):
    """The fits of a stack, on one axis. Omitted rows have residual and weight 0."""

    X: Array
    residuals: Array
    weights: Array
    used: Array  # 1 or 0
    scale: Array
    details: Details
    extras: dict[str, Array]  # the estimator's own details, and the inputs of its covariances
    design: Array | None = None  # takes the place of X in the estimating equation
    # For a fit through the origin that is derived from one with an intercept a and slopes b: the
    # vector s for which its slopes are b + a s.
    intercept_share: Array | None = None

    @property
    def freq_weights(self) -> Array | None:
        """How many times each row counts. Every other array by row is for one copy."""
        return self.details.freq_weights

    def counted(self, x: Array) -> Array:
        """`x` ``(members, ..., n)`` times the frequency weights."""
        return counted(x, self.freq_weights)

    def sum(self, x: Array) -> Array:
        return namespace(x).sum(self.counted(x), axis=-1)

    def dot(self, x: Array, y: Array) -> Array:
        return row_dot(self.counted(x), y)

    def median(self, x: Array) -> Array:
        return median(x, self.used > 0, self.freq_weights)

    @property
    def partners(self) -> Array:
        """``(members, n, n)``: the number of pairs of one copy of row i with copies of row j."""
        copies = self.counted(self.used)[:, None, :]
        return clamp(copies - eye(copies.shape[-1], copies), 0.0)

    @property
    def count(self) -> Array:
        """n."""
        return self.sum(self.used)

    @property
    def u(self) -> Array:
        """The standardised residuals, ``r / scale``."""
        return self.in_scales(self.residuals)

    @property
    def kept_weights(self) -> Array:
        """The fit's weights, with the negligible ones set to 0."""
        return self.weights * self.kept

    @property
    def kept(self) -> Array:
        """1 for the rows whose weight is not negligible, and 0 for the others."""
        return namespace(self.weights).astype(self.weights > LEAST_WEIGHT, self.weights.dtype)

    def in_scales(self, residuals: Array) -> Array:
        """``residuals / scale``, clipped at `FAR`. NaN counts as far, and omitted rows get 0."""
        xp = namespace(residuals)
        u = clamp(residuals / self.scale[:, None], -FAR, FAR)
        return xp.where(self.used > 0, xp.where(xp.isnan(u), FAR, u), 0.0)

    def as_in_equation(self, fit_intercept: bool) -> "FlatFit":
        """The fit with the design that its estimating equation has."""
        flat = self if self.design is None else self._replace(X=self.design)
        if flat.details.leverage_weights is None:
            return flat
        return flat.with_clipped_rows(fit_intercept)

    def with_clipped_rows(self, fit_intercept: bool) -> "FlatFit":
        """The fit with its extreme rows clipped as in the solver, whose leverage weights it has."""
        xp = namespace(self.X)
        standardized = standardize(
            Sample(self.X, self.residuals, self.used > 0, self.freq_weights), fit_intercept, False
        )
        centre, spread = (
            standardized.centre[:, None, standardized.of_X],
            standardized.spread[:, None, standardized.of_X],
        )
        clipped = centre + spread * standardized.standard[:, standardized.of_X, :].mT
        X = xp.where(standardized.shrinkage[..., None] < 1, clipped, self.X)
        return self._replace(X=X, residuals=self.residuals * standardized.shrinkage)

    def mean(self, x: Array) -> Array:
        """The mean over the rows in use."""
        return self.sum(x * self.used) / self.count


def at_ranks(x: Array, ranks: Array, freq_weights: Array | None) -> Array:
    """Order statistics. `ranks` ``(members, m)`` are floats, and count copies from 0."""
    xp = namespace(x)
    if freq_weights is None:
        return gather(sort(x), xp.astype(ranks, arange(1, x).dtype))
    amounts = (ranks[:, j] + 1 - RANK_SLACK for j in range(ranks.shape[1]))
    return xp.stack([value_at_weight(x, freq_weights, amount) for amount in amounts], axis=-1)


def members_of(fit: RegressionRecord, **extras: Array) -> FlatFit:
    """The record as a `FlatFit`. The arrays of `extras` have the stack's axes first."""
    xp, data, like = namespace(fit.residuals), fit.data, fit.scale

    def flatten(x: Array) -> Array:
        if not (is_numpy(x) and is_numpy(like) and x.dtype == like.dtype):
            x = xp.astype(to_library([x, like])[0], like.dtype, copy=False)
        return data.flat(x, x.ndim - len(data.stack))

    def make() -> FlatFit:
        residuals, weights = fit.residuals, fit.weights
        if is_complete:
            used = xp.broadcast_to(full((), 1.0, like), residuals.shape)
        else:
            residuals, weights = (xp.where(fit.used, x, 0.0) for x in (residuals, weights))
            used = xp.astype(fit.used, like.dtype)
        details = fit.details._replace(own=None, var_weights=None, freq_weights=data.freq_weights)
        parts = data.X, residuals, weights, used, fit.scale, details, fit.details.own or {}
        return FlatFit(*tree_map(flatten, parts))

    # With no omitted rows it holds only views of the record, so keeping it costs no memory.
    is_complete = fit._once("is_complete", lambda: is_surely_none(~fit.used))
    flat = fit._once("members", make) if is_complete else make()
    return flat._replace(extras=flat.extras | tree_map(flatten, extras))


def run(
    function: Callable[..., Result],
    fit: RegressionRecord,
    members: object,
    shared: object = None,
    bytes_each: int = 0,
    **options: object,
) -> Result:
    """``function(members, shared, fit_intercept=, **options)`` in tiles, in the stack's shape."""
    n_rows, n_columns = fit.data.X.shape[-2:]
    result = map_members(
        function,
        members,
        shared,
        bytes_each=bytes_each + n_rows * (_BYTES_PER_ENTRY * n_columns + _BYTES_PER_ROW),
        fit_intercept=fit.data.fit_intercept,
        **options,
    )
    return tree_map(fit.data.stacked, result)


def residual_df(fit: RegressionRecord) -> Array:
    """``max(n - k, 1)``, as floats."""
    xp = namespace(fit.scale)
    count = xp.sum(fit.copies, axis=-1)
    return clamp(xp.astype(count - fit.params.shape[-1], fit.scale.dtype), 1.0)


def is_single(fit: RegressionRecord) -> bool:
    """Whether this is one fit and not traced, so that a failure raises and does not give NaN."""
    return not fit.status.ndim and not is_traced(fit.status)


def refuse_exact(fit: RegressionRecord, what: str) -> None:
    if is_single(fit) and int(fit.status) == Status.EXACT_FIT:
        raise NoErrors(
            f"An exact fit has no {what}. Most rows lie exactly on the fitted hyperplane, so the "
            "scale is 0 and the data says nothing about the size of the errors."
        )


def unless_exact(fit: RegressionRecord, x: Array) -> Array:
    """`x`, with NaN for the members that are exact fits or have no fit."""
    xp = namespace(x)
    with numerics(x):
        x = select(fit.scale > 0, x, xp.full_like(x, xp.nan))
    return x[()] if x.ndim == 0 else x
