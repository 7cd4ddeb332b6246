"""JAX's and PyTorch's arrays on the CPU, which NumPy and the compiled stages compute."""

import dataclasses
import functools
import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp._backend import is_array, public
from robust_xp._backend.calls import routed
from robust_xp._inference import covariance
from robust_xp._workflows.groups import results as group_results
from tests.helpers import backends
from tests.helpers.backends import host
from tests.helpers.catalogue import ESTIMATORS, contaminated, estimate, quietly

TABLE = contaminated((2, 40, 3), seed=3)
X, Y = TABLE[0, :, :2], TABLE[0, :, 2]
GROUPS = np.repeat([0, 1], [8, 32])


@pytest.fixture(params=["torch", "jax"])
def shared(request):
    with backends.load(request.param, compiled=True) as backend:
        yield backend


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@public
def seen(*values, **options):
    """The module of the first value's class, as the body of a public function sees it."""
    return type(values[0]).__module__.partition(".")[0]


def arrays_of(value, path=""):
    """Every array that can be reached from `value`, with its path."""
    if is_array(value):
        yield path, value
    elif isinstance(value, dict):
        for key, part in value.items():
            yield from arrays_of(part, f"{path}.{key}")
    elif isinstance(value, tuple | list):
        yield from arrays_of(dict(enumerate(value)), path)
    elif dataclasses.is_dataclass(value) or type(value).__name__ == "RaggedStack":
        yield from arrays_of(vars(value), path)


def test_every_estimator_gives_numpys_fit(shared):
    for estimator in ESTIMATORS:
        table = TABLE[..., -estimator.most_columns :]
        fit, expected = quietly(estimator.on, shared.array(table)), quietly(estimator.on, table)
        assert all(shared.owns(x) for _, x in arrays_of(fit)), estimator.name
        assert_array_equal(estimate(fit), estimate(expected))


def _methods(X, y):
    fit = rx.mm_regression(X, y)
    tests = fit.test("x0 = 0"), rx.anova(fit), rx.compare(rx.mm_regression(X[:, :1], y), fit)
    return fit, fit.stderr, fit.predict(X), fit.outliers(), fit.summary(), *tests


def _groups(X, y):
    groups = rx.by_group(rx.m_regression, X, y, groups=GROUPS)
    return groups[1], list(groups.items()), groups.fits, groups._batches, groups._parts


CALLS = {
    "methods": _methods,
    "groups": _groups,
    "rolling": lambda X, y: rx.rolling(rx.m_covariance, X, window=30, step=5),
    "monitor": lambda X, y: rx.monitor(rx.mm_regression, X, y, efficiency=[0.8, 0.9]),
    "forward": lambda X, y: (search := rx.forward_search(X, y), search.envelope(0.9)),
    "bootstrap": lambda X, y: rx.bootstrap(rx.s_regression(X, y), n_resamples=200),
    "pca": lambda X, y: (fit := rx.pca(X, 1), fit.cutoffs(), fit.transform(X)),
    "scales": lambda X, y: (rx.qn(y), rx.m_scale(X.T), rx.outlyingness(X)),
}


@pytest.mark.parametrize("name", CALLS)
def test_results_are_placed_as_by_the_array_code(torch, name):
    data = torch.asarray(X), torch.asarray(Y)
    found = dict(arrays_of(quietly(CALLS[name], *data)))
    with rx.config_context(compiled=False):
        expected = dict(arrays_of(quietly(CALLS[name], *data)))
    assert found.keys() == expected.keys()
    for path, x in expected.items():
        assert (type(found[path]), found[path].shape) == (type(x), x.shape), path
        assert found[path].dtype == x.dtype, path


def test_a_ragged_stack_and_its_keys(shared, monkeypatch):
    monkeypatch.setattr(group_results, "_MOST_TIMES_THE_ROWS", 0)
    monkeypatch.setattr(group_results, "_ALWAYS_AFFORDABLE_ROWS", 0)
    table, labels = contaminated((420, 2)), np.repeat([3, 7], [20, 400])
    groups = rx.by_group(rx.m_covariance, shared.array(table), groups=shared.array(labels))
    expected = rx.by_group(rx.m_covariance, table, groups=labels)
    assert type(groups.fits).__name__ == "RaggedStack" and groups.keys == [3, 7]
    assert shared.owns(groups.fits.location) and shared.owns(groups[7].location)
    assert_array_equal(host(groups.fits.location), expected.fits.location)
    assert groups.to_frame().equals(expected.to_frame())
    assert shared.owns(pickle.loads(pickle.dumps(groups))[3].covariance)


def test_dtypes_follow_the_input(shared):
    single = shared.array(X.astype(np.float32))
    counts = shared.array(np.round(100 * X).astype(np.int32))
    default = "float32" if shared.name == "torch" else "float64"
    half = single.bfloat16() if shared.name == "torch" else single.astype("bfloat16")
    for data, dtype in [
        ((single, Y), "float32"),
        ((single, shared.array(Y)), "float64"),
        ((counts, Y.tolist()), default),
        ((half, Y), "float32"),
    ]:
        fit = rx.mm_regression(*data)
        for x in (fit.params, fit.initial.scale, fit.stderr, fit.predict(shared.array(X))):
            assert shared.owns(x) and host(x).dtype == dtype


def test_labels_do_not_choose_the_library(shared):
    groups = rx.by_group(rx.m_regression, X, Y, groups=shared.array(GROUPS))
    assert type(groups[1].params) is np.ndarray


def test_a_frames_labels_survive(shared):
    frame = pytest.importorskip("pandas").DataFrame(X, columns=["a", "b"], index=range(5, 45))
    fit = rx.mm_regression(frame, shared.array(Y))
    assert shared.owns(fit.params) and fit.names == ["intercept", "a", "b"]
    assert fit.outliers().equals(rx.mm_regression(frame, Y).outliers())


def test_inputs_are_neither_changed_nor_kept(torch):
    rows, ys, weights = torch.tensor(X), torch.tensor(TABLE[..., 2]), torch.ones(40).double()
    fits = rx.mm_regression(rows, ys[0]), rx.mcd(rows), rx.s_regression(rows, ys)
    fits += (rx.m_regression(rows, ys[0], freq_weights=weights), rx.pca(rows, 1))
    assert_array_equal(rows, X)
    for path, x in arrays_of(fits):
        assert not any(np.shares_memory(host(x), host(y)) for y in (rows, ys, weights)), path
    assert fits[2]._X.stride(0) == 0  # one X for all responses


def test_arguments_are_viewed_and_not_copied(shared):
    x = shared.array(X)
    address = public(lambda x: x.ctypes.data)(x)
    assert address == (x.data_ptr() if shared.name == "torch" else x.unsafe_buffer_pointer())


def test_a_users_function_gets_the_users_arrays(shared):
    x = shared.array(X)
    assert seen(x) == seen(x, functools.partial(rx.mcd, reweight=False)) == "numpy"
    assert seen(x, scatter=lambda X: X) != "numpy"
    assert seen(x, functools.partial(rx.mcd, freq_weights=x[:, 0])) != "numpy"
    with rx.config_context(compiled=False):
        assert seen(x) != "numpy"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from PyTorch's forward mode
def test_what_pytorch_differentiates_stays_in_pytorch(torch):
    x, method = torch.tensor(X, requires_grad=True), routed(inspect.unwrap(seen))  # not detaching
    assert method(x) == method(x.detach(), x) == "torch"
    with pytest.warns(rx.FitWarning, match="gives no gradient"):
        assert seen(x) == "numpy"
    with torch.no_grad():
        assert seen(x) == "numpy"
    with torch.autograd.forward_ad.dual_level():
        assert method(torch.autograd.forward_ad.make_dual(x.detach(), x.detach())) == "torch"
    assert seen(torch.zeros(3, device="meta")) == "torch"


def test_what_jax_traces_stays_in_jax():
    with backends.load("jax", compiled=True) as backend:
        jax, x, libraries = pytest.importorskip("jax"), backend.array(X), []
        jax.eval_shape(lambda traced: libraries.extend([seen(traced), seen(x)]), x)
    assert len(libraries) == 2 and "numpy" not in libraries


def test_jax_compiles_nothing_for_a_new_shape(caplog):
    with backends.load("jax32", compiled=True):
        jax = pytest.importorskip("jax")
        rx.qn(jax.device_put(Y))
        with jax.log_compiles():
            fit = rx.mm_regression(jax.device_put(X[:37]), jax.device_put(Y[:37]))
            assert "intercept" in str(fit.summary())
        assert "Compiling" not in caplog.text
        assert not fit.params.committed
        assert rx.qn(jax.device_put(Y, jax.devices("cpu")[0])).committed
        assert_allclose(jax.jit(lambda fit: fit.coef)(fit), fit.coef)


def drawn(rng):
    return rx.outlyingness(X, n_directions=5, rng=rng)


def test_a_jax_key_is_a_seed(jax):
    for key in (jax.random.key(5), jax.random.PRNGKey(5)):
        assert_array_equal(drawn(key), drawn(5), strict=True)
    first, second = jax.random.split(jax.random.key(5))
    assert not np.array_equal(drawn(first), drawn(second))
    with pytest.raises(TypeError, match="made outside"):
        jax.eval_shape(drawn, first)
    with pytest.raises(TypeError, match="one JAX key"):
        drawn(jax.random.split(first))


def test_a_torch_generator_is_a_seed_and_advances(torch):
    generator = torch.Generator().manual_seed(1)
    first, second = drawn(generator), drawn(generator)
    assert_array_equal(drawn(generator.manual_seed(1)), first)
    assert not np.array_equal(first, second)


def test_torch_vmap_says_to_pass_a_stack(torch):
    with pytest.raises(RuntimeError, match="Pass a stack"):
        torch.vmap(lambda x: rx.mcd(x).location)(torch.asarray(TABLE))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torch_compile_does_not_trace_a_fit(torch):
    operations = []

    def record(graph, _):
        operations.extend(x.name for x in graph.graph.nodes if x.op.startswith("call"))
        return graph

    @torch.compile(backend=record)
    def model(X, y):
        return rx.mm_regression(X.sin(), y).params + y[0]

    expected = rx.mm_regression(np.sin(X), Y).params + Y[0]
    assert_allclose(model(torch.asarray(X), torch.asarray(Y)), expected)
    assert operations == ["sin", "getitem", "add"]
    with pytest.warns(rx.FitWarning) as caught:
        rx.mm_regression(X, X[:, 0])
    assert caught[0].filename == __file__


def test_a_refit_follows_its_new_data(shared):
    fit = rx.mm_regression(shared.array(X.astype(np.float32)), Y)
    assert_array_equal(fit.refit(X, Y).params, rx.mm_regression(X, Y).params, strict=True)
    assert shared.owns(fit.refit(shared.array(X), Y).params)


def test_a_fit_keeps_what_it_computed_and_shares_it_with_no_result(torch, monkeypatch):
    fit = rx.mm_regression(torch.asarray(X), Y)
    expected = fit.stderr.clone()
    fit.stderr.zero_()
    monkeypatch.setattr(covariance, "factored_covariance", None)
    assert torch.equal(fit.stderr, expected)


def test_a_small_summary_on_an_accelerator_compiles_nothing(monkeypatch, caplog):
    with backends.load("jax", compiled=True) as backend:
        jax = pytest.importorskip("jax")
        fit = rx.mm_regression(backend.array(X), Y)
        monkeypatch.setattr("robust_xp._backend.shared_jax._is_on_cpu", lambda x: False)
        assert seen(fit.params) != "numpy"
        with jax.log_compiles():
            assert str(fit.summary()) == str(rx.mm_regression(X, Y).summary())
    assert "Compiling" not in caplog.text
