"""Checks of keyword options, and the limits on size."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from .._util.spelling import suggestion

MAX_ROWS = 100_000_000
MAX_COLUMNS = 500
MAX_SUBSAMPLES = 1_000_000
MAX_SUBSAMPLE_ROWS = 50_000_000  # subsamples times the rows in each

# Options with a value for each row. A formula takes a column's name for them, and groups and
# windows cut them up with the data.
WEIGHT_OPTIONS = ("var_weights", "freq_weights")
ROW_OPTIONS = (*WEIGHT_OPTIONS, "groups")


WIDE_ADVICE = "For wide data, see rx.ogk (1,000 columns), rx.mrcd (5,000) and rx.pca (a million)."


class TooLarge(ValueError):
    """Data that is past the limits on size."""


class Width(NamedTuple):
    """The limits of an estimator that takes more columns than rows."""

    most_columns: int
    most_of_both: int  # the rows and the columns may not both be more


def shape_of(value: object) -> tuple[int, ...]:
    """The shape of an array or a frame, or nothing if only a conversion could tell."""
    shape = (len(value),) if isinstance(value, range) else tuple(getattr(value, "shape", ()))
    return () if any(isinstance(size, float) for size in shape) else shape  # Dask's unknown is NaN


def check_size(shape: tuple[int, ...], name: str = "X", width: Width | None = None) -> None:
    """Refuse data of this shape if it is past the limits, which comes before any conversion."""
    n_rows, n_columns = shape[-2:] if len(shape) > 1 else (*shape, 1, 1)[:2]
    most_columns, most_of_both = width or (MAX_COLUMNS, MAX_COLUMNS)
    if n_columns <= most_columns and n_rows <= MAX_ROWS and min(n_rows, n_columns) <= most_of_both:
        return
    limits = f"{MAX_ROWS:,} and {most_columns:,}"
    if most_of_both < most_columns:
        limits += f", and {most_of_both:,} for the lesser of the two"
    advice = f" {WIDE_ADVICE}" if n_columns > MAX_COLUMNS else ""
    raise TooLarge(
        f"{name} has {n_rows:,} rows and {n_columns:,} columns, but the limits are {limits}. "
        f"Sample the rows, or select or combine columns.{advice}"
    )


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}."
            f"{suggestion(value, choices) if isinstance(value, str) else ''}"
        )


def check_count(name: str, value: object, least: int = 1) -> int:
    if (
        isinstance(value, bool | np.timedelta64)
        or not isinstance(value, Integral)
        or int(value) < least
    ):
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_share(name: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def check_breakdown(value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) <= 0.5):
        raise ValueError(f"breakdown must be a number above 0 and at most 0.5, not {value!r}.")
    return float(value)
