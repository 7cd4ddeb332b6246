"""Tau regression: the hyperplane whose residuals have the smallest tau scale."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import Array, clamp, namespace
from ..._calibration import Calibration
from ..._checks.capture import readmitted_rows
from ..._core.criteria import TINY
from ..._core.descent import Optimum
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER, s_tuning
from ..._core.plans import SMOOTH, sample_sizes
from ..._core.standardize import Standardized
from ..._core.tau import TauScale
from ..._data import Data, Labels, check_breakdown, check_share, inner_fit, regression_data
from ..._inference.equations import Equation, psi_terms
from ..._inference.kinds import Covariances
from ..._inference.members import FlatFit
from ..._inference.smoothed import blurred_slope
from ..._losses import Loss, resolve_loss
from ..._record.estimator import Estimator
from ..._record.record import Details, RegressionRecord
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, LossName, NanPolicy, Seed, T
from ..problem import Problem, Search, solve_problem
from ._shared.cluster_check import LEVERAGE_CLUSTER
from ._shared.solution import Solution
from .mm import mm_constant
from .s import finish_s, s_max_rejected, s_problem

_NORMAL_REACH = 9.0  # the normal density is rounding error beyond it
_N_NODES = 4000  # midpoints on each side of the narrow loss's constant
_WIDEST = 1e3  # a loss this wide is a square, to rounding
_BISECTIONS = 36
_BLUR = 1.0  # in scales, times (k / n)^(1/4)
_RIVAL_SUBSETS = 20  # the deterministic starts do most to find a fit without far rows


@public_estimator
def tau_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "optimal",
    breakdown: float = 0.5,
    efficiency: float = 0.95,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """The tau-estimator of regression, which is both high-breakdown and efficient.

    It minimises ``tau^2 = s^2 sum(rho(r / s)) / (b (n - k))``. Here s is the M-scale of the same
    residuals, as in `s_regression`, which gives the breakdown point. The loss rho is widened to
    the efficiency asked, and b is its mean at the normal. Unlike `mm_regression` it has one
    objective, so that any two fits can be ranked, but a large cluster of outliers biases it more.
    It warns if it passes near several rows that an S fit rejects.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The predictors. Leading axes are a stack of data sets, and a 1-D array is one column.
    y : (..., n) array
        The response. Its leading axes broadcast against those of `X`.
    fit_intercept : bool
        Whether the model has an intercept.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    var_weights : (..., n) array, optional
        A row's error variance is proportional to 1 over its weight, as with R's ``weights``.
        Residuals keep the units of y. A weight of 0 omits the row.
    freq_weights : (..., n) array, optional
        How many times each row counts. A weight of 0 omits the row.
    loss : {"biweight", "optimal", "hampel", "lqq", "tanh"} or Loss
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight". At one
        efficiency, "optimal" allows far less bias than "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
    efficiency : float
        The efficiency at normal errors. A higher one allows more bias from outliers.
    n_subsamples : int, optional
        Random subsets to try, beside the deterministic starts; 500 by default. Every subset is
        tried if there are no more than that.
    max_iter : int
        The most steps that an iteration may take.
    rng : int, Generator or None
        The seed of the random draws: whatever `numpy.random.default_rng` takes.

    Returns
    -------
    RegressionFit
        Its `objective` is tau. Its `scale` is s, which outliers inflate far less.

    See Also
    --------
    mm_regression : The same breakdown point and efficiency, in two stages.
    s_regression : The minimum of s itself.

    References
    ----------
    Yohai, V. J. and Zamar, R. H. (1988). High breakdown-point estimates of regression by means of
    the minimization of an efficient scale. *Journal of the American Statistical Association* 83,
    406-413.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.tau_regression(calls.X, calls.y).params.round(2)
    array([-5.18,  0.11])
    """
    breakdown, efficiency = check_breakdown(breakdown), check_share("efficiency", efficiency)
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights)
    loss = resolve_loss(loss, bounded=True)
    narrow, wide, mean_loss = tau_tuning(loss, breakdown, efficiency)
    details = Details(
        breakdown=data.each(breakdown),
        c=data.each(wide),
        efficiency=data.each(efficiency),
        scale_c=data.each(narrow),
    )
    problem = Problem(
        Search(TauScale, SMOOTH, _finish, loss, ((narrow / wide) ** 2,)),
        s_max_rejected(data, breakdown, dof_correction=True),
        (details.scale_c, data.by_count(lambda n: mean_loss * (n - data.n_params))),
        ((TAU.method(loss), details),),
        breakdown,
    )
    return solve_problem(data, problem, n_subsamples, max_iter, rng)


class Tuning(NamedTuple):
    narrow: float  # the constant of the M-scale's loss
    wide: float
    mean_loss: float  # of the wide loss, at the normal


@lru_cache(maxsize=256)
def tau_tuning(loss: Loss, breakdown: float, efficiency: float) -> Tuning:
    mm_constant(loss, breakdown, efficiency)  # refuses less than the S-estimator's own
    narrow = s_tuning(loss, breakdown)["c"]
    low, high = narrow, _WIDEST * narrow
    for _ in range(_BISECTIONS):
        wide = (low * high) ** 0.5
        reached, mean_loss = _at_normal(loss, narrow, wide)
        low, high = (wide, high) if reached < efficiency else (low, wide)
    return Tuning(narrow, wide, mean_loss)


def _at_normal(loss: Loss, narrow: float, wide: float) -> tuple[float, float]:
    """The efficiency, which is that of the M-estimator with the blended psi, and the mean loss."""
    knot = min(narrow, _NORMAL_REACH)
    edges = np.r_[np.linspace(0, knot, _N_NODES, False), np.linspace(knot, _NORMAL_REACH, _N_NODES)]
    u = (edges[1:] + edges[:-1]) / 2
    mass = np.diff(edges) * np.exp(-u * u / 2) * (2 / np.pi) ** 0.5
    mean_loss, of_narrow, of_wide = mass @ loss.rho(u, wide), loss.psi(u, narrow), loss.psi(u, wide)
    blend = max(2 * mean_loss - mass @ (of_wide * u), 0.0) / (mass @ (of_narrow * u))
    psi = of_wide + blend * of_narrow
    return float((mass @ (psi * u)) ** 2 / (mass @ psi**2)), float(mean_loss)


def _finish(
    standardized: Standardized,
    model: RegressionModel,
    criterion: TauScale,
    optimum: Optimum,
    constants: tuple[Array, Array],
    max_iter: int,
) -> tuple[Solution]:
    c, expected_loss = constants
    criterion = criterion.on(model)
    (solution,) = finish_s(standardized, model, criterion, optimum, c, max_iter)
    total_loss = (criterion.score(optimum.squares, optimum.threshold) / optimum.threshold)[:, 0]
    tau = solution.objective * namespace(c).sqrt(total_loss / expected_loss)
    return (solution._replace(objective=tau),)


def _equation(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """That of the M-estimator whose psi has the fit's blend of the two losses."""
    xp, u, narrow, wide = namespace(flat.X), flat.u, flat.details.scale_c, flat.details.c
    of_narrow, of_wide = (clamp((u / c[:, None]) ** 2, high=1.0) for c in (narrow, wide))
    narrow_moment, moment = (flat.dot(t, loss._slope(t)) for t in (of_narrow, of_wide))
    total = flat.sum(loss._rho(of_wide))
    ratio = (narrow / wide) ** 2
    share = (ratio / (ratio + clamp(total - moment, 0.0) / (narrow_moment + TINY)))[:, None]
    width = (_BLUR * (n_params / flat.count) ** 0.25)[:, None]  # the narrow psi' is spiky
    _, psi, slope = psi_terms(u, loss, wide)
    return Equation(
        share * slope + (1 - share) * blurred_slope(u, width, loss, narrow),
        share * psi + (1 - share) * psi_terms(u, loss, narrow)[1],
        xp.ones_like(flat.scale),
    )


def _s_fit(fit: RegressionRecord) -> tuple[RegressionRecord, int]:
    """A cluster can own the least tau, so the search cannot tell. A short search for S can."""
    data = fit.data
    stride = data.n_rows // sample_sizes(data.n_params + 1)[1] | 1  # odd, as rows often alternate
    y, valid, copies = (
        x if x is None else x[..., ::stride] for x in (data.y, data.valid, data.freq_weights)
    )
    sample = Data(data.X[..., ::stride, :], y, valid, data.fit_intercept, Labels(), copies)
    problem = s_problem(sample, "biweight", 0.5, dof_correction=True)
    with inner_fit():
        rival = solve_problem(sample, problem, _RIVAL_SUBSETS, MAX_ITER, rng=0)
    return rival._record, stride


TAU = Estimator(
    "tau_regression",
    "tau",
    tau_regression,
    calibration=Calibration("tau_regression"),
    covariances=Covariances({}, equation=_equation),
    checks=(readmitted_rows(_s_fit, "always"), LEVERAGE_CLUSTER),
)
