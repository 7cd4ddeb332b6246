"""Regression on columns that surely have no categories, whose treatment need not be compiled.

Other backends skip it as they run. For JAX it is a quarter of a search's program.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from .._backend import Array, full, is_compiled_by_call, map_members, namespace, repeat, to_host
from .._data import Data
from .models import RegressionModel
from .standardize import TIED_PER_SUBSET

_MOST_COMPARISONS = 2**27  # a tenth of a second, which each call would pay


@dataclass(frozen=True)
class ContinuousModel(RegressionModel):
    fits_categories: ClassVar[bool] = False


def is_surely_continuous(data: Data) -> bool:
    """Whether it pays to know that no member `has_categories`, and none has."""
    if data.y is None or data.valid is not None or not is_compiled_by_call(data.X):
        return False
    span = math.ceil(2 * (data.n_params + 1) / TIED_PER_SUBSET)
    if not 0 < span * math.prod(data.X.shape) <= _MOST_COMPARISONS:
        return False
    bytes_each = 24 * data.n_rows * data.n_columns
    tied = map_members(_has_many_ties, data.flat(data.X, 2), None, bytes_each=bytes_each, span=span)
    return not to_host(tied).any()


def _has_many_ties(X: Array, _: None, *, span: int) -> Array:
    """False only if no value fills more than ``2 / span`` of a column, found without a sort.

    With the rows in a ring, the gaps between such a value's copies add up to n. So more than half
    of them, which is more than ``n / span``, are shorter than `span`.
    """
    xp, n_rows = namespace(X), X.shape[1]

    def compare(state: tuple[Array, Array]) -> tuple[Array, Array]:
        turned, is_tied = xp.roll(state[0], 1, axis=1), state[1]
        return turned, is_tied | (turned == X)

    is_tied = repeat(compare, (X, full(X.shape, False, X)), min(span, n_rows) - 1)[1]
    return xp.any(xp.count_nonzero(is_tied, axis=1) > n_rows // span, axis=-1)
