"""The gradients of fits, against finite differences of the plain estimators on NumPy."""

import pickle
import runpy
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_xp as rx
from tests.helpers import backends
from tests.losses.test_own_losses import Cauchy, Welsch

N = 41
_rng = np.random.default_rng(3)
X = _rng.normal(size=(N, 2)) @ [[1.0, 0.5], [0.0, 2.0]] + [3.0, -1.0]
Y = X @ [1.0, -2.0] + _rng.normal(size=N)
X[:3] += 9
Y[3:7] += 12
WEIGHTS = {name: _rng.uniform(0.5, 1.7, N) for name in ("var_weights", "freq_weights")}

REGRESSIONS = {
    "s": rx.s_regression,
    "s over n": partial(rx.s_regression, dof_correction=False, breakdown=0.3, loss="lqq"),
    "mm": rx.mm_regression,
    "mm no intercept": partial(rx.mm_regression, fit_intercept=False, loss="tanh"),
    "mm from lts": partial(rx.mm_regression, initial="lts", loss="hampel", breakdown=0.3),
    "mm welsch": partial(rx.mm_regression, loss=Welsch(), dof_correction=False),
    "m": rx.m_regression,
    "m from s": partial(rx.m_regression, initial="s", loss="biweight"),
    "m from lts": partial(rx.m_regression, initial="lts", loss=Cauchy()),
    "m proposal 2": partial(rx.m_regression, scale="proposal2"),
    "m given": partial(rx.m_regression, initial=[0.1, 1, -2]),
    "m fixed scale": partial(rx.m_regression, initial="lts", scale=1.3),
    "mm given": partial(rx.mm_regression, initial=[0.1, 1, -2]),
    "lts": rx.lts_regression,
    "raw lts": partial(rx.lts_regression, reweight=False, breakdown=0.25),
}
SCATTERS = {
    "s scatter": rx.s_covariance,
    "rocke": partial(rx.s_covariance, loss="rocke", breakdown=0.4),
    "mm scatter": rx.mm_covariance,
    "cauchy": rx.m_covariance,
    "student": partial(rx.m_covariance, kind="student", df=3, consistency=False),
    "tyler": partial(rx.m_covariance, kind="tyler"),
    "mcd": rx.mcd,
    "raw mcd": partial(rx.mcd, reweight=False, n_subsamples=0),
    "covariance": rx.covariance,
}
CASES = REGRESSIONS | SCATTERS | {"m_scale": partial(rx.m_scale, breakdown=0.3)}
FIELDS = [
    "params",
    "scale",
    "residuals",
    "fitted",
    "location",
    "covariance",
    "distances",
    "weights",
    "objective",
]


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(autouse=True)
def _no_notes_on_the_data():
    """Finite differences need no advice. A warning about a gradient is still an error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s)(?!.*gradient)", rx.FitWarning)
        yield


def inputs_of(name, weighted=False):
    data = {"X": X, "y": Y} if name in REGRESSIONS else {"X": X} if name in SCATTERS else {"x": Y}
    kinds = WEIGHTS if name in REGRESSIONS else ["freq_weights"]
    return data | {kind: WEIGHTS[kind] for kind in kinds if weighted}


def outputs(fit):
    """Each array that carries a gradient, and those of the earlier stage."""
    if not hasattr(fit, "status"):
        return {"scale": fit}
    found = {name: getattr(fit, name) for name in FIELDS if hasattr(fit, name)}
    found["new"] = (fit.predict if hasattr(fit, "predict") else fit.mahalanobis)(X[-3:] + 1)
    if fit.initial is not None:
        found |= {f"initial {name}": x for name, x in outputs(fit.initial).items()}
    return found


def directions(inputs):
    rng = np.random.default_rng(0)
    return {name: rng.normal(size=x.shape) for name, x in inputs.items()}


def differences(estimator, inputs, tangents, step=2e-4):
    """By the five-point rule, whose step can be long beside the solvers' tolerance."""
    rule = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    at = {
        i: outputs(estimator(**{k: x + i * step * tangents[k] for k, x in inputs.items()}))
        for i in rule
    }
    return {name: sum(w * at[i][name] for i, w in rule.items()) / step for name in at[1]}


def assert_gradients_match(torch, estimator, inputs):
    """Each output's random combination, along a random direction in the inputs."""
    tangents = directions(inputs)
    expected = differences(estimator, inputs, tangents)
    leaves = {name: torch.tensor(x, requires_grad=True) for name, x in inputs.items()}
    found = outputs(rx.differentiable(estimator)(**leaves))
    for (name, x), mixture in zip(found.items(), directions(expected).values(), strict=True):
        total = (x * torch.tensor(mixture, requires_grad=True)).nansum()  # x may be constant
        gradients = torch.autograd.grad(
            total, list(leaves.values()), retain_graph=True, materialize_grads=True
        )
        along = sum(
            np.sum(g.numpy() * t) for g, t in zip(gradients, tangents.values(), strict=True)
        )
        assert_allclose(along, np.nansum(expected[name] * mixture), 1e-6, 1e-6, err_msg=name)


@pytest.mark.parametrize("weighted", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_gradients_match_finite_differences(torch, name, weighted):
    assert_gradients_match(torch, CASES[name], inputs_of(name, weighted))


@pytest.mark.parametrize("name", ["mm", "m", "lts", "mm scatter", "tyler", "mcd", "m_scale"])
def test_omitted_rows_and_stacks(torch, name):
    inputs = inputs_of(name, weighted=True)
    first = next(iter(inputs))
    inputs[first] = np.stack([inputs[first], inputs[first][::-1] * 2])
    inputs[first][0, 10], inputs[first][1, 20] = np.nan, np.inf
    assert_gradients_match(torch, partial(CASES[name], nan_policy="omit"), inputs)


def test_coefficients_given_as_a_start(torch):
    assert_gradients_match(torch, rx.m_regression, {"X": X, "y": Y, "initial": np.r_[0.1, 1, -2]})


def test_the_shapes_that_are_read_as_columns(torch):
    inputs = {"X": X[:, 1], "y": Y[:, None], "var_weights": WEIGHTS["var_weights"][:, None]}
    fit = rx.differentiable(rx.mm_regression)
    leaves = {name: torch.tensor(x, requires_grad=True) for name, x in inputs.items()}
    plain = {
        name: torch.tensor(x.reshape(N, 1) if name == "X" else x.ravel(), requires_grad=True)
        for name, x in inputs.items()
    }
    for given in (leaves, plain):
        fit(**given).coef.sum().backward()
    for name in inputs:
        assert_allclose(leaves[name].grad.ravel(), plain[name].grad.ravel())


@pytest.mark.parametrize("n", [20, 21])
def test_an_m_estimate_of_location(torch, n):
    def location(y):
        return rx.differentiable(rx.m_regression)(np.zeros((n, 0)), y).params

    assert torch.autograd.gradcheck(
        location, torch.tensor(Y[:n], requires_grad=True), eps=1e-4, fast_mode=True
    )


@pytest.mark.parametrize("name", ["mm", "m", "lts", "mm scatter", "mcd"])
def test_the_numbers_are_those_of_the_plain_fit(torch, name):
    inputs = inputs_of(name)
    leaves = {key: torch.tensor(x, requires_grad=True) for key, x in inputs.items()}
    fit, plain = rx.differentiable(CASES[name])(**leaves), CASES[name](**inputs)
    for field in FIELDS:
        if hasattr(fit, field):
            assert_array_equal(getattr(fit, field).detach(), getattr(plain, field))
    assert str(fit.summary()) == str(plain.summary())
    assert_array_equal(fit.outliers(), plain.outliers())


@pytest.mark.parametrize("name", ["mm", "m", "lts", "mm scatter", "tyler", "mcd"])
def test_a_failed_member_adds_nothing_to_shared_gradients(torch, name):
    def gradient(members):
        shared = torch.ones(2, dtype=torch.float64, requires_grad=True)
        data = [torch.tensor(members) + shared, Y][: 1 + (name in REGRESSIONS)]
        fit = rx.differentiable(CASES[name])(*data)
        new = (fit.predict if name in REGRESSIONS else fit.mahalanobis)(shared**2)
        (new.nansum() + sum(x.nansum() for x in outputs(fit).values())).backward()
        return shared.grad

    missing, collinear = X.copy(), X[:, [0, 0]] * [1, 0]
    missing[5, 0] = np.nan
    failed = [missing, collinear] if name in REGRESSIONS else [missing]
    assert_allclose(gradient(np.stack([X, *failed])), gradient(X[None]), 1e-9, 1e-9)


@pytest.mark.parametrize("name", ["mm", "m", "lts", "mm scatter", "cauchy", "mcd", "m_scale"])
def test_float32_in_awkward_units_and_with_a_wild_row(torch, name):
    inputs = {k: 1e6 * (x + 30) for k, x in inputs_of(name).items()}
    list(inputs.values())[-1][3] = 1e20
    gradients = []
    for dtype in (torch.float32, torch.float64):
        leaves = {k: torch.tensor(x, dtype=dtype, requires_grad=True) for k, x in inputs.items()}
        found = outputs(rx.differentiable(CASES[name])(**leaves))
        total = (found["scale"] if "scale" in found else found["covariance"]).sum()
        gradients.append(torch.autograd.grad(total, list(leaves.values())[-1])[0])
    assert_allclose(*gradients, atol=2e-3 * gradients[1].abs().max().item())


@pytest.mark.parametrize("name", ["mm", "lts", "mm scatter", "mcd"])
def test_second_derivatives(torch, name):
    inputs = inputs_of(name)
    key = list(inputs)[-1]

    def total(x):
        found = outputs(rx.differentiable(CASES[name])(**inputs | {key: x}))
        return found["new"].sum() + found["objective"]

    x, tangent = torch.tensor(inputs[key]), torch.tensor(directions(inputs)[key])
    gradient = partial(torch.autograd.functional.jacobian, total)
    expected = (gradient(x + 1e-5 * tangent) - gradient(x - 1e-5 * tangent)) / 2e-5
    assert_allclose(torch.autograd.functional.vhp(total, x, tangent)[1], expected, 1e-5, 1e-5)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
@pytest.mark.slow
def test_torch_func(torch):
    def slope(y):
        return rx.differentiable(rx.mm_regression)(X, y).coef[0]

    y = torch.tensor(Y)
    expected = torch.autograd.functional.jacobian(slope, y)
    assert_allclose(torch.func.jacrev(slope)(y), expected, atol=1e-12)
    assert_allclose(torch.func.jacfwd(slope)(y), expected, atol=1e-12)
    with torch.autograd.forward_ad.dual_level():
        dual = slope(torch.autograd.forward_ad.make_dual(y, y * y))
        assert_allclose(torch.autograd.forward_ad.unpack_dual(dual).tangent, expected @ (y * y))
    second = torch.autograd.functional.hessian(slope, y)
    assert_allclose(torch.func.hessian(slope)(y), second, atol=1e-12)
    assert_allclose(torch.func.jacrev(torch.func.jacrev(slope))(y), second, atol=1e-12)
    assert_allclose(torch.func.jacfwd(torch.func.jacfwd(slope))(y), second, atol=1e-12)
    leaf = y.clone().requires_grad_()
    torch.compile(slope, backend="eager")(leaf).backward()
    assert_allclose(leaf.grad, expected, atol=1e-12)
    with pytest.raises(RuntimeError, match="Pass a stack"):
        torch.vmap(torch.func.grad(slope))(y[None])


@pytest.mark.parametrize("start_varies", [False, True])
def test_a_given_start_brings_its_own_gradient(torch, start_varies):
    constant = rx.s_regression(X, Y)

    def params(y):
        start = rx.differentiable(rx.s_regression)(X, y) if start_varies else constant
        return rx.differentiable(rx.m_regression)(X, y, initial=start).params

    assert torch.autograd.gradcheck(
        params, torch.tensor(Y, requires_grad=True), eps=1e-5, fast_mode=True
    )


@pytest.mark.parametrize("estimator", [rx.mm_regression, rx.m_regression, rx.lts_regression])
def test_an_exact_fit_follows_its_hyperplane(torch, estimator):
    coef = torch.tensor([1.0, -2.0], dtype=torch.float64, requires_grad=True)
    fit = rx.differentiable(estimator)(
        X, torch.tensor(X) @ coef + torch.tensor(9.0 * (np.arange(N) > 35))
    )
    assert fit.status == rx.Status.EXACT_FIT
    (fit.coef[1] + fit.scale + fit.weights.sum()).backward()
    assert_allclose(coef.grad, [0, 1], atol=1e-9)


def test_an_exact_scatter_and_a_scale_of_zero_are_constant(torch):
    x = torch.tensor(np.c_[X[:, 0], np.where(np.arange(N) > 35, Y, 0)], requires_grad=True)
    fit, scale = rx.differentiable(rx.mm_covariance)(x), rx.differentiable(rx.m_scale)(x[:, 1])
    assert fit.status == rx.Status.EXACT_FIT
    (fit.covariance.sum() + scale).backward()
    assert_array_equal(x.grad, 0)


def test_a_start_that_is_not_unique_gives_nan_and_a_warning(torch):
    y = torch.tensor(np.stack([Y[:40], Y[:40]]), requires_grad=True)
    groups = np.stack([np.arange(40) < 20, np.arange(40) < 19])[..., None]  # even, and odd
    with pytest.warns(rx.FitWarning, match="1 of the fits have a gradient of NaN"):
        fit = rx.differentiable(rx.m_regression)(groups, y)
    fit.coef.sum().backward()
    assert y.grad[0].isnan().any()
    assert y.grad[1].isfinite().all()


def test_refusals_name_their_cause(torch):
    y = torch.tensor(Y, requires_grad=True)
    for estimator in (rx.tau_regression, rx.lad_regression, rx.qn, np.mean):
        with pytest.raises(ValueError, match=f"{estimator.__name__} is not diff.*mm_regression"):
            rx.differentiable(partial(estimator))
    with pytest.raises(ValueError, match="starts from raw LMS"):
        rx.differentiable(rx.mm_regression)(X, y, initial="lms")
    with pytest.raises(ValueError, match="n_steps"):
        rx.differentiable(rx.m_regression)(X, y, n_steps=1)
    fit = rx.differentiable(rx.mm_regression)(X, y)
    with pytest.raises(TypeError, match="stderr has no derivative"):
        (fit.params / fit.stderr).sum().backward()
    (fit.params / fit.stderr.detach()).sum().backward()


def test_the_function_is_like_the_estimator(torch):
    fit = rx.differentiable(partial(rx.mm_regression, X, efficiency=0.9))
    assert fit.__name__ == "mm_regression"
    assert rx.differentiable(fit) is fit
    expected = rx.mm_regression(X, Y, efficiency=0.9).params
    assert_array_equal(pickle.loads(pickle.dumps(fit))(Y).params, expected)
    weights = torch.ones(N, dtype=torch.float64, requires_grad=True)
    assert rx.differentiable(partial(rx.mm_regression, var_weights=weights))(
        X, Y
    ).coef.requires_grad


def test_a_plain_fit_warns_once_and_is_detached(torch):
    x, y = (torch.tensor(a, requires_grad=True) for a in (X, Y))
    calls = [partial(rx.mm_regression, x, y), partial(rx.mcd, X, freq_weights=y * 0 + 1)]
    for call in (*calls, partial(rx.qn, y)):
        with pytest.warns(rx.FitWarning, match="rx.differentiable") as caught:
            result = call()
        assert [w.filename for w in caught] == [__file__]
        assert not getattr(result, "weights", result).requires_grad
        with torch.no_grad():
            call()


def test_methods_are_differentiable_in_new_rows(torch):
    scatter = rx.mcd(torch.tensor(X))
    regression = rx.mm_regression(torch.tensor(X), Y)
    several = rx.multivariate_regression(X, np.c_[Y, Y[::-1]])
    methods = regression.predict, several.predict, scatter.mahalanobis, rx.pca(X, 1).transform
    for method in (*methods, regression.predict_interval):
        assert torch.autograd.gradcheck(method, torch.tensor(X[:3], requires_grad=True))
    rows = torch.stack([scatter.location, scatter.location * np.nan]).requires_grad_()
    for method in methods:
        assert torch.autograd.grad(method(rows).nansum(), rows)[0].isfinite().all()


def jax_total(estimator, inputs):
    """A function of the inputs that involves every output, and its derivative along `tangents`."""
    tangents = directions(inputs)
    slopes = differences(estimator, inputs, tangents)
    mixtures = directions(slopes)

    def total(inputs):
        found = outputs(rx.differentiable(estimator)(**inputs))
        return sum((found[name] * x).sum() for name, x in mixtures.items())

    return total, tangents, sum(np.sum(slopes[name] * x) for name, x in mixtures.items())


def along(gradients, tangents):
    return sum(np.sum(gradients[name] * x) for name, x in tangents.items())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["m_scale", "cauchy"])
def test_jax_grad_and_jvp(name):
    with backends.load("jax", compiled=True):
        jax, inputs = pytest.importorskip("jax"), inputs_of(name, weighted=True)
        total, tangents, expected = jax_total(CASES[name], inputs)
        assert_allclose(along(jax.grad(total)(inputs), tangents), expected, 1e-6)
        assert_allclose(jax.jvp(total, (inputs,), (tangents,))[1], expected, 1e-6)


@pytest.mark.slow
def test_jax_jit_and_vmap_with_a_failed_member(jax):
    def slope(y):
        fit = rx.differentiable(rx.m_regression)(X, y)
        return fit.coef[0], fit.status

    members = np.stack([Y, np.where(np.arange(N) == 9, np.nan, Y)])
    gradients, _ = jax.jit(jax.vmap(jax.grad(slope, has_aux=True)))(members)
    tangents = directions({"y": Y})
    expected = differences(partial(rx.m_regression, X), {"y": Y}, tangents)["params"][1]
    assert_allclose(gradients @ tangents["y"], [expected, 0], 1e-6)


@pytest.mark.slow
def test_jax_second_derivatives_and_refusals():
    with backends.load("jax", compiled=True):
        jax = pytest.importorskip("jax")
        gradient, tangent = jax.grad(rx.differentiable(rx.m_scale)), directions({"y": Y})["y"]
        expected = (gradient(Y + 1e-5 * tangent) - gradient(Y - 1e-5 * tangent)) / 2e-5
        assert_allclose(jax.jvp(gradient, (Y,), (tangent,))[1], expected, atol=1e-7)
        with pytest.raises(TypeError, match="r_squared has no derivative"):
            jax.grad(lambda y: rx.differentiable(rx.mm_regression)(X, y).r_squared)(Y)


@pytest.mark.slow
def test_the_network_example(torch):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "robust_network.py"))
    errors = example["main"](60)
    assert errors["MM"] < min(errors["MM, untrained"], errors["least squares"]) / 3
