"""Two-way clusters and Newey-West errors, and the ways to ask for them."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from robust_xp._backend import to_host

pytestmark = pytest.mark.filterwarnings("error")


def panel(shape=(), n_firms=20, n_years=20, seed=0):
    """The labels, and two predictors and the errors, each with effects of both ways."""
    rng, labels = np.random.default_rng(seed), np.indices((n_firms, n_years)).reshape(2, -1).T
    values = rng.normal(size=(*shape, len(labels), 3))
    for codes in labels.T:
        values += rng.normal(size=(*shape, codes.max() + 1, 3))[..., codes, :]
    return labels, values[..., :2], values[..., 2]


def series(shape=(), n=250, correlation=0.6, seed=0):
    values = np.random.default_rng(seed).normal(size=(*shape, n, 3))
    for t in range(1, n):
        values[..., t, :] += correlation * values[..., t - 1, :]
    return values[..., :2], values[..., 2]


@pytest.fixture(scope="module")
def table():
    labels, X, y = panel(n_firms=15, n_years=10)
    columns = {"firm": [f"f{i}" for i in labels[:, 0]], "year": labels[:, 1]}
    regions = np.where(labels[:, 0] < 9, "north", "south")
    frame = pd.DataFrame(columns | {"region": regions, "a": X[:, 0], "b": X[:, 1], "y": y})
    return frame.sample(frac=1, random_state=0)


def sizes(fit, **options):
    return [np.mean(fit.test(x, **options).pvalue < 0.05) for x in ("x0", "x1", "x0, x1")]


def test_two_way_clusters_hold_their_level():
    labels, X, y = panel((400,))
    fit = rx.mm_regression(X, y)
    found = sizes(fit, groups=labels)
    assert min(found) > 0.02 and max(found) < 0.09 < min(sizes(fit, groups=labels[:, 0]))


def test_hac_holds_its_level_and_keeps_its_power():
    fit = rx.mm_regression(*series((500,)))
    assert max(sizes(fit, kind="hac")) < 0.09 and min(sizes(fit)) > 0.12
    X, y = series((200,), correlation=0)
    assert (
        np.mean(rx.mm_regression(X, y + 0.2 * X[..., 0]).test("x0", kind="hac").pvalue < 0.05) > 0.7
    )


def test_a_short_stretch_has_few_degrees_of_freedom():
    X, y = series((200,))
    X[..., 0] = np.abs(np.arange(250) - 100) < 5
    assert np.mean(rx.mm_regression(X, y).test("x0", kind="hac").pvalue < 0.05) < 0.09


def test_two_way_covariance_is_at_least_each_one_way():
    rng, labels = np.random.default_rng(1), panel(n_firms=6, n_years=7)[0]
    fit = rx.mm_regression(rng.normal(size=(50, 42, 2)), rng.normal(size=(50, 42)))
    for way in labels.T:
        difference = fit.cov_params(groups=labels) - fit.cov_params(groups=way)
        assert np.linalg.eigvalsh(difference).min() > -1e-10


@pytest.mark.parametrize("options", [{"groups": panel()[0]}, {"kind": "hac"}], ids=["two", "hac"])
def test_equivariance(options):
    _, X, y = panel()
    change = np.array([[1, 5, -3], [0, 1e3, 2], [0, 1, 0.1]])
    moved = rx.mm_regression(X @ change[1:, 1:] + change[0, 1:], y).cov_params(**options)
    assert_allclose(change @ moved @ change.T, rx.mm_regression(X, y).cov_params(**options), 1e-4)


def test_a_nested_way_cancels():
    labels, X, y = panel()
    fit, states = rx.mm_regression(X, y), labels[:, 0] // 2
    for pair in (states, labels[:, 0]), (labels[:, 0], states), (states, states):
        assert_allclose(fit.conf_int(groups=pair), fit.conf_int(groups=states))
        assert_allclose(*(fit.test("x0, x1", groups=x).pvalue for x in (pair, states)))


def test_dummies_of_both_ways_leave_the_slope_determined(table):
    fit = rx.formula("y ~ a + C(firm) + C(year)", table, estimator=rx.m_regression)
    errors = fit.to_frame(groups=["firm", "year"]).set_index("term").stderr
    assert 0.7 < errors["a"] / fit.stderr[fit.names.index("a")] < 1.8
    assert np.isinf(errors.drop("a")).all()


def test_each_form_of_two_columns(table):
    fit, pair = rx.formula("y ~ a + b", table), table[["firm", "year"]]
    expected = fit.cov_params(groups=pair)
    assert np.all(np.diagonal(expected) > np.diagonal(fit.cov_params(groups="firm")))
    for groups in [
        pair.to_numpy(),
        pair.to_numpy().tolist(),
        (table.firm, table.year),
        [table.year.to_numpy(), list(table.firm)],
        pd.MultiIndex.from_frame(pair),
        dict(pair),
        ["firm", "year"],
        ("year", table.firm),
    ]:
        assert_allclose(fit.cov_params(groups=groups), expected)
    indexed = table.set_index(["firm", "year"])
    by_levels = rx.mm_regression(indexed[["a", "b"]], indexed.y).cov_params(groups=["firm", "year"])
    assert_allclose(by_levels, expected)


@pytest.mark.parametrize("library", ["pandas", "polars", "dict"])
def test_names_are_of_the_table_as_it_was_fitted(table, library):
    data = table.assign(a=table.a.where(table.index != 3))
    columns = {name: data[name].to_list() for name in data}
    if library != "pandas":
        data = columns if library == "dict" else pytest.importorskip("polars").DataFrame(columns)
    fit = rx.formula("y ~ a", data, nan_policy="omit")
    if library == "pandas":
        data["firm"] = data.firm.to_numpy()[::-1]
    expected = fit.cov_params(groups=columns["firm"])
    for groups in "firm", ["firm"]:
        assert_allclose(fit.cov_params(groups=groups), expected)
    saved = pickle.dumps(fit)
    assert b"north" not in saved
    with pytest.raises(TypeError, match="saved fit"):
        pickle.loads(saved).cov_params(groups="firm")


@pytest.mark.parametrize("options", [{"groups": ["firm", "year"]}, {"lags": 3}, {"kind": "hac"}])
def test_every_method_takes_the_same_covariance(table, options):
    fit, reduced = rx.formula("y ~ a + b", table), rx.formula("y ~ a", table)
    frame, covariance = fit.to_frame(**options), fit.cov_params(**options)
    assert not np.allclose(frame.stderr, fit.stderr, rtol=0.01)
    assert_allclose(frame.stderr**2, np.diagonal(covariance))
    assert_allclose(frame[["conf_low", "conf_high"]], fit.conf_int(**options))
    assert f"{frame.stderr[2]:#.4g}" in str(fit.summary(**options))
    for pvalue in (
        fit.test("b", **options).pvalue,
        rx.anova(fit, **options).pvalue[1],
        rx.compare(reduced, fit, **options).pvalue,
    ):
        assert_allclose(pvalue, frame.pvalue[2], rtol=1e-5)
    options = {"cov_kind" if name == "kind" else name: x for name, x in options.items()}
    widths = np.diff(fit.predict_interval({"a": [0, 9], "b": [0, 0]}, **options))[:, 0]
    rows = np.array([[1, 0, 0], [1, 9, 0]])
    variances = np.diagonal(rows @ covariance @ rows.T)
    assert_allclose((widths[1] / widths[0]) ** 2, variances[1] / variances[0])


def test_several_responses_and_no_intercept(table):
    several = rx.multivariate_regression(table[["a"]], table[["b", "y"]])
    through_origin = rx.cov_regression(table[["a"]], table.y, fit_intercept=False)
    for fit in several, through_origin:
        assert np.all(fit.to_frame(groups=table[["firm", "year"]]).stderr > fit.to_frame().stderr)
        assert_allclose(fit.to_frame(lags=0).stderr, fit.to_frame().stderr, rtol=0.15)
    assert str(several.summary(lags=2)) != str(several.summary())


@pytest.mark.parametrize(
    "options", [{"groups": "firm"}, {"groups": ["firm", "year"]}, {"kind": "hac"}, {"lags": 2}]
)
def test_each_group_gets_its_own_errors(table, options):
    result = rx.formula("y ~ a", table, by="region")
    frames = [result.to_frame(**options)]
    if "groups" in options:
        labels = table[options["groups"]]
        frames.append(result.to_frame(groups=labels))
        by_group = rx.by_group(rx.mm_regression, table[["a"]], table.y, groups=table.region)
        frames.append(by_group.to_frame(groups=labels.to_numpy()))
    for region, part in table.groupby("region"):
        alone = rx.formula("y ~ a", part).conf_int(**options)
        assert_allclose(result[region].conf_int(**options), alone, atol=1e-4)
        for frame in frames:
            assert_allclose(
                frame[frame.region == region][["conf_low", "conf_high"]], alone, atol=1e-4
            )


@pytest.mark.parametrize("window", [{"window": 70}, {"window": None, "min_rows": 70}])
def test_each_window_gets_its_own_errors(table, window):
    result = rx.rolling(rx.mm_regression, table[["a"]], table.y, step=35, **window)
    clustered, serial = result.to_frame(groups=table[["firm", "year"]]), result.to_frame(kind="hac")
    for i, (start, stop) in enumerate(zip(result.starts, result.stops, strict=True)):
        part = table.iloc[start:stop]
        alone = rx.formula("y ~ a", part)
        for frame, options in (clustered, {"groups": ["firm", "year"]}), (serial, {"kind": "hac"}):
            expected = alone.to_frame(**options).conf_low
            assert_allclose(frame[frame.window == i].conf_low, expected, atol=1e-4)
    with pytest.raises(ValueError, match="150 rows"):
        result.to_frame(groups=np.arange(151) // 5)


def test_omitted_rows_are_gaps_in_time():
    X, y = series(n=100)
    spaced_X, spaced_y = np.full((300, 2), np.nan), np.full(300, np.nan)
    spaced_X[::3], spaced_y[::3] = X, y
    fit, spaced = rx.mm_regression(X, y), rx.mm_regression(spaced_X, spaced_y, nan_policy="omit")
    for lags in 0, 3:
        assert_allclose(spaced.cov_params(lags=3 * lags + 2), fit.cov_params(lags=lags), atol=1e-6)
    assert "hac with lags=13," in str(fit.summary(kind="hac"))
    assert_allclose(fit.cov_params("hac"), fit.cov_params(lags=13))


def test_a_failed_member_harms_no_other():
    labels, X, y = panel((3,), 8, 8)
    y[0, 0], y[1] = np.nan, X[1, :, 0]
    with pytest.warns(rx.FitWarning):
        fit = rx.mm_regression(X, y)
    for options in {"groups": labels}, {"kind": "hac"}:
        found = fit.conf_int(**options)
        assert np.isnan(found[:2]).all()
        assert_allclose(found[2], fit[2].conf_int(**options))


def test_memory_follows_the_rows():
    n, rng = 40_000, np.random.default_rng(2)
    fit = rx.m_regression(rng.normal(size=(n, 2)), rng.normal(size=n))
    for options in {"lags": n // 2}, {"groups": rng.integers(5000, size=(n, 2))}:
        tracemalloc.start()
        fit.conf_int(**options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1500 * n


@pytest.mark.slow
def test_backends(backend, request):
    if request.node.callspec.id == "jax":
        pytest.skip("test_under_jit covers JAX, which is slow to compile")
    labels, X, y = panel((2,), 8, 6)
    expected, fit = rx.m_regression(X, y), rx.m_regression(backend.array(X), backend.array(y))
    for options in {"groups": labels}, {"kind": "hac"}:
        found = fit.test("x0, x1", **options).pvalue
        assert backend.owns(found)
        assert_allclose(to_host(found), expected.test("x0, x1", **options).pvalue, rtol=1e-4)


@pytest.mark.slow
def test_under_jit(jax):
    labels, X, y = panel((), 8, 6)

    def errors(fit):
        return fit.cov_params(groups=labels), fit.cov_params("hac")

    with rx.config_context(compiled=False):
        fit = rx.m_regression(jax.numpy.asarray(X), jax.numpy.asarray(y))
        assert_allclose(jax.jit(errors)(fit), errors(rx.m_regression(X, y)), rtol=1e-4)


def test_bad_options_are_refused(table):
    fit = rx.formula("y ~ a", table)
    for options, message in [
        ({"groups": table[["firm", "year", "region"]]}, "one or two columns"),
        ({"groups": ["firm", "year", "region"]}, "one or two columns"),
        ({"groups": np.zeros((150, 3))}, "one or two columns"),
        ({"groups": np.zeros((2, 150))}, "a row for each"),
        ({"groups": list(table.firm)[1:]}, "149 labels"),
        ({"groups": "frim"}, "'firm'"),
        ({"groups": table[["firm", "year"]].sort_index()}, "different indexes"),
        ({"groups": (table.firm, table.year.where(table.year > 0))}, "is missing"),
        ({"groups": (table.firm, np.ones(150))}, "two groups"),
        ({"groups": "firm", "lags": 2}, "not both"),
        ({"groups": "firm", "kind": "hac"}, "ignored"),
        ({"lags": 2, "kind": "iid"}, "ignored"),
        ({"lags": -1}, "at least 0"),
        ({"lags": 150}, "more rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.conf_int(**options)
    with pytest.raises(ValueError, match="needs more groups"):
        fit.test("intercept, a", groups=["firm", "region"])
    with pytest.raises(ValueError, match="independent rows"):
        rx.compare(rx.formula("y ~ 1", table), fit, test="deviance", kind="hac")


def test_singletons_draw_a_warning(table):
    with pytest.warns(rx.FitWarning, match="100% of the rows are alone"):
        rx.formula("y ~ a", table).conf_int(groups=list(zip(table.firm, table.year, strict=True)))


DAYS = pd.date_range("2020-01-01", periods=250)


@pytest.mark.parametrize("index", [DAYS, DAYS.to_period(), DAYS.date, DAYS[::-1]], ids=range(4))
def test_autocorrelation_is_found_with_a_time_index(index):
    X, y = series()
    y[::10] += 30
    with pytest.warns(rx.FitWarning, match="autocorrelated, by 0.[4-6].*kind='hac'"):
        assert rx.mm_regression(X, pd.Series(y, index)).checks()["autocorrelation"]
    assert "autocorrelation" not in rx.mm_regression(X, pd.Series(y)).checks()
    X, y = series(correlation=0)
    y[100:120] += 30  # a run of outliers is no autocorrelation
    assert not rx.mm_regression(X, pd.Series(y, index)).checks()["autocorrelation"]


def test_rows_out_of_time_order():
    X, y = series()
    shuffled = pd.DataFrame({"x": X[:, 0], "y": y}, DAYS).sample(frac=1, random_state=0)
    with pytest.warns(rx.FitWarning, match="Sort the rows by time"):
        fit = rx.formula("y ~ x", shuffled)
    with pytest.warns(rx.FitWarning, match="not sorted"):
        fit.conf_int(kind="hac")
    halves = shuffled.assign(half=np.arange(250) % 2)
    with pytest.warns(rx.FitWarning, match="not sorted"):
        rx.formula("y ~ x", halves, by="half").to_frame(kind="hac")
    one_by_one = halves.sort_index().sort_values("half", kind="stable")
    assert rx.formula("y ~ x", one_by_one, by="half").to_frame(kind="hac").stderr.notna().all()
