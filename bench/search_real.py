"""How often the S and LTS searches miss the optimum on real data, over seeds and row orders.

    python bench/search_real.py [--seeds 20] [--orders 2]

It needs Rscript, with robustbase and MASS, for the data. A run misses if its objective is more than
0.1% above the least of all runs, which include some with 20,000 subsets.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import robust_xp as rx

OBJECTIVES = {
    "S": lambda X, y, **options: rx.s_regression(X, y, **options).scale,
    "LTS": lambda X, y, **options: rx.lts_regression(X, y, reweight=False, **options).objective,
}
MISS = 1.001


def regressions():
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_name("real_regressions.R")
        subprocess.run(["Rscript", script, folder], check=True)
        return {path.stem: np.loadtxt(path, delimiter=",") for path in Path(folder).iterdir()}


def share_missed(objective, table, n_seeds, n_orders):
    """The first order is the data's own."""
    rng = np.random.default_rng(0)

    def run(seed, **options):
        tables = np.stack([table, *(rng.permutation(table) for _ in range(n_orders - 1))])
        return objective(tables[..., :-1], tables[..., -1], rng=seed, **options)

    found = np.concatenate([run(seed) for seed in range(n_seeds)])
    least = min(found.min(), *(run(n_seeds + j, n_subsamples=20_000).min() for j in range(2)))
    return np.mean(found > MISS * least)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--orders", type=int, default=2)
    arguments, tables = parser.parse_args(), regressions()
    warnings.simplefilter("ignore", rx.FitWarning)
    for title, objective in OBJECTIVES.items():
        shares = {
            name: share_missed(objective, table, arguments.seeds, arguments.orders)
            for name, table in sorted(tables.items())
        }
        missed = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share)
        print(f"{title}: {np.mean(list(shares.values())):.1%} over {len(shares)} sets. {missed}")


if __name__ == "__main__":
    main()
