"""A formula gives the fit of the design matrix that one would build by hand."""

import functools
import math
import pickle
import pickletools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers.catalogue import ESTIMATORS

pytest.importorskip("formulaic")
pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

RNG = np.random.default_rng(0)
x, z = RNG.uniform(1, 5, (2, 90))
g = np.array(["a", "b", "c"] * 30)
b, c = (g == "b") * 1.0, (g == "c") * 1.0
y = 10 + 2 * x + 3 * b - c + RNG.normal(size=90) + 30 * (np.arange(90) < 6)
LIBRARIES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "pandas_arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dict": lambda frame: frame.to_dict("list"),
}


@pytest.fixture
def data():
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g})


def by_hand(*columns, response=y, **options):
    return rx.mm_regression(np.column_stack(columns), response, **options)


def assert_same(fit, other):
    assert_allclose(fit.params, other.params, rtol=1e-6)
    assert_allclose(fit.residuals, other.residuals, atol=1e-5)


def halve(values):
    return values / 2


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("y ~ x + C(g)", [x, b, c]),
        ("y ~ x * g", [x, b, c, x * b, x * c]),
        ("y ~ .", [x, z, b, c]),
        ("y ~ log(x) + I(z**2) + np.sqrt(z)", [np.log(x), z**2, np.sqrt(z)]),
        ("y ~ center(x) + I(z > 3)", [x - x.mean(), z > 3]),
        ("y ~ x + C(g, contr.treatment('c'))", [x, 1 - b - c, b]),
        ("y ~ x + C(g, contr.sum)", [x, 1 - b - 2 * c, b - c]),
    ],
)
def test_terms(data, text, columns):
    fit = rx.formula(text, data)
    assert_same(fit, by_hand(*columns))
    assert_allclose(fit.predict(data.iloc[[7, 4], :0:-1]), fit.fitted[[7, 4]])


def test_intercept_response_and_estimator(data):
    assert_same(rx.formula("y ~ g + x - 1", data), by_hand(1 - b - c, b, c, x, fit_intercept=False))
    assert_same(rx.formula("log(y) ~ x", data), by_hand(x, response=np.log(y)))
    location = rx.formula("y ~ 1", data)
    assert_same(location, rx.mm_regression(np.empty((90, 0)), y))
    assert_array_equal(location.predict(data[:3]), [location.intercept] * 3)
    fit = rx.formula("y ~ x", data, estimator=rx.lts_regression, breakdown=0.25)
    assert_same(fit, rx.lts_regression(x, y, breakdown=0.25))
    assert_allclose(fit.initial.predict(data), fit.initial.fitted)


@pytest.mark.parametrize("library", LIBRARIES)
def test_every_library_with_missing_rows(data, library):
    data["k"], data["flag"] = np.arange(90) % 4, np.arange(90) % 5 == 0
    data["flag"], data["unused"] = data["flag"].astype(object), np.nan
    data.loc[10, "x"] = data.loc[11, "g"] = data.loc[12, "y"] = data.loc[13, "k"] = None
    data.loc[14, "flag"] = None
    data.loc[10, "g"] = "only in an omitted row"
    text, frame = "y ~ scale(x) + g + C(k) + flag", LIBRARIES[library](data)
    with pytest.raises(ValueError, match=r"row 10, in column 'x'. Rows with one: 5"):
        rx.formula(text, frame)
    fit = rx.formula(text, frame, nan_policy="omit")
    omitted = np.arange(10, 15)
    assert_allclose(fit.params, rx.formula(text, data.drop(omitted)).params, rtol=1e-6)
    assert_array_equal(np.flatnonzero(np.isnan(fit.residuals)), omitted)
    for other in LIBRARIES.values():
        predicted = fit.predict(other(data[11:]))
        assert np.isfinite(predicted[1])  # only its response is missing
        assert_allclose(np.delete(predicted, 1), np.delete(fit.fitted[11:], 1))
    assert np.isnan(fit.predict(LIBRARIES[library](data[11:12]))).all()


@pytest.mark.parametrize("value", [-1.0, 0.0])
def test_a_term_that_is_not_finite(data, value):
    data.loc[20, "x"] = value
    with pytest.raises(ValueError, match=r"row 20, in the term log\(x\).*nan_policy='omit'"):
        rx.formula("y ~ z + g + log(x)", data)
    fit = rx.formula("y ~ z + g + log(x)", data, nan_policy="omit")
    assert_allclose(fit.params, rx.formula("y ~ z + g + log(x)", data.drop(20)).params, rtol=1e-6)
    assert_array_equal(np.flatnonzero(~np.isfinite(fit.predict(data))), [20])


def test_missing_values_propagate_on_request(data):
    data.loc[3, "g"] = None
    with pytest.warns(rx.FitWarning, match="NON_FINITE"):
        assert np.isnan(rx.formula("y ~ x + g", data, nan_policy="propagate").params).all()


def test_levels_keep_their_order_and_unused_ones_go(data):
    order = ["never", "c", "a", "nor this", "b"]
    ordered = data.assign(g=pd.Categorical(g, order))
    enum = pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Enum(order)))
    for frame in ordered, enum, pa.Table.from_pandas(ordered):
        fit = rx.formula("y ~ x + g", frame)
        assert_same(fit, by_hand(x, 1 - b - c, b))
        assert_allclose(fit.predict(data[1:2]), fit.fitted[1:2])
    unordered = pl.from_pandas(data[::-1]).with_columns(pl.col("g").cast(pl.Categorical))
    assert_allclose(rx.formula("y ~ x + g", unordered).params, by_hand(x, b, c).params, rtol=1e-6)


def test_new_rows_use_the_knots_and_means_of_the_fit(data):
    fit = rx.formula("y ~ bs(x, df=4) + poly(z, 2) + g", data)
    assert_allclose(fit.predict(data[40:43]), fit.fitted[40:43])
    assert_allclose(fit.predict({"x": x[5], "z": z[5], "g": "c"}), fit.fitted[5:6])
    assert fit.predict(data[:0]).shape == (0,)


def test_new_rows_that_cannot_be_encoded(data):
    data["k"] = np.arange(90) % 4
    fit = rx.formula("y ~ x + g + C(k) + C(z // 2)", data)
    with pytest.raises(ValueError, match="Column 'g' has levels that the fit lacks: 'd'"):
        fit.predict(data.assign(g="d"))
    with pytest.raises(ValueError, match="Column 'k' has levels that the fit lacks: 7"):
        fit.predict(data.assign(k=7))
    with pytest.raises(ValueError, match=r"unknown levels.*50"):
        fit.predict(data.assign(z=100.0))
    with pytest.raises(ValueError, match=r"lacks \['x'\]"):
        fit.predict(data.drop(columns="x"))
    with pytest.raises(TypeError, match="'x' must hold numbers"):
        fit.predict(data.assign(x="1"))
    with pytest.raises(TypeError, match="needs a data frame"):
        fit.predict(np.ones((2, 8)))


def test_names_from_r_and_names_of_transforms():
    data = pd.DataFrame({"stack.loss": y, "Air Flow": x, "scale": z, "C": g})
    assert_same(rx.formula("stack.loss ~ .", data), by_hand(x, z, b, c))
    for term in "log(`Air Flow`)", "log(Q('Air Flow'))":
        fit = rx.formula(f"stack.loss ~ {term} + I(scale / 2)", data)
        assert_same(fit, by_hand(np.log(x), z / 2))
        assert_allclose(fit.predict(data), fit.fitted)


def test_integers_do_not_wrap(data):
    count = np.arange(90, dtype=np.int8)
    assert_same(rx.formula("y ~ I(n**2)", data.assign(n=count)), by_hand(np.arange(90) ** 2))
    people = np.arange(90) * 10**6
    assert_same(rx.formula("y ~ I(n**3)", data.assign(n=people)), by_hand((people * 1.0) ** 3))


def test_dates(data):
    data["day"] = pd.to_datetime("2020-01-01") + pd.to_timedelta(np.arange(90) % 3, "D")
    assert_same(rx.formula("y ~ x + I(day.dt.day)", data), by_hand(x, 1 + b + 2 * c))
    fit = rx.formula("y ~ x + C(day)", pl.from_pandas(data).with_columns(pl.col("day").dt.date()))
    assert_same(fit, by_hand(x, b, c))
    assert_allclose(fit.predict(data[:2]), fit.fitted[:2])


def test_names_and_row_labels_reach_the_fit(data):
    data.index = [f"plot {i // 2}" for i in range(90)]
    flags = rx.formula("y ~ x + C(g)", data).outliers(simultaneous=True)
    assert list(flags.index[flags]) == ["plot 0"] * 2 + ["plot 1"] * 2 + ["plot 2"] * 2


def test_a_fit_pickles_with_what_it_took_from_the_caller(data):
    shift = 3.0
    fit = rx.formula("y ~ halve(x) + I((z - shift) * math.pi) + bs(x * z, df=3) + g", data)
    stored = pickle.dumps(fit)
    new = data.copy()
    data["x"] *= 2
    assert_allclose(pickle.loads(stored).predict(new[3:9]), fit.fitted[3:9])
    assert_allclose(fit._X[:, :2], np.column_stack([x / 2, (z - shift) * math.pi]))
    assert not any("formulaic" in str(argument) for _, argument, _ in pickletools.genops(stored))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ absent", "`absent` is not present"),
        ("y ~ b", "'b' is not a column"),
        ("y ~ x +* (", "not a valid formula"),
        ("y ~ I(x +)", "not a valid formula"),
        ("~ x", "response ~ terms"),
        ("g ~ x", "one column of numbers"),
        ("poly(y, 2) ~ x", "one column of numbers"),
        ("y ~ 0", "nothing to fit"),
        ("y ~ lag(gaps)", "skip the rows"),
        ("y ~ I(gaps * empty)", "No row has a value"),
    ],
)
def test_bad_formulas(data, text, message):
    data = data.assign(gaps=np.where(b, np.nan, x), empty=np.nan)
    with pytest.raises(ValueError, match=message):
        rx.formula(text, data, nan_policy="omit")


def test_bad_arguments(data):
    with pytest.raises(TypeError, match="first argument"):
        rx.formula(data, "y ~ x")
    with pytest.raises(TypeError, match="- 1"):
        rx.formula("y ~ x", data, fit_intercept=False)


@pytest.mark.parametrize(
    "estimator", [e for e in ESTIMATORS if e.is_regression], ids=lambda estimator: estimator.name
)
def test_every_estimator(data, estimator):
    fit = rx.formula("y ~ log(x) + z", data, estimator=estimator)
    assert_allclose(fit.params, estimator(np.column_stack([np.log(x), z]), y).params)
    assert_allclose(fit.predict(data), fit.fitted)


def test_what_builds_on_a_fit_takes_frames_too(data):
    fit, plain = rx.formula("y ~ log(x) + g", data), by_hand(np.log(x), b, c)
    assert "g[T.b]" in str(fit.summary())
    assert_allclose(fit.predict_interval(data[:3]), plain.predict_interval(plain._X[:3]))
    assert_allclose(rx.reweight(fit).predict(data), rx.reweight(plain).fitted)
    assert_allclose(rx.bootstrap(fit).stderr, rx.bootstrap(plain).stderr)
    test = rx.compare(rx.formula("y ~ g", data), fit)
    assert_allclose(test.statistic, rx.compare(by_hand(b, c), plain).statistic)
    monitor = functools.partial(rx.monitor, rx.mm_regression)
    path = rx.formula("y ~ log(x) + g", data, estimator=monitor, efficiency=[0.8, 0.95])
    assert_allclose(path.fits.predict(data)[1], fit.fitted, rtol=1e-5)


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x / np.max(x)):g", "np.cumsum(x)"])
def test_a_term_that_reads_other_rows_does_not_predict_wrongly(data, term):
    fit = rx.formula(f"y ~ {term}", data)
    assert_allclose(fit.predict(data), fit.fitted)
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit.predict(data.head(2))


@pytest.mark.parametrize(
    "terms", ["center(x) * C(g)", "log(x):g - 1", "C(g, contr.sum) + I(x > 2)", "cr(x, df=3) - 1"]
)
def test_terms_of_single_rows_predict_one_row_of_a_frame(data, terms):
    data = data.sort_values("g")  # so that part of the rows lacks a level
    fit = rx.formula(f"y ~ {terms}", data)
    assert_allclose(fit.predict(data.iloc[3]), fit.fitted[3:4])


@pytest.mark.parametrize(("term", "advice"), [("factor(g)", r"C\(g\)"), ("offset(x)", "Subtract")])
def test_habits_from_r_get_advice(data, term, advice):
    with pytest.raises(ValueError, match=advice):
        rx.formula(f"y ~ {term}", data)


@pytest.mark.parametrize("kind", ["var_weights", "freq_weights"])
@pytest.mark.parametrize("by", [None, "half"])
def test_a_row_without_a_weight_is_missing(data, kind, by):
    places = np.arange(len(data))
    table = data.assign(w=1.0 + places % 3, half=places % 2)
    table.loc[table.index[[3, 8]], "w"] = np.nan
    table.loc[table.index[3], "y"] = np.nan
    options = {kind: "w", "by": by}
    fit = rx.formula("y ~ center(x)", table, nan_policy="omit", **options)
    deleted = rx.formula("y ~ center(x)", table.dropna(), **options)
    assert_allclose(fit.to_frame().estimate, deleted.to_frame().estimate, rtol=1e-5)
    assert np.flatnonzero(fit.to_frame("rows").residual.isna()).tolist() == [3, 8]
    with pytest.raises(ValueError, match=f"{kind} must be finite"):
        rx.formula("y ~ x", table, **options)


@pytest.mark.parametrize("options", [{}, {"nan_policy": "omit"}, {"by": "x"}])
@pytest.mark.parametrize("kind", ["var_weights", "freq_weights"])
def test_an_empty_table_with_weights_has_no_rows(kind, options):
    with pytest.raises(ValueError, match="The data has no rows"):
        rx.formula("y ~ x", {"x": [], "y": [], "w": []}, **{kind: "w"}, **options)


@pytest.mark.parametrize(
    ("term", "hypothesis", "place"),
    [
        ("I(x^2)", "I(x^2) = 0", 2),
        ("I(x^2)", "2 * I( x**2 )", 2),
        ("{x*z}", "{x*z} = 0", 2),
        ("poly(x,2)", "poly(x,2)[2] = 0", 3),
        ('C(g,contr.treatment("b"))', 'C(g,contr.treatment("b"))[T.c] = 0', 3),
        ("z:I(x>2)", "z:I(x>2) = 0", 2),
    ],
)
def test_a_hypothesis_may_spell_a_term_as_the_formula_did(data, term, hypothesis, place):
    fit = rx.formula(f"y ~ z + {term}", data)
    assert fit.test(hypothesis).pvalue == pytest.approx(fit.pvalues[place])
    assert fit.test(term).pvalue == pytest.approx(fit.test(np.eye(len(fit.names))[2:]).pvalue)
