"""The sensitivity curve: what added rows do to an estimate from a finite sample."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array, namespace, public
from .._data import check_count, to_arrays
from .._data.frames import check_alignment, is_frame, read_frame
from .._data.options import shape_of
from .._results.regression import RegressionFit
from .._results.scatter import ScatterFit

MAX_VALUES = 500_000_000  # in the stack of contaminated data sets


@public
def sensitivity_curve(
    estimator: Callable[..., object],
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    X0: ArrayLike,
    y0: ArrayLike | None = None,
    copies: int = 1,
    statistic: str | Callable[[Any], Array] | None = None,
) -> Array:
    """How an estimate changes when a point is added to the data, for each of many points.

    It is ``(T(data and copies of the point) - T(data)) / epsilon``, where epsilon is the copies'
    share of all rows. For one copy and many rows it approaches the influence function. All points
    are fitted in one stacked call.

    Parameters
    ----------
    estimator : callable
        Takes a stack as ``estimator(X)`` or ``estimator(X, y)``. Bind its options with
        `functools.partial`.
    X : (..., n, p) array
        The data, or a regression's predictors.
    y : (..., n) array, optional
        A regression's response.
    X0 : array of shape (..., p)
        The points to add. If `X` is 1-D, `X0` has no last axis either: each value is a point.
    y0 : array, for regression
        Their responses, which broadcast with the points.
    copies : int
        How many times each point is added.
    statistic : str or callable, optional
        T, as an attribute or a function of the fit. The default is `params` for a regression,
        `location` for a scatter fit, and otherwise whatever the estimator returns.

    Returns
    -------
    array
        The points' axes, then the axes of T for the data alone. It is in the library of `X`.

    Examples
    --------
    A response near the line moves an MM fit's slope, and a distant one hardly does:

    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> change = rx.bias.sensitivity_curve(
    ...     rx.mm_regression, calls.X, calls.y, X0=[80], y0=[3.9, 30], statistic="coef"
    ... )
    >>> change.round(2)
    array([[0.14],
           [0.  ]])
    """
    copies = check_count("copies", copies)
    if (y is None) != (y0 is None):
        raise ValueError("Pass both y and y0 for a regression, and neither for scatter.")
    _check_values(max(math.prod(shape_of(x)) for x in (X, y, X0, y0)))  # before any conversion
    data, points = _arrays(X, y, X0, y0)
    xp, (n_rows, n_columns) = namespace(data[0]), data[0].shape[-2:]
    tails = [(n_columns,), ()][: len(data)]
    stack = _common_axes("X and y", data, [2, 1])
    grid = _common_axes("X0 and y0", points, [1, 0])
    if 0 in grid:
        raise ValueError(f"There are no points to add: their shape is {grid}.")
    _check_values(math.prod((*grid, *stack, n_rows + copies, n_columns + len(data) - 1)))

    def contaminated(rows: Array, point: Array, tail: tuple[int, ...]) -> Array:
        point = xp.broadcast_to(point, (*grid, *tail))
        point = xp.reshape(point, (*grid, *(1,) * (len(stack) + 1), *tail))
        parts = [(rows, n_rows), (point, copies)]
        blocks = [xp.broadcast_to(part, (*grid, *stack, count, *tail)) for part, count in parts]
        return xp.concat(blocks, axis=-1 - len(tail))

    fit = estimator(*data)
    read = _reader(statistic, fit)
    before = read(fit)
    after = read(estimator(*map(contaminated, data, points, tails)))
    if np.shape(after) != (*grid, *np.shape(before)):
        raise ValueError(
            f"The statistic has shape {tuple(np.shape(before))} for the data, but "
            f"{tuple(np.shape(after))} for a stack of {grid} such data sets. The estimator and the "
            "statistic must treat leading axes as a stack."
        )
    return (after - before) * ((n_rows + copies) / copies)


def _check_values(count: int) -> None:
    if count > MAX_VALUES:
        raise ValueError(
            f"The contaminated data sets would hold at least {count:,} values, but the limit is "
            f"{MAX_VALUES:,}. Pass the points in several calls."
        )


def _arrays(
    X: Array, y: Array | None, X0: Array, y0: Array | None
) -> tuple[list[Array], list[Array]]:
    """``[X, y]`` and ``[X0, y0]`` in one library, without the responses if there are none."""
    responses = {} if y is None else {"y": y, "y0": y0}
    (rows, points, *rest), labels = to_arrays(X=X, X0=X0, **responses)
    if rows.ndim == 0:
        raise ValueError("X must have at least one axis, but is a single number.")
    if rows.ndim == 1:
        rows, points = rows[:, None], points[..., None]
    elif is_frame(X0) and points.ndim == 2 and labels[0].columns is not None:
        by_name = read_frame(X0, "X0", labels[0].columns)[0]
        points = by_name.astype(points.dtype)
    if points.shape[-1:] != rows.shape[-1:]:
        raise ValueError(
            f"X has {rows.shape[-1]} columns, so X0 must be (..., {rows.shape[-1]}), but it has "
            f"shape {tuple(points.shape)}."
        )
    if not rest:
        return [rows], [points]
    check_alignment(labels[0], labels[2])
    response, added = rest
    if response.shape[-2:] == (rows.shape[-2], 1):
        response = response[..., 0]
    if response.shape[-1:] != rows.shape[-2:-1]:
        raise ValueError(f"X has {rows.shape[-2]} rows, but y has shape {tuple(response.shape)}.")
    return [rows, response], [points, added]


def _common_axes(names: str, arrays: list[Array], trailing: list[int]) -> tuple[int, ...]:
    shapes = [tuple(x.shape[: x.ndim - k]) for x, k in zip(arrays, trailing, strict=False)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The leading axes of {names}, {shapes[0]} and {shapes[1]}, do not broadcast."
        ) from None


def _reader(statistic: str | Callable[[Any], Array] | None, fit: object) -> Callable[[Any], Array]:
    if statistic is None:
        if not isinstance(fit, RegressionFit | ScatterFit):
            return lambda value: value
        statistic = "params" if isinstance(fit, RegressionFit) else "location"
    return operator.attrgetter(statistic) if isinstance(statistic, str) else statistic
