"""Every path of the backend layer, held to NumPy's and SciPy's own routines.

array-api-strict and PyTorch take the generic paths. The sizes lie on both sides of each point at
which NumPy or JAX switches to a path of its own.
"""

import threading
from typing import NamedTuple

import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import robust_xp as rx
from robust_xp import _backend as B
from tests.helpers.backends import host

# (stack, size): few and many matrices, small and large.
SYSTEMS = [((), 3), ((2,), 1), ((3, 2), 5), ((20, 10), 5), ((90,), 11), ((2,), 30)]


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def run(backend, function, *args):
    """`function` on the backend, as the estimators call it, with its results on the host."""
    given = {place: x for place, x in enumerate(args) if isinstance(x, np.ndarray)}
    arrays = B.tree_map(backend.array, given)

    def call(arrays):
        return function(*(arrays.get(place, x) for place, x in enumerate(args)))

    if backend.name == "jax":
        call = pytest.importorskip("jax").jit(call)
    with B.numerics(arrays[0]):
        result = call(arrays)
    B.tree_map(lambda x, before: assert_array_equal(host(x), before), arrays, given)
    B.tree_map(lambda x: backend.owns(x) or pytest.fail("a result left the device"), result)
    return B.tree_map(host, result)


def positive_definite(stack, size):
    factor = normal(*stack, size, 2 * size + 2)
    return factor @ factor.mT


def all_three(matrices, vectors):
    return B.solve(matrices, vectors), *B.invert(matrices), B.inverse_cholesky(matrices)


def by_lapack(matrices, vectors):
    return (
        np.linalg.solve(matrices, vectors[..., None])[..., 0],
        np.linalg.inv(matrices),
        np.linalg.slogdet(matrices)[1],
        np.linalg.inv(np.linalg.cholesky(matrices)),
    )


@pytest.mark.parametrize(("stack", "size"), SYSTEMS)
def test_linear_algebra(backend, stack, size):
    matrices, vectors = positive_definite(stack, size), normal(*stack, size)
    found = run(backend, all_three, matrices, vectors)
    for ours, expected in zip(found, by_lapack(matrices, vectors), strict=True):
        assert_allclose(ours, expected, rtol=1e-9, atol=1e-12, strict=True)
    assert not np.triu(found[-1], 1).any()


@pytest.mark.parametrize(("count", "size"), [(5, 3), (200, 3), (5, 26)])
def test_bad_matrices_leave_the_others_alone_in_float32(backend, count, size):
    matrices, vectors = positive_definite((count,), size), normal(count, size)
    expected = by_lapack(matrices, vectors)
    matrices[0], matrices[1], matrices[2] = 0, np.nan, np.diag([-1] + [1] * (size - 1))
    found = run(backend, all_three, matrices.astype(np.float32), vectors.astype(np.float32))
    for ours, right in zip(found, expected, strict=True):
        assert ours.dtype == np.float32
        assert_allclose(ours[3:], right[3:], rtol=1e-3, atol=1e-5)
        assert not np.isfinite(ours[0]).all() and not np.isfinite(ours[1]).all()
    assert np.isnan(found[2][2]) and np.isnan(found[3][2]).any()


@pytest.mark.parametrize(("count", "size"), [(2, 4), (200, 4), (2, 12)])
def test_triangular_systems(backend, count, size):
    factors = np.linalg.cholesky(positive_definite((count,), size))
    expected = [linalg.solve_triangular(each, np.eye(size), lower=True) for each in factors]
    assert_allclose(run(backend, B.invert, factors)[0], expected, atol=1e-12)


@pytest.mark.parametrize(("count", "size"), [(3, 1), (3, 4), (300, 4), (3, 12)])
def test_eigenvectors(backend, count, size):
    matrices = positive_definite((count,), size)
    expected = np.linalg.eigh(matrices)[1].mT
    matrices[0] = np.nan
    alignment = np.vecdot(run(backend, B.eigenvectors, matrices), expected)
    assert_allclose(np.abs(alignment[1:]), 1, atol=1e-8)


@pytest.mark.parametrize("size", [2, 5, 12, 30])
def test_null_vectors(backend, size):
    rows = normal(4, size - 1, size)
    rows[0, -1] = rows[0, 0]
    found = run(backend, B.null_vectors, rows)
    found = found / np.linalg.norm(found, axis=-1, keepdims=True)
    for vector, matrix in zip(found, rows, strict=True):
        assert np.linalg.norm(vector @ linalg.null_space(matrix)) == pytest.approx(1, abs=1e-10)


def awkward(n, dtype):
    """Rows with ties, both zeros, both infinities and extreme magnitudes."""
    x = normal(3, 2, n)
    x[1] = x[1].round()
    x[2, 0, :7] = [-np.inf, np.inf, 0.0, -0.0, 1e-30, -1e30, np.inf][:n]
    return x.astype(dtype)


@pytest.mark.parametrize(
    ("n", "dtype"), [(1, "f8"), (10, "f4"), (11, "f8"), (700, "f4"), (701, "f8")]
)
def test_order_statistics(backend, n, dtype):
    def statistics(x, own, same):
        ranks = [0, n // 2, n - 1, own, same]
        return B.sort(x), tuple(B.kth_smallest(x, k) for k in ranks), B.median(x)

    x, own = awkward(n, dtype), np.array([n - 1, n // 3, 0])
    ordered = np.sort(x)
    in_order, values, median = run(backend, statistics, x, own, np.full(3, n // 4))
    assert_array_equal(in_order, ordered, strict=True)
    for found, k in zip(values, [0, n // 2, n - 1, own, n // 4], strict=True):
        assert_array_equal(
            found, ordered[np.arange(3), :, k if np.ndim(k) else [k] * 3], strict=True
        )
    assert_allclose(median, np.median(x, axis=-1), rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [8, 400])
def test_midpoint(backend, n):
    def midpoints(x, low, high):
        return B.midpoint(x, 3, 3), B.midpoint(x, 3, 4), B.midpoint(x, low, high)

    x, low, high = awkward(n, "f8"), np.array([0, n // 2, 2]), np.array([1, n // 2 + 1, 2])
    ordered, member = np.sort(x), np.arange(3)
    own = (ordered[member, :, low] + ordered[member, :, high]) / 2
    expected = ordered[..., 3], ordered[..., 3:5].mean(axis=-1), own
    assert_allclose(run(backend, midpoints, x, low, high), expected, rtol=1e-15)


@pytest.mark.parametrize("n", [9, 400])
def test_nan_counts_as_large(backend, n):
    x = normal(2, n)
    x[0, :3], x[1, -2:] = np.nan, -np.nan
    assert_array_equal(run(backend, B.kth_smallest, x, n - 4), np.sort(x)[:, n - 4])


@pytest.mark.parametrize("n", [8, 400])
def test_median_of_the_valid_rows(backend, n):
    x, valid = normal(4, 2, n), np.arange(n) >= np.array([[0], [1], [2], [n - 1]])
    expected = np.nanmedian(np.where(valid[:, None], x, np.nan), axis=-1)
    assert_allclose(run(backend, B.median, x, valid), expected, rtol=1e-14)


@pytest.mark.parametrize(("n", "count"), [(12, 1), (12, 5), (12, 20), (600, 3), (600, 40)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_smallest_gives_ties_to_the_first(backend, n, count, dtype):
    x = np.abs(normal(3, n))
    x[1], x[2, 2:] = x[1].round(), np.inf
    x = x.astype(dtype)
    assert_array_equal(run(backend, B.smallest, x, count), x.argsort(stable=True)[:, :count])


@pytest.mark.parametrize("axis", [1, 2, -1])
@pytest.mark.parametrize(("n_members", "n_sets"), [(3, 3), (3, 1), (1, 3)])
def test_gather(backend, axis, n_members, n_sets):
    x = normal(n_members, 4, 5, 6)
    positions = np.random.default_rng(0).integers(4, size=(n_sets, 7))
    expected = [x[[i % n_members]].take(positions[i % n_sets], axis)[0] for i in range(3)]
    assert_array_equal(run(backend, B.gather, x, positions, axis), expected)


@pytest.mark.parametrize(
    ("members", "candidates", "size", "n"),
    [(1, 1, 1, 5), (3, 4, 5, 30), (4, 90, 6, 300), (2, 1, 3, 9000), (1, 3, 4, 20_001)],
)
def test_weighted_moments_and_quadratic_forms(backend, members, candidates, size, n):
    def every_way(columns, weights, matrices):
        products = B.pair_products(columns)
        return (
            B.weighted_moments(columns, weights),
            B.weighted_moments(columns, weights, products),
            B.quadratic_forms(matrices, products),
        )

    columns, weights = normal(members, size, n), normal(members, candidates, n) ** 2
    matrices = positive_definite((members, candidates), size)
    direct, from_products, forms = run(backend, every_way, columns, weights, matrices)
    moments = np.einsum("bin,bjn,bkn->bkij", columns, columns, weights)
    assert_allclose(direct, moments, atol=1e-12 * n, strict=True)
    assert_allclose(from_products, moments, atol=1e-12 * n, strict=True)
    assert_allclose(forms, np.einsum("bin,bkij,bjn->bkn", columns, matrices, columns), atol=1e-10)


@pytest.mark.parametrize("subset_size", [0, 1, 5, 20])
@pytest.mark.parametrize(("members", "n_sets"), [(3, 1), (3, 3), (1, 1)])
def test_subset_moments(backend, subset_size, members, n_sets):
    columns = normal(members, 4, 30)
    subsets = np.random.default_rng(0).integers(30, size=(n_sets, 6, subset_size))
    rows = np.array([columns[i].T[subsets[i % n_sets]] for i in range(members)])
    assert_allclose(run(backend, B.subset_moments, columns, subsets), rows.mT @ rows, atol=1e-12)


@pytest.mark.parametrize("shape", [(3,), (4, 5), (50, 3, 40), (3, 5000)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_row_reductions_and_clamp(backend, shape, dtype):
    def all_of_them(x, gappy):
        strided = x[..., ::2]
        clamped = B.clamp(gappy, -0.5), B.clamp(gappy, high=0.5), B.clamp(gappy, -0.5, 0.5)
        return B.row_sum(x), B.row_sum(strided), B.row_dot(x, x + 1), *clamped

    x = normal(*shape).astype(dtype)
    gappy = x.copy()
    gappy.flat[:3] = np.nan, np.inf, -np.inf
    expected = [x.sum(-1), x[..., ::2].sum(-1), (x * (x + 1)).sum(-1)]
    expected += [gappy.clip(*bounds) for bounds in [(-0.5, None), (None, 0.5), (-0.5, 0.5)]]
    for found, right in zip(run(backend, all_of_them, x, gappy), expected, strict=True):
        assert_allclose(found, right, atol=4 * shape[-1] * np.finfo(dtype).eps, strict=True)


@pytest.mark.parametrize("chosen", [[True, True], [True, False], [False, False]])
def test_select(backend, chosen):
    first, second = normal(2, 3, 4), 1 + normal(2, 3, 4)
    expected = np.where(np.reshape(chosen, (2, 1, 1)), first, second)
    assert_array_equal(run(backend, B.select, np.array(chosen), first, second), expected)


@pytest.mark.parametrize("name", ["sum", "max", "min", "any", "all"])
@pytest.mark.parametrize("options", [{}, {"axis": -1}, {"axis": (0, 2), "keepdims": True}])
def test_numpys_namespace_reduces_as_numpy_does(name, options):
    for x in normal(2, 3, 4), normal(2, 3, 4) > 0, normal(70, 3, 40).astype("f4"):
        found = getattr(B.namespace(x), name)(x, **options)
        assert_allclose(found, getattr(np, name)(x, **options), atol=1e-3, strict=True)


def test_arrays_made_to_match(backend):
    def made(like):
        floats = B.constant([1, 2], like), B.eye(2, like), B.full((2,), 3, like), B.copy(like)
        return floats, B.full((2,), True, like), B.indices([1, 0], like), B.arange(2, like)

    floats, flags, indices, steps = run(backend, made, np.zeros(2, "f4"))
    for found, expected in zip(floats, [[1, 2], np.eye(2), [3, 3], [0, 0]], strict=True):
        assert_array_equal(found, np.array(expected, "f4"), strict=True)
    assert_array_equal(flags, [True, True], strict=True)
    assert indices.dtype.kind == steps.dtype.kind == "i"
    assert (indices.tolist(), steps.tolist()) == ([1, 0], [0, 1])


class Walk(NamedTuple):
    steps: object
    place: object


@pytest.mark.parametrize(
    "needed", [[1, 1, 1, 1], [3, 1, 9, 5], [0, 2, 0, 5], [0, 0, 0, 0], [9] * 4]
)
def test_each_member_of_a_loop_stops_in_its_own_time(backend, needed):
    def step(state, needed, stride):
        return Walk(state.steps + 1, state.place + stride), state.steps + 1 >= needed

    def loop(goal, stride):
        done = goal == 0 if 0 in needed else None
        return B.iterate(step, Walk(0 * goal, 0 * stride), goal, stride, max_iter=5, done=done)

    stride, taken = normal(4, 2), np.minimum(needed, 5)
    end, n_iter, finished = run(backend, loop, np.array(needed, float), stride)
    assert_array_equal([end.steps, n_iter], [taken, taken])
    assert_allclose(end.place, taken[:, None] * stride)
    assert_array_equal(finished, np.less_equal(needed, 5))


@pytest.mark.parametrize("needed", [[True, False, True], [True] * 3, [False] * 3])
@pytest.mark.parametrize("n_states", [1, 3])
def test_when(backend, needed, n_states):
    state, extra = normal(n_states, 2), 1 + normal(3, 2)
    found = run(backend, B.when, np.array(needed), lambda x, y: x + y, state, extra)
    assert_allclose(np.broadcast_to(found, (3, 2)), state + np.c_[needed] * extra)


@pytest.mark.parametrize("times", [0, 1, 4])
def test_repeat(backend, times):
    def loop(x):
        return B.repeat(lambda state: Walk(state.steps + 1, 2 * state.place), Walk(x, x), times)

    x = normal(3)
    assert_allclose(run(backend, loop, x), [x + times, x * 2**times])


MEBIBYTE = 2**20


@pytest.fixture(params=[1, 3], ids=["1 thread", "3 threads"])
def small_budget(request):
    with rx.configure(memory_budget=12 * MEBIBYTE, n_threads=request.param):
        yield


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_tiles_keep_to_the_budget_and_join_up(backend, axis):
    lengths = []

    def function(tile):
        lengths.append(tile["x"].shape[axis])
        return Walk(2 * tile["x"], tile["x"] > 0)

    def tiled(x):
        return B.map_tiles(function, {"x": x}, axis=axis, bytes_each=MEBIBYTE)

    x = normal(13, 17, 29)
    assert_array_equal(run(backend, tiled, x), [2 * x, x > 0])
    assert max(lengths) <= 12


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize("n_sets", [1, 7])
@pytest.mark.parametrize("bytes_each", [8, MEBIBYTE // 8, 2 * MEBIBYTE])
def test_tiles_of_members_and_candidates(backend, n_sets, bytes_each):
    def tiled(members, candidates):
        return B.map_candidates(lambda m, c: c @ m, members, candidates, bytes_each=bytes_each)

    members, candidates = normal(7, 3, 4), normal(n_sets, 11, 3)
    assert_allclose(run(backend, tiled, members, candidates), candidates @ members, atol=1e-13)


def shifted(members, shared, *, factor):
    return Walk(factor * members + shared, None)


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize("count", [1, 13, 29])
def test_tiles_of_a_stack(backend, count):
    members, shared = normal(count, 3), normal(3)
    arrays = backend.array(members), backend.array(shared)
    found = B.map_members(shifted, *arrays, bytes_each=MEBIBYTE, factor=2)
    assert found.place is None and backend.owns(found.steps)
    assert_allclose(host(found.steps), 2 * members + shared, atol=1e-14, strict=True)


def test_an_error_in_a_tile_arrives_and_leaves_blas_as_it_was():
    def fail(tile, _):
        threads.add(threading.current_thread())
        raise ZeroDivisionError

    threads = set()
    with threadpoolctl.threadpool_limits(2, "blas"), rx.configure(n_threads=2):
        before = threadpoolctl.threadpool_info()
        with pytest.raises(ZeroDivisionError):
            B.map_members(fail, normal(40, 2), None, bytes_each=20 * MEBIBYTE)
        assert threadpoolctl.threadpool_info() == before
    assert threads - {threading.current_thread()}
