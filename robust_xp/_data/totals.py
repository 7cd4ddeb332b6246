"""A spreadsheet's row of totals, which a file's reader takes for one more observation."""

from collections.abc import Sequence

import numpy as np

_ROUNDING = 1e-4  # of a total that was added up before its parts were rounded
_LEAST_ROWS = 8  # with fewer, small integers add up by chance
_ROWS_GLANCED_AT = 32


def totals_note(columns: Sequence[np.ndarray]) -> list[str]:
    """A note if the last value is the sum of the others in at least two of the `columns`."""
    if sum(map(_ends_with_its_sum, columns)) < 2:
        return []
    return [
        "The last row is the sum of the rows above it. If it is a row of totals, drop it: it is "
        "fitted as an observation."
    ]


def _ends_with_its_sum(values: np.ndarray) -> bool:
    if len(values) < _LEAST_ROWS:
        return False
    last = float(values[-1])
    if any(abs(x) >= abs(last) for x in values[:-1][:_ROWS_GLANCED_AT].tolist()):
        return False
    with np.errstate(all="ignore"):
        return abs(float(np.nansum(values[:-1], dtype=float)) - last) < _ROUNDING * abs(last)
