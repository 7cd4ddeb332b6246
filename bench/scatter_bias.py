"""The largest bias of scatter estimators beside R's, and the stability of `covariance`.

    python bench/scatter_bias.py [--samples 10] [--skewed 400]

Bias: a share of 10 p standard normal rows is shrunk by 0.1 and moved along one axis. A cell is the
mean Kullback-Leibler divergence ``trace(S) - log det(S) - p`` at the worst of the distances. R's
rows need Rscript, with robustbase and rrcov.
"""

import argparse
import itertools
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from harness import print_head, print_row

import robust_xp as rx

CELLS = list(itertools.product((5, 10), (0.1, 0.2, 0.3)))  # columns, and the share of outliers
DISTANCES = np.array([3, 4, 6, 9, 14, 25])
OURS = (rx.covariance, rx.mcd, rx.mm_covariance, rx.stahel_donoho)
IN_R = {
    "covMcd": "covMcd(X)$cov",
    **{name: f"getCov({name}(X))" for name in ("CovSest", "CovMMest", "CovSde", "CovOgk")},
}
R_SCRIPT = """
suppressMessages({{library(robustbase); library(rrcov)}}); set.seed(0)
data <- array(readBin("{path}", "double", {size}), c({p}, {n}, {count}))
fit <- function(X) tryCatch(suppressWarnings({call}), error = function(e) rep(NaN, {p}^2))
for (i in 1:{count}) cat(fit(t(data[, , i])), "")
"""
SKEWED_SHAPES = ((30, 3), (50, 5), (100, 5), (100, 10), (200, 10))


def contaminated(p, share, n_samples):
    X = np.random.default_rng(p).normal(size=(len(DISTANCES), n_samples, 10 * p, p))
    n_bad = round(share * 10 * p)
    X[..., :n_bad, :] *= 0.1
    X[..., :n_bad, 0] += DISTANCES[:, None, None]
    return X


def in_r(call, X):
    *stack, n, p = X.shape
    with tempfile.TemporaryDirectory() as folder:
        X.tofile(path := Path(folder) / "data")
        shape = {"size": X.size, "p": p, "n": n, "count": np.prod(stack)}
        script = R_SCRIPT.format(path=path.as_posix(), call=call, **shape)
        (file := Path(folder) / "fits.R").write_text(script)
        output = subprocess.run(["Rscript", file], capture_output=True, text=True, check=True)
    return np.array(output.stdout.split(), float).reshape(*stack, p, p)


def worst_divergence(covariances):
    """Samples on which R gives an error are left out."""
    traces, p = np.trace(covariances, axis1=-2, axis2=-1), covariances.shape[-1]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmax(np.nanmean(traces - np.linalg.slogdet(covariances)[1] - p, axis=-1))


def bias(n_samples):
    heads = (f"p = {p}, {share:.0%}" for p, share in CELLS)
    print_head("Bias", "The mean divergence at the worst distance.", "Fit", *heads)
    tables = [contaminated(p, share, n_samples) for p, share in CELLS]
    for fit in OURS:
        cells = (worst_divergence(fit(X).covariance) for X in tables)
        print_row(f"`{fit.__name__}`", *(f"{x:.1f}" for x in cells))
    for name, call in IN_R.items() if shutil.which("Rscript") else ():
        print_row(f"R's `{name}`", *(f"{worst_divergence(in_r(call, X)):.1f}" for X in tables))


def share_changed(first, second):
    ratios = np.linalg.eigvals(np.linalg.solve(first.covariance, second.covariance)).real
    return np.mean(np.abs(np.log2(ratios)).max(axis=-1) > 1)


def stability(n_samples):
    note = "Percent of lognormal samples in which some variance changes twofold."
    print_head("Stability", note, "Shape", "Rows shuffled", "Another seed")
    for n, p in SKEWED_SHAPES:
        rng = np.random.default_rng(n + p)
        X = np.exp(rng.normal(size=(n_samples, n, p)))
        fit, others = (
            rx.covariance(X),
            (rx.covariance(X[:, rng.permutation(n)]), rx.covariance(X, rng=1)),
        )
        print_row(f"{n} × {p}", *(f"{100 * share_changed(fit, x):.1f}" for x in others))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--samples", type=int, default=10, help="at each distance; 0 skips the bias"
    )
    parser.add_argument("--skewed", type=int, default=400, help="samples of each shape")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    if options.skewed:
        stability(options.skewed)
    if options.samples:
        bias(options.samples)


if __name__ == "__main__":
    main()
