"""Least squares on the rows that a robust fit does not reject."""

import math

from ...._backend import Array, clamp, full, namespace, row_dot
from ...._calibration import variance_factor
from ...._core.models import RegressionModel
from ...._core.standardize import Standardized
from ...._data import Data
from ...._losses.chi import chi2_quantile
from ...._record.estimator import Estimator
from ....tuning import trimming_consistency_factor
from ...fitting import REJECTION_LEVEL
from ...problem import Setting
from .solution import ON_PLANE, Solution, regression_solution, response_unit


def rejection_constants(
    data: Data, estimator: Estimator, breakdown: Setting, level: float = REJECTION_LEVEL
) -> tuple[Array, Array]:
    """For each member, the cut-off in scales and the factor that corrects the new variance."""
    consistency = trimming_consistency_factor(level)
    factor = data.by_count(
        lambda n: consistency * variance_factor(estimator.calibration, n, data.n_columns, breakdown)
    )
    return data.each(math.sqrt(chi2_quantile(level, 1))), factor


def reweighted_solution(
    standardized: Standardized,
    model: RegressionModel,
    params: Array,
    scale: Array,
    constants: tuple[Array, Array],
    converged: Array,
) -> Solution:
    """Refit without the rows beyond the cut-off. After an exact fit, `scale` is 0."""
    xp = namespace(params)
    cutoff, factor = constants
    threshold = xp.maximum((cutoff[:, None] * scale) ** 2, ON_PLANE * model.floor(params))
    kept = standardized.kept(model.squares(params) <= threshold[..., None], False)
    weights = xp.astype(kept, params.dtype)
    step_size = full(scale.shape, 1.0, scale)
    # The second step refines the first, as the normal equations square the condition number.
    params = model.step(model.step(params, weights, None, step_size), weights, None, step_size)
    counts = model.counted(weights)
    total = row_dot(counts, xp.where(kept, model.squares(params), 0.0))
    variance = total / clamp(xp.sum(counts, axis=-1) - model.design.shape[1], 1.0)
    exact = (scale == 0) | (variance <= model.floor(params))
    return regression_solution(
        standardized,
        model,
        params,
        scale=xp.sqrt(variance * factor[:, None]),
        weights=weights,
        objective=xp.where(exact, 0.0, total * response_unit(standardized, model) ** 2),
        exact=exact,
        n_iter=full(converged.shape, 1, scale, xp.int32),
        converged=converged,
    )
