"""Measure flag rates, power and bias on fresh data, and print the table of docs/calibration.md.

python tools/check_calibration.py [family ...] [--effort 10]
"""

import argparse
import warnings

import numpy as np
from calibration_samples import FAMILIES, WITH_A_LAW, name_of

import robust_xp as rx

# Rows, columns and data sets. The last two have n = 5p.
SIZES = ((30, 5, 200), (100, 25, 16), (15, 3, 600), (50, 10, 150))
# For power, a tenth of the rows move this far, in y or in a random direction of X.
POWER_SIZE, POWER_SHARE, POWER_DISTANCE = (30, 10, 100), 0.1, 10
CHECKED = WITH_A_LAW | FAMILIES
# The call behind each table that is not named after its function.
CALLS = {
    "s_regression_n": "s_regression(dof_correction=False)",
    "mm_regression_after_s_regression_n": "mm_regression(dof_correction=False)",
    "lts_raw": "lts_regression(reweight=False)",
    "lts": "lts_regression",
    "lms_raw": "lms_regression(reweight=False)",
    "lms": "lms_regression",
    "s_covariance_rocke": 's_covariance(loss="rocke")',
    "s_covariance_optimal": 's_covariance(loss="optimal")',
    "mcd_raw": "mcd(reweight=False)",
    "mve_raw": "mve(reweight=False)",
    "reweighted_regression": "reweight(mm_regression(...))",
    "reweighted_covariance": "reweight(s_covariance(...))",
    "m_regression": 'm_regression(loss="biweight", initial="lts")',
    "gm_mallows": 'gm_regression(kind="mallows")',
    "gm_schweppe": 'gm_regression(kind="schweppe")',
    "gm_krasker_welsch": 'gm_regression(kind="krasker_welsch")',
    "repeated_median": "repeated_median_regression",
    "m_covariance_cauchy": "m_covariance",
    "m_covariance_student": 'm_covariance(kind="student", df=4)',
    "m_covariance_tyler": 'm_covariance(kind="tyler")',
    "reweighted_regression_after_s_regression": "reweight(s_regression(...))",
    "reweighted_covariance_after_mcd": "reweight(mcd(..., reweight=False), finite_sample=True)",
    "reweighted_covariance_after_mve": "reweight(mve(..., reweight=False), finite_sample=True)",
    "cov_regression_after_covariance": "cov_regression(scatter=covariance)",
    "cov_regression_after_mcd": "cov_regression(scatter=mcd)",
    "cov_regression_after_mve": "cov_regression(scatter=mve)",
    "cov_regression_after_s_covariance_rocke": 'cov_regression(loss="rocke")',
}


def fresh_fits(family, n, p, count, n_bad=0):
    rng = np.random.default_rng([n, p])
    data = rng.standard_normal((count, n, p + family.is_regression))
    moves = np.ones((1, 1)) if family.is_regression else rng.standard_normal((count, n_bad, p))
    moves *= POWER_DISTANCE / np.linalg.norm(moves, axis=-1, keepdims=True)
    data[:, :n_bad, : moves.shape[-1]] += moves
    arrays = (data[..., 1:], data[..., 0]) if family.is_regression else (data,)
    fits = family.fits(*arrays, breakdown=0.5, rng=rng)
    return [*fits, rx.reweight(fits[0])] if family.is_trimmed else fits


def entries(fit):
    """Percentages flagged, and mean sizes, whose true value is 1."""
    found = {
        "flagged": f"{100 * fit.outliers().mean():.1f}",
        "any": f"{100 * fit.outliers(0.95, simultaneous=True).any(axis=-1).mean():.1f}",
    }
    if isinstance(fit, rx.RegressionFit):
        return {**found, "size": f"{np.nanmean(fit.scale):.2f}", "diagonal": ""}
    covariance = fit.covariance[np.isfinite(fit.objective)]
    roots = np.exp(np.linalg.slogdet(covariance)[1] / covariance.shape[-1])
    diagonal = np.einsum("...ii->...i", covariance)
    return {**found, "size": f"{roots.mean():.2f}", "diagonal": f"{diagonal.mean():.2f}"}


def power(family, effort):
    """For each fit, the percentage of the gross outliers that it flags."""
    n, p, count = POWER_SIZE
    n_bad = round(POWER_SHARE * n)
    fits = fresh_fits(family, n, p, round(count * effort), n_bad)
    return {name_of(fit): f"{100 * fit.outliers()[:, :n_bad].mean():.0f}" for fit in fits}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(CHECKED)}")
    parser.add_argument("--effort", type=float, default=1.0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    rx.configure(n_threads=1)
    columns = [
        ("flagged", 0),
        ("flagged", 1),
        ("any", 0),
        ("size", 2),
        ("size", 3),
        ("diagonal", 3),
    ]
    heads = [f"{what} {SIZES[i][0]}×{SIZES[i][1]}" for what, i in columns]
    print("| Fit |", *(f"{x} |" for x in [*heads, f"power {POWER_SIZE[0]}×{POWER_SIZE[1]}"]))
    print("|---" * (2 + len(columns)) + "|")
    for key in options.families or CHECKED:
        family, rows = CHECKED[key], {}
        found = power(family, options.effort) if family.cost(*POWER_SIZE[:2]) < 100 else {}
        for i, (n, p, count) in enumerate(SIZES):
            if family.cost(n, p) < 100:
                for fit in fresh_fits(family, n, p, round(count * options.effort)):
                    rows.setdefault(name_of(fit), {})[i] = entries(fit)
        for name, row in rows.items():
            cells = [row[i][what] if i in row else "" for what, i in columns]
            cells.append(found.get(name, ""))
            print(f"| `{CALLS.get(name, name)}` |", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
