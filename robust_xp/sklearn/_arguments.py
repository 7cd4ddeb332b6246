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
from .._data.options import Width, check_size, shape_of
from ._times import counted_in_units

RandomState = int | np.random.RandomState | np.random.Generator | None
FLOATS = [np.float64, np.float32]


def keywords(estimator: BaseEstimator, *without: str) -> dict[str, Any]:
    """An estimator's parameters as its function's keywords."""
    options = estimator.get_params(deep=False)
    seed = options.pop("random_state")
    if not isinstance(seed, Integral | np.random.Generator):
        seed = int(check_random_state(seed).randint(2**31 - 1))
    return {name: value for name, value in options.items() if name not in without} | {"rng": seed}


def validated(
    estimator: BaseEstimator,
    X: ArrayLike,
    *y: ArrayLike,
    width: Width | None = None,
    **options: Any,
) -> Any:
    """scikit-learn's checks of training data, with the name of a column that is not numbers."""
    check_size(shape_of(X), width=width)
    checked = _validated(estimator, X, *y, ensure_min_samples=2, **options)
    estimator._column_labels = _unchecked_labels(estimator, X)
    values = counted_in_units(estimator, checked[0] if y else checked, X, is_new=False)
    return (values, checked[1]) if y else values


def validated_new(estimator: BaseEstimator, X: Any) -> np.ndarray:
    """New rows, read as the training data was."""
    values = _validated(estimator, X, reset=False)
    before, now = getattr(estimator, "_column_labels", None), _unchecked_labels(estimator, X)
    if before and now and before != now and set(before) == set(now):
        raise ValueError(f"The columns of X must be in the order of the fit, {before}.")
    return counted_in_units(estimator, values, X, is_new=True)


def _validated(estimator: BaseEstimator, *data: Any, **options: Any) -> Any:
    named = dict(zip("Xy", data, strict=False))
    for name, value in named.items():
        if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
            raise ValueError(f"{name} has masked values. Drop or impute those rows.")
    try:
        return validate_data(estimator, *data, dtype=FLOATS, **options)
    except (TypeError, ValueError) as error:
        for name, value in named.items():
            try:
                if is_frame(value):
                    read_frame(value, name)
            except TypeError as cause:
                raise ValueError(str(cause)) from error
        raise


def _unchecked_labels(estimator: BaseEstimator, X: Any) -> list[Any] | None:
    """A pandas frame's column labels, if they are not text, which scikit-learn compares itself."""
    is_unchecked = hasattr(X, "iloc") and not hasattr(estimator, "feature_names_in_")
    return list(X.columns) if is_unchecked else None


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
