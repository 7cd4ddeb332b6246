"""The design of a formula with a bar, ``y ~ x | firm + year``. It opens without pandas."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .design import Design

if TYPE_CHECKING:
    import pandas


class Absorbed(NamedTuple):
    """A term after the bar. With several `columns`, each of its `levels` is a tuple."""

    label: str
    columns: tuple[Hashable, ...]
    levels: list[Hashable]


@dataclass(eq=False)
class AbsorbingDesign(Design):
    """The design of the terms before the bar, with the `factors` after it.

    Its `columns` include those of the factors, so a row without a level counts as missing.
    """

    factors: tuple[Absorbed, ...] = ()
    varying: tuple[int, ...] | None = None  # of the plain design's columns, if not all vary

    def __call__(self, data: object) -> np.ndarray:
        X = super().__call__(data)
        return X if self.varying is None else X[:, self.varying]

    @property
    def kept(self) -> list[int]:
        plain = super().kept
        return plain if self.varying is None else [plain[j] for j in self.varying]

    @property
    def factor_labels(self) -> list[str]:
        return [factor.label for factor in self.factors]

    def with_columns(self, kept: Sequence[int]) -> "AbsorbingDesign":
        """The design without the other columns, which the fixed effects absorb."""
        design = replace(self, varying=tuple(kept))
        design.encoding = self.encoding
        return design

    def level_names(self, factor: int, levels: np.ndarray) -> list[Hashable]:
        return [self.factors[factor].levels[j] for j in levels]

    def by_level(self, factor: int, values: np.ndarray) -> "pandas.Series":
        import pandas as pd

        label, columns, levels = self.factors[factor]
        return pd.Series(values, pd.Index(levels).set_names(columns), name=label, copy=True)

    def codes_at(self, data: object) -> np.ndarray:
        """Each new row's place among each factor's levels; all -1 if it lacks one."""
        from .new_levels import codes_at

        return codes_at(self.factors, data)
