"""Losses that users define by their public methods."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import robust_xp as rx
from robust_xp.losses import Biweight, Loss, Tanh
from tests.helpers.backends import host


class Welsch(Loss):
    def rho(self, u, c=1.0):
        return 1 - np.exp(-((u / c) ** 2))


class WelschByPsi(Loss):
    def psi(self, u, c=1.0):
        return u * np.exp(-((u / c) ** 2))


class WelschByWeight(Loss):
    def weight(self, u, c=1.0):
        return np.exp(-((u / c) ** 2))


class GemanMcClure(Loss):
    def rho(self, u, c=1.0):
        return u**2 / (c**2 + u**2)


class Andrews(Loss):
    def psi(self, u, c=1.0):
        return np.where(abs(u / c) < np.pi, np.sin(u / c), 0)


class Cauchy(Loss):
    bounded = False

    def rho(self, u, c=1.0):
        return np.log1p((u / c) ** 2)


def own(bounded=True, **methods):
    """A loss from functions of u / c."""
    written = {name: lambda self, u, c=1.0, f=f: f(u / c) for name, f in methods.items()}
    return type("Own", (Loss,), {"bounded": bounded, **written})()


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2))
    y = X @ [1.0, -2.0] + rng.normal(size=40)
    y[:6] += 12
    return X, y


@pytest.mark.parametrize("loss", [Welsch(), WelschByPsi(), WelschByWeight()], ids=repr)
def test_any_one_method_gives_the_others(loss):
    u, c = np.r_[0, 1e-9, np.linspace(-9, 9, 200), 1e200, np.inf], 1.5
    a = np.minimum(abs(u / c), 100)
    tabulated, weight = rx.losses.Tabulated(loss), np.exp(-(a**2))
    assert_allclose(tabulated.rho(u, c), 1 - weight, atol=1e-11)
    assert_allclose(tabulated.psi(u, c), 2 * np.sign(u) * a * weight / c, atol=1e-9)
    assert_allclose(tabulated.weight(u, c), weight, atol=1e-8)
    assert_allclose(loss.psi_prime(u, c), 2 * (1 - 2 * a**2) * weight / c**2, atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "c"), [(Welsch(), 2.985), (Andrews(), 1.339), (Cauchy(), 2.385)], ids=repr
)
def test_the_usual_constants_for_95_percent(loss, c):
    assert round(rx.tuning_constant(loss, efficiency=0.95), 3) == c


@pytest.mark.parametrize("dim", [1, 5, 50])
@pytest.mark.parametrize("loss", [Welsch(), GemanMcClure()], ids=repr)
def test_breakdown_against_numerical_integration(loss, dim):
    c, density = rx.tuning_constant(loss, dim=dim, breakdown=0.4), stats.chi(dim).pdf
    assert_allclose(integrate.quad(lambda d: loss.rho(d, c) * density(d), 0, 20)[0], 0.4, 1e-8)


@pytest.mark.parametrize("breakdown", [0.5, 0.1])
@pytest.mark.parametrize("loss", [Welsch(), GemanMcClure()], ids=repr)
def test_the_scale_solves_its_equation_though_rho_never_reaches_1(loss, breakdown):
    c = rx.tuning_constant(loss, breakdown=breakdown)
    for x in (np.ones(10), np.r_[np.zeros(4), np.full(6, 5.0)], np.geomspace(1e-3, 1e3, 31)):
        root = optimize.brentq(lambda s, x=x: loss.rho(x / s, c).mean() - breakdown, 1e-6, 1e6)
        assert_allclose(rx.m_scale(x, loss=loss, breakdown=breakdown), root, 1e-8)


@pytest.mark.parametrize(
    ("estimator", "loss"), [(rx.mm_regression, Welsch()), (rx.m_regression, Cauchy())]
)
def test_regressions_solve_their_equations(table, estimator, loss):
    fit = estimator(*table, loss=loss)
    psi = loss.psi(fit.residuals / fit.scale, rx.tuning_constant(loss, efficiency=0.95))
    assert_allclose(psi @ np.c_[np.ones(40), table[0]], 0, atol=1e-7)
    assert_allclose(fit.coef, [1, -2], atol=0.5)
    assert type(loss).__name__.lower() in str(fit.summary())


@pytest.mark.parametrize(
    "name",
    [
        "s_regression",
        "tau_regression",
        "gs_regression",
        "orthogonal_regression",
        "multivariate_regression",
        "s_covariance",
        "mm_covariance",
    ],
)
def test_a_written_biweight_in_other_units_gives_the_biweights_fit(table, name):
    written = own(rho=lambda a: 7 * (1 - np.maximum(1 - (a / 3) ** 2, 0) ** 3))
    X, y = table
    data = (
        (X,)
        if "covariance" in name
        else (X[:, :1], np.c_[y, X[:, 1]])
        if "multi" in name
        else table
    )
    fit, expected = (getattr(rx, name)(*data, loss=loss) for loss in (written, "biweight"))
    assert_allclose(fit.weights, expected.weights, atol=1e-5)


def test_numpy_code_works_on_every_backend(backend, table):
    scale = rx.m_scale(backend.array(table[1]), loss=Welsch())
    assert_allclose(host(scale), rx.m_scale(table[1], loss=Welsch()), 1e-7)


def test_a_redefined_or_changed_loss_is_not_mistaken_for_the_old():
    first, again = (own(weight=lambda a: np.exp(-(a**2))) for _ in range(2))
    changed = own(weight=lambda a: np.exp(-(a**2) / 4))
    assert first == again != changed
    c = [rx.tuning_constant(loss, breakdown=0.5) for loss in (first, again, changed)]
    assert_allclose(c, [c[0], c[0], c[0] / 2], 1e-9)


def test_a_fit_pickles_without_the_users_class(table):
    fit = rx.mm_regression(*table, loss=own(weight=lambda a: np.exp(-(a**2))))
    assert_allclose(pickle.loads(pickle.dumps(fit)).stderr, fit.stderr)


def test_a_subclass_with_the_private_methods_of_release_0_2(table):
    class Old(Loss):
        name, _key, _top_slope = "old", (), Tanh._top_slope
        _rho, _slope, _curvature = Tanh._rho, Tanh._slope, Tanh._curvature

        def _expectations(self, powers, c, dim):
            return Tanh()._expectations(powers, c, dim)

    assert_allclose(Old().psi(table[1], 3), Tanh().psi(table[1], 3), atol=1e-15)
    fits = [rx.mm_regression(*table, loss=loss) for loss in (Old(), Tanh())]
    assert_allclose(fits[0].params, fits[1].params)


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        (own(), TypeError, "must define rho, psi or weight"),
        (Welsch, TypeError, r"pass Welsch\(\)"),
        (own(rho=lambda a: np.log1p(a**2)), ValueError, "bounded = False"),
        (own(False, rho=abs), ValueError, "quadratic near 0"),
        (own(False, psi=np.sign), ValueError, "quadratic near 0"),
        (own(rho=lambda a: a**2 * np.exp(-a)), ValueError, "never fall"),
        (own(rho=lambda a: 2 - np.exp(-(a**2))), ValueError, r"rho\(0\) must be 0"),
        (own(False, rho=lambda a: np.log(np.cosh(a))), ValueError, "finite value"),
        (own(weight=lambda a: np.exp(-(np.float32(a) ** 2))), ValueError, "float64"),
        (
            own(rho=lambda a: 1 - np.exp(-(a**2)), psi=lambda a: a * np.exp(-(a**2) / 2)),
            ValueError,
            "rho does not agree",
        ),
    ],
)
def test_a_faulty_definition_is_refused(loss, error, message):
    with pytest.raises(error, match=message):
        rx.tuning_constant(loss, efficiency=0.9)


def test_bias_curves_refuse_a_loss_that_is_not_flat_from_c():
    with pytest.raises(ValueError, match="welsch loss is not"):
        rx.bias.maximum("s_regression", 0.1, loss=Welsch())


def test_bisquare_is_the_biweight(table):
    fit = rx.mm_regression(*table, loss="bisquare")
    assert fit._method.loss == Biweight()
    first, second = (rx.reweight(fit.initial, weight=name) for name in ("bisquare", "biweight"))
    assert_allclose(first.params, second.params)


def test_the_deviance_of_an_unbounded_loss_counts_its_whole_tail(table):
    X, y = table
    full = rx.m_regression(X, y, loss=Cauchy())
    other = rx.m_regression(X, y, loss=own(False, rho=lambda a: np.log1p((a / 50) ** 2)))
    reduced = rx.m_regression(X[:, :1], y, loss=Cauchy())
    other_reduced = rx.m_regression(X[:, :1], y, loss=other._method.loss)
    first, second = (
        rx.compare(reduced, full, test="deviance"),
        rx.compare(other_reduced, other, test="deviance"),
    )
    assert_allclose(first.statistic, second.statistic, 1e-5)
