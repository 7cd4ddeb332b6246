"""The pandas tables behind `to_frame()`. They bring a fit's numbers to the host."""

import math
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._backend import Array, is_traced, to_host
from .._data import check_choice, check_share
from .._inference.hac import dependence
from .._util.extras import require
from .._util.status import Status

if TYPE_CHECKING:
    import pandas

    from .fit import Fit

Table = Literal["coefficients", "rows", "fits"]
_USUAL_LEVELS = {"coefficients": 0.95, "rows": 0.975, "fits": 0.95}


def fit_frame(
    fit: "Fit[Array]", table: Table, level: float | None, **options: Any
) -> "pandas.DataFrame":
    pd = require("pandas", "formula")
    columns = columns_of(fit, table, level, **options)
    stack = tuple(fit.status.shape)
    length = next(iter(columns.values())).shape[-1]
    members = list(np.indices(stack).reshape(len(stack), math.prod(stack)).repeat(length, axis=-1))
    if labels := fit._labels.members_of(stack):
        members[-1] = np.fromiter(labels, object)[members[-1]]
    names = ["member"] if len(stack) == 1 else [f"member_{j}" for j in range(len(stack))]
    places = np.tile(np.arange(length), math.prod(stack))
    index = row_index(fit._labels.rows, places) if table == "rows" else None
    flat = {name: x.ravel() for name, x in columns.items()}
    return pd.DataFrame(dict(zip(names, members, strict=True)) | flat, index)


def columns_of(
    fit: "Fit[Array]",
    table: Table,
    level: float | None = None,
    kind: str | None = None,
    groups: object = None,
    lags: int | None = None,
) -> dict[str, np.ndarray]:
    """A table's columns, with the stack's axes first."""
    check_choice("table", table, _USUAL_LEVELS)
    if is_traced(fit.status):
        raise TypeError("to_frame() needs the fit's values. Call it outside jax.jit and jax.vmap.")
    level = _USUAL_LEVELS[table] if level is None else check_share("level", level)
    groups = dependence(groups, lags)
    options = {} if kind is None and groups is None else {"kind": kind, "groups": groups}
    if options and (table != "coefficients" or not hasattr(fit, "cov_params")):
        raise TypeError(
            "lags, kind and groups choose standard errors, which this table does not have."
        )
    if table == "fits":
        return {name: x[..., None] for name, x in _fit_columns(fit).items()}
    if table == "rows":
        return {name: to_host(x) for name, x in fit._row_columns(level).items()}
    columns = {name: to_host(x) for name, x in fit._coefficient_columns(level, **options).items()}
    if fit.status.ndim:  # one fit has warned, but a stack's costlier checks wait until now
        suspect = to_host(fit.suspect)[..., None]
        columns["suspect"] = np.broadcast_to(suspect, columns["estimate"].shape)
    if "term" in columns:
        return columns
    terms = np.fromiter(fit.names, object)
    return {"term": np.broadcast_to(terms, columns["estimate"].shape), **columns}


def _fit_columns(fit: "Fit[Array]") -> dict[str, np.ndarray]:
    names = np.array([status.name for status in Status], object)
    arrays = fit._fit_columns() | {"suspect": fit.suspect} | fit._marks()
    return {
        "status": np.asarray(names[to_host(fit.status)], object),
        "n_rows": np.asarray(to_host(fit._used_rows()).sum(axis=-1)),
        **{name: np.asarray(to_host(x)) for name, x in arrays.items()},
    }


def row_index(labels: "pandas.Index | None", places: np.ndarray) -> "pandas.Index":
    """The input's labels of the rows at `places`, or the places themselves."""
    return places if labels is None else labels.take(places)
