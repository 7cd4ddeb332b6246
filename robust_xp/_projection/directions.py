"""The schemes that choose directions without looking for outliers."""

import math
from typing import TypeAlias

import numpy as np
from scipy import special

from .._backend import (
    Array,
    clamp,
    constant,
    gather,
    indices,
    invert,
    is_traced,
    map_candidates,
    namespace,
    null_vectors,
    public,
    row_dot,
)
from .._core.standardize import Standardized
from .._core.subsets import Draws, Seed, all_subsets, draw_subsets, member_subsets, valid_rows
from .._data import Data, check_breakdown, check_choice, check_count, check_share, new_rows
from .._data.options import MAX_SUBSAMPLE_ROWS, MAX_SUBSAMPLES
from .._native import Stage

# Random subsets, the ends and the pattern of blocks, or the directions themselves.
DirectionPlan: TypeAlias = Draws | tuple[Array, Array] | Array

SCHEMES = ("auto", "subsample", "all", "grid", "blocks", "sphere")
_DEFAULT_COUNT = 1000  # keeps the breakdown point up to about six columns
_DEFAULT_ON_GRID = 200  # under a degree apart
_LEAST_CLEAN = 1e-290  # a rarer clean subsample makes the count overflow
_POISSON_CLEAN = 1e-12  # below it, the Poisson limit is exact to rounding
_LONGEST_SHOWN = 10**15  # a larger count is shown as a power of ten
LEAST_LENGTH = 1e-30  # stands for zero in a ratio, and float32 holds it


@public
def n_subsamples_needed(dim: int, *, breakdown: float = 0.5, probability: float = 0.999) -> int:
    """How many random subsample directions keep the breakdown point of `stahel_donoho`.

    It is the least number among which, with the given probability, at least `dim` subsamples of
    `dim` rows are free of outliers (Maronna and Yohai 1995, Section 4.2).

    Parameters
    ----------
    dim : int
        The number of columns.
    breakdown : float
        The share of rows that are outliers.
    probability : float
        The chance that enough subsamples are clean.

    Examples
    --------
    >>> import robust_xp as rx
    >>> rx.n_subsamples_needed(4), rx.n_subsamples_needed(4, breakdown=0.4)
    (204, 96)
    """
    dim, risk = check_count("dim", dim), 1 - check_share("probability", probability)
    clean = (1 - check_breakdown(breakdown)) ** dim
    if clean < _LEAST_CLEAN:
        raise ValueError(f"With dim={dim}, the number of subsamples is past 1e290.")

    def too_few(count: int) -> bool:
        if clean < _POISSON_CLEAN:
            return special.gammaincc(dim, count * clean) > risk
        return special.betaincc(dim, float(count - dim + 1), clean) > risk

    low, high = dim - 1, dim
    while too_few(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if too_few(middle) else (low, middle)
    return high


def plan_directions(
    data: Data, directions: str | Array, count: int | None, rng: Seed
) -> tuple[str, int, DirectionPlan]:
    """The scheme, its number of directions, and the arrays from which each member makes them."""
    n_rows, dim = data.n_rows, data.n_columns
    if isinstance(directions, str):
        check_choice("directions", directions, SCHEMES)
    if count is not None and (not isinstance(directions, str) or directions in ("all", "blocks")):
        raise ValueError("These directions fix their own number, so leave n_directions out.")
    if not isinstance(directions, str):
        rows = _given(data, directions)
        return "given", rows.shape[0], rows
    if directions == "blocks" and n_rows > 2 * dim:
        ends = np.minimum(np.arange(2 * dim, n_rows + 2 * dim, 2 * dim), n_rows)
        count = ends.size * math.comb(2 * dim, dim)
        _check_limit("directions='blocks'", count, dim)
        return "blocks", count, (indices(ends, data.X), indices(all_subsets(2 * dim, dim), data.X))
    if directions in ("all", "blocks"):
        count = math.comb(n_rows, dim)
        _check_limit(f"directions={directions!r}", count, dim)
        return "subsample", count, draw_subsets(data, dim, count, 0)
    default = _DEFAULT_ON_GRID if directions == "grid" else _DEFAULT_COUNT
    count = check_count("n_directions", default if count is None else count)
    _check_limit("n_directions", count, dim)
    if directions == "sphere":
        return (
            "fixed",
            count,
            constant(np.random.default_rng(rng).normal(size=(count, dim)), data.X),
        )
    if directions != "grid":
        return directions, count, draw_subsets(data, dim, count, rng)
    if dim > 2:
        raise ValueError(
            f"directions='grid' is for two columns, not {dim}. Use 'sphere' or 'auto'."
        )
    angles = np.arange(count if dim == 2 else 1) * np.pi / count
    return (
        "fixed",
        count,
        constant(np.stack([np.cos(angles), np.sin(angles)][:dim], axis=-1), data.X),
    )


def _check_limit(what: str, count: int, dim: int) -> None:
    most = min(MAX_SUBSAMPLES, MAX_SUBSAMPLE_ROWS // dim)
    if count > most:
        size = f"{count:,}" if count < _LONGEST_SHOWN else f"about 1e{math.log10(count):.0f}"
        raise ValueError(
            f"{what} asks for {size} directions, but the limit with {dim} columns is {most:,}. Use "
            "directions='auto' or 'subsample', with a smaller n_directions."
        )


def _given(data: Data, directions: str | Array) -> Array:
    rows = new_rows(directions, data.X, data.n_columns, data.labels, "directions")
    if rows.ndim != 2 or rows.shape[0] == 0:
        raise ValueError(f"directions must have shape (K, p), not {tuple(rows.shape)}.")
    _check_limit("directions", rows.shape[0], data.n_columns)
    xp = namespace(rows)
    usable = xp.all(xp.isfinite(rows)) & xp.all(xp.any(rows != 0, axis=-1))
    if not is_traced(usable) and not bool(usable):
        raise ValueError("Each row of directions must be finite and not all zero.")
    return rows


def make_directions(standardized: Standardized, scheme: str, plan: Array) -> Array:
    """Each member's directions, ``(members, K, p + 1)``."""
    xp = namespace(standardized.centre)
    if scheme == "given":
        standard = plan * standardized.spread[:, None, 1:]
        standard = standard / xp.max(xp.abs(standard), axis=-1, keepdims=True)
        return standard @ invert(standardized.model.transform)[0][:, 1:, :]
    if scheme == "fixed":
        padded = xp.concat([0 * plan[:, :1], plan], axis=-1)
        return xp.broadcast_to(padded, (standardized.count.shape[0], *padded.shape))
    if scheme != "blocks":
        return subset_normals(standardized.model.columns, member_subsets(standardized, plan)[0])
    ends, pattern = plan
    count = standardized.count[:1] if standardized.sample.valid is None else standardized.count
    ranks = (xp.minimum(ends, count[:, None]) - 2 * pattern.shape[1])[..., None, None] + pattern
    ranks = xp.reshape(xp.where(ranks < 0, 0, ranks), (count.shape[0], -1, pattern.shape[1]))
    return subset_normals(standardized.model.columns, valid_rows(standardized, ranks))


@Stage
def subset_normals(columns: Array, subsets: Array) -> Array:
    """The normal of a hyperplane through each subset of p rows."""
    xp = namespace(columns)
    size = columns.shape[1]

    def normals(columns: Array, subsets: Array) -> Array:
        n_sets, n_subsets, _ = subsets.shape
        rows = gather(columns, xp.reshape(subsets.mT, (n_sets, -1)), axis=-1)
        rows = xp.reshape(rows, (columns.shape[0], size, size - 1, n_subsets))
        return null_vectors(xp.permute_dims(rows, (0, 3, 2, 1)))

    return map_candidates(normals, columns, subsets, bytes_each=24 * size * size)


def unit_directions(directions: Array) -> Array:
    """`directions` without their offset, and of length 1 or else 0."""
    xp = namespace(directions)
    slopes = directions[..., 1:]
    slopes = slopes / clamp(xp.sqrt(row_dot(slopes, slopes)), LEAST_LENGTH)[..., None]
    slopes = xp.where(xp.isfinite(slopes), slopes, 0.0)
    return xp.concat([xp.zeros_like(slopes[..., :1]), slopes], axis=-1)
