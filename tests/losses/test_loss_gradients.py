"""JAX and PyTorch differentiate every loss, at 0, on its knots and far out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from robust_xp import losses
from tests.losses.test_losses import LOSSES
from tests.losses.test_own_losses import Cauchy, Welsch

C = 2.0
U = np.array([0.0, 1e-30, 0.3, -0.9, 1.7, C, -C, 5.0, -1e30, np.nan])
OFF_KNOTS = np.array([0.3, -0.9, 1.7, 5.1])
ALL = {name: loss for name, (loss, _) in LOSSES.items()}
ALL |= {"welsch": losses.Tabulated(Welsch()), "cauchy": losses.Tabulated(Cauchy())}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("loss", ALL.values(), ids=ALL)
def test_torch_finds_psi_and_its_derivative(loss, dtype):
    torch = pytest.importorskip("torch")
    values = np.clip(U, -1e15, None).astype(dtype)
    u = torch.tensor(values, requires_grad=True)
    (first,) = torch.autograd.grad(loss.rho(u, C).nansum(), u, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), u)
    (of_psi,) = torch.autograd.grad(loss.psi(u, C).nansum(), u)
    tolerance = 1e-6 if dtype is np.float64 else 2e-3
    assert_allclose(first.detach(), np.nan_to_num(loss.psi(values, C)), atol=tolerance)
    for found in (second, of_psi):
        assert_allclose(found, np.nan_to_num(loss.psi_prime(values, C)), atol=tolerance)


@pytest.mark.parametrize("loss", ALL.values(), ids=ALL)
def test_torch_gradients_in_u_and_c_match_differences(loss):
    torch = pytest.importorskip("torch")
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (OFF_KNOTS, C)]
    for method in (loss.rho, loss.psi, loss.psi_prime, loss.weight):
        assert torch.autograd.gradcheck(method, inputs, fast_mode=True)


@pytest.mark.slow
def test_jax_finds_psi_and_its_derivative(jax):
    chosen = [ALL[name] for name in ("biweight", "hampel", "huber", "tanh", "parabolic", "welsch")]

    def derivatives(u):
        firsts = [jax.grad(lambda u, loss=loss: loss.rho(u, C)) for loss in chosen]
        return [(first(u), jax.grad(first)(u)) for first in firsts]

    for loss, (first, second) in zip(chosen, jax.jit(jax.vmap(derivatives))(U), strict=True):
        assert_allclose(first, np.nan_to_num(loss.psi(U, C)), atol=1e-7)
        assert_allclose(second, np.nan_to_num(loss.psi_prime(U, C)), atol=1e-6)
