"""Samples and fits that the tests of inference share."""

import functools

import numpy as np

import robust_xp as rx
from robust_xp._backend import tree_map

BIWEIGHT = rx.losses.Biweight()


def sample(n=80, p=2, seed=0, stack=()):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((*stack, n, p))
    return X, 1 + 0.3 * X.sum(axis=-1) + rng.standard_normal((*stack, n))


def design(X):
    return np.column_stack([np.ones(len(X)), X])


partial = functools.partial
RESISTANT = {
    "mm": rx.mm_regression,
    "s": rx.s_regression,
    "lts": rx.lts_regression,
    "cov": rx.cov_regression,
    "cov_origin": partial(rx.cov_regression, fit_intercept=False),
    "cov_mcd": partial(rx.cov_regression, scatter=rx.mcd),
    "mallows": rx.gm_regression,
    "schweppe": partial(rx.gm_regression, kind="schweppe"),
    "krasker_welsch": partial(rx.gm_regression, kind="krasker_welsch"),
    "hbr": rx.hbr_regression,
}
ESTIMATORS = {**RESISTANT, "m": rx.m_regression, "lad": rx.lad_regression}


def moved(fit, backend, dtype=np.float64):
    """A NumPy fit in another library, which saves fitting it there."""

    def move(x):
        x = np.asarray(x)
        return backend.array(x.astype(dtype) if x.dtype.kind == "f" else x)

    return tree_map(move, fit)


@functools.cache
def ragged(name):
    X, y = sample(40, stack=(2,))
    y[0, :4] += 9
    y[1, [3, 17, 39]] = np.nan
    return ESTIMATORS[name](X, y, nan_policy="omit")
