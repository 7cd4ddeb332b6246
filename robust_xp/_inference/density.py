"""Croux, Van Aelst and Dehon's (2003) equation (4.3), with the errors' density estimated."""

import numpy as np

from .._backend import Array, arange, clamp, constant, full, gather, map_tiles, namespace, row_dot
from .._losses import Loss
from .equations import Equation, a_scale, scatter_weights
from .members import FlatFit

_GRID_END, _KNOTS = 8.0, 81  # in scales
_BANDWIDTH = 0.9  # times n^(-1/5), which is narrow for a derivative: Lambda is only averaged
_BYTES_PER_KERNEL = 4 * 2 * 8  # four float64 arrays, over the symmetrised residuals


def scatter_density(flat: FlatFit, loss: Loss | None, n_params: int) -> Equation:
    """``slope = w r Lambda(r)``, where ``Lambda = -f' / f`` for the errors' density f."""
    weight, sigma = scatter_weights(flat, loss)[1], a_scale(flat)[:, None]
    size = clamp(namespace(weight).abs(flat.u) / sigma, high=2 * _GRID_END)
    slope = weight * size * _score_function(flat, size)
    return Equation(slope, weight * flat.u, full(flat.scale.shape, 1.0, weight))


def _score_function(flat: FlatFit, size: Array) -> Array:
    """Lambda at each row, from a normal kernel estimate of f on the symmetrised residuals.

    Residuals and bandwidth b are divided by ``sqrt(1 + b^2)``, which removes the bias at the
    normal. Lambda is tabulated on a grid and interpolated.
    """
    xp = namespace(size)
    bandwidth = clamp(_BANDWIDTH * flat.count**-0.2, _GRID_END / (_KNOTS - 1))[:, None, None]
    shrink = (1 + bandwidth**2) ** -0.5
    centres = xp.concat([size, -size], axis=-1)[:, None, :] * shrink
    width, used = bandwidth * shrink, xp.concat([flat.counted(flat.used)] * 2, axis=-1)[:, None, :]

    def at(knots: Array) -> Array:
        gaps = (knots[..., None] - centres) / width
        exponents = xp.where(used > 0, -gaps * gaps / 2, -xp.inf)
        kernels = used * xp.exp(exponents - xp.max(exponents, axis=-1, keepdims=True))
        return row_dot(kernels, gaps) / xp.sum(kernels, axis=-1) / width[..., 0]

    knots = constant(np.linspace(0, _GRID_END, _KNOTS), size)[None, :]
    table = map_tiles(
        at, knots, axis=1, bytes_each=_BYTES_PER_KERNEL * size.shape[0] * size.shape[1]
    )
    place = clamp(xp.where(size > 0, size, 0.0), high=_GRID_END) * ((_KNOTS - 1) / _GRID_END)
    below = clamp(xp.floor(place), high=_KNOTS - 2)
    low, high = (gather(table, xp.astype(below + i, arange(1, size).dtype)) for i in (0, 1))
    return low + (place - below) * (high - low)
