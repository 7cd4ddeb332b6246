"""What `by_group` and `rolling` return."""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Generic, Protocol, cast

import numpy as np

from ..._backend import public
from ..._data import Labels
from ..._data.partition import Partition
from ..._results.fit import AnyFit
from ..._results.frames import Table, row_index
from ..._util.extras import require
from ..._util.pickles import FORMAT, Versioned
from ..._util.spelling import listed, suggestion
from ..._util.status import Status
from .batches import statuses_of
from .clusters import Placement, options_by_batch
from .spans import Duration
from .stacks import Batch, RaggedStack, flat_columns, flattened, joined, member_of

if TYPE_CHECKING:
    import pandas

# `fits` is an ordinary stack unless that would have more rows than both of these.
_MOST_TIMES_THE_ROWS = 8
_ALWAYS_AFFORDABLE_ROWS = 2**18


class Designs(Protocol):
    """What a formula adds to its groups' fits."""

    def of_group(self, group: int, rows: np.ndarray) -> Any:
        """The design that gives one group's predictors at new rows."""

    def of_stack(self, batches: list[Batch]) -> tuple[list[Batch], Any]:
        """The `batches` with the same coefficients in all, and their design."""


@public
@dataclass(frozen=True, eq=False, repr=False)
class GroupFits(Versioned, Generic[AnyFit]):
    """The fits of a table's groups. ``result[key]`` is one group's, with only its own rows.

    Like a dict, it has a length and `items`, and iterates over its keys.
    """

    _parts: Partition
    _batches: list[Batch]
    _rows: "pandas.Index | None"
    _designs: Designs | None = None
    _keys_end_in_response: bool = False
    _n_rows: int = 0  # of the table; release 0.2 did not save it

    @property
    def keys(self) -> list[Any]:
        """The groups' labels, sorted; or in the order of their categories, if they have one."""
        return list(self._parts.keys)

    @functools.cached_property
    def fits(self) -> AnyFit:
        """All fits as a stack, in the order of `keys`, with NaN after each group's own rows.

        If that padding would be many times the data, this is a stand-in that has a stack's
        attributes and methods, and pads only the arrays that are asked for.
        """
        batches, design = self._batches, None
        if self._designs is not None:
            batches, design = self._designs.of_stack(batches)
        padded = len(self) * max(batch.width for batch in batches)
        most = max(_MOST_TIMES_THE_ROWS * len(self._parts.order), _ALWAYS_AFFORDABLE_ROWS)
        is_affordable = len(batches) == 1 or padded <= most
        stack = joined(batches, design) if is_affordable else RaggedStack(batches, design)
        return cast(AnyFit, stack)

    def __getitem__(self, key: Hashable) -> AnyFit:
        if key not in self._places:
            hint = suggestion(key, self._parts.keys) or f" The keys are {listed(self._parts.keys)}."
            raise KeyError(f"There is no group {listed([key])}.{hint}")
        group = self._places[key]
        batch, rows = self._batches[self._batch_numbers[group]], self._parts.rows(group)
        fit = member_of(
            batch,
            int(np.searchsorted(batch.members, group)),
            len(rows),
            None if self._rows is None else self._rows.take(rows),
            self._designs and self._designs.of_group(group, rows),
            self._parts.keys[group][-1] if self._keys_end_in_response else None,
        )
        return cast(AnyFit, fit)

    def __len__(self) -> int:
        return len(self._parts.keys)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._parts.keys)

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def items(self) -> Iterator[tuple[Any, AnyFit]]:
        """Each key with its fit."""
        return ((key, self[key]) for key in self)

    def to_frame(self, table: Table = "coefficients", **options: object) -> "pandas.DataFrame":
        """A fit's `to_frame` for all groups, after a column for each part of the key.

        "coefficients" also has each group's ``status``, "rows" is in the order of the input, and
        "fits" has each group's checks.

        Parameters
        ----------
        table : {"coefficients", "rows", "fits"}
            Whether the frame has a row for each coefficient, for each row of the data, or for each
            fit.
        **options
            Passed to the fit's `to_frame`: the `level` of intervals or outliers, and the `kind`,
            `lags` or `groups` of the covariance. `groups` labels the rows of the whole table.
        """
        pd, parts = require("pandas", "formula"), self._parts
        labelled = Labels(rows=self._rows, design=getattr(self._designs, "design", None))
        n_rows = self._n_rows or int(parts.order.max()) + 1
        placement = Placement(parts.order, parts.starts, parts.sizes, n_rows, labelled)
        by_batch = options_by_batch(self._batches, options, placement)
        groups, places, columns = flat_columns(self._batches, parts.sizes, table, by_batch)
        if table == "rows":
            rows = parts.order[parts.starts[groups] + places]
            order = np.argsort(rows, kind="stable")
            index = row_index(self._rows, rows[order])
        else:
            columns["status"] = _status_names(self._batches)[groups]
            order, index = np.argsort(groups, kind="stable"), None
        keys = [parts.keys] if len(parts.names) == 1 else zip(*parts.keys, strict=True)
        labels = {
            f"group_{name}" if name in columns else name: pd.Series(key).array.take(groups[order])
            for name, key in zip(parts.names, keys, strict=True)
        }
        return pd.DataFrame(labels | {name: x[order] for name, x in columns.items()}, index)

    @functools.cached_property
    def _places(self) -> dict[object, int]:
        return {key: place for place, key in enumerate(self._parts.keys)}

    @functools.cached_property
    def _batch_numbers(self) -> np.ndarray:
        numbers = np.empty(len(self), int)
        for number, batch in enumerate(self._batches):
            numbers[batch.members] = number
        return numbers

    def __getstate__(self) -> dict[str, object]:
        return {x.name: getattr(self, x.name) for x in fields(self)} | {"_format": FORMAT}

    def __repr__(self) -> str:
        title, names = self._batches[0].fits._method.title, ", ".join(map(str, self._parts.names))
        return f"GroupFits({title}, {len(self):,} by {names}: {_tally(self._batches)})"


@public
@dataclass(frozen=True, eq=False, repr=False)
class RollingFits(Versioned, Generic[AnyFit]):
    """The fits of a table's windows.

    Attributes
    ----------
    fits : RegressionFit or ScatterFit
        A stack. ``fits[i]`` has the rows from ``starts[i]`` up to ``stops[i]``, and then NaN if
        another window is longer. With a frame of responses, ``fits[i, name]`` is one of them.
    window : int, length of time or None
    step : int
    """

    fits: AnyFit
    window: int | Duration | None
    step: int
    _rows: "pandas.Index | None" = field(default=None)
    _bounds: tuple[tuple[int, ...], tuple[int, ...]] | None = None  # None for whole windows of rows
    _times: "pandas.Index | None" = None
    _n_rows: int = 0  # of the table; release 0.2 did not save it

    @property
    def starts(self) -> np.ndarray:
        """The position of each window's first row."""
        if self._bounds is None:
            return np.arange(len(self)) * self.step
        return np.array(self._bounds[0])

    @property
    def stops(self) -> np.ndarray:
        """One past the position of each window's last row."""
        if self._bounds is None:
            return self.starts + cast(int, self.window)
        return np.array(self._bounds[1])

    def __len__(self) -> int:
        return len(self.fits)

    def to_frame(self, table: Table = "coefficients", **options: object) -> "pandas.DataFrame":
        """A fit's `to_frame` for all windows, after the columns that say which.

        ``window`` is the place in `fits`, and ``start`` and ``end`` are the labels of the window's
        first and last rows, or their times. A frame of responses adds ``response``. "coefficients"
        also has each window's ``status``.

        Parameters
        ----------
        table : {"coefficients", "rows", "fits"}
            Whether the frame has a row for each coefficient, for each row of the data, or for each
            fit.
        **options
            Passed to the fit's `to_frame`: the `level` of intervals or outliers, and the `kind`,
            `lags` or `groups` of the covariance. `groups` labels the rows of the whole table.
        """
        pd, batches, responses = require("pandas", "formula"), self._batches, self._responses
        n_responses = len(responses or [None])
        sizes = (self.stops - self.starts).repeat(n_responses)
        n_rows, firsts = self._n_rows or int(self.stops[-1]), self.starts.repeat(n_responses)
        placement = Placement(np.arange(n_rows), firsts, sizes, n_rows, Labels(rows=self._rows))
        by_batch = options_by_batch(batches, options, placement)
        members, places, columns = flat_columns(batches, sizes, table, by_batch)
        windows = members // n_responses
        starts, times = self.starts[windows], self._rows if self._times is None else self._times
        labels = {"window": windows, "start": row_index(times, starts)}
        labels["end"] = row_index(times, self.stops[windows] - 1)
        if responses is not None:
            labels["response"] = np.fromiter(responses, object)[members % n_responses]
        if table == "rows":
            return pd.DataFrame(labels | columns, row_index(self._rows, starts + places))
        return pd.DataFrame(labels | columns | {"status": _status_names(batches)[members]})

    @property
    def _responses(self) -> tuple[Hashable, ...] | None:
        return self.fits._labels.members

    @property
    def _batches(self) -> list[Batch]:
        fits = self.fits if self._responses is None else flattened(self.fits)
        # The stack is wider than every window only if all were too short for a fit.
        width = max(int((self.stops - self.starts).max()), fits._X.shape[-2])
        return [Batch(np.arange(len(fits)), fits, width)]

    def __repr__(self) -> str:
        head = f"{self.fits._method.title}, window={self.window!r}, step={self.step}"
        return f"RollingFits({head}: {_tally(self._batches)})"


def _status_names(batches: list[Batch]) -> np.ndarray:
    return np.array([status.name for status in Status], object)[statuses_of(batches)]


def _tally(batches: list[Batch]) -> str:
    counts = enumerate(np.bincount(statuses_of(batches)))
    return ", ".join(f"{count:,} {Status(code).name}" for code, count in counts if count)
