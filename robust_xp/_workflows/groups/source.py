"""The rows of one table, from which stacks are cut and fitted."""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._backend import Array, indices, namespace, to_host, to_library
from ..._data import Labels, check_choice, to_arrays
from ..._data.frames import Labelled
from ..._data.options import MAX_ROWS, ROW_OPTIONS, WEIGHT_OPTIONS, shape_of
from ..._data.weights import read_weights
from ..._results.fit import Fit
from ..._util.keywords import check_keywords, keywords_of

if TYPE_CHECKING:
    import pandas

Estimator = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Source:
    """A call of `estimator`, with the rows on the first axis of its `data` and `row_options`."""

    estimator: Estimator
    data: list[Array]
    labels: list[Labels]
    constants: tuple[Any, ...]  # arguments after the data, such as an autoregression's order
    row_options: dict[str, Array]
    options: dict[str, Any]
    nan_policy: str | None

    @property
    def n_rows(self) -> int:
        return self.data[0].shape[0]

    @property
    def n_columns(self) -> int:
        return sum(x.shape[1] if x.ndim == 2 else 1 for x in self.data)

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
        for name in self.row_options.keys() & WEIGHT_OPTIONS:
            missing &= to_host(self.row_options[name]) > 0
        return missing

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
    data, labels = to_arrays(**named)
    for name, x in zip(named, data, strict=True):
        _check_shape(name, tuple(x.shape) or (0, 0, 0))
    if _takes_a_series(estimator):
        if data[0].shape[1:] not in ((), (1,)):
            raise ValueError(f"The series must be one column, but has shape {data[0].shape}.")
        data[0] = namespace(data[0]).reshape(data[0], (-1,))
        labels[0] = Labels(rows=labels[0].rows)
    elif data[0].ndim == 1:
        data[0] = data[0][:, None]
    if n_data == 2 and data[1].shape[1:] == (1,) and not _takes_several_responses(estimator):
        data[1] = data[1][:, 0]

    row_options, all_labels = {}, dict(zip(named, labels, strict=True))
    for name in ROW_OPTIONS:
        if options.get(name) is not None:
            (values,), (all_labels[name],) = to_arrays(**{name: options.pop(name)})
            row_options[name] = to_library([values, data[0]])[0]
    _check_rows_match(dict(zip(named, data, strict=True)) | row_options, all_labels)
    source = Source(estimator, data, labels, arguments[n_data:], row_options, options, nan_policy)
    for name in row_options.keys() & WEIGHT_OPTIONS:  # here, a message can name the table's row
        read_weights(name, row_options[name], source.n_rows, (), Labels(rows=source.row_labels))
    if nan_policy == "raise" and source.missing.any():
        source.refuse_missing()
    return source


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise ValueError(f"{name} must be one table, with its rows on the first of 1 or 2 axes.")
    if shape and shape[0] > MAX_ROWS:
        raise ValueError(f"{name} has {shape[0]:,} rows, but the limit is {MAX_ROWS:,}.")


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


def _takes_several_responses(estimator: Estimator) -> bool:
    return _parameters(estimator)[1:2] == ["Y"]
