"""scikit-learn's `sample_weight`, as frequency weights."""

import numpy as np

from .._backend import median, value_at_weight
from .._data import Labels
from .._data.weights import looks_like_counts, read_weights
from ._arguments import check_order


def frequencies(sample_weight: object, X: object, n_rows: int) -> np.ndarray | None:
    """The checked weights. Shares, such as boosting gives, are brought to a mean of 1."""
    if sample_weight is None:
        return None
    check_order(X, sample_weight, "sample_weight")
    if np.ndim(given := np.asarray(sample_weight)) == 0:
        sample_weight = np.full(n_rows, given)
    elif given.ndim > 1:
        raise ValueError(f"sample_weight must have one axis, but has shape {given.shape}.")
    weights = read_weights("sample_weight", sample_weight, n_rows, (), Labels())[0].astype(float)
    return weights if looks_like_counts(weights) else weights / weights[weights > 0].mean()


def copies_of(weights: np.ndarray | None, n_rows: int) -> np.ndarray:
    return np.ones(n_rows) if weights is None else weights


def weighted_median(values: np.ndarray, copies: np.ndarray) -> float:
    return float(median(values[None, :].astype(float), None, copies[None, :])[0])


def weighted_quantile(values: np.ndarray, copies: np.ndarray, share: float) -> float:
    """`numpy.quantile` of the repeated values."""
    rank, part = divmod(share * (copies.sum() - 1), 1)
    low, high = (
        value_at_weight(values[None, :].astype(float), copies[None, :], np.array([rank + step]))[0]
        for step in (0.5, 1.5)
    )
    return float(low + part * (high - low))
