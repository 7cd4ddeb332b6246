"""The studies whose checkpoints release b04b829 wrote into fixtures/checkpoint_release.

They must stay as they are. With that release on the path, ``python released_studies.py FOLDER``
writes the checkpoints, the tables that it gave, and what it called each public function and class.
"""

import dataclasses
import functools
import importlib
import json
import sys
from functools import partial
from pathlib import Path

import numpy as np

import robust_xp as rx
from robust_xp import losses, mm_regression, s_covariance, tuning_constant
from robust_xp import simulate as sim
from robust_xp.losses import Hampel
from robust_xp.sklearn import MMRegressor

MODULES = "", ".bias", ".datasets", ".losses", ".plot", ".simulate", ".sklearn", ".tuning"
STARS = rx.datasets.stars()
OPTIMAL = losses.Optimal()
MODEL = MMRegressor(efficiency=0.9)
# A fit whose digits no rounding decides.
LINE = sim.least_squares(np.array([[-1.0], [0.0], [1.0]]), np.array([-1.0, 0.0, 1.0]))


def on_the_stars(rng, size, noise):
    X = np.broadcast_to(STARS.X, (size, *STARS.X.shape))
    return sim.Sample(X, noise * rng.standard_normal(X.shape[:2]), params=0 * LINE.params)


def two_steps(X, y, efficiency=0.85):
    return mm_regression(X, y, loss=Hampel(), efficiency=efficiency)


def by_scikit_learn(X, y):
    models = (MMRegressor(**MODEL.get_params()).fit(x, v) for x, v in zip(X, y, strict=True))
    return [np.r_[model.intercept_, model.coef_] for model in models]


@functools.wraps(rx.lts_regression)
def decorated(X, y):
    return rx.lts_regression(X, y, breakdown=0.25)


@dataclasses.dataclass
class Wrapped:
    estimator: object
    loss: object

    def __call__(self, *data):
        return self.estimator(*data, loss=self.loss)


def mean_rho(fit, sample, rho=OPTIMAL.rho):
    return rho(sample.y, tuning_constant("optimal", breakdown=0.5)).mean(axis=-1)


def regression():
    names = "cov", "gm", "hbr", "lad", "lms", "lts", "m", "mm", "repeated_median", "s"
    own_loss = losses.PiecewisePolynomial([1], [[0, 0, 2, 0, -1]], "own")
    return {
        "scenarios": sim.grid(sim.regression, n=20, p=1, df=3, contamination=0.1)
        | sim.grid(on_the_stars, noise=0.5),
        "estimators": {name: getattr(rx, f"{name}_regression") for name in names}
        | {
            "LS": sim.least_squares,
            "named loss": partial(rx.mm_regression, loss="optimal", efficiency=0.85),
            "tanh": partial(rx.s_regression, loss=losses.Tanh()),
            "huber": partial(rx.m_regression, loss=losses.Huber()),
            "own loss": partial(rx.s_regression, loss=own_loss),
            "lambda": lambda X, y: rx.s_regression(X, y, loss=OPTIMAL),
            "function": two_steps,
            "decorated": decorated,
            "object": Wrapped(rx.mm_regression, losses.Biweight()),
            "scikit-learn": by_scikit_learn,
        },
        "measures": {"bias": sim.bias(), "efficiency": sim.efficiency("LS"), "rho": mean_rho},
        "n_replications": 3,
        "chunk_size": 2,
        "rng": 11,
    }


def scatter():
    names = "m_covariance", "mcd", "mm_covariance", "mve", "s_covariance", "stahel_donoho"
    return {
        "scenarios": {"cluster": partial(sim.multivariate, n=25, p=2, contamination=0.1)},
        "estimators": {name: getattr(rx, name) for name in names}
        | {
            "classical": sim.mean_covariance,
            "rocke": partial(s_covariance, loss=losses.Rocke(2)),
            "reweighted": lambda X, reweight=rx.reweight: reweight(s_covariance(X)),
        },
        "measures": {
            "error": sim.median_error(),
            "shape": sim.nonsphericity(),
            "condition": sim.condition_number("max"),
            "found": sim.detection_rate(0.99),
            "alarms": sim.false_alarm_rate(simultaneous=True),
            "first": sim.Measure(lambda fit, sample: fit.location[:, 0], "median"),
        },
        "n_replications": 4,
    }


STUDIES = {"regression": regression, "scatter": scatter}


def write(folder):
    from robust_xp.simulate._identity import describe

    tables, names = {}, {}
    for name, study in STUDIES.items():
        frame = sim.run(**study(), checkpoint=folder / name).to_frame()
        tables[name] = frame[["value", "stderr"]].to_numpy().tolist()
    for module in map(importlib.import_module, [f"robust_xp{x}" for x in MODULES]):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                names[f"{module.__name__}.{name}"] = describe(value)
    (folder / "tables.json").write_text(json.dumps(tables) + "\n")
    (folder / "names.json").write_text(json.dumps(names, indent=1) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
