"""The F distribution, and so Student's t, on every backend.

NumPy has SciPy's functions. The generic form rests on Craig's integral,
``P(|T| > t) = 2/pi * integral of (1 + t^2 / (df sin^2 a))^(-df/2) over a from 0 to pi/2``,
whose terms are all positive, so that a tiny tail or a huge `df` keeps its precision in float32.
"""

import numpy as np
from scipy import special

from .arrays import Array, clamp, constant, full, is_numpy, namespace
from .loops import repeat, when
from .tiles import map_members, map_tiles

# The trapezoidal rule in log(cot a), which converges geometrically.
_STEP = 0.2
_NODES = np.arange(-150, 151) * _STEP
_LOG_RANGE = 60.0  # quantiles are sought between exp(-60) and exp(60)


def f_tail(x: Array, n_terms: int, df: Array) -> Array:
    """The chance that F on `n_terms` and `df` degrees of freedom exceeds `x`."""
    if is_numpy(x):
        return special.fdtrc(n_terms, df, x.astype(float)).astype(x.dtype)
    xp = namespace(x)
    flat = tuple(xp.reshape(each, (-1,)) for each in xp.broadcast_arrays(x, df))
    tails = map_members(_tail, flat, None, bytes_each=_bytes_each(n_terms), n_terms=n_terms)
    return xp.reshape(tails, x.shape)


def t_squared_quantile(level: float, df: Array) -> Array:
    """The quantile of F on 1 and `df` degrees of freedom, in the shape of `df`."""
    if is_numpy(df):
        return special.fdtri(1, df.astype(float), float(df.dtype.type(level))).astype(df.dtype)
    xp = namespace(df)
    flat = xp.reshape(df, (-1,))
    squares = f_quantiles(full((flat.shape[0], 1), level, df), 1, flat, (np.array([level]), 1))
    return xp.reshape(squares, df.shape)


def f_quantiles(levels: Array, n_terms: int, df: Array, usual: tuple[Array, int]) -> Array:
    """The quantiles of F at each member's `levels` ``(members, m)`` and `df` ``(members,)``.

    `usual` has the host's levels and df of a member with no omitted rows. Its quantiles are
    constants, and only the members with another df have theirs solved for.
    """
    usual_levels, usual_df = usual
    known = constant(special.fdtri(n_terms, usual_df, usual_levels), levels)[None, :]
    return map_members(
        _quantiles,
        (levels, df, df != usual_df),
        known,
        bytes_each=64 * levels.shape[-1],
        n_terms=n_terms,
    )


def _bytes_each(n_terms: int) -> int:
    return 32 * (_NODES.size + n_terms)


def _tail(arguments: tuple[Array, Array], _: None, *, n_terms: int) -> Array:
    """The tail for 1 or 2 terms, and a term of a finite series for each further two."""
    x, df = arguments
    xp = namespace(x)
    odds = clamp(x * n_terms / df, high=float(xp.finfo(x.dtype).max))[..., None]
    half_df = df[..., None] / 2
    share = odds / (1 + odds)
    log_first = -half_df * xp.log1p(odds)
    tail = xp.exp(log_first)
    if n_terms % 2:
        cot2 = constant(np.exp(2 * _NODES), x)
        areas = constant(_STEP / np.pi / np.cosh(_NODES), x)
        areas = areas * xp.exp(-half_df * xp.log1p(share * cot2))
        tail = tail * xp.sum(areas, axis=-1, keepdims=True)
        # The series starts from 2 t times the density of T, which is the integral's derivative.
        fractions = 1 / (1 + 1 / (odds * (1 + cot2)))
        log_first = log_first + xp.log(
            2 * half_df * xp.sum(areas * fractions, axis=-1, keepdims=True)
        )
    orders = np.arange(n_terms % 2 / 2 + 1, n_terms / 2)
    if n_terms % 2 and n_terms > 1:
        tail = tail + xp.exp(log_first)
    if orders.size:
        order = constant(orders, x)
        growth = xp.cumulative_sum(xp.log(share * (half_df + order - 1) / order), axis=-1)
        tail = tail + xp.sum(xp.exp(log_first + growth), axis=-1, keepdims=True)
    return xp.where(x == xp.inf, 0.0, clamp(tail[..., 0], high=1.0))


def _quantiles(members: tuple[Array, Array, Array], known: Array, *, n_terms: int) -> Array:
    levels, df, unusual = members
    xp = namespace(levels)

    def bisect(levels: Array, df: Array) -> Array:
        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, step = state
            short = _tail((xp.exp(middle), df[:, None]), None, n_terms=n_terms) > 1 - levels
            return xp.where(short, middle + step, middle - step), step / 2

        start = xp.zeros_like(levels), full((), _LOG_RANGE / 2, levels)
        return xp.exp(repeat(halve, start, 48 if levels.dtype == xp.float64 else 30)[0])

    def solve(_: Array, levels: Array, df: Array) -> Array:
        if is_numpy(levels):
            return special.fdtri(n_terms, df[:, None], levels.astype(float)).astype(levels.dtype)
        bytes_each = levels.shape[0] * _bytes_each(n_terms)
        return map_tiles(lambda tile: bisect(tile, df), levels, axis=1, bytes_each=bytes_each)

    return xp.broadcast_to(when(unusual, solve, known, levels, df), levels.shape)
