"""Croux, Van Aelst and Dehon's (2003) four diagnostic panels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from .._backend import Array, public, to_host
from .._results.regression import RegressionFit
from .._util.extras import require
from ._canvas import (
    BLUE,
    DARK,
    VERMILION,
    Axes,
    draw_band,
    draw_diagonal,
    draw_index_plot,
    draw_rows,
    finish,
    key_note,
    new_axes,
    percent,
    span_of,
)
from ._predictors import NoDistancesError
from ._regression import scaled_residuals
from ._rows import WITH_RESIDUALS, Rows, WithResiduals, rows_of
from ._scatter import distances

_CENTRAL = 3.0  # in scales: the density leaves out what lies beyond
_GRID = np.linspace(-_CENTRAL, _CENTRAL, 601)


@public
def diagnostics(
    fit: RegressionFit[Array],
    *,
    level: float = 0.975,
    max_labels: int = 20,
    ax: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Four panels: `studentized_residuals`, `distances`, `residual_density` and `normal_qq`.

    Parameters
    ----------
    fit : RegressionFit
        One fit, not a stack.
    level : float
        Rows are flagged as by ``fit.outliers(level)``.
    max_labels : int
        The most flagged rows to label, farthest first, by their index or else their position.
    ax : four matplotlib.axes.Axes, optional
        Where to draw, in any arrangement; by default on a new figure. They are returned as an
        array.

    References
    ----------
    Croux, C., Van Aelst, S. and Dehon, C. (2003). Bounded influence regression using high breakdown
    scatter matrices. *Annals of the Institute of Statistical Mathematics* 55, 265-285, Figure 1.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> hbk = rx.datasets.hbk()
    >>> rx.plot.diagnostics(rx.cov_regression(hbk.X, hbk.y), ax=Figure().subplots(2, 2)).shape
    (2, 2)
    """
    rows_of(fit, level, RegressionFit)
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(2, 2, figsize=(9, 7), layout="constrained")[1]
    axes = np.asarray(ax, dtype=object)
    if axes.size != 4:
        raise ValueError(f"ax must be four axes, as from plt.subplots(2, 2), not {axes.size}.")
    first, second, third, fourth = map(new_axes, axes.flat)
    options: dict[str, Any] = {"level": level, "max_labels": max_labels}
    studentized_residuals(fit, ax=first, **options)
    try:
        distances(fit, ax=second, **options)
    except NoDistancesError:
        _note(second, "The predictors have\nno robust distances.")
    residual_density(fit, ax=third)
    normal_qq(fit, ax=fourth, **options)
    return axes


@public
def studentized_residuals(
    fit: RegressionFit[Array], *, level: float = 0.975, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """Each row's studentized residual. Those outside the normal band at `level` are flagged.

    Parameters
    ----------
    fit : RegressionFit
        One fit, not a stack.
    level : float
        The share of normal residuals that lie within the band.
    max_labels : int
        The most flagged rows to label, farthest first, by their index or else their position.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> hbk = rx.datasets.hbk()
    >>> fit = rx.cov_regression(hbk.X, hbk.y)
    >>> len(rx.plot.studentized_residuals(fit, ax=Figure().subplots()).texts)
    10
    """
    rows = rows_of(fit, level, RegressionFit)
    values, bound = rows.of(fit.studentized_residuals), special.ndtri((1 + level) / 2)
    rows = rows._replace(flagged=np.abs(values) > bound, severity=np.abs(values))
    ax = new_axes(ax)
    draw_index_plot(ax, rows, values, [-bound, bound], max_labels)
    draw_band(ax, [-bound, bound], f"{percent(level)} normal band")
    return finish(ax, "Row", "Studentized residual")


@public
def residual_density(fit: WithResiduals, *, ax: Axes | None = None) -> Axes:
    """The density of the residuals within three scales, and its symmetric unimodal version.

    The two are close if the errors are symmetric and unimodal, as the estimators assume. The kernel
    is Gaussian, and likelihood cross-validation chooses its bandwidth.

    Parameters
    ----------
    fit : RegressionFit or FixedEffectsFit
        One fit, not a stack.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> stars = rx.datasets.stars()
    >>> ax = rx.plot.residual_density(rx.mm_regression(stars.X, stars.y), ax=Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['kernel estimate', 'symmetric, unimodal']
    """
    from scipy.optimize import isotonic_regression

    rows, values = _central(fit, rows_of(fit, 0.975, *WITH_RESIDUALS))
    ax = new_axes(ax)
    if values.size < 2:
        return _note(ax, "The residuals have no spread,\nand so no density.")
    density, middle = _kernel_density(values, rows.copies), _GRID.size // 2
    half = isotonic_regression((density + density[::-1])[middle:] / 2, increasing=False).x
    ax.plot(_GRID, density, color=BLUE, label="kernel estimate")
    ax.plot(_GRID, np.r_[half[:0:-1], half], "--", color=VERMILION, label="symmetric, unimodal")
    ax.set_ylim(0, 1.3 * density.max())
    _key_left_out(ax, fit, values)
    return finish(ax, "Residual / scale", "Density")


def _kernel_density(values: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """The estimate on the grid. Values are binned there, so a million cost no more than a few."""
    step = _GRID[1] - _GRID[0]
    counts = np.bincount(np.rint((values + _CENTRAL) / step).astype(int), copies, _GRID.size)
    lags = step * np.arange(1 - _GRID.size, _GRID.size)

    def sums(bandwidth: float) -> tuple[np.ndarray, float]:
        kernel = np.exp(-((lags / bandwidth) ** 2) / 2) / (bandwidth * np.sqrt(2 * np.pi))
        return np.convolve(kernel, counts, "valid"), kernel.max()

    def left_out_likelihood(bandwidth: float) -> float:
        total, own = sums(bandwidth)
        return counts @ np.log(np.maximum(total - own, 1e-12))

    # Bounded below, since tied residuals would drive the bandwidth to 0.
    bandwidths = np.geomspace(0.25, 3, 30) * copies.sum() ** -0.2
    return sums(max(bandwidths, key=left_out_likelihood))[0] / copies.sum()


@public
def normal_qq(
    fit: WithResiduals, *, level: float = 0.975, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """All residuals over the scale, against normal quantiles.

    Normal errors follow the diagonal, and heavy tails leave it at both ends. Gross outliers take up
    ranks, and so also steepen the rest.

    Parameters
    ----------
    fit : RegressionFit or FixedEffectsFit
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
    >>> stars = rx.datasets.stars()
    >>> rx.plot.normal_qq(rx.mm_regression(stars.X, stars.y), ax=Figure().subplots()).get_xlabel()
    'Normal quantile'
    """
    rows, ax = rows_of(fit, level, *WITH_RESIDUALS), new_axes(ax)
    if to_host(fit.scale) == 0:
        return _note(ax, "The residuals have no spread,\nand so no quantiles.")
    values = scaled_residuals(fit, rows)[0]
    shares = (rows.midranks(values) - 0.5) / rows.copies.sum()
    expected = special.ndtri(shares)
    spans = span_of(expected), span_of(values, [expected.min(), expected.max()])
    draw_rows(ax, rows, expected, values, spans, max_labels)
    draw_diagonal(ax)
    return finish(ax, "Normal quantile", "Residual / scale")


def _central(fit: WithResiduals, rows: Rows) -> tuple[Rows, np.ndarray]:
    values = scaled_residuals(fit, rows)[0]
    central = (np.abs(values) <= _CENTRAL) & (to_host(fit.scale) > 0)
    return rows.where(central), values[central]


def _key_left_out(ax: Axes, fit: WithResiduals, shown: np.ndarray) -> None:
    if count := np.count_nonzero(to_host(fit._record.used)) - shown.size:
        key_note(ax, f"{count:,} beyond {_CENTRAL:g} scales left out")


def _note(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=DARK)
    return ax
