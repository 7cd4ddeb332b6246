"""One fit for each window of consecutive rows."""

from collections.abc import Callable
from typing import cast, overload

import numpy as np

from ..._backend import public, to_host
from ..._data import Labels, check_count, collected_warnings, warn
from ..._data.options import MAX_ROWS
from ..._data.report import named_members
from ..._results.fit import AnyFit
from ..._results.types import HostFit
from ..._util.types import HostInput
from .batches import outcome
from .results import RollingFits
from .source import source_of


@overload
def rolling(
    estimator: Callable[..., HostFit],
    *data: HostInput,
    window: int,
    step: int = 1,
    **options: object,
) -> RollingFits[HostFit]: ...
@overload
def rolling(
    estimator: Callable[..., AnyFit], *data: object, window: int, step: int = 1, **options: object
) -> RollingFits[AnyFit]: ...
@public
def rolling(
    estimator: Callable[..., AnyFit], *data: object, window: int, step: int = 1, **options: object
) -> RollingFits[AnyFit]:
    """One fit for each window of consecutive rows, computed as a stack.

    ``fits[i]`` is the fit to the rows from ``i * step`` up to, but not including,
    ``i * step + window``. Only whole windows are fitted, and each keeps a copy of its rows. A
    window that is singular or has missing values gets its status, and harms no other.

    Parameters
    ----------
    estimator : callable
        A regression or scatter function.
    *data
        Its X, or X and y, with the rows in order on the first axis.
    window, step : int
        In rows. All windows together may have 100 million.
    **options
        For the estimator. As in any stack, a missing value makes its windows `NON_FINITE` unless
        ``nan_policy="omit"``.

    Returns
    -------
    RollingFits

    See Also
    --------
    by_group : One fit for each group.

    Examples
    --------
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> result = rx.rolling(rx.mm_regression, stars.X, stars.y, window=30, step=5)
    >>> result.fits.params.shape
    (4, 2)
    """
    window, step = check_count("window", window), check_count("step", step)
    source = source_of(estimator, data, options, own=["window", "step"])
    if window > source.n_rows:
        raise ValueError(f"window={window:,} is longer than the data's {source.n_rows:,} rows.")
    starts = np.arange(0, source.n_rows - window + 1, step)
    if len(starts) * window > MAX_ROWS:
        raise ValueError(
            f"{len(starts):,} windows of {window:,} rows are past the limit of {MAX_ROWS:,} rows "
            "in all. Use a larger step, or fit the table in parts."
        )
    labels = Labels(rows=source.row_labels)

    def describe(i: int) -> str:
        ends = labels.row_name(starts[i]), labels.row_name(starts[i] + window - 1)
        return f"{i} (rows {' to '.join(ends)})"

    with collected_warnings() as notes, named_members(lambda i: f"window {describe(i)}"):
        fits = source.fit_windows(window, step)
    omit = source.nan_policy == "omit"
    if message := outcome(to_host(fits.status), notes, "windows", describe, omit):
        warn(message)
    return RollingFits(cast(AnyFit, fits), window, step, labels.rows)
