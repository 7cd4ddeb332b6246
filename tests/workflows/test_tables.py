"""Groups with their own aliases, missing weights, limits, `axis`, and monitoring a fit."""

import functools
import tracemalloc

import numpy as np
import pytest

import robust_xp as rx

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")


@pytest.fixture
def sales():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(1, 5, (120, 3)), columns=["price", "ads", "w"])
    table["shop"], table["day"] = list("abcd") * 30, rng.choice(["mon", "tue", "wed"], 120)
    return table.assign(sold=50 - 4 * table.price + table.ads + rng.normal(size=120))


@pytest.mark.parametrize(
    "text", ["price * ads", "ads + price + day", "0 + price + ads", "center(price) + ads"]
)
def test_a_group_drops_the_columns_that_it_would_drop_alone(sales, text):
    sales.loc[sales.shop == "a", "ads"] = 0.0
    sales.loc[sales.shop == "b", "ads"] = 2 * sales.price
    sales.loc[sales.shop.isin(["b", "c"]) & (sales.day == "mon"), "day"] = "tue"
    with pytest.warns(rx.FitWarning, match="constant or aliased"):
        result = rx.formula(f"sold ~ {text}", sales, by="shop")
    for shop, part in sales.groupby("shop"):
        alone = rx.formula(f"sold ~ {text}", part)
        assert result[shop].names == alone.names
        np.testing.assert_allclose(result[shop].params, alone.params, atol=1e-4)
        np.testing.assert_allclose(result[shop].predict(part), alone.fitted, atol=1e-4)
    assert result.fits.status[0] == rx.Status.SINGULAR


def test_a_term_that_varies_only_in_rows_without_weight(sales):
    sales.loc[sales.shop == "a", "ads"] = 1.0
    sales.loc[0, ["ads", "w"]] = 3.0, 0.0
    fit = rx.formula("sold ~ price + ads", sales, by="shop", var_weights="w")["a"]
    alone = rx.formula("sold ~ price + ads", sales[sales.shop == "a"], var_weights="w")
    np.testing.assert_allclose(fit.params, alone.params, atol=1e-4)


@pytest.mark.parametrize("name", ["var_weights", "freq_weights"])
def test_the_warning_names_weights_that_are_all_zero(sales, name):
    weights = {name: 1.0 * (sales.shop != "b")}
    with pytest.warns(rx.FitWarning, match=f"{name} that are all 0") as seen:
        rx.by_group(rx.mm_regression, sales[["price"]], sales.sold, groups=sales.shop, **weights)
    assert "missing" not in str(seen[0].message)


@pytest.mark.parametrize("name", ["var_weights", "freq_weights"])
def test_a_row_whose_weight_is_missing_is_omitted(sales, name):
    X, w = sales[["price"]], sales.w.round().mask(sales.index == 4)
    gap, ones = sales.sold.mask(w.isna()), {name: w.fillna(1), "nan_policy": "omit"}
    calls = (
        rx.mm_regression,
        lambda *data, **x: rx.by_group(rx.mm_regression, *data, groups=sales.shop, **x).fits,
        lambda *data, **x: rx.rolling(rx.mm_regression, *data, window=40, step=40, **x).fits,
    )
    for call in calls:
        found, right = call(X, sales.sold, **ones | {name: w}), call(X, gap, **ones)
        np.testing.assert_allclose(found.residuals, right.residuals, atol=1e-6)
        np.testing.assert_allclose(found.stderr, right.stderr, rtol=1e-6)
        with pytest.raises(ValueError, match="row 4"):
            call(X, sales.sold, **{name: w})
    options = {"freq_weights": w, "nan_policy": "omit"}
    assert rx.tau_scale(sales.sold, **options) == rx.tau_scale(sales.sold, freq_weights=w.fillna(0))
    right = rx.mcd(X, freq_weights=w.fillna(0)).location
    np.testing.assert_allclose(rx.mcd(X, **options).location, right)


@pytest.mark.parametrize(
    ("call", "n_columns"),
    [
        (lambda X, y: rx.by_group(rx.mm_regression, X, y, groups=y), 501),
        (lambda X, y: rx.rolling(rx.mcd, X, window=2000, step=1000), 501),
        (lambda X, y: rx.rolling(rx.ogk, X, window=2000, step=1000), 1001),
        (rx.cov_regression, 500),
        (rx.multivariate_regression, 500),
    ],
)
def test_too_many_columns_are_refused_before_any_copy(call, n_columns):
    X, y = np.broadcast_to(np.int8(1), (4000, n_columns)), np.zeros(4000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="columns, but the limits"):
            call(X, y)
        assert tracemalloc.get_traced_memory()[1] < X.size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("scale", [rx.qn, rx.sn, rx.m_scale, rx.tau_scale])
def test_axis_is_as_in_numpy(scale):
    x = np.random.default_rng(2).normal(size=(7, 5, 6))
    for axis in (0, 1, -1):
        np.testing.assert_allclose(scale(x, axis=axis), np.apply_along_axis(scale, axis, x))
    np.testing.assert_allclose(scale(x, axis=None), scale(x.ravel()))
    np.testing.assert_allclose(scale(x, axis=(0, 2)), [scale(x[:, j].ravel()) for j in range(5)])
    with pytest.raises(np.exceptions.AxisError):
        scale(x, axis=3)


@pytest.mark.filterwarnings("error")
def test_axis_of_a_frame_and_its_weights(sales):
    table, counts = sales[["price", "ads"]], sales.w.round().astype(int)
    right = [rx.tau_scale(table[name].repeat(counts)) for name in table]
    for weights in (counts, np.tile(counts, (2, 1)).T):
        np.testing.assert_allclose(rx.tau_scale(table, axis=0, freq_weights=weights), right)
    assert rx.qn(table, axis=-1).shape == (120,)


def test_monitor_takes_a_fit(sales):
    grid, options = [0.7, 0.95], {"var_weights": "w", "loss": "optimal", "nan_policy": "omit"}
    sales.loc[3, "price"] = np.nan
    fit_at = functools.partial(rx.formula, "sold ~ log(price) + day", sales, **options)
    path = rx.monitor(fit_at(), efficiency=grid)
    for fit, efficiency in zip(path.fits, grid, strict=True):
        right = fit_at(efficiency=efficiency)
        np.testing.assert_allclose(fit.predict(sales), right.predict(sales), rtol=1e-5)
        assert fit.names == right.names


def test_monitor_takes_stages_scatters_and_other_data(sales):
    X, y, grid = sales[["price", "ads"]], sales.sold, [0.5, 0.25]
    found = rx.monitor(rx.mm_regression(X, y).initial, breakdown=grid).fits[1]
    np.testing.assert_allclose(found.params, rx.mm_regression(X, y, breakdown=0.25).initial.params)
    found = rx.monitor(rx.reweight(rx.s_covariance(X)), breakdown=grid).fits[1]
    right = rx.reweight(rx.s_covariance(X, breakdown=0.25))
    np.testing.assert_allclose(found.covariance, right.covariance, rtol=1e-5)
    found = rx.monitor(rx.mcd(X, reweight=False), X[:50], breakdown=grid).fits[1]
    right = rx.mcd(X[:50], reweight=False, breakdown=0.25)
    np.testing.assert_allclose(found.location, right.location)


@pytest.mark.parametrize(
    ("draw", "model"),
    [
        (lambda rng, x: x + rng.logistic(size=x.size) > 1, "logistic"),
        (lambda rng, x: x + rng.logistic(size=x.size) > 3, "logistic"),
        (lambda rng, x: 1 + (x + rng.logistic(size=x.size) > 1), "logistic"),
        (lambda rng, x: rng.poisson(np.exp(x - 1.5)), "Poisson"),
    ],
)
def test_the_warning_names_the_model_for_a_discrete_response(draw, model):
    rng = np.random.default_rng(3)
    x = rng.normal(size=200)
    with pytest.warns(rx.FitWarning, match=f"{model} regression") as seen:
        assert rx.mm_regression(x, draw(rng, x)).suspect
    assert "m_regression" not in str(seen[0].message)


def test_weighted_r_squared_is_that_of_weighted_least_squares_on_clean_data():
    rng = np.random.default_rng(4)
    x, w = rng.normal(size=2000), np.exp(1.5 * rng.normal(size=2000))
    y = 2 * x + rng.normal(size=2000) / np.sqrt(w)
    residuals = y - np.polyval(np.polyfit(x, y, 1, w=np.sqrt(w)), x)
    right = 1 - w @ residuals**2 / (w @ (y - np.average(y, weights=w)) ** 2)
    assert rx.mm_regression(x, y, var_weights=w).r_squared == pytest.approx(right, abs=0.01)
