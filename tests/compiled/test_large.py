"""The kernels that take over with many columns or many rows, against the array code."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp import _native
from robust_xp._core.models.moments import direct_moments
from tests.compiled.test_compiled import (  # noqa: F401
    assert_agreement,
    fit,
    handed_back,
    instructions,
)
from tests.helpers.catalogue import contaminated, estimate, quietly

pytestmark = [
    pytest.mark.skipif(not _native.available(), reason="there are no compiled stages"),
    pytest.mark.usefixtures("instructions"),
]


@pytest.mark.parametrize("size", [64, 65, 81, 130])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 1])
def test_wide_moments_are_the_sums_of_products(size, share):
    rng = np.random.default_rng(size)
    columns = rng.normal(size=(1, size, 2200))
    weights = rng.normal(size=(1, 1, 2200)) * (rng.random(2200) < share)
    expected = (columns[0] * weights[0]) @ columns[0].T
    assert_allclose(direct_moments(columns, weights)[0, 0], expected, atol=1e-10)


@pytest.mark.parametrize("kind", ["plain", pytest.param("whole_weights", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "shape"),
    [("mm", (1, 600, 66)), ("mm_scatter", (1, 530, 50)), ("stahel_donoho", (1, 420, 66))],
)
def test_the_paths_agree_with_many_columns(name, shape, kind, request):
    counts = request.getfixturevalue("handed_back")
    assert_agreement(name, kind, shape)
    assert {"find_optimum", "outlyingness"} & set(counts)
    assert counts.total() == 0


def test_pursuit_finds_the_same_cluster_among_many_columns():
    X = np.random.default_rng(0).normal(size=(700, 66))
    X[:140] = X[:140] + 20 * np.eye(66)[0]
    found = rx.outlyingness(X, n_directions=40)
    with rx.configure(compiled=False):
        assert_allclose(found, rx.outlyingness(X, n_directions=40), rtol=1e-6)
    assert found[:140].min() > found[140:].max()


@pytest.mark.slow
def test_a_factor_of_many_levels_stays_compiled(request):
    counts, rng = request.getfixturevalue("handed_back"), np.random.default_rng(0)
    g, (x, e) = np.arange(1800) % 90, rng.normal(size=(2, 1800))
    found = quietly(rx.formula, "y ~ x + C(g)", {"x": x, "g": g, "y": 2 * x + e + g % 3})
    assert "find_optimum" in counts and counts.total() == 0
    assert_allclose(found.params[1], 2, atol=0.1)


@pytest.mark.parametrize("kind", ["ragged", "fractional_weights", "heavy_tails"])
@pytest.mark.parametrize("name", ["lts", "mcd", "stahel_donoho"])
def test_the_paths_agree_with_many_rows(name, kind):
    assert_agreement(name, kind, (1, 6000, 3))


@pytest.mark.parametrize("name", ["lts", "stahel_donoho"])
def test_no_wide_result_depends_on_the_threads(name):
    table, fits = contaminated((300, 66)), []
    for n_threads in (1, 3):
        with rx.configure(n_threads=n_threads):
            fits.append(estimate(fit(name, table)))
    assert_array_equal(*fits)
