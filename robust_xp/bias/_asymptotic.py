"""Bias curves and their maxima, for each estimator whose bias is known."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array
from .._data import check_choice
from ._krasker_welsch import KraskerWelsch
from ._numerics import FAR
from ._options import check_epsilon, check_numbers
from ._regression import MMRegression, SRegression
from ._scatter import MVE, ProjectionScatter, Tyler
from ._stahel_donoho import StahelDonoho

MAX_POINTS = 1_000_000
MAX_EPSILONS = 1_000
_TILE = 1024  # points at a time, each of which is searched on a grid of its own


class Model(Protocol):
    """An estimator at one share of contamination."""

    coordinates: tuple[str, ...]
    curve: Callable[..., np.ndarray]  # of the point's coordinates, none negative

    def maximum(self) -> tuple[float, ...]:
        """The largest bias, and then the coordinates of the point that causes it."""


ModelName = Literal[
    "stahel_donoho",
    "mve",
    "tyler",
    "projection_covariance",
    "s_regression",
    "mm_regression",
    "krasker_welsch",
]
_MODELS: dict[str, Any] = {
    "stahel_donoho": StahelDonoho,
    "mve": MVE,
    "tyler": Tyler,
    "projection_covariance": ProjectionScatter,
    "s_regression": SRegression,
    "mm_regression": MMRegression,
    "krasker_welsch": KraskerWelsch,
}


@dataclass(frozen=True)
class Maximum:
    """The largest bias that a point mass can cause, and where the point then lies.

    Attributes
    ----------
    bias : float or ndarray
        In the shape of `epsilon`; infinite where the estimator breaks down.
    at : tuple
        The point's coordinates as `curve` takes them: ``(distance,)`` or ``(x, slope)``. The bias
        may be a limit, approached as they grow to these values.
    """

    bias: Array
    at: tuple[Array, ...]


def curve(estimator: ModelName, epsilon: float, /, *point: ArrayLike, **options: object) -> Array:
    """The asymptotic bias when a share `epsilon` of standard normal data is moved to one point.

    For scatter, the point lies at `distance` from the centre, and the bias is the condition number
    of the scatter matrix, so 1 means none. For regression, which has no intercept here, the point
    has one predictor at `x` and the others at 0, and its response is ``slope * x`` above the true
    plane. The bias is that of this predictor's coefficient.

    Parameters
    ----------
    estimator : str
        ``"stahel_donoho"``, ``"mve"``, ``"tyler"`` or ``"projection_covariance"`` for scatter, and
        ``"s_regression"``, ``"mm_regression"`` or ``"krasker_welsch"`` for regression.
    epsilon : float
        The share of contamination, at least 0 and below 0.5.
    *point : float or array
        `distance` for scatter; `x` and `slope` for regression, which broadcast. Values beyond 1e9,
        infinity among them, count as 1e9.
    **options
        dim : int
            The number of variables or predictors. All estimators need it but S and MM regression
            and the projection estimator, whose bias does not depend on it.
        weight, q, c
            For Stahel-Donoho: the weight function of ``outlyingness / c``, and its power.
        known_center : bool
            For Stahel-Donoho, the MVE and the projection estimator. True, the default, takes the
            centre as known, as Maronna and Yohai do. False estimates it, as this library's
            estimators do.
        loss, breakdown
            For S and MM regression: the bounded loss, and the breakdown point.
        efficiency : float
            For MM and Krasker-Welsch regression; 0.95 by default.
        minimum : {"local", "global"}
            For MM regression: the minimum downhill from the S fit, which is the default and what
            `robust_xp.mm_regression` finds, or the lowest of all.

    Returns
    -------
    float or ndarray
        In the shape of the points.

    References
    ----------
    Maronna, R. A. and Yohai, V. J. (1995). The behavior of the Stahel-Donoho robust multivariate
    estimator. *Journal of the American Statistical Association* 90, 330-341.

    Yohai, V. J. (1987). High breakdown-point and high efficiency robust estimates for regression.
    *The Annals of Statistics* 15, 642-656.

    Examples
    --------
    An S fit follows a leverage point as long as its slope is small, and then lets go:

    >>> import robust_xp as rx
    >>> rx.bias.curve("s_regression", 0.1, 10, [0.4, 0.8, 1.2]).round(2)
    array([0.4 , 0.79, 0.  ])
    """
    build, names = _lookup(estimator, options)
    share = check_epsilon(epsilon)
    if share.ndim:
        raise ValueError(f"A curve is for one epsilon, but epsilon has shape {share.shape}.")
    if len(point) != len(names):
        raise TypeError(
            f"The curve of {estimator} takes the point's {' and '.join(names)} after epsilon, by "
            f"position: {len(names)} such arguments, not {len(point)}."
        )
    values = np.broadcast_arrays(*map(check_numbers, names, point))
    count = values[0].size
    if count > MAX_POINTS:
        raise ValueError(
            f"There are {count:,} points, but the limit is {MAX_POINTS:,}. Use a coarser grid."
        )
    model = build(float(share))
    sizes = np.stack([np.minimum(np.abs(value), FAR).ravel() for value in values])
    bias = np.empty(values[0].shape)
    for start in range(0, count, _TILE):
        bias.flat[start : start + _TILE] = model.curve(*sizes[:, start : start + _TILE])
    if "slope" in names:
        bias = np.where((values[1] < 0) & (bias > 0), -bias, bias)
    return _plain(bias)


def maximum(estimator: ModelName, epsilon: ArrayLike, /, **options: object) -> Maximum:
    """The largest asymptotic bias that a point mass of share `epsilon` can cause.

    Parameters
    ----------
    estimator : str
        ``"stahel_donoho"``, ``"mve"``, ``"tyler"`` or ``"projection_covariance"`` for scatter, and
        ``"s_regression"``, ``"mm_regression"`` or ``"krasker_welsch"`` for regression.
    epsilon : float or array
        The shares of contamination, each at least 0 and below 0.5.
    **options
        The model's options, which `curve` lists: `dim`, the number of variables; `weight`, `q` and
        `c` for Stahel-Donoho; `known_center`; and `loss`, `breakdown`, `efficiency` and `minimum`
        for regression.

    Returns
    -------
    Maximum

    Examples
    --------
    >>> import robust_xp as rx
    >>> rx.bias.maximum("tyler", [0.05, 0.1, 0.2], dim=5).bias.round(1)
    array([1.5, 2.5, inf])
    >>> worst = rx.bias.maximum("stahel_donoho", 0.1, dim=5, weight="hard", c=3.4)
    >>> round(worst.bias, 1), round(worst.at[0], 1)
    (3.2, 3.9)
    """
    build, names = _lookup(estimator, options)
    shares = check_epsilon(epsilon)
    if shares.size > MAX_EPSILONS:
        raise ValueError(
            f"epsilon has {shares.size:,} values, but the limit is {MAX_EPSILONS:,}. Interpolate "
            "between fewer."
        )
    rows = [build(share).maximum() for share in shares.ravel().tolist()]
    bias, *at = np.moveaxis(np.reshape(rows, (*shares.shape, 1 + len(names))), -1, 0)
    return Maximum(_plain(bias), tuple(map(_plain, at)))


def _lookup(
    estimator: str, options: dict[str, Any]
) -> tuple[Callable[[float], Model], tuple[str, ...]]:
    """The model as a function of epsilon, and the names of its point's coordinates."""
    check_choice("estimator", estimator, _MODELS)
    model = _MODELS[estimator]
    parameters = inspect.signature(model).parameters
    known = list(parameters)[1:]
    unknown = [name for name in options if name not in known]
    if unknown:
        raise TypeError(f"The options of {estimator} are {', '.join(known)}, not {unknown[0]}.")
    if "dim" in known and "dim" not in options and parameters["dim"].default is not None:
        raise TypeError(f"The bias of {estimator} depends on the number of variables. Pass dim.")
    return functools.partial(model, **options), model.coordinates


def _plain(values: np.ndarray) -> Array:
    return values if np.ndim(values) else float(values)
