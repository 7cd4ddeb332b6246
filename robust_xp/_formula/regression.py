"""The public function."""

import sys
from collections import ChainMap
from collections.abc import Callable
from typing import Any

from .._data import Labels, warn
from .._data.frames import select
from .._data.options import ROW_OPTIONS, check_keywords
from .._estimators.regression.mm import mm_regression
from .._extras import require
from .._results.regression import RegressionFit


def formula(
    formula: str,
    data: Any,
    *,
    estimator: Callable[..., RegressionFit] = mm_regression,
    **options: Any,
) -> RegressionFit:
    """A regression from a formula and a data frame. It needs the ``formula`` extra.

    Text and categorical columns become treatment contrasts, and levels with no rows are dropped.
    Dates and durations count in days. Columns that earlier ones determine are left out, with a
    warning. The fit's `predict` takes a frame with the same columns, and encodes it alike.

    Parameters
    ----------
    formula : str
        Such as ``"log(y) ~ x + C(g) + x:g"``, with R's operators and formulaic's transforms.
        ``- 1`` removes the intercept, and backticks quote a name. Terms are evaluated as Python
        code, which may use the caller's functions and constants, so never pass text that you do not
        trust.
    data : data frame or dict of columns
    estimator : callable
        Any regression function.
    **options
        For the estimator. With ``nan_policy="omit"``, a row is left out if it is missing in a
        column that the formula uses, or if a term is not finite there.

    Returns
    -------
    RegressionFit
        In float64, with one residual for each row of `data`.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> fit = rx.formula("calls ~ I(year - 50)", {"year": calls.X[:, 0], "calls": calls.y})
    >>> fit.predict({"year": [50, 75]}).round(2)
    array([0.26, 3.01])
    """
    require("formulaic", "formula")
    from .columns import read_table
    from .learning import check_enough_rows, learn, notes_on, refuse_missing

    if not isinstance(formula, str):
        raise TypeError("The first argument must be text such as 'y ~ x', and the second the data.")
    if "fit_intercept" in options:
        raise TypeError("The formula decides on the intercept: end it with '- 1' to have none.")
    check_keywords(estimator, options, own=["estimator"])
    table, rows = read_table(data)
    named = {key: options[key] for key in ROW_OPTIONS if isinstance(options.get(key), str)}
    for key, series in zip(named, select(table, tuple(named.values()), "The data"), strict=True):
        options[key] = series.to_native()

    caller = sys._getframe(1)
    design = learn(formula, table, ChainMap(caller.f_locals, caller.f_globals), named.values())
    if options.get("nan_policy") in (None, "raise"):
        refuse_missing(design, Labels(rows=rows))
    design = design.dealiased()
    check_enough_rows(design)
    if notes := notes_on(design):
        warn(" ".join(notes))
    return estimator(*design.training_data(rows), fit_intercept=design.has_intercept, **options)
