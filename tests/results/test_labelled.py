"""`names`, `to_frame` and what a fit prints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers.catalogue import ESTIMATORS

pd = pytest.importorskip("pandas")

HBK = rx.datasets.hbk()
X = pd.DataFrame(HBK.X, [f"case {i}" for i in range(75)], ["a", "b", "c"])
COLUMNS = ["term", "estimate", "stderr", "statistic", "pvalue", "conf_low", "conf_high"]


def test_names():
    assert rx.mm_regression(X, HBK.y).names == ["intercept", "a", "b", "c"]
    assert rx.mm_regression(HBK.X, HBK.y, fit_intercept=False).names == ["x0", "x1", "x2"]
    assert rx.mcd(X).names == ["a", "b", "c"]


def test_the_table_of_coefficients():
    fit = rx.mm_regression(X, HBK.y)
    table = fit.to_frame(level=0.9)
    assert list(table.columns) == COLUMNS and list(table.term) == fit.names
    expected = [fit.params, fit.stderr, fit.tvalues, fit.pvalues, *fit.conf_int(0.9).T]
    assert_allclose(table[COLUMNS[1:]].T, expected)
    assert_allclose(fit.to_frame()[COLUMNS[-2:]], fit.conf_int())
    scatter = rx.mcd(X)
    assert_allclose(scatter.to_frame().estimate, scatter.location)
    assert_allclose(scatter.to_frame().std_dev ** 2, scatter.covariance.diagonal())
    with pytest.raises(ValueError, match="Did you mean 'rows'"):
        fit.to_frame("row")


def test_a_fit_without_errors_has_nan_for_them():
    with pytest.warns(rx.FitWarning, match="EXACT_FIT"):
        table = rx.mm_regression(np.arange(20), 3 * np.arange(20) + 1).to_frame()
    assert_allclose(table.estimate, [1, 3])
    assert table[COLUMNS[2:]].isna().all(axis=None)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: estimator.name)
@pytest.mark.filterwarnings("ignore:.*have captured")  # hbk does capture several, on two columns
def test_the_table_of_rows(estimator):
    data = X[["a", "b"]].copy()
    data.iloc[20, 0] = np.nan
    fit = estimator(data, *[HBK.y] * estimator.is_regression, nan_policy="omit")
    assert "n=74," in repr(fit) and list(fit.to_frame().term) == fit.names
    table = fit.to_frame("rows")
    assert table.index.equals(X.index)
    own = [fit.fitted, fit.residuals] if estimator.is_regression else [fit.distances]
    assert_array_equal(table.to_numpy(float).T, [*own, fit.weights, fit.outliers()])


def test_a_stack_says_which_member():
    y = HBK.y + np.arange(6).reshape(2, 3, 1)
    y[1, 2, :5] = np.nan
    fits = rx.mm_regression(X, y, nan_policy="omit")
    assert "n=70 to 75," in repr(fits)
    assert list(fits[0].to_frame().columns) == ["member", *COLUMNS, "suspect"]
    for which in "coefficients", "rows":
        part = fits.to_frame(which).query("member_0 == 1 and member_1 == 2").iloc[:, 2:]
        part = part if which == "rows" else part.reset_index(drop=True)
        part = part.drop(columns="suspect", errors="ignore")
        pd.testing.assert_frame_equal(part, fits[1, 2].to_frame(which))
