"""From an estimator's parameters and validated data to the arguments of its function."""

import math
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state, get_tags
from sklearn.utils.validation import validate_data

from .._backend import Array
from .._data import Labels
from .._data.frames import Labelled, as_table, check_alignment, is_frame, read_frame
from .._data.options import Width, check_size, shape_of
from .._formula.aliases import aliased_columns
from ._times import counted_in_units

RandomState = int | np.random.RandomState | np.random.Generator | None
FLOATS = [np.float64, np.float32]
_MOST_DENSE = 250_000_000  # entries, or 2 GB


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
    **options: object,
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


def _validated(estimator: BaseEstimator, *data: object, **options: object) -> Any:
    named = dict(zip("Xy", data, strict=False))
    for name, value in named.items():
        if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
            raise ValueError(f"{name} has masked values. Drop or impute those rows.")
    if sparse.issparse(data[0]) and get_tags(estimator).input_tags.sparse:
        data = _dense(data[0]), *data[1:]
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


def _dense(X: "sparse.sparray") -> np.ndarray:
    check_size(X.shape)
    if math.prod(X.shape) > _MOST_DENSE:
        raise ValueError(
            f"X is sparse, with shape {X.shape}, and the limit for making it dense is "
            f"{_MOST_DENSE:,} entries. Sample the rows, or combine rare levels."
        )
    return X.toarray()


def _unchecked_labels(estimator: BaseEstimator, X: Any) -> list[Any] | None:
    """A pandas frame's column labels, if they are not text, which scikit-learn compares itself."""
    is_unchecked = hasattr(X, "iloc") and not hasattr(estimator, "feature_names_in_")
    return list(X.columns) if is_unchecked else None


def check_order(X: Any, y: Any, name: str = "y") -> None:
    """Refuse a y with the rows of X in another order.

    Other differences pass, since a step of a pipeline may give X a new index.
    """
    if not all(hasattr(data, "iloc") for data in (X, y)):
        return
    rows, others = X.index, y.index
    if rows.nlevels == others.nlevels and rows.isin(others).all() and others.isin(rows).all():
        check_alignment(Labels(rows=rows), Labels(rows=others), name)


def named(estimator: BaseEstimator, values: np.ndarray, original: object) -> Array:
    """Validated `values` with the names of the frame they came from, for messages and tables."""
    names, rows = getattr(estimator, "feature_names_in_", None), None
    if is_frame(original):
        rows = getattr(as_table(original, "X").to_native(), "index", None)
    return Labelled(values, Labels(columns=None if names is None else tuple(names), rows=rows))


def some_columns(X: Labelled, kept: np.ndarray) -> Labelled:
    """The columns of a mask, under the names that they had among all."""
    if kept.all():
        return X
    names = X.labels.columns or X.labels.column_names(kept.size)
    return Labelled(X.values[:, kept], Labels(tuple(compress(names, kept)), rows=X.labels.rows))


def independent_columns(X: np.ndarray, copies: np.ndarray, has_intercept: bool) -> np.ndarray:
    """A mask of the columns that earlier ones do not determine, in the rows with weight."""
    X = X if copies.all() else X[copies > 0]
    # A spline basis may have been computed in float32, and widened beside other columns.
    coarse = [X.dtype == np.float32 or _is_single_basis(column) for column in X.T]
    aliased = aliased_columns(X.astype(float, copy=False), has_intercept, np.array(coarse))
    return ~np.isin(np.arange(X.shape[1]), aliased)


def _is_single_basis(column: np.ndarray) -> bool:
    return 0 <= column.min() <= column.max() <= 1 and np.array_equal(column, np.float32(column))
