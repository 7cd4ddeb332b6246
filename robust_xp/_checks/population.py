"""The check for a scatter fit that describes one of two populations.

That is the estimator's job, so it draws no warning. But a quarter of the rows are seldom mere
outliers. A long tail also loses that many, so the rows must be apart from the fit: either a gap
separates the two along the direction of their mean, or the shell around the fit is nearly empty.
For principal components, the distances and the gap are those of the scores.
"""

from typing import NamedTuple

import numpy as np

from .._backend import Array, as_columns, map_members, namespace, row_dot, to_host
from .._record.check import Check
from .._record.record import ComponentsRecord, ScatterRecord
from .._subpopulations.growth import squared_limit
from .._util.status import Status

LEAST_SHARE, LEAST_ROWS = 0.22, 8  # a second population has max(8, 0.22 n) rows
# Along the line from the fit (0) to the rejected rows' mean (1). Two normal groups of one spread
# have under a tenth of the smaller between these if they are 6 standard deviations apart.
GAP = 0.35, 0.65
SHELL = 2.0  # the shell's outer radius, over that of the 99.9% ellipsoid
MOST_IN_GAP = 0.15  # rows in the gap or shell, for each one beyond it
FARTHEST = 10.0  # in that radius: a row farther out pulls the mean no more

Record = ScatterRecord | ComponentsRecord


class _Groups(NamedTuple):
    share: Array  # of the rows, in the second population; 0 if there is none
    offset: Array  # the rejected rows' mean less the location


def _radius(fit: Record) -> float:
    dim = fit.data.n_columns if isinstance(fit, ScatterRecord) else fit.variances.shape[-1]
    return float(squared_limit(dim)) ** 0.5


def _column_variances(fit: Record) -> np.ndarray:
    if isinstance(fit, ScatterRecord):
        return np.diagonal(to_host(fit.covariance))
    return to_host(fit.variances) @ to_host(fit.components) ** 2


def _screen(fit: Record) -> Array:
    xp = namespace(fit.weights)
    n_outside = xp.sum(xp.where(fit.distances > _radius(fit), fit.copies, 0.0), axis=-1)
    surplus = n_outside - LEAST_SHARE * xp.sum(fit.copies, axis=-1)
    return xp.where(fit.status == int(Status.OK), surplus, xp.zeros_like(surplus))


def _second_group(members: tuple[Array, ...], _: None, *, radius: float) -> _Groups:
    X, location, whitener, distances, copies = members
    xp, sizes = namespace(X), distances / radius
    is_finite = (sizes < xp.inf)[:, None, :]
    rows = xp.where(is_finite, as_columns([X]) - location[..., None], 0.0)
    rows = rows * xp.where(sizes > FARTHEST, FARTHEST / sizes, 1.0)[:, None, :]

    def count(flags: Array) -> Array:
        return xp.sum(xp.where(flags, copies, 0.0), axis=-1)

    offset = row_dot(rows, xp.where(sizes > 1, copies, 0.0)[:, None, :]) / count(sizes > 1)[:, None]
    mean = (whitener @ offset[..., None]).mT
    along = (mean @ whitener @ rows)[:, 0, :] / row_dot(mean, mean)

    def beyond_gap(values: Array, low: float, high: float) -> Array:
        beyond = count((values > high) & (sizes > 1))
        in_gap = count((values > low) & (values <= high))
        return xp.where(in_gap <= MOST_IN_GAP * beyond, beyond, 0.0)

    size = xp.maximum(beyond_gap(along, *GAP), beyond_gap(sizes, 1.0, SHELL))
    share = size / xp.sum(copies, axis=-1)
    return _Groups(xp.where((share > LEAST_SHARE) & (size >= LEAST_ROWS), share, 0.0), offset)


def _groups(fit: Record) -> _Groups:
    data = fit.data
    parts = (data.X, 2), (fit.location, 1), (fit.whitener, 2), (fit.distances, 1), (fit.copies, 1)
    members = tuple(data.flat(*part) for part in parts)
    bytes_each = 32 * data.n_rows * (data.n_columns + 2)
    found = map_members(_second_group, members, None, bytes_each=bytes_each, radius=_radius(fit))
    return _Groups(*map(data.stacked, found))


def _message(fit: Record) -> str:
    share, offset = map(to_host, _groups(fit))
    column = int(np.argmax(np.abs(offset) / np.sqrt(_column_variances(fit))))
    values = to_host(fit.data.X)[to_host(fit.distances) > _radius(fit), column]
    return (
        f"the fit sets aside a second population, {share:.0%} of the rows, and describes only the "
        f"rest. In {fit.data.labels.describe_columns([column])}, those rows have a median of "
        f"{np.median(values):.4g} and the fit a location of {to_host(fit.location)[column]:.4g}. "
        "If they are no errors, fit them separately; outliers() picks them out."
    )


SECOND_POPULATION = Check(
    "second_population", lambda fit: _groups(fit).share > 0, _message, screen=_screen
)
