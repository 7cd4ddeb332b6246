"""Stacks of different lengths, cut down to one member or joined into one."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._backend import Array, arrays_in, full, indices, is_array, namespace
from ..._data import Labels
from ..._results.fit import Fit, map_fits
from ..._results.frames import Table, columns_of

if TYPE_CHECKING:
    import pandas


@arrays_in("fits")
class Batch(NamedTuple):
    """The `fits` of some `members`, whose data was padded to `width` rows."""

    members: np.ndarray
    fits: Fit
    width: int

    @property
    def n_rows(self) -> int:
        """The rows of the fits. An autoregression has none for the first few of its data."""
        return self.fits._X.shape[-2]


def member_of(
    batch: Batch,
    place: int,
    size: int,
    rows: "pandas.Index | None",
    design: Any = None,
    response: Hashable = None,
) -> Fit:
    """One member with only its own `size` rows, which `rows` label, and its formula's `design`."""
    skipped = batch.width - batch.n_rows

    def own(x: Array) -> Array:
        # A batch is longer than any other axis, so only an axis of rows has this length.
        if x.shape[1:2] == (batch.n_rows,):
            return x[place, : max(size - skipped, 0), ...]
        x = x[place, ...]
        return x[()] if x.ndim == 0 else x

    def relabel(labels: Labels) -> Labels:
        own_rows = None if rows is None else rows[skipped:]
        if response is not None:
            labels = replace(labels, response=response)
        return replace(labels, rows=own_rows, design=labels.design and design)

    return map_fits(own, batch.fits, relabel=relabel)


def joined(batches: Sequence[Batch], design: object = None) -> object:
    """All members in their order, as one stack with NaN after each one's rows.

    Members that differ in more than their rows, as in the number of components, stay apart.
    """
    if len({_shapes_beside_rows(batch) for batch in batches}) > 1:
        return RaggedStack(batches, design)
    join = functools.partial(_joined_arrays, order=_order(batches))
    return map_fits(join, *(batch.fits for batch in batches), relabel=_with_design(design))


def by_response(fits: Fit[Array], responses: tuple[Hashable, ...]) -> Fit[Array]:
    """A flat stack in which the responses vary fastest, with a last axis for them."""
    shape = (len(fits) // len(responses), len(responses))
    return map_fits(
        lambda x: namespace(x).reshape(x, (*shape, *x.shape[1:])),
        fits,
        relabel=lambda labels: replace(labels, members=responses),
    )


def flattened(fits: Fit[Array]) -> Fit[Array]:
    """The reverse of `by_response`."""
    count = fits.status.shape[0] * fits.status.shape[1]
    return map_fits(
        lambda x: namespace(x).reshape(x, (count, *x.shape[2:])),
        fits,
        relabel=lambda labels: replace(labels, members=None),
    )


@arrays_in("_batches")
class RaggedStack:
    """A stack whose members differ so much in length that padding would swamp their data.

    It has the attributes and methods of their fits, and pads only what is asked for.
    """

    def __init__(self, batches: Sequence[Batch], design: Any = None) -> None:
        self._batches = [
            batch._replace(fits=map_fits(lambda x: x, batch.fits, relabel=_with_design(design)))
            for batch in batches
        ]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._joined([getattr(batch.fits, name) for batch in self._batches])

    def __getitem__(self, index: Any) -> Any:
        wanted = np.arange(len(self))[index]
        chosen = []
        for batch in self._batches:
            if (places := np.flatnonzero(np.isin(wanted, batch.members))).size:
                within = np.searchsorted(batch.members, np.atleast_1d(wanted)[places])
                if not wanted.ndim:
                    return batch.fits[int(within[0])]
                fits = batch.fits[indices(within, batch.fits._X)]
                chosen.append(Batch(places, fits, batch.width))
        return RaggedStack(chosen, self._batches[0].fits._labels.design)

    def __len__(self) -> int:
        return sum(len(batch.members) for batch in self._batches)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"RaggedStack({', '.join(repr(batch.fits) for batch in self._batches)})"

    def to_frame(self, table: Table = "coefficients", **options: Any) -> "pandas.DataFrame":
        """As a stack's, but "rows" has only as much padding as each member was fitted with."""
        import pandas

        parts = [batch.fits.to_frame(table, **options) for batch in self._batches]
        for part, batch in zip(parts, self._batches, strict=True):
            part["member"] = batch.members[part["member"]]
        ordered = pandas.concat(parts).sort_values("member", kind="stable")
        return ordered if table == "rows" else ordered.reset_index(drop=True)

    def summary(self) -> Any:
        raise TypeError("These fits differ too much in size for one summary. Use to_frame().")

    def _joined(self, parts: list[Any]) -> Any:
        first = parts[0]
        if isinstance(first, Fit):
            batches = [b._replace(fits=x) for b, x in zip(self._batches, parts, strict=True)]
            return RaggedStack(batches, first._labels.design)
        if isinstance(first, dict):
            return {key: self._joined([part[key] for part in parts]) for key in first}
        if callable(first):
            return lambda *args, **options: self._joined([f(*args, **options) for f in parts])
        return _joined_arrays(*parts, order=_order(self._batches)) if is_array(first) else first


def flat_columns(
    batches: Sequence[Batch], sizes: np.ndarray, table: Table, options: Sequence[dict[str, Any]]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """A table's columns, and each entry's member and place among that member's terms or rows.

    Each batch has its own `options`.
    """
    keys, parts = [], []
    for batch, own in zip(batches, options, strict=True):
        columns = columns_of(batch.fits, table, **own)
        length = next(iter(columns.values())).shape[-1]
        places = np.arange(length) + (batch.width - length if table == "rows" else 0)
        members, places = np.broadcast_arrays(batch.members[:, None], places)
        is_own = places < sizes[members] if table == "rows" else np.ones(places.shape, bool)
        keys.append((members[is_own], places[is_own]))
        parts.append({name: x[is_own] for name, x in columns.items()})
    members, places = map(np.concatenate, zip(*keys, strict=True))
    # A batch with fewer components lacks the last ones' columns.
    values = {
        name: np.concatenate(
            [
                part[name] if name in part else np.full(len(key[0]), np.nan)
                for key, part in zip(keys, parts, strict=True)
            ]
        )
        for name in max(parts, key=len)
    }
    return members, places, values


def _shapes_beside_rows(batch: Batch) -> tuple[tuple[int, ...], ...]:
    """Those of the fits' own arrays, past the axis that may be one of rows."""
    return tuple(tuple(x.shape[2:]) for x in vars(batch.fits).values() if is_array(x))


def _with_design(design: Any) -> Callable[[Labels], Labels]:
    return lambda labels: replace(labels, design=labels.design and design)


def _order(batches: Sequence[Batch]) -> np.ndarray:
    return np.argsort(np.concatenate([batch.members for batch in batches]))


def _joined_arrays(*arrays: Array, order: np.ndarray) -> Array:
    xp = namespace(arrays[0])
    if len(arrays) == 1:
        return arrays[0]
    length = max(x.shape[1] if x.ndim > 1 else 0 for x in arrays)

    def padded(x: Array) -> Array:
        if x.ndim == 1 or x.shape[1] == length:
            return x
        fill = np.nan if xp.isdtype(x.dtype, "real floating") else False
        return xp.concat(
            [x, full((x.shape[0], length - x.shape[1], *x.shape[2:]), fill, x)], axis=1
        )

    return xp.take(xp.concat(list(map(padded, arrays))), indices(order, arrays[0]), axis=0)
