"""Data on which a search is apt to miss the optimum, and what counts as a miss.

A fit misses when its objective is worse than that of the classical fit to the clean rows. The
objectives here use only NumPy and SciPy, so they judge robust_xp and its peers alike.

    samples = draw("mcd", CASES[2], rotate=True)
    misses("mcd", samples, answers("mcd", samples)).mean()
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import robust_xp as rx

MM_CONSTANT = 4.685065  # the biweight's, for 95% efficiency
ROUNDING = 1e-9


class Case(NamedTuple):
    n: int
    p: int
    share: float  # of bad rows, which come first

    @property
    def n_bad(self):
        return round(self.n * self.share)

    def __str__(self):
        return f"n={self.n}, p={self.p}, {self.share:.0%} bad"


CASES = [
    Case(100, 4, 0.40),
    Case(200, 10, 0.35),
    Case(400, 20, 0.30),
    Case(400, 20, 0.40),
    Case(1000, 40, 0.25),
    Case(5000, 10, 0.45),
]


class Samples(NamedTuple):
    data: tuple  # (X, y) or (X,), with the samples along the first axis
    n_bad: int


def regression_samples(case, n_samples=20, rotate=False, seed=0):
    """Normal data, in which bad rows have 10 added to the first predictor and y near 100."""
    rng = np.random.default_rng([seed, case.n, case.p, case.n_bad])
    X, y = rng.normal(size=(n_samples, case.n, case.p)), rng.normal(size=(n_samples, case.n))
    X[:, : case.n_bad, 0] += 10
    y[:, : case.n_bad] = 100 + 10 * y[:, : case.n_bad]
    return Samples((_rotated(X, rng) if rotate else X, y), case.n_bad)


def scatter_samples(case, n_samples=20, rotate=False, seed=0):
    """Normal data, in which bad rows have 30 added to the first column."""
    rng = np.random.default_rng([seed, case.n, case.p, case.n_bad])
    X = rng.normal(size=(n_samples, case.n, case.p))
    X[:, : case.n_bad, 0] += 30
    return Samples((_rotated(X, rng) if rotate else X,), case.n_bad)


def _rotated(X, rng):
    n_samples, _, p = X.shape
    return X @ stats.ortho_group.rvs(p, size=n_samples, random_state=rng).reshape(-1, p, p)


def biweight(u):
    return 1 - (1 - np.minimum(u**2, 1)) ** 3


def m_scale(x, total):
    """The s that solves ``sum(biweight(x / s)) = total``."""
    return np.exp(optimize.brentq(lambda t: biweight(x / np.exp(t)).sum() - total, -50, 50))


@functools.cache
def s_constant(dim):
    """The biweight's constant for 50% breakdown."""
    distance = stats.chi(dim)

    def excess(c):
        return distance.expect(lambda d: biweight(d / c), ub=c) + distance.sf(c) - 0.5

    return optimize.brentq(excess, 1, 3 * dim**0.5)


def residuals(X, y, params):
    return y - params[0] - X @ params[1:]


def least_squares(X, y):
    return np.linalg.lstsq(np.c_[np.ones(len(X)), X], y)[0]


def s_objective(X, y, params):
    """The biweight scale at 50% breakdown, with divisor n - k."""
    return m_scale(residuals(X, y, params), (len(y) - len(params)) / 2) / s_constant(1)


def mm_objective(X, y, params, scale):
    return biweight(residuals(X, y, params) / (MM_CONSTANT * scale)).sum()


def lts_objective(X, y, params):
    h = (len(y) + len(params) + 1) // 2
    return np.sort(residuals(X, y, params) ** 2)[:h].sum()


def distances(X, location, covariance):
    scores = np.linalg.solve(np.linalg.cholesky(covariance), (X - location).T)
    return np.linalg.norm(scores, axis=0)


def s_scatter_objective(X, location, covariance):
    """The log-determinant of `covariance`, rescaled to meet the S-estimator's constraint."""
    n, p = X.shape
    scale = m_scale(distances(X, location, covariance), n / 2) / s_constant(p)
    return np.linalg.slogdet(covariance)[1] + 2 * p * np.log(scale)


def mcd_objective(X, kept):
    """The log-determinant of the covariance of the rows that the mask `kept` selects."""
    n, p = X.shape
    assert kept.sum() == (n + p + 1) // 2, "the subset does not have h rows"
    return np.linalg.slogdet(np.cov(X[kept].T))[1]


def _moments(X):
    return X.mean(axis=0), np.cov(X.T)


def _regression_miss(objective, n_bad, X, y, params):
    clean = least_squares(X[n_bad:], y[n_bad:])
    return not objective(X, y, params) <= objective(X, y, clean) + ROUNDING


def _mm_miss(n_bad, X, y, params, s_params):
    """Either stage can miss. The second is judged at the scale of the first."""
    at_scale = functools.partial(mm_objective, scale=s_objective(X, y, s_params))
    stages = (s_objective, s_params), (at_scale, params)
    return any(_regression_miss(objective, n_bad, X, y, fitted) for objective, fitted in stages)


def _s_scatter_miss(n_bad, X, location, covariance):
    bar = s_scatter_objective(X, *_moments(X[n_bad:]))
    return not s_scatter_objective(X, location, covariance) <= bar + ROUNDING


def _mcd_miss(n_bad, X, kept):
    n, p = X.shape
    ranks = distances(X, *_moments(X[n_bad:])).argsort().argsort()
    return not mcd_objective(X, kept > 0) <= mcd_objective(X, ranks < (n + p + 1) // 2) + ROUNDING


def _unflagged(n_bad, X, flags):
    """Stahel-Donoho has no objective: it misses if any bad row is not flagged."""
    return not flags[:n_bad].all()


class Estimator(NamedTuple):
    samples: Callable
    function: str  # its name in robust_xp
    answer: Callable  # from a fit, the arrays that `missed` takes after the data
    missed: Callable


ESTIMATORS = {
    "s": Estimator(
        regression_samples,
        "s_regression",
        lambda fit: (fit.params,),
        functools.partial(_regression_miss, s_objective),
    ),
    "mm": Estimator(
        regression_samples, "mm_regression", lambda fit: (fit.params, fit.initial.params), _mm_miss
    ),
    "lts": Estimator(
        regression_samples,
        "lts_regression",
        lambda fit: (fit.initial.params,),
        functools.partial(_regression_miss, lts_objective),
    ),
    "s_scatter": Estimator(
        scatter_samples, "s_covariance", lambda fit: (fit.location, fit.covariance), _s_scatter_miss
    ),
    "mcd": Estimator(scatter_samples, "mcd", lambda fit: (fit.initial.weights,), _mcd_miss),
    "stahel_donoho": Estimator(
        scatter_samples, "stahel_donoho", lambda fit: (fit.outliers(),), _unflagged
    ),
}


def draw(name, case, n_samples=20, rotate=False, seed=0):
    return ESTIMATORS[name].samples(case, n_samples, rotate, seed)


def answers(name, samples):
    """What robust_xp makes of the samples, with its default settings."""
    estimator = ESTIMATORS[name]
    return estimator.answer(getattr(rx, estimator.function)(*samples.data))


def misses(name, samples, answers):
    """For each sample, whether its answer is a miss."""
    missed = ESTIMATORS[name].missed
    return np.array(
        [missed(samples.n_bad, *one) for one in zip(*samples.data, *answers, strict=True)]
    )
