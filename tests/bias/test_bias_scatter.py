"""The bias of scatter estimators, against direct integration, samples and the printed tables."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import robust_xp as rx

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "maronna_yohai_bias.py"))
WEIGHTS = {
    "hard": lambda u: 1.0 * (u <= 1),
    "soft": lambda u: np.maximum(1 - u**2, 0),
    "rational": lambda u: 1 / (1 + u**2),
    "huber": lambda u: np.minimum(1, 1 / u**2),
}


def appendix_b(epsilon, k, dim, weight, c):
    """The condition number from the outlyingness in Theorem 4, summed over a fine polar grid."""
    b1, b2 = stats.halfnorm.ppf(np.array([1 - 2 * epsilon, 1]) / (2 - 2 * epsilon))

    def outlyingness(along, across):
        def ratio(t):
            return (t * along + np.sqrt(1 - t**2) * across) / np.clip(k * t, b1, b2)

        length = np.hypot(along, across)
        r = length / b1 if k <= b1 else np.maximum(ratio(along / length), ratio(b1 / k))
        return r * stats.norm.ppf(0.75)

    angle = (np.arange(600) + 0.5) * np.pi / 1200
    radius = (np.arange(1500)[:, None] + 0.5) * (np.sqrt(dim) + 7) / 1500
    mass = stats.chi.pdf(radius, dim) * np.sin(angle) ** (dim - 2)
    along, across = radius * np.cos(angle), radius * np.sin(angle)
    weighted = WEIGHTS[weight](outlyingness(along, across) / c) * mass / mass.sum() * (1 - epsilon)
    point = epsilon * WEIGHTS[weight](outlyingness(k, 0.0) / c) * k**2
    return (np.sum(weighted * along**2) + point) / np.sum(weighted * across**2) * (dim - 1)


def condition(matrix):
    """The first variance over the mean of the others, which are equal but for sampling error."""
    return matrix[0, 0] / np.mean(np.diag(matrix)[1:])


def contaminated(n, dim, epsilon, k):
    """Quasi-random normal rows, whose sampling error is small, and a point mass."""
    clean = stats.norm.ppf(stats.qmc.Sobol(dim, seed=1).random(n))
    return np.r_[clean, np.tile(k * np.eye(dim)[0], (round(n * epsilon / (1 - epsilon)), 1))]


@pytest.mark.parametrize(
    ("epsilon", "k", "dim", "weight", "c"),
    [
        (0.1, 0.4, 2, "huber", 1.2),
        (0.1, 0.7, 2, "rational", 0.5),
        (0.2, 3.0, 2, "hard", 2.6),
        (0.4, 2.0, 3, "soft", 3.5),
        (0.05, 40.0, 5, "huber", 3.3),
        (0.2, 8.0, 20, "soft", 8.7),
        (0.1, 6.0, 20, "rational", 0.37),
        (0.1, 15.0, 200, "huber", 15.3),
    ],
)
def test_stahel_donoho_matches_appendix_b(epsilon, k, dim, weight, c):
    ours = rx.bias.curve("stahel_donoho", epsilon, k, dim=dim, weight=weight, c=c)
    assert ours == pytest.approx(appendix_b(epsilon, k, dim, weight, c), rel=5e-4)


@pytest.mark.parametrize(
    ("epsilon", "k", "weight", "c"),
    [
        (0.1, 3, "huber", None),
        (0.2, 2.5, "hard", 2.6),
        (0.2, 9, "rational", 1),
        (0.35, 4, "soft", 4),
    ],
)
def test_stahel_donoho_with_estimated_center_matches_the_estimator(epsilon, k, weight, c):
    angles = np.linspace(0, np.pi, 240, endpoint=False)
    directions = np.c_[np.cos(angles), np.sin(angles)]
    X = contaminated(2**14, 2, epsilon, k)
    fit = rx.stahel_donoho(X, weight=weight, c=c, directions=directions)
    options = {"dim": 2, "weight": weight, "c": c, "known_center": False}
    ours = rx.bias.curve("stahel_donoho", epsilon, k, **options)
    assert ours == pytest.approx(condition(fit.covariance), rel=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "k", "dim"), [(0.2, 8, 3), (0.45, 0.5, 2), (0.45, 30, 2)])
def test_estimated_center_in_more_dimensions_and_near_breakdown(epsilon, k, dim):
    directions = np.random.default_rng(0).normal(size=(2000, dim))
    fit = rx.stahel_donoho(contaminated(2**13, dim, epsilon, k), directions=directions)
    ours = rx.bias.curve("stahel_donoho", epsilon, k, dim=dim, known_center=False)
    assert ours == pytest.approx(condition(fit.covariance), rel=0.015)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("known_center", [True, False])
def test_stahel_donoho_maximum_tops_its_curve(weight, known_center):
    options = {"dim": 2, "weight": weight, "known_center": known_center}
    worst = rx.bias.maximum("stahel_donoho", 0.1, **options)
    curve = rx.bias.curve("stahel_donoho", 0.1, np.geomspace(0.01, 1e5, 20_000), **options)
    assert curve.max() <= worst.bias * (1 + 1e-6)
    assert rx.bias.curve("stahel_donoho", 0.1, *worst.at, **options) == pytest.approx(worst.bias)


def test_slowly_falling_weights_have_no_bounded_bias():
    assert rx.bias.maximum("stahel_donoho", 0.1, dim=2, q=1.9).bias == np.inf
    assert rx.bias.maximum("stahel_donoho", 0.1, dim=2, q=1, weight="soft").bias < 3
    with pytest.raises(ValueError, match="no c bounds the bias"):
        rx.bias.optimal_c(0.1, dim=2, q=1)


def test_steep_weights_approach_hard_rejection():
    hard = rx.bias.curve("stahel_donoho", 0.1, [2, 9, np.inf], dim=2, weight="hard")
    for weight in ("soft", "rational", "huber"):
        steep = rx.bias.curve("stahel_donoho", 0.1, [2, 9, np.inf], dim=2, weight=weight, q=2000)
        np.testing.assert_allclose(steep, hard, rtol=2e-3)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_no_c_is_better_than_the_optimal_one(weight):
    def bias(c):
        return rx.bias.maximum("stahel_donoho", 0.2, dim=5, weight=weight, c=c).bias

    grid = np.linspace(1 if weight in ("hard", "soft") else 0.02, 7, 50)
    assert bias(rx.bias.optimal_c(0.2, dim=5, weight=weight)) <= min(map(bias, grid)) * 1.0002


@pytest.mark.parametrize(("dim", "epsilon"), [(2, 0.3), (4, 0.2), (10, 0.05)])
def test_tyler_matches_its_iteration_on_a_sample(dim, epsilon):
    X, V = contaminated(2**14, dim, epsilon, 3.0), np.eye(dim)
    for _ in range(100):
        V = X.T / np.sum(X @ np.linalg.inv(V) * X, axis=1) @ X / len(X) * dim
    assert rx.bias.curve("tyler", epsilon, 3.0, dim=dim) == pytest.approx(condition(V), rel=0.005)


def test_tyler_breaks_down_at_one_over_dim():
    bias = rx.bias.maximum("tyler", [0.2499, 0.25], dim=4).bias
    assert 100 < bias[0] < bias[1] == np.inf


def ellipsoid_mass(center, length, width, dim):
    def slice_mass(t):
        inside = stats.chi2.cdf(width**2 * (1 - t**2), dim - 1)
        return length * stats.norm.pdf(center + length * t) * inside

    return integrate.fixed_quad(slice_mass, -1, 1, n=400)[0]


@pytest.mark.parametrize(("dim", "epsilon"), [(2, 0.1), (5, 0.2), (20, 0.2)])
def test_worst_mve_holds_half_the_mass_in_the_balls_volume(dim, epsilon):
    """Where the paper's figures are far lower, a sample confirms that ours is attained."""
    worst = rx.bias.maximum("mve", epsilon, dim=dim)
    (length,), width = worst.at, worst.at[0] / np.sqrt(worst.bias)
    ball = stats.chi.ppf(0.5 / (1 - epsilon), dim)
    assert length * width ** (dim - 1) == pytest.approx(ball**dim, rel=1e-6)
    X = contaminated(2**15, dim, epsilon, length * (1 - 1e-9))
    inside = np.sum((X / np.r_[length, [width] * (dim - 1)]) ** 2, axis=1) <= 1
    assert inside.mean() == pytest.approx(0.5, abs=0.005)
    assert rx.bias.curve("mve", epsilon, [0.1, length * 1.001], dim=dim).tolist() == [1, 1]


def test_mve_with_estimated_center_matches_a_direct_search():
    epsilon, dim, k = 0.2, 3, 4.0

    def width(center):
        def excess(width):
            return (1 - epsilon) * ellipsoid_mass(center, k - center, width, dim) + epsilon - 0.5

        return optimize.brentq(excess, 0.1, 50)

    center = optimize.minimize_scalar(lambda t: (k - t) * width(t) ** 2, bounds=(0, 1.8)).x
    ours = rx.bias.curve("mve", epsilon, k, dim=dim, known_center=False)
    assert ours == pytest.approx(((k - center) / width(center)) ** 2, rel=1e-3)


@pytest.mark.slow
def test_mve_with_estimated_center_matches_the_estimator():
    # The MVE converges slowly, and its subsets give only rough ellipsoids.
    for k in (3.0, 8.0):
        X = contaminated(2**12, 2, 0.2, k)
        fit = rx.mve(X, reweight=False, n_subsamples=20_000)
        ours = rx.bias.curve("mve", 0.2, k, dim=2, known_center=False)
        assert ours == pytest.approx(np.linalg.cond(fit.covariance), rel=0.25)


@pytest.mark.parametrize(
    "dim", [3, *(pytest.param(dim, marks=pytest.mark.slow) for dim in (2, 5, 10, 15, 20))]
)
def test_table_1(dim):
    for epsilon in (0.05, 0.1, 0.2):
        ours = np.array(SCRIPT["table_1_row"](dim, epsilon))
        printed = np.array(SCRIPT["TABLE_1"][dim, epsilon])
        # docs/bias.md explains the cells left out: there the paper's c is not the best one.
        agree = [0, 1, 2, 3] if dim <= 5 else [0, 3]
        np.testing.assert_allclose(ours[agree], printed[agree], rtol=0.05)
        assert np.all(ours[:4] <= printed[:4] * 1.04)
        np.testing.assert_allclose(ours[4], printed[4], atol=0.05)
        if dim == 2:
            assert ours[5] == pytest.approx(printed[5], abs=0.05)


@pytest.mark.parametrize("dim", SCRIPT["TABLE_2"])
def test_printed_constants_give_the_printed_bias(dim):
    constants, printed = SCRIPT["TABLE_2"][dim][:4], SCRIPT["TABLE_1"][dim, 0.1][:4]
    for weight, c, bias in zip(WEIGHTS, constants, printed, strict=True):
        ours = rx.bias.maximum("stahel_donoho", 0.1, dim=dim, weight=weight, c=c).bias
        assert ours == pytest.approx(bias, rel=0.035)


def test_table_2_and_the_script(capsys):
    np.testing.assert_allclose(SCRIPT["table_2_row"](3), SCRIPT["TABLE_2"][3], atol=0.11)
    SCRIPT["main"](dims=[3])
    manual = (Path(__file__).parents[2] / "docs" / "bias.md").read_text(encoding="utf-8")
    assert set(capsys.readouterr().out.splitlines()) <= set(manual.splitlines())
