"""The decorator that gives a user's function the library's handling of input."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

from .._backend import Array
from .._data import collected_warnings, regression_data, scatter_data, warn
from .._results.calls import public_estimator
from .._results.fit import Fit
from .._util.keywords import count_required

Function = TypeVar("Function", bound=Callable[..., object])


def estimator(function: Function) -> Function:
    """Decorate your estimator, so that it takes what the library's own take.

    It is then called with float arrays, X of shape ``(..., n, p)`` and y of shape ``(..., n)``,
    whatever the user passed. Its fit gets the names of a frame's columns, and has `options` and
    `refit`. The warnings of the fits made inside become one. Missing values arrive as NaN.

    Parameters
    ----------
    function : callable
        ``function(X, y, **options)`` for a regression, or ``function(X, **options)`` for scatter.
        It returns the result of `regression_fit` or `scatter_fit`.

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> @rx.extend.estimator
    ... def shrunk_mcd(X, *, share=0.1):
    ...     start = rx.mcd(X)
    ...     keep = 1 - share * (1 - np.eye(X.shape[-1]))
    ...     return rx.extend.scatter_fit(
    ...         X, location=start.location, covariance=keep * start.covariance, name="shrunk MCD"
    ...     )
    >>> shrunk_mcd(rx.datasets.hbk().X.tolist()).options
    {'share': 0.1}
    """
    signature, n_data = inspect.signature(function), count_data(function)
    names = list(signature.parameters)[:n_data]

    @functools.wraps(function)
    def on_arrays(*arguments: object, **options: object) -> Fit[Array]:
        bound = signature.bind(*arguments, **options)
        X, *y = (bound.arguments[name] for name in names)
        data = regression_data(X, y[0], False, "propagate") if y else scatter_data(X, "propagate")
        bound.arguments.update(zip(names, (data.X, data.y), strict=False))
        with collected_warnings() as notes:
            fit = function(*bound.args, **bound.kwargs)
        if not isinstance(fit, Fit):
            raise TypeError(
                f"{function.__name__} must return the result of rx.extend.regression_fit or "
                f"scatter_fit, not {type(fit).__name__}."
            )
        if notes:
            warn(" ".join(dict.fromkeys(notes)))
        return replace(fit, _labels=data.labels)

    decorated = public_estimator(on_arrays, data=names)
    decorated.__module__ = function.__module__
    return cast(Function, decorated)


def count_data(function: Callable[..., object]) -> int:
    """2 for a regression, which has two required arguments, and 1 for a scatter."""
    count = count_required(function)
    if count not in (1, 2):
        raise TypeError(
            f"An estimator takes X, or X and y, and has defaults for the rest, but this one "
            f"requires {count} arguments."
        )
    return count
