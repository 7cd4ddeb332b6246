"""The primitives of `gradients` on JAX."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax import numpy as jnp

from .arrays import Array, is_traced

Result = TypeVar("Result")

_COLUMNS_AT_ONCE = 32  # of a Jacobian: each takes as much memory as the data


def stop_gradient(x: Array) -> Array:
    return jnp.asarray(lax.stop_gradient(x))  # which is NumPy's if `jax.grad` was given NumPy's


def implicit_root(equation: Callable[..., Array], zeros: Array, *inputs: Array) -> Array:
    def solve_linear(linear: Callable[[Array], Array], vector: Array) -> Array:
        def column(unit: Array) -> Array:  # of every member at once, as they are independent
            return linear(jnp.zeros_like(vector) + unit)

        units = jnp.eye(zeros.shape[-1], dtype=zeros.dtype)
        if len(units) <= _COLUMNS_AT_ONCE:
            columns = jax.vmap(column)(units)
        else:
            columns = lax.map(column, units, batch_size=_COLUMNS_AT_ONCE)
        return jnp.linalg.solve(jnp.moveaxis(columns, 0, -1), vector[..., None])[..., 0]

    def residual(theta: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return equation(theta, *inputs)

    return lax.custom_root(residual, zeros, lambda _, known: known, solve_linear)


def call_on_constants(function: Callable[..., Result], *arrays: Array) -> Result:
    constants = [stop_gradient(x) for x in arrays]
    if any(map(is_traced, constants)):
        return function(*constants)
    with jax.core.eval_context():  # as under a plain `jax.grad`, the values are known
        return function(*constants)


@functools.cache
def compiled(function: Callable[..., Result], static: tuple[str, ...]) -> Callable[..., Result]:
    return jax.jit(function, static_argnames=static)


def refuse(message: str, anchor: Array, x: Array) -> Array:
    """`x`, which raises if a gradient has to pass through it to `anchor`."""
    return _refuse(message, anchor, x)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _refuse(message: str, anchor: Array, x: Array) -> Array:
    return x


def _forward(message: str, anchor: Array, x: Array) -> tuple[Array, tuple[()] | None]:
    return x.value, () if anchor.perturbed else None


def _backward(message: str, perturbed: tuple[()] | None, cotangent: Array) -> tuple[None, Array]:
    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return None, None
    if perturbed is not None:
        raise TypeError(message)
    return None, cotangent


_refuse.defvjp(_forward, _backward, symbolic_zeros=True)
