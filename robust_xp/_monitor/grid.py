"""A grid of settings as one more axis of the stack."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import Array, constant, is_traced, map_tiles, namespace, tree_map
from .._backend.trees import leaves
from .._core.plans import Plan, search_bytes
from .._core.standardize import Standardized
from .._data import Data, report


class Grid(NamedTuple):
    """The option that varies, and its values."""

    option: str
    values: tuple[float, ...]

    def of(self, option: str, fixed: Any) -> list[Any]:
        """The value of `option` at each point: the grid's own, or else `fixed`."""
        return list(self.values) if option == self.option else [fixed] * len(self.values)

    def spread(self, data: Data) -> Data:
        """`data` once for each point, with the grid as the first axis of the stack."""
        xp = namespace(data.X)
        X, y, valid = tree_map(
            lambda x: xp.broadcast_to(x, (len(self.values), *x.shape)), (data.X, data.y, data.valid)
        )
        return replace(data, X=X, y=y, valid=valid)


def side_by_side(points: Sequence[Any]) -> Any:
    """Each point's arrays over the members, as ``(members, points)``."""
    return tree_map(lambda *xs: namespace(xs[0]).stack(xs, axis=1), *points)


def per_point(data: Data, values: Any) -> Array:
    """One number for each point, as ``(members, points)``."""
    return namespace(data.X).broadcast_to(constant(values, data.X), (data.n_members, len(values)))


def grid_first(tree: Any) -> Any:
    """Arrays ``(members, points, ...)`` in the order of the members of the spread data."""
    return tree_map(lambda x: _merged(namespace(x).moveaxis(x, 1, 0)), tree)


def over_points(
    function: Callable[[Any, Any], Any], members: Any, points: Any, bytes_each: int
) -> Any:
    """``function(members, points)``, with each pair of a member and a point as one member.

    The arrays of `points` and of the result are ``(members, points, ...)``.
    """
    like = leaves(points)[0]
    xp, n_members = namespace(like), like.shape[0]

    def run(tile: Any) -> Any:
        shape = (n_members, leaves(tile)[0].shape[1])
        repeated = tree_map(
            lambda x: _merged(xp.broadcast_to(x[:, None, ...], (*shape, *x.shape[1:]))), members
        )
        result = function(repeated, tree_map(_merged, tile))
        return tree_map(lambda x: xp.reshape(x, (*shape, *x.shape[1:])), result)

    return map_tiles(run, points, axis=1, bytes_each=n_members * bytes_each)


def searching_bytes(standardized: Standardized, plan: Plan) -> int:
    """What `over_points` should count for a search, which keeps itself in the cache."""
    _, size, n_rows = standardized.standard.shape
    return search_bytes(n_rows, size, plan) // 8


def report_grid(grid: Grid, data: Data, solution: Any, breakdown: float) -> None:
    """The one error or warning about the spread `data`, as the estimator would give it."""
    status, usable, culprits = solution.status, solution.usable, solution.culprits
    if not data.stack and is_unusable(usable):
        report(data, status[:1], usable[:1], culprits[:1, :], breakdown)
    else:
        report(grid.spread(data), status, usable, culprits, breakdown)


def is_unusable(usable: Array) -> bool:
    return not is_traced(usable) and not bool(namespace(usable).any(usable))


def _merged(x: Array) -> Array:
    return namespace(x).reshape(x, (x.shape[0] * x.shape[1], *x.shape[2:]))
