"""Choose the constants of the default covariance, which docs/default-covariance.md defines.

``python tools/tune_covariance.py`` varies each constant in turn, and prints the sizes and the power
of 5% tests. The first or last value of most grids turns that correction off. ``--search`` then
moves one constant at a time while the loss falls, and prints where it ends.

The designs are those of bench/coverage.py, with other seeds. The loss is the mean squared excess of
the sizes over their limits, less a tenth of the mean power, all in percentage points. With 2,000
data sets a design, losses that differ by under about 0.1 are ties.
"""

import argparse
import runpy
import warnings
from pathlib import Path

import numpy as np

import robust_xp as rx
from robust_xp._inference import adjusted, corrected_residuals, freedom, spread

BENCH = runpy.run_path(str(Path(__file__).parents[1] / "bench" / "coverage.py"))
OFF = 1e9
GRIDS = {
    "GROSS_CUTOFF": (corrected_residuals, [7.0, 10.0, 14.0]),
    "CUTOFF_WIDENING": (corrected_residuals, [0.0, 1.5, 3.0]),
    "REFIT_STEPS": (corrected_residuals, [1, 2, 4]),
    "INLIER_CUTOFF": (corrected_residuals, [4.685, 5.5, 7.0]),
    "TREND_THRESHOLD": (spread, [1.5, 2.0, 3.0, OFF]),
    "HALF_POOLED": (adjusted, [0.07, 0.11, 0.18, OFF]),
    "LEVERAGE_INFLATION": (adjusted, [0.0, 0.8, 1.6]),
    "BREAD_BIAS": (adjusted, [0.0, 4.0, 8.0]),
    "MOST_BREAD_BIAS": (adjusted, [0.25, 0.5, OFF]),
    "HALF_GAP": (adjusted, [0.03, 0.06, OFF]),
    "ROW_WORTH": (adjusted, [0.3, 0.5, 1.0]),
    "JOINT_BIAS": (freedom, [0.0, 4.0, 8.0]),
}
# The limit of a size is 6%, and 9% where a few rows of high leverage have the largest errors.
HARD = ("5 noisy against 95", "lognormal 50 x 1, proportional")
LIMIT, HARD_LIMIT, POWER_WEIGHT, TIE = 6.0, 9.0, 0.1, 0.1


def simulate(estimators, n_sets):
    """The fits, which no constant changes, each with its design's name and effect."""
    cases = []
    for place, (name, design) in enumerate(BENCH["DESIGNS"].items()):
        X, y, _ = design.draw(np.random.default_rng([1, place]), n_sets)
        cases += [(BENCH["ESTIMATORS"][x](X, y), name, design.effect) for x in estimators]
    return cases


def rates(fit, effect):
    """The percentages of t tests and Wald tests that reject, and of t tests that find `effect`."""
    slopes = np.eye(fit.params.shape[-1])[1:]
    first = fit.test(slopes[0])
    wald = fit.test(slopes).pvalue if len(slopes) > 1 else first.pvalue
    low, high = first.conf_int()[:, 0].T
    found = (low + effect > 0) | (high + effect < 0)
    return [100 * np.mean(x) for x in (first.pvalue < 0.05, wald < 0.05, found)]


def measure(cases):
    """The largest size in the ordinary and in the hard designs, the mean power, and the loss."""
    table = np.array([rates(fit, effect) for fit, _, effect in cases])
    is_hard = np.array([name in HARD for _, name, _ in cases])
    sizes, power = table[:, :2], table[:, 2].mean()
    excess = np.maximum(sizes - np.where(is_hard, HARD_LIMIT, LIMIT)[:, None], 0)
    loss = np.mean(excess**2) - POWER_WEIGHT * power
    return sizes[~is_hard].max(), sizes[is_hard].max(), power, loss


def sweep(cases, search):
    """Try each value of each constant. With `search`, keep the better ones and say if any was."""
    current, has_moved = measure(cases), False
    print("| Constant | Value | Largest size | The same, hard designs | Mean power | Loss |")
    print("|---" * 6 + "|")
    show("All as they are", "", current)
    for name, (module, grid) in GRIDS.items():
        best = getattr(module, name)
        for value in [x for x in grid if x != best]:
            setattr(module, name, value)
            found = measure(cases)
            show(name, "off" if value == OFF else value, found)
            if search and found[-1] < current[-1] - TIE:
                best, current, has_moved = value, found, True
        setattr(module, name, best)
    return has_moved


def show(name, value, found):
    print(
        f"| {name} | {value} | " + "{:.1f} | {:.1f} | {:.1f} | {:.2f} |".format(*found), flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", default=["mm", "lts"])
    parser.add_argument("--sets", type=int, default=2000)
    parser.add_argument("--search", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rx.FitWarning)
    cases = simulate(options.estimators, options.sets)
    while sweep(cases, options.search):
        pass
    print({name: getattr(module, name) for name, (module, _) in GRIDS.items()})


if __name__ == "__main__":
    main()
