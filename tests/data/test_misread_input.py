"""Plain frames and the scikit-learn classes misread nothing, and their advice fits the call."""

import io
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")
sk = pytest.importorskip("robust_xp.sklearn")

RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=40), "k": np.arange(40) % 4})
y = X.a + X.k + RNG.normal(size=40)
HOURS = pd.DataFrame({"t": pd.to_timedelta(np.arange(40), "h").as_unit("ms")})


def test_new_rows_of_a_plain_fit_go_by_name_in_any_form():
    fit, turned = rx.mm_regression(X, y), X[["k", "a"]][5:6]
    for row in [
        *(turned.to_dict("list"), turned.to_dict("records")[0], dict(turned.items())),
        *(next(turned.itertuples(index=False)), pl.from_pandas(turned).to_dict()),
        turned.astype({"k": "category"}),
    ]:
        assert_allclose(fit.predict(row), fit.fitted[5:6])
    with pytest.raises(ValueError, match=r"lacks \['a'\]. Did you mean 'A '"):
        fit.predict(turned.rename(columns={"a": "A "}))


def test_a_series_is_one_column_by_its_name():
    for fit in rx.mm_regression(X.a, y), rx.formula("y ~ a", X.assign(y=y)):
        assert_allclose(fit.predict(X.a), fit.fitted)
        assert_allclose(fit.predict(pl.Series(X.a)), fit.fitted)
    with pytest.warns(rx.FitWarning, match="named 'k'"):
        rx.mm_regression(X.a, y).predict(X.k)


def test_nulls_in_an_array_of_objects():
    objects = X.convert_dtypes().mask(X.a > 1).to_numpy()
    assert (np.isnan(rx.mcd(objects, nan_policy="omit").weights) == (X.a > 1)).all()


@pytest.mark.parametrize("fit", [rx.mm_regression, sk.MMRegressor().fit])
def test_the_cells_that_make_a_column_text_are_shown(fit):
    text = [*map(str, range(39)), "#DIV/0!"]
    with pytest.raises((TypeError, ValueError), match=r"Column 'b' of X .* cells '#DIV/0!'"):
        fit(X.assign(b=text), y)
    with pytest.raises((TypeError, ValueError), match=r"Column 'b' of y .* cells '#DIV/0!'"):
        fit(X, pd.Series(text, name="b"))


def test_durations_among_objects_are_not_integers():
    spans = np.array([np.timedelta64(i, "ns") for i in range(40)], object)
    for data in spans, pd.Series(spans, dtype=object):
        with pytest.raises(TypeError, match="real numbers"):
            rx.mcd(data)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table, np.asarray])
@pytest.mark.parametrize("start", [pd.Timedelta(0), pd.Timestamp("2020-01-01").as_unit("ms")])
def test_scikit_learn_counts_new_times_in_the_unit_of_the_fit(convert, start):
    old = pd.DataFrame({"t": (HOURS.t + start).dt.as_unit("ms")})
    new = convert(pd.DataFrame({"t": old.t.dt.as_unit("ns")}))
    with pytest.warns(rx.FitWarning, match=r"unit of their dtype.*\[ms\]"):
        line, cloud = sk.LTSRegressor().fit(convert(old), y), sk.MCD().fit(convert(old))
    assert_allclose(line.predict(new), line.result_.fitted)
    assert_allclose(cloud.mahalanobis(new), cloud.dist_, atol=1e-9)
    with pytest.raises(ValueError, match="but held numbers"):
        sk.LTSRegressor().fit(convert(pd.DataFrame({"t": X.a})), y).predict(new)


@pytest.mark.filterwarnings("ignore:Times are counted")
def test_scikit_learn_reads_no_gap_as_a_number():
    with pytest.raises(ValueError, match="NaT"):
        sk.MMRegressor().fit(HOURS.shift(1), y)
    with pytest.raises(ValueError, match="masked"):
        sk.MMRegressor().fit(np.ma.masked_greater(np.asarray(X), 2), y)


@pytest.mark.filterwarnings("ignore:Times are counted")
def test_scikit_learn_compares_instants_across_zones():
    times = HOURS.t + pd.Timestamp("2020-01-01", tz="Asia/Tokyo")
    line = sk.MMRegressor().fit(times.to_frame(), y)
    assert_allclose(line.predict(times.dt.tz_convert("UTC").to_frame()), line.result_.fitted)
    with pytest.warns(rx.FitWarning, match="taken as UTC"):
        line.predict(times.dt.tz_localize(None).to_frame())


def test_scikit_learn_notices_numbered_columns_in_another_order():
    numbered = X.set_axis([0, 1], axis=1)
    with pytest.raises(ValueError, match="order of the fit"):
        sk.MMRegressor().fit(numbered, y).predict(numbered[[1, 0]])


@pytest.mark.parametrize("shape", [(10**8 + 1, 1), (10**5, 501)])
def test_an_oversize_array_is_refused_before_it_is_converted(shape):
    vast = np.broadcast_to(np.int8(1), shape)
    tracemalloc.start()
    try:
        for fit in rx.mm_regression, sk.MMRegressor().fit, lambda X, _: rx.mcd(X):
            with pytest.raises(ValueError, match="the limits are"):
                fit(vast, vast[:, 0])
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_advice_on_missing_values_fits_the_call():
    responses = np.stack([y, y * np.nan])
    with pytest.warns(rx.FitWarning, match="nan_policy='omit' leaves"):
        rx.mm_regression(X, responses)
    with pytest.warns(rx.FitWarning, match="no complete row") as seen:
        rx.mm_regression(X, responses, nan_policy="omit")
    assert "nan_policy" not in str(seen[0].message)
    with pytest.raises(ValueError, match="range of its dtype") as error:
        rx.mm_regression(X * 1e-200, y * 1e200, nan_policy="omit")
    assert "nan_policy" not in str(error.value)


def test_a_row_of_totals_is_pointed_out():
    table = X.assign(a=X.a + 5, y=y + 10)
    table.loc["total"] = table.sum().round(2)
    for fit in [
        lambda: rx.mm_regression(table[["a", "k"]], table.y),
        lambda: rx.mcd(table[["a", "y"]]),
        lambda: rx.formula("log(y) ~ a", table),
    ]:
        with pytest.warns(rx.FitWarning, match="row of totals"):
            fit()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("y;a\n1;2\n", "wrong separator"),
        ("Report,,\ny,a,b\n1,2,3\n", "lines above its header"),
        ("y, a\n1, 2\n", "Did you mean ' a'"),
        ("y,a\n1,\n2,\n", "These are empty: 'a'"),
        ("y,a\n", "no rows"),
        ("y,a\ncm,\n1,2\n3,4\n5,5\n", "Column 'y' .* cells 'cm'"),
    ],
)
def test_a_file_that_was_read_wrongly_gets_its_cause(text, cause):
    for read in pd.read_csv, pl.read_csv:
        with pytest.raises(ValueError, match=cause):
            rx.formula("y ~ a", read(io.BytesIO(text.encode())), nan_policy="omit")


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("eficiency", "'efficiency'"),
        ("sample_weight", "'freq_weights'"),
        ("weights", "'var_weights' or 'freq_weights'"),
        ("random_state", "'rng'"),
    ],
)
def test_a_mistyped_option_leads_to_the_right_one(option, advice):
    for call in (
        lambda **options: rx.mm_regression(X=X, y=y, **options),
        lambda **options: rx.by_group(rx.mm_regression, X, y, groups="k", **options),
    ):
        with pytest.raises(TypeError, match=f"has no option '{option}'. Did you mean {advice}"):
            call(**{option: 1})


def test_a_mistyped_option_of_a_method_or_a_scatter():
    with pytest.raises(TypeError, match=r"conf_int has no option 'levl'. Did you mean 'level'"):
        rx.mm_regression(X, y).conf_int(levl=0.9)
    with pytest.raises(TypeError, match=r"Did you mean 'freq_weights'\?"):
        rx.mcd(X, weights=1)
    with pytest.raises(TypeError, match="missing 1 required"):
        rx.mm_regression(X=X, efficiency=0.9)
