"""S and MM estimators of location and scatter."""

from typing import Any

import numpy as np

from ..._backend import Array, namespace
from ..._core.criteria import FixedScale, MScale
from ..._core.descent import Optimum, descend
from ..._core.driver import solve_stack
from ..._core.models import ScatterModel
from ..._core.options import MAX_ITER, s_tuning, search_options
from ..._core.plans import SMOOTH
from ..._core.search import search
from ..._core.standardize import Standardized
from ..._core.subsets import Draws
from ..._data import Data, check_breakdown, check_share, scatter_data
from ..._losses import Loss, resolve_loss
from ..._results.fit import Method
from ..._results.scatter import ScatterFit
from ...tuning import loss_properties, tuning_constant
from .solution import Solution, reported, scatter_fit, scatter_solution


def s_covariance(
    X: Any,
    *,
    nan_policy: str | None = None,
    loss: str | Loss = "biweight",
    breakdown: float = 0.5,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Any = 0,
) -> ScatterFit:
    """The S-estimator of multivariate location and scatter.

    It minimises the determinant of the covariance, subject to ``mean(rho(d)) = breakdown`` for the
    Mahalanobis distances d. With the defaults it is the estimator of R's
    ``CovSest(method="sfast")``. From about 15 columns, ``loss="rocke"`` is more robust.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        Leading axes are a stack of data sets, and a 1-D array is one column.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    loss : str or Loss
        A bounded loss; see `robust_xp.losses`.
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5. If any p rows would by themselves
        be an exact fit, it is lowered to ``(n - p) / 2n``, with a warning.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default.
    max_iter : int
        The most steps of one iteration.
    rng : int, Generator or None
        Whatever `numpy.random.default_rng` takes.

    Returns
    -------
    ScatterFit
        Its `objective` is the log-determinant of the covariance.

    Examples
    --------
    >>> import robust_xp as rx
    >>> fit = rx.s_covariance(rx.datasets.hbk().X)
    >>> fit.outliers().nonzero()[0]
    array([ 0,  1,  2,  3,  4,  5,  6,  7,  8,  9, 10, 11, 12, 13])
    """
    data = scatter_data(X, nan_policy)
    loss, breakdown = (
        resolve_loss(loss, dim=data.n_columns, bounded=True),
        check_breakdown(breakdown),
    )
    max_rejected, c = s_constants(data, loss, breakdown)
    options = search_options(data, SMOOTH, n_subsamples, max_iter, rng)
    solution = solve_stack(_solve_s, data, (max_rejected, c), loss=loss, **options)
    efficiency = s_tuning(loss, breakdown, data.n_columns)["efficiency"]
    return reported(data, solution, s_method(loss), breakdown=breakdown, c=c, efficiency=efficiency)


def mm_covariance(
    X: Any,
    *,
    nan_policy: str | None = None,
    loss: str | Loss = "biweight",
    breakdown: float = 0.5,
    efficiency: float | None = None,
    shape_efficiency: float | None = None,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Any = 0,
) -> ScatterFit:
    """The MM-estimator of multivariate location and scatter.

    It keeps the determinant of the S-estimate, and descends from there to the location and shape
    that minimise ``sum(rho(d))`` under a wider loss. In many dimensions the S-estimator is already
    more efficient than asked, and the two are the same.

    Parameters
    ----------
    X, nan_policy, loss, breakdown, n_subsamples, max_iter, rng
        As in `s_covariance`.
    efficiency, shape_efficiency : float, optional
        The normal efficiency of the location, or of the shape. The default is 0.95 for the shape.

    Returns
    -------
    ScatterFit
        Its `objective` is the sum of the loss, and its `initial` is the S-estimate.

    Examples
    --------
    >>> import robust_xp as rx
    >>> rx.mm_covariance(rx.datasets.hbk().X).location.round(2)
    array([1.54, 1.79, 1.68])
    """
    if efficiency is not None and shape_efficiency is not None:
        raise ValueError("Give efficiency or shape_efficiency, not both.")
    data = scatter_data(X, nan_policy)
    dim = data.n_columns
    loss, breakdown = resolve_loss(loss, dim=dim, bounded=True), check_breakdown(breakdown)
    if efficiency is not None:
        c = tuning_constant(loss, dim=dim, efficiency=check_share("efficiency", efficiency))
    else:
        target = check_share(
            "shape_efficiency", 0.95 if shape_efficiency is None else shape_efficiency
        )
        c = tuning_constant(loss, dim=dim, shape_efficiency=target)
    first = s_tuning(loss, breakdown, dim)
    c = max(c, first["c"])
    max_rejected, scale_c = s_constants(data, loss, breakdown)
    wide_c = namespace(scale_c).maximum(scale_c, data.each(c))
    options = search_options(data, SMOOTH, n_subsamples, max_iter, rng)
    start, solution = solve_stack(
        _solve_mm, data, (max_rejected, scale_c, wide_c), loss=loss, **options
    )
    details = {"breakdown": breakdown, "c": scale_c, "efficiency": first["efficiency"]}
    initial = scatter_fit(data, start, s_method(loss), **details)
    details.update(c=wide_c, efficiency=loss_properties(loss, c, dim=dim).efficiency)
    return reported(data, solution, mm_method(loss), initial=initial, **details)


def s_method(loss: Loss) -> Method:
    # These losses weigh most rows alike, so their distances need a calibration of their own.
    own = f"_{loss.name}" if loss.name in ("rocke", "optimal") else ""
    return Method(f"s_covariance{own}", "S", loss)


def mm_method(loss: Loss) -> Method:
    return Method("mm_covariance", "MM", loss)


def s_constants(data: Data, loss: Loss, breakdown: float) -> tuple[Array, Array]:
    """For each member, the right side of the constraint and the loss's constant."""
    dim = data.n_columns

    def attainable(n: Any) -> Any:
        return np.where(
            n * (1 - breakdown) <= dim + 1, np.minimum((n - dim) / (2 * n), breakdown), breakdown
        )

    def constant(n: Any) -> Any:
        shares, places = np.unique(attainable(n), return_inverse=True)
        return tuning_constant(loss, dim=dim, breakdown=shares)[places].reshape(np.shape(n))

    return data.by_count(lambda n: attainable(n) * n), data.by_count(constant)


def _solve_s(
    standardized: Standardized,
    inputs: tuple[Array, Array],
    draws: Draws,
    *,
    loss: Loss,
    max_iter: int,
) -> Solution:
    max_rejected, c = inputs
    criterion = MScale(max_rejected, loss)
    model, optimum = search(standardized, criterion, draws, SMOOTH, max_iter)
    return smooth_solution(standardized, model, criterion, optimum, c)


def _solve_mm(
    standardized: Standardized,
    inputs: tuple[Array, ...],
    draws: Draws,
    *,
    loss: Loss,
    max_iter: int,
) -> tuple[Solution, Solution]:
    max_rejected, scale_c, c = inputs
    criterion = MScale(max_rejected, loss)
    model, start = search(standardized, criterion, draws, SMOOTH, max_iter)
    first = smooth_solution(standardized, model, criterion, start, scale_c)
    return first, mm_solution(standardized, model, start, scale_c, c, loss, max_iter)


def mm_solution(
    standardized: Standardized,
    model: ScatterModel,
    start: Optimum,
    scale_c: Array,
    c: Array,
    loss: Loss,
    max_iter: int,
) -> Solution:
    criterion = FixedScale(None, loss)
    threshold = start.threshold * (c / scale_c)[:, None] ** 2
    end = descend(model, criterion, start.params, threshold, max_iter=max_iter)
    end = end._replace(converged=start.converged & end.converged)
    solution = smooth_solution(standardized, model, criterion, end, c)
    total = criterion.total(end.squares, end.threshold)[:, 0]
    return solution._replace(objective=namespace(c).where(solution.usable, total, float("nan")))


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
