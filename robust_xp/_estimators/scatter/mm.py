"""The MM-estimator of location and scatter."""

from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import Array, namespace, select, tree_map
from ..._calibration import Calibration, crowding
from ..._checks.scatter import ABSORBED_CLUSTER
from ..._core.criteria import FixedScale, MScale
from ..._core.descent import Optimum, descend
from ..._core.models import ScatterModel
from ..._core.options import MAX_ITER
from ..._core.plans import SMOOTH
from ..._core.standardize import Standardized
from ..._data import Data, check_breakdown, check_share, scatter_data
from ..._gradients import ScatterEstimate, ScatterSystem
from ..._inference.from_scatter import FROM_SMOOTH_SCATTER
from ..._losses import Loss
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.scatter import ScatterFit
from ..._util.types import Input, LossName, NanPolicy, Seed, T
from ...tuning import loss_properties, tuning_constant
from ..problem import Problem, Search, Setting, shared_search, solve_problem, tuned
from ._shared.rocke import is_starved, wider_losses
from ._shared.solution import Solution
from .s import s_problem, s_solution, smooth_solution

_SHAPE_EFFICIENCY = 0.95  # by default


@public_estimator
def mm_covariance(
    X: Input[T],
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    efficiency: float | None = None,
    shape_efficiency: float | None = None,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> ScatterFit[T]:
    """The MM-estimator of multivariate location and scatter.

    It keeps the determinant of the S-estimate, and descends from there to the location and shape
    that minimise ``sum(rho(d))`` under a wider loss. In many dimensions the S-estimator is already
    more efficient than asked, and the two are the same.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The data. Leading axes are a stack of data sets, and a 1-D array is one column.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh", "rocke"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5. If any p rows would by themselves
        be an exact fit, it is lowered to ``(n - p) / 2n``, with a warning.
    efficiency : float, optional
        The efficiency of the location at normal data. Give this or `shape_efficiency`.
    shape_efficiency : float, optional
        The efficiency of the shape at normal data; 0.95 if neither efficiency is given.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    ScatterFit
        Its `objective` is the sum of the loss, and its `initial` is the S-estimate.

    See Also
    --------
    s_covariance : Its first stage.
    mm_regression : Its counterpart for regression.

    References
    ----------
    Tatsuoka, K. S. and Tyler, D. E. (2000). On the uniqueness of S-functionals and M-functionals
    under nonelliptical distributions. *The Annals of Statistics* 28, 1219-1243.

    Examples
    --------
    >>> import robust_xp as rx
    >>> rx.mm_covariance(rx.datasets.hbk().X).location.round(2)
    array([1.54, 1.79, 1.68])
    """
    if efficiency is not None:
        efficiency = check_share("efficiency", efficiency)
    if shape_efficiency is not None:
        shape_efficiency = check_share("shape_efficiency", shape_efficiency)
    data = scatter_data(X, nan_policy, freq_weights=freq_weights, borrow=True)
    problem = _problem(data, loss, check_breakdown(breakdown), efficiency, shape_efficiency)
    return solve_problem(data, problem, n_subsamples, max_iter, rng)


def _problem(
    data: Data, loss: str | Loss, breakdown: Setting, efficiency: Setting, shape_efficiency: Setting
) -> Problem:
    first = s_problem(data, loss, breakdown)
    s_method, s_details = first.phases[0]
    nominal, attained = tuned(
        _tuning, s_method.loss, data.n_columns, breakdown, efficiency, shape_efficiency
    )
    c = namespace(s_details.c).maximum(s_details.c, data.each(nominal))
    details = Details(breakdown=s_details.breakdown, c=c, efficiency=data.each(attained))
    return Problem(
        Search(MScale, SMOOTH, _finish, s_method.loss),
        first.max_rejected,
        (first.constants, c),
        (*first.phases, (MM_SCATTER.method(s_method.loss), details)),
        breakdown,
    )


@lru_cache(maxsize=256)
def _tuning(
    loss: Loss, dim: int, breakdown: Setting, efficiency: Setting, shape_efficiency: Setting
) -> tuple[Setting, Setting]:
    """The constant, which is no less than the S-estimator's, and the location's efficiency."""
    if efficiency is None:
        target = _SHAPE_EFFICIENCY if shape_efficiency is None else shape_efficiency
        c = tuning_constant(loss, dim=dim, shape_efficiency=target)
    elif shape_efficiency is None:
        c = tuning_constant(loss, dim=dim, efficiency=efficiency)
    else:
        raise ValueError("Give efficiency or shape_efficiency, not both.")
    c = np.maximum(c, tuning_constant(loss, dim=dim, breakdown=breakdown))
    return c if c.ndim else float(c), loss_properties(loss, c, dim=dim).efficiency


def _finish(
    standardized: Standardized,
    model: ScatterModel,
    criterion: MScale,
    start: Optimum,
    constants: tuple[tuple[Array, ...], Array],
    max_iter: int,
) -> tuple[Solution, Solution]:
    of_scale, c = constants
    first = s_solution(standardized, model, criterion, start, of_scale, max_iter)
    wider = FixedScale(None, criterion.loss).on(model)
    threshold = start.threshold * (c / of_scale[0])[:, None] ** 2
    end = descend(model, wider, start.params, threshold, max_iter=max_iter)
    end = end._replace(converged=start.converged & end.converged)
    solution = smooth_solution(standardized, model, wider, end, c)
    total = wider.total(end.squares, end.threshold)[:, 0]
    if wider_losses(criterion.loss):  # with too few rows in the band, the S-estimate stands
        starved = is_starved(standardized, solution)
        solution = tree_map(partial(select, starved), first, solution)
        total = select(starved, criterion.max_rejected, total)
    return first, solution._replace(
        objective=namespace(c).where(solution.usable, total, float("nan"))
    )


def _root(system: ScatterSystem) -> ScatterEstimate:
    """The mean and shape under the weights ``psi(d) / d``, with the start's determinant."""
    return system.smooth_estimate(
        lambda _rho, _counts, log_det, of_start: log_det - of_start, system.start_log_det
    )


MM_SCATTER = Estimator(
    "mm_covariance",
    "MM",
    mm_covariance,
    calibration=Calibration("mm_covariance", crowding.s_scatter),
    covariances=FROM_SMOOTH_SCATTER,
    monitoring=shared_search(_problem),
    checks=(ABSORBED_CLUSTER,),
    root=_root,
)
