"""Each row's path along a monitored grid."""

from typing import Any

import numpy as np

from .._backend import public, to_host
from .._results.regression import RegressionFit
from .._results.scatter import ScatterFit
from .._workflows.monitor.result import Monitoring, trajectories
from ._canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    VERMILION,
    Axes,
    finish,
    key_off_scale,
    new_axes,
    percent,
    set_axis,
    span_of,
)
from ._labels import label_points, label_width
from ._rows import cutoff_of, rows_of

_MOST_PATHS = 200  # of one kind


@public
def monitoring(
    path: Monitoring,
    *,
    member: int | tuple[int, ...] = (),
    level: float = 0.975,
    max_labels: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Each row's scaled residual, or distance, along the grid of `robust_xp.monitor`.

    The most robust fit is on the left. The rows that it flags stand out, and so do those that only
    the least robust fit flags. Of each kind at most 200 are drawn, evenly spread from the nearest
    to the farthest.

    Parameters
    ----------
    path : Monitoring
        The result of `robust_xp.monitor`.
    member : int or tuple
        Which data set to show, if a stack was monitored.
    level : float
        Rows are flagged as by each fit's ``outliers(level)``.
    max_labels : int
        The most flagged rows to label, farthest first, by their index or else their position.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> stars = rx.datasets.stars()
    >>> path = rx.monitor(rx.s_regression, stars.X, stars.y, breakdown=[0.5, 0.4, 0.3, 0.2, 0.1])
    >>> rx.plot.monitoring(path, ax=Figure().subplots()).get_xlabel()
    'Breakdown point'
    """
    if not isinstance(path, Monitoring):
        raise TypeError(f"This plot needs the result of rx.monitor, not {type(path).__name__}.")
    member = member if isinstance(member, tuple) else (member,)
    if len(member) != path.transition.ndim:
        raise ValueError(
            f"A plot shows one data set, and the stack has shape {tuple(path.transition.shape)}. "
            "Give member one index for each of its axes."
        )
    fits, grid = path.fits[(slice(None), *member)], to_host(path.grid).astype(float)
    order = np.argsort(-grid if path._option == "breakdown" else grid)
    rows = rows_of(fits[int(order[0])], level, RegressionFit, ScatterFit)
    grid, cutoffs = grid[order], cutoff_of(fits, level)[order]
    paths = to_host(trajectories(fits))[order][:, rows.positions].astype(float)
    later = to_host(fits.outliers(level))[order[-1], rows.positions] & ~rows.flagged
    is_regression = isinstance(fits, RegressionFit)

    ax = new_axes(ax)
    up = span_of(paths, [-cutoffs.max() * is_regression, cutoffs.max()])
    set_axis(ax, "y", up)
    key_off_scale(ax, paths[paths > up.high], "^")
    key_off_scale(ax, paths[paths < up.low], "v")
    paths = up.pinned(paths)
    kinds: list[tuple[np.ndarray, dict[str, object]]] = [
        (~rows.flagged & ~later, {"color": GREY, "alpha": 0.5}),
        (later, {"color": GREEN, "linestyle": "-.", "label": "flagged on the right only"}),
        (rows.flagged, {"color": VERMILION, "label": "flagged on the left"}),
    ]
    for chosen, style in kinds:
        if chosen.any():
            draw_paths(ax, grid, paths[:, chosen][:, np.argsort(rows.severity[chosen])], style)
    ax.plot(grid, cutoffs, "--", color=BLUE, linewidth=1, label=f"{percent(level)} cut-off")
    if is_regression:
        ax.plot(grid, -cutoffs, "--", color=BLUE, linewidth=1)
    transition = to_host(path.transition)[member]
    if not np.isnan(transition):
        ax.axvline(transition, color=DARK, linestyle=":", label=f"transition, {transition:.3g}")

    left = rows.worst(max_labels)
    right = rows._replace(flagged=later, severity=np.abs(paths[-1])).worst(max_labels - left.size)
    ends, chosen = np.r_[np.zeros_like(left), np.full_like(right, -1)], np.r_[left, right]
    points = np.column_stack([grid[ends], paths[ends, chosen]])
    label_points(ax, points, rows.names(chosen), obstacles=points, outward=True)
    length = grid[-1] - grid[0] or 0.1
    before, after = (length * label_margin(rows.names(side)) for side in (left, right))
    ax.set_xlim(grid[0] - before, grid[-1] + after)
    highest = 0.5 if path._option == "breakdown" else 1.0
    low, high = sorted(ax.get_xlim())
    ax.set_xticks([x for x in ax.get_xticks().round(9) if max(low, 0) <= x <= min(high, highest)])
    name = "Breakdown point" if path._option == "breakdown" else path._option
    height = "Residual / scale" if is_regression else "Robust distance"
    return finish(ax, name.replace("_", " ").capitalize(), height)


def draw_paths(ax: Axes, grid: np.ndarray, paths: np.ndarray, style: dict[str, Any]) -> None:
    """The columns of `paths` as one line with gaps, which the legend then knows to avoid."""
    count = min(paths.shape[1], _MOST_PATHS)
    shown = paths[:, np.linspace(0, paths.shape[1] - 1, count).round().astype(int)]
    heights = np.column_stack([shown.T, np.full(count, np.nan)])
    width = 1.0 if count <= 25 else 0.5
    ax.plot(np.tile([*grid, np.nan], count), heights.ravel(), linewidth=width, **style)


def label_margin(names: list[str]) -> float:
    """Room for labels beside the grid, as a share of its length in a figure of the usual size."""
    return 0.04 + (20 + max(map(label_width, names))) / 200 if names else 0.04
