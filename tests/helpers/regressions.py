"""Regression by the textbook, against which the estimators are checked."""

import numpy as np
from scipy import optimize, stats

import robust_xp as rx


def least_absolute_sum(design, y):
    """The minimum of ``sum(|y - design @ b|)``, from the dual linear program."""
    result = optimize.linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1))
    assert result.success
    return -result.fun


def with_ones(X):
    return np.c_[np.ones(len(X)), X]


def split(table):
    return table[..., :-1], table[..., -1]


def leverage_weights(X):
    return np.minimum(1, stats.chi2.ppf(0.95, X.shape[1]) / rx.mcd(X).distances ** 2)
