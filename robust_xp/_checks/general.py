"""The checks that every fit of a kind has, whichever estimator made it."""

from .._record.check import Checks
from .additive import ADDITIVE_OUTLIERS
from .capture import FAR_FROM_START, READMITTED_ROWS
from .levels import SPLIT_LEVEL
from .rounding import ROUNDED_RESPONSE

OF_REGRESSION: Checks = (
    ROUNDED_RESPONSE,
    SPLIT_LEVEL,
    READMITTED_ROWS,
    FAR_FROM_START,
    ADDITIVE_OUTLIERS,
)
OF_SCATTER: Checks = ()
