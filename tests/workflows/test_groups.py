"""Each group or window gets the fit that it would get alone."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers.catalogue import ESTIMATORS

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")


def sample(sizes, seed=0):
    rng, n = np.random.default_rng(seed), sum(sizes.values())
    table = pd.DataFrame(rng.normal(size=(n, 3)), [f"r{i}" for i in range(n)], ["a", "b", "y"])
    table["y"] += table.a + 20 * (rng.random(n) < 0.1)
    table["site"] = rng.permutation(np.repeat(list(sizes), list(sizes.values())))
    return table.assign(f=rng.choice(list("uvw"), n))


TABLE = sample({"west": 70, "east": 31, "north": 24})
X, y, SITE = TABLE[["a", "b"]], TABLE.y, TABLE.site


def assert_same(fit, alone):
    assert fit.status == alone.status and repr(fit)[:30] == repr(alone)[:30]
    for table in "coefficients", "rows":
        pd.testing.assert_frame_equal(
            fit.to_frame(table), alone.to_frame(table), rtol=1e-4, atol=1e-5
        )


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: estimator.name)
def test_every_estimator(estimator):
    data = [X, y][: 1 + estimator.is_regression]
    result = rx.by_group(estimator, *data, groups=SITE)
    assert result.keys == ["east", "north", "west"]
    fit = result["north"]
    assert_same(fit, estimator(*(x[SITE == "north"] for x in data)))
    assert_array_equal(result.fits.weights[1], [*fit.weights, *[np.nan] * 46])
    assert_allclose(result.fits[1].to_frame().iloc[:, 1:], fit.to_frame().iloc[:, 1:], rtol=1e-6)


def test_tables_of_groups():
    result = rx.by_group(rx.mm_regression, TABLE[["a", "site", "b"]], y, groups="site")
    coefficients, rows = result.to_frame(level=0.9), result.to_frame("rows")
    assert list(coefficients.site) == list(np.repeat(result.keys, 3))
    assert rows.index.equals(TABLE.index) and list(rows.site) == list(SITE)
    for key, fit in pickle.loads(pickle.dumps(result)).items():
        own = coefficients[coefficients.site == key].reset_index(drop=True)
        pd.testing.assert_frame_equal(own.iloc[:, 1:-2], fit.to_frame(level=0.9))
        pd.testing.assert_frame_equal(rows[rows.site == key].iloc[:, 1:], fit.to_frame("rows"))
        assert fit.initial.outliers().index.equals(TABLE.index[key == SITE])
    assert repr(result) == "GroupFits(MM, 3 by site: 3 OK)"
    with pytest.raises(KeyError, match="Did you mean 'east'"):
        result["East"]


@pytest.mark.parametrize(
    "convert",
    [
        *(list, np.array, pd.Index, pd.Categorical, pl.Series, pa.array),
        lambda x: np.array(x, object),
        lambda x: pl.Series(x).cast(pl.String).cast(pl.Categorical).cast(pl.String).alias("g"),
        lambda x: pa.array(x).dictionary_encode(),
    ],
)
@pytest.mark.parametrize("keys", [["10", "20"], [10, 20]])
def test_labels_in_any_container(convert, keys):
    labels = [keys[1], keys[0], keys[1], None] * 10
    with pytest.raises(ValueError, match="group of row 3 is missing"):
        rx.by_group(rx.m_covariance, y.to_numpy()[:40], groups=convert(labels))
    result = rx.by_group(
        rx.m_covariance, y.to_numpy()[:40], groups=convert(labels), nan_policy="omit"
    )
    assert [int(key) for key in result] == [10, 20]
    assert list(result.to_frame("rows").index) == [i for i in range(40) if i % 4 < 3]
    assert [len(fit.weights) for _, fit in result.items()] == [10, 20]


def test_several_columns_of_labels():
    labels = pd.DataFrame({"site": pd.Categorical(SITE, ["west", "no", "north", "east"])}, X.index)
    result = rx.by_group(rx.mcd, X.a, groups=labels.assign(high=X.b > 0))
    assert result.keys[:3] == [("west", False), ("west", True), ("north", False)]
    assert_same(result["east", True], rx.mcd(X.a[(SITE == "east") & (X.b > 0)]))
    assert list(result.to_frame().columns[:3]) == ["site", "high", "term"]


def test_bad_groups_are_named_and_harm_no_other():
    table = sample({"fine": 30, "flat": 30, "gap": 30, "one": 1, "three": 3, "void": 8})
    table.loc[table.site == "flat", "b"] = 2.0
    table.loc[[table.index[table.site == "gap"][0], *table.index[table.site == "void"]], "y"] = None
    data = table[["a", "b"]], table.y
    for policy, lost in (None, "'gap', 'void'"), ("omit", "'void'"):
        with pytest.warns(rx.FitWarning) as seen:
            result = rx.by_group(rx.mm_regression, *data, groups=table.site, nan_policy=policy)
        (message,) = (str(warning.message) for warning in seen)
        assert f"SINGULAR: 'flat', 'one', 'three'. NON_FINITE: {lost}." in message
        assert "In group 'flat': X is constant in column 'b'" in message
        assert ("nan_policy" in message) == (policy is None) and "fit_intercept" not in message
        for key in ["fine"] + ["gap"] * bool(policy):
            own = (x[table.site == key] for x in data)
            assert_same(result[key], rx.mm_regression(*own, nan_policy=policy))
        assert result["one"].residuals.shape == (1,) and "SINGULAR" in str(result["one"].summary())
        assert set(result.to_frame().query("site == 'three'").status) == {"SINGULAR"}
    with pytest.raises(ValueError, match=r"missing value .*label 'r\d+'.*column 'y'"):
        rx.by_group(rx.mm_regression, *data, groups=table.site, nan_policy="raise")


def test_memory_follows_the_rows():
    rng = np.random.default_rng(0)
    labels = np.r_[np.zeros(20_000, int), np.arange(1, 1001).repeat(10)]
    x, z = rng.normal(size=(2, len(labels)))
    tracemalloc.start()
    try:
        with rx.configure(memory_budget=2**24):
            result = rx.by_group(rx.lad_regression, x, z, groups=labels)
            fits, rows = result.fits, result.to_frame("rows")
            assert fits.stderr.shape == fits.predict([1, 2]).shape == (1001, 2)
        assert tracemalloc.get_traced_memory()[1] < 50e6  # one padded array would be 160e6
    finally:
        tracemalloc.stop()
    assert_array_equal(fits.params[[0, 7]], [result[0].params, result[7].params])
    assert_array_equal(fits[[7, 0]].params, fits.params[[7, 0]])
    assert_array_equal(fits[7].params, fits.to_frame().query("member == 7").estimate)
    assert_allclose(rows.fitted + rows.residual, z)


def test_a_series_and_a_function_of_ones_own():
    labels = np.where(np.arange(len(y)) < 2, "short", SITE)
    with pytest.warns(rx.FitWarning, match="1 of 4 groups .*: 'short'"):
        result = rx.by_group(rx.autoregression, y, 2, groups=labels)
    assert_same(result["east"], rx.autoregression(y[labels == "east"], 2))
    own = rx.by_group(lambda X, y: rx.reweight(rx.s_regression(X, y)), X, y, groups=SITE)
    assert_same(own["east"], rx.reweight(rx.s_regression(X[SITE == "east"], y[SITE == "east"])))


def test_options_for_each_row_go_with_their_rows():
    def weighted(X, y, *, var_weights, **options):
        return rx.mm_regression(X, np.asarray(y) * var_weights, **options)

    expected = rx.by_group(rx.mm_regression, X.a, y * X.b.abs(), groups=SITE).fits.coef
    found = rx.by_group(weighted, X.a, y, groups=SITE, var_weights=X.b.abs())
    assert_allclose(found.fits.coef, expected)
    for text in "y ~ a", "y ~ center(a)":
        result = rx.formula(
            text, TABLE.assign(b=X.b.abs()), estimator=weighted, by="site", var_weights="b"
        )
        assert_allclose(result.fits.coef, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, y), {"groups": SITE[::-1]}, "different indexes"),
        ((X, y[::-1]), {"groups": SITE}, "different indexes"),
        ((X, y), {"groups": list(SITE)[1:]}, "124 labels"),
        ((X, y[1:]), {"groups": SITE}, "125 rows, but y"),
        ((TABLE[["a", "site"]], y), {"groups": "Site"}, "Did you mean 'site'"),
        ((np.ones((2, 125, 1)), y), {"groups": SITE}, "one table"),
        ((X, y), {"groups": SITE, "los": "huber"}, "Did you mean 'loss'"),
        ((), {"groups": SITE}, "Pass the data"),
    ],
)
def test_bad_calls(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rx.by_group(rx.mm_regression, *data, **options)


def test_labels_that_differ_by_a_space():
    with pytest.warns(rx.FitWarning, match="'east', 'east ' of 'site' differ only"):
        rx.by_group(rx.m_covariance, X, groups=SITE.replace("north", "east "))


def test_groups_stay_in_their_library(backend):
    result = rx.by_group(
        rx.m_covariance, backend.array(X.to_numpy()[:60]), groups=[0] * 25 + [1] * 35
    )
    assert type(result[0].location) is type(result.fits.location) is type(backend.array(y.values))
    assert_allclose(result.to_frame().estimate[:2], rx.m_covariance(X[:25]).location, atol=1e-3)


@pytest.mark.parametrize(
    "terms", ["a + f", ". - f", "scale(a) + poly(b, 2)", "I(a - a.mean()) + f", "lag(a)"]
)
def test_a_formula_by_group(terms):
    result = rx.formula(f"y ~ {terms}", TABLE, by="site", nan_policy="omit")
    for place, (key, fit) in enumerate(pickle.loads(pickle.dumps(result)).items()):
        own = TABLE[key == SITE].drop(columns="site")
        assert_same(fit, rx.formula(f"y ~ {terms}", own, nan_policy="omit"))
        assert_allclose(fit.predict(own), fit.fitted)
        assert_array_equal(result.fits.params[place], fit.params)
    if "(" in terms:
        with pytest.raises(ValueError, match="own means or knots"):
            result.fits.predict(TABLE)
    else:
        assert_allclose(result.fits.predict(own)[-1], fit.fitted)


@pytest.mark.parametrize("terms", ["a + f", "center(a) + f"])
def test_groups_that_lack_a_level(terms):
    table = TABLE.copy()
    table.loc[(SITE == "east") & (table.f == "u"), "f"] = "v"
    table.loc[(SITE == "north") & (table.f == "w"), "f"] = "v"
    with pytest.warns(rx.FitWarning, match="'east', 'north' lack levels"):
        result = rx.formula(f"y ~ {terms}", pl.from_pandas(table), by=["site"])
    for key, fit in result.items():
        own = table[key == SITE].reset_index(drop=True)
        assert_same(fit, rx.formula(f"y ~ {terms}", own))
        assert_allclose(fit.predict(own), fit.fitted)
        assert list(result.to_frame().query("site == @key").term) == fit.names
    assert list(result.fits.status) == [rx.Status.SINGULAR] * 2 + [rx.Status.OK]


@pytest.mark.parametrize("terms", ["a + f", "bs(a, df=4)", "scale(a)"])
def test_groups_that_are_too_small_for_a_formula(terms):
    table = TABLE.assign(site=["one", "void", *SITE[2:]], y=y.mask(y.index == "r1"))
    with pytest.warns(rx.FitWarning, match="SINGULAR: 'one'. NON_FINITE: 'void'"):
        result = rx.formula(f"y ~ {terms}", table, by="site")
    assert list(result.fits.status == 0) == [True, True, False, False, True]
    assert_same(result["west"], rx.formula(f"y ~ {terms}", table[table.site == "west"]))


@pytest.mark.parametrize("estimator", [rx.mm_regression, rx.mcd])
def test_windows(estimator):
    days = pd.date_range("2024-01-01", periods=len(X))
    data = [x.set_axis(days) for x in ([X] if estimator is rx.mcd else [X, y])]
    result = pickle.loads(pickle.dumps(rx.rolling(estimator, *data, window=40, step=17)))
    assert len(result.fits) == 6
    alone = estimator(*(x[34:74] for x in data))
    for table in "coefficients", "rows":
        part = result.to_frame(table).query("window == 2")
        assert {*part.start, *part.end} == {days[34], days[73]}
        expected = alone.to_frame(table)
        part = part if table == "rows" else part.reset_index(drop=True)
        pd.testing.assert_frame_equal(part[expected.columns], expected, atol=1e-5, check_freq=False)


def test_bad_windows_are_named_and_harm_no_other():
    x, z = X.a.to_numpy(copy=True)[:80], y.to_numpy(copy=True)[:80]
    x[20:40], z[79] = 1, np.nan
    with pytest.warns(rx.FitWarning, match=r"SINGULAR: 1 \(rows 20 to 39\). NON_FINITE: 3 "):
        result = rx.rolling(rx.mm_regression, x, z, window=20, step=20)
    assert_allclose(result.fits.params[2], rx.mm_regression(x[40:60], z[40:60]).params)
    last = rx.rolling(rx.mm_regression, x[60:], z[60:], window=20, nan_policy="omit")
    assert_allclose(last.fits.params, [rx.mm_regression(x[60:79], z[60:79]).params], rtol=1e-6)
    with pytest.raises(ValueError, match="past the limit"):
        rx.rolling(rx.mcd, np.ones(30_000), window=10_000)
    for window, message in (81, "longer than"), (0, "at least 1"), (2, "Too few rows"):
        with pytest.raises(ValueError, match=message):
            rx.rolling(rx.mm_regression, x, z, window=window)
