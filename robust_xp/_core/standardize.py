"""Coordinates in which the bulk of the data is well scaled, whatever the units and the outliers."""

from typing import Any, NamedTuple

from .._backend import (
    Array,
    arange,
    as_columns,
    clamp,
    eye,
    full,
    gather,
    inverse_cholesky,
    is_surely_none,
    iterate,
    kth_smallest,
    map_tiles,
    namespace,
    select,
    squared_lengths,
    weighted_moments,
    when,
)
from .models import Model, RegressionModel, ScatterModel, diagonal


class Sample(NamedTuple):
    """A tile of data sets as the user gave them."""

    X: Array
    y: Array | None
    valid: Array | None


class Standardized(NamedTuple):
    """A tile of data sets, ready to fit.

    A row's coordinates are 1 for the intercept, then X, then y. `standard` is those less `centre`
    and over `spread`, and `model` holds them decorrelated too.
    """

    sample: Sample
    count: Array  # rows in use
    centre: Array
    spread: Array
    standard: Array
    shrinkage: Array  # what each row was scaled by: below 1 only for the very farthest
    model: Any
    tied_share: Array  # of the rows at the centre of each column of X
    finite: Array
    usable: Array
    collinear: Array  # the columns of X in the first linear dependence

    @property
    def has_intercept(self) -> bool:
        return self.standard.shape[1] > self.sample.X.shape[-1] + (self.sample.y is not None)

    @property
    def of_X(self) -> slice:
        """Where the columns of X are among the coordinates."""
        return slice(int(self.has_intercept), self.has_intercept + self.sample.X.shape[-1])

    @property
    def has_categories(self) -> Array:
        """Whether a member's X has enough ties to make many subsets singular."""
        xp = namespace(self.standard)
        rows = xp.astype(self.count, self.standard.dtype)[:, None]
        least = xp.maximum(1.5 / rows, xp.full_like(rows, 0.5 / self.standard.shape[1]))
        return xp.any(self.tied_share > least, axis=-1)

    def kept(self, x: Array, fill: Any = 0.0) -> Array:
        """`x` ``(members, ..., n)`` with `fill` in the omitted rows."""
        return _masked(x, self.sample.valid, fill)


def standardize(sample: Sample, fit_intercept: bool, high_breakdown: bool = False) -> Standardized:
    xp = namespace(sample.X)
    members, n_rows, n_columns = sample.X.shape
    is_regression = sample.y is not None
    tables = [sample.X] if sample.y is None else [sample.X, sample.y[..., None]]
    ones = [full((members, n_rows, 1), 1.0, sample.X)] if fit_intercept else []
    standard = as_columns([*ones, *tables])
    if sample.valid is None:
        count = full((members,), n_rows, standard, arange(1, standard).dtype)
        finite = xp.all(xp.isfinite(standard), axis=(1, 2))
        standard = select(finite, standard, full((), 0.0, standard))
    else:
        count = xp.count_nonzero(sample.valid, axis=-1)
        finite = count > 0

    centre, spread, n_tied = map_tiles(
        lambda columns: _centre_and_spread(columns, sample.valid, count, fit_intercept),
        standard[:, len(ones) :, :],
        axis=1,
        bytes_each=24 * members * n_rows,
    )
    if fit_intercept:
        centre = xp.concat([xp.zeros_like(centre[:, :1]), centre], axis=1)
        spread = xp.concat([xp.ones_like(spread[:, :1]), spread], axis=1)
    standard -= centre[..., None]
    standard /= spread[..., None]
    standard = _masked(standard, sample.valid, 0.0)
    bound = 1e100 if standard.dtype == xp.float64 else 1e15  # so that no sum of squares overflows
    if not is_surely_none(squared_lengths(standard) > bound**2):
        standard = clamp(standard, -bound, bound)

    radius2 = squared_lengths(standard[:, len(ones) : len(ones) + n_columns, :])
    farthest2 = 1e14 if standard.dtype == xp.float64 else 1.6e7
    shrinkage = 1 / xp.sqrt(clamp(radius2 / farthest2, 1.0))
    if high_breakdown:
        shrinkage = xp.where(is_crowd(shrinkage < 1)[:, None], 1.0, shrinkage)
    standard = _draw_in(standard, shrinkage, is_regression)

    eps = xp.finfo(standard.dtype).eps
    noise = float(eps) * (32 + 2 * xp.abs(centre) / spread)
    size = standard.shape[1]
    model: Model = (RegressionModel if is_regression else ScatterModel)(
        standard, xp.broadcast_to(eye(size, standard), (members, size, size)), noise
    )
    # No row counts for more than one at a typical radius would.
    weights = _masked(1 / clamp(radius2 * shrinkage**2 / (2 * size), 1.0), sample.valid, 0.0)
    n_design = n_columns + fit_intercept
    model = _decorrelate(model, weights, n_design)

    dependent = ~(model.noise[:, :n_design] < 0.5)
    first = xp.argmax(xp.astype(dependent, xp.int8), axis=-1, keepdims=True)
    relation = xp.abs(gather(model.transform, first)[:, 0, int(fit_intercept) : n_design])
    enough, singular = count > n_design, xp.any(dependent, axis=-1)
    collinear = (enough & singular)[:, None] & involved(relation)
    tied_share = n_tied[:, :n_columns] / clamp(xp.astype(count, standard.dtype), 1.0)[:, None]
    usable = finite & enough & ~singular
    return Standardized(
        sample, count, centre, spread, standard, shrinkage, model.with_least_noise(), tied_share,
        finite, usable, collinear,
    )  # fmt: skip


def involved(relation: Array) -> Array:
    """Which columns take part in a linear relation, given the sizes of its coefficients."""
    xp = namespace(relation)
    if relation.shape[-1] == 0:
        return relation > 0
    return relation > 0.01 * xp.max(relation, axis=-1, keepdims=True)


def _masked(x: Array, valid: Array | None, fill: Any) -> Array:
    if valid is None:
        return x
    xp = namespace(x)
    return xp.where(xp.reshape(valid, (x.shape[0], *(1,) * (x.ndim - 2), x.shape[-1])), x, fill)


def _centre_and_spread(
    columns: Array, valid: Array | None, count: Array, centred: bool
) -> tuple[Array, Array, Array]:
    """Each column's median, its median nonzero deviation, and its number of ties at the median."""
    xp = namespace(columns)
    members, n_columns, n_rows = columns.shape
    columns = _masked(columns, valid, xp.inf)
    last = xp.where(count > 0, count - 1, count)
    centre = full((members, n_columns), 0.0, columns)
    if centred:
        centre = kth_smallest(columns, last // 2)
        centre = xp.where(xp.isfinite(centre), centre, 0.0)
        columns = columns - centre[..., None]
    deviations = xp.abs(columns)
    n_tied = xp.count_nonzero(deviations == 0, axis=-1)
    ranks = xp.reshape((n_tied + last[:, None]) // 2, (-1,))
    spread = xp.reshape(kth_smallest(xp.reshape(deviations, (-1, n_rows)), ranks), centre.shape)
    spread = xp.where((spread > 0) & xp.isfinite(spread), spread, 1.0)
    return centre, spread, xp.astype(n_tied, columns.dtype)


def is_crowd(far: Array) -> Array:
    """Whether the `far` rows are enough that, drawn in, they could pass for a tight cluster."""
    return namespace(far).count_nonzero(far, axis=-1) > 2


def _draw_in(standard: Array, shrinkage: Array, is_regression: bool) -> Array:
    """Scale down the rows whose X is so far out that it would swamp every sum it enters.

    A row there acts as one at infinity in its direction does. For regression the whole row
    shrinks, so it still lies on the same hyperplanes.
    """
    xp = namespace(standard)

    def shrink(standard: Array, shrinkage: Array) -> Array:
        shrunk = standard * shrinkage[:, None, :]
        return (
            shrunk if is_regression else xp.concat([standard[:, :1, :], shrunk[:, 1:, :]], axis=1)
        )

    return when(xp.any(shrinkage < 1, axis=-1), shrink, standard, shrinkage)


def _decorrelate(model: Model, weights: Array, n_design: int) -> Model:
    """Whiten the first `n_design` coordinates, again and again while that was ill-conditioned.

    Each pass resolves what rounding hid from the one before, as in Cholesky QR. A dependent column
    ends as amplified rounding error, which the model's `noise` shows.
    """
    xp = namespace(weights)
    eps = float(xp.finfo(weights.dtype).eps)
    size = model.columns.shape[1]
    identity = eye(size, weights)
    in_design = arange(size, weights) < n_design
    weights = weights / xp.sum(weights, axis=-1, keepdims=True)

    def whiten(model: Model, weights: Array) -> tuple[Model, Array]:
        moments = weighted_moments(model.columns, weights[:, None, :])[:, 0, ...]
        moments = xp.where(in_design[:, None] & in_design, moments, identity)
        variances = diagonal(moments)
        change = inverse_cholesky(moments + identity * (64 * eps * (variances + eps))[..., None])
        model = model.transformed(change)
        hard = xp.any(diagonal(change) ** 2 * variances > eps ** (-1 / 3), axis=-1)
        return model, ~(hard & xp.all(model.noise[:, :n_design] < 0.5, axis=-1))

    return iterate(whiten, model, weights, max_iter=4)[0]
