"""Hausman's test: do outliers bias an efficient regression?"""

from typing import Literal

from .._backend import Array, is_traced, public, to_host
from .._checks.unequal_spread import spread_varies
from .._data import check_choice
from .._data.warning import warn
from .._inference.hausman import against_least_squares, against_start, has_s_start
from .._inference.members import refuse_exact
from .._record.record import RegressionRecord
from .._results.regression import RegressionFit
from .._util.types import A
from .compare import Comparison

_LEVEL = 0.05  # of the rejections that are checked for unequal spread
# A stack warns if over this share of its fits, and three Poisson deviations more, reject while
# their spread varies. Up to 2% do so at one spread.
_BY_CHANCE, _DEVIATIONS = 0.02, 3


@public
def hausman(
    fit: RegressionFit[A], *, against: Literal["least_squares", "initial"] = "least_squares"
) -> Comparison[A]:
    """Test whether a robust regression differs from least squares by more than chance.

    The statistic is ``d' inv(V) d``, for the difference d of the coefficients and its covariance V
    under symmetric errors of one spread. A small p-value says that outliers, skewed errors or a
    wrong model bias the less robust fit. Outliers that pull both ways leave it unbiased, and so
    go unnoticed. With under about 20 rows for each coefficient, the test is conservative.

    Unequal spread makes the test reject too often. So if it rejects at 5% and the errors' spread
    varies with the predictors, a `FitWarning` says so, except under ``jax.jit``.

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
    _warn_of_unequal_spread(record, found.pvalue)
    return Comparison(found.statistic, fit.params.shape[-1], found.pvalue, "hausman")


def _warn_of_unequal_spread(record: RegressionRecord, pvalue: Array) -> None:
    if is_traced(pvalue) or not (rejects := to_host(pvalue) < _LEVEL).any():
        return
    count = int((rejects & to_host(spread_varies(record))).sum())
    expected = _BY_CHANCE * rejects.size
    if count <= (expected + _DEVIATIONS * expected**0.5 if rejects.ndim else 0):
        return
    which = f"In {count} of the {rejects.sum()} fits that reject, the" if rejects.ndim else "The"
    warn(
        f"{which} errors' spread varies with the predictors, and that alone can make Hausman's "
        "test reject. Refit with var_weights and test again. A cluster of moderate outliers can "
        "look the same, so see the residuals."
    )
