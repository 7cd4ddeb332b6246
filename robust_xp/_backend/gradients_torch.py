"""The primitives of `gradients` on PyTorch, for autograd and for `torch.func`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .on_torch import full_precision
from .safe_derivatives import finite_part, without_derivative
from .shared_torch import _NO_VMAP

Result = TypeVar("Result")
Equation = Callable[..., Tensor]
Context = Any  # PyTorch's, which takes any attribute

_OUTER_ORDERS = 2  # the derivatives that plain autograd may take of one from `torch.func`


def has_gradient(x: Tensor) -> bool:
    if x.requires_grad and torch.is_grad_enabled():
        return True
    if torch.compiler.is_compiling() or not x.is_floating_point():
        return False
    return torch._C._functorch.is_gradtrackingtensor(x) or (
        not torch._C._functorch.is_batchedtensor(x)
        and forward_ad.unpack_dual(x).tangent is not None
    )


def implicit_root(equation: Equation, zeros: Tensor, *inputs: Tensor) -> Tensor:
    order = len(torch._C._functorch.get_interpreter_stack() or ())
    order = order or int(any(forward_ad.unpack_dual(x).tangent is not None for x in inputs))
    if order:
        return _by_chord_steps(equation, zeros, inputs, order + _OUTER_ORDERS)
    return _Root.apply(equation, zeros, *inputs)


class _Root(torch.autograd.Function):
    """For plain autograd. The backward pass is differentiable in turn, to any order."""

    @staticmethod
    def forward(ctx: Context, equation: Equation, zeros: Tensor, *inputs: Tensor) -> Tensor:
        theta, ctx.equation = zeros.clone(), equation
        ctx.save_for_backward(theta, *inputs)
        return theta

    @staticmethod
    def backward(ctx: Context, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        grad = functools.partial(
            torch.autograd.grad,
            create_graph=torch.is_grad_enabled(),
            retain_graph=True,
            materialize_grads=True,
        )
        with full_precision(cotangent), torch.enable_grad():
            # New nodes, so that these derivatives are partial ones: theta depends on the inputs.
            theta, *inputs = (
                x.clone() if x.requires_grad else x.detach().requires_grad_()
                for x in ctx.saved_tensors
            )
            value = ctx.equation(theta, *inputs)
            inverse = _inverse_jacobian(lambda unit: grad(value, theta, unit), theta)
            return None, None, *grad(value, inputs, -(cotangent[..., None, :] @ inverse)[..., 0, :])


def _by_chord_steps(
    equation: Equation, zeros: Tensor, inputs: tuple[Tensor, ...], order: int
) -> Tensor:
    """For `torch.func` and forward mode, in which a custom function's rules do not nest.

    The step ``theta -= J^-1 (F(theta, inputs) - F_0)``, with J and F_0 constant, leaves theta at 0
    and makes one more order of its derivatives right.
    """
    constants = [x.detach() for x in inputs]
    pull_back = torch.func.vjp(lambda theta: equation(theta, *constants), zeros)[1]
    inverse = _inverse_jacobian(pull_back, zeros).detach()
    singular = ~inverse.isfinite().all(dim=-1).all(dim=-1, keepdim=True)
    inverse, theta = torch.where(singular[..., None], 1.0, inverse), zeros
    for _ in range(order):
        value = equation(theta, *inputs)
        theta = theta - (inverse @ finite_part(value - value.detach())[..., None])[..., 0]
    return without_derivative(theta, singular)


def _inverse_jacobian(pull_back: Callable[[Tensor], tuple[Tensor, ...]], theta: Tensor) -> Tensor:
    """From ``v -> v' dF / d theta``. A singular member gets inf or NaN, and does not raise."""
    units = torch.eye(theta.shape[-1], dtype=theta.dtype, device=theta.device)
    rows = [pull_back(unit.expand(theta.shape))[0] for unit in units]
    return torch.linalg.inv_ex(torch.stack(rows, dim=-2))[0]


def call_on_constants(function: Callable[..., Result], *arrays: Tensor) -> Result:
    """Under `torch.func`, a detached tensor is still wrapped, but not inside a `forward`."""
    if not torch._C._are_functorch_transforms_active():
        return function(*(x.detach() for x in arrays))
    results: list[Result] = []
    _Unwrapped.apply(lambda *xs: results.append(function(*xs)), *(x.detach() for x in arrays))
    return results[0]


class _Unwrapped(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., None], *arrays: Tensor) -> Tensor:
        function(*(x.detach() for x in arrays))
        return torch.zeros(())

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(*_: object) -> None:
        raise RuntimeError(_NO_VMAP)


def refuse(message: str, anchor: Tensor, x: Tensor) -> Tensor:
    """`x`, which raises if a gradient has to pass through it to `anchor`."""
    return x + _Refusal.apply(message, anchor).to(x.dtype)


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, anchor: Tensor) -> Tensor:
        return anchor.new_zeros(())

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Context, *_: object) -> None:
        raise TypeError(ctx.message)

    @staticmethod
    def jvp(ctx: Context, *_: object) -> None:
        raise TypeError(ctx.message)
