"""High-breakdown rank regression."""

from functools import partial

from numpy.typing import ArrayLike

from ..._backend import Array, clamp, map_candidates, namespace, select
from ..._calibration import Calibration
from ..._core.driver import blanked, solve_stack
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import check_breakdown, check_count, inner_fit, regression_data
from ..._inference.kinds import Covariances
from ..._inference.linearise import linearise_pairs
from ..._inference.smoothed import rank_equation
from ..._record.estimator import Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._util.types import Input, NanPolicy, Seed, T
from ..fitting import reported
from ._shared.cluster_check import LEVERAGE_CLUSTER
from ._shared.initial import Start, start_in_model, start_of
from ._shared.leverage import Leverage, design_ellipsoid, leverage_weights
from ._shared.pairs import check_pairs
from ._shared.rank_solver import Ranked, least_pair_sum, pair_bytes
from ._shared.residuals import (
    MEDIAN_TO_SCALE,
    scale_factor,
    typical_residual,
    with_median_intercept,
)
from ._shared.solution import Solution, regression_solution, response_unit
from .lts import lts_fit

_MOST_TRUST = 1e6  # stands for the infinite trust in a zero residual


@public_estimator
def hbr_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    breakdown: float = 0.5,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit[T]:
    """The high-breakdown rank estimator of Chang, McKean, Naranjo and Sheather (1999).

    The slopes minimise the sum over pairs of rows of ``b_ij |r_i - r_j|``, and the intercept is the
    median residual. With the raw LTS residuals e and the leverage weights w of `gm_regression`, let
    ``a = e / (MAD(e) w)``. Then ``b_ij = min(1, c / |a_i a_j|)``, where the root of c is
    ``median(a) + 3 MAD(a)``. Without an intercept, the terms ``b_ij |r_i + r_j|`` are added, as in
    the signed-rank estimator.

    It takes up to 2,000 rows; fewer past 10 columns or with no intercept.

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
    breakdown : float
        The share of bad rows that the fit withstands, up to 0.5. It is that of the LTS and MCD fits
        that it starts from.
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
        Its `objective` is the sum, its `scale` is as in `lad_regression`, each of its `weights` is
        the mean of a row's ``b_ij``, and its `initial` is the LTS fit.

    See Also
    --------
    gm_regression : Bounded influence for any number of rows.
    lts_regression : Its start.

    References
    ----------
    Chang, W. H., McKean, J. W., Naranjo, J. D. and Sheather, S. J. (1999). High-breakdown rank
    regression. *Journal of the American Statistical Association* 94, 205-219.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> calls.X[rx.hbr_regression(calls.X, calls.y).outliers(), 0]
    array([64., 65., 66., 67., 68., 69., 70.])
    """
    breakdown, max_iter = check_breakdown(breakdown), check_count("max_iter", max_iter)
    limit = partial(check_pairs, "HBR")
    data = regression_data(X, y, fit_intercept, nan_policy, var_weights, freq_weights, limit=limit)
    with inner_fit():
        initial = lts_fit(data, breakdown, n_subsamples, MAX_ITER, rng)
    ellipsoid = design_ellipsoid(data, breakdown, n_subsamples, rng)
    solution, (leverage, trust) = solve_stack(
        _solve,
        data,
        (start_of(data, initial), ellipsoid, scale_factor(data, HBR, breakdown)),
        bytes_each=pair_bytes(data.n_rows, data.n_params, data.fit_intercept),
        max_iter=max_iter,
    )
    details = Details(breakdown=breakdown, leverage_weights=leverage, own={"pair_factors": trust})
    return reported(data, solution, HBR.method(), details, initial, breakdown)


def _solve(
    standardized: Standardized,
    inputs: tuple[Start, Leverage, Array],
    _: None,
    *,
    max_iter: int,
) -> tuple[Solution, tuple[Array, Array]]:
    start, ellipsoid, factor = inputs
    model, rows, xp = standardized.model, standardized.rows, namespace(factor)
    first, _scale, was_exact = start_in_model(standardized, start)
    w = leverage_weights(standardized, ellipsoid)
    trust = _trust(standardized, first, w)
    counts, alone = rows.counted(xp.ones_like(w[:, 0, :])), None
    if rows.weights is not None and not standardized.has_intercept:  # sums among a row's copies
        alone = clamp(counts * (counts - 1), 0.0) * clamp(trust[:, 0, :] ** 2, high=1.0)
    slopes, total, n_iter, converged = least_pair_sum(
        Ranked(model, counts, trust[:, 0, :], alone), standardized.has_intercept, max_iter
    )
    intercept = first[..., : int(standardized.has_intercept)]
    params = with_median_intercept(standardized, xp.concat([intercept, slopes], axis=-1))
    params = select(was_exact[:, 0], first, params)
    typical, exact = typical_residual(standardized, params)
    exact = exact | was_exact

    total = total * response_unit(standardized, model)
    weights = map_candidates(_sums_of_b, (trust, counts), trust.mT, bytes_each=16 * w.shape[-1]).mT
    solution = regression_solution(
        standardized,
        model,
        params,
        scale=typical * factor[:, None],
        weights=weights / xp.astype(rows.total, factor.dtype)[:, None, None],
        objective=xp.where(exact, 0.0, total),
        exact=exact,
        n_iter=n_iter,
        converged=converged,
    )
    by_row = tuple(standardized.kept(x[:, 0, :], xp.nan) for x in (w, trust))
    return solution, blanked(solution.usable, by_row)


def _sums_of_b(rows: tuple[Array, Array], own_trust: Array) -> Array:
    """``sum_j f_j b_ij`` for the rows i that have `own_trust`."""
    trust, counts = rows
    return clamp(own_trust * trust, high=1.0) @ counts[..., None]


def _trust(standardized: Standardized, params: Array, w: Array) -> Array:
    """Each row's ``t = sqrt(c) / |a|``, or 0 if it is omitted, so ``b_ij = min(1, t_i t_j)``."""
    xp, median = namespace(w), standardized.rows.median
    # MAD(e) cancels between a and c.
    a = standardized.model.residuals(params) / w
    centre = median(a)[..., None]
    spread = MEDIAN_TO_SCALE * median(xp.abs(a - centre))[..., None]
    root_c = xp.maximum(
        xp.abs(centre + 3 * spread), xp.sqrt(standardized.model.floor(params))[..., None]
    )
    return standardized.kept(clamp(root_c / xp.abs(a), high=_MOST_TRUST))


HBR = Estimator(
    "hbr_regression",
    "HBR",
    hbr_regression,
    calibration=Calibration("hbr_regression", corrects_scale=True),
    covariances=Covariances(
        {"sandwich": linearise_pairs}, bytes_per_pair=48, equation=rank_equation
    ),
    checks=(LEVERAGE_CLUSTER,),
)
