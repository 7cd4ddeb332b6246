"""From checked data to an estimator's solver, one tile of the stack at a time."""

import math
from collections.abc import Callable
from typing import TypeVar

from .._backend import Array, full, map_members, namespace, select, tree_map
from .._backend.shapes import as_one_program, padded_length, shares_programs
from .._data import Data
from .._util.status import Status
from .continuous import ContinuousModel, is_surely_continuous
from .models import MomentModel
from .padding import padded, unpadded
from .standardize import Sample, Standardized, standardize

Result = TypeVar("Result")

# Every solver holds about six float64 copies of each row, with its 1, its response and its weight.
_BYTES_PER_ENTRY, _EXTRA_COLUMNS = 48, 3


def solve_stack(
    solver: Callable[..., Result],
    data: Data,
    inputs: object = None,
    shared: object = None,
    *,
    bytes_each: int = 0,
    high_breakdown: bool = False,
    model_type: type[MomentModel] | None = None,
    may_pad: bool = False,
    **options: object,
) -> Result:
    """``solver(standardized, inputs, shared, **options)``, joined over all tiles.

    `inputs` has one entry for each member on the first axis of its arrays, as the result has.
    `shared` holds arrays that all members share, and `options` must be hashable. `bytes_each` is
    the memory that the solver needs for one member, beyond a few copies of its data. A
    `high_breakdown` solver can reject any number of far rows, so it gets a crowd of them as it is.
    `model_type` is by default regression if there is a response, and otherwise scatter.
    `may_pad` says that nothing but `data` has an axis of rows or fixes their number, so that nearby
    shapes can share a compiled program.
    """
    y = None if data.y is None else data.flat(data.y, 1)
    valid = None if data.valid is None else data.flat(data.valid, 1)
    weights = None if data.freq_weights is None else data.flat(data.freq_weights, 1)
    if high_breakdown and model_type is None and is_surely_continuous(data):
        model_type = ContinuousModel
    members = Sample(data.flat(data.X, 2), y, valid, weights), inputs
    is_padded, n_rows = may_pad and shares_programs(data.X), data.n_rows
    if is_padded:
        n_members, n_rows = padded_length(data.n_members), padded_length(n_rows)
        members = as_one_program(padded, data.X, *members, n_members=n_members, n_rows=n_rows)
        bytes_each = math.ceil(bytes_each * n_rows / data.n_rows)
    result = map_members(
        _run_tile,
        members,
        shared,
        bytes_each=max(bytes_each, _BYTES_PER_ENTRY * n_rows * (data.n_columns + _EXTRA_COLUMNS)),
        solver=solver,
        standardizing=(data.fit_intercept, high_breakdown, model_type),
        **options,
    )
    if not is_padded:
        return result
    sizes = {"n_members": data.n_members, "n_rows": data.n_rows, "n_padded_rows": n_rows}
    return as_one_program(unpadded, data.X, result, **sizes)


def _run_tile(
    members: tuple[Sample, object],
    shared: object,
    *,
    solver: Callable[..., Result],
    standardizing: tuple[bool, bool, type[MomentModel] | None],
    **options: object,
) -> Result:
    sample, inputs = members
    return solver(standardize(sample, *standardizing), inputs, shared, **options)


def status_of(
    standardized: Standardized, *, in_range: Array, singular: Array, exact: Array, converged: Array
) -> Array:
    """Each member's status: the gravest that applies."""
    xp = namespace(converged)
    status = full(converged.shape, int(Status.OK), converged, xp.int32)
    for applies, code in [
        (~converged, Status.MAX_ITER),
        (singular, Status.SINGULAR),
        (exact, Status.EXACT_FIT),
        (~in_range, Status.NON_FINITE),
        (~standardized.usable, Status.SINGULAR),
        (~standardized.finite, Status.NON_FINITE),
    ]:
        status = xp.where(applies, int(code), status)
    return status


def blanked(usable: Array, arrays: Result) -> Result:
    """The float `arrays`, with NaN for each member that is not usable."""
    return tree_map(lambda x: select(usable, x, full((), float("nan"), x)), arrays)
