"""Robust distances and tolerance ellipses."""

from collections.abc import Hashable, Sequence
from numbers import Integral

import numpy as np
from scipy import special

from .._backend import Array, public, to_host
from .._losses.chi import chi2_quantile
from .._results.regression import RegressionFit
from .._results.scatter import ScatterFit
from ._canvas import (
    BLUE,
    Axes,
    draw_band,
    draw_classical,
    draw_diagonal,
    draw_index_plot,
    draw_rows,
    finish,
    new_axes,
    percent,
    span_of,
)
from ._predictors import predictor_scatter
from ._rows import cutoff_of, in_own_units, rows_of, shown_distances


@public
def distances(
    fit: ScatterFit[Array] | RegressionFit[Array],
    *,
    level: float = 0.975,
    max_labels: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Each row's robust distance, with the cut-off and, for S and MM, where weights vanish.

    For `cov_regression` they are the distances of predictors and response together. For any other
    regression they are those of the predictors, as in `outlier_map`. For `ogk` and `mrcd` they are
    the ones that `outliers` uses: from the other clean rows, on the scale of normal data.

    Parameters
    ----------
    fit : ScatterFit or RegressionFit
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
    >>> ax = rx.plot.distances(rx.s_covariance(rx.datasets.hbk().X), ax=Figure().subplots())
    >>> len(ax.texts)
    14
    """
    rows, name = rows_of(fit, level, ScatterFit, RegressionFit), "Robust distance"
    if isinstance(fit, RegressionFit):
        joint = fit.initial
        if isinstance(joint, ScatterFit) and to_host(joint._record.used).any():
            fit = joint
        else:
            fit, name = predictor_scatter(fit), f"{name} of the predictors"
        rows = rows_of(fit, level, ScatterFit)
    cutoff = cutoff_of(fit, level)
    loss = fit._record.method.loss
    vanishes_at_c = loss is not None and loss.bounded and loss._reach == 1
    vanishing = [float(to_host(fit._record.details.c))] if vanishes_at_c else []
    ax = new_axes(ax)
    draw_index_plot(ax, rows, rows.of(shown_distances(fit)), [0, cutoff, *vanishing], max_labels)
    draw_band(ax, [cutoff], f"{percent(level)} cut-off")
    draw_band(ax, vanishing, "no weight beyond", ":")
    return finish(ax, "Row", name)


@public
def distance_distance(
    fit: ScatterFit[Array], *, level: float = 0.975, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """Robust distances against those from the mean and the sample covariance.

    Clean data follows the diagonal. Rows at the upper left are outliers that mask each other. A
    Stahel-Donoho fit also flags rows by their outlyingness, so some may lie below the cut-off.

    Parameters
    ----------
    fit : ScatterFit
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
    >>> fit = rx.mcd(rx.datasets.bushfire().X)
    >>> rx.plot.distance_distance(fit, ax=Figure().subplots()).get_xlabel()
    'Classical distance'
    """
    rows = rows_of(fit, level, ScatterFit)
    X = in_own_units(rows.of(fit._record.data.X))[0]
    roots = np.sqrt(rows.copies)[:, None]
    scores, sizes, _ = np.linalg.svd(roots * in_own_units(X - rows.mean(X))[0], full_matrices=False)
    scores = scores[:, sizes > 1e-14 * sizes[0]] / roots
    x, y = (
        np.sqrt((rows.copies.sum() - 1) * np.sum(scores**2, axis=1)),
        rows.of(shown_distances(fit)),
    )
    classical, robust = np.sqrt(chi2_quantile(level, X.shape[1])), cutoff_of(fit, level)
    ax = new_axes(ax)
    draw_rows(ax, rows, x, y, (span_of(x, [0, classical]), span_of(y, [0, robust])), max_labels)
    draw_diagonal(ax)
    draw_band(ax, [robust], f"{percent(level)} cut-offs")
    ax.axvline(classical, color=BLUE, linestyle="--", linewidth=1)
    return finish(ax, "Classical distance", "Robust distance")


@public
def f_qq(
    fit: ScatterFit[Array], *, level: float = 0.975, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """The roots of `ScatterFit.normalized_distances` against the roots of their F quantiles.

    Parameters
    ----------
    fit : ScatterFit
        One fit, not a stack.
    level : float
        Rows are flagged as by ``fit.outliers(level)``.
    max_labels : int
        The most flagged rows to label, farthest first, by their index or else their position.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    References
    ----------
    Maronna, R. A. and Yohai, V. J. (1995). The behavior of the Stahel-Donoho robust multivariate
    estimator. *Journal of the American Statistical Association* 90, 330-341, Section 5.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> fit = rx.stahel_donoho(rx.datasets.bushfire().X)
    >>> rx.plot.f_qq(fit, ax=Figure().subplots()).get_xlabel()
    'Root of the F(5, 33) quantile'
    """
    rows = rows_of(fit, level, ScatterFit)
    n, p = round(rows.copies.sum()), fit._record.data.n_columns
    x = np.sqrt(special.fdtri(p, n - p, rows.midranks(rows.severity) / (n + 1)))
    y = np.sqrt(rows.of(fit.normalized_distances))
    ax = new_axes(ax)
    draw_rows(ax, rows, x, y, (span_of(x, [x.max()]), span_of(y, [0, x.max()])), max_labels)
    draw_diagonal(ax)
    return finish(ax, f"Root of the F({p}, {n - p}) quantile", "Root of the normalised distance")


@public
def ellipses(
    fit: ScatterFit[Array],
    *,
    columns: Sequence[Hashable] | None = None,
    level: float = 0.975,
    max_labels: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Two columns of the data, with the robust and the classical tolerance ellipse.

    Rows are flagged by their distance in all columns. So if there are more than two, a flagged row
    may lie inside the robust ellipse, which is then that of the two columns' normal distribution.

    Parameters
    ----------
    fit : ScatterFit
        One fit, not a stack.
    columns : pair, optional
        Names, or else positions. By default the first two.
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
    >>> fit = rx.s_covariance(rx.datasets.bushfire().X)
    >>> rx.plot.ellipses(fit, columns=(1, 2), ax=Figure().subplots()).get_ylabel()
    'x2'
    """
    rows = rows_of(fit, level, ScatterFit)
    dim, pair = fit._record.data.n_columns, _pair(fit, columns)
    points, radius = rows.of(fit._record.data.X)[:, pair], np.sqrt(chi2_quantile(level, 2))
    robust = _ellipse(
        to_host(fit.location)[pair],
        to_host(fit.covariance)[np.ix_(pair, pair)].astype(float),
        cutoff_of(fit, level) if dim == 2 else radius,
    )
    scaled, units = in_own_units(points)
    covariance = np.cov(scaled.T, aweights=rows.copies, ddof=0) / (1 - 1 / rows.copies.sum())
    with np.errstate(over="ignore"):
        classical = units * _ellipse(rows.mean(scaled), covariance, radius)
    across, up = (span_of(points[:, j], robust[:, j], straight=True) for j in (0, 1))
    across, up = (span.widened(classical[:, j]) for j, span in enumerate((across, up)))

    ax = new_axes(ax)
    draw_rows(ax, rows, points[:, 0], points[:, 1], (across, up), max_labels)
    ax.plot(
        *robust.T, color=BLUE, linewidth=2, label=f"{fit._record.method.title}, {percent(level)}"
    )
    draw_classical(ax, classical[:, 0], classical[:, 1], "classical", (across, up))
    names = rows.labels.column_names(dim)
    return finish(ax, names[pair[0]], names[pair[1]])


def _pair(fit: ScatterFit[Array], columns: Sequence[Hashable] | None) -> list[int]:
    dim, names = fit._record.data.n_columns, fit._record.data.labels.columns or ()
    if dim < 2:
        raise ValueError("An ellipse needs two columns, but the fit has one. Use distances.")
    if columns is None:
        return [0, 1]

    def position(column: Hashable) -> int:
        if column in names:
            return names.index(column)
        if isinstance(column, Integral) and -dim <= int(column) < dim:
            return int(column) % dim
        known = f"the columns {list(names)}" if names else f"{dim} columns without names"
        raise ValueError(f"There is no column {column!r}: the fit has {known}.")

    is_sequence = np.iterable(columns) and not isinstance(columns, str)
    pair = [position(column) for column in columns] if is_sequence else []
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"columns must be two different columns, not {columns!r}.")
    return pair


def _ellipse(centre: np.ndarray, covariance: np.ndarray, radius: float) -> np.ndarray:
    """Points at the Mahalanobis distance `radius`. A singular covariance gives a segment."""
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance[0, 1] / spread[0] / spread[1] if spread.all() else 0.0
    angles = np.linspace(0, 2 * np.pi, 241)[:, None] - [0, np.arccos(np.clip(correlation, -1, 1))]
    return centre + radius * spread * np.cos(angles)
