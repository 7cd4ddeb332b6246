"""Groups of like size, fitted together, and the one warning about all of them."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._backend import to_host
from ..._backend.progress import Progress
from ..._data import collected_warnings
from ..._data.options import WEIGHT_OPTIONS
from ..._data.report import named_members
from ..._util.status import Status
from .source import Source
from .stacks import Batch

_MOST_PADDING = 2  # a member of a batch has more than 1 / this of the longest one's rows
# With this many more rows than columns, any estimator takes a stack and gives each its status.
SPARE_ROWS = 3
_MOST_NAMED = 10
_MOST_NOTES = 4


def fit_groups(
    source: Source,
    groups: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
    describe: Callable[[int], str],
    progress: Progress,
    what: str = "group",
    skipped: np.ndarray | None = None,
) -> tuple[list[Batch], list[str]]:
    """The fits of `groups`, and their warnings. `rows` has each one's `sizes` rows in turn.

    Messages call a group `what`. Those that are marked as `skipped` get no fit.
    """
    starts = sizes.cumsum() - sizes
    lengths = sizes if skipped is None else np.where(skipped, 0, sizes)
    if source.nan_policy != "omit" and source.missing.any():
        # Padding makes the estimator omit rows, so a missing value propagates by taking them all.
        lengths = np.where(np.logical_or.reduceat(source.missing[rows], starts), 0, lengths)

    def fit(chosen: np.ndarray, width: int) -> Batch:
        places = np.arange(width)
        blank = places >= lengths[chosen, None]
        cells = rows[starts[chosen, None] + np.minimum(places, sizes[chosen, None] - 1)]
        with named_members(lambda member: f"{what} {describe(groups[chosen[member]])}"):
            return Batch(groups[chosen], source.fit(cells, blank if blank.any() else None), width)

    batches: list[Batch] = []
    with collected_warnings() as notes:
        for chosen, width in _classes(sizes, source):
            progress.ceiling += len(chosen)
            while True:
                try:
                    batches.append(fit(chosen, width))
                    break
                except ValueError:
                    # The options served a longer batch, so this one is too short for the estimator.
                    if not batches or width >= batches[0].width:
                        raise
                    width = min(2 * width, batches[0].width)
    return batches, notes


def _classes(sizes: np.ndarray, source: Source) -> Iterator[tuple[np.ndarray, int]]:
    """Sets of groups and the width to pad them to, the widest first."""
    widths = np.maximum(sizes, source.n_columns + SPARE_ROWS * source.can_omit)
    while width := int(widths.max()):
        chosen = np.flatnonzero(
            _MOST_PADDING * widths > width if source.can_omit else widths == width
        )
        widths[chosen] = 0
        yield chosen, width


def statuses_of(batches: Sequence[Batch]) -> np.ndarray:
    statuses = np.empty(sum(len(batch.members) for batch in batches), int)
    for batch in batches:
        statuses[batch.members] = to_host(batch.fits.status)
    return statuses


def outcome(
    statuses: np.ndarray,
    notes: list[str],
    what: str,
    describe: Callable[[int], str],
    source: Source,
) -> str:
    """What to say of all the `what`, such as "groups", given the `notes` of their batches."""
    notes = list(dict.fromkeys(notes))[:_MOST_NOTES]
    if not statuses.any():
        return " ".join(notes)
    lists = []
    for code in np.unique(statuses[statuses != Status.OK]):
        members = np.flatnonzero(statuses == code)
        more = f" and {members.size - _MOST_NAMED:,} more" * (members.size > _MOST_NAMED)
        lists.append(
            f"{Status(code).name}: {', '.join(map(describe, members[:_MOST_NAMED]))}{more}."
        )
    if (statuses == Status.NON_FINITE).any():
        notes.append(f"One that is NON_FINITE {', or '.join(_why_not_finite(source))}.")
    count = f"{np.count_nonzero(statuses):,} of {statuses.size:,} {what} are not OK."
    return " ".join([count, *lists, *notes])


def _why_not_finite(source: Source) -> list[str]:
    """The causes that this table allows."""
    causes, omit = [], source.nan_policy == "omit"
    if source.missing.any():
        skipped = "has missing values, which nan_policy='omit' skips"
        causes.append("has no complete row" if omit else skipped)
    for name in WEIGHT_OPTIONS:
        if name in source.row_options and not (to_host(source.row_options[name]) > 0).all():
            causes.append(f"has {name} that are all {'0 or missing' if omit else '0'}")
    return [*causes, "has a result past its dtype's range"]
