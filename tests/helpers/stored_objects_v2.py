"""What release 0.2.0 could save beyond `stored_objects`, and what each says when it is used.

The files of fixtures/pickles_v2 and fixtures/checkpoint_v2 were written by running this module
with release 0.2.0 (commit caa4c38) on the path. Never write them with a later release.
"""

import gzip
import json
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import robust_xp as rx
from robust_xp import simulate as sim
from tests.helpers.stored_objects import GRID, TABLE, X, Y, _frame

COUNTS = 1 + np.arange(22) % 3
REGRESSIONS = "cov", "gm", "gs", "hbr", "lad", "lms", "lts", "m", "mm", "orthogonal"
REGRESSIONS += "repeated_median", "s", "smdm", "tau", "wilcoxon"
SCATTERS = "covariance", "m_covariance", "mcd", "mm_covariance", "mrcd", "mve", "ogk"
SCATTERS += "projection_covariance", "s_covariance", "stahel_donoho"


def arrays():
    fits = {name: getattr(rx, f"{name}_regression")(X, Y) for name in REGRESSIONS}
    fits |= {name: getattr(rx, name)(TABLE[0]) for name in SCATTERS}
    mm = fits["mm"]
    return {
        **fits,
        "theil_sen": rx.theil_sen_regression(X[:, :1], Y),
        "autoregression": rx.autoregression(Y, 2),
        "var_weights": rx.mm_regression(X, Y, var_weights=COUNTS),
        "freq_weights": rx.mcd(TABLE[0], freq_weights=COUNTS),
        "stack": rx.mm_regression(TABLE[..., :2], TABLE[..., 2]),
        "bisquare": rx.reweight(fits["s"], weight="bisquare"),
        "multivariate": rx.multivariate_regression(TABLE[0, :, :1], TABLE[0, :, 1:]),
        "pca": rx.pca(TABLE[0], 2),
        "hypothesis": mm.test("x0 = x1"),
        "anova": rx.anova(mm),
        "hausman": rx.hausman(mm),
        "bootstrap": rx.bootstrap(mm, n_resamples=20),
        "comparison": rx.compare(rx.mm_regression(X[:, :1], Y), mm),
        "monitoring": rx.monitor(rx.s_regression, X, Y, breakdown=GRID),
        "forward": rx.forward_search(X, Y),
        "by_group": rx.by_group(rx.mm_regression, X, Y, groups=np.arange(22) % 2),
        "rolling": rx.rolling(rx.mcd, TABLE[0], window=20),
        "summary": mm.summary(),
        "losses": [rx.losses.LQQ(), rx.losses.Rocke(3)],
        "functions": [getattr(rx, name) for name in rx.__all__ if callable(getattr(rx, name))],
        "values": [rx.datasets.stars(), rx.loss_properties("biweight", 4.0), rx.Status.SINGULAR],
    }


def frames():
    frame = _frame().assign(w=COUNTS)
    return {
        "regression": rx.mm_regression(frame[["a", "b"]], frame.y),
        "pca": rx.pca(frame[["a", "b", "y"]], 2),
        "formula": rx.formula("y ~ poly(a, 2) + g + I(b^2)", frame, var_weights="w"),
        "by": rx.formula("y ~ a", frame, by="g"),
        "selected": rx.select(rx.formula("y ~ a + b", frame)),
    }


def scikit_learn():
    from robust_xp import sklearn

    models = {name: getattr(sklearn, name)() for name in sklearn.__all__}
    classes = np.arange(22) % 2
    return {name: x.fit(X, classes if "LDA" in name else Y) for name, x in models.items()}


def study():
    """The study of the version 2 checkpoint, which must stay as it is."""
    return {
        "scenarios": sim.grid(sim.regression, n=20, p=1, contamination=[0, 0.2]),
        "estimators": {
            "LS": sim.least_squares,
            "tau": rx.tau_regression,
            "MM": partial(rx.mm_regression, loss=rx.losses.LQQ(), efficiency=0.9),
            "own": lambda X, y: rx.reweight(rx.s_regression(X, y)),
        },
        "measures": {"bias": sim.bias(), "scale": lambda fit, sample: fit.scale - 1},
        "n_replications": 6,
        "chunk_size": 4,
        "rng": 5,
        "progress": False,
    }


def studies():
    return {"results": sim.run(**study())}


GROUPS = {group.__name__: group for group in (arrays, frames, scikit_learn, studies)}


def _iid_covariance(fit):
    try:
        return fit.cov_params("iid")
    except ValueError:
        return "refused"


def observed(thing, group):
    """What a user gets from `thing`, as arrays and text. Default tests are free to improve."""
    new = _frame()[:3] if group == "frames" else TABLE[1, :3]
    if isinstance(thing, rx.RegressionFit | rx.MultivariateFit | rx.ScatterFit | rx.PCAFit):
        seen = {
            "outliers": np.asarray(thing.outliers()),
            "title": str(thing.summary()).splitlines()[0],
            "names": " ".join(thing.names),
            "weights": thing.weights,
        }
        if isinstance(thing, rx.ScatterFit):
            return {**seen, "distances": thing.mahalanobis(new)}
        if isinstance(thing, rx.PCAFit):
            return {**seen, "scores": thing.transform(new)}
        new = new if group == "frames" else new[:, : len(thing.names) - 1]
        return {**seen, "predict": thing.predict(new), "iid": _iid_covariance(thing)}
    if isinstance(thing, rx.Monitoring | rx.RollingFits):
        return {"text": repr(thing), **observed(thing.fits[1], group)}
    if isinstance(thing, rx.GroupFits):
        return {"text": repr(thing), **observed(thing[thing.keys[1]], group)}
    if isinstance(thing, rx.ForwardSearch):
        return {"envelope": thing.envelope(0.99), **observed(thing.fit, group)}
    if isinstance(thing, rx.Bootstrap | rx.Hypothesis):
        return {"intervals": thing.conf_int(0.8)}
    if isinstance(thing, list):
        return {i: getattr(x, "__name__", None) or repr(x) for i, x in enumerate(thing)}
    if group == "scikit_learn":
        uses = ("decision_function", "predict", "transform", "mahalanobis")
        return {use: getattr(thing, use)(X[:4]) for use in uses if hasattr(thing, use)}
    if isinstance(thing, sim.Results):
        return {"table": thing.to_frame()[["value", "stderr"]].to_numpy()}
    return {"text": repr(thing)}


def write(fixtures):
    import joblib

    folder = fixtures / "pickles_v2"
    folder.mkdir()
    for name, make in GROUPS.items():
        things = make()
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(things), mtime=0))
        joblib.dump(things, folder / f"{name}.joblib", compress=9)
        expected = {key: observed(thing, name) for key, thing in things.items()}
        (folder / f"{name}.expected.gz").write_bytes(gzip.compress(pickle.dumps(expected), mtime=0))
    frame = sim.run(**study(), checkpoint=fixtures / "checkpoint_v2" / "study").to_frame()
    table = frame[["value", "stderr"]].to_numpy().tolist()
    (fixtures / "checkpoint_v2" / "table.json").write_text(json.dumps(table) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rx.FitWarning)
    write(Path(sys.argv[1]))
