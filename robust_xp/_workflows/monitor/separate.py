"""An estimator along a grid, by a call for each point."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backend import is_traced, namespace, tree_map
from ..._data import inner_fit, report
from ..._results.fit import Fit
from ..._util.status import Status
from .grid import Grid


def one_by_one(
    estimator: Callable[..., object],
    data: tuple[object, ...],
    options: dict[str, object],
    grid: Grid,
    same_start: bool,
) -> Fit:
    """The fits as a stack, all from the same subsets and with one report."""

    def fit_at(value: float, **changes: object) -> Any:
        return estimator(*data, **{**options, **changes, grid.option: value})

    if options.get("rng", 0) is None:
        options = {**options, "rng": np.random.default_rng()}
    unused = {"rng": copy.deepcopy(options["rng"])} if "rng" in options else {}
    hardest = max(grid.values)
    first = fit_at(hardest)
    if not isinstance(first, Fit):
        raise TypeError(f"The estimator must return a fit, but gave {type(first).__name__}.")
    if same_start:
        options = {**options, "initial": first.initial}
    with inner_fit():
        fits = [first if x == hardest else fit_at(x, **copy.deepcopy(unused)) for x in grid.values]
    stacked = _stacked(fits)
    xp = namespace(first.status)
    if not is_traced(first.status) and bool(xp.all(first.status == int(Status.OK))):
        spread = stacked._data()
        usable = xp.any(spread.flat(spread.valid, 1), axis=-1)
        no_columns = xp.zeros_like(usable)[:, None]
        report(spread, spread.flat(stacked.status), usable, no_columns, 0.0)
    return stacked


def _stacked(fits: list[Any]) -> Any:
    """The fits as one stack. They have the same data, which is not copied."""
    first = fits[0]
    xp = namespace(first.weights)

    def join(name: str) -> Any:
        parts = [getattr(fit, name) for fit in fits]
        if isinstance(parts[0], Fit):
            return _stacked(parts)
        if name in ("_method", "_labels"):
            return parts[0]
        if name in ("_X", "_y"):
            return xp.broadcast_to(parts[0], (len(fits), *parts[0].shape))
        return tree_map(lambda *xs: xp.stack(xs), *parts)

    return type(first)(**{field.name: join(field.name) for field in dataclasses.fields(first)})
