"""What the rows' levels alone decide: singletons, connected sets and the rank of the dummies.

Labels are on the host, so this is too. `codes` is ``(factors, n)``, and counts levels from 0.
"""

import itertools
from typing import NamedTuple

import numpy as np

_MOST_ROUNDS = 100  # of removing singletons. Any that remain have leverage 1, and do no harm.


class Singletons(NamedTuple):
    """Rows that are alone in a level of one factor, once the earlier singletons are gone."""

    factor: int
    rows: np.ndarray


def without_singletons(codes: np.ndarray) -> tuple[np.ndarray, list[Singletons]]:
    """The rows that say something about the slopes, and the others in the order of removal."""
    rows, removed = np.arange(codes.shape[1]), []
    for _ in range(_MOST_ROUNDS):
        count = len(rows)
        for factor, of_all in enumerate(codes):
            levels = of_all[rows]
            if (alone := np.bincount(levels)[levels] == 1).any():
                removed.append(Singletons(factor, rows[alone]))
                rows = rows[~alone]
        if len(rows) == count:
            break
    return rows, removed


def connected_sets(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The set of each level of two factors, where a row connects its two levels."""
    from scipy.sparse import coo_array, csgraph  # which is slow to import

    count = int(first.max()) + 1
    total = count + int(second.max()) + 1
    links = coo_array((np.ones(len(first), bool), (first, second + count)), (total, total))
    sets = csgraph.connected_components(links, directed=False)[1]
    return sets[:count], sets[count:]


def rank_of(codes: np.ndarray) -> int:
    """The rank of the dummies: exact for two factors, and an upper bound for more.

    Each factor loses one level for each set that it forms with an earlier factor.
    """
    lost = np.zeros(len(codes), int)
    for i, j in itertools.combinations(range(len(codes)), 2):
        lost[j] = max(lost[j], connected_sets(codes[i], codes[j])[0].max() + 1)
    return int((codes.max(axis=1) + 1 - lost).sum())


def normalised(codes: np.ndarray, effects: list[np.ndarray]) -> list[np.ndarray]:
    """The same sums, with each later factor at 0 in the first level of each connected set."""
    first, later = effects[0], []
    for levels, values in zip(codes[1:], effects[1:], strict=True):
        of_first, sets = connected_sets(codes[0], levels)
        references = values[np.unique(sets, return_index=True)[1]]
        first = first + references[of_first]
        later.append(values - references[sets])
    return [first, *later]
