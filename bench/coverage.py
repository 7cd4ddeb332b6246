"""The size of 5% tests and the coverage of 95% intervals, in small and awkward designs.

Run ``python bench/coverage.py``, or name some estimators. "lmrob" and "KS2014" need R with
robustbase, and get the first of the same data sets. All coefficients are 0, which by equivariance
loses nothing. Each cell has the percentages of t tests of the first slope that reject, of Wald
tests of all slopes that reject, and of new responses within their prediction intervals.
"""

import argparse
import functools
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import robust_xp as rx

ESTIMATORS = {
    "mm": rx.mm_regression,
    "smdm": rx.smdm_regression,
    "s": rx.s_regression,
    "m": rx.m_regression,
    "lad": rx.lad_regression,
    "mallows": functools.partial(rx.gm_regression, kind="mallows"),
    "schweppe": functools.partial(rx.gm_regression, kind="schweppe"),
    "krasker_welsch": functools.partial(rx.gm_regression, kind="krasker_welsch"),
    "hbr": rx.hbr_regression,
    "tau": rx.tau_regression,
    "gs": rx.gs_regression,
    "wilcoxon": rx.wilcoxon_regression,
    "lts": rx.lts_regression,
    "lms": rx.lms_regression,
    "cov": rx.cov_regression,
    "cov_mm": functools.partial(rx.cov_regression, scatter=rx.mm_covariance),
    "cov_recommended": functools.partial(rx.cov_regression, scatter=rx.covariance),
    "cov_mcd": functools.partial(rx.cov_regression, scatter=rx.mcd),
    "cov_mve": functools.partial(rx.cov_regression, scatter=rx.mve),
    "cov_cauchy": functools.partial(rx.cov_regression, scatter=rx.m_covariance),
}
R_FITS = {"lmrob": "lmrob(y ~ X)", "KS2014": "lmrob(y ~ X, setting = 'KS2014')"}
R_STUDY = """
library(robustbase); set.seed(0)
tables <- array(readBin("{path}", "double", {size}), c({columns}, {rows}, {sets}))
outcomes <- apply(tables, 3, function(table) tryCatch(suppressWarnings({{
  y <- table[1, ]; new <- table[2, ]; X <- t(table[-(1:2), , drop = FALSE]); fit <- {fit}
  b <- coef(fit)[-1]; wald <- drop(b %*% solve(vcov(fit)[-1, -1], b))
  ends <- predict(fit, list(X = X), interval = "prediction")
  c(coef(summary(fit))[2, 4] < 0.05, wald > qchisq(0.95, length(b)),
    mean(ends[, 2] < new & new < ends[, 3]))
}}), error = function(e) rep(NA, 3)))
cat(rowMeans(outcomes, na.rm = TRUE))
"""


def normal(rng, X):
    return rng.standard_normal(X.shape[:-1])


def student(rng, X):
    return rng.standard_t(3, X.shape[:-1])


def unequal(rng, X):
    return normal(rng, X) * np.exp(X[..., 0] / 2)


def levels(*sizes):
    dummies = np.repeat(np.eye(len(sizes))[:, 1:], sizes, axis=0)
    return lambda rng, size: np.broadcast_to(dummies, size)


# The rows, the columns, how to draw them, and how to draw the errors.
DESIGNS = {
    "50 x 9": (50, 9, np.random.Generator.normal, normal),
    "lognormal 30 x 5": (30, 5, np.random.Generator.lognormal, normal),
    "t2 40 x 3, t3 errors": (40, 3, lambda rng, size: rng.standard_t(2, size), student),
    "3 against 50": (53, 1, levels(50, 3), normal),
    "10 groups of 5": (50, 9, levels(*[5] * 10), normal),
    "300 x 3, unequal": (300, 3, np.random.Generator.normal, unequal),
}


def study(name, X, y, new, kind):
    fit = ESTIMATORS[name](X, y)
    slopes = np.eye(X.shape[-1] + 1)[1:]
    t, wald = (fit.test(R, kind=kind).pvalue for R in (slopes[0], slopes))
    ends = fit.predict_interval(X, kind="prediction", cov_kind=kind)
    inside = (ends[..., 0] < new) & (new < ends[..., 1])
    has_errors = ~np.isnan(wald)
    if not has_errors.any():
        return [np.nan] * 3
    return [x[has_errors].mean() for x in (t < 0.05, wald < 0.05, inside)]


def study_in_r(name, X, y, new):
    tables = np.concatenate([y[..., None], new[..., None], X], axis=-1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tables"
        tables.tofile(path)
        shape = dict(zip(("sets", "rows", "columns"), tables.shape, strict=True))
        script = path.with_suffix(".R")
        script.write_text(
            R_STUDY.format(path=path.as_posix(), size=tables.size, fit=R_FITS[name], **shape)
        )
        output = subprocess.run(["Rscript", script], capture_output=True, text=True, check=True)
    return [float(x) for x in output.stdout.split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", default=[*R_FITS, *ESTIMATORS])
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--r-sets", type=int, default=200)
    parser.add_argument("--kind", help="of covariance, if not the default")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    print(f"| | {' | '.join(DESIGNS)} |\n{'|---' * (len(DESIGNS) + 1)}|")
    for name in options.estimators:
        cells = []
        for place, (n_rows, n_columns, predictors, errors) in enumerate(DESIGNS.values()):
            rng = np.random.default_rng([options.seed, place])
            X = predictors(rng, size=(options.sets, n_rows, n_columns))
            data = X, errors(rng, X), errors(rng, X)
            if name in R_FITS:
                shares = study_in_r(name, *(x[: options.r_sets] for x in data))
            else:
                shares = study(name, *data, options.kind)
            cells.append(" / ".join(f"{100 * share:.0f}" for share in shares))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
