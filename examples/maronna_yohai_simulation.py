"""Tables 3 and 7 of Maronna and Yohai (1995): Stahel-Donoho and its rivals in small samples.

Each cell shows our figure, its Monte Carlo standard error in brackets, and then the printed one.
"""

import argparse
import itertools
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

import robust_xp as rx
from robust_xp import simulate as sim

PRINTED_3 = pd.read_csv(Path(__file__).parent / "printed/maronna_yohai_table_3.csv", comment="#")
PRINTED_7 = {
    ("15", "SD"): (11, 34, 1.8, 5.3, 0.4, 15.0),
    ("15", "RWSE"): (8, 180, 1.4, 28.0, 0.1, 1.7),
    ("14", "SD"): (11, 28, 1.8, 4.4, 0.4, 16.0),
    ("14", "RWSE"): (7, 11, 1.2, 1.7, 3.2, 166.0),
}
SHIFTS_7 = [15, 14, 12, 10, 8]
OPTIMAL_C = {2: 1.2, 4: 1.1, 6: 1.2}  # their Table 2, interpolated
SHIFTS = {2: [1, 2, 3, 4, 5, 6, 15], 4: [2, 3, 4, 5, 6, 10, 12, 25], 6: [4, 8, 12, 16, 20, 25]}
ERRORS = {"scatter": sim.nonsphericity(), "location": sim.median_error()}

stahel_donoho = partial(rx.stahel_donoho, directions="subsample", consistency=False)


def s_estimate(X):
    n, p = X.shape[-2:]
    return rx.s_covariance(X, breakdown=(n - p - 1) / (2 * n))


def reweighted_s(X, level):
    """The mean and covariance of the rows that pass the paper's cut-off."""
    n, p = X.shape[-2:]
    squares = s_estimate(X).distances ** 2
    ratio = (1 + 15 / (n - p)) ** 2 * stats.chi2.ppf(level, p) / stats.chi2.median(p)
    kept = (squares <= ratio * np.median(squares, axis=-1, keepdims=True))[..., None]
    location = np.sum(kept * X, axis=-2) / kept.sum(axis=-2)
    rows = X - location[:, None]
    covariance = (kept * rows).mT @ rows / kept.sum(axis=-2, keepdims=True)
    distances = np.sqrt(np.sum(rows @ np.linalg.pinv(covariance) * rows, axis=-1))
    return SimpleNamespace(location=location, covariance=covariance, distances=distances)


def table_3_study(p, n, **options):
    design = partial(sim.multivariate, n=n, p=p, spread=0)
    scenarios = {"normal": design, "cauchy": partial(design, df=1)} | {
        f"{percent}% at {k}": partial(design, contamination=percent / 100, shift=k)
        for percent in (10, 20)
        for k in SHIFTS[p]
    }
    estimators = {
        **{f"SD({b})": partial(stahel_donoho, c=b * OPTIMAL_C[p]) for b in (1.5, 2, 2.5, 3, 4)},
        **{f"RWSE(.{b})": partial(reweighted_s, level=float(f".{b}")) for b in (6, 8, 9, 95)},
        "SE": s_estimate,
        "MVE": partial(rx.mve, reweight=False),
        "CML": partial(rx.m_covariance, kind="cauchy", consistency=False),
        "MEAN-COV": sim.mean_covariance,
    }
    shown = PRINTED_3.query("p == @p and n == @n")["estimator"]
    measures = dict(ERRORS)
    for part, error in ERRORS.items():
        measures[f"{part} normal"] = sim.efficiency("MEAN-COV", error)
        measures[f"{part} cauchy"] = sim.efficiency("CML", error)
    return sim.run(scenarios, {x: estimators[x] for x in shown}, measures=measures, **options)


def report_table_3(p, n, results):
    print(f"\n| p = {p}, n = {n} | Normal | Cauchy | Worst error, 10% | Worst error, 20% |")
    print("|---" * 5 + "|")
    for _, row in PRINTED_3.query("p == @p and n == @n").iterrows():
        name, part = row["estimator"], row["part"]
        texts = [beside(results[x, name, f"{part} {x}"], row[x]) for x in ("normal", "cauchy")]
        for percent in 10, 20:
            cells = {k: results[f"{percent}% at {k}", name, part] for k in SHIFTS[p]}
            k = max(cells, key=lambda k: (cells[k].value, k))
            text = beside(cells[k], row[f"error_{percent}"])
            texts.append(f"{text}; k = {k} *{row[f'k_{percent}']}*")
        print(f"| {name}, {part} |", " | ".join(texts), "|")
    fits = results.to_frame().query("measure == 'scatter'")
    print("\n" + fits[["n_used", "n_failed", "n_exact_fit", "n_max_iter"]].sum().to_string())


def clustered(rng, size, k):
    """40 rows of mean 0 and covariance I, whose last 8 are then shrunk and moved to k."""
    X = rng.standard_normal((size, 40, 4))
    X -= X.mean(axis=1, keepdims=True)
    X = np.linalg.solve(np.linalg.cholesky(X.mT @ X / 39), X.mT).mT
    X[:, 32:] = [k, 0, 0, 0] + 0.1 * X[:, 32:]
    return sim.Sample(X, covariance=np.eye(4))


def normalised(fit, sample, rank, relative):
    """The paper's D at a rank of the 40 squared distances, or its R if `relative`."""
    squares = np.sort(fit.distances**2, axis=-1)
    D = stats.f.median(4, 36) * squares[:, rank - 1] / np.median(squares, axis=-1)
    return D / stats.f.ppf(rank / 41, 4, 36) if relative else 4 * D  # it prints p times its D


def table_7_study(**options):
    measures = {
        f"{letter}{rank}": sim.Measure(
            partial(normalised, rank=rank, relative=letter == "R"), "median"
        )
        for letter in "DR"
        for rank in (32, 33)
    }
    measures["‖t‖"] = sim.Measure(lambda fit, _: np.linalg.norm(fit.location, axis=-1), "median")
    measures["cond(V)"] = sim.condition_number()
    measures["Share with ‖t‖ > 1"] = lambda fit, _: np.linalg.norm(fit.location, axis=-1) > 1
    scenarios = {str(k): partial(clustered, k=k) for k in SHIFTS_7}
    estimators = {
        "SD": partial(stahel_donoho, n_directions=2000),
        "RWSE": partial(reweighted_s, level=0.95),
    }
    return sim.run(scenarios, estimators, measures=measures, **options)


def report_table_7(results):
    *measures, share = results.to_frame()["measure"].unique()
    print("\n| k | |", " | ".join([*measures, share]), "|\n" + "|---" * 9 + "|")
    for key in itertools.product(map(str, SHIFTS_7), ["SD", "RWSE"]):
        printed = PRINTED_7.get(key, [None] * len(measures))
        texts = [beside(results[*key, x], y) for x, y in zip(measures, printed, strict=True)]
        print("|", " | ".join([*key, *texts, f"{results[*key, share].value:.2f}"]), "|")


def beside(cell, printed):
    digits = 2 if cell.value < 10 else 1 if cell.value < 100 else 0
    ours = "∞" if np.isinf(cell.value) else f"{cell.value:.{digits}f} ({cell.stderr:.{digits}f})"
    return ours if printed is None else f"{ours} *{printed:g}*"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument(
        "--checkpoint", type=Path, help="a folder, from which a stopped run resumes"
    )
    arguments = parser.parse_args()

    def options(name):
        folder = arguments.checkpoint and arguments.checkpoint / name
        return {"n_replications": arguments.replications, "checkpoint": folder}

    for p, n in (2, 10), (2, 20), (4, 20), (6, 30):
        report_table_3(p, n, table_3_study(p, n, **options(f"table_3_p{p}_n{n}")))
    report_table_7(table_7_study(**options("table_7")))
