"""The check for a scatter fit that a cluster has captured.

`alarms` is its screen, and `best_split` and `clump_rows` test the members that the screen picks.
"""

from dataclasses import replace
from typing import NamedTuple

from .._backend import Array, arange, clamp, first_reaching, gather, is_traced, namespace
from .._calibration import squared_cutoff
from .._core.driver import solve_stack
from .._core.standardize import Standardized
from .._data import Data, Labels
from .._losses.chi import chi2_quantile
from .._record.check import Check
from .._record.record import ScatterRecord
from .._subpopulations.clumps import clump_rows
from .._subpopulations.growth import squared_limit
from .._subpopulations.splits import best_split
from .._util.status import Status
from .alarm import Fitted, alarms
from .run import of_initial

LEAST_ROWS = 20  # fewer cannot show a cluster beyond all doubt
SCREENED_ROWS, TESTED_ROWS, ROWS_PER_COLUMN = 200, 2000, 12  # samples of a long data set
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


class _Faults(NamedTuple):
    """Arrays with the stack's shape."""

    cluster: Array  # the share of the rows in a separate cluster that the fit keeps, or 0
    flagged: Array  # the share of the rows that the fit flags
    has_shrunk: Array
    flags_too_many: Array


def _screen(fit: ScatterRecord) -> Array | None:
    xp, data = namespace(fit.weights), fit.data
    X, distances = _sample(fit, SCREENED_ROWS)
    if X.shape[1] < LEAST_ROWS:
        return None
    shape = data.flat(fit.location, 1), data.flat(fit.covariance, 2), data.flat(fit.whitener, 2)
    scores = alarms(Fitted(X, distances, *shape))
    return data.stacked(xp.where(data.flat(fit.status) == int(Status.OK), scores, 0.0))


def _sample(fit: ScatterRecord, n_rows: int) -> tuple[Array, Array]:
    """X and the distances of at least `n_rows` evenly spaced rows, or copies of weighted rows."""
    xp, data, remoteness = namespace(fit.weights), fit.data, fit.estimator.remoteness
    X = data.flat(data.X, 2)
    distances = data.flat(fit.distances if remoteness is None else remoteness(fit), 1)
    n_rows = max(n_rows, ROWS_PER_COLUMN * data.n_columns)
    if data.freq_weights is None:
        step = max(data.n_rows // n_rows - 1, 0) | 1  # odd, since rows often alternate
        return X[:, ::step, :], distances[:, ::step]
    cumulative = xp.cumulative_sum(data.flat(data.freq_weights, 1), axis=-1)
    total = cumulative[:, -1:]
    step = 2 * xp.floor(clamp(total / n_rows - 1, 0.0) / 2) + 1  # so total / step < 3 n_rows
    size = 3 * n_rows if is_traced(total) else max(min(3 * n_rows, data.most_rows), 1)
    copies = 0.5 + step * xp.astype(arange(size, total), total.dtype)
    places = first_reaching(cumulative, copies)
    return gather(X, places), xp.where(copies < total, gather(distances, places), xp.nan)


def _faults(fit: ScatterRecord) -> _Faults:
    xp, data, dim = namespace(fit.weights), fit.data, fit.data.n_columns
    X, distances = _sample(fit, TESTED_ROWS)
    cutoff = data.by_count(lambda n: squared_cutoff(fit.calibration, _LEVEL, n, dim, dim, 0.5))
    n_flagged, n_used = (
        xp.sum(xp.astype(x, X.dtype), axis=-1)
        for x in (distances**2 > cutoff[:, None], distances >= 0)
    )
    flagged = n_flagged / clamp(n_used, 1.0)
    sample = Data(X, None, ~xp.isnan(distances), True, Labels())
    inputs = distances, data.flat(fit.details.breakdown)
    cluster, has_clump = solve_stack(_test, sample, inputs, high_breakdown=True)
    # Outlyingness can flag most rows of curved data, with no harm to the covariance.
    too_many = TOO_MANY_FLAGGED if fit.estimator.remoteness is None else 1.0
    faults = cluster, flagged, has_clump & (flagged > MANY_FLAGGED), flagged > too_many
    return _Faults(*map(data.stacked, faults))


def _find(fit: ScatterRecord) -> Array:
    faults = fit._once("faults", lambda: _faults(fit))
    return (faults.cluster > 0) | faults.has_shrunk | faults.flags_too_many


def _message(fit: ScatterRecord, cure: str = "Use rx.covariance") -> str:
    faults = fit._once("faults", lambda: _faults(fit))
    cluster, flagged = float(faults.cluster), float(faults.flagged)
    if cluster:
        fault = (
            f"keeps a separate cluster, of about {cluster:.0%} of the rows, so it is distorted and "
            "its outlier flags may be wrong"
        )
    elif bool(faults.has_shrunk):
        fault = f"has shrunk onto a dense clump, and so flags {flagged:.0%} of the rows"
    else:
        fault = f"flags {flagged:.0%} of the rows, more than can be outliers"
    return f"the fit {fault}. {cure}, which resists clusters."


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


ABSORBED_CLUSTER = Check("absorbed_cluster", _find, _message, screen=_screen, warns="always")
# For a regression that is read off the scatter of X and y together.
ABSORBED_BY_JOINT = of_initial(
    ABSORBED_CLUSTER, lambda fit: _message(fit, "Use mm_regression, or pass scatter=rx.covariance")
)
# For a reweighted scatter, which keeps what its start absorbed. The start has already warned.
ABSORBED_BY_START = replace(of_initial(ABSORBED_CLUSTER, _message), warns="never")
