"""Fits that carry gradients."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np

from .._backend import (
    Array,
    as_float,
    is_traced,
    namespace,
    numerics,
    on_input_device,
    public,
    to_library,
)
from .._backend.gradients import (
    call_on_constants,
    may_have_gradient,
    run_whole,
    stop_gradient,
    uncompiled_by_torch,
    with_gradient_of,
    with_gradients,
)
from .._data import warn
from .._data.conversion import to_array
from .._data.weights import missing_as_zero
from .._estimators.scale import axes_of, with_axes_last
from .._gradients import RegressionSystem, ScaleSystem, ScatterSystem
from .._losses import Loss, resolve_loss
from .._record.estimator import Estimator, estimator_of, estimators
from .._record.record import RegressionRecord, ScatterRecord
from .._results.fit import Fit

Function = TypeVar("Function", bound=Callable[..., object])
Options = Mapping[str, Any]
Settings = tuple[tuple[str, object], ...]
Arrays = dict[str, Array]

_DATA = ("X", "y", "var_weights", "freq_weights")


@public
def differentiable(estimator: Function) -> Function:
    """The same estimator, but its fits carry gradients in JAX and PyTorch.

    A fit solves estimating equations ``F(theta, data) = 0``, so its derivative is
    ``-(dF / d theta)^-1 dF / d data``. The search is not differentiated. For `lts_regression`,
    `mcd` and `covariance` the subset of rows is held fixed, as it is under a small enough change.

    Gradients are with respect to the data, `var_weights` and `freq_weights`. They reach a fit's
    arrays, and its `predict`, `mahalanobis` and `correlation`. Standard errors and tests have none,
    and raise if one is asked of them. Omitted rows and failed members of a stack get 0.

    Parameters
    ----------
    estimator : callable
        `s_regression`, `mm_regression`, `m_regression`, `lts_regression`, `s_covariance`,
        `mm_covariance`, `m_covariance`, `mcd`, `covariance` or `m_scale`, or a `functools.partial`
        of one.

    Returns
    -------
    callable
        It takes the arguments of `estimator`, and gives the same numbers.

    Raises
    ------
    ValueError
        For any other estimator.

    Examples
    --------
    >>> import robust_xp as rx
    >>> import torch  # doctest: +SKIP
    >>> calls = rx.datasets.telephone()
    >>> y = torch.tensor(calls.y, requires_grad=True)  # doctest: +SKIP
    >>> rx.differentiable(rx.mm_regression)(calls.X, y).coef[0].backward()  # doctest: +SKIP
    >>> y.grad[14:20].abs().max()  # the outliers do not move the slope  # doctest: +SKIP
    tensor(0., dtype=torch.float64)
    """
    function: Callable[..., object] = estimator
    arguments: tuple[object, ...] = ()
    options: dict[str, object] = {}
    while isinstance(function, functools.partial):
        arguments, options = (*function.args, *arguments), function.keywords | options
        function = function.func
    if function is _fit:  # it is differentiable already
        return estimator
    record = estimator_of(function)
    if record is None or record.root is None:
        names = sorted(e.function.__name__ for e in estimators() if e.function and e.root)
        raise ValueError(
            f"{getattr(function, '__name__', repr(function))} is not differentiable. The "
            f"estimators that are: {', '.join(names)}."
        )
    call = functools.partial(_fit, function, *arguments, **options)
    functools.update_wrapper(call, function)
    vars(call)["__wrapped__"] = estimator  # whose signature it has
    return cast(Function, call)


@uncompiled_by_torch
def _fit(function: Callable[..., Any], /, *arguments: object, **options: object) -> object:
    result = call_on_constants(lambda x: function(*x[0], **x[1]), (arguments, options))
    if not with_gradients((arguments, options)):
        return result
    bound = inspect.signature(function).bind(*arguments, **options)
    bound.apply_defaults()
    if isinstance(result, Fit):
        return _fit_with_gradients(result, bound.arguments)
    return _scale_with_gradient(result, cast(Estimator, estimator_of(function)), bound.arguments)


def _settings(options: Options) -> Settings:
    """The options that equations may read, in a form that can key compiled code."""
    plain = str | Real | np.bool_ | None
    kept: dict[str, object] = {k: x for k, x in options.items() if isinstance(x, plain)}
    if isinstance(loss := options.get("loss"), Loss):
        kept["loss"] = resolve_loss(loss, dim=1)
    return tuple((name, x) for name, x in kept.items() if name != "rng")


@on_input_device
def _fit_with_gradients(fit: Fit[Array], options: Options) -> Fit[Array]:
    start = options["initial"] if isinstance(options.get("initial"), Fit) else None
    given = {name: x for name in (*_DATA, "initial") if may_have_gradient(x := options.get(name))}
    with numerics(fit.weights):
        stages, unsolved = run_whole(
            _arrays_of_stages, fit.weights, fit, given, start, settings=_settings(options)
        )
    _warn_of(unsolved)

    def rebuilt(fit: Fit[Array], stages: list[Arrays]) -> Fit[Array]:
        *earlier, own = stages
        initial = rebuilt(fit.initial, earlier) if earlier else start
        return dataclasses.replace(fit, initial=initial, **own)

    return rebuilt(fit, stages)


def _arrays_of_stages(
    fit: Fit[Array], given: Arrays, start: Fit[Array] | None, settings: Settings
) -> tuple[list[Arrays], Array]:
    """The arrays of each stage from the first, with gradients, and the members that have none.

    `given` has the data that carry gradients, and `start` is a fit that the user passed.
    """
    record = fit._record
    estimator = record.estimator
    root = estimator.root or (estimator.start and estimator.start.root)
    if root is None:
        raise ValueError(
            f"A fit that starts from {record.method.title} is not differentiable. Pass "
            "initial='s' or 'lts', or a fit to hold constant."
        )
    stages: list[Arrays] = []
    unsolved, before = False, start and vars(start)
    if start is None and fit.initial is not None:
        stages, unsolved = _arrays_of_stages(fit.initial, given, None, settings)
        before = stages[-1]
    elif "initial" in given:  # coefficients, of which this stage is made
        before = vars(fit) | {"params": given["initial"]}

    data = record.data.as_given
    arrays = {name: x for name in _DATA if (x := getattr(data, name)) is not None}
    arrays |= {name: _as_kept(x, arrays[name], name) for name, x in given.items() if name in _DATA}
    system: RegressionSystem | ScatterSystem
    if isinstance(record, RegressionRecord):
        pair = before and (
            _like(before["params"], record.params),
            _like(before["scale"], record.scale),
        )
        system = RegressionSystem(record, arrays, pair or None, dict(settings))
    else:
        assert isinstance(record, ScatterRecord)
        system = ScatterSystem(record, arrays, before and before["_whitener"], dict(settings))
    changes = system.changes(root(system))
    own = {name: with_gradient_of(getattr(fit, name), x) for name, x in changes.items()}
    return [*stages, own], system.unsolved | unsolved


@on_input_device
def _scale_with_gradient(scale: Array, estimator: Estimator, options: Options) -> Array:
    xp, x = namespace(scale), to_array(options["x"], "x")[0]
    axes = axes_of(options["axis"], x.ndim)
    weights = None if options["freq_weights"] is None else to_array(options["freq_weights"], "x")[0]
    if axes != (x.ndim - 1,):
        x = with_axes_last(x, axes)
        if weights is not None and weights.ndim > 1:
            weights = with_axes_last(weights, axes)
    rows = xp.broadcast_to(scale[..., None], (*scale.shape, x.shape[-1]))
    counts = xp.ones_like(rows) if weights is None else missing_as_zero(_by_row(weights, rows))
    static = {"root": estimator.root, "settings": _settings(options)}
    with numerics(scale):
        scale, unsolved = run_whole(_solved_scale, scale, scale, _like(x, rows), counts, **static)
    _warn_of(unsolved)
    return scale


def _solved_scale(
    scale: Array, x: Array, counts: Array, root: Callable[..., Array], settings: Settings
) -> tuple[Array, Array]:
    system = ScaleSystem(scale, x, counts, dict(settings))
    return with_gradient_of(scale, root(system)), system.unsolved


def _as_kept(given: Array, kept: Array, name: str) -> Array:
    """An argument in the shape and dtype in which the fit keeps it."""
    if name == "X":
        return _like(given[:, None] if given.ndim == 1 else given, kept)
    return _by_row(given if name == "y" else missing_as_zero(as_float(given)), kept)


def _by_row(values: Array, like: Array) -> Array:
    is_column = tuple(values.shape[-2:]) == (like.shape[-1], 1)
    return _like(values[..., 0] if is_column else values, like)


def _like(values: Array, like: Array) -> Array:
    xp, values = namespace(like), as_float(to_library([values, like])[0])
    return xp.broadcast_to(xp.astype(values, like.dtype, copy=False), like.shape)


def _warn_of(unsolved: Array) -> None:
    unsolved = stop_gradient(unsolved)
    if is_traced(unsolved) or not (count := int(namespace(unsolved).count_nonzero(unsolved))):
        return
    subject = f"{count:,} of the fits have" if unsolved.ndim else "The fit has"
    warn(
        f"{subject} a gradient of NaN, because the estimating equations do not determine it. "
        "That happens if m_regression's LAD start is not unique (pass initial='s'), if Rocke's "
        "band was widened, if Tyler's location rests on a row, or if float32 cannot resolve the "
        "residuals."
    )
