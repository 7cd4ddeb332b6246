"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """The values in a fit's `status` array.

    Attributes
    ----------
    OK
        The fit converged.
    EXACT_FIT
        Most rows lie exactly on a hyperplane, which the fit returns. The scale is 0, or the
        covariance is singular.
    MAX_ITER
        The iteration stopped at `max_iter`, and the fit is its last iterate.
    SINGULAR
        The columns are collinear or the rows too few, and the fit is NaN. Or the rows that kept
        weight leave a coefficient undetermined; the fit is then finite, and the others are right.
    NON_FINITE
        The data has missing values, or the result overflows. The fit is NaN.
    """

    OK = 0
    EXACT_FIT = 1
    MAX_ITER = 2
    SINGULAR = 3
    NON_FINITE = 4


class FitWarning(UserWarning):
    """A fit's status is not `Status.OK`, or the rows are too few for the breakdown point asked."""
