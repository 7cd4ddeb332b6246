"""M regression, and MM regression from each initial estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import robust_xp as rx
from tests.helpers.catalogue import contaminated
from tests.helpers.regressions import split, with_ones

HUBER_C = rx.tuning_constant("huber", efficiency=0.95)
STARTS = ["s", "lms", "lts", "repeated_median"]


@pytest.mark.parametrize("initial", [None, "lts"])
@pytest.mark.parametrize("distance", [1, 1e4])
def test_huber_is_the_minimum_that_scipy_finds(initial, distance):
    X, y = split(contaminated((80, 4)))
    X[:8, 0] *= distance
    y[:8] *= distance
    fit = rx.m_regression(X, y, initial=initial)
    design = with_ones(X)
    peer = optimize.least_squares(
        lambda b: y - design @ b,
        np.linalg.lstsq(design, y)[0],
        lambda b: -design,
        loss="huber",
        f_scale=HUBER_C * fit.scale,
        x_scale="jac",
        ftol=1e-15,
        xtol=1e-15,
        gtol=None,
        max_nfev=5000,
    )
    assert_allclose(fit.scale, fit.initial.scale)
    assert_allclose(fit.params, peer.x, atol=1e-5)
    assert_allclose(fit.objective, 2 * peer.cost / (HUBER_C * fit.scale) ** 2, rtol=1e-9)


@pytest.mark.parametrize("loss", ["Huber", "Biweight", "Hampel", "Optimal", "Tanh"])
@pytest.mark.parametrize("efficiency", [0.85, 0.95])
def test_estimating_equation_holds(loss, efficiency):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 3)), rng.standard_t(2, 200)
    loss = getattr(rx.losses, loss)()
    fit = rx.m_regression(X, y, loss=loss, efficiency=efficiency)
    u, c = fit.residuals / fit.scale, rx.tuning_constant(loss, efficiency=efficiency)
    assert_allclose(loss.psi(u, c) @ with_ones(X), 0, atol=1e-6)
    assert_allclose(fit.weights, loss.weight(u, c), atol=1e-9)
    assert fit.objective <= loss.rho(fit.initial.residuals / fit.scale, c).sum()


def test_one_step_follows_its_formula():
    X, y = split(contaminated((60, 3)))
    start = rx.lts_regression(X, y, reweight=False)
    fit = rx.m_regression(X, y, initial=start, n_steps=1)
    sizes, design = np.abs(start.residuals / start.scale), with_ones(X)
    w = HUBER_C / np.maximum(sizes, HUBER_C)
    step = np.linalg.solve(design.T @ (w[:, None] * design), design.T @ (w * start.residuals))
    assert_allclose(fit.params, start.params + step * w.sum() / np.sum(sizes <= HUBER_C))
    assert (fit.n_iter, fit.status) == (1, rx.Status.OK)
    assert fit.initial is start


def test_many_steps_reach_the_minimum():
    X, y = split(contaminated((100, 3), share=0))
    assert_allclose(rx.m_regression(X, y, n_steps=30).params, rx.m_regression(X, y).params)


@pytest.mark.parametrize("options", [{}, {"loss": "biweight", "n_steps": 1}])
def test_efficiency_at_the_normal(options):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=300), rng.normal(size=(1000, 300))
    least_squares = np.linalg.lstsq(with_ones(x), y.T)[0]
    fit = rx.m_regression(x, y, **options)
    assert_allclose(np.sum(least_squares**2) / np.sum(fit.params**2), 0.95, atol=0.03)
    assert_allclose(fit.scale.mean(), 1, atol=0.02)


def test_biweight_from_an_s_fit_is_mm():
    X, y = split(contaminated((60, 4), share=0.3))
    fit = rx.m_regression(X, y, loss="biweight", initial="s")
    assert_allclose(fit.params, rx.mm_regression(X, y).params, atol=1e-7)


def test_one_initial_fit_serves_a_stack():
    X, y = split(contaminated((60, 3)))
    start = rx.mm_regression(X, y)
    fits = rx.m_regression(X, np.stack([y, y + 0.1]), loss="biweight", initial=start)
    assert_allclose(fits.params[0], start.params, atol=1e-7)
    assert_allclose(fits.params[1] - fits.params[0], [0.1, 0, 0], atol=1e-7)


@pytest.mark.parametrize("initial", STARTS)
def test_mm_on_the_telephone_data_from_each_start(initial):
    calls = rx.datasets.telephone()
    fit = rx.mm_regression(calls.X, calls.y, initial=initial)
    biweight = rx.losses.Biweight()
    assert_allclose(biweight.rho(fit.initial.residuals / fit.scale, 1.547645).sum(), 11, rtol=1e-6)
    psi = biweight.psi(fit.residuals / fit.scale, rx.tuning_constant(efficiency=0.95))
    assert_allclose(psi @ with_ones(calls.X), 0, atol=1e-6)
    # The repeated median's residuals have a larger scale, so the years 1963 and 1970 count more.
    assert_allclose(fit.params, [-5.24, 0.110], rtol=0.1 if initial == "repeated_median" else 0.03)
    assert fit.outliers()[14:20].all()


@pytest.mark.parametrize("initial", STARTS)
def test_mm_and_one_step_m_keep_the_breakdown_point_of_each_start(initial):
    X, y = split(contaminated((100, 2), share=0))
    X[:35], y[:35] = X[:35] + 1e3, y[:35] - 1e6
    one_step = rx.m_regression(X, y, loss="biweight", initial=initial, n_steps=1)
    for fit in (one_step, rx.mm_regression(X, y, initial=initial)):
        assert_allclose(fit.params, [1, 1], atol=0.4)
        assert_array_equal(fit.weights[:35], 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": "ols"}, "initial must be one of 'lad'"),
        ({"n_steps": 0}, "n_steps must be an integer"),
        ({"scale": "proposal2", "loss": "biweight"}, "needs loss=.huber."),
        ({"efficiency": 0.5}, "attainable range"),
        ({"loss": "rocke"}, "scatter only"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rx.m_regression(*split(contaminated((20, 2))), **options)


def ratings(mean, spread, n_fits=20):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 300)
    return x, np.clip(np.round(mean + 0.3 * x + spread * rng.normal(size=(n_fits, 300))), 1, 5)


@pytest.mark.parametrize("unit", [1, 0.1])
@pytest.mark.parametrize(("mean", "spread"), [(3.85, 0.6), (3.85, 0.35), (4.6, 0.4), (4.9, 2)])
@pytest.mark.parametrize("options", [{}, {"scale": "proposal2"}, {"loss": "biweight"}])
def test_ratings_keep_a_scale(options, mean, spread, unit):
    x, y = ratings(mean, spread)
    fit = rx.m_regression(x, unit * y, **options)
    assert fit.scale.min() > 0.49 * unit
    assert_allclose(fit.coef.mean() / unit, np.polyfit(x, y.T, 1)[0].mean(), atol=0.09)


def test_wild_values_among_ratings_are_resisted():
    x, y = ratings(3.85, 0.5)
    clean = rx.m_regression(x, y)
    y[:, :6] = 999.5
    assert_allclose(rx.m_regression(x, y).params, clean.params, atol=0.1)


@pytest.mark.parametrize("estimator", [rx.mm_regression, rx.lad_regression, rx.gm_regression])
def test_a_fit_that_is_exact_through_rounding_names_the_cure(estimator):
    x, y = ratings(3.85, 0.5)
    with pytest.warns(rx.FitWarning, match="takes few values.*m_regression"):
        estimator(x, y[0])


@pytest.mark.parametrize("scale", ["initial", "proposal2"])
@pytest.mark.parametrize("case", ["events", "counts", "line", "shifted"])
def test_true_exact_fits_stay_exact(case, scale):
    x, off = np.arange(100), np.arange(100) % 5 == 2
    y = {
        "events": off,
        "counts": off * (x % 7),
        "line": 3 * x + 50 * off,
        "shifted": x**0 + off * x,
    }
    with pytest.warns(rx.FitWarning, match="EXACT_FIT") as caught:
        assert rx.m_regression(x, y[case], scale=scale).scale == 0
    assert "few values" not in str(caught[0].message)


def test_proposal_2_solves_its_equations():
    X, y = split(contaminated((5, 80, 4)))
    fit = rx.m_regression(X, y, scale="proposal2")
    psi = np.clip(fit.residuals / fit.scale[:, None], -HUBER_C, HUBER_C)
    at_normal = stats.norm.expect(lambda z: min(z**2, HUBER_C**2))
    assert_allclose(np.sum(psi**2, axis=-1), 76 * at_normal, rtol=1e-6)
    assert_allclose(np.einsum("mn,mnk->mk", psi, X), 0, atol=1e-6)
    assert_allclose(psi.sum(axis=-1), 0, atol=1e-6)
