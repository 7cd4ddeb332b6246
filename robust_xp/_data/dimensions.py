"""The named dimensions of xarray's arrays, which must agree with what their positions mean."""

import re
import sys
from collections.abc import Hashable
from typing import Any, TypeAlias

from .warning import warn

# A dimension's name, its place, its coordinate or None, and the argument that has it. A fit keeps
# that of its columns, so this is plain data.
Dimension: TypeAlias = tuple[Hashable, int, Any, str]
Dimensions: TypeAlias = tuple[Dimension, ...]

ROWS, COLUMNS = 0, 1  # places; those of a stack's axes are negative
_UNNAMED = re.compile(r"dim_\d+")  # xarray's names for dimensions that were given none


def matched_dimensions(
    known: Dimensions, value: object, name: str, has_columns: bool = False
) -> Dimensions:
    """The `known` dimensions and those of the argument `name`, which may not contradict them.

    Its last axis is its columns if it `has_columns` or is a single column, and otherwise its rows.
    """
    xarray = sys.modules.get("xarray")
    if xarray is None or not isinstance(value, xarray.DataArray | xarray.Variable):
        return known
    is_one_column = value.ndim > 1 and value.shape[-1] == 1
    last = COLUMNS if has_columns or is_one_column else ROWS
    indexes = getattr(value, "indexes", {})
    new = tuple(
        (dim, place, indexes.get(dim), name)
        for place, dim in enumerate(value.dims, last + 1 - value.ndim)
        if not _UNNAMED.fullmatch(str(dim))
    )
    pairs = [(first, second) for first in known for second in new if first[0] == second[0]]
    for pair in pairs:
        _check_places(*pair)
    for pair in pairs:
        _check_coordinates(*pair)
    return known + new


def of_columns(dimensions: Dimensions) -> Dimensions:
    """What new rows must agree with."""
    return tuple(
        (dim, place, index, "the fit's X")
        for dim, place, index, owner in dimensions
        if (place, owner) == (COLUMNS, "X")
    )


def _check_places(first: Dimension, second: Dimension) -> None:
    (dim, place, _, owner), (_, other_place, _, other) = first, second
    if place != other_place:
        raise ValueError(
            f"The dimension {dim!r} is {_role(place)} of {owner}, but {_role(other_place)} of "
            f"{other}. Axes are paired by position: X is (..., rows, columns), and y and weights "
            "are (..., rows). Transpose the arrays, or use rx.along_dim, which pairs them by name."
        )


def _role(place: int) -> str:
    return {ROWS: "the rows", COLUMNS: "the columns"}.get(place, f"stack axis {place}")


def _check_coordinates(first: Dimension, second: Dimension) -> None:
    """Shifted coordinates may be meant, as in a regression on lagged values; shuffled are not."""
    (dim, _, a, owner), (_, _, b, other) = first, second
    if a is None or b is None or len(a) != len(b) or a.equals(b):
        return
    subject = f"The coordinates of {dim!r} in {owner} and in {other}"
    if a.isin(b).all() and b.isin(a).all():
        raise ValueError(
            f"{subject} are in different orders. Put them in one order, or pass {other}.values to "
            "pair them by position."
        )
    warn(f"{subject} differ, and are paired by position. If that is meant, pass {other}.values.")
