"""Flag rates and bias on data that the tables were not fitted to, and the tables' properties."""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
from scipy import stats

import robust_xp as rx
from robust_xp._calibration import TABLES, squared_cutoff, variance_factor
from robust_xp._record.estimator import estimators


def reweighted(estimator, **options):
    return lambda *data: rx.reweight(estimator(*data), **options)


REGRESSIONS = {
    "s": rx.s_regression,
    "mm": rx.mm_regression,
    "lts": rx.lts_regression,
    "lms": rx.lms_regression,
    "cov": rx.cov_regression,
    "lad": rx.lad_regression,
    "m": rx.m_regression,
    "mallows": rx.gm_regression,
    "schweppe": partial(rx.gm_regression, kind="schweppe"),
    "krasker_welsch": partial(rx.gm_regression, kind="krasker_welsch"),
    "hbr": rx.hbr_regression,
    "tau": rx.tau_regression,
    "gs": rx.gs_regression,
    "wilcoxon": rx.wilcoxon_regression,
    "mm_divisor_n": partial(rx.mm_regression, dof_correction=False),
    "cov_mcd": partial(rx.cov_regression, scatter=rx.mcd),
    "cov_mve": partial(rx.cov_regression, scatter=rx.mve),
    "cov_rocke": partial(rx.cov_regression, loss="rocke"),
    "reweighted_mm": reweighted(rx.mm_regression),
    "reweighted_s": reweighted(rx.s_regression),
}
SCATTERS = {
    "mm_covariance": rx.mm_covariance,
    "mcd": rx.mcd,
    "mve": rx.mve,
    "stahel_donoho": rx.stahel_donoho,
    "s_covariance": rx.s_covariance,
    "rocke": partial(rx.s_covariance, loss="rocke"),
    "optimal": partial(rx.s_covariance, loss="optimal"),
    "cauchy": rx.m_covariance,
    "student": partial(rx.m_covariance, kind="student", df=7),
    "tyler": partial(rx.m_covariance, kind="tyler"),
    "reweighted_s_covariance": reweighted(rx.s_covariance),
    "finite_sample_mve": reweighted(partial(rx.mve, reweight=False), finite_sample=True),
}
MAIN = ("mm", "lts", "mm_covariance", "mcd", "stahel_donoho")
WITH_FIRST_STAGE = ("mm", "mm_divisor_n", "lts", "lms", "mm_covariance", "mcd", "mve")
CALIBRATIONS = {
    calibration.table: calibration
    for estimator in estimators()
    if estimator.calibration
    for calibration in (estimator.calibration, *estimator.calibration.after.values())
    if calibration.law is None
}


def main_first(names):
    return [name if name in MAIN else pytest.param(name, marks=pytest.mark.slow) for name in names]


def clean_fits(name, n, p, count, **options):
    """A stack of fits to standard normal data, and its first stage if that is an estimator too."""
    data = np.random.default_rng([n, p, count]).standard_normal((count, n, p + 1))
    with warnings.catch_warnings(action="ignore", category=rx.FitWarning):
        if name in REGRESSIONS:
            fit = REGRESSIONS[name](data[..., 1:], data[..., 0], **options)
        else:
            fit = SCATTERS[name](data[..., 1:], **options)
    fit = fit[np.isfinite(fit.objective)]  # a member with no fit flags nothing
    return [fit, fit.initial] if name in WITH_FIRST_STAGE else [fit]


def sizes(fit):
    """Each member's scale, or p-th root of the determinant."""
    if isinstance(fit, rx.RegressionFit):
        return fit.scale
    return np.exp(np.linalg.slogdet(fit.covariance)[1] / fit.location.shape[-1])


def rows(flags):
    return set(np.flatnonzero(flags) + 1)


@pytest.mark.parametrize(("n", "p", "count"), [(30, 5, 80), (100, 25, 10)])
@pytest.mark.parametrize("name", main_first([*REGRESSIONS, *SCATTERS]))
def test_few_clean_rows_are_flagged_in_small_samples(name, n, p, count):
    count *= 4 if name == "cov_mcd" else 1  # its rate varies most from one data set to the next
    for fit in clean_fits(name, n, p, count):
        assert 0.008 < fit.outliers(0.975).mean() < 0.05


def test_chi_square_alone_would_flag_far_more():
    for fit in clean_fits("mcd", 30, 5, 40):
        assert np.mean(fit.distances**2 > stats.chi2.ppf(0.975, 5)) > 0.15


@pytest.mark.parametrize(("n", "p", "breakdown"), [(23, 4, 0.25), (41, 6, 0.35), (57, 2, 0.5)])
@pytest.mark.parametrize("name", ["mm", "lts", "mm_covariance", "mcd"])
def test_other_levels_sizes_and_breakdown_points(name, n, p, breakdown):
    for fit in clean_fits(name, n, p, 5000 // n, breakdown=breakdown):
        assert 0.07 < fit.outliers(0.9).mean() < 0.13
        assert 0.004 < fit.outliers(0.99).mean() < 0.02
        assert fit.outliers(0.999).mean() < 0.004


@pytest.mark.parametrize("name", main_first([*MAIN, "lms", "cov", "lad"]))
def test_simultaneous_level_is_the_chance_that_no_clean_row_is_flagged(name):
    for fit in clean_fits(name, 26, 3, 300):
        assert 0.03 < fit.outliers(0.9, simultaneous=True).any(axis=-1).mean() < 0.16


@pytest.mark.parametrize(("n", "p"), [(3, 1), (8, 6), (9, 6), (16, 10)])
@pytest.mark.parametrize("name", MAIN)
def test_cutoffs_are_safe_with_hardly_more_rows_than_columns(name, n, p):
    for fit in clean_fits(name, n, p, 60):
        assert fit.outliers().mean() < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN)
def test_cutoffs_are_safe_past_the_tables_columns(name):
    for fit in clean_fits(name, 320, 70, 1):
        assert fit.outliers().mean() < 0.06


@pytest.mark.parametrize(
    ("p", "count", "breakdown"), [(2, 4000, 0.5), (4, 300, 0.25), (6, 150, 0.5), (7, 100, 0.35)]
)
@pytest.mark.parametrize("name", main_first(["lts", "mcd", "lms", "mve"]))
def test_trimmed_fits_are_unbiased_with_five_rows_a_column(name, p, count, breakdown):
    for fit in clean_fits(name, 5 * p, p, count, breakdown=breakdown):
        assert sizes(fit).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["lad", "mallows", "hbr", "reweighted_mm", "reweighted_s_covariance", "cauchy", "tyler"]
)
def test_other_corrected_fits_are_unbiased_with_five_rows_a_column(name):
    assert sizes(clean_fits(name, 30, 6, 250)[0]).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("name", [*MAIN, "lms", "mve", "cov"])
def test_consistency_at_the_normal(name):
    for fit in clean_fits(name, 20_000, 2, 1):
        assert sizes(fit) == pytest.approx(1, abs=0.03)
        assert fit.outliers().mean() == pytest.approx(0.025, abs=0.006)
        if name in SCATTERS:  # a raw trimmed fit's shape converges slowly
            tolerance = 0.2 if fit._method.estimator.reweighted else 0.05
            np.testing.assert_allclose(fit.covariance[0], np.eye(2), atol=tolerance)


@pytest.mark.parametrize("name", ["s", "mm", "lts", "lms", "mallows", "hbr"])
def test_classic_regression_outliers(name):
    def flagged(data):
        return rows(REGRESSIONS[name](data.X, data.y).outliers())

    assert flagged(rx.datasets.hbk()) == set(range(1, 11))
    assert set(range(15, 21)) <= flagged(rx.datasets.telephone()) <= set(range(14, 22))
    assert {11, 20, 30, 34} <= flagged(rx.datasets.stars()) <= {7, 9, 11, 20, 30, 34}


@pytest.mark.parametrize("name", ["s_covariance", "mm_covariance", "mcd", "mve", "stahel_donoho"])
def test_classic_scatter_outliers(name):
    assert rows(SCATTERS[name](rx.datasets.hbk().X).outliers()) == set(range(1, 15))
    stars = rx.datasets.stars()
    flagged = rows(SCATTERS[name](np.column_stack([stars.X, stars.y])).outliers())
    assert {11, 20, 30, 34} <= flagged <= {7, 9, 11, 14, 20, 30, 34}


def test_each_member_of_a_ragged_stack_is_calibrated_for_its_own_rows():
    X = np.random.default_rng(1).standard_normal((3, 40, 2))
    counts = 11, 20, 40
    for member, count in zip(X, counts, strict=True):
        member[count:] = np.nan
    stack = rx.mcd(X, nan_policy="omit")
    cutoffs = stack._cutoff(0.99, True, 2)
    for i, count in enumerate(counts):
        alone = rx.mcd(X[i, :count])
        np.testing.assert_allclose(stack.covariance[i], alone.covariance)
        np.testing.assert_allclose(cutoffs[i], alone._cutoff(0.99, True, 2))


@pytest.mark.parametrize("name", sorted(CALIBRATIONS))
def test_tables_are_finite_increase_with_the_level_and_vanish_in_the_limit(name):
    levels = np.array([1e-9, 0.1, 0.5, 0.8, 0.9, 0.96, 0.975, *(1 - 0.1 ** np.arange(2, 15))])
    is_scatter = (
        name.startswith(("mcd", "mve", "stahel")) or "_covariance" in name.split("_after_")[0]
    )
    for p in (1, 4, 30, 500) if is_scatter else (0, 1, 4, 30, 500):
        dim, n = p if is_scatter else 1, p + 1 + np.unique(np.geomspace(1, 1e9, 80).astype(int))
        for breakdown in (0.0, 0.25, 0.5):
            cutoffs = squared_cutoff(CALIBRATIONS[name], levels[:, None], n, p, dim, breakdown)
            factors = variance_factor(CALIBRATIONS[name], n, p, breakdown)
            assert np.all((cutoffs > 0) & (cutoffs < 1e30)) and np.all(np.isfinite(np.log(factors)))
            assert np.all((np.diff(cutoffs, axis=0) > 0) | (cutoffs[1:] > 9e29))
            np.testing.assert_allclose(cutoffs[:, -1], stats.chi2.ppf(levels, dim), rtol=1e-3)
            assert factors[-1] == pytest.approx(1, abs=1e-4)


def test_every_declared_table_exists_and_no_other():
    for_new_rows_only = {"cov_regression_after_covariance"}  # its own rows have a law
    assert {path.stem for path in TABLES.iterdir()} == {*CALIBRATIONS, *for_new_rows_only}
    for name, calibration in CALIBRATIONS.items():
        with np.load(TABLES / f"{name}.npz") as tables:
            assert ("variance" in tables) == calibration.corrects_scale, name


def test_an_estimator_without_tables_is_left_uncorrected():
    assert variance_factor(None, 30, 5, 0.5) == 1
    assert squared_cutoff(None, 0.9, 30, 5, 5, 0.5) == pytest.approx(stats.chi2.ppf(0.9, 5))


def test_importing_reads_no_table():
    code = "import robust_xp._calibration as c; assert c._load.cache_info().misses == 0"
    subprocess.run([sys.executable, "-c", code], check=True)
