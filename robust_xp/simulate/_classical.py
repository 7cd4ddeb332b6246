"""Least squares and the sample covariance on stacks: the baselines of a study."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._backend import (
    Array,
    as_float,
    full,
    invert,
    is_array,
    namespace,
    numerics,
    on_input_device,
    to_host,
)
from .._core.models import diagonal
from .._data import check_share


class _Unchecked:
    """A baseline has no checks, but a study's measure may ask every estimator for them."""

    def checks(self) -> dict[str, Array]:
        return {}


@dataclass(frozen=True, eq=False)
class _LeastSquares(_Unchecked):
    params: Array
    scale: Array
    residuals: Array
    stderr: Array

    @property
    @on_input_device
    def suspect(self) -> Array:
        return full(self.scale.shape, False, self.scale)

    @on_input_device
    def conf_int(self, level: float = 0.95) -> Array:
        from scipy.special import stdtrit

        df = self.residuals.shape[-1] - self.params.shape[-1]
        reach = float(stdtrit(df, (1 + check_share("level", level)) / 2)) * self.stderr
        return namespace(reach).stack([self.params - reach, self.params + reach], axis=-1)

    @on_input_device
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Array:
        return _far((self.residuals / self.scale[..., None]) ** 2, 1, level, simultaneous)


@dataclass(frozen=True, eq=False)
class _MeanCovariance(_Unchecked):
    location: Array
    covariance: Array
    distances: Array

    @property
    @on_input_device
    def suspect(self) -> Array:
        return full(self.location.shape[:-1], False, self.location)

    @on_input_device
    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Array:
        return _far(self.distances**2, self.location.shape[-1], level, simultaneous)


@on_input_device
def least_squares(X: ArrayLike, y: ArrayLike) -> Any:
    """Least squares with an intercept.

    The result has `params`, `scale`, `residuals`, `stderr`, ``conf_int(level)`` and
    ``outliers(level, simultaneous)``, with normal cut-offs. It is NaN for collinear columns.
    It has no `checks`, so `suspect` is False.

    Parameters
    ----------
    X : (..., n, p) array
        The predictors. Leading axes are a stack of data sets.
    y : (..., n) array
        The response.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.simulate.least_squares(calls.X, calls.y).params.round(3)
    array([-26.006,   0.504])
    """
    X, y = _floats(X), _floats(y)
    xp = namespace(X)
    with numerics(X):
        center, rows, _, precision = _moments(X)
        n, p = rows.shape[-2:]
        mean = xp.mean(y, axis=-1, keepdims=True)
        coef = precision @ (rows.mT @ (y - mean)[..., None]) / (n - 1)
        residuals = y - mean - (rows @ coef)[..., 0]
        scale = xp.sqrt(xp.sum(residuals**2, axis=-1) / (n - p - 1))
        remoteness = (center @ precision @ center.mT)[..., 0] + (n - 1) / n
        variances = xp.concat([remoteness, diagonal(precision)], axis=-1) / (n - 1)
        params = xp.concat([mean - (center @ coef)[..., 0], coef[..., 0]], axis=-1)
        return _LeastSquares(params, scale, residuals, scale[..., None] * xp.sqrt(variances))


@on_input_device
def mean_covariance(X: ArrayLike) -> Any:
    """The sample mean and covariance, with divisor n - 1.

    The result has `location`, `covariance`, `distances` and ``outliers(level, simultaneous)``,
    with chi-square cut-offs. It has no `checks`, so `suspect` is False.

    Parameters
    ----------
    X : (..., n, p) array
        The data. Leading axes are a stack of data sets.

    Examples
    --------
    >>> import robust_xp as rx
    >>> rx.simulate.mean_covariance(rx.datasets.hbk().X).outliers().nonzero()[0]
    array([11, 13])
    """
    X = _floats(X)
    xp = namespace(X)
    with numerics(X):
        center, rows, covariance, precision = _moments(X)
        distances = xp.sqrt(xp.sum(rows @ precision * rows, axis=-1))
        return _MeanCovariance(center[..., 0, :], covariance, distances)


def _floats(x: object) -> Array:
    return as_float(x if is_array(x) else to_host(x))


def _moments(X: Array) -> tuple[Array, Array, Array, Array]:
    """The mean, the centred rows, the covariance and its inverse, which is NaN if there is none."""
    xp = namespace(X)
    X = X[:, None] if X.ndim == 1 else X
    center = xp.mean(X, axis=-2, keepdims=True)
    rows = X - center
    covariance = rows.mT @ rows / (X.shape[-2] - 1)
    precision = invert(covariance)[0]
    inflation = diagonal(precision) * diagonal(covariance)
    regular = xp.all((inflation > 0) & (inflation < 0.01 / xp.finfo(X.dtype).eps), axis=-1)
    precision = xp.where(regular[..., None, None], precision, full((), float("nan"), X))
    return center, rows, covariance, precision


def _far(squares: Array, dim: int, level: float, simultaneous: bool) -> Array:
    from scipy.special import chdtri

    each = check_share("level", level) ** (1 / squares.shape[-1] if simultaneous else 1)
    return squares > float(chdtri(dim, 1 - each))
