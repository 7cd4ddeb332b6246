"""The check for a nearly singular scatter, whose inverse and distances are mostly rounding.

Column j's variance inflation factor is ``C_jj inv(C)_jj = 1 / (1 - R_j^2)``. The largest lies
within a factor p^2 of the condition number of the correlations, and needs no factorisation.
"""

import numpy as np

from .._backend import Array, diagonal, namespace, to_host
from .._record.check import Check
from .._record.record import ScatterRecord
from .._util.status import Status

MOST_INFLATION = 1e8  # the other columns then give this one to 0.01% of its standard deviation
_INVOLVED = 1e-4  # of the largest inflation: a coefficient of 1% of the largest in the relation


def _inflations(fit: ScatterRecord) -> Array:
    xp = namespace(fit.whitener)
    scaled = fit.whitener * xp.sqrt(diagonal(fit.covariance))[..., None, :]
    return xp.sum(scaled * scaled, axis=-2)


def _find(fit: ScatterRecord) -> Array:
    is_inflated = namespace(fit.whitener).any(_inflations(fit) > MOST_INFLATION, axis=-1)
    return is_inflated & (fit.status != int(Status.EXACT_FIT))  # which has its own warning


def _message(fit: ScatterRecord) -> str:
    inflations = to_host(_inflations(fit))
    columns = np.flatnonzero(inflations > _INVOLVED * inflations.max())
    describe, worst = fit.data.labels.describe_columns, int(np.argmax(inflations))
    return (
        f"the covariance is nearly singular: {describe(columns)} are almost linearly dependent, "
        f"and the others give {describe([worst])} to within {inflations.max() ** -0.5:.1g} of its "
        "standard deviation. Its inverse, the distances and the flags may reflect only rounding. "
        "Drop a column for each such relation, or use rx.mrcd."
    )


NEARLY_SINGULAR = Check("nearly_singular", _find, _message, warns="always")
