"""A frame of responses is a stack that keeps their labels."""

import pickle

import numpy as np
import pytest

import robust_xp as rx

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")

NAMES = ["ab", "cd", "ef"]
_rng = np.random.default_rng(0)
X = pd.DataFrame({"market": _rng.normal(size=40)}, pd.date_range("2024", periods=40))
Y = pd.DataFrame(X.to_numpy() * [0.5, 1, 2] + _rng.normal(size=(40, 3)), X.index, NAMES)
KINDS = [
    "mm",
    "s",
    "lts",
    "lms",
    "m",
    "lad",
    "tau",
    "smdm",
    "gm",
    "gs",
    "hbr",
    "wilcoxon",
    "theil_sen",
    "cov",
    "orthogonal",
]


@pytest.mark.parametrize("kind", KINDS)
def test_every_regression_takes_one(kind):
    estimator = getattr(rx, f"{kind}_regression")
    fit, alone = estimator(X, Y), estimator(X, Y.cd)
    assert fit.members == NAMES
    np.testing.assert_allclose(fit["cd"].params, alone.params, atol=1e-5)
    assert repr(fit["cd"].summary()).splitlines()[0] == repr(alone.summary()).splitlines()[0]


def test_tables_and_selections_keep_the_labels():
    fit = pickle.loads(pickle.dumps(rx.mm_regression(X, Y)))
    for table in ("coefficients", "rows", "fits"):
        assert list(fit.to_frame(table).member.unique()) == NAMES
    assert list(rx.anova(fit).to_frame().member) == NAMES
    rows = fit.to_frame("rows").pivot(columns="member", values="residual")
    np.testing.assert_array_equal(rows, fit.residuals.T)
    for index in (slice(2, None, -2), ["ef", "ab"], [2, 0], Y.columns[[2, 0]]):
        assert fit[index].members == fit[index].initial.members == ["ef", "ab"]
        np.testing.assert_array_equal(fit[index].params, fit.params[[2, 0]])
    assert fit[fit.coef[:, 0] > 1.5].members == ["ef"]
    assert fit[-1].members is None
    assert "of ef" in repr(fit[-1].summary())
    assert "'cd'" in repr(fit.summary())
    with pytest.raises(KeyError, match="no response 'gh'"):
        fit["gh"]


def test_messages_name_the_response():
    gaps = Y.assign(cd=Y.cd.mask(Y.cd > 1))
    with pytest.warns(rx.FitWarning, match=r"fit\['cd'\]"):
        rx.mm_regression(X, gaps)
    with pytest.raises(ValueError, match="response 'cd'"):
        rx.mm_regression(X, gaps, nan_policy="raise")
    with pytest.warns(rx.FitWarning, match=r"In fit\['ef'\].*logistic"):
        rx.mm_regression(X, Y.assign(ef=Y.ef > 1))
    with pytest.raises(ValueError, match="transpose"):
        rx.mm_regression(X, Y.T)
    with pytest.raises(ValueError, match="different indexes"):
        rx.mm_regression(X, Y[::-1])
    with pytest.raises(ValueError, match="another order"):
        rx.mm_regression(X, Y, initial=rx.s_regression(X, Y[NAMES[::-1]]))


def test_new_responses_are_matched_by_name():
    fit = rx.mm_regression(X, Y).without_data()
    flags = fit.predict_outliers(X, Y.assign(ab=100.0)[NAMES[::-1]])
    assert flags[0].all()
    np.testing.assert_array_equal(flags[2], fit["ef"].predict_outliers(X, Y.ef))


def test_a_frame_of_weights_is_matched_by_name():
    weights = np.exp(Y / 4)[NAMES[::-1]]
    right = rx.mm_regression(X, Y.ab, var_weights=weights.ab).params
    fit = rx.mm_regression(X, Y, var_weights=weights)
    np.testing.assert_allclose(fit["ab"].params, right, atol=1e-6)
    result = rx.by_group(rx.mm_regression, X, Y, groups=np.zeros(40), var_weights=weights)
    np.testing.assert_allclose(result[0, "ab"].params, right, atol=1e-6)


def test_groups_grids_and_series():
    half = np.arange(40) % 2
    result = rx.by_group(rx.mm_regression, X, Y, groups=half)
    alone = rx.mm_regression(X[1::2], Y.ef[1::2])
    np.testing.assert_allclose(result[1, "ef"].params, alone.params, atol=1e-6)
    rows = result.to_frame("rows").query("group == 1 and response == 'ef'")
    pd.testing.assert_series_equal(
        rows.residual, alone.to_frame("rows").residual, atol=1e-6, check_freq=False
    )

    wrapped = rx.by_group(lambda X, y: rx.multivariate_regression(X, y), X, Y, groups=half)
    assert wrapped[0].responses == NAMES

    fits = rx.monitor(rx.mm_regression(X, Y), efficiency=[0.7, 0.9]).fits
    assert fits[1].members == NAMES
    right = rx.mm_regression(X, Y.cd, efficiency=0.9).params
    np.testing.assert_allclose(fits[1, "cd"].params, right, atol=1e-5)
    right = rx.autoregression(Y.cd, 2).params
    np.testing.assert_allclose(rx.autoregression(Y, 2)["cd"].params, right, atol=1e-6)


def test_polars_and_labels_that_are_not_text():
    pl = pytest.importorskip("polars")
    assert rx.mm_regression(X.market.to_numpy(), pl.DataFrame(Y.to_dict("list"))).members == NAMES
    pairs = Y.set_axis(pd.MultiIndex.from_product([["close"], NAMES]), axis=1)
    fit = rx.mm_regression(X, pairs)
    np.testing.assert_array_equal(fit["close", "cd"].params, fit.params[1])
    fit = rx.mm_regression(X, Y.set_axis([2, 0, 1], axis=1))
    assert list(fit.to_frame("fits").member) == [2, 0, 1]
    np.testing.assert_array_equal(fit[0].params, fit.params[0])
