"""Windows of time and expanding windows, against pandas's windows and lone fits."""

import datetime
import pickle

import numpy as np
import pytest

import robust_xp as rx

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")


@pytest.fixture
def prices():
    rng = np.random.default_rng(0)
    days = pd.bdate_range("2024-01-01", periods=70).delete([20, 21, 22, 40])
    table = pd.DataFrame(rng.normal(size=(66, 3)), days, ["market", "ab", "cd"])
    return table.assign(ab=table.ab + table.market, cd=table.cd + 2 * table.market)


@pytest.mark.parametrize(
    "window", ["30D", "30d", datetime.timedelta(30), np.timedelta64(30, "D"), pd.offsets.Day(30)]
)
def test_windows_of_time_are_those_of_pandas(prices, window):
    result = rx.rolling(rx.mm_regression, prices[["market"]], prices.ab, window=window, min_rows=12)
    parts = [part for part in prices.rolling("30D") if len(part) >= 12]
    table = result.to_frame().query("term == 'market'")
    assert list(table.start) == [part.index[0] for part in parts]
    assert list(table.end) == [part.index[-1] for part in parts]
    for i in (0, 17, -1):
        alone = rx.mm_regression(parts[i][["market"]], parts[i].ab)
        np.testing.assert_allclose(result.fits[i].params, alone.params, atol=1e-5)
        np.testing.assert_allclose(table.stderr.iloc[i], alone.stderr[1], rtol=1e-3)
    assert list(result.to_frame("rows").query("window == 17").index) == list(parts[17].index)


def test_expanding_windows(prices):
    X, y = prices[["market"]].to_numpy(), prices.ab.to_numpy()
    result = rx.rolling(rx.lts_regression, X, y, window=None, min_rows=15, step=10)
    result = pickle.loads(pickle.dumps(result))
    assert list(result.stops) == [15, 25, 35, 45, 55, 65]
    assert not result.starts.any()
    for fit, stop in zip(result.fits, result.stops, strict=True):
        np.testing.assert_allclose(fit.params, rx.lts_regression(X[:stop], y[:stop]).params)


def test_min_rows_counts_complete_rows_and_admits_short_windows(prices):
    prices.iloc[30:42, 1] = np.nan
    options = {"window": 20, "min_rows": 12, "nan_policy": "omit"}
    result = rx.rolling(rx.mm_regression, prices[["market"]], prices.ab, **options)
    counts = prices.ab.rolling(20, min_periods=0).count().to_numpy()
    assert list(result.stops - 1) == list(np.flatnonzero(counts >= 12))
    assert list(result.to_frame("fits").n_rows) == list(counts[counts >= 12])


def test_min_rows_holds_for_each_response(prices):
    prices.iloc[:30, 2] = np.nan
    options = {"window": None, "min_rows": 20, "step": 10, "nan_policy": "omit"}
    result = rx.rolling(rx.mm_regression, prices[["market"]], prices[["ab", "cd"]], **options)
    assert list(result.stops) == [20, 30, 40, 50, 60]
    assert not result.fits["ab"].status.any()
    assert list(result.fits["cd"].status == rx.Status.OK) == [False, False, False, True, True]


def test_tied_times_calendar_months_and_a_column_of_times(prices):
    pl = pytest.importorskip("polars")
    days = prices.index[::2].repeat(2)
    table = pl.DataFrame({"day": list(days.date), "market": prices.market.to_numpy()})
    window = pd.DateOffset(months=1)
    result = rx.rolling(rx.mm_regression, table, prices.ab.to_numpy(), window=window, times="day")
    assert result.fits.names == ["intercept", "market"]
    for start, stop in zip(result.starts, result.stops, strict=True):
        inside = (days > days[stop - 1] - window) & (days <= days[stop - 1])
        assert list(np.flatnonzero(inside)) == list(range(start, stop))


@pytest.mark.parametrize("window", [25, "40D", None])
def test_windows_of_a_frame_of_responses(prices, window):
    X, options = prices[["market"]], {"window": window, "step": 20}
    both = rx.rolling(rx.mm_regression, X, prices[["ab", "cd"]], **options)
    one = rx.rolling(rx.mm_regression, X, prices.cd, **options)
    np.testing.assert_allclose(both.fits["cd"].params, one.fits.params, atol=1e-5)
    for table in ("coefficients", "rows", "fits"):
        found = both.to_frame(table).query("response == 'cd'")
        assert list(found.end) == list(one.to_frame(table).end)
    np.testing.assert_allclose(found.scale, one.fits.scale, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "90"}, "no fixed length"),
        ({"window": "3 months"}, "DateOffset"),
        ({"window": np.timedelta64(3, "M")}, "DateOffset"),
        ({"window": "-5D"}, "positive"),
        ({"window": "2D"}, "No window has min_rows=7"),
        ({"window": 20, "step": np.timedelta64(5, "D")}, "step must be an integer"),
        ({"window": "9D", "times": "day"}, "no column"),
        ({"window": "9D", "times": np.arange(66)}, "date or time"),
        ({"window": "9D", "times": pd.date_range("2024", periods=66)[::-1]}, "time order"),
    ],
)
def test_bad_windows_are_refused(prices, options, message):
    with pytest.raises(ValueError, match=message):
        rx.rolling(rx.mm_regression, prices[["market"]], prices.ab, **options)


def test_expanding_windows_past_the_limit_are_refused():
    x = np.arange(100_000.0)
    with pytest.raises(ValueError, match="Multiply step by"):
        rx.rolling(rx.mm_regression, x, x, window=None)
