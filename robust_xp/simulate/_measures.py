"""Measures: a number for each replication, and how those numbers are summarised.

The built-in ones copy the estimates, which are small, to the host and work in float64 there.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np

from .._backend import Array, is_array, to_host
from .._data import check_choice, check_share
from ._scenarios import Sample
from ._summaries import SUMMARIES

Index = int | slice | None


@dataclass(frozen=True)
class Measure:
    """A measure of your own. A plain function in its place is summarised by the mean.

    Attributes
    ----------
    function : function
        ``function(fit, sample)`` gets the stack of fits and their `Sample`, and returns one number
        for each replication. NaN leaves a replication out, which `Cell.n_used` shows.
    summary : {"mean", "median", "max", "rms_mean"}
        For ``"rms_mean"`` the function returns a vector for each replication, and the summary is
        the root mean square of the components' means.

    Examples
    --------
    >>> from robust_xp import simulate as sim
    >>> typical_scale = sim.Measure(lambda fit, sample: fit.scale, "median")
    """

    function: Callable[[Any, Sample], Array]
    summary: str = "mean"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"A measure must be a function (fit, sample), not {self.function!r}.")
        check_choice("summary", self.summary, SUMMARIES)


@dataclass(frozen=True)
class Relative(Measure):
    """The summary of the estimator `baseline` over that of each estimator."""

    baseline: str = ""


@dataclass(frozen=True)
class BuiltIn:
    """A built-in measure's function, known to checkpoints by its public name and options."""

    name: str
    function: Callable[..., Array]
    options: dict[str, Any]

    def __call__(self, fit: object, sample: Sample) -> Array:
        with np.errstate(all="ignore"):
            return self.function(fit, sample, **self.options)


def bias(index: Index = None) -> Measure:
    """The mean error of one parameter, or the root mean square of the mean errors of several.

    With several, noise alone gives an unbiased estimator about ``sqrt(mse / n_replications)``.

    Parameters
    ----------
    index : int or slice, optional
        Which entries of the fit's `params` (the intercept is 0) or `location`. By default all the
        slopes, or the whole location.

    Examples
    --------
    >>> from robust_xp import simulate as sim
    >>> measures = {"slopes": sim.bias(), "intercept": sim.bias(0)}
    """
    summary = "mean" if isinstance(index, Integral) else "rms_mean"
    return Measure(BuiltIn("bias", _errors, _indexed(index)), summary)


def mse(index: Index = None) -> Measure:
    """The mean squared error, averaged over the parameters at `index`.

    Parameters
    ----------
    index : int or slice, optional
        Which entries of the fit's `params` (the intercept is 0) or `location`. By default all the
        slopes, or the whole location.
    """
    return Measure(BuiltIn("mse", _mean_square, _indexed(index)))


def median_error(index: Index = None) -> Measure:
    """The median of the squared length of the error in the parameters at `index`.

    Parameters
    ----------
    index : int or slice, optional
        Which entries of the fit's `params` (the intercept is 0) or `location`. By default all the
        slopes, or the whole location.
    """
    return Measure(BuiltIn("median_error", _squared_length, _indexed(index)), "median")


def nonsphericity(summary: Literal["median", "mean", "max"] = "median") -> Measure:
    """The error in a covariance's shape, ``log((trace(W) / p)^p / det(W))``.

    W is the estimate in coordinates where the true covariance is the identity. A singular
    estimate counts as infinite.

    Parameters
    ----------
    summary : {"median", "mean", "max"}
        How to summarise it over the replications.
    """
    return Measure(BuiltIn("nonsphericity", _nonsphericity, {}), summary)


def condition_number(summary: Literal["median", "mean", "max"] = "median") -> Measure:
    """The largest eigenvalue of a covariance over its smallest, where the truth is the identity.

    Parameters
    ----------
    summary : {"median", "mean", "max"}
        How to summarise it over the replications.
    """
    return Measure(BuiltIn("condition_number", _condition_number, {}), summary)


def coverage(level: float = 0.95, index: Index = None) -> Measure:
    """The share of the intervals ``fit.conf_int(level)`` at `index` that hold the truth.

    Parameters
    ----------
    level : float
        The intervals' nominal coverage.
    index : int or slice, optional
        Which entries of the fit's `params` (the intercept is 0) or `location`. By default all the
        slopes, or the whole location.
    """
    options = {"level": check_share("level", level), **_indexed(index)}
    return Measure(BuiltIn("coverage", _covered, options))


def detection_rate(level: float = 0.975, simultaneous: bool = False) -> Measure:
    """The share of the bad rows that ``fit.outliers(level, simultaneous)`` flags.

    Parameters
    ----------
    level : float
        The share of clean rows that should pass.
    simultaneous : bool
        Take `level` as the chance that all clean rows pass.
    """
    options = {"level": check_share("level", level), "simultaneous": bool(simultaneous)}
    return Measure(BuiltIn("detection_rate", functools.partial(_flagged, bad=True), options))


def false_alarm_rate(level: float = 0.975, simultaneous: bool = False) -> Measure:
    """The share of the good rows that ``fit.outliers(level, simultaneous)`` flags.

    Parameters
    ----------
    level : float
        The share of clean rows that should pass.
    simultaneous : bool
        Take `level` as the chance that all clean rows pass.
    """
    options = {"level": check_share("level", level), "simultaneous": bool(simultaneous)}
    return Measure(BuiltIn("false_alarm_rate", functools.partial(_flagged, bad=False), options))


def efficiency(baseline: str, measure: Measure | Callable[..., Array] | None = None) -> Measure:
    """The `measure` of the estimator named `baseline`, over that of each estimator.

    The standard error allows for the samples being shared.

    Parameters
    ----------
    baseline : str
        The name of the estimator to compare with.
    measure : Measure or function, optional
        What to compare; by default `mse`.

    Examples
    --------
    >>> from robust_xp import simulate as sim
    >>> shape_efficiency = sim.efficiency("classical", sim.nonsphericity())
    """
    if not isinstance(baseline, str):
        raise TypeError(f"baseline must be the name of one of the estimators, not {baseline!r}.")
    measure = as_measure(mse() if measure is None else measure)
    if isinstance(measure, Relative):
        raise ValueError("The measure of an efficiency cannot itself be an efficiency.")
    return Relative(measure.function, measure.summary, baseline)


def as_measure(measure: Any) -> Measure:
    if isinstance(measure, Measure):
        return measure
    if getattr(measure, "__module__", None) == __name__ and hasattr(measure, "__name__"):
        raise TypeError(f"Call {measure.__name__} to make the measure: {measure.__name__}().")
    return Measure(measure)


def default_measures(sample: Sample) -> dict[str, Measure]:
    if sample.y is not None:
        return {"bias": bias(), "mse": mse()}
    return {"median_error": median_error(), "nonsphericity": nonsphericity()}


def _indexed(index: Index) -> dict[str, Index]:
    if isinstance(index, bool) or not (index is None or isinstance(index, Integral | slice)):
        raise TypeError(f"index must be an integer, a slice or None, not {index!r}.")
    return {"index": index}


def _floats(x: Array) -> np.ndarray:
    return to_host(x).astype(np.float64)


def _truth(sample: Sample, name: str) -> np.ndarray:
    if getattr(sample, name) is None:
        raise ValueError(
            f"This measure needs the true {name}: have the scenario return "
            f"Sample(..., {name}=...), or pass measures of your own."
        )
    return _floats(getattr(sample, name))


def _part(fit: object, name: str) -> Any:
    if not hasattr(fit, name):
        raise TypeError(
            f"This measure needs the fit's {name}, but the estimator returned a "
            f"{type(fit).__name__} without it. Pass measures that suit every estimator."
        )
    return getattr(fit, name)


def _against_truth(estimates: np.ndarray, sample: Sample, index: Index) -> np.ndarray:
    """`estimates` minus the truth, at `index` of their last axis."""
    p = sample.X.shape[-1]
    truth = _truth(sample, "location" if sample.y is None else "params")
    lengths = {p} if sample.y is None else {p, p + 1}
    if not {estimates.shape[-1], truth.shape[-1]} <= lengths:
        raise ValueError(
            f"The data has {p} columns, but the fit has {estimates.shape[-1]} parameters and the "
            f"truth has {truth.shape[-1]}."
        )
    # A model without an intercept has an intercept of 0.
    truth = np.concatenate([np.zeros((*truth.shape[:-1], 1)), truth], axis=-1)
    errors = estimates - truth[..., -estimates.shape[-1] :]
    if isinstance(index, Integral):
        return errors[..., [index]]
    chosen = errors[..., -p:] if index is None else errors[..., index]
    if not chosen.shape[-1]:
        raise ValueError(f"index={index} selects none of the {errors.shape[-1]} parameters.")
    return chosen


def _errors(fit: object, sample: Sample, index: Index) -> np.ndarray:
    name = "location" if sample.y is None else "params"
    estimates = _floats(fit if is_array(fit) else _part(fit, name))
    if estimates.ndim == 1:  # one parameter
        estimates = estimates[:, None]
    if estimates.ndim != 2:
        raise ValueError(f"The fit's {name} must have a row a replication, not {estimates.shape}.")
    return _against_truth(estimates, sample, index)


def _mean_square(fit: object, sample: Sample, index: Index) -> np.ndarray:
    return np.mean(_errors(fit, sample, index) ** 2, axis=-1)


def _squared_length(fit: object, sample: Sample, index: Index) -> np.ndarray:
    return np.sum(_errors(fit, sample, index) ** 2, axis=-1)


def _covered(fit: Any, sample: Sample, level: float, index: Index) -> np.ndarray:
    ends = np.moveaxis(_floats(_part(fit, "conf_int")(level)), -1, 0)
    low, high = _against_truth(ends, sample, index)
    return np.mean(np.where(np.isnan(low) | np.isnan(high), np.nan, (low <= 0) & (high >= 0)), -1)


def _flagged(fit: Any, sample: Sample, level: float, simultaneous: bool, bad: bool) -> np.ndarray:
    flags = to_host(_part(fit, "outliers")(level, simultaneous))
    rows = np.broadcast_to(_truth(sample, "outliers") == bad, flags.shape)
    return np.sum(flags & rows, axis=-1) / np.sum(rows, axis=-1)


def _relative_eigenvalues(fit: object, sample: Sample) -> np.ndarray:
    """The eigenvalues of W over their largest, ascending; 0 where they are lost in rounding."""
    estimate = to_host(_part(fit, "covariance"))
    whitener = np.linalg.inv(np.linalg.cholesky(_truth(sample, "covariance")))
    shape = whitener @ estimate @ whitener.mT
    finite = np.isfinite(shape).all(axis=(-2, -1))
    values = np.linalg.eigvalsh(np.where(finite[:, None, None], shape, 0.0))
    resolved = values > np.finfo(estimate.dtype).eps * values[:, -1:]
    return np.where(finite[:, None], np.where(resolved, values / values[:, -1:], 0.0), np.nan)


def _nonsphericity(fit: object, sample: Sample) -> np.ndarray:
    values = _relative_eigenvalues(fit, sample)
    logs = np.log(values / np.mean(values, axis=-1, keepdims=True))
    return np.where(values[:, 0] == 0, np.inf, -np.sum(logs, axis=-1))


def _condition_number(fit: object, sample: Sample) -> np.ndarray:
    return 1 / _relative_eigenvalues(fit, sample)[:, 0]
