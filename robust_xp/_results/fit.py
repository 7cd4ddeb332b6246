"""What every fit has: a status, weights, its call, a table, and selection from a stack."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._backend import (
    Array,
    copy,
    full,
    is_traced,
    namespace,
    public,
    register_result,
    to_host,
    tree_map,
)
from .._backend.memo import Memo
from .._calibration import squared_cutoff
from .._calibration.crowding import Numbers
from .._checks.run import applies, listed_checks, marks, notes_of, warnings_of
from .._data import Data, Labels, check_share
from .._data.frames import with_row_labels
from .._record.call import Call
from .._record.check import Checks
from .._record.estimator import Method, estimator_named
from .._record.record import Details, FitRecord
from .._util.pickles import FORMAT, current_state
from .._util.status import Status
from .._util.types import A, CovarianceKind, Groups
from .calls import options_of, refitted
from .frames import Table, fit_frame
from .members import by_position, places_selected
from .new_rows import Rule
from .without_data import mark_without_data, without_data

if TYPE_CHECKING:
    import pandas

STATIC = {"static": True}  # field metadata: not an array, and so not traced by JAX
AnyFit = TypeVar("AnyFit", bound="Fit[Array]")


@public
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Memo, Generic[A]):
    """One fit or a stack of them: a frozen dataclass whose arrays have the stack's axes first."""

    status: A
    weights: A
    initial: Any
    _X: Array
    _details: Details
    _method: Method = field(metadata=STATIC)
    _labels: Labels = field(metadata=STATIC)
    _call: Call | None = field(default=None, metadata=STATIC)

    _general_checks: ClassVar[Checks] = ()  # those of this kind of fit
    _row_fields: ClassVar[tuple[str, ...]] = ("weights",)  # what `without_data` drops

    def __post_init__(self) -> None:
        register_result(type(self))

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, so that a pickle names nothing private."""
        estimator, title, loss = self._method
        return {
            **vars(self),
            "_method": (estimator.name, title, loss),
            "_details": {k: x for k, x in self._details._asdict().items() if x is not None},
            "_labels": vars(self._labels),
            "_call": self._call and self._call.state(),
            "_format": FORMAT,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current_state(state)
        if not state.pop("_has_data", True):
            mark_without_data(self)
        name, title, loss = state["_method"]
        vars(self).update(
            state,
            _method=Method(estimator_named(name), title, loss),
            _details=Details(**state["_details"]),
            _labels=Labels(**state["_labels"]),
            _call=state.get("_call") and Call.from_state(state["_call"]),
        )
        self.__post_init__()

    @property
    def options(self) -> dict[str, Any]:
        """The options of the call that made this fit, with the defaults filled in."""
        return options_of(self)

    def refit(self, X: ArrayLike, y: ArrayLike | None = None, **changes: object) -> Self:
        """The same estimator, with the same `options`, on other data.

        Parameters
        ----------
        X : (..., n, p) array or data frame
            For a formula's fit, a frame is encoded with that fit's levels and knots.
        y : (..., n) array, optional
            The response of a regression.
        **changes
            Options that take the place of the fit's own. Row weights must be given again unless
            the data has as many rows. A fit that was passed as `initial` is refitted too.

        Examples
        --------
        >>> import robust_xp as rx
        >>> stars = rx.datasets.stars()
        >>> fit = rx.mm_regression(stars.X, stars.y, efficiency=0.85)
        >>> fit.refit(stars.X[:30], stars.y[:30]).options["efficiency"]
        0.85
        """
        return refitted(self, (X,) if y is None else (X, y), changes)

    def __getitem__(self, index: Any) -> Self:
        """The fits at `index`, which applies to the stack axes alone.

        On the last of them, a label of `members`, or a list of labels, stands for its position.
        Integers are always positions.
        """
        n_axes, members = self.status.ndim, self._labels.members_of(tuple(self.status.shape))
        index = index if members is None else by_position(index, members, n_axes)
        index = index if isinstance(index, tuple) else (index,)
        if not n_axes:
            raise TypeError("This is one fit, not a stack, so it cannot be indexed.")
        if all(isinstance(part, int | np.integer | slice) for part in index):
            np.broadcast_to(0, self.status.shape)[index]  # JAX would not mind being out of bounds
        if not any(part is ... for part in index):
            index = (*index, ...)

        def pick(x: Array) -> Array:
            x = x[(*index, *(slice(None),) * (x.ndim - n_axes))]
            return x[()] if x.ndim == 0 else x

        if members is None:
            return map_fits(pick, self)
        places = places_selected(index, tuple(self.status.shape))
        return map_fits(pick, self, relabel=lambda labels: labels.selected(places))

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError("This is one fit, not a stack, so it has no length.")
        return self.status.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    @property
    def names(self) -> list[str]:
        """The names of a regression's `params`, or of a scatter's columns."""
        return self._labels.column_names(self._X.shape[-1])

    @property
    def members(self) -> list[Hashable] | None:
        """The labels of a stack's last axis: the columns of a frame of responses. Else None."""
        members = self._labels.members_of(tuple(self.status.shape))
        return None if members is None else list(members)

    def checks(self) -> dict[str, A]:
        """Each check's name, and where it found a problem: booleans with the stack's shape.

        `summary` explains each finding. A member that has no fit is not marked; see `status`.

        Examples
        --------
        >>> import robust_xp as rx
        >>> stars = rx.datasets.stars()
        >>> fit = rx.mm_regression(stars.X, stars.y, efficiency=0.99)
        >>> bool(fit.checks()["readmitted_rows"])
        True
        """
        return {name: copy(found) for name, found in self._marks().items()}

    @property
    def suspect(self) -> A:
        """True where any of `checks` found a problem."""
        none = full(tuple(self.status.shape), False, self.status == 0)
        found = functools.reduce(operator.or_, self._marks().values(), none)
        return found[()] if found.ndim == 0 else found

    def to_frame(
        self,
        table: Table = "coefficients",
        *,
        level: float | None = None,
        kind: CovarianceKind | None = None,
        groups: Groups | None = None,
        lags: int | None = None,
    ) -> "pandas.DataFrame":
        """The fit as a pandas frame. A stack adds the column ``member``, or one for each axis.

        That column has the labels of `members`, if there are any.

        Parameters
        ----------
        table : {"coefficients", "rows", "fits"}
            "coefficients" has a row for each of `names`. Its columns are ``term``, ``estimate``,
            ``stderr``, ``statistic``, ``pvalue``, ``conf_low`` and ``conf_high``, with NaN where
            there is no standard error. For a scatter they are ``term``, ``estimate`` (the location)
            and ``std_dev``. "rows" has the input's index, and ``fitted`` and ``residual`` or
            ``distance``, then ``weight`` and ``outlier``. "fits" has a row for each fit, with
            ``status``, ``n_rows``, a regression's ``scale``, ``suspect`` and each of `checks`. A
            stack's "coefficients" has ``suspect`` too.
        level : float, optional
            Of the intervals, by default 0.95; or of `outliers`, by default 0.975.
        kind : str, optional
            A regression's covariance, one of those that `cov_params` lists.
        groups : (n,) or (n, 2) labels, or one or two column names, optional
            Each row's cluster, for one-way or two-way clustered errors.
        lags : int, optional
            The last lag with weight in the "hac" covariance, by default ``floor(1.3 sqrt(n))``.

        Examples
        --------
        >>> import robust_xp as rx
        >>> calls = rx.datasets.telephone()
        >>> rx.mm_regression(calls.X, calls.y).to_frame()[["term", "estimate"]].round(2)
                term  estimate
        0  intercept     -5.24
        1         x0      0.11
        """
        return fit_frame(self, table, level, kind=kind, groups=groups, lags=lags)

    def outliers(self, level: float = 0.975, simultaneous: bool = False) -> Array:
        """Which rows the fitted model rejects.

        Parameters
        ----------
        level : float
            The share of clean rows that should pass.
        simultaneous : bool
            Take `level` as the chance that all clean rows pass.
        """
        raise NotImplementedError

    def predict_outliers(
        self, X: ArrayLike, y: ArrayLike | None = None, *, level: float = 0.975
    ) -> Array:
        """Which of some rows that were not in the fit are outliers.

        Parameters
        ----------
        X : (..., m, p) array or data frame
            The new rows. A frame's columns are matched by name.
        y : (..., m) array, optional
            Their responses, for a regression.
        level : float
            The share of new clean rows that should pass.
        """
        raise NotImplementedError(f"A {type(self).__name__} cannot flag new rows.")

    def without_data(self) -> Self:
        """A copy whose size does not grow with the number of rows, to store or to deploy.

        It keeps the estimates, and predicts and flags new rows as this fit does. Whatever needs the
        rows raises `ValueError`: per-row fields, `initial`, standard errors, checks and summaries.
        A formula's fit keeps a few rows of its table, about one for each level of a factor.

        Examples
        --------
        >>> import robust_xp as rx
        >>> stars = rx.datasets.stars()
        >>> small = rx.mm_regression(stars.X, stars.y).without_data()
        >>> small.predict_outliers([4.4, 4.4], [5.0, 7.0])
        array([False,  True])
        """
        return without_data(self)

    @property
    def _rule(self) -> Rule:
        return self._once("rule", self._make_rule)

    def _make_rule(self) -> Rule:
        """What `predict_outliers` needs to know of the rows. `without_data` keeps it."""
        return {}

    def _row_counts(self) -> np.ndarray:
        return to_host(self._used_rows()).sum(axis=-1)

    def _coefficient_columns(self, level: float) -> dict[str, Array]:
        """For `to_frame`: "estimate" and whatever goes with it, each as long as `names`."""
        raise NotImplementedError

    def _row_columns(self, level: float) -> dict[str, Array]:
        raise NotImplementedError

    def _fit_columns(self) -> dict[str, Array]:
        """For ``to_frame("fits")``: what this kind of fit adds, each with the stack's shape."""
        return {}

    @property
    def _checks(self) -> Checks:
        listed = listed_checks(self._general_checks, self._method.estimator.checks)
        return tuple(check for check in listed if applies(check, self._record))

    def _marks(self) -> dict[str, Array]:
        return {check.name: marks(check, self._record) for check in self._checks}

    def _notes(self) -> list[str]:
        """A summary's note for each check that found a problem."""
        return self._once("notes", lambda: notes_of(self._record, self._checks))

    def _warnings(self) -> list[str]:
        """The same for the checks that run when a fit is made."""
        listed = listed_checks(self._general_checks, self._method.estimator.checks)
        return warnings_of(self._record, listed)

    def _data(self) -> Data:
        """The data as it was fitted."""
        raise NotImplementedError

    @property
    def _record(self) -> FitRecord:
        """What the rest of the library may know of this fit. It keeps what is inferred from it."""
        return self._once("record", lambda: FitRecord(**self._record_fields()))

    def _record_fields(self) -> dict[str, Any]:
        """Those of `FitRecord` itself."""
        return {
            "method": self._method,
            "details": self._details,
            "data": self._data(),
            "used": self._used_rows(),
            "status": self.status,
            "weights": self.weights,
            "initial": self.initial and self.initial._record,
        }

    def _used_rows(self) -> Array:
        """False for omitted rows, and for all rows of a member that has no fit."""
        return ~namespace(self.weights).isnan(self.weights)

    def _freq_weights(self, used: Array) -> Array | None:
        weights = self._details.freq_weights
        return None if weights is None else namespace(weights).where(used, weights, 0.0)

    def _cutoff(self, level: float, simultaneous: bool, dim: int) -> Array:
        """The distance, or residual over scale, that clean normal rows stay below at `level`."""
        level = check_share("level", level)
        record = self._record
        data, calibration = record.data, record.calibration

        def cutoff(count: Numbers, breakdown: float) -> Numbers:
            each = level ** (1 / count) if simultaneous else level
            return squared_cutoff(calibration, each, count, data.n_params - 1, dim, breakdown)

        at_quarter, at_half = (
            namespace(data.X).log(
                data.stacked(data.by_count(functools.partial(cutoff, breakdown=b)))
            )
            for b in (0.25, 0.5)
        )
        xp = namespace(at_half)
        position = 4 * self._details.breakdown - 1
        position = xp.where(position < 0, 0.0, position)
        return xp.exp((at_quarter + position * (at_half - at_quarter)) / 2)

    def _labelled(self, flags: Array) -> Array:
        return with_row_labels(flags, self._labels, "outlier")

    def _brief(self, **shown: Array) -> str:
        n_rows, n_columns = self._X.shape[-2:]
        head = f"{type(self).__name__}({self._method.title}"
        if is_traced(self.status):
            return f"{head}, n={n_rows}, p={n_columns}, traced)"
        used = self._row_counts()
        used = used[used > 0] if used.any() else np.array([n_rows])  # a failed fit used none
        span = f"{used.min()} to " if used.min() < used.max() else ""
        head += f", n={span}{used.max()}, p={n_columns}"
        status = to_host(self.status)
        if status.ndim:
            counts = zip(*np.unique(status, return_counts=True), strict=True)
            tally = ", ".join(f"{count} {Status(code).name}" for code, count in counts)
            return f"{head}, stack={status.shape}: {tally})"
        values = ", ".join(
            f"{name}={np.array2string(to_host(x), precision=4, threshold=8, max_line_width=10**6)}"
            for name, x in shown.items()
        )
        return f"{head}, {values}, status={Status(int(status)).name})"


def map_fits(
    function: Callable[..., Array],
    fit: AnyFit,
    *others: AnyFit,
    relabel: Callable[[Labels], Labels] = lambda labels: labels,
) -> AnyFit:
    """`function` of each array of `fit` and its partners in `others`, and of their `initial`s."""
    mapped = object.__new__(type(fit))
    for name, value in vars(fit).items():
        partners = [vars(other)[name] for other in others]
        if isinstance(value, Fit):
            value = map_fits(function, value, *partners, relabel=relabel)
        elif isinstance(value, Labels):
            value = relabel(value)
        elif not isinstance(value, Method):
            value = tree_map(function, value, *partners)
        vars(mapped)[name] = value
    return mapped
