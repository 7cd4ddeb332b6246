"""Moments of the distance of a standard normal vector from zero."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def moment_below(order: ArrayLike, radius: ArrayLike, dim: ArrayLike) -> np.ndarray:
    """``E[d^order; d <= radius]``: a full moment times a chi-square CDF (Riani et al., Lemma 4.2)."""
    order, dim = np.asarray(order) / 2, np.asarray(dim) / 2
    whole = 2**order * special.poch(dim, order)
    return whole * special.gammainc(dim + order, np.square(radius) / 2)


def chi2_quantile(level: ArrayLike, dim: ArrayLike) -> np.ndarray:
    return 2 * special.gammaincinv(np.asarray(dim) / 2, level)
