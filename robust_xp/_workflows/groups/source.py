"""The rows of one table, from which stacks are cut and fitted."""

import copy
import functools
import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._backend import Array, indices, namespace, to_host, to_library
from ..._data import Labels, check_choice, to_arrays
from ..._data.frames import Labelled, as_table, is_frame, select
from ..._data.options import (
    MAX_COLUMNS,
    MAX_ROWS,
    ROW_OPTIONS,
    WEIGHT_OPTIONS,
    TooLarge,
    check_size,
    shape_of,
)
from ..._data.weights import read_weights, weights_by_response
from ..._record.estimator import estimator_of
from ..._results.fit import Fit
from ..._util.keywords import check_keywords, keywords_of

if TYPE_CHECKING:
    import pandas

Estimator = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Source:
    """A call of `estimator`, with the rows on the first axis of its `data` and `row_options`.

    If y is a frame of several `responses`, only the source `in_long_form` can be fitted.
    """

    estimator: Estimator
    data: list[Array]
    labels: list[Labels]
    constants: tuple[Any, ...]  # arguments after the data, such as an autoregression's order
    row_options: dict[str, Array]
    options: dict[str, Any]
    nan_policy: str | None
    responses: tuple[Hashable, ...] | None = None

    @property
    def n_rows(self) -> int:
        return self.data[0].shape[0]

    @property
    def n_columns(self) -> int:
        """Of one fit's X and y together."""
        return sum(x.shape[1] if x.ndim == 2 else 1 for x in self.data) - self.n_responses + 1

    @property
    def n_responses(self) -> int:
        return 1 if self.responses is None else len(self.responses)

    @property
    def row_labels(self) -> "pandas.Index | None":
        return next((labels.rows for labels in self.labels if labels.rows is not None), None)

    @functools.cached_property
    def can_omit(self) -> bool:
        known = keywords_of(self.estimator)
        return known is None or "nan_policy" in known

    @functools.cached_property
    def missing(self) -> np.ndarray:
        """Which rows have a value that is not finite, and any weight."""
        xp, missing = namespace(self.data[0]), np.zeros(self.n_rows, bool)
        for x in self.data:
            if not bool(xp.all(finite := xp.isfinite(x))):
                missing |= ~to_host(xp.all(finite, axis=1) if x.ndim == 2 else finite)
        return missing & self.weighted

    @functools.cached_property
    def weighted(self) -> np.ndarray:
        """Which rows have a positive weight, for any response."""
        weighted = np.ones(self.n_rows, bool)
        for name in self.row_options.keys() & WEIGHT_OPTIONS:
            weighted &= (to_host(self.row_options[name]) > 0).reshape(self.n_rows, -1).any(axis=1)
        return weighted

    def counted_rows(self) -> np.ndarray:
        """The rows that each response's fit would use, ``(responses, n)``."""
        counted = self.weighted
        if self.nan_policy != "omit":
            return counted[None, :]
        finite = [np.isfinite(to_host(x)).reshape(self.n_rows, -1) for x in self.data]
        if self.responses is None:
            return (counted & np.hstack(finite).all(axis=1))[None, :]
        return counted & finite[0].all(axis=1) & finite[1].T

    def in_long_form(self) -> "Source":
        """The table once for each response, so that row ``j * n + i`` is row i of response j."""
        if self.responses is None:
            return self
        xp, (X, Y) = namespace(self.data[0]), self.data
        rows = indices(np.tile(np.arange(self.n_rows), self.n_responses), X)
        row_options = {
            name: xp.reshape(x.mT, (-1,)) if x.shape == Y.shape else xp.take(x, rows, axis=0)
            for name, x in self.row_options.items()
        }
        return replace(
            self,
            data=[xp.take(X, rows, axis=0), xp.reshape(Y.mT, (-1,))],
            labels=[replace(self.labels[0], rows=None), Labels()],
            row_options=row_options,
            responses=None,
        )

    def fit(self, rows: np.ndarray, blank: np.ndarray | None = None) -> Fit:
        """The stack whose members have these `rows` ``(members, n)``, less the `blank` ones."""
        xp = namespace(self.data[0])
        places = indices(rows.ravel(), self.data[0])

        def cut(x: Array) -> Array:
            return xp.reshape(xp.take(x, places, axis=0), (*rows.shape, *x.shape[1:]))

        return self._fit(cut, len(rows), blank)

    def fit_windows(self, window: int, step: int) -> Fit:
        starts = np.arange(0, self.n_rows - window + 1, step)
        if not isinstance(self.data[0], np.ndarray):
            return self.fit(starts[:, None] + np.arange(window))

        def view(x: np.ndarray) -> np.ndarray:  # so that the fit's own copy is the only one
            return np.moveaxis(sliding_window_view(x, window, axis=0)[::step], -1, 1)

        return self._fit(view, len(starts), None)

    def _fit(self, cut: Callable[[Array], Array], n_members: int, blank: np.ndarray | None) -> Fit:
        xp, options = namespace(self.data[0]), dict(self.options)

        def blanked(x: Array) -> Array:
            if blank is None:
                return x
            if isinstance(x, np.ndarray):
                x[blank] = np.nan
                return x
            mask = indices(blank.reshape(*blank.shape, *(1,) * (x.ndim - 2)).astype(int), x) > 0
            return xp.where(mask, xp.nan, x)

        data = [
            Labelled(blanked(cut(x)), replace(labels, rows=None))
            for x, labels in zip(self.data, self.labels, strict=True)
        ]
        options |= {name: cut(x) for name, x in self.row_options.items()}
        if self.can_omit and (blank is not None or self.nan_policy == "omit"):
            options["nan_policy"] = "omit"
        if "rng" in options:  # each stack draws what a lone fit would
            options["rng"] = copy.deepcopy(options["rng"])
        arguments = [x.values if x.labels == Labels() else x for x in data]
        fits = self.estimator(*arguments, *self.constants, **options)
        if not isinstance(fits, Fit) or tuple(fits.status.shape) != (n_members,):
            raise TypeError(
                "The estimator must take a stack of data sets and return their fits, as "
                f"rx.mm_regression does, but it returned {type(fits).__name__}."
            )
        return fits

    def refuse_missing(self) -> None:
        row = int(self.missing.argmax())
        for x, labels in zip(self.data, self.labels, strict=True):
            if (bad := np.flatnonzero(~np.isfinite(to_host(x[row, ...])))).size:
                where = labels.columns is not None or x.ndim == 2
                raise ValueError(
                    "There is a missing value (NaN, inf or masked) in "
                    f"{Labels(rows=self.row_labels).describe_row(row)}"
                    f"{f', in {labels.describe_columns(bad[:1])}' if where else ''}. Rows with "
                    f"one: {self.missing.sum():,}. Pass nan_policy='omit' to leave them out."
                )


def split_off(
    data: tuple[object, ...], column: object, must_exist: bool = True
) -> tuple[tuple[object, ...], object]:
    """If `column` is the name of one in X, the data without it, and its values."""
    if not (isinstance(column, str) and data and is_frame(data[0])):
        return data, column
    table = as_table(data[0], "X")
    if not must_exist and column not in getattr(table, "columns", ()):
        return data, column
    (values,) = select(table, (column,), "X")
    return (table.drop(column), *data[1:]), values.to_native()


def source_of(
    estimator: Estimator, arguments: tuple[Any, ...], options: dict[str, Any], own: list[str]
) -> Source:
    """Checks and reads a call once, for all its members. `own` are the caller's own options."""
    check_keywords(estimator, options, own)
    options = dict(options)
    bound = getattr(estimator, "keywords", {}).get("nan_policy")
    nan_policy = options.pop("nan_policy", bound)
    if nan_policy is not None:
        check_choice("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    n_data = next((j for j, x in enumerate(arguments) if isinstance(x, Integral)), len(arguments))
    if not 0 < n_data <= 2:
        raise TypeError(f"Pass the data after the estimator, as X or as X, y; then {own[0]}=.")
    named = dict(zip("Xy", arguments[:n_data], strict=False))
    for name, value in named.items():
        _check_shape(name, shape_of(value))
    _check_columns(estimator, [shape_of(value) for value in named.values()])
    data, labels = to_arrays(**named)
    for name, x in zip(named, data, strict=True):
        _check_shape(name, tuple(x.shape) or (0, 0, 0))
    _check_columns(estimator, [tuple(x.shape) for x in data])
    if _takes_a_series(estimator):
        if data[0].shape[1:] not in ((), (1,)):
            raise ValueError(f"The series must be one column, but has shape {data[0].shape}.")
        data[0] = namespace(data[0]).reshape(data[0], (-1,))
        labels[0] = Labels(rows=labels[0].rows)
    elif data[0].ndim == 1:
        data[0] = data[0][:, None]
    responses = None
    if n_data == 2 and data[1].ndim == 2 and not _takes_several_responses(estimator):
        if data[1].shape[1] == 1:
            data[1] = data[1][:, 0]
        elif _takes_one_response(estimator):
            responses = labels[1].columns or tuple(range(data[1].shape[1]))

    row_options, all_labels = {}, dict(zip(named, labels, strict=True))
    for name in ROW_OPTIONS:
        if options.get(name) is not None:
            given = options.pop(name)
            if name in WEIGHT_OPTIONS:
                given = weights_by_response(name, given, responses)
            (values,), (all_labels[name],) = to_arrays(**{name: given})
            row_options[name] = to_library([values, data[0]])[0]
    _check_rows_match(dict(zip(named, data, strict=True)) | row_options, all_labels)
    constants = arguments[n_data:]
    source = Source(estimator, data, labels, constants, row_options, options, nan_policy, responses)
    for name in row_options.keys() & WEIGHT_OPTIONS:  # here, a message can name the table's row
        weights, rows = row_options[name], Labels(rows=source.row_labels)
        weights = weights.mT if weights.ndim == 2 and responses else weights
        read_weights(name, weights, source.n_rows, (), rows, omit=nan_policy == "omit")
    if nan_policy == "raise" and source.missing.any():
        source.refuse_missing()
    return source


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise ValueError(f"{name} must be one table, with its rows on the first of 1 or 2 axes.")
    if shape and shape[0] > MAX_ROWS:
        raise ValueError(f"{name} has {shape[0]:,} rows, but the limit is {MAX_ROWS:,}.")


def _check_columns(estimator: Estimator, shapes: list[tuple[int, ...]]) -> None:
    """The estimator's limit on columns, before the table is copied for each group or window."""
    record = estimator_of(estimator)
    if record is None or len(shapes[0]) != 2:
        return
    if not record.any_width:
        check_size(shapes[0])
        if _takes_several_responses(estimator) and len(shapes) == 2:
            check_size(shapes[1], "Y")
    elif shapes[0][1] > MAX_COLUMNS:
        # The estimator alone knows its limit, which it checks first. An empty table within that
        # limit is refused too, but for its rows.
        try:
            estimator(np.empty((0, shapes[0][1])))
        except TooLarge as error:
            raise TooLarge(str(error).replace("0 rows and ", "", 1)) from None
        except (ValueError, TypeError):
            return


def _check_rows_match(arrays: dict[str, Array], labels: dict[str, Labels]) -> None:
    n_rows, first = arrays["X"].shape[0], None
    for name, x in arrays.items():
        if x.shape[:1] != (n_rows,):
            raise ValueError(f"X has {n_rows:,} rows, but {name} has shape {tuple(x.shape)}.")
        if labels[name].rows is not None:
            first = first or name
            if not labels[name].rows.equals(labels[first].rows):
                raise ValueError(
                    f"{first} and {name} have different indexes, so their rows may not match. "
                    f"Align them, or pass {name}.to_numpy() to match rows by position."
                )


def _parameters(estimator: Estimator) -> list[str]:
    try:
        return list(inspect.signature(estimator).parameters)
    except ValueError:
        return []


def _takes_a_series(estimator: Estimator) -> bool:
    return _parameters(estimator)[:1] == ["series"]


def _takes_one_response(estimator: Estimator) -> bool:
    """Whether that is known. A user's plain function may hand a frame to a multivariate fit."""
    while isinstance(estimator, functools.partial):
        estimator = estimator.func
    return hasattr(estimator, "__wrapped__") and _parameters(estimator)[1:2] == ["y"]


def _takes_several_responses(estimator: Estimator) -> bool:
    return _parameters(estimator)[1:2] == ["Y"]
