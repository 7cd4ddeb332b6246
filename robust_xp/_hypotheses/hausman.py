"""Hausman's test: do outliers bias an efficient regression?"""

from typing import Literal

from .._backend import public
from .._data import check_choice
from .._inference.hausman import against_least_squares, against_start, has_s_start
from .._inference.members import refuse_exact
from .._results.regression import RegressionFit
from .._util.types import A
from .compare import Comparison


@public
def hausman(
    fit: RegressionFit[A], *, against: Literal["least_squares", "initial"] = "least_squares"
) -> Comparison[A]:
    """Test whether a robust regression differs from least squares by more than chance.

    The statistic is ``d' inv(V) d``, for the difference d of the coefficients and its covariance V
    under symmetric errors of one spread. A small p-value says that outliers, skewed errors or a
    wrong model bias the less robust fit. Outliers that pull both ways leave it unbiased, and so
    go unnoticed. With under about 20 rows for each coefficient, the test is conservative.

    Parameters
    ----------
    fit : RegressionFit
        One fit or a stack, from any estimator that has standard errors. The test is sharpest for
        MM and M fits; for others V is an upper bound.
    against : {"least_squares", "initial"}
        "initial" tests an MM fit against its S start, which outliers bias less.

    Returns
    -------
    Comparison
        With `statistic`, `df` and `pvalue`. In a stack, members with no test have NaN.

    See Also
    --------
    monitor : Shows at which efficiency the fit gives way.
    compare : Tests of nested models.

    References
    ----------
    Dehon, C., Gassner, M. and Verardi, V. (2012). Extending the Hausman test to check for the
    presence of outliers. *Advances in Econometrics* 29, 435-453.

    Examples
    --------
    >>> import robust_xp as rx
    >>> stars = rx.datasets.stars()
    >>> fit = rx.mm_regression(stars.X, stars.y)
    >>> bool(rx.hausman(fit).pvalue < 0.001), bool(rx.hausman(fit, against="initial").pvalue < 0.05)
    (True, False)
    """
    check_choice("against", against, ("least_squares", "initial"))
    if not isinstance(fit, RegressionFit):
        raise TypeError(f"fit must be a RegressionFit, not {type(fit).__name__}.")
    record = fit._record
    if against == "initial" and not has_s_start(record):
        start = "no start" if record.initial is None else f"a {record.initial.method.title} start"
        raise ValueError(
            "against='initial' needs an MM fit with an S start, but this fit is "
            f"{record.method.title}, with {start}."
        )
    refuse_exact(record, "Hausman test")
    found = against_start(record) if against == "initial" else against_least_squares(record)
    return Comparison(found.statistic, fit.params.shape[-1], found.pvalue, "hausman")
