"""Extra comparisons, on published data that the project may not distribute.

They run with ``-m slow`` if ROBUST_XP_REFERENCE names a folder with `atkinson_riani.csv`, and with
`r_results.json` and `r_results_more.json`: robustbase's and rrcov's data sets and their results.
"""

import functools
import json
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers import r_comparisons as compare

FOLDER = os.environ.get("ROBUST_XP_REFERENCE")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not FOLDER, reason="ROBUST_XP_REFERENCE does not name the data's folder"),
]

REGRESSIONS = ["telef", "starsCYG", "hbk", "stackloss", "coleman", "salinity", "wood", "aircraft"]
SCATTERS = ["hbk", "bushfire", "starsCYG", "wood", "delivery"]
OCTANE_OUTLIERS = [24, 25, 35, 36, 37, 38]  # the samples with added alcohol
BREAKDOWNS = np.linspace(0.5, 0.01, 50)
EFFICIENCIES = np.linspace(0.5, 0.99, 50)


@pytest.fixture(scope="module")
def r_results():
    return json.loads(Path(FOLDER, "r_results.json").read_text())


@pytest.fixture(scope="module")
def more_results():
    return json.loads(Path(FOLDER, "r_results_more.json").read_text())


@pytest.fixture(scope="module")
def atkinson_riani():
    table = np.loadtxt(Path(FOLDER, "atkinson_riani.csv"), delimiter=",", skiprows=1)
    return table[:, :3], table[:, 3]


def flagged(fit):
    """The rows, from 1, outside the 99% band."""
    return (np.flatnonzero(np.abs(fit.residuals / fit.scale) > 2.576) + 1).tolist()


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("comparison", [compare.s_and_mm, compare.mm_standard_errors, compare.lts])
def test_regression(r_results, comparison, name, path):
    comparison(r_results["regression"][name])


@pytest.mark.parametrize("name", ["stackloss", "coleman", "salinity", "starsCYG"])
@pytest.mark.parametrize("comparison", [compare.weighted_mm, compare.smdm, compare.scales])
def test_weights_smdm_and_scales(more_results, comparison, name):
    comparison(more_results["regression"][name])


@pytest.mark.parametrize("name", SCATTERS)
def test_scatter(r_results, name, path):
    compare.s_scatter(r_results["scatter"][name], r_has_the_optimum=name != "wood")
    compare.mcd(r_results["scatter"][name])


def test_ogk_and_mrcd(more_results):
    for case in more_results["scatter"].values():
        compare.raw_ogk(case)
        compare.mrcd(case)


@pytest.mark.parametrize("function", [rx.ogk, rx.mrcd, functools.partial(rx.pca, n_components=2)])
def test_octane(more_results, function):
    fit = function(more_results["scatter"]["octane"]["X"])
    assert fit.outliers()[OCTANE_OUTLIERS].all()
    distances = fit.orthogonal_distances if isinstance(fit, rx.PCAFit) else fit.distances
    assert sorted(distances.argsort()[-6:]) == OCTANE_OUTLIERS


def test_pca_flags_just_octanes_six(more_results):
    fit = rx.pca(more_results["scatter"]["octane"]["X"], 2)
    assert_array_equal(np.flatnonzero(fit.outliers(simultaneous=True)), OCTANE_OUTLIERS)


def test_forward_search_of_atkinson_riani(atkinson_riani):
    assert {9, 21, 30, 31, 38, 47} <= set(rx.forward_search(*atkinson_riani).order[-8:] + 1)


@pytest.mark.parametrize(
    ("function", "options", "scale", "rows"),
    [
        (rx.s_regression, {}, 0.82158, [9, 14, 21, 27, 30, 31, 36, 38, 47]),
        (rx.s_regression, {"breakdown": 0.3}, 1.05013, [9, 21, 30, 31, 38, 47]),
        (rx.s_regression, {"breakdown": 0.25}, 1.08273, [43]),
        (rx.mm_regression, {"efficiency": 0.9}, 0.82158, [9, 21, 30, 31, 38, 47]),
        (rx.mm_regression, {}, 0.82158, [43, 51]),
        (rx.mm_regression, {"loss": "optimal"}, 0.79983, [9, 21, 30, 31, 38, 47]),
    ],
)
def test_riani_cerioli_and_tortis_example(atkinson_riani, function, options, scale, rows, path):
    fit = function(*atkinson_riani, dof_correction=False, **options)
    assert_allclose(fit.scale, scale, atol=1e-5)
    assert flagged(fit) == rows


def test_atkinson_riani_over_breakdown(atkinson_riani):
    path = rx.monitor(rx.s_regression, *atkinson_riani, breakdown=BREAKDOWNS, dof_correction=False)
    assert_allclose(path.grid[[0, 20, 25]], [0.5, 0.3, 0.25])
    assert_allclose(path.fits.scale[[0, 20, 25]], [0.82158, 1.05013, 1.08273], atol=6e-6)
    assert flagged(path.fits[0]) == [9, 14, 21, 27, 30, 31, 36, 38, 47]
    assert flagged(path.fits[20]) == [9, 21, 30, 31, 38, 47]
    assert flagged(path.fits[25]) == [43]
    assert 0.25 < path.transition < 0.30


def test_atkinson_riani_over_efficiency(atkinson_riani):
    run = functools.partial(rx.monitor, rx.mm_regression, *atkinson_riani, dof_correction=False)
    path = run(efficiency=EFFICIENCIES)
    assert_allclose(path.grid[[40, 45]], [0.9, 0.95])
    assert flagged(path.fits[40]) == [9, 21, 30, 31, 38, 47]
    assert flagged(path.fits[45]) == [43, 51]
    assert 0.90 < path.transition < 0.95
    optimal = run(efficiency=[0.9, 0.95], loss="optimal")
    assert_allclose(optimal.fits.scale, 0.79983, atol=6e-6)
    assert flagged(optimal.fits[1]) == [9, 21, 30, 31, 38, 47]
    assert np.isnan(optimal.transition)


def test_wood(r_results):
    X = np.array(r_results["scatter"]["wood"]["X"])
    assert_array_equal(np.flatnonzero(rx.covariance(X).outliers()) + 1, [4, 6, 8, 19])
