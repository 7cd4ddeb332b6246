"""The levels of `correlation`'s tests, behind its efficiency and its ``m / (m - 3)``.

python tools/check_correlation.py [--samples 20000]
"""

import argparse
import warnings

import numpy as np

import robust_xp as rx

SIZES = 20, 50, 200
LEVELS = 0.05, 0.01, 0.001


def shifted(z, share, distance):
    z[:, : round(share * z.shape[1])] += distance
    return z


# Each turns standard normal pairs into two columns with a correlation of 0.
CASES = {
    "Normal": lambda z, rng: z,
    "Uniform": lambda z, rng: rng.random(z.shape),
    "Elliptical t3": lambda z, rng: z / np.sqrt(rng.chisquare(3, (*z.shape[:2], 1)) / 3),
    "Independent Cauchy": lambda z, rng: rng.standard_cauchy(z.shape),
    "Lognormal": lambda z, rng: np.exp(z),
    "5% at (4, 4)": lambda z, rng: shifted(z, 0.05, 4),
    "20% at (10, 10)": lambda z, rng: shifted(z, 0.2, 10),
    "10% of cells missing": lambda z, rng: np.where(rng.random(z.shape) < 0.1, np.nan, z),
    "Five-point ratings": lambda z, rng: np.round(1.2 * z).clip(-2, 2),
    "30% zeros": lambda z, rng: np.where(rng.random(z.shape) < 0.3, 0, np.exp(z)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20_000)
    n_samples, rng = parser.parse_args().samples, np.random.default_rng(0)
    warnings.simplefilter("ignore", rx.FitWarning)
    print(f"Percent rejected at the levels {LEVELS}, of the pairs that have a test.")
    for name, case in CASES.items():
        cells = []
        for n in SIZES:
            pvalues = rx.correlation(case(rng.normal(size=(n_samples, n, 2)), rng)).pvalue[:, 0, 1]
            pvalues = pvalues[~np.isnan(pvalues)]
            cells.append(f"n={n}: " + " ".join(f"{100 * np.mean(pvalues < x):.2f}" for x in LEVELS))
        print(f"{name:22}", " | ".join(cells), flush=True)


if __name__ == "__main__":
    main()
