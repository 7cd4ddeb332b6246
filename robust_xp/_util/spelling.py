"""Users' names and values in messages."""

import difflib
import re
from collections.abc import Iterable

import numpy as np

_LONGEST_VALUE = 60  # characters


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """A sentence, after a space, with the name that is nearest to `wrong`; or nothing."""
    if not isinstance(wrong, str):
        return next((f" Did you mean {x!r}?" for x in known if x == str(wrong)), "")
    folded = {str(name).strip().casefold(): name for name in known}
    nearest = difflib.get_close_matches(wrong.strip().casefold(), folded, n=1)
    return f" Did you mean {_shown(folded[nearest[0]])}?" if nearest else ""


def missing_column(name: object, columns: Iterable[object]) -> str:
    """A sentence, after a space, that helps to find a column which a table lacks."""
    columns = list(columns)
    if any(str(name) in re.split(r"\s*[;,|\t]\s*", str(x))[len(columns) > 1 :] for x in columns):
        return f" It has {listed(columns)}: was the file read with the wrong separator?"
    hint = suggestion(name, columns) or f" It has {listed(columns, 20)}."
    is_unnamed = re.compile(r"Unnamed: \d+|_duplicated_\d+").fullmatch
    if any(is_unnamed(str(x)) for x in columns[1:]):
        hint += " Does the file have lines above its header?"
    return hint


def listed(values: Iterable[object], most: int = 5) -> str:
    """The first few of `values`, and how many more there are."""
    values = list(values)
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(_shown, values[:most])) + more


def _shown(value: object) -> str:
    if isinstance(value, np.number | np.str_ | np.bool_):
        value = value.item()
    if isinstance(value, tuple):
        return f"({', '.join(map(_shown, value))})"
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
