"""Monitoring: one estimator's fits along a grid of breakdown points or efficiencies."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from .._backend import is_traced, to_host
from .._data import inner_fit, regression_data
from .._estimators.regression.from_scatter import _joint_fit, cov_regression, regression_from
from .._estimators.regression.mm import mm_regression
from .._estimators.regression.s import s_regression
from .._estimators.regression.trimmed import LMS, LTS, lms_regression, lts_regression
from .._estimators.scatter.s import mm_covariance, s_covariance
from .._estimators.scatter.trimmed import MCD, MVE, mcd, mve
from .._results.regression import RegressionFit
from .grid import Grid, is_unusable
from .regression import mm_regressions, s_regressions
from .result import Monitoring, monitoring
from .scatter import mm_covariances, s_covariances
from .separate import one_by_one
from .trimmed import trimmed_covariances, trimmed_regressions

__all__ = ["Monitoring", "monitor"]

MAX_POINTS = 1000
_OPTIONS = ("breakdown", "efficiency", "shape_efficiency")


def monitor(estimator: Callable[..., Any], *data: Any, **options: Any) -> Monitoring:
    """Fit an estimator along a grid of breakdown points or efficiencies.

    A fit that resists outliers at one end of the grid gives way to them at the other. Where it
    jumps shows how much efficiency the data allows, and which rows were masking each other.

    Parameters
    ----------
    estimator : function
        Any estimator that takes the option, such as `s_regression`, `mm_covariance` or `mcd`.
    *data
        Its ``X``, or ``X, y``. They may be stacks.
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
    if not callable(estimator):
        raise TypeError(
            "The first argument must be an estimator, such as rx.s_regression, and the data "
            f"follows it; got {type(estimator).__name__}."
        )
    grid = _find_grid(options)
    arguments = _arguments(estimator, data, options, grid)
    is_shared = inspect.isfunction(estimator) and estimator in _SHARED
    if is_shared and arguments.get("initial", "s") == "s":
        return monitoring(grid, _SHARED[estimator](grid, **arguments))
    return monitoring(grid, one_by_one(estimator, data, options, grid))


def _find_grid(options: dict[str, Any]) -> Grid:
    given = {name: options[name] for name in _OPTIONS if options.get(name) is not None}
    if any(map(is_traced, given.values())):
        raise TypeError("The grid must be known before jax.jit traces: pass a list or NumPy array.")
    grids = {name: to_host(value) for name, value in given.items()}
    grids = {name: values for name, values in grids.items() if values.ndim}
    if len(grids) != 1:
        raise ValueError(
            f"Exactly one of {', '.join(_OPTIONS)} must be a sequence of values, as in "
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
    estimator: Callable[..., Any], data: tuple[Any, ...], options: dict[str, Any], grid: Grid
) -> dict[str, Any]:
    """All of the estimator's arguments by name, with its defaults."""
    try:
        bound = inspect.signature(estimator).bind(*data, **options)
    except TypeError as error:
        name = getattr(estimator, "__name__", "the estimator")
        raise TypeError(f"Cannot monitor {name} over {grid.option}: {error}.") from None
    bound.apply_defaults()
    return bound.arguments


def _cov_regressions(
    grid: Grid,
    X: Any,
    y: Any,
    fit_intercept: bool,
    nan_policy: str | None,
    scatter: Any,
    rng: Any,
    **given: Any,
) -> RegressionFit:
    """The regressions that follow from monitoring the joint scatter."""
    data = regression_data(X, y, fit_intercept, nan_policy)
    scatter = s_covariance if scatter is None else scatter

    @functools.wraps(scatter)
    def along_grid(rows: Any, **options: Any) -> Any:
        return monitor(scatter, rows, **options).fits

    joint = _joint_fit(data, along_grid, {**given, "breakdown": grid.values}, rng)
    if data.stack or not is_unusable(joint._used_rows()):
        return regression_from(grid.spread(data), joint, max(grid.values))
    regression_from(data, joint[0], max(grid.values))  # raises or warns as for one data set
    with inner_fit():
        return regression_from(grid.spread(data), joint)


# The estimators that share work along the grid. Each entry takes the estimator's own arguments.
_SHARED: dict[Any, Callable[..., Any]] = {
    s_regression: s_regressions,
    mm_regression: mm_regressions,
    cov_regression: _cov_regressions,
    lts_regression: functools.partial(trimmed_regressions, LTS),
    lms_regression: functools.partial(trimmed_regressions, LMS),
    s_covariance: s_covariances,
    mm_covariance: mm_covariances,
    mcd: functools.partial(trimmed_covariances, MCD),
    mve: functools.partial(trimmed_covariances, MVE),
}
