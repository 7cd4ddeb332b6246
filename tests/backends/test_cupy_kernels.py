"""The CUDA kernels against the array code: on a GPU if there is one, or else in their host build.

The tests named for real threads are also run under the thread sanitizer.
"""

import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp import __main__ as check
from robust_xp import _backend
from robust_xp._backend import order, tree_map
from robust_xp._core.rows import Rows
from robust_xp._native.cuda import KERNELS, checking, launching
from robust_xp._projection.outlyingness import centres_and_spreads
from robust_xp._projection.univariate import ModifiedMad
from tests.helpers import backends, cuda_on_host, cupy_stand_in, traffic
from tests.helpers.backends import host
from tests.helpers.catalogue import contaminated, quietly
from tests.helpers.counting import counting

DTYPES = list(launching.C_TYPES)
MOST_MEGABYTES = dict(zip(traffic.ESTIMATORS, [8, 9, 12, 8, 12], strict=True))


@pytest.fixture
def cupy():
    return backends.cupy_or_stand_in()


@pytest.fixture
def stand_in(cupy):
    if cupy.ndarray is not cupy_stand_in.ndarray:
        pytest.skip("only the stand-in counts what is launched")
    return cupy


@pytest.fixture
def edit_source(cupy, monkeypatch):
    """Replace some of the CUDA source, as if no kernel had been compiled or checked yet."""

    def edit(old, new):
        code = launching.source()
        assert old in code
        monkeypatch.setattr(launching, "source", lambda: code.replace(old, new))
        monkeypatch.setattr(checking, "_one_warning", threading.Lock())
        for kernel in KERNELS:
            monkeypatch.setattr(kernel, "_faults", {})
        launching.compiled_module.cache_clear()

    yield edit
    launching.compiled_module.cache_clear()


def launched(tally):
    return {name.split()[1] for name in tally.by_operation if name.startswith("kernel ")}


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
def test_with_real_threads_a_kernel_matches_the_array_code(kernel, dtype, cupy):
    with cuda_on_host.real_threads():
        assert kernel.check(dtype) is None


@pytest.mark.skipif(not cuda_on_host.IS_SANITIZED, reason="needs the thread sanitizer")
def test_with_real_threads_a_missing_barrier_is_seen():
    program = """
import numpy as np
from robust_xp._native.cuda import launching
from tests.helpers import cuda_on_host as host
x, n = np.arange(64.0), np.int32(64)
code = launching.source().replace("__syncthreads();", "", 4)
with host.real_threads():
    library = host.build(code, launching.compiler_options(x.dtype))
    host.launch(library, "sort_rows", 1, 32, 512, (x, n, n, x.copy()))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode and "data race" in done.stderr


def test_the_checks_launch_every_kernel(stand_in):
    with counting(traffic.Traffic()) as tally:
        for kernel in KERNELS:
            kernel.check(DTYPES[0])
    assert launched(tally) == set(cuda_on_host.kernel_names(launching.source()))


@pytest.mark.parametrize("n", [1, 2, 3, 31, 32, 33, 100, launching.MOST_ROWS, 2049])
def test_order_statistics_are_exact(n, cupy):
    rng = np.random.default_rng(n)
    awkward = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1e300, 1e-300]
    x = rng.choice([*awkward, *rng.normal(size=n // 2)], size=(3, n, 4)).mT  # not contiguous
    ranks, on_device = rng.integers(n, size=3), cupy.asarray(x.mT).mT
    assert_array_equal(host(order.sort(on_device)), np.sort(x))
    places = order.ascending_places(on_device, n + 1, True)
    assert_array_equal(host(places), np.argsort(x, stable=True))
    found = order.kth_smallest(on_device, cupy.asarray(ranks))
    assert_array_equal(host(found), np.sort(x)[np.arange(3), :, ranks])


@pytest.mark.parametrize("n", [1, 2, 5, 8, 41])
def test_one_sort_gives_the_mad_at_any_rank(n, cupy):
    rng = np.random.default_rng(n)
    columns = rng.integers(-3, 4, size=(200, 2, n)).astype(float)  # exact, and with many ties
    valid = (rng.random((200, n)) < 0.7) | (np.arange(n) == 0)
    n_used = valid.sum(axis=-1)
    low = rng.integers(n_used)
    statistic = ModifiedMad(low, np.minimum(low + 1, n_used - 1), np.ones(200))
    case = columns, Rows(valid, None, n_used), statistic, columns.mT[:, :3].copy()
    found = centres_and_spreads.kernel(*tree_map(cupy.asarray, case))
    assert_array_equal(tree_map(host, found), centres_and_spreads(*case))


def test_what_a_kernel_cannot_read_is_left_to_the_array_code(stand_in):
    matrices = np.tile(np.diag([2.0, 4.0]), (3, 1, 1))
    with counting(traffic.Traffic()) as tally:
        mixed = _backend.solve(*map(stand_in.asarray, (matrices, np.ones((3, 2), np.float32))))
        whole = _backend.sort(stand_in.asarray(np.array([[2, 1]])))
        empty = _backend.sort(stand_in.asarray(np.ones((0, 5))))
    assert not launched(tally) and empty.shape == (0, 5)
    assert_array_equal(host(mixed), [[0.5, 0.25]] * 3)
    assert_array_equal(host(whole), [[1, 2]])


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("rows", ["plain", "omitted", "weighted"])
@pytest.mark.parametrize("name", [*traffic.ESTIMATORS, "lts_regression", "tau_regression"])
def test_fits_are_those_of_the_array_code(name, rows, dtype, stand_in):
    table, options = contaminated((8, 60, 4), seed=2).astype(dtype), {}
    if rows == "omitted":
        table[::2, 5::7, 0], options = np.nan, {"nan_policy": "omit"}
    elif rows == "weighted":
        options = {"freq_weights": 1 + np.arange(60) % 3}
    table = stand_in.asarray(table)
    data = (table[..., :-1], table[..., -1]) if name.endswith("regression") else (table,)

    def estimates(compiled):
        with rx.config_context(compiled=compiled), counting(traffic.Traffic()) as tally:
            fit = quietly(getattr(rx, name), *data, **options)
        assert bool(launched(tally)) == compiled
        return host(fit.params if len(data) == 2 else fit.covariance)

    tolerance = 1e-6 if dtype == np.float64 else 2e-3
    assert_allclose(estimates(True), estimates(False), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("name", traffic.ESTIMATORS)
def test_hard_members_get_the_statuses_of_the_array_code(name, dtype, cupy):
    X = np.random.default_rng(0).normal(size=(6, 2000, 3))
    X[0, 600:, 2] = X[0, 600:, 0] - X[0, 600:, 1]  # an exact fit
    X[1], X[2, :700, 2] = np.round(3 * X[1]), 1e9 * X[2, :700, 2]
    X[3, :, 0], X[4, 10:] = X[3, :, 0] > 0.5, np.nan
    X[5, 3:] = np.nan
    X = X.astype(dtype)

    def fit(X):
        data = (X[..., :-1], X[..., -1]) if name.endswith("regression") else (X,)
        return quietly(getattr(rx, name), *data, nan_policy="omit")

    found = fit(cupy.asarray(X))
    with rx.config_context(compiled=False):
        expected = fit(X)
    assert len(set(expected.status)) > 2
    assert_array_equal(host(found.status), expected.status)
    assert_array_equal(host(found.weights)[[0, 2]] > 0.01, expected.weights[[0, 2]] > 0.01)


@pytest.mark.parametrize(
    "old, new, reason",
    [
        ("return a + b;", "return a + ;", "does not compile (CompileException"),
        ("square += residual * residual;", "square += residual;", "disagrees with the array code"),
    ],
)
def test_a_faulty_kernel_gives_one_warning_and_the_right_fit(
    old, new, reason, cupy, edit_source, capsys
):
    table = contaminated((3, 40, 3), seed=5)
    edit_source(old, new)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = [rx.s_covariance(cupy.asarray(table)) for _ in range(2)]
    assert [x.category for x in caught] == [RuntimeWarning] and caught[0].filename == __file__
    assert reason in str(caught[0].message)
    assert_allclose(host(fits[0].covariance), rx.s_covariance(table).covariance, rtol=1e-6)
    assert check.main(["--libraries", "cupy", "--members", "2", "--estimators", "mcd"]) == 1
    assert f"NOT USED: it {reason}" in capsys.readouterr().out


def test_the_check_times_every_kernel(cupy, capsys):
    assert check.main(["--libraries", "cupy", "--members", "2", "--estimators", "mcd"]) == 0
    lines = capsys.readouterr().out.splitlines()
    timed = [line.split()[0] for line in lines if line.count(" ms") == 2]
    assert timed == [kernel.name for kernel in KERNELS] * cupy.cuda.runtime.getDeviceCount()


def test_the_model_costs_calls_as_cupy_does_them(stand_in):
    x = stand_in.asarray(np.ones((2, 4, 4)))  # 256 bytes
    with counting(traffic.Traffic()) as tally:
        stand_in.sort(x), x + x[:1], x @ x.mT, stand_in.reshape(x, (8, 4)), _backend.sort(x)
    expected = {"sort": 32 * 440, "add": 640, "matmul": 1280, "kernel sort_rows": 512}
    assert +tally.by_operation == expected


@pytest.mark.parametrize("name, limit", MOST_MEGABYTES.items())
def test_modelled_traffic_is_within_its_limit(name, limit, stand_in):
    members = 100  # enough that some member is slow to converge, as in any large stack
    assert traffic.traffic_of(name, members).by_operation.total() <= limit * 1e6 * members
