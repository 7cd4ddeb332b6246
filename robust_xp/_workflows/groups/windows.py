"""One fit for each window of consecutive rows."""

from collections.abc import Callable
from typing import cast, overload

import numpy as np

from ..._backend import Array, public, to_host
from ..._backend.progress import Progress
from ..._data import Labels, check_count, collected_warnings, warn
from ..._data.options import MAX_ROWS
from ..._data.report import named_members
from ..._results.fit import AnyFit, Fit
from ..._results.types import HostFit
from ..._util.types import HostInput
from .batches import fit_groups, outcome
from .results import RollingFits
from .source import Source, source_of, split_off
from .spans import Duration, chosen_spans, is_duration, read_times, spans_of_rows, spans_of_time
from .stacks import by_response, joined

# Beside its data, a fit keeps residuals, fitted values and weights for each stage.
_NUMBERS_PER_ROW = 8
_MOST_NUMBERS = 2**28  # in a stack of padded windows: 2 GiB of float64


@overload
def rolling(
    estimator: Callable[..., HostFit],
    *data: HostInput,
    window: int | Duration | None,
    step: int = 1,
    min_rows: int | None = None,
    times: object = None,
    **options: object,
) -> RollingFits[HostFit]: ...
@overload
def rolling(
    estimator: Callable[..., AnyFit],
    *data: object,
    window: int | Duration | None,
    step: int = 1,
    min_rows: int | None = None,
    times: object = None,
    **options: object,
) -> RollingFits[AnyFit]: ...
@public
def rolling(
    estimator: Callable[..., AnyFit],
    *data: object,
    window: int | Duration | None,
    step: int = 1,
    min_rows: int | None = None,
    times: object = None,
    **options: object,
) -> RollingFits[AnyFit]:
    """One fit for each window of consecutive rows, computed as a stack.

    Each window keeps a copy of its rows. One that is singular or has missing values gets its
    status, and harms no other.

    Parameters
    ----------
    estimator : callable
        A regression or scatter function.
    *data
        Its X, or X and y, with the rows in order on the first axis. If y is a frame of several
        responses, the stack has an axis for the windows and then one for the responses.
    window : int, str, timedelta, pandas offset or None
        With a number of rows, ``fits[i]`` has the rows from ``i * step`` up to, but not including,
        ``i * step + window``. A length of time, such as "90D", gives the window ``(t - window, t]``
        at each distinct time t. None gives expanding windows, which start at the first row.
    step : int
        Fit every `step`-th window.
    min_rows : int, optional
        Skip windows with fewer rows; under ``nan_policy="omit"``, with fewer complete ones. By
        default a window of rows must be whole, and any other needs ``2 k + 3`` rows, for data of k
        columns in all.
    times : (n,) dates, times or durations, or a name, optional
        Each row's time, if that is not the data's index. A name is that of a level of the index,
        or of a column of X, which is then no predictor.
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
    step = check_count("step", step)
    length = None if window is None or is_duration(window) else check_count("window", window)
    data, times = split_off(data, times, must_exist=False)
    source = source_of(estimator, data, options, own=["window", "step", "min_rows", "times"])
    clock = None
    if times is not None or is_duration(window):
        clock = read_times(times, source.row_labels, source.n_rows)

    is_whole = length is not None and min_rows is None
    if length is not None and is_whole:
        starts, stops = _whole_windows(source, length, step)
        too_few = np.zeros((len(starts), 1), bool)
    else:
        if is_duration(window):
            spans = spans_of_time(clock, window)
        else:
            spans = spans_of_rows(source.n_rows, length, clock)
        least = 2 * source.n_columns + 3 if min_rows is None else min_rows
        starts, stops, too_few = chosen_spans(*spans, source.counted_rows(), least, step)
    labels = Labels(rows=source.row_labels if clock is None else clock)

    def describe(member: int) -> str:
        i, response = divmod(member, source.n_responses)
        text = f"{i} (rows {labels.row_name(starts[i])} to {labels.row_name(stops[i] - 1)})"
        return text if source.responses is None else f"{text} of {source.responses[response]!r}"

    if length is not None and is_whole and source.responses is None:
        with collected_warnings() as notes, named_members(lambda i: f"window {describe(i)}"):
            fits = source.fit_windows(length, step)
    else:
        fits, notes = _fit_padded(source, starts, stops, too_few, describe)
    if message := outcome(to_host(fits.status), notes, "windows", describe, source):
        warn(message)
    fits = fits if source.responses is None else by_response(fits, source.responses)
    bounds = None if is_whole else (tuple(starts.tolist()), tuple(stops.tolist()))
    window = window if length is None else length
    return RollingFits(
        cast(AnyFit, fits), window, step, source.row_labels, bounds, clock, source.n_rows
    )


def _whole_windows(source: Source, window: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    if window > source.n_rows:
        raise ValueError(f"window={window:,} is longer than the data's {source.n_rows:,} rows.")
    starts = np.arange(0, source.n_rows - window + 1, step)
    if len(starts) * window > MAX_ROWS:
        raise ValueError(
            f"{len(starts):,} windows of {window:,} rows are past the limit of {MAX_ROWS:,} rows "
            "in all. Use a larger step, or fit the table in parts."
        )
    return starts, starts + window


def _fit_padded(
    source: Source,
    starts: np.ndarray,
    stops: np.ndarray,
    too_few: np.ndarray,
    describe: Callable[[int], str],
) -> tuple[Fit[Array], list[str]]:
    """The windows as groups that overlap, joined into one stack; and their warnings.

    `too_few` marks the responses that get no fit in a window, ``(windows, responses or 1)``.
    """
    n_fits, width = len(starts) * source.n_responses, int((stops - starts).max())
    n_numbers = n_fits * width * (source.n_columns + _NUMBERS_PER_ROW)
    if n_numbers > _MOST_NUMBERS:
        raise ValueError(
            f"{n_fits:,} fits to windows of up to {width:,} rows would hold {n_numbers:,} numbers, "
            f"past the limit of {_MOST_NUMBERS:,}. Multiply step by "
            f"{n_numbers // _MOST_NUMBERS + 1:,}, or fit the table in parts."
        )
    sizes = (stops - starts).repeat(source.n_responses)
    firsts = (starts[:, None] + source.n_rows * np.arange(source.n_responses)).ravel()
    rows = np.arange(sizes.sum()) + (firsts - (sizes.cumsum() - sizes)).repeat(sizes)
    skipped = np.broadcast_to(too_few, (len(starts), source.n_responses)).ravel()
    with Progress(n_fits) as progress:
        batches, notes = fit_groups(
            source.in_long_form(),
            np.arange(n_fits),
            rows,
            sizes,
            describe,
            progress,
            "window",
            skipped,
        )
    if skipped.any():
        notes.insert(0, "A response is NON_FINITE where it has fewer complete rows than min_rows.")
    return cast(Fit[Array], joined(batches)), notes
