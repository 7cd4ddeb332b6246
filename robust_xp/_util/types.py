"""The types of the options that many public functions share."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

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
