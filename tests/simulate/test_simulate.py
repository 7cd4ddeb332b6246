"""Scenarios, measures and results."""

import pickle
import tracemalloc
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import robust_xp as rx
from robust_xp import simulate as sim
from tests.helpers import backends

run = partial(sim.run, progress=False)
LINE = {"line": partial(sim.regression, n=30, p=2)}
LS = {"LS": sim.least_squares}


def mean(X):
    return X.mean(axis=1)


def median(X):
    return np.median(X, axis=1)


def cell_of(values, summary, chunk_size=None):
    """The cell of a study whose replications give `values`, in some order."""
    feed = iter([values[:1], *np.array_split(values, len(values) // (chunk_size or len(values)))])
    results = run(
        {"s": lambda rng, size: next(feed).reshape(size, 1, -1)},
        {"e": lambda X: None},
        measures={"m": sim.Measure(lambda fit, sample: sample.X[:, 0], summary)},
        n_replications=len(values),
        chunk_size=chunk_size or len(values),
    )
    return results["s", "e", "m"]


@pytest.mark.parametrize("df", [None, 1, 5])
def test_scenarios_have_the_stated_laws(df):
    errors = sim.regression(1, 100, n=50, p=2, df=df).y.ravel()
    assert stats.kstest(errors, (stats.t(df) if df else stats.norm).cdf).pvalue > 0.01
    squares = np.mean(sim.multivariate(1, 100, n=50, p=3, df=df).X ** 2, axis=-1).ravel()
    law = stats.f(3, df) if df else stats.chi2(3, scale=1 / 3)
    assert stats.kstest(squares, law.cdf).pvalue > 0.01


def test_bad_rows_are_counted_placed_at_random_and_leave_the_rest_alone():
    draw = partial(sim.regression, 2, 400, n=100, p=2, shift=7, spread=0.5)
    clean, vertical = draw(), draw(contamination=0.29)
    leverage = draw(contamination=0.29, outliers="leverage", slope=-2)
    bad = vertical.outliers
    assert np.all(bad.sum(axis=1) == 29)
    assert stats.chisquare(bad.sum(axis=0)).pvalue > 0.01
    np.testing.assert_array_equal(vertical.X, clean.X)
    np.testing.assert_array_equal(leverage.X[~bad], clean.X[~bad])
    np.testing.assert_array_equal(leverage.y[~bad], clean.y[~bad])
    for values, center in (vertical.y, 7), (leverage.X, 7), (leverage.y, -14):
        assert (values[bad].mean(), values[bad].std()) == pytest.approx((center, 0.5), abs=0.02)


def test_least_squares_meets_its_exact_theory():
    measures = {"bias": sim.bias(1), "mse": sim.mse(), "coverage": sim.coverage(0.9, slice(None))}
    results = run(LINE, LS, measures=measures, n_replications=20_000, chunk_size=5000)
    for name, truth in {"bias": 0, "mse": 1 / (30 - 2 - 2), "coverage": 0.9}.items():
        cell = results["line", "LS", name]
        assert abs(cell.value - truth) < 3 * cell.stderr < 0.01


def test_measures_equal_their_definitions():
    rng = np.random.default_rng(0)
    root = np.array([[2.0, 0, 0], [1, 1, 0], [0, 3, 1]])
    truth = {"location": np.arange(3.0), "covariance": root @ root.T}
    X = rng.standard_normal((9, 30, 3)) @ root.T + truth["location"]
    bad = rng.random((9, 30)) < 0.3
    X[bad] *= 2

    def scenario(rng, size):
        return sim.Sample(X[:size], outliers=bad[:size], **truth)

    errors = X.mean(axis=1) - truth["location"]
    shapes = np.array([np.linalg.solve(truth["covariance"], np.cov(x.T)) for x in X])
    spheres = np.log((np.trace(shapes, axis1=1, axis2=2) / 3) ** 3 / np.linalg.det(shapes))
    eigenvalues = np.linalg.eigvals(shapes).real
    centred = X - X.mean(axis=1, keepdims=True)
    squares = [np.sum(x @ np.linalg.inv(np.cov(x.T)) * x, axis=1) for x in centred]
    flags = np.array(squares) > stats.chi2(3).ppf(0.8)
    cases = [
        (sim.bias(), np.sqrt(np.mean(errors.mean(axis=0) ** 2))),
        (sim.bias(-1), errors[:, 2].mean()),
        (sim.mse(), np.mean(errors**2)),
        (sim.mse(slice(2)), np.mean(errors[:, :2] ** 2)),
        (sim.median_error(), np.median(np.sum(errors**2, axis=1))),
        (sim.nonsphericity(), np.median(spheres)),
        (sim.nonsphericity("mean"), spheres.mean()),
        (sim.condition_number("max"), np.max(eigenvalues.max(1) / eigenvalues.min(1))),
        (sim.detection_rate(0.8), np.mean(np.mean(flags, axis=1, where=bad))),
        (sim.false_alarm_rate(0.8), np.mean(np.mean(flags, axis=1, where=~bad))),
    ]
    measures = {str(i): measure for i, (measure, _) in enumerate(cases)}
    results = run({"s": scenario}, {"e": sim.mean_covariance}, measures=measures, n_replications=9)
    found = [results["s", "e", name].value for name in measures]
    assert found == pytest.approx([expected for _, expected in cases])


def test_slopes_are_matched_with_and_without_an_intercept():
    def scenario(rng, size, params):
        X = rng.standard_normal((size, 20, 2))
        return sim.Sample(X, X @ [2.0, 3.0], params=params)

    scenarios = sim.grid(scenario, params=[(2, 3), (0, 2, 3)])
    estimators = {**LS, "origin": lambda X, y: sim.least_squares(X, y).params[:, 1:]}
    measures = {"slopes": sim.mse(), "all": sim.mse(slice(None))}
    frame = run(scenarios, estimators, measures=measures, n_replications=3).to_frame()
    assert len(frame) == 8
    assert frame["value"].max() < 1e-25


def test_standard_errors_match_the_spread_between_studies():
    measures = {
        "mse": sim.mse(),
        "bias": sim.bias(),
        "median": sim.median_error(),
        "efficiency": sim.efficiency("mean"),
        "median efficiency": sim.efficiency("mean", sim.median_error()),
    }
    scenarios = {"s": partial(sim.multivariate, n=10, p=2, contamination=0.1, shift=2)}
    estimators = {"mean": mean, "median": median}
    studies = [
        run(scenarios, estimators, measures=measures, n_replications=250, rng=seed)
        for seed in range(200)
    ]
    for name in measures:
        cells = [study["s", "median", name] for study in studies]
        spread = np.std([cell.value for cell in cells])
        assert np.mean([cell.stderr for cell in cells]) == pytest.approx(spread, rel=0.15), name
    baseline = studies[0]["s", "mean", "efficiency"]
    assert (baseline.value, baseline.stderr) == (1, 0)
    ratio = studies[0]["s", "mean", "mse"].value / studies[0]["s", "median", "mse"].value
    assert studies[0]["s", "median", "efficiency"].value == pytest.approx(ratio)


@pytest.mark.parametrize("count", [1, 2, 7, 100_000, 100_001])
@pytest.mark.parametrize("kind", ["signed", "tied", "infinite"])
def test_the_median_is_exact(count, kind):
    values = np.random.default_rng(count).standard_cauchy(count) - 0.01
    if kind == "tied":
        values = np.round(values)
    elif kind == "infinite":
        values[2::3] = np.inf
    assert cell_of(values, "median").value == np.median(values)


def test_the_error_of_a_maximum_is_the_bootstraps():
    rng = np.random.default_rng(0)
    values = rng.exponential(size=100)
    cell = cell_of(values, "max", chunk_size=20)
    assert cell.value == values.max()
    resampled = rng.choice(values, (20_000, 100)).max(axis=1)
    assert cell.stderr == pytest.approx(resampled.std(), rel=0.03)


def test_a_million_replications_take_less_memory_than_one_column_of_them():
    measures = {"mse": sim.mse(), "median": sim.efficiency("mean", sim.median_error())}
    scenarios = {"s": lambda rng, size: sim.Sample(rng.normal(size=(size, 1, 1)), location=[0])}
    tracemalloc.start()
    try:
        results = run(
            scenarios, {"mean": mean}, measures=measures, n_replications=10**6, chunk_size=10**4
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 10**6
    cell = results["s", "mean", "mse"]
    assert cell.n_used == 10**6
    assert cell.stderr == pytest.approx(np.sqrt(2e-6), rel=0.01)
    assert abs(cell.value - 1) < 3 * cell.stderr


def test_estimators_get_the_same_samples_whatever_the_others_do():
    def spoiler(X, y):
        y += 100
        return sim.least_squares(X, y)

    measures = {"mse": sim.mse(0)}
    alone = run(LINE, LS, measures=measures, n_replications=20)
    others = {"first": partial(sim.regression, n=9, p=1), **LINE}
    together = run(others, {"spoiler": spoiler, **LS}, measures=measures, n_replications=20)
    assert together["line", "LS", "mse"] == alone["line", "LS", "mse"]


@pytest.mark.parametrize("rng", [None, np.random.SeedSequence(3), [1, 2]])
def test_the_reported_seed_repeats_a_study(rng):
    first = run(LINE, LS, n_replications=5, rng=rng)
    assert repr(run(LINE, LS, n_replications=5, rng=first.seed)) == repr(first)
    assert repr(run(LINE, LS, n_replications=5, rng=first.seed + 1)) != repr(first)


def troubled(rng, size):
    sample = sim.regression(rng, size, n=20, p=2)
    sample.X[0::10, 0, 0] = np.nan
    sample.X[1::10, :, 0] = sample.X[1::10, :, 1]
    sample.y[2::10] = 0
    return sample


def test_failures_and_warnings_become_counts():
    estimators = {**LS, "MM": rx.mm_regression, "hasty": partial(rx.s_regression, max_iter=1)}
    measures = {"mse": sim.mse(), "found": sim.detection_rate()}
    results = run({"s": troubled}, estimators, measures=measures, n_replications=20, chunk_size=10)
    cell = results["s", "MM", "mse"]
    assert (cell.n_used, cell.n_failed, cell.n_exact_fit, cell.n_max_iter) == (16, 4, 2, 0)
    assert np.isfinite(cell.value)
    assert results["s", "LS", "mse"].n_failed == 4
    assert results["s", "hasty", "mse"].n_max_iter > 0
    assert "4 failed, 2 exact, 16 without found" in repr(results)
    assert "3 of 10 fits are not OK" in results.warnings["s", "MM"]
    assert ("s", "LS") not in results.warnings


def test_a_singular_covariance_is_infinitely_far_from_spherical():
    scenarios = {"s": partial(sim.multivariate, n=20, p=2, contamination=0.8, spread=0)}
    measures = {"shape": sim.nonsphericity(), "condition": sim.condition_number("mean")}
    results = run(scenarios, {"MCD": rx.mcd}, measures=measures, n_replications=3)
    for name in measures:
        cell = results["s", "MCD", name]
        assert (cell.value, cell.n_used, cell.n_exact_fit) == (np.inf, 3, 3)


@pytest.mark.parametrize(
    "name", [*backends.NAMES, "strict32", pytest.param("jax32", marks=pytest.mark.slow)]
)
def test_every_backend_fits_the_same_samples(name):
    measures = {"mse": sim.mse(), "covered": sim.coverage(), "alarms": sim.false_alarm_rate()}
    study = partial(run, LINE, measures=measures, n_replications=8)
    expected = study(LS).to_frame()
    with backends.load(name) as backend:
        probe = backend.array(np.zeros(1, np.float32))

        def estimator(X, y):
            assert backend.owns(X)
            assert backend.owns(y)
            assert (X.dtype == probe.dtype) == name.endswith("32")
            return sim.least_squares(X, y)

        library = {"strict": "array_api_strict", "jax": "jax.numpy"}.get(name.rstrip("32"), name)
        dtype = "float32" if name == "strict32" else None
        place = {"xp": pytest.importorskip(library), "device": probe.device, "dtype": dtype}
        found = study({"LS": estimator}, **place).to_frame()
    tolerance = 1e-4 if name.endswith("32") else 1e-10
    np.testing.assert_allclose(found["value"], expected["value"], rtol=tolerance)


def test_a_dtype_that_the_library_lacks_is_refused():
    with backends.load("jax32"), pytest.raises(ValueError, match="JAX_ENABLE_X64"):
        run(LINE, LS, xp=pytest.importorskip("jax.numpy"), dtype="float64")


@pytest.fixture(scope="module")
def results():
    scenarios = sim.grid(sim.multivariate, n=10, p=[1, 2], contamination=0.2, shift=[4, 2])
    estimators = {"$\\bad$": mean, "_median": median}
    return run(scenarios, estimators, measures={"mse": sim.mse()}, n_replications=30)


def test_the_frame_is_tidy_and_results_pickle(results):
    frame = pickle.loads(pickle.dumps(results)).to_frame()
    assert list(frame)[:8] == [
        *("scenario", "n", "p", "contamination", "shift", "estimator", "measure", "value")
    ]
    row = frame.query("p == 2 and shift == 2 and estimator == '_median'").squeeze()
    cell = results["multivariate(n=10, p=2, contamination=0.2, shift=2)", "_median", "mse"]
    assert dict(row[list(vars(cell))]) == vars(cell)
    with pytest.raises(KeyError, match="no estimator 'MM'"):
        results[row["scenario"], "MM", "mse"]


def test_plots_show_the_cells_and_keep_names_as_text(results):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    curves, points = figure.subplots(2)
    assert results.plot("mse", x="shift", ax=curves) is curves
    results.plot(ax=points)
    figure.draw_without_rendering()
    frame = results.to_frame().query("estimator == '_median'")
    expected = frame.query("p == 2").sort_values("shift")[["shift", "value"]]
    np.testing.assert_array_equal(curves.containers[3][0].get_xydata(), expected)
    assert curves.get_legend().get_texts()[3].get_text() == "_median, p=2"
    np.testing.assert_array_equal(points.containers[1][0].get_xdata(), frame["value"])
    assert points.get_yticklabels()[3].get_text() == "p=2, shift=2"
    with pytest.raises(ValueError, match="numeric parameter"):
        results.plot(x="rho", ax=curves)


def test_a_bar_shows_only_on_long_work(monkeypatch, capsys):
    pytest.importorskip("tqdm")
    monkeypatch.setattr("tqdm.std.tqdm.monitor_interval", 0)
    monkeypatch.setattr("robust_xp.simulate._run._SECONDS_BEFORE_A_BAR", 1e6)
    sim.run(LINE, LS, n_replications=6)
    assert not capsys.readouterr().err
    monkeypatch.setattr("robust_xp.simulate._run._SECONDS_BEFORE_A_BAR", 0)
    sim.run(LINE, LS, n_replications=6, chunk_size=4)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"scenarios": [sim.regression]}, TypeError, "dictionary from names"),
        ({"estimators": {}}, ValueError, "estimators is empty"),
        ({"estimators": {1: mean}}, TypeError, "must be strings"),
        ({"estimators": {"MM": "mm"}}, TypeError, r"estimators\['MM'\] must be a function"),
        ({"scenarios": {"s": lambda rng, size: np.ones((5, 2))}}, ValueError, "return a stack"),
        ({"scenarios": {"s": sim.regression}}, TypeError, "scenario 's'"),
        ({"scenarios": sim.grid(sim.regression, n=9, p=1, contamination=10)}, ValueError, "below"),
        (
            {"scenarios": {"s": lambda rng, size: (np.ones((size, 5, 1)), np.ones((size, 5)))}},
            ValueError,
            "needs the true params",
        ),
        ({"estimators": {"e": lambda X, y: np.ones(3)}}, ValueError, "a stack of fits"),
        ({"estimators": {"e": lambda X, y: SimpleNamespace(status=0)}}, ValueError, "one robust"),
        ({"estimators": {"e": partial(rx.mm_regression, loss="?")}}, ValueError, "estimator 'e'"),
        ({"measures": {"m": sim.mse}}, TypeError, r"mse\(\)"),
        ({"measures": {"m": lambda fit, sample: fit.params}}, ValueError, "one number for each"),
        ({"measures": {"m": sim.efficiency("OLS")}}, ValueError, "estimators are 'LS'"),
        ({"n_replications": 0}, ValueError, "at least 1"),
        ({"n_replications": 10**12}, ValueError, "past the limit"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"xp": "jax"}, TypeError, "array library"),
        ({"dtype": "int8"}, ValueError, "dtype must be"),
    ],
)
def test_mistakes_are_named(change, error, message):
    with pytest.raises(error, match=message):
        run(**{"scenarios": LINE, "estimators": LS, "n_replications": 4, **change})


def test_an_estimator_may_return_a_list_or_one_number_for_each_data_set():
    def looped(X):
        return [x.mean(axis=0) if x[0, 0] < 1 else np.full(1, np.nan) for x in X]

    estimators = {"rows": mean, "numbers": lambda X: X.mean(axis=(1, 2)), "list": looped}
    scenarios = {"s": partial(sim.multivariate, n=5, p=1)}
    measures = {"mse": sim.mse(), "first": lambda fit, sample: sample.X[:, 0, 0] >= 1}
    results = sim.run(scenarios, estimators, measures=measures, n_replications=50)
    assert results["s", "numbers", "mse"] == results["s", "rows", "mse"]
    n_large = round(50 * results["s", "rows", "first"].value)
    assert results["s", "list", "mse"].n_failed == n_large > 0


def test_measures_and_scenarios_that_do_not_go_together_are_named():
    scatter, regression = (sim.grid(x, n=9, p=2) for x in (sim.multivariate, sim.regression))
    with pytest.raises(TypeError, match="needs the fit's covariance"):
        sim.run(scatter, {"median": median}, n_replications=2)
    with pytest.raises(ValueError, match="Some scenarios have a y"):
        sim.run(regression | scatter, {"LS": sim.least_squares}, n_replications=2)
