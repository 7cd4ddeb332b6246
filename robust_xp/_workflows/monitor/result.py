"""The result of monitoring, and where its fits jump."""

from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np

from ..._backend import (
    Array,
    clamp,
    constant,
    indices,
    is_traced,
    namespace,
    numerics,
    public,
    register_result,
    to_host,
)
from ..._results.fit import STATIC, AnyFit
from ..._results.regression import RegressionFit
from ..._results.scatter import ScatterFit
from ..._util.pickles import Versioned
from .grid import Grid

# In scales. A row that is this far beyond a typical one is an outlier, however far it goes.
_FARTHEST = 4.0
_LEAST_JUMP = 1.0


@public
@dataclass(frozen=True, repr=False, eq=False)
class Monitoring(Versioned, Generic[AnyFit]):
    """The fits of one estimator along a grid of breakdown points or efficiencies.

    Attributes
    ----------
    grid : (points,)
        The values, in the order given.
    fits : RegressionFit or ScatterFit
        A stack whose first axis is the grid, so ``fits[i]`` is the fit at ``grid[i]``.
    transition : (...)
        For each data set, the value halfway between the two neighbouring points with the largest
        jump, or NaN if there is none. A jump moves some row's scaled residual, or its distance, by
        more than 1, and its size is the sum of the squared moves of all rows. Moves beyond 5, or
        beyond ``4 + sqrt(p)`` for distances, do not count.
    """

    grid: Array
    fits: AnyFit
    transition: Array
    _option: str = field(metadata=STATIC)

    def __post_init__(self) -> None:
        register_result(type(self))

    def __repr__(self) -> str:
        head = (
            f"Monitoring({self.fits._method.title}, {self.grid.shape[-1]} values of {self._option}"
        )
        if is_traced(self.transition):
            return f"{head}, traced)"
        if self.transition.ndim:
            return f"{head}, stack={tuple(self.transition.shape)})"
        return f"{head}, transition={float(to_host(self.transition)):.4g})"


def monitoring(grid: Grid, fits: Any) -> Monitoring:
    like = fits.weights
    xp = namespace(like)
    order = np.argsort(grid.values)
    values = np.array(grid.values)[order]
    halfway = constant([*(values[:-1] + values[1:]) / 2, np.nan], like)
    jumps = _jumps(fits, order)
    largest = xp.argmax(jumps, axis=0)
    place = xp.reshape(xp.take(halfway, xp.reshape(largest, (-1,)), axis=0), largest.shape)
    transition = xp.where(xp.max(jumps, axis=0) > 0, place, xp.nan)
    transition = transition if transition.ndim else transition[()]
    return Monitoring(constant(grid.values, like), fits, transition, grid.option)


def trajectories(fits: RegressionFit | ScatterFit) -> Array:
    """Each row's residual over the scale, or its distance. It is infinite off an exact fit."""
    if not isinstance(fits, RegressionFit):
        return fits.distances
    xp, residuals = namespace(fits.residuals), fits._scaled(fits.residuals)
    scale = fits.scale[..., None]
    with numerics(scale):
        return xp.where((scale == 0) & (fits.weights > 0), 0.0, residuals / scale)


def _jumps(fits: RegressionFit | ScatterFit, order: np.ndarray) -> Array:
    """The sum of the rows' squared moves from each point to the next; 0 if no row jumps."""
    xp = namespace(fits.weights)
    bound = _FARTHEST + (fits._X.shape[-1] ** 0.5 if isinstance(fits, ScatterFit) else 1)
    paths = clamp(trajectories(fits), -bound, bound)
    # The last point steps to itself, so that even a grid of one point has a step.
    paths = xp.take(paths, indices([*order, order[-1]], paths), axis=0)
    moves = xp.abs(paths[1:, ...] - paths[:-1, ...])
    moves = xp.where(xp.isnan(moves), 0.0, moves)
    sizes = xp.sum(moves**2 * fits._record.copies, axis=-1)
    return xp.where(xp.max(moves, axis=-1) > _LEAST_JUMP, sizes, 0.0)
