"""Rocke's loss gives weight only to a band of distances, which must not be nearly empty."""

import functools
import math

from ...._backend import Array, namespace, when
from ...._core.criteria import Criterion, MScale
from ...._core.descent import Optimum, descend
from ...._core.models import ScatterModel
from ...._core.standardize import Standardized
from ...._losses import Loss
from ...._losses.named import Rocke
from ...._util.status import Status
from .solution import Solution

ROWS_PER_COLUMN = 2  # in the band, as Maronna and Yohai (2017) ask
WIDENING = 2.0  # from one band to the next


@functools.lru_cache(maxsize=64)
def wider_losses(loss: Loss) -> tuple[Loss, ...]:
    """Ever wider bands, up to the one that starts at the centre. Other losses have none."""
    if not isinstance(loss, Rocke):
        return ()
    inner = loss._knots[0] ** 2 if len(loss._knots) > 1 else 0.0
    gamma = (1 - inner) / (1 + inner)
    n_steps = max(math.ceil(-math.log(gamma, WIDENING)), 1)
    # With two columns, this alpha gives that gamma.
    return tuple(Rocke(2, math.exp(-1 - gamma * WIDENING ** (i + 1))) for i in range(n_steps))


def is_starved(standardized: Standardized, solution: Solution) -> Array:
    """Whether too few rows have weight. An exact fit gives none to the rows at its centre."""
    least = ROWS_PER_COLUMN * standardized.sample.X.shape[-1]
    too_few = standardized.rows.weight_of(solution.weights > 0) < least
    return standardized.usable & too_few & (solution.status != int(Status.EXACT_FIT))


def widened(
    standardized: Standardized, model: ScatterModel, criterion: MScale, params: Array, max_iter: int
) -> Optimum:
    """The minimum of a wider `criterion` near `params`, or, if they failed, near the median."""
    xp, criterion = namespace(params), criterion.on(model)

    def central(_: Array, standardized: Standardized, model: ScatterModel, rule: MScale) -> Array:
        radii = standardized.kept(standardized.squared_radii[:, None, :], -xp.inf)
        half = radii <= Criterion.threshold(rule, radii)[..., None]
        return model.fit(standardized.kept(xp.astype(half, params.dtype)))

    failed = ~xp.isfinite(params[:, 0, 0, 0])
    params = when(failed, central, params, standardized, model, criterion)
    threshold = criterion.solve_threshold(model.squares(params), model.floor(params))
    end = descend(model, criterion, params, threshold, max_iter=max_iter)
    threshold = criterion.solve_threshold(end.squares, model.floor(end.params), end.threshold)
    return end._replace(threshold=threshold)
