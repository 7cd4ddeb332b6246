"""Cluster labels for a whole table, dealt out to the fits of its groups or windows."""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from ..._data import Labels, warn
from ..._data.cluster_labels import ClusterCodes, cluster_codes
from ..._data.times import time_index
from ..._inference.hac import NOT_IN_TIME_ORDER
from .stacks import Batch


class Placement(NamedTuple):
    """Where the members' rows are in the table: ``order[start : start + size]``, for each."""

    order: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    n_rows: int  # of the table
    labels: Labels


def options_by_batch(
    batches: list[Batch], options: dict[str, object], table: Placement
) -> list[dict[str, object]]:
    """`options` for each batch, with its own rows of ``groups``."""
    if options.get("kind") == "hac" or options.get("lags") is not None:
        _warn_if_unsorted(batches, table)
    groups = options.get("groups")
    if groups is None or _is_for_one_member(groups, batches, table.n_rows):
        return [options] * len(batches)
    codes = cluster_codes(groups, table.n_rows, table.labels).codes[:, 0, :]
    return [options | {"groups": _of_batch(codes, batch, table)} for batch in batches]


def _warn_if_unsorted(batches: list[Batch], table: Placement) -> None:
    if (times := time_index(table.labels)) is None:
        return
    ranks = times.factorize(sort=True)[0][None, :]
    for batch in batches:
        own = _of_batch(ranks, batch, table).codes[0]
        steps = np.where((own[:, 1:] < 0) | (own[:, :-1] < 0), 0, np.diff(own))
        if np.any((steps > 0).any(axis=-1) & (steps < 0).any(axis=-1)):
            warn(NOT_IN_TIME_ORDER)
            return


def _is_for_one_member(groups: object, batches: list[Batch], n_rows: int) -> bool:
    """Whether these are labels for the rows of one fit, which all share as in any stack."""
    if isinstance(groups, str) or not isinstance(groups, Sized):
        return False
    return len(groups) != n_rows and all(len(groups) == batch.n_rows for batch in batches)


def _of_batch(codes: np.ndarray, batch: Batch, table: Placement) -> ClusterCodes:
    places = np.arange(batch.width - batch.n_rows, batch.width)
    is_own = places < table.sizes[batch.members, None]
    rows = table.order[np.where(is_own, table.starts[batch.members, None] + places, 0)]
    return ClusterCodes(np.where(is_own, codes[:, rows], -1))
