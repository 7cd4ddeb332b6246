"""Qn, Sn and the tau scale, against brute force."""

import numpy as np
import pytest

import robust_xp as rx
from robust_xp._backend import differences
from tests.helpers import backends
from tests.helpers.backends import host

SCALES = [rx.qn, rx.sn, rx.tau_scale]


def raw_qn(x):
    h = len(x) // 2 + 1
    with np.errstate(over="ignore"):
        gaps = np.abs(x[:, None] - x)[np.triu_indices(len(x), 1)]
    return np.sort(gaps)[h * (h - 1) // 2 - 1]


def raw_sn(x):
    with np.errstate(over="ignore"):
        return np.sort(np.sort(np.abs(x[:, None] - x))[:, len(x) // 2])[(len(x) - 1) // 2]


def awkward(n, dtype=np.float64):
    rng = np.random.default_rng(n)
    z = rng.normal(size=(9, n))
    huge = float(np.finfo(dtype).max)
    z[1] = z[1].round(1)
    z[2] = z[2].round()
    z[3, : n // 3] = 0.9 * huge * np.sign(z[3, : n // 3])
    z[4] = np.sign(z[4]) * huge ** rng.uniform(-0.6, 0.9, n)
    z[5, : n // 2 + 1] = 7
    z[6] = 0.1 * np.arange(n)
    z[7] = 1e6 + z[7] / 3
    z[8, ::2] += 1e9
    return z.astype(dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n", [2, 3, 4, 7, 12, 61, 161, 400])
def test_the_ranked_difference_is_that_of_brute_force_to_the_last_bit(n, dtype):
    x = np.sort(awkward(n, dtype))
    with np.errstate(all="ignore"):
        found = differences.ranked_difference(x, np.full(len(x), n // 2 + 1))
    np.testing.assert_array_equal(found, [raw_qn(row) for row in x])


@pytest.mark.parametrize(("scale", "raw"), [(rx.qn, raw_qn), (rx.sn, raw_sn)])
@pytest.mark.parametrize("n", [9, 170])
def test_ragged_stacks_match_brute_force(backend, scale, raw, n):
    if backend.name == "jax" and n == 9:
        pytest.skip("one compilation is enough")
    x = awkward(n)
    for i, row in enumerate(x):
        row[1 : 1 + i * n // 12] = np.nan if i % 2 else -np.inf
    found = scale(backend.array(x), nan_policy="omit")
    assert backend.owns(found)
    for row, value in zip(x, host(found), strict=True):
        kept = row[np.isfinite(row)]
        even = np.arange(float(len(kept)))
        assert value == pytest.approx(raw(kept) * (scale(even) / raw(even)), rel=1e-14, abs=0)


@pytest.mark.parametrize("scale", [rx.qn, rx.sn])
@pytest.mark.parametrize("n", [2, 3, 6, 9, 12, 13, 20])
def test_small_normal_samples_have_no_bias(scale, n):
    x = np.random.default_rng(0).normal(size=(20_000, n))
    assert scale(x).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("scale", SCALES)
def test_consistency_equivariance_and_breakdown(scale):
    x = np.random.default_rng(1).normal(size=50_001)
    assert scale(x) == pytest.approx(1, abs=0.015)
    x = x[:501]
    for factor in (1e-200, -3.0, 1e200):
        assert scale(factor * (x + 5)) == pytest.approx(abs(factor) * scale(x), rel=1e-10, abs=0)
    x[:245] = 1e300 * np.linspace(1, 2, 245)
    assert 1 < scale(x) < 15
    x[:251] = 2
    assert scale(x) == 0
    assert scale([3.0]) == 0


@pytest.mark.parametrize("scale", SCALES)
def test_missing_values(scale):
    x = np.array([[1, 2, 4, np.nan, 9], [1, 2, 4, 8, 9], [np.nan] * 5, [np.nan] * 4 + [1]])
    with pytest.raises(ValueError, match="row 3"):
        scale(x[0])
    np.testing.assert_allclose(scale(x), [np.nan, scale(x[1]), np.nan, np.nan])
    omitted = [scale([1, 2, 4, 9]), scale(x[1]), np.nan, 0]
    np.testing.assert_allclose(scale(x, nan_policy="omit"), omitted)


def test_the_tau_scale_on_every_backend(backend):
    x = awkward(30).reshape(3, 3, 30)
    np.testing.assert_allclose(host(rx.tau_scale(backend.array(x))), rx.tau_scale(x), rtol=1e-12)


def test_more_pairs_than_32_bits_can_count_under_jit():
    x = np.random.default_rng(2).normal(size=140_000).astype(np.float32)
    with backends.load("jax32") as backend:
        found = pytest.importorskip("jax").jit(rx.qn)(backend.array(x))
    assert float(found) == pytest.approx(rx.qn(x), rel=3e-7)


@pytest.mark.parametrize("scale", [*SCALES, rx.m_scale])
def test_a_tall_frame_warns_that_its_rows_are_scaled(scale):
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=list("abc"))
    with pytest.warns(rx.FitWarning, match="each of its 20 rows"):
        assert scale(table).shape == (20,)
    assert scale(table.T)[0] == pytest.approx(scale(table["a"]))
    with pytest.warns(rx.FitWarning, match="one column"):
        assert scale(table[["a"]].to_numpy()).shape == (20,)


@pytest.mark.parametrize("scale", [*SCALES, rx.m_scale])
def test_too_many_values_are_refused_before_they_are_copied(scale):
    for x in (np.broadcast_to(np.int8(1), (2, 10**12)), range(10**12)):
        with pytest.raises(ValueError, match="the limits are"):
            scale(x)
