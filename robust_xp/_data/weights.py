"""Checks of variance and frequency weights."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np

from .._backend import Array, as_float, is_traced, namespace, numerics, to_host, to_library
from .._backend.gradients import detached
from .conversion import to_array
from .dimensions import matched_dimensions
from .frames import Labelled, as_table, is_frame, read_frame, select
from .labels import Labels
from .options import shape_of

_MOST_COPIES = 1e12  # of one row: a sum of more loses whole rows to rounding
# Fractional frequencies with a mean outside these bounds are shares or survey weights.
_LEAST_MEAN, _MOST_MEAN = 0.9, 10.0
_ADVICE = (
    "Each counts as that many rows. If only their ratios matter, rescale them to a mean of 1; if "
    "they are precisions, pass them as var_weights."
)


def read_weights(
    name: str,
    value: object,
    n_rows: int,
    stack: tuple[int, ...],
    labels: Labels,
    *,
    omit: bool = False,
) -> tuple[Array, tuple[int, ...]]:
    """The weights as floats ``(..., n)``, and the stack that they make with the data's.

    If the caller will `omit` missing values, NaN is let through.
    """
    if isinstance(value, str):
        raise TypeError(f"{name} must hold a weight for each row, such as table[{value!r}].")
    matched_dimensions(labels.dimensions, value, name)
    weights, own = to_array(weights_by_response(name, value, labels.members), name)
    if labels.members is not None and own.columns == labels.members:
        weights = weights.mT
    if weights.ndim >= 2 and weights.shape[-2:] == (n_rows, 1):
        weights = weights[..., 0]
    if weights.shape[-1:] != (n_rows,):
        raise ValueError(
            f"{name} must have a weight for each of the {n_rows:,} rows, on its last axis, but has "
            f"shape {tuple(weights.shape)}."
        )
    if own.rows is not None and labels.rows is not None and not own.rows.equals(labels.rows):
        raise ValueError(
            f"The data and {name} have different indexes, so their rows may not match. Align them, "
            f"or pass {name}.to_numpy() to match rows by position."
        )
    if weights.ndim > 1:
        try:
            stack = np.broadcast_shapes(stack, tuple(weights.shape[:-1]))
        except ValueError:
            shapes = f"the data {stack} and {name} {tuple(weights.shape[:-1])}"
            raise ValueError(f"The stack axes of {shapes} do not broadcast.") from None
    weights = as_float(detached(weights))
    if not omit:
        return _in_range(name, weights, labels), stack
    xp = namespace(weights)
    missing = xp.isnan(weights)
    return xp.where(missing, weights, _in_range(name, missing_as_zero(weights), labels)), stack


def missing_as_zero(weights: Array) -> Array:
    xp = namespace(weights)
    return xp.where(xp.isnan(weights), xp.zeros_like(weights), weights)


def weights_by_response(name: str, value: object, responses: tuple[Hashable, ...] | None) -> object:
    """A frame with a column of weights for each of the `responses`, in their order."""
    if responses is None or not is_frame(value) or shape_of(value)[1:] in ((), (1,)):
        return value
    return Labelled(*read_frame(value, name, responses))


def _in_range(name: str, weights: Array, labels: Labels) -> Array:
    """Bad weights raise; under `jax.jit`, where they cannot, their member has no fit."""
    xp, limit = namespace(weights), _MOST_COPIES if name == "freq_weights" else np.inf
    if is_traced(least := xp.min(weights)):
        is_sound = xp.all((weights >= 0) & (weights < limit), axis=-1, keepdims=True)
        return xp.where(is_sound, weights, 0.0)
    most = float(xp.max(weights))
    if not (float(least) >= 0 and most < limit):
        values = to_host(weights)
        place = np.argwhere(~((values >= 0) & (values < limit)))[0].tolist()
        value, member = values[tuple(place)], f" of member {place[:-1]}" * (len(place) > 1)
        rule = f"below {limit:g}" if limit <= value < np.inf else "finite and not negative"
        raise ValueError(
            f"{name} must be {rule}, but is {value:g} in {labels.describe_row(place[-1])}{member}."
        )
    if most == 0 and weights.ndim == 1:
        raise ValueError(f"{name} is zero in every row, which leaves nothing to fit.")
    return weights


def of_new_rows(value: object, X: Any, rows: Array) -> Array:
    """The variance weights of the `rows` of `X`: a number, one for each, or a column's name."""
    if isinstance(value, str) and is_frame(X):
        (value,) = select(as_table(X, "X"), (value,), "X")
    elif isinstance(value, Real):
        value = np.full(rows.shape[-2], value)
    labels = Labels(rows=X.index if hasattr(X, "iloc") and rows.shape[-2] == len(X) else None)
    weights = read_weights("var_weights", value, rows.shape[-2], (), labels)[0]
    return in_dtype("var_weights", to_library([weights, rows])[0], rows)


def in_dtype(name: str, weights: Array, like: Array) -> Array:
    """The weights in the data's precision."""
    if weights.dtype == like.dtype:
        return weights
    xp = namespace(like)
    with numerics(like):
        cast = xp.astype(weights, like.dtype)
    is_lost = xp.any((cast == xp.inf) | ((cast == 0) & (weights > 0)))
    if not is_traced(is_lost) and bool(is_lost):
        raise ValueError(f"{name} is outside the range of the data's {like.dtype}. Rescale it.")
    return cast


def too_little_weight(total: float, count: int) -> str:
    return f"freq_weights sum to {total:.4g} over {count:,} rows, too few for a fit. {_ADVICE}"


def _mean(weights: Array) -> float:
    xp = namespace(weights)
    return float(xp.sum(weights)) / int(xp.count_nonzero(weights))


def looks_like_counts(weights: Array) -> bool:
    xp = namespace(weights)
    return bool(xp.all(weights == xp.round(weights))) or _LEAST_MEAN <= _mean(weights) <= _MOST_MEAN


def fractions_note(weights: Array) -> list[str]:
    if looks_like_counts(weights):
        return []
    mean = _mean(weights)
    return [
        f"freq_weights are not whole numbers, and their mean is {mean:.3g}, so the fit, its errors "
        f"and its cut-offs are for {mean:.3g} times as many rows as there are. {_ADVICE}"
    ]
