"""Scenarios: functions that draw a stack of data sets and say what is true of them."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from .._backend import Array, host_seed, to_host
from .._data import check_choice, check_count
from .._util.types import Seed

Scenario = Callable[[np.random.Generator, int], Any]


@dataclass(frozen=True, eq=False)
class Sample:
    """A stack of simulated data sets, with the truth that measures compare fits against.

    Give only the truth that your measures need. It may be shared, or have the stack's axis first.

    Attributes
    ----------
    X : (size, n, p) array
    y : (size, n) array, optional
        With it estimators are called as ``estimator(X, y)``, and without it as ``estimator(X)``.
    params : (k,) array, optional
        The true intercept, if the model has one, and the true coefficients.
    location : (p,) array, optional
    covariance : (p, p) array, optional
        The true scatter matrix, up to a factor.
    outliers : (size, n) booleans, optional
        Which rows are bad.
    """

    X: Array
    y: Array | None = None
    _: KW_ONLY
    params: Array | None = None
    location: Array | None = None
    covariance: Array | None = None
    outliers: Array | None = None


def regression(
    rng: Seed,
    size: int,
    *,
    n: int,
    p: int,
    df: float | None = None,
    contamination: float = 0.0,
    outliers: Literal["vertical", "leverage"] = "vertical",
    shift: float = 10.0,
    spread: float = 1.0,
    slope: float = 1.0,
) -> Sample:
    """Linear models with standard normal predictors, whose true parameters are all 0.

    Parameters
    ----------
    rng : Generator or int
        The source of the random draws, or its seed.
    size : int
        The number of data sets.
    n, p : int
        Rows and predictors.
    df : float, optional
        Errors are Student's t with these degrees of freedom (1 is Cauchy). Normal by default.
    contamination : float
        ``floor(contamination * n)`` rows, in random positions, are bad.
    outliers : {"vertical", "leverage"}
        A vertical outlier has its response near `shift`. A bad leverage point has every predictor
        near `shift`, and its response near ``slope * shift``.
    shift : float
        The centre of a vertical outlier's response, or of a leverage point's predictors.
    spread : float
        The standard deviation of the bad values. 0 is a point mass.
    slope : float
        A leverage point's response, over `shift`.

    Examples
    --------
    >>> import robust_xp as rx
    >>> sample = rx.simulate.regression(0, 3, n=50, p=2, contamination=0.1)
    >>> sample.X.shape, sample.outliers.sum(axis=1)
    ((3, 50, 2), array([5, 5, 5]))
    """
    check_choice("outliers", outliers, ("vertical", "leverage"))
    _check_finite(shift=shift, spread=spread, slope=slope)
    normal, bad, tails = _draws(rng, size, n, check_count("p", p) + 1, contamination, df)
    X, y = normal[..., :-1].copy(), normal[..., -1] * tails
    # Only the bad rows are touched, as a pass over the stack costs a tenth of a compiled fit.
    rows = np.flatnonzero(bad)
    drawn = spread * normal.reshape(-1, p + 1).take(rows, axis=0)
    if outliers == "leverage":
        X.reshape(-1, p)[rows] = shift + drawn[:, :-1]
    y.reshape(-1)[rows] = (slope * shift if outliers == "leverage" else shift) + drawn[:, -1]
    return Sample(X, y, params=np.zeros(p + 1), outliers=bad)


def multivariate(
    rng: Seed,
    size: int,
    *,
    n: int,
    p: int,
    df: float | None = None,
    contamination: float = 0.0,
    shift: float = 10.0,
    spread: float = 1.0,
) -> Sample:
    """Spherical data about 0, with a cluster of bad rows on the first axis.

    Parameters
    ----------
    rng : Generator or int
        The source of the random draws, or its seed.
    size : int
        The number of data sets.
    n : int
        The number of rows.
    p : int
        The number of columns.
    df : float, optional
        Rows are multivariate Student with these degrees of freedom (1 is Cauchy). Normal by
        default.
    contamination : float
        ``floor(contamination * n)`` rows, in random positions, are bad.
    shift : float
        The cluster's distance from 0.
    spread : float
        The cluster's standard deviation. 0 is a point mass.

    Examples
    --------
    >>> import robust_xp as rx
    >>> sample = rx.simulate.multivariate(0, 1, n=10, p=3, contamination=0.2, shift=6, spread=0)
    >>> sample.X[sample.outliers]
    array([[6., 0., 0.],
           [6., 0., 0.]])
    """
    _check_finite(shift=shift, spread=spread)
    normal, bad, tails = _draws(rng, size, n, check_count("p", p), contamination, df)
    X, rows = normal * tails[..., None], np.flatnonzero(bad)
    X.reshape(-1, p)[rows] = shift * np.eye(p)[0] + spread * normal.reshape(-1, p).take(
        rows, axis=0
    )
    return Sample(X, location=np.zeros(p), covariance=np.eye(p), outliers=bad)


def grid(generator: Callable[..., object], /, **parameters: object) -> dict[str, Scenario]:
    """A named scenario for each combination of parameters. Join grids with ``|``.

    Parameters
    ----------
    generator : function
        ``generator(rng, size, **parameters)``: `regression`, `multivariate` or your own.
    **parameters
        A list, a range or a 1-D NumPy array is varied, and any other value is fixed.

    Examples
    --------
    >>> from robust_xp import simulate as sim
    >>> list(sim.grid(sim.multivariate, n=20, p=[2, 4]))
    ['multivariate(n=20, p=2)', 'multivariate(n=20, p=4)']
    """
    axes = {name: _levels(name, value) for name, value in parameters.items()}
    title = getattr(getattr(generator, "func", generator), "__name__", type(generator).__name__)
    scenarios: dict[str, Scenario] = {}
    for values in itertools.product(*axes.values()):
        scenario = functools.partial(generator, **dict(zip(axes, values, strict=True)))
        settings = ", ".join(f"{key}={_label(value)}" for key, value in scenario.keywords.items())
        name = f"{title}({settings})"
        if name in scenarios:
            raise ValueError(
                f"Two scenarios would both be named {name}. Remove the repeated value, or name "
                "them yourself in a dictionary."
            )
        scenarios[name] = scenario
    return scenarios


def is_built_in(scenario: Scenario) -> bool:
    return isinstance(scenario, functools.partial) and scenario.func in (regression, multivariate)


def members_of(sample: Sample, members: np.ndarray) -> Sample:
    """Some data sets of a stack, on the host. Truth that they all share stays whole."""
    size = np.shape(sample.X)[0]
    parts = {name: to_host(x) for name, x in vars(sample).items() if x is not None}
    for name, x in parts.items():
        if x.ndim == (3 if name in ("X", "covariance") else 2) and len(x) == size:
            parts[name] = x[members]
    return Sample(**parts)


def parameters_of(scenario: Scenario) -> dict[str, Any]:
    """The keywords bound to a scenario, as entries of a table."""
    keywords = scenario.keywords if isinstance(scenario, functools.partial) else {}
    return {
        name: value if value is None or isinstance(value, Real | str) else _label(value)
        for name, value in keywords.items()
    }


def _label(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    # A function's own text holds its address, which differs from process to process.
    if callable(value) or type(value).__repr__ is object.__repr__:
        return getattr(value, "__name__", type(value).__name__)
    return " ".join(str(value).split())


def _levels(name: str, value: object) -> list[object]:
    if isinstance(value, np.ndarray) and value.ndim == 1:
        value = value.tolist()
    if not isinstance(value, list | range):
        return [value]
    if not value:
        raise ValueError(f"{name} has no values, so the grid would be empty.")
    return list(value)


def _draws(
    rng: Seed, size: int, n: int, width: int, contamination: float, df: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Normal rows, which of them are bad, and the factors that make the rows Student.

    The order of the draws is part of what a seed means. It also gives scenarios of one shape the
    same normal rows, which sharpens comparisons between them.
    """
    shape = check_count("size", size), check_count("n", n)
    if not (isinstance(contamination, Real) and 0 <= contamination < 1):
        raise ValueError(f"contamination must be at least 0 and below 1, not {contamination!r}.")
    if not (df is None or (isinstance(df, Real) and df > 0)):
        raise ValueError(f"df must be a positive number or None, not {df!r}.")
    rng = np.random.default_rng(host_seed(rng))
    normal = rng.standard_normal((*shape, width))
    places = rng.permuted(np.broadcast_to(np.arange(n), shape), axis=1)
    bad = places < math.floor(contamination * n + 1e-9)
    if df is None or math.isinf(df):
        return normal, bad, np.ones(())
    return normal, bad, np.sqrt(df / rng.chisquare(df, shape))


def _check_finite(**values: object) -> None:
    for name, value in values.items():
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise ValueError(f"{name} must be a finite number, not {value!r}.")
