"""A fit keeps its options, and `refit` is the same call on other data."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from tests.helpers.catalogue import contaminated, estimate, quietly

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
FIRST, SECOND = contaminated((40, 3), 1), contaminated((50, 3), 2)
X, Y, NEW = FIRST[:, :2], FIRST[:, 2], (SECOND[:, :2], SECOND[:, 2])
REGRESSIONS = [
    partial(rx.m_regression, scale="proposal2"),
    partial(rx.mm_regression, efficiency=0.8, dof_correction=False, loss=rx.losses.Optimal()),
    partial(rx.mm_regression, initial="lts", fit_intercept=False),
    partial(rx.lts_regression, breakdown=0.25, reweight=False),
    partial(rx.cov_regression, scatter=partial(rx.mcd, breakdown=0.25)),
    lambda X, y: rx.reweight(rx.s_regression(X, y, breakdown=0.3), level=0.9),
    lambda X, y: rx.m_regression(X, y, loss="biweight", initial=rx.lms_regression(X, y)),
    lambda X, y: rx.mm_regression(X, y, breakdown=0.3).initial,
    lambda X, y: rx.monitor(rx.s_regression, X, y, breakdown=[0.5, 0.2]).fits[1],
    lambda X, y: rx.monitor(rx.mm_regression, X, y, efficiency=[0.7, 0.9]).fits[0],
]


@pytest.mark.parametrize("estimator", REGRESSIONS)
def test_a_regression_is_refitted_before_and_after_saving(estimator):
    fit, expected = estimator(X, Y), estimate(estimator(*NEW))
    assert_allclose(estimate(fit.refit(*NEW)), expected, rtol=1e-6)
    assert_allclose(estimate(pickle.loads(pickle.dumps(fit)).refit(*NEW)), expected, rtol=1e-6)


def test_other_kinds_of_fit():
    fit = rx.stahel_donoho(FIRST, q=3)
    assert_allclose(fit.refit(SECOND).covariance, rx.stahel_donoho(SECOND, q=3).covariance)
    assert rx.pca(FIRST, 1).refit(SECOND).components.shape == (1, 3)
    series = partial(rx.autoregression, order=2, efficiency=0.8)
    assert_allclose(series(Y).refit(NEW[1]).params, series(NEW[1]).params)
    several = rx.multivariate_regression(X[:, :1], FIRST[:, 1:], breakdown=0.25)
    assert several.refit(SECOND[:, :1], SECOND[:, 1:]).options["breakdown"] == 0.25


def test_options_have_the_defaults_and_repeat_the_call():
    fit = rx.mm_regression(X, Y, efficiency=0.85, var_weights=1 + np.arange(40) % 3)
    assert (fit.options["efficiency"], fit.options["breakdown"]) == (0.85, 0.5)
    assert_allclose(rx.mm_regression(X, Y, **fit.options).params, fit.params)
    assert_allclose(fit.refit(X, Y).params, fit.params)
    with pytest.raises(ValueError, match="var_weights for its own 40 rows"):
        fit.refit(*NEW)
    assert fit.refit(*NEW, var_weights=None, efficiency=0.9).options["efficiency"] == 0.9


def test_a_generator_is_kept_as_it_was_before_the_call():
    fit = rx.lms_regression(X, Y, n_subsamples=5, rng=np.random.default_rng(3))
    for _ in range(2):
        assert_allclose(fit.refit(X, Y).initial.params, fit.initial.params)


def test_an_option_that_cannot_be_saved_spoils_only_the_refit():
    fit = rx.cov_regression(X, Y, scatter=lambda Z, **options: rx.mcd(Z, **options))
    opened = pickle.loads(pickle.dumps(fit))
    assert_allclose(opened.stderr, fit.stderr)
    with pytest.raises(ValueError, match="scatter could not be saved"):
        opened.refit(*NEW)


def test_a_formulas_fit_encodes_a_table():
    pd = pytest.importorskip("pandas")
    pytest.importorskip("formulaic")
    first, second = (pd.DataFrame(x, columns=["a", "b", "y"]) for x in (FIRST, SECOND))
    found = rx.formula("y ~ a + I(b^2)", first).refit(second, second.y)
    expected = rx.formula("y ~ a + I(b^2)", second)
    assert found.names == expected.names
    with pytest.raises(TypeError, match="needs the response"):
        expected.refit(second)
    assert_allclose(found.predict(first), expected.predict(first))


@pytest.mark.parametrize("estimator", [REGRESSIONS[0], REGRESSIONS[1]])
def test_select_keeps_every_option(estimator):
    noise = np.random.default_rng(8).normal(size=(40, 3))
    chosen = rx.select(estimator(np.c_[X, noise], Y))
    kept = [int(name[1:]) for name in chosen.names[1:]]
    assert len(kept) < 5
    assert_allclose(chosen.scale, estimator(np.c_[X, noise][:, kept], Y).scale)


def test_what_a_fit_keeps_is_not_saved_and_cannot_be_changed():
    fit = rx.mm_regression(X, Y)
    size, errors = len(pickle.dumps(fit)), fit.stderr.copy()
    fit.stderr[:] = 0
    quietly(fit.summary)
    assert_allclose(fit.stderr, errors)
    assert len(pickle.dumps(fit)) == size


def test_fits_that_differ_in_tuning_have_one_structure_in_jax(jax):
    fits = [rx.mm_regression(X, Y, efficiency=x, rng=j) for j, x in enumerate((0.8, 0.9))]
    both = jax.tree.map(lambda *parts: np.stack(parts), *fits)
    assert [fit.options["efficiency"] for fit in both] == [0.8, 0.9]


def test_a_monitored_grid_says_how_to_refit_it():
    X = np.random.default_rng(0).normal(size=(40, 2))
    fits = rx.monitor(rx.mcd, X, breakdown=[0.5, 0.3]).fits
    with pytest.raises(ValueError, match="differ in breakdown"):
        fits.refit(X)
    assert fits.refit(X, breakdown=0.4).options["breakdown"] == 0.4
