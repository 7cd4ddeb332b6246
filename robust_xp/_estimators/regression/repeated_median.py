"""Siegel's repeated median."""

import bisect
import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..._backend import (
    Array,
    arange,
    eye,
    gather,
    indices,
    map_candidates,
    median,
    namespace,
    row_dot,
    solve,
)
from ..._calibration import Calibration
from ..._core.driver import solve_stack
from ..._core.models import RegressionModel
from ..._core.standardize import Standardized
from ..._data import Data, regression_data
from ..._record.estimator import AsStart, Estimator
from ..._record.record import Details
from ..._results.calls import public_estimator
from ..._results.regression import RegressionFit
from ..._slopes import BYTES_PER_ROW, repeated_median_slope
from ..._util.types import Input, NanPolicy, T
from ..fitting import reported
from ._shared.lines import check_rows, line_solution, points_in
from ._shared.residuals import scale_factor, with_median_intercept
from ._shared.solution import Solution
from .lad import median_solution

_MOST_HYPERPLANES, _MOST_SUBSET_ROWS = 10**9, 6_000_000
_MOST_LISTED = 300  # rows: up to here a line is found faster from all pairs
_TITLE = "The repeated median"


@public_estimator
def repeated_median_regression(
    X: Input[T],
    y: Input[T],
    *,
    fit_intercept: bool = True,
    nan_policy: NanPolicy | None = None,
    var_weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
) -> RegressionFit[T]:
    """Siegel's (1982) repeated median, computed exactly. Its breakdown point is one half.

    For one predictor, the slope is ``median_i(median_j((y_j - y_i) / (x_j - x_i)))``.

    Any k rows fix a hyperplane, where k is the number of coefficients. Each slope is the median
    over the first row, of the median over the second, and so on, of that hyperplane's. Rows that
    fix no hyperplane, such as two with the same x, are passed over. The intercept is the median
    residual. With several predictors, the fit depends on the axes chosen for them.

    One predictor takes O(n) memory and nearly O(n log n) time, for up to 10 million rows (31,622
    with `var_weights`). With an intercept, the limit is 1,260 rows for two predictors, 229 for
    three and 78 for four, and it falls from there.

    Parameters
    ----------
    X : (..., n, p) array or data frame
        The predictors. Leading axes are a stack of data sets, and a 1-D array is one column.
    y : (..., n) array
        The response. Its leading axes broadcast against those of `X`.
    fit_intercept : bool
        Whether the model has an intercept.
    nan_policy : {"raise", "omit", "propagate"}, optional
        What rows with NaN or inf do. By default one data set raises, and a stack propagates.
    var_weights : (..., n) array, optional
        A row's error variance is proportional to 1 over its weight, as with R's ``weights``.
        Residuals keep the units of y. A weight of 0 omits the row.
    freq_weights : None
        Not supported: passing any raises an error.

    Returns
    -------
    RegressionFit
        Its `scale` and `weights` are as in `lad_regression`. Nothing is minimised, and `objective`
        repeats the scale.

    See Also
    --------
    lts_regression, mm_regression : As high a breakdown point, for larger problems.

    References
    ----------
    Siegel, A. F. (1982). Robust regression using repeated medians. *Biometrika* 69, 242-244.

    Examples
    --------
    >>> import robust_xp as rx
    >>> calls = rx.datasets.telephone()
    >>> rx.repeated_median_regression(calls.X, calls.y).coef.round(3)
    array([0.14])
    """
    return repeated_median_fit(
        regression_data(
            X, y, fit_intercept, nan_policy, var_weights, freq_weights, limit=_check_size
        )
    )


def repeated_median_fit(data: Data) -> RegressionFit[Array]:
    REPEATED_MEDIAN.check_weights(data)
    _check_size(data.n_rows, data.n_columns, data.fit_intercept)
    if data.fit_intercept and data.n_columns == 1 and data.n_rows > _MOST_LISTED:
        factor, bytes_each = scale_factor(data, REPEATED_MEDIAN, 0.5), BYTES_PER_ROW * data.n_rows
        solution = solve_stack(
            _solve_line, data, factor, bytes_each=bytes_each, high_breakdown=True
        )
    else:
        solution = _from_all_subsets(data)
    return reported(data, solution, REPEATED_MEDIAN.method(), Details(breakdown=0.5), breakdown=0.5)


def _solve_line(standardized: Standardized, factor: Array, _: None) -> Solution:
    points = points_in(standardized)
    return line_solution(standardized, repeated_median_slope(points) * points.unit, factor)


def _from_all_subsets(data: Data) -> Solution:
    n_rows, size = data.n_rows, data.n_params - 1
    combs = [[math.comb(row, j) for row in range(n_rows)] for j in range(size + 1)]
    return solve_stack(
        _solve,
        data,
        scale_factor(data, REPEATED_MEDIAN, 0.5),
        indices(np.array(combs), data.X),
        bytes_each=16 * _most_subsets(n_rows, size) * (size + 2),
    )


def _most_subsets(n_rows: int, size: int) -> int:
    """The number of subsets at the widest depth of the nested medians."""
    return math.comb(n_rows, min(size, n_rows // 2))


def _check_size(n_rows: int, n_columns: int, has_intercept: bool) -> None:
    if has_intercept and n_columns == 1:
        check_rows(n_rows, _TITLE)
        return
    n_params = n_columns + has_intercept
    size = max(n_params - 1, 0)

    def is_within(n_rows: int) -> bool:
        count = _most_subsets(n_rows, size)
        return count * n_rows <= _MOST_HYPERPLANES and count * size <= _MOST_SUBSET_ROWS

    if not is_within(n_rows):
        most = bisect.bisect(range(n_rows), False, key=lambda n: not is_within(n)) - 1
        limit = f"its limit is {most:,} rows" if most > n_params else "that is past its limit"
        raise ValueError(
            f"The repeated median visits every set of {n_params} rows. With {n_columns} "
            f"columns {limit}, and there are {n_rows:,} rows. Use mm_regression or "
            "lts_regression, which have the same breakdown point."
        )


def _subsets_at(places: Array, size: int, combs: Array) -> Array:
    """The subsets ``(1, m, size)`` at `places` ``(1, m)``, where ``combs[j, i] = comb(i, j)``.

    The place of the rows ``i_1 < i_2 < ...`` is ``sum(comb(i_j, j))``: the combinatorial number
    system. So no list of the subsets is held.
    """
    xp, left = namespace(places), places[0, :]
    subsets = places[..., None][..., :0]
    for j in range(size, 0, -1):
        rows = xp.astype(xp.searchsorted(combs[j, :], left, side="right") - 1, places.dtype)
        left = left - xp.take(combs[j, :], rows, axis=0)
        subsets = xp.concat([rows[None, :, None], subsets], axis=-1)
    return subsets


def _extensions(subsets: Array, combs: Array) -> Array:
    """The place of each subset with each row added, ``(1, m, n)``; -1 if it has that row."""
    xp, n_rows = namespace(subsets), combs.shape[-1]
    rows = arange(n_rows, combs)
    places = xp.zeros_like(xp.broadcast_to(rows, (*subsets.shape[:2], n_rows)))
    own, is_repeat = combs[1, :], places < 0
    for j in range(subsets.shape[-1]):
        member = subsets[0, :, j]
        is_before = member[:, None] < rows
        stays, moves_up = (xp.take(combs[i, :], member, axis=0)[:, None] for i in (j + 1, j + 2))
        places = places + xp.where(is_before, stays, moves_up)
        own = xp.where(is_before, combs[j + 2, :], own)
        is_repeat = is_repeat | (member[:, None] == rows)
    return xp.where(is_repeat, -1, places + own)


def _solve(standardized: Standardized, factor: Array, combs: Array) -> Solution:
    model = standardized.model
    _, size, n_rows = model.columns.shape

    def places(depth: int) -> Array:
        return arange(math.comb(n_rows, depth), combs)[None, :]

    normals = map_candidates(
        lambda model, at: _innermost(model, _subsets_at(at, size - 2, combs)),
        model,
        places(size - 2),
        bytes_each=32 * n_rows + 64 * size * size,
    )
    for depth in reversed(range(size - 2)):
        medians = partial(_next_medians, depth=depth, combs=combs)
        normals = map_candidates(medians, normals, places(depth), bytes_each=40 * n_rows * size)
    params = solve(model.transform.mT, normals[:, 0, :])[:, None, :]
    params = with_median_intercept(standardized, params / params[..., -1:])
    return median_solution(standardized, params, factor)


def _innermost(model: RegressionModel, subsets: Array) -> Array:
    """For each subset of k - 1 rows, the median over a last row of the hyperplane through all.

    Those hyperplanes lie on one line in the space of parameters, so one median along that line
    serves every coefficient. The result is in standardised coordinates, and NaN if there is none.
    """
    xp = namespace(model.columns)
    base, direction, tolerance = _line_through(model, subsets)
    rate = direction @ model.columns
    lengths = xp.sqrt(xp.sum(model.design**2, axis=1, keepdims=True))
    distance = _median_of(model.residuals(base) / rate, xp.abs(rate) > tolerance * lengths)
    return (base - distance[..., None] * direction) @ model.transform


def _line_through(model: RegressionModel, subsets: Array) -> tuple[Array, Array, Array]:
    """A hyperplane through each subset, the direction it can turn in, and that one's error."""
    xp = namespace(model.columns)
    members, size, _ = model.columns.shape
    identity = eye(size, model.columns)
    in_design = 1 - identity[-1, :]
    noise = xp.sum(model.noise[:, :-1], axis=-1)[:, None, None] / 8
    tolerance = noise
    # The rows of `basis` span the hyperplanes through the rows so far. Only the last has any y.
    basis = xp.broadcast_to(identity, (members, subsets.shape[1], size, size))
    for j in range(subsets.shape[-1]):
        row = gather(model.columns.mT, subsets[..., j])
        misfit = row_dot(basis, row[..., None, :])
        novel = misfit * in_design
        novelty = row_dot(novel, novel)[..., None]
        length = xp.sqrt(row_dot(row * in_design, row * in_design))[..., None]
        tolerance = tolerance + noise * length / xp.sqrt(novelty)
        basis = basis - misfit[..., :, None] * (novel / novelty)[..., None, :]
    free = basis[..., :-1, :]
    longest = xp.argmax(row_dot(free, free), axis=-1)[..., None, None]
    longest = xp.broadcast_to(longest, (*longest.shape[:-1], size))
    direction = xp.take_along_axis(free, longest, axis=-2)[..., 0, :]
    return basis[..., -1, :], direction, tolerance


def _next_medians(normals: Array, at: Array, *, depth: int, combs: Array) -> Array:
    """For subsets of `depth` rows, the coordinatewise median over the rows that extend each."""
    xp = namespace(normals)
    members, _, size = normals.shape
    places = _extensions(_subsets_at(at, depth, combs), combs)
    taken = gather(normals, xp.reshape(xp.abs(places), (1, -1))).mT
    taken = xp.reshape(taken, (members, size, *places.shape[1:]))
    return _median_of(taken, (places >= 0)[:, None, ...] & ~xp.isnan(taken)).mT


def _median_of(values: Array, defined: Array) -> Array:
    """The median of the `defined` values along the last axis, or NaN if there are none."""
    xp = namespace(values)
    rows = (-1, values.shape[-1])
    medians = median(xp.reshape(values, rows), xp.reshape(defined, rows))
    return xp.where(xp.any(defined, axis=-1), xp.reshape(medians, values.shape[:-1]), xp.nan)


REPEATED_MEDIAN = Estimator(
    "repeated_median",
    "repeated median",
    repeated_median_regression,
    calibration=Calibration("repeated_median", corrects_scale=True),
    covariances="Its distribution nears its normal limit too slowly for that to be of use.",
    start=AsStart("repeated_median", lambda data, *_: repeated_median_fit(data)),
    refuses={
        "freq_weights": "its nested medians count rows. Repeat them, or use theil_sen_regression."
    },
)
