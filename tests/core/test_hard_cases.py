"""The second search of a regression with many local minima."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from robust_xp._core.hard_cases import wider_draws
from robust_xp._core.subsets import _draw
from tests.helpers.backends import host

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
# Three rows for each coefficient, skewed predictors and long-tailed errors.
_rng = np.random.default_rng(0)
X, Y = np.exp(_rng.normal(size=(6, 44, 14))), _rng.standard_t(2, size=(6, 44))
OBJECTIVES = {
    "s": lambda *data, **options: rx.s_regression(*data, **options).scale,
    "lts": lambda *data, **options: rx.lts_regression(*data, reweight=False, **options).objective,
}


@pytest.mark.parametrize("objective", OBJECTIVES.values(), ids=OBJECTIVES)
def test_the_default_reaches_what_one_search_misses(objective):
    once = np.array([objective(X, Y, rng=seed, n_subsamples=499) for seed in range(5)])
    default = np.array([objective(X, Y, rng=seed) for seed in range(5)])
    least = np.minimum(objective(X, Y, rng=9, n_subsamples=30_000), default.min(axis=0))
    assert np.mean(default > 1.001 * least) <= 0.04 < np.mean(once > 1.001 * least)


def test_lts_against_every_half_of_the_rows():
    design, y = np.c_[np.ones(17), X[0, :17, :5]], Y[0, :17]
    halves = np.array(list(itertools.combinations(range(17), 12)))
    projected = design[halves] @ np.linalg.pinv(design[halves]) @ y[halves][..., None]
    expected = np.sum((y[halves] - projected[..., 0]) ** 2, axis=-1).min()
    assert_allclose(OBJECTIVES["lts"](design[:, 1:], y), expected)


def test_a_member_gets_its_lone_fit_and_omitting_is_deleting(path):
    objective, gappy = OBJECTIVES["s"], X[:3].copy()
    gappy[1, :3] = np.nan
    found = objective(gappy, Y[:3], nan_policy="omit")
    assert_allclose(found[:2], [objective(X[0], Y[0]), objective(X[1, 3:], Y[1, 3:])], rtol=1e-7)


@pytest.mark.slow
def test_other_libraries(backend):
    found = OBJECTIVES["s"](backend.array(X[:4]), backend.array(Y[:4]))
    assert_allclose(host(found), OBJECTIVES["s"](X[:4], Y[:4]), rtol=1e-6)


def test_wider_draws_are_distinct_and_even():
    subsets = wider_draws(_draw(40, 8, 500, False, 0), 5000, 40).subsets
    assert len(np.unique(np.sort(subsets), axis=0)) > 4990
    assert (np.diff(np.sort(subsets)) > 0).all()
    assert_allclose(np.bincount(subsets.ravel()) / 5000, 8 / 40, atol=0.06)
