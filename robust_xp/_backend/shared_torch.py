"""PyTorch's tensors on the CPU as NumPy's arrays, and back."""

import numpy as np
import torch
from torch.autograd import forward_ad

_NO_VMAP = (
    "This call cannot run under torch.vmap, because its steps depend on the data. Pass a stack "
    "instead: X of shape (..., n, p) and y of shape (..., n) give one fit for each leading index."
)


def is_transforming() -> bool:
    """Whether PyTorch is recording operations, and so would miss NumPy's."""
    return (
        torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch.jit.is_tracing()
    )


def explain_vmap(error: RuntimeError) -> None:
    """Raise an error that gives the remedy, if `error` arose under `torch.vmap`."""
    levels = torch._C._functorch.get_interpreter_stack() or ()
    is_mapped = any(level.key() == torch._C._functorch.TransformType.Vmap for level in levels)
    if is_mapped and str(error) != _NO_VMAP:
        raise RuntimeError(_NO_VMAP) from error


def numpy_view(x: torch.Tensor, may_copy: bool) -> np.ndarray | None:
    """None unless `x` is a plain, dense tensor on the CPU, of which no derivative is wanted.

    PyTorch compiles nothing, so a copy from an accelerator would not pay even if it `may_copy`.
    """
    is_plain = type(x) in (torch.Tensor, torch.nn.Parameter) and not x.is_nested
    if not (is_plain and x.is_cpu and x.layout == torch.strided) or is_transforming():
        return None
    if x.requires_grad and torch.is_grad_enabled():
        return None
    if x.is_complex() or x.is_quantized or forward_ad.unpack_dual(x).tangent is not None:
        return None
    if is_float(x) and x.dtype.itemsize < 4:  # NumPy has no bfloat16
        x = x.float()
    return x.numpy(force=True)


def from_numpy(x: np.ndarray, shape: tuple[int, ...], like: torch.Tensor) -> torch.Tensor:
    """`x`, broadcast to `shape`, in the same memory."""
    tensor = torch.from_numpy(x)
    return tensor if x.shape == shape else tensor.expand(shape)


def is_float(x: torch.Tensor) -> bool:
    return x.is_floating_point()


def default_float_size() -> int:
    return torch.get_default_dtype().itemsize


def seed_of(generator: torch.Generator) -> int:
    """One draw, which advances the generator as a fit advances NumPy's."""
    return int(torch.randint(2**63 - 1, (), generator=generator, device=generator.device))
