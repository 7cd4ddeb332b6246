"""Estimators that raise, other libraries' estimators, and a device with no float64."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import robust_xp as rx
from robust_xp import simulate as sim
from tests.helpers import backends

run = partial(sim.run, n_replications=40, chunk_size=16, progress=False)
LINE = {"s": partial(sim.regression, n=30, p=2, contamination=0.1)}
LS = {"LS": sim.least_squares}


def own_truth(rng, size):
    """Each data set has its own truth, so a fit that is measured against another's shows."""
    X, params = rng.standard_normal((size, 16, 2)), rng.normal(0, 10, (size, 3))
    y = params[:, :1] + (X @ params[:, 1:, None])[..., 0] + rng.standard_normal((size, 16))
    return sim.Sample(X, y, params=params, outliers=np.arange(16) < 3)


def touchy(X, y):
    first = np.ravel(X[..., 0, 0])
    if (first > 0.5).any():
        raise np.linalg.LinAlgError(f"cannot fit {first.max():.3f}")
    return sim.least_squares(X, y)


def spoiled(X, y):
    return sim.least_squares(X, np.where(X[:, :1, 0] > 0.5, np.nan, y))


@pytest.mark.parametrize("estimator", [touchy, sim.each(touchy)])
@pytest.mark.parametrize("chunk_size", [1, 2, 16])
def test_only_the_data_sets_that_raise_fail(estimator, chunk_size, tmp_path):
    measures = {"bias": sim.bias(), "ratio": sim.efficiency("LS"), "covered": sim.coverage()}
    measures |= {"alarms": sim.false_alarm_rate(0.6)}
    estimators = {"touchy": estimator, "NaN": spoiled, **LS}
    options = {"measures": measures, "chunk_size": chunk_size, "checkpoint": tmp_path}
    results = run({"s": own_truth}, estimators, **options)
    streams = np.random.SeedSequence(0).spawn(40)
    samples = (
        own_truth(np.random.default_rng(stream), min(chunk_size, 40 - start))
        for stream, start in zip(streams, range(0, 40, chunk_size), strict=False)
    )
    bad = [x for sample in samples for x in sample.X[:, 0, 0] if x > 0.5]
    for name in measures:
        cell = results["s", "touchy", name]
        assert vars(cell) == pytest.approx(vars(results["s", "NaN", name]))
        assert 0 < cell.n_failed == len(bad) == 40 - cell.n_used
    assert results.warnings == {("s", "touchy"): f"Raised LinAlgError: cannot fit {bad[0]:.3f}"}
    assert f"LinAlgError: cannot fit {bad[0]:.3f}" in repr(results)
    assert repr(sim.load(tmp_path)) == repr(results)


def test_a_scenario_in_which_nothing_fits_does_not_stop_the_others():
    scenarios = {"few": partial(sim.regression, n=3, p=5), **LINE}
    results = run(scenarios, {"MM": rx.mm_regression}, n_replications=4)
    assert [results[name, "MM", "bias"].n_failed for name in scenarios] == [4, 0]
    assert np.isnan(results["few", "MM", "bias"].value)


def test_a_study_in_which_nothing_fits_stops_early_with_the_exception():
    with pytest.raises(ZeroDivisionError, match="estimator 'a'"):
        run(LINE, {"a": lambda X, y: 1 / 0, "b": lambda X, y: [][0]}, n_replications=10**9)


@pytest.mark.parametrize("kind", [MemoryError, ImportError, KeyboardInterrupt])
def test_a_fault_of_the_machine_is_no_failed_fit(kind):
    def estimator(X, y):
        raise kind

    with pytest.raises(kind):
        run(LINE, {**LS, "e": estimator})


def test_a_stack_too_large_for_the_memory_is_fitted_in_parts():
    def estimator(X, y):
        if len(X) > 5:
            raise MemoryError
        return sim.least_squares(X, y)

    results = run(LINE, {**LS, "e": estimator})
    assert vars(results["s", "e", "mse"]) == pytest.approx(vars(results["s", "LS", "mse"]))
    assert not results.warnings


def agree(results, names, measures):
    for name in names[1:]:
        for measure in measures:
            expected = vars(results["s", names[0], measure])
            assert vars(results["s", name, measure]) == pytest.approx(expected), (name, measure)


def test_statsmodels_gives_the_same_estimates_and_coverage():
    linear = pytest.importorskip("statsmodels.regression.linear_model")
    ols = sim.each(lambda X, y: linear.OLS(y, np.c_[np.ones(len(y)), X]).fit())
    measures = {"bias": sim.bias(0), "coverage": sim.coverage(0.8)}
    agree(run(LINE, {**LS, "OLS": ols}, measures=measures), ["LS", "OLS"], measures)


def test_scikit_learn_estimators_give_each_data_set_its_own_fit():
    model = pytest.importorskip("sklearn.linear_model").LinearRegression()
    shared = type(model)()
    estimators = LS | {
        "object": sim.each(model),
        "method": sim.each(model.fit),
        "shared": sim.each(lambda X, y: shared.fit(X, y)),
    }
    measures = {"mse": sim.mse(slice(None))}
    agree(run(LINE, estimators, measures=measures), list(estimators), measures)
    assert not hasattr(model, "coef_")
    with pytest.raises(TypeError, match=r"LinearRegression\(\)"):
        sim.each(type(model))

    empirical = pytest.importorskip("sklearn.covariance").EmpiricalCovariance()
    estimators = {"ours": sim.mean_covariance, "theirs": sim.each(empirical)}
    results = run({"s": partial(sim.multivariate, n=20, p=3)}, estimators)
    agree(results, list(estimators), ["median_error", "nonsphericity"])


def test_each_takes_arrays_lists_and_objects_and_reads_no_foreign_status():
    buffer = np.zeros(2)
    functions = {
        "array": lambda X: X.mean(axis=0),
        "buffer": lambda X: np.mean(X, axis=0, out=buffer),
        "list": lambda X: X.mean(axis=0).tolist(),
        "tuple": lambda X: tuple(X.mean(axis=0)),
        "object": lambda X: SimpleNamespace(location=X.mean(axis=0), status=3),
    }
    estimators = {"stack": sim.mean_covariance} | {k: sim.each(f) for k, f in functions.items()}
    scenarios = {"s": partial(sim.multivariate, n=5, p=2)}
    agree(run(scenarios, estimators, measures={"mse": sim.mse()}), list(estimators), ["mse"])
    with pytest.raises(TypeError, match="each needs a function"):
        sim.each("mean")


def test_each_keeps_the_status_of_this_packages_fits():
    hasty = partial(rx.m_regression, max_iter=1)
    results = run(LINE, {"stack": hasty, "each": sim.each(hasty)}, n_replications=4)
    assert results["s", "each", "mse"].n_max_iter == 4
    agree(results, ["stack", "each"], ["mse"])


def test_a_checkpoint_sees_inside_each(tmp_path):
    models = pytest.importorskip("sklearn.linear_model")
    study = partial(run, LINE, n_replications=3, checkpoint=tmp_path)
    first, again = (study({"e": sim.each(models.Ridge(alpha=1.0))}) for _ in range(2))
    assert repr(first) == repr(again)
    with pytest.raises(ValueError, match=r"alpha was 1\.0 and is now 2\.0"):
        study({"e": sim.each(models.Ridge(alpha=2.0))})


def test_a_study_runs_on_a_device_with_no_float64():
    def fussy(X, y):
        if X.shape[0] > 3:
            raise ValueError
        return sim.least_squares(X, y)

    estimators = {"MM": rx.mm_regression, "halved": fussy, "each": sim.each(sim.least_squares)}
    measures = {"mse": sim.mse(), "covered": sim.coverage(), "found": sim.detection_rate()}
    study = partial(run, LINE, estimators, measures=measures, n_replications=6)
    with backends.load("strict32") as backend:
        xp, device = pytest.importorskip("array_api_strict"), backend.array(np.float32(0)).device
        found = study(xp=xp, device=device).to_frame()
        with pytest.raises(ValueError, match="Pass dtype='float32'"):
            study(xp=xp, device=device, dtype="float64")
    assert (found["n_used"] == 6).all()
    np.testing.assert_allclose(found["value"], study().to_frame()["value"], rtol=1e-2)


def test_a_measure_may_read_the_checks_of_every_estimator():
    measures = {
        "suspect": lambda fit, sample: fit.suspect,
        "marks": lambda fit, sample: sum(fit.checks().values(), 1.0 * fit.suspect),
    }
    X = np.random.default_rng(0).normal(size=(8, 100, 3))
    X[:, :40] += 8
    scenarios = {"two populations": lambda rng, size: sim.Sample(X[:size])}
    estimators = {"robust": rx.covariance, "classical": sim.mean_covariance}
    results = sim.run(scenarios, estimators, measures=measures, n_replications=8, progress=False)
    assert results["two populations", "robust", "suspect"].value == 1
    assert results["two populations", "robust", "marks"].value >= 2
    assert results["two populations", "classical", "marks"].value == 0
    assert sim.least_squares(X[..., 1:], X[..., 0]).suspect.tolist() == [False] * 8
