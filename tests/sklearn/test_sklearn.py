"""The estimators keep scikit-learn's conventions, and give the fits of the functions they wrap."""

import inspect
import pickle
from importlib.metadata import version

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

from sklearn.covariance import EllipticEnvelope, MinCovDet
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import robust_xp as rx
from robust_xp import sklearn as estimators
from robust_xp.sklearn import MCD, MMRegressor, RobustOutlierDetector

HBK = rx.datasets.hbk()
REGRESSORS = [
    ("MMRegressor", "mm_regression", {"efficiency": 0.85, "loss": "optimal"}),
    ("SRegressor", "s_regression", {"breakdown": 0.3, "fit_intercept": False}),
    ("LTSRegressor", "lts_regression", {"reweight": False}),
    ("CovRegressor", "cov_regression", {"scatter": rx.mcd}),
]
COVARIANCES = [
    ("RobustCovariance", "covariance", {}),
    ("SCovariance", "s_covariance", {"breakdown": 0.4}),
    ("StahelDonoho", "stahel_donoho", {"weight": "hard", "n_directions": 300}),
    ("MCD", "mcd", {"breakdown": 0.25}),
]


def test_the_detector_takes_the_recommended_scatter():
    X = np.random.default_rng(0).normal(size=(100, 10))
    X[:25] = 0.1 * X[:25] + 5
    detector = RobustOutlierDetector(contamination="auto", scatter=rx.covariance)
    flags = detector.fit_predict(X) == -1
    assert flags[:25].all()
    assert_array_equal(flags, rx.covariance(X).outliers())
    with pytest.raises(ValueError, match="breakdown is an option of the MCD"):
        detector.set_params(breakdown=0.25).fit(X)


def contaminated(n=400):
    X = np.random.default_rng(0).normal(size=(n, 3)) @ [[2, 1, 0], [0, 1, 1], [0, 0, 3]]
    X[: n // 10] += 30
    return X


# The checks' data has ties and very few rows, of which the fits rightly warn.
@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
@pytest.mark.parametrize("name", estimators.__all__)
def test_scikit_learns_own_checks(name):
    results = check_estimator(getattr(estimators, name)(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30


@pytest.mark.parametrize(("name", "function", "_"), REGRESSORS + COVARIANCES)
def test_defaults_are_the_functions(name, function, _):
    keywords = inspect.signature(getattr(rx, function)).parameters
    own = {"store_precision", "assume_centered", "support_fraction"}
    for key, value in getattr(estimators, name)().get_params().items():
        assert key in own or value == keywords[key.replace("random_state", "rng")].default, key


@pytest.mark.parametrize(("name", "function", "options"), REGRESSORS)
def test_regressors_give_their_functions_fit(name, function, options):
    model = getattr(estimators, name)(random_state=3, **options).fit(HBK.X, HBK.y)
    fit = getattr(rx, function)(HBK.X, HBK.y, rng=3, **options)
    assert_array_equal([model.intercept_, *model.coef_], [fit.intercept, *fit.coef])
    assert model.scale_ == fit.scale
    assert_array_equal(model.weights_, fit.weights)
    assert_array_equal(model.outliers_, fit.outliers())
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(HBK.X), fit.fitted, atol=1e-12)


@pytest.mark.parametrize(("name", "function", "options"), COVARIANCES)
def test_covariances_give_their_functions_fit(name, function, options):
    X = HBK.X * [1e-9, 1, 1e9]
    model = getattr(estimators, name)(store_precision=False, **options).fit(X)
    fit = getattr(rx, function)(X, **options)
    assert_array_equal(model.location_, fit.location)
    assert_array_equal(model.covariance_, fit.covariance)
    assert model.precision_ is None
    centred = X - fit.location
    squares = np.sum(centred @ model.get_precision() * centred, axis=1)
    for ours in model.dist_, model.mahalanobis(X), fit.distances**2:
        assert_allclose(ours, squares)
    with pytest.raises(NotFittedError):
        getattr(estimators, name)().mahalanobis(X)


@pytest.mark.parametrize("seed", [None, np.random.RandomState(1), np.random.default_rng(1)])
def test_every_kind_of_random_state(seed):
    stars = rx.datasets.stars()
    model = MMRegressor(random_state=seed).fit(stars.X, stars.y)
    assert_allclose(model.coef_, rx.mm_regression(stars.X, stars.y).coef, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:A cluster of leverage points")  # at the lower breakdown point
def test_grid_search_over_a_pipeline_finds_the_breakdown_point_needed():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2))
    y = X @ [1, 2] + rng.normal(size=150) / 10
    X[:45, 0], y[:45] = X[:45, 0] + 10, y[:45] - 50
    search = GridSearchCV(
        make_pipeline(StandardScaler(), estimators.LTSRegressor()),
        {"ltsregressor__breakdown": [0.1, 0.5]},
        scoring="neg_median_absolute_error",
        cv=KFold(3, shuffle=True, random_state=0),
    ).fit(X, y)
    assert search.best_params_ == {"ltsregressor__breakdown": 0.5}
    assert_allclose(search.predict([[1, 1]]), 3, atol=0.1)


def test_a_detector_in_a_pipeline_and_a_grid_search():
    X = contaminated(200)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), RobustOutlierDetector()),
        {"robustoutlierdetector__contamination": [0.01, 0.1, 0.4]},
        cv=KFold(3, shuffle=True, random_state=0),
    ).fit(X, np.where(np.arange(200) < 20, -1, 1))
    assert search.best_params_ == {"robustoutlierdetector__contamination": 0.1}


def test_names_reach_the_result_and_messages():
    pd = pytest.importorskip("pandas")
    X = pd.DataFrame(HBK.X, columns=list("abc"), index=np.arange(75) + 1)
    model = MMRegressor().fit(X, pd.Series(HBK.y))  # scikit-learn matches rows by position
    assert list(model.feature_names_in_) == list("abc")
    assert model.result_.outliers().index.equals(X.index)
    with pytest.raises(ValueError, match="'a' and 'twice' are linearly dependent"):
        MCD().fit(X.assign(twice=2 * X["a"]))


@pytest.mark.skipif(
    version("scikit-learn").startswith("1.7."),
    reason="before 1.8, MinCovDet's reweighted covariance is not consistent at the normal",
)
@pytest.mark.parametrize(
    ("ours", "theirs"), [(MCD, MinCovDet), (RobustOutlierDetector, EllipticEnvelope)]
)
def test_arguments_and_attributes_are_scikit_learns(ours, theirs):
    X = contaminated()
    options = {"support_fraction": 0.9, "random_state": 0}
    model, peer = ours(**theirs(**options).get_params()).fit(X), theirs(**options).fit(X)
    for name in vars(peer):
        assert np.shape(getattr(model, name)) == np.shape(getattr(peer, name)), name
    assert_array_equal(model.raw_support_, peer.raw_support_)
    assert_allclose(model.raw_location_, peer.raw_location_)
    assert_allclose(model.raw_covariance_, peer.raw_covariance_)
    assert np.mean(model.support_ == peer.support_) > 0.98
    # Only the corrections for consistency and small samples differ.
    assert_allclose(model.covariance_, peer.covariance_, rtol=0.15, atol=0.1)
    assert_allclose(model.mahalanobis(X[:40]), peer.mahalanobis(X[:40]), rtol=0.15)


@pytest.mark.parametrize(
    ("share", "count"), [(0.5, 39), (0.6, 45), (0.75, 56), (0.99, 74), (1, 75)]
)
def test_support_fraction_sets_the_rows_covered(share, count):
    assert MCD(support_fraction=share).fit(HBK.X).raw_support_.sum() == count


def test_assume_centered():
    X = contaminated(2000) + np.array([0.5, 0, 0])
    model = MCD(assume_centered=True).fit(X)
    assert not model.location_.any() and not model.raw_location_.any()
    assert_allclose(model.covariance_, X[200:].T @ X[200:] / 1800, rtol=0.1, atol=0.2)
    assert_allclose(model.dist_, np.sum(X * np.linalg.solve(model.covariance_, X.T).T, axis=1))


def test_the_detector_flags_what_elliptic_envelope_does():
    X = contaminated()
    model = RobustOutlierDetector()
    assert_array_equal(model.fit_predict(X), EllipticEnvelope(random_state=0).fit_predict(X))
    assert_allclose(model.decision_function(X), -model.dist_ - model.offset_)
    auto = RobustOutlierDetector(contamination="auto", level=0.9)
    assert_array_equal(auto.fit_predict(X) == -1, rx.mcd(X).outliers(0.9))


def test_rows_off_an_exact_fit_are_outliers():
    X = np.random.default_rng(0).normal(size=(100, 3))
    X[30:, 2] = 1
    with pytest.warns(rx.FitWarning, match="EXACT_FIT"):
        model = RobustOutlierDetector(contamination="auto").fit(X)
    assert np.isfinite(model.precision_).all()
    assert (model.predict(X[:30]) == -1).all()
    assert np.mean(model.predict(X[30:]) == 1) > 0.85


@pytest.mark.parametrize(
    "options",
    [
        {"support_fraction": 0.3},
        {"support_fraction": 0.8, "breakdown": 0.2},
        {"contamination": 0.7},
        {"contamination": "some"},
        {"breakdown": 2},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RobustOutlierDetector(**options).fit(HBK.X)


def test_a_shuffled_response_and_a_text_column_are_named():
    pd = pytest.importorskip("pandas")
    stars = rx.datasets.stars()
    X, y = pd.DataFrame({"heat": stars.X[:, 0]}), pd.Series(stars.y)
    with pytest.raises(ValueError, match="different indexes"):
        MMRegressor().fit(X, y.sort_values())
    renumbered = MMRegressor().fit(X, y.set_axis(y.index + 10))
    assert_allclose(renumbered.coef_, rx.mm_regression(X, y).coef)
    for estimator in MMRegressor(), MCD():
        with pytest.raises(ValueError, match=r"Column 'kind' .*rx\.formula"):
            estimator.fit(X.assign(kind="giant"), y)
