import pytest

import robust_xp as rx
from robust_xp import _native
from tests.helpers import backends
from tests.helpers.paths import PATHS

# The tests run with OMP_NUM_THREADS=1, for BLAS's sake, but must cover the library's own threads.
rx.configure(n_threads=2)

pytest.register_assert_rewrite("tests.helpers.r_comparisons")


@pytest.fixture(params=backends.NAMES)
def backend(request):
    with backends.load(request.param) as loaded:
        yield loaded


@pytest.fixture(
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name != PATHS[-1])) for name in PATHS]
)
def path(request):
    """Each way to fit NumPy arrays: the array code, and the stages on each instruction set."""
    name = request.param
    with rx.configure(compiled=False) if name == "array" else _native.using(name):
        yield name


@pytest.fixture
def jax():
    """JAX, with float64 enabled."""
    with backends.load("jax"):
        yield pytest.importorskip("jax")
