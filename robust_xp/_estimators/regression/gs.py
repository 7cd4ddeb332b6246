"""Generalized S regression: the smallest M-scale of the differences between residuals."""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import (
    Array,
    clamp,
    eye,
    gather,
    map_candidates,
    namespace,
    row_dot,
    select,
    smallest,
)
from ..._calibration import Calibration, variance_factor
from ..._core.criteria import FixedScale, MScale
from ..._core.descent import Optimum, descend
from ..._core.driver import solve_stack
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER, search_options
from ..._core.plans import SMOOTH
from ..._core.rows import Rows
from ..._core.screening import ranked
from ..._core.search import FINALIST_TOLERANCE, search
from ..._core.standardize import Standardized
from ..._core.subsets import Draws, member_subsets, row_samples
from ..._data import check_breakdown, regression_data
from ..._inference.corrected_residuals import inlier_weight, saturation
from ..._inference.equations import Equation, psi_terms
from ..._inference.kinds import Covariances
from ..._inference.members import FlatFit
from ..._losses import Loss, resolve_loss
from ..._record.check import Check
from ..._record.estimator import Estimator
from ..._record.record import Details, FitRecord
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.status import Status
from ..._util.types import Input, LossName, NanPolicy, Seed, T
from ...tuning import _find_roots, tuning_constant
from ..fitting import reported
from ._shared.cluster_check import LEVERAGE_CLUSTER
from ._shared.pair_scale import AllPairs, PairScale
from ._shared.pairs import all_pairs, check_pairs, pair_model, pair_weights, without_intercept
from ._shared.residuals import with_median_intercept
from ._shared.solution import Solution, regression_solution, response_unit
from .s import s_max_rejected

# The least rows, in all and for each coordinate, whose pairs rank and converge the candidates.
_SMALL_SAMPLE, _SMALL_PER_COORDINATE = 48, 3
_LARGE_SAMPLE, _LARGE_PER_COORDINATE = 128, 6
_N_FINALISTS = 10
# All pairs are held at once, which is faster, if that takes at most so many numbers: for each pair
# its coordinates, and about four more.
_MOST_ENTRIES, _OTHER_ENTRIES = 2**20, 4
_HALF_NORMAL = 0.04  # the k / n at which standard errors rest half on the normal's psi'
_INTERCEPT_EFFICIENCY = 0.95
_LOG_C_BOUNDS = np.log([0.1, 1e6])
_NORMAL_NODES = np.linspace(-7, 7, 701)


@public_estimator
def gs_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    loss: LossName | Loss = "biweight",
    breakdown: float = 0.5,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """The generalized S-estimator of regression, 68% efficient at 50% breakdown.

    The slopes minimise the s that solves ``sum(rho((r_i - r_j) / s)) = C(n, 2) - C(h, 2)``, over
    all pairs of rows, where ``h = n - breakdown * (n - k)``. Differences are symmetric even if the
    errors are skewed. The intercept is then the residuals' 95% efficient M-estimate of location.
    Without one, the terms ``rho((r_i + r_j) / s)`` are added.

    It works on all pairs, up to 2,000 rows; fewer past 10 columns or with no intercept.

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
        A bounded loss from `robust_xp.losses`. "bisquare" is another name for "biweight".
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5.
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
        Its `objective` is s, and its `scale` is s corrected for small samples. Its `weights` are
        those of the M-estimate of location.

    See Also
    --------
    s_regression : The M-scale of the residuals themselves.
    mm_regression : More efficient, for any number of rows.

    References
    ----------
    Croux, C., Rousseeuw, P. J. and Hössjer, O. (1994). Generalized S-estimators. *Journal of the
    American Statistical Association* 89, 1271-1281.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.gs_regression(calls.X, calls.y).coef.round(2)
    array([0.11])
    """
    breakdown, loss = check_breakdown(breakdown), resolve_loss(loss, bounded=True)
    limit = partial(check_pairs, "Generalized S regression")
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights, limit=limit)
    c, efficiency = gs_tuning(loss, breakdown)
    constants = _Constants(
        s_max_rejected(data, breakdown, dof_correction=True),
        data.each(c),
        data.each(tuning_constant(loss, efficiency=_INTERCEPT_EFFICIENCY)),
        data.by_count(lambda n: variance_factor(GS.calibration, n, data.n_columns, breakdown)),
    )
    options = search_options(data, SMOOTH, n_subsamples, max_iter, rng)
    n_held = min(data.n_rows**2, _MOST_ENTRIES // (data.n_params + _OTHER_ENTRIES))
    options["bytes_each"] += n_held * (128 + 32 * data.n_params)
    solution = solve_stack(_solve, data, constants, loss=loss, **options)
    details = Details(
        breakdown=breakdown, c=c, efficiency=efficiency, own={"location_c": constants.location_c}
    )
    return reported(data, solution, GS.method(loss), details, breakdown=breakdown)


@lru_cache(maxsize=256)
def gs_tuning(loss: Loss, breakdown: float) -> tuple[float, float]:
    """The constant, and the efficiency: that of psi averaged over the pair's other error."""

    def excess_loss(log_c: np.ndarray) -> np.ndarray:  # a difference has variance 2
        mean_loss = loss._expectation((1, 0, 0), np.exp(log_c) / 2**0.5, 1)
        return np.log(mean_loss / (breakdown * (2 - breakdown)))

    c = float(np.exp(_find_roots(excess_loss, _LOG_C_BOUNDS, excess_loss(_LOG_C_BOUNDS))))
    u, mass = _NORMAL_NODES, np.exp(-(_NORMAL_NODES**2) / 2)
    mass /= mass.sum()
    psi = loss.psi(u[:, None] - u, c) @ mass
    return c, float((mass @ (psi * u)) ** 2 / (mass @ psi**2))


class _Constants(NamedTuple):
    max_rejected: Array  # rows, not pairs
    c: Array
    location_c: Array
    variance_factor: Array


def _sample_sizes(n_coordinates: int) -> tuple[int, int]:
    return (
        max(_SMALL_SAMPLE, _SMALL_PER_COORDINATE * n_coordinates),
        max(_LARGE_SAMPLE, _LARGE_PER_COORDINATE * n_coordinates),
    )


def _solve(
    standardized: Standardized,
    constants: _Constants,
    draws: Draws,
    *,
    loss: Loss,
    max_iter: int,
) -> Solution:
    xp = namespace(constants.c)
    on_rows = MScale(constants.max_rejected, loss)
    model, start = search(standardized, on_rows, draws, SMOOTH, max_iter)
    standardized = standardized._replace(model=model)
    end = _least_scale(standardized, on_rows, start.params, draws, max_iter)

    skip = int(standardized.has_intercept)
    was_exact = model.is_exact(start.params, start.threshold)
    params = xp.concat([start.params[..., :skip], end.params], axis=-1)
    exact = was_exact | (end.threshold <= model.floor(params))
    raw_scale = xp.where(exact, 0.0, xp.sqrt(end.threshold) / constants.c[:, None])
    scale = raw_scale * xp.sqrt(constants.variance_factor)[:, None]
    location = FixedScale(None, loss)
    threshold = xp.maximum((constants.location_c[:, None] * scale) ** 2, model.floor(params))
    if standardized.has_intercept:
        params = with_median_intercept(standardized, params)
        constant = xp.broadcast_to(eye(params.shape[-1], params)[:1, :], params.shape)
        change = xp.concat([constant, params], axis=1)
        unmoved = xp.concat([xp.zeros_like(scale), xp.ones_like(scale)], axis=-1)[:, None, :]
        shift = descend(model.transformed(change), location, unmoved, threshold, max_iter=max_iter)
        params = shift.params @ change
    params = select(was_exact, start.params, params)
    return regression_solution(
        standardized,
        model,
        params,
        scale=scale,
        weights=location.weights(model.squares(params), threshold),
        objective=raw_scale * response_unit(standardized, model),
        exact=exact,
        n_iter=end.n_iter,
        converged=end.converged,
    )


def _least_scale(
    standardized: Standardized,
    on_rows: MScale,
    start: Array,
    draws: Draws,
    max_iter: int,
) -> Optimum:
    """The best slopes from the S-estimate and the random subsets, by the pairs of growing samples.

    The S-estimate stays a candidate to the end, so the result has its breakdown point.
    """
    xp, model, skip = namespace(start), standardized.model, int(standardized.has_intercept)
    samples = row_samples(standardized, _sample_sizes(start.shape[-1]))
    small, large = (_on_pairs(standardized, on_rows, sample) for sample in samples)
    start = start[..., skip:]
    if standardized.sample.X.shape[-1] == 0:
        return _on_all_pairs(standardized, on_rows, start, large, max_iter)

    def rough_score(members: tuple[RegressionModel, _OnPairs, Array], subsets: Array) -> Array:
        model, (terms, criterion), reference = members
        squares = terms.squares(model.fit_subsets(subsets)[..., skip:])
        return criterion.rough_score(squares, reference)

    subsets, padding = member_subsets(standardized, draws)
    members, bytes_each = (model, small, _thresholds(small, start)), 16 * small[0].columns.shape[-1]
    scores = ranked(map_candidates(rough_score, members, subsets, bytes_each=bytes_each))
    scores = scores if padding is None else xp.where(padding, xp.inf, scores)
    drawn = model.fit_subsets(gather(subsets, smallest(scores, _N_FINALISTS)))[..., skip:]
    finalists = xp.concat([start, drawn], axis=1)
    finalists = SMOOTH.converge(
        *large, finalists, _thresholds(large, finalists),
        max_iter=max_iter, tolerance=FINALIST_TOLERANCE,
    ).params  # fmt: skip

    finalists = xp.concat([finalists, start], axis=1)
    return _on_all_pairs(standardized, on_rows, finalists, large, max_iter)


_OnPairs = tuple[RegressionModel, MScale]


def _on_all_pairs(
    standardized: Standardized, on_rows: MScale, finalists: Array, large: _OnPairs, max_iter: int
) -> Optimum:
    """The minimum nearest to the best of the `finalists`."""
    xp, rows, has_intercept = namespace(finalists), standardized.rows, standardized.has_intercept
    _, size, n_rows = standardized.model.columns.shape
    n_terms = math.comb(n_rows, 2) * (1 if has_intercept else 2)
    is_held = n_terms * (size + _OTHER_ENTRIES) <= _MOST_ENTRIES
    if is_held:
        whole = _on_pairs(standardized, on_rows, None)
        thresholds = _thresholds(whole, finalists)
    else:
        model, scale = standardized.model, PairScale(on_rows.loss, has_intercept)
        counts = None if rows.valid is None else rows.counted(xp.ones_like(model.columns[:, 0, :]))
        spoilt = _spoilt_pairs(on_rows.max_rejected, rows, has_intercept)
        pairs = AllPairs(without_intercept(model, has_intercept), counts, spoilt)
        thresholds = scale.threshold(pairs, finalists, _thresholds(large, finalists))
    if standardized.sample.X.shape[-1] == 0:  # there are no slopes
        return Optimum(finalists, None, thresholds, None, standardized.usable)
    best = smallest(ranked(thresholds), 1)
    slopes, threshold = gather(finalists, best), gather(thresholds, best)
    if not is_held:
        return scale.minimum(pairs, slopes, threshold, max_iter)
    end = SMOOTH.converge(*whole, slopes, threshold, max_iter=max_iter)
    return end._replace(threshold=_thresholds(whole, end.params))


def _on_pairs(standardized: Standardized, on_rows: MScale, sample: Array | None) -> _OnPairs:
    """The model and the criterion for the pairs among a `sample` of the rows."""
    xp, model = namespace(on_rows.max_rejected), standardized.model.on_rows(sample)
    rows, pairs = (
        standardized.rows.sampled(sample),
        all_pairs(model.columns.shape[-1], model.columns),
    )
    counts = pair_weights(rows, pairs, model.columns)
    in_use = None if counts is None else xp.astype(counts > 0, counts.dtype)[:, None, :]
    terms = pair_model(model, standardized.has_intercept, pairs, in_use)
    if rows.weights is not None and standardized.has_intercept:
        terms = replace(terms, freq_weights=counts)
    elif rows.weights is not None:  # the copies of one row have sums too
        among_copies = clamp(rows.weights * (rows.weights - 1) / 2, 0.0)
        terms = replace(
            terms,
            columns=xp.concat([terms.columns, 2 * model.columns], axis=-1),
            freq_weights=xp.concat([counts, counts, among_copies], axis=-1),
        )
    rejected = on_rows.on_sample(model, standardized.rows).max_rejected
    spoilt = _spoilt_pairs(rejected, rows, standardized.has_intercept)
    return terms, MScale(spoilt, on_rows.loss).on(terms)


def _spoilt_pairs(rejected: Array, rows: Rows, has_intercept: bool) -> Array:
    """The number of terms that hold a rejected row."""
    total = namespace(rejected).astype(rows.total, rejected.dtype)
    return (1 if has_intercept else 2) * rejected * (total - (rejected + 1) / 2)


def _thresholds(on_pairs: _OnPairs, slopes: Array) -> Array:
    def solve(on_pairs: _OnPairs, slopes: Array) -> Array:
        terms, criterion = on_pairs
        return criterion.solve_threshold(terms.squares(slopes), terms.floor(slopes))

    return map_candidates(solve, on_pairs, slopes, bytes_each=32 * on_pairs[0].columns.shape[-1])


def _ties_explain_the_scale(fit: FitRecord) -> Array:
    """Whether the fit is exact though under half of the rows lie on its hyperplane."""
    xp = namespace(fit.weights)
    on_plane = xp.sum(xp.where(fit.weights > 0, fit.copies, 0.0), axis=-1)
    return (fit.status == int(Status.EXACT_FIT)) & (2 * on_plane < xp.sum(fit.copies, axis=-1))


def _ties_message(_: FitRecord) -> str:
    return (
        "the scale of generalized S is 0 once the residuals tie in groups, as ratings do, and the "
        "slopes then say little. Use mm_regression."
    )


def _equation(flat: FlatFit, loss: Loss, n_params: int) -> Equation:
    """Each row's mean over its pairs. A cluster of outliers has pairs too, which are left out."""
    xp, u, has_intercept = namespace(flat.X), flat.u, n_params > flat.X.shape[-1]
    regular = xp.astype(inlier_weight(flat) > 0, u.dtype)
    pairs = regular[:, :, None] * regular[:, None, :] * flat.partners
    score, slope = xp.zeros_like(u), xp.zeros_like(u)
    # In few rows the mean of psi' can be anything. At normal errors it is E[psi gap] / E[gap^2].
    gap_variance = (2 * flat.dot(inlier_weight(flat), u * u) / flat.sum(inlier_weight(flat)))[
        :, None
    ]
    normal_share = saturation(n_params / flat.count / _HALF_NORMAL)[:, None]
    for sign in (-1,) if has_intercept else (-1, 1):
        gaps = u[:, :, None] + sign * u[:, None, :]
        t = (gaps / flat.details.c[:, None, None]) ** 2
        psi, own = pairs * loss._weight(t) * gaps, row_dot(pairs, loss._relative_curvature(t))
        score = score + xp.sum(psi, axis=-1)
        slope = slope + own + normal_share * (row_dot(psi, gaps) / gap_variance - own)
    unit = flat.mean(xp.abs(slope))[:, None]
    equation = Equation(slope / unit, score / unit, xp.ones_like(flat.scale))
    if not has_intercept:
        return equation
    _, psi, psi_slope = psi_terms(u, loss, flat.extras["location_c"])
    ratio = flat.mean(psi**2) / flat.mean(score**2) * (flat.mean(slope) / flat.mean(psi_slope)) ** 2
    return equation._replace(centre_factor=ratio)


GS = Estimator(
    "gs_regression",
    "generalized S",
    gs_regression,
    calibration=Calibration("gs_regression", corrects_scale=True),
    covariances=Covariances({}, equation=_equation, bytes_per_pair=48),
    checks=(
        Check("tied_values", _ties_explain_the_scale, _ties_message, warns="always"),
        LEVERAGE_CLUSTER,
    ),
)
