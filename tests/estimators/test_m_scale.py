import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import robust_xp as rx
from tests.helpers import backends
from tests.helpers import textbook_losses as textbook
from tests.helpers.backends import host


def by_root_finder(x, name="biweight", breakdown=0.5):
    definition, c = textbook.named(name), rx.tuning_constant(name, breakdown=breakdown)

    def excess(log_scale):
        sizes = np.minimum(np.abs(x) / np.exp(log_scale), 2 * c)
        return np.mean([definition.at(size, c)[0] for size in sizes]) - breakdown

    return np.exp(optimize.brentq(excess, -15, 30, xtol=1e-14))


@pytest.fixture
def stack():
    return np.random.default_rng(0).standard_t(1.5, size=(2, 3, 25))


@pytest.mark.parametrize("name", ["biweight", "optimal", "hampel", "tanh"])
@pytest.mark.parametrize("breakdown", [0.5, 0.25, 0.01])
@pytest.mark.parametrize("n", [1, 2, 3, 8, 41])
def test_agrees_with_a_root_finder(name, breakdown, n):
    x = np.random.default_rng(n).standard_t(2, n)
    found = rx.m_scale(x, loss=name, breakdown=breakdown)
    assert found == pytest.approx(by_root_finder(x, name, breakdown), rel=1e-10)


def test_the_documented_example():
    assert round(by_root_finder([-1.0, 0.5, 0.2, -0.7, 1000.0]), 3) == 1.061


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_stacks_on_every_backend(backend, stack, dtype, tolerance):
    x = backend.array(stack.astype(dtype))
    found = rx.m_scale(x)
    assert backend.owns(found) and found.dtype == x.dtype
    assert_allclose(host(found), np.apply_along_axis(by_root_finder, -1, stack), rtol=tolerance)
    assert rx.m_scale(x[0, 0, :]).shape == ()


@pytest.mark.parametrize("name", ["jax32", "strict32"])
def test_without_float64(name, stack):
    with backends.load(name) as backend:
        found = host(rx.m_scale(backend.array(stack.astype(np.float32))))
    assert_allclose(found, rx.m_scale(stack), rtol=1e-5)


def test_under_jit_and_vmap(jax, stack):
    assert_allclose(jax.jit(jax.vmap(rx.m_scale))(stack), rx.m_scale(stack), rtol=1e-10)


def test_consistent_at_the_normal():
    x = np.random.default_rng(0).normal(scale=3, size=200_000)
    assert rx.m_scale(x) == pytest.approx(3, rel=0.01)
    assert rx.m_scale(x.astype(np.float32)) == pytest.approx(rx.m_scale(x), rel=1e-5)


@pytest.mark.parametrize("factor", [-1e-300, 1e-12, 1e12, 1e300])
def test_equivariant(stack, factor):
    assert_allclose(rx.m_scale(factor * stack), abs(factor) * rx.m_scale(stack), rtol=1e-10)


@pytest.mark.parametrize(("dtype", "huge"), [(np.float64, 1e300), (np.float32, 1e30)])
def test_withstands_just_under_half(stack, dtype, huge):
    x = np.r_[stack[0, 0, :13], np.full(12, huge)]
    assert rx.m_scale(x.astype(dtype)) == pytest.approx(by_root_finder(x), rel=1e-5)


def test_zero_when_enough_values_are_zero(backend):
    x = np.tri(11, 10, -1) * np.arange(1, 11)  # row i has i values other than zero
    found = host(rx.m_scale(backend.array(x)))
    assert_array_equal(found[:6], 0)
    assert_allclose(found[6:], [by_root_finder(row) for row in x[6:]], rtol=1e-10)


def test_omitting_is_deleting(backend, stack):
    x = stack[0].copy()
    x[0, [1, 5]], x[1, 3:], x[2] = np.inf, np.nan, np.nan
    expected = [by_root_finder(row[np.isfinite(row)]) for row in x[:2]]
    found = rx.m_scale(backend.array(x), nan_policy="omit")
    assert_allclose(host(found), [*expected, np.nan], rtol=1e-10)


def test_missing_values(stack):
    x = stack[0].copy()
    x[1, 7] = np.nan
    assert_allclose(rx.m_scale(x), rx.m_scale(stack[0]) * [1, np.nan, 1])
    assert np.isnan(rx.m_scale(x[1], nan_policy="propagate"))
    with pytest.raises(ValueError, match="in row 7"):
        rx.m_scale(x[1])
    with pytest.raises(ValueError, match=r"in row 7 of member \(1,\)"):
        rx.m_scale(x, nan_policy="raise")
    with pytest.raises(ValueError, match="in row 2"):
        rx.m_scale(np.ma.masked_equal([1, 2, 3, 4], 3))
    with pytest.raises(ValueError, match="only missing values"):
        rx.m_scale([np.nan, np.inf], nan_policy="omit")


def test_integers_and_lists():
    assert rx.m_scale([3, -1, 2]) == rx.m_scale(np.array([3.0, -1.0, 2.0]))


@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        ([], {}, ValueError, "at least one value"),
        (1.0, {}, ValueError, "at least one value"),
        ([1j], {}, TypeError, "real numbers"),
        ([1], {"breakdown": 0.6}, ValueError, "at most 0.5"),
        ([1], {"loss": "huber"}, ValueError, "unbounded"),
        ([1], {"nan_policy": "drop"}, ValueError, "nan_policy must be one of"),
    ],
)
def test_bad_input(x, options, error, message):
    with pytest.raises(error, match=message):
        rx.m_scale(x, **options)
