"""Simulation studies: state scenarios, estimators and measures, and get a table.

`run` does the work. A scenario is a function ``(rng, size)`` that draws a stack of data sets, such
as `regression` or `multivariate` with its parameters bound by `grid` or `functools.partial`.
"""

from .._util.pickles import publish as _publish
from ._classical import least_squares, mean_covariance
from ._each import each
from ._load import load
from ._measures import (
    Measure,
    bias,
    condition_number,
    coverage,
    detection_rate,
    efficiency,
    false_alarm_rate,
    median_error,
    mse,
    nonsphericity,
)
from ._results import Cell, Results
from ._run import run
from ._scenarios import Sample, grid, multivariate, regression

__all__ = [
    "Cell",
    "Measure",
    "Results",
    "Sample",
    "bias",
    "condition_number",
    "coverage",
    "detection_rate",
    "each",
    "efficiency",
    "false_alarm_rate",
    "grid",
    "least_squares",
    "load",
    "mean_covariance",
    "median_error",
    "mse",
    "multivariate",
    "nonsphericity",
    "regression",
    "run",
]
_publish(globals())
