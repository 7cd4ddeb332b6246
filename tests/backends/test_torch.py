"""PyTorch's settings for lower precision, and devices that lack some operations."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp._backend import jacobi, solvers
from robust_xp._backend.arrays import on_device
from robust_xp._backend.memory import device_budget
from tests.helpers.backends import host
from tests.helpers.catalogue import BY_NAME, contaminated, estimate, every

torch = pytest.importorskip("torch")
lean_torch = pytest.importorskip("robust_xp._backend.lean_torch")

TABLE = contaminated((2, 40, 3), seed=5).astype(np.float32)
SWITCHES = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
LOWERINGS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(SWITCHES[0], "allow_tf32", True),
    "one device": lambda: setattr(SWITCHES[0], "fp32_precision", "tf32"),
    "inherited": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def array_code_and_default_precision():
    with rx.config_context(compiled=False):
        yield
    torch.set_float32_matmul_precision("highest")
    for switch in (torch.backends, *SWITCHES):
        switch.fp32_precision = "none"


def precision():
    overall = None
    with contextlib.suppress(RuntimeError):  # the old and new settings disagree
        overall = torch.get_float32_matmul_precision()
    return overall, *(switch.fp32_precision for switch in SWITCHES)


class Tf32(torch.overrides.TorchFunctionMode):
    """Rounds the factors of a product to ten bits when a GPU would."""

    def __torch_function__(self, function, types, args=(), options=None):
        if "matmul" in function.__name__ and SWITCHES[0].fp32_precision == "tf32":
            args = [(x.view(torch.int32) & -(2**13)).view(torch.float32) for x in args]
        return function(*args, **(options or {}))


def results():
    table = torch.asarray(TABLE)
    line, scatter = BY_NAME["mm"].on(table), rx.mcd(table)
    rows = table[..., :-1]
    found = line.params, line.stderr, line.predict(rows), *line.predict_interval(rows)
    return [host(x) for x in (*found, scatter.covariance, scatter.mahalanobis(table))]


def test_autocast_changes_no_result():
    expected, x = results(), torch.asarray(TABLE)
    with torch.autocast("cpu", torch.bfloat16):
        found = results()
        assert (x @ x.mT).dtype == torch.bfloat16
    for pair in zip(found, expected, strict=True):
        assert_array_equal(*pair, strict=True)


@pytest.mark.parametrize("name", LOWERINGS)
def test_tf32_changes_no_result_and_is_restored(name):
    expected, x = results(), torch.asarray(TABLE)
    exact = x @ x.mT
    LOWERINGS[name]()
    before = precision()
    with Tf32():
        assert not torch.equal(x @ x.mT, exact)
        found = results()
    with pytest.raises(ValueError, match="Too few rows"):
        rx.mcd(x[0, :2])
    assert precision() == before
    for pair in zip(found, expected, strict=True):
        assert_array_equal(*pair)
    if name == "inherited":
        torch.backends.fp32_precision = "ieee"
        assert SWITCHES[0].fp32_precision == "ieee"


def test_overlapping_calls_restore_the_precision_when_the_last_ends():
    LOWERINGS["high"]()
    before, x = precision(), torch.zeros(1)
    entered, first_left = threading.Event(), threading.Event()

    def second():
        with on_device(x):
            entered.set()
            assert first_left.wait(60)
            return precision()

    with ThreadPoolExecutor(1) as pool:
        with on_device(x):
            inside = pool.submit(second)
            assert entered.wait(60)
        first_left.set()
        assert inside.result() == ("highest", "ieee", "ieee")
    assert precision() == before


def test_a_precision_set_during_a_call_stands():
    LOWERINGS["high"]()
    with on_device(torch.zeros(1)):
        LOWERINGS["medium"]()
    assert precision()[0] == "medium"


class LikeMps(torch.overrides.TorchFunctionMode):
    """Has no float64 and none of the solvers, but for tensors that were moved to the CPU."""

    moved = None

    def __torch_function__(self, function, types, args=(), options=None):
        name = function.__name__
        is_solver = name.startswith("linalg_") and name != "linalg_diagonal"
        if is_solver and args[0] is not self.moved:
            raise NotImplementedError(f"The operator {name} is not implemented for MPS")
        result = function(*args, **(options or {}))
        if getattr(result, "dtype", None) == torch.float64:
            raise TypeError(f"{name} made float64, which MPS does not support")
        if name == "cpu":
            result = self.moved = result.clone()
        return result


@every(quick={"mm", "mcd", "stahel_donoho", "covariance"})
def test_what_mps_lacks_is_not_needed(estimator, monkeypatch):
    monkeypatch.setattr(solvers, "is_batched", lambda matrices: False)
    with LikeMps():
        fit = estimator.on(torch.asarray(TABLE))
        flags = fit.outliers()
    expected = estimator.on(TABLE)
    assert_allclose(estimate(fit), estimate(expected), rtol=2e-3, atol=2e-3)
    assert_array_equal(host(flags), expected.outliers())


def test_wide_data_needs_nothing_that_mps_lacks(monkeypatch):
    monkeypatch.setattr(solvers, "is_batched", lambda matrices: False)
    table = contaminated((20, 24)).astype(np.float32)
    with LikeMps():
        found = rx.mrcd(torch.asarray(table)), rx.pca(torch.asarray(table), 2)
    for fit, expected in zip(found, (rx.mrcd(table), rx.pca(table, 2)), strict=True):
        assert_array_equal(host(fit.outliers()), expected.outliers())


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_jacobi_agrees_with_lapack(size):
    roots = np.random.default_rng(size).normal(size=(5, size, size))
    roots[1], roots[2], roots[3], roots[4] = 0, np.eye(size), 1, 1e-100 * roots[4]
    matrices = roots @ roots.mT
    with np.errstate(all="ignore"):
        values, vectors = jacobi.eigh(matrices)
    for i, matrix in enumerate(matrices):
        rounding = 1e-12 * np.abs(matrix).max()
        assert_allclose(values[i], np.linalg.eigvalsh(matrix), atol=rounding)
        assert_allclose(matrix @ vectors[i], vectors[i] * values[i], atol=rounding)
        assert_allclose(vectors[i].T @ vectors[i], np.eye(size), atol=1e-12)


@pytest.mark.parametrize("budget, sizes", [(2**40, [2**14, 3616]), (2**32, [7809, 7809, 4382])])
def test_eigh_keeps_to_the_limit_and_the_workspace_of_cuda(budget, sizes, monkeypatch):
    class OnGpu(torch.Tensor):
        device = SimpleNamespace(type="cuda")

    def recording(function):
        return lambda x: seen.append(len(x)) or function(x)

    seen, functions = [], {x: recording(getattr(torch.linalg, x)) for x in ("eigh", "eigvalsh")}
    monkeypatch.setattr(lean_torch, "_linalg", SimpleNamespace(**functions))
    roots = torch.asarray(np.random.default_rng(0).normal(size=(4, 5000, 2, 2)))
    matrices = roots @ roots.mT
    with rx.config_context(memory_budget=budget):
        on_gpu = matrices.as_subclass(OnGpu)
        found = *lean_torch.linalg.eigh(on_gpu), lean_torch.linalg.eigvalsh(on_gpu)
    assert seen == 2 * sizes
    expected = *torch.linalg.eigh(matrices), torch.linalg.eigvalsh(matrices)
    assert all(map(torch.equal, found, expected))


def test_the_budget_counts_what_the_allocator_holds(monkeypatch):
    class OnGpu(torch.Tensor):
        device = SimpleNamespace(type="cuda")

    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (5 * 2**30, 2**36))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 4 * 2**30)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**30)
    assert device_budget(torch.zeros(1).as_subclass(OnGpu)) == 2 * 2**30
    assert device_budget(torch.zeros(1)) is None
