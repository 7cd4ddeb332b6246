"""Robust scales of one variable."""

import math
from collections.abc import Callable
from numbers import Integral

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike

from .._backend import (
    Array,
    clamp,
    full,
    is_traced,
    map_members,
    namespace,
    public,
    to_host,
    to_library,
    tree_map,
)
from .._core import scales
from .._core.criteria import Criterion, MScale
from .._core.rows import weight_of
from .._data import Labels, check_breakdown, check_choice, to_arrays, warn
from .._data.conversion import to_array
from .._data.frames import check_alignment
from .._data.options import check_size, shape_of
from .._data.weights import in_dtype, missing_as_zero, read_weights, weights_by_response
from .._gradients import ScaleSystem
from .._losses import Loss, resolve_loss
from .._record.estimator import Estimator
from .._util.types import Input, LossName, NanPolicy, T
from ..tuning import tuning_constant

_Members = tuple[Array, Array | None]  # the values, and any frequency weights
_Axis = int | tuple[int, ...] | None


class _Default(int):
    """An axis that the caller did not choose, and so may not mean."""


_LAST = _Default(-1)
_FARTHEST = 1e15  # in units: every bounded loss is flat out here, and the square fits float32


@public
def m_scale(
    x: Input[T],
    *,
    axis: _Axis = _LAST,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
) -> T:
    """The M-estimate of scale about zero: the s that solves ``mean(rho(x / s)) = breakdown``.

    It estimates the standard deviation of normal data. It is 0 if no more than a share `breakdown`
    of the values differ from zero.

    Parameters
    ----------
    x : (..., n) array
        The values.
    axis : int, tuple of int or None
        The axis along which the scale is taken: 0 for each column of a table, and None for all
        values together. The default is the last.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad values that the scale withstands, up to 0.5.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What NaN and inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each value counts: in the shape of `x`, or one for each place on `axis`.

    Returns
    -------
    (...) array

    See Also
    --------
    s_regression : The regression that minimises it.
    tuning_constant : The constant that makes it consistent.

    References
    ----------
    Rousseeuw, P. and Yohai, V. (1984). Robust regression by means of S-estimators. In *Robust and
    Nonlinear Time Series Analysis*, 256-272.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(float(rx.m_scale([-1.0, 0.5, 0.2, -0.7, 1000.0])), 3)
    1.061
    """
    loss, breakdown = resolve_loss(loss, bounded=True), check_breakdown(breakdown)
    return _along_axis(_solve, x, axis, nan_policy, freq_weights, loss=loss, breakdown=breakdown)


@public
def qn(x: Input[T], *, axis: _Axis = _LAST, nan_policy: NanPolicy | None = None) -> T:
    """The Qn scale: ``2.219 c`` times the k-th smallest of ``|x[i] - x[j]|`` over all pairs.

    Here ``k = h (h - 1) / 2`` with ``h = n // 2 + 1``, and c corrects for small samples as R's
    ``Qn`` does. It estimates the standard deviation of normal data with 82% efficiency and 50%
    breakdown, and needs no centre. It is 0 once k pairs are tied, as with a few distinct values.

    Parameters
    ----------
    x : (..., n) array
        The values.
    axis : int, tuple of int or None
        The axis along which the scale is taken: 0 for each column of a table, and None for all
        values together. The default is the last.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What NaN and inf do. By default one data set raises, and a stack propagates.

    Returns
    -------
    (...) array

    See Also
    --------
    sn : Less efficient, with less bias under contamination.
    tau_scale : As efficient, and quicker.

    References
    ----------
    Rousseeuw, P. J. and Croux, C. (1993). Alternatives to the median absolute deviation. *Journal
    of the American Statistical Association* 88, 1273-1283.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(float(rx.qn([1, 2, 4, 8, 9, 3000])), 3)
    6.793
    """
    return _along_axis(_explicit, x, axis, nan_policy, scale=scales.qn)


@public
def sn(x: Input[T], *, axis: _Axis = _LAST, nan_policy: NanPolicy | None = None) -> T:
    """The Sn scale: ``1.1926 c lomed_i himed_j |x[i] - x[j]|``, of low and high medians.

    The factor c corrects for small samples as R's ``Sn`` does. It estimates the standard deviation
    of normal data with 58% efficiency and 50% breakdown, and needs no centre. It is 0 if more than
    half of the values are equal.

    Parameters
    ----------
    x : (..., n) array
        The values.
    axis : int, tuple of int or None
        The axis along which the scale is taken: 0 for each column of a table, and None for all
        values together. The default is the last.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What NaN and inf do. By default one data set raises, and a stack propagates.

    Returns
    -------
    (...) array

    See Also
    --------
    qn : More efficient.

    References
    ----------
    Rousseeuw, P. J. and Croux, C. (1993). Alternatives to the median absolute deviation. *Journal
    of the American Statistical Association* 88, 1273-1283.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(float(rx.sn([1, 2, 4, 8, 9, 3000])), 3)
    7.106
    """
    return _along_axis(_explicit, x, axis, nan_policy, scale=scales.sn)


@public
def tau_scale(
    x: Input[T],
    *,
    axis: _Axis = _LAST,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
) -> T:
    """The tau scale: ``s sqrt(mean(min(((x - m) / s)^2, 9)) / 0.925)``, as R's ``scaleTau2``.

    Here s is the median absolute deviation, with no factor, and m the mean under biweight weights
    that vanish 4.5 s from the median. It estimates the standard deviation of normal data with
    about 80% efficiency and 50% breakdown. It is 0 if more than half of the values are equal.

    Parameters
    ----------
    x : (..., n) array
        The values.
    axis : int, tuple of int or None
        The axis along which the scale is taken: 0 for each column of a table, and None for all
        values together. The default is the last.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What NaN and inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each value counts: in the shape of `x`, or one for each place on `axis`.

    Returns
    -------
    (...) array

    See Also
    --------
    qn : As efficient, and needs no centre.
    ogk : The covariance that is built on it.

    References
    ----------
    Maronna, R. A. and Zamar, R. H. (2002). Robust estimates of location and dispersion for
    high-dimensional datasets. *Technometrics* 44, 307-317.

    Examples
    --------
    >>> import robust_xp as rx
    >>> round(float(rx.tau_scale([1, 2, 4, 8, 9, 3000])), 3)
    5.39
    """
    return _along_axis(_tau, x, axis, nan_policy, freq_weights)


def _along_axis(
    solver: Callable[..., Array],
    x: object,
    axis: _Axis,
    nan_policy: NanPolicy | None,
    freq_weights: ArrayLike | None = None,
    **options: object,
) -> Array:
    if nan_policy is not None:
        check_choice("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    if shape := shape_of(x):
        check_size((math.prod(shape[j] for j in axes_of(axis, len(shape))),), "x")
    (values,), (labels,) = to_arrays(x=x)
    if values.ndim == 0 or 0 in values.shape:
        raise ValueError(f"x needs at least one value on each axis, but has shape {values.shape}.")
    if axis is _LAST and values.ndim == 2 and values.shape[0] > values.shape[1]:
        _warn_of_rows(values.shape, labels)
    axes, weights = axes_of(axis, values.ndim), None
    if axes != (values.ndim - 1,):
        if freq_weights is not None:
            freq_weights = _weights_along(freq_weights, values, axes, labels)
        values = with_axes_last(values, axes)
        labels = Labels(rows=labels.rows if axes == (0,) else None)
    check_size(tuple(values.shape[-1:]), "x")
    if freq_weights is not None:
        values, weights = _weighted(values, freq_weights, labels, nan_policy == "omit")
    xp = namespace(values)
    scale = map_members(
        solver,
        tree_map(lambda x: xp.reshape(x, (-1, x.shape[-1])), (values, weights)),
        None,
        bytes_each=128 * values.shape[-1],
        omit=nan_policy == "omit",
        **options,
    )
    must_raise = nan_policy == "raise" or (nan_policy != "propagate" and values.ndim == 1)
    if must_raise and not is_traced(scale) and bool(xp.any(xp.isnan(scale))):
        raise ValueError("x has only missing values." if nan_policy == "omit" else _missing(values))
    return xp.reshape(scale, values.shape[:-1]) if values.ndim > 1 else scale[0]


def _warn_of_rows(shape: tuple[int, ...], labels: Labels) -> None:
    if labels.columns is not None or shape[1] == 1:
        what = "one column" if labels.columns is None else "a table"
        warn(
            f"x is {what}, and the scale is taken along each of its {shape[0]:,} rows. For one "
            "scale a column, pass axis=0; to keep the rows, pass axis=1."
        )


def axes_of(axis: _Axis, ndim: int) -> tuple[int, ...]:
    if axis is None:
        return tuple(range(ndim))
    axes = axis if isinstance(axis, tuple) else (axis,)
    if not all(isinstance(j, Integral) and not isinstance(j, bool) for j in axes):
        raise TypeError(f"axis must be an integer, a tuple of them or None, not {axis!r}.")
    return normalize_axis_tuple(axes, ndim, "axis")


def with_axes_last(x: Array, axes: tuple[int, ...]) -> Array:
    """`x` with the `axes` merged into one, after the others."""
    xp, others = namespace(x), [j for j in range(x.ndim) if j not in axes]
    return xp.reshape(xp.permute_dims(x, (*others, *axes)), (*(x.shape[j] for j in others), -1))


def _weights_along(
    freq_weights: ArrayLike, values: Array, axes: tuple[int, ...], labels: Labels
) -> ArrayLike:
    """The weights, laid out as `with_axes_last` lays out the `values`."""
    weights, own = to_array(
        weights_by_response("freq_weights", freq_weights, labels.columns), "freq_weights"
    )
    if weights.ndim == 1 and len(axes) == 1:
        return freq_weights
    check_alignment(labels, Labels(rows=own.rows), "freq_weights")
    if tuple(weights.shape) != tuple(values.shape):
        raise ValueError(
            f"freq_weights must have the shape of x, {tuple(values.shape)}, or a weight for each "
            f"place on one axis, but has shape {tuple(weights.shape)}."
        )
    return with_axes_last(weights, axes)


def _weighted(
    values: Array, freq_weights: ArrayLike, labels: Labels, omit: bool
) -> tuple[Array, Array]:
    """Both in one shape, with 0 for the values that have no weight."""
    *stack, count = values.shape
    weights, shape = read_weights(
        "freq_weights", freq_weights, count, tuple(stack), labels, omit=omit
    )
    values, weights = to_library([values, missing_as_zero(weights)])
    xp = namespace(values)
    weights = xp.broadcast_to(in_dtype("freq_weights", weights, values), (*shape, count))
    return xp.where(weights > 0, values, 0.0), weights


def _counts(values: Array, weights: Array | None, omit: bool) -> tuple[Array | None, Array]:
    """The weights of the finite values, and whether each member has a scale."""
    xp, finite = namespace(values), namespace(values).isfinite(values)
    is_defined = xp.any(finite, axis=-1) if omit else xp.all(finite, axis=-1)
    if weights is None:
        return None, is_defined
    weights = xp.where(finite, weights, 0.0)
    # Shares would otherwise be lost in the slack by which ranks allow for rounding.
    total, count = (
        xp.sum(weights, axis=-1),
        xp.astype(xp.count_nonzero(weights, axis=-1), values.dtype),
    )
    return weights * xp.where(total < count, count / total, 1.0)[:, None], is_defined & (total > 0)


def _missing(values: Array) -> str:
    *member, row = np.argwhere(~np.isfinite(to_host(values)))[0].tolist()
    place = f"row {row} of member {tuple(member)}" if member else f"row {row}"
    return (
        f"x has a missing value (NaN or inf) in {place}. Pass nan_policy='omit' to leave such "
        "values out."
    )


def _solve(members: _Members, _: None, *, loss: Loss, breakdown: float, omit: bool) -> Array:
    values, (weights, is_defined) = members[0], _counts(*members, omit)
    xp = namespace(values)
    finite = xp.isfinite(values)
    count = weight_of(finite, weights)
    sizes = xp.where(finite, xp.abs(values), 0.0)[:, None, :]
    criterion = MScale(breakdown * xp.astype(count, values.dtype), loss, freq_weights=weights)
    # In units of the largest value that must be covered, so that no square that matters overflows.
    unit = Criterion.threshold(criterion, sizes)
    squares = clamp(sizes / unit[..., None], high=_FARTHEST) ** 2
    threshold = criterion.solve_threshold(squares, full(unit.shape, 0.0, unit))
    scale = xp.where(
        unit > 0, unit * (xp.sqrt(threshold) / tuning_constant(loss, breakdown=breakdown)), 0.0
    )
    return xp.where(is_defined, scale[:, 0], xp.nan)


def _explicit(members: _Members, _: None, *, scale: Callable[..., Array], omit: bool) -> Array:
    values, xp = members[0], namespace(members[0])
    finite = xp.isfinite(values)
    if omit:
        return xp.where(xp.any(finite, axis=-1), scale(values, finite), xp.nan)
    return xp.where(xp.all(finite, axis=-1), scale(xp.where(finite, values, 0.0), None), xp.nan)


def _tau(members: _Members, _: None, *, omit: bool) -> Array:
    values, (weights, is_defined) = members[0], _counts(*members, omit)
    xp = namespace(values)
    finite = xp.isfinite(values)
    valid = weights > 0 if weights is not None else finite if omit else None
    rows = scales.rows_of(values, valid)._replace(weights=weights)
    scale = scales.tau_location_scale(xp.where(finite, values, 0.0), rows)[1]
    return xp.where(is_defined, scale, xp.nan)


def _root(system: ScaleSystem) -> Array:
    """``mean(rho(x / s)) = breakdown``."""
    loss, breakdown = resolve_loss(system.options["loss"]), float(system.options["breakdown"])
    u = system.u / tuning_constant(loss, breakdown=breakdown)
    return system.scale * system.m_scale(u, loss, breakdown, 0, ~system.active)


M_SCALE = Estimator("univariate_m_scale", "M-scale", m_scale, root=_root)
