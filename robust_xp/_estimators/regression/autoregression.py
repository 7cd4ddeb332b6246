"""Autoregression through any estimator of regression."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._backend import Array, full, is_traced, namespace, to_host
from ..._checks.additive import ADDITIVE_OUTLIERS, IS_SERIES
from ..._checks.run import warnings_of
from ..._data import Labels, check_count, collected_warnings, to_arrays, warn
from ..._data.frames import Labelled, is_frame
from ..._data.options import MAX_COLUMNS, WEIGHT_OPTIONS, check_size, shape_of
from ..._data.weights import read_weights
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, NanPolicy, T
from .mm import mm_regression


@public_estimator
def autoregression(
    series: Input[T],
    order: int,
    *,
    estimator: Callable[..., RegressionFit[Array]] = mm_regression,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    **options: object,
) -> RegressionFit[T]:
    """An autoregression: each value of a series is regressed on the `order` values before it.

    The model is ``x[t] = intercept + sum(coef[j] x[t - 1 - j]) + error``.

    One bad value spoils up to ``order + 1`` rows, so the breakdown point in terms of values is the
    estimator's divided by that number. As a lag, it is also a far row of X that favours a zero
    coefficient. A `FitWarning` says when such rows bias the fit; then pass
    ``estimator=rx.cov_regression``.

    Parameters
    ----------
    series : (..., n) array or Series
        Equally spaced values, the oldest first. Leading axes are a stack of series.
    order : int
        The number of lags.
    estimator : callable
        The regression function that fits each value on its lags.
    fit_intercept : bool
        Whether the model has an intercept.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates. "omit"
        leaves out every row that holds a missing value, as response or as lag. The gap is not
        closed, so no value gets the wrong lag.
    **options
        Passed to `estimator`.

    Returns
    -------
    RegressionFit
        ``coef[..., j]`` is the coefficient of lag ``j + 1``. It has ``n - order`` rows, and row i
        belongs to value ``i + order``.

    See Also
    --------
    mm_regression : Its default estimator.
    cov_regression : An estimator that also distrusts far lags.

    References
    ----------
    Maronna, R. A., Martin, R. D. and Yohai, V. J. (2006). *Robust Statistics: Theory and Methods*.
    Wiley.

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> series = np.random.default_rng(0).normal(size=2000)
    >>> for t in range(1, 2000):
    ...     series[t] += 0.7 * series[t - 1]
    >>> series[::20] = 50
    >>> rx.autoregression(series, 1).coef.round(1)
    array([0.7])
    """
    order = check_count("order", order)
    if order > MAX_COLUMNS:
        raise ValueError(f"order={order:,} is past the limit of {MAX_COLUMNS}.")
    values, labels = _as_series(series)
    length = values.shape[-1]
    least = 2 * order + bool(fit_intercept) + 1
    if length < least:
        raise ValueError(
            f"The series is too short: order={order} needs at least {least} values, but there are "
            f"{length}. Time runs along the last axis."
        )
    if nan_policy == "raise" or (nan_policy is None and values.ndim == 1):
        _check_complete(values, labels)

    lags = range(1, order + 1)
    X = namespace(values).stack([values[..., order - lag : length - lag] for lag in lags], axis=-1)
    y = values[..., order:]
    for name in WEIGHT_OPTIONS:  # a row has the weight of its response
        if options.get(name) is not None:
            omit = nan_policy == "omit"
            weights = read_weights(name, options[name], length, (), labels, omit=omit)[0]
            options[name] = weights[..., order:]
    with collected_warnings() as notes:
        predictors = X if labels.members is None else Labelled(X, Labels(members=labels.members))
        fit = estimator(
            predictors, y, fit_intercept=fit_intercept, nan_policy=nan_policy, **options
        )
    own = {**(fit._details.own or {}), IS_SERIES: full(tuple(fit.status.shape), 1.0, fit.scale)}
    fit = replace(fit, _details=fit._details._replace(own=own))
    if not is_traced(fit.status):
        notes += warnings_of(fit._record, [ADDITIVE_OUTLIERS])
    if notes:
        warn(" ".join(notes))
    names = tuple(f"lag{lag}" for lag in lags)
    rows = None if labels.rows is None else labels.rows[order:]
    return _relabelled(
        fit, Labels(names, labels.columns and labels.columns[0], rows, members=labels.members)
    )


def _as_series(series: object) -> tuple[Array, Labels]:
    check_size((max(shape_of(series)[-2:], default=0),), "The series")
    (values,), (labels,) = to_arrays(series=series)
    if values.ndim == 0:
        raise ValueError("The series must have at least one axis, but is a single number.")
    if values.ndim == 2 and values.shape[-1] == 1:
        values = values[:, 0]
    if values.ndim > 1 and is_frame(series):
        return values.mT, Labels(rows=labels.rows, members=labels.columns)
    return values, labels


def _check_complete(values: Array, labels: Labels) -> None:
    xp = namespace(values)
    complete = xp.all(xp.isfinite(values))
    if is_traced(complete) or bool(complete):
        return
    *member, place = map(int, np.argwhere(~np.isfinite(to_host(values)))[0])
    in_member = f" of member {member[0] if len(member) == 1 else tuple(member)}" if member else ""
    raise ValueError(
        f"The series has a missing value (NaN, inf or masked) in {labels.describe_row(place)}"
        f"{in_member}. Pass nan_policy='omit' to leave out the lags that span it."
    )


def _relabelled(fit: RegressionFit, labels: Labels) -> RegressionFit[Array]:
    initial = fit.initial
    if isinstance(initial, RegressionFit):
        initial = _relabelled(initial, labels)
    return replace(fit, initial=initial, _labels=labels)
