"""JAX's meshes, derivatives and accelerators, as far as a CPU can show them."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from robust_xp._backend import kth_smallest, median
from robust_xp._backend.memory import device_budget
from robust_xp._core import continuous
from robust_xp._core.standardize import Sample, standardize
from robust_xp._data import regression_data
from tests.helpers import backends
from tests.helpers.catalogue import BY_NAME, contaminated

slow = pytest.mark.slow
MAIN = ["mm", "lts", "s_scatter", "mm_scatter", "mcd", "stahel_donoho", "covariance"]


def run_python(*arguments, **environment):
    """A new process, in which XLA does not optimise: that takes longer than these tiny fits."""
    pytest.importorskip("jax")
    flags = {"XLA_FLAGS": "--xla_backend_optimization_level=0", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-W", "error", *arguments],
        cwd=Path(__file__).parents[2],
        env={**os.environ, **flags, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize(
    "cases",
    [
        "plain:student in_shard_map:student",
        pytest.param(
            "automatic:student two_axes:student rows:student under_jit:student", marks=slow
        ),
        pytest.param("plain:mm inference:mm traces:", marks=slow),
    ],
)
def test_sharded_stacks_fit_and_stay_sharded(cases):
    assert run_python("-m", "tests.helpers.sharded_fits", *cases.split()) == cases.split()


@slow
def test_the_persistent_cache_serves_a_second_process(tmp_path):
    script = (
        "import jax, numpy, robust_xp;"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event.split('/')[-1]));"
        "robust_xp.configure(compiled=False);"
        "robust_xp.m_scale(jax.numpy.asarray(numpy.sin(numpy.arange(50))))"
    )
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (run_python("-c", script, **cache) for _ in range(2))
    assert "cache_misses" in first
    assert "cache_hits" in second and "cache_misses" not in second


@pytest.mark.parametrize("name", ["m_scale", "m_covariance"])
@pytest.mark.parametrize("compiled", [False, True])
def test_a_gradient_is_refused_by_name(jax, name, compiled):
    def total(x):
        fit = getattr(rx, name)(x)
        return getattr(fit, "location", fit).sum()

    gradient = jax.grad(jax.jit(total) if compiled else total)
    with pytest.raises(TypeError, match=r"no derivative.*stop_gradient"):
        jax.eval_shape(gradient, contaminated((30, 2)))


@pytest.mark.parametrize("stopped", ["data", "fit"])
def test_a_fit_can_be_held_constant(jax, stopped):
    stop, x = jax.lax.stop_gradient, np.sin(np.arange(30.0))

    def total(x):
        return x.sum() / (rx.m_scale(stop(x)) if stopped == "data" else stop(rx.m_scale(x)))

    assert_allclose(jax.jit(jax.grad(total))(x), 1 / rx.m_scale(x))


def test_predictions_have_their_gradient(jax):
    table = contaminated((30, 3))
    fit = BY_NAME["m"].on(table)
    assert_allclose(jax.grad(lambda x: fit.predict(x).sum())(table[:1, :-1])[0], fit.coef)


def test_long_rows_are_selected_as_short_ones_are(jax):
    x = np.random.default_rng(0).normal(size=(30, 100)).round(1)
    x[0, :3] = np.nan, np.inf, -np.inf
    for rows in (x, x[:2]):
        found = jax.jit(lambda x: (kth_smallest(x, 7), median(x)))(rows)
        ordered = np.sort(rows)
        assert_allclose(found, [ordered[:, 7], ordered[:, 49:51].mean(axis=1)], atol=1e-15)


@pytest.mark.parametrize("n_rows", [6, 23, 100])
def test_no_categories_are_missed_before_compiling(n_rows):
    """Ties at random and evenly spread rows, in every number, against `standardize` itself."""
    rng = np.random.default_rng(n_rows)
    X = rng.normal(size=(2, n_rows, n_rows, 2))
    for count in range(1, n_rows):
        X[0, count, rng.permutation(n_rows)[:count], 0] = 0
        X[1, count, np.arange(count) * n_rows // count, 1] = 0
    X = X.reshape(-1, n_rows, 2)
    sample = Sample(X, rng.normal(size=X.shape[:2]), None)
    with np.errstate(all="ignore"):
        has_categories = standardize(sample, True).has_categories
    suspected = continuous._has_many_ties(X, None, span=16)
    assert has_categories.any() and suspected[has_categories].all() and not suspected[:2].any()


def test_only_continuous_data_gets_the_shorter_program(jax):
    def is_continuous(X):
        X = jax.numpy.asarray(X)
        return continuous.is_surely_continuous(regression_data(X, X[..., 0], True, None))

    X = contaminated((3, 40, 2))
    assert is_continuous(X)
    jax.eval_shape(lambda: pytest.fail("it cannot look") if is_continuous(X) else None)
    X[2, ::6, 1] = 0
    assert not is_continuous(X)


def test_the_budget_is_a_share_of_an_accelerators_free_memory(jax, monkeypatch):
    x, budgets = jax.numpy.zeros(1), []
    assert device_budget(x) is None
    stats = {"bytes_limit": 12 * 2**30, "bytes_in_use": 5 * 2**30}
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    jax.eval_shape(lambda x: budgets.append(device_budget(x)), x)
    assert budgets == [2**30]


@slow
@pytest.mark.parametrize("name", MAIN)
def test_lowers_for_cuda_and_tpu(name, monkeypatch):
    """The path that an accelerator takes, in float32. It is lowered, but not compiled or run."""
    with backends.load("jax32"):
        import jax

        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

        def fitted(table):
            fit = BY_NAME[name].on(table)
            return fit.weights, fit.outliers(), getattr(fit, "pvalues", None)

        table = jax.ShapeDtypeStruct((1000, 100, 5), np.float32)
        exported = jax.export.export(jax.jit(fitted), platforms=["cuda", "tpu"])(table)
    program = exported.mlir_module()
    assert exported.out_avals[0].shape == (1000, 100)
    assert "callback" not in program and "lapack" not in program and "xf64" not in program
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
