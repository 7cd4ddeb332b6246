"""CuPy's devices, waits and memory, on the stand-in of `cupy_stand_in`.

The arrays are on device 1 while device 0 is current, so any launch on the wrong one raises.
"""

import functools
import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from robust_xp import __main__ as check
from robust_xp import _backend
from robust_xp._backend import decompositions
from robust_xp._backend.memory import device_budget
from tests.helpers import backends, cupy_stand_in
from tests.helpers.backends import host
from tests.helpers.catalogue import ESTIMATORS, contaminated, every, quietly
from tests.helpers.counting import Tally, counting

TABLE = contaminated((3, 40, 3), seed=5)


@pytest.fixture
def cupy():
    module = backends.cupy_or_stand_in()
    if module.ndarray is not cupy_stand_in.ndarray:
        pytest.skip("only the stand-in counts waits and refuses the wrong device")
    return module


@pytest.fixture
def array(cupy):
    with backends.load("cupy") as backend:
        yield backend.array
    assert cupy.cuda.Device().id == 0


def test_the_stand_in_refuses_what_cupy_would(cupy, array):
    x = cupy.asarray(np.eye(2))
    for refused in [
        lambda: x + np.ones(2),
        lambda: np.asarray(x),
        lambda: cupy.sort(x, stable=True),
        lambda: cupy.count_nonzero(x, keepdims=True),
        lambda: cupy.add(x, x, where=True),
    ]:
        with pytest.raises(TypeError):
            refused()
    assert not hasattr(x, "__array_namespace__") and not hasattr(cupy, "matrix")
    with pytest.raises(ValueError, match="runs on device 0, but its array is on 1"):
        _backend.row_sum(array(TABLE))


def test_sign_and_clip_do_not_wait(cupy):
    import array_api_compat.cupy as compat

    x = cupy.asarray(np.array([-2.0, 0.0, np.nan, 3.0]))
    with counting() as wrappers:
        expected = compat.sign(x), compat.clip(x, -1, 1)
    with counting() as ours:
        found = _backend.namespace(x).sign(x), _backend.namespace(x).clip(x, -1, 1)
    assert wrappers.synchronisations and not ours.synchronisations
    assert_array_equal([*map(host, found)], [*map(host, expected)])


def test_a_failed_cholesky_factor_is_not_believed(cupy):
    matrices = np.array([[[4, 1], [1, 3]], [[1, 2], [2, 1]], [[1, 0], [0, -1]], [[0, 0], [0, 1.0]]])
    found = host(_backend.inverse_cholesky(cupy.asarray(matrices)))
    assert_allclose(found[0], np.linalg.inv(np.linalg.cholesky(matrices[0])))
    assert np.isnan(found[1:]).any(axis=(1, 2)).all()


@every()
def test_loops_wait_only_to_check_convergence(estimator, array):
    table = TABLE.copy()
    table[0, :, 1], table[1, 0, -1], table[2, 3:, -1] = np.arange(40) % 3, 1e30, table[2, 3:, 0]
    table = array(table)
    with counting() as tally:
        quietly(estimator.on, table)
    stacks = {each.stack for each in tally.synchronisations}
    inside = [x for x in stacks if x[0][0] != "loops.py" and "loops.py" in dict(x)]
    assert len(stacks) > 1 or estimator.name in ("repeated_median", "theil_sen")
    assert inside == []


def without_arguments(result):
    """Each public property of a result, and each method that needs no argument."""
    for name in dir(result):
        member = inspect.getattr_static(result, name)
        if inspect.isfunction(member) and (name == "__repr__" or not name.startswith("_")):
            parameters = [*inspect.signature(member).parameters.values()][1:]
            if all(x.default is not x.empty or x.kind is x.VAR_KEYWORD for x in parameters):
                yield name, lambda x, name=name: getattr(x, name)()
        elif not name.startswith("_"):
            yield name, lambda x, name=name: getattr(x, name)


def assert_same_on_device(found, expected, name=""):
    if isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same_on_device(*pair, name)
    elif isinstance(found, cupy_stand_in.ndarray):
        assert found.device.id == 1, name
        if name != "n_iter":
            assert_allclose(host(found), expected, rtol=1e-3, atol=1e-4, err_msg=name)
    elif hasattr(expected, "__dataclass_fields__") and not name:
        for name, read in without_arguments(expected):
            try:
                wanted = quietly(read, expected)
            except (ValueError, TypeError, NotImplementedError):
                continue  # this kind of result does not offer it
            assert_same_on_device(quietly(read, found), wanted, name)


@every()
def test_all_that_a_fit_offers_stays_on_its_device(estimator, array):
    with rx.configure(compiled=False):
        expected = estimator.on(TABLE[0])
    fit = estimator.on(array(TABLE[0]))
    assert_same_on_device(fit, expected)
    if estimator.is_regression:
        rows = TABLE[1, :, :-1]
        assert_same_on_device(fit.predict(rows), expected.predict(rows))
    else:
        assert_same_on_device(fit.mahalanobis(array(TABLE[1])), expected.mahalanobis(TABLE[1]))


CALLS = {
    "anova": lambda X, y: rx.anova(rx.mm_regression(X, y)),
    "forward_search": lambda X, y: rx.forward_search(X, y),
    "multivariate_regression": lambda X, y: rx.multivariate_regression(y, X),
    "select": lambda X, y: rx.select(rx.mm_regression(X, y)),
    "sensitivity": lambda X, y: rx.bias.sensitivity_curve(rx.m_covariance, X, X0=X[:2]),
    "smdm_regression": lambda X, y: rx.smdm_regression(X, y),
    "weights": lambda X, y: rx.mm_regression(
        X, y, var_weights=1 + X[:, 1] ** 2, freq_weights=1 + np.arange(40) % 3
    ),
    "weighted scatter": lambda X, y: rx.mcd(X, freq_weights=1 + np.arange(40) % 3),
    "clusters": lambda X, y: rx.mm_regression(X, y).cov_params(groups=np.arange(40) // 2),
    "autoregression": lambda X, y: rx.autoregression(y, 1),
    "bootstrap": lambda X, y: rx.bootstrap(rx.mm_regression(X, y), n_resamples=50),
    "by_group": lambda X, y: rx.by_group(rx.m_regression, X, y, groups=np.arange(40) % 2),
    "compare": lambda X, y: rx.compare(rx.mm_regression(X[:, :1], y), rx.mm_regression(X, y)),
    "correlation": lambda X, y: rx.correlation(X),
    "passing_bablok_regression": lambda X, y: rx.passing_bablok_regression(X[:, :1], y),
    "hausman": lambda X, y: rx.hausman(rx.mm_regression(X, y)),
    "m_scale": lambda X, y: rx.m_scale(y),
    "monitor": lambda X, y: rx.monitor(rx.s_regression, X, y, breakdown=[0.5, 0.3]),
    "mrcd": lambda X, y: rx.mrcd(X),
    "ogk": lambda X, y: rx.ogk(X),
    "orthogonal_regression": lambda X, y: rx.orthogonal_regression(X, y),
    "outlyingness": lambda X, y: rx.outlyingness(X),
    "pca": lambda X, y: rx.pca(X, 1),
    "predict_interval": lambda X, y: rx.mm_regression(X, y).predict_interval(X),
    "qn": lambda X, y: rx.qn(y),
    "reweight": lambda X, y: rx.reweight(rx.s_covariance(X)),
    "rolling": lambda X, y: rx.rolling(rx.m_regression, X, y, window=36),
    "sn": lambda X, y: rx.sn(y),
    "tau_scale": lambda X, y: rx.tau_scale(y),
    "theil_sen_regression": lambda X, y: rx.theil_sen_regression(X[:, :1], y),
    "a loss": lambda X, y: rx.losses.Biweight().psi(y, np.full(40, 3.0)),
    "least squares": lambda X, y: rx.simulate.least_squares(X, y),
    "mean and covariance": lambda X, y: rx.simulate.mean_covariance(X),
}


@pytest.mark.parametrize("name", CALLS)
def test_other_functions_stay_on_their_device(name, array):
    X, y = TABLE[0, :, :-1], TABLE[0, :, -1]
    assert_same_on_device(quietly(CALLS[name], array(X), array(y)), quietly(CALLS[name], X, y))


def test_no_public_function_is_left_out():
    on_host = {"configure", "formula", "loss_properties", "n_subsamples_needed", "tuning_constant"}
    on_host |= {"along_dim", "config_context", "differentiable"}  # CuPy has no gradients
    functions = {name for name in rx.__all__ if inspect.isfunction(getattr(rx, name))}
    assert functions - on_host - {x.function for x in ESTIMATORS} <= set(CALLS)


def test_a_study_runs_on_the_device_that_it_names(cupy):
    def scenario(rng, size):
        return rx.simulate.Sample(rng.normal(size=(size, 30, 2)))

    def corner(fit, sample):
        return fit.covariance[:, 0, 0] + sample.X[:, 0, 0]

    run = functools.partial(
        rx.simulate.run, {"normal": scenario}, {"m": rx.m_covariance}, measures={"corner": corner}
    )
    found = run(n_replications=4, xp=cupy, device=cupy.cuda.Device(1)).to_frame()
    expected = run(n_replications=4).to_frame()
    assert_allclose(found["value"], expected["value"])


def test_the_check_finds_both_devices(cupy, capsys):
    assert check.main(["--libraries", "cupy", "--members", "4"]) == 0
    assert capsys.readouterr().out.count("cupy cuda:1 (stand-in)") == len(check.ESTIMATORS)


class Factorisations(Tally):
    """The calls that CuPy would carry out for one member after another."""

    n_looped = 0

    def count(self, name, result, arrays):
        self.n_looped += name == "qr" or (name == "svd" and max(arrays[0].shape[-2:]) > 32)
        return super().count(name, result, arrays)


@pytest.mark.parametrize("shape", [(5, 60, 4), (13, 12, 40), (35, 50, 34)])
def test_pca_has_no_hidden_loop_over_members(shape, array):
    X = np.random.default_rng(0).normal(size=shape) * np.r_[9, 5, np.ones(shape[-1] - 2)]
    with counting(Factorisations()) as tally:
        fit = quietly(rx.pca, array(X), 2)
    assert tally.n_looped == 0
    assert_same_on_device(fit, quietly(rx.pca, X, 2))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(3, 40), (40, 3), (33, 33), (34, 50), (50, 34)])
def test_stacked_decompositions_agree_with_lapack(shape, dtype, cupy):
    matrices = np.random.default_rng(0).normal(size=(36, *shape)).astype(dtype)
    matrices[0], matrices[1], matrices[2] = 0, 1, np.eye(*shape)
    matrices[3] *= np.finfo(dtype).max ** 0.8
    matrices[4, 1:] = matrices[4, :-1] * (np.arange(shape[0] - 1) % 2)[:, None]
    matrices[5] *= np.geomspace(1, 1e-6, shape[0])[:, None]  # rows in ever smaller units
    vectors, values = map(host, decompositions.left_singular(cupy.asarray(matrices)))
    rounding, matrices = 200 * np.finfo(dtype).eps, matrices.astype(float)
    expected = np.linalg.svd(matrices, compute_uv=False)
    unit = np.maximum(expected[:, :1], 1)
    assert_allclose(values / unit, expected / unit, atol=rounding)
    assert_allclose(values[5], expected[5], rtol=10 * rounding)
    assert_allclose(vectors.mT @ vectors - np.eye(min(shape)), 0, atol=rounding)
    scores = vectors.mT @ (matrices / unit[..., None])
    squares = (expected / unit)[..., None] ** 2 * np.eye(min(shape))
    assert_allclose(scores @ scores.mT, squares, atol=rounding)


def test_the_budget_is_a_share_of_what_is_free(array, monkeypatch):
    x, memory = array(TABLE), cupy_stand_in.MEMORY
    monkeypatch.setattr(memory, "free", [0, 15 * 2**30])
    assert device_budget(x) == 2 * 2**30
    monkeypatch.setattr(memory, "pooled", 2**30)
    assert device_budget(x) == 4 * 2**30
    monkeypatch.setattr(memory, "limit", 2**30)
    assert device_budget(x) == 2**28


def test_free_memory_sizes_the_tiles_unless_a_budget_is_set(array, monkeypatch):
    table = array(np.tile(TABLE, (20, 1, 1)))

    def n_operations(free):
        monkeypatch.setattr(cupy_stand_in.MEMORY, "free", [0, free])
        with counting() as tally:
            rx.mcd(table)
        return tally.n_operations

    roomy = n_operations(2**34)
    assert n_operations(2**24) > 2 * roomy
    with rx.configure(memory_budget=256 * 2**20):
        assert n_operations(2**24) == roomy
