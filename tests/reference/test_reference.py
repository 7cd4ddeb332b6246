"""The figures of the papers, and the results of R's robustbase and rrcov."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx

pytestmark = pytest.mark.usefixtures("path")

REGRESSIONS = ["telef", "starsCYG", "hbk", "stackloss", "coleman", "salinity", "wood", "aircraft"]
SCATTERS = ["hbk", "bushfire", "starsCYG", "wood", "delivery"]
SEEDS = range(20)


@pytest.mark.parametrize(
    ("name", "dof_correction", "params", "scale"),
    [
        ("telephone", False, [-5.4439, 0.1131], 0.17349),
        ("telephone", True, [-5.2732, 0.1102], 0.21289),
        ("stars", False, [-10.9272, 3.5928], 0.44824),
        ("stars", True, [-9.5708, 3.2904], 0.47146),
    ],
)
def test_s_lines_of_rousseeuw_and_yohais_data(name, dof_correction, params, scale):
    data = getattr(rx.datasets, name)()
    fit = rx.s_regression(data.X, data.y, dof_correction=dof_correction)
    assert_allclose(fit.params, params, atol=1e-4)
    assert_allclose([fit.scale, fit.objective], scale, atol=1e-5)


def test_yohais_telephone_line():
    calls = rx.datasets.telephone()
    assert_allclose(rx.mm_regression(calls.X, calls.y).params, [-5.2424, 0.1101], atol=1e-4)


@pytest.mark.parametrize(
    ("function", "options", "scale", "flagged"),
    [
        (rx.s_regression, {}, 0.82158, [9, 14, 21, 27, 30, 31, 36, 38, 47]),
        (rx.s_regression, {"breakdown": 0.3}, 1.05013, [9, 21, 30, 31, 38, 47]),
        (rx.s_regression, {"breakdown": 0.25}, 1.08273, [43]),
        (rx.mm_regression, {"efficiency": 0.9}, 0.82158, [9, 21, 30, 31, 38, 47]),
        (rx.mm_regression, {}, 0.82158, [43, 51]),
        (rx.mm_regression, {"loss": "optimal"}, 0.79983, [9, 21, 30, 31, 38, 47]),
    ],
)
def test_riani_cerioli_and_tortis_example(reference, function, options, scale, flagged):
    table = np.genfromtxt(reference / "atkinson_riani.csv", delimiter=",", skip_header=1)
    fit = function(table[:, :-1], table[:, -1], dof_correction=False, **options)
    assert_allclose(fit.scale, scale, atol=1e-5)
    assert (np.flatnonzero(np.abs(fit.residuals) > 2.576 * fit.scale) + 1).tolist() == flagged


@pytest.mark.parametrize("name", REGRESSIONS)
def test_s_and_mm_regression_match_r(r_results, name):
    r = r_results["regression"][name]
    fits = [rx.mm_regression(r["X"], r["y"], rng=seed) for seed in SEEDS]
    assert sum(fit.initial.objective > r["s_scale_best"] * (1 + 1e-5) for fit in fits) <= 1
    assert_allclose(fits[0].scale, r["s_scale_best"], rtol=1e-5)
    assert_allclose(fits[0].initial.params, r["s_params"], rtol=1e-4, atol=1e-5)
    assert_allclose(fits[0].params, r["mm_params"], rtol=1e-4, atol=1e-5)
    assert_allclose(rx.s_regression(r["X"], r["y"]).params, fits[0].initial.params)


@pytest.mark.parametrize("name", SCATTERS)
def test_s_covariance_matches_or_beats_r(r_results, name):
    r = r_results["scatter"][name]
    fits = [rx.s_covariance(r["X"], rng=seed) for seed in SEEDS]
    assert sum(fit.objective > r["s_logdet_best"] + 1e-5 for fit in fits) <= 1
    fit, X = fits[0], np.array(r["X"])
    centred = X - fit.location
    squares = np.sum(centred @ np.linalg.inv(fit.covariance) * centred, axis=1)
    c = rx.tuning_constant(dim=X.shape[1], breakdown=0.5)
    assert_allclose(np.mean(1 - (1 - np.minimum(squares / c**2, 1)) ** 3), 0.5)
    assert_allclose(fit.objective, np.linalg.slogdet(fit.covariance)[1])
    if name == "wood":  # R stops in a higher local minimum
        assert fit.objective < r["s_logdet_best"] - 0.1
    else:
        assert_allclose(fit.location, r["s_location"], rtol=1e-4)
        assert_allclose(fit.covariance, r["s_covariance"], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_lts_is_as_good_as_r(r_results, name):
    r = r_results["regression"][name]
    for seed in range(5):
        fit = rx.lts_regression(r["X"], r["y"], reweight=False, rng=seed)
        assert fit.weights.sum() == r["lts_h"]
        assert_allclose(fit.objective, np.sort(fit.residuals**2)[: r["lts_h"]].sum())
        assert fit.objective <= r["lts_objective_default"] * (1 + 1e-9)


@pytest.mark.parametrize("name", SCATTERS)
def test_mcd_is_as_good_as_r(r_results, name):
    r = r_results["scatter"][name]
    for seed in range(5):
        fit = rx.mcd(r["X"], reweight=False, rng=seed)
        covered = np.array(r["X"])[fit.weights == 1]
        assert len(covered) == r["mcd_h"]
        assert_allclose(fit.objective, np.linalg.slogdet(np.cov(covered.T))[1])
        assert fit.objective <= r["mcd_logdet_default"] + 1e-9
