"""Elementwise functions whose derivatives are finite, or NaN, exactly where they should be."""

from .arrays import Array, namespace


def finite_part(x: Array) -> Array:
    """`x` with 0 for NaN and inf, which would turn the derivatives of what they meet into NaN."""
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0.0)


def traceable_root(t: Array) -> Array:
    """``sqrt(t)``, with a derivative of 0 in place of inf at 0."""
    xp = namespace(t)
    return xp.where(t == 0, 0.0, xp.sqrt(xp.where(t == 0, 1.0, t)))


def without_derivative(zeros: Array, where: Array) -> Array:
    """`zeros`, whose derivative is NaN `where` none exists: that of ``sqrt(x^2)`` at 0."""
    xp = namespace(zeros)
    return xp.where(where, xp.sqrt(xp.where(where, zeros * zeros, 1.0)), zeros)
