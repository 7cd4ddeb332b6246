"""Data frames give the fit of their numbers, and their names reach results and messages."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers.catalogue import ESTIMATORS

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

HBK = rx.datasets.hbk()
NAMES = ["a", "b", "c"]
LIBRARIES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas_arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "arrow_batch": pa.record_batch,
}


@pytest.fixture(params=LIBRARIES)
def frame(request):
    """A function from a dict of lists, with None for null, to a frame."""
    return LIBRARIES[request.param]


@pytest.fixture(scope="module")
def plain():
    return rx.mm_regression(HBK.X, HBK.y)


def columns(X=HBK.X, names=NAMES):
    return dict(zip(names, X.T.tolist(), strict=True))


def labelled():
    index = pd.Index([f"case {i + 1}" for i in range(75)])
    return pd.DataFrame(columns(), index=index), pd.Series(HBK.y.copy(), index, name="response")


def test_a_frame_gives_the_fit_of_its_numbers(frame, plain):
    fit = rx.mm_regression(frame(columns()), frame({"y": HBK.y.tolist()})["y"])
    assert type(fit.params) is np.ndarray
    assert_array_equal(fit.params, plain.params)
    assert_array_equal(fit.outliers(), plain.outliers())


def test_new_rows_are_matched_by_name(frame, plain):
    shuffled = frame({"note": ["text"] * 75, **columns(HBK.X[:, ::-1], NAMES[::-1])})
    assert_allclose(rx.mm_regression(frame(columns()), HBK.y).predict(shuffled), plain.fitted)
    scatter = rx.mcd(frame(columns()))
    assert_allclose(scatter.mahalanobis(shuffled), scatter.distances)
    with pytest.raises(ValueError, match=r"lacks \['c'\]"):
        scatter.mahalanobis(frame(columns(HBK.X[:, :2], NAMES[:2])))


def test_one_row_of_a_frame_is_matched_by_name(plain):
    X, y = labelled()
    row = X.assign(note="text").iloc[20, ::-1]
    assert_allclose(rx.mm_regression(X, y).predict(row), plain.fitted[20:21])
    with pytest.raises(ValueError, match=r"lacks \['a'\]"):
        rx.mm_regression(X, y).predict(row.drop("a"))
    line = rx.mm_regression(X["a"], y)
    assert_allclose(line.predict(row), line.fitted[20:21])
    assert_allclose(line.predict(X["a"]), line.fitted)


def test_a_fit_without_names_takes_a_frame_by_position(plain):
    assert_allclose(plain.predict(pl.DataFrame(columns())), plain.fitted)


def test_nulls_are_missing_values(frame):
    rng = np.random.default_rng(0)
    X = np.column_stack([HBK.X[:, 0], rng.integers(0, 50, 75), rng.random(75) < 0.5])
    data = {"a": X[:, 0].tolist(), "b": list(map(int, X[:, 1])), "c": list(map(bool, X[:, 2]))}
    data["b"][20] = data["a"][30] = data["c"][40] = None
    with pytest.raises(ValueError, match=r"row 20, in column 'b'.*Rows with one: 3"):
        rx.mm_regression(frame(data), HBK.y)
    fit = rx.mm_regression(frame(data), HBK.y, nan_policy="omit")
    X[[20, 30, 40]] = np.nan
    assert_array_equal(fit.residuals, rx.mm_regression(X, HBK.y, nan_policy="omit").residuals)


@pytest.mark.parametrize(
    "value",
    ["1.5", datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), datetime.timedelta(1)],
)
def test_text_and_dates_are_named(frame, value):
    with pytest.raises(TypeError, match=r"Column 'odd' of X .* rx\.formula"):
        rx.mm_regression(frame({**columns(), "odd": [value] * 75}), HBK.y)


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"odd": pd.Categorical([1, 2, 3] * 25)}),
        pd.DataFrame({"odd": np.arange(75) * 1j}),
        pd.DataFrame({"odd": [1, "2", 3] * 25}),
        pl.DataFrame({"odd": pl.Series(list("xyz") * 25, dtype=pl.Categorical)}),
        pl.DataFrame({"odd": [[1.0, 2.0]] * 75}),
        pa.table({"odd": pa.array([1, 2, 3] * 25).dictionary_encode()}),
    ],
    ids=["categorical", "complex", "mixed", "polars_categorical", "lists", "dictionary"],
)
def test_other_columns_are_named(X):
    with pytest.raises(TypeError, match=r"Column 'odd' of X .* rx\.formula"):
        rx.mcd(X)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: pd.Series(x, dtype=object),
        lambda x: pd.Series(pd.arrays.SparseArray(x)),
        lambda x: pd.array(x, dtype="Float64"),
        lambda x: pl.Series([Decimal(str(value)) for value in x]),
        pd.Index,
        pa.array,
    ],
    ids=["object", "sparse", "extension", "decimal", "index", "arrow"],
)
def test_unusual_containers_of_numbers(convert):
    assert_array_equal(rx.mcd(convert(HBK.y)).distances, rx.mcd(HBK.y).distances)


def test_float32_is_kept_where_it_loses_nothing():
    X = pd.DataFrame(columns()).astype("float32").assign(flag=np.arange(75) % 2 == 0)
    y = HBK.y.astype(np.float32)
    assert rx.mm_regression(X, y).params.dtype == np.float32
    assert rx.mm_regression(X.astype({"a": float}), y).params.dtype == np.float64
    assert rx.mm_regression(X.assign(time=np.arange(75) + 10**9), y).params.dtype == np.float64


@pytest.mark.parametrize("names", [[2, 0, 1], [("g", 1), ("g", 2), ("h", 1)]])
def test_names_need_not_be_text(names, plain):
    X = pd.DataFrame(columns(names=names))
    assert_allclose(rx.mm_regression(X, X[names[0]] * 0 + HBK.y).params, plain.params)
    assert_allclose(rx.mm_regression(X, HBK.y).predict(X.iloc[:, ::-1]), plain.fitted)


def test_row_labels_reach_outliers():
    X, y = labelled()
    bad = [f"case {i}" for i in range(1, 11)]
    for fit in rx.mm_regression(X, y), rx.mm_regression(HBK.X, y), rx.mm_regression(X, HBK.y):
        flags = fit.outliers(simultaneous=True)
        assert list(flags.index[flags]) == bad
    assert list(X[rx.mcd(X).outliers(simultaneous=True)].index[:10]) == bad


def test_names_reach_messages():
    X, y = labelled()
    with pytest.raises(ValueError, match="columns 'a' and 'twice' are linearly dependent"):
        rx.mm_regression(X.assign(twice=2 * X["a"]), y)
    y["case 8"] = np.nan
    with pytest.raises(ValueError, match=r"row 7 \(label 'case 8'\), in y \('response'\)"):
        rx.mm_regression(X, y)
    X.index = pd.MultiIndex.from_product([list("xyz"), range(25)])
    X.iloc[26, 2] = np.inf
    with pytest.raises(ValueError, match=r"label '\(y, 1\)'\), in column 'c'"):
        rx.mcd(X)


def test_misaligned_rows_are_refused():
    X, y = labelled()
    for other in y[::-1], y.reset_index(drop=True), y[::-1].to_frame():
        with pytest.raises(ValueError, match="different indexes"):
            rx.mm_regression(X, other)


def test_ambiguous_frames_are_refused():
    X, _ = labelled()
    with pytest.raises(ValueError, match="same name"):
        rx.mcd(X[["a", "b", "a"]])
    with pytest.raises(TypeError, match="Collect it"):
        rx.mcd(pl.LazyFrame(columns()))
    with pytest.raises(ValueError, match="if they are in its rows, transpose it"):
        rx.mm_regression(X, pd.DataFrame(np.eye(3, 75)))


def test_a_frame_serves_a_stack_of_responses(plain):
    X, _ = labelled()
    fits = rx.mm_regression(X, np.stack([HBK.y, 2 * HBK.y]))
    assert fits.outliers().shape == (2, 75)
    assert fits[1].outliers().index.equals(X.index)
    assert_allclose(fits.predict(X[NAMES[::-1]])[1], 2 * plain.fitted, atol=1e-6)


def test_a_fit_keeps_its_own_data_and_pickles_with_its_names(plain):
    X, y = labelled()
    fit = rx.mm_regression(X, y)
    new = X[NAMES[::-1]].copy()
    X.iloc[:, :] = 0.0
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(copy.predict(new), plain.fitted)
    assert copy.outliers().equals(pd.Series(plain.outliers(), index=X.index))


def test_a_labelled_fit_passes_through_jit(jax, plain):
    predict = jax.jit(lambda fit: fit.predict(jax.numpy.asarray(HBK.X)))
    for _ in range(2):  # the second call compares two indexes
        assert_allclose(predict(rx.mm_regression(*labelled())), plain.fitted)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: estimator.name)
@pytest.mark.filterwarnings("ignore:.*may have captured")  # hbk captures several
def test_every_estimator_keeps_the_names(estimator):
    X, y = labelled()
    X = X[["a", "b"]].rename(columns={"a": "width", "b": "depth"})
    fit = estimator(X, y) if estimator.is_regression else estimator(X)
    assert "width" in str(fit.summary()) and "depth" in str(fit.summary())
    assert fit.outliers().index.equals(X.index)
    if estimator.is_regression:
        assert_allclose(fit.predict(X[["depth", "width"]]), fit.fitted, atol=1e-9)
    else:
        assert_allclose(fit.mahalanobis(X[["depth", "width"]]), fit.distances)
