"""The types of the options that many public functions share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

# The array type of a result: that of the input's library, and NumPy's for lists and frames.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    A = TypeVar("A", bound=Any, default=NDArray[np.floating])
else:  # the typing module has no defaults before Python 3.13
    from typing import TypeVar

    A = TypeVar("A")

NanPolicy = Literal["raise", "omit", "propagate"]
Seed = (
    int
    | np.integer
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)
CovarianceKind = Literal[
    "adjusted", "cluster", "sandwich", "iid", "normal", "least_squares", "density"
]
