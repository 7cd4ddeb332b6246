"""The checks that every fit of a kind has, whichever estimator made it."""

from .._record.check import Checks
from .additive import ADDITIVE_OUTLIERS
from .autocorrelation import AUTOCORRELATION
from .capture import FAR_FROM_START, READMITTED_ROWS
from .levels import SPLIT_LEVEL
from .peaks import TWO_PEAKS
from .population import SECOND_POPULATION
from .rounding import ROUNDED_RESPONSE
from .singular import NEARLY_SINGULAR
from .unequal_spread import UNEQUAL_SPREAD

OF_REGRESSION: Checks = (
    ROUNDED_RESPONSE,
    SPLIT_LEVEL,
    TWO_PEAKS,
    READMITTED_ROWS,
    FAR_FROM_START,
    UNEQUAL_SPREAD,
    ADDITIVE_OUTLIERS,
    AUTOCORRELATION,
)
OF_SCATTER: Checks = (NEARLY_SINGULAR, SECOND_POPULATION)
OF_COMPONENTS: Checks = (SECOND_POPULATION,)
