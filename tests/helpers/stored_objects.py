"""One of everything that users may have saved, and what each says when it is used.

The files of fixtures/pickles_v1 were written by running this file with release 0.1.0 (commit
b04b829) on the path. Never write them with a later release.
"""

import gzip
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import robust_xp as rx

_rng = np.random.default_rng(0)
TABLE = _rng.normal(size=(2, 22, 3)).round(2)
TABLE[..., 2] += 1 + TABLE[..., 0]
TABLE[:, :2, 2] += 12
X, Y = TABLE[0, :, :2], TABLE[0, :, 2]
GRID = [0.5, 0.3, 0.1]


def arrays():
    gappy = TABLE.copy()
    gappy[0, 5, 0] = np.nan
    own_loss = rx.losses.PiecewisePolynomial([1], [[0, 0, 4, 0, -6, 0, 4, 0, -1]], "triweight")
    regressions = {
        **{name: getattr(rx, name) for name in rx.__all__ if name.endswith("_regression")},
        "s_over_n": partial(rx.s_regression, dof_correction=False),
        "mm_over_n": partial(rx.mm_regression, dof_correction=False),
        "mm_own_loss": partial(rx.mm_regression, loss=own_loss),
        "mm_from_lts": partial(rx.mm_regression, initial="lts"),
        "mm_from_fit": partial(rx.mm_regression, initial=rx.lms_regression(X, Y)),
        "one_step": partial(rx.m_regression, loss="biweight", initial="s", n_steps=1),
        "lts_raw": partial(rx.lts_regression, reweight=False),
        "schweppe": partial(rx.gm_regression, kind="schweppe"),
        "krasker_welsch": partial(rx.gm_regression, kind="krasker_welsch"),
        "cov_origin": partial(rx.cov_regression, fit_intercept=False),
        "cov_rocke": partial(rx.cov_regression, loss="rocke"),
        **{
            f"cov_{scatter.__name__}": partial(rx.cov_regression, scatter=scatter)
            for scatter in (rx.mcd, rx.mve, rx.mm_covariance, rx.m_covariance, rx.stahel_donoho)
        },
    }
    scatters = {
        **{f.__name__: f for f in (rx.s_covariance, rx.mm_covariance, rx.mcd, rx.mve)},
        "stahel_donoho": rx.stahel_donoho,
        "optimal": partial(rx.s_covariance, loss="optimal"),
        "cauchy": rx.m_covariance,
        "student": partial(rx.m_covariance, kind="student", df=3),
        "tyler": partial(rx.m_covariance, kind="tyler"),
    }
    fits = {name: function(X, Y) for name, function in regressions.items()}
    fits |= {name: function(TABLE[0]) for name, function in scatters.items()}
    mm, raw = fits["mm_regression"], fits["mcd"].initial
    losses = rx.losses
    return {
        **fits,
        "autoregression": rx.autoregression(Y, 2),
        "float32": rx.mm_regression(X.astype("f"), Y.astype("f")),
        "stack": rx.mm_regression(gappy[..., :2], gappy[..., 2], nan_policy="omit"),
        "failed_member": rx.lts_regression(gappy[..., :2], gappy[..., 2]),
        "scatter_stack": rx.mcd(gappy, nan_policy="omit"),
        **{f"re_{x}": rx.reweight(fits[x]) for x in ("s_regression", "lts_raw", "optimal", "mcd")},
        "finite_sample": rx.reweight(raw, finite_sample=True),
        "bootstrap": rx.bootstrap(mm, n_resamples=20),
        "comparison": rx.compare(rx.mm_regression(X[:, :1], Y), mm, test="deviance"),
        "monitor_mm": rx.monitor(rx.mm_regression, X, Y, efficiency=[0.7, 0.9]),
        "monitor_cov": rx.monitor(rx.cov_regression, X, Y, breakdown=GRID),
        "monitor_mcd": rx.monitor(rx.mcd, TABLE[0], breakdown=GRID),
        "monitor_mm_scatter": rx.monitor(rx.mm_covariance, TABLE[0], breakdown=GRID),
        "summary": mm.summary(),
        "losses": [losses.Biweight(), losses.Hampel(), losses.Huber(), losses.Optimal()],
        "more_losses": [losses.Tanh(), fits["cov_rocke"].initial._method.loss, own_loss],
        "functions": [getattr(rx, name) for name in rx.__all__ if callable(getattr(rx, name))],
    }


def _frame():
    import pandas as pd

    frame = pd.DataFrame(TABLE[0], [f"r{i}" for i in range(22)], ["a", "b", "y"])
    return frame.assign(g=pd.Categorical(list("uv") * 11))


def frames():
    frame = _frame()
    gappy = frame.assign(a=frame.a.mask(frame.index == "r7"))
    return {
        "regression": rx.mm_regression(frame[["a", "b"]], frame.y),
        "scatter": rx.mcd(frame[["a", "b", "y"]]),
        "factor": rx.formula("y ~ a + C(g)", frame),
        "stateful": rx.formula("y ~ center(a) + poly(b, 2) + g", gappy, nan_policy="omit"),
        "module": rx.formula("y ~ scale(a) + np.abs(b) - 1", frame, estimator=rx.lts_regression),
    }


def scikit_learn():
    from robust_xp import sklearn

    models = {name: getattr(sklearn, name)() for name in sklearn.__all__}
    models["with_function"] = sklearn.CovRegressor(scatter=rx.mcd)
    models["with_loss"] = sklearn.MMRegressor(loss=rx.losses.Optimal())
    return {name: model.fit(X, Y) for name, model in models.items()}


def studies():
    scenarios = {"clean": partial(rx.simulate.regression, n=20, p=1)}
    return {"results": rx.simulate.run(scenarios, {"lad": rx.lad_regression}, n_replications=8)}


GROUPS = {group.__name__: group for group in (arrays, frames, scikit_learn, studies)}


def _or_refusal(function):
    try:
        return np.asarray(function())
    except ValueError:
        return "refused"


def _released_stderr(fit):
    """By the first kind that the estimator declares, which the release had as its default."""
    if not hasattr(fit, "test"):  # the release itself, writing the files
        return fit.stderr
    from robust_xp._inference.kinds import covariances_of

    declared = covariances_of(fit._record)
    kind = None if isinstance(declared, str) else next(iter(declared.kinds))
    return np.sqrt(np.diagonal(fit.cov_params(kind), axis1=-2, axis2=-1))


def observed(thing, group):
    """What a user gets from `thing`, as arrays and text."""
    if isinstance(thing, rx.RegressionFit | rx.ScatterFit):
        seen = {
            "outliers": np.asarray(thing.outliers()),
            "title": str(thing.summary()).splitlines()[0],
            "reweighted": rx.reweight(thing).weights,
            "initial": thing.initial and repr(thing.initial),
        }
        if isinstance(thing, rx.ScatterFit):
            new = _frame()[:3] if group == "frames" else TABLE[1, :3]
            return {**seen, "distances": thing.mahalanobis(new), "ratios": thing.f_ratios}
        new = _frame()[:3] if group == "frames" else TABLE[1, :3, :2]
        return {
            **seen,
            "predict": thing.predict(new),
            "stderr": _or_refusal(lambda: _released_stderr(thing)),
            "influence": _or_refusal(lambda: thing.empirical_influence[..., 4, :]),
            "studentized": thing.studentized_residuals[..., :5],
            "r_squared": thing.r_squared,
        }
    if isinstance(thing, rx.Monitoring):
        return {"text": repr(thing), **observed(thing.fits[1], group)}
    if isinstance(thing, rx.Bootstrap):
        return {"intervals": thing.conf_int(0.8)}
    if isinstance(thing, list):
        return {i: x.__name__ if callable(x) else x.psi(Y, 3.0) for i, x in enumerate(thing)}
    if hasattr(thing, "result_"):
        use = thing.predict if hasattr(thing, "predict") else thing.mahalanobis
        return {"use": use(X[:4]), "outliers": thing.result_.outliers()}
    return {"text": repr(thing)}


if __name__ == "__main__":
    import joblib

    folder = Path(sys.argv[1])
    warnings.simplefilter("ignore", rx.FitWarning)
    for name, make in GROUPS.items():
        things = make()
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(things), mtime=0))
        joblib.dump(things, folder / f"{name}.joblib", compress=9)
        expected = {key: observed(thing, name) for key, thing in things.items()}
        (folder / f"{name}.expected.gz").write_bytes(gzip.compress(pickle.dumps(expected), mtime=0))
