"""The least ``sum(b_ij |r_i - r_j|)`` over the pairs of rows, without holding all pairs.

This adapts the preprocessing of Portnoy and Koenker (1997). A fit to a sample of the pairs puts the
rows nearly in the order of their final residuals. Pairs within K places of each other are kept as
they are. The others have a known sign, so each row's are added up into a few terms. As
``|sum(t)| <= sum(|t|)``, the reduced objective is nowhere above the full one. If the signs hold at
its minimum, the two are equal there, and so that is the full minimum too.

If the signs do not hold, the rows are sorted again. The last resort is all pairs.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._backend import (
    Array,
    arange,
    clamp,
    full,
    gather,
    indices,
    iterate,
    map_candidates,
    namespace,
    row_sum,
    tree_map,
)
from ...._backend.tiles import when_rare
from ...._core.models import RegressionModel
from .l1_solver import least_absolute, solver_bytes
from .pairs import Pairs, all_pairs, both, lagged_pairs, pair_model, without_intercept

# From a fit to n K pairs, a row's rank is off by about 0.7 sqrt(n q / K) places, for q coordinates.
# So K = 2.3 (n q)^(1/3) is five standard deviations.
_BAND_FACTOR = 2.3
_LEAST_SAVING = 4  # all pairs must be so many times those in the band, or reducing does not pay
_MAX_ROUNDS = 6  # one is usual; far rows of X and ties can take three or four
_RANGES = (2, 4, 8)  # times K: the lags at which a row's distant pairs are split into sums
_TIE = 64  # rounding errors within which two residuals are equal
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are evenly spread, and follow no period in the rows


class Ranked(NamedTuple):
    """The rows of a rank regression. A pair has the weight ``b_ij = f_i f_j min(1, t_i t_j)``."""

    model: RegressionModel
    counts: Array  # f ``(members, n)``, which is 0 for an omitted row
    trust: Array | None  # t; None stands for 1
    alone: Array | None = None  # with no intercept, the weight of each row's own ``|r_i|``


class PairFit(NamedTuple):
    slopes: Array
    total: Array  # the objective
    n_iter: Array
    converged: Array


def pair_bytes(n_rows: int, n_params: int, has_intercept: bool) -> int:
    """About how much memory `least_pair_sum` holds for one member."""
    n_signed = n_rows if has_intercept else 2 * n_rows
    band = _band(n_signed, n_params + 1 - has_intercept)
    return solver_bytes(n_signed * band if band else n_signed * n_rows // 2, n_params)


def least_pair_sum(rows: Ranked, has_intercept: bool, max_iter: int) -> PairFit:
    """The slopes. Without an intercept, the terms ``b_ij |r_i + r_j|`` count too."""
    xp, skip = namespace(rows.counts), int(has_intercept)
    _, size, n_rows = rows.model.columns.shape
    n_signed = n_rows if has_intercept else 2 * n_rows
    on_all_pairs = partial(_on_all_pairs, has_intercept=has_intercept, max_iter=max_iter)
    band = _band(n_signed, size - skip) if size - skip > 1 else 0
    if not band:
        return on_all_pairs(None, rows)

    signed = _signed(rows, has_intercept)
    lags = 1 + (np.arange(1, band + 1) * _GOLDEN % 1 * (n_signed // 2)).astype(int)
    pairs = lagged_pairs(n_signed, indices(lags, rows.counts))
    slopes = least_absolute(replace(signed.model, columns=_differences(signed, pairs)), max_iter)[0]
    no = full(slopes.shape[:1], False, slopes)
    start = PairFit(slopes, xp.zeros_like(slopes[..., 0]), xp.astype(no, xp.int32), no)
    advance = partial(_on_neighbours, band=band, max_iter=max_iter)
    end, _, signs_hold = iterate(advance, start, signed, max_iter=_MAX_ROUNDS)
    bytes_each = solver_bytes(n_signed * n_rows // 2, size)
    return when_rare(~signs_hold, on_all_pairs, end, rows, bytes_each=bytes_each)


def _band(n_rows: int, n_coordinates: int) -> int:
    """K, or 0 if it is cheaper to take all pairs."""
    band = math.ceil(_BAND_FACTOR * (n_rows * n_coordinates) ** (1 / 3))
    return band if n_rows // 2 >= _LEAST_SAVING * band else 0


def _solved(terms: RegressionModel, max_iter: int) -> PairFit:
    xp, (members, size, _) = namespace(terms.columns), terms.columns.shape
    if size > 1:
        slopes, n_iter, converged = least_absolute(terms, max_iter)
    else:  # there are no slopes
        slopes = full((members, 1, 1), 1.0, terms.columns)
        n_iter, converged = full((members,), 0, slopes, xp.int32), full((members,), True, slopes)
    return PairFit(
        slopes, row_sum(terms.counted(xp.abs(terms.residuals(slopes)))), n_iter, converged
    )


def _on_all_pairs(
    _: PairFit | None, rows: Ranked, *, has_intercept: bool, max_iter: int
) -> PairFit:
    xp, model = namespace(rows.counts), rows.model
    pairs = all_pairs(model.columns.shape[-1], model.columns)
    weights = xp.multiply(*both(rows.counts, pairs))
    if rows.trust is not None:
        weights = weights * clamp(xp.multiply(*both(rows.trust, pairs)), high=1.0)
    terms = pair_model(model, has_intercept, pairs, weights[:, None, :])
    del pairs, weights
    if rows.alone is not None:
        own = model.columns * rows.alone[:, None, :]
        terms = replace(terms, columns=xp.concat([terms.columns, own], axis=-1))
    return _solved(terms, max_iter)


class _Rows(NamedTuple):
    """Arrays with the rows on their last axis."""

    columns: Array
    counts: Array
    trust: Array | None
    origin: Array | None  # which row each is a copy of, if there are copies


class _Signed(NamedTuple):
    """Rows among which only differences count."""

    model: RegressionModel
    rows: _Rows
    own_terms: Array | None


def _signed(given: Ranked, has_intercept: bool) -> _Signed:
    """With no intercept, ``r_i + r_j`` is the difference from a row of the opposite sign.

    Among the rows of both signs each term comes twice, so each row counts ``f / sqrt(2)``.
    """
    xp, model = namespace(given.counts), without_intercept(given.model, has_intercept)
    if has_intercept:
        return _Signed(model, _Rows(model.columns, given.counts, given.trust, None), None)
    origin = xp.broadcast_to(arange(given.counts.shape[-1], given.counts), given.counts.shape)
    by_row = given.counts / math.sqrt(2), given.trust, origin
    rows = _Rows(
        xp.concat([model.columns, -model.columns], axis=-1),
        *tree_map(lambda x: xp.concat([x, x], axis=-1), by_row),
    )
    own_terms = None if given.alone is None else model.columns * given.alone[:, None, :]
    return _Signed(model, rows, own_terms)


def _weights(first: _Rows, second: _Rows) -> Array:
    """b_ij, for rows that broadcast against each other. Two copies of one row are no pair."""
    xp, weights = namespace(first.counts), first.counts * second.counts
    if first.trust is not None:
        weights = weights * clamp(first.trust * second.trust, high=1.0)
    return (
        weights if first.origin is None else xp.where(first.origin == second.origin, 0.0, weights)
    )


def _differences(signed: _Signed, pairs: Pairs) -> Array:
    xp = namespace(signed.rows.counts)
    first, second = (
        tree_map(lambda x, at=at: xp.take(x, at, axis=-1), signed.rows) for at in pairs
    )
    return (second.columns - first.columns) * _weights(first, second)[:, None, :]


def _on_neighbours(
    last: PairFit, signed: _Signed, *, band: int, max_iter: int
) -> tuple[PairFit, Array]:
    """The minimum of the reduced objective, and whether the signs that it assumes hold there."""
    xp, n_rows = namespace(last.slopes), signed.rows.counts.shape[-1]

    def residuals(slopes: Array, rows: _Rows) -> Array:  # omitted rows go last
        return xp.where(rows.counts > 0, (slopes @ rows.columns)[:, 0, :], xp.inf)

    def tie(slopes: Array) -> Array:
        return _TIE * xp.sqrt(signed.model.floor(slopes))

    order = xp.argsort(residuals(last.slopes, signed.rows), axis=-1, stable=True)
    rows = tree_map(lambda x: gather(x, order, axis=-1), signed.rows)
    places = arange(n_rows, order)
    summed, n_summed = map_candidates(
        partial(_distant_terms, band=band),
        (rows, residuals(last.slopes, rows), tie(last.slopes)),
        places[None, :],
        bytes_each=64 * n_rows,
    )
    members, size = summed.shape[0], summed.shape[-1]
    lower, lags = places[None, :], 1 + places[:band, None]
    upper = xp.where(lower + lags < n_rows, lower + lags, lower)  # past the end, a term of zeros
    pairs = xp.reshape(xp.broadcast_to(lower, upper.shape), (-1,)), xp.reshape(upper, (-1,))
    parts = [_differences(signed._replace(rows=rows), pairs)]
    if signed.own_terms is not None:
        parts.append(signed.own_terms)
    n_single = sum(x.shape[-1] for x in parts)
    columns = xp.concat([*parts, xp.reshape(summed, (members, -1, size)).mT], axis=-1)
    del parts
    counts = [full((members, n_single), 1.0, columns), xp.reshape(n_summed, (members, -1))]
    terms = replace(signed.model, columns=columns, freq_weights=xp.concat(counts, axis=-1))
    fit = _solved(terms, max_iter)

    new = residuals(fit.slopes, rows)
    overtaken = _running_max(new)[:, : -band - 1] > new[:, band + 1 :] + tie(fit.slopes)
    return fit, ~xp.any(overtaken, axis=-1)


def _distant_terms(
    members: tuple[_Rows, Array, Array], places: Array, *, band: int
) -> tuple[Array, Array]:
    """For the sorted rows i at `places`, means of ``b_ij (z_j - z_i)`` over j > i + K, and counts.

    Tied pairs have a mean of their own, which keeps the kink that they give the objective. The
    others have one for each range of lags, so that a fit cannot leave the band at no cost.
    """
    rows, residuals, tie = members
    xp, at, n_rows = namespace(residuals), places[0, :], residuals.shape[-1]
    own = tree_map(lambda x: xp.take(x, at, axis=-1)[..., None], rows)
    weights = _weights(own, tree_map(lambda x: x[..., None, :], rows))
    lags = arange(n_rows, at) - at[:, None]
    is_tied = residuals[:, None, :] <= (xp.take(residuals, at, axis=-1) + tie)[..., None]
    is_distant = (lags > band) & (weights > 0)
    groups, is_untied = [is_distant & is_tied], is_distant & ~is_tied
    for end in _RANGES:
        groups.append(is_untied & (lags <= end * band))
        is_untied = is_untied & ~groups[-1]
    means, counts = [], []
    for group in (*groups, is_untied):
        ones = xp.astype(group, weights.dtype)
        count, part = row_sum(ones), weights * ones
        total = part @ rows.columns.mT - row_sum(part)[..., None] * own.columns[..., 0].mT
        means.append(total / clamp(count, 1.0)[..., None])
        counts.append(count)
    return xp.stack(means, axis=2), xp.stack(counts, axis=2)


def _running_max(x: Array) -> Array:
    xp, shift = namespace(x), 1
    while shift < x.shape[-1]:
        x = xp.concat([x[:, :shift], xp.maximum(x[:, shift:], x[:, :-shift])], axis=-1)
        shift *= 2
    return x
