"""The times in a table's index."""

from typing import TYPE_CHECKING

from .labels import Labels

if TYPE_CHECKING:
    import pandas

_TIME_TYPES = ("datetime64", "timedelta64", "period", "datetime", "date")  # as pandas infers them


def time_index(labels: Labels) -> "pandas.Index | None":
    """The rows' index if it holds dates, times or periods; or the first level that does."""
    rows = labels.rows
    if rows is None:
        return None
    if rows.nlevels == 1:
        return rows if rows.inferred_type in _TIME_TYPES else None
    for place, level in enumerate(rows.levels):
        if level.inferred_type in _TIME_TYPES:
            return rows.get_level_values(place)
    return None
