"""From an estimator's parameters and validated data to the arguments of its function."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from .._data import Labels
from .._data.frames import Labelled, as_table, is_frame

FLOATS = [np.float64, np.float32]


def keywords(estimator: BaseEstimator, *without: str) -> dict[str, Any]:
    """An estimator's parameters as its function's keywords."""
    options = estimator.get_params(deep=False)
    seed = options.pop("random_state")
    if not isinstance(seed, Integral | np.random.Generator):
        seed = int(check_random_state(seed).randint(2**31 - 1))
    return {name: value for name, value in options.items() if name not in without} | {"rng": seed}


def named(estimator: BaseEstimator, values: np.ndarray, original: Any) -> Labelled:
    """Validated `values` with the names of the frame they came from, for messages and tables."""
    names, rows = getattr(estimator, "feature_names_in_", None), None
    if is_frame(original):
        rows = getattr(as_table(original, "X").to_native(), "index", None)
    return Labelled(values, Labels(columns=None if names is None else tuple(names), rows=rows))
