"""Sums over sliding windows of rows."""

from .._backend import Array, arange, clamp, gather, namespace


def window_sums(x: Array, width: Array) -> Array:
    """``(members, ..., 2 n)``: the sums of `x` over all windows of each member's `width` rows.

    Window t ends at row t. Those that overhang an end are cut short, and those beyond it are 0.
    """
    xp, n_rows = namespace(x), x.shape[-1]
    running = xp.cumulative_sum(x, axis=-1, include_initial=True)
    stops = arange(2 * n_rows, x)[None, :] + 1
    starts = stops - xp.astype(clamp(width, 1.0, n_rows + 1.0), stops.dtype)[:, None]
    stops, starts = (xp.where(ends < n_rows, ends, n_rows) for ends in (stops, starts))
    starts = xp.where(starts > 0, starts, 0)
    return gather(running, stops, axis=-1) - gather(running, starts, axis=-1)
