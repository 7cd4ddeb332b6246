"""Regression on the differences between rows, from which the intercept cancels."""

import math
from dataclasses import replace

from ...._backend import Array, arange, namespace
from ...._core.models import RegressionModel
from ...._core.rows import Rows

_MOST_TERMS, _MOST_ENTRIES = 2_000_000, 20_000_000

Pairs = tuple[Array, Array]  # the first row of each pair, and the second


def check_pairs(title: str, n_rows: int, n_columns: int, has_intercept: bool) -> None:
    """Refuse more rows than an estimator that visits all their pairs can take."""
    per_pair = 1 if has_intercept else 2
    most_pairs = min(_MOST_TERMS, _MOST_ENTRIES // max(n_columns, 1)) // per_pair
    most_rows = (1 + math.isqrt(1 + 8 * most_pairs)) // 2
    if n_rows > most_rows:
        raise ValueError(
            f"{title} works on all pairs of rows, and with {n_columns} columns its limit is "
            f"{most_rows:,} rows, but there are {n_rows:,}. Use gm_regression or "
            "mm_regression, which have no such limit."
        )


def all_pairs(n_rows: int, like: Array) -> Pairs:
    lags = 1 + arange(n_rows // 2, like)
    first, second = lagged_pairs(n_rows, lags)
    count = math.comb(n_rows, 2)  # at the lag n / 2, the second half repeats the first
    return first[:count], second[:count]


def lagged_pairs(n_rows: int, lags: Array) -> Pairs:
    """The pairs ``(i, (i + lag) mod n)``, for one lag after another."""
    xp, rows = namespace(lags), arange(n_rows, lags)
    second = (rows + lags[:, None]) % n_rows
    return xp.reshape(xp.broadcast_to(rows, second.shape), (-1,)), xp.reshape(second, (-1,))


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
    xp, model = namespace(model.columns), without_intercept(model, has_intercept)
    first, second = both(model.columns, pairs)
    parts = [first - second] if has_intercept else [first - second, first + second]
    del first, second
    parts = [x if factors is None else factors * x for x in parts]
    return replace(model, columns=parts[0] if has_intercept else xp.concat(parts, axis=-1))


def without_intercept(model: RegressionModel, has_intercept: bool) -> RegressionModel:
    """The model of the slopes, with no weights."""
    skip = int(has_intercept)
    return RegressionModel(
        model.columns[:, skip:, :], model.transform[:, skip:, skip:], model.noise[:, skip:]
    )
