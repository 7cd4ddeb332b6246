"""The fast ways to select from long NumPy rows, against a full sort."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from robust_xp._backend import selection, smallest


def rows(n):
    rng = np.random.default_rng(n)
    x = rng.normal(size=(40, n))
    x[0].sort()
    x[1] = np.arange(n) % 4  # periodic, so that blocks are not alike
    x[2] = np.arange(n) % 11 + rng.random(n)
    x[3] = np.round(x[3])
    x[4, : n // 3] = np.inf
    x[5, ::2] = np.nan
    x[6, : 2 * n // 3] = -np.inf
    return x


@pytest.mark.parametrize("method", ["by_partition", "by_blocks", "neighbours"])
@pytest.mark.parametrize("n", [257, 1000, 2049, 20011])
@pytest.mark.parametrize("part", [np.s_[:], np.s_[7:], 1, 5, 9])
def test_neighbouring_ranks(method, n, part):
    x = rows(n)[part]
    ordered = np.sort(x)
    for low in (0, 3, n // 4, n // 2, n - 2):
        for high in (low, low + 1):
            found = getattr(selection, method)(x, low, high)
            assert_array_equal(found, [ordered[..., low], ordered[..., high]])


def test_places_of_the_smallest_floats():
    x = np.delete(rows(600), 5, axis=0).astype(np.float32)
    assert_array_equal(smallest(x, 400), np.argsort(x, kind="stable")[:, :400])
