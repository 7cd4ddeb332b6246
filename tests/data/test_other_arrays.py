"""xarray's named dimensions, Dask's lazy arrays, and dtypes that state their byte order."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import robust_xp as rx
from tests.helpers.catalogue import ESTIMATORS, contaminated, estimate, quietly

TABLE = contaminated((30, 3), seed=2)
X, Y = TABLE[:, :2], TABLE[:, 2]


def little(x):
    return x.astype(x.dtype.newbyteorder("<")).view(x.dtype.newbyteorder("<"))


LAYOUTS = {
    "little": little,
    "big": lambda x: x.astype(x.dtype.newbyteorder(">")),
    "ctypes": lambda x: np.ctypeslib.as_array(np.ctypeslib.as_ctypes(x.copy())),
    "dask": lambda x: pytest.importorskip("dask.array").from_array(x, chunks=7),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_layouts_change_nothing(layout, dtype):
    def results(laid):
        rows, y = laid(X.astype(dtype)), laid(Y.astype(dtype))
        weights, groups = laid(np.arange(30, dtype=dtype) % 2 + 1), laid(np.arange(30) // 15)
        line, scatter = rx.mm_regression(rows, y, var_weights=weights), rx.mcd(rows)
        return [
            *(line.params, line.predict(rows), line.cov_params(groups=laid(np.arange(30) % 10))),
            *(scatter.mahalanobis(rows), rx.covariance(rows, freq_weights=weights).covariance),
            *(rx.qn(y), rx.m_scale(y), rx.outlyingness(rows), rx.pca(rows, 1).transform(rows)),
            rx.by_group(rx.s_regression, rows, y, groups=groups).fits.params,
        ]

    for pair in zip(quietly(results, LAYOUTS[layout]), quietly(results, np.asarray), strict=True):
        assert_array_equal(*pair, strict=True)


@pytest.mark.slow
def test_every_estimator_takes_a_stated_byte_order():
    for estimator in ESTIMATORS:
        table = TABLE[:, -estimator.most_columns :].copy()
        found, expected = (estimate(quietly(estimator.on, x)) for x in (little(table), table))
        assert_array_equal(found, expected)


def test_a_dask_array_of_unknown_length():
    rows = LAYOUTS["dask"](X)
    assert_array_equal(rx.mcd(rows[rows[:, 0] < 5]).location, rx.mcd(X[X[:, 0] < 5]).location)


@pytest.fixture
def named():
    xr = pytest.importorskip("xarray")
    coords = {"time": np.arange(30), "band": ["red", "nir"]}
    rows = xr.DataArray(X, coords, ("time", "band"))
    y = xr.DataArray(Y, {"time": coords["time"]}, "time")
    return rows, y, y.expand_dims(x=30, axis=1)


def test_names_that_agree_are_accepted(named):
    rows, y, square = named
    expected = rx.m_regression(X, Y)
    for response in (y, y.rename(time="day"), y.expand_dims("one", axis=1), Y):
        fit = pickle.loads(pickle.dumps(rx.m_regression(rows, response)))
        assert_array_equal(fit.params, expected.params)
    assert_array_equal(fit.predict(rows[::-1]), expected.predict(X[::-1]))
    assert_array_equal(fit.predict(rows[3]), expected.predict(X[3]))
    assert rx.m_regression(rows, square.T).status.shape == (30,)
    assert rx.m_regression(type(y)(X), type(y)(square.values.T)).status.shape == (30,)


@pytest.mark.parametrize(
    ("call", "dimension"),
    [
        (lambda X, y, square: rx.m_regression(X, square), "time"),
        (lambda X, y, square: rx.m_regression(X[:, 0], square), "time"),
        (lambda X, y, square: rx.m_regression(X, y[::-1]), "time"),
        (lambda X, y, square: rx.m_regression(X.values, square.T, var_weights=square**2), "time|x"),
        (lambda X, y, square: rx.mcd(X, freq_weights=square**2), "time"),
        (lambda X, y, square: rx.m_scale(square.T, freq_weights=square**2), "time|x"),
        (lambda X, y, square: rx.multivariate_regression(X, square.T), "time"),
        (lambda X, y, square: rx.rolling(rx.m_regression, X, y[::-1], window=20), "time"),
        (lambda X, y, square: rx.m_regression(X, y).predict(X[:2].T), "band"),
        (lambda X, y, square: rx.mcd(X).mahalanobis(X[:, ::-1]), "band"),
    ],
)
def test_names_that_contradict_positions_are_refused(named, call, dimension):
    with pytest.raises(ValueError, match=f"'({dimension})'"):
        call(*named)


def test_shifted_coordinates_are_fitted_with_a_warning(named):
    rows, y, _ = named
    with pytest.warns(rx.FitWarning, match="'time' in X and in y differ"):
        fit = rx.m_regression(rows[:-1], y[1:])
    assert_array_equal(fit.params, quietly(rx.m_regression, X[:-1], Y[1:]).params)
