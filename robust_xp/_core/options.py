"""The options that every searching estimator takes, turned into what the search needs."""

import functools
from collections.abc import Callable
from typing import Any

from .._backend import Array
from .._calibration.crowding import coverage
from .._data import Data, check_count
from .._losses import Loss
from ..tuning import loss_properties, tuning_constant
from .plans import Plan, search_bytes
from .subsets import Seed, draw_subsets

MAX_ITER = 500  # far more steps than a fit that converges needs


def search_options(
    data: Data, plan: Plan, n_subsamples: int | None, max_iter: int, rng: Seed
) -> dict[str, Any]:
    """The arguments of `solve_stack` for a solver that searches."""
    count = plan.n_subsamples if n_subsamples is None else n_subsamples
    n_coordinates = data.n_params + (data.y is not None)
    draws = draw_subsets(data, data.n_params, count, rng)
    # Two index arrays, of each member's own subsets or of their scores.
    own_subsets = 16 * draws.subsets.shape[0] * (data.n_params if data.valid is not None else 1)
    return {
        "shared": draws,
        "high_breakdown": True,
        "bytes_each": search_bytes(data.n_rows, n_coordinates, plan) + own_subsets,
        "max_iter": check_count("max_iter", max_iter),
    }


def trimming(data: Data, breakdown: float) -> tuple[Array, Callable[[Array], Array]]:
    """Each member's number of trimmed rows, and h as a function of the number of rows."""
    size = data.n_columns if data.y is None else data.n_params
    covered = functools.partial(coverage, size=size, breakdown=breakdown)
    return data.by_count(lambda n: n - covered(n)), covered


@functools.lru_cache(maxsize=256)
def s_tuning(loss: Loss, breakdown: float, dim: int = 1) -> dict[str, float]:
    """The constant and the efficiency of an S-estimator."""
    c = tuning_constant(loss, dim=dim, breakdown=breakdown)
    return {"c": c, "efficiency": loss_properties(loss, c, dim=dim).efficiency}
