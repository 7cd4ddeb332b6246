"""The options that `formula` passes to its default estimator, for type checkers."""

from typing import TypedDict

from numpy.typing import ArrayLike

from .._backend import Array
from .._losses import Loss
from .._results.regression import RegressionFit
from .._util.types import HighBreakdownStart, LossName, NanPolicy, Numbers, Seed


class MMOptions(TypedDict, total=False):
    """The keywords of `mm_regression`, but for `fit_intercept`, which the formula decides."""

    nan_policy: NanPolicy | None
    var_weights: ArrayLike | None
    freq_weights: ArrayLike | None
    loss: LossName | Loss
    breakdown: float
    efficiency: float
    initial: HighBreakdownStart | RegressionFit[Array] | Numbers
    dof_correction: bool
    n_subsamples: int | None
    max_iter: int
    rng: Seed
