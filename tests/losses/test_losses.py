import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import robust_xp as rx
from robust_xp._backend import on_input_device
from robust_xp.losses import LQQ, Biweight, Hampel, Huber, Optimal, PiecewisePolynomial, Rocke, Tanh
from tests.helpers import textbook_losses as textbook
from tests.helpers.backends import host

TRIWEIGHT = PiecewisePolynomial([1], [[0, 0, 4, 0, -6, 0, 4, 0, -1]], "triweight")
# Odd powers, and units of its own: psi = u (5 - u).
PARABOLIC = PiecewisePolynomial([5], [[0, 0, 2.5, -1 / 3]], "parabolic")
PARABOLIC_TEXTBOOK = textbook.Textbook(
    (5,), lambda x: 2.5 * x**2 - x**3 / 3, lambda x: x * (5 - x), lambda x: 5 - 2 * x
)
OWN = {"triweight": (TRIWEIGHT, textbook.TRIWEIGHT), "parabolic": (PARABOLIC, PARABOLIC_TEXTBOOK)}
LOSSES = {
    "biweight": (Biweight(), textbook.BIWEIGHT),
    "optimal": (Optimal(), textbook.OPTIMAL),
    "hampel": (Hampel(), textbook.hampel()),
    "hampel 2 4 8": (Hampel(2, 4, 8), textbook.hampel(2, 4, 8)),
    "lqq": (LQQ(), textbook.lqq()),
    "lqq -0.8 1": (LQQ(-0.8, 1), textbook.lqq(b=2, c=2, s=1.8)),
    "tanh": (Tanh(), textbook.tanh()),
    "huber": (Huber(), textbook.HUBER),
    "rocke 2": (Rocke(2), textbook.rocke(2)),
    "rocke 30": (Rocke(30, alpha=0.01), textbook.rocke(30, 0.01)),
    **OWN,
}
METHODS = ["rho", "psi", "psi_prime", "weight"]
C = 2.5
U = np.linspace(0.013, 3.3, 120)  # on no knot

every_loss = pytest.mark.parametrize("loss", [pair[0] for pair in LOSSES.values()], ids=LOSSES)


@pytest.mark.parametrize(("loss", "definition"), LOSSES.values(), ids=LOSSES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-3)])
def test_values_are_the_textbooks(backend, loss, definition, dtype, tolerance):
    rho, psi, psi_prime = np.transpose([definition.at(u, C) for u in U])
    u = backend.array(np.stack([U, -U]).astype(dtype))
    expected = {"rho": [rho, rho], "psi": [psi, -psi], "psi_prime": [psi_prime, psi_prime]}
    for method, values in expected.items():
        found = getattr(loss, method)(u, np.float64(C))
        assert backend.owns(found) and found.dtype == u.dtype
        assert_allclose(host(found), values, rtol=0, atol=tolerance, err_msg=method)
    weight = host(loss.weight(u, C))[0]
    assert_allclose(weight / weight.max(), psi / U / (psi / U).max(), atol=tolerance)
    assert 0.99 < weight.max() <= 1 and weight.min() >= 0


@every_loss
def test_derivatives_match_differences(loss):
    for function, derivative in [(loss.rho, loss.psi), (loss.psi, loss.psi_prime)]:
        difference = (function(U + 1e-6, C) - function(U - 1e-6, C)) / 2e-6
        assert_allclose(derivative(U, C), difference, atol=1e-6)


@every_loss
def test_the_estimators_shortcuts_match_the_definitions(backend, loss):
    t = backend.array(np.stack([U, U / 2]) ** 2)
    rho, psi = loss.rho([U, U / 2]), loss.psi([U, U / 2])
    assert_allclose(host(on_input_device(loss._total)(t)), rho.sum(axis=-1), rtol=1e-11)
    per_weight = loss.weight(U).sum() / (psi[0] / U).sum()
    curvature = host(on_input_device(loss._relative_curvature)(t))
    assert_allclose(curvature[0], per_weight * loss.psi_prime(U), atol=1e-9)
    if loss.bounded:
        total, moment = map(host, on_input_device(loss._sums)(t))
        assert_allclose(total, rho.sum(axis=-1), rtol=1e-11)
        assert_allclose(moment, (psi * [U, U / 2] / 2).sum(axis=-1), rtol=1e-11)
        assert loss.rho(loss._halfway**0.5) == pytest.approx(0.5, abs=0.01)


@every_loss
def test_zero_huge_and_missing_values(backend, loss):
    u = backend.array(np.array([0, C, 1e300, -np.inf, np.nan]))
    rho, psi, psi_prime, weight = (host(getattr(loss, method)(u, C)) for method in METHODS)
    assert np.isnan([rho[-1], psi[-1], psi_prime[-1], weight[-1]]).all()
    assert rho[0] == psi[0] == 0 and np.isfinite(psi_prime[0])
    assert weight[0] == pytest.approx(0 if isinstance(loss, Rocke) else 1)
    assert_allclose([psi_prime[2:4], weight[2:4]], 0, atol=1e-290)
    if loss.bounded:
        assert_array_equal([rho[1:4], psi[1:4]], [[1] * 3, [0] * 3])
    else:
        assert_allclose(psi[1:4], np.array([2, 2, -2]) / C)


@every_loss
def test_numbers_lists_and_arrays_of_constants(loss):
    assert isinstance(loss.rho(1, 2), float)
    expected = [[loss.psi(float(u), c) for u in (1, 2)] for c in (2.2, 3)]
    assert_allclose(loss.psi([1, 2], [[2.2], [3]]), expected)
    with pytest.raises(ValueError, match="c must be positive"):
        loss.rho(1, 0)


def test_constants_may_be_on_the_device_or_the_host(backend):
    c = np.array([2.0, 3.0])
    for given in c, backend.array(c):
        assert_allclose(host(Huber().psi(backend.array(np.ones(2)), given)), 2 / c**2)


@every_loss
def test_under_jit(jax, loss):
    assert_allclose(jax.jit(loss.psi)(U, C), loss.psi(U, C), atol=1e-12)


@every_loss
def test_pickles_to_an_equal_loss(loss):
    restored = pickle.loads(pickle.dumps(loss))
    assert restored == loss and hash(restored) == hash(loss)
    assert sum(restored == other for other, _ in LOSSES.values()) == 1


def test_tanh_meets_the_equations_that_define_its_constants():
    """With psi = u near zero and c = 4, A is the mean of psi^2 and B is that of psi'."""
    loss, u = Tanh(), np.linspace(-4, 4, 8001)
    psi = loss.psi(u, 4) / loss.psi_prime(0, 4)
    means = np.trapezoid(np.stack([psi**2, psi * u]) * stats.norm.pdf(u), u)
    assert_allclose(means, [0.804598, 0.877210], atol=2e-6)


@pytest.mark.parametrize(
    ("knots", "coefficients", "message"),
    [
        ([], [], "one list of coefficients for each knot"),
        ([1, 2], [[0, 0, 1]], "one list of coefficients for each knot"),
        ([1], [[0, 0, np.nan]], "finite coefficients"),
        ([1], [[]], "finite coefficients"),
        ([2, 1], [[0, 0, 1]] * 2, "positive and increasing"),
        ([np.inf], [[0, 0, 1]], "positive and increasing"),
        ([1], [[1, 0, 1]], "start from 0"),
        ([1], [[0, 1]], "zero slope"),
        ([1, 2], [[0, 0, 1], [0, 2]], "jumps at 1"),
        ([1], [[0, 0, 1, -0.9]], "never fall"),
        ([1], [[0]], "rise from 0"),
    ],
)
def test_a_faulty_definition_is_refused(knots, coefficients, message):
    with pytest.raises(ValueError, match=message):
        PiecewisePolynomial(knots, coefficients)


def test_faulty_shapes_of_named_losses_are_refused():
    with pytest.raises(ValueError, match="0 < a < b < r"):
        Hampel(2, 1, 8)
    for alpha in 0, 0.9, 2, np.nan:
        with pytest.raises(ValueError, match="alpha"):
            Rocke(5, alpha)
    for dim in 0, 2.5:
        with pytest.raises(ValueError, match="dim must be a positive integer"):
            Rocke(dim)


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        ("rocke", ValueError, "scatter only"),
        (Rocke(3), ValueError, "scatter only"),
        ("huber", ValueError, "unbounded"),
        (Biweight, TypeError, "name or an object"),
        (np.square, TypeError, "name or an object"),
    ],
)
def test_an_unsuitable_loss_is_refused(loss, error, message):
    stars = rx.datasets.stars()
    with pytest.raises(error, match=message):
        rx.s_regression(stars.X, stars.y, loss=loss)


@pytest.mark.parametrize(("loss", "definition"), OWN.values(), ids=OWN)
@pytest.mark.parametrize("dim", [1, 3, 40])
@pytest.mark.parametrize(
    "measure", ["breakdown", "efficiency", "shape_efficiency", "scale_efficiency"]
)
def test_own_loss_is_tuned(loss, definition, dim, measure):
    c = rx.tuning_constant(loss, dim=dim, **{measure: 0.45})
    assert textbook.properties(definition, c, dim)[measure] == pytest.approx(0.45, abs=1e-8)


def test_own_loss_may_have_a_psi_that_jumps():
    """The skipped mean's efficiency is the share of the variance within its cut-off."""
    skipped = PiecewisePolynomial([1], [[0, 0, 1]])
    assert rx.tuning_constant(skipped, efficiency=0.9) ** 2 == pytest.approx(stats.chi2.ppf(0.9, 3))


@pytest.mark.parametrize(
    "name",
    [
        "s_regression",
        "mm_regression",
        "m_regression",
        "cov_regression",
        "s_covariance",
        "mm_covariance",
    ],
)
def test_a_rescaled_copy_of_the_biweight_gives_the_same_fit(name):
    own = PiecewisePolynomial([1, 2], [[0, 0, 48, 0, -12, 0, 1]] * 2)
    hbk = rx.datasets.hbk()
    data = (hbk.X, hbk.y) if "regression" in name else (hbk.X,)
    fit, expected = (getattr(rx, name)(*data, loss=loss) for loss in (own, "biweight"))
    for field in ["params", "scale", "stderr"] if len(data) == 2 else ["location", "covariance"]:
        assert_allclose(getattr(fit, field), getattr(expected, field), atol=1e-7)
    assert_array_equal(fit.outliers(), expected.outliers())


BOUNDED = {name: pair for name, pair in LOSSES.items() if pair[0].bounded}
FOR_REGRESSION = {name: pair for name, pair in BOUNDED.items() if "rocke" not in name}


def terms(definition, u, c):
    """rho and psi of each `u`."""
    rho, psi, _ = np.transpose([definition.at(abs(each), c) for each in u])
    return rho, psi * np.sign(u)


@pytest.mark.parametrize(("loss", "definition"), FOR_REGRESSION.values(), ids=FOR_REGRESSION)
def test_regressions_solve_the_equations_of_their_loss(loss, definition):
    stars = rx.datasets.stars()
    design = np.c_[np.ones(47), stars.X]
    fit = rx.mm_regression(stars.X, stars.y, loss=loss, efficiency=0.85)
    start = fit.initial
    c = rx.tuning_constant(loss, breakdown=0.5)
    rho, psi = terms(definition, start.residuals / start.scale, c)
    assert rho.sum() == pytest.approx(45 / 2)
    assert_allclose(psi @ design, 0, atol=1e-5)

    def scale(params):
        residuals = stars.y - design @ params
        return optimize.brentq(lambda s: loss.rho(residuals / s, c).sum() - 45 / 2, 1e-3, 1e3)

    rival = optimize.minimize(scale, [-10, 3.4], method="Nelder-Mead")
    assert start.scale <= rival.fun * (1 + 1e-8)
    _, psi = terms(definition, fit.residuals / fit.scale, rx.tuning_constant(loss, efficiency=0.85))
    assert_allclose(psi @ design, 0, atol=1e-5)


@pytest.mark.parametrize(("loss", "definition"), BOUNDED.values(), ids=BOUNDED)
def test_scatter_solves_the_equations_of_its_loss(loss, definition):
    X = rx.datasets.hbk().X
    fit = rx.s_covariance(X, loss=loss)
    rho, psi = terms(definition, fit.distances, rx.tuning_constant(loss, dim=3, breakdown=0.5))
    assert rho.mean() == pytest.approx(0.5)
    assert not psi[:14].any()
    weights = psi / fit.distances
    assert_allclose(np.average(X, axis=0, weights=weights), fit.location, atol=1e-6)
    spread = np.cov(X.T, aweights=weights)
    assert_allclose(spread / spread[0, 0], fit.covariance / fit.covariance[0, 0], atol=1e-6)


@pytest.mark.slow
def test_own_loss_gives_one_fit_on_every_backend(backend):
    stars = rx.datasets.stars()
    fit = rx.mm_regression(backend.array(stars.X), backend.array(stars.y), loss=PARABOLIC)
    expected = rx.mm_regression(stars.X, stars.y, loss=PARABOLIC)
    assert_allclose(host(fit.params), expected.params, rtol=1e-6)
