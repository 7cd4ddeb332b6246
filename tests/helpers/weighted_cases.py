"""One table with weights of both kinds, and the repeated rows that they stand for."""

import numpy as np

from tests.helpers.catalogue import contaminated

N = 40
TABLE = contaminated((N, 3), seed=3)
X, Y = TABLE[:, :-1], TABLE[:, -1]
COUNTS = np.random.default_rng(1).integers(0, 4, N)
PRECISIONS = np.random.default_rng(2).uniform(0.3, 4, N)
ROWS = np.repeat(np.arange(N), COUNTS)
FIRST = np.searchsorted(ROWS, np.flatnonzero(COUNTS))  # the first copy of each row in use
GROUPS = np.arange(N) % 12


def close(actual, expected, rtol=1e-5, **options):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=1e-8, **options)
