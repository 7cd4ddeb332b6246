"""Weights as users pass them, and in all that is built on fits."""

import pickle

import numpy as np
import pytest

import robust_xp as rx
from tests.helpers.catalogue import contaminated, quietly
from tests.helpers.weighted_cases import (
    COUNTS,
    FIRST,
    GROUPS,
    PRECISIONS,
    ROWS,
    TABLE,
    N,
    X,
    Y,
    close,
)

BOTH = {"var_weights": PRECISIONS, "freq_weights": COUNTS}
KINDS = pytest.mark.parametrize("kind", ["var_weights", "freq_weights"])


def both_ways(estimator, X=X, **options):
    repeated = estimator(X[ROWS], Y[ROWS], var_weights=PRECISIONS[ROWS], **options)
    return estimator(X, Y, **BOTH, **options), repeated


@KINDS
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[1, 1, -1, np.ones(N - 3)], "not negative, but is -1 in row 2"),
        (np.r_[np.nan, np.ones(N - 1)], "finite"),
        (np.r_[np.inf, np.ones(N - 1)], "finite"),
        (np.zeros(N), "zero in every row"),
        (np.ones(N - 1), "each of the 40 rows"),
        (2.0, "each of the 40 rows"),
    ],
)
def test_bad_weights_are_named(kind, weights, message):
    with pytest.raises(ValueError, match=f"{kind}.*{message}"):
        rx.mm_regression(X, Y, **{kind: weights})


def test_shares_are_never_taken_silently():
    with pytest.raises(ValueError, match="sum to 1 over 40 rows"):
        rx.mcd(X, freq_weights=np.full(N, 1 / N))
    for weight in (0.5, 1234.5):
        with pytest.warns(rx.FitWarning, match="not whole numbers"):
            rx.mm_regression(X, Y, freq_weights=np.full(N, weight))


def test_messages_name_the_users_columns():
    with pytest.raises(ValueError, match="constant in column 2, which repeats the intercept"):
        rx.mm_regression(np.c_[X, np.full(N, 3)], Y, var_weights=PRECISIONS)
    with pytest.raises(ValueError, match="same var_weights"):
        rx.m_regression(X, Y, var_weights=PRECISIONS, initial=rx.s_regression(X, Y))
    with pytest.raises(ValueError, match="those of the new rows"):
        rx.mm_regression(X, Y, **BOTH).predict_interval(X, kind="prediction")


def test_a_variance_weight_of_zero_omits_the_row_but_keeps_its_residual():
    weights, kept = PRECISIONS * (COUNTS > 0), COUNTS > 0
    fit = rx.mm_regression(X, Y, var_weights=weights)
    alone = rx.mm_regression(X[kept], Y[kept], var_weights=weights[kept])
    close(fit.conf_int(), alone.conf_int())
    close(fit.residuals, Y - alone.predict(X))
    assert not fit.outliers()[~kept].any()


@KINDS
def test_missing_values_follow_the_policy_in_rows_with_weight(kind):
    y, weights = np.where(np.arange(N) == np.argmax(COUNTS), np.nan, Y), {kind: COUNTS}
    with pytest.raises(ValueError, match="missing value"):
        rx.mm_regression(X, y, **weights)
    with pytest.warns(rx.FitWarning, match="has missing values"):
        fits = rx.mm_regression(X, np.stack([y, Y]), **weights)
    assert fits.status.tolist() == [rx.Status.NON_FINITE, rx.Status.OK]
    omitted = rx.mm_regression(X, y, nan_policy="omit", **weights)
    close(omitted.stderr, rx.mm_regression(X, Y, **{kind: COUNTS * np.isfinite(y)}).stderr)


def test_weights_broadcast_and_are_remembered():
    counts = np.stack([COUNTS, COUNTS[::-1]]).astype(float)
    fits = rx.mm_regression(X, Y, freq_weights=counts, var_weights=PRECISIONS)
    expected = rx.mm_regression(X, Y, **BOTH)
    counts[:] = 1
    close(pickle.loads(pickle.dumps(fits))[0].stderr, expected.stderr)
    assert f"counting as {COUNTS.sum()}" in str(expected.summary())


def test_huge_counts_need_no_memory():
    fit, less = (rx.mm_regression(X, Y, freq_weights=COUNTS * 10**k) for k in (9, 7))
    close(10 * fit.stderr, less.stderr, rtol=1e-4)
    close(*(quietly(rx.mcd, X, freq_weights=COUNTS * 10**k).location for k in (9, 7)))


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (rx.mm_regression, {"initial": "lts"}),
        (rx.m_regression, {"scale": "proposal2"}),
        (rx.m_regression, {"loss": "biweight", "initial": "s", "n_steps": 1}),
    ],
)
def test_starts(estimator, options):
    weighted, repeated = both_ways(estimator, **options)
    close(weighted.conf_int(), repeated.conf_int())


def test_tests_and_selection():
    wider = np.c_[X, np.random.default_rng(5).normal(size=N)]
    reduced, full = both_ways(rx.mm_regression), both_ways(rx.mm_regression, wider)
    for test in ("wald", "deviance"):
        close(*(rx.compare(*fits, test=test).pvalue for fits in zip(reduced, full, strict=True)))
    with pytest.raises(ValueError, match="scale test cannot honour freq_weights"):
        rx.compare(reduced[0], full[0], test="scale")
    assert rx.compare(reduced[1], full[1], test="scale", n_simulations=19).statistic >= 1
    close(*(rx.anova(fit).pvalue for fit in full))
    close(*(rx.select(fit).conf_int() for fit in full))
    with pytest.raises(ValueError, match="same response and weights"):
        rx.compare(rx.mm_regression(X, Y, freq_weights=COUNTS + 1), rx.mm_regression(wider, Y))


def test_the_bootstrap():
    close(*(rx.bootstrap(x, n_resamples=20_000).stderr for x in both_ways(rx.mm_regression)), 0.04)
    ones = rx.bootstrap(rx.mm_regression(X, Y, freq_weights=np.ones(N)))
    close(ones.conf_int(), rx.bootstrap(rx.mm_regression(X, Y)).conf_int())


def test_prediction_intervals_cover_at_each_precision():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=80), np.tile([0.1, 10], 40)
    y = 1 + x + rng.normal(size=(300, 80)) / np.sqrt(weights)
    fits = quietly(rx.mm_regression, x[:60], y[:, :60], var_weights=weights[:60])
    ends = fits.predict_interval(x[60:], kind="prediction", var_weights=weights[60:])
    inside = (ends[..., 0] < y[:, 60:]) & (y[:, 60:] < ends[..., 1])
    close([inside[:, ::2].mean(), inside[:, 1::2].mean()], 0.955, rtol=0.02)


@pytest.mark.parametrize("estimator", [rx.s_regression, rx.lts_regression, rx.gm_regression])
def test_monitoring(estimator):
    weighted, repeated = both_ways(
        lambda *data, **options: rx.monitor(estimator, *data, **options),
        breakdown=np.linspace(0.5, 0.05, 8),
    )
    close(weighted.fits.conf_int(), repeated.fits.conf_int())
    close(weighted.transition, repeated.transition)


@pytest.mark.parametrize(
    ("estimator", "data"), [(rx.mm_covariance, [X]), (rx.cov_regression, [X, Y])]
)
def test_monitoring_of_scatters(estimator, data):
    weighted = rx.monitor(estimator, *data, freq_weights=COUNTS, breakdown=[0.5, 0.3]).fits
    repeated = rx.monitor(estimator, *(x[ROWS] for x in data), breakdown=[0.5, 0.3]).fits
    close(weighted.weights[:, COUNTS > 0], repeated.weights[:, FIRST])


def test_scales_and_outlyingness():
    for scale in (rx.m_scale, rx.tau_scale):
        close(scale(TABLE.T, freq_weights=COUNTS), scale(TABLE[ROWS].T))
        close(scale(Y, freq_weights=np.full(N, 1e-6)), scale(Y))
    weighted = rx.outlyingness(X, X, freq_weights=COUNTS, directions="sphere")
    close(weighted, rx.outlyingness(X[ROWS], X, directions="sphere"))


@pytest.mark.parametrize("n_columns", [5, 20, 100])
def test_components_and_wide_data(n_columns):
    table = np.random.default_rng(0).normal(size=(N, n_columns)) / np.arange(1, n_columns + 1)
    table[:5, -2:] += 10
    fit, repeated = rx.pca(table, 2, freq_weights=COUNTS), rx.pca(table[ROWS], 2)
    close(fit.components, repeated.components)
    close(fit.explained_variance, repeated.explained_variance)
    close(fit.cutoffs(simultaneous=True), repeated.cutoffs(simultaneous=True))
    if n_columns < N / 2:  # beyond, OGK's axes outside the rows' span are arbitrary
        fit, repeated = rx.ogk(table, freq_weights=COUNTS), rx.ogk(table[ROWS])
        close(fit.covariance, repeated.covariance)
        close(fit._remoteness()[COUNTS > 0], repeated._remoteness()[FIRST])


def test_a_heavy_clump_is_suspect_as_its_copies_are():
    table = np.r_[np.random.default_rng(0).normal(size=(150, 10)), np.full((1, 10), 2.0)]
    with pytest.warns(rx.FitWarning, match="rx.covariance"):
        rx.mcd(table, freq_weights=np.r_[np.ones(150), 50])


def test_a_series_has_a_weight_for_each_value():
    fit = rx.autoregression(Y[::-1], 1, **BOTH)
    weights = {name: x[1:] for name, x in BOTH.items()}
    close(fit.params, rx.mm_regression(Y[::-1][:-1], Y[::-1][1:], **weights).params)


def test_groups_and_windows():
    y, first = np.where(COUNTS > 0, Y, np.nan), GROUPS < 5
    groups = rx.by_group(rx.mm_regression, X, y, groups=first, **BOTH)
    windows = rx.rolling(rx.mm_regression, X, y, window=30, step=10, **BOTH)
    for fit, rows in [
        (groups[True], first),
        (groups.fits[1], first),
        (windows.fits[1], np.s_[10:]),
    ]:
        alone = rx.mm_regression(X[rows], y[rows], **{k: x[rows] for k, x in BOTH.items()})
        close(fit.stderr, alone.stderr)


def test_formulas_take_columns_and_ignore_rows_without_weight():
    pd = pytest.importorskip("pandas")
    pytest.importorskip("formulaic")
    table = pd.DataFrame({"y": Y, "a": X[:, 0], "b": X[:, 1], "w": PRECISIONS, "f": COUNTS})
    table["g"] = np.where(COUNTS == 0, "unseen", np.where(GROUPS < 6, "x", "y"))
    table.loc[np.argmin(COUNTS), "a"] = np.nan
    fit = rx.formula("y ~ .", table, var_weights="w", freq_weights="f")
    repeated = rx.formula("y ~ a + b + g", table.iloc[ROWS], var_weights="w")
    assert fit.names == repeated.names
    new = table[COUNTS > 0]
    close(*(x.predict_interval(new, kind="prediction", var_weights="w") for x in (fit, repeated)))
    with pytest.raises(ValueError, match="different indexes"):
        rx.mcd(table[["y", "b"]], freq_weights=table.f[::-1])


def test_plots_draw_the_curves_of_repeated_rows():
    figures = pytest.importorskip("matplotlib.figure")
    lines = both_ways(rx.mm_regression, X[:, :1])
    scatters = rx.mcd(X, freq_weights=COUNTS), rx.mcd(X[ROWS])
    for name, fits in [
        *((name, lines) for name in ("fitted_line", "residual_density", "outlier_map")),
        ("ellipses", scatters),
    ]:
        axes = [getattr(rx.plot, name)(fit, ax=figures.Figure().subplots()) for fit in fits]
        for ours, theirs in zip(*(ax.lines for ax in axes), strict=True):
            ours, theirs = ours.get_xydata(), theirs.get_xydata()
            close(ours[np.isfinite(ours + theirs)], theirs[np.isfinite(ours + theirs)])
    for plot, fit in [
        (rx.plot.residuals_vs_fitted, lines[0]),
        (rx.plot.normal_qq, lines[0]),
        (rx.plot.f_qq, scatters[0]),
        (rx.plot.distance_distance, scatters[0]),
    ]:
        ax = plot(fit, ax=figures.Figure().subplots())
        assert sum(len(points.get_offsets()) for points in ax.collections) > N / 2


@pytest.mark.slow
def test_jax_traces_the_weights():
    jax = pytest.importorskip("jax")

    def errors(var_weights, freq_weights):
        fit = rx.lad_regression(X, Y, var_weights=var_weights, freq_weights=freq_weights)
        return fit.conf_int(kind="iid")

    compiled = jax.jit(errors)
    close(compiled(PRECISIONS, COUNTS), errors(PRECISIONS, COUNTS), rtol=1e-3)
    assert np.isnan(compiled(PRECISIONS, COUNTS - 1)).all()


@pytest.mark.parametrize("library", ["torch", "array_api_strict"])
def test_other_libraries(library):
    xp, table = pytest.importorskip(library), contaminated((N, 3), seed=3)
    fit = rx.mm_regression(xp.asarray(table[:, :2]), xp.asarray(table[:, 2]), **BOTH)
    close(np.from_dlpack(fit.stderr), rx.mm_regression(X, Y, **BOTH).stderr)
    scatter = rx.mcd(xp.asarray(table), freq_weights=COUNTS)
    close(np.from_dlpack(scatter.f_ratios), rx.mcd(table, freq_weights=COUNTS).f_ratios)
