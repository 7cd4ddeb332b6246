"""Losses that are polynomial in pieces, whose normal expectations have a closed form."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial as poly

from .._backend import Array, clamp, full, namespace
from .._backend.safe_derivatives import traceable_root
from .base import Loss, Powers
from .chi import moment_below

Pieces = tuple[tuple[float, ...], ...]


class PiecewisePolynomial(Loss):
    """A bounded loss of your own, given as a polynomial in ``|u|`` on each of several intervals.

    Use any convenient units: the loss is rescaled so that it reaches 1 at ``|u| = c``, the last
    knot, and it is constant from there on. Tuning and every estimator then work with it.

    Parameters
    ----------
    knots : sequence of float
        The increasing right ends of the intervals. The first interval starts at 0.
    coefficients : sequence of sequences of float
        For each interval, the coefficients of ``1, |u|, |u|^2, ...``. The loss must start from 0
        with zero slope, be continuous and never fall.
    name : str
        For summaries and messages.

    Examples
    --------
    The loss whose weight is ``(1 - u^2)^3``:

    >>> import robust_xp as rx
    >>> triweight = rx.losses.PiecewisePolynomial([1], [[0, 0, 4, 0, -6, 0, 4, 0, -1]])
    >>> round(rx.tuning_constant(triweight, breakdown=0.5), 3)
    1.749
    """

    def __init__(
        self, knots: Sequence[float], coefficients: Sequence[Sequence[float]], name: str = "custom"
    ) -> None:
        ends = np.asarray(knots, dtype=float)
        pieces = [np.asarray(piece, dtype=float) for piece in coefficients]
        _check_definition(ends, pieces)
        height = poly.polyval(ends[-1], pieces[-1])
        pieces = [piece * ends[-1] ** np.arange(piece.size) / height for piece in pieces]
        self._define(name, ends / ends[-1], pieces, tail=(1.0,))

    def _define(
        self, name: str, knots: np.ndarray, pieces: list[np.ndarray], tail: tuple[float, ...]
    ) -> None:
        """Fix the loss from its polynomials in a = |u| / c, and its `tail` beyond a = 1."""
        self.name = name
        self._knots = tuple(map(float, knots))
        self._pieces: Pieces = (*(tuple(map(float, piece)) for piece in pieces), tail)
        self._key = (self._knots, self._pieces)
        with np.errstate(all="ignore"):
            slopes = self._slope(np.linspace(0, 1, 4001) ** 2)
        self._top_slope = float(slopes.max())
        self._concave = bool(np.all(np.diff(slopes) <= 1e-9 * self._top_slope))

    def _rho(self, t: Array) -> Array:
        return self._evaluate(t, 0)

    def _slope(self, t: Array) -> Array:
        return clamp(self._evaluate(t, 1), 0.0)

    def _weight(self, t: Array) -> Array:
        return clamp(self._evaluate(t, 1) / self._top_slope, 0.0, 1.0)

    def _curvature(self, t: Array) -> Array:
        return self._evaluate(t, 2)

    def _evaluate(self, t: Array, derivative: int) -> Array:
        xp = namespace(t)
        even, terms = _terms(self._pieces, derivative)
        variable = t if even else xp.sqrt(t)
        value = _horner(variable, *terms[-1])
        for knot, piece in zip(reversed(self._knots), reversed(terms[:-1]), strict=True):
            value = xp.where(t >= knot**2, value, _horner(variable, *piece))
        return value

    def _traceable(self, t: Array, derivative: int) -> Array:
        xp, value = namespace(t), t
        starts = (0.0, *(knot**2 for knot in self._knots))
        for piece, start, end in zip(self._pieces, starts, (*starts[1:], None), strict=True):
            even, (terms,) = _terms((piece,), derivative)
            inside = (t >= start) if end is None else (t >= start) & (t < end)
            own = xp.where(inside, t, 1.0)
            part = _horner(own if even else traceable_root(own), *terms)
            if not (even or start or derivative):  # rho is quadratic at 0, where the root is cut
                part = xp.where(t == 0, piece[2] * own, part)
            value = xp.where(inside, part, value)
        return xp.where(value < 0, 0.0, value) if derivative == 1 else value

    def _table(self) -> tuple[bool, np.ndarray]:
        """For the compiled stages: whether the polynomials are in t or in a, and their table.

        Its axes are (`_rho`, `_slope`, `_curvature`), the pieces, and ``[end, b, m, c_m .. c_0]``
        for a piece that is ``b / a + c_0 + c_1 x + .. + c_m x^m`` up to ``t = end``.
        """
        ends = [knot**2 for knot in (*self._knots, np.inf)]
        table = np.zeros((3, len(ends), 3 + max(map(len, self._pieces))))
        for derivative, rows in enumerate(table):
            even, terms = _terms(self._pieces, derivative)
            for row, end, (coefficients, reciprocal) in zip(rows, ends, terms, strict=True):
                values = [end, reciprocal, len(coefficients) - 1, *reversed(coefficients)]
                row[: len(values)] = values
        return even, table

    def _expectations(self, powers: tuple[Powers, ...], c: np.ndarray, dim: int) -> np.ndarray:
        orders, coefficients = _integrands(self._pieces, powers)
        c = c[..., None, None]
        below = moment_below(orders, np.array([0, *self._knots, np.inf])[:, None] * c, dim)
        # E[d^k; d in the piece]. A piece with no probability is left out, as c^-k may overflow.
        within = np.diff(below, axis=-2)
        return np.einsum(
            "fpo,...po->f...", coefficients, np.where(within > 0, within / c**orders, 0)
        )


def _check_definition(knots: np.ndarray, pieces: list[np.ndarray]) -> None:
    if knots.ndim != 1 or knots.size == 0 or knots.size != len(pieces):
        raise ValueError("Give one list of coefficients for each knot.")
    if any(piece.ndim != 1 or piece.size == 0 or not np.isfinite(piece).all() for piece in pieces):
        raise ValueError("Each piece needs a list of finite coefficients.")
    starts = np.r_[0.0, knots[:-1]]
    if not (np.isfinite(knots).all() and np.all(knots > starts)):
        raise ValueError(f"The knots must be positive and increasing, not {knots.tolist()}.")
    if np.any(pieces[0][:2] != 0):
        raise ValueError("The loss must start from 0 with zero slope: no constant or linear term.")
    values = np.array(
        [
            poly.polyval(np.linspace(start, end, 257), piece)
            for start, end, piece in zip(starts, knots, pieces, strict=True)
        ]
    )
    slack = 1e-6 * np.abs(values).max()
    gaps = np.abs(values[1:, 0] - values[:-1, -1]) > slack
    if gaps.any():
        raise ValueError(f"The loss must be continuous, but jumps at {knots[gaps.argmax()]:g}.")
    if values[-1, -1] <= 0 or np.any(values < np.maximum.accumulate(values, axis=1) - slack):
        raise ValueError("The loss must rise from 0 and never fall.")


@functools.cache
def _terms(pieces: Pieces, derivative: int) -> tuple[bool, list[tuple[tuple[float, ...], float]]]:
    """Each piece of `_rho`, `_slope` or `_curvature` as ``(p, b)``, meaning ``p(x) + b / a``.

    The flag is True if all powers of a are even. Then x is t, and otherwise it is a.
    """
    even = not any(any(piece[1::2]) for piece in pieces)
    terms = []
    for piece in pieces:
        coefficients, reciprocal = np.array(piece), 0.0
        if derivative == 1:
            reciprocal, *rest = [*poly.polyder(coefficients) / 2, 0.0]
            coefficients = np.array(rest)
        elif derivative == 2:
            coefficients = poly.polyder(coefficients, 2) / 2
        coefficients = poly.polytrim(coefficients[:: 2 if even else 1])
        terms.append((tuple(map(float, coefficients)), float(reciprocal)))
    return even, terms


def _horner(x: Array, coefficients: tuple[float, ...], reciprocal: float) -> Array:
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient if coefficient else value * x
    if reciprocal:
        return value + reciprocal / x
    return full((), value, x) if len(coefficients) == 1 else value


@functools.cache
def _integrands(pieces: Pieces, powers: tuple[Powers, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The powers of a in use, and their coefficients in each piece of each ``rho^i rho'^j a^k``."""
    longest = max(map(len, pieces))
    table = np.zeros((len(powers), len(pieces), max((i + j) * longest + k for i, j, k in powers)))
    for rows, (of_rho, of_slope, of_a) in zip(table, powers, strict=True):
        for row, piece in zip(rows, pieces, strict=True):
            factors = poly.polypow(piece, of_rho), poly.polypow(poly.polyder(piece), of_slope)
            product = poly.polymul(*factors)
            row[of_a : of_a + product.size] = product
    orders = np.flatnonzero(table.any(axis=(0, 1)))
    return orders, table[..., orders]
