"""The result of `RegressionFit.test`."""

from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from .._backend import Array, is_traced, public, register_result, to_host
from .._inference.covariance import Errors
from .._util.pickles import Versioned
from .._util.types import A
from .fit import STATIC


@public
@dataclass(frozen=True, eq=False)
class Hypothesis(Versioned, Generic[A]):
    """The test of q linear constraints, from `RegressionFit.test`.

    Attributes
    ----------
    statistic : (...)
        Wald's, near chi-square on `df` degrees of freedom. For one constraint it is t squared.
    df : int
        The number of constraints.
    denominator_df : (...)
        Of the F distribution behind `pvalue`.
    pvalue : (...)
    estimate, stderr : (..., q)
        Each constraint's combination of the coefficients, and its standard error.
    """

    statistic: A
    df: int = field(metadata=STATIC)
    denominator_df: A
    pvalue: A
    estimate: A
    stderr: A
    _each_df: Array

    def __post_init__(self) -> None:
        register_result(type(self))

    def conf_int(self, level: float = 0.95) -> A:
        """An interval for each `estimate` on its own, ``(..., q, 2)``.

        Parameters
        ----------
        level : float
            The chance that an interval covers its combination of the coefficients.
        """
        return Errors(self.estimate, self.stderr, self._each_df).interval(level)

    def __repr__(self) -> str:
        if is_traced(self.pvalue):
            return f"Hypothesis(df={self.df}, traced)"
        shown = ("estimate", "stderr", "statistic", "df", "pvalue")
        return f"Hypothesis({', '.join(f'{x}={brief(getattr(self, x))}' for x in shown)})"


def brief(x: Array) -> str:
    return np.array2string(to_host(x), formatter={"float_kind": "{:.4g}".format}, threshold=8)
