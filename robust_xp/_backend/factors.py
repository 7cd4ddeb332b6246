"""Sums and medians within the levels of a factor, along the last axis."""

from typing import NamedTuple, Self

import numpy as np

from .arrays import Array, full, indices, is_numpy, namespace, row_sum
from .order import sort


class Factor(NamedTuple):
    """The rows of each level, in tables of levels whose sizes are within a factor of 2.

    A table has one line for each level, padded with the place n.
    """

    codes: Array  # (n,): each row's level
    tables: tuple[Array, ...]
    sizes: tuple[Array, ...]  # of the levels in each table
    places: Array  # of each level among the lines of all tables

    @classmethod
    def of(cls, codes: np.ndarray, like: Array) -> Self:
        """`codes` count from 0, and every level has a row."""
        sizes = np.bincount(codes)
        order = np.append(np.argsort(codes, kind="stable"), len(codes))
        starts, classes = sizes.cumsum() - sizes, np.frexp(sizes - 1)[1]
        members = [np.flatnonzero(classes == size) for size in np.unique(classes)]

        def table(levels: np.ndarray) -> np.ndarray:
            steps = np.arange(sizes[levels].max())
            return order[np.where(steps < sizes[levels, None], starts[levels, None] + steps, -1)]

        return cls(
            indices(codes, like),
            tuple(indices(table(levels), like) for levels in members),
            tuple(indices(sizes[levels], like) for levels in members),
            indices(np.argsort(np.concatenate(members)), like),
        )

    @property
    def n_levels(self) -> int:
        return self.places.shape[0]

    def at_rows(self, by_level: Array) -> Array:
        return namespace(by_level).take(by_level, self.codes, axis=-1)

    def sums(self, x: Array) -> Array:
        if is_numpy(x):  # several times faster than gathering the rows
            found = [np.bincount(self.codes, line) for line in x.reshape(-1, x.shape[-1])]
            return np.array(found, x.dtype).reshape(*x.shape[:-1], -1)
        return self.gathered_sums(x)

    def gathered_sums(self, x: Array) -> Array:
        return self._by_level([row_sum(lines) for lines in self._lines(x, 0.0)])

    def medians(self, x: Array) -> Array:
        """A median that is one of the level's values, so that a split level follows one side.

        Of two middle values it is the one nearer to its outer neighbour, and otherwise the lower.
        """
        xp, found = namespace(x), []
        for lines, sizes in zip(self._lines(x, float("inf")), self.sizes, strict=True):
            low, high = (sizes - 1) // 2, sizes // 2
            outer = xp.where(low > 0, low - 1, low), xp.minimum(high + 1, sizes - 1)
            ranks = xp.stack([outer[0], low, high, outer[1]], axis=-1)
            values = xp.take_along_axis(
                sort(lines), xp.broadcast_to(ranks, (*lines.shape[:-1], 4)), axis=-1
            )
            below, first, second, above = (values[..., j] for j in range(4))
            found.append(xp.where(above - second < first - below, second, first))
        return self._by_level(found)

    def _lines(self, x: Array, padding: float) -> list[Array]:
        xp = namespace(x)
        x = xp.concat([x, full((*x.shape[:-1], 1), padding, x)], axis=-1)
        return [
            xp.reshape(xp.take(x, xp.reshape(rows, (-1,)), axis=-1), (*x.shape[:-1], *rows.shape))
            for rows in self.tables
        ]

    def _by_level(self, parts: list[Array]) -> Array:
        xp = namespace(parts[0])
        return xp.take(xp.concat(parts, axis=-1), self.places, axis=-1)
