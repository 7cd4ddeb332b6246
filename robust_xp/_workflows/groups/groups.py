"""One fit for each group of rows."""

from collections.abc import Callable
from typing import overload

import numpy as np

from ..._backend import public
from ..._backend.progress import Progress
from ..._data import Labels, collected_warnings, warn
from ..._data.partition import partition
from ..._results.fit import AnyFit
from ..._results.types import HostFit
from ..._util.types import Groups, HostInput
from .batches import fit_groups, outcome, statuses_of
from .results import GroupFits
from .source import source_of, split_off


@overload
def by_group(
    estimator: Callable[..., HostFit],
    *data: HostInput,
    groups: Groups,
    **options: object,
) -> GroupFits[HostFit]: ...
@overload
def by_group(
    estimator: Callable[..., AnyFit], *data: object, groups: Groups, **options: object
) -> GroupFits[AnyFit]: ...
@public
def by_group(
    estimator: Callable[..., AnyFit], *data: object, groups: Groups, **options: object
) -> GroupFits[AnyFit]:
    """One fit for each group of rows: the fit that the group would get alone.

    Groups of like size are fitted as one stack, so the time and the memory follow the rows. A group
    that is too small, singular or has missing values gets its status, and harms no other. One
    warning names them.

    Parameters
    ----------
    estimator : callable
        A regression or scatter function.
    *data
        Its X, or X and y, with the rows on the first axis. If y is a frame of several responses,
        each group has a fit for each, and the response's name ends the key.
    groups : (n,) labels, a frame of them, or a name
        A frame of several columns gives tuples as keys. A name is that of a column of X, which is
        then no predictor.
    **options
        For the estimator. As in any stack, a missing value makes its group `NON_FINITE` unless
        ``nan_policy="omit"``, which also leaves out rows that have no label.

    Returns
    -------
    GroupFits

    See Also
    --------
    formula : Takes ``by=``.
    rolling : One fit for each window.

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> era = np.where(calls.X[:, 0] < 57, "early", "late")
    >>> result = rx.by_group(rx.lts_regression, calls.X[:14], calls.y[:14], groups=era[:14])
    >>> result.keys
    ['early', 'late']
    >>> result["early"].residuals.shape, result.fits.params.shape
    ((7,), (2, 2))
    """
    data, labels = split_off(data, groups)
    source = source_of(estimator, data, options, own=["groups"])
    omit = source.nan_policy == "omit"
    with collected_warnings() as of_labels:
        parts = partition(labels, source.n_rows, Labels(rows=source.row_labels), omit)
    rows = parts.order
    if source.responses is not None:
        parts = parts.crossed("response", source.responses)
        offsets = np.arange(len(parts.keys)) % source.n_responses * source.n_rows
        rows = parts.order + offsets.repeat(parts.sizes)
    every = np.arange(len(parts.keys))
    with Progress(len(every)) as progress:
        batches, notes = fit_groups(
            source.in_long_form(), every, rows, parts.sizes, parts.describe, progress
        )
    notes = of_labels + notes
    if message := outcome(statuses_of(batches), notes, "groups", parts.describe, source):
        warn(message)
    has_responses = source.responses is not None
    return GroupFits(parts, batches, source.row_labels, None, has_responses, source.n_rows)
