"""Robust principal axes, from a covariance or by ROBPCA."""

from typing import NamedTuple

import numpy as np

from ...._backend import (
    RANK_SLACK,
    Array,
    arange,
    clamp,
    constant,
    diagonal,
    gather,
    iterate,
    map_tiles,
    namespace,
    squared_lengths,
    value_at_weight,
    when,
)
from ...._backend.decompositions import left_singular, qr
from ...._core.bulk import KEEP_SCORE, MOST_REFITS, Bulk, among, common_part, regrown
from ...._core.replicates import leaders, one_for_each_sample
from ...._core.rows import Rows, counted, weight_of
from ...._core.standardize import centre_and_spread
from ...._losses.chi import chi2_quantile
from ....tuning import trimming_consistency_factor
from .moments import Centred, largest_value, moments_of, nearest
from .spectrum import Spectrum, Subset, least_share

N_DIRECTIONS, BATCH = 250, 25  # the paper's number of directions, and a divisor of it
_KEEP_LEVEL = 0.999  # of a row's score distance, as KEEP_SCORE is of its orthogonal distance
_NOISE = 16  # epsilons, in a sum of products
_LEAST_REST = 1e-6  # of 1 less a row's leverage
_LEAST_DF = 1.0
_FIRST_AXES = 2  # too few for a stray row of a cluster to become one of them
ROWS_PER_DIMENSION = 5  # with fewer, a robust scatter in that many dimensions is unreliable
MOST_BY_DEFAULT = 10  # components, as in R's PcaHubert
# 99.4% of normal rows are below it. A higher one lets in the edge of a cluster, and then all of it.
_SCREEN_SCORE = 2.5


class Axes(NamedTuple):
    """The leading components ``(members, k, p)``, and the rows that they were fitted to."""

    centre: Array
    components: Array
    spreads: Array  # standard deviations along the components
    shares: Array  # of the variance along all axes
    base: Array  # what all orthogonal distances have in common: see `common_part`
    kept: Array
    judges: Array  # the weight of each row in the law of the distances: replicates count once


def axes_of_covariance(centre: Array, covariance: Array, kept: Array, rows: Rows, k: int) -> Axes:
    xp = namespace(centre)
    # By way of the correlations, so that a column in small units keeps its digits.
    units = xp.sqrt(diagonal(covariance))[..., None]
    correlation = covariance / units / units.mT
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(correlation), correlation, 0.0))
    root = units * vectors * xp.sqrt(clamp(values, 0.0))[:, None, :]
    return _axes(centre, *_singular(root, k), kept, rows.counted(xp.astype(kept, root.dtype)))


def robpca(tile: Centred, pairs: Array, k: int) -> Axes:
    """The classical axes of the least outlying half of the rows, and all that agree with them.

    `pairs` ``(2, N_DIRECTIONS)`` are random integers, which choose the rows that give directions.
    """
    xp, rows = namespace(tile.columns), tile.rows
    _, dim, n_rows = tile.columns.shape
    sizes = xp.max(xp.abs(tile.columns), axis=1, keepdims=True)
    unit = centre_and_spread(sizes, rows, False)[1]
    y = tile.columns / xp.maximum(unit[..., None], sizes / largest_value(sizes))
    basis = None
    if dim > n_rows:  # then the rows span fewer dimensions, and the work is done in those
        basis, y = qr(y)
    leader = leaders(y, rows, dim)
    samples = one_for_each_sample(rows, leader, dim)
    clean = _clean_rows(y, samples, pairs, k, dim)
    kept = rows.kept(gather(clean, leader), False)

    mean, vectors, spreads = _classical_axes(y, rows, kept, k)
    spreads = spreads * float(trimming_consistency_factor(_KEEP_LEVEL, dim=k)) ** 0.5
    axes = _axes(mean, vectors, spreads, kept, samples.counted(xp.astype(clean, y.dtype)))
    components = axes.components
    if basis is not None:
        mean, components = (basis @ mean[..., None])[..., 0], components @ basis.mT
    return Axes(
        tile.centre + unit * mean,
        components,
        unit * axes.spreads,
        axes.shares,
        unit[:, 0] * axes.base,
        kept,
        axes.judges,
    )


def _classical_axes(y: Array, rows: Rows, kept: Array, k: int) -> tuple[Array, Array, Array]:
    """The mean of the rows `kept`, their `k` leading axes, and their spreads along all axes.

    An eigenvalue has the rounding error of the largest. If one of the first k + 1 is far smaller,
    the SVD of the deviations is used, which is several times slower.
    """
    xp = namespace(y)

    def by_svd(_: object, y: Array, rows: Rows, kept: Array) -> tuple[Array, Array, Array]:
        count, mean, deviations, _ = moments_of(y, kept, rows.weights)
        root = xp.where(kept[:, None, :], deviations, 0.0) / xp.sqrt(count - 1)[..., None]
        root = counted(root, None if rows.weights is None else xp.sqrt(rows.weights))
        return mean, *_singular(root, k)

    _, mean, spreads, vectors = Spectrum.of(y, rows, Subset.of(y, rows, kept), k)
    last = spreads[:, min(k, spreads.shape[-1] - 1)]
    is_coarse = ~(last**2 > least_share(y) * spreads[:, 0] ** 2)
    return when(is_coarse, by_svd, (mean[..., 0], vectors, spreads), y, rows, kept)


def _clean_rows(y: Array, rows: Rows, pairs: Array, k: int, dim: int) -> Array:
    """The least outlying half of the rows, grown into all that agree with its `k` axes."""
    xp, n_rows = namespace(y), y.shape[-1]

    def nearest_half(outlyingness: Array) -> Array:
        half = (rows.total + k + 1) // 2
        if rows.weights is None:
            chosen = nearest(outlyingness, xp.where(half < n_rows, half, n_rows))
        else:
            last = value_at_weight(outlyingness, rows.weights, half - RANK_SLACK)
            chosen = outlyingness <= last[:, None]
        return chosen & (outlyingness < xp.inf)

    def grown(start: Array, allowed: Array, ranks: Array, most: int, limit: float) -> Subset:
        def refit(
            subset: Subset, y: Array, rows: Rows, allowed: Array, ranks: Array
        ) -> tuple[Subset, Array]:
            spectrum = Spectrum.of(y, rows, subset, most)
            agreeing = _agreeing(subset.kept, spectrum, y, rows, ranks, dim, limit)
            kept, is_same = regrown(rows, subset.kept, allowed & agreeing)
            return subset.moved_to(y, rows, kept), is_same

        first = Subset.of(y, rows, start)
        return iterate(refit, first, y, rows, allowed, ranks, max_iter=MOST_REFITS)[0]

    # The spread along the axes after the k-th can hide a cluster. So rows are first screened with
    # as many axes as they can bear, as ROBPCA does with its k_max.
    most = max(k, min(MOST_BY_DEFAULT, dim - 1, n_rows // ROWS_PER_DIMENSION))
    ranks = clamp(xp.astype(rows.total // ROWS_PER_DIMENSION, y.dtype), float(k), float(most))
    outlyingness = _outlyingness(y, rows, pairs)
    present = outlyingness < xp.inf
    start = nearest_half(outlyingness)
    if dim > _FIRST_AXES:  # a concentration step drops the edge of a cluster from the half
        start = nearest_half(xp.where(present, _from_first_axes(y, rows, start), xp.inf))
    subset = grown(start, present, ranks, most, _SCREEN_SCORE)
    screened, spectrum = subset.kept, Spectrum.of(y, rows, subset, most)
    # A cluster that the widest axes hid becomes a component, and shows once all are scaled alike.
    scores = _robust_scores(spectrum.project(y)[0][:, :k, :], rows)
    outlyingness = xp.maximum(_outlyingness(scores, rows, pairs), xp.max(xp.abs(scores), axis=1))
    start = nearest_half(xp.where(screened, outlyingness, xp.inf))
    allowed = _agreeing(screened, spectrum, y, rows, ranks, dim, KEEP_SCORE) | screened
    return grown(start, allowed, xp.full_like(ranks, float(k)), k, KEEP_SCORE).kept


def _from_first_axes(y: Array, rows: Rows, kept: Array) -> Array:
    """The deleted orthogonal distances from the leading axes of the rows `kept`."""
    xp = namespace(y)
    spectrum = Spectrum.of(y, rows, Subset.of(y, rows, kept), _FIRST_AXES)
    spreads = clamp(spectrum.spreads[:, :_FIRST_AXES], float(xp.finfo(y.dtype).eps) ** 0.5)
    scores, squares = spectrum.project(y)
    return deleted_distances(xp.sqrt(squares), scores, spreads, kept, rows.weights)


def _singular(root: Array, k: int) -> tuple[Array, Array]:
    """The `k` leading axes of the covariance ``root @ root.T``, and the spreads along all."""
    xp = namespace(root)
    vectors, spreads = left_singular(xp.where(xp.isfinite(root), root, 0.0))
    return vectors[..., :k], spreads


def _axes(centre: Array, vectors: Array, spreads: Array, kept: Array, judges: Array) -> Axes:
    xp, k = namespace(vectors), vectors.shape[-1]
    relative = (spreads / spreads[:, :1]) ** 2
    shares = relative / xp.sum(relative, axis=-1, keepdims=True)
    base = common_part(spreads[:, k:]) if k < spreads.shape[-1] else xp.zeros_like(spreads[:, 0])
    return Axes(centre, vectors.mT, spreads[:, :k], shares[:, :k], base, kept, judges)


def _robust_scores(x: Array, rows: Rows) -> Array:
    """`x` less its median, over its MAD."""
    xp = namespace(x)
    x = x - rows.median(x)[..., None]
    x = x / clamp(rows.median(xp.abs(x)), _NOISE * float(xp.finfo(x.dtype).eps))[..., None]
    return clamp(x, -largest_value(x), largest_value(x))


def deleted_distances(
    distances: Array, scores: Array, spreads: Array, kept: Array, freq_weights: Array | None
) -> Array:
    """Each row's orthogonal distance from the axes of the other `kept` rows.

    One step of the power method, on the sums of products less the row's own, gives those axes.
    `scores` are ``(members, k, n)``.
    """
    xp, spreads = namespace(distances), spreads[..., None]
    count = xp.astype(weight_of(kept, freq_weights), distances.dtype)[:, None]
    stretch, scores = count / (count - 1), scores / spreads
    rest = clamp(1 - stretch * squared_lengths(scores) / (count - 1), _LEAST_REST)
    tilt = squared_lengths(scores * (distances[:, None, :] / spreads)) / (count - 1) ** 2
    return xp.where(kept, stretch * distances / xp.sqrt(rest**2 + tilt), distances)


def _outlyingness(y: Array, rows: Rows, pairs: Array) -> Array:
    """Each row's largest robust score along the directions through two other rows."""
    xp, (n_members, _, n_rows) = namespace(y), y.shape
    count = xp.where(rows.n_ranks > 2, rows.n_ranks, 2)[:, None]
    first = pairs[:1, :] % count
    ends = first, (first + 1 + pairs[1:, :] % (count - 1)) % count
    if rows.weights is not None:
        ends = rows.at_ranks(ends[0]), rows.at_ranks(ends[1])
    elif rows.valid is not None:
        in_use = xp.argsort(xp.astype(~rows.valid, xp.int8), axis=-1, stable=True)
        ends = gather(in_use, ends[0]), gather(in_use, ends[1])
    places = arange(n_rows, y)

    def along(ends: tuple[Array, Array]) -> Array:
        directions = gather(y.mT, ends[0]) - gather(y.mT, ends[1])
        lengths = xp.sqrt(squared_lengths(directions.mT))[..., None]
        scores = (directions / xp.where(lengths > 0, lengths, 1.0)) @ y
        scores = xp.abs(_robust_scores(scores, rows))
        # With many columns any row is far out in its own direction, which would hide the outliers.
        is_own = (places == ends[0][..., None]) | (places == ends[1][..., None])
        return xp.max(xp.where(is_own, 0.0, scores), axis=1)

    # The directions come in batches, so that only one batch of scores is held at a time.
    def of_batches(ends: tuple[Array, Array]) -> Array:
        largest = along(
            (xp.reshape(ends[0], (n_members, -1)), xp.reshape(ends[1], (n_members, -1)))
        )
        return xp.broadcast_to(largest[:, None, :], (n_members, ends[0].shape[1], n_rows))

    batches = tuple(xp.reshape(x, (n_members, -1, BATCH)) for x in ends)
    found = map_tiles(of_batches, batches, axis=1, bytes_each=40 * BATCH * n_members * n_rows)
    return rows.kept(xp.max(found, axis=1), xp.inf)


def _agreeing(
    kept: Array, spectrum: Spectrum, y: Array, rows: Rows, ranks: Array, dim: int, limit: float
) -> Array:
    """The rows within both cut-offs of the axes of those `kept`, each judged without itself.

    Each member uses `ranks` of the spectrum's axes. `limit` is a normal score of the distance
    from them.
    """
    xp, k = namespace(y), ranks[:, None]
    count, _, all_spreads, vectors = spectrum
    most = vectors.shape[-1]
    places = xp.astype(arange(all_spreads.shape[-1], y), y.dtype)
    vectors = xp.where((places[:most] < k)[:, None, :], vectors, 0.0)
    noise = _NOISE * float(xp.finfo(y.dtype).eps)
    spreads = xp.maximum(all_spreads[:, :most], noise**0.5 * clamp(all_spreads[:, :1], noise**0.5))
    scores, squares = spectrum._replace(vectors=vectors).project(y)
    stretch = count / (count - 1)
    leverage = squared_lengths(scores / spreads[..., None]) / (count - 1)
    rest = clamp(1 - stretch * leverage, _LEAST_REST)
    # Bartlett's chi-square for Wilks's ratio of the determinants without a row and with it.
    statistic = xp.where(
        kept,
        -clamp(count - k / 2 - 2, _LEAST_DF) * xp.log(rest),
        clamp(count - k / 2 - 1, _LEAST_DF) * xp.log1p(leverage * count / (count + 1)),
    )
    limits = constant(chi2_quantile(_KEEP_LEVEL, np.arange(1, most + 1)), y)
    agrees = statistic <= xp.max(xp.where(places[:most] < k, limits, 0.0), axis=-1, keepdims=True)
    if most == dim:
        return agrees
    distances = deleted_distances(xp.sqrt(squares), scores, spreads, kept, rows.weights)
    base = common_part(xp.where(places < k, 0.0, all_spreads))
    bulk = Bulk.of(distances, among(rows, kept), dim - most, base)
    is_rounding = squares <= noise**2 * (1 + squares + squared_lengths(scores))
    return agrees & (is_rounding | (bulk.scores(distances) <= limit))
