"""The check for an effect that comes from following one peak of y here and another there.

If the errors have two peaks, a robust fit takes the larger within each group. It then finds a
precise, false effect whenever chance gives two groups different majorities. So we set coefficients
to 0 and recentre. If the effect is real, that rival loses rows and gains almost none. The fit is
marked if the rival gains many of the rows that it rejects.
"""

from typing import NamedTuple

import numpy as np

from .._backend import (
    Array,
    as_columns,
    clamp,
    map_members,
    namespace,
    row_dot,
    to_host,
    value_at_weight,
)
from .._native import Stage, blank, run
from .._record.check import Check
from .._record.record import RegressionRecord
from .levels import maybe_discrete
from .run import coefficient_name, is_known_false

APART, NEAR = 3.0, 2.0  # in scales: between the fits, and from the fit that a row supports
# A close rival's least gains, and their least share of its gains and losses. One without a
# continuous column passes through vertical outliers by chance, so it needs more.
LEAST_ROWS, LEVEL_SHARE, SLOPE_SHARE = 2, 0.18, 0.33
VALLEY_END = 3.5  # in scales: it must also gain twice the rows between NEAR and this
LEAST_PART = 0.08  # of all rows, which the fit must share with the rival, and win from it
CENTRES = (0.3, 0.7)  # quantiles of the rival's residuals: one lies in each peak of 40% or more
# Without levels, the slopes cross between peaks only if the fit rejects about so many of the rows.
MANY_FAR = 0.22


class _Rows(NamedTuple):
    X: Array
    slopes: Array  # in scales
    u: Array  # the residuals in scales, and 0 in omitted rows
    copies: Array
    roots: Array | None  # of the variance weights
    is_discrete: Array


def _screen(fit: RegressionRecord) -> Array:
    xp, copies = namespace(fit.scale), fit.copies
    is_far = xp.abs(fit.residuals) > APART * fit.scale[..., None]
    far = xp.astype(is_far, copies.dtype)
    surplus = row_dot(far - MANY_FAR, copies)
    if is_known_false(is_discrete := maybe_discrete(fit)):
        return surplus
    return xp.where(xp.any(is_discrete, axis=-1), row_dot(far, copies) - (LEAST_ROWS - 1), surplus)


@Stage
def _votes(rows: _Rows, _: None) -> tuple[Array, Array, Array]:
    """The rows that each rival gains and loses, and if it is close: ``(members, 2 (p + 2))``.

    The rivals drop each column, the discrete ones, and all. Each has both of the `CENTRES`.
    """
    X, slopes, u, copies, roots, is_discrete = rows
    xp, used = namespace(X), (copies > 0)[:, None, :]
    terms = xp.where(used, as_columns([X]) * slopes[..., None], 0.0)
    sets = xp.astype(xp.stack([is_discrete, xp.ones_like(is_discrete)], axis=1), X.dtype)
    u, roots = u[:, None, :], 1.0 if roots is None else xp.where(used, roots[:, None, :], 1.0)
    partial = u / roots + xp.concat([terms, sets @ terms], axis=1)
    total = xp.sum(copies, axis=-1)
    centres = (value_at_weight(partial, copies, share * total) for share in CENTRES)
    rivals = xp.concat([(partial - centre[..., None]) * roots for centre in centres], axis=1)
    off_rival, off_fit = xp.abs(rivals), xp.abs(u)

    def count(flags: Array) -> Array:
        return xp.sum(xp.where(flags, copies[:, None, :], 0.0), axis=-1)

    is_disputed = xp.abs(rivals - u) > APART
    for_rival = count(is_disputed & (off_rival < NEAR) & (off_fit > APART))
    for_fit = count((off_fit < NEAR) & (off_rival >= NEAR))
    shared = count((off_rival < NEAR) & (off_fit < NEAR))
    least = clamp(LEAST_PART * total, LEAST_ROWS)[:, None]
    # A rival that shares no rows with the fit is only the fit moved onto a group of outliers.
    is_rival = (shared >= least) & (count(is_disputed & (off_fit < NEAR)) >= least)
    drops_levels = xp.concat([is_discrete, xp.ones_like(is_discrete[:, :1])], axis=-1)
    drops_levels = xp.concat([drops_levels, xp.zeros_like(is_discrete[:, :1])], axis=-1)
    votes = for_rival + for_fit
    in_valley = count((off_fit >= NEAR) & (off_fit < VALLEY_END))
    needed = xp.where(
        xp.concat([drops_levels] * len(CENTRES), axis=-1),
        LEVEL_SHARE * votes,
        xp.maximum(SLOPE_SHARE * votes, 2 * in_valley),
    )
    return for_rival, for_fit, is_rival & (for_rival >= clamp(needed, LEAST_ROWS))


@_votes.compiled()
def _(rows: _Rows, _: None) -> tuple[tuple[Array, Array, Array], Array]:
    X, n_rivals = rows.X, len(CENTRES) * (rows.X.shape[-1] + 2)
    gains, losses, is_close = blank(X, n_rivals), blank(X, n_rivals), blank(X, n_rivals, dtype=bool)
    return (gains, losses, is_close), run(
        "votes", X, **rows._asdict(), apart=APART, near=NEAR, least_rows=LEAST_ROWS,
        level_share=LEVEL_SHARE, slope_share=SLOPE_SHARE, valley_end=VALLEY_END,
        least_part=LEAST_PART, centres=np.array(CENTRES), gains=gains, losses=losses,
        is_close=is_close,
    )  # fmt: skip


def _contests(fit: RegressionRecord) -> tuple[Array, Array, Array]:
    xp, data, scale = namespace(fit.scale), fit.data.as_given, fit.scale[..., None]
    slopes = fit.params[..., int(data.fit_intercept) :] / scale
    u = xp.where(fit.used, fit.residuals / scale, 0.0)
    roots = None if data.var_weights is None else data.flat(xp.sqrt(data.var_weights), 1)
    slopes, u, copies = (data.flat(x, 1) for x in (slopes, u, fit.copies))
    rows = _Rows(data.flat(data.X, 2), slopes, u, copies, roots, data.flat(maybe_discrete(fit), 1))
    bytes_each = 96 * data.n_rows * (data.n_columns + 2)
    gains, losses, is_close = map(
        data.stacked, map_members(_votes, rows, None, bytes_each=bytes_each)
    )
    return gains, losses, is_close & (scale > 0)


def _message(fit: RegressionRecord) -> str:
    for_rival, for_fit, is_close = map(to_host, _contests(fit))
    data, params = fit.data.as_given, to_host(fit.params)
    best = int(np.argmax(np.where(is_close, for_rival / (for_rival + for_fit), 0)))
    column, first = best % (data.n_columns + 2), int(data.fit_intercept)
    others = ""
    if column >= data.n_columns:  # several were dropped, so name the one with the largest effect
        effects = np.abs(params[first:]) * to_host(data.X)[to_host(fit.used)].std(axis=0)
        if column == data.n_columns:
            effects *= to_host(maybe_discrete(fit))
        column, others = int(np.argmax(effects)), " and others"
    return (
        "the response seems to have two peaks, and the fit follows one in some rows and the other "
        f"in the rest. With 0 for {coefficient_name(fit, first + column)} (now "
        f"{params[first + column]:.4g}){others}, it would lose {for_fit[best]:,.6g} rows and gain "
        f"{for_rival[best]:,.6g} that it rejects. So that effect and its p-value may be false. "
        "Model the two groups, or compare rx.wilcoxon_regression."
    )


TWO_PEAKS = Check(
    "two_peaks",
    lambda fit: namespace(fit.scale).any(_contests(fit)[2], axis=-1),
    _message,
    screen=_screen,
    warns="single",
    applies=lambda fit: fit.data.as_given.n_columns > 0,
)
