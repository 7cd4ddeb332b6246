"""`along_dim`, against lone fits of single positions."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers.catalogue import ESTIMATORS, quietly

xr = pytest.importorskip("xarray")

RNG = np.random.default_rng(0)
YEAR = xr.DataArray(np.arange(24.0), {"time": np.arange(2000, 2024)}, "time", name="year")
# "x" is as long as "time", so that a pairing by position would go unnoticed.
CUBE = 0.5 * YEAR + xr.DataArray(
    RNG.normal(size=(24, 3, 24)), {"y": ("y", [5, 6, 7], {"units": "km"})}, ("time", "y", "x")
)
BANDS = xr.DataArray(RNG.normal(size=(2, 24, 3)), {"band": ["red", "nir"]}, ("band", "time", "y"))
trend = functools.partial(rx.along_dim, rx.mm_regression, dim="time")


def test_each_position_gets_its_lone_fit():
    cube = CUBE.copy()
    cube[[3, 9], 1, 2] = cube[:, 0, 0] = np.nan
    weights = (1 + CUBE.x % 2 * YEAR).transpose("time", "x")
    with pytest.warns(rx.FitWarning):
        found = trend(
            YEAR, cube.transpose("x", "time", "y"), nan_policy="omit", var_weights=weights
        )
    assert list(found) == ["params", "stderr", "pvalues", "scale", "status"]
    assert list(found.term) == ["intercept", "year"] and found.y.units == "km"
    for x in (2, 3):
        pixel, own = cube[:, 1, x].values, weights[:, x].values
        lone = rx.mm_regression(YEAR.values, pixel, nan_policy="omit", var_weights=own)
        for name in found:
            assert_allclose(found[name].sel(y=6, x=x), getattr(lone, name), rtol=1e-5)
    assert found.status.sel(y=5, x=0) == rx.Status.NON_FINITE


def test_the_columns_of_a_regression():
    lone = rx.mm_regression(BANDS[..., 1].values.T, CUBE[:, 1, 4].values)
    for X in (BANDS, BANDS.to_dataset("band")):
        found = quietly(trend, X, CUBE).params.sel(y=6, x=4)
        assert list(found.term) == ["intercept", "red", "nir"]
        assert_allclose(found, lone.params, rtol=1e-5)
    own = quietly(trend, BANDS[0], CUBE, fit_intercept=False).params.sel(y=6, x=4)
    lone = quietly(
        rx.mm_regression, BANDS[0, :, 1].values, CUBE[:, 1, 4].values, fit_intercept=False
    )
    assert_allclose(own, lone.params, rtol=1e-5)


def test_scatter_scale_and_series():
    lone = rx.mcd(BANDS[..., 2].values.T)
    found = rx.along_dim(rx.mcd, BANDS, dim="time", columns="band")
    assert list(found) == ["location", "covariance", "status"]
    assert_allclose(found.location[2], lone.location)
    assert_allclose(found.covariance.sel(band="red", band_other="nir")[2], lone.covariance[0, 1])
    in_order = BANDS.transpose("y", "time", "band")
    xr.testing.assert_identical(rx.along_dim(rx.mcd, in_order, dim="time"), found)
    assert_allclose(rx.along_dim(rx.qn, CUBE, dim="time").scale[1, 2], rx.qn(CUBE[:, 1, 2].values))
    series = BANDS[0, :, 0]
    found = quietly(rx.along_dim, rx.autoregression, series, 1, dim="time")
    assert_allclose(found.params, quietly(rx.autoregression, series.values, 1).params, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda x: x.name)
def test_every_estimator_runs(estimator):
    data = (YEAR, CUBE[..., 0]) if estimator.is_regression else (BANDS.to_dataset("band"),)
    function = getattr(rx, estimator.function)
    found = quietly(rx.along_dim, function, *data, dim="time", **estimator.options or {})
    assert np.isfinite(found[next(iter(found))]).all() and found.status.dims == ("y",)


def test_dask_is_lazy_and_its_chunks_change_nothing():
    dask = pytest.importorskip("dask")
    cube, options = CUBE.astype(np.float32), {"n_subsamples": 5}
    year = YEAR.astype(np.float32)
    expected = quietly(trend, year, cube, rng=np.random.default_rng(1), **options)
    for chunks in ({"x": 10}, {"time": 1, "y": 2}):
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was computed.")):
            lazy = trend(year, cube.chunk(chunks), rng=np.random.default_rng(1), **options)
        assert lazy.params.chunks is not None and lazy.params.dtype == np.float32
        found = quietly(lazy.compute, scheduler="synchronous")
        xr.testing.assert_allclose(found, expected, rtol=1e-4)
        assert_array_equal(found.status, expected.status, strict=True)


def test_chunks_along_the_rows_are_not_joined_into_larger_ones():
    array = pytest.importorskip("dask.array")
    images = array.zeros((24, 1000, 1000), chunks=(1, 1000, 1000))
    lazy = trend(YEAR, xr.DataArray(images, dims=("time", "y", "x")))
    assert 24 * np.prod(lazy.scale.data.chunksize) <= 1000 * 1000


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: trend(YEAR.values, CUBE), TypeError, "X must be an xarray.DataArray"),
        (lambda: trend(YEAR, CUBE, dim="date"), ValueError, "no dimension 'date'"),
        (lambda: trend(YEAR.astype("datetime64[s]"), CUBE), TypeError, "holds times"),
        (lambda: trend(YEAR[::-1], CUBE), ValueError, "time"),
        (lambda: trend(YEAR, CUBE, nan_polcy="omit"), TypeError, "nan_policy"),
        (lambda: trend(YEAR, CUBE.chunk(), efficiency=2), ValueError, "efficiency"),
        (lambda: trend(BANDS, CUBE, columns="y"), ValueError, "that y lacks"),
        (lambda: rx.along_dim(rx.mcd, CUBE, dim="time"), ValueError, "columns="),
        (lambda: rx.along_dim(rx.pca, BANDS[..., 0], 1, dim="time"), TypeError, "PCAFit"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
