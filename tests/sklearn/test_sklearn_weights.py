"""Sample weights, and the columns that scikit-learn's encoders make."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

import sklearn
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, SplineTransformer

import robust_xp as rx
import robust_xp.sklearn as estimators
from robust_xp.sklearn import MCD, MMRegressor, RobustOutlierDetector
from tests.helpers.catalogue import contaminated, quietly

TABLE = contaminated((60, 3))
X, Y = TABLE[:, :-1], TABLE[:, -1]
COUNTS = np.random.default_rng(1).integers(0, 4, 60)
ROWS = np.repeat(np.arange(60), COUNTS)
REGRESSORS = [name for name in estimators.__all__ if name.endswith("Regressor")]


@pytest.mark.parametrize("name", sorted({*estimators.__all__} - {"RobustLDA", "RobustPCA"}))
def test_sample_weights_equal_repeated_rows(name):
    weighted = getattr(estimators, name)().fit(X, Y, sample_weight=COUNTS)
    repeated = getattr(estimators, name)().fit(X[ROWS], Y[ROWS])
    names = {"coef_", "scale_", "location_", "covariance_", "raw_covariance_", "offset_"}
    for attribute in names & vars(repeated).keys():
        assert_allclose(getattr(weighted, attribute), getattr(repeated, attribute), rtol=1e-6)
    assert not weighted.weights_[COUNTS == 0].any()


def test_shares_are_brought_to_a_mean_of_one():
    shares = MMRegressor().fit(X, Y, sample_weight=np.full(60, 1 / 60))
    assert_allclose(shares.result_.stderr, MMRegressor().fit(X, Y).result_.stderr, rtol=1e-6)


def test_weights_are_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        model = MMRegressor().set_fit_request(sample_weight=True)
        found = cross_validate(
            model.set_score_request(sample_weight=True), X, Y,
            params={"sample_weight": COUNTS}, cv=[(np.arange(50), np.arange(50, 60))],
            return_estimator=True,
        )  # fmt: skip
        pipeline = make_pipeline(model).fit(X[:50], Y[:50], sample_weight=COUNTS[:50])
    expected = rx.mm_regression(X[:50], Y[:50], freq_weights=COUNTS[:50]).coef
    assert_allclose(found["estimator"][0].coef_, expected)
    assert_allclose(pipeline[-1].coef_, expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("curve", [PolynomialFeatures, SplineTransformer])
@pytest.mark.parametrize("name", REGRESSORS)
def test_regressors_follow_the_default_encoders(name, curve, dtype):
    rng = np.random.default_rng(0)
    level, x = rng.integers(5, size=400), rng.uniform(-2, 2, 400)
    truth, table = level + x**2, np.c_[level, x].astype(dtype)
    y = (truth + rng.normal(size=400) / 5 + 30 * (np.arange(400) < 30)).astype(dtype)
    columns = make_column_transformer((OneHotEncoder(), [0]), (curve(), [1]), sparse_threshold=1)
    model = make_pipeline(columns, getattr(estimators, name)())
    model = quietly(model.fit, table, y) if name == "CovRegressor" else model.fit(table, y)
    assert np.count_nonzero(model[-1].coef_ == 0) == 2
    assert np.median(np.abs(model.predict(table) - truth)) < 0.15


def test_sparse_input_past_the_limits_is_refused():
    with pytest.raises(ValueError, match="limit for making it dense"):
        MMRegressor().fit(sparse.csr_array((1_000_000, 400)), np.zeros(1_000_000))


@pytest.mark.parametrize("kind", ["binary", "one-hot", "mostly zero", "all mostly zero"])
def test_the_detector_honours_contamination_on_tied_columns(kind):
    rng = np.random.default_rng(0)
    spikes = rng.normal(size=(400, 3)) * (rng.random((400, 3)) < 0.2)
    tied = {"binary": rng.random(400) < 0.3, "one-hot": np.eye(3)[rng.integers(3, size=400)]}
    table = np.c_[rng.normal(size=(400, 2)), tied.get(kind, spikes)]
    table = spikes if kind == "all mostly zero" else table
    table[:5, 0] = 50
    model = RobustOutlierDetector(contamination=0.05).fit(table)
    flags = model.predict(table) == -1
    assert flags.sum() == 20 and flags[:5].all()
    centred = table - model.location_
    assert_allclose(-model.score_samples(table), np.sum(centred @ model.precision_ * centred, 1))
    assert_array_equal(model.predict(sparse.csr_array(table)) == -1, flags)


def test_a_level_is_no_outlier_at_the_automatic_cutoff():
    rng = np.random.default_rng(0)
    table = np.c_[rng.normal(size=(1000, 3)), rng.random(1000) < 0.3]
    assert 0.01 < np.mean(RobustOutlierDetector(contamination="auto").fit_predict(table) < 0) < 0.04


def test_wide_data_gets_the_regularised_fit_and_a_warning():
    wide = np.random.default_rng(0).normal(size=(15, 30))
    with pytest.warns(rx.FitWarning, match="rx.mrcd"):
        assert_allclose(MCD().fit(wide).covariance_, rx.mrcd(wide).covariance)
