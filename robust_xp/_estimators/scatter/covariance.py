"""The recommended estimator of location and scatter."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from ..._backend import (
    RANK_SLACK,
    Array,
    clamp,
    full,
    is_surely_none,
    iterate,
    namespace,
    select,
    when,
)
from ..._calibration import Calibration, crowding
from ..._core.criteria import Criterion
from ..._core.driver import solve_stack
from ..._core.models import MomentModel, ScatterModel
from ..._core.rows import weight_of
from ..._core.standardize import Standardized
from ..._data import Data, scatter_data
from ..._gradients import ScatterEstimate, ScatterSystem
from ..._inference.from_scatter import after_repeated_rejection
from ..._projection.directions import DirectionPlan
from ..._projection.outlyingness import projection_options, row_outlyingness
from ..._projection.univariate import ModifiedMad
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.scatter import ScatterFit
from ..._subpopulations.clumps import clump_rows
from ..._subpopulations.growth import KEEP_LEVEL, consistency, grown, squared_distance_cutoff
from ..._subpopulations.splits import Split, best_split
from ..._subpopulations.tails import is_cluster
from ..._util.types import Input, NanPolicy, Seed, T
from ..fitting import reported
from ._shared.reweighted import reweighted_solution
from ._shared.solution import Solution

N_DIRECTIONS = 500  # as many as a search has subsets: the start need only be clean
MOST_CLUSTERS = 4  # more than this, within half of the rows, are too small to hide one another
# In units of the outlyingness that covers half of the rows. A fit that has shrunk onto a cluster
# rejects good rows, which are still near. A remote row cannot start a fit or help to make up a
# majority, which is what keeps the breakdown point.
NEAR, REMOTE = 2.0, 4.0
LEAST_REMOTE = 6.0  # with few columns, that unit is below one standard deviation
CLEAR_GAP = 0.02  # a split with no more of the rows between its groups needs no second look
SHRUNK = 6  # a fit that rejects one in so many of the other rows may have shrunk onto a clump


@public_estimator
def covariance(
    X: Input[T],
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    rng: Seed = 0,
) -> ScatterFit[T]:
    """The recommended robust location and covariance.

    It is the mean and covariance of the rows with ``d^2 <= cutoff``, where d is a row's distance
    from that same fit, and the cut-off passes 99.9% of normal rows. So it is nearly as efficient as
    the sample covariance. It withstands almost half of the rows being bad, even in tight clusters,
    which estimators that minimise a determinant absorb.

    1. Start from the ``h = (n + p + 1) // 2`` rows with the least `outlyingness`.
    2. Let ``u_i = d_i^2 / c``, where d_i is row i's distance from the mean and covariance of the m
       other rows, and ``c = p (m^2 - 1) / (m (m - p)) F(0.999; p, m - p)`` is Hotelling's cut-off.
       Reweight five times with ``w_i = min(1, 1 / (2 u_i)^2)``, so that the start is forgotten.
    3. Refit to the rows with ``u_i <= 1``, until they stay the same.
    4. If those rows split into groups further apart than chance allows, and the smaller groups are
       not just the tail of skewed data, set them aside for good and start again. Do the same with
       a dense clump that the fit has shrunk onto. The manual's "Methods" has these tests.

    This recipe may improve between releases, and results may then change. For a fixed, published
    definition, use `mcd`, `mm_covariance` or `stahel_donoho`.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The data. Leading axes are a stack of data sets, and a 1-D array is one column.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    ScatterFit
        Its `weights` are 0 or 1. `outliers` flags 2.5% of clean rows, most of which have weight 1.

    See Also
    --------
    outlyingness : The measure behind its start.
    mcd, mm_covariance, stahel_donoho : Scatters with a fixed definition.

    References
    ----------
    Billor, N., Hadi, A. S. and Velleman, P. F. (2000). BACON: blocked adaptive computationally
    efficient outlier nominators. *Computational Statistics & Data Analysis* 34, 279-298.

    Peña, D. and Prieto, F. J. (2001). Multivariate outlier detection and robust covariance matrix
    estimation. *Technometrics* 43, 286-310.

    Examples
    --------
    >>> import robust_xp as rx
    >>> fit = rx.covariance(rx.datasets.hbk().X)
    >>> fit.outliers().nonzero()[0]
    array([ 0,  1,  2,  3,  4,  5,  6,  7,  8,  9, 10, 11, 12, 13])
    """
    return covariance_of(scatter_data(X, nan_policy, freq_weights=freq_weights), rng)


def covariance_of(data: Data, rng: Seed) -> ScatterFit[Array]:
    statistic, options = projection_options(data, "auto", N_DIRECTIONS, "mad", rng)
    half = data.by_count(lambda n: crowding.coverage(n, data.n_columns, 0.5))
    solution = solve_stack(_solve, data, (statistic, half), may_pad=True, **options)
    return reported(data, solution, COVARIANCE.method(), Details(breakdown=0.5), breakdown=0.5)


class _Member(NamedTuple):
    model: ScatterModel
    outlyingness: Array  # minus infinity for omitted rows
    half: Array  # the least weight that a fit covers
    trimming: Criterion  # whose threshold covers that weight
    near: Array
    remote: Array


def _solve(
    standardized: Standardized,
    inputs: tuple[ModifiedMad, Array],
    plan: DirectionPlan,
    *,
    scheme: str,
) -> Solution:
    statistic, half = inputs
    xp, model = namespace(half), standardized.model
    total = xp.astype(standardized.rows.total, half.dtype)
    trimming = Criterion(clamp(total - half, 0.0)).on(model)

    def with_middle(values: Array) -> tuple[Array, Array]:
        values = standardized.kept(values, -xp.inf)
        return values, trimming.threshold(values[:, None, :])

    outlyingness, middle = with_middle(row_outlyingness(standardized, statistic, plan, scheme))
    # Where several hyperplanes each hold most rows, as with dummies, most rows are off one of them.
    on_flats = middle == xp.inf
    if not is_surely_none(on_flats):
        radii = xp.sqrt(xp.astype(standardized.squared_radii, half.dtype))
        outlyingness, middle = with_middle(xp.where(on_flats, radii, outlyingness))
    if half.dtype == xp.float32:
        model = _resolving(standardized, outlyingness <= middle)

    remote = ~(outlyingness < clamp(REMOTE * middle, LEAST_REMOTE))
    member = _Member(model, outlyingness, half, trimming, outlyingness <= NEAR * middle, remote)
    allowed = outlyingness != -xp.inf
    kept = iterate(_fit_and_split, (allowed, allowed), member, max_iter=MOST_CLUSTERS + 1)[0][0]
    factor = full(half.shape, consistency(model.residual_dim), half)
    return reweighted_solution(standardized, model, kept, factor, full(half.shape, True, half))


def _resolving(standardized: Standardized, start: Array) -> ScatterModel:
    """The model, in new coordinates if the rows of `start` are too thin for float32 in its own."""
    model = standardized.model
    weights = namespace(start).astype(start, model.columns.dtype)[:, None, :]
    too_thin, change = model.reconditioning(model.fit(weights), weights, None)
    return when(too_thin & standardized.usable, MomentModel.transformed, model, change)


def _fit_and_split(
    state: tuple[Array, Array], member: _Member
) -> tuple[tuple[Array, Array], Array]:
    """The rows kept from among those allowed, and those allowed once a cluster is set aside."""
    _, allowed = state
    model, outlyingness, half, trimming, near, remote = member
    xp, voters = namespace(half), allowed & ~remote
    ranking = xp.where(allowed | (outlyingness < 0), outlyingness, xp.inf)
    kept = grown(
        model, voters & (ranking <= trimming.threshold(ranking[:, None, :])), allowed, half
    )
    among = kept | (near & voters)
    split = best_split(model, among, voters, half - RANK_SLACK, outlyingness)
    split = split._replace(found=when(split.found, _is_cluster, split.found, model, split, among))

    n_kept, n_voters = (weight_of(x, model.freq_weights) for x in (kept, voters))
    is_clear = split.found & (split.in_gap < CLEAR_GAP)
    shrunk = ~is_clear & (split.found | (SHRUNK * (n_voters - n_kept) > n_voters))
    aside = when(shrunk, _minor_clump, split.outside, model, kept, voters, half)
    return (kept, allowed & ~aside), ~xp.any(aside, axis=-1)


def _is_cluster(found: Array, model: ScatterModel, split: Split, among: Array) -> Array:
    return found & is_cluster(model, split, among)


def _minor_clump(
    others: Array, model: ScatterModel, kept: Array, voters: Array, half: Array
) -> Array:
    """A dense clump among the rows kept, if half of the rows remain without it; else `others`.

    It comes first, since beside a clump the tails of the good rows pass for clusters.
    """
    xp, clump = namespace(half), clump_rows(model, kept)
    rest = xp.astype(weight_of(voters & ~clump, model.freq_weights), half.dtype)
    return select(xp.any(clump, axis=-1) & (rest >= half - RANK_SLACK), clump, others)


def _root(system: ScatterSystem) -> ScatterEstimate:
    """The mean of the rows kept, and a constant multiple of their covariance."""
    return system.moments(system.counts * system.weights, 1.0)


COVARIANCE_CUTOFFS = Calibration("covariance", law=squared_distance_cutoff)
COVARIANCE = Estimator(
    "recommended_covariance",
    "recommended (projection-reweighted)",
    covariance,
    calibration=COVARIANCE_CUTOFFS,
    covariances=after_repeated_rejection(KEEP_LEVEL),
    root=_root,
)
