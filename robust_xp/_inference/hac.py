"""Errors for rows in time order that are serially correlated: Newey and West's (1987) sandwich.

``M = sum(K_ij f_i f_j')``, with Bartlett's weights ``K_ij = max(1 - |i - j| / S, 0)`` for
``S = lags + 1``. The f_i are the influence values of the adjusted covariance. M is also
``sum(w_t w_t') / S``, where w_t is the sum of f over each window of S rows, those that overhang an
end included. So it is positive semi-definite, and its cost does not depend on the lags.

Residuals are orthogonal to the design, which makes M too small. As in CR2, we correct it by
``V = (I - Q)^(-1/2) M (I - Q)^(-1/2)``. Here ``Q = sum(H_t H_t) / S``, and H_t is the leverage
matrix of window t. For least squares and independent errors, ``E[M] = (I - Q) V``.
"""

from typing import NamedTuple

from .._backend import Array, clamp, map_tiles, namespace
from .._data import check_count, warn
from .._data.times import time_index
from .._record.record import RegressionRecord
from .adjusted import Adjusted
from .clusters import BYTES_PER_PRODUCT, leverage_correction, undetermined_by, whitened
from .freedom import ByWindow
from .linearise import Linearisation
from .members import FlatFit
from .windows import window_sums

_WIDTH_FACTOR = 1.3  # S = 1.3 sqrt(n), from Lazarus, Lewis, Stock and Watson (2018)
NOT_IN_TIME_ORDER = (
    "kind='hac' takes the rows as one series in time order, but their index is not sorted by time. "
    "Sort the table and fit again. For a panel, pass groups."
)


class Lags(NamedTuple):
    """A user's ``lags=``. It is passed on in place of `groups`, as the rows' dependence."""

    last: int


def dependence(groups: object, lags: int | None) -> object:
    """What the user said about dependent rows: `groups`, `Lags` or None."""
    if lags is None:
        return groups
    if groups is not None:
        raise ValueError("Pass groups for clustered errors or lags for kind='hac', but not both.")
    return Lags(check_count("lags", lags, 0))


def check_series(fit: RegressionRecord, lags: int | None) -> None:
    """Refuse more lags than the rows have, and warn if a time index shows them out of order."""
    if lags is not None and lags >= fit.data.n_rows and not fit.data.stack:
        raise ValueError(f"lags={lags:,} needs more rows than that, not {fit.data.n_rows:,}.")
    times = time_index(fit.data.labels)
    if times is not None and not (times.is_monotonic_increasing or times.is_monotonic_decreasing):
        warn(NOT_IN_TIME_ORDER)


def default_lags(n_rows: Array) -> Array:
    """``floor(1.3 sqrt(n))``."""
    # The margin keeps a whole number, as at n = 100, from being rounded down in any precision.
    return namespace(n_rows).floor(_WIDTH_FACTOR * n_rows**0.5 * (1 + 1e-6))


def newey_west(influence: Array, width: Array) -> Array:
    """M for the `influence` values ``(members, k, n)``, and each member's `width` S."""
    sums = window_sums(influence, width)
    return sums @ sums.mT / width[:, None, None]


def serially_correlated(flat: FlatFit, adjusted: Adjusted, lags: int | None) -> Linearisation:
    """The linearisation with the HAC covariance. Omitted rows are gaps, with f = 0."""
    linear, xp = adjusted.linear, namespace(flat.X)
    n_used = xp.sum(flat.used, axis=-1)
    width = default_lags(n_used) + 1 if lags is None else clamp(n_used, 1.0, lags + 1.0)
    whitener, design, influence = whitened(flat, adjusted)
    size, n_params, n_rows = design.shape
    counted = flat.counted(design)

    def squared_leverages(some: Array) -> Array:
        """The terms of Q from some rows of the matrices H_t."""
        sums = window_sums(some[:, :, None, :] * counted[:, None, :, :], width)
        return sums @ sums.mT

    bytes_each = 2 * BYTES_PER_PRODUCT * size * n_params * n_rows
    terms = map_tiles(squared_leverages, design, axis=1, bytes_each=bytes_each)
    root, no_residual = leverage_correction(xp.sum(terms, axis=1) / width[:, None, None])
    outer = whitener.mT @ root
    covariance = outer @ newey_west(flat.counted(influence), width) @ outer.mT
    # K^2 has the area 2 S / 3, as Bartlett's weights of that width do.
    freedom = ByWindow(whitener.mT @ design, clamp(xp.round(2 * width / 3), 1.0), flat.freq_weights)
    return linear._replace(
        covariance=covariance + adjusted.beyond_rows,
        undetermined=undetermined_by(linear, whitener, no_residual),
        freedom=freedom,
    )
