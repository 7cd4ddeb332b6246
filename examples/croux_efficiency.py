"""Table 1 of Croux, Van Aelst and Dehon (2003): MSE and bias of five regression estimators.

Each cell shows our figure, its Monte Carlo standard error in brackets, and then the printed one.
"""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd
from scipy.stats import chi

import robust_xp as rx
from robust_xp import simulate as sim

PRINTED = pd.read_csv(Path(__file__).parent / "printed/croux_table_1.csv", comment="#")
UNITS = {"MSE": (100, 2), "bias": (1000, 1)}  # the table's factor and decimals

design = partial(sim.regression, n=100, p=4, shift=5 * chi.ppf(0.99, 5), spread=0.1**0.5)
SCENARIOS = {
    "NOR": design,
    "VO10": partial(design, contamination=0.1),
    "VO20": partial(design, contamination=0.2),
    "BL10": partial(design, contamination=0.1, outliers="leverage"),
    "BL20": partial(design, contamination=0.2, outliers="leverage"),
}
ESTIMATORS = {
    "S-CovReg": rx.cov_regression,
    "M1M": partial(rx.gm_regression, kind="mallows"),
    "S1M": partial(rx.gm_regression, kind="schweppe"),
    "HBR": rx.hbr_regression,
    "LTS": partial(rx.lts_regression, reweight=False),
}


def study(n_replications=1000, checkpoint=None):
    estimators = {
        f"{name} {breakdown:.0%}": partial(estimator, breakdown=breakdown)
        for breakdown in (0.5, 0.25)
        for name, estimator in ESTIMATORS.items()
    }
    measures = {"MSE": sim.mse(), "bias": sim.bias()}
    options = {"n_replications": n_replications, "checkpoint": checkpoint}
    return sim.run(SCENARIOS, estimators, measures=measures, **options)


def report(results):
    for measure, (factor, digits) in UNITS.items():
        print(f"\n| {factor} × {measure} |", " | ".join(SCENARIOS), "|\n" + "|---" * 6 + "|")
        for _, row in PRINTED[PRINTED["measure"] == measure].iterrows():
            name = f"{row['estimator']} {row['breakdown']:.0%}"
            texts = []
            for scenario in SCENARIOS:
                cell = results[scenario, name, measure]
                value, error, printed = factor * cell.value, factor * cell.stderr, row[scenario]
                texts.append(f"{value:.{digits}f} ({error:.{digits}f}) *{printed:.{digits}f}*")
            print(f"| {name} |", " | ".join(texts), "|")
    fits = results.to_frame().query("measure == 'MSE'")
    print("\n" + fits[["n_used", "n_failed", "n_exact_fit", "n_max_iter"]].sum().to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--checkpoint", help="a folder, from which a stopped run resumes")
    arguments = parser.parse_args()
    report(study(arguments.replications, arguments.checkpoint))
