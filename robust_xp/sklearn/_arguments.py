"""From an estimator's parameters and validated data to the arguments of its function."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from .._data import Labels
from .._data.frames import Labelled, as_table, check_alignment, is_frame, read_frame

RandomState = int | np.random.RandomState | np.random.Generator | None
FLOATS = [np.float64, np.float32]


def keywords(estimator: BaseEstimator, *without: str) -> dict[str, Any]:
    """An estimator's parameters as its function's keywords."""
    options = estimator.get_params(deep=False)
    seed = options.pop("random_state")
    if not isinstance(seed, Integral | np.random.Generator):
        seed = int(check_random_state(seed).randint(2**31 - 1))
    return {name: value for name, value in options.items() if name not in without} | {"rng": seed}


def validated(estimator: BaseEstimator, X: ArrayLike, *y: ArrayLike, **options: Any) -> Any:
    """scikit-learn's checks of training data, with the name of a column that is not numbers."""
    try:
        return validate_data(estimator, X, *y, dtype=FLOATS, ensure_min_samples=2, **options)
    except (TypeError, ValueError) as error:
        if is_frame(X):
            try:
                read_frame(X, "X")
            except TypeError as cause:
                raise ValueError(str(cause)) from error
        raise


def check_order(X: Any, y: Any) -> None:
    """Refuse a y with the rows of X in another order.

    Other differences pass, since a step of a pipeline may give X a new index.
    """
    if not all(hasattr(data, "iloc") for data in (X, y)):
        return
    rows, others = X.index, y.index
    if rows.nlevels == others.nlevels and rows.isin(others).all() and others.isin(rows).all():
        check_alignment(Labels(rows=rows), Labels(rows=others))


def named(estimator: BaseEstimator, values: np.ndarray, original: Any) -> Labelled:
    """Validated `values` with the names of the frame they came from, for messages and tables."""
    names, rows = getattr(estimator, "feature_names_in_", None), None
    if is_frame(original):
        rows = getattr(as_table(original, "X").to_native(), "index", None)
    return Labelled(values, Labels(columns=None if names is None else tuple(names), rows=rows))
