"""The coverage of 95% intervals and the size of 5% tests, from stacks of simulated data sets.

Run ``python bench/coverage.py``, or name some estimators. Each data set has four standard normal
predictors. All coefficients are 0, which by equivariance loses nothing. The tests drop two of them.
"""

import argparse
import functools
import warnings

import numpy as np
from scipy import stats

import robust_xp as rx

ESTIMATORS = {
    "mm": rx.mm_regression,
    "s": rx.s_regression,
    "m": rx.m_regression,
    "lad": rx.lad_regression,
    "mallows": functools.partial(rx.gm_regression, kind="mallows"),
    "schweppe": functools.partial(rx.gm_regression, kind="schweppe"),
    "krasker_welsch": functools.partial(rx.gm_regression, kind="krasker_welsch"),
    "hbr": rx.hbr_regression,
    "lts": rx.lts_regression,
    "lms": rx.lms_regression,
    "cov": rx.cov_regression,
    "cov_mm": functools.partial(rx.cov_regression, scatter=rx.mm_covariance),
    "cov_mcd": functools.partial(rx.cov_regression, scatter=rx.mcd),
    "cov_mve": functools.partial(rx.cov_regression, scatter=rx.mve),
    "cov_cauchy": functools.partial(rx.cov_regression, scatter=rx.m_covariance),
}
HAVE_DEVIANCE = ("mm", "m")
HAVE_BOOTSTRAP = ("mm", "s")
ERRORS = {
    "normal": lambda rng, X: rng.standard_normal(X.shape[:-1]),
    "t3": lambda rng, X: rng.standard_t(3, X.shape[:-1]),
    "unequal": lambda rng, X: rng.standard_normal(X.shape[:-1]) * np.exp(X[..., 3] / 2),
}


def covers_zero(intervals):
    return np.mean((intervals[..., 0] <= 0) & (intervals[..., 1] >= 0))


def other_kinds(fit):
    """The coverage with each covariance but the default."""
    df = fit.residuals.shape[-1] - fit.params.shape[-1]
    default = fit.cov_params()
    for kind in ("sandwich", "iid", "normal", "least_squares"):
        try:
            covariance = fit.cov_params(kind)
        except ValueError:
            continue
        if not np.array_equal(covariance, default, equal_nan=True):
            errors = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
            yield kind, np.mean(np.abs(fit.params) <= stats.t.ppf(0.975, df) * errors)


def study(name, X, y):
    full = ESTIMATORS[name](X, y)
    # Wald's test takes nothing from the reduced fit but its columns, so a quick one serves.
    quick = functools.partial(rx.s_regression, n_subsamples=10)
    reduced = (ESTIMATORS[name] if name in HAVE_DEVIANCE else quick)(X[..., :2], y)
    yield "coverage", covers_zero(full.conf_int())
    yield "wald", np.mean(rx.compare(reduced, full).pvalue < 0.05)
    if name in HAVE_DEVIANCE:
        yield "deviance", np.mean(rx.compare(reduced, full, test="deviance").pvalue < 0.05)
    if name in HAVE_BOOTSTRAP:
        yield "bootstrap", covers_zero(rx.bootstrap(full).conf_int())
    yield from other_kinds(full)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", default=list(ESTIMATORS))
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--sets", type=int, default=2000)
    parser.add_argument("--errors", nargs="+", choices=ERRORS, default=["normal", "t3"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    for name in options.estimators:
        for errors in options.errors:
            rng = np.random.default_rng(options.seed)
            X = rng.standard_normal((options.sets, options.rows, 4))
            shares = study(name, X, ERRORS[errors](rng, X))
            cells = "  ".join(f"{what} {100 * share:.1f}" for what, share in shares)
            print(f"{name:15}{errors:9}{cells}", flush=True)


if __name__ == "__main__":
    main()
