"""Automatic differentiation, alike on JAX and PyTorch. Other libraries' arrays are constants."""

import functools
import sys
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

from .._util.status import FitWarning
from .arrays import Array, is_array, is_jax, is_torch, is_traced, namespace
from .safe_derivatives import finite_part
from .through_numpy import _mapped

Tree = TypeVar("Tree")
Result = TypeVar("Result")

# The methods of results whose derivatives in the fit's arrays are right. Others refuse.
METHODS_WITH_GRADIENT = (
    *("__getitem__", "coef", "intercept", "correlation"),
    *("predict", "mahalanobis", "transform", "without_data"),
)


def _library(x: Array) -> ModuleType:
    if is_jax(x):
        from . import gradients_jax

        return gradients_jax
    from . import gradients_torch

    return gradients_torch


def may_have_gradient(x: object) -> bool:
    """Whether a derivative can flow through `x`. Under `jax.jit` that cannot be ruled out."""
    if "torch" in sys.modules and isinstance(x, sys.modules["torch"].Tensor):
        return _library(x).has_gradient(x)
    return is_traced(x) and _is_float(x)


def _is_float(x: Array) -> bool:
    if is_jax(x):  # whose `isdtype` raises for a random key
        return bool(namespace(x).issubdtype(x.dtype, namespace(x).floating))
    return is_array(x) and namespace(x).isdtype(x.dtype, "real floating")


def stop_gradient(x: Array) -> Array:
    """`x` as a constant."""
    if is_torch(x):
        return x.detach()
    return _library(x).stop_gradient(x) if is_traced(x) else x


def detached(x: Array) -> Array:
    """`x` for a solver. JAX's tracers stay, so that it can refuse a derivative through a search."""
    return x.detach() if is_torch(x) else x


def with_gradient_of(value: Array, source: Array) -> Array:
    """The constant `value`, exactly, with the derivatives of `source` where both are finite."""
    xp = namespace(value)
    change = source - stop_gradient(source)
    return value + xp.where(xp.isfinite(value) & xp.isfinite(change), change, 0.0)


def with_finite_gradient(
    function: Callable[..., Array], *arrays: Array, traceable: Callable[..., Array] | None = None
) -> Array:
    """``function(*arrays)``, where a missing row or a failed fit adds 0 to a gradient, not NaN.

    The derivatives are those of `traceable`, if `function` has steps that are not smooth.
    """
    if not any(map(may_have_gradient, arrays)):
        return function(*arrays)
    value = function(*map(stop_gradient, arrays))
    return with_gradient_of(value, (traceable or function)(*map(finite_part, arrays)))


def implicit_root(equation: Callable[..., Array], zeros: Array, *inputs: Array) -> Array:
    """The root theta of ``F = equation(theta, *inputs)``, which is known to be `zeros` now.

    By the implicit function theorem, ``d theta = -(dF / d theta)^-1 (dF / d inputs) d inputs``.
    That formula is itself differentiable, which gives the higher derivatives. theta and F are
    ``(..., q)``, with independent members on the leading axes. Whatever `equation` closes over must
    be constant.
    """
    return _library(zeros).implicit_root(equation, zeros, *inputs)


def map_arrays(function: Callable[[Array], Array], tree: Tree) -> Tree:
    """`function` of each array among arguments or in a result. What does not change is kept."""
    return _mapped(function, tree, {}, {})


def with_gradients(tree: object) -> list[Array]:
    """The arrays in `tree` that `may_have_gradient`."""
    found: list[Array] = []

    def visit(x: Array) -> Array:
        if may_have_gradient(x):
            found.append(x)
        return x

    map_arrays(visit, tree)
    return found


def call_on_constants(function: Callable[[Tree], Result], tree: Tree) -> Result:
    """``function(tree)``, out of differentiation's sight, so it can take the compiled stages."""
    arrays = with_gradients(tree)
    if not arrays:
        return function(tree)

    def call(*constants: Array) -> Result:
        by_id = dict(zip(map(id, arrays), constants, strict=True))
        return function(map_arrays(lambda x: by_id.get(id(x), x), tree))

    return _library(arrays[0]).call_on_constants(call, *arrays)


def run_whole(
    function: Callable[..., Result], like: Array, *trees: object, **static: object
) -> Result:
    """``function(*trees, **static)``, on JAX as one program, which compiles far sooner."""
    if not is_jax(like):
        return function(*trees, **static)
    return _library(like).compiled(function, tuple(static))(*trees, **static)


def uncompiled_by_torch(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, which `torch.compile` runs as it is. Autograd still records it."""
    disabled: list[Callable[..., Result]] = []

    @functools.wraps(function)
    def call(*arguments: object, **options: object) -> Result:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        if not disabled:
            disabled.append(sys.modules["torch"].compiler.disable(function))
        return disabled[0](*arguments, **options)

    return call


def _callers_level() -> int:
    """The stack level, for a warning, of the first frame outside this package and PyTorch."""
    frame, level = sys._getframe(1), 1
    ours = __name__.partition(".")[0], "torch"
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    return level


def detaching(function: Callable[..., Result]) -> Callable[..., Result]:
    """A public function, which warns if it cuts PyTorch's graph. JAX raises in its own time."""
    message = (
        f"{function.__name__} gives no gradient, though its input requires one. For a fit with "
        "gradients, see rx.differentiable. To hold the result constant without this warning, "
        "pass detached tensors or call it under torch.no_grad()."
    )

    @functools.wraps(function)
    def call(*arguments: object, **options: object) -> Result:
        if "torch" in sys.modules and any(map(is_torch, with_gradients((arguments, options)))):
            warnings.warn(message, FitWarning, stacklevel=_callers_level())
            return call_on_constants(lambda x: function(*x[0], **x[1]), (arguments, options))
        return function(*arguments, **options)

    return uncompiled_by_torch(call)


def refusing_gradient(method: Callable[..., Result]) -> Callable[..., Result]:
    """A result's method, which raises if a gradient has to pass through it to the fit.

    A fit keeps its data as constants, so a standard error's derivative would be incomplete.
    """
    message = (
        f"{method.__name__} has no derivative in the fit's data. Hold it constant, with "
        "jax.lax.stop_gradient or .detach(). See rx.differentiable for what has one."
    )

    @functools.wraps(method)
    def call(fit: object, /, *arguments: object, **options: object) -> Result:
        if "jax" not in sys.modules and "torch" not in sys.modules:
            return method(fit, *arguments, **options)
        anchor = next(filter(may_have_gradient, getattr(fit, "__dict__", {}).values()), None)
        if anchor is None:
            return method(fit, *arguments, **options)
        result = method(map_arrays(stop_gradient, fit), *arguments, **options)
        refuse = functools.partial(_library(anchor).refuse, message, anchor)
        is_own = is_jax if is_jax(anchor) else is_torch
        return map_arrays(lambda x: refuse(x) if is_own(x) and _is_float(x) else x, result)

    return uncompiled_by_torch(call)
