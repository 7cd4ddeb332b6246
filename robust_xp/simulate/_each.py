"""An estimator of one data set, such as another library's, as an estimator of a stack."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import Array, is_array, to_host
from ._names import is_ours


def each(function: Callable[..., object]) -> Callable[..., Any]:
    """Make an estimator of one data set usable in a study.

    Parameters
    ----------
    function : function or scikit-learn estimator
        ``function(X, y)`` or ``function(X)`` gets one data set as NumPy arrays. It returns the
        estimates, with any intercept first, or an object that has them as `params`, `location` or
        `covariance`, or as scikit-learn's ``intercept_`` and ``coef_``, ``location_`` or
        ``covariance_``. A scikit-learn estimator is copied and fitted to each data set.

    Returns
    -------
    function
        An estimator of a stack. Its result is an array with a row for each data set, or an object
        whose attributes and methods give such arrays. ``conf_int(level)`` takes a level, also where
        the fits take ``alpha``, as those of statsmodels do.

    Examples
    --------
    >>> import numpy as np
    >>> from robust_xp import simulate as sim
    >>> polyfit = sim.each(lambda X, y: np.polyfit(X[:, 0], y, 1)[::-1])
    >>> sample = sim.regression(0, 5, n=20, p=1)
    >>> np.allclose(polyfit(sample.X, sample.y), sim.least_squares(sample.X, sample.y).params)
    True
    """
    if isinstance(function, type) and hasattr(function, "fit"):
        name = function.__name__
        raise TypeError(f"each needs a function, or an instance such as {name}(), not the class.")
    if not (callable(function) or hasattr(function, "fit")):
        raise TypeError(f"each needs a function or a scikit-learn estimator, not {function!r}.")
    return Each(function)


@dataclass(frozen=True)
class Each:
    function: Any

    def __call__(self, *stacks: Array) -> Any:
        return stacked([self.fit_one(*data) for data in zip(*map(to_host, stacks), strict=True)])

    def fit_one(self, *data: np.ndarray) -> Any:
        function = self.function if callable(self.function) else self.function.fit
        if hasattr(getattr(function, "__self__", None), "get_params"):
            function = copy.deepcopy(function)  # the method of a copy of the estimator
        fit = function(*map(np.array, data))
        # `fit` returns its estimator, and a function may return one array, filled anew each time.
        is_reused = hasattr(type(fit), "get_params") or isinstance(fit, np.ndarray | list)
        return copy.deepcopy(fit) if is_reused else fit


def stacked(items: list[Any]) -> Any:
    """Numbers and arrays as one array, and other objects as `Fits`."""
    first = items[0]
    if is_array(first) or np.isscalar(first) or hasattr(first, "__array__") or type(first) is list:
        return np.array([to_host(item) for item in items])
    if type(first) is tuple and all(map(np.isscalar, first)):
        return np.array(items)
    return Fits(items)


class Fits:
    """The fits of single data sets, which answer as a stack of fits does."""

    def __init__(self, fits: list[Any]) -> None:
        self._fits = fits

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        parts = [_part(fit, name) for fit in self._fits]
        if not callable(parts[0]):
            return stacked(parts)
        return lambda *args, **options: stacked([part(*args, **options) for part in parts])

    def __getitem__(self, key: Any) -> Any:
        return stacked([fit[key] for fit in self._fits])

    def statuses(self) -> np.ndarray | None:
        """The statuses of this package's fits. Another library's ``status`` has other codes."""
        if all(is_ours(type(fit).__module__) for fit in self._fits):
            return getattr(self, "status", None)
        return None


def _part(fit: Any, name: str) -> Any:
    if not hasattr(fit, name):
        if name == "params" and hasattr(fit, "coef_"):
            return np.r_[np.ravel(getattr(fit, "intercept_", [])), np.ravel(fit.coef_)]
        if name in ("location", "covariance"):
            return getattr(fit, f"{name}_")
    part = getattr(fit, name)
    if name == "conf_int" and "alpha" in inspect.signature(part).parameters:
        return lambda level=0.95: part(alpha=1 - level)
    return part
