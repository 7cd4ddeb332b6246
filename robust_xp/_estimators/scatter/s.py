"""The S-estimator of location and scatter."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import Array, when
from ..._calibration import Calibration, crowding
from ..._calibration.crowding import Numbers
from ..._checks.scatter import ABSORBED_CLUSTER
from ..._core.criteria import FixedScale, MScale
from ..._core.descent import Optimum
from ..._core.models import ScatterModel
from ..._core.options import MAX_ITER, s_tuning
from ..._core.plans import SMOOTH
from ..._core.standardize import Standardized
from ..._data import Data, check_breakdown, scatter_data
from ..._gradients import ScatterEstimate, ScatterSystem
from ..._inference.from_scatter import FROM_SMOOTH_SCATTER
from ..._losses import Loss, resolve_loss
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.scatter import ScatterFit
from ..._util.types import Input, LossName, NanPolicy, Seed, T
from ...tuning import tuning_constant
from ..problem import Problem, Search, Setting, shared_search, solve_problem, tuned
from ._shared.rocke import is_starved, widened, wider_losses
from ._shared.solution import Solution, scatter_solution


@public_estimator
def s_covariance(
    X: Input[T],
    *,
    nan_policy: NanPolicy | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> ScatterFit[T]:
    """The S-estimator of multivariate location and scatter.

    It minimises the determinant of the covariance, subject to ``mean(rho(d)) = breakdown`` for the
    Mahalanobis distances d. With the defaults it is the estimator of R's
    ``CovSest(method="sfast")``. From about 15 columns, ``loss="rocke"`` is more robust. Its
    band is widened for a data set in which fewer than 2p rows would have weight.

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
        Its `objective` is the log-determinant of the covariance.

    See Also
    --------
    covariance : The recommended scatter, which also resists tight clusters.
    mm_covariance : More efficient, from this start.
    mcd, stahel_donoho : Other scatters of high breakdown.

    References
    ----------
    Davies, P. L. (1987). Asymptotic behaviour of S-estimates of multivariate location parameters
    and dispersion matrices. *The Annals of Statistics* 15, 1269-1292.

    Examples
    --------
    >>> import robust_xp as rx
    >>> fit = rx.s_covariance(rx.datasets.hbk().X)
    >>> fit.outliers().nonzero()[0]
    array([ 0,  1,  2,  3,  4,  5,  6,  7,  8,  9, 10, 11, 12, 13])
    """
    data = scatter_data(X, nan_policy, freq_weights=freq_weights, borrow=True)
    problem = s_problem(data, loss, check_breakdown(breakdown))
    return solve_problem(data, problem, n_subsamples, max_iter, rng)


def s_problem(data: Data, loss: str | Loss, breakdown: Setting) -> Problem:
    dim = data.n_columns
    loss = resolve_loss(loss, dim=dim, bounded=True)
    attainable = partial(crowding.attainable_breakdown, n_columns=dim, breakdown=breakdown)

    def constant(n: Numbers, loss: Loss = loss) -> Numbers:
        asked = attainable(n)
        if asked.ndim == 0:
            return tuning_constant(loss, dim=dim, breakdown=float(asked))
        shares, places = np.unique(asked, return_inverse=True)
        return tuning_constant(loss, dim=dim, breakdown=shares)[places].reshape(asked.shape)

    efficiency = tuned(s_tuning, loss, breakdown, dim)["efficiency"]
    details = Details(
        breakdown=data.each(breakdown), c=data.by_count(constant), efficiency=data.each(efficiency)
    )
    return Problem(
        Search(MScale, SMOOTH, _finish, loss),
        data.by_count(lambda n: attainable(n) * n),
        (details.c, *(data.by_count(partial(constant, loss=x)) for x in wider_losses(loss))),
        ((_BY_LOSS.get(loss.name, S_SCATTER).method(loss), details),),
        breakdown,
    )


def _finish(
    standardized: Standardized,
    model: ScatterModel,
    criterion: MScale,
    optimum: Optimum,
    constants: tuple[Array, ...],
    max_iter: int,
) -> tuple[Solution]:
    return (s_solution(standardized, model, criterion, optimum, constants, max_iter),)


def s_solution(
    standardized: Standardized,
    model: ScatterModel,
    criterion: MScale,
    optimum: Optimum,
    constants: tuple[Array, ...],
    max_iter: int,
) -> Solution:
    """`constants` are those of the loss, and of each of its `wider_losses`."""

    def refit(
        state: tuple[Solution, Array],
        standardized: Standardized,
        model: ScatterModel,
        wider: MScale,
        c: Array,
    ) -> tuple[Solution, Array]:
        end = widened(standardized, model, wider, state[1], max_iter)
        return smooth_solution(standardized, model, wider, end, c), end.params

    state = smooth_solution(standardized, model, criterion, optimum, constants[0]), optimum.params
    for loss, c in zip(wider_losses(criterion.loss), constants[1:], strict=True):
        wider = replace(criterion, loss=loss)
        state = when(
            is_starved(standardized, state[0]), refit, state, standardized, model, wider, c
        )
    return state[0]


def smooth_solution(
    standardized: Standardized,
    model: ScatterModel,
    criterion: FixedScale,
    optimum: Optimum,
    c: Array,
) -> Solution:
    return scatter_solution(
        standardized,
        model,
        optimum.params,
        factor=optimum.threshold / (model.shape(optimum.params).volume * c[:, None] ** 2),
        weights=criterion.weights(optimum.squares, optimum.threshold),
        n_iter=optimum.n_iter,
        converged=optimum.converged,
    )


def _root(system: ScatterSystem) -> ScatterEstimate:
    """The mean and shape under the weights ``psi(d) / d``, with ``mean(rho(d)) = breakdown``."""
    asked = float(system.options["breakdown"])
    breakdown = system.at_count(lambda n: crowding.attainable_breakdown(n, system.dim, asked))
    if system.counts_vary:  # a lowered breakdown point would move with the weights, and c with it
        system.require(breakdown >= asked)
    estimate = system.smooth_estimate(lambda rho, f, _: system.scale_excess(rho, f, breakdown))
    return estimate._replace(objective=None)


S_SCATTER = Estimator(
    "s_covariance",
    "S",
    s_covariance,
    calibration=Calibration("s_covariance", crowding.s_scatter),
    covariances=FROM_SMOOTH_SCATTER,
    monitoring=shared_search(s_problem),
    checks=(ABSORBED_CLUSTER,),
    root=_root,
)
# These losses weigh most rows alike, so their distances need a calibration of their own.
ROCKE_TABLES = Calibration("s_covariance_rocke", crowding.s_scatter)
_OPTIMAL_TABLES = Calibration("s_covariance_optimal", crowding.s_scatter)
_BY_LOSS = {
    loss: replace(S_SCATTER, name=tables.table, function=None, calibration=tables)
    for loss, tables in (("rocke", ROCKE_TABLES), ("optimal", _OPTIMAL_TABLES))
}
