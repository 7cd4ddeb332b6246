"""Checks shared by the bias computations."""

from numbers import Real
from typing import Any

import numpy as np

from .._data import check_count
from .._data.options import MAX_COLUMNS


def check_dim(dim: Any, least: int) -> int:
    if check_count("dim", dim, least) > MAX_COLUMNS:
        raise ValueError(f"dim must be at most {MAX_COLUMNS}, not {dim}.")
    return int(dim)


def check_positive(name: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be a positive finite number, not {value!r}.")
    return float(value)


def check_numbers(name: str, value: object) -> np.ndarray:
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {numbers.dtype}.")
    if np.isnan(numbers).any() or np.ma.is_masked(value):
        raise ValueError(f"{name} has a missing value.")
    return numbers.astype(float)


def check_epsilon(value: object) -> np.ndarray:
    epsilon = check_numbers("epsilon", value)
    outside = (epsilon < 0) | (epsilon >= 0.5)
    if outside.any():
        raise ValueError(
            "epsilon, the share of contamination, must be at least 0 and below 0.5, not "
            f"{epsilon[outside][0]:g}."
        )
    return epsilon
