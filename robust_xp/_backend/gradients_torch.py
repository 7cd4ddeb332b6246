"""The primitives of `gradients` on PyTorch, for autograd and for `torch.func`."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .on_torch import full_precision
from .shared_torch import _NO_VMAP

Result = TypeVar("Result")
Equation = Callable[..., Tensor]
Context = Any  # PyTorch's, which takes any attribute

_ROWS_AT_ONCE = 32  # of a Jacobian: each takes as much memory as the data
_NO_NESTED_JVP = (
    "PyTorch cannot take a forward derivative of a fit's forward derivative. Use reverse mode for "
    "one of them, as torch.func.hessian does."
)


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
    levels = torch._C._functorch.get_interpreter_stack() or ()
    if sum(level.key() == torch._C._functorch.TransformType.Jvp for level in levels) > 1:
        raise RuntimeError(_NO_NESTED_JVP)  # it would take the second derivative for 0
    return _Root.apply(equation, zeros, *inputs)


class _Root(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(equation: Equation, zeros: Tensor, *inputs: Tensor) -> Tensor:
        return zeros.clone()

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.equation = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])
        ctx.save_for_forward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Context, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(cotangent):
            jacobian, pull_back = _linearised(ctx.equation, *ctx.saved_tensors)
            return None, None, *pull_back(-_solve(jacobian.mT, cotangent))

    @staticmethod
    def jvp(ctx: Context, _equation: None, _zeros: Tensor, *tangents: Tensor) -> Tensor:
        theta = ctx.saved_tensors[0]
        jacobian, pull_back = _linearised(ctx.equation, *ctx.saved_tensors)
        # Forward mode does not nest, so the push forward is found as the transpose of `pull_back`.
        push_forward = torch.func.vjp(pull_back, torch.zeros_like(theta))[1]
        return -_solve(jacobian, push_forward(tangents)[0])


def _linearised(
    equation: Equation, theta: Tensor, *inputs: Tensor
) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, ...]]]:
    """``dF / d theta`` for each member, and the function ``v -> v' dF / d inputs``."""
    in_theta = torch.func.vjp(lambda theta: equation(theta, *inputs), theta)[1]
    units = torch.eye(theta.shape[-1], dtype=theta.dtype, device=theta.device)
    rows = torch.vmap(lambda unit: in_theta(unit.expand(theta.shape))[0], chunk_size=_ROWS_AT_ONCE)
    in_inputs = torch.func.vjp(lambda *inputs: equation(theta, *inputs), *inputs)[1]
    return rows(units).movedim(0, -2), in_inputs


def _solve(matrices: Tensor, vectors: Tensor) -> Tensor:
    """A singular member gets inf or NaN, and does not raise for the whole stack."""
    return (torch.linalg.inv_ex(matrices)[0] @ vectors[..., None])[..., 0]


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
