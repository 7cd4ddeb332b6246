"""One answer on every array library, alone and in a stack, in both precisions."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers import backends
from tests.helpers.backends import host
from tests.helpers.catalogue import (
    ALL_SPECIAL,
    BY_NAME,
    LINES,
    contaminated,
    estimate,
    every,
    quietly,
)

TABLE = contaminated((3, 40, 3), seed=5)
RAGGED = np.where(np.arange(40)[:, None] < np.reshape([40, 31, 25], (3, 1, 1)), TABLE, np.nan)
# What each backend must also get right: a tied column, a missing value and an exact fit.
AWKWARD = TABLE.copy()
AWKWARD[0, :, 1] = np.arange(40) % 3
AWKWARD[1, 2, 0] = np.nan
AWKWARD[2, 3:, -1] = 2 * AWKWARD[2, 3:, 0]


@functools.cache
def expected(name, which="plain"):
    table = {"plain": TABLE, "ragged": RAGGED, "awkward": AWKWARD}[which]
    return quietly(BY_NAME[name].on, table, nan_policy="omit" if which == "ragged" else None)


def assert_agrees(fit, wanted, tolerance=1e-5):
    assert_array_equal(host(fit.status), wanted.status)
    assert_allclose(estimate(fit), estimate(wanted), rtol=tolerance, atol=tolerance)
    assert_allclose(host(fit.weights), wanted.weights, atol=100 * tolerance)


def check_library(estimator, backend):
    fit = estimator.on(backend.array(TABLE))
    assert_agrees(fit, expected(estimator.name))
    assert backend.owns(fit.weights) and backend.owns(fit.status)
    assert host(fit.weights).dtype == np.float64
    assert_array_equal(host(fit.outliers()), expected(estimator.name).outliers())
    assert_agrees(fit[1], expected(estimator.name)[1])
    awkward = quietly(estimator.on, backend.array(AWKWARD))
    assert_agrees(awkward, expected(estimator.name, "awkward"))


@every(also=LINES, also_slow=ALL_SPECIAL)
@pytest.mark.parametrize("name", ["numpy", "strict", "torch", "cupy"])
def test_eager_libraries(estimator, name):
    with backends.load(name) as backend:
        check_library(estimator, backend)
        if name in ("numpy", "torch", "cupy") or estimator.name in ("mm", "mcd", "stahel_donoho"):
            alone = estimator.on(backend.array(TABLE[2]))
            assert_agrees(alone, expected(estimator.name)[2])
            ragged = estimator.on(backend.array(RAGGED), nan_policy="omit")
            assert_agrees(ragged, expected(estimator.name, "ragged"))


def has_own_code(estimator):
    """Compilation is slow, and these variants compile no more than their siblings do."""
    return estimator.name not in ("lts_raw", "mcd_raw", "student", "schweppe")


@every(has_own_code, quick={"mm"})
def test_jax_plain_and_compiled(estimator, jax):
    with backends.load("jax") as backend:
        check_library(estimator, backend)
    assert_agrees(jax.jit(estimator.on)(TABLE), expected(estimator.name))


@every(
    lambda e: has_own_code(e) and e.name != "mcd_deterministic",
    quick={"stahel_donoho"},
    also_slow=LINES,
)
def test_jax_vmap_with_omitted_rows(estimator, jax):
    mapped = jax.vmap(functools.partial(estimator.on, nan_policy="omit"))
    assert_agrees(mapped(jax.numpy.asarray(RAGGED)), expected(estimator.name, "ragged"))


def check_float32(estimator, name):
    with backends.load(name) as backend:
        fit = estimator.on(backend.array(TABLE.astype(np.float32)))
        assert host(fit.weights).dtype == host(fit.objective).dtype == np.float32
        assert backend.owns(fit.weights)
        assert_array_equal(host(fit.status), rx.Status.OK)
        assert_allclose(estimate(fit), estimate(expected(estimator.name)), rtol=2e-3, atol=2e-3)


@every(also_slow=[name for name in ALL_SPECIAL if name != "pca"])
@pytest.mark.parametrize("name", ["numpy", "strict32"])
def test_float32(estimator, name):
    check_float32(estimator, name)


@every(
    lambda e: e.name in ("mm", "lts", "s_scatter", "stahel_donoho", "cov", "lad"),
    quick={"stahel_donoho"},
)
def test_jax_without_float64(estimator):
    check_float32(estimator, "jax32")


@every(lambda e: e.name in ("mm", "lts", "mcd", "stahel_donoho"), quick=())
@pytest.mark.parametrize("name", ["torch", "jax"])
def test_many_rows_and_columns(estimator, name):
    table = contaminated((2500, 11))
    with backends.load(name) as backend:
        fit, wanted = estimator.on(backend.array(table)), estimator.on(table)
        assert_agrees(fit, wanted)


@every(lambda e: e.name in ("lts_raw", "mcd_raw"))
def test_libraries_pick_the_same_of_many_local_minima(estimator):
    table = contaminated((40, 400, 7))
    with backends.load("torch") as backend, rx.configure(compiled=False):
        assert_agrees(estimator.on(backend.array(table)), estimator.on(table))


@every(also_slow=ALL_SPECIAL)
def test_tiles_and_threads_do_not_change_the_answer(estimator):
    table = contaminated((12, 60, 3))
    with rx.configure(memory_budget=2**20, n_threads=3):
        tiled = estimator.on(table)
    with rx.configure(n_threads=1):
        assert_agrees(tiled, estimator.on(table), 1e-6)


@every(also_slow=ALL_SPECIAL)
def test_fits_pickle(estimator):
    fit = expected(estimator.name)
    restored = pickle.loads(pickle.dumps(fit))
    assert_agrees(restored, fit, 0)
    assert_array_equal(restored.outliers(), fit.outliers())
