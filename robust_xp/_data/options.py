"""Checks of keyword options, and the limits on size."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

MAX_ROWS = 100_000_000
MAX_COLUMNS = 500
MAX_SUBSAMPLES = 1_000_000
MAX_SUBSAMPLE_ROWS = 50_000_000  # subsamples times the rows in each


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_share(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def check_breakdown(value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) <= 0.5):
        raise ValueError(f"breakdown must be a number above 0 and at most 0.5, not {value!r}.")
    return float(value)
