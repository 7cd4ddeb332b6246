"""Monitoring: one estimator's fits along a grid of breakdown points or efficiencies."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import overload

from ..._backend import Array, is_traced, public, to_host
from ..._backend.progress import Progress
from ..._data import Labels
from ..._data.frames import Labelled
from ..._data.options import shape_of
from ..._record.estimator import estimator_of
from ..._results.calls import call_of, with_call
from ..._results.fit import AnyFit, Fit
from ..._results.fixed_effects import FixedEffectsFit
from ..._results.linear import LinearFit
from ..._results.types import HostFit
from ..._util.types import HostInput
from .grid import OPTIONS, Grid
from .path import GridPath
from .result import Monitoring, monitoring

__all__ = ["Monitoring", "monitor"]

MAX_POINTS = 1000


@overload
def monitor(estimator: AnyFit, *data: object, **options: object) -> Monitoring[AnyFit]: ...
@overload
def monitor(
    estimator: Callable[..., HostFit], *data: HostInput, **options: object
) -> Monitoring[HostFit]: ...
@overload
def monitor(
    estimator: Callable[..., AnyFit], *data: object, **options: object
) -> Monitoring[AnyFit]: ...
@public
def monitor(
    estimator: Callable[..., AnyFit] | AnyFit, *data: object, **options: object
) -> Monitoring[AnyFit]:
    """Fit an estimator along a grid of breakdown points or efficiencies.

    A fit that resists outliers at one end of the grid gives way to them at the other. Where it
    jumps shows how much efficiency the data allows, and which rows were masking each other.

    Parameters
    ----------
    estimator : function or fit
        An estimator that takes the option, such as `s_regression`, `mm_covariance` or `mcd`. A fit
        stands for its estimator, options, weights and data, as in its `refit`.
    *data
        Its ``X``, or ``X, y``. They may be stacks. After a fit they are optional.
    **options
        Its options. Exactly one of `breakdown`, `efficiency` and `shape_efficiency` is a sequence,
        the grid, of up to 1,000 values in any order.

    Returns
    -------
    Monitoring
        With the `grid`, the `fits` as a stack with the grid first, and the `transition`.

    References
    ----------
    Riani, M., Cerioli, A. and Torti, F. (2014). On consistency factors and efficiency of robust
    S-estimators. *TEST* 23, 356-387, Section 8.

    Examples
    --------
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> path = rx.monitor(rx.s_regression, stars.X, stars.y, breakdown=[0.5, 0.4, 0.3, 0.2, 0.1])
    >>> path.fits.coef[:, 0].round(1)
    array([ 3.3,  3.1,  3.1,  2.4, -0.4])
    >>> round(float(path.transition), 2)
    0.15
    """
    if isinstance(estimator, functools.partial):
        return monitor(estimator.func, *estimator.args, *data, **{**estimator.keywords, **options})
    if isinstance(estimator, Fit):
        return _monitor_fit(estimator, data, options)
    if not callable(estimator):
        raise TypeError(
            "The first argument must be an estimator, such as rx.s_regression, and the data "
            f"follows it; or a fit. Got {type(estimator).__name__}."
        )
    grid = _find_grid(options)
    arguments = _arguments(estimator, data, options, grid)
    path, record = GridPath(grid, estimator, data, options, monitor), estimator_of(estimator)
    call = call_of(estimator, options | {grid.option: grid.values})
    with Progress(None):  # its many stages may each be too short for a bar
        if record is None or record.monitoring is None:
            fits = path.one_by_one()
        else:
            fits = record.monitoring(path, arguments)
        return monitoring(grid, with_call(fits, call))


def _monitor_fit(
    fit: AnyFit, data: tuple[object, ...], changes: dict[str, object]
) -> Monitoring[AnyFit]:
    if isinstance(fit, FixedEffectsFit):
        raise TypeError("monitor does not take a fit with absorbed fixed effects. Write C(g).")
    grid, options, call = _find_grid(changes), fit.options, fit._call
    assert call is not None  # or `options` has raised
    if not data and not call.depth and not call.follows_initial:
        return monitor(call.function, *_data_of(fit), **options | changes)
    with Progress(None):
        path = GridPath(grid, fit.refit, data or _data_of(fit), changes, monitor)
        return monitoring(grid, path.one_by_one())


def _data_of(fit: Fit[Array]) -> tuple[object, ...]:
    """The arguments that made `fit`, with their labels."""
    labels = fit._labels
    X = Labelled(fit._X, labels)
    if not isinstance(fit, LinearFit):
        return (X,)
    if fit._call and "series" in inspect.signature(fit._call.function).parameters:
        raise TypeError(
            "An autoregression does not keep its series. Pass the estimator and the data: "
            "rx.monitor(rx.autoregression, series, order, ...)."
        )
    if fit._has_response_axis:
        return X, Labelled(fit._y, Labels(columns=labels.response))
    return X, fit._y


def _find_grid(options: dict[str, object]) -> Grid:
    given = {name: options[name] for name in OPTIONS if options.get(name) is not None}
    if any(map(is_traced, given.values())):
        raise TypeError("The grid must be known before jax.jit traces: pass a list or NumPy array.")
    for name, value in given.items():
        if (count := math.prod(shape_of(value))) > MAX_POINTS:  # before it is converted
            raise ValueError(
                f"{name} must be a flat sequence of 1 to {MAX_POINTS:,} numbers, but has {count:,}."
            )
    grids = {name: to_host(value) for name, value in given.items()}
    grids = {name: values for name, values in grids.items() if values.ndim}
    if len(grids) != 1:
        raise ValueError(
            f"Exactly one of {', '.join(OPTIONS)} must be a sequence of values, as in "
            f"breakdown=[0.5, 0.4, 0.3]; got {len(grids)}."
        )
    ((option, values),) = grids.items()
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not 0 < values.size <= MAX_POINTS:
        raise ValueError(
            f"{option} must be a flat sequence of 1 to {MAX_POINTS:,} numbers, but has shape "
            f"{values.shape} and dtype {values.dtype}."
        )
    # Rounded, as np.arange(0.05, 0.51, 0.05) may end a hair above 0.5.
    return Grid(option, tuple(values.astype(float).round(12).tolist()))


def _arguments(
    estimator: Callable[..., Fit], data: tuple[object, ...], options: dict[str, object], grid: Grid
) -> dict[str, object]:
    """All of the estimator's arguments by name, with its defaults."""
    try:
        bound = inspect.signature(estimator).bind(*data, **options)
    except TypeError as error:
        name = getattr(estimator, "__name__", "the estimator")
        raise TypeError(f"Cannot monitor {name} over {grid.option}: {error}.") from None
    bound.apply_defaults()
    return bound.arguments
