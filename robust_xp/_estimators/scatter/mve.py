"""The minimum volume ellipsoid."""

import numpy as np
from numpy.typing import ArrayLike

from ..._calibration import Calibration, crowding
from ..._calibration.crowding import Numbers
from ..._checks.scatter import ABSORBED_CLUSTER
from ..._core.criteria import Criterion
from ..._core.descent import Optimum
from ..._core.models import ScatterModel
from ..._core.options import MAX_ITER
from ..._core.plans import QUANTILE
from ..._core.standardize import Standardized
from ..._data import Data, check_breakdown, scatter_data
from ..._inference.from_scatter import FROM_REWEIGHTED_SCATTER
from ..._inference.rejection import trimmed_efficiency
from ..._losses.chi import chi2_quantile
from ..._record.estimator import Estimator
from ..._results.calls import public_estimator
from ..._results.scatter import ScatterFit
from ..._util.types import Input, NanPolicy, Seed, T
from ..problem import Problem, Search, Setting, shared_search, solve_problem
from ._shared.solution import Solution
from ._shared.trimmed import Constants, trimmed_problem, trimmed_solutions


@public_estimator
def mve(
    X: Input[T],
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    breakdown: float = 0.5,
    reweight: bool = True,
    n_subsamples: int | None = None,
    rng: Seed = 0,
) -> ScatterFit[T]:
    """The minimum volume ellipsoid that covers h rows.

    It minimises ``det(S)``, subject to ``(x - m)' inv(S) (x - m) <= 1`` for h rows.

    The best of the subsets' ellipsoids are refined towards the smallest one around their h rows.
    The raw estimator converges only as ``n^(-1/3)``, so prefer `mcd` or `s_covariance`.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The data. Leading axes are a stack of data sets, and a 1-D array is one column.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5. With ``m = (n + p + 1) // 2``, it
        sets ``h = floor(2m - n + 2 (n - m) (1 - breakdown))``.
    reweight : bool
        Finish with the mean and covariance of the rows within the raw fit's 97.5% ellipsoid.
    n_subsamples : int, optional
        Random subsets to try; 3,000 by default. Every subset is tried if there are no more than
        that.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    ScatterFit
        The raw fit's `objective` is the log-determinant of the matrix under which the h-th smallest
        distance is 1. A reweighted fit has the raw one as `initial`.

    See Also
    --------
    mcd : The same breakdown point, and faster convergence.
    lms_regression : Its counterpart for regression.

    References
    ----------
    Rousseeuw, P. J. (1985). Multivariate estimation with high breakdown point. In *Mathematical
    Statistics and Applications*, volume B, 283-297.

    Examples
    --------
    >>> import robust_xp as rx
    >>> bool(rx.mve(rx.datasets.hbk().X).outliers()[:14].all())
    True
    """
    data = scatter_data(X, nan_policy, freq_weights=freq_weights)
    problem = mve_problem(data, check_breakdown(breakdown), reweight)
    return solve_problem(data, problem, n_subsamples, MAX_ITER, rng)


def mve_problem(data: Data, breakdown: Setting, reweight: bool) -> Problem:
    search = Search(Criterion, QUANTILE, _finish)
    return trimmed_problem(RAW_MVE, search, _consistency, data, breakdown, reweight)


def _consistency(covered: Numbers, n_rows: Numbers, dim: int) -> Numbers:
    """The covariance of normal data, over the raw matrix that they give."""
    return 1 / chi2_quantile(np.minimum(covered, n_rows - 0.5) / n_rows, dim)


def _finish(
    standardized: Standardized,
    model: ScatterModel,
    criterion: Criterion,
    end: Optimum,
    constants: Constants,
    max_iter: int,
) -> tuple[Solution, ...]:
    weights = standardized.kept(criterion.weights(end.squares, end.threshold))
    params, factor = end.params, end.threshold / model.shape(end.params).volume
    return trimmed_solutions(standardized, model, end, params, factor, weights, constants)


MVE_TABLES = Calibration("mve", crowding.trimmed_scatter, corrects_scale=True)
RAW_MVE_TABLES = Calibration("mve_raw", crowding.trimmed_scatter, corrects_scale=True)
MVE = Estimator(
    "mve",
    "reweighted MVE",
    mve,
    calibration=MVE_TABLES,
    covariances=FROM_REWEIGHTED_SCATTER,
    monitoring=shared_search(mve_problem),
    checks=(ABSORBED_CLUSTER,),
)
RAW_MVE = Estimator(
    "mve_raw",
    "raw MVE",
    short_title="MVE",
    calibration=RAW_MVE_TABLES,
    reweighted=MVE,
    efficiency=trimmed_efficiency,
    checks=(ABSORBED_CLUSTER,),
)
