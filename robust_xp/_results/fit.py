"""What regression and scatter fits have in common."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._backend import Array, is_traced, namespace, register_result, to_host, tree_map
from .._calibration import cutoff_name, squared_cutoff
from .._data import Data, Labels, check_share
from .._data.frames import with_row_labels
from .._losses import Loss
from .._status import Status

STATIC = {"static": True}  # field metadata: not an array, and so not traced by JAX


@dataclass(frozen=True)
class Method:
    """Which estimator made a fit. `name` keys its covariance and its small-sample calibration."""

    name: str
    title: str
    loss: Loss | None = None


def stacked_details(data: Data, details: dict[str, Array]) -> dict[str, Array]:
    """A fit's `_details` with the stack's shape, from numbers or arrays over the members."""
    details = {"breakdown": 0.0, **details}
    details = {key: data.each(x) if isinstance(x, float) else x for key, x in details.items()}
    return tree_map(data.stacked, details)


class Fit:
    """Selection from a stack, outlier flags and printing, for a frozen dataclass of arrays.

    `_details` holds whatever else the estimator knows about each member: always its nominal
    ``"breakdown"``, and where they apply the loss's ``"c"`` and the normal ``"efficiency"``.
    """

    status: Array
    weights: Array
    initial: Any
    _X: Array
    _details: dict[str, Array]
    _method: Method
    _labels: Labels

    def __post_init__(self) -> None:
        register_result(type(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __getitem__(self, index: Any) -> Self:
        """The fits at `index`, which applies to the stack axes alone."""
        n_axes = self.status.ndim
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

        return _map_fields(pick, self)

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError("This is one fit, not a stack, so it has no length.")
        return self.status.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def _data(self) -> Data:
        """The data as it was fitted."""
        raise NotImplementedError

    def _used_rows(self) -> Array:
        """False for omitted rows, and for all rows of a member that has no fit."""
        return ~namespace(self.weights).isnan(self.weights)

    def _cutoff(self, level: float, simultaneous: bool, dim: int) -> Array:
        """The distance, or residual over scale, that clean normal rows stay below at `level`."""
        level = check_share("level", level)
        data = self._data()
        name = cutoff_name(self._method.name, self.initial and self.initial._method.name)

        def cutoff(count: Any, breakdown: float) -> Any:
            each = level ** (1 / count) if simultaneous else level
            return squared_cutoff(name, each, count, data.n_params - 1, dim, breakdown)

        at_quarter, at_half = (
            namespace(data.X).log(
                data.stacked(data.by_count(functools.partial(cutoff, breakdown=b)))
            )
            for b in (0.25, 0.5)
        )
        xp = namespace(at_half)
        position = 4 * self._details["breakdown"] - 1
        position = xp.where(position < 0, 0.0, position)
        return xp.exp((at_quarter + position * (at_half - at_quarter)) / 2)

    def _labelled(self, flags: Array) -> Any:
        return with_row_labels(flags, self._labels, "outlier")

    def _brief(self, **shown: Array) -> str:
        n_rows, n_columns = self._X.shape[-2:]
        head = f"{type(self).__name__}({self._method.title}, n={n_rows}, p={n_columns}"
        if is_traced(self.status):
            return f"{head}, traced)"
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


def _map_fields(function: Callable[[Array], Array], fit: Any) -> Any:
    """`fit` with `function` applied to its arrays, and to those of the fits it was built on."""
    mapped = object.__new__(type(fit))
    for name, value in vars(fit).items():
        if isinstance(value, Fit):
            value = _map_fields(function, value)
        elif not isinstance(value, Method | Labels):
            value = tree_map(function, value)
        vars(mapped)[name] = value
    return mapped
