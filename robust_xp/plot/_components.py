"""Plots of robust principal components."""

import numpy as np

from .._backend import Array, public, to_host
from .._results.pca import PCAFit
from ._canvas import (
    BLUE,
    GREEN,
    PURPLE,
    Axes,
    Kind,
    draw_band,
    draw_index_plot,
    draw_rows,
    finish,
    new_axes,
    percent,
    span_of,
)
from ._rows import Rows, used_positions

_MOST_SHARES_SHOWN = 12  # more labels than this would overlap


@public
def pca_distances(
    fit: PCAFit[Array], *, level: float = 0.975, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """Orthogonal distances against score distances: the outlier map of `robust_xp.pca`.

    Good leverage points are far along the components, and orthogonal outliers are far from them.
    Bad leverage points are both, and would turn classical components most. With a component for
    each column no row is off their span, so the score distances are drawn row by row.

    Parameters
    ----------
    fit : PCAFit
        One fit, not a stack.
    level : float
        Rows are flagged as by ``fit.outliers(level)``.
    max_labels : int
        The most flagged rows to label, farthest first, by their index or else their position.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> fit = rx.pca(rx.datasets.hbk().X, 2)
    >>> rx.plot.pca_distances(fit, ax=Figure().subplots()).get_ylabel()
    'Orthogonal distance'
    """
    positions = used_positions(fit, PCAFit)
    along, across = (float(to_host(x)) for x in fit.cutoffs(level))
    x, y = (
        to_host(values)[positions].astype(float)
        for values in (fit.score_distances, fit.orthogonal_distances)
    )
    leverage, off = x > along, y > across
    with np.errstate(over="ignore"):
        severity = np.maximum(x / along, y / (across or 1))
    rows = Rows(positions, leverage | off, severity, fit._labels, np.ones(positions.size))
    ax = new_axes(ax)
    n_components, n_columns = fit.components.shape
    if n_components == n_columns:
        draw_index_plot(ax, rows, x, [0, along], max_labels)
        draw_band(ax, [along], f"{percent(level)} cut-off")
        return finish(ax, "Row", "Score distance")
    kinds = [
        Kind("good leverage", leverage & ~off, GREEN, "P"),
        Kind("orthogonal outlier", off & ~leverage, PURPLE, "s"),
        Kind("bad leverage", off & leverage),
    ]
    draw_rows(ax, rows, x, y, (span_of(x, [0, along]), span_of(y, [0, across])), max_labels, kinds)
    draw_band(ax, [across], f"{percent(level)} cut-offs")
    ax.axvline(along, color=BLUE, linestyle="--", linewidth=1)
    return finish(ax, "Score distance", "Orthogonal distance")


@public
def scree(fit: PCAFit[Array], *, ax: Axes | None = None) -> Axes:
    """The robust variance of each component, marked with the share explained up to it.

    Keep the components before the curve levels off.

    Parameters
    ----------
    fit : PCAFit
        One fit, not a stack.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> ax = rx.plot.scree(rx.pca(rx.datasets.bushfire().X), ax=Figure().subplots())
    >>> ax.texts[-1].get_text()
    '100.0%'
    """
    used_positions(fit, PCAFit)
    variances, ax = to_host(fit.explained_variance), new_axes(ax)
    numbers = np.arange(1, len(variances) + 1)
    ax.plot(numbers, variances, "o-", color=BLUE, label="variance, with its cumulative share")
    shares = to_host(fit.explained_variance_ratio).cumsum()
    for j in range(0, len(numbers), -(-len(numbers) // _MOST_SHARES_SHOWN)):
        place = numbers[j], variances[j]
        ax.annotate(f"{shares[j]:.1%}", place, (3, 6), textcoords="offset points", fontsize=8)
    top = float(variances[0]) or 1.0
    ax.set(xlim=(0.5, 1.05 * len(numbers) + 0.6), ylim=(-0.03 * top, 1.25 * top))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return finish(ax, "Component", "Robust variance")
