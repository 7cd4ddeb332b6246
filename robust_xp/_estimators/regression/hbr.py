"""High-breakdown rank regression."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import Array, clamp, indices, median, namespace, select
from ..._calibration import Calibration
from ..._core.driver import blanked, solve_stack
from ..._core.models import RegressionModel
from ..._core.options import MAX_ITER
from ..._core.standardize import Standardized
from ..._data import Data, check_breakdown, check_count, inner_fit, regression_data
from ..._inference.estimator import Estimator
from ..._inference.kinds import Covariances
from ..._inference.linearise import linearise_pairs
from ..._inference.record import Details
from ..._results.regression import RegressionFit
from ..._types import NanPolicy, Seed
from ..fitting import reported
from .absolute import least_absolute
from .initial import Start, start_in_model, start_of
from .leverage import Ellipsoid, design_ellipsoid, leverage_weights
from .lts import lts_fit
from .residuals import MEDIAN_TO_SCALE, scale_factor, typical_residual, with_median_intercept
from .solution import Solution, regression_solution, response_unit

_MOST_PAIRS, _MOST_ENTRIES = 2_000_000, 20_000_000
_MOST_TRUST = 1e6  # stands for the infinite trust in a zero residual


def hbr_regression(
    X: ArrayLike,
    y: ArrayLike,
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    breakdown: float = 0.5,
    n_subsamples: int | None = None,
    max_iter: int = MAX_ITER,
    rng: Seed = 0,
) -> RegressionFit:
    """The high-breakdown rank estimator of Chang, McKean, Naranjo and Sheather (1999).

    The slopes minimise the sum over pairs of rows of ``b_ij |r_i - r_j|``, and the intercept is the
    median residual. With the raw LTS residuals e and the leverage weights w of `gm_regression`, let
    ``a = e / (MAD(e) w)``. Then ``b_ij = min(1, c / |a_i a_j|)``, where the root of c is
    ``median(a) + 3 MAD(a)``. Without an intercept, the terms ``b_ij |r_i + r_j|`` are added, as in
    the signed-rank estimator.

    It works on all pairs, up to 2,000 rows; fewer past 10 columns or with no intercept.

    Parameters
    ----------
    X, y, fit_intercept, nan_policy, n_subsamples, max_iter, rng
        As in `s_regression`.
    breakdown : float
        That of the LTS and the MCD, which the estimator inherits.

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
    data = regression_data(X, y, fit_intercept, nan_policy)
    n_terms = _checked_terms(data)
    with inner_fit():
        initial = lts_fit(data, breakdown, n_subsamples, MAX_ITER, rng)
    ellipsoid = design_ellipsoid(data, breakdown, n_subsamples, rng)
    solution, (leverage, trust) = solve_stack(
        _solve,
        data,
        (start_of(data, initial), ellipsoid, scale_factor(data, HBR, breakdown)),
        tuple(indices(rows, data.X) for rows in np.triu_indices(data.n_rows, 1)),
        bytes_each=n_terms * (256 + 48 * data.n_params),
        max_iter=max_iter,
    )
    details = Details(breakdown, leverage_weights=leverage, own={"pair_factors": trust})
    return reported(data, solution, HBR.method(), details, initial, breakdown)


def _checked_terms(data: Data) -> int:
    """The number of terms in the objective, if that is within the limit."""
    per_pair = 1 if data.fit_intercept else 2
    most_pairs = min(_MOST_PAIRS, _MOST_ENTRIES // max(data.n_columns, 1)) // per_pair
    most_rows = (1 + math.isqrt(1 + 8 * most_pairs)) // 2
    if data.n_rows > most_rows:
        raise ValueError(
            f"HBR works on all pairs of rows, and with {data.n_columns} columns its limit is "
            f"{most_rows:,} rows, but there are {data.n_rows:,}. Use gm_regression or "
            "mm_regression, which have no such limit."
        )
    return per_pair * math.comb(data.n_rows, 2)


def _solve(
    standardized: Standardized,
    inputs: tuple[Start, Ellipsoid | None, Array],
    pairs: tuple[Array, Array],
    *,
    max_iter: int,
) -> tuple[Solution, tuple[Array, Array]]:
    start, ellipsoid, factor = inputs
    model, xp = standardized.model, namespace(factor)
    first, _, was_exact = start_in_model(standardized, start)
    w = leverage_weights(standardized, ellipsoid)
    trust = _trust(standardized, first, w)
    terms = _pair_model(standardized, trust, pairs)

    slopes, n_iter, converged = first[..., -1:], None, None
    if standardized.sample.X.shape[-1]:
        slopes, n_iter, converged = least_absolute(terms, max_iter)
    intercept = first[..., : int(standardized.has_intercept)]
    params = with_median_intercept(standardized, xp.concat([intercept, slopes], axis=-1))
    params = select(was_exact[:, 0], first, params)
    typical, exact = typical_residual(standardized, params)
    exact = exact | was_exact

    total = xp.sum(xp.abs(terms.residuals(slopes)), axis=-1) * response_unit(standardized, model)
    weights = xp.sum(clamp(trust.mT * trust, high=1.0), axis=1, keepdims=True)
    solution = regression_solution(
        standardized,
        model,
        params,
        scale=typical * factor[:, None],
        weights=weights / xp.astype(standardized.count, factor.dtype)[:, None, None],
        objective=xp.where(exact, 0.0, total),
        exact=exact,
        n_iter=n_iter,
        converged=converged,
    )
    by_row = tuple(standardized.kept(x[:, 0, :], xp.nan) for x in (w, trust))
    return solution, blanked(solution.usable, by_row)


def _trust(standardized: Standardized, params: Array, w: Array) -> Array:
    """Each row's ``t = sqrt(c) / |a|``, or 0 if it is omitted, so ``b_ij = min(1, t_i t_j)``."""
    xp, valid = namespace(w), standardized.sample.valid
    # MAD(e) cancels between a and c.
    a = standardized.model.residuals(params) / w
    centre = median(a, valid)[..., None]
    spread = MEDIAN_TO_SCALE * median(xp.abs(a - centre), valid)[..., None]
    root_c = xp.maximum(
        xp.abs(centre + 3 * spread), xp.sqrt(standardized.model.floor(params))[..., None]
    )
    return standardized.kept(clamp(root_c / xp.abs(a), high=_MOST_TRUST))


def _pair_model(
    standardized: Standardized, trust: Array, pairs: tuple[Array, Array]
) -> RegressionModel:
    """The regression, without an intercept, whose residuals are the terms of the objective."""
    xp, skip = namespace(trust), int(standardized.has_intercept)
    columns = standardized.model.columns[:, skip:, :]
    left, right = (xp.take(columns, rows, axis=-1) for rows in pairs)
    b = clamp(xp.take(trust, pairs[0], axis=-1) * xp.take(trust, pairs[1], axis=-1), high=1.0)
    terms = b * (left - right)
    if not standardized.has_intercept:
        terms = xp.concat([terms, b * (left + right)], axis=-1)
    model = standardized.model
    return RegressionModel(terms, model.transform[:, skip:, skip:], model.noise[:, skip:])


HBR = Estimator(
    "hbr_regression",
    "HBR",
    hbr_regression,
    calibration=Calibration("hbr_regression", corrects_scale=True),
    covariances=Covariances({"sandwich": linearise_pairs}, bytes_per_pair=48),
)
