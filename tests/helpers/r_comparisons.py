"""Comparisons with robustbase and rrcov. A case is a dict of data and of R's results for them."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import robust_xp as rx
from tests.helpers.catalogue import quietly

SEEDS = range(20)  # of which one may miss the optimum


def s_and_mm(case):
    fits = [quietly(rx.mm_regression, case["X"], case["y"], rng=seed) for seed in SEEDS]
    assert sum(fit.initial.objective > case["s_scale_best"] * (1 + 1e-5) for fit in fits) <= 1
    assert_allclose(fits[0].scale, case["s_scale_best"], rtol=1e-5)
    assert_allclose(fits[0].initial.params, case["s_params"], rtol=1e-4, atol=1e-5)
    assert_allclose(fits[0].params, case["mm_params"], rtol=1e-4, atol=1e-5)
    assert_allclose(quietly(rx.s_regression, case["X"], case["y"]).params, fits[0].initial.params)


def mm_standard_errors(case):
    fit = quietly(rx.mm_regression, case["X"], case["y"])
    assert_allclose(np.sqrt(np.diag(fit.cov_params("sandwich"))), case["mm_stderr"], rtol=1e-4)


def weighted_mm(case):
    fit = quietly(rx.mm_regression, case["X"], case["y"], var_weights=case["var_weights"])
    assert_allclose(fit.params, case["weighted_params"], rtol=1e-4, atol=1e-8)
    assert_allclose(fit.scale, case["weighted_scale"], rtol=1e-4)


def smdm(case):
    fit = quietly(rx.smdm_regression, case["X"], case["y"])
    assert np.all(np.abs(fit.params - case["smdm_params"]) < 0.005 * np.array(case["smdm_stderr"]))
    # R has a slightly smaller kappa than the exact integral, which raises its scale by 0.1%.
    assert_allclose(fit.scale, case["smdm_scale"], rtol=1.5e-3)
    assert_allclose(np.sqrt(np.diag(fit.cov_params("iid"))), case["smdm_stderr"], rtol=1e-3)


def lts(case):
    for seed in range(5):
        fit = quietly(rx.lts_regression, case["X"], case["y"], reweight=False, rng=seed)
        assert fit.weights.sum() == case["lts_h"]
        assert_allclose(fit.objective, np.sort(fit.residuals**2)[: case["lts_h"]].sum())
        assert fit.objective <= case["lts_objective_default"] * (1 + 1e-9)


def scales(case):
    # R's Qn may return its order statistic rounded to float32, as it does on hbk.
    assert_allclose(rx.qn(case["y"]), case["qn_corrected"], rtol=2**-24)
    assert_allclose(rx.sn(case["y"]), case["sn_corrected"], rtol=1e-10)
    assert_allclose(rx.tau_scale(case["y"]), case["tau_scale_of_y"], rtol=1e-10)


def s_scatter(case, r_has_the_optimum=True):
    fits = [quietly(rx.s_covariance, case["X"], rng=seed) for seed in SEEDS]
    assert sum(fit.objective > case["s_logdet_best"] + 1e-5 for fit in fits) <= 1
    fit, X = fits[0], np.array(case["X"])
    centred = X - fit.location
    squares = np.sum(centred @ np.linalg.inv(fit.covariance) * centred, axis=1)
    c = rx.tuning_constant(dim=X.shape[1], breakdown=0.5)
    assert_allclose(np.mean(1 - (1 - np.minimum(squares / c**2, 1)) ** 3), 0.5)
    assert_allclose(fit.objective, np.linalg.slogdet(fit.covariance)[1])
    if r_has_the_optimum:
        assert_allclose(fit.location, case["s_location"], rtol=1e-4)
        assert_allclose(fit.covariance, case["s_covariance"], rtol=1e-3, atol=1e-5)
    else:
        assert fit.objective < case["s_logdet_best"] - 0.1


def mcd(case):
    for seed in range(5):
        fit = quietly(rx.mcd, case["X"], reweight=False, rng=seed)
        covered = np.array(case["X"])[fit.weights == 1]
        assert len(covered) == case["mcd_h"]
        assert_allclose(fit.objective, np.linalg.slogdet(np.cov(covered.T))[1])
        assert fit.objective <= case["mcd_logdet_default"] + 1e-9


def raw_ogk(case):
    fit = rx.ogk(case["X"], reweight=False)
    assert_allclose(fit.location, case["ogk_raw_location"], rtol=1e-9)
    assert_allclose(fit.covariance, case["ogk_raw_covariance"], rtol=1e-7)


def regularized(X, rows, rho):
    """The MRCD's matrix for these rows: rho diag(Qn^2) + (1 - rho) c cov(rows)."""
    n, p = X.shape
    share = len(rows) / n
    factor = share / stats.chi2.cdf(stats.chi2.ppf(share, p), p + 2)
    return rho * np.diag(rx.qn(X.T) ** 2) + (1 - rho) * factor * np.cov(X[list(rows)].T)


def mrcd(case):
    """The subset is R's, or has one other row and then a smaller determinant."""
    X, rows = np.array(case["X"]), case["mrcd_rows_from_0"]
    fit = rx.mrcd(X)
    assert fit.weights.sum() == case["mrcd_h"]
    n_swapped = case["mrcd_h"] - fit.weights[rows].sum()
    assert n_swapped <= 1
    if n_swapped:
        assert fit.objective < np.linalg.slogdet(regularized(X, rows, fit.regularization))[1] - 1e-6
    for own in (fit, rx.mrcd(X, regularization=case["mrcd_rho"])):
        theirs = np.linalg.slogdet(regularized(X, rows, own.regularization))[1]
        assert own.objective <= theirs + 1e-8
