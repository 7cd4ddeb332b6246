"""Which rows each window has: a count of them, a length of time, or all so far."""

import datetime
import re
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

from ..._data import Labels, check_count
from ..._data.frames import as_table, is_frame
from ..._util.extras import require

if TYPE_CHECKING:
    import pandas


class Offset(Protocol):
    """A calendar offset of pandas, such as ``DateOffset(months=6)``."""

    def rollforward(self, dt: datetime.datetime) -> object: ...


Duration: TypeAlias = str | datetime.timedelta | np.timedelta64 | Offset


def is_duration(window: object) -> bool:
    is_offset = hasattr(window, "rollforward")
    return is_offset or isinstance(window, str | datetime.timedelta | np.timedelta64)


def read_times(times: object, rows: "pandas.Index | None", n_rows: int) -> "pandas.Index":
    """The rows' times, in order: `times`, or else the index `rows` or its level of that name."""
    pd = require("pandas", "formula")
    if isinstance(times, str):
        if rows is None or times not in rows.names:
            raise ValueError(f"times={times!r} is no column of X and no level of its index.")
        times = rows.get_level_values(times)
    elif isinstance(times, pd.Series):
        if rows is not None and not times.index.equals(rows):
            raise ValueError("The data and times have different indexes. Align them.")
    elif is_frame(times) and not isinstance(times, pd.Index | pd.api.extensions.ExtensionArray):
        times = as_table(times, "times").to_list()  # which keeps the zone
    index = rows if times is None else pd.Index(times)
    if index is not None and index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        raise ValueError(
            "A window of time needs each row's date or time: give the data an index of them, or "
            "pass times=. Convert text with pandas.to_datetime."
        )
    if len(index) != n_rows:
        raise ValueError(f"X has {n_rows:,} rows, but there are {len(index):,} times.")
    labels = Labels(rows=index)
    if index.hasnans:
        raise ValueError(f"Row {int(index.isna().argmax())} has no time, so it is in no window.")
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        raise ValueError(
            f"Windows need the rows in time order, but {labels.describe_row(row)} is earlier than "
            "the one before it. Sort the table."
        )
    return index


def spans_of_time(times: "pandas.Index", window: object) -> tuple[np.ndarray, np.ndarray]:
    """The first row, and one past the last, of ``(t - window, t]`` for each distinct time t."""
    pd = require("pandas", "formula")
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    stops = last_of_each(times)
    ends = times[stops - 1]
    beginnings = ends - (window if hasattr(window, "rollforward") else _fixed_length(window))
    if not (beginnings < ends).all():
        raise ValueError(f"window must be a positive length of time, not {window!r}.")
    unit = beginnings.unit  # the finer of the times' and the window's
    return np.searchsorted(times.as_unit(unit).asi8, beginnings.asi8, side="right"), stops


def last_of_each(times: "pandas.Index") -> np.ndarray:
    """One past the last row of each distinct time, so that no window splits a tie."""
    return np.append(np.flatnonzero(times[1:] != times[:-1]) + 1, len(times))


def _fixed_length(window: object) -> "pandas.Timedelta":
    pd = require("pandas", "formula")
    refusal = ValueError(
        f"window={window!r} is no fixed length of time, such as '90D' or '12h'. For months or "
        "years, pass pandas.DateOffset(months=6); for a number of rows, an integer."
    )
    if isinstance(window, str):
        if not re.search(r"\d\s*[a-zA-Z]", window):  # pandas would read "90" as nanoseconds
            raise refusal
        window = re.sub(r"(?<=\d)[dw]\b", lambda unit: unit[0].upper(), window)  # as in Polars
    try:
        return pd.Timedelta(window)
    except (ValueError, OverflowError):
        raise refusal from None


def spans_of_rows(
    n_rows: int, window: int | None, times: "pandas.Index | None"
) -> tuple[np.ndarray, np.ndarray]:
    """The last `window` rows at each row, or all rows up to each row or time."""
    if window is not None:
        stops = np.arange(1, n_rows + 1)
        return np.maximum(stops - window, 0), stops
    stops = np.arange(1, n_rows + 1) if times is None else last_of_each(times)
    return np.zeros_like(stops), stops


def chosen_spans(
    starts: np.ndarray, stops: np.ndarray, counted: np.ndarray, min_rows: int, step: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every `step`-th window from the first with `min_rows`, if it has that many too.

    `counted` marks the rows that count, ``(responses, n)``. One response with enough suffices,
    and the third result marks the others, ``(windows, responses)``.
    """
    totals = np.pad(counted.cumsum(axis=1), ((0, 0), (1, 0)))
    by_response = totals[:, stops] - totals[:, starts]
    counts = by_response.max(axis=0)
    if not (is_enough := counts >= check_count("min_rows", min_rows)).any():
        raise ValueError(
            f"No window has min_rows={min_rows:,} rows: the longest has {counts.max():,}. Use a "
            "longer window, or a smaller min_rows."
        )
    chosen = np.arange(is_enough.argmax(), len(stops), step)
    chosen = chosen[is_enough[chosen]]
    return starts[chosen], stops[chosen], min_rows > by_response[:, chosen].T
