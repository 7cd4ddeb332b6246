"""Selection from a stack whose last axis has labels."""

from collections.abc import Hashable
from numbers import Integral

import numpy as np

from .._backend import is_array, is_traced, to_host
from .._data.frames import as_table, is_frame
from .._util.spelling import listed, suggestion


def by_position(index: object, members: tuple[Hashable, ...], n_axes: int) -> object:
    """`index` with positions for labels. Labels on their own apply to the last axis."""
    if isinstance(index, tuple) and not (any(map(_is_label, index)) and index in members):
        *others, last = index or (...,)
        places = _positions(last, members)
        if places is None:
            return index
        is_complete = len(index) == n_axes or any(part is ... for part in others)
        return (*others, places) if is_complete else (*others, ..., places)
    places = _positions(index, members)
    return index if places is None else (..., places)


def places_selected(index: tuple[object, ...], stack: tuple[int, ...]) -> np.ndarray | None:
    """For each fit at `index`, its place on the stack's last axis; None if JAX traces the index."""
    if any(map(is_traced, index)):
        return None
    on_host = tuple(to_host(part) if is_array(part) else part for part in index)
    return np.asarray(np.broadcast_to(np.arange(stack[-1]), stack)[on_host])  # type: ignore[index]


def _is_label(part: object) -> bool:
    is_position = part is None or part is ... or isinstance(part, Integral | np.bool_ | slice)
    return not is_position and isinstance(part, Hashable) and not is_array(part)


def _positions(part: object, members: tuple[Hashable, ...]) -> int | np.ndarray | None:
    """Of one label or of several; None if `part` is an ordinary index."""
    if is_frame(part) or (isinstance(part, np.ndarray) and part.dtype.kind in "OUT"):
        part = part.tolist() if hasattr(part, "tolist") else as_table(part, "index").to_list()
    if isinstance(part, list):
        if not any(map(_is_label, part)):
            return None
        places = {label: j for j, label in enumerate(members)}
        return np.array([places[x] if x in places else _position(x, members) for x in part])
    return _position(part, members) if _is_label(part) and not isinstance(part, range) else None


def _position(label: object, members: tuple[Hashable, ...]) -> int:
    if label not in members:
        hint = suggestion(label, members) or f" They are {listed(members)}."
        raise KeyError(f"There is no response {listed([label])}.{hint}")
    return members.index(label)
