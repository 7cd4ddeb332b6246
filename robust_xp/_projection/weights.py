"""The weight functions of Maronna and Yohai (1995, Section 3), at ``u = r / c``."""

from collections.abc import Callable

from .._backend import Array, clamp, namespace


def huber(u: Array, q: float) -> Array:
    return clamp(u, 1.0) ** -q


def rational(u: Array, q: float) -> Array:
    return 1 / (1 + u**q)


def soft(u: Array, q: float) -> Array:
    return 1 - clamp(u, high=1.0) ** q


def hard(u: Array, q: float) -> Array:
    return namespace(u).astype(u <= 1, u.dtype)


WEIGHTS: dict[str, Callable[[Array, float], Array]] = {
    "huber": huber,
    "rational": rational,
    "soft": soft,
    "hard": hard,
}
