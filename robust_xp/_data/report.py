"""The one error or warning that a call gives about its fits."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import numpy as np

from .._backend import Array, is_traced, namespace, to_host
from .._util.spelling import listed
from .._util.status import Status
from .inputs import Data
from .totals import totals_note
from .warning import warn
from .weights import fractions_note

_MOST_NAMED = 10
_MANY_COLLINEAR = 10  # columns: with more, the cause is seldom one column to drop
_is_inner = contextvars.ContextVar("is_inner", default=False)
_namer = contextvars.ContextVar[Callable[[int], str] | None]("namer", default=None)


@contextlib.contextmanager
def inner_fit() -> Iterator[None]:
    """Fits made inside only carry their status: the fit that builds on them reports it."""
    token = _is_inner.set(True)
    try:
        yield
    finally:
        _is_inner.reset(token)


@contextlib.contextmanager
def named_members(name: Callable[[int], str]) -> Iterator[None]:
    """Messages call member i of a stack ``name(i)``, such as "group 'a'".

    The caller then tallies the statuses and explains missing values, as it may have several stacks.
    """
    token = _namer.set(name)
    try:
        yield
    finally:
        _namer.reset(token)


def describe_member(data: Data, member: int) -> str:
    """How a message refers to a member, given its place in the flattened stack."""
    if (name := _namer.get()) and len(data.stack) == 1:
        return name(member)
    return f"fit[{data.labels.member_name(data.stack, member)}]"


def report(
    data: Data,
    status: Array,
    usable: Array,
    collinear_columns: Array,
    breakdown: float,
    findings: Callable[[], list[str]] | None = None,
    weights: Array | None = None,
) -> None:
    """Raise for one unusable data set, and otherwise warn once about all that is not in order.

    `collinear_columns` marks, for each member, the columns behind its status. `findings` gives the
    notes of the fit's checks. The fit's `weights` show which members are NaN throughout.
    """
    if _is_inner.get() or is_traced(status):
        return
    if data.unscaled is not None:
        data, collinear_columns = (
            data.unscaled,
            collinear_columns[:, int(data.as_given.fit_intercept) :],
        )
    notes = _too_few_rows(data, breakdown)
    if data.freq_weights is not None:
        notes += fractions_note(data.freq_weights)
    if data.labels.columns and data.labels.design is None and not data.stack:
        notes += _totals_of_a_frame(data)
    if bool(namespace(status).any(status != int(Status.OK))):
        statuses = to_host(status)
        first = int(np.flatnonzero(statuses)[0])

        def cause(member: int) -> str:
            if statuses[member] == Status.NON_FINITE:
                return _why_not_finite(data, member)
            columns = np.flatnonzero(to_host(collinear_columns[member, :]))
            is_usable = bool(usable[member])
            if is_usable and weights is not None and _is_blank(_of_member(data, weights, member)):
                return _why_blank(data, columns)
            return _cause(data, Status(statuses[member]), is_usable, columns)

        if data.stack and _namer.get():
            codes, firsts = np.unique(statuses, return_index=True)
            firsts = firsts[(codes != Status.OK) & (codes != Status.NON_FINITE)]
            notes[:0] = [f"In {describe_member(data, i)}: {cause(i)}" for i in firsts.tolist()]
        elif data.stack:
            notes.insert(0, _stack_summary(data, statuses, first) + cause(first))
        elif not bool(usable[0]) and not _was_propagated(data, 0):
            raise ValueError(cause(0))
        else:
            notes.insert(0, f"The fit's status is {Status(statuses[0]).name}. {cause(0)}")
    if findings is not None:
        notes += findings()
    if notes:
        warn(" ".join(notes))


def _of_member(data: Data, x: Array, member: int) -> Array:
    return x[(*map(int, np.unravel_index(member, data.stack or (1,))[: len(data.stack)]), ...)]


def _is_blank(weights: Array) -> bool:
    return bool(np.isnan(to_host(weights)).all())


def _why_blank(data: Data, columns: np.ndarray) -> str:
    """For data that is in order, but whose fit is NaN."""
    named = data.labels.describe_columns(columns) if columns.size else "X"
    return (
        f"The best hyperplane is parallel to the axis of y: it is a relation in {named} alone, as "
        "when most rows share a value. So there is no estimate, and every coefficient is NaN. Use "
        "mm_regression."
    )


def _was_propagated(data: Data, member: int) -> bool:
    xp, weights = namespace(data.X), data.freq_weights
    weights = data.var_weights if weights is None else weights
    if weights is not None:
        return bool(xp.any(_of_member(data, (weights > 0) & ~data.finite_rows(), member)))
    arrays = [_of_member(data, x, member) for x in (data.X, data.y) if x is not None]
    return data.valid is None and not all(bool(xp.all(xp.isfinite(x))) for x in arrays)


def _why_not_finite(data: Data, member: int) -> str:
    if _was_propagated(data, member):
        return "The data has missing values; nan_policy='omit' leaves those rows out."
    if data.valid is not None and not to_host(_of_member(data, data.valid, member)).any():
        return "It has no complete row: every one has a missing value or no weight."
    return "The data's units put the result outside the range of its dtype. Rescale it."


def _totals_of_a_frame(data: Data) -> list[str]:
    if not isinstance(data.X, np.ndarray) or (data.valid is not None and not data.valid[-1]):
        return []
    return totals_note([*data.X.T] if data.y is None else [*data.X.T, data.y])


def _too_few_rows(data: Data, breakdown: float) -> list[str]:
    """A note if the rows that fix a candidate are by themselves the majority it has to fit."""
    count, where = data.n_rows, "With"
    copies = data.valid if data.freq_weights is None else data.freq_weights
    if copies is not None and not data.stack:
        count = int(to_host(copies).sum())
    elif copies is not None and (_namer.get() or data.freq_weights is not None):
        counts = to_host(data.flat(copies, 1)).sum(axis=-1)
        # Those with too few rows have no fit, and their own message.
        counts[counts < data.least_rows] = max(data.n_rows, counts.max())
        count = int(counts.min())
        where = f"In {describe_member(data, int(counts.argmin()))}, with"
    needed = int(data.n_params / (1 - breakdown)) + 1
    if count >= needed or not count:
        return []
    most = (count - data.n_params + 1) // 2 / count
    return [
        f"{where} {count} rows and {data.n_columns} columns, no estimator has a breakdown point "
        f"above about {most:.2f}: there are too few rows for the {breakdown:g} asked. Use at least "
        f"{needed} rows, or fewer columns."
    ]


def _stack_summary(data: Data, statuses: np.ndarray, first: int) -> str:
    counts = np.bincount(statuses)
    tally = ", ".join(f"{n:,} {Status(code).name}" for code, n in enumerate(counts) if code and n)
    if len(data.stack) == 1 and (members := data.labels.members_of(data.stack)):
        tally += f": {listed([members[j] for j in np.flatnonzero(statuses)], _MOST_NAMED)}"
    return (
        f"{statuses.size - counts[0]:,} of {statuses.size:,} fits are not OK ({tally}); see "
        f"fit.status. The first is {describe_member(data, first)}. "
    )


def _cause(data: Data, status: Status, usable: bool, columns: np.ndarray) -> str:
    named = data.labels.describe_columns(columns) if columns.size else ""
    if status == Status.MAX_ITER:
        return "The iteration did not converge, and this is its last iterate. Raise max_iter."
    if status == Status.EXACT_FIT and data.y is not None:
        return "Most rows lie exactly on the fitted hyperplane, so the scale is 0."
    if status == Status.EXACT_FIT:
        return (
            f"Most rows lie exactly on a point or a hyperplane{named and f' in {named}'}, so the "
            "covariance is singular, and rows off it are at an infinite distance. If a column is "
            "binary or mostly tied, or the columns are rounded shares of a total, drop one."
        )
    if usable:
        return (
            f"The rows that kept weight do not determine the coefficient for {named or 'a level'}, "
            "as when all rows of one level are outliers. The other coefficients hold. (A fit from "
            "a covariance ends so whenever most rows share a value; mm_regression does not.)"
        )
    if not columns.size:
        return f"Too few rows have weight: at least {data.least_rows} are needed."
    if _namer.get() or data.labels.design is not None:  # other members need these columns
        cause = f"X is {'collinear' if columns.size > 1 else 'constant'} in {named}."
        if data.y is not None and data.labels.design is None:
            cause += " rx.formula leaves such a column out, and with by= does so group by group."
        return cause
    if data.y is None and columns.size > _MANY_COLLINEAR:
        return (
            f"X is collinear: {named} are linearly dependent, as when each row has been centred or "
            "scaled to a fixed sum. Use mrcd or pca, which allow that, or drop columns."
        )
    if columns.size > 1:
        levels = " If they code one factor, drop a level." if data.y is not None else ""
        return f"X is collinear: {named} are linearly dependent. Drop one of them.{levels}"
    if data.y is not None and data.fit_intercept:
        return (
            f"X is constant in {named}, which repeats the intercept. Drop the column, or pass "
            "fit_intercept=False if it is meant as the intercept."
        )
    as_intercept = "" if data.y is None else " For an intercept, pass fit_intercept=True."
    return f"X is constant in {named}. Drop the column.{as_intercept}"
