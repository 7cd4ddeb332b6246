"""A grid of settings as one more axis of the stack."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._backend import Array, constant, map_tiles, namespace, tree_map
from ..._backend.trees import leaves
from ..._calibration.crowding import Numbers
from ..._core.plans import Plan, search_bytes
from ..._core.standardize import Standardized
from ..._data import Data, report
from ..._estimators.fitting import Solved, is_unusable
from ..._estimators.problem import Setting
from ..._results.fit import Fit

Tree = TypeVar("Tree")

OPTIONS = ("breakdown", "efficiency", "shape_efficiency")


@dataclass(frozen=True, kw_only=True)
class _GridData(Data):
    n_points: int

    def each(self, value: Setting) -> Array:
        values = constant(np.full(self.n_points, value), self.X)
        return namespace(values).broadcast_to(values, (self.n_members, self.n_points))

    def by_count(self, function: Callable[[Numbers], Numbers]) -> Array:
        if self.freq_weights is not None and self._whole_total is not None:
            return self.each(function(np.array([self._whole_total])))
        if self.freq_weights is not None:

            def at_point(j: int) -> Array:
                return self._by_total(
                    lambda n: (function(n[:, None]) * np.ones(self.n_points))[:, j]
                )

            return namespace(self.X).stack([at_point(j) for j in range(self.n_points)], axis=1)
        if self.valid is None:
            return self.each(function(np.array([self.n_rows])))
        xp = namespace(self.X)
        counts = np.maximum(np.arange(self.n_rows + 1), self.least_rows)[:, None]
        table = constant(np.full((counts.size, self.n_points), function(counts)), self.X)
        return xp.take(table, xp.count_nonzero(self.flat(self.valid, 1), axis=-1), axis=0)


class Grid(NamedTuple):
    """The option that varies, and its values."""

    option: str
    values: tuple[float, ...]

    def beside(self, data: Data) -> Data:
        """`data`, making arrays ``(members, points)`` from settings that vary along the grid."""
        return _GridData(
            **{x.name: getattr(data, x.name) for x in fields(data)}, n_points=len(self.values)
        )

    def spread(self, data: Data) -> Data:
        """`data` once for each point, with the grid as the first axis of the stack."""
        xp = namespace(data.X)
        names = ("X", "y", "valid", "freq_weights", "var_weights")
        arrays = tree_map(
            lambda x: xp.broadcast_to(x, (len(self.values), *x.shape)),
            {name: getattr(data, name) for name in names},
        )
        return replace(data, **arrays, unscaled=data.unscaled and self.spread(data.unscaled))


def grid_first(tree: Tree) -> Tree:
    """Arrays ``(members, points, ...)`` in the order of the members of the spread data."""
    return tree_map(lambda x: _merged(namespace(x).moveaxis(x, 1, 0)), tree)


def over_points(
    function: Callable[[Any, Any], object], members: object, points: object, bytes_each: int
) -> Any:
    """``function(members, points)``, with each pair of a member and a point as one member.

    The arrays of `points` and of the result are ``(members, points, ...)``.
    """
    like = leaves(points)[0]
    xp, n_members = namespace(like), like.shape[0]

    def run(tile: object) -> Any:
        shape = (n_members, leaves(tile)[0].shape[1])
        repeated = tree_map(
            lambda x: _merged(xp.broadcast_to(x[:, None, ...], (*shape, *x.shape[1:]))), members
        )
        result = function(repeated, tree_map(_merged, tile))
        return tree_map(lambda x: xp.reshape(x, (*shape, *x.shape[1:])), result)

    return map_tiles(run, points, axis=1, bytes_each=n_members * bytes_each)


def searching_bytes(standardized: Standardized, plan: Plan) -> int:
    """What `over_points` should count for a search, which keeps itself in the cache."""
    _, size, n_rows = standardized.model.columns.shape
    return search_bytes(n_rows, size, plan) // 8


def report_grid(grid: Grid, data: Data, solution: Solved[Fit], breakdown: float) -> None:
    """The one error or warning about the spread `data`, as the estimator would give it.

    No fit is called suspect, since a grid is there to show where the estimator fails.
    """
    status, usable, collinear_columns = solution.status, solution.usable, solution.collinear_columns
    if not data.stack and is_unusable(usable):
        report(data, status[:1], usable[:1], collinear_columns[:1, :], breakdown)
    else:
        report(grid.spread(data), status, usable, collinear_columns, breakdown)


def _merged(x: Array) -> Array:
    return namespace(x).reshape(x, (x.shape[0] * x.shape[1], *x.shape[2:]))
