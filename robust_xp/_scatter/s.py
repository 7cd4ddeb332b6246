"""S and MM estimators of location and scatter."""

from typing import Any

import numpy as np

from .._backend import Array, namespace
from .._data import Data, check_breakdown, check_share, scatter_data
from .._fit import Method
from .._losses import Loss, resolve_loss
from .._search.criteria import FixedScale, MScale
from .._search.descent import Optimum, descend
from .._search.driver import run_kernel
from .._search.frame import Frame
from .._search.models import ScatterModel
from .._search.options import MAX_ITER, s_tuning, search_options
from .._search.plans import SMOOTH
from .._search.staged import search
from .._search.subsets import Draws
from ..tuning import loss_properties, tuning_constant
from .result import ScatterFit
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
    allowance, c = s_constants(data, loss, breakdown)
    options = search_options(data, SMOOTH, n_subsamples, max_iter, rng)
    solution = run_kernel(_s_kernel, data, (allowance, c), loss=loss, **options)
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
    allowance, scale_c = s_constants(data, loss, breakdown)
    wide_c = namespace(scale_c).maximum(scale_c, data.each(c))
    options = search_options(data, SMOOTH, n_subsamples, max_iter, rng)
    start, solution = run_kernel(
        _mm_kernel, data, (allowance, scale_c, wide_c), loss=loss, **options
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


def _s_kernel(
    frame: Frame, inputs: tuple[Array, Array], draws: Draws, *, loss: Loss, max_iter: int
) -> Solution:
    allowance, c = inputs
    criterion = MScale(allowance, loss)
    model, optimum = search(frame, criterion, draws, SMOOTH, max_iter)
    return smooth_solution(frame, model, criterion, optimum, c)


def _mm_kernel(
    frame: Frame, inputs: tuple[Array, ...], draws: Draws, *, loss: Loss, max_iter: int
) -> tuple[Solution, Solution]:
    allowance, scale_c, c = inputs
    criterion = MScale(allowance, loss)
    model, start = search(frame, criterion, draws, SMOOTH, max_iter)
    first = smooth_solution(frame, model, criterion, start, scale_c)
    return first, mm_solution(frame, model, start, scale_c, c, loss, max_iter)


def mm_solution(
    frame: Frame,
    model: ScatterModel,
    start: Optimum,
    scale_c: Array,
    c: Array,
    loss: Loss,
    max_iter: int,
) -> Solution:
    criterion = FixedScale(None, loss)
    level = start.level * (c / scale_c)[:, None] ** 2
    end = descend(model, criterion, start.params, level, max_iter=max_iter)
    end = end._replace(converged=start.converged & end.converged)
    solution = smooth_solution(frame, model, criterion, end, c)
    total = criterion.total(end.squares, end.level)[:, 0]
    return solution._replace(objective=namespace(c).where(solution.usable, total, float("nan")))


def smooth_solution(
    frame: Frame, model: ScatterModel, criterion: FixedScale, optimum: Optimum, c: Array
) -> Solution:
    return scatter_solution(
        frame,
        model,
        optimum.params,
        factor=optimum.level / (model.shape(optimum.params).volume * c[:, None] ** 2),
        weights=criterion.weights(optimum.squares, optimum.level),
        n_iter=optimum.n_iter,
        converged=optimum.converged,
    )
