"""Padding to standard shapes, as on an accelerator, changes no fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp._backend import shapes
from robust_xp._core import driver
from tests.helpers.catalogue import BY_NAME, contaminated, estimate, quietly

PADDED = ["s", "mm", "tau", "lts", "lms", "s_scatter", "mm_scatter", "mcd", "mve"]
PADDED += ["covariance"]


def test_lengths():
    lengths = np.array([shapes.padded_length(n) for n in range(1, 1025)])
    assert_array_equal(np.unique(lengths)[:14], [*range(1, 9), 10, 12, 14, 16, 20, 24])
    ratios = lengths / np.arange(1, 1025)
    assert ratios.min() == 1 and ratios.max() < 1.25


@pytest.mark.parametrize("name", PADDED)
@pytest.mark.parametrize(
    "case",
    ["missing", *(pytest.param(x, marks=pytest.mark.slow) for x in ("few", "weights", "long"))],
)
def test_padding_changes_no_fit(name, case, monkeypatch):
    table = contaminated({"few": (9, 9, 2), "long": (2300, 3)}.get(case, (9, 41, 3)))
    options = {}
    if case == "missing":
        table[2, 5, 0] = table[-1, -1, -1] = np.nan
    elif case == "weights":
        options = {"freq_weights": np.arange(41) % 3 + 1.0}
    expected = quietly(BY_NAME[name].on, table, **options)
    asked = []
    monkeypatch.setattr(driver, "shares_programs", lambda x: asked.append(x) or True)
    fit = quietly(BY_NAME[name].on, table, **options)
    assert asked
    assert_array_equal(fit.status, expected.status)
    assert_allclose(estimate(fit), estimate(expected), rtol=1e-5, atol=1e-5)
    assert_allclose(fit.weights, expected.weights, atol=1e-4)


@pytest.mark.slow
def test_nearby_shapes_share_a_program(jax, monkeypatch):
    monkeypatch.setattr(shapes, "on_cpu", lambda x: False)
    traced, standardize = [], driver.standardize

    def recording(sample, *options):
        if shapes.is_jax(sample.X):
            traced.append(sample.X.shape)
        return standardize(sample, *options)

    monkeypatch.setattr(driver, "standardize", recording)
    for shape in [(9, 41, 3), (10, 47, 3)]:
        table = contaminated(shape)
        fit = quietly(rx.s_regression, jax.device_put(table[..., :2]), table[..., 2])
        assert fit.residuals.shape == shape[:2]
        assert_allclose(estimate(fit), estimate(quietly(BY_NAME["s"].on, table)), atol=1e-5)
    assert traced == [(10, 48, 2)]
