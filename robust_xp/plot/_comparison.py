"""Two methods of measurement against each other, and a table of correlations."""

import numpy as np

from .._backend import Array, public, to_host
from .._inference.kinds import rank_kinds
from .._inference.ranks import Line, band_at
from .._results.correlation import Correlation
from .._results.regression import RegressionFit
from ._canvas import BLUE, DARK, Axes, draw_rows, finish, new_axes, percent, span_of
from ._labels import AS_TYPED
from ._rows import rows_of

_FLAG_LEVEL = 0.975
_MOST_NAMED, _MOST_NUMBERED = 40, 12  # columns, beyond which the text would overlap


@public
def method_comparison(
    fit: RegressionFit[Array], *, level: float = 0.95, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """Two methods' readings, with the fitted line, its pointwise band and the line y = x.

    The band at each x allows for the errors of the slope and of the median residual. The key gives
    the intervals of ``fit.conf_int(level)``. Rows are flagged as by ``fit.outliers()``.

    Parameters
    ----------
    fit : RegressionFit
        One fit, by `passing_bablok_regression` or `theil_sen_regression` with an intercept.
    level : float
        Of the band and the intervals.
    max_labels : int
        The most flagged rows to label, farthest first, by their index or else their position.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> fit = rx.passing_bablok_regression([1, 2, 3, 4, 5, 6], [1.1, 1.9, 3.2, 3.9, 5.3, 5.8])
    >>> rx.plot.method_comparison(fit, ax=Figure().subplots()).lines[-1].get_label()
    'y = x'
    """
    rows = rows_of(fit, _FLAG_LEVEL, RegressionFit)
    data = fit._record.data
    if not (rank_kinds(fit._record) and data.fit_intercept):
        raise ValueError(
            "method_comparison needs a fit by passing_bablok_regression, or by "
            "theil_sen_regression with an intercept. Use fitted_line."
        )
    x, y = rows.of(data.X)[:, 0], rows.of(data.y)
    params, ends = to_host(fit.params).astype(float), to_host(fit.conf_int(level)).astype(float)
    slopes = to_host(fit.conf_int(level, kind="sen"))[1:].astype(float)
    ax = new_axes(ax)
    across, up = span_of(x, straight=True), span_of(y, straight=True)
    draw_rows(ax, rows, x, y, (across, up), max_labels)
    grid = np.linspace(*across.padded(), 200)
    with np.errstate(all="ignore"):
        copies = rows.copies[None]
        band = band_at(Line(x[None], y[None], copies, copies, params[None]), slopes, level, grid)
        line = params[0] + params[1] * grid
    at, (low, high) = across.near(grid), np.clip(band[0].T, *up.scale_ends())
    label = f"{percent(level)} band"
    ax.fill_between(at, low, high, color=BLUE, alpha=0.15, linewidth=0, label=label, zorder=1)
    terms = zip(("intercept", "slope"), params, ends, strict=True)
    text = "".join(f"\n{name} {x:.4g} ({a:.4g} to {b:.4g})" for name, x, (a, b) in terms)
    ax.plot(at, up.near(line), color=BLUE, linewidth=2, label=fit._record.method.title + text)
    ax.plot(at, up.near(grid), "--", color=DARK, linewidth=1.2, label="y = x")
    response = rows.labels.response
    name = "x" if rows.labels.columns is None else rows.labels.column_names(1)[0]
    return finish(ax, name, "y" if response is None else str(response))


@public
def correlations(result: Correlation[Array], *, ax: Axes | None = None) -> Axes:
    """The correlations of all pairs of columns, as a heat map. A pair that has none is grey.

    Parameters
    ----------
    result : Correlation
        That of one table, not of a stack or of columns with y.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> result = rx.correlation(rx.datasets.bushfire().X)
    >>> len(rx.plot.correlations(result, ax=Figure().subplots()).texts)
    25
    """
    if not isinstance(result, Correlation):
        raise TypeError(f"This plot needs a Correlation, not {type(result).__name__}.")
    values, names = to_host(result.estimate), result.names
    if not values.ndim == result._n_axes == 2:
        raise ValueError("This plot shows all pairs of one table: pass rx.correlation(X).")
    ax = new_axes(ax)
    ax.set_facecolor("0.7")
    image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="Robust correlation")
    if len(names) <= _MOST_NAMED:
        ax.set_xticks(range(len(names)), names, rotation=90, **AS_TYPED)
        ax.set_yticks(range(len(names)), names, **AS_TYPED)
    if len(names) <= _MOST_NUMBERED:
        for i, j in np.argwhere(np.isfinite(values)):
            colour = "white" if abs(values[i, j]) > 0.6 else "black"
            text = f"{values[i, j]:.2f}"
            ax.text(j, i, text, color=colour, ha="center", va="center", fontsize="small")
    return ax
