"""The mean and covariance of the rows that a robust fit does not reject."""

from ...._backend import Array, clamp, full, namespace
from ...._calibration import variance_factor
from ...._core.models import ScatterModel
from ...._core.standardize import Standardized
from ...._data import Data
from ...._record.estimator import Estimator
from ....tuning import trimming_consistency_factor
from ...fitting import REJECTION_LEVEL
from ...problem import Setting
from .solution import Solution, scatter_solution


def rejection_factor(
    data: Data, estimator: Estimator, breakdown: Setting, level: float = REJECTION_LEVEL
) -> Array:
    """For each member, the factor that corrects the covariance of the rows within `level`."""
    dim = data.n_columns
    consistency = trimming_consistency_factor(level, dim=dim)
    return data.by_count(
        lambda n: consistency * variance_factor(estimator.calibration, n, dim, breakdown)
    )


def reweighted_solution(
    standardized: Standardized, model: ScatterModel, kept: Array, factor: Array, converged: Array
) -> Solution:
    xp = namespace(factor)
    weights = xp.astype(kept, factor.dtype)[:, None, :]
    n_kept = xp.sum(model.counted(weights), axis=-1)
    return scatter_solution(
        standardized,
        model,
        model.fit(weights),
        factor=factor[:, None] * n_kept / clamp(n_kept - 1, 1.0),
        weights=weights,
        n_iter=full(converged.shape, 1, factor, xp.int32),
        converged=converged,
    )
