"""The forward plots: what happens as the subset of a forward search grows."""

import numpy as np

from .._backend import Array, public, to_host
from .._results.regression import RegressionFit
from .._results.scatter import ScatterFit
from .._workflows.forward import ForwardSearch
from ._canvas import (
    BLUE,
    DARK,
    GREY,
    SKY,
    VERMILION,
    Axes,
    finish,
    key_off_scale,
    new_axes,
    percent,
    set_axis,
    span_of,
)
from ._labels import label_points
from ._monitoring import draw_paths, label_margin
from ._rows import Rows, rows_of

_SIZE = "Rows in the subset"


@public
def forward_statistic(search: ForwardSearch[Array], *, ax: Axes | None = None) -> Axes:
    """The statistic of `robust_xp.forward_search` at each step, within its envelopes.

    A peak comes just before outliers enter. A fall after it shows that they mask each other.

    Parameters
    ----------
    search : ForwardSearch
        One search, not a stack.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> search = rx.forward_search(rx.datasets.hbk().X)
    >>> rx.plot.forward_statistic(search, ax=Figure().subplots()).get_ylabel()
    'Least distance outside the subset'
    """
    rows = _rows_of(search)
    curves = search.sizes, search.statistic, search.threshold, *map(search.envelope, (0.01, 0.99))
    table = np.stack([to_host(x) for x in curves]).astype(float)
    sizes, statistic, threshold, low, high = table[:, ~np.isnan(table[2])]
    if not sizes.size:
        raise ValueError("There is nothing to plot: the first subset already has all the rows.")
    ax = new_axes(ax)
    up = span_of(statistic, [low.min(), threshold.max()])
    set_axis(ax, "y", up)
    key_off_scale(ax, statistic[statistic > up.high], "^")
    ax.fill_between(sizes, low, high, color=SKY, alpha=0.3, linewidth=0, label="1% to 99%, by step")
    label = f"{percent(search.level)} threshold, all steps"
    ax.plot(sizes, threshold, "--", color=BLUE, linewidth=1, label=label)
    # The gap at its end makes the key avoid this line.
    ax.plot([*sizes, np.nan], [*up.pinned(statistic), np.nan], color=DARK, linewidth=1.2)
    _mark_clean_size(ax, rows)
    what = "|t|" if isinstance(search.fit, RegressionFit) else "distance"
    return finish(ax, _SIZE, f"Least {what} outside the subset")


@public
def forward_trajectories(
    search: ForwardSearch[Array], *, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """Each row's scaled residual, or distance, along `robust_xp.forward_search`.

    The outliers stand out. Of them and of the others at most 200 are drawn, evenly spread from the
    nearest to the farthest.

    Parameters
    ----------
    search : ForwardSearch
        One search, not a stack.
    max_labels : int
        The most flagged rows to label, farthest first, by their index or else their position.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> stars = rx.datasets.stars()
    >>> search = rx.forward_search(stars.X, stars.y)
    >>> rx.plot.forward_trajectories(search, ax=Figure().subplots()).get_xlabel()
    'Rows in the subset'
    """
    rows = _rows_of(search)
    sizes = to_host(search.trajectory_sizes).astype(float)
    paths = to_host(search.trajectories)[~np.isnan(sizes)][:, rows.positions].astype(float)
    sizes = sizes[~np.isnan(sizes)]
    is_regression = isinstance(search.fit, RegressionFit)
    ax = new_axes(ax)
    regular = paths[0, ~rows.flagged]
    up = span_of(paths, [min(regular.min(), 0), regular.max()])
    set_axis(ax, "y", up)
    key_off_scale(ax, paths[paths > up.high], "^")
    key_off_scale(ax, paths[paths < up.low], "v")
    paths = up.pinned(paths)
    kinds: list[tuple[np.ndarray, dict[str, object]]] = [
        (~rows.flagged, {"color": GREY, "alpha": 0.5}),
        (rows.flagged, {"color": VERMILION, "label": f"outliers ({rows.flagged.sum():,})"}),
    ]
    for chosen, style in kinds:
        if chosen.any():
            draw_paths(ax, sizes, paths[:, chosen][:, np.argsort(rows.severity[chosen])], style)
    _mark_clean_size(ax, rows)
    worst = rows.worst(max_labels)
    points = np.column_stack([np.full(worst.size, sizes[0]), paths[0, worst]])
    label_points(ax, points, rows.names(worst), obstacles=points, outward=True)
    length = sizes[-1] - sizes[0] or 1
    ax.set_xlim(sizes[0] - length * label_margin(rows.names(worst)), sizes[-1] + 0.04 * length)
    return finish(ax, _SIZE, "Residual / scale" if is_regression else "Distance from the subset")


def _rows_of(search: ForwardSearch[Array]) -> Rows:
    if not isinstance(search, ForwardSearch):
        raise TypeError(
            f"This plot needs the result of rx.forward_search, not {type(search).__name__}."
        )
    rows = rows_of(search.fit, search.level, RegressionFit, ScatterFit)
    return rows._replace(flagged=rows.of(search.fit.weights) == 0)


def _mark_clean_size(ax: Axes, rows: Rows) -> None:
    ax.locator_params(axis="x", integer=True)
    if rows.flagged.any():
        size = int(np.count_nonzero(~rows.flagged))
        ax.axvline(size, color=DARK, linestyle=":", label=f"clean rows, {size:,}")
