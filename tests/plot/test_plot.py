import io
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import robust_xp as rx
from robust_xp._backend import tree_map

matplotlib = pytest.importorskip("matplotlib")
Figure = pytest.importorskip("matplotlib.figure").Figure

STARS, HBK = rx.datasets.stars(), rx.datasets.hbk()
FOR_REGRESSION = [
    "fitted_line",
    "residuals",
    "residuals_vs_fitted",
    "outlier_map",
    "studentized_residuals",
    "distances",
    "residual_density",
    "normal_qq",
]
FOR_SCATTER = ["distances", "distance_distance", "f_qq", "ellipses"]


def draw(name, *args, **options):
    ax = Figure().subplots()
    assert getattr(rx.plot, name)(*args, ax=ax, **options) is ax
    return ax


def points(ax):
    """All markers, sorted by x and then y."""
    return ordered(np.concatenate([c.get_offsets() for c in ax.collections]))


def ordered(xy):
    xy = np.asarray(xy)
    return xy[np.lexsort(xy.round(9).T[::-1])]


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label().startswith(label))
    return found.get_xydata()


def labels(ax):
    return sorted(text.get_text() for text in ax.texts)


def label_boxes(ax):
    ax.figure.draw_without_rendering()
    return [matplotlib.text.Text.get_window_extent(t) for t in ax.texts if t.get_visible()]


def test_fitted_line():
    fit = rx.mm_regression(STARS.X, STARS.y)
    ax = draw("fitted_line", fit)
    assert_allclose(points(ax), ordered(np.column_stack([STARS.X, STARS.y])))
    x, y = line(ax, "MM").T
    assert_allclose(y, fit.predict(x))
    x, y = line(ax, "least squares").T
    assert_allclose(y, np.polyval(np.polyfit(STARS.X[:, 0], STARS.y, 1), x))
    assert labels(ax) == ["10", "19", "29", "33"]


def test_fitted_line_through_the_origin():
    ax = draw("fitted_line", rx.mm_regression(STARS.X, STARS.y, fit_intercept=False))
    x, y = line(ax, "least squares").T
    assert_allclose(y, x * np.linalg.lstsq(STARS.X, STARS.y)[0])


def test_the_bands_are_those_of_outliers():
    rng = np.random.default_rng(0)
    fit = rx.mm_regression(rng.normal(size=300), rng.standard_t(3, size=300))
    ax = draw("residuals", fit, level=0.9)
    sizes = np.abs(points(ax)[:, 1])
    for label, simultaneous in (("90% individual", False), ("90% simultaneous", True)):
        assert_array_equal(sizes > -line(ax, label)[0, 1], fit.outliers(0.9, simultaneous))


def test_outlier_map_separates_good_and_bad_leverage_and_ignores_dummies():
    dummy = np.arange(75) >= 60
    X = np.column_stack([HBK.X + 50 * dummy[:, None], dummy])
    ax = draw("outlier_map", rx.mm_regression(X, HBK.y))
    at = {int(text.get_text()): text.xy for text in ax.texts}
    assert sorted(at) == list(range(14))
    assert_allclose([at[row][0] for row in range(14)], rx.mcd(HBK.X).distances[:14], rtol=0.25)
    assert [abs(at[row][1]) > 2.5 for row in range(14)] == [True] * 10 + [False] * 4


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("terms", ["x * g", "x + I(x**2) + g", "bs(x, df=4) + g", None])
def test_levels_and_curves_are_no_leverage(terms):
    rng = np.random.default_rng(0)
    g = np.arange(200) < 118
    frame = pd.DataFrame({"x": rng.normal(size=200) + 6 * g, "g": g, "y": rng.normal(size=200)})
    if terms is None:
        fit = rx.mm_regression(np.c_[frame.x, g, frame.x * g], frame.y)
    else:
        fit = rx.formula(f"y ~ {terms}", frame)
    counts = [
        int(x[x.index("(") + 1 : -1]) for x in key(draw("outlier_map", fit)) if "leverage" in x
    ]
    assert sum(counts) < 14


@pytest.mark.parametrize("terms", ["poly(x, 3)", "bs(x, df=5)", "log(x)", None])
def test_fitted_line_draws_a_curve_and_its_band(terms):
    x = np.linspace(1, 6, 80)
    frame = pd.DataFrame({"x": x, "y": np.sin(x) + np.random.default_rng(0).normal(0, 0.5, 80)})
    fit = rx.formula(f"y ~ {terms}", frame) if terms else rx.mm_regression(np.c_[x, x**2], frame.y)
    ax = draw("fitted_line", fit)
    assert_allclose(points(ax), ordered(frame))
    grid, curve = line(ax, "MM").T
    new = pd.DataFrame({"x": grid}) if terms else np.c_[grid, grid**2]
    assert_allclose(curve, fit.predict(new), atol=1e-9)
    (band,) = (patch.get_xy() for patch in ax.patches if "band" in patch.get_label())
    assert_allclose(band[:200, 1], fit.predict_interval(new)[:, 0], atol=1e-9)


def test_each_kind_of_outlier_has_its_own_marker():
    y = HBK.y + 20 * (np.arange(75) == 40)
    ax = draw("outlier_map", rx.mm_regression(HBK.X, y))
    assert {"good leverage (4)", "vertical outlier (1)", "bad leverage (10)"} <= set(key(ax))
    assert len({c.get_paths()[0].vertices.tobytes() for c in ax.collections}) == 4
    assert len({c.get_facecolor().tobytes() for c in ax.collections}) == 4


def test_residuals_vs_fitted_shows_a_missing_curve():
    rng = np.random.default_rng(4)
    x = rng.uniform(-2, 2, 600)
    fit = rx.mm_regression(x, 5 * x + x**2 + 0.3 * rng.normal(size=600))
    ax = draw("residuals_vs_fitted", fit)
    assert_allclose(points(ax), ordered(np.c_[fit.fitted, fit.residuals / fit.scale]))
    fitted, median = line(ax, "running median").T
    x = (fitted - fit.intercept) / fit.coef[0]
    assert_allclose(median * fit.scale, 5 * x + x**2 - fitted, atol=0.25)


@pytest.mark.parametrize("name", ["residuals", "residuals_vs_fitted", "outlier_map"])
def test_far_residuals_are_drawn_at_their_size(name):
    x, y = hard_data("plain")
    y[:3] += [300, -5000, 1e6]
    fit = rx.mm_regression(x, y)
    ax = pickle.loads(pickle.dumps(draw(name, fit)))
    assert_allclose(np.sort(points(ax)[:, 1]), np.sort(fit.residuals / fit.scale))
    assert "logarithmic scale" in key(ax)
    assert ax.get_yticks().max() >= 1e4
    heights = (ax.transScale + ax.transLimits).transform([[1, -2], [1, 2]])[:, 1]
    assert np.ptp(heights) > 0.12


def test_the_key_gives_what_is_not_drawn_to_scale():
    x, y = hard_data("plain")
    y[:2] = 3000, 5000
    fit = rx.mm_regression(x, y)
    ax = draw("fitted_line", fit)
    assert "off the scale: 3,000 to 5,000" in key(ax)
    assert ax.get_yticks().max() < points(ax)[:, 1].max()
    assert "3 beyond 3 scales left out" in key(draw("residual_density", fit))


def test_labels_avoid_the_key_and_those_of_an_earlier_plot():
    frame = pd.DataFrame(HBK.X, index=[f"WM{i}" for i in range(75)])
    fit = rx.mm_regression(frame, HBK.y)
    ax = rx.plot.outlier_map(fit, ax=draw("outlier_map", fit))
    boxes = [*label_boxes(ax), ax.get_legend().get_window_extent()]
    assert len(boxes) > 14
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_diagnostics():
    fit = rx.cov_regression(HBK.X, HBK.y)
    axes = Figure().subplots(1, 4)
    assert list(rx.plot.diagnostics(fit, ax=axes)) == list(axes)
    assert_allclose(points(axes[0])[:, 1], fit.studentized_residuals)
    assert_allclose(points(axes[1])[:, 1], fit.initial.distances)
    assert_allclose(line(axes[1], "no weight")[0, 1], rx.tuning_constant(dim=4, breakdown=0.5))
    x, y = points(axes[3]).T
    assert_allclose(y, np.sort(fit.residuals / fit.scale))
    assert_allclose(x, stats.norm.ppf((np.arange(75) + 0.5) / 75), atol=1e-15)


def test_diagnostics_with_only_dummies():
    rng = np.random.default_rng(1)
    fit = rx.mm_regression(np.arange(40) % 2, rng.normal(size=40))
    assert "no robust distances" in labels(rx.plot.diagnostics(fit, ax=Figure().subplots(4))[1])[0]
    with pytest.raises(ValueError, match="no robust distances"):
        draw("outlier_map", fit)


def test_the_density_is_the_cross_validated_kernel_estimate():
    fit = rx.mm_regression(HBK.X, HBK.y)
    ax = draw("residual_density", fit)
    u = fit.residuals[10:] / fit.scale
    widths = np.linspace(0.1, 1, 91)
    kernels = stats.norm.pdf(u[:, None] - u, scale=widths[:, None, None]) * (1 - np.eye(65))
    width = widths[np.log(kernels.sum(axis=-1)).sum(axis=-1).argmax()]
    x, density = line(ax, "kernel").T
    assert_allclose(density, stats.norm.pdf(x[:, None], u, width).mean(axis=1), atol=0.01)
    unimodal = line(ax, "symmetric")[:, 1]
    assert_allclose(unimodal, unimodal[::-1])
    assert np.all(np.diff(unimodal[x >= 0]) <= 0)
    assert_allclose(unimodal.sum(), density.sum(), rtol=1e-3)


def test_distance_plots():
    X = rx.datasets.bushfire().X
    fit = rx.s_covariance(X)
    centred = X - X.mean(axis=0)
    classical = np.sqrt(np.sum(centred @ np.linalg.inv(np.cov(X.T)) * centred, axis=1))
    assert_allclose(
        points(draw("distance_distance", fit)), ordered(np.c_[classical, fit.distances])
    )
    x, y = points(draw("f_qq", fit)).T
    assert_allclose(x**2, stats.f(5, 33).ppf(np.arange(1, 39) / 39))
    assert_allclose((y / x) ** 2, fit.f_ratios[np.argsort(fit.distances)])


def test_ellipses():
    frame = pd.DataFrame(HBK.X, columns=["a", "b", "c"])
    fit = rx.mcd(frame)
    ax = draw("ellipses", fit, columns=("c", 0), level=0.9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    pair = [2, 0]
    for label, centre, covariance in [
        ("reweighted MCD", fit.location, fit.covariance),
        ("classical", HBK.X.mean(axis=0), np.cov(HBK.X.T)),
    ]:
        outline = line(ax, label) - centre[pair]
        squares = np.sum(outline @ np.linalg.inv(covariance[np.ix_(pair, pair)]) * outline, axis=1)
        assert_allclose(squares, stats.chi2(2).ppf(0.9))


def test_in_two_columns_the_ellipse_holds_the_unflagged_rows():
    Z = np.column_stack([STARS.X, STARS.y])
    fit = rx.s_covariance(Z)
    outline = matplotlib.path.Path(line(draw("ellipses", fit), "S,"))
    assert_array_equal(outline.contains_points(Z), ~fit.outliers())


def test_monitoring():
    y = np.stack([-STARS.y, STARS.y])
    path = rx.monitor(rx.s_regression, STARS.X, y, breakdown=[0.1, 0.5, 0.3])
    ax = draw("monitoring", path, member=1)
    assert ax.xaxis_inverted()
    assert {"10", "19", "29", "33"} <= set(labels(ax))
    assert_allclose(line(ax, "transition")[0, 0], 0.2)
    paths = [each.get_xydata() for each in ax.lines if np.isnan(each.get_xydata()).any()]
    drawn = np.concatenate(paths).reshape(47, 4, 2)[:, :3]
    assert_allclose(drawn[0, :, 0], [0.5, 0.3, 0.1])
    scaled = (path.fits.residuals / path.fits.scale[..., None])[[1, 2, 0], 1]
    assert_allclose(ordered(drawn[..., 1]), ordered(scaled.T))
    with pytest.raises(ValueError, match="Give member"):
        draw("monitoring", path)


def test_loss_curves_and_efficiency():
    u, weight = line(draw("loss_curves", "biweight", curve="weight", breakdown=0.5), "biweight").T
    assert_allclose(weight, np.clip(1 - (u / 1.547645) ** 2, 0, None) ** 2, atol=1e-5)
    u, psi = line(draw("loss_curves", "huber", curve="psi"), "huber").T
    assert_allclose(psi, np.minimum(u, 1.345), atol=1e-3)
    assert line(draw("loss_curves", "rocke", dim=10, breakdown=0.5), "rocke")[-1, 1] == 1
    ax = draw("efficiency", dim=[2, 10], measure="shape_efficiency")
    ends = [each.get_xydata()[-1] for each in ax.lines]
    assert_allclose(ends, [[0.5, 0.3765], [0.5, 0.9148]], atol=1e-4)


def hard_data(case):
    rng = np.random.default_rng(2)
    x = rng.normal(size=40)
    y = 3 * x + 1 + rng.normal(size=40) * (case not in ("exact", "point"))
    y[:3] += 20
    if case == "point":
        x[10:], y[10:] = 1, 2
    if case == "omitted":
        x[[3, 39]] = np.nan
    if case == "huge":
        y[0], x[1] = 1e300, -1e300
    return x, y * (1e-12 if case == "tiny" else 1)


@pytest.mark.parametrize("case", ["exact", "point", "omitted", "huge", "tiny"])
def test_hard_inputs_keep_every_row_in_view(case):
    x, y = hard_data(case)
    Z = np.column_stack([x, y])
    with warnings.catch_warnings(action="ignore", category=rx.FitWarning):
        regression = rx.mm_regression(x, y, nan_policy="omit")
        scatter = rx.s_covariance(Z, nan_policy="omit")
        path = rx.monitor(rx.s_regression, x, y, nan_policy="omit", breakdown=[0.5, 0.2, 0.02])
    jobs = [(name, regression) for name in FOR_REGRESSION] + [(n, scatter) for n in FOR_SCATTER]
    for name, fit in jobs:
        if case == "point" and fit is regression and name in ("outlier_map", "distances"):
            continue  # x is then a discrete column
        ax = draw(name, fit)
        if name not in ("residual_density", "normal_qq"):
            drawn = (ax.transScale + ax.transLimits).transform(points(ax))
            assert len(drawn) == np.isfinite(x).sum(), name
            assert np.all((drawn > 0) & (drawn < 1)), name
            assert labels(ax) or (name == "distances" and fit is regression), name
    ax = draw("monitoring", path)
    assert {"0", "1", "2"} <= set(labels(ax))
    assert np.isfinite(ax.get_ylim()).all()


def test_a_huge_outlier_does_not_flatten_the_rest():
    ax = draw("fitted_line", rx.mm_regression(*hard_data("huge")))
    assert np.abs([ax.get_xlim(), ax.get_ylim()]).max() < 40
    assert labels(ax)[:3] == ["0", "1", "2"]
    assert ax.lines[-1].get_label() == "least squares (off the scale)"
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_hundreds_of_outliers_get_a_few_labels_that_do_not_overlap():
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(2, 3000))
    y[:600] += 12
    fit = rx.mm_regression(x, y)
    ax = draw("fitted_line", fit)
    for size in [(6.4, 4.8), (3, 2.5)]:
        ax.figure.set_size_inches(size)
        boxes = label_boxes(ax)
        assert 5 <= len(boxes) <= 20
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert labels(pickle.loads(pickle.dumps(ax))) == labels(ax)
    assert str(fit.residuals.argmax()) in labels(ax)
    assert not labels(draw("fitted_line", fit, max_labels=0))


def test_names_stay_text():
    index = [rf"$\bad{{{i}}}$" for i in range(47)]
    frame = pd.DataFrame({r"$\x$": STARS.X[:, 0], r"$\y_$": STARS.y}, index=index)
    fit = rx.mm_regression(frame.iloc[:, :1], frame.iloc[:, 1])
    ax = draw("fitted_line", fit)
    assert (ax.get_xlabel(), ax.get_ylabel()) == tuple(frame.columns)
    assert labels(ax) == [index[row] for row in (10, 19, 29, 33)]
    ax.figure.draw_without_rendering()  # mathtext would raise here
    with matplotlib.rc_context({"text.usetex": True}):
        ax = draw("ellipses", rx.mcd(frame))
    assert not any(text.get_usetex() for text in (*ax.texts, ax.xaxis.label, ax.yaxis.label))


def test_a_second_plot_keeps_the_first_in_view():
    ax = draw("fitted_line", rx.mm_regression(STARS.X, STARS.y))
    rx.plot.fitted_line(rx.mm_regression(STARS.X + 10, STARS.y), ax=ax)
    assert ax.get_xlim()[0] < STARS.X.min() < STARS.X.max() + 10 < ax.get_xlim()[1]


def test_a_new_figure_and_no_change_of_settings():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    before = dict(matplotlib.rcParams)
    fit = rx.lts_regression(STARS.X, STARS.y)
    figures = rx.plot.residuals(fit).figure, rx.plot.diagnostics(fit)[1, 1].figure
    assert [len(figure.axes) for figure in figures] == [1, 4]
    assert dict(matplotlib.rcParams) == before
    for figure in figures:
        pyplot.close(figure)


@pytest.mark.slow
def test_backends(backend):
    Z = np.column_stack([STARS.X, STARS.y])
    path = rx.monitor(rx.s_covariance, Z, breakdown=[0.5, 0.1])
    jobs = [(name, rx.mm_regression(STARS.X, STARS.y)) for name in FOR_REGRESSION]
    jobs += [(name, path.fits[0]) for name in FOR_SCATTER] + [("monitoring", path)]
    for name, fit in jobs:
        ax, expected = draw(name, tree_map(backend.array, fit)), draw(name, fit)
        assert labels(ax) == labels(expected)
        assert_allclose(ax.get_ylim(), expected.get_ylim())


def test_bad_calls():
    fit, scatter = rx.mm_regression(HBK.X, HBK.y), rx.mcd(HBK.X)
    with pytest.warns(rx.FitWarning):
        stack = rx.mm_regression(HBK.X, [HBK.y, np.nan * HBK.y])
    for name, argument, options, error, message in [
        ("residuals", stack, {}, ValueError, r"stack of shape \(2,\).*fit\[0\]"),
        ("residuals", stack[1], {}, ValueError, "NON_FINITE"),
        ("residuals", scatter, {}, TypeError, "needs a RegressionFit"),
        ("residuals", fit, {"level": 95}, ValueError, "level"),
        ("residuals", fit, {"max_labels": -1}, ValueError, "max_labels"),
        ("fitted_line", fit, {}, ValueError, "one predictor"),
        ("diagnostics", fit, {}, ValueError, "four axes"),
        ("outlier_map", fit, {"scatter": rx.mcd(HBK.X[1:])}, ValueError, "each row"),
        ("ellipses", scatter, {"columns": (0, 3)}, ValueError, "no column 3"),
        ("ellipses", scatter, {"columns": (1, -2)}, ValueError, "two different"),
        ("ellipses", rx.mcd(HBK.y), {}, ValueError, "two columns"),
        ("monitoring", fit, {}, TypeError, "rx.monitor"),
        ("loss_curves", "biweight", {"curve": "chi"}, ValueError, "curve"),
        ("loss_curves", [], {}, ValueError, "empty"),
    ]:
        with pytest.raises(error, match=message):
            draw(name, argument, **options)
    with pytest.raises(TypeError, match="one Matplotlib Axes"):
        rx.plot.residuals(fit, ax=Figure())


def test_without_matplotlib_the_error_names_the_extra():
    code = "import sys, robust_xp as rx; sys.modules['matplotlib'] = None; rx.plot.efficiency()"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "the 'plot' extra" in result.stderr.splitlines()[-1]
