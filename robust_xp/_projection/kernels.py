"""The CUDA kernels of outlyingness, which never write the projections to memory."""

import numpy as np

from .._backend import Array
from .._backend.linalg import generic_vector
from .._core.models import epsilon
from .._core.rows import Rows
from .._native.cuda import MOST_COORDINATES, Cases, Launch, Normal, NotServed, kernel_of
from .._native.cuda.primitives import rows_and_subsets
from .directions import subset_normals
from .outlyingness import centres_and_spreads, largest_score
from .univariate import ModifiedMad

_MOST_VIEWS = 4096  # one thread goes through them all, so more are better left to a matrix product


@kernel_of(subset_normals, rows_and_subsets)
def _(columns: Array, subsets: Array) -> Array:
    launch, (members, size, n) = Launch("subset_normals", columns), columns.shape
    n_sets, count, _ = subsets.shape
    if not 1 < size <= MOST_COORDINATES or n_sets not in (1, members):
        raise NotServed
    normals = launch.output(members, count, size)
    launch.by_threads(
        members * count, launch.reals(columns, members, size, n),
        launch.integers(subsets, n_sets, count, size - 1), generic_vector(normals),
        epsilon(columns), np.int64(members * count), n_sets, count, size, n, normals,
        own_entries=size * (size + 1),
    )  # fmt: skip
    return normals


def _projections(normal: Normal) -> Cases:
    for n_rows, omits in ((100, False), (37, True), (600, False)):
        valid = normal(n_rows) > -1 if omits else None
        columns = normal(5, n_rows)
        n_used = np.full(len(columns), n_rows) if valid is None else valid.sum(axis=-1)
        statistic = ModifiedMad(n_used // 2 + 1, n_used // 2 + 2, 1 + normal() ** 2)
        yield columns, Rows(valid, None, n_used), statistic, normal(8 if n_rows == 100 else 2, 5)


@kernel_of(centres_and_spreads, _projections)
def _(columns: Array, rows: Rows, statistic: ModifiedMad, directions: Array) -> tuple[Array, Array]:
    if type(statistic) is not ModifiedMad or rows.weights is not None:
        raise NotServed
    launch, (members, size, n) = Launch("median_and_mad", columns), columns.shape
    count, padded = directions.shape[1], launch.padded(n)
    medians, mads = launch.output(members, count), launch.output(members, count)
    launch.by_blocks(
        members * count, n, launch.reals(directions, members, count, size),
        launch.reals(columns, members, size, n), launch.flags(rows.valid, members, n),
        *(launch.integers(x, members) for x in (rows.n_used, statistic.low, statistic.high)),
        count, size, n, padded, medians, mads, bytes_each=columns.itemsize,
    )  # fmt: skip
    return medians, mads / statistic.at_normal[:, None]


def _views_and_rows(normal: Normal) -> Cases:
    yield normal(50, 5), normal(5, 100)
    views = normal(3, 2)
    views[0, 1, 0] = np.nan
    yield views, normal(2, 7)


@kernel_of(largest_score, _views_and_rows)
def _(views: Array, columns: Array) -> Array:
    launch, (members, count, size) = Launch("largest_scores", views), views.shape
    if size > MOST_COORDINATES or count > _MOST_VIEWS:
        raise NotServed
    n = columns.shape[-1]
    largest = launch.output(members, n)
    inputs = launch.reals(views, members, count, size), launch.reals(columns, members, size, n)
    launch.by_threads(members * n, *inputs, np.int64(members * n), count, size, n, largest)
    return largest
