"""Moments of the distance of a standard normal vector from zero."""

import functools
import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def checked_dim(dim: int) -> int:
    if isinstance(dim, bool) or not isinstance(dim, Integral) or dim < 1:
        raise ValueError(f"dim must be a positive integer, not {dim!r}.")
    return int(dim)


def moment_below(order: ArrayLike, radius: ArrayLike, dim: ArrayLike) -> np.ndarray:
    """``E[d^order; d <= radius]``: a full moment times a chi-square CDF (Riani, Lemma 4.2)."""
    order, dim = np.asarray(order) / 2, np.asarray(dim) / 2
    whole = 2**order * special.poch(dim, order)
    return whole * special.gammainc(dim + order, np.square(radius) / 2)


def chi2_quantile(level: ArrayLike, dim: ArrayLike) -> np.ndarray:
    return 2 * special.gammaincinv(np.asarray(dim) / 2, level)


def quadrature(edges: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes d and masses m, with ``sum(m f(d)) = E[f(d); edges[0] < d < edges[-1]]``.

    It is Gauss-Legendre's rule between the `edges` ``(..., k)``, at which f may have corners. Each
    interval is cut to ``sqrt(dim) - 6 < d < sqrt(dim) + 8``, outside which d has no probability.
    """
    nodes, weights = _legendre_rule()
    edges = np.clip(edges, max(math.sqrt(dim) - 6, 0), math.sqrt(dim) + 8)
    width = np.diff(edges)[..., None]
    d = np.maximum(edges[..., :-1, None] + width * nodes, 1e-300)
    log_constant = (1 - dim / 2) * math.log(2) - math.lgamma(dim / 2)
    mass = np.exp(log_constant + (dim - 1) * np.log(d) - d**2 / 2) * width * weights
    shape = *edges.shape[:-1], width.shape[-2] * nodes.size
    return d.reshape(shape), mass.reshape(shape)


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(36)
    return (nodes + 1) / 2, weights / 2
