"""Columns are read alike in every dtype, and text that is nearly something else is pointed out."""

import datetime
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers.formulas import design_of, matrices

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

y = np.random.default_rng(0).normal(size=24)
DAYS = np.repeat(np.arange(8) * 7, 3)
DATES = pd.Series(pd.Timestamp("2021-01-04") + pd.to_timedelta(DAYS, "D"))
SPANS = DATES - DATES[0]
FIRST_DAY = 18631  # R's as.numeric(as.Date("2021-01-04"))


def table_with(column):
    if isinstance(column, pl.Series):
        return pl.DataFrame({"y": y[: len(column)], "t": column})
    if isinstance(column, pa.Array):
        return pa.table({"y": y[: len(column)], "t": column})
    return pd.DataFrame({"y": y[: len(column)], "t": column})


DATE_COLUMNS = {
    **{unit: DATES.dt.as_unit(unit) for unit in ("s", "ns")},
    "dates": DATES.dt.date,
    "timestamps": DATES.astype(object),
    "numpy_objects": pd.Series(list(DATES.to_numpy()), dtype=object),
    "periods": DATES.dt.to_period("D"),
    "pandas_date32": DATES.dt.date.astype(pd.ArrowDtype(pa.date32())),
    "pandas_timestamp": DATES.astype(pd.ArrowDtype(pa.timestamp("ms"))),
    "polars_date": pl.Series(DATES.dt.date.to_list()),
    "polars_ms": pl.Series(DATES).dt.cast_time_unit("ms"),
    "polars_objects": pl.Series(DATES.dt.date.to_list(), dtype=pl.Object),
    "arrow_date32": pa.array(DATES.dt.date, pa.date32()),
    "arrow_date64": pa.array(DATES.dt.date, pa.date64()),
    "arrow_s": pa.array(DATES, pa.timestamp("s")),
}
DURATION_COLUMNS = {
    **{unit: SPANS.dt.as_unit(unit) for unit in ("s", "ns")},
    "objects": pd.Series([datetime.timedelta(int(x)) for x in DAYS], dtype=object),
    "numpy_objects": pd.Series(list(DAYS.astype("m8[D]")), dtype=object),
    "pandas_arrow": SPANS.astype(pd.ArrowDtype(pa.duration("ms"))),
    "polars": pl.Series(SPANS),
    "arrow": pa.array(SPANS, pa.duration("s")),
    "arrow_interval": pa.array([(0, int(x), 0) for x in DAYS], pa.month_day_nano_interval()),
}


@pytest.mark.parametrize(
    ("columns", "name", "start"),
    [(DATE_COLUMNS, name, FIRST_DAY) for name in DATE_COLUMNS]
    + [(DURATION_COLUMNS, name, 0) for name in DURATION_COLUMNS],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_times_are_a_trend_in_days(columns, name, start):
    table = table_with(columns[name])
    X = matrices("y ~ t + I(center(t)^2) + log(t + 1)", table)[0]
    expected = np.column_stack([DAYS + start, (DAYS - DAYS.mean()) ** 2, np.log(DAYS + start + 1)])
    assert_allclose(X.values, expected)
    levels = design_of("y ~ C(t)", table)
    for other in columns.values():
        assert_allclose(X.labels.design({"t": other[4:7]}), expected[4:7])
        assert_array_equal(levels(table_with(other[4:7])), np.eye(8)[[1, 1, 2], 1:])


def test_arithmetic_of_times():
    table = pd.DataFrame({"y": y, "start": DATES[0].date(), "end": DATES, "span": SPANS})
    cut = datetime.date(2021, 1, 18)  # noqa: F841
    for term, expected in [
        ("I(end - start)", DAYS),
        ("I((end - start) / 7)", DAYS / 7),
        ("I(span^2)", DAYS**2),
        ("I(span > 10)", DAYS > 10),
        ("I(span / np.timedelta64(1, 'h'))", 24 * DAYS),
        ("I(end - cut)", DAYS - 14),
        ("I(end == cut)", DAYS == 14),
        ("I(end >= '2021-01-18')", DAYS >= 14),
    ]:
        X = rx.formula(f"y ~ {term}", table, estimator=lambda X, y, **_: X)
        assert_allclose(X.values[:, 0], expected, err_msg=term)
    assert_allclose(matrices("end - start ~ y", table)[1].values, DAYS)


def test_times_of_day_and_missing_times():
    clock = [datetime.time(hour) for hour in range(23)] + [None]
    for column in pd.Series(clock), pl.Series(clock), pa.array(clock):
        X = matrices("y ~ t", table_with(column), nan_policy="omit")[0]
        assert_allclose(X.values[:, 0], [*np.arange(23) / 24, np.nan])


def test_a_count_of_units_is_in_the_unit_of_the_fit():
    design = design_of("y ~ I(t.astype('int64'))", table_with(SPANS.dt.as_unit("s")))
    assert_allclose(design({"t": SPANS.dt.as_unit("ns")})[:, 0], DAYS * 86400)


LOCAL = pd.Series(pd.date_range("2023-03-11 18:00", periods=24, freq="h", tz="America/New_York"))


@pytest.mark.parametrize(
    "convert",
    [
        *(pd.Series, pl.Series, pa.array, lambda t: t.astype(object)),
        lambda t: t.astype(pd.ArrowDtype(pa.timestamp("us", str(t.dt.tz)))),
    ],
)
def test_times_keep_their_zone(convert):
    X = matrices("y ~ I(t.dt.hour) + t", table_with(convert(LOCAL)))[0]
    assert_array_equal(X.values[:, 0], LOCAL.dt.hour)
    assert_allclose(np.diff(X.values[:, 1]), 1 / 24)  # across the change to summer time
    design = X.labels.design
    assert_allclose(design({"t": convert(LOCAL.dt.tz_convert("Asia/Tokyo"))}), X.values, 1e-14)
    assert_allclose(design({"t": LOCAL[3].isoformat()}), X.values[3:4], 1e-14)
    with pytest.warns(rx.FitWarning, match="read in the fit's, America/New_York"):
        assert_allclose(design({"t": LOCAL.dt.tz_localize(None)}), X.values, 1e-14)


def test_times_in_several_zones_have_a_trend_but_no_hour():
    table = table_with(pd.Series([datetime.datetime.fromisoformat(str(t)) for t in LOCAL]))
    assert_allclose(np.diff(matrices("y ~ t", table)[0].values[:, 0]), 1 / 24)
    with pytest.raises(ValueError, match="several zones"):
        matrices("y ~ I(t.dt.hour)", table)


@pytest.mark.parametrize("new", [[18631], ["04/01/2021"], SPANS[:1]])
def test_what_is_no_date_is_refused_for_one(new):
    with pytest.raises(TypeError, match="'t' must hold dates"):
        design_of("y ~ t", table_with(DATES))({"t": new})


CYLINDERS = [4, 6, 8] * 8
LEVEL_COLUMNS = [
    *(CYLINDERS, np.float32(CYLINDERS), list(map(Decimal, CYLINDERS)), list(map(str, CYLINDERS))),
    pd.Categorical(CYLINDERS),
    pd.array(CYLINDERS, "Int8"),
    pl.Series(map(str, CYLINDERS), dtype=pl.Categorical),
    pa.array(CYLINDERS).dictionary_encode(),
    pd.arrays.ArrowExtensionArray(pa.array(CYLINDERS).dictionary_encode()),
    pl.Series(CYLINDERS, dtype=pl.Int128),
]


@pytest.mark.parametrize("place", range(len(LEVEL_COLUMNS)))
def test_a_level_is_found_in_any_dtype(place):
    term = "t" if place in (4, 6, 7, 8) else "C(t)"
    design = design_of(f"y ~ {term}", table_with(LEVEL_COLUMNS[place]))
    for other in [*LEVEL_COLUMNS, pd.Categorical(CYLINDERS, [9, 8, 6, 4])]:
        assert_array_equal(design({"t": other[1:3]}), [[1, 0], [0, 1]])


def test_one_row_in_any_form():
    table = pd.DataFrame({"y": y, "k": pd.Categorical(CYLINDERS), "n": DAYS, "on": DAYS > 20})
    table["tenth"] = np.float32([0.1, 0.2] * 12)
    X = matrices("y ~ k + n + I(~on) + C(tenth)", table)[0]
    plain = {"k": 6, "n": 21, "on": 1, "tenth": 0.1}
    for row in [
        *(table.iloc[10], table.astype(float).iloc[10], table[10:11], list(table.itertuples())[10]),
        *(plain, [plain], plain | {"n": pd.Categorical([21])}, table.to_records()[10:11]),
    ]:
        assert_array_equal(X.labels.design(row), X.values[10:11])


def test_new_rows_get_the_order_of_the_fit():
    grades = pd.Categorical(["low", "mid", "high"] * 8, ["low", "mid", "high"], ordered=True)
    design = design_of("y ~ I(t >= 'mid') + I(t.cat.codes)", table_with(grades))
    assert_array_equal(design({"t": ["high", "low"]}), [[1, 2], [0, 0]])
    with pytest.raises(ValueError, match=r"lacks: 'Hihg'. Did you mean 'high'"):
        design_of("y ~ t", table_with(grades))({"t": "Hihg"})


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        *((["1.5", "2.5", odd], odd) for odd in ("#DIV/0!", "n/a", "<5", "-", "", "see note")),
        *(([odd, "12", "7"], odd) for odd in ("1,5", "1,200", "1.200,50", "1 200", "1'200")),
        *(([odd, odd, "7"], odd) for odd in ("12%", "12 %", "$1,200", "5 €", "(12)", "−3")),
        (["1.5", "2.5", "4"], "1.5"),
        ([1.5, 2.5, "n/a"], "n/a"),
        (["n/a", "n/a", "n/a", "3"], "n/a"),
        (["<5", "<5", "<5", "7"], "<5"),
        (["1.5 kg", "2.5 kg", "4 kg"], "1.5 kg"),
        *(
            ([DATES[i].strftime(form) for i in (0, 3, 6)], DATES[0].strftime(form))
            for form in ("%F", "%d/%m/%Y", "%d.%m.%y", "%b %d, %Y", "%d-%b-%y", "%FT%T+01:00")
        ),
        (["09:30", "10:15", "11:00"], "09:30"),
        ([datetime.date(2021, 1, 4), datetime.date(2021, 1, 5), "tbc"], "tbc"),
        *(
            (["east", "north side", twin], twin)
            for twin in ("east ", " east", "East", "east\xa0", "east\u200b", "north  side")
        ),
        *(
            (["east", "west", twin], twin)
            for twin in (
                "east.",
                "east\x07",
                "<b>east</b>",
                "**east**",
                "'east'",
                "\x1b[32meast\x1b[0m",
            )
        ),
        *((["east", "west", gap], gap) for gap in ("", " ", "#N/A", "NA", "NULL")),
    ],
)
def test_text_that_is_nearly_something_else(cells, shown):
    column = cells * (24 // len(cells))
    is_text = all(isinstance(cell, str) for cell in cells)
    for table in map(table_with, [column, pl.Series(column)] if is_text else [column]):
        with pytest.warns(rx.FitWarning, match=r"Column 't' .* write C\(t\)") as seen:
            warned = matrices("y ~ t", table)[0]
        assert repr(shown) in str(seen[0].message)
        assert_array_equal(matrices("y ~ C(t)", table)[0].values, warned.values)


@pytest.mark.parametrize(
    "cells",
    [
        *(["a", "b", "c"], ["<18", "18-65", ">65"], ["1st", "2nd", "3rd"], ["EU", "NA", "US"]),
        *(
            ["Jan", "Feb", "Mar"],
            ["none", "some", "unknown"],
            ["A1", "B2", "1C"],
            ["A+", "A-", "A"],
        ),
        *(["5mg", "10mg", "20mg"], ["2020Q1", "2020Q2", "2020Q3"], ["1", "A", "B"]),
    ],
)
def test_a_plain_factor_is_quiet(cells):
    assert len(design_of("y ~ t", table_with(cells * 8)).names) == 2


def test_doubtful_text_in_other_places():
    table = table_with(["1,5", "2,5", "10,0"] * 8)
    for text in "t ~ y", "y ~ log(t)", "y ~ I(2 * t)":
        with pytest.raises(ValueError, match="Column 't' is text that looks like numbers"):
            matrices(text, table)
    with pytest.warns(rx.FitWarning, match="compares it as text"):
        matrices("y ~ I(t > '2')", table)
    with pytest.warns(rx.FitWarning, match="'#REF!'"):
        matrices("y ~ t", table_with(pd.Categorical(["1.5", "2.5", "#REF!"] * 8)))
    X = matrices("y ~ I(t.str.replace(',', '.').astype(float))", table)[0]
    assert_array_equal(X.values[:3, 0], [1.5, 2.5, 10])


@pytest.mark.parametrize("column", [y * 1j, pl.Series([[1.0, 2.0]] * 24)])
def test_columns_that_no_term_can_use(column):
    with pytest.raises(TypeError, match="Column 't' holds"):
        matrices("y ~ t", table_with(column))
