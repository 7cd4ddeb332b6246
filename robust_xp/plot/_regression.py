"""A regression's line, its residuals and its outlier map."""

import contextlib
from dataclasses import replace

import numpy as np

from .._backend import Array, median, public, to_host
from .._data import Labels
from .._inference.members import NoErrors
from .._results.regression import RegressionFit
from .._results.scatter import ScatterFit
from ._canvas import (
    BLUE,
    DARK,
    GREEN,
    PURPLE,
    Axes,
    Kind,
    Span,
    draw_band,
    draw_classical,
    draw_rows,
    finish,
    new_axes,
    percent,
    span_of,
)
from ._predictors import predictor_scatter, single_variable
from ._rows import WITH_RESIDUALS, Rows, WithResiduals, check_fit, cutoff_of, in_own_units, rows_of

EXACT_RESIDUAL = "Residual from the exact fit"
_BAND_LEVEL = 0.95
_SHORTEST_RUN, _MOST_RUNS = 12, 20  # of the running median: steady, yet able to follow a curve


@public
def fitted_line(
    fit: RegressionFit[Array], *, level: float = 0.975, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """The data of a regression on one variable, with the fitted curve beside least squares.

    The curve may be a line, any formula in one column such as ``y ~ bs(x, df=5)``, or columns that
    are polynomials in the first. The band joins the 95% intervals of `predict_interval`.

    Parameters
    ----------
    fit : RegressionFit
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
    >>> ax = rx.plot.fitted_line(rx.mm_regression(stars.X, stars.y), ax=Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['MM', 'least squares']
    """
    rows = rows_of(fit, level, RegressionFit)
    data, variable = fit._record.data.as_given, single_variable(fit)
    if variable is None:
        raise ValueError(
            f"fitted_line needs one predictor, or a curve in one, but the fit has "
            f"{data.n_columns}. Use residuals or outlier_map."
        )
    x, y = rows.of(variable.values), rows.of(data.y)
    weights = rows.copies if data.var_weights is None else rows.copies * rows.of(data.var_weights)
    ax = new_axes(ax)
    across, up = span_of(x, straight=True), span_of(y, straight=True)
    draw_rows(ax, rows, x, y, (across, up), max_labels)
    start, end = across.padded()
    if not variable.is_straight:  # a spline is not defined past its data
        start, end = max(start, x.min()), min(end, x.max())
    grid = np.linspace(start, end, 200)
    at_grid = variable.new_rows(grid)
    if isinstance(at_grid, dict):
        at_grid = fit._labels.design(at_grid)  # type: ignore[misc]
    plain = replace(fit, _labels=Labels())  # it takes columns, whatever the fit took
    with np.errstate(all="ignore"):
        robust = to_host(fit.intercept) + at_grid @ to_host(fit.coef)
        classical = _least_squares(rows.of(data.X), y, weights, data.fit_intercept, at_grid)
    ax.plot(
        across.near(grid), up.near(robust), color=BLUE, linewidth=2, label=fit._record.method.title
    )
    with contextlib.suppress(NoErrors):  # an exact fit, or an estimator without standard errors
        low, high = to_host(plain.predict_interval(at_grid, level=_BAND_LEVEL)).T
        if np.isfinite([low, high]).all():
            outline = across.near(np.r_[grid, grid[::-1]]), up.near(np.r_[low, high[::-1]])
            label = f"{percent(_BAND_LEVEL)} confidence band"
            ax.fill(*outline, color=BLUE, alpha=0.18, linewidth=0, zorder=1, label=label)
    draw_classical(ax, grid, classical, "least squares", (across, up))
    response = rows.labels.response
    return finish(ax, variable.name, "y" if response is None else str(response))


def _least_squares(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, intercept: bool, new: np.ndarray
) -> np.ndarray:
    """Its fitted values at the `new` rows."""
    (X, x_units), (y, y_unit), shares = in_own_units(X), in_own_units(y), weights / weights.sum()
    x_mean, y_mean = (shares @ X, shares @ y) if intercept else (0.0, 0.0)
    roots = np.sqrt(shares)
    centred, spreads = in_own_units(roots[:, None] * (X - x_mean))
    slopes = np.linalg.lstsq(centred, roots * (y - y_mean), rcond=None)[0] / spreads
    return y_unit * (y_mean + (new / x_units - x_mean) @ slopes)


@public
def residuals(
    fit: WithResiduals, *, level: float = 0.975, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """Each row's residual over the scale, with individual and simultaneous bands.

    A share `level` of clean rows lies within the individual band. The chance that all of them lie
    within the simultaneous one is `level`. An exact fit has plain residuals and no bands.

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
    >>> hbk = rx.datasets.hbk()
    >>> ax = rx.plot.residuals(rx.mm_regression(hbk.X, hbk.y), ax=Figure().subplots())
    >>> sorted(int(text.get_text()) for text in ax.texts)
    [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    """
    rows = rows_of(fit, level, *WITH_RESIDUALS)
    ax = new_axes(ax)
    across = Span(0, rows.positions[-1])
    name = _draw_residuals(ax, fit, rows, rows.positions, across, level, max_labels)
    ax.locator_params(axis="x", integer=True)
    return finish(ax, "Row", name)


@public
def residuals_vs_fitted(
    fit: WithResiduals, *, level: float = 0.975, max_labels: int = 20, ax: Axes | None = None
) -> Axes:
    """Scaled residuals against fitted values, with the bands of `residuals` and running medians.

    Medians that leave zero suggest a curve that the model lacks, and a funnel suggests unequal
    variances. Each median is that of a run of rows with neighbouring fitted values.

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
    >>> fit = rx.mm_regression(stars.X, stars.y)
    >>> rx.plot.residuals_vs_fitted(fit, ax=Figure().subplots()).get_xlabel()
    'Fitted value'
    """
    rows = rows_of(fit, level, *WITH_RESIDUALS)
    fitted, ax = rows.of(fit.fitted), new_axes(ax)
    name = _draw_residuals(ax, fit, rows, fitted, span_of(fitted), level, max_labels)
    n_runs = min(fitted.size // _SHORTEST_RUN, _MOST_RUNS)
    if n_runs >= 3 and name != EXACT_RESIDUAL and np.ptp(fitted) > 0:
        points = np.column_stack([fitted, scaled_residuals(fit, rows)[0]])
        # Cutting by value keeps the rows of one level in one run.
        cuts = np.quantile(fitted, np.arange(1, n_runs) / n_runs, method="lower")
        run = np.searchsorted(cuts, fitted)
        medians = np.array(
            [
                median(points[run == each].T[None], None, rows.copies[None, run == each])[0]
                for each in np.unique(run)
            ]
        )
        ax.plot(*medians.T, color=DARK, linewidth=1.2, label="running median")
    return finish(ax, "Fitted value", name)


def _draw_residuals(
    ax: Axes,
    fit: WithResiduals,
    rows: Rows,
    x: np.ndarray,
    across: Span,
    level: float,
    max_labels: int,
) -> str:
    """Draw the residuals and their bands against `x`, and return the name of their axis."""
    values, name = scaled_residuals(fit, rows)
    if name == EXACT_RESIDUAL:
        draw_rows(ax, rows, x, values, (across, span_of(values, [0])), max_labels)
        return name
    each, together = cutoff_of(fit, level), cutoff_of(fit, level, simultaneous=True)
    draw_rows(ax, rows, x, values, (across, span_of(values, [-together, together])), max_labels)
    draw_band(ax, [-each, each], f"{percent(level)} individual")
    draw_band(ax, [-together, together], f"{percent(level)} simultaneous", ":")
    return name


@public
def outlier_map(
    fit: RegressionFit[Array],
    *,
    scatter: ScatterFit[Array] | None = None,
    level: float = 0.975,
    max_labels: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Scaled residuals against the robust distances of the predictors.

    Vertical outliers lie outside the band and left of the vertical line. To its right are the
    leverage points: good ones inside the band, and bad ones outside. Each kind has its own marker.

    Parameters
    ----------
    fit : RegressionFit
        One fit, not a stack.
    scatter : ScatterFit, optional
        A fit to the same rows, which gives the distances. By default it is the `mcd` of the
        continuous predictors, less their robust regression on the dummies. Interactions with
        dummies are left out, and a formula's powers or splines count as their one variable.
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
    >>> hbk = rx.datasets.hbk()
    >>> ax = rx.plot.outlier_map(rx.mm_regression(hbk.X, hbk.y), ax=Figure().subplots())
    >>> ax.get_xlabel()
    'Robust distance of the predictors'
    """
    rows = rows_of(fit, level, RegressionFit)
    scatter = predictor_scatter(fit) if scatter is None else scatter
    check_fit(scatter, ScatterFit)
    if (
        scatter._record.data.X.shape[0] != fit._record.data.X.shape[0]
        or np.isnan(rows.of(scatter.distances)).any()
    ):
        raise ValueError("scatter must have a distance for each row that the regression used.")
    x, (y, name) = rows.of(scatter.distances), scaled_residuals(fit, rows)
    far = cutoff_of(scatter, level)
    large = 0.0 if name == EXACT_RESIDUAL else cutoff_of(fit, level)
    off, leverage = rows.flagged, rows.of(scatter.outliers(level)) > 0
    kinds = [
        Kind("good leverage", leverage & ~off, GREEN, "P"),
        Kind("vertical outlier", off & ~leverage, PURPLE, "s"),
        Kind("bad leverage", off & leverage),
    ]
    severity = np.maximum(x / far, np.abs(y) / (large or 1))
    rows = rows._replace(flagged=off | leverage, severity=severity)
    ax = new_axes(ax)
    spans = span_of(x, [0, far]), span_of(y, [-large, large])
    draw_rows(ax, rows, x, y, spans, max_labels, kinds)
    draw_band(ax, [-large, large], f"{percent(level)} cut-offs")
    ax.axvline(far, color=BLUE, linestyle="--", linewidth=1)
    return finish(ax, "Robust distance of the predictors", name)


def scaled_residuals(fit: WithResiduals, rows: Rows) -> tuple[np.ndarray, str]:
    values, scale = rows.of(fit._record.residuals), float(to_host(fit.scale))
    if scale == 0:
        return np.where(rows.flagged, values, 0.0), EXACT_RESIDUAL
    with np.errstate(over="ignore"):
        weighted = fit._details.var_weights is not None
        return values / scale, "Weighted residual / scale" if weighted else "Residual / scale"
