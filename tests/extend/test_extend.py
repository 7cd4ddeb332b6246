"""A user's estimator gets the library's results and workflows."""

import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import mahalanobis

import robust_xp as rx
from robust_xp.simulate._identity import describe
from tests.helpers.catalogue import contaminated

TABLE = contaminated((60, 3), share=0.05)
X, Y = TABLE[:, :2], TABLE[:, 2]


def plain_least_squares(X, y):
    """As a user might first write it: no decorator, and no options."""
    given, X, y = (X, y), np.asarray(X, float), np.asarray(y, float)
    design = np.concatenate([np.ones_like(X[..., :1]), X], axis=-1)
    params = np.linalg.solve(design.mT @ design, design.mT @ y[..., None])
    squares = np.sum((y - (design @ params)[..., 0]) ** 2, axis=-1)
    scale = np.sqrt(squares / (y.shape[-1] - design.shape[-1]))
    return rx.extend.regression_fit(
        *given,
        params=params[..., 0],
        scale=scale,
        name="LS",
        psi=lambda u: u,
        psi_prime=np.ones_like,
    )


@rx.extend.estimator
def own_mm(X, y, *, efficiency=0.95, fit_intercept=True, nan_policy=None):
    fit = rx.mm_regression(
        X, y, efficiency=efficiency, fit_intercept=fit_intercept, nan_policy=nan_policy
    )
    c = rx.tuning_constant(efficiency=efficiency)
    return rx.extend.regression_fit(
        X, y, params=fit.params, scale=fit.scale, name="own MM", loss="biweight", c=c
    )


@rx.extend.estimator
def classical(X):
    centred = X - X.mean(axis=-2, keepdims=True)
    covariance = centred.mT @ centred / (X.shape[-2] - 1)
    return rx.extend.scatter_fit(X, location=X.mean(axis=-2), covariance=covariance)


def test_the_sandwich_of_least_squares_is_whites():
    expected = pytest.importorskip("statsmodels.api").OLS(Y, np.c_[np.ones(60), X]).fit()
    fit = plain_least_squares(X, Y)
    assert_allclose(fit.residuals, expected.resid)
    assert_allclose(fit.cov_params("sandwich"), expected.cov_HC1)


def test_a_loss_gives_the_weights_and_errors_of_the_librarys_m_step():
    mm, found = rx.mm_regression(X, Y), own_mm(X, Y)
    assert_allclose(found.weights, mm.weights, atol=1e-9)
    assert_allclose(found.cov_params("iid"), mm.cov_params("iid"), rtol=1e-7)
    assert str(found.summary()).startswith("Own MM regression")
    assert "breakdown" not in str(found.summary())


@pytest.mark.parametrize("estimator", [plain_least_squares, own_mm])
def test_default_intervals_cover(estimator):
    X, y = np.split(np.random.default_rng(0).normal(size=(1000, 30, 3)), [2], axis=-1)
    assert 0.025 < np.mean(estimator(X, y[..., 0]).pvalues < 0.05) < 0.07


def test_scatter_against_scipy():
    fit, precision = classical(TABLE), np.linalg.inv(np.cov(TABLE.T))
    expected = [mahalanobis(row, TABLE.mean(axis=0), precision) for row in TABLE]
    assert_allclose(fit.distances, expected)
    assert_allclose(fit.objective, -np.linalg.slogdet(precision)[1])
    through = rx.cov_regression(X, Y, scatter=classical)
    assert_allclose(through.params, plain_least_squares(X, Y).params)
    assert np.isfinite(rx.reweight(fit).covariance).all()


@pytest.mark.parametrize("estimator", [plain_least_squares, own_mm])
def test_formulas_groups_windows_and_plots(estimator):
    pd = pytest.importorskip("pandas")
    pytest.importorskip("formulaic")
    table = pd.DataFrame(TABLE, columns=["a", "b", "y"]).assign(g=np.arange(60) // 35)
    fit, first = rx.formula("y ~ a + b", table, estimator=estimator), estimator(X[:35], Y[:35])
    assert fit.names == ["intercept", "a", "b"]
    assert_allclose(fit.predict(table), estimator(X, Y).fitted)
    grouped = rx.formula("y ~ a + b", table, estimator=estimator, by="g")
    assert_allclose(grouped[0].stderr, first.stderr, rtol=1e-6)
    assert_allclose(rx.by_group(estimator, X, Y, groups=table.g)[0].params, first.params)
    assert_allclose(rx.rolling(estimator, X, Y, window=35, step=25).fits[0].params, first.params)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert rx.plot.residuals(fit).collections
    pyplot.close("all")


def test_a_formula_without_intercept_needs_the_option():
    pytest.importorskip("formulaic")
    with pytest.raises(TypeError, match="fit_intercept"):
        rx.formula("y ~ a - 1", {"a": X[:, 0], "y": Y}, estimator=plain_least_squares)


def test_monitoring_refits_and_studies():
    path = rx.monitor(own_mm, X, Y, efficiency=[0.8, 0.9])
    assert_allclose(path.fits[0].params, own_mm(X, Y, efficiency=0.8).params)
    refitted = own_mm(X, Y, efficiency=0.8).refit(X[:40], Y[:40])
    assert_allclose(refitted.params, own_mm(X[:40], Y[:40], efficiency=0.8).params)
    scenarios = {"clean": partial(rx.simulate.regression, n=30, p=1)}
    study = rx.simulate.run(scenarios, {"own": own_mm, "MM": rx.mm_regression}, n_replications=10)
    assert_allclose(*(study["clean", name, "mse"].value for name in ("own", "MM")))


def test_a_checkpoint_sees_a_change_to_a_decorated_estimator():
    def version(scale):
        return rx.extend.estimator(
            lambda X, y: rx.extend.regression_fit(X, y, params=[0, 1, 1], scale=scale)
        )

    assert describe(version(1.0)) == describe(version(1.0)) != describe(version(2.0))


def test_a_saved_fit_opens_without_the_users_code(tmp_path):
    path = tmp_path / "fit.pickle"
    path.write_bytes(pickle.dumps(own_mm(X, Y)))
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).summary())"
    code = f"import sys; sys.modules['tests'] = None; {code}"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert done.stdout.startswith("Own MM regression"), done.stderr


def test_backends(backend):
    mm = rx.mm_regression(X, Y)
    options = {"params": mm.params, "scale": mm.scale, "loss": "biweight", "c": 4.685}
    found = rx.extend.regression_fit(backend.array(X), backend.array(Y), **options)
    scatter = rx.extend.scatter_fit(
        backend.array(TABLE), location=np.zeros(3), covariance=np.eye(3)
    )
    assert backend.owns(found.weights) and backend.owns(scatter.distances)
    assert_allclose(rx._backend.to_host(found.residuals), mm.residuals, atol=1e-9)
    assert_allclose(rx._backend.to_host(scatter.distances), np.linalg.norm(TABLE, axis=1))


def test_failures_get_a_status():
    covariances = np.stack([np.eye(3), np.ones((3, 3)), np.full((3, 3), np.nan)])
    with pytest.warns(rx.FitWarning, match="2 of 3"):
        fits = rx.extend.scatter_fit([TABLE] * 3, location=np.zeros(3), covariance=covariances)
    assert fits.status.tolist() == [0, rx.Status.SINGULAR, rx.Status.NON_FINITE]
    y = X.sum(axis=1) + (np.arange(60) < 3)
    with pytest.warns(rx.FitWarning, match="EXACT_FIT"):
        fit = rx.extend.regression_fit(X, y, params=[1, 1], scale=0)
    assert np.flatnonzero(fit.outliers()).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": [1.0]}, "params needs 3"),
        ({"params": [np.nan, 1.0]}, "NaN or inf in params"),
        ({"scale": -1.0}, "negative"),
        ({"scale": [1.0, 2.0]}, r"shape \(\)"),
        ({"weights": np.full(60, 2.0)}, "from 0 to 1"),
        ({"loss": "huber"}, "needs c"),
    ],
)
def test_bad_estimates_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rx.extend.regression_fit(X, Y, **{"params": [0.0, 1, 1], "scale": 1.0} | options)


@pytest.mark.parametrize("estimator", [plain_least_squares, own_mm, classical, rx.s_covariance])
def test_sound_estimators_pass_the_checks(estimator):
    rx.extend.check_estimator(estimator)


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        (lambda fit: {"scale": np.broadcast_to(np.nanmean(fit.scale), fit.scale.shape)}, "stacks"),
        (lambda fit: {"params": 0.9 * fit.params}, "shift_and_units"),
        (lambda fit: {"scale": fit.scale + 1e-9}, "extreme_units"),
        (lambda fit: {"scale": fit.scale * np.random.default_rng().uniform(1, 100)}, "repeats"),
    ],
)
def test_planted_faults_are_named(fault, check):
    def faulty(X, y):
        fit = plain_least_squares(X, y)
        estimates = {"params": fit.params, "scale": fit.scale} | fault(fit)
        return rx.extend.regression_fit(X, y, **estimates)

    with pytest.raises(AssertionError, match=f"{check}: "):
        rx.extend.check_estimator(faulty)


def test_a_start_from_given_coefficients():
    start = rx.lts_regression(X, Y)
    expected = rx.mm_regression(X, Y, initial=start)
    found = rx.mm_regression(X, Y, initial=start.params.tolist())
    assert_allclose(found.params, expected.params)
    assert_allclose(found.refit(X, Y).stderr, expected.stderr)
    stack = rx.m_regression([X, X], Y, loss="biweight", initial=start.params)
    assert_allclose(stack.scale, 1.4826 * np.median(np.sort(abs(start.residuals))[3:]), rtol=1e-4)
    with pytest.raises(ValueError, match="the 3 values"):
        rx.m_regression(X, Y, initial=[1.0, 1.0])


@pytest.mark.parametrize("scale", [0.3, 2])
def test_a_scale_that_is_held(scale):
    fit = rx.m_regression(X, Y, scale=scale)
    scores = rx.losses.Huber().psi(
        fit.residuals / scale, rx.tuning_constant("huber", efficiency=0.95)
    )
    assert_allclose(fit.scale, scale)
    assert_allclose(scores @ np.c_[np.ones(60), X], 0, atol=1e-6)
    with pytest.raises(ValueError, match="positive"):
        rx.m_regression(X, Y, scale=-scale)
