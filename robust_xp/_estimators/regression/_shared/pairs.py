"""Regression on the differences between rows, from which the intercept cancels."""

import math

import numpy as np

from ...._backend import Array, indices, namespace
from ...._core.models import RegressionModel
from ...._core.rows import Rows
from ...._data import Data

_MOST_TERMS, _MOST_ENTRIES = 2_000_000, 20_000_000

Pairs = tuple[Array, Array]  # the first row of each pair, and the second


def checked_terms(data: Data, title: str) -> int:
    """The number of rows in `pair_model`, if that is within the limit."""
    per_pair = 1 if data.fit_intercept else 2
    most_pairs = min(_MOST_TERMS, _MOST_ENTRIES // max(data.n_columns, 1)) // per_pair
    most_rows = (1 + math.isqrt(1 + 8 * most_pairs)) // 2
    if data.n_rows > most_rows:
        raise ValueError(
            f"{title} works on all pairs of rows, and with {data.n_columns} columns its limit is "
            f"{most_rows:,} rows, but there are {data.n_rows:,}. Use gm_regression or "
            "mm_regression, which have no such limit."
        )
    return per_pair * math.comb(data.n_rows, 2)


def all_pairs(n_rows: int, like: Array) -> Pairs:
    first, second = np.triu_indices(n_rows, 1)
    return indices(first, like), indices(second, like)


def both(values: Array, pairs: Pairs) -> tuple[Array, Array]:
    """The `values` ``(..., n)`` of each pair's two rows."""
    xp = namespace(values)
    return xp.take(values, pairs[0], axis=-1), xp.take(values, pairs[1], axis=-1)


def pair_weights(rows: Rows, pairs: Pairs, like: Array) -> Array | None:
    """How many times each pair counts, ``(members, pairs)``; None if all count once."""
    if rows.valid is None:
        return None
    weights = (
        namespace(like).astype(rows.valid, like.dtype) if rows.weights is None else rows.weights
    )
    first, second = both(weights, pairs)
    return first * second


def pair_model(
    model: RegressionModel, has_intercept: bool, pairs: Pairs, factors: Array | None
) -> RegressionModel:
    """The regression on the slopes whose residuals are `factors` times ``r_i - r_j``.

    Without an intercept ``r_i + r_j`` follow, so that the residuals are held to a centre of 0.
    """
    xp, skip = namespace(model.columns), int(has_intercept)
    first, second = both(model.columns[:, skip:, :], pairs)
    parts = [first - second] if has_intercept else [first - second, first + second]
    terms = xp.concat([x if factors is None else factors * x for x in parts], axis=-1)
    return RegressionModel(terms, model.transform[:, skip:, skip:], model.noise[:, skip:])
