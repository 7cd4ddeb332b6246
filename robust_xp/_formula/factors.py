"""The levels of a factor, and the columns that code them."""

import dataclasses
import datetime
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from numbers import Number
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import encode_contrasts
from formulaic.transforms.contrasts import TreatmentContrasts
from formulaic.utils.sentinels import UNSET

from .._util.spelling import listed, suggestion


class Factor(NamedTuple):
    """A variable that has levels. `is_declared` if the formula says so, with C()."""

    values: pd.Categorical
    contrasts: object = None
    levels: list[Hashable] | None = None
    spans_intercept: bool = True
    is_declared: bool = False


def declare_factor(
    data: object,
    contrasts: object = None,
    *,
    levels: Iterable[Hashable] | None = None,
    spans_intercept: bool = True,
) -> Factor:
    """A formula's C()."""
    values = pd.Categorical(getattr(data, "__wrapped__", data))
    levels = None if levels is None else list(levels)
    return Factor(values, contrasts, levels, spans_intercept, is_declared=True)


def levels_of(factor: Factor, used: np.ndarray) -> list[Hashable]:
    """The levels that the `used` rows have, in their order."""
    categories = factor.values.categories
    seen = categories[np.bincount(factor.values.codes[used], minlength=len(categories)) > 0]
    if factor.levels is None:
        return seen.to_list()
    if factor.contrasts is not None:  # which may have a row for each level that was named
        return factor.levels
    kept = set(match_levels(seen.to_list(), factor.levels))
    return [level for j, level in enumerate(factor.levels) if j in kept]


def codes_of(factor: Factor, levels: list[Hashable], used: np.ndarray, what: str) -> np.ndarray:
    """The place of each `used` row's value among `levels`."""
    categories, codes = factor.values.categories.to_list(), factor.values.codes[used]
    places = np.array(match_levels(categories, levels), int)
    if (places[codes] < 0).any():
        unknown = [categories[j] for j in np.unique(codes) if places[j] < 0]
        problem = "levels that the fit lacks" if what.startswith("Column") else "unknown levels"
        raise ValueError(
            f"{what} has {problem}: {listed(unknown)}.{suggestion(unknown[0], levels)}"
        )
    return places[codes]


def match_levels(values: Sequence[Hashable], levels: Sequence[Hashable]) -> list[int]:
    """The place of each value among `levels`, or -1. 4, 4.0 and "4" find one another."""
    exact = {level: j for j, level in enumerate(levels)}
    places = [exact.get(value, -1) for value in values]
    for key in _as_number, _as_single, _as_time:
        if -1 not in places:
            break
        keys = [key(level) for level in levels]
        counts = Counter(keys)
        known = {x: j for j, x in enumerate(keys) if x is not None and counts[x] == 1}
        for i, value in enumerate(values):
            j = known.get(key(value), -1) if places[i] < 0 else -1
            # Two texts are the same level only if they are equal: "01" is not "1".
            if j >= 0 and not (isinstance(value, str) and isinstance(levels[j], str)):
                places[i] = j
    return places


def coding(
    factor: Factor, levels: list[Hashable], label: str, reduced: bool
) -> tuple[np.ndarray, list[str]]:
    """A matrix with a row for each level, and the names of its columns."""
    names = _level_names(levels)
    contrasts = factor.contrasts
    if contrasts is None:
        template = "{}[T.{}]" if reduced else "{}[{}]"
        matrix = np.eye(len(levels))[:, reduced:]
        return matrix, [template.format(label, name) for name in names[reduced:]]
    if isinstance(contrasts, TreatmentContrasts) and contrasts.base is not UNSET:
        (place,) = match_levels([contrasts.base], levels)
        if place < 0:
            raise ValueError(
                f"The reference of {label} is none of its levels, {listed(levels)}."
                f"{suggestion(contrasts.base, levels)}"
            )
        contrasts = dataclasses.replace(contrasts, base=names[place])
    try:
        encoded = encode_contrasts(
            pd.Series(names, dtype=object), contrasts, levels=names, reduced_rank=reduced
        )
        metadata = encoded.__formulaic_metadata__
        template, fields = metadata.get_format(), metadata.column_names
        matrix = np.asarray(encoded.__wrapped__, float).reshape(len(levels), len(fields))
    except Exception as error:  # the formula may pass any object
        raise ValueError(
            f"The contrasts of {label} do not apply to its levels, {listed(levels)}. "
            f"{type(error).__name__}: {error}"
        ) from error
    return matrix, [template.format(name=label, field=field) for field in fields]


def _level_names(levels: list[Hashable]) -> list[Hashable]:
    days = [x for x in levels if isinstance(x, pd.Timestamp) and x == x.normalize()]
    return [pd.Timestamp(x).date().isoformat() for x in days] if days == levels else levels


def _as_number(value: object) -> float | None:
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return float(value.lower() == "true")
    try:
        number = float(value) if isinstance(value, str | Number) else None  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return number if number is not None and abs(number) < 2**53 else None


def _as_single(value: object) -> float | None:
    """A fraction, as float32 rounds it."""
    number = _as_number(value)
    return None if number is None or number.is_integer() else float(np.float32(number))


def _as_time(value: object) -> Hashable:
    try:
        if isinstance(value, str):
            value = datetime.datetime.fromisoformat(value)
    except ValueError:
        return None
    if isinstance(value, datetime.time):
        return pd.Timedelta(value.replace(tzinfo=None).isoformat())
    if isinstance(value, datetime.timedelta):
        return pd.Timedelta(value)
    if isinstance(value, pd.Period):
        return value.start_time
    return pd.Timestamp(value) if isinstance(value, datetime.date) else None
