"""Find a cluster that a mean and covariance have absorbed, and test that it is real.

A split labels each row 0 for the core, or 1 or -1 for a cluster on either side of it. If the rows
are normal, the share of the variance of any fixed labels that the columns explain has a Beta law.
A bound over all labellings so gives an affine invariant test, however the split was found.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import (
    Array,
    clamp,
    constant,
    eigenvectors,
    first_reaching,
    gather,
    map_candidates,
    namespace,
    repeat,
    row_dot,
    row_sum,
    smallest,
    squared_lengths,
)
from .._core.models import ScatterModel
from .._native import Stage
from .growth import whitening

ROW_STARTS_PER_COLUMN, MOST_ROW_STARTS = (
    3,
    48,
)  # some then lie in any cluster of a tenth of the rows
SKEW_STEPS = 4  # from a row of a cluster, enough to turn towards its centre
SPLIT_STEPS = 3  # labels that show a cluster seldom change after them
FIRST_CUT = 0.6  # in standard deviations of all rows: between the core and any distant minority
LEAST_GAP = 4.0  # in standard deviations within groups. Halving a uniform law gives 3.5.
LEAST_EVIDENCE = 3.0  # normal rows then split in under 1% of small samples, and less in large ones
GAP = 0.25, 0.75  # the middle half of the way from one group to the next
MOST_IN_GAP = 0.16  # of the rows, as for two normal groups at the least gap
LEAST_SIDE = 0.02  # of the rows: a side with fewer beyond its gap has no cluster
TINY = 1e-12  # keeps a share off 0, and float32 holds its square
RESOLUTION = 1e-6  # float32 cannot tell a smaller share of a variance from none
_COLUMNS_PER_TILE = 64


class Split(NamedTuple):
    """The most convincing split of each member."""

    found: Array  # whether it is beyond chance, and its groups lie well apart
    positions: Array  # (members, n): about 0 in its largest group, and 1 or -1 in the next ones
    in_gap: Array  # the share of the rows that lie between the groups

    @property
    def outside(self) -> Array:
        """The rows that are not in the largest group of a split that was found."""
        return (namespace(self.found).abs(self.positions) > 0.5) & self.found[:, None]


class _Rows(NamedTuple):
    scores: Array  # (members, p, n), with mean 0 and unit covariance under `shares`
    shares: Array  # (members, 1, n), which sum to 1
    total: Array  # (members, 1), the weight that they are shares of
    voters: Array  # (members, 1, n), the weight with which a row counts towards the core
    least_core: Array


@Stage
def best_split(
    model: ScatterModel,
    among: Array,
    voters: Array,
    least_core: Array,
    hint: Array,
    least_evidence: float = LEAST_EVIDENCE,
    least_gap: float = LEAST_GAP,
) -> Split:
    """The best split of the rows `among` that leaves a weight `least_core` of `voters` together.

    `hint` is larger for rows that are more likely to be in a cluster. All three are per row.
    """
    xp, dtype = namespace(hint), model.columns.dtype
    weights = xp.astype(among, dtype)[:, None, :]
    whiteners, total = whitening(model, weights)
    whitener, weights = whiteners[:, 0, ...], model.counted(weights)
    voting = model.counted(xp.astype(voters, dtype)[:, None, :])
    scores = xp.where((among | voters)[:, None, :], whitener @ model.columns, 0.0)
    rows = _Rows(scores, weights / total[..., None], total, voting, least_core[:, None])

    # Each tile reads all the scores, so with many columns it takes more candidates.
    bytes_each = 32 * scores.shape[-1] // max(scores.shape[1] // _COLUMNS_PER_TILE, 1)
    some = _some_rows(rows, among, model.freq_weights is not None)
    skewed = map_candidates(_more_skewed, rows, some, bytes_each=bytes_each)
    hinted = (rows.shares * xp.where(among, hint, 0.0)[:, None, :]) @ scores.mT
    starts = xp.concat([hinted, _principal_axes(whitener @ model.transform), skewed], axis=1)
    evidence, slopes, offset = map_candidates(
        partial(_split_from, least_gap=least_gap), rows, starts, bytes_each=bytes_each
    )
    best = smallest(-evidence, 1)
    positions = gather(slopes, best) @ scores + gather(offset, best)[..., None]
    sides = xp.concat([positions, -positions], axis=1)
    leaving, beyond = (row_dot(xp.astype(sides > x, dtype), rows.shares) for x in GAP)
    between = xp.sum(xp.where(beyond > LEAST_SIDE, leaving - beyond, 0.0), axis=-1, keepdims=True)
    found = (gather(evidence, best) > least_evidence) & (between < MOST_IN_GAP)
    return Split(found[:, 0], positions[:, 0, :], between[:, 0])


def n_row_starts(dim: int) -> int:
    return min(ROW_STARTS_PER_COLUMN * dim, MOST_ROW_STARTS)


def _some_rows(rows: _Rows, among: Array, is_weighted: bool) -> Array:
    """Rows evenly spaced in order of distance. The nearest are those of a tight cluster."""
    xp = namespace(among)
    dim, n_rows = rows.scores.shape[1:]
    radii = squared_lengths(rows.scores)
    order = smallest(xp.where(among & (radii < xp.inf), radii, xp.inf), n_rows)
    count = n_row_starts(dim)
    places = constant(np.arange(count) / (count - 1), radii)
    total = rows.total if is_weighted else row_sum(xp.astype(among, radii.dtype))[:, None]
    ranks = xp.floor(places * clamp(total - 1, 0.0) + 0.25)
    if is_weighted:
        shares = xp.cumulative_sum(gather(rows.shares[:, 0, :], order), axis=-1)
        ranks = first_reaching(shares, (ranks + 0.5) / total)
    ranks = xp.astype(ranks, order.dtype)
    return gather(rows.scores.mT, gather(order, ranks))


def _principal_axes(whitener: Array) -> Array:
    """Those of the standardised columns, as directions among the scores."""
    slopes = whitener[:, :, 1:]
    return eigenvectors(slopes @ slopes.mT)


def _unit(directions: Array) -> Array:
    xp = namespace(directions)
    return directions / xp.sqrt(row_dot(directions, directions) + TINY**2)[..., None]


def _more_skewed(rows: _Rows, directions: Array) -> Array:
    """Power iteration on the third moments, whose fixed points are the most skewed projections."""

    def step(directions: Array) -> Array:
        along = directions @ rows.scores
        return _unit((along * along * rows.shares) @ rows.scores.mT)

    return repeat(step, directions, SKEW_STEPS)


def _split_from(rows: _Rows, directions: Array, least_gap: float) -> tuple[Array, Array, Array]:
    """Regress the labels on the scores and label the rows by the fit, in turn."""
    xp, shares = namespace(directions), rows.shares

    def regress(labels: Array) -> tuple[Array, ...]:
        mean, used = row_dot(labels, shares), row_dot(labels * labels, shares)
        slopes = (labels * shares) @ rows.scores.mT
        variance, explained = used - mean * mean, row_dot(slopes, slopes) + TINY
        # Stretched, so that a group's fitted values centre on its label.
        return slopes * (variance / explained)[..., None], mean, used, variance, explained

    def relabel(labels: Array) -> Array:
        slopes, mean = regress(labels)[:2]
        return clamp(xp.round(slopes @ rows.scores + mean[..., None]), -1.0, 1.0)

    along = _unit(directions) @ rows.scores
    along = along * xp.sign(row_dot(along * along * along, shares))[..., None]
    labels = repeat(relabel, xp.astype(along > FIRST_CUT, along.dtype), SPLIT_STEPS)
    slopes, mean, used, variance, explained = regress(labels)
    unexplained = clamp(1 - explained / (variance + TINY), RESOLUTION, 1 - RESOLUTION)
    evidence = _evidence(unexplained, mean, used, rows.total, rows.scores.shape[1])

    votes, others = row_dot(labels, rows.voters), row_dot(labels * labels, rows.voters)
    in_core, on_one_side = row_sum(rows.voters) - others, (others + xp.abs(votes)) / 2
    offset = xp.where(on_one_side > in_core, mean - xp.sign(votes), mean)
    is_apart = 1 - unexplained > least_gap**2 * unexplained * variance
    allowed = (
        is_apart & (xp.maximum(in_core, on_one_side) >= rows.least_core) & (variance > RESOLUTION)
    )
    return xp.where(allowed & (evidence > -xp.inf), evidence, -xp.inf), slopes, offset


def _evidence(unexplained: Array, mean: Array, used: Array, total: Array, dim: int) -> Array:
    """Minus the log of a bound on the chance that normal rows have so good a split of these sizes.

    It is Chernoff's bound for the Beta law, times the entropy bound on the number of labellings.
    """
    xp = namespace(mean)
    by_chance = dim / (total - 1)
    odds = xp.log((1 - by_chance) / unexplained)
    divergence = (1 - by_chance) * odds + by_chance * xp.log(by_chance / (1 - unexplained))
    groups = clamp(xp.stack([1 - used, (used + mean) / 2, (used - mean) / 2], axis=-1), TINY)
    return (total - 1) / 2 * xp.sign(odds) * divergence + total * row_dot(groups, xp.log(groups))
