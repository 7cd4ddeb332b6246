"""The public function."""

from collections import ChainMap
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Unpack, overload

from .._backend import Array, public
from .._data import Labels, collected_warnings, warn
from .._data.options import ROW_OPTIONS
from .._data.partition import partition
from .._data.warning import user_frame
from .._estimators.regression.mm import mm_regression
from .._results.fit import AnyFit, Fit
from .._results.regression import RegressionFit
from .._results.types import HostFit
from .._util.extras import require
from .._util.keywords import check_keywords, count_required, keywords_of
from .._workflows.groups import GroupFits
from .._workflows.groups.source import source_of
from .options import MMOptions

Columns = str | int | Sequence[Hashable]
_DEFAULT_ESTIMATOR = mm_regression


@overload
def formula(
    formula: str, data: object, *, by: None = None, **options: Unpack[MMOptions]
) -> RegressionFit: ...
@overload
def formula(
    formula: str, data: object, *, by: Columns, **options: Unpack[MMOptions]
) -> GroupFits[RegressionFit]: ...
@overload
def formula(
    formula: str,
    data: object,
    *,
    estimator: Callable[..., HostFit],
    by: None = None,
    **options: object,
) -> HostFit: ...
@overload
def formula(
    formula: str, data: object, *, estimator: Callable[..., HostFit], by: Columns, **options: object
) -> GroupFits[HostFit]: ...
@overload
def formula(
    formula: str,
    data: object,
    *,
    estimator: Callable[..., AnyFit],
    by: None = None,
    **options: object,
) -> AnyFit: ...
@overload
def formula(
    formula: str, data: object, *, estimator: Callable[..., AnyFit], by: Columns, **options: object
) -> GroupFits[AnyFit]: ...
@public
def formula(
    formula: str,
    data: Any,
    *,
    estimator: Callable[..., Fit[Array]] = _DEFAULT_ESTIMATOR,
    by: Columns | None = None,
    **options: Any,
) -> Fit[Array] | GroupFits:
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
        trust. ``"y ~ x | firm + year"`` absorbs the fixed effects of the factors after the bar,
        however many levels they have. It takes neither `estimator` nor `by`.
    data : data frame or dict of columns
        The table whose columns the formula names.
    estimator : callable
        The regression function.
    by : column name or list of them, optional
        Fit each group of rows as it would be fitted alone; see `by_group`.
    **options
        For the estimator. With ``nan_policy="omit"``, a row is left out if it is missing in a
        column that the formula uses or in the weights, or if a term is not finite there.

    Returns
    -------
    RegressionFit, FixedEffectsFit with a bar, or GroupFits with `by`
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
    from .fixed_effects import check_options, fit_absorbing
    from .groups import fit_by_group
    from .learning import check_enough_rows, learn, notes_on, refuse_missing
    from .syntax import split_at_bar
    from .table import read_table
    from .weights import learnt_from, omit_missing_weights, weighed_rows

    if not isinstance(formula, str):
        raise TypeError("The first argument must be text such as 'y ~ x', and the second the data.")
    if "fit_intercept" in options:
        raise TypeError("The formula decides on the intercept: end it with '- 1' to have none.")
    check_keywords(estimator, options, own=["estimator", "by"])
    if sides := split_at_bar(formula):
        check_options(None if estimator is _DEFAULT_ESTIMATOR else estimator, by, options)
    known = keywords_of(estimator)
    takes_intercept = known is None or "fit_intercept" in known
    if not takes_intercept and count_required(estimator) != 2:
        raise TypeError("estimator must be a regression function, which takes X and y.")
    table = read_table(data)
    rows = table.rows
    named = {key: options[key] for key in ROW_OPTIONS if isinstance(options.get(key), str)}
    for key, series in zip(named, table.series(list(named.values())), strict=True):
        options[key] = series.to_native()

    keys = () if by is None else tuple(by) if isinstance(by, list) else (by,)
    if not all(isinstance(key, Hashable) for key in keys) or (by is not None and not keys):
        raise TypeError("by must be the name of a column, or a list of names.")
    labels = table.series(keys)

    caller = user_frame()[0]
    scope = ChainMap(caller.f_locals, caller.f_globals)
    if sides:
        return fit_absorbing(sides, table, scope, [*named.values()], options)
    design = learn(formula, table, scope, reserved=[*named.values(), *keys])
    design.table = table.snapshot()
    nan_policy = options.get("nan_policy", getattr(estimator, "keywords", {}).get("nan_policy"))
    if nan_policy == "omit":
        design = omit_missing_weights(design, options)
    weighed = weighed_rows(options, table.n_rows, Labels(rows=rows))
    if nan_policy == "raise" or (nan_policy is None and by is None):
        refuse_missing(design, Labels(rows=rows), weighed)
    design = learnt_from(design.dealiased(), weighed, options.get("freq_weights") is None)
    check_enough_rows(design)
    notes = notes_on(design)
    data = design.training_data(rows)
    if takes_intercept:
        options["fit_intercept"] = design.has_intercept
    elif not design.has_intercept:
        raise TypeError("For a formula with no intercept, the estimator must take fit_intercept.")
    if by is None:
        try:
            with collected_warnings() as of_fit:
                return estimator(*data, **options)
        finally:  # the notes may also explain an error
            if notes or of_fit:
                warn(" ".join(notes + of_fit))
    with collected_warnings() as doubts:
        parts = partition(labels, table.n_rows, Labels(rows=rows), nan_policy == "omit")
    return fit_by_group(design, source_of(estimator, data, options, ["by"]), parts, notes + doubts)
