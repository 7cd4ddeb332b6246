"""Warn of a scatter fit that a cluster has captured.

`alarms` picks the members that look worst, and only those get a proper test.
"""

import numpy as np

from .._backend import Array, clamp, constant, indices, namespace, to_host
from .._calibration import squared_cutoff
from .._core.driver import solve_stack
from .._core.standardize import Standardized
from .._data import Data, Labels
from .._data.report import describe_member
from .._losses.chi import chi2_quantile
from .._record.record import FitRecord, ScatterRecord
from .._subpopulations.clumps import clump_rows
from .._subpopulations.growth import squared_limit
from .._subpopulations.splits import best_split
from .._util.status import Status
from .alarm import Fitted, alarms

LEAST_ROWS = 20  # fewer cannot show a cluster beyond all doubt
SCREENED_ROWS, TESTED_ROWS, ROWS_PER_COLUMN = 200, 2000, 12  # samples of a long data set
MOST_TESTED = 8  # members of a stack
# A warning needs more than a fit does: stacks of thousands and skewed data must stay quiet.
SURE_EVIDENCE, SURE_GAP = 14.0, 7.0
LEAST_CLUSTER_SHARE, LEAST_CLUSTER_ROWS = 0.07, 5
# A long tail is no cluster: the gap may hold only so many rows for each one beyond it.
GAP_SHARE = 0.22
DISCRETE_SHARE = 0.25  # of rows at a column's median: its levels are then no clusters
# Shares of the rows that are flagged: enough to show that a clump does harm, and more than any
# share of outliers that a fit can withstand, with room for its false alarms.
MANY_FLAGGED, TOO_MANY_FLAGGED = 0.2, 0.62
_LEVEL = 0.975


def captured(fit: FitRecord, cure: str = "Use rx.covariance") -> str | None:
    """The `check` of a scatter of high breakdown."""
    assert isinstance(fit, ScatterRecord)
    data, remoteness = fit.data, fit.estimator.remoteness
    if data.n_rows < LEAST_ROWS and data.freq_weights is None:
        return None
    X = data.flat(data.X, 2)
    distances = data.flat(fit.distances if remoteness is None else remoteness(fit), 1)
    shape = data.flat(fit.location, 1), data.flat(fit.covariance, 2), data.flat(fit.whitener, 2)
    screened = _sample(data, X, distances, SCREENED_ROWS)
    if screened[0].shape[1] < LEAST_ROWS:
        return None
    alarm = to_host(alarms(Fitted(*screened, *shape)))
    if not np.count_nonzero(alarm > 0):
        return None

    looks_bad = np.flatnonzero((alarm > 0) & (to_host(data.flat(fit.status)) == Status.OK))
    if not looks_bad.size:
        return None
    worst = np.sort(looks_bad[np.argsort(-alarm[looks_bad], kind="stable")[:MOST_TESTED]])
    parts = *_sample(data, X, distances, TESTED_ROWS), data.flat(fit.details.breakdown)
    xp, places = namespace(X), indices(worst, X)
    n_rows = to_host(xp.sum(xp.take(data.flat(fit.copies, 1), places, axis=0), axis=-1))
    faults = _faults(fit, n_rows, *(xp.take(x, places, axis=0) for x in parts))
    for member, fault in zip(worst.tolist(), faults, strict=True):
        if fault:
            subject = describe_member(data.stack, member) if data.stack else ""
            subject = f"In {subject}, the fit" if subject else "The fit"
            others = " Other fits may be affected too." * (looks_bad.size > 1)
            return f"{subject} {fault}.{others} {cure}, which resists clusters."
    return None


def _sample(data: Data, X: Array, distances: Array, n_rows: int) -> tuple[Array, Array]:
    """At least `n_rows` evenly spaced rows, or copies of weighted rows, if there are so many."""

    def stride(total: int) -> int:  # an odd one, since rows often alternate
        return max(total // max(n_rows, ROWS_PER_COLUMN * data.n_columns) - 1, 0) | 1

    if data.freq_weights is None:
        step = stride(data.n_rows)
        return X[:, ::step, :], distances[:, ::step]
    cumulative = to_host(data.flat(data.freq_weights, 1)).cumsum(axis=-1, dtype=float)
    step = stride(int(cumulative[:, -1].max()))
    so_far = np.ceil((cumulative - 0.5) / step).astype(int)  # copies taken, up to each row
    size, (members, n_given, dim) = max(so_far[:, -1].max(), 1), X.shape
    is_padding = np.arange(size) >= so_far[:, -1:]
    so_far[:, -1] = size
    counts = np.diff((so_far + size * np.arange(members)[:, None]).ravel(), prepend=0)
    xp, places = namespace(X), indices(np.arange(members * n_given).repeat(counts), X)
    X = xp.reshape(xp.take(xp.reshape(X, (-1, dim)), places, axis=0), (members, size, dim))
    distances = xp.reshape(xp.take(xp.reshape(distances, (-1,)), places, axis=0), (members, size))
    return X, distances + constant(np.where(is_padding, np.nan, 0.0), X)


def _faults(
    fit: ScatterRecord, n_rows: np.ndarray, X: Array, distances: Array, breakdown: Array
) -> list[str | None]:
    """What is wrong with each of these members, if anything."""
    dim, values = X.shape[-1], to_host(distances)
    cutoff = squared_cutoff(fit.calibration, _LEVEL, n_rows, dim, dim, 0.5) ** 0.5
    flagged = np.sum(values > cutoff[:, None], axis=-1) / np.maximum(
        np.sum(values >= 0, axis=-1), 1
    )
    data = Data(X, None, ~namespace(X).isnan(distances), True, Labels())
    tests = solve_stack(_test, data, (distances, breakdown), high_breakdown=True)

    def fault(flagged: float, cluster: float, has_clump: bool) -> str | None:
        if cluster:
            return (
                f"keeps a separate cluster, of about {cluster:.0%} of the rows, so it is distorted "
                "and its outlier flags may be wrong"
            )
        if has_clump and flagged > MANY_FLAGGED:
            return f"has shrunk onto a dense clump, and so flags {flagged:.0%} of the rows"
        # Outlyingness can flag most rows of curved data, with no harm to the covariance.
        if flagged > TOO_MANY_FLAGGED and fit.estimator.remoteness is None:
            return f"flags {flagged:.0%} of the rows, more than can be outliers"
        return None

    return list(map(fault, flagged, *map(to_host, tests)))


def _test(standardized: Standardized, inputs: tuple[Array, Array], _: None) -> tuple[Array, Array]:
    """The share in a cluster that the fit keeps, though it should not; and if it keeps a clump."""
    distances, breakdown = inputs
    xp, rows, model = namespace(distances), standardized.rows, standardized.model
    dim, squares = model.residual_dim, distances**2
    total = xp.astype(rows.total, distances.dtype)
    among = squares <= squared_limit(dim)
    # Who lowers the breakdown point expects the fit to give way well before it: 0.25 gives 12.5%.
    least_core = total * (1 - 2 * breakdown**2)
    split = best_split(model, among, rows.valid, least_core, distances, SURE_EVIDENCE, SURE_GAP)
    passes = squares <= float(chi2_quantile(_LEVEL, dim))
    absorbed, cluster, n_among = (
        xp.astype(rows.weight_of(x), total.dtype)
        for x in (split.outside & passes, split.outside & among, among)
    )
    between = split.in_gap * n_among
    least = xp.maximum(clamp(LEAST_CLUSTER_SHARE * total, LEAST_CLUSTER_ROWS), cluster / 2)
    is_discrete = xp.any(standardized.tied_share > DISCRETE_SHARE, axis=-1)
    is_kept = (absorbed >= least) & (between < GAP_SHARE * cluster) & ~is_discrete
    return xp.where(is_kept, cluster / total, 0.0), xp.any(clump_rows(model, among), axis=-1)
