"""Linear constraints on coefficients, from a matrix or from text such as "a - 2 * b = 1"."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .._backend import is_array, to_host
from .._data import warn
from .._data.frames import is_frame, read_frame
from .._util.spelling import listed, suggestion

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_UNKNOWN = re.compile(r"[^\s=,;+*/()-]+")
_SYMBOLS = "=,;+-*/()"
_MOST_NESTING = 50

# A symbol, or a linear form: the multiples of the coefficients, and then a constant.
Token = str | np.ndarray


def constraints(
    hypothesis: object, value: object, names: list[str], terms: Mapping[str, Sequence[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and values of independent constraints. `terms` name sets of coefficients."""
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    value = _in_order_of_rows(value, hypothesis)
    hypothesis = _by_label(hypothesis, names)
    if isinstance(hypothesis, list | tuple) and any(isinstance(x, str) for x in hypothesis):
        forms = np.array([form for text in hypothesis for form in _forms(text, names, terms)])
        matrix, stated = forms[:, :-1], -forms[:, -1]
    else:
        matrix, stated = np.atleast_2d(_numbers(hypothesis, "R")), np.zeros(1)
        if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
            raise ValueError(
                f"R needs a row for each constraint and a column for each of the {len(names)} "
                f"coefficients ({listed(names)}), but has the shape {matrix.shape}."
            )
    value = _numbers(value, "value")
    if value.shape not in ((), (1,), matrix.shape[:1]):
        raise ValueError(
            f"value must be one number or {len(matrix)}, but has the shape {value.shape}."
        )
    if np.any(value) and np.any(stated):
        raise ValueError("The text states a value already, so leave value out.")
    sizes = np.abs(matrix).max(axis=0)
    if np.linalg.matrix_rank(matrix / np.where(sizes > 0, sizes, 1)) < len(matrix):
        raise ValueError(
            "A constraint involves no coefficient, or follows from or contradicts the others. "
            "Leave it out. A name that looks like a number needs backticks."
        )
    return matrix, np.broadcast_to(value + stated, matrix.shape[:1])


def _by_label(contrast: object, names: list[str]) -> object:
    """A dict, series or frame, or a list of them, with its entries in the order of `names`."""
    if isinstance(contrast, list | tuple):
        return [_by_label(row, names) for row in contrast]
    if isinstance(contrast, Mapping):
        labels, entries = list(contrast), _numbers(list(contrast.values()), "R").T
    elif is_frame(contrast):
        entries, own = read_frame(contrast, "R")
        if (found := own.columns if entries.ndim == 2 else own.rows) is None:
            return entries
        labels = list(found)
        if entries.ndim == 2 and _is_transposed(labels, own.rows, names):
            labels, entries = list(own.rows), entries.T
    else:
        return contrast
    known = _places(names)
    places = [known.get(str(label)) for label in labels]
    if len(labels) == len(names) and not isinstance(contrast, Mapping):
        if labels == list(range(len(names))) and None in places:  # pandas's default labels
            return entries
        if None in places and all(place in (None, j) for j, place in enumerate(places)):
            warn(f"R's labels are not {listed(names)}, so its entries are read in order.")
            return entries
    if None in places:
        raise _no_such_coefficient(str(labels[places.index(None)]), names)
    if len(set(places)) < len(places) or any(names.count(str(x)) > 1 for x in labels):
        raise ValueError("R's labels must name one coefficient each, once. Or pass an array.")
    matrix = np.zeros((*entries.shape[:-1], len(names)))
    matrix[..., np.array(places, int)] = entries
    return matrix


def _is_transposed(columns: list[object], rows: Iterable[object] | None, names: list[str]) -> bool:
    """Whether a frame names the coefficients in its index, with a constraint in each column."""
    known = _places(names)
    if rows is None or any(str(label) in known for label in columns):
        return False
    return all(isinstance(label, str) and label in known for label in rows)


def _in_order_of_rows(value: object, contrast: object) -> object:
    """A series of values, in the order of a frame of constraints that has the same labels."""
    if not (is_frame(value) and is_frame(contrast)):
        return value
    (values, own), rows = read_frame(value, "value"), read_frame(contrast, "R")[1].rows
    if own.rows is None or rows is None or not rows.is_unique or set(own.rows) != set(rows):
        return value
    return values[own.rows.get_indexer(rows)]


def _places(names: list[str]) -> dict[str, int]:
    known = {name: j for j, name in enumerate(names) if name}
    if names[:1] == ["intercept"]:
        return {"Intercept": 0, "(Intercept)": 0, **known}
    return known


def _no_such_coefficient(word: str, names: list[str]) -> ValueError:
    hint = suggestion(word, names) or f" They are {listed(names, 20)}."
    return ValueError(f"No coefficient is called {word!r}.{hint}")


def _numbers(x: object, name: str) -> np.ndarray:
    try:
        numbers = np.asarray(to_host(x) if is_array(x) else x, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers that are known before any tracing.") from error
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} has a missing or infinite entry.")
    return numbers


def _forms(text: object, names: list[str], terms: Mapping[str, Sequence[int]]) -> list[np.ndarray]:
    """The linear forms that the text sets to 0."""
    if not isinstance(text, str):
        raise TypeError("Give the constraints either all as text or all as numbers.")
    units, whole = np.eye(len(names) + 1), text.strip()
    if names.count(whole) == 1:
        return [units[names.index(whole)]]
    if terms.get(whole):
        return [units[j] for j in terms[whole]]
    tokens, forms = _tokens(text, names)[::-1], list[np.ndarray]()
    while True:
        sides = [_sum(tokens, text, 0)]
        while _took(tokens, "="):
            sides.append(_sum(tokens, text, 0))
        forms += list(-np.diff(sides, axis=0)) or sides
        if not tokens:
            return forms
        if not _took(tokens, ",;"):
            raise _unreadable(text)


def _tokens(text: str, names: list[str]) -> list[Token]:
    units, tokens = np.eye(len(names) + 1), list[Token]()
    known = _places(names)
    spellings = {f"`{name}`": j for name, j in known.items()}
    spellings |= {name: j for name, j in known.items() if not _NUMBER.fullmatch(name)}
    # The longest name wins, and must not stop in the middle of a word.
    longest_first = sorted(spellings, key=len, reverse=True)
    name = re.compile(f"({'|'.join(map(re.escape, longest_first))})(?![\\w.:\\[])")
    rest = text.replace("\n", ";").strip("; ") if not any("\n" in x for x in names) else text
    while rest := rest.lstrip():
        if found := name.match(rest):
            place = spellings[found[0]]
            if names.count(names[place]) > 1:
                raise ValueError(f"Two coefficients are called {names[place]!r}. Use a matrix.")
            tokens.append(units[place])
        elif found := _NUMBER.match(rest):
            tokens.append(units[-1] * float(found[0]))
        elif rest[0] in _SYMBOLS:
            tokens.append(rest[0])
            rest = rest[2 if rest.startswith("==") else 1 :]
            continue
        else:
            raise _no_such_coefficient((_UNKNOWN.findall(rest) or [rest])[0].strip("`"), names)
        rest = rest[found.end() :]
    return tokens


def _took(tokens: list[Token], symbols: str) -> str:
    """Remove and return the next token, the last of the list, if it is one of the symbols."""
    is_next = tokens and isinstance(tokens[-1], str) and tokens[-1] in symbols
    return str(tokens.pop()) if is_next else ""


def _sum(tokens: list[Token], text: str, depth: int) -> np.ndarray:
    total = _product(tokens, text, depth)
    while sign := _took(tokens, "+-"):
        total = total + _product(tokens, text, depth) * (1 if sign == "+" else -1)
    return total


def _product(tokens: list[Token], text: str, depth: int) -> np.ndarray:
    left = _factor(tokens, text, depth)
    # A number right before a name multiplies it, as in "2 a".
    while (symbol := _took(tokens, "*/")) or (
        tokens and not isinstance(tokens[-1], str) and not left[:-1].any()
    ):
        right = _factor(tokens, text, depth)
        if right[:-1].any() and (symbol == "/" or left[:-1].any()):
            raise ValueError(f"{text!r} is not linear in the coefficients.")
        if (symbol == "/" and not right.any()) or not (symbol or right[:-1].any()):
            raise _unreadable(text)
        if symbol == "/":
            left = left / right[-1]
        else:
            left = left[-1] * right if right[:-1].any() else left * right[-1]
    return left


def _factor(tokens: list[Token], text: str, depth: int) -> np.ndarray:
    if depth < _MOST_NESTING and (sign := _took(tokens, "+-")):
        return _factor(tokens, text, depth + 1) * (1 if sign == "+" else -1)
    if depth < _MOST_NESTING and _took(tokens, "("):
        inside = _sum(tokens, text, depth + 1)
        if _took(tokens, ")"):
            return inside
    elif tokens and not isinstance(form := tokens.pop(), str) and np.isfinite(form).all():
        return form
    raise _unreadable(text)


def _unreadable(text: str) -> ValueError:
    return ValueError(f"Cannot read {text!r}. Write constraints such as 'a - 2 * b = 1, c = 0'.")
