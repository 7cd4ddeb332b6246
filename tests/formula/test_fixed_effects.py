"""Formulas with a bar, against dummies, least squares and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest

import robust_xp as rx
from robust_xp._backend.factors import Factor
from robust_xp._estimators.panel._shared import layout
from robust_xp._estimators.panel._shared.projection import at_rows, project
from tests.helpers.catalogue import quietly

pytest.importorskip("matplotlib.figure")  # which hides the warnings of an old one's import
MODEL, SLOPES = "y ~ x + z | firm + year", np.array([2.0, -1.0])


def panel(n_firms=30, n_years=6, seed=0, year_effect=1.0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(n_firms * n_years), n_years)
    a = 5 * rng.normal(size=n_firms)[firm]
    x, z, e = rng.normal(size=(3, len(firm))) + np.array([a, year, np.zeros_like(a)])
    y = 2 * x - z + 3 * a + year_effect * year**2 + e
    return pd.DataFrame({"y": y, "x": x, "z": z, "firm": firm, "year": year, "a": a, "e": e})


TABLE = panel()


@pytest.fixture(scope="module")
def fit():
    return rx.formula(MODEL, TABLE)


def dummies(codes):
    return np.hstack([np.eye(x.max() + 1)[x] for x in codes])


def test_sums_and_medians_by_level():
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat(np.arange(6), [3, 1, 9, 5, 1, 7]))
    x = rng.normal(size=(2, len(codes)))
    factor, by_level = Factor.of(codes, x), pd.DataFrame(x.T).groupby(codes)
    np.testing.assert_allclose(factor.sums(x), by_level.sum().T)
    np.testing.assert_allclose(factor.gathered_sums(x), by_level.sum().T)
    np.testing.assert_allclose(factor.medians(x), by_level.median().T)


def test_projection_and_rank_are_those_of_the_dummies():
    rng = np.random.default_rng(1)
    first = np.arange(120) // 4
    codes = np.stack([first, rng.integers(4, size=120) + 4 * (first > 14), first // 10])
    x, weights, Z = rng.normal(size=(2, 120)), rng.random(120), dummies(codes)
    factors = tuple(Factor.of(levels, x) for levels in codes)
    found = project(factors, x, weights, 1e-12)
    roots = np.sqrt(weights)[:, None]
    expected = x.T - Z @ np.linalg.lstsq(roots * Z, roots * x.T)[0]
    np.testing.assert_allclose(found.residuals, expected.T, atol=1e-9)
    np.testing.assert_allclose(x - at_rows(factors, found.effects), expected.T, atol=1e-9)
    assert layout.rank_of(codes) == np.linalg.matrix_rank(Z) == 36


@pytest.mark.parametrize("weighted", [False, True])
def test_agrees_with_dummies(weighted):
    table = TABLE.drop(index=[3, 20, 21, 77]).assign(w=lambda t: 1e-30 * (1 + t.firm % 3))
    table.loc[table.index % 17 == 0, "x"] += 10
    options = {"var_weights": "w"} if weighted else {}
    fit = rx.formula(MODEL, table, **options)
    full = quietly(rx.formula, "y ~ x + z + C(firm) + C(year) - 1", table, **options)
    assert fit.names == ["x", "z"]
    np.testing.assert_allclose(fit.params, full.params[:2], atol=0.01)
    np.testing.assert_allclose(fit.stderr, full.stderr[:2], rtol=0.15)
    np.testing.assert_allclose(fit.scale, full.scale, rtol=0.1)
    np.testing.assert_allclose(fit.fixed_effects["year"], [0, *full.params[-5:]], atol=0.05)
    assert fit.outliers()[table.index % 17 == 0].all()


def test_solves_the_estimating_equations(fit):
    c = rx.tuning_constant("biweight", efficiency=0.95)
    u = fit.residuals / fit.scale
    weights = np.clip(1 - (u / c) ** 2, 0, None) ** 2
    np.testing.assert_allclose(fit.weights, weights, atol=1e-9)
    design = np.column_stack([TABLE.x, TABLE.z, dummies([TABLE.firm, TABLE.year])])
    step = np.linalg.lstsq(np.sqrt(weights)[:, None] * design, np.sqrt(weights) * u)[0]
    assert np.abs(step[:2]).max() < 1e-4 and np.abs(design @ step).max() < 1e-3
    np.testing.assert_allclose(fit.fitted + fit.residuals, TABLE.y, atol=1e-9)
    np.testing.assert_allclose(fit.predict(TABLE), fit.fitted, atol=1e-9)


def test_equivariance(fit):
    moved = TABLE.assign(y=1e-9 * (TABLE.y + 7 * TABLE.z + 1e3 * TABLE.a), x=1e8 * TABLE.x + 2e14)
    other = rx.formula("y ~ x + z | year + firm", moved.sample(frac=1, random_state=0))
    np.testing.assert_allclose(other.params * [1e17, 1e9] - [0, 7], fit.params, atol=1e-3)
    np.testing.assert_allclose(other.stderr * [1e17, 1e9], fit.stderr, rtol=1e-2)


@pytest.mark.parametrize("factors", ["firm", "firm + year"])
@pytest.mark.parametrize(
    ("n_years", "where", "share"), [(3, "rows", 0.2), (10, "rows", 0.3), (5, "firms", 0.4)]
)
def test_withstands_bad_leverage_points(factors, n_years, where, share):
    table, rng = panel(300 // n_years, n_years, year_effect=0), np.random.default_rng(2)
    is_bad = rng.permutation(300) < 300 * share if where == "rows" else table.index < 300 * share
    shift = is_bad * (100 * (where == "rows") + 30 * rng.normal(size=300))
    table = table.assign(x=table.x + shift, y=table.y - 20 * shift)
    fit = quietly(rx.formula, f"y ~ x + z | {factors}", table)
    np.testing.assert_allclose(fit.params, SLOPES, atol=0.35)


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_huge_value_is_just_an_outlier(column):
    far, huge = (
        rx.formula(MODEL, TABLE.assign(**{column: TABLE[column].mask(TABLE.index == 8, value)}))
        for value in (1e6, 1e300)
    )
    np.testing.assert_allclose(huge.params, far.params, atol=1e-3)
    np.testing.assert_allclose(huge.stderr, far.stderr, rtol=1e-2)


def test_rows_that_link_levels_are_not_rejected():
    """Median polish would leave the workplaces' effects in the few movers' residuals."""
    table, rng = panel(90, 4, year_effect=0), np.random.default_rng(3)
    has_moved = (table.firm % 3 == 0) & (table.year > 1)
    place = rng.integers(12, size=(2, 90))[has_moved.astype(int), table.firm]
    effects = 100 * rng.normal(size=12)
    fit = rx.formula("y ~ x + z | firm + p", table.assign(p=place, y=table.y + effects[place]))
    assert fit.outliers()[table.firm % 3 == 0].mean() < 0.08
    np.testing.assert_allclose(fit.fixed_effects["p"], effects - effects[0], atol=2.5)


@pytest.mark.parametrize("n_years", [2, 3, 6])
def test_scale_flags_and_errors_allow_for_the_effects(n_years):
    fit = rx.formula("y ~ x + z | firm", panel(6000 // n_years, n_years, year_effect=0))
    assert fit.scale == pytest.approx(1, abs=0.05)
    assert fit.outliers().mean() == pytest.approx(0.025, abs=0.01)
    least_squares = (6000 * (1 - 1 / n_years)) ** -0.5
    for groups in (None, "firm"):
        assert 0.96 < np.sqrt(fit.cov_params(groups=groups)[0, 0]) / least_squares < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("factors", ["firm", "firm + year"])
def test_coverage_with_three_rows_a_level(factors):
    covered = []
    for seed in range(200):
        table = panel(50, 3, seed, year_effect=0)
        table["x"] += 10 * (np.random.default_rng(seed).random(150) < 0.08)
        fit = quietly(rx.formula, f"y ~ x + z | {factors}", table)
        ends = np.stack([fit.conf_int(), fit.conf_int(groups="firm")])
        covered.append((ends[..., 0] < SLOPES) & (ends[..., 1] > SLOPES))
    np.testing.assert_allclose(np.mean(covered, axis=(0, 2)), 0.95, atol=0.03)


def test_singletons_only_determine_their_effects(fit):
    more = TABLE.head(3).assign(firm=[100, 101, 101], year=[0, 1, 77], y=[1e4, 0, 5])
    table = pd.concat([TABLE, more], ignore_index=True)
    longer = rx.formula(MODEL, table)
    np.testing.assert_allclose(longer.params, fit.params)
    np.testing.assert_allclose(longer.conf_int(), fit.conf_int())
    np.testing.assert_allclose(longer.predict(more), more.y, atol=1e-9)
    assert not longer.outliers().iloc[-3:].any()
    assert "singletons        3 rows" in str(longer.summary())


def test_both_rows_of_a_pair_that_disagrees_are_flagged():
    table = panel(40, 2, year_effect=0)
    table.loc[[0, 3], "y"] += 50
    assert rx.formula("y ~ x + z | firm", table).outliers().iloc[:4].all()


def test_disconnected_sets():
    table = TABLE.assign(year=TABLE.year + 10 * (TABLE.firm > 14))
    fit = rx.formula(MODEL, table)
    assert (fit.fixed_effects["year"][[0, 10]] == 0).all()
    assert "connected sets    2" in str(fit.summary())
    with pytest.warns(rx.FitWarning, match="different connected sets"):
        predicted = fit.predict(table.head(2).assign(year=[0, 10]))
    np.testing.assert_allclose(predicted, [fit.fitted[0], np.nan])


def test_absorbed_predictors_are_left_out(fit):
    table = TABLE.assign(age=0.1 * (50 + TABLE.a + TABLE.year), mix=TABLE.x + np.cos(TABLE.firm))
    with pytest.warns(rx.FitWarning, match="absorbed by the fixed effects: 'age', 'mix'"):
        other = rx.formula("y ~ age + x + mix + z | firm + year", table)
    assert other.names == ["x", "z"]
    np.testing.assert_allclose(other.predict(table), fit.fitted, atol=1e-3)
    np.testing.assert_allclose(other.test("z").pvalue, fit.pvalues[1], rtol=0.1)
    cubic = rx.formula("y ~ x + z + t + I(t^2) + I(t^3) | firm", TABLE.assign(t=TABLE.year + 2000))
    assert len(cubic.names) == 5


def test_missing_values_and_zero_weights():
    table = TABLE.assign(firm=TABLE.firm.mask(TABLE.index == 3), x=TABLE.x.mask(TABLE.index == 9))
    with pytest.raises(ValueError, match="row 3, in column 'firm'"):
        rx.formula(MODEL, table)
    omitted = rx.formula(MODEL, table, nan_policy="omit")
    weighted = rx.formula(MODEL, table, var_weights=1.0 * table.notna().all(axis=1))
    for fit in omitted, weighted:
        np.testing.assert_allclose(fit.conf_int(), rx.formula(MODEL, table.dropna()).conf_int())
        for values in fit.residuals, fit.fitted, fit.predict(table):
            assert np.flatnonzero(np.isnan(values)).tolist() == [3, 9]


def test_levels_of_new_rows(fit):
    new = TABLE.head(2)
    np.testing.assert_allclose(
        fit.predict(new.astype({"firm": str, "year": float})), fit.fitted[:2]
    )
    with pytest.raises(ValueError, match=r"firm has levels that the fit lacks.*: 99"):
        fit.predict(new.assign(firm=[0, 99]))


def test_spellings_of_the_factors(fit):
    dates = pd.to_datetime((2000 + TABLE.year).astype(str), format="%Y")
    table = TABLE[["y", "x", "z"]].assign(**{"a|b": TABLE.firm.map("f{}".format), "year": dates})
    other = rx.formula("y ~ . - 1 | C(`a|b`) + year", table)
    np.testing.assert_allclose(other.predict(table), fit.fitted, atol=1e-3)
    table = TABLE.assign(half=TABLE.firm > 14, cell=TABLE.year + 10 * (TABLE.firm > 14))
    crossed, plain = (rx.formula(f"y ~ x + z | firm + {x}", table) for x in ("half^year", "cell"))
    np.testing.assert_allclose(crossed.predict(table), plain.fitted)
    assert crossed.fixed_effects["half:year"].index.names == ["half", "year"]
    assert len(rx.formula("y ~ x + z + I(x > 0 | z > 9) | firm + year", TABLE).names) == 3


def test_exact_fit():
    table = TABLE.assign(y=TABLE.y - TABLE.e + 999 * (TABLE.index % 11 == 0))
    with pytest.warns(rx.FitWarning, match="EXACT_FIT"):
        fit = rx.formula(MODEL, table)
    np.testing.assert_allclose(fit.params, SLOPES)
    np.testing.assert_array_equal(fit.outliers(), TABLE.index % 11 == 0)
    assert "exact fit has no standard errors" in str(fit.summary())


def test_checks_and_statuses(fit):
    assert not fit.suspect
    with pytest.warns(rx.FitWarning, match="MAX_ITER"):
        rx.formula(MODEL, TABLE, max_iter=1)
    split = TABLE.y + 1e9 * (TABLE.firm == 4) * (-1) ** TABLE.year
    with pytest.warns(rx.FitWarning, match=r"half of the rows are rejected: 1 of firm \(4\)"):
        rx.formula(MODEL, TABLE.assign(y=split))
    trends = 0.7 * np.sin(TABLE.firm) * (TABLE.year - 2.5)
    table = TABLE.assign(x=TABLE.x + 2 * trends, y=TABLE.y + trends * (4 + 2 * (-1) ** TABLE.firm))
    with pytest.warns(rx.FitWarning, match="correlated within the levels of firm.*groups='firm'"):
        rx.formula(MODEL, table)


def test_the_fit_is_stored_and_tabled(fit):
    opened = pickle.loads(pickle.dumps(fit))
    assert str(opened.summary(groups=TABLE.firm)) == str(fit.summary(groups="firm"))
    assert "firm (30 levels), year (6 levels)" in str(fit.summary())
    np.testing.assert_allclose(fit.to_frame()[["conf_low", "conf_high"]], fit.conf_int())
    np.testing.assert_allclose(fit.test("z").pvalue, fit.pvalues[1])
    np.testing.assert_array_equal(fit.to_frame("rows").outlier, fit.outliers())
    np.testing.assert_array_equal(rx.formula(MODEL, TABLE, **opened.options).params, fit.params)
    small = pickle.loads(pickle.dumps(fit.without_data()))
    np.testing.assert_allclose(small.predict(TABLE), fit.fitted)
    new = TABLE.head(2).assign(y=fit.fitted[:2] + np.array([1, 9]))
    assert small.predict_outliers(new).tolist() == [False, True]


def test_clusters_by_name_and_in_two_ways(fit):
    np.testing.assert_allclose(fit.conf_int(groups="a"), fit.conf_int(groups="firm"))
    both = pickle.loads(pickle.dumps(fit)).cov_params(groups=["firm", "year"])
    np.testing.assert_allclose(both, fit.cov_params(groups=TABLE[["year", "firm"]]))
    assert (both.diagonal() > fit.cov_params(groups="firm").diagonal()).all()


def test_new_clean_rows_are_flagged_at_the_level():
    table = panel(1500, 4, year_effect=0)
    fit = rx.formula("y ~ x + z | firm", table[table.year < 3])
    assert fit.predict_outliers(table[table.year == 3]).mean() == pytest.approx(0.025, abs=0.012)


def test_plots_show_the_flagged_rows(fit):
    figure = pytest.importorskip("matplotlib.figure")
    for plot in rx.plot.residuals, rx.plot.residuals_vs_fitted, rx.plot.normal_qq:
        labels = [int(x.get_text()) for x in plot(fit, ax=figure.Figure().subplots()).texts]
        assert sorted(labels) == np.flatnonzero(fit.outliers()).tolist()
    assert rx.plot.residual_density(fit, ax=figure.Figure().subplots()).lines


@pytest.mark.parametrize(
    "use",
    [
        *(rx.anova, rx.select, rx.bootstrap, rx.hausman, rx.reweight),
        *(rx.plot.fitted_line, rx.plot.outlier_map, rx.plot.diagnostics, rx.plot.distances),
        lambda fit: rx.monitor(fit, efficiency=[0.8, 0.9]),
        lambda fit: rx.compare(fit, fit),
        lambda fit: rx.mm_regression(TABLE[["x", "z"]], TABLE.y, initial=fit),
        lambda fit: fit.predict_interval(TABLE),
        lambda fit: fit.refit(TABLE, TABLE.y),
        lambda fit: fit.conf_int(kind="sandwich"),
        lambda fit: fit.conf_int(kind="hac"),
        lambda fit: fit.conf_int(lags=2),
    ],
)
def test_what_would_ignore_the_effects_is_refused(fit, use):
    with pytest.raises((TypeError, ValueError), match=r"FixedEffectsFit|fixed effects"):
        use(fit)


@pytest.mark.parametrize(
    "option",
    [
        {"by": "year"},
        {"estimator": rx.lts_regression},
        {"freq_weights": "year"},
        {"initial": "lts"},
        {"nan_policy": "propagate"},
    ],
)
def test_options_are_refused_by_name(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        rx.formula("y ~ x | firm", TABLE, **option)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x + (1 | firm)", r"random effects.*'y ~ x \| g'.*clustered"),
        ("y ~ x + (0 + x || firm / year)", "random effects"),
        ("y ~ x + (1 | firm) | year", "random effects"),
        ("y ~ x + Error(firm)", "Random effects"),
        ("y ~ x | firm | z", "Instruments"),
        ("y ~ x | z", "Every row is a singleton"),
        ("y ~ x |", "name the factors"),
        ("y ~ x | frm", "Did you mean 'firm'"),
        ("y ~ x | firm[z]", "must be columns"),
        ("y ~ 1 | firm", "needs a predictor"),
        ("y ~ a | firm", "absorb column 'a'"),
    ],
)
def test_bad_formulas(text, message):
    with pytest.raises(ValueError, match=message):
        rx.formula(text, TABLE)


def test_too_many_dummies_point_to_the_bar():
    with pytest.raises(ValueError, match=r"'y ~ x \| firm'"):
        rx.formula("y ~ x + C(firm)", panel(600, 2))
