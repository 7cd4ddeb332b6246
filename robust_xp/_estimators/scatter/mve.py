"""The minimum volume ellipsoid."""

import numpy as np
from numpy.typing import ArrayLike

from ..._calibration import Calibration, crowding
from ..._calibration.crowding import Numbers
from ..._checks.scatter import captured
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
from ..._util.types import NanPolicy, Seed
from ..problem import Problem, Search, Setting, shared_search, solve_problem
from ._shared.solution import Solution
from ._shared.trimmed import Constants, trimmed_problem, trimmed_solutions


@public_estimator
def mve(
    X: ArrayLike,
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    breakdown: float = 0.5,
    reweight: bool = True,
    n_subsamples: int | None = None,
    rng: Seed = 0,
) -> ScatterFit:
    """The minimum volume ellipsoid that covers h rows.

    It minimises ``det(S)``, subject to ``(x - m)' inv(S) (x - m) <= 1`` for h rows.

    The best of the subsets' ellipsoids are refined towards the smallest one around their h rows.
    The raw estimator converges only as ``n^(-1/3)``, so prefer `mcd` or `s_covariance`.

    Parameters
    ----------
    X, nan_policy, breakdown, reweight, rng
        As in `mcd`, which also defines h.
    n_subsamples : int, optional
        3,000 by default.
    freq_weights
        As in `s_covariance`.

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
    check=captured,
)
RAW_MVE = Estimator(
    "mve_raw",
    "raw MVE",
    short_title="MVE",
    calibration=RAW_MVE_TABLES,
    reweighted=MVE,
    efficiency=trimmed_efficiency,
    check=captured,
)
