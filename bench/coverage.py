"""The size and power of 5% tests, and the coverage of 95% intervals, in small and awkward designs.

Run ``python bench/coverage.py``, or name some estimators. "lmrob" and "KS2014" need R with
robustbase, and get the first of the same data sets. All coefficients are 0, which by equivariance
loses nothing. Each cell has the percentages of t tests of the first slope that reject, of Wald
tests of all slopes that reject, of new responses within their prediction intervals, and of t tests
that find a first slope of the size in the last row.
"""

import argparse
import functools
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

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
    mean(ends[, 2] < new & new < ends[, 3]),
    abs(b[1] + {effect}) / sqrt(vcov(fit)[2, 2]) > qt(0.975, fit$df.residual))
}}), error = function(e) rep(NA, 4)))
cat(rowMeans(outcomes, na.rm = TRUE))
"""


def normal(rng, X):
    return rng.standard_normal(X.shape[:-1])


def student(rng, X):
    return rng.standard_t(3, X.shape[:-1])


def unequal(rng, X):
    return normal(rng, X) * np.exp(X[..., 0] / 2)


def tripled(rng, X):
    return normal(rng, X) * (1 + 2 * X[..., 0])


def proportional(rng, X):
    return normal(rng, X) * X[..., 0]


def six_outliers(rng, X):
    return normal(rng, X) + 8 * (np.arange(X.shape[-2]) < 6)


def levels(*sizes):
    dummies = np.repeat(np.eye(len(sizes))[:, 1:], sizes, axis=0)
    return lambda rng, size: np.broadcast_to(dummies, size)


class Design(NamedTuple):
    n_rows: int
    n_columns: int
    predictors: Callable
    errors: Callable
    effect: float  # about three standard deviations of MM's first slope
    new_errors: Callable | None = None  # of new responses, if they differ

    def draw(self, rng, n_sets):
        """The predictors, the responses, and new responses at the same predictors."""
        X = self.predictors(rng, size=(n_sets, self.n_rows, self.n_columns))
        return X, self.errors(rng, X), (self.new_errors or self.errors)(rng, X)


NORMAL, LOGNORMAL = np.random.Generator.normal, np.random.Generator.lognormal
DESIGNS = {
    "50 x 9": Design(50, 9, NORMAL, normal, 0.5),
    "lognormal 30 x 5": Design(30, 5, LOGNORMAL, normal, 0.4),
    "t2 40 x 3, t3 errors": Design(40, 3, lambda rng, size: rng.standard_t(2, size), student, 0.3),
    "3 against 50": Design(53, 1, levels(50, 3), normal, 1.8),
    "10 groups of 5": Design(50, 9, levels(*[5] * 10), normal, 2.0),
    "300 x 3, unequal": Design(300, 3, NORMAL, unequal, 0.25),
    "30 x 2, six at +8": Design(30, 2, NORMAL, six_outliers, 0.7, normal),
    "5 noisy against 95": Design(100, 1, levels(95, 5), tripled, 6.0),
    "lognormal 50 x 1, proportional": Design(50, 1, LOGNORMAL, proportional, 1.5),
}


def study(name, X, y, new, effect, kind):
    fit = ESTIMATORS[name](X, y)
    slopes = np.eye(X.shape[-1] + 1)[1:]
    t, wald = (fit.test(R, kind=kind).pvalue for R in (slopes[0], slopes))
    # By equivariance, this is the test of 0 for data whose first slope is `effect`.
    shifted = fit.test(slopes[0], -effect, kind=kind).pvalue
    ends = fit.predict_interval(X, kind="prediction", cov_kind=kind)
    inside = (ends[..., 0] < new) & (new < ends[..., 1])
    has_errors = ~np.isnan(wald)
    if not has_errors.any():
        return [np.nan] * 4
    return [x[has_errors].mean() for x in (t < 0.05, wald < 0.05, inside, shifted < 0.05)]


def study_in_r(name, X, y, new, effect):
    tables = np.concatenate([y[..., None], new[..., None], X], axis=-1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tables"
        tables.tofile(path)
        shape = dict(zip(("sets", "rows", "columns"), tables.shape, strict=True))
        script = path.with_suffix(".R")
        script.write_text(
            R_STUDY.format(
                path=path.as_posix(), size=tables.size, fit=R_FITS[name], effect=effect, **shape
            )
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
        for place, design in enumerate(DESIGNS.values()):
            data = design.draw(np.random.default_rng([options.seed, place]), options.sets)
            if name in R_FITS:
                shares = study_in_r(name, *(x[: options.r_sets] for x in data), design.effect)
            else:
                shares = study(name, *data, design.effect, options.kind)
            cells.append(" / ".join(f"{100 * share:.0f}" for share in shares))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"| Slope for the power | {' | '.join(str(x.effect) for x in DESIGNS.values())} |")


if __name__ == "__main__":
    main()
