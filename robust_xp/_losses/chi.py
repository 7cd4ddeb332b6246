"""Moments of the distance of a standard normal vector from zero."""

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
