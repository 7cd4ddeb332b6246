"""Users' names and values in messages."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

_LONGEST_VALUE = 60  # characters


def suggestion(wrong: Any, known: Iterable[Any]) -> str:
    """A sentence, after a space, with the name that is nearest to `wrong`; or nothing."""
    if not isinstance(wrong, str):
        return next((f" Did you mean {x!r}?" for x in known if x == str(wrong)), "")
    folded = {str(name).strip().casefold(): name for name in known}
    nearest = difflib.get_close_matches(wrong.strip().casefold(), folded, n=1)
    return f" Did you mean {_shown(folded[nearest[0]])}?" if nearest else ""


def listed(values: Iterable[Any], most: int = 5) -> str:
    """The first few of `values`, and how many more there are."""
    values = list(values)
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(_shown, values[:most])) + more


def _shown(value: Any) -> str:
    if isinstance(value, np.number | np.str_ | np.bool_):
        value = value.item()
    if isinstance(value, tuple):
        return f"({', '.join(map(_shown, value))})"
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
