"""A user's loss as piecewise Chebyshev interpolants, which every array library can evaluate."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial import polynomial as poly

from .._backend import Array, constant, namespace
from .._backend.safe_derivatives import traceable_root
from .base import Loss, name_of

Function = Callable[[np.ndarray], np.ndarray]

_SIZE = 11  # coefficients of a piece
_TOLERANCE = 1e-13  # of an interpolant, relative to the function: a little above its rounding error
_NARROWEST = 2.0**-20  # over its right end: a piece this narrow holds a corner, and is not halved
_MOST_PIECES = 2000  # a smooth loss needs about 50, and each corner 20 more
_OCTAVES = 2.0 ** np.arange(-4, 31)  # the first knots; 1 - rho ~ a^-2 is rounding error at the last
_LEVEL = 1e-7  # a bounded rho gains less than this share of its height in the last octave
_MISMATCH = 1e-4  # of its largest value, by which a user's method may differ from the table's

_NODES = chebyshev.chebpts1(_SIZE)  # these avoid the ends, so psi / a is not needed at 0
_CHECKS = np.r_[-1 + 1e-6, (_NODES[1:] + _NODES[:-1]) / 2, 1 - 1e-6]


class Tabulated(Loss):
    """What the estimators make of a subclass of `Loss`, and what their fits keep of it.

    The subclass's `psi`, or else its `weight` or its `rho`, is interpolated at c = 1 by polynomials
    of degree 10, on intervals that are halved until the relative error is below 1e-13. The other
    functions are their integrals and derivatives. A bounded rho is rescaled to a height of 1.

    Parameters
    ----------
    loss : Loss
        An object that defines `rho`, `psi` or `weight`. If it defines several, they must agree up
        to constant factors.
    """

    def __init__(self, loss: Loss) -> None:
        self.name, self.bounded = name_of(loss), bool(loss.bounded)
        written = _written_methods(loss)
        with np.errstate(all="ignore"):
            edges, slope = _slopes(written, self.name)
            self._define(edges, slope)
            self._check_against(written)

    def _define(self, edges: np.ndarray, slope: np.ndarray) -> None:
        """Fix the loss from the values of ``g = psi / 2a`` at each piece's nodes."""
        half, a = np.diff(edges)[:, None] / 2, _points(edges[:-1], edges[1:], _NODES)
        # rho is the integral of 2 a g, and psi' / 2 is g + a g'.
        rises = _at_nodes(chebyshev.chebint(_fit(2 * a * slope), lbnd=-1, axis=1), np.r_[_NODES, 1])
        heights = np.r_[0, np.cumsum(rises[:, -1] * half[:, 0])]
        rho = heights[:-1, None] + rises[:, :-1] * half
        curvature = slope + a * _at_nodes(chebyshev.chebder(_fit(slope), axis=1)) / half
        falls = np.maximum.accumulate(heights) - heights
        if not heights[-1] > 0 or falls.max() > _LEVEL * heights[-1]:
            raise ValueError(f"The {self.name} loss must rise from 0 and never fall.")

        count, unit = len(a), np.interp(1, edges, heights) or 1.0
        if self.bounded:
            unit = heights[-1]
            if np.interp(edges[-1] / 2, edges, heights) < (1 - _LEVEL) * unit:
                raise ValueError(
                    f"The {self.name} loss does not level off. Set bounded = False in its class, "
                    "and use it in m_regression."
                )
            level = int(np.argmax(heights >= (1 - _TOLERANCE) * unit))
            count = max(level, int(np.searchsorted(edges, 1)))
            unit = heights[count]
        self._knots = tuple(edges[1 : count + 1].tolist())
        self._reach = self._knots[-1]
        # For `_rho`, `_slope` and `_curvature`, the coefficients of 1, x, x^2, .. in each piece,
        # where x runs from -1 to 1 over the piece.
        values = np.stack([rho, slope, curvature])[:, :count] / unit
        self._powers = np.linalg.solve(poly.polyvander(_NODES, _SIZE - 1), values.mT)
        self._key = (self.bounded, self._knots, self._powers.tobytes())

        slopes = np.r_[poly.polyval(-1, self._powers[1, :, 0]), values[1].ravel()]
        self._top_slope = float(slopes.max())
        self._concave = bool(np.all(np.diff(slopes) <= _LEVEL * self._top_slope))
        rising = np.maximum.accumulate(values[0].ravel())
        vars(self)["_halfway"] = float(np.interp(0.5, rising, a[:count].ravel()) ** 2)

    def _check_against(self, written: dict[str, Function]) -> None:
        a = self._halfway**0.5 * np.geomspace(0.0123, 7.89, 97)
        for name, function in written.items():
            given, own = function(a), getattr(self, name)(a)
            factor = (given @ own) / (own @ own)
            if not (factor > 0 and np.abs(given - factor * own).max() <= _MISMATCH * given.max()):
                raise ValueError(
                    f"The {self.name} loss's {name} does not agree with its other methods. Up to "
                    "constant factors, psi must be the derivative of rho, psi_prime that of psi, "
                    "and weight must be psi / u; and rho(0) must be 0."
                )

    def _rho(self, t: Array) -> Array:
        return self._traceable(t, 0)

    def _slope(self, t: Array) -> Array:
        return self._traceable(t, 1)

    def _curvature(self, t: Array) -> Array:
        return self._traceable(t, 2)

    def _traceable(self, t: Array, derivative: int) -> Array:
        xp, beyond = namespace(t), t > self._reach**2
        a = xp.reshape(traceable_root(xp.where(beyond, self._reach**2, t)), (-1,))
        edges = np.array([0, *self._knots])
        piece = xp.searchsorted(constant(edges[1:-1], a), a, side="right")

        def of_piece(values: np.ndarray) -> Array:
            return xp.take(constant(values, a), piece, axis=0)

        x = (a - of_piece(edges[:-1])) * of_piece(2 / np.diff(edges)) - 1
        value = of_piece(self._powers[derivative, -1])
        for coefficients in self._powers[derivative, -2::-1]:
            value = value * x + of_piece(coefficients)
        value = xp.reshape(value, t.shape)
        if derivative == 0:  # rho = g(0) t near 0, where the table's own rounding would dominate
            at_zero = float(poly.polyval(-1, self._powers[1, :, 0]))
            value = xp.where(t < _TOLERANCE * self._halfway, at_zero * t, value)
        if derivative < 2:
            value = xp.where(value < 0, 0.0, value)
        return xp.where(beyond, self._tail(xp.where(beyond, t, 1.0), derivative), value)

    def _tail(self, t: Array, derivative: int) -> Array:
        """Beyond the last knot, where psi is constant."""
        if self.bounded or derivative == 2:
            return 0.0 if derivative else 1.0
        rho, slope = self._powers[:2, :, -1].sum(axis=1).tolist()
        ratio = namespace(t).sqrt(t) / self._reach
        return slope / ratio if derivative else rho + 2 * slope * self._reach**2 * (ratio - 1)


def _written_methods(loss: Loss) -> dict[str, Function]:
    """The public methods that the class of `loss` defines, at c = 1."""
    names = ("psi", "weight", "rho", "psi_prime")

    def at_one(name: str) -> Function:
        def values(a: np.ndarray) -> np.ndarray:
            found = np.asarray(getattr(loss, name)(a.flatten(), 1.0), dtype=float)
            if found.shape != (a.size,) or not np.isfinite(found).all():
                raise ValueError(
                    f"The {name_of(loss)} loss's {name} must give a finite value for each u in an "
                    f"array, from 0 to {_OCTAVES[-1]:.0e} c."
                )
            return found.reshape(a.shape)

        return values

    written = [name for name in names if getattr(type(loss), name) is not getattr(Loss, name)]
    if type(loss)._rho is not Loss._rho:  # all its methods work without a table
        written = list(names)
    if not set(written) - {"psi_prime"}:
        raise TypeError(f"{type(loss).__name__} must define rho, psi or weight, of (u, c=1.0).")
    return {name: at_one(name) for name in written}


def _slopes(written: dict[str, Function], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The pieces' edges, and ``psi / 2a`` at each piece's nodes, up to a constant factor."""
    if "psi" in written or "weight" in written:
        slope = (lambda a: written["psi"](a) / a) if "psi" in written else written["weight"]
        # An error e in the slope changes rho by about e a^2, so less is allowed far out.
        largest = np.abs(slope(_OCTAVES)).max()
        edges, slopes = _interpolated(slope, lambda a: largest / (1 + a**2), name)
    else:
        at_one = abs(written["rho"](np.ones(1))[0])
        edges, rho = _interpolated(written["rho"], lambda a: at_one, name)
        psi = chebyshev.chebder(_fit(rho - rho[:, :1]), axis=1) / np.diff(edges)[:, None]
        slopes = _at_nodes(psi) / _points(edges[:-1], edges[1:], _NODES)
    # A weight that is finite at 0 is smooth on the first piece; 1 / a is far from any polynomial.
    if abs(_fit(slopes[:1])[0, -1]) > _MISMATCH * np.abs(slopes).max():
        raise ValueError(
            f"The {name} loss must be quadratic near 0, so that its weight psi / u is finite there."
        )
    return edges, slopes


def _interpolated(
    function: Function, size: Callable[[np.ndarray], np.ndarray | float], name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Edges of pieces on which polynomials match `function`, and its values at their nodes.

    Errors are relative to the function's values on the piece, or to `size` if that is larger.
    """
    low, high = np.r_[0, _OCTAVES[:-1]], _OCTAVES
    ends, values = [], []
    while low.size:
        at_nodes = function(_points(low, high, _NODES))
        error = _at_nodes(_fit(at_nodes), _CHECKS) - function(_points(low, high, _CHECKS))
        allowed = _TOLERANCE * np.maximum(np.abs(at_nodes).max(axis=1), size(high))
        done = np.abs(error).max(axis=1) <= allowed
        done |= high - low <= _NARROWEST * np.maximum(high, _OCTAVES[0])
        ends.append(high[done])
        values.append(at_nodes[done])
        low, middle, high = low[~done], (low + high)[~done] / 2, high[~done]
        low, high = np.r_[low, middle], np.r_[middle, high]
        if low.size + sum(map(len, ends)) > _MOST_PIECES:
            raise ValueError(
                f"The {name} loss is too rough to interpolate. It must be smooth but for a few "
                "corners, and be computed in float64."
            )
    order = np.argsort(np.concatenate(ends))
    return np.r_[0, np.concatenate(ends)[order]], np.concatenate(values)[order]


def _points(low: np.ndarray, high: np.ndarray, x: np.ndarray) -> np.ndarray:
    return low[:, None] + (high - low)[:, None] * (x + 1) / 2


def _fit(values: np.ndarray) -> np.ndarray:
    """Each piece's Chebyshev coefficients, from its values at the nodes."""
    return np.linalg.solve(chebyshev.chebvander(_NODES, _SIZE - 1), values.T).T


def _at_nodes(coefficients: np.ndarray, x: np.ndarray = _NODES) -> np.ndarray:
    return coefficients @ chebyshev.chebvander(x, coefficients.shape[1] - 1).T
