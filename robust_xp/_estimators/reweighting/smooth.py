"""The bisquare form of `reweight`, whose weights fall smoothly to 0 at the cut-off."""

import numpy as np

from ..._backend import Array, clamp, full, namespace, row_dot, row_sum
from ..._calibration import Calibration, crowding
from ..._calibration.crowding import Numbers
from ..._checks.scatter import ABSORBED_BY_START
from ..._core.models import RegressionModel, ScatterModel
from ..._core.standardize import Standardized
from ..._record.estimator import Estimator
from ...tuning import truncated_moment
from ..regression._shared import solution as regression
from ..regression._shared.cluster_check import CLUSTER_SINCE_START
from ..regression.lms import LMS, RAW_LMS
from ..regression.lts import LTS, RAW_LTS
from ..regression.s import S_OVER_N, S
from ..scatter._shared import solution as scatter
from ..scatter.mcd import MCD, RAW_MCD
from ..scatter.mve import MVE, RAW_MVE


def bisquare(squares: Array, threshold: Array) -> Array:
    """After an exact fit on one point, both may be 0. Those rows keep all their weight."""
    xp = namespace(squares)
    inside = xp.where(squares < threshold, (1 - squares / threshold) ** 2, 0.0)
    return xp.where(squares == 0, 1.0, inside)


def consistency(threshold: Numbers, dim: int) -> Numbers:
    """The variance of normal data over its weighted variance: ``dim E[w] / E[w d^2]``."""

    def mean(order: int) -> Numbers:
        low, middle, high = (
            truncated_moment(order + k, np.sqrt(threshold), dim=dim) for k in (0, 2, 4)
        )
        return low - 2 * middle / threshold + high / threshold**2

    return dim * mean(0) / mean(2)


def regression_solution(
    standardized: Standardized,
    model: RegressionModel,
    params: Array,
    scale: Array,
    constants: tuple[Array, Array],
    converged: Array,
) -> regression.Solution:
    """Weighted least squares. After an exact fit, `scale` is 0."""
    xp, (cutoff, factor) = namespace(params), constants
    threshold = xp.maximum(
        (cutoff[:, None] * scale) ** 2, regression.ON_PLANE * model.floor(params)
    )
    weights = standardized.kept(bisquare(model.squares(params), threshold[..., None]))
    step_size = full(scale.shape, 1.0, scale)
    # The second step refines the first, as the normal equations square the condition number.
    params = model.step(model.step(params, weights, None, step_size), weights, None, step_size)
    counted = model.counted(weights)
    total = row_dot(counted, xp.where(weights > 0, model.squares(params), 0.0))
    n_kept = standardized.rows.weight_of(weights > 0)
    spare_share = 1 - model.n_design / clamp(xp.astype(n_kept, total.dtype), model.n_design + 1)
    variance = total / (row_sum(counted) * spare_share)
    exact = (scale == 0) | (variance <= model.floor(params))
    return regression.regression_solution(
        standardized,
        model,
        params,
        scale=xp.sqrt(variance * factor[:, None]),
        weights=weights,
        objective=xp.where(exact, 0.0, total * regression.response_unit(standardized, model) ** 2),
        exact=exact,
        n_iter=full(converged.shape, 1, scale, xp.int32),
        converged=converged,
    )


def scatter_solution(
    standardized: Standardized, model: ScatterModel, weights: Array, factor: Array, converged: Array
) -> scatter.Solution:
    """The weighted mean and covariance."""
    xp, weights = namespace(factor), weights[:, None, :]
    n_kept = xp.astype(standardized.rows.weight_of(weights > 0), factor.dtype)
    return scatter.scatter_solution(
        standardized,
        model,
        model.fit(weights),
        factor=factor[:, None] * n_kept / clamp(n_kept - 1, 1.0),
        weights=weights,
        n_iter=full(converged.shape, 1, factor, xp.int32),
        converged=converged,
    )


def _after(
    table: str, coordinates: crowding.Coordinates, *firsts: Estimator
) -> dict[Calibration, Calibration]:
    """Cut-offs for first fits that leave the rows much further out than MM and S scatters do."""
    tables = Calibration(table, coordinates)
    return {first.calibration: tables for first in firsts if first.calibration}


_NO_ERRORS = "One smooth step keeps much of the first fit's error."
BISQUARE_REGRESSION = Estimator(
    "bisquare_regression",
    "bisquare-reweighted",
    calibration=Calibration(
        "bisquare_regression",
        after=_after("bisquare_regression_after_s_regression", crowding.plain, S, S_OVER_N)
        | _after("bisquare_regression_after_lts", crowding.trimmed_regression, RAW_LTS, RAW_LMS)
        | _after("bisquare_regression_after_reweighting", crowding.trimmed_regression, LTS, LMS),
    ),
    covariances=_NO_ERRORS,
    checks=(CLUSTER_SINCE_START,),
)
BISQUARE_SCATTER = Estimator(
    "bisquare_covariance",
    "bisquare-reweighted",
    calibration=Calibration(
        "bisquare_covariance",
        crowding.s_scatter,
        after=_after("bisquare_covariance_after_mcd", crowding.trimmed_scatter, RAW_MCD, RAW_MVE)
        | _after("bisquare_covariance_after_reweighting", crowding.trimmed_scatter, MCD, MVE),
    ),
    covariances=_NO_ERRORS,
    checks=(ABSORBED_BY_START,),
)
