"""The levels of absorbed factors at new rows."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._util.spelling import listed, suggestion
from .columns import as_series
from .factors import match_levels
from .stored import complete_rows
from .table import read_table

Term = tuple[str, tuple[Hashable, ...], list[Hashable]]  # its label, columns and levels


def codes_at(factors: Sequence[Term], data: object) -> np.ndarray:
    table = read_table(data)
    columns = table.read(list(dict.fromkeys(name for _, names, _ in factors for name in names)))
    rows = complete_rows(columns, table.n_rows)
    codes = np.full((len(factors), table.n_rows), -1)
    for of_all, factor in zip(codes, factors if rows.any() else (), strict=False):
        of_all[rows] = _places(factor, [as_series(columns[name], rows) for name in factor[1]])
    return codes


def _places(factor: Term, columns: list[pd.Series]) -> np.ndarray:
    """Each row's place among the factor's levels, whatever dtypes they arrive in."""
    label, _, seen = factor
    parts = [seen] if len(columns) == 1 else zip(*seen, strict=True)
    known, new = [], []
    for levels, column in zip(parts, columns, strict=True):
        of_levels, distinct = pd.factorize(pd.Series(levels, dtype=object))
        of_rows, values = pd.factorize(column)
        known.append(of_levels)
        new.append(np.array(match_levels(values.to_list(), distinct.to_list()), int)[of_rows])
    places = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(new))
    if (places < 0).any():
        unseen = zip(*(column[places < 0] for column in columns), strict=True)
        unknown = list(dict.fromkeys(x if len(x) > 1 else x[0] for x in unseen))
        raise ValueError(
            f"{label} has levels that the fit lacks, so their fixed effects are unknown: "
            f"{listed(unknown)}.{suggestion(unknown[0], seen)} Leave those rows out."
        )
    return places
