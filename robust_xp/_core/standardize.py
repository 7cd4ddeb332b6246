"""Coordinates in which the bulk of the data is well scaled, whatever the units and the outliers.

Each column becomes ``(x - median) / MAD``, and the predictors are then whitened by a weighted
Cholesky factor. The estimators are equivariant, so this changes only their rounding errors.
"""

from typing import Any, NamedTuple

from .._backend import (
    RANK_SLACK,
    Array,
    arange,
    as_columns,
    clamp,
    diagonal,
    eye,
    full,
    gather,
    inverse_cholesky,
    is_surely_none,
    iterate,
    kth_smallest,
    map_tiles,
    namespace,
    overwrite_by_blocks,
    select,
    squared_lengths,
    value_at_weight,
    weighted_moments,
)
from .._native import Stage
from .models import MomentModel, RegressionModel, ScatterModel
from .rows import Rows, weight_of

# Standardised values are clipped here, so that no sum of squares overflows.
LARGEST, LARGEST_IN_FLOAT32 = 1e100, 1e15
# A row with a larger ||x||^2 is shrunk to it, as it would leave the others two digits in a sum.
FARTHEST_SQUARED, FARTHEST_SQUARED_IN_FLOAT32 = 1e14, 1.6e7
LARGEST_SQUARED_RADIUS = 1e38  # float32 holds it, and infinity is left for the omitted rows
CROWD = 2  # more extreme rows than this, once shrunk, could pass for a tight cluster
NOISE, NOISE_PER_OFFSET = 32, 2  # the rounding error is eps (32 + 2 |median| / MAD)
TYPICAL_SQUARE = 2  # of a standardised value, whose unit is a MAD
DEPENDENT_NOISE = 0.5  # a whitened column whose rounding error is this large is collinear
WHITENING_RIDGE = 64  # epsilons, so that the Cholesky factor of dependent columns exists
WHITENING_POWER = -1 / 3  # whitening is repeated if a variance inflation exceeds eps^(-1/3)
MAX_WHITENINGS = 4  # each resolves half the digits, so more would find nothing
INVOLVED_SHARE = 0.01  # of a relation's largest coefficient, below which a column has no part
# A column counts as categorical if t > 1.5 rows tie at its median, and a random subset of q rows is
# expected to hold q t / n > 0.5 of them.
TIED_ROWS, TIED_PER_SUBSET = 1.5, 0.5


class Sample(NamedTuple):
    """A tile of data sets as the user gave them. `valid` is set wherever `freq_weights` is."""

    X: Array
    y: Array | None
    valid: Array | None
    freq_weights: Array | None = None


class Standardized(NamedTuple):
    """A tile of data sets, ready to fit.

    A row's coordinates are 1 for the intercept, then X, then y. `standard` is those less `centre`
    and over `spread`, and `model` holds them decorrelated: the one copy that is stored.
    """

    sample: Sample
    count: Array  # rows in use; `rows.total` is their weight
    centre: Array
    spread: Array
    squared_radii: Array  # of the rows of `standard`, in float32
    shrinkage: Array  # what each row was scaled by: below 1 only for the very farthest
    model: Any
    tied_share: Array  # of the rows at the centre of each column of X
    has_categories: Array  # whether X has enough ties to make many subsets singular
    finite: Array
    usable: Array
    collinear: Array  # the columns of X in the first linear dependence

    @property
    def rows(self) -> Rows:
        return Rows(self.sample.valid, self.sample.freq_weights, self.count)

    @property
    def standard(self) -> Array:
        """The standardised rows ``(members, q, n)``, made anew at each use."""
        return self.standard_at(None)

    def standard_at(self, rows: Array | None) -> Array:
        """Each member's own `rows` of `standard`; None stands for all."""
        X, y, valid, _ = self.sample
        shrinkage = self.shrinkage
        if rows is not None:
            X, y, valid, shrinkage = (
                None if x is None else gather(x, rows) for x in (X, y, valid, shrinkage)
            )
        columns = select(self.finite, _coordinates(X, y, self.has_intercept), full((), 0.0, X))
        standard = _scaled(columns, self.centre, self.spread, valid, self.of_X)[0]
        return _shrunk(standard, shrinkage, type(self.model))

    @property
    def has_intercept(self) -> bool:
        return self.centre.shape[1] > self.sample.X.shape[-1] + (self.sample.y is not None)

    @property
    def of_X(self) -> slice:
        """Where the columns of X are among the coordinates."""
        return slice(int(self.has_intercept), self.has_intercept + self.sample.X.shape[-1])

    def kept(self, x: Array, fill: float = 0.0) -> Array:
        """`x` ``(members, ..., n)`` with `fill` in the omitted rows."""
        return self.rows.kept(x, fill)


@Stage
def standardize(
    sample: Sample,
    fit_intercept: bool,
    high_breakdown: bool = False,
    model_type: type[MomentModel] | None = None,
) -> Standardized:
    xp = namespace(sample.X)
    members, n_rows, n_columns = sample.X.shape
    model_type = model_type or (ScatterModel if sample.y is None else RegressionModel)
    skip = int(fit_intercept)
    standard = _coordinates(sample.X, sample.y, fit_intercept)
    if sample.valid is None:
        count = full((members,), n_rows, standard, arange(1, standard).dtype)
        finite = xp.all(xp.isfinite(standard), axis=(1, 2))
    else:
        count = xp.count_nonzero(sample.valid, axis=-1)
        finite = count > 0
        if sample.freq_weights is not None:  # `valid` may then say nothing of missing values
            finite = finite & xp.all(xp.isfinite(standard) | ~sample.valid[:, None, :], axis=(1, 2))
    standard = select(finite, standard, full((), 0.0, standard))
    rows = Rows(sample.valid, sample.freq_weights, count)

    centre, spread, tied = map_tiles(
        lambda columns: centre_and_spread(columns, rows, fit_intercept),
        standard[:, skip:, :],
        axis=1,
        bytes_each=24 * members * n_rows,  # three float64 copies of a column
    )
    if fit_intercept:
        centre = xp.concat([xp.zeros_like(centre[:, :1]), centre], axis=1)
        spread = xp.concat([xp.ones_like(spread[:, :1]), spread], axis=1)
    standard, squared_radii = _scaled(
        standard, centre, spread, sample.valid, slice(skip, skip + n_columns)
    )

    radius2 = squared_lengths(standard[:, skip : skip + n_columns, :])
    farthest2 = FARTHEST_SQUARED if standard.dtype == xp.float64 else FARTHEST_SQUARED_IN_FLOAT32
    shrinkage = 1 / xp.sqrt(clamp(radius2 / farthest2, 1.0))
    if high_breakdown:
        shrinkage = xp.where(is_crowd(shrinkage < 1, rows.weights)[:, None], 1.0, shrinkage)
    if is_surely_none(shrinkage != 1):  # then it needs no memory
        shrinkage = xp.broadcast_to(full((), 1.0, standard), shrinkage.shape)
    else:
        standard = _shrunk(standard, shrinkage, model_type)
        squared_radii = squared_lengths(standard)
    squared_radii = xp.astype(clamp(squared_radii, high=LARGEST_SQUARED_RADIUS), xp.float32)

    eps = xp.finfo(standard.dtype).eps
    noise = float(eps) * (NOISE + NOISE_PER_OFFSET * xp.abs(centre) / spread)
    size = standard.shape[1]
    identity = xp.broadcast_to(eye(size, standard), (members, size, size))
    model = model_type(standard, identity, noise, freq_weights=rows.weights)
    # Huber-type weights min(1, 2 q / ||x||^2), so that outliers do not decide the whitening.
    weights = rows.counted(1 / clamp(radius2 * shrinkage**2 / (TYPICAL_SQUARE * size), 1.0))
    n_design = n_columns + fit_intercept
    model = _decorrelate(model, weights, n_design)

    dependent = ~(model.noise[:, :n_design] < DEPENDENT_NOISE)
    first = xp.argmax(xp.astype(dependent, xp.int8), axis=-1, keepdims=True)
    relation = xp.abs(gather(model.transform, first)[:, 0, skip:n_design])
    total = xp.astype(rows.total, standard.dtype)
    enough, singular = total > n_design, xp.any(dependent, axis=-1)
    collinear = (enough & singular)[:, None] & involved(relation)
    tied_share = tied[:, :n_columns] / clamp(total, 1.0)[:, None]
    least_share = clamp(TIED_ROWS / xp.astype(rows.n_ranks, total.dtype), TIED_PER_SUBSET / size)
    has_categories = xp.any(tied_share > least_share[:, None], axis=-1)
    usable = finite & enough & ~singular
    return Standardized(
        sample, count, centre, spread, squared_radii, shrinkage, model.with_least_noise(),
        tied_share, has_categories, finite, usable, collinear,
    )  # fmt: skip


def involved(relation: Array) -> Array:
    """Which columns take part in a linear relation, given the sizes of its coefficients."""
    xp = namespace(relation)
    if relation.shape[-1] == 0:
        return relation > 0
    return relation > INVOLVED_SHARE * xp.max(relation, axis=-1, keepdims=True)


def _coordinates(X: Array, y: Array | None, fit_intercept: bool) -> Array:
    ones = [full((*X.shape[:2], 1), 1.0, X)] if fit_intercept else []
    return as_columns([*ones, X] if y is None else [*ones, X, y[..., None]])


def _scaled(
    columns: Array, centre: Array, spread: Array, valid: Array | None, of_X: slice
) -> tuple[Array, Array]:
    """The standardised rows, which take the place of `columns`, and their squared lengths."""
    xp = namespace(columns)
    columns -= centre[..., None]
    columns /= spread[..., None]
    if valid is not None:
        columns = overwrite_by_blocks(lambda x, v: xp.where(v[:, None, :], x, 0.0), columns, valid)
    bound = LARGEST if columns.dtype == xp.float64 else LARGEST_IN_FLOAT32
    lengths = squared_lengths(columns)
    if is_surely_none(lengths > bound**2):
        return columns, lengths
    most = float(xp.finfo(columns.dtype).max)

    def bounded(x: Array) -> Array:
        """A row of X past the bound shrinks as a whole, with its y, so it keeps its direction."""
        x = clamp(x, -most, most)
        if of_X.stop > of_X.start:
            excess = clamp(xp.max(xp.abs(x[:, of_X, :]), axis=1, keepdims=True) / bound, 1.0)
            x = xp.concat([x[:, : of_X.start, :], x[:, of_X.start :, :] / excess], axis=1)
        return clamp(x, -bound, bound)

    columns = overwrite_by_blocks(bounded, columns)
    return columns, squared_lengths(columns)


def centre_and_spread(columns: Array, rows: Rows, centred: bool) -> tuple[Array, Array, Array]:
    """Each column's lower median, the MAD of the other values, and the weight at the median."""
    xp = namespace(columns)
    members, n_columns, n_rows = columns.shape
    columns = rows.kept(columns, xp.inf)
    last = xp.where(rows.n_used > 0, rows.n_used - 1, rows.n_used)
    centre = full((members, n_columns), 0.0, columns)
    if centred:
        if rows.weights is None:
            centre = kth_smallest(columns, last // 2)
        else:
            centre = value_at_weight(columns, rows.weights, rows.total / 2 - RANK_SLACK)
        centre = xp.where(xp.isfinite(centre), centre, 0.0)
        columns = columns - centre[..., None]
    deviations = xp.abs(columns)
    tied = weight_of(deviations == 0, rows.weights)
    if rows.weights is None:
        ranks = xp.reshape((tied + last[:, None]) // 2, (-1,))
        spread = xp.reshape(kth_smallest(xp.reshape(deviations, (-1, n_rows)), ranks), centre.shape)
    else:
        middle = (tied + rows.total[:, None]) / 2
        spread = value_at_weight(deviations, rows.weights, middle - RANK_SLACK)
    spread = xp.where((spread > 0) & xp.isfinite(spread), spread, 1.0)
    return centre, spread, xp.astype(tied, columns.dtype)


def is_crowd(far: Array, freq_weights: Array | None) -> Array:
    """Whether the `far` rows are enough that, once shrunk, they could pass for a tight cluster."""
    return weight_of(far, freq_weights) > CROWD


def _shrunk(standard: Array, shrinkage: Array, model_type: type[MomentModel]) -> Array:
    """Scale down the rows whose X is so far out that it would swamp every sum it enters.

    The estimators have a limit as a row goes to infinity, so only its direction matters.
    """
    if is_surely_none(shrinkage < 1):
        return standard
    return overwrite_by_blocks(model_type.shrunk, standard, shrinkage)


def _decorrelate(model: MomentModel, weights: Array, n_design: int) -> MomentModel:
    """Whiten the first `n_design` coordinates, again and again while that was ill-conditioned.

    Each pass resolves what rounding hid from the one before, as in Cholesky QR. A dependent column
    ends as amplified rounding error, which the model's `noise` shows. The rows are overwritten.
    """
    xp = namespace(weights)
    eps = float(xp.finfo(weights.dtype).eps)
    size = model.columns.shape[1]
    identity = eye(size, weights)
    in_design = arange(size, weights) < n_design
    weights = weights / xp.sum(weights, axis=-1, keepdims=True)

    def whiten(model: MomentModel, weights: Array) -> tuple[MomentModel, Array]:
        moments = weighted_moments(model.columns, weights[:, None, :])[:, 0, ...]
        moments = xp.where(in_design[:, None] & in_design, moments, identity)
        variances = diagonal(moments)
        change = inverse_cholesky(
            moments + identity * (WHITENING_RIDGE * eps * (variances + eps))[..., None]
        )
        model = model.transformed(change, overwrite_by_blocks(lambda x: change @ x, model.columns))
        hard = xp.any(diagonal(change) ** 2 * variances > eps**WHITENING_POWER, axis=-1)
        return model, ~(hard & xp.all(model.noise[:, :n_design] < DEPENDENT_NOISE, axis=-1))

    return iterate(whiten, model, weights, max_iter=MAX_WHITENINGS)[0]
